"""Where on the sample a stack was taken."""

import json
from collections.abc import Mapping
from dataclasses import dataclass

from acqlive_devices import ScanPlan

Axes = tuple[tuple[float, float], tuple[float, float]]
NOTE = "stage"


@dataclass(frozen=True)
class StagePosition:
    """Where the stages were for one stack.

    Attributes
    ----------
    x_um, y_um : float or None
        As the XY stage reported them, in µm; None if there is no such stage.
    focus_um : float
        The focus stage's position at the shallowest plane, in µm.
    depth_um : float
        The same as a depth from the stage's zero: it grows into the sample, and has the stack's axial factor.
    axes : 2 x 2 floats or None
        The matrix that turns a distance (y, x) in the image into one (y, x) along the stage's axes, if those have been
        calibrated.
    held_um : tuple of float or None
        How far (z, y, x) the view had been moved to hold the sample, along the stack's axes. None if it was not held.
    """

    x_um: float | None
    y_um: float | None
    focus_um: float
    depth_um: float
    axes: Axes | None = None
    held_um: tuple[float, ...] | None = None


def as_note(
    plan: ScanPlan, xy_um: tuple[float, float] | None, axes: Axes | None, held_um: tuple[float, ...] | None
) -> dict[str, str]:
    """For the stack's file."""
    values = {"xy_um": xy_um, "focus_um": plan.shallow_um, "step_um": plan.direction * plan.step_um, "axes": axes}
    return {NOTE: json.dumps(values | ({"held_um": held_um} if held_um else {}), separators=(",", ":"))}


def from_notes(notes: Mapping[str, str], voxel_z_um: float) -> StagePosition | None:
    """None if the file is not one of acqlive's, or from a release that did not record it."""
    try:
        values = json.loads(notes[NOTE])
        x_um, y_um = values["xy_um"] or (None, None)
        axes = values["axes"] and tuple(map(tuple, values["axes"]))
        depth_um = values["focus_um"] / values["step_um"] * voxel_z_um
        return StagePosition(x_um, y_um, values["focus_um"], depth_um, axes, tuple(values.get("held_um", ())) or None)
    except (LookupError, TypeError, ValueError, ZeroDivisionError):
        return None
