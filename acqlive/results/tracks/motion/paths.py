"""Each sphere's number, and the sum of its own steps; and from those, its own displacement between any two stacks."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from acqlive.results.tracks.configuration import COLUMNS, FEWEST_SPHERES, Configuration
from acqlive.results.tracks.links.matching import UNLINKED

SIGNIFICANT = 5  # standard errors, for a slope in depth
FEWEST_FOR_A_SLOPE = 30


@dataclass(frozen=True)
class Paths:
    """For each row of one stack's table. Lengths are µm."""

    numbers: np.ndarray
    own: np.ndarray
    """The sum of its own steps (z, y, x), since it was first seen."""
    variances: np.ndarray
    """The sum of their σ²."""

    @classmethod
    def unlinked(cls, count: int) -> "Paths":
        return cls(np.full(count, UNLINKED, np.int32), np.zeros((count, 3)), np.zeros(count))

    def extend(
        self, rows: np.ndarray, earlier: "Paths", from_rows: np.ndarray, own: np.ndarray, variances: ArrayLike
    ) -> None:
        self.numbers[rows] = earlier.numbers[from_rows]
        self.own[rows] = earlier.own[from_rows] + own
        self.variances[rows] = earlier.variances[from_rows] + variances

    def number_the_new(self, first: int) -> int:
        """Returns the next free number."""
        new = np.flatnonzero(self.numbers == UNLINKED)
        self.numbers[new] = first + np.arange(len(new))
        return first + len(new)


@dataclass(frozen=True)
class Displacements:
    """Of the spheres that are in both of two stacks. Vectors are (z, y, x), in µm."""

    starts: np.ndarray
    ends: np.ndarray
    """Their rows."""
    seen: np.ndarray
    with_flow: np.ndarray
    """Without the drift."""
    own: np.ndarray
    """Without the flow too."""

    @classmethod
    def between(cls, before: Configuration, after: Configuration, first: Paths, last: Paths) -> "Displacements | None":
        """None if too few whole spheres are in both."""
        _, starts, ends = np.intersect1d(first.numbers, last.numbers, assume_unique=True, return_indices=True)
        whole = before.trusted[starts] & after.trusted[ends]
        if whole.sum() < FEWEST_SPHERES:
            return None
        seen = after.centres[ends] - before.centres[starts]
        weights = whole / (last.variances[ends] - first.variances[starts])
        weights /= weights.sum()
        own = _about_the_mean(last.own[ends] - first.own[starts], weights)
        if whole.sum() >= FEWEST_FOR_A_SLOPE:
            middles = before.centres[starts] + seen / 2
            own = _without_a_slope(own, middles[:, 0], weights, before.columns(middles))
        return cls(starts, ends, seen, _about_the_mean(seen, weights), own)


def _about_the_mean(vectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The mean takes a little of each sphere's own motion with it, which is given back."""
    return (vectors - weights @ vectors) / np.sqrt(1 - weights.clip(max=0.5))[:, None]


def _without_a_slope(vectors: np.ndarray, depths: np.ndarray, weights: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """A slope in depth that the whole field agrees on is common motion, even if it does not last.

    Planes are taken one after another, so an unsteady drift gives one. So does a single step of shear.
    """
    depths = depths - weights @ depths
    squares = np.bincount(columns, weights * depths**2, COLUMNS)
    if not squares.any():
        return vectors
    products = np.array([np.bincount(columns, weights * depths * each, COLUMNS) for each in vectors.T])
    slopes = products.sum(axis=1) / squares.sum()
    errors = np.linalg.norm(products - np.outer(slopes, squares), axis=1) / squares.sum()
    agreed = squares.sum() ** 2 / np.sum(squares**2) > SIGNIFICANT  # or a few columns alone would make the slope
    return vectors - np.outer(depths, slopes) if agreed and (np.abs(slopes) > SIGNIFICANT * errors).any() else vectors
