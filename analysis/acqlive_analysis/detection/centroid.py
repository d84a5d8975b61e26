"""Centroiding, and the moments that characterise a particle's image (Jenkins & Egelhaaf, §5.2 and §6)."""

import numpy as np

from acqlive_analysis.kernels.boxes import prefetch_around, span
from acqlive_analysis.kernels.declaring import Doubles1D, Doubles2D, Singles3D, inlined, kernel
from acqlive_analysis.kernels.lanes import LANES, exceeds, larger, load, spread, store, total
from acqlive_analysis.kernels.threads import in_chunks

MAX_STEPS = 8
SETTLED = 0.01  # voxels: well below the centroid's own error


def centroids(filtered: np.ndarray, peaks: np.ndarray, extent: np.ndarray, threshold: float) -> np.ndarray:
    """The centre of brightness around each peak, in voxels.

    Two things keep it from leaning towards whole voxels: the ellipsoidal window has a soft edge and follows
    the centroid, and a voxel is weighted by its height above the threshold, so that it fades in.
    """
    centres = peaks.astype(float)
    image, run = _in_vectors(filtered, extent)
    in_chunks(_centroids, len(peaks), centres, image, extent / 2, float(threshold), run)
    return centres


def _in_vectors(filtered: np.ndarray, extent: np.ndarray) -> tuple[np.ndarray, int]:
    """A window's rows are read in whole vectors: the image, with zeros beside a very narrow one, and their length."""
    run = (int(extent[2]) // LANES + 1) * LANES
    return filtered if filtered.shape[2] >= run else np.pad(filtered, ((0, 0), (0, 0), (0, run))), run


def characterise(
    filtered: np.ndarray, centres: np.ndarray, extent: np.ndarray, threshold: float, voxel: np.ndarray
) -> dict[str, np.ndarray]:
    """`mass`, `peak`, `rg2` (µm²) and `ecc` of the filtered voxels above the local threshold.

    `ecc` is the lateral ellipticity (a² - b²)/(a² + b²): 0 for a round image, whatever the axial blur.
    """
    sums = np.zeros((len(centres), 6))
    image, run = _in_vectors(filtered, extent)
    in_chunks(_moments, len(centres), sums, image, np.ascontiguousarray(centres), extent / 2, float(threshold), run)
    depth, down, across = extent / 2 * voxel
    peak, mass, zz, yy, xx, yx = (sums * [1, 1, depth**2, down**2, across**2, down * across]).T
    with np.errstate(invalid="ignore", divide="ignore"):
        rg2 = (zz + yy + xx) / mass
        ecc = np.hypot(yy - xx, 2 * yx) / (yy + xx)
    return {"mass": mass, "peak": peak, "rg2": rg2, "ecc": ecc}


@kernel
def _centroids(
    start: int, stop: int, centres: Doubles2D, image: Singles3D, reach: Doubles1D, threshold: float, run: int
) -> None:
    along = np.empty(run, np.float32)
    for i in range(start, stop):
        prefetch_around(image, centres[min(i + 1, stop - 1)], reach)
        centre = centres[i]
        floor = threshold * image[int(centre[0]), int(centre[1]), int(centre[2])]
        for _ in range(MAX_STEPS):
            _, mass, z, y, x = _window_sums(image, centre, reach, floor, True, along)[:5]
            if total(mass) <= 0:
                break
            longest = 0.0
            for axis, moment in enumerate((z, y, x)):
                move = total(moment) * reach[axis] / total(mass)
                centre[axis] += move
                longest = max(longest, abs(move))
            if longest < SETTLED:
                break


@kernel
def _moments(
    start: int,
    stop: int,
    sums: Doubles2D,
    image: Singles3D,
    centres: Doubles2D,
    reach: Doubles1D,
    threshold: float,
    run: int,
) -> None:
    along, lanes = np.empty(run, np.float32), np.empty(LANES, np.float32)
    for i in range(start, stop):
        prefetch_around(image, centres[min(i + 1, stop - 1)], reach)
        store(lanes, 0, _window_sums(image, centres[i], reach, 0.0, False, along)[0])
        sums[i, 0] = lanes.max()
        _, mass, _, _, _, zz, yy, xx, yx = _window_sums(image, centres[i], reach, threshold * sums[i, 0], False, along)
        for k, summed in enumerate((mass, zz, yy, xx, yx)):
            sums[i, 1 + k] = total(summed)


@inlined
def _window_sums(
    image: np.ndarray, centre: np.ndarray, reach: np.ndarray, floor: float, soft: bool, along: np.ndarray
) -> tuple:
    """Vectors of the highest weight, and of the sums of the weights times 1, z, y, x, zz, yy, xx and yx.

    Lengths are in units of the `reach`. A voxel above the `floor` weighs its level. In a `soft` window it weighs its
    height above the floor, and less near the window's edge. The compiler drops the sums that a caller does not use.
    """
    (depth, height, width), lowest = image.shape, spread(floor)
    cz, cy, cx = centre[0], centre[1], centre[2]
    first = min(span(cx, reach[2], width)[0], width - len(along))
    for k in range(len(along)):
        along[k] = (first + k - cx) / reach[2]
    highest = mass = mz = my = mx = zz = yy = xx = yx = spread(0)
    for z in range(*span(cz, reach[0], depth)):
        dz = (z - cz) / reach[0]
        for y in range(*span(cy, reach[1] * np.sqrt(max(1 - dz * dz, 0)), height)):
            dy = (y - cy) / reach[1]
            for k in range(0, len(along), LANES):
                dx, level = load(along, k), load(image, (z * height + y) * width + first + k)
                if soft:
                    window = larger(1 - larger(4 * (dz * dz + dy * dy) - 3 + 4 * dx * dx, 0), 0)
                    weight = window * larger(level - lowest, 0)
                else:
                    weight = exceeds(1 - dz * dz - dy * dy, dx * dx) * exceeds(level, lowest) * level
                highest, mass = larger(highest, weight), mass + weight
                mz, my, mx = mz + weight * dz, my + weight * dy, mx + weight * dx
                zz, yy = zz + weight * (dz * dz), yy + weight * (dy * dy)
                xx, yx = xx + weight * dx * dx, yx + weight * dx * dy
    return highest, mass, mz, my, mx, zz, yy, xx, yx
