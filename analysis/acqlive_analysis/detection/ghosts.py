"""Tell the peaks that are spheres from those of noise, a cover slip or uneven light, by the shape of the raw image."""

import numpy as np

from acqlive_analysis.kernels.threads import in_chunks
from acqlive_analysis.stack import Stack, chunk_size, offsets_within

SURE = 5.0  # standard errors of a dome's height: noise does not reach this, even among a million peaks
PLAUSIBLE = 1.5  # standard errors: enough for a dome that is about as high as the sure ones
LOWEST_SURE = 0.1  # of the typical height: in a clean image, a ripple of the background is significant too
LOWEST_PLAUSIBLE = 0.4  # of the typical height
DOME_REACH = 1.25  # radii: the dome takes in the sphere's edge, where its contrast lies
DOME_DEPTH = 0.7  # of the reach along z: planes nearer the poles hold too little of the sphere
LEAST_REACH = (1.5, 2.3, 2.3)  # voxels (z, y, x): three planes, and five pixels for a parabola
RING = 0.65  # of the diameter: a sphere that is more hollow has no dome
EVER_CURVING = 2.5  # at twice the reach, a parabola of light is 4 times as high, and a sphere's dome hardly higher


def are_spheres(stack: Stack, peaks: np.ndarray, radius: np.ndarray, hollow: float = 0.0) -> np.ndarray:
    """Which peaks are spheres, and not noise, a cover slip, or a slope of the illumination.

    The paper's global threshold cannot tell: in an empty stack, noise is the brightest feature.
    So a dome is fitted to the raw voxels of each peak, and has to curve down along both y and x.
    A `hollow` sphere may curve up within its shell instead.
    """
    domes = _curved(stack, peaks, DOME_REACH * radius, 1) if hollow < RING else np.zeros(len(peaks), bool)
    return domes | _curved(stack, peaks, (1 + hollow) / 2 * radius, -1) if hollow else domes


def is_uneven_light(stack: Stack, peaks: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """Which peaks curve on in the same way far beyond their radius, as uneven light does. A sphere has an end."""
    near, far = (
        _domes(stack, peaks, reach * radius, stride)[0] for reach, stride in ((DOME_REACH, 1), (2 * DOME_REACH, 2))
    )
    return far * near > EVER_CURVING * near**2


def _curved(stack: Stack, peaks: np.ndarray, reach: np.ndarray, sign: int) -> np.ndarray:
    height, significance = _domes(stack, peaks, reach)
    height = sign * height
    significance = (sign * significance).min(axis=1)
    sure = significance > SURE
    if not sure.any():
        return sure
    typical = np.median(height[sure])
    plausible = significance > PLAUSIBLE
    return (sure & (height > LOWEST_SURE * typical)) | (plausible & (height > LOWEST_PLAUSIBLE * typical))


def _domes(stack: Stack, peaks: np.ndarray, reach: np.ndarray, stride: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """The height of the dome at each peak, and that along y and along x in standard errors.

    By least squares, with y and x in units of the reach, and a free level in each plane:

        grey = level(z) - a y² - b x² + c y + d x

    The height is (a + b) / 2.
    """
    deviation, correlated = stack.noise
    normal, freedom = _dome_sums(stack, peaks, np.maximum(reach / stride, LEAST_REACH), stride)
    inverse = np.linalg.inv(normal[:, :4, :4] + 1e-3 * np.eye(4))
    fitted = np.einsum("nij,nj->ni", inverse, normal[:, :4, 4])
    misfit = (normal[:, 4, 4] - np.einsum("ni,ni->n", fitted, normal[:, :4, 4])) / np.maximum(freedom - 4, 1)
    # The misfit guards against a hot pixel, and against noise that is stronger here than elsewhere.
    variance = np.maximum(misfit, deviation**2 * correlated)[:, None] * inverse[:, [0, 1], [0, 1]]
    return fitted[:, :2].mean(axis=1), fitted[:, :2] / np.sqrt(variance)


def _dome_sums(stack: Stack, peaks: np.ndarray, reach: np.ndarray, stride: int) -> tuple[np.ndarray, np.ndarray]:
    """Sums of products of (-y², -x², y, x, grey) around each peak, about their means in each plane; and the freedom."""
    offsets = offsets_within(reach)
    offsets = offsets[np.abs(offsets[:, 0]) <= DOME_DEPTH * reach[0]]
    _, y, x = (offsets / reach).T
    terms = np.column_stack([np.ones(len(y)), -y * y, -x * x, y, x]).astype(np.float32)
    in_plane = offsets[:, :1] == np.unique(offsets[:, 0])
    by_plane = (in_plane[:, :, None] * terms[:, None]).reshape(len(terms), -1)
    geometry = np.column_stack([(terms[:, 1:, None] * terms[:, None, 1:]).reshape(-1, 16), by_plane])
    with_grey = np.column_stack([terms[:, 1:], in_plane])
    normal = np.empty((len(peaks), 5, 5))
    freedom = np.empty(len(peaks))

    def fill(start: int, stop: int) -> None:
        near = stack.around(peaks[start:stop], stride * offsets)
        block = normal[start:stop]
        fixed = near.sum_seen(geometry)
        grey = near.values @ with_grey
        block[:, :4, :4] = fixed[:, :16].reshape(-1, 4, 4)
        block[:, 4, :4] = block[:, :4, 4] = grey[:, :4]
        block[:, 4, 4] = np.einsum("nv,nv->n", near.values, near.values)
        planes = fixed[:, 16:].reshape(stop - start, -1, 5)
        counts = planes[:, :, :1]
        sums = np.concatenate([planes[:, :, 1:], grey[:, 4:, None]], axis=2)
        block -= (sums / counts.clip(1)).swapaxes(1, 2) @ sums
        freedom[start:stop] = (counts - 1).clip(0).sum(axis=(1, 2))

    in_chunks(fill, len(peaks), size=chunk_size(offsets))
    return normal, freedom
