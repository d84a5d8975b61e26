"""Centroiding, and the moments that characterise a particle's image (Jenkins & Egelhaaf, §5.2 and §6)."""

import numpy as np

from acqlive_analysis.kernels.boxes import prefetch_around, span
from acqlive_analysis.kernels.lanes import LANES, exceeds, larger, load, spread, store, total
from acqlive_analysis.kernels.threads import in_chunks, kernel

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


@kernel
def _centroids(
    start: int, stop: int, centres: np.ndarray, image: np.ndarray, reach: np.ndarray, threshold: float, run: int
) -> None:
    (depth, height, width), along = image.shape, np.empty(run, np.float32)
    for i in range(start, stop):
        prefetch_around(image, centres[min(i + 1, stop - 1)], reach)
        cz, cy, cx = centres[i, 0], centres[i, 1], centres[i, 2]
        floor = spread(threshold * image[int(cz), int(cy), int(cx)])
        for _ in range(MAX_STEPS):
            first = min(span(cx, reach[2], width)[0], width - run)
            for k in range(run):
                along[k] = (first + k - cx) / reach[2]
            mass = mz = my = mx = spread(0)
            for z in range(*span(cz, reach[0], depth)):
                dz = (z - cz) / reach[0]
                for y in range(*span(cy, reach[1] * np.sqrt(max(1 - dz * dz, 0)), height)):
                    dy = (y - cy) / reach[1]
                    for k in range(0, run, LANES):
                        dx = load(along, k)
                        window = larger(1 - larger(4 * (dz * dz + dy * dy) - 3 + 4 * dx * dx, 0), 0)
                        weight = window * larger(load(image, (z * height + y) * width + first + k) - floor, 0)
                        mass, mz, my, mx = mass + weight, mz + weight * dz, my + weight * dy, mx + weight * dx
            if total(mass) <= 0:
                break
            move = (
                total(mz) * reach[0] / total(mass),
                total(my) * reach[1] / total(mass),
                total(mx) * reach[2] / total(mass),
            )
            cz, cy, cx = cz + move[0], cy + move[1], cx + move[2]
            if max(abs(move[0]), abs(move[1]), abs(move[2])) < SETTLED:
                break
        centres[i, 0], centres[i, 1], centres[i, 2] = cz, cy, cx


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
def _moments(
    start: int,
    stop: int,
    sums: np.ndarray,
    image: np.ndarray,
    centres: np.ndarray,
    reach: np.ndarray,
    threshold: float,
    run: int,
) -> None:
    """Lengths are in units of the `reach`."""
    (depth, height, width), along, lanes = image.shape, np.empty(run, np.float32), np.empty(LANES, np.float32)
    for i in range(start, stop):
        prefetch_around(image, centres[min(i + 1, stop - 1)], reach)
        cz, cy, cx = centres[i, 0], centres[i, 1], centres[i, 2]
        first = min(span(cx, reach[2], width)[0], width - run)
        for k in range(run):
            along[k] = (first + k - cx) / reach[2]
        highest = floor = mass = zz = yy = xx = yx = spread(0)
        for peak_known in (False, True):
            for z in range(*span(cz, reach[0], depth)):
                dz = (z - cz) / reach[0]
                for y in range(*span(cy, reach[1] * np.sqrt(max(1 - dz * dz, 0)), height)):
                    dy = (y - cy) / reach[1]
                    for k in range(0, run, LANES):
                        dx = load(along, k)
                        level = exceeds(1 - dz * dz - dy * dy, dx * dx) * load(
                            image, (z * height + y) * width + first + k
                        )
                        if peak_known:
                            level = level * exceeds(level, floor)
                            mass, zz, yy = mass + level, zz + level * (dz * dz), yy + level * (dy * dy)
                            xx, yx = xx + level * dx * dx, yx + level * dx * dy
                        else:
                            highest = larger(highest, level)
            store(lanes, 0, highest)
            sums[i, 0] = lanes.max()
            floor = spread(threshold * sums[i, 0])
        for k, summed in enumerate((mass, zz, yy, xx, yx)):
            sums[i, 1 + k] = total(summed)
