"""The schedule of the joint fit for a stack that follows another of its series.

The earlier fit is only where this one starts: nothing holds a sphere to its old place. As from nothing, the PSF, the
microscope's flaws and the noise are measured in this stack, on the middle of the field if that is large.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from acqlive_analysis.kernels.threads import together
from acqlive_analysis.refinement.instrument.corrections import Corrections
from acqlive_analysis.refinement.joint import fit
from acqlive_analysis.refinement.joint.earlier import Earlier, Moves, OutdatedError, common_shift, compare
from acqlive_analysis.refinement.joint.model import SETTLED, Model, NothingLeftError, Start
from acqlive_analysis.refinement.joint.one_sphere import BRIGHTNESS, RADIUS
from acqlive_analysis.refinement.joint.result import JointFit
from acqlive_analysis.refinement.joint.rounds import Rounds
from acqlive_analysis.refinement.joint.templates import discs_for, tabulate
from acqlive_analysis.stack import Stack

COMPARED_WIDTH = 6  # diameters: so much of the field tells the drift
HARDLY_MOVED = 0.06  # radii: the earlier spheres then describe the image well enough to refit the background with
HARDLY_DRIFTED = 0.15  # radii: likewise, at the faces
BY_CHANCE = 2.5  # the significance of an overrelaxed step that follows this stack's noise, and undoes another's
REACHING_IN = 2.0  # radii outside a face: a sphere further out sheds no light on the stack


def fit_onward(stack: Stack, earlier: Earlier, like: Start, keep_psf: bool) -> JointFit | None:
    """`like` has no spheres. Raises `OutdatedError` as soon as it shows that the earlier fit no longer holds."""
    corrections = earlier.steady_corrections
    if corrections.shape != stack.shape or not np.allclose(corrections.voxel, stack.voxel, rtol=1e-6):
        raise OutdatedError("the stack has another size or voxel")
    drift = _first_drift(stack, earlier, _start(earlier, like, corrections, np.zeros(3)))
    start = _start(earlier, like, corrections, drift)
    try:
        if fit.is_large(stack, start):
            rounds = _fit_large(stack, earlier, start, drift, keep_psf)
        else:
            rounds, _ = _relearn(stack, earlier, start, drift, keep_psf)
            fit.converge(rounds)
        finished = fit.finish(rounds)
        return replace(finished, first_optics=earlier.optics) if finished else None
    except NothingLeftError:
        raise OutdatedError("the earlier spheres are not in this stack") from None


def _start(earlier: Earlier, like: Start, corrections: Corrections, drift: np.ndarray) -> Start:
    """The earlier spheres, where the image should show them."""
    spheres = earlier.model.spheres
    centres = earlier.centres + drift
    centres += corrections.displacements(centres[:, 0])
    start = replace(like, centres=centres, radii=spheres[:, RADIUS], brightness=spheres[:, BRIGHTNESS])
    size = np.subtract(corrections.shape, 1) * corrections.voxel
    return start.inside(np.zeros(3), size, REACHING_IN)


def _first_drift(stack: Stack, earlier: Earlier, start: Start) -> np.ndarray:
    corrections = earlier.steady_corrections
    psf = earlier.optics.psf
    radius = float(np.median(start.radii))
    box = fit.middle_of_the_sample(stack, start, 0, COMPARED_WIDTH * radius)
    part, near = fit.cut_out(stack, start, box, REACHING_IN)
    discs = discs_for(psf, corrections.fit_voxel, 0.9 * radius, 1.1 * radius, start.hollow)
    templates = tabulate(psf, discs, corrections.fit_voxel, stack.shape[0], radius)
    spheres = np.column_stack([near.centres, near.radii, np.ones(len(near.radii))])
    return common_shift(part, spheres, templates, corrections)


def _relearn(stack: Stack, earlier: Earlier, start: Start, offset: np.ndarray, keep_psf: bool) -> tuple[Rounds, Moves]:
    model = Model(stack, start, earlier.optics.psf, replace(earlier.steady_corrections, shape=stack.shape))
    fit.begin(model)
    rounds = Rounds(model)
    rounds.play()
    compare(model, earlier, offset)
    fit.learn_shape(rounds, fit.FEWEST_PSF_STEPS, keep_psf, BY_CHANCE)
    return rounds, compare(model, earlier, offset)


def _fit_large(stack: Stack, earlier: Earlier, start: Start, drift: np.ndarray, keep_psf: bool) -> Rounds:
    box = earlier.optics.learned_in or fit.middle_of_the_sample(stack, start, fit.PSF_SPHERES, 8 * start.given.max())
    part, start_in_part = fit.cut_out(stack, start, box, REACHING_IN)
    corner = np.append(0, box[0]) * stack.voxel
    relearn = partial(_relearn, part, earlier, start_in_part, drift - corner, keep_psf)
    (rounds, moves), _ = together(relearn, partial(fit.make_room, stack))
    model = rounds.model
    start = _start(earlier, start, model.corrections_for(stack), drift + moves.drift)
    if moves.typical > HARDLY_MOVED * model.radius or np.abs(drift).max() > HARDLY_DRIFTED * model.radius:
        model.take_up_field(stack, fit.thinning(stack, start), start, earlier.model.fields)
        model.data.take_as_it_is(model.spheres, model.templates)
        rounds = fit.fit_whole_field(model)
        compare(model, earlier, drift)
        return rounds
    model.take_up_field(stack, 1, start, earlier.model.fields)
    rounds = Rounds(model)
    # A sphere's first step is against neighbours that have yet to move, and falls short of its true one by some per
    # cent. From nothing that would be noise. Here it would hold the sphere back, and lower the MSD.
    count_changing = rounds.play(sweeps=2).count_changing
    model.settle(1, SETTLED / 2)
    if compare(model, earlier, drift).typical > 2 * HARDLY_MOVED * model.radius or count_changing:
        fit.converge(rounds)
    return rounds
