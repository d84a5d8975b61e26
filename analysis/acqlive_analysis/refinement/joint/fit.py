"""The schedule of the joint fit.

The PSF is learned first, with a step before each round. Then rounds follow until the spheres are at rest.
rounds.py says what a round is.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from acqlive_analysis.kernels import memory
from acqlive_analysis.kernels.threads import together
from acqlive_analysis.refinement.joint.correcting import Flaws, better_corrections, measure_flaws
from acqlive_analysis.refinement.joint.fit_data import padded
from acqlive_analysis.refinement.joint.missing_and_false import PLAIN_EVIDENCE
from acqlive_analysis.refinement.joint.model import SETTLED, Model, NothingLeftError, Start
from acqlive_analysis.refinement.joint.psf import PSF, Box, Optics
from acqlive_analysis.refinement.joint.result import JointFit, with_errors
from acqlive_analysis.refinement.joint.rounds import FAR_GAIN, Rounds
from acqlive_analysis.stack import Stack

MANY_VOXELS = 6_000_000  # a smaller stack is not worth the short cuts
PSF_SPHERES = 800  # the PSF of a large stack is learned on so many: their noise then moves it too little to matter
BOX_GRID = 8  # pixels: even rows stay even, and the stacks of a series mostly get the same part
SPARSE_RADIUS = 3.0  # pixels that a radius keeps when a large stack is thinned out
PSF_STEP_VOXELS = 200_000  # for one step of the flexible PSF; a quarter of them serve for two widths or a core
FEWEST_PSF_STEPS = 3
MOST_PSF_STEPS = 8  # or twice as many, while the score still falls
MOST_ROUNDS = 6
MOST_LATE_CORRECTIONS = 4

FIRST_LATERAL_WIDTH = 0.13  # of a radius: an oil objective's PSF on spheres of 2 µm
FIRST_ELONGATION = 2.5  # the axial width of a confocal's PSF over its lateral one
NARROWEST_PSF = 0.7  # voxels: a narrower start would give the spheres' edges no slope to follow
WIDTHS_SETTLED = 0.25  # a change of the widths that the flexible basis can take in by itself
DIAMETERS_PER_KNOT = 4  # of depth: aberration changes the PSF slowly
SPHERES_PER_KNOT = 60  # with fewer, a knot would follow their noise
MOST_KNOTS = 5

LUMPS_LEFT = 0.4  # of the image's structure: see `_refuse_noise`
NOTHING_LEFT = 0.005  # likewise: a guess that leaves less unexplained needs no further round, and no rival
TRIAL_ROUNDS = 3  # enough to tell a wrong guess from a right one


class Trial(NamedTuple):
    """The outcome of a short fit."""

    score: float
    unexplained: float
    centres: np.ndarray


def fit_jointly(stack: Stack, start: Start, measured_psf: np.ndarray | None) -> JointFit | None:
    """Fit from these candidates. None if the image bears none of them out."""
    psf = None if measured_psf is None else PSF.from_image(measured_psf, stack.voxel)
    try:
        if is_large(stack, start):
            box = middle_of_the_sample(stack, start, PSF_SPHERES, 8 * start.given.max())
            learned, _ = together(partial(_learn, *cut_out(stack, start, box), psf), partial(make_room, stack))
            learned.model.extend_to_field(stack, thinning(stack, start), start, anchor=np.mean(box, axis=0))
            return finish(fit_whole_field(learned.model), box)
        rounds = _learn(stack, start, psf)
        converge(rounds)
        return finish(rounds)
    except NothingLeftError:
        return None


def is_large(stack: Stack, start: Start) -> bool:
    """Whether to learn on a part of the field, converge on a part of the pixels, and only then take in all voxels."""
    return len(start.radii) >= 2 * PSF_SPHERES and stack.recorded.size >= MANY_VOXELS


def make_room(stack: Stack) -> None:
    """For the levels, the residual and the weights of the whole field."""
    memory.keep_ready(3, padded(stack.shape))


def finish(rounds: Rounds, learned_in: Box | None = None) -> JointFit | None:
    flaws = _correct_the_rest(rounds)
    model = rounds.model
    _come_to_rest(model)
    _refuse_noise(model)
    optics = Optics(model.psf, model.corrections.axial_factor, model.hollow, learned_in)
    fitted = with_errors(model, flaws)
    return replace(fitted, first_optics=optics) if fitted else None


def try_fit(stack: Stack, start: Start) -> Trial | None:
    """A few rounds with a simple PSF, to score a guess on a small stack. None if it bears out no sphere."""
    try:
        rounds = _first_rounds(stack, start)
        for _ in range(TRIAL_ROUNDS):
            rounds.model.learn_psf(_step_voxels(stack) // 4)
            if rounds.play().stuck or rounds.model.unexplained() < NOTHING_LEFT:
                break
        _refuse_noise(rounds.model)
    except NothingLeftError:
        return None
    model = rounds.model
    return Trial(model.score(), model.unexplained(), model.spheres[:, :3])


def cut_out(stack: Stack, start: Start, box: Box, margin: float = 0.0) -> tuple[Stack, Start]:
    """That part of the field, and the spheres that lie no more than `margin` radii outside it."""
    low, high = box
    pitch = stack.voxel[1:]
    corner = np.append(0, low * pitch)
    inside = start.inside(np.append(-np.inf, corner[1:]), np.append(np.inf, (high - 1) * pitch), margin)
    return stack.cut(np.s_[:, low[0] : high[0], low[1] : high[1]]), replace(inside, centres=inside.centres - corner)


def thinning(stack: Stack, start: Start) -> int:
    """The first rounds on a large stack use only every so many rows and columns."""
    return max(int(np.quantile(start.radii, 0.05) / stack.voxel[1:].max() / SPARSE_RADIUS), 1)


def fit_whole_field(model: Model) -> Rounds:
    """From the first residual of a field that may be thinned, to a round on all its pixels."""
    stride = model.data.stack.stride
    begin(model)
    rounds = Rounds(model)
    converge(rounds, count_checked_later=stride > 1)
    if stride > 1:
        model.use_all_pixels()
        rounds = Rounds(model)
        if rounds.play().count_changing:  # its gain is only the noise that the other pixels average out
            converge(rounds)
    return rounds


def middle_of_the_sample(stack: Stack, start: Start, spheres: int, least_half_um: float) -> Box:
    """A square that holds so many spheres, and reaches at least so far to each side."""
    pitch = stack.voxel[1:]
    lateral = start.centres[:, 1:]
    # The candidate nearest the middle of them all is in the sample, whatever shape that has.
    middle = lateral[np.argmin(np.abs(lateral - np.median(lateral, axis=0)).max(axis=1))]
    distances = np.abs(lateral - middle).max(axis=1)
    half = max(np.partition(distances, spheres)[spheres], least_half_um)
    low, high = (BOX_GRID * np.rint((middle + side * half) / pitch / BOX_GRID).astype(int) for side in (-1, 1))
    return low.clip(0), np.minimum(high, stack.shape[1:])


def _learn(stack: Stack, start: Start, measured: PSF | None) -> Rounds:
    """First the PSF's two widths, which set the scale of the flexible basis; then its shape at each depth."""
    rounds = _first_rounds(stack, start, measured)
    model = rounds.model
    if measured:
        for _ in range(MOST_PSF_STEPS // 2):
            model.learn_psf(PSF_STEP_VOXELS, keep_psf=True, corrections=model.corrections)
            if rounds.play().stuck:
                break
        converge(rounds)
        return rounds
    for _ in range(MOST_PSF_STEPS):
        before = model.psf.widths
        model.learn_psf(_step_voxels(stack) // 4, corrections=model.corrections)
        if rounds.play().stuck or np.allclose(model.psf.widths, before, rtol=WIDTHS_SETTLED):
            break
    diameters_deep = np.ptp(np.quantile(model.spheres[:, 0], [0.05, 0.95])) / (2 * np.median(start.radii))
    model.psf = PSF.flexible(*model.psf.widths, _knots(diameters_deep, len(start.radii)))
    model.forget_trials()
    model.renew()
    learn_shape(rounds)
    return rounds


def learn_shape(rounds: Rounds, first_step: int = 1, keep_psf: bool = False, by_chance: float = 1.0) -> None:
    """Steps of the flexible PSF and of the corrections, each with a round, for as long as they gain.

    A step's significance is `by_chance` if it only follows the noise.
    """
    model = rounds.model
    stack = model.data.stack.raw
    correcting = model.correcting
    for step in range(first_step, 2 * MOST_PSF_STEPS + 1):
        corrections = None
        if correcting:
            corrections = better_corrections(model, measure_flaws(model), step >= FEWEST_PSF_STEPS, drift_too=False)
            correcting = corrections is not None
        voxels = _step_voxels(stack) // 2 ** max(FEWEST_PSF_STEPS - step, 0)  # the first steps are long, and need few
        significance = model.learn_psf(voxels, keep_psf, corrections or model.corrections)
        outcome = rounds.play()
        learning = step < FEWEST_PSF_STEPS or (significance >= by_chance and step < MOST_PSF_STEPS)
        if outcome.stuck or not (learning or outcome.improving):
            break
        if step > FEWEST_PSF_STEPS and rounds.undo_if_worse():  # the PSF and the background have begun to trade light
            break


def _correct_the_rest(rounds: Rounds) -> Flaws:
    """What only the settled spheres show, or only the whole field. Returns the flaws as they were last measured."""
    model = rounds.model
    flaws = measure_flaws(model)
    for _ in range(MOST_LATE_CORRECTIONS * model.correcting):
        if not (corrections := better_corrections(model, flaws)):
            break
        model.correct(corrections)
        stuck = rounds.play().stuck
        flaws = measure_flaws(model)
        if stuck:
            break
    return flaws


def _step_voxels(stack: Stack) -> int:
    return min(PSF_STEP_VOXELS, stack.recorded.size)


def _knots(diameters_deep: float, spheres: int) -> int:
    """A PSF that changes with depth needs many spheres to show it, in more than two layers."""
    if diameters_deep <= 2:
        return 1
    return 1 + int(min(1 + diameters_deep / DIAMETERS_PER_KNOT, spheres / SPHERES_PER_KNOT, MOST_KNOTS - 1))


def _first_rounds(stack: Stack, start: Start, psf: PSF | None = None) -> Rounds:
    """Without a PSF, they start from a Gaussian that is typical for spheres of this size."""
    if psf is None:
        lateral = max(FIRST_LATERAL_WIDTH * float(np.median(start.radii)), NARROWEST_PSF * stack.voxel[1:].min())
        psf = PSF.round(lateral, max(FIRST_ELONGATION * lateral, NARROWEST_PSF * stack.voxel[0]))
    model = Model(stack, start, psf)
    begin(model)
    return Rounds(model)


def begin(model: Model) -> None:
    """Centroids are tens of nanometres off, and most of the spheres that a face cuts are missing."""
    model.sweep(rough=True)
    model.add_missing(rough=True)
    model.settle(2, tolerance=10 * FAR_GAIN, rough=True)
    model.add_missing(rough=True)


def converge(rounds: Rounds, count_checked_later: bool = False) -> None:
    count_changing = True
    rounds.model.forget_trials()
    for _ in range(MOST_ROUNDS):
        outcome = rounds.play(add_and_drop=count_changing or not count_checked_later)
        count_changing = outcome.count_changing
        if outcome.stuck or (outcome.gain < SETTLED and not count_changing and not outcome.improving):
            break


def _come_to_rest(model: Model) -> None:
    """A hole makes its neighbours look false too, so dropping until none is left could eat through the sample."""
    model.settle(3, 2 * SETTLED)
    if len(model.drop_false(outside_too=False)):
        model.add_missing()
        model.settle(3, 2 * SETTLED)
        model.drop_false(outside_too=False)
    model.settle(10, 2 * SETTLED)


def _refuse_noise(model: Model) -> None:
    """In smoothed noise, the highest lumps barely pass for spheres, and leave all the other lumps unexplained."""
    if np.median(model.figures["evidence"]) < PLAIN_EVIDENCE and model.unexplained() > LUMPS_LEFT:
        raise NothingLeftError
