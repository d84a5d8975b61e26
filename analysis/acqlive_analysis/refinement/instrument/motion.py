"""The spheres' own motion while they are scanned, from how their slices lie beside each other.

A sphere's displacement is taken to have a variance m² along each axis, and a correlation ρ from one plane to the
next: near 0 for a quick rattle in a cage, and near 1 for free diffusion. It is measured sideways, where it shows best.
"""

from dataclasses import dataclass

import numpy as np

from acqlive_analysis.refinement.instrument.estimate import Estimate
from acqlive_analysis.refinement.instrument.slices import Slices

FEWEST_SPHERES = 5
MEMORIES = (0.0, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97)  # the values of ρ that are tried
EXTREMES = 0.01  # of the spheres, at each end: dirt and dimers must not speak for the sample
FALSE_MOTION = {False: 0.02, True: 0.2}  # of the noise's own variance, by whether the stack has been smoothed
SHOWS = 3  # standard errors
LEAST_SHARE = 0.2  # of the sample's variance, for a sphere that seems to be at rest by chance


@dataclass(frozen=True)
class Motion:
    rms: Estimate
    """Of a sphere about its own mean place while it is scanned, along one axis, in µm."""
    variance: float
    """m², or 0 if the stack does not show it."""
    memory: float
    individuality: float
    """How far a sphere's own measurement is believed, against that of all: from 0 to 1."""

    def variances(self, slices: Slices, whole: np.ndarray) -> np.ndarray:
        """(sphere, 3): how far each fitted centre lies from the sphere's mean place, squared.

        The fit weighs each plane by its curvature, and the mean all those alike that cut the sphere. With w the
        difference of those weights and C the displacements' covariance, that is wᵀCw. Only `whole` spheres have
        their own motion measured.
        """
        seen = np.mean(_excess_products(slices, 0), axis=0)
        own = seen / (_expected_products(slices, self.memory, 0) + 1e-30)
        variance = self.variance + self.individuality * whole * (own - self.variance)
        variance = np.maximum(variance, LEAST_SHARE * self.variance)
        correlation = _correlation(slices, self.memory)
        differences = [_shares(along.curvature) - _cuts(slices) for along in slices.axes]
        return variance[:, None] * np.column_stack([np.sum(w @ correlation * w, axis=1) for w in differences])


def own_motion(slices: Slices, smoothed: bool) -> Motion | None:
    """From the slices of whole spheres. None if they are too few."""
    if len(slices) < FEWEST_SPHERES:
        return None
    squares, neighbours = (_without_extremes(_excess_products(slices, lag)) for lag in (0, 1))
    ratios = [
        _expected_products(slices, memory, 1).sum() / (_expected_products(slices, memory, 0).sum() + 1e-30)
        for memory in MEMORIES
    ]
    memory = float(np.interp(neighbours.sum() / max(squares.sum(), 1e-30), ratios, MEMORIES))
    expected = _expected_products(slices, memory, 0) + 1e-30
    variance = squares.mean() / expected.mean()
    error = np.std(squares.mean(axis=0) - variance * expected, ddof=1) / np.sqrt(len(slices)) / expected.mean()
    noise = np.mean(np.sum(np.square(slices.trefoil_pulls), axis=2)) / expected.mean()
    error = np.hypot(error, FALSE_MOTION[smoothed] * noise)

    # y and x are measured apart, so what their estimates have in common is a true difference between the spheres.
    along_y, along_x = (squares - variance * expected) / np.maximum(expected, np.median(expected))
    individuality = np.mean(along_y * along_x) / (np.mean((along_y + along_x) ** 2) / 4 + 1e-30)

    cuts = _cuts(slices)
    about_the_mean = 1 - np.median(np.sum(cuts @ _correlation(slices, memory) * cuts, axis=1))
    low, high = np.sqrt(about_the_mean * (max(variance, 0) + np.array([0, error])))
    shown = variance if variance > SHOWS * error else 0.0
    return Motion(Estimate(float(low), float(high - low)), float(shown), memory, float(np.clip(individuality, 0, 1)))


def _excess_products(slices: Slices, lag: int) -> np.ndarray:
    """(y or x, sphere): the sum of the products of pulls so many planes apart, beyond what noise and misfit give."""
    curvature = slices.axes[1].curvature

    def products(pull: np.ndarray) -> np.ndarray:
        own = slices.own_part(pull, curvature)
        return np.sum(own[:, lag:] * own[:, : own.shape[1] - lag], axis=1)

    pairs = zip(slices.axes[1:], slices.trefoil_pulls, strict=True)
    return np.array([products(along.pull) - products(trefoil) for along, trefoil in pairs])


def _expected_products(slices: Slices, memory: float, lag: int) -> np.ndarray:
    """The same for m² = 1. A pull is the curvature times the displacement from the fitted centre."""
    curvature = slices.axes[1].curvature
    shares = _shares(curvature)
    with_centre = shares @ _correlation(slices, memory)
    of_centre = np.sum(with_centre * shares, axis=1, keepdims=True)
    later = np.s_[:, lag:]
    earlier = np.s_[:, : curvature.shape[1] - lag]
    covariance = memory**lag - with_centre[later] - with_centre[earlier] + of_centre
    return np.sum(curvature[later] * curvature[earlier] * covariance, axis=1)


def _correlation(slices: Slices, memory: float) -> np.ndarray:
    numbers = np.arange(slices.planes.shape[1])
    return memory ** np.abs(np.subtract.outer(numbers, numbers))


def _shares(weights: np.ndarray) -> np.ndarray:
    return weights / (weights.sum(axis=1, keepdims=True) + 1e-30)


def _cuts(slices: Slices) -> np.ndarray:
    """Each plane's share in a sphere's mean place."""
    curvature = slices.axes[1].curvature
    return _shares((np.abs(slices.heights) < 1) * (curvature > 0) + 1e-6 * _shares(curvature))


def _without_extremes(values: np.ndarray) -> np.ndarray:
    return values.clip(*np.quantile(values, [EXTREMES, 1 - EXTREMES]))
