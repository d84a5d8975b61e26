"""A first, rough phase for one wave vector, followed across the image however the lines bend."""

import numpy as np
from scipy import ndimage, sparse

from acqlive_analysis.calibration.phase import Phase, fit_phase
from acqlive_analysis.calibration.spectrum import blur


def trace(image: np.ndarray, wave: np.ndarray) -> tuple[Phase, np.ndarray] | None:
    """The phase, a whole number where the image is brightest, and the points at which it was seen."""
    period = 1 / np.hypot(*wave)
    detail = image - blur(image, 0.6 * period)
    sigma = max(0.7 * period, max(image.shape) / 120)
    stride = max(int(sigma / 2), 1)
    carrier = np.outer(*(np.exp(-2j * np.pi * k * np.arange(size)) for k, size in zip(wave, image.shape, strict=True)))
    beat, power = (
        ndimage.gaussian_filter(binned(values, stride), sigma / stride, mode="constant")
        for values in (detail * carrier.astype(np.complex64), detail**2)
    )
    # Half way between amplitude and coherence: neither a dim corner nor a dark speck should decide.
    quality = np.abs(beat) / (power + 1e-3 * power.mean()) ** 0.25
    quality *= _steadiness(beat, 2 * sigma / stride)
    regions, count = ndimage.label(quality > 0.4 * np.quantile(quality, 0.99))
    if not count:
        return None
    inside = regions == 1 + np.argmax(ndimage.sum(quality**2, regions, np.arange(1, count + 1)))
    points = np.argwhere(inside) * stride + (stride - 1) / 2
    if len(points) < 12:
        return None
    values = points @ wave + _unwrap(np.angle(beat) / (2 * np.pi), quality, inside)
    normal = wave * period
    spans = np.ptp(points @ np.array([normal, [-normal[1], normal[0]]]).T, axis=0) / sigma
    across, along = (1 if span < 10 else 3 if span < 18 else 5 for span in spans)
    empty = Phase.over(points, wave, max(across, along), (across, along))
    fit = fit_phase(empty, points, values, quality[inside] ** 4, least_scatter=0.02)
    return fit.phase, points[fit.weights > 0]


def _steadiness(beat: np.ndarray, reach: float) -> np.ndarray:
    """Near 1 where the beat keeps its strength and its turn from node to node, as on a ruling and not on numerals."""
    turns = [np.roll(beat, 2, axis) * np.conj(np.roll(beat, -2, axis)) for axis in (0, 1)]
    agreed = sum(np.abs(ndimage.gaussian_filter(turn, reach / 2)) for turn in turns)
    return (agreed / (2 * ndimage.gaussian_filter(np.abs(beat) ** 2, reach / 2) + 1e-30)).clip(0, 1)


def binned(image: np.ndarray, factor: int) -> np.ndarray:
    """Means over squares of pixels. A remainder at the far edges is left out."""
    rows = image.shape[0] // factor
    columns = image.shape[1] // factor
    return image[: rows * factor, : columns * factor].reshape(rows, factor, columns, factor).mean(axis=(1, 3))


def _unwrap(turns: np.ndarray, quality: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Add whole turns along the tree of best-seen neighbours, so that a poor patch misleads nothing beyond it."""
    index = np.cumsum(inside, dtype=np.int32).reshape(inside.shape) - 1  # older SciPy takes no wider indices
    down = inside[1:] & inside[:-1]
    right = inside[:, 1:] & inside[:, :-1]
    first = np.concatenate([index[1:][down], index[:, 1:][right]])
    second = np.concatenate([index[:-1][down], index[:, :-1][right]])
    turns = turns[inside].astype(float)
    quality = quality[inside]
    graph = sparse.coo_array(
        (1 / np.minimum(quality[first], quality[second]), (first, second)), shape=(len(turns),) * 2
    )
    tree = sparse.csgraph.minimum_spanning_tree(graph)
    order, parents = sparse.csgraph.breadth_first_order(tree, int(quality.argmax()), directed=False)
    for node in order[1:]:
        turns[node] -= round(turns[node] - turns[parents[node]])
    return turns
