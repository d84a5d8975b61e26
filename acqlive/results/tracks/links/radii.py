"""A sphere keeps its radius. Radii are known to a few nanometres and differ by tens, so they can settle a link."""

from dataclasses import dataclass

import numpy as np

from acqlive.results.tracks.configuration import Configuration
from acqlive_analysis.kernels.robust import robust_spread

MISFITTED = 0.01  # the share of radii that are far off, though the link is right
UNLIKE = 5  # standard deviations between the radii of one sphere
FEWEST_TO_COMPARE = 30
LEAST_TELLING = 0.05  # the share of chance pairs whose radii are unlike


@dataclass(frozen=True)
class Likeness:
    """How well the radii of one sphere agree between two stacks."""

    before: Configuration
    after: Configuration
    change: float = 0.0
    """Of all radii alike, as when the dye bleaches."""
    excess: float = 0.0
    """The variance of the difference, beyond what the radii's errors give."""

    def fitted(self, rows: np.ndarray, partners: np.ndarray) -> "Likeness":
        differences = self.after.radii[partners] - self.before.radii[rows]
        change = float(np.median(differences))
        claimed = np.median(self.before.radius_errors[rows] ** 2 + self.after.radius_errors[partners] ** 2)
        return Likeness(self.before, self.after, change, max(robust_spread(differences - change) ** 2 - claimed, 0))

    def odds(self, rows: np.ndarray, partners: np.ndarray) -> np.ndarray:
        """How many times more likely two such radii are for one sphere than for any two.

        Those of one sphere are two Gaussian values with the correlation ρ = 1 − Var(difference) / 2 Var(radii).
        """
        if not (spread := self._spread()):
            return np.ones(np.broadcast(rows, partners).shape)
        mean = self.before.radii.mean()
        first = (self.before.radii[rows] - mean) / spread
        second = (self.after.radii[partners] - self.change - mean) / spread
        rho = (1 - self._variances(rows, partners) / (2 * spread**2)).clip(0, 0.9999)
        exponent = (second**2 - (second - rho * first) ** 2 / (1 - rho**2)) / 2
        return MISFITTED + (1 - MISFITTED) * np.exp(exponent.clip(max=10)) / np.sqrt(1 - rho**2)

    def strangers(self, rows: np.ndarray, partners: np.ndarray) -> float | None:
        """The share of these links that join two different spheres. None if the radii are too much alike to tell."""
        if len(rows) < FEWEST_TO_COMPARE:
            return None
        by_chance = np.mean([self._unlike(rows, np.roll(partners, len(rows) * part // 5)) for part in (1, 2, 3)])
        beyond = self._unlike(rows, partners) - MISFITTED
        return float(np.clip(beyond / by_chance, 0, 1)) if by_chance > LEAST_TELLING else None

    def _unlike(self, rows: np.ndarray, partners: np.ndarray) -> float:
        """A fit that is off errs by a small part of the radii's spread, even if by many of its own errors."""
        differences = np.abs(self.after.radii[partners] - self.change - self.before.radii[rows])
        allowed = np.maximum(UNLIKE * np.sqrt(self._variances(rows, partners)), self._spread())
        return float(np.mean(differences > allowed))

    def _spread(self) -> float:
        radii = self.before.radii[self.before.trusted]
        return float(radii.std()) if np.ptp(radii) else 0.0

    def _variances(self, rows: np.ndarray, partners: np.ndarray) -> np.ndarray:
        return self.before.radius_errors[rows] ** 2 + self.after.radius_errors[partners] ** 2 + self.excess
