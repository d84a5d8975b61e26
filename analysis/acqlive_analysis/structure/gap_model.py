"""The distribution of the gaps between near spheres, which tells what share of them touch.

A pair's measured gap is

    measured = true gap + offset + width × its stated error × noise

The true gap is 0 for a pair that touches. For the other pairs it has a density within a window of 25 errors: a
sum of a constant, a falling and a rising parabola, and the 1 / √gap of a jammed packing. The five weights are fitted.

The offset is what the stated errors leave out, because many pairs share it. It is a sum of terms, such as a constant
for the error of all radii or an undyed shell. Hard spheres cannot overlap, so the gaps have a sharp lower edge, and
that edge measures the offset and the width. All are found together, by maximum likelihood with Fisher's scoring.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.optimize import lsq_linear
from scipy.special import ndtr

from acqlive_analysis.kernels.robust import robust_spread

LEAST_ERROR = 5e-5  # diameters
WINDOW = 25  # typical errors
OVERLAP = 6  # errors: a pair that overlaps by more does touch, but says nothing of the noise
WIDE_SHARE = 0.05  # of the touching pairs have twice the error: no ellipsoid is exactly right
WIDTH_PRIOR = 0.5  # the standard deviation of the logarithm of the width
MOST_PAIRS = 6000
LONGEST_SHIFT = 0.2  # of the window, in one step
MOST_STEPS = 40
SETTLED = 0.05  # the rise of the log-likelihood in one step
SHAPES = 5


@dataclass(frozen=True)
class Gaps:
    """Of near pairs. Lengths are in diameters."""

    measured: np.ndarray
    errors: np.ndarray
    terms: np.ndarray
    """(pair, term): what each adds to the offset, for a coefficient of 1. The first is the constant."""

    def __getitem__(self, rows: np.ndarray | slice) -> "Gaps":
        return Gaps(self.measured[rows], self.errors[rows], self.terms[rows])


@dataclass(frozen=True)
class Priors:
    coefficients: np.ndarray
    """The standard deviation of each term's coefficient, about 0."""
    lowest: np.ndarray
    """The least value of each."""
    widths: tuple[float, float]
    """The least and the most."""
    errors_are_stated: bool
    longest_window: float


@dataclass(frozen=True)
class GapModel:
    coefficients: np.ndarray
    width: float
    window: float
    weights: np.ndarray
    """The share of the pairs in the window that each shape holds. The first is that of touching."""
    covariance: np.ndarray
    """Of the coefficients."""
    median_error: float = 0.0
    """Of all pairs, as stated."""

    @property
    def typical_error(self) -> float:
        return self.width * self.median_error

    def corrected(self, gaps: Gaps) -> np.ndarray:
        return gaps.measured - gaps.terms @ self.coefficients

    def offset_variances(self, gaps: Gaps) -> np.ndarray:
        return np.einsum("ni,ni->n", gaps.terms @ self.covariance, gaps.terms)

    def probabilities(self, gaps: Gaps) -> np.ndarray:
        """That each pair touches."""
        corrected = self.corrected(gaps)
        errors = np.minimum(self.width * gaps.errors, self.window / 4)  # the shapes hold only within the window
        near = corrected < 2 * OVERLAP * errors
        parts = self.weights * _densities(np.maximum(corrected, -OVERLAP * errors)[near], errors[near], self.window)
        found = np.zeros(len(corrected))
        found[near] = parts[:, 0] / (parts.sum(axis=1) + 1e-300)
        return np.where(corrected < -OVERLAP * errors, 1, found)


def first_guess(smallest: Gaps, priors: Priors) -> GapModel:
    """From each sphere's smallest gap. In a gel or a jammed packing nearly all of those are contacts."""
    coefficients = np.zeros(len(priors.coefficients))
    coefficients[0] = np.median(smallest.measured)
    typical = float(np.median(smallest.errors))
    for _ in range(6):
        residuals = smallest.measured - smallest.terms @ coefficients
        spread = max(robust_spread(residuals), priors.widths[0] * typical)
        weighted = smallest.terms.T / (spread**2 + residuals**2)
        normal = weighted @ smallest.terms + np.diag(priors.coefficients**-2.0)
        coefficients = np.linalg.solve(normal, weighted @ smallest.measured).clip(priors.lowest)
    # In a fluid they are not, and only their lowest few lie at the edge.
    lowest, low = np.quantile(smallest.measured - smallest.terms @ coefficients, [0.023, 0.16])
    width = float(np.clip((low - lowest) / typical, *priors.widths))
    coefficients[0] += lowest + 2 * min(width * typical, priors.longest_window / WINDOW)
    return _unfitted(coefficients, width)


def _unfitted(coefficients: np.ndarray, width: float) -> GapModel:
    size = len(coefficients)
    return GapModel(coefficients, width, 0.0, np.full(SHAPES, 1 / SHAPES), np.zeros((size, size)))


def fit_weights(gaps: Gaps, longest_window: float) -> GapModel:
    """With no offset, and the errors as they are."""
    count = gaps.terms.shape[1]
    fixed = Priors(np.full(count, 1e-9), np.full(count, -np.inf), (1, 1 + 1e-9), True, longest_window)
    return fit(gaps, _unfitted(np.zeros(count), 1.0), fixed)


