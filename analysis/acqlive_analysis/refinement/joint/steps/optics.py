"""One step for the PSF, an unknown core, the z step and the drift."""

from dataclasses import replace

import numpy as np

from acqlive_analysis.refinement.instrument.corrections import Corrections
from acqlive_analysis.refinement.instrument.estimate import Estimate
from acqlive_analysis.refinement.instrument.plane_shifts import FEWEST_SPHERES
from acqlive_analysis.refinement.instrument.shape import Shape, made_round
from acqlive_analysis.refinement.instrument.shear import Shear
from acqlive_analysis.refinement.joint.kernels.one_sphere import BRIGHTNESS, RADIUS, Z
from acqlive_analysis.refinement.joint.model.correlation import FILTERED, SMOOTHED
from acqlive_analysis.refinement.joint.model.model import Model
from acqlive_analysis.refinement.joint.model.samples import columns_near_spheres
from acqlive_analysis.refinement.joint.model.state import State
from acqlive_analysis.refinement.joint.steps.corrections import with_corrections
from acqlive_analysis.refinement.joint.steps.psf_equations import PsfEquations
from acqlive_analysis.settings import AXIAL_FACTORS, MOST_HOLLOW

CORE_STEP = 0.04  # of a sphere's volume: the finite difference for the slope by its undyed core
LONGEST_CHANGE = 0.15  # of the core, all heights or radii, the stretch or the shear: the image stays nearly linear
STEEPEST_SHEAR = 1.0  # beyond this, the things in the stack are no drifting spheres

# What the model's own faults can feign, as a stretch and as a shear. They are from simulated stacks.
FALSE_SHAPE = np.array([0.003, 0.0005, 0.0005])
FALSE_IN_CRYSTAL = np.array([0.008, 0.002, 0.002])
FALSE_IF_FILTERED = np.array([0.02, 0, 0])
FALSE_BY_FILTER = np.array([0.7, 0, 0])  # times the square of its width in radii: a median changes the outlines
FALSE_BY_TILT = np.array([0, 0.6, 0.6])  # times the PSF's tilt in radii squared, some of which the spheres absorb
FALSE_BY_PSF = 0.5  # of how much the answer changes when the PSF's weights may not be negative


def better_optics(
    state: State, voxels: int, corrections: Corrections | None = None, length: float = 1.0
) -> tuple[Model, float]:
    """From about this many voxels, and with these other `corrections`. Also returns the step's significance.

    `length` is the share of the whole step that is taken.
    """
    model, start = state.model, state.start
    core = model.hollow**3  # in which the image is nearly linear
    other_core = None if start.hollow_known else state.tables.discs.with_core(model.psf, (core + CORE_STEP) ** (1 / 3))
    equations = PsfEquations(state, columns_near_spheres(model, state.templates.reach[0], voxels), other_core)
    shape = _measure_shape(model, equations)
    change = shape.change_from(model.corrections, start.correct and len(model.spheres) >= FEWEST_SPHERES)
    if not (step := equations.solve(change)):
        return replace(model, shape=shape), 0.0
    step = step.shortened(length, model.psf)
    core += np.clip(CORE_STEP * step.hollowing, -LONGEST_CHANGE, LONGEST_CHANGE)
    hollow = float(min(max(core, 0) ** (1 / 3), MOST_HOLLOW)) if other_core else model.hollow
    spheres = model.spheres.copy()
    shares = model.psf.shares(spheres[:, Z] / model.fields.size_um[0])
    longest = LONGEST_CHANGE * model.radius
    spheres[:, Z] += shares @ step.shift_um.clip(-longest, longest)
    spheres[:, RADIUS] += shares @ step.growth_um.clip(-longest, longest)
    spheres[:, BRIGHTNESS] *= shares @ step.gain
    corrections = made_round(corrections or model.corrections, model.corrections, step.shape)
    better = replace(model, spheres=spheres, psf=step.psf, hollow=hollow, shape=shape)
    return with_corrections(better, corrections), step.significance


def _measure_shape(model: Model, equations: PsfEquations) -> Shape:
    now, correlation = model.corrections, model.correlation
    change, noise, tilt = equations.measure_shape()
    doubts = [noise, FALSE_SHAPE, FALSE_IN_CRYSTAL * model.crystal_order(), FALSE_BY_TILT * tilt / model.radius**2]
    if correlation.voxels > FILTERED or correlation.next_plane > SMOOTHED:
        doubts += [FALSE_IF_FILTERED, FALSE_BY_FILTER * (model.noise_width_um / model.radius) ** 2]
    step = equations.solve()
    if step:
        stretch, *shear = step.shape - change
        doubts.append(FALSE_BY_PSF * np.array([stretch, np.hypot(*shear), np.hypot(*shear)]))
    errors = np.linalg.norm(doubts, axis=0)
    change = change.clip(-LONGEST_CHANGE, LONGEST_CHANGE)
    factor = float(np.clip(now.axial_factor / (1 + change[0]), *AXIAL_FACTORS))
    return Shape(
        Estimate(factor, float(factor * errors[0])),
        Shear((now.shear + change[1:]).clip(-STEEPEST_SHEAR, STEEPEST_SHEAR), errors[1:]),
        float(noise[0]),
    )
