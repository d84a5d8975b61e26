"""The bandpass of Jenkins & Egelhaaf (2008), §4.1: a Gaussian less a boxcar, on a padded stack."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import correlate1d

from acqlive_analysis.kernels.lanes import LANES, load, spread, store
from acqlive_analysis.kernels.threads import each, in_chunks, kernel


def bandpass(stack: ArrayLike, noise_length: ArrayLike, background: ArrayLike) -> np.ndarray:
    """Remove single-voxel noise and smooth background. Both sizes are in voxels, one number or (z, y, x).

    As in the paper, each plane is padded with its own mean, and the stack with the means of its end planes.
    The kernel is (g/B - 1/N) / K0, for a Gaussian g of unit height and sum B on N voxels. The printed K0 is
    read as (Σg²)/B - B/N, the kernel's response to g itself: a spot of that shape keeps its height for any w.
    """
    grey = np.ascontiguousarray(stack, np.float32)
    lengths = np.broadcast_to(noise_length, 3)
    widths = np.broadcast_to(background, 3).astype(int)
    gaussians = [
        np.exp(-(np.arange(-w, w + 1) ** 2) / (4 * length**2)) for length, w in zip(lengths, widths, strict=True)
    ]
    total = np.prod([along.sum() for along in gaussians])
    count = np.prod(2 * widths + 1)
    k0 = np.prod([along @ along for along in gaussians]) / total - total / count
    means = np.array(each(lambda plane: plane.mean(axis=1).mean(dtype=float), grey))
    filtered = _smooth_about(grey, means, [along[along > 1e-5] / along[along > 1e-5].sum() for along in gaussians])
    boxcar = _smooth_about(grey, means, [np.full(len(along), 1 / len(along)) for along in gaussians])
    each(lambda z: np.multiply(filtered[z] - boxcar[z], np.float32(1 / k0), out=filtered[z]), range(len(grey)))
    return filtered


def _smooth_about(grey: np.ndarray, means: np.ndarray, taps: Sequence[np.ndarray]) -> np.ndarray:
    # The padded stack is its plane means, plus departures from them that are zero in the padding.
    return smooth(grey, taps, means, correlate1d(means - means.mean(), taps[0], mode="nearest"))


def gaussian(width: float) -> np.ndarray:
    """A Gaussian of unit height with this standard deviation, in voxels, out to 2.5 of those."""
    return np.exp(-0.5 * (np.arange(-int(2.5 * width + 1), int(2.5 * width + 2)) / width) ** 2)


def gaussian_taps(width: float) -> np.ndarray:
    """The same with a sum of 1."""
    taps = gaussian(width)
    return taps / taps.sum()


def blur(image: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """A Gaussian filter that averages only over the voxels that there are, so that the faces do not darken."""
    taps = [gaussian_taps(width) for width in widths]
    level = np.full(len(image), image[:, ::4, ::4].mean())
    result = smooth(image, taps, level)
    z, y, x = (
        correlate1d(np.ones(size, np.float32), axis, mode="constant")
        for size, axis in zip(image.shape, taps, strict=True)
    )
    result /= z[:, None, None]
    result /= y[:, None] * x
    return np.add(result, level[0], out=result)


def smooth(
    image: np.ndarray, taps: Sequence[np.ndarray], before: np.ndarray | None = None, after: np.ndarray | None = None
) -> np.ndarray:
    """A separable filter with zeros outside. Each plane has `before` taken off first, and `after` added last."""
    first, second, third = (np.asarray(axis, np.float32) for axis in taps)
    before, after = (np.zeros(len(image), np.float32) + (0 if level is None else level) for level in (before, after))
    result = np.empty_like(image)
    in_chunks(_within_planes, image.shape[0], result, image, before.astype(np.float32), second, third)
    in_chunks(_across_planes, image.shape[1], result, after.astype(np.float32), first)
    return result


@kernel
def _blend(out: np.ndarray, flat: np.ndarray, first: int, stride: int, taps: np.ndarray, level: float) -> None:
    """`out` = `level` + the sum of taps[k] x the run of `flat` that starts at `first` + k `stride`."""
    whole = len(out) // (4 * LANES) * 4 * LANES
    for x in range(0, whole, 4 * LANES):  # four independent sums keep the processor busy
        a = b = c = d = spread(level)
        for k in range(len(taps)):
            tap, i = spread(taps[k]), first + k * stride + x
            a, b = a + tap * load(flat, i), b + tap * load(flat, i + LANES)
            c, d = c + tap * load(flat, i + 2 * LANES), d + tap * load(flat, i + 3 * LANES)
        for offset, values in enumerate((a, b, c, d)):
            store(out, x + offset * LANES, values)
    for x in range(whole, len(out)):
        value = level
        for k in range(len(taps)):
            value += taps[k] * flat[np.uint64(first + k * stride + x)]
        out[x] = value


@kernel
def _within_planes(
    start: int,
    stop: int,
    result: np.ndarray,
    image: np.ndarray,
    before: np.ndarray,
    down: np.ndarray,
    along: np.ndarray,
) -> None:
    height, width = image.shape[1:]
    rows, padded = np.zeros((height + len(down) - 1, width), np.float32), np.zeros(width + len(along) - 1, np.float32)
    zero, one, middle = np.float32(0), np.int64(1), padded[len(along) // 2 :]
    for z in range(start, stop):
        for y in range(height):
            source, level = image[z, y], before[z]
            for x in range(width):
                middle[x] = source[x] - level
            _blend(rows[y + len(down) // 2], padded, one - 1, one, along, zero)
        _blend(result[z].ravel(), rows.ravel(), one - 1, width, down, zero)


@kernel
def _across_planes(start: int, stop: int, image: np.ndarray, after: np.ndarray, taps: np.ndarray) -> None:
    depth, _, width = image.shape
    rows = np.zeros((depth + len(taps) - 1, width), np.float32)
    for y in range(start, stop):
        for z in range(depth):
            source, row = image[z, y], rows[z + len(taps) // 2]
            for x in range(width):
                row[x] = source[x]
        for z in range(depth):
            _blend(image[z, y], rows.ravel(), z * width, width, taps, after[z])
