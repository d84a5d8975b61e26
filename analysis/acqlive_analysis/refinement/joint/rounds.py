"""One round of the joint fit, and the rule that keeps the rounds from running away.

A round refits the noise, the illumination and the background, improves every sphere in turn, drops false spheres
and adds missing ones. A sphere's gain is the fall in χ² at its last step.

Each of those steps is linear, and right only for small changes. So every round is scored, and one that leaves the
model worse than its best is undone.
"""

from typing import NamedTuple

import numpy as np

from acqlive_analysis.refinement.joint.model import Checkpoint, Model
from acqlive_analysis.refinement.joint.one_sphere import RADIUS

FAR_GAIN = 10  # a sphere that gains more is still several of its errors from rest, and rough sweeps will do
FEW_CHANGED = 0.001  # of the spheres: when fewer come or go inside the stack, the count has settled
FEW_ADDED = 0.015  # the same for their net growth, which is mostly outside the faces
SETBACK = 0.04  # of the score: after a good step of the PSF, the spheres take a round or two to win back less than this
PROGRESS = 0.006  # of the score: the scatter between rounds that change nothing is below this
CAUTIOUS_DAMPING = 1.0  # in place of `fields.LAYER_DAMPING`


class Outcome(NamedTuple):
    gain: float
    """Of the typical sphere."""
    count_changing: bool
    improving: bool
    """Whether the score still falls, as it can long after each sphere's own steps have become small."""
    stuck: bool = False
    """Whether it was undone, although it was as cautious as can be."""


class Rounds:
    """The rounds of one model against one set of voxels."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._best_score = np.inf
        self._best: Checkpoint | None = None

    def play(self, add_and_drop: bool = True, sweeps: int = 1) -> Outcome:
        model = self.model
        rough = bool(np.median(model.last_gain) > FAR_GAIN)
        model.renew()
        for _ in range(sweeps):
            model.sweep(rough=rough)
        gain = float(np.median(model.last_gain))

        before = len(model.spheres)
        changed = model.spheres[:0]
        allowance = 0.0
        if add_and_drop:
            swept = model.score()
            dropped = model.drop_false()
            if len(dropped) and swept < self._best_score + SETBACK:
                allowance = max(model.score() - swept, 0)  # dirt goes, whatever it did for the score
            changed = np.concatenate([dropped, model.add_missing(rough)])
        model.settle(2, tolerance=FAR_GAIN, rough=rough)
        # A new sphere gains far more than the typical one, and needs a while to make room for itself.
        model.settle(4, tolerance=30 * max(gain, 3), rough=rough)

        score = model.score()
        improving = self._best is not None and score < self._best_score - PROGRESS
        if score < self._best_score + allowance:
            self._best_score = score
            self._best = model.checkpoint()
        elif self._best and not score < self._best_score + allowance + SETBACK:
            return self._undo(self._best)
        changed_inside = np.sum(model.depth_inside(changed) > 0.3 * changed[:, RADIUS])
        added = len(model.spheres) - before
        count_changing = bool(changed_inside > FEW_CHANGED * before or added > FEW_ADDED * before)
        return Outcome(np.inf if rough else gain, count_changing, improving)

    def undo_if_worse(self) -> bool:
        """Go back to the best round if the last is worse by more than chance, and had the same kind of PSF."""
        best = self._best
        alike = best is not None and best.psf.weights.shape == self.model.psf.weights.shape
        if best and alike and self.model.score() > self._best_score + PROGRESS:
            self.model.go_back_to(best)
            return True
        return False

    def _undo(self, best: Checkpoint) -> Outcome:
        """The first time, the fit goes on with steps for the background that are slower, but cannot overshoot."""
        hopeless = best.fields.layer_damping == CAUTIOUS_DAMPING
        best.fields.layer_damping = CAUTIOUS_DAMPING
        self.model.go_back_to(best)
        return Outcome(np.inf, count_changing=True, improving=True, stuck=hopeless)
