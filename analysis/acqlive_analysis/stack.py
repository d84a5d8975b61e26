"""A stack that is fit to analyse, and the voxels around its particles."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from acqlive_analysis.clipping import is_floored, saturation_level
from acqlive_analysis.errors import AnalysisError
from acqlive_analysis.kernels import memory
from acqlive_analysis.kernels.boxes import prefetch_around, span
from acqlive_analysis.kernels.declaring import (
    Doubles1D,
    Doubles2D,
    Flags,
    Integers2D,
    Single,
    Singles1D,
    Singles2D,
    Singles3D,
    kernel,
)
from acqlive_analysis.kernels.threads import in_chunks
from acqlive_analysis.missing import filled, missing_voxels
from acqlive_analysis.settings import per_axis


@dataclass(frozen=True)
class Stack:
    """A (z, y, x) array of grey levels, and what is known of it."""

    recorded: np.ndarray
    voxel: np.ndarray
    sign: int
    """-1 if `grey` is the negative of what was recorded, else +1."""
    saturation: float
    """The recorded level at which the detector clips; infinite if no voxel reaches it."""
    floor: float = -np.inf
    """0 if too low an offset has cut off the dimmest voxels."""
    missing: np.ndarray | None = None
    """A mask of the voxels that hold no measurement. In `recorded` they have been filled in from their neighbours."""

    @classmethod
    def from_array(
        cls, array: ArrayLike, voxel: ArrayLike, dark: bool = False, bit_depth: int | None = None
    ) -> "Stack":
        recorded = np.asarray(array)
        if recorded.dtype.kind not in "uifb":
            raise AnalysisError(f"A stack must contain real numbers, not {recorded.dtype}.")
        if recorded.ndim != 3:
            raise AnalysisError(
                f"A stack must have three axes (z, y, x), but this array has the shape {recorded.shape}."
            )
        if recorded.shape[0] < 2 or min(recorded.shape[1:]) < 5:
            raise AnalysisError(
                f"The shape {recorded.shape} is too thin for (z, y, x). A stack needs at least 2 planes of 5 x 5 "
                "pixels. A single plane or a colour image cannot be located in 3D."
            )
        low = float(recorded.min())
        missing = missing_voxels(recorded, has_zeros=not low > 0, has_nans=bool(np.isnan(low)))
        if missing is not None:
            if missing.all():
                raise AnalysisError("Every voxel is NaN. Check how the stack was processed and saved.")
            recorded = filled(recorded, missing)
            low = float(recorded.min())
        if not -1e30 < low <= float(recorded.max()) < 1e30:
            bad = np.count_nonzero(~(np.abs(recorded) < 1e30))
            raise AnalysisError(f"{bad} voxels are infinite. Set them to NaN, which marks a voxel as missing.")
        saturation = saturation_level(recorded, bit_depth)
        floored = low == 0 and recorded.dtype.kind == "u" and is_floored(recorded)
        return cls(
            recorded,
            per_axis("voxel size", voxel),
            sign=-1 if dark else 1,
            saturation=np.inf if saturation is None else saturation,
            floor=0.0 if floored else -np.inf,
            missing=missing,
        )

    def cut(self, index: tuple[slice, ...]) -> "Stack":
        """A box of it, or every so many of its voxels: one slice for each of (z, y, x)."""
        steps = [each.step or 1 for each in index]
        missing = None if self.missing is None else self.missing[index]
        return replace(self, recorded=self.recorded[index], voxel=self.voxel * steps, missing=missing)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.recorded.shape

    def part(self, index: slice | tuple[slice, ...]) -> np.ndarray:
        """A part of `grey`, made on the spot."""
        return np.multiply(self.recorded[index], self.sign, dtype=np.float32, order="C", casting="unsafe")

    @cached_property
    def grey(self) -> np.ndarray:
        """The levels as float32, with the spheres bright: a stack of dark spheres is negated."""
        grey = memory.empty(self.shape)
        in_chunks(lambda start, stop: np.copyto(grey[start:stop], self.part(slice(start, stop))), len(grey), size=1)
        return grey

    def drop_grey(self) -> None:
        """Free the memory of `grey` until it is next needed."""
        vars(self).pop("grey", None)

    @cached_property
    def noise(self) -> tuple[float, float]:
        """The standard deviation of one voxel's noise, and the number of voxels over which it is correlated.

        Both come from differences taken along all three axes at once, which leave little of a smooth signal.
        """
        middle = self.shape[2] // 2
        half = max(500_000 // (self.shape[0] * self.shape[1]), 16)
        sample = self.part(np.s_[:, :, max(middle - half, 0) : middle + half])

        def variance(lags: ArrayLike) -> float:
            difference = sample
            for axis, lag in enumerate(np.minimum(lags, np.subtract(sample.shape, 1))):
                along = np.moveaxis(difference, axis, 0)
                difference = np.moveaxis(along[lag:] - along[:-lag], 0, axis)
            return float(np.mean(np.square(difference), dtype=float)) / 8

        floor = (1e-6 * float(np.abs(sample).max())) ** 2 + 1e-30  # what float32 resolves
        near = variance([1, 1, 1]) + floor
        correlation = np.clip([1 - near / (variance(1 + axis) + floor) for axis in np.eye(3, dtype=int)], 0, 0.75)
        return float(np.sqrt(near / np.prod(1 - correlation))), float(np.prod(1 + 2 * correlation))

    def around(self, centres: np.ndarray, offsets: np.ndarray) -> "Surroundings":
        """The voxels at `offsets` (z, y, x) from each whole-voxel centre."""
        values, seen = np.empty((2, len(centres), len(offsets)), np.float32)
        levels = np.empty(len(centres), np.float32)
        cut = np.empty(len(centres), bool)
        centres, offsets = (np.ascontiguousarray(each, np.int64) for each in (centres, offsets))
        _gather(values, seen, levels, cut, self.grey, centres, offsets)
        return Surroundings(values, levels, cut, seen[: cut.sum()])

    def saturated(self, centres: np.ndarray, radius: np.ndarray) -> np.ndarray:
        """Whether a saturated voxel lies within `radius` (z, y, x) of each centre, all in voxels."""
        hits = np.zeros(len(centres), bool)
        if np.isfinite(self.saturation):
            _touches(hits, self.grey, np.float32(self.sign * self.saturation), np.ascontiguousarray(centres), radius)
        return hits

    def cut_by_missing(self, centres: np.ndarray, radius: np.ndarray) -> np.ndarray:
        """Likewise for a missing voxel."""
        hits = np.zeros(len(centres), bool)
        if self.missing is not None:
            _touches(hits, self.missing.view(np.uint8), np.uint8(1), np.ascontiguousarray(centres), radius)
        return hits

    def share_in_border(self, inset: np.ndarray) -> float:
        """Of the voxels that lie at least so many (z, y, x) inside the faces."""
        if self.missing is None:
            return 0.0
        inset = np.minimum(np.rint(inset).astype(int), np.array(self.shape) // 4)
        inside = self.missing[tuple(map(slice, inset, self.shape - inset))]
        shares = inside.mean(axis=(1, 2))
        return float(shares[shares < 1].mean()) if (shares < 1).any() else 0.0

    def in_border(self, centres: np.ndarray) -> np.ndarray:
        """Whether the voxel nearest to each centre is missing, other than in a plane that is missing as a whole."""
        if self.missing is None:
            return np.zeros(len(centres), bool)
        z, y, x = np.rint(centres).astype(int).clip(0, np.subtract(self.shape, 1)).T
        return self.missing[z, y, x] & ~np.asarray(self.missing.all(axis=(1, 2)))[z]


@dataclass(frozen=True)
class Surroundings:
    values: np.ndarray
    """(centre, offset), less each centre's own level so that float32 keeps small differences; 0 outside the stack."""
    levels: np.ndarray
    cut: np.ndarray
    """Which centres may have offsets outside the stack."""
    seen: np.ndarray
    """For those centres alone, 1 at each offset that is inside and 0 at the others."""

    def sum_seen(self, terms: np.ndarray) -> np.ndarray:
        """For each centre, the sums of `terms` (offset, term) over the offsets inside the stack."""
        sums = np.tile(np.ones(len(terms), np.float32) @ terms, (len(self.values), 1)).astype(float)
        sums[self.cut] = self.seen @ terms
        return sums


