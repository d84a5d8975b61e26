"""The schedule of the joint fit. Cold and warm starts, large stacks and short trials all follow it.

1. Place the spheres roughly.
2. Unless the start has a PSF, learn the two widths of a simple one. A trial ends here.
3. Learn the flexible PSF, together with the corrections.
4. In a large stack, all that was done on a part of the field. Take in the rest.
5. Iterate until the spheres have converged.
6. Make the corrections that only converged spheres show.
7. Let the last spheres come to rest, and work out the errors.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from acqlive_analysis.kernels import memory
from acqlive_analysis.kernels.threads import together
from acqlive_analysis.refinement.instrument.shape import is_on_its_way
from acqlive_analysis.refinement.joint.model.model import Model
from acqlive_analysis.refinement.joint.model.psf import PSF, Box, Optics
from acqlive_analysis.refinement.joint.model.score import score, unexplained
from acqlive_analysis.refinement.joint.model.start import Start, cut_out
from acqlive_analysis.refinement.joint.model.state import History, NothingLeftError, State
from acqlive_analysis.refinement.joint.model.voxels import padded
from acqlive_analysis.refinement.joint.result import JointFit, result_of
from acqlive_analysis.refinement.joint.steps.corrections import (
    Flaws,
    better_corrections,
    measure_flaws,
    with_corrections,
)
from acqlive_analysis.refinement.joint.steps.false_spheres import PLAIN_EVIDENCE, drop_false
from acqlive_analysis.refinement.joint.steps.first_state import first_state, first_state_on_whole_field, on_whole_field
from acqlive_analysis.refinement.joint.steps.iteration import FAR_GAIN, PROGRESS, iterate, with_smooth_parts
from acqlive_analysis.refinement.joint.steps.missing_spheres import add_missing
from acqlive_analysis.refinement.joint.steps.optics import better_optics
from acqlive_analysis.refinement.joint.steps.other_bodies import marking_other_bodies
from acqlive_analysis.refinement.joint.steps.psf_equations import OVERRELAXATION
from acqlive_analysis.refinement.joint.steps.spheres import SETTLED, settle, sweep
from acqlive_analysis.refinement.joint.warm_start import drifted, moves_since
from acqlive_analysis.stack import Stack

MANY_VOXELS = 6_000_000  # a smaller stack is not worth the short cuts
PSF_SPHERES = 800  # the PSF of a large stack is learned on so many: their noise then moves it too little to matter
SPARSE_RADIUS = 3.0  # pixels that a radius keeps when a large stack is thinned out
PSF_STEP_VOXELS = 200_000  # for one step of the flexible PSF; a quarter of them serve for two widths or a core
FEWEST_PSF_STEPS = 3
MOST_ITERATIONS = 8  # of each stage; the PSF gets twice as many, while the score still falls
WIDTHS_SETTLED = 0.25  # a change of the widths that the flexible basis can take in by itself
DIAMETERS_PER_KNOT = 4  # of depth: aberration changes the PSF slowly
MOST_KNOTS = 5

LUMPS_LEFT = 0.4  # of the image's structure: see `_refuse_noise`
NOTHING_LEFT = 0.005  # likewise: a guess that leaves less unexplained needs no further iteration, and no rival
HARDLY_MOVED = 0.06  # radii: the earlier spheres then describe the image well enough to refit the background with
HARDLY_DRIFTED = 0.15  # radii: likewise, at the faces
BACKGROUND_SETTLED = 0.0025  # of the spheres' contrast: after such a step, the next moves them by under a nanometre
BY_CHANCE = 2.5  # the significance of an overrelaxed step that follows this stack's noise, and undoes another's


class Trial(NamedTuple):
    """The outcome of a short fit."""

    score: float
    unexplained: float
    centres: np.ndarray


def fit_jointly(stack: Stack, start: Start) -> JointFit | None:
    """None if the image bears out no sphere. A warm start raises `OutdatedError` as soon as it proves wrong."""
    part = _part_to_learn_on(stack, start)
    try:
        if part:
            state, _ = together(partial(_learn_optics, *cut_out(stack, start, part)), partial(_make_room, stack))
            state = _take_in_whole_field(state, stack, start, part)
        else:
            state = _converge(_learn_optics(stack, start))
        if start.warm:
            moves_since(state.start, state.model)
        state, flaws = _correct_the_rest(state)
        state = marking_other_bodies(_come_to_rest(state if part else _against_the_exact_residual(state)))
        _refuse_noise(state)
    except NothingLeftError:
        return None
    model = state.model
    return result_of(state, flaws, Optics(model.psf, model.corrections.axial_factor, model.hollow, part))


def try_fit(stack: Stack, start: Start) -> Trial | None:
    """The beginning of that, to score a guess on a small stack. None if it bears out no sphere."""
    try:
        state = _learn_widths(
            _place_spheres(first_state(stack, replace(start, psf=None, psf_known=False))), in_trial=True
        )
        _refuse_noise(state)
    except NothingLeftError:
        return None
    return Trial(score(state), unexplained(state), state.model.corrections.to_image(state.model.spheres[:, :3]))


def _part_to_learn_on(stack: Stack, start: Start) -> Box | None:
    """None unless the stack is large."""
    if len(start.radii) < 2 * PSF_SPHERES or stack.recorded.size < MANY_VOXELS:
        return None
    return (start.carried and start.carried.learned_in) or start.middle(stack, PSF_SPHERES, 8 * start.given.max())


def _make_room(stack: Stack) -> None:
    """For the levels, the residual and the weights of the whole field."""
    memory.give_back()
    memory.keep_ready(3, padded(stack.shape))


def _learn_optics(stack: Stack, start: Start) -> State:
    """A kept PSF is used unless the stack is clearly better explained without it."""
    own = _learn_optics_from(stack, replace(start, kept_psf=None))
    if not start.kept_psf:
        return own
    try:
        borrowed = _learn_optics_from(stack, start)
    except NothingLeftError:
        return own
    return borrowed if score(borrowed) < score(own) + PROGRESS else own


def _learn_optics_from(stack: Stack, start: Start) -> State:
    state = _place_spheres(first_state(stack, start))
    if start.carried and not start.warm:  # or the spheres' own misfit would seem to contradict that PSF
        state = _converge(state, roughly=True)
    elif start.psf:
        state, _ = iterate(state)
    else:
        state = _with_flexible_psf(_learn_widths(state))
    if start.warm:
        moves_since(start, state.model)
    return _learn_psf(state)


def _place_spheres(state: State) -> State:
    """Centroids are tens of nanometres off, and most of the spheres that a face cuts are missing."""
    state, _ = add_missing(sweep(state, rough=True), rough=True)
    state, _ = add_missing(settle(state, 2, tolerance=10 * FAR_GAIN, rough=True), rough=True)
    return state


def _learn_widths(state: State, in_trial: bool = False) -> State:
    """Those of a simple PSF, which set the scale of the flexible one."""
    for number in range(MOST_ITERATIONS):
        before = state.model.psf.widths
        state, progress = iterate(state, better_optics(state, _step_voxels(state) // 4)[0])
        if in_trial:
            is_done = number + 1 == FEWEST_PSF_STEPS or unexplained(state) < NOTHING_LEFT
        else:
            is_done = np.allclose(state.model.psf.widths, before, rtol=WIDTHS_SETTLED)
        if is_done or progress.undone:
            break
    return state


def _with_flexible_psf(state: State) -> State:
    """One that changes with depth needs more than two layers of spheres to show that."""
    model, start = state.model, state.start
    diameters_deep = np.ptp(np.quantile(model.spheres[:, 0], [0.05, 0.95])) / (2 * np.median(start.radii))
    more = min(1 + diameters_deep / DIAMETERS_PER_KNOT, MOST_KNOTS - 1)
    knots = 1 + int(more) * (diameters_deep > 2)
    psf = PSF.from_kept(start.kept_psf, knots) if start.kept_psf else PSF.flexible(*model.psf.widths, knots)
    return with_smooth_parts(_forgetting_trials(state), replace(model, psf=psf))


def _learn_psf(state: State) -> State:
    """Steps of the PSF and of the corrections, for as long as they gain.

    One of the first steps may go too far, and be undone. It is then tried again at half its length.
    An earlier stack's PSF stays as it is in a large stack that does not contradict it. Its background then holds too.
    """
    start = state.start
    correcting, counting = start.correct, not start.warm
    notable = BY_CHANCE if start.carried or start.is_part else 1
    length = 1.0
    shapes = [state.model.shape] if state.model.shape else []
    for step in range(FEWEST_PSF_STEPS if start.carried else 1, 2 * MOST_ITERATIONS + 1):
        if step >= FEWEST_PSF_STEPS:  # until then, the PSF's own misfit can make a sphere look like another body
            state = marking_other_bodies(state)
        corrections = None
        if correcting:
            corrections = better_corrections(state, measure_flaws(state), step >= FEWEST_PSF_STEPS, drift_too=False)
            correcting = corrections is not None
        voxels = _step_voxels(state) // 2 ** max(FEWEST_PSF_STEPS - step, 0)  # the first steps are long, and need few
        proposed, significance = better_optics(state, voxels, corrections, length)
        if start.carried and start.is_part and significance < notable and _corrected_alike(proposed, state.model):
            return replace(state, model=replace(state.model, shape=proposed.shape))
        shapes += [proposed.shape] if proposed.shape else []
        shape_moves = not start.carried and is_on_its_way(shapes, proposed.crystal_order())
        before = state.model
        relaxation = OVERRELAXATION if step > FEWEST_PSF_STEPS else 1.0
        state, progress = iterate(state, proposed, counting or not start.is_part, relaxation)
        counting = progress.count_changing
        length = length / 2 if progress.undone else 1.0
        if progress.undone and step < FEWEST_PSF_STEPS:
            state = state.with_model(before)
            continue
        learning = step < FEWEST_PSF_STEPS or (significance >= notable and step < MOST_ITERATIONS)
        if progress.undone or not (learning or shape_moves or progress.improving):
            break
    return state


def _corrected_alike(one: Model, other: Model) -> bool:
    same_step = one.corrections.axial_factor == other.corrections.axial_factor
    return same_step and one.corrections.same_voxels_as(other.corrections)


def _take_in_whole_field(state: State, stack: Stack, start: Start, part: Box) -> State:
    """The spheres are placed in some of the pixels first. The last iterations have them all.

    So a sphere's last steps start from this stack's own noise, and keep no trace of its place in an earlier stack.
    """
    is_near = False
    if start.warm:
        moves = moves_since(state.start, state.model)
        drift = np.abs(start.warm.drift_um + moves.drift).max()
        is_near = moves.typical < HARDLY_MOVED * state.model.radius and drift < HARDLY_DRIFTED * state.model.radius
        start = drifted(start, moves.drift)
    stride = max(int(np.quantile(start.radii, 0.05) / stack.voxel[1:].max() / SPARSE_RADIUS), 1)
    model = on_whole_field(state, stack, start, part, stride)
    state = first_state_on_whole_field(replace(state, start=start, history=History()), model, part)
    if is_near:
        state = settle(sweep(state, rough=True), 2, FAR_GAIN, rough=True)
    else:
        state = _converge(_place_spheres(state), roughly=stride > 1)
    if not (is_near or stride > 1):
        return state
    model = replace(state.model.of_stack(replace(state.model.stack, stride=1)), correlation=model.correlation)
    memory.give_back()
    state, progress = iterate(_forgetting_trials(state), model)
    fields = state.model.fields
    background_step = np.median(np.abs(fields.background - model.fields.background) / fields.illumination)
    is_done = np.isfinite(progress.gain) and not progress.count_changing and background_step < BACKGROUND_SETTLED
    return state if is_done else _against_the_exact_residual(_converge(state))


def _converge(state: State, roughly: bool = False) -> State:
    """If only `roughly`, it does not wait for the score to stop falling."""
    state = _forgetting_trials(state)
    for _ in range(MOST_ITERATIONS):
        state, progress = iterate(state)
        unsettled = progress.gain >= SETTLED or progress.count_changing
        if progress.undone or not (unsettled or (progress.improving and not roughly)):
            break
    return state


def _correct_the_rest(state: State) -> tuple[State, Flaws]:
    """What only the settled spheres show, or only the whole field. Also returns the flaws as last measured."""
    memory.give_back()
    state = marking_other_bodies(state)
    flaws = measure_flaws(state)
    for _ in range(MOST_ITERATIONS // 2 * state.start.correct):
        if not (corrections := better_corrections(state, flaws)):
            break
        state, progress = iterate(state, with_corrections(state.model, corrections))
        flaws = measure_flaws(state)
        if progress.undone:
            break
    return state, flaws


def _against_the_exact_residual(state: State) -> State:
    """A refit of the smooth parts changes the residual by more than the spheres take over: by its slope within each.

    Where few spheres share that refit, the slope follows their own displacements, and hides them from the sweep.
    """
    return sweep(state.with_model(state.model))


def _come_to_rest(state: State) -> State:
    """A hole makes its neighbours look false too, so dropping until none is left could eat through the sample."""
    state, dropped = drop_false(settle(state, 3, 2 * SETTLED), outside_too=False)
    if len(dropped):
        state, _ = add_missing(state)
        state, _ = drop_false(settle(state, 3, 2 * SETTLED), outside_too=False)
    return settle(state, 10, 2 * SETTLED)


def _refuse_noise(state: State) -> None:
    """In smoothed noise, the highest lumps barely pass for spheres, and leave all the other lumps unexplained."""
    if np.median(state.model.figures["evidence"]) < PLAIN_EVIDENCE and unexplained(state) > LUMPS_LEFT:
        raise NothingLeftError


def _forgetting_trials(state: State) -> State:
    """Once the model is better, a sphere deserves another chance where it has failed."""
    return state.remembering(tried=np.empty((0, 5)))


def _step_voxels(state: State) -> int:
    """A part has many spheres, and half as many voxels then tell the PSF well enough."""
    return min(PSF_STEP_VOXELS // (1 + state.start.is_part), state.model.stack.size)
