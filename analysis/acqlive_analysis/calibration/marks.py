"""Measure where each mark lies: a crossing or a dot, or else a short piece of a line.

The image is cut into cells, one for each mark. Their mean is the template, whatever the marks look like, and each
cell is fitted with its own level, contrast and shift of it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from acqlive_analysis.calibration.phase import Phase

PIECE_PX = 20.0  # of a line, unless the lines are short or far apart
STEPS = 4


@dataclass(frozen=True)
class Marks:
    points: np.ndarray
    cells: np.ndarray
    """(mark, 2): whole numbers that count the lines of each family; for a single family, the second counts pieces."""
    phases: np.ndarray
    """(mark, family): the measured phase at each point."""
    weights: np.ndarray
    likeness: float
    """The share of a typical cell's variance that the template explains."""

    def __len__(self) -> int:
        return len(self.points)


def measure_marks(image: np.ndarray, phases: Sequence[Phase], seen: np.ndarray) -> Marks | None:
    """`seen` are points at which the target is known to be. None if hardly any cell is like the others."""
    middle = np.median(seen, axis=0)
    waves = np.array([phase.gradient(middle) for phase in phases])
    periods = 1 / np.hypot(*waves.T)
    sigma = max(0.6, periods.min() / 30)
    pixels = _pixels_near(image.shape, seen, periods.max(), margin=int(2 * sigma + 0.5))
    grey = ndimage.gaussian_filter(image, sigma)[tuple(pixels.T)].astype(float)
    coordinates = [phase(pixels) for phase in phases]
    if len(phases) == 1:
        along = np.array([-waves[0, 1], waves[0, 0]]) * periods[0]
        piece = np.clip(np.ptp(np.quantile(seen @ along, [0.05, 0.95])) / 8, 4, max(PIECE_PX, 0.5 * periods[0]))
        coordinates.append((pixels - middle) @ along / piece)
    cells = _Cells(np.array(coordinates), len(phases))
    points = np.column_stack([cells.sum(axis) / cells.counts for axis in pixels.T])
    known = np.isin(np.arange(len(points)), cells.of_pixel[_nearest(pixels, seen, image.shape)])
    good = known & (cells.counts > 0.7 * np.median(cells.counts[known]))

    level = cells.sum(grey) / cells.counts
    spread = np.sqrt(cells.sum((grey - level[cells.of_pixel]) ** 2) / cells.counts) + 1e-12 * np.abs(grey).max()
    contrast = spread
    shifts = np.zeros((len(points), len(phases)))
    flat = grey
    for _ in range(STEPS):
        if good.sum() < 4:
            return None
        offsets = cells.offsets - shifts.T[:, cells.of_pixel]
        normalised = (flat - level[cells.of_pixel]) / contrast.clip(1e-3 * np.median(spread[good]))[cells.of_pixel]
        weight = (good * np.minimum(contrast / np.median(contrast[good]), 1) ** 2)[cells.of_pixel]
        shape, *slopes = _template(offsets, normalised, weight, periods)
        # Light that changes across a cell would pull its mark towards the brighter side.
        inner = good & ~cells.at_rim(good)
        flat = grey - cells.trend(level, inner) - cells.trend(contrast, inner) * shape
        flat -= cells.trend(level, cells.counts > 0.5 * np.median(cells.counts[known])) * ~inner[cells.of_pixel]
        solution, normal, misfit = cells.regress(flat, [np.ones_like(shape), shape, *slopes])
        level = solution[:, 0]
        contrast = solution[:, 1]
        shifts = (shifts - (solution[:, 2:] / contrast.clip(1e-30)[:, None]).clip(-0.08, 0.08)).clip(-0.3, 0.3)
        likeness = (1 - misfit / spread**2).clip(0) * (contrast > 0)
        information = np.einsum("nii->ni", normal)[:, 2:]
        whole = (information > 0.6 * np.median(information[good], axis=0)).all(axis=1)
        typical = float(np.median(likeness[good]))
        good = whole & (likeness > 0.6 * typical) & (contrast > 0.05 * np.median(contrast[good]))
        good &= (cells.counts > 0.4 * np.median(cells.counts[known])) & (np.abs(shifts) < 0.25).all(axis=1)
    # Numerals, dirt and the target's rim spoil a cell's fit by more than noise does that of its neighbours.
    usual = np.median(misfit[good]) * np.maximum(contrast / np.median(contrast[good]), 1) ** 2 if good.any() else 0
    good &= cells.has_neighbours(good) & (misfit < 4 * usual + 0.08 * spread**2)
    if good.sum() < 4:
        return None
    weights = contrast**2 * information.mean(axis=1) / np.maximum(misfit, usual + 1e-4 * spread**2)
    rim = cells.at_rim(good)  # half a crossing is not where a whole one would be
    weights[rim] *= 0.02 if (good & ~rim).sum() < 16 else 1e-4
    measured = np.column_stack([phase(points) for phase in phases]) - shifts
    return Marks(
        points[good], cells.numbers[good], measured[good], weights[good] / np.quantile(weights[good], 0.8), typical
    )


