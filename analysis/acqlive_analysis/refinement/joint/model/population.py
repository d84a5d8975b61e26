"""What the spheres have in common, species by species: their size, their brightness, and the spread of both."""

from dataclasses import dataclass

import numpy as np

from acqlive_analysis.detection.species import classify
from acqlive_analysis.kernels.robust import robust_spread
from acqlive_analysis.refinement.joint.kernels.one_sphere import BRIGHTNESS, RADIUS

SMALLEST = 0.38  # of the typical radius: a little below the half that an emulsion may reach
LARGEST = 2.4  # and a little above twice
SIZE_STEP = 1.45  # a sphere that is this many times larger or smaller than a trial has to be looked for on its own
ONE_SIZE = 1.2  # such steps: a species that spans fewer is looked for at its typical size alone
PRIOR_WIDTH = 2  # times the spheres' scatter, so that it holds only those of which the image says little
LEAST_SCATTER = 0.01  # of the radius or brightness
FEW_SPHERES_SCATTER = 0.3  # likewise, over their number: a few may be alike by chance
FAINT = 0.25  # of its species' brightness: anything fainter is taken for misfit, unless it is plainly a sphere
FAINTEST = 0.12  # likewise, even if it is: the stray light of its neighbours can amount to this
PLAINLY_LIT = 0.6  # of that brightness: a dimmer sphere may be standing in for several, or for a part of one
UNFITTED_SCATTER = 0.2  # likewise, while all still have their starting values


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
    faint: float
    """`FAINT`, or lower in a sample that has many faint spheres."""
    radius: float
    """The median of all species together."""
    given: np.ndarray
    """The radius that each species is said to have."""
    large_candidate: float
    """The radius of the largest spheres that the fit has started from."""

    @classmethod
    def of(cls, trusted: np.ndarray, given: np.ndarray, large_candidate: float, fitted: bool) -> "Population":
        """From the `trusted` spheres. Until they are `fitted`, their scatter has had no chance to show."""
        species = classify(trusted[:, RADIUS], given)
        means = []
        scatter = []
        trials = []
        for number, radius in enumerate(given):
            own = trusted[species == number] if number in species else np.array([[0, 0, 0, radius, 1.0]])
            mean = np.median(own, axis=0)
            mean[RADIUS] = np.clip(mean[RADIUS], radius / 2, 2 * radius)
            low, high = np.quantile(own, [0.02, 0.98], axis=0)
            # The second measure is the smaller for a Gaussian, but sees an emulsion's tail of large drops.
            spread = np.maximum(robust_spread(own - mean), (high - low) / 5.5)
            least = LEAST_SCATTER + FEW_SPHERES_SCATTER / len(own) if fitted else UNFITTED_SCATTER
            spread = PRIOR_WIDTH * spread + least * np.array([mean[RADIUS]] * 4 + [1.0])
            spread[:3] = mean[RADIUS] / 2  # a position has no prior, and this only damps its step
            means.append(mean)
            scatter.append(spread)
            for step in _size_steps(low[RADIUS] / mean[RADIUS], high[RADIUS] / mean[RADIUS]):
                trials.append([mean[RADIUS] * SIZE_STEP**step, mean[BRIGHTNESS]])
        radii = np.array(means)[:, RADIUS]
        smallest = SMALLEST * min(radii.min(), given.min())
        largest = LARGEST * max(radii.max(), given.max())
        kinds = np.array(trials)
        dimmest = np.quantile(trusted[:, BRIGHTNESS] / np.array(means)[species, BRIGHTNESS], 0.05, method="higher")
        faint = FAINTEST if dimmest < FAINT else FAINT
        radius = float(np.clip(np.median(trusted[:, RADIUS]), given.min() / 2, 2 * given.max()))
        kinds = kinds[kinds[:, 0] > smallest]
        return cls(np.array(means), np.array(scatter), smallest, largest, kinds, faint, radius, given, large_candidate)

    def like(self, trusted: np.ndarray, fitted: bool = True) -> "Population":
        """The same species, as these spheres show them."""
        return self.of(trusted, self.given, self.large_candidate, fitted)

    def species(self, spheres: np.ndarray) -> np.ndarray:
        return np.abs(np.log(spheres[:, [RADIUS]] / self.means[:, RADIUS])).argmin(axis=1)

    def precision(self, spheres: np.ndarray) -> np.ndarray:
        """(sphere, 5): that of each one's prior."""
        return self.scatter[self.species(spheres)] ** -2

    def relative_brightness(self, spheres: np.ndarray) -> np.ndarray:
        """To that of each sphere's own species."""
        return spheres[:, BRIGHTNESS] / self.means[self.species(spheres), BRIGHTNESS]


def _size_steps(smallest: float, largest: float) -> range:
    """The powers of `SIZE_STEP`, up to two each way, that cover radii between these shares of the typical one."""
    low, high = np.log([smallest, largest]) / np.log(SIZE_STEP)
    if high - low < ONE_SIZE:
        return range(1)
    return range(int(np.floor(low.clip(-2, 0))), int(np.rint(high.clip(0, 2))) + 1)
