"""The bandpass of Jenkins & Egelhaaf (2008), §4.1: a Gaussian less a boxcar, on a padded stack."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import correlate1d

from acqlive_analysis.kernels import memory
from acqlive_analysis.kernels.declaring import Singles1D, Singles3D, inlined, kernel
from acqlive_analysis.kernels.lanes import LANES, load, spread, store
from acqlive_analysis.kernels.threads import each, in_chunks

CHUNK_VOXELS = 150_000  # less work is not worth handing to a thread
PLANES_AT_ONCE = 9  # their rows stay in the cache


class _Filter(NamedTuple):
    """Taps along (z, y, x), and a level for each plane that is added after those along z, and another at the end."""

    across: Singles1D
    down: Singles1D
    along: Singles1D
    first_level: Singles1D
    last_level: Singles1D

    @classmethod
    def of(cls, taps: Sequence[np.ndarray], before: np.ndarray, after: np.ndarray) -> "_Filter":
        taken_off = correlate1d(np.asarray(before, float), np.float32(taps[0]), mode="constant")
        return cls(*(np.asarray(part, np.float32) for part in (*taps, -taken_off, after)))

    def times(self, factor: float) -> "_Filter":
        return self._replace(down=self.down * np.float32(factor), last_level=self.last_level * np.float32(factor))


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
    bell = _about(means, [along[along > 1e-5] / along[along > 1e-5].sum() for along in gaussians])
    boxcar = _about(means, [np.full(len(along), 1 / len(along)) for along in gaussians])
    filtered = memory.empty(grey.shape)

    def fill(start: int, stop: int) -> None:
        _filter_planes(filtered[start:stop], grey, start, bell.times(1 / k0), False)
        _filter_planes(filtered[start:stop], grey, start, boxcar.times(-1 / k0), True)

    in_chunks(fill, len(grey), size=PLANES_AT_ONCE)
    return filtered


def _about(means: np.ndarray, taps: Sequence[np.ndarray]) -> _Filter:
    # The padded stack is its plane means, plus departures from them that are zero in the padding.
    return _Filter.of(taps, means, correlate1d(means - means.mean(), taps[0], mode="nearest"))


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
    image: np.ndarray, taps: Sequence[np.ndarray], before: np.ndarray | None = None, out: np.ndarray | None = None
) -> np.ndarray:
    """A separable filter with zeros outside. Each plane has `before` taken off first. `out` is another array."""
    zeros = np.zeros(len(image))
    separable = _Filter.of(taps, zeros if before is None else before, zeros)
    image = np.ascontiguousarray(image, np.float32)
    result = np.empty(image.shape, np.float32) if out is None else out
    planes = max(CHUNK_VOXELS // image[0].size, PLANES_AT_ONCE)
    in_chunks(
        lambda start, stop: _filter_planes(result[start:stop], image, start, separable, False), len(image), size=planes
    )
    return result


@inlined
def _blend(
    out: np.ndarray, at: int, count: int, values: np.ndarray, first: int, stride: int, taps: np.ndarray, level: float
) -> None:
    """Write `level` + the sum of taps[k] x the run of `values` that starts at `first` + k `stride`.

    The run has `count` values, and goes to position `at`.
    """
    if count >= 4 * LANES:
        for start in range(0, count, 4 * LANES):  # four independent sums keep the processor busy
            x = min(start, count - 4 * LANES)  # the last overlaps the one before
            a = b = c = d = spread(level)
            for k in range(len(taps)):
                tap, i = spread(taps[k]), first + k * stride + x
                a, b = a + tap * load(values, i), b + tap * load(values, i + LANES)
                c, d = c + tap * load(values, i + 2 * LANES), d + tap * load(values, i + 3 * LANES)
            store(out, at + x, a)
            store(out, at + x + LANES, b)
            store(out, at + x + 2 * LANES, c)
            store(out, at + x + 3 * LANES, d)
        return
    for start in range(0, count * (count >= LANES), LANES):
        x, a = min(start, count - LANES), spread(level)
        for k in range(len(taps)):
            a += spread(taps[k]) * load(values, first + k * stride + x)
        store(out, at + x, a)
    for x in range(count * (count < LANES)):
        value = level
        for k in range(len(taps)):
            value += taps[k] * values[np.uint64(first + k * stride + x)]
        out[at + x] = value


@kernel
def _filter_planes(result: Singles3D, image: Singles3D, start: int, taps: _Filter, add: bool) -> None:
    """Write the filtered planes from `start` on into `result`, or `add` them to it.

    It goes row by row through all those planes, so that it reads each voxel from memory only once.
    """
    depth, height, width = image.shape
    rows, left, reach = len(taps.down), len(taps.along) // 2, len(taps.across) // 2
    # The last rows of each plane, filtered along z and x. Each new one takes the place of the oldest.
    stride = max(-(-width // LANES), 4) * LANES
    ring, flat = np.zeros(len(result) * rows * stride, np.float32), image.ravel()
    padded, done = np.zeros(stride + 2 * left, np.float32), np.zeros(stride, np.float32)
    down = np.zeros(rows, np.float32)
    zero = down[0]  # as float32
    for y in range(height + rows // 2):
        for k in range(rows):
            down[(y + 1 + k) % rows] = taps.down[k]
        for n in range(len(result)):
            z, newest = start + n, (n * rows + y % rows) * stride
            first = max(z - reach, 0)
            across = taps.across[first - z + reach : depth - z + reach]
            if y < height:
                at = (first * height + y) * width
                _blend(padded, left, width, flat, at, height * width, across, taps.first_level[z])
            along = taps.along[: len(taps.along) * (y < height)]  # beyond the last row there are zeros
            _blend(ring, newest, stride, padded, 0, 1, along, zero)
            if y >= rows // 2:
                _blend(done, 0, stride, ring, n * rows * stride, stride, down, taps.last_level[z])
                row = result[n, y - rows // 2]
                for x in range(width):
                    row[x] = done[x] + row[x] if add else done[x]
