"""Each sphere's number, and the sum of its own steps; and from those, its own displacement between any two stacks."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from acqlive.results.tracks.configuration import FEWEST_SPHERES, Configuration, summing
from acqlive.results.tracks.links.matching import UNLINKED

SIGNIFICANT = 5  # standard errors
FEWEST_FOR_A_SLOPE = 30


@dataclass(frozen=True)
class Paths:
    """For each row of one stack's table. Lengths are µm."""

    numbers: np.ndarray
    own: np.ndarray
    """The sum of its own steps (z, y, x), since it was first seen."""
    variances: np.ndarray
    """The sum of their σ²."""
    steady_flow: np.ndarray
    """The velocity that all steps so far give for its place."""

    @classmethod
    def unlinked(cls, count: int) -> "Paths":
        return cls(np.full(count, UNLINKED, np.int32), np.zeros((count, 3)), np.zeros(count), np.zeros((count, 3)))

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
        """None if too few whole spheres are in both.

        Two things are taken off here, beside the flow of each step. A slope in depth need not last to be common motion:
        planes are taken one after another, so an unsteady drift gives one, and so does a single step of shear. And a
        slow flow shows only after many steps, so the first of them still hold it.
        """
        _, starts, ends = np.intersect1d(first.numbers, last.numbers, assume_unique=True, return_indices=True)
        whole = before.trusted[starts] & after.trusted[ends]
        if whole.sum() < FEWEST_SPHERES:
            return None
        seen = after.centres.take(ends, axis=0) - before.centres.take(starts, axis=0)
        weights = whole / (last.variances[ends] - first.variances[starts])
        weights /= weights.sum()
        own = _about_the_mean(last.own.take(ends, axis=0) - first.own.take(starts, axis=0), weights)
        if whole.sum() >= FEWEST_FOR_A_SLOPE:
            middles = before.centres[starts] + seen / 2
            for shape in (middles[:, :1], last.steady_flow[ends]):
                own = _without(own, shape, weights, before.columns(middles)) if shape.any() else own
        return cls(starts, ends, seen, _about_the_mean(seen, weights), own)


def _about_the_mean(vectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The mean takes a little of each sphere's own motion with it, which is given back."""
    return (vectors - weights @ vectors) / np.sqrt(1 - weights.clip(max=0.5))[:, None]


def _without(vectors: np.ndarray, shape: np.ndarray, weights: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """A multiple of `shape` is taken off along each axis, if the whole field agrees on it along one of them."""
    shape = shape - weights @ shape
    weighted = summing(columns, weights)
    squares = weighted @ shape**2
    products = weighted @ (shape * vectors)
    total = squares.sum(axis=0) + 1e-100
    amounts = products.sum(axis=0) / total
    errors = np.linalg.norm(products - amounts * squares, axis=0) / total
    is_spread = total**2 > SIGNIFICANT * np.sum(squares**2, axis=0)  # or a few columns would decide alone
    return vectors - amounts * shape if (is_spread & (np.abs(amounts) > SIGNIFICANT * errors)).any() else vectors
