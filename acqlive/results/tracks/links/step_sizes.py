"""How far the spheres move in one step: as a mixture of Gaussians, so that fast and slow ones each have their own."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

WIDTHS_APART = np.sqrt(2)
LEAST_SHARE = 1e-4  # of each width, so that a rare long jump is never ruled out
BINS_PER_E = 12  # of the logarithm of a step's length
ITERATIONS = 30


@dataclass(frozen=True)
class StepSizes:
    """p(d) = Σ share · exp(−d² / 2σ²) / (2πσ²)^(3/2), for a step of length d in three dimensions."""

    widths: np.ndarray
    """σ, in µm along one axis."""
    shares: np.ndarray

    @classmethod
    def between(cls, narrowest: float, widest: float) -> "StepSizes":
        """With the same share for each width."""
        count = max(int(np.log(widest / narrowest) / np.log(WIDTHS_APART)) + 2, 2)
        return cls(widest / WIDTHS_APART ** np.arange(count)[::-1], np.full(count, 1 / count))

    def fitted(self, bins: np.ndarray, weights: np.ndarray) -> "StepSizes":
        """The shares that make these steps most likely, by expectation and maximisation."""
        counts = np.bincount(bins.ravel(), weights.ravel(), len(self._gaussians)) / max(weights.sum(), 1e-9)
        shares = self.shares
        for _ in range(ITERATIONS):
            shares = np.maximum(shares * ((counts / (self._gaussians @ shares)) @ self._gaussians), LEAST_SHARE)
        return StepSizes(self.widths, shares / shares.sum())

    def bins(self, lengths: np.ndarray) -> np.ndarray:
        """Where to look a step up in `densities` and `variances`."""
        in_logarithm = BINS_PER_E * np.log(lengths.clip(self._lengths[0], self._lengths[-1]) / self._lengths[0])
        return np.rint(in_logarithm).astype(int)

    @cached_property
    def densities(self) -> np.ndarray:
        return self._gaussians @ self.shares

    @cached_property
    def variances(self) -> np.ndarray:
        """The σ² to expect of a sphere that has made such a step."""
        return self._gaussians @ (self.shares * self.widths**2) / self.densities

    @cached_property
    def _lengths(self) -> np.ndarray:
        span = np.log(64 * self.widths[-1] / self.widths[0])
        return self.widths[0] / 4 * np.exp(np.arange(0, span, 1 / BINS_PER_E))

    @cached_property
    def _gaussians(self) -> np.ndarray:
        """(bin, width)."""
        return np.exp(-0.5 * (self._lengths[:, None] / self.widths) ** 2) / (2 * np.pi * self.widths**2) ** 1.5
