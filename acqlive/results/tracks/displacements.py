"""The statistics of the spheres' displacements over one lag, with the noise that their ellipsoids predict."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincinv

from acqlive.results.tracks.configuration import Configuration
from acqlive.results.tracks.drift import FEWEST_SPHERES, own_displacements
from acqlive_analysis.settings import ONE_SIGMA


@dataclass(frozen=True)
class Displacements:
    """Of the spheres that were whole at the start, without the drift. Lengths are µm, and vectors (z, y, x).

    They are chosen by where they start alone. Asking for whole spheres at the end too would favour the slow ones.
    """

    particles: np.ndarray
    vectors: np.ndarray
    covariances: np.ndarray
    """Of each vector, from the ellipsoids at its two ends; 0 if the method gives none."""
    lags_s: np.ndarray
    expected: int
    """How many there would be if no track had ended."""

    @classmethod
    def between(
        cls,
        stacks: tuple[Configuration, Configuration],
        particles: tuple[np.ndarray, np.ndarray],
        drift: np.ndarray,
        lag_s: float,
    ) -> "Displacements | None":
        """None if too few spheres are in both. `particles` are the numbers of each stack's rows."""
        before, after = stacks
        expected = before.trusted & after.holds(before.centres + drift)
        numbers, starts, ends = np.intersect1d(*particles, assume_unique=True, return_indices=True)
        covariances = before.covariances[starts] + after.covariances[ends]
        known = np.isfinite(covariances).all(axis=(1, 2))
        chosen = expected[starts] & (known if known.any() else True)
        if chosen.sum() < FEWEST_SPHERES:
            return None
        vectors = own_displacements(before.centres[starts[chosen]], after.centres[ends[chosen]])
        lags_s = np.full(len(vectors), lag_s)
        return cls(numbers[chosen], vectors, np.nan_to_num(covariances[chosen]), lags_s, int(expected.sum()))

    @classmethod
    def pooled(cls, parts: Iterable["Displacements | None"]) -> "Displacements | None":
        if not (known := [part for part in parts if part]):
            return None
        names = ("particles", "vectors", "covariances", "lags_s")
        particles, vectors, covariances, lags_s = (np.concatenate([getattr(p, name) for p in known]) for name in names)
        return cls(particles, vectors, covariances, lags_s, sum(part.expected for part in known))

    @property
    def kept(self) -> float:
        """The share of the spheres that were followed to the end."""
        return len(self.vectors) / self.expected

    @property
    def noise(self) -> np.ndarray:
        """What the ellipsoids add to the mean squared displacement along each axis."""
        return np.einsum("nii->i", self.covariances) / len(self.vectors)

    @property
    def msd(self) -> np.ndarray:
        """Along each axis, with the noise taken off."""
        return np.mean(self.vectors**2, axis=0) - self.noise

    @property
    def msd_error(self) -> float:
        """The standard error of their sum. One sphere's displacements are not independent, so it counts spheres."""
        squares = self._squares()
        of_each = np.bincount(np.unique(self.particles, return_inverse=True)[1], squares - squares.mean())
        return float(np.linalg.norm(of_each) / len(squares))

    @property
    def non_gaussian(self) -> float:
        """α₂ = 3 ⟨r⁴⟩ / 5 ⟨r²⟩² − 1. NaN where the noise exceeds the motion.

        With Gaussian noise of covariance C on a vector d, (d² − tr C)² − 4 dᵀC d + 2 tr C² has the mean r⁴.
        """
        squares = self._squares()
        if squares.mean() <= self.noise.sum():
            return np.nan
        along = np.einsum("ni,nij,nj->n", self.vectors, self.covariances, self.vectors)
        fourth_powers = squares**2 - 4 * along + 2 * np.sum(self.covariances**2, axis=(1, 2))
        return float(3 * fourth_powers.mean() / (5 * squares.mean() ** 2) - 1)

    @property
    def inside(self) -> float:
        """The share that lies within the 68.3 % ellipsoid of its two ends, as that share would if nothing moved."""
        in_errors = np.einsum("nij,nj->ni", np.linalg.pinv(self.covariances, hermitian=True), self.vectors)
        return float(np.mean(np.sum(in_errors * self.vectors, axis=1) <= 2 * gammaincinv(1.5, ONE_SIGMA)))

    def _squares(self) -> np.ndarray:
        return np.sum(self.vectors**2, axis=1) - np.einsum("nii->n", self.covariances)
