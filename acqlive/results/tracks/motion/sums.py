"""Sums over the displacements at one lag. Each new stack adds to them, so no displacement has to be kept."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import gammaincinv

from acqlive.results.tracks.configuration import COLUMNS, Configuration, summing
from acqlive.results.tracks.motion.paths import Displacements
from acqlive_analysis.settings import ONE_SIGMA

LEAST_OVERLAP = 0.2  # of the stack with itself, moved by a displacement
PERIODS = 12
FEWEST_PERIODS = 4  # to tell how they differ
BINS = 97  # of the histograms
BINS_PER_DECADE = 16
EDGES_UM = np.r_[0, 3e-4 * 10 ** (np.arange(BINS) / BINS_PER_DECADE)]


class Summed:
    def __add__(self, other: Self) -> Self:
        return type(self)(*(own + getattr(other, name) for name, own in self._parts().items()))

    def _parts(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}  # type: ignore[attr-defined]


def jackknife_error(values: np.ndarray, of_all: Any) -> Any:
    """From what a figure comes to without each part of the data in turn."""
    return np.sqrt((1 - 1 / len(values)) * np.sum((values - of_all) ** 2, axis=0))


@dataclass(frozen=True)
class Sums(Summed):
    """Over the spheres that were whole at the start: for each column of the field, and then for each period of time.

    A sphere that goes far is the likelier to leave the stack. So each that is followed has a weight, which is the
    inverse of its chance to stay. Lengths are µm.
    """

    starters: np.ndarray
    accounted: np.ndarray
    """How many of them the followed ones stand for."""
    count: np.ndarray
    weight: np.ndarray
    squares: np.ndarray
    """Along each axis, with the noise."""
    noise: np.ndarray
    """What the ellipsoids at both ends add to those."""
    fourth_powers: np.ndarray
    """Without the noise."""
    with_flow: np.ndarray
    """The squares in three dimensions, with only the drift taken off."""
    waves: np.ndarray
    """sin(q r) / (q r), for each q."""
    damping: np.ndarray
    """What the noise alone would make of that."""
    inside: np.ndarray
    """How many lie within the 68.3 % ellipsoid of their two ends."""

    def estimate(self, figure: Callable[["Sums"], Any]) -> tuple[Any, Any, Any]:
        """The figure for all; its standard error by how the columns differ; and that by the periods, or NaN."""
        if figure not in self._estimates:  # most lags stay as they are when a stack is added
            self._estimates[figure] = self._estimated(figure)
        return self._estimates[figure]

    @cached_property
    def _estimates(self) -> dict[Callable, tuple[Any, Any, Any]]:
        return {}

    def _estimated(self, figure: Callable[["Sums"], Any]) -> tuple[Any, Any, Any]:
        with np.errstate(divide="ignore", invalid="ignore"):
            value = figure(self.total)
            without_each = figure(self.without_each)
        periods = without_each[COLUMNS:][self.count[COLUMNS:] > 0]
        by_periods = jackknife_error(periods, value) if len(periods) >= FEWEST_PERIODS else np.nan * value
        return value, jackknife_error(without_each[:COLUMNS], value), by_periods

    @cached_property
    def total(self) -> "Sums":
        return Sums(*(each[:COLUMNS].sum(axis=0) for each in self._parts().values()))

    @cached_property
    def without_each(self) -> "Sums":
        return Sums(*(each[:COLUMNS].sum(axis=0) - each for each in self._parts().values()))

    def in_period(self, period: int) -> "Sums":
        """From the sums of one pair of stacks, by column alone. A long series goes round the periods many times."""
        is_own = np.arange(PERIODS) == period % PERIODS
        parts = self._parts().values()
        return Sums(*(np.concatenate([each, np.multiply.outer(is_own, each.sum(axis=0))]) for each in parts))

    def msd_by_axis(self) -> Any:
        return (self.squares - self.noise) / self.weight[..., None]

    def msd(self) -> Any:
        return self.msd_by_axis().sum(axis=-1)

    def floor(self) -> Any:
        return self.noise.sum(axis=-1) / self.weight

    def non_gaussian(self) -> Any:
        """α₂ = 3 ⟨r⁴⟩ / 5 ⟨r²⟩² − 1."""
        return 3 * self.fourth_powers / self.weight / (5 * self.msd() ** 2) - 1

    def scattering(self) -> Any:
        return self.waves / self.damping

    def kept(self) -> Any:
        return self.accounted / self.starters

    def flow_squared(self) -> Any:
        """What was taken off as a flow."""
        return (self.with_flow - self.squares.sum(axis=-1)) / self.weight


@dataclass(frozen=True)
class Histograms(Summed):
    """Over `EDGES_UM`, with the same weights."""

    lateral: np.ndarray
    """Of the size of the parts along y and along x."""
    lengths: np.ndarray
    squares: np.ndarray
    """(bin, axis), by length."""
    noise: np.ndarray


def summed(
    moved: Displacements, before: Configuration, after: Configuration, q: np.ndarray, keep_flow: bool
) -> tuple[Sums, Histograms] | None:
    """None if no sphere counts. They need be whole only at the start, or the slow ones would be favoured."""
    covariances = before.covariances.take(moved.starts, axis=0) + after.covariances.take(moved.ends, axis=0)
    known = np.isfinite(np.einsum("nij->n", covariances))
    overlaps = _overlaps(moved.seen, before, after)
    chosen = before.counted[moved.starts] & (known if known.any() else True) & (overlaps > LEAST_OVERLAP).all(axis=1)
    chosen &= after.finds(after.centres[moved.ends])
    if not chosen.any():
        return None
    covariances = covariances.compress(chosen, axis=0) if known.any() else np.zeros((chosen.sum(), 3, 3))
    overlaps = overlaps[chosen]
    vectors = (moved.with_flow if keep_flow else moved.own)[chosen]
    # The flow may differ with depth. So those that it carries out along z are not like those that stay.
    carried = _overlaps((moved.seen - moved.own)[chosen], before, after)[:, 0].clip(LEAST_OVERLAP)
    weights = carried / overlaps.prod(axis=1)
    noise = np.einsum("nii->ni", covariances)
    lengths = np.sqrt(np.einsum("ni,ni->n", vectors, vectors))
    columns = before.columns(before.centres[moved.starts[chosen]])
    weighted = summing(columns, weights)
    sums = Sums(
        starters=np.bincount(before.columns(before.centres[before.counted]), minlength=COLUMNS),
        accounted=weighted @ (1 / carried),
        count=np.bincount(columns, minlength=COLUMNS),
        weight=np.bincount(columns, weights, COLUMNS),
        squares=weighted @ vectors**2,
        noise=weighted @ noise,
        fourth_powers=weighted @ _fourth_powers(vectors, covariances),
        with_flow=weighted @ np.sum(moved.with_flow[chosen] ** 2, axis=1),
        waves=weighted @ np.sinc(np.outer(lengths, q / np.pi)),
        damping=weighted @ np.exp(-np.outer(noise.sum(axis=1), q**2 / 6)),
        inside=weighted @ _are_inside(vectors, covariances),
    )
    by_length = summing(_bins(lengths), weights, BINS)
    lateral = sum(np.bincount(_bins(np.abs(each)), weights, BINS) for each in vectors.T[1:])
    return sums, Histograms(np.asarray(lateral), by_length.sum(axis=1), by_length @ vectors**2, by_length @ noise)


def _bins(lengths: np.ndarray) -> np.ndarray:
    decades = np.log10(lengths.clip(EDGES_UM[1] / 2) / EDGES_UM[1])
    return (1 + BINS_PER_DECADE * decades).astype(int).clip(0, BINS - 1)


def _overlaps(vectors: np.ndarray, before: Configuration, after: Configuration) -> np.ndarray:
    """Along each axis: the share of the starting places from which such a displacement ends where spheres are found."""
    (low, high), (first, last) = before.counted_box, after.found_box
    return (np.minimum(high, last - vectors) - np.maximum(low, first - vectors)) / np.maximum(high - low, 1e-9)


def _fourth_powers(vectors: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """With Gaussian noise of covariance C on a vector d, (d² − tr C)² − 4 dᵀC d + 2 tr C² has the mean r⁴."""
    squares = np.sum(vectors**2, axis=1) - np.einsum("nii->n", covariances)
    along = np.einsum("ni,ni->n", np.einsum("nij,nj->ni", covariances, vectors), vectors)
    return squares**2 - 4 * along + 2 * np.einsum("nij,nij->n", covariances, covariances)


def _are_inside(vectors: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """dᵀC⁻¹d is summed axis by axis, each given those before it. That is many times quicker than to invert C."""
    (zz, zy, zx), (_, yy, yx), (_, _, xx) = covariances.transpose(1, 2, 0) + 1e-15 * np.eye(3)[..., None]
    z, y, x = vectors.T
    y, x, yy, yx, xx = y - z * zy / zz, x - z * zx / zz, yy - zy**2 / zz, yx - zy * zx / zz, xx - zx**2 / zz
    return z**2 / zz + y**2 / yy + (x - y * yx / yy) ** 2 / (xx - yx**2 / yy) <= 2 * gammaincinv(1.5, ONE_SIGMA)
