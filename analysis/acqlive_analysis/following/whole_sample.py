"""Follow the sample as a whole, by the correlation of each stack with an earlier one."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from acqlive_analysis.calibration.image_shift import correlations, summit
from acqlive_analysis.following.coarse import UnknownShiftError, coarse

MOST_VOXELS = 300_000  # of a larger field, the middle stands for the rest
NARROWEST = 48  # coarse voxels along a side of that
SMOOTHING = 0.7  # coarse voxels
LEAST_OVERLAP = 0.3  # of the volume, for a shift to be considered
CLEARLY = 2  # times as high as any other peak of the correlation, or leaving that much less unexplained
INTERPOLATION_ERROR = 0.02  # of a peak's height
ALIKE = 0.7  # a correlation below which the sample has changed, and a newer stack becomes the reference
BLANK = 0.2  # a correlation between neighbouring planes that noise alone can give


@dataclass(frozen=True)
class _Seen:
    image: np.ndarray
    travel_um: np.ndarray
    """Of the sample, less that of the view."""


class WholeSample:
    """One reference serves for as long as it can, so that the errors of many small shifts do not add up."""

    def __init__(self, diameter: float) -> None:
        self._diameter = diameter
        self._reference: _Seen | None = None
        self._last: _Seen | None = None

    def shift_um(self, planes: np.ndarray, voxel_um: np.ndarray) -> np.ndarray:
        """How far (z, y, x) the spheres lie from their first places in the image. Raises `UnknownShiftError`."""
        image, size_um = self._detail(planes, voxel_um)
        if np.sum(image[1:] * image[:-1]) <= BLANK * np.sum(image**2):
            raise UnknownShiftError("the stack shows no particles. Check the laser and the focus")
        kept = (image / image.std()).astype(np.float16)
        earlier = [self._reference] if self._last is self._reference else [self._reference, self._last]
        # If its shift stays unknown, it is these spheres that are held from now on, where they are.
        self._last = _Seen(kept, np.zeros(3))
        if not self._reference:
            self._reference = self._last
            return np.zeros(3)
        found: list[tuple[float, np.ndarray]] = []
        for seen in filter(None, earlier):
            try:
                shift, height = _shift(seen.image.astype(np.float32), image, self._diameter / size_um)
            except UnknownShiftError:
                if seen is earlier[-1] and not found:
                    raise
                continue
            found.append((height, seen.travel_um + shift * size_um))
            if height >= ALIKE:
                break
        self._last = _Seen(kept, max(found, key=lambda each: each[0])[1])
        if seen is not self._reference or found[0][0] < ALIKE:
            self._reference = self._last
        return self._last.travel_um

    def _detail(self, planes: np.ndarray, voxel_um: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Without the noise, and without uneven light, which belongs to the microscope and does not move."""
        _, size_um = coarse(planes[:, :1, :1], voxel_um, self._diameter)
        block_um = max(self._diameter / 4, *voxel_um[1:])
        side_um = block_um * max(math.sqrt(MOST_VOXELS * size_um[0] / (len(planes) * voxel_um[0])), NARROWEST)
        top, left = (np.subtract(planes.shape[1:], side_um / voxel_um[1:]).clip(0) // 2).astype(int)
        middle = planes[:, top : planes.shape[1] - top, left : planes.shape[2] - left]
        image, size_um = coarse(middle, voxel_um, self._diameter)
        fine = ndimage.gaussian_filter(image, (0, SMOOTHING, SMOOTHING))
        return fine - ndimage.gaussian_filter(fine, (0, *self._diameter / size_um[1:])), size_um


def _shift(before: np.ndarray, after: np.ndarray, diameter: np.ndarray) -> tuple[np.ndarray, float]:
    """In coarse voxels, with the correlation there."""
    correlation, overlap = correlations(before, after)
    is_peak = (correlation == ndimage.maximum_filter(correlation, 3)) & (overlap >= LEAST_OVERLAP)
    peaks = np.argwhere(is_peak[1:-1, 1:-1, 1:-1]) + 1
    highest = peaks[np.argsort(-correlation[tuple(peaks.T)])[:50]]
    summits = sorted((summit(correlation, peak) for peak in highest), key=lambda each: -each[1])
    place, height = summits[0] if summits else (np.zeros(3), 0.0)
    rival = max((each for at, each in summits if np.linalg.norm((at - place) / diameter) > 0.5), default=0.0)
    leaves_less = 1 - rival > CLEARLY * (1 - height) + INTERPOLATION_ERROR
    if height > max(CLEARLY * rival, BLANK) or (height > ALIKE and leaves_less):
        return place - np.array(correlation.shape) // 2, height
    if height > ALIKE:
        raise UnknownShiftError("two different shifts fit equally well, as can happen in a crystal")
    raise UnknownShiftError(
        "the particles have rearranged since the previous stack, as in a fluid. Try a shorter interval"
    )
