"""Part each step into the common motion and the spheres' own.

A flow is what lasts from step to step. Spheres that move together once are the physics, and stay in the MSD.
So each model of `fields.py` is fitted to the earlier steps, and scored by how well it predicts the next:

    score += (χ² without a flow − χ² with that prediction) / κ

κ is how many spheres move as one. Each model is fitted in two ways: to all earlier steps, for a steady flow, and to the
last alone, for one that changes. The best is then fitted again with the present step, and taken off it.
"""

from dataclasses import dataclass

import numpy as np

from acqlive.results.tracks.configuration import COLUMNS, Configuration, depth_of, summing
from acqlive.results.tracks.fields import MODELS, TERMS, NormalEquations, models_for, terms
from acqlive.results.tracks.links.linking import Links
from acqlive.results.tracks.links.matching import UNLINKED

LEAD = 14  # in the score, which a model has to gain on the leader to take its place: odds of 1000 to 1
SLOW = 9  # times the squared step of the slowest tenth, up to which a sphere tells the drift
MOST_LEVERAGE = 0.9


@dataclass(frozen=True)
class Step:
    """The linked spheres, from one stack to the next. Lengths are µm, and vectors (z, y, x)."""

    rows: np.ndarray
    partners: np.ndarray
    middles: np.ndarray
    shift: np.ndarray
    """The weighted mean, with what the view was moved."""
    vectors: np.ndarray
    """Without that."""
    weights: np.ndarray
    """1 / σ² along one axis."""
    whole: np.ndarray
    """Whether it is trusted at both ends."""
    columns: np.ndarray
    duration: float
    design: np.ndarray
    """The terms of a velocity field, as displacements about their own mean."""
    equations: NormalEquations

    @classmethod
    def of(cls, before: Configuration, after: Configuration, links: Links, duration: float, box: np.ndarray) -> "Step":
        rows = np.flatnonzero(links.partners != UNLINKED)
        partners = links.partners[rows]
        vectors = after.centres[partners] - before.centres[rows]
        middles = before.centres[rows] + vectors / 2
        noise = np.nan_to_num(np.einsum("nii->n", before.covariances[rows] + after.covariances[partners])) / 3
        weights = 1 / np.maximum(links.widths[rows].astype(float) ** 2, noise)
        shift = weights @ vectors / weights.sum()
        design = duration * terms(middles, box)
        design -= weights @ design / weights.sum()
        whole = before.trusted[rows] & after.trusted[partners]
        columns = before.columns(middles)
        vectors -= shift
        equations = NormalEquations.of(design, vectors, weights, depth_of(box) / duration)
        shift += links.moved
        return cls(rows, partners, middles, shift, vectors, weights, whole, columns, duration, design, equations)

    @property
    def drift(self) -> np.ndarray:
        """The mean step of the least mobile spheres. Those may be all, or the ones that are stuck to the glass."""
        slow = self.weights >= np.quantile(self.weights, 0.9) / SLOW
        apart = np.linalg.norm(self.vectors - np.median(self.vectors[slow], axis=0), axis=1)
        slow &= apart <= SLOW * np.median(apart[slow])  # a sphere in the flow may have stood still in it by chance
        return self.shift + np.average(self.vectors[slow], axis=0, weights=self.weights[slow])

    def moving_as_one(self, coefficients: np.ndarray) -> float:
        """κ: the variance of the columns' mean steps beside that field, over what independent spheres would give."""
        sums = summing(self.columns, self.weights) @ (self.vectors - self.design @ coefficients)
        totals = np.bincount(self.columns, self.weights, COLUMNS)
        return max(float(np.mean(sums[totals > 0] ** 2 / totals[totals > 0, None])), 1.0)


@dataclass(frozen=True)
class Forecast:
    """What the steps so far say of the flow. Arrays are by the way of fitting, and then by the model."""

    equations: tuple[NormalEquations, ...]
    """Of all those steps, and of the last."""
    coefficients: np.ndarray
    scores: np.ndarray

    @classmethod
    def of_no_flow(cls) -> "Forecast":
        scores = np.full((2, len(MODELS)), -float(LEAD))
        scores[:, 0] = 0
        return cls((), np.zeros((*scores.shape, TERMS, 3)), scores)

    def including(self, step: Step) -> "Forecast":
        equations = (self.equations[0] + step.equations if self.equations else step.equations, step.equations)
        coefficients = np.zeros_like(self.coefficients)
        for number, model in enumerate(models_for(len(step.rows))[1:], 1):
            coefficients[:, number] = [each.solve(model) for each in equations]
        return Forecast(equations, coefficients, self._scores_with(step))

    def own_steps(self, step: Step, following: Step | None) -> np.ndarray:
        """The last step that was included, without the flow that it shares with the earlier ones or with the next."""
        chosen = _leader(self.scores, step)
        if following:
            ahead = _leader(self._scores_with(following), step)
            gains = [step.equations.gain(self.coefficients[each]) for each in (chosen, ahead)]
            if gains[0] - gains[1] < LEAD * step.moving_as_one(self.coefficients[chosen]):
                chosen = ahead
        way, number = chosen
        if not number:
            return step.vectors
        # A fit takes the share h of a sphere's own squared step with it, which is given back.
        design = step.design[:, MODELS[number]]
        inverse = np.linalg.inv(self.equations[way].matrix_of(MODELS[number]))
        leverages = (step.weights * np.sum(design @ inverse * design, axis=1)).clip(0, MOST_LEVERAGE)
        return (step.vectors - step.design @ self.coefficients[chosen]) / np.sqrt(1 - leverages)[:, None]

    def steady_flow(self, step: Step) -> np.ndarray:
        """The velocity of that step's spheres by the best model, fitted to all steps. It is 0 if no flow shows."""
        return step.design @ self.coefficients[0, _leader(self.scores, step)[1]] / step.duration

    def _scores_with(self, step: Step) -> np.ndarray:
        equations = step.equations
        gains = np.sum(self.coefficients * (2 * equations.right - equations.matrix @ self.coefficients), axis=(2, 3))
        scores = self.scores + gains / step.moving_as_one(self.coefficients[_leader(gains, step)])
        return (scores - scores.max()).clip(-LEAD)


def _leader(scores: np.ndarray, step: Step) -> tuple[int, int]:
    allowed = scores[:, : len(models_for(len(step.rows)))]
    return divmod(int(allowed.argmax()), allowed.shape[1])
