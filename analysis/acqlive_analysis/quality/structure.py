"""Structure from coordinates: the radial distribution function (Jenkins & Egelhaaf, §5.4)."""

from math import comb

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import cKDTree

from acqlive_analysis.errors import AnalysisError


def in_box(centres: np.ndarray, low: ArrayLike, high: ArrayLike) -> np.ndarray:
    return np.all((centres >= low) & (centres <= high), axis=1)


def radial_distribution(
    centres: np.ndarray,
    low: ArrayLike,
    high: ArrayLike,
    reach: float,
    bin_width: float,
    others: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Bin centres r and g(r), out to `reach`, of the centres in the box between corners `low` and `high`.

    Each pair is weighted by the inverse of the share of the box in which such a pair fits, which corrects
    for the box's edges. With `others`, it is the partial g(r) between the two sets.
    """
    size = np.subtract(high, low)
    if not 0 < bin_width <= reach < size.min():
        raise AnalysisError(f"g(r) needs 0 < bin width <= reach < {size.min():g} (the shortest side of the box).")
    first, second = (each[in_box(each, low, high)] for each in (centres, centres if others is None else others))
    edges = np.arange(0, reach + bin_width / 2, bin_width)
    tree = cKDTree(first)
    if others is None:
        one, other = tree.query_pairs(edges[-1], output_type="ndarray").T
        possible = comb(len(first), 2)
    else:
        pairs = tree.sparse_distance_matrix(cKDTree(second), edges[-1], output_type="ndarray")
        one = pairs["i"]
        other = pairs["j"]
        possible = len(first) * len(second)
    gaps = np.abs(first[one] - second[other])
    counts, _ = np.histogram(np.linalg.norm(gaps, axis=1), edges, weights=1 / np.prod(1 - gaps / size, axis=1))
    ideal = max(possible, 1) * np.diff(4 / 3 * np.pi * edges**3) / size.prod()
    return (edges[1:] + edges[:-1]) / 2, counts / ideal
