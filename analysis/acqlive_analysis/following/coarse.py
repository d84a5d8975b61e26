"""A stack with a few voxels to a diameter, which is enough to tell where its spheres are as a whole."""

import numpy as np

from acqlive_analysis.errors import AnalysisError

VOXELS_PER_DIAMETER = 4


class UnknownShiftError(AnalysisError):
    """Its text says why, as the end of a sentence."""


def coarse(planes: np.ndarray, voxel_um: np.ndarray, diameter: float) -> tuple[np.ndarray, np.ndarray]:
    """The means of blocks of voxels, and the size of such a block in µm."""
    factors = np.clip(diameter / VOXELS_PER_DIAMETER // voxel_um, 1, np.maximum(np.array(planes.shape) // 4, 1))
    image = planes
    for axis, factor in enumerate(factors.astype(int)):
        whole = image.shape[axis] // factor * factor
        parts = [image[(slice(None),) * axis + (slice(first, whole, factor),)] for first in range(factor)]
        image = sum(parts[1:], parts[0].astype(np.float32)) / factor
    return np.nan_to_num(image), factors * voxel_um