def _pixels_near(shape: tuple[int, ...], seen: np.ndarray, period: float, margin: int) -> np.ndarray:
    """Those within a few periods of where the target was seen: further off, its phase is a wild guess."""
    step = max(int(period / 3), 1)
    unseen = np.ones(np.array(shape) // step + 1, bool)
    unseen[tuple((seen / step).astype(int).T)] = False
    near = ndimage.distance_transform_edt(unseen) * step < max(2.5 * period, max(shape) / 10)
    near = near[np.arange(shape[0]) // step][:, np.arange(shape[1]) // step]
    return np.argwhere(near[margin : shape[0] - margin, margin : shape[1] - margin]) + margin


def _nearest(pixels: np.ndarray, points: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Rows of `pixels`, which are in the image's order, at or next to the points."""
    wanted = np.ravel_multi_index(tuple(points.astype(int).T), shape, mode="clip")
    return np.searchsorted(np.ravel_multi_index(tuple(pixels.T), shape), wanted).clip(0, len(pixels) - 1)


def _template(offsets: np.ndarray, values: np.ndarray, weights: np.ndarray, periods: np.ndarray) -> list[np.ndarray]:
    """The weighted mean of `values` by offset within a cell, and its slope along each family, at each pixel."""
    sizes = np.clip(np.rint(2 * periods), 12, 96).astype(int)
    scaled = (offsets + 0.5) * sizes[:, None]
    corner = np.floor(scaled).astype(int)
    shares = []
    for step in np.ndindex(*[2] * len(sizes)):  # each pixel is shared between the nodes around it
        index = np.ravel_multi_index(tuple(corner + np.array(step)[:, None]), sizes, mode="wrap")
        shares.append((index, np.prod(1 - np.abs(scaled - corner - np.array(step)[:, None]), axis=0)))
    total, count = (
        ndimage.gaussian_filter(
            np.sum([np.bincount(index, share * each, sizes.prod()) for index, share in shares], axis=0).reshape(sizes),
            0.7,
            mode="wrap",
        )
        for each in (values * weights, weights)
    )
    mean = total / (count + 1e-6 * count.mean())
    mean = (mean - mean.mean()) / (mean.std() + 1e-30)
    slopes = [(np.roll(mean, -1, axis) - np.roll(mean, 1, axis)) * size / 2 for axis, size in enumerate(sizes)]
    return [np.sum([table.ravel()[index] * share for index, share in shares], axis=0) for table in (mean, *slopes)]


class _Cells:
    """Which cell each pixel is in, and sums over them."""

    def __init__(self, coordinates: np.ndarray, families: int) -> None:
        numbers = np.rint(coordinates).astype(int)
        low = numbers.min(axis=1) - 1
        span = np.ptp(numbers, axis=1) + 3
        self._keys, self.of_pixel = np.unique(
            (numbers[0] - low[0]) * span[1] + numbers[1] - low[1], return_inverse=True
        )
        self._strides = (int(span[1]), 1)[:families]
        self.numbers = np.column_stack(np.divmod(self._keys, span[1])) + low
        self.offsets = (coordinates - numbers)[:families]
        self.counts = np.bincount(self.of_pixel)

    def sum(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.of_pixel, values, len(self.counts))

    def regress(self, values: np.ndarray, terms: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """In each cell: the coefficients, the normal matrix and the mean squared residual."""
        normal = np.empty((len(self.counts), len(terms), len(terms)))
        for i, j in zip(*np.triu_indices(len(terms)), strict=True):
            normal[:, i, j] = normal[:, j, i] = self.sum(terms[i] * terms[j])
        right = np.column_stack([self.sum(term * values) for term in terms])
        solution = np.linalg.solve(normal + 1e-9 * np.eye(len(terms)), right[..., None])[..., 0]
        fitted = np.sum([term * solution[self.of_pixel, index] for index, term in enumerate(terms)], axis=0)
        return solution, normal, self.sum((values - fitted) ** 2) / self.counts

    def _beside(self, values: np.ndarray, good: np.ndarray, stride: int) -> np.ndarray:
        """The value in the next cell along, or NaN if that is not good."""
        rows = np.searchsorted(self._keys, self._keys + stride).clip(0, len(self._keys) - 1)
        return np.where((self._keys[rows] == self._keys + stride) & good[rows], values[rows], np.nan)

    def trend(self, values: np.ndarray, good: np.ndarray) -> np.ndarray:
        """At each pixel, how far a quantity differs from its cell's own, going by the neighbouring cells."""
        change = np.zeros(len(self.of_pixel))
        for offsets, stride in zip(self.offsets, self._strides, strict=True):
            ahead = self._beside(values, good, stride) - values
            behind = values - self._beside(values, good, -stride)
            slope = np.where(np.isnan(ahead), behind, np.where(np.isnan(behind), ahead, (ahead + behind) / 2))
            change += np.nan_to_num(slope * good)[self.of_pixel] * offsets
        return change

    def at_rim(self, good: np.ndarray) -> np.ndarray:
        """Whether a neighbouring cell is well within the image, and yet holds no good mark."""
        empty = ~good & (self.counts > 0.7 * np.median(self.counts[good]))
        return np.any(
            [np.isfinite(self._beside(empty, empty, way * step)) for step in self._strides for way in (1, -1)], 0
        )

    def has_neighbours(self, good: np.ndarray) -> np.ndarray:
        """Whether the next line is there too, in each family. It is not beside a long tick, or at a harmonic."""
        sides = [[np.isfinite(self._beside(good, good, way * stride)) for way in (1, -1)] for stride in self._strides]
        return np.any(sides, axis=1).all(axis=0)
