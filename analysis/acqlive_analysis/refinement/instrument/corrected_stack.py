"""A stack as the joint fit sees it, with its corrections applied; and the way back, for the fit's model."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from acqlive_analysis.kernels.threads import each, in_chunks
from acqlive_analysis.refinement.instrument.corrections import Corrections
from acqlive_analysis.refinement.instrument.resampling import between_planes, shifted
from acqlive_analysis.stack import Stack

MISSING = 2  # in place of the side at which a voxel is clipped
MOSTLY_CLIPPED = 0.7  # of what a moved voxel is made from: with less, it counts as a plain value
PARTLY_MISSING = 0.3  # likewise: with more, it has no value


@dataclass(frozen=True)
class CorrectedStack:
    """Its voxels are made when they are asked for, so that they take no memory beside the fit's own."""

    raw: Stack
    corrections: Corrections
    stride: int = 1
    """Only every so many rows and columns are kept."""

    @cached_property
    def shape(self) -> tuple[int, ...]:
        planes, height, width = self.corrections.fit_shape
        return planes, -(-height // self.stride), -(-width // self.stride)

    @cached_property
    def voxel(self) -> np.ndarray:
        return self.corrections.fit_voxel * [1, self.stride, self.stride]

    @property
    def size(self) -> int:
        """The number of voxels that hold a part of the stack."""
        return self.raw.recorded.size // self.stride**2

    @property
    def limits(self) -> tuple[float, float]:
        """The lowest and the highest level that the detector gives, with the spheres bright."""
        low, high = sorted((self.raw.sign * self.raw.floor, self.raw.sign * self.raw.saturation))
        return low, high

    @property
    def has_gaps(self) -> bool:
        """Whether any voxel is clipped or missing."""
        return bool(np.isfinite(self.limits).any() or self.raw.missing is not None or self.corrections.margins.any())

    def has_pixels_of(self, other: "CorrectedStack") -> bool:
        """Whether both are made of the same recorded voxels."""
        return self.raw is other.raw and self.stride == other.stride

    def to_faces(self, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far (z, y, x) each centre lies inside the first and the last face, in the planes that show it."""
        corrections = self.corrections
        in_image = corrections.to_image(np.asfortranarray(centres))  # NumPy is slow along rows of three
        size = (np.array(self.raw.shape) - 1) * self.raw.voxel
        return in_image * corrections.scale, (size - in_image) * corrections.scale

    def clearance(self, centres: np.ndarray) -> np.ndarray:
        """Likewise, inside the nearer of the two."""
        return np.minimum(*self.to_faces(centres))

    def in_border(self, centres: np.ndarray) -> np.ndarray:
        """Whether each centre lies in a border that the recorded stack lacks."""
        if self.raw.missing is None:
            return np.zeros(len(centres), bool)
        return self.raw.in_border(self.corrections.to_image(centres) / self.raw.voxel)

    def fill(self, grey: np.ndarray, sides: np.ndarray | None, scratch: np.ndarray) -> None:
        """Write the levels into `grey` (y, x, z), with the spheres bright. `scratch` is as large, and is left at 0.

        `sides` gets -1 for a voxel at the lower limit, +1 at the upper, 0 between, or `MISSING`.
        """
        planes, height, _ = self.shape
        if not self.corrections.change_voxels:
            in_chunks(self._copy_rows, height, grey, sides, size=4)
            return
        levels = scratch.ravel()[: np.prod(self.shape)].reshape(self.shape)
        gaps = None if sides is None else np.zeros(self.shape, np.int8)
        each(lambda plane: self._correct_plane(plane, levels, gaps), range(planes))
        focus = _focus(self.corrections)
        to_even_steps = between_planes(np.interp(np.arange(planes), focus, np.arange(planes)))

        def turn_rows(start: int, stop: int) -> None:
            rows = levels[:, start:stop]
            if self.corrections.shifts_um[:, 0].any():
                rows = (to_even_steps @ rows.reshape(planes, -1)).reshape(rows.shape)
            grey[start:stop, :, :planes] = rows.transpose(1, 2, 0)
            if sides is not None and gaps is not None:
                sides[start:stop, :, :planes] = gaps[:, start:stop].transpose(1, 2, 0)

        in_chunks(turn_rows, height, size=4)
        scratch.fill(0)

    def _copy_rows(self, start: int, stop: int, grey: np.ndarray, sides: np.ndarray | None) -> None:
        index = np.s_[:, start * self.stride : stop * self.stride : self.stride, :: self.stride]
        rows = grey[start:stop, :, : self.shape[0]]
        rows[:] = self.raw.part(index).transpose(1, 2, 0)
        if sides is not None:
            low, high = (rows == np.float32(limit) for limit in self.limits)
            own = sides[start:stop, :, : self.shape[0]]
            np.subtract(high, low, out=own, dtype=np.int8)
            if self.raw.missing is not None:
                own[self.raw.missing[index].transpose(1, 2, 0)] = MISSING

    def _correct_plane(self, number: int, levels: np.ndarray, gaps: np.ndarray | None) -> None:
        corrections = self.corrections
        kept = np.s_[:: self.stride, :: self.stride]
        recorded = self.raw.part(np.s_[number : number + 1])[0]
        plane = self._moved_back(_sharpened(recorded, corrections.smear), number)
        if corrections.stripes:
            plane = corrections.stripes.removed(plane, number, corrections.margins[0, 1:])
        levels[number] = plane[kept]
        if gaps is None:
            return
        for side, limit in zip((-1, 1), self.limits, strict=True):
            if (clipped := recorded == np.float32(limit)).any():
                gaps[number][self._moved_back(clipped.astype(np.float32), number)[kept] > MOSTLY_CLIPPED] = side
        missing = self._beyond_edges(number)
        if self.raw.missing is not None and self.raw.missing[number].any():
            missing |= self._moved_back(self.raw.missing[number].astype(np.float32), number) > PARTLY_MISSING
        gaps[number][missing[kept]] = MISSING

    def _moved_back(self, plane: np.ndarray, number: int) -> np.ndarray:
        corrections = self.corrections
        _, height, width = corrections.fit_shape
        down, right = _origin(corrections, number)
        rows = np.empty((len(plane), width), np.float32)
        for parity in (0, 1):
            rows[parity::2] = shifted(plane[parity::2], 1, right + (parity - 0.5) * corrections.line_shift_px, width)
        return shifted(rows, 0, down, height)

    def _beyond_edges(self, number: int) -> np.ndarray:
        """Which pixels of the fit's frame this plane does not reach."""
        origin = np.rint(_origin(self.corrections, number))
        y, x = (np.arange(size) + first for size, first in zip(self.corrections.fit_shape[1:], origin, strict=True))
        _, height, width = self.raw.shape
        return ((y < 0) | (y >= height))[:, None] | (x < 0) | (x >= width)


def as_recorded(image: np.ndarray, corrections: Corrections) -> np.ndarray:
    """An image (z, y, x) in the fit's frame, as the microscope would have recorded it with its flaws."""
    if not corrections.change_voxels:
        return image
    planes, height, width = corrections.shape
    if corrections.shifts_um[:, 0].any():
        image = (between_planes(_focus(corrections)) @ image.reshape(planes, -1)).reshape(image.shape)
    recorded = np.empty(corrections.shape, np.float32)

    def record(number: int) -> None:
        plane = image[number]
        if corrections.stripes:
            plane = corrections.stripes.added(plane, number, corrections.margins[0, 1:])
        down, right = _origin(corrections, number)
        plane = shifted(plane, 0, -down, height)
        for parity, smear in enumerate(corrections.smear):
            rows = shifted(plane[parity::2], 1, -right - (parity - 0.5) * corrections.line_shift_px, width)
            recorded[number, parity::2] = _smeared(rows, smear)

    each(record, range(planes))
    return recorded


def _origin(corrections: Corrections, number: int) -> np.ndarray:
    """Where (y, x) the first pixel of the fit's frame lies in a recorded plane, in pixels."""
    return (corrections.shifts_um[number] / corrections.voxel - corrections.margins[0])[1:]


def _focus(corrections: Corrections) -> np.ndarray:
    """The depth in the sample at which each plane was taken, in steps."""
    planes = np.arange(corrections.shape[0])
    return np.maximum.accumulate(planes - corrections.shifts_um[:, 0] / corrections.voxel[0])


def _smeared(rows: np.ndarray, smear: float) -> np.ndarray:
    """A slow amplifier gives out = (1 - s) in + s x the pixel before."""
    if not smear:
        return rows
    smeared = rows.T.copy()
    columns = smeared[:: 1 if smear > 0 else -1]
    for before, column in pairwise(columns):
        column += abs(smear) * (before - column)
    return smeared.T


def _sharpened(plane: np.ndarray, smear: tuple[float, float]) -> np.ndarray:
    """The inverse of `_smeared`, which also makes the noise of neighbouring pixels independent again."""
    if not any(smear):
        return plane
    plane = plane.copy()
    for parity, own in enumerate(smear):
        rows = plane[parity::2, :: 1 if own > 0 else -1]
        rows[:, 1:] += np.float32(abs(own) / (1 - abs(own))) * np.diff(rows)
    return plane
