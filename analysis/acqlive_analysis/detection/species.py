"""The species of a mixture, told apart by their radii. They are numbered from 0, in the order that they were given."""

from collections.abc import Sequence

import numpy as np

MOST_GROUPS = 4
# Differences in the logarithm of the radius:
FARTHEST_PULL = 0.2  # a sphere that is further from every species pulls no harder on their common scale
STRAY = 0.3  # one that is further has no say in a species' median
LEAST_GAP = 0.1  # between two groups of sizes
# Cutting an even spread gives groups that lie 3.5 of their own deviations apart, or by chance a few more.
DISTINCT_GROUPS = 5
_SCALES = np.geomspace(0.8, 1.25, 31)  # by which all the given sizes may be off together


def classify(radii: np.ndarray, given: Sequence[float] | np.ndarray) -> np.ndarray:
    """The species of each radius. The `given` radii need to be only roughly right, and a species may be absent."""
    logs = np.log(radii)[:, None]
    centres = np.log(given)
    if len(centres) == 1 or not len(logs):
        return np.zeros(len(logs), int)
    sample = logs[:: 1 + len(logs) // 2000]
    shifts = np.log(_SCALES)
    gaps = np.abs(sample - centres - shifts[:, None, None]).min(axis=2)
    # If one species alone is present, any could be made to match it. The smallest shift then decides.
    centres = centres + shifts[np.argmin(gaps.clip(max=FARTHEST_PULL).mean(axis=1) + 0.05 * np.abs(shifts))]
    gaps = np.abs(logs - centres)
    first = np.where(gaps.min(axis=1) < STRAY, gaps.argmin(axis=1), -1)
    # Only one such step: more would split a single population in two.
    return np.abs(logs - medians(logs[:, 0], first, centres)).argmin(axis=1)


def medians(values: np.ndarray, species: np.ndarray, otherwise: Sequence[float] | np.ndarray) -> np.ndarray:
    """The median of each species, or its entry in `otherwise` if it has no member."""
    members = (values[species == number] for number in range(len(otherwise)))
    return np.array([np.median(own) if len(own) else other for own, other in zip(members, otherwise, strict=True)])


def hard_radii(radii: np.ndarray, species: np.ndarray, hard: Sequence[float], inner: np.ndarray) -> np.ndarray:
    """Each dyed radius with an undyed shell around it, so thick that the species' median is its `hard` radius.

    Only the `inner` spheres set the median, if there are any. Without a fitted radius, a sphere has its species'.
    """
    typical = medians(radii[inner], species[inner], medians(radii, species, hard))
    return np.asarray(hard)[species] + np.nan_to_num(radii - typical[species])


def size_groups(sizes: np.ndarray) -> np.ndarray:
    """The median of each group that the sizes clearly fall into, from small to large. A broad spread is one group."""
    logs = np.sort(np.log(sizes))
    fewest = max(4, len(logs) // 30)
    for count in range(min(MOST_GROUPS, len(logs) // fewest), 1, -1):
        centres = np.linspace(logs[fewest // 2], logs[-1 - fewest // 2], count)
        for _ in range(10):
            group = np.searchsorted((centres[1:] + centres[:-1]) / 2, logs)
            centres = medians(logs, group, centres)
        if (members := np.bincount(group, minlength=count)).min() >= fewest:
            # A Gaussian's standard deviation is 1.25 times its mean absolute one.
            spreads = 1.25 * np.bincount(group, np.abs(logs - centres[group])) / (members - 2)
            pooled = np.sqrt((spreads[1:] ** 2 + spreads[:-1] ** 2) / 2)
            if (np.diff(centres) > np.maximum(DISTINCT_GROUPS * pooled, LEAST_GAP)).all():
                return np.exp(centres)
    return np.array([np.median(sizes)] if len(sizes) else [])
