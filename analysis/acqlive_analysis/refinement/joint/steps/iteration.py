"""One iteration of the fit, and the rule that undoes it.

An iteration refits the noise, the illumination and the background, improves every sphere in turn, drops false spheres
and adds missing ones. Each of those steps is linear, and right only for small changes. So every iteration is scored,
and one that leaves the model worse than its best is undone.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from acqlive_analysis.kernels.threads import together
from acqlive_analysis.refinement.joint.kernels.one_sphere import RADIUS
from acqlive_analysis.refinement.joint.model.model import Model
from acqlive_analysis.refinement.joint.model.score import score
from acqlive_analysis.refinement.joint.model.state import State
from acqlive_analysis.refinement.joint.steps.background import refit_background
from acqlive_analysis.refinement.joint.steps.false_spheres import drop_false
from acqlive_analysis.refinement.joint.steps.illumination import with_illumination
from acqlive_analysis.refinement.joint.steps.missing_spheres import add_missing
from acqlive_analysis.refinement.joint.steps.noise import measure_correlation, measure_noise
from acqlive_analysis.refinement.joint.steps.spheres import settle, sweep

FAR_GAIN = 10  # a sphere that gains more is still several of its errors from rest, and rough sweeps will do
FEW_CHANGED = 0.001  # of the spheres: when fewer come or go inside the stack, the count has settled
FEW_ADDED = 0.02  # the same for their net growth, which is mostly outside the faces
SETBACK = 0.04  # of the score: after a good step of the PSF, the spheres need a while to win back less than this
PROGRESS = 0.006  # of the score: the scatter between iterations that change nothing is below this


class Progress(NamedTuple):
    gain: float
    """The fall in χ² at the typical sphere's step."""
    count_changing: bool
    improving: bool
    """Whether the score still falls, as it can long after each sphere's own steps have become small."""
    undone: bool = False


def iterate(
    state: State, proposed: Model | None = None, add_and_drop: bool = True, relaxation: float = 1.0
) -> tuple[State, Progress]:
    """From the state's own model, or from one that another step has `proposed`."""
    rough = bool(np.median((proposed or state.model).figures["gain"]) > FAR_GAIN)
    state = sweep(with_smooth_parts(state, proposed or state.model), rough=rough, relaxation=relaxation)
    gain = float(np.median(state.model.figures["gain"]))

    count = len(state.model.spheres)
    bar = state.history.best_score
    changed = np.empty((0, 5))
    if add_and_drop:
        swept = score(state)
        state, dropped = drop_false(state)
        if len(dropped) and swept < bar + SETBACK:
            bar += max(score(state) - swept, 0)  # dirt goes, whatever it did for the score
        state, added = add_missing(state, rough)
        changed = np.concatenate([dropped, added])
    state = settle(state, 2, tolerance=FAR_GAIN, rough=rough)
    # A new sphere gains far more than the typical one, and needs a while to make room for itself.
    state = settle(state, 4, tolerance=30 * max(gain, 3), rough=rough)

    new_score = score(state)
    improving = new_score < state.history.best_score - PROGRESS
    if new_score < bar:
        state = state.remembering(best=state.model, best_score=new_score)
    elif state.history.best and not new_score < bar + SETBACK:
        return state.with_model(state.history.best), Progress(np.inf, True, True, undone=True)
    changed_inside = np.sum(state.model.depth_inside(changed) > 0.3 * changed[:, RADIUS])
    count_changing = bool(changed_inside > FEW_CHANGED * count or len(state.model.spheres) > (1 + FEW_ADDED) * count)
    return state, Progress(np.inf if rough else gain, count_changing, improving)


def with_smooth_parts(state: State, model: Model) -> State:
    """The state of that model, once its noise, its illumination and its background have been refitted."""
    if model.stack.has_pixels_of(state.model.stack):
        model, noise, correlation = together(
            partial(with_illumination, model), partial(measure_noise, state), partial(measure_correlation, state)
        )
        model = replace(model, noise=noise, correlation=correlation)
    else:  # neither the residual nor the scores so far tell of these voxels
        model = with_illumination(model)
        state = state.remembering(best=None, best_score=np.inf)
    return state.with_model(model, refit_background)