def offsets_within(reach: np.ndarray) -> np.ndarray:
    """The whole-voxel offsets (z, y, x) inside an ellipsoid with these semi-axes."""
    half = reach.astype(int)
    offsets = np.indices(tuple(2 * half + 1)).reshape(3, -1).T - half
    return offsets[np.sum((offsets / reach) ** 2, axis=1) <= 1]


def chunk_size(offsets: np.ndarray) -> int:
    """How many centres' surroundings fit the processor's cache."""
    return max(400_000 // len(offsets), 1)


@kernel
def _gather(
    values: Singles2D,
    seen: Singles2D,
    levels: Singles1D,
    cut: Flags,
    grey: Singles3D,
    centres: Integers2D,
    offsets: Integers2D,
) -> None:
    (depth, height, width), flat, row = grey.shape, grey.ravel(), 0
    steps, reach = np.empty(len(offsets), np.int64), np.zeros(3, np.int64)
    for k in range(len(offsets)):
        steps[k] = (offsets[k, 0] * height + offsets[k, 1]) * width + offsets[k, 2]
        for axis in range(3):
            reach[axis] = max(reach[axis], abs(offsets[k, axis]))
    for i in range(len(centres)):
        prefetch_around(grey, centres[min(i + 1, len(centres) - 1)], reach)
        z, y, x = centres[i, 0], centres[i, 1], centres[i, 2]
        level = levels[i] = grey[min(max(z, 0), depth - 1), min(max(y, 0), height - 1), min(max(x, 0), width - 1)]
        middle = (z * height + y) * width + x
        cut[i] = (
            min(z, depth - 1 - z) < reach[0] or min(y, height - 1 - y) < reach[1] or min(x, width - 1 - x) < reach[2]
        )
        if not cut[i]:
            for k in range(len(steps)):
                values[i, k] = flat[np.uint64(middle + steps[k])] - level
            continue
        for k in range(len(steps)):
            w, v, u = z + offsets[k, 0], y + offsets[k, 1], x + offsets[k, 2]
            inside = (w >= 0) & (w < depth) & (v >= 0) & (v < height) & (u >= 0) & (u < width)
            seen[row, k], values[i, k] = inside, flat[np.uint64(middle + steps[k])] - level if inside else 0
        row += 1


@kernel
def _touches(hits: Flags, grey: Singles3D, level: Single, centres: Doubles2D, radius: Doubles1D) -> None:
    for i in range(len(centres)):
        for z in range(*span(centres[i, 0], radius[0], grey.shape[0])):
            for y in range(*span(centres[i, 1], radius[1], grey.shape[1])):
                left = 1 - ((z - centres[i, 0]) / radius[0]) ** 2 - ((y - centres[i, 1]) / radius[1]) ** 2
                if left > 0:
                    for x in range(*span(centres[i, 2], radius[2] * np.sqrt(left), grey.shape[2])):
                        hits[i] |= grey[z, y, x] == level
