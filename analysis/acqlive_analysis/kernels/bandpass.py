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
    bell, boxcar = bell.times(1 / k0), boxcar.times(1 / k0)
    filtered = memory.empty(grey.shape)

    def fill(start: int, stop: int) -> None:
        background = np.empty_like(grey[:1])
        for z in range(start, stop):
            _filter_planes(filtered[z : z + 1], grey, z, bell)
            _filter_planes(background, grey, z, boxcar)
            filtered[z] -= background[0]

    in_chunks(fill, len(grey))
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
    image: np.ndarray, taps: Sequence[np.ndarray], before: np.ndarray | None = None, after: np.ndarray | None = None
) -> np.ndarray:
    """A separable filter with zeros outside. Each plane has `before` taken off first, and `after` added last."""
    before, after = (np.zeros(len(image)) + (0 if level is None else level) for level in (before, after))
    separable = _Filter.of(taps, before, after)
    image = np.ascontiguousarray(image, np.float32)
    result = np.empty(image.shape, np.float32)
    planes = 1 + CHUNK_VOXELS // image[0].size
    in_chunks(lambda start, stop: _filter_planes(result[start:stop], image, start, separable), len(image), size=planes)
    return result


@inlined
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
    for x in range(whole, len(out) * (len(out) >= LANES), LANES):
        last, a = min(x, len(out) - LANES), spread(level)  # the last vector overlaps the one before
        for k in range(len(taps)):
            a += spread(taps[k]) * load(flat, first + k * stride + last)
        store(out, last, a)
    for x in range(len(out) * (len(out) < LANES)):
        value = level
        for k in range(len(taps)):
            value += taps[k] * flat[np.uint64(first + k * stride + x)]
        out[x] = value


@kernel
def _filter_planes(result: Singles3D, image: Singles3D, start: int, taps: _Filter) -> None:
    """Fill `result` with the filtered planes from `start` on. Each is finished while it is in the cache."""
    depth, height, width = image.shape
    above, left, reach = len(taps.down) // 2, len(taps.along) // 2, len(taps.across) // 2
    rows, padded = np.empty((height + 2 * above, width), np.float32), np.zeros(width + 2 * left, np.float32)
    rows[:above] = rows[above + height :] = 0
    zero, one, flat, middle = np.float32(0), np.int64(1), image.ravel(), padded[left : left + width]
    for z in range(start, start + len(result)):
        first = max(z - reach, 0)
        across = taps.across[first - z + reach : depth - z + reach]
        for y in range(height):
            _blend(middle, flat, (first * height + y) * width, height * width, across, taps.first_level[z])
            _blend(rows[above + y], padded, one - 1, one, taps.along, zero)
        _blend(result[z - start].ravel(), rows.ravel(), one - 1, width, taps.down, taps.last_level[z])
