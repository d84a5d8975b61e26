"""What the histograms of the displacements tell: van Hove's function, and whether there are two populations."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls
from scipy.special import erf, expit

from acqlive.results.tracks.motion.lags import Lag
from acqlive.results.tracks.motion.sums import EDGES_UM, Sums
from acqlive.results.tracks.outcome import VanHove
from acqlive_analysis.quality.plain import listed

WIDTHS_UM = np.r_[0, np.logspace(-3.5, 2, 45)]  # of the Gaussians that a histogram is made of
LEAST_IN_A_BIN = 0.03
TAIL = 0.9  # the share of the displacements before it
APART = 16  # the mean square of the mobile spheres, over that of the arrested ones
LEAST_SHARE = 0.02
FEWEST_DISPLACEMENTS = 10  # of a population
CAGE = 0.25  # radii: arrested spheres stay within it
SAME_ODDS = 2  # arrested to mobile, at one lag over those at a later one
WELL_FOLLOWED = 0.2  # of the most displacements that any lag has
ITERATIONS = 60


def van_hove(lag: Lag) -> VanHove | None:
    """None where the noise exceeds the motion.

    The histogram is fitted with Gaussians that the noise has widened. Each bin is then scaled by what they hold there
    without the noise, over what they hold with it. That is exact for Gaussians, and leaves a peak of jumps as it is.
    """
    total = lag.sums.total
    noise = total.noise[1:].mean() / total.weight
    if total.msd_by_axis()[1:].mean() <= noise:
        return None
    fine = lag.histograms.lateral / lag.histograms.lateral.sum()
    below = np.r_[0, np.cumsum(fine)]
    width = EDGES_UM[max(np.searchsorted(below, 0.5), 1)] / 2
    last = np.flatnonzero(fine)[-1] + 1
    kept = np.unique((EDGES_UM[:last] + width / 100) // width, return_index=True)[1]
    # Before the tail, a bin is joined to the next until it holds enough.
    enough = np.unique(below[kept] // LEAST_IN_A_BIN, return_index=True)[1]
    kept = np.r_[np.union1d(kept[enough], kept[below[kept] > TAIL]), last]
    edges = EDGES_UM[kept]
    shares = np.diff(below[kept])
    count = 2 * total.count / _dependence(lag.sums)
    errors = np.sqrt(np.maximum(shares, 1 / count) / count)

    def gaussians(variance: float) -> np.ndarray:
        return np.diff(erf(edges[:, None] / np.sqrt(2 * (WIDTHS_UM**2 + variance) + 1e-30)), axis=0)

    scale = np.ones(len(shares))
    if noise:
        amounts = nnls(gaussians(noise) / errors[:, None], shares / errors, maxiter=10_000)[0]
        scale = (gaussians(0) @ amounts + 1e-12) / (gaussians(noise) @ amounts + 1e-12)
        scale /= scale @ shares
    both_sides = 2 * np.diff(edges)
    return VanHove(
        listed((edges[1:] + edges[:-1]) / 2),
        listed(scale * shares / both_sides),
        listed(scale * errors / both_sides),
        listed(shares / both_sides),
    )


def _dependence(sums: Sums) -> float:
    """How many displacements count as one, by the error of the MSD over that of independent ones."""
    total = sums.total
    msd, *errors = sums.estimate(Sums.msd)
    error = np.fmax(*errors)
    return float(np.fmax(error**2 * total.count / max(total.fourth_powers / total.weight - msd**2, 1e-30), 1))


@dataclass(frozen=True)
class Split:
    """Into arrested and mobile spheres. The mean squares are (lag, axis), in µm², without the noise."""

    arrested_share: float
    arrested: np.ndarray
    mobile: np.ndarray


def two_populations(lags: Sequence[Lag], radius: float) -> Split | None:
    """None unless the same share stays in its cage at all lags that can tell, while the rest go much further.

    In a glass whose spheres jump now and then, the mobile share grows with the lag. That is one population.
    """
    counts = np.array([lag.histograms.lengths for lag in lags])
    squares = np.array([lag.histograms.squares for lag in lags])
    own = squares - [lag.histograms.noise for lag in lags]
    times = np.array([lag.mean for lag in lags])
    followed = np.array([lag.sums.total.count for lag in lags])

    def means(values: np.ndarray, belongs: np.ndarray) -> np.ndarray:
        return np.einsum("lb,lbi->li", belongs, values) / np.maximum(np.sum(belongs * counts, axis=1), 1e-9)[:, None]

    slow = _slow_chances(counts, squares.sum(axis=2))
    shares = np.sum(slow * counts, axis=1) / counts.sum(axis=1)
    caged = means(squares, slow).sum(axis=1)
    free = means(own, 1 - slow).sum(axis=1)
    fewer = np.minimum(shares, 1 - shares)
    apart = (free > APART * caged) & (caged < (CAGE * radius) ** 2) & (fewer > LEAST_SHARE)
    apart &= fewer * followed >= FEWEST_DISPLACEMENTS
    last = np.flatnonzero(followed >= WELL_FOLLOWED * followed.max())[-1]
    if not apart[last] or free[last] < (CAGE * radius / 2) ** 2:
        return None
    first = int(apart.argmax())
    odds = shares / (1 - shares + 1e-9)
    diffuses = caged[last] > caged[first] * np.sqrt(times[last] / times[first]) + (CAGE * radius / 5) ** 2
    if diffuses or odds[first] > SAME_ODDS * odds[last]:
        return None
    share = float(np.average(shares[apart], weights=(followed * times)[apart]))
    slow = _slow_chances(counts, squares.sum(axis=2), share)
    return Split(share, means(own, slow), means(own, 1 - slow))


def _slow_chances(counts: np.ndarray, squares: np.ndarray, share: float | None = None) -> np.ndarray:
    """(lag, bin): the chance to belong to the narrower of two fitted Gaussians. Its `share` is fitted unless given."""
    in_bin = squares / np.maximum(counts, 1e-300)
    slow = (np.cumsum(counts, axis=1) - counts < 0.1 * counts.sum(axis=1, keepdims=True)).astype(float)
    for _ in range(ITERATIONS):
        parts = np.array([slow, 1 - slow])
        sizes = np.sum(parts * counts, axis=2, keepdims=True) + 1e-9
        narrow, wide = np.sum(parts * squares, axis=2, keepdims=True) / sizes / 3 + 1e-12
        odds = sizes[0] / sizes[1] if share is None else share / (1 - share)
        slow = expit(np.log(odds) + 1.5 * np.log(wide / narrow) - in_bin * (1 / narrow - 1 / wide) / 2)
    return slow
