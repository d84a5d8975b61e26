"""The local maxima of an image (Jenkins & Egelhaaf, §6.1)."""

import numpy as np

from acqlive_analysis.kernels.declaring import Integers2D, Single, Singles3D, inlined, kernel
from acqlive_analysis.kernels.lanes import LANES, exceeds, larger, load, store, total
from acqlive_analysis.kernels.threads import in_chunks


def typical_height(heights: np.ndarray) -> float:
    """That of a true peak among many low ones of noise: the median, with each peak counted by its height cubed."""
    if not len(heights):
        return 0.0
    ordered = np.sort(heights).astype(float)
    counted = np.cumsum(ordered**3)
    return float(ordered[np.searchsorted(counted, counted[-1] / 2)])


def local_maxima(image: np.ndarray, separation: np.ndarray, floor: float) -> np.ndarray:
    """Voxels above `floor` that are the brightest within an ellipsoid of semi-axes `separation`.

    The 26 nearest voxels always count as within it. Of equals, the first in storage order wins.
    """
    half = np.floor(separation).astype(int).clip(1)
    offsets = np.indices(2 * half + 1).reshape(3, -1).T - half
    distance = np.sum((offsets / separation) ** 2, axis=1)
    within = ((distance <= 1) | (np.abs(offsets).max(axis=1) == 1)) & (distance > 0)
    offsets = offsets[within][np.argsort(distance[within], kind="stable")]  # most voxels lose to a near one
    image = np.ascontiguousarray(image, np.float32)
    found = in_chunks(_maxima, len(image), image, np.ascontiguousarray(offsets, np.int64), np.float32(floor))
    return np.column_stack(np.unravel_index(np.concatenate(found), image.shape))


@kernel
def _maxima(start: int, stop: int, image: Singles3D, offsets: Integers2D, floor: Single) -> np.ndarray:
    depth, height, width = image.shape
    found = [0][:0]
    flat, beaten = image.ravel(), np.zeros(width, np.float32)
    for z in range(start, stop):
        for y in range(height):
            at = (z * height + y) * width
            up, down = (z > 0) * height * width, (z < depth - 1) * height * width
            before, after = (y > 0) * width, (y < height - 1) * width
            for first in range(1 - LANES, width, LANES):
                # Nearly all voxels lose to one of their six nearest, which is told for eight at a time.
                if 0 < first < width - LANES:
                    i = at + first
                    highest = larger(larger(load(flat, i - 1), load(flat, i + 1)), load(flat, i - before))
                    highest = larger(larger(highest, load(flat, i - up)), load(flat, i + down))
                    lower = exceeds(larger(larger(highest, load(flat, i + after)), floor), load(flat, i))
                    if total(lower) == LANES:
                        continue
                    store(beaten, first, lower)
                for x in range(max(first, 0), min(first + LANES, width)):
                    if not beaten[x] and image[z, y, x] > floor and _is_highest(image, z, y, x, offsets):
                        found.append(at + x)
    return np.array(found, np.int64)


@inlined
def _is_highest(image: np.ndarray, z: int, y: int, x: int, offsets: np.ndarray) -> bool:
    depth, height, width = image.shape
    level = image[z, y, x]
    for i in range(len(offsets)):
        w, v, u = z + offsets[i, 0], y + offsets[i, 1], x + offsets[i, 2]
        if 0 <= w < depth and 0 <= v < height and 0 <= u < width:
            other = image[w, v, u]
            if other > level or (other == level and (w, v, u) < (z, y, x)):
                return False
    return True
