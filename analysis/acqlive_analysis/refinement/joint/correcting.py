"""Measure the microscope's flaws in the residual, and decide which of them to take out of the stack."""

from dataclasses import dataclass, replace

import numpy as np

from acqlive_analysis.kernels.threads import together
from acqlive_analysis.refinement.instrument.corrections import Corrections
from acqlive_analysis.refinement.instrument.estimate import Estimate
from acqlive_analysis.refinement.instrument.lean import Lean
from acqlive_analysis.refinement.instrument.plane_shifts import PlaneShifts, plane_shifts
from acqlive_analysis.refinement.instrument.rows import line_shift, smear
from acqlive_analysis.refinement.instrument.slices import Slices
from acqlive_analysis.refinement.instrument.stripes import Stripes, measure_stripes
from acqlive_analysis.refinement.joint.correlation import SMOOTHED
from acqlive_analysis.refinement.joint.model import Model
from acqlive_analysis.refinement.joint.one_sphere import RADIUS
from acqlive_analysis.refinement.joint.slicing import slices_of

SPHERES_PER_DIAMETER = 150  # of depth: so many tell a plane's shift to a small part of one sphere's error
SPHERES_FOR_DRIFT = 500  # likewise, once there is a drift to take off: its error shears the whole table
LONGEST_MOVE = 1.0  # radii, of a plane at one step: its slices say nothing of a longer one
LINE_SHIFT_SHOWS = 4  # standard errors
LEAST_LINE_SHIFT = 0.03  # pixels
ROWS_IN_LINE = 0.08  # pixels: a larger shift between the rows could pass for smears in opposite directions

# A smaller change is not worth correcting the stack anew for:
LEAST_MOVE = 0.001  # radii, as a root mean square over the planes
LEAST_LINE_CHANGE = 0.015  # pixels
LEAST_SMEAR_CHANGE = 0.02
LEAST_STRIPES_CHANGE = 0.04  # of their depth


@dataclass(frozen=True)
class Flaws:
    """As they were in the recorded stack: what has been taken off, and what is left. None if it cannot tell."""

    planes: PlaneShifts | None
    lean: Lean | None
    line_shift_px: Estimate | None
    slices: Slices
    """Of the spheres that they were measured on."""
    stripes: Stripes | None = None
    """They are looked for only if they could be taken off."""


def whole_in_their_planes(model: Model, spheres: np.ndarray) -> np.ndarray:
    """Which spheres no side of the stack cuts, so that their slices are whole circles."""
    stack = model.data.stack
    radii = spheres[:, RADIUS]
    whole = model.within(spheres) & (stack.clearance(spheres[:, :3])[:, 1:].min(axis=1) > radii)
    if stack.raw.missing is not None:
        for step in (*np.eye(3)[1:], *-np.eye(3)[1:]):
            whole &= ~stack.in_border(spheres[:, :3] + radii[:, None] * step)
    return whole


def slices_in(model: Model, spheres: np.ndarray) -> Slices:
    data = model.data
    slices = slices_of(data.residual, data.weight, spheres, model.templates)
    return slices.with_noise_width(data.noise_width_um / model.radius)


def measure_flaws(model: Model) -> Flaws:
    flaws, stripes = together(lambda: _in_the_spheres(model), lambda: _stripes(model) if model.correcting else None)
    return replace(flaws, stripes=stripes)


def _in_the_spheres(model: Model) -> Flaws:
    data = model.data
    taken_off = model.corrections
    spheres = model.spheres[whole_in_their_planes(model, model.spheres)]
    per_diameter = SPHERES_FOR_DRIFT if taken_off.shifts_um.any() else SPHERES_PER_DIAMETER
    enough = per_diameter * (1 + data.fields.size_um[0] / (2 * model.radius))
    slices = slices_in(model, spheres[:: 1 + int(len(spheres) / enough)])
    shifts = taken_off.shifts_um * taken_off.scale
    planes = plane_shifts(slices, shifts, data.stack.voxel[0], model.radius, model.crystal_order())
    # The slices are of all the voxels, and so tell the lean best, unless it is entangled with the PSF as in a crystal.
    lean = planes.lean if planes else None
    if planes and model.shape:
        value, error = planes.lean.combined_with(model.shape.lean)
        lean = Lean(value, np.maximum(error, planes.lean_scatter))
    return Flaws(planes, lean, line_shift(slices, taken_off), slices)


