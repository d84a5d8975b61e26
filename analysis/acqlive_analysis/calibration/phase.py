"""A family's phase across the image, as a polynomial: the gradient gives the pitch, and its change the distortion."""

from dataclasses import dataclass, replace

import numpy as np

from acqlive_analysis.kernels.robust import robust_spread

DEGREES = (1, 2, 3, 5)


@dataclass(frozen=True)
class Phase:
    """A polynomial in u, across the lines, and v, along them. Both run from -1 to 1 over the target."""

    origin: np.ndarray
    axes: np.ndarray
    """Rows that take an offset from the origin to u and to v."""
    powers: np.ndarray
    """(term, 2)"""
    coefficients: np.ndarray

    @classmethod
    def over(cls, points: np.ndarray, wave: np.ndarray, degree: int, most: tuple[int, int]) -> "Phase":
        """With no coefficients yet. `most` limits the powers of u and of v."""
        normal = wave / np.hypot(*wave)
        turn = np.array([normal, [-normal[1], normal[0]]])
        low = (points @ turn.T).min(axis=0)
        high = (points @ turn.T).max(axis=0)
        powers = np.array([(i, j) for i in range(most[0] + 1) for j in range(most[1] + 1) if i + j <= degree])
        return cls(
            (low + high) / 2 @ turn, turn / np.maximum(high - low, 1)[:, None] * 2, powers, np.zeros(len(powers))
        )

    def _local(self, points: np.ndarray) -> np.ndarray:
        return np.moveaxis((points - self.origin) @ self.axes.T, -1, 0)

    def design(self, points: np.ndarray) -> np.ndarray:
        u, v = self._local(points)[..., None]
        return u ** self.powers[:, 0] * v ** self.powers[:, 1]

    def slope_design(self, points: np.ndarray) -> np.ndarray:
        """(..., 2, term): what each coefficient adds to the gradient."""
        u, v = self._local(points)[..., None]
        i, j = self.powers.T
        local = np.stack([i * u ** np.maximum(i - 1, 0) * v**j, j * u**i * v ** np.maximum(j - 1, 0)], axis=-2)
        return self.axes.T @ local

    def __call__(self, points: np.ndarray) -> np.ndarray:
        table = np.zeros(self.powers.max(axis=0) + 1)
        table[tuple(self.powers.T)] = self.coefficients
        u, v = self._local(points)
        total = np.zeros_like(u)
        for row in table[::-1]:
            total = total * u + np.polyval(np.trim_zeros(row[::-1], "f") if row.any() else [0], v)
        return total

    def gradient(self, points: np.ndarray) -> np.ndarray:
        return self.slope_design(points) @ self.coefficients

    def shifted(self, periods: float) -> "Phase":
        return replace(self, coefficients=self.coefficients + periods * (self.powers.sum(axis=1) == 0))

    def rescaled(self, binning: int) -> "Phase":
        """For the pixels of which `binning` squared made one."""
        return replace(self, origin=self.origin * binning + (binning - 1) / 2, axes=self.axes / binning)


@dataclass(frozen=True)
class PhaseFit:
    phase: Phase
    residuals: np.ndarray
    weights: np.ndarray
    """0 for an outlier."""

    @property
    def scatter(self) -> float:
        """Of the points that were kept, in periods."""
        return float(np.sqrt(np.average(self.residuals**2, weights=self.weights)))


def fit_phase(
    empty: Phase, points: np.ndarray, values: np.ndarray, weights: np.ndarray, least_scatter: float | None = None
) -> PhaseFit:
    """Least squares. With a `least_scatter`, outliers beyond a few times that or the typical are left out (Tukey)."""
    design = empty.design(points)
    kept = weights
    for turn in range(8 if least_scatter else 1):
        normal = design.T @ (kept[:, None] * design)
        coefficients = np.linalg.solve(
            normal + 1e-11 * np.trace(normal) * np.diag(empty.powers.sum(axis=1) > 1), design.T @ (kept * values)
        )
        residuals = values - design @ coefficients
        if least_scatter and turn < 7:
            trust = np.sqrt(weights / np.quantile(weights, 0.8)).clip(0, 1)
            scatter = max(robust_spread((residuals * trust)[trust > 0.1]), least_scatter)
            kept = weights * (1 - (residuals * trust / (6 * scatter)) ** 2).clip(0) ** 2
    return PhaseFit(replace(empty, coefficients=coefficients), residuals, kept)
