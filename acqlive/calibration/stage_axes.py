"""How the XY stage's axes lie against the camera's, from test moves. No device's word on that can be trusted."""

import io
import math
from collections.abc import Callable
from itertools import pairwise
from threading import Event
from typing import TYPE_CHECKING

import numpy as np
import tifffile

from acqlive.calibration import store
from acqlive.calibration.records import StageCalibration
from acqlive.files.stage_position import Axes
from acqlive.files.voxel_scale import VoxelScale
from acqlive_analysis.calibration.image_shift import image_shift
from acqlive_devices import MicroscopeError

if TYPE_CHECKING:
    from acqlive_devices.microscope import Microscope

REACH = 0.2  # of the field's shorter side, to either side of the start
STOPS = (-0.7, -0.2, 0.25, 1.0)  # of that reach. Unequal moves cannot all be mistaken for a crystal's other sites.
LEAST_CORRELATION = 0.3
MOST_MISFIT = 0.1  # of the shortest move
NOTABLE = 0.03  # a difference between the stage's scale and the pixel pitch
SAME_AXES = 0.1  # radians


class NotMeasuredError(MicroscopeError):
    """The images do not tell. No device has failed."""


def calibrate_stage(
    microscope: "Microscope", pitch: float | None = None, *, cancel: Event | None = None
) -> StageCalibration:
    """Measure how the XY stage's axes lie against the camera's, and keep that. Joining tiles needs it.

    Focus on a sample that stands still. The stage moves by up to a fifth of the field along each axis, in the dark,
    and then back. Eight frames are taken. Measure again after the camera or the scan has been turned.

    Parameters
    ----------
    microscope : Microscope
        It needs an XY stage.
    pitch : float, optional
        The pixel pitch in µm; by default as calibrated for these optics, or else Micro-Manager's.
    cancel : threading.Event, optional
        Once it is set, the stage goes back, and nothing is kept.

    Returns
    -------
    StageCalibration
        Runs with this camera and this stage use it from now on.

    Raises
    ------
    MicroscopeError
        If the images do not follow the stage.

    Examples
    --------
    >>> with acqlive.open_microscope("sim") as microscope:
    ...     microscope.move_focus(5)
    ...     print(acqlive.calibrate_stage(microscope).figures())
    """
    from acqlive.calibration.lookup import scale_for, stage_setting_of

    microscope.check_devices()
    record, frames = measure(microscope, scale_for(microscope, pitch), (cancel or Event()).is_set)
    record.setting = stage_setting_of(microscope)
    evidence = io.BytesIO()
    tifffile.imwrite(evidence, frames, photometric="minisblack")
    return store.save(record, {"frames.tif": evidence.getvalue()}, store.new_folder(record))


def measure(
    microscope: "Microscope", scale: VoxelScale, is_stopped: Callable[[], bool], most_um: float = math.inf
) -> tuple[StageCalibration, np.ndarray]:
    """With its frames. The stage goes at most `most_um` from where it is, along each axis."""
    pitches_um = np.array([scale.pitch_y_um, scale.pitch_x_um])
    reach_um = min(REACH * float(np.min(pitches_um * microscope.frame_shape)), most_um)
    lines = _test_moves(microscope, reach_um, is_stopped)
    moves_um = []
    shifts_um = []
    for (place, frame), (next_place, next_frame) in (pair for line in lines for pair in pairwise(line)):
        shift_px, correlation = image_shift(frame, next_frame)
        if correlation < LEAST_CORRELATION:
            raise NotMeasuredError(
                "After a move of the XY stage, the new image does not match the old one. "
                "Focus on a sample at rest, with "
                "the laser on, and check the pixel pitch."
            )
        moves_um.append(next_place - place)
        shifts_um.append(shift_px * pitches_um)
    frames = np.array([frame for line in lines for _, frame in line])
    return _fitted(np.array(moves_um), np.array(shifts_um), reach_um), frames


def agree(one: Axes, other: Axes) -> bool:
    return bool(np.abs(np.subtract(one, other)).max() < SAME_AXES)


def _test_moves(
    microscope: "Microscope", reach_um: float, is_stopped: Callable[[], bool]
) -> list[list[tuple[np.ndarray, np.ndarray]]]:
    """For each axis, the stage's position (y, x) and the frame at each stop."""
    from acqlive_devices import xy_stage
    from acqlive_devices.live import snap

    core = microscope.core
    xy_stage.label_of(core)
    start = np.array(xy_stage.position(core))
    microscope.light.ensure_off()

    def go(offset_um: np.ndarray) -> np.ndarray:
        x, y = (start + offset_um).tolist()
        return np.array(xy_stage.move(core, (x, y))[::-1])

    lines: list[list[tuple[np.ndarray, np.ndarray]]] = []
    try:
        for axis in reach_um * np.eye(2):
            go(-axis)  # so that every stop is reached from one side, whatever the backlash
            lines.append([])
            for stop in STOPS:
                if is_stopped():
                    raise NotMeasuredError("The test moves were stopped.")
                lines[-1].append((go(stop * axis), snap(microscope)))
    finally:
        go(np.zeros(2))
    return lines


def _fitted(moves_um: np.ndarray, shifts_um: np.ndarray, reach_um: float) -> StageCalibration:
    """A point of the sample is at one place on the stage wherever the image shows it: move + axes @ shift = 0."""
    left, sizes, right = np.linalg.svd(-moves_um.T @ shifts_um)
    axes = left @ right
    scale = float(sizes.sum() / max(np.sum(shifts_um**2), 1e-30))
    misfit_um = float(np.linalg.norm(moves_um + scale * shifts_um @ axes.T, axis=1).max())
    if not (misfit_um < MOST_MISFIT * reach_um * np.diff(STOPS).min() and 0.5 < scale < 2):
        raise NotMeasuredError(
            f"The images do not follow the XY stage: they are up to {misfit_um:.1f} µm off its moves, or do not move "
            "as far. Check the pixel pitch, and choose a place where the sample stands still and is no perfect crystal."
        )
    notes = []
    if abs(scale - 1) > NOTABLE:
        notes.append(
            f"The travel of the stage and the shift of the image differ by {100 * abs(scale - 1):.0f} %. "
            "Calibrate the pixel pitch."
        )
    return StageCalibration(axes=axes.round(9).tolist(), scale=scale, misfit_um=misfit_um, notes=notes)