def better_corrections(
    model: Model, flaws: Flaws, focus_too: bool = True, drift_too: bool = True
) -> Corrections | None:
    """None if the present ones will do. The model has to hold all the stack's pixels.

    Until the PSF has been learned, its misfit looks like uneven steps of the focus, which should then be left alone.
    The drift is then learned together with it.
    """
    now = model.corrections
    change = shifts_shown(flaws, now) * [focus_too, 1, 1] - now.shifts_um
    shifts = now.shifts_um + change / max(np.abs(change).max() / (LONGEST_MOVE * model.radius), 1)
    if not drift_too:
        shifts = replace(now, shifts_um=shifts).with_lean(now.lean).shifts_um
    line = flaws.line_shift_px
    line_shows = line and abs(line.value) > max(LINE_SHIFT_SHOWS * line.error, LEAST_LINE_SHIFT)
    line_shift_px = line.value if line and line_shows else 0.0
    rows_in_line = abs(line_shift_px - now.line_shift_px) < ROWS_IN_LINE
    better = replace(
        now,
        shifts_um=shifts,
        line_shift_px=line_shift_px,
        smear=_smear(model) if rows_in_line or any(now.smear) else now.smear,
        stripes=flaws.stripes,
    )
    if better.smear[0] * better.smear[1] < 0:  # opposite smears have displaced the rows too
        delays = better.delays_px - now.delays_px
        better = replace(better, line_shift_px=better.line_shift_px - float(delays[1] - delays[0]))
    worthwhile = (
        np.sqrt(np.mean((shifts - now.shifts_um) ** 2, axis=0)).max() > LEAST_MOVE * model.radius
        or abs(better.line_shift_px - now.line_shift_px) > LEAST_LINE_CHANGE
        or abs(better.smear[0] - now.smear[0]) > LEAST_SMEAR_CHANGE
        or _differ(better.stripes, now.stripes, now.shape)
    )
    return better if worthwhile else None


def shifts_shown(flaws: Flaws, now: Corrections) -> np.ndarray:
    """The planes' shifts (plane, 3) by drift and shake, as far as the stack shows them."""
    if not (flaws.planes and flaws.lean):
        return np.zeros_like(now.shifts_um)
    # Shaking planes have a slope by chance. It is part of the shake, if it is measured finely enough.
    by_chance = flaws.planes.shake[1:] * np.sqrt(12 / now.shape[0] ** 3) / now.fit_voxel[0]
    # And a stage that shakes is likelier to drift, so less evidence will do.
    leans = flaws.lean.shows or (flaws.lean.error < by_chance).all() or (by_chance.all() and flaws.lean.suspected)
    return replace(now, shifts_um=flaws.planes.shifts / now.scale).with_lean(flaws.lean.value * leans).shifts_um


def _smear(model: Model) -> tuple[float, float]:
    data = model.data
    if data.correlation.next_plane > SMOOTHED:  # a filter has been over the stack, and no amplifier does that
        return model.corrections.smear
    box = data.box_around(model.middle_pixel())
    y, x = np.mgrid[box[:2]]
    illumination = data.fields.in_columns(data.fields.illumination, y.ravel(), x.ravel()).reshape(*y.shape, -1)
    level = data.grey[box] - data.residual[box] * illumination
    return smear(level, data.residual[box] * np.sqrt(data.weight[box]), box[0].start, model.corrections)


def _stripes(model: Model) -> Stripes | None:
    data = model.data
    corrections = model.corrections
    centres = model.spheres[:, :3] / data.stack.voxel
    return measure_stripes(data.slab, data.planes, centres, corrections.margins[0, 1:], corrections.stripes)


def _differ(one: Stripes | None, other: Stripes | None, shape: tuple[int, ...]) -> bool:
    if one is None or other is None:
        return one is not other
    planes = range(0, shape[0], 1 + shape[0] // 16)
    changes = [np.var(one.bands(shape[1:], plane) - other.bands(shape[1:], plane)) for plane in planes]
    return np.sqrt(np.mean(changes)) > LEAST_STRIPES_CHANGE * one.depth
