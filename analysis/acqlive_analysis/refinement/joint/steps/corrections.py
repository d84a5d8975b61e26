"""Measure the microscope's flaws in the residual, and decide which of them to take out of the stack."""

from dataclasses import dataclass, replace

import numpy as np

from acqlive_analysis.kernels.threads import in_chunks, together
from acqlive_analysis.refinement.instrument.corrections import Corrections
from acqlive_analysis.refinement.instrument.estimate import Estimate
from acqlive_analysis.refinement.instrument.plane_shifts import PlaneShifts, plane_shifts
from acqlive_analysis.refinement.instrument.rows import line_shift, smear
from acqlive_analysis.refinement.instrument.shear import Shear
from acqlive_analysis.refinement.instrument.slices import Slices
from acqlive_analysis.refinement.instrument.stripes import Stripes, measure_stripes
from acqlive_analysis.refinement.joint.kernels.one_sphere import RADIUS, X, Z
from acqlive_analysis.refinement.joint.kernels.slicing import slices_of
from acqlive_analysis.refinement.joint.kernels.voxel_passes import copy_planes
from acqlive_analysis.refinement.joint.model.correlation import SMOOTHED
from acqlive_analysis.refinement.joint.model.model import Model
from acqlive_analysis.refinement.joint.model.samples import Sample, middle_box
from acqlive_analysis.refinement.joint.model.state import State
from acqlive_analysis.refinement.joint.steps.other_bodies import near_other_bodies

SPHERES_PER_DIAMETER = 150  # of depth: so many tell a plane's shift to a small part of one sphere's error
SPHERES_FOR_DRIFT = 500  # likewise, once there is a drift to take off: its error shears the whole table
SPHERE_WIDTH = 0.5  # radii: the standard deviation of the planes that tell where a sphere is
LONGEST_MOVE = 1.0  # radii, of a plane at one step: its slices say nothing of a longer one
NOTABLE_BEND = np.array([0.03, 0.01, 0.01])  # radii (z, y, x), as an RMS. Aberration bends z too
NOTABLE_JUMP = 0.05  # radii
LINE_SHIFT_SHOWS = 4  # standard errors
LEAST_LINE_SHIFT = 0.03  # pixels

# A smaller change is not worth correcting the stack anew for:
LEAST_MOVE = 0.001  # radii, as a root mean square over the planes
LEAST_LINE_CHANGE = 0.015  # pixels
LEAST_SMEAR_CHANGE = 0.02
LEAST_STRIPES_CHANGE = 0.04  # of their depth


@dataclass(frozen=True)
class Flaws:
    """As they were in the recorded stack: what has been taken off, and what is left. None if it cannot tell."""

    planes: PlaneShifts | None
    shear: Shear | None
    line_shift_px: Estimate | None
    slices: Slices
    """Of the spheres that they were measured on."""
    stripes: Stripes | None = None
    """They are looked for only if they could be taken off."""

    def notable_bend(self, radius: float) -> np.ndarray:
        """Its RMS (z, y, x); 0 where it is too small to tell of."""
        rms = self.planes.bend.std(axis=0) if self.planes else np.zeros(3)
        return rms * (rms > NOTABLE_BEND * radius)

    def notable_jumps(self, radius: float) -> dict[int, float]:
        sizes = np.linalg.norm(self.planes.jumps, axis=1).tolist() if self.planes else []
        return {plane: size for plane, size in enumerate(sizes) if size > NOTABLE_JUMP * radius}

    def shifts_left_in(self, radius: float, corrected: bool) -> np.ndarray:
        """(plane, 3): by how much the table may be off.

        A bend sideways comes from a flow, or from a drift that changes speed. Those put a sphere in different places
        at the middle of the scan, so the table then holds for each sphere's own time, and has the shake in it.
        """
        assert self.planes
        sideways = self.planes.bend * [0, 1, 1]
        if self.notable_bend(radius)[1:].any():
            return self.planes.shifts - sideways
        return sideways if corrected else self.planes.shifts


def whole_in_their_planes(model: Model, spheres: np.ndarray) -> np.ndarray:
    """Which spheres no side of the stack cuts, so that their slices are whole circles."""
    stack = model.stack
    radii = spheres[:, RADIUS]
    whole = model.is_reported(spheres) & (stack.clearance(spheres[:, :3])[:, 1:].min(axis=1) > radii)
    if stack.raw.missing is not None:
        for step in (*np.eye(3)[1:], *-np.eye(3)[1:]):
            whole &= ~stack.in_border(spheres[:, :3] + radii[:, None] * step)
    return whole


def slices_in(state: State, spheres: np.ndarray) -> Slices:
    slices = slices_of(state.voxels.residual, state.voxels.weight, spheres, state.templates)
    return slices.with_noise_width(state.model.noise_width_um / state.model.radius)


def measure_flaws(state: State) -> Flaws:
    flaws, stripes = together(lambda: _in_the_spheres(state), lambda: _stripes(state) if state.start.correct else None)
    return replace(flaws, stripes=stripes)


