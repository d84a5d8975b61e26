"""The noise: its variance against grey level and depth, and what a clipped voxel still tells."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

FEWEST_IN_BIN = 30  # voxels: a bin with fewer tells its variance too poorly
LOWEST_VARIANCE = 0.15  # of the quietest bin's: below it, the line would soon turn negative
PLANE_PRIOR = 100  # voxels' worth of a factor of 1, which keeps a plane with few usable voxels near the rest


@dataclass(frozen=True)
class Noise:
    """variance = max(`intercept` + `slope` x level, `floor`) x `by_plane`: shot noise on top of read noise."""

    intercept: float
    slope: float
    floor: float
    by_plane: np.ndarray

    @classmethod
    def even(cls, variance: float, planes: int) -> "Noise":
        return cls(variance, 0.0, variance, np.ones(planes))

    @classmethod
    def learn(cls, level: np.ndarray, residual: np.ndarray, usable: np.ndarray, least: float) -> "Noise":
        """From the model's level and the residual in some columns, both (column, plane) in grey levels."""
        levels = level[usable]
        squares = residual[usable] ** 2
        # Bins of even width span the levels; bins of even count resolve the background of a dilute sample.
        marks = np.quantile(levels[:: 1 + len(levels) // 20_000], [0.002, 0.1, 0.3, 0.5, 0.7, 0.9, 0.998])
        bins = np.searchsorted(np.sort([*marks[1:-1], *np.linspace(marks[0], marks[-1], 9)[1:-1]]), levels)
        counts = np.bincount(bins)
        filled = counts >= min(FEWEST_IN_BIN, counts.max())
        counts = counts[filled]
        at = np.bincount(bins, levels)[filled] / counts
        variance = np.bincount(bins, squares)[filled] / counts + least
        slope = 0.0
        intercept = np.average(variance, weights=counts)
        if filled.sum() > 2 and np.ptp(at) > 0:
            slope, intercept = np.polyfit(at, variance, 1, w=np.sqrt(counts) / variance)
        floor = LOWEST_VARIANCE * variance.min()
        even = cls(intercept, slope, floor, np.ones(level.shape[1]))
        ratio = (usable * (residual**2 + least) / even.variance(level, slice(None))).sum(axis=0)
        voxels = usable.sum(axis=0).astype(float)
        by_plane = gaussian_filter1d(ratio + PLANE_PRIOR, 1.5) / gaussian_filter1d(voxels + PLANE_PRIOR, 1.5)
        return cls(float(intercept), float(slope), float(even.floor), by_plane)

    def variance(self, level: np.ndarray, planes: np.ndarray | slice) -> np.ndarray:
        return np.maximum(self.intercept + self.slope * level, self.floor) * self.by_plane[planes]