def fit(gaps: Gaps, model: GapModel, priors: Priors) -> GapModel:
    """The window follows the offset and the width from step to step."""
    if not len(gaps.errors):
        return replace(model, window=priors.longest_window)
    model = replace(model, median_error=float(np.median(gaps.errors)))
    usable = gaps.errors < 3 * model.median_error
    gaps = gaps[np.flatnonzero(usable)[:: 1 + usable.sum() // MOST_PAIRS]]
    # Exact coordinates give equal gaps, from which the scores cannot tell how long a step should be.
    gaps = replace(gaps, measured=gaps.measured + np.random.default_rng(0).normal(0, LEAST_ERROR, len(gaps.errors)))
    for _ in range(MOST_STEPS):
        window = min(WINDOW * model.typical_error, priors.longest_window)
        corrected = model.corrected(gaps)
        rows = np.flatnonzero((corrected < window) & (corrected > -OVERLAP * model.width * gaps.errors))
        model = replace(model, window=window)
        model, gain = _step(gaps[rows], model, priors)
        if gain < SETTLED:
            break
    return model


def _step(gaps: Gaps, model: GapModel, priors: Priors) -> tuple[GapModel, float]:
    """A better model, and by how much. Each pair's likelihood is normalised over the window as it stands."""
    count = len(model.coefficients)
    start = np.r_[model.coefficients, np.log(model.width), model.weights]
    spreads = np.r_[priors.coefficients, WIDTH_PRIOR if priors.errors_are_stated else 10, np.ones(SHAPES)]
    lowest = np.r_[priors.lowest, np.log(priors.widths[0]), np.zeros(SHAPES)]
    highest = np.r_[np.full(count, np.inf), np.log(priors.widths[1]), np.full(SHAPES, np.inf)]
    at_the_end = np.array([0, 0.5, 0, 1, 3]) / model.window  # each shape's density there
    corrected = model.corrected(gaps)
    errors = model.width * gaps.errors
    term_sums = gaps.terms.sum(axis=0)

    def log_likelihood(values: np.ndarray) -> float:
        change = values[:count] - model.coefficients
        weights = values[-SHAPES:]
        densities = _densities(corrected - gaps.terms @ change, np.exp(values[count]) * gaps.errors, model.window)
        expected = len(errors) * weights.sum() - weights @ at_the_end * (term_sums @ change)
        return float(np.log(densities @ weights + 1e-9).sum() - expected - np.sum((values / spreads) ** 2) / 2)

    densities = _densities(corrected, errors, model.window)
    total = densities @ model.weights + 1e-9
    small = 1e-4
    by_offset = (_densities(corrected - small * errors, errors, model.window) - densities) @ model.weights / errors
    by_width = (_densities(corrected, (1 + small) * errors, model.window) - densities) @ model.weights
    scores = np.column_stack([gaps.terms * by_offset[:, None] / small, by_width / small, densities]) / total[:, None]
    by_expected = np.r_[-model.weights @ at_the_end * term_sums, 0, np.full(SHAPES, len(errors))]
    gradient = scores.sum(axis=0) - by_expected - start / spreads**2
    information = scores.T @ scores + np.diag(spreads**-2.0)
    model = replace(model, covariance=np.linalg.pinv(information[:count, :count], hermitian=True))
    units = np.diag(information) ** -0.5
    information *= np.outer(units, units)
    root = np.linalg.cholesky(information + 1e-12 * np.eye(len(units)))
    bounds = (lowest - start) / units, (highest - start) / units
    step = units * lsq_linear(root.T, np.linalg.solve(root, units * gradient), bounds, "bvls").x
    # The window's normalisation holds only for a small shift. The width changes by a factor of e at most.
    shift = np.sqrt(np.sum((gaps.terms @ step[:count]) ** 2) / max(len(errors), 1))
    step /= max(abs(step[count]), shift / (LONGEST_SHIFT * model.window), 1)
    before = log_likelihood(start)
    for length in 0.5 ** np.arange(8):
        values = (start + length * step).clip(lowest, highest)
        if (gain := log_likelihood(values) - before) > 0:
            width = float(np.exp(values[count]))
            return replace(model, coefficients=values[:count], width=width, weights=values[-SHAPES:]), gain
    return model, 0.0


def _densities(gaps: np.ndarray, errors: np.ndarray, window: float) -> np.ndarray:
    """(pair, shape): the density of each shape at the measured gaps. Each integrates to 1 over the window."""
    u = gaps / errors
    bell = np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi)
    wide_bell = np.exp(-(u**2) / 8) / np.sqrt(8 * np.pi)
    touching = ((1 - WIDE_SHARE) * bell + WIDE_SHARE * wide_bell) / errors
    places, blurred = _blurred_inverse_root()
    jammed = np.where(u < places[-1], np.interp(u, places, blurred), u.clip(1) ** -0.5) / np.sqrt(4 * errors * window)
    # 1, t and t² for t = gap / window > 0, each blurred by the noise.
    ratio = errors / window
    flat = ndtr(u)
    linear = ratio * (u * flat + bell)
    square = ratio * (u * linear + ratio * flat)
    falling = (flat - 2 * linear + square).clip(0)
    return np.array([touching, jammed, 3 * falling / window, flat / window, 3 * square.clip(0) / window]).T


@cache
def _blurred_inverse_root() -> tuple[np.ndarray, np.ndarray]:
    """u, and ∫ t^(-1/2) φ(u − t) dt over t > 0, where φ is the standard Gaussian. It is summed over s = √t."""
    places = np.linspace(-8, 30, 1521)
    roots, spacing = np.linspace(-6.5, 6.5, 261, retstep=True)
    return places, np.exp(-((places[:, None] - roots**2) ** 2) / 2).sum(axis=1) * spacing / np.sqrt(2 * np.pi)
