"""The voxels around a centre, for kernels that visit them."""

import numpy as np

from acqlive_analysis.kernels.declaring import inlined
from acqlive_analysis.kernels.lanes import prefetch


@inlined
def span(centre: float, reach: float, size: int) -> tuple[int, int]:
    """The range of the voxels within `reach` of `centre` along one axis of the stack."""
    return max(int(np.ceil(centre - reach)), 0), min(int(np.floor(centre + reach)) + 1, size)


@inlined
def prefetch_around(image: np.ndarray, centre: np.ndarray, reach: np.ndarray) -> None:
    """Ask for a box of voxels that will soon be needed. Its rows lie too far apart for the processor to foresee."""
    depth, height, width = image.shape
    left, right = span(centre[2], reach[2], width)
    for z in range(*span(centre[0], reach[0], depth)):
        for y in range(*span(centre[1], reach[1], height)):
            prefetch(image, (z * height + y) * width + left)
            prefetch(image, (z * height + y) * width + right)
