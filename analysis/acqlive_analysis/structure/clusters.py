"""Clusters of spheres that are joined by bonds: crystallites, and the aggregates of a gel."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from acqlive_analysis.structure.packing import Packing

SPANNING_DRAWS = 10  # of the contacts, each by its probability
THINNEST = 3  # diameters


@dataclass(frozen=True)
class Clusters:
    numbers: np.ndarray
    """Each sphere's cluster, from 0 for the largest. NaN for a sphere that is in none."""
    sizes: np.ndarray
    """Of each cluster: how many of its spheres are seen."""
    is_whole: np.ndarray
    """Of each cluster: whether it is sure to have no others."""

    @classmethod
    def of(cls, members: np.ndarray, first: np.ndarray, second: np.ndarray, is_open: np.ndarray) -> "Clusters":
        """`first` and `second` are the rows of each bond's ends. A sphere `is_open` if it may have further bonds."""
        inside = members[first] & members[second]
        _, labels, sizes = np.unique(
            components(len(members), first[inside], second[inside])[members], return_inverse=True, return_counts=True
        )
        order = np.argsort(-sizes, kind="stable")
        numbers = np.full(len(members), np.nan)
        numbers[members] = np.argsort(order)[labels]
        is_open = is_open.copy()
        is_open[first[~inside]] = is_open[second[~inside]] = True
        return cls(numbers, sizes[order], np.bincount(labels, is_open[members], len(sizes))[order] == 0)

    @property
    def size_of_each(self) -> np.ndarray:
        """For each sphere, the size of its cluster. NaN unless that is whole."""
        return np.append(np.where(self.is_whole, self.sizes, np.nan), np.nan)[
            np.nan_to_num(self.numbers, nan=-1).astype(int)
        ]


def components(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A label for each of so many spheres, which those that are joined share."""
    bonds = coo_array((np.ones(len(first), bool), (first, second)), shape=(count, count))
    return connected_components(bonds, directed=False)[1]


def spanning(packing: Packing, first: np.ndarray, second: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Along (z, y, x): the probability that one cluster joins two opposite faces. NaN if they are too close.

    A strand that leaves through a face has its last centre within a diameter of it.
    """
    low, high = packing.chosen_box()
    at_low = packing.chosen & (packing.centres < low + packing.diameter).T
    at_high = packing.chosen & (packing.centres > high - packing.diameter).T
    possible = packing.chosen[first] & packing.chosen[second] & (probabilities > 0.01)
    first, second, probabilities = first[possible], second[possible], probabilities[possible]
    rng = np.random.default_rng(0)
    spans = np.zeros(3)
    for _ in range(SPANNING_DRAWS):
        drawn = rng.random(len(first)) < probabilities
        labels = components(len(packing), first[drawn], second[drawn])
        spans += [np.isin(labels[one], labels[other]).any() for one, other in zip(at_low, at_high, strict=True)]
    return np.where(high - low > THINNEST * packing.diameter, spans / SPANNING_DRAWS, np.nan)