def _in_the_spheres(state: State) -> Flaws:
    model = state.model
    taken_off = model.corrections
    spheres = model.spheres[whole_in_their_planes(model, model.spheres) & ~near_other_bodies(model)]
    per_diameter = SPHERES_FOR_DRIFT if taken_off.shifts_um.any() else SPHERES_PER_DIAMETER
    enough = per_diameter * (1 + model.fields.size_um[0] / (2 * model.radius))
    slices = slices_in(state, spheres[:: 1 + int(len(spheres) / enough)])
    shifts = taken_off.shifts_um * taken_off.scale
    planes = plane_shifts(slices, shifts, model.stack.voxel[0], model.radius, model.crystal_order())
    # The slices are of all the voxels, and so tell the shear best, unless it is entangled with the PSF as in a crystal.
    shear = planes.shear if planes else None
    if planes and model.shape:
        value, error = planes.shear.combined_with(model.shape.shear)
        shear = Shear(value, np.maximum(error, planes.shear_scatter))
    return Flaws(planes, shear, line_shift(slices, taken_off), slices)


def better_corrections(
    state: State, flaws: Flaws, focus_too: bool = True, drift_too: bool = True
) -> Corrections | None:
    """None if the present ones will do. The model has to hold all the stack's pixels.

    Until the PSF has been learned, its misfit looks like uneven steps of the focus, which should then be left alone.
    The drift is then learned together with it.
    """
    model = state.model
    now = model.corrections
    change = shifts_shown(flaws, now) * [focus_too, 1, 1] - now.shifts_um
    shifts = now.shifts_um + change / max(np.abs(change).max() / (LONGEST_MOVE * model.radius), 1)
    if not drift_too:
        shifts = replace(now, shifts_um=shifts).with_shear(now.shear).shifts_um
    line = flaws.line_shift_px
    line_shows = line and abs(line.value) > max(LINE_SHIFT_SHOWS * line.error, LEAST_LINE_SHIFT)
    line_shift_px = line.value if line and line_shows else 0.0
    better = replace(now, shifts_um=shifts, line_shift_px=line_shift_px, smear=_smear(state), stripes=flaws.stripes)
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
    if not (flaws.planes and flaws.shear):
        return np.zeros_like(now.shifts_um)
    # Shaking planes have a slope by chance. It is part of the shake, if it is measured finely enough.
    by_chance = flaws.planes.shake[1:] * np.sqrt(12 / now.shape[0] ** 3) / now.fit_voxel[0]
    # And a stage that shakes is likelier to drift, so less evidence will do.
    is_real = flaws.shear.shows or (flaws.shear.error < by_chance).all() or (by_chance.all() and flaws.shear.suspected)
    return replace(now, shifts_um=flaws.planes.shifts / now.scale).with_shear(flaws.shear.value * is_real).shifts_um


def with_corrections(model: Model, corrections: Corrections) -> Model:
    """With the spheres where those put them."""
    before = model.corrections
    width = SPHERE_WIDTH * model.radius / model.stack.voxel[0]
    centres = before.to_sample(model.spheres[:, :3])
    centres += before.displacements(centres[:, Z], width) - corrections.displacements(centres[:, Z], width)
    centres[:, X] += np.mean(before.delays_px - corrections.delays_px) * before.voxel[X]
    spheres = np.column_stack([corrections.to_fit(centres), model.spheres[:, RADIUS:]])
    stretch = corrections.axial_factor / before.axial_factor
    psf = model.psf if stretch == 1 else model.psf.stretched(stretch)
    return replace(model, spheres=spheres, psf=psf).of_stack(replace(model.stack, corrections=corrections))


def _smear(state: State) -> tuple[float, float]:
    model = state.model
    if model.correlation.next_plane > SMOOTHED:  # a filter has been over the stack, and no amplifier does that
        return model.corrections.smear
    box = middle_box(model)
    y, x = np.mgrid[box[:2]]
    sample = Sample.of(state, (y.ravel(), x.ravel()))
    level, whitened = (each.reshape(*y.shape, -1) for each in (sample.grey - sample.residual, sample.whitened))
    return smear(level, whitened, box[0].start, model.corrections)


def _stripes(state: State) -> Stripes | None:
    model, voxels = state.model, state.voxels
    corrections = model.corrections

    def slab(start: int, stop: int) -> np.ndarray:
        """The model, the residual and the weights in these planes, as (3, plane, y, x) in grey levels."""
        light = model.fields.image(model.fields.illumination[..., start:stop])
        values = np.empty((3, *light.shape), np.float32)
        in_chunks(copy_planes, len(voxels.grey), values, voxels.grey, voxels.residual, voxels.weight, light, start)
        return values

    centres = model.spheres[:, :3] / model.stack.voxel
    return measure_stripes(slab, model.stack.shape[0], centres, corrections.margins[0, 1:], corrections.stripes)


def _differ(one: Stripes | None, other: Stripes | None, shape: tuple[int, ...]) -> bool:
    if one is None or other is None:
        return one is not other
    planes = range(0, shape[0], 1 + shape[0] // 16)
    changes = [np.var(one.bands(shape[1:], plane) - other.bands(shape[1:], plane)) for plane in planes]
    return np.sqrt(np.mean(changes)) > LEAST_STRIPES_CHANGE * one.depth
