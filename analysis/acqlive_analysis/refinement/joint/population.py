"""What the spheres have in common, species by species: their size, their brightness, and the spread of both."""

from dataclasses import dataclass

import numpy as np

from acqlive_analysis.detection.species import classify
from acqlive_analysis.kernels.robust import robust_spread
from acqlive_analysis.refinement.joint.one_sphere import BRIGHTNESS, RADIUS

SMALLEST, LARGEST = 0.38, 2.4  # of the typical radius
RUNG = 1.45  # a sphere that is this many times larger or smaller than a trial has to be looked for on its own


@dataclass(frozen=True)
class Population:
    means: np.ndarray
    """(species, 5): the median sphere."""
    scatter: np.ndarray
    """Likewise: how far a sphere may plausibly lie from it."""
    smallest: float
    largest: float
    trials: np.ndarray
    """(trial, 2): the radius and the brightness of each kind of sphere that could be missing."""

    @classmethod
    def of(cls, trusted: np.ndarray, given: np.ndarray, fitted: bool) -> "Population":
        """From the `trusted` spheres, and the radii that the species were `given`. Until they are `fitted`, their
        scatter has had no chance to show."""
        species, means, scatter, trials = classify(trusted[:, RADIUS], given), [], [], []
        for number, radius in enumerate(given):
            own = trusted[species == number] if number in species else np.array([[0, 0, 0, radius, 1.0]])
            mean, (low, high) = np.median(own, axis=0), np.quantile(own, [0.02, 0.98], axis=0)
            mean[RADIUS] = np.clip(mean[RADIUS], radius / 2, 2 * radius)
            # The second measure is the smaller for a Gaussian, but sees an emulsion's tail of large drops.
            spread = np.maximum(robust_spread(own - mean), (high - low) / 5.5)
            spread = 2 * spread + (0.01 + 0.3 / len(own) if fitted else 0.2) * np.array([mean[RADIUS]] * 4 + [1.0])
            spread[:3] = mean[RADIUS] / 2
            means.append(mean)
            scatter.append(spread)
            rungs = np.log(np.array([low[RADIUS], high[RADIUS]]) / mean[RADIUS]) / np.log(RUNG)
            if np.ptp(rungs) < 1.2:  # as in a sample of one size
                rungs[:] = 0
            for rung in range(int(np.floor(rungs[0].clip(-2, 0))), int(np.rint(rungs[1].clip(0, 2))) + 1):
                trials.append([mean[RADIUS] * RUNG**rung, mean[BRIGHTNESS]])
        radii = np.array(means)[:, RADIUS]
        smallest, largest = SMALLEST * min(radii.min(), given.min()), LARGEST * max(radii.max(), given.max())
        kinds = np.array(trials)
        return cls(np.array(means), np.array(scatter), smallest, largest, kinds[kinds[:, 0] > smallest])

    def species(self, spheres: np.ndarray) -> np.ndarray:
        return np.abs(np.log(spheres[:, [RADIUS]] / self.means[:, RADIUS])).argmin(axis=1)

    def relative_brightness(self, spheres: np.ndarray) -> np.ndarray:
        """To that of each sphere's own species."""
        return spheres[:, BRIGHTNESS] / self.means[self.species(spheres), BRIGHTNESS]
