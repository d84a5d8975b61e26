"""How the noise is correlated between voxels, as it is after smoothing, a median filter or deconvolution."""

from dataclasses import dataclass

import numpy as np

LONGEST_LAG = 8  # voxels
UNCORRELATED = 0.06  # a weaker correlation is within what misfit and chance give to independent noise


@dataclass(frozen=True)
class Correlation:
    voxels: float = 1.0
    """How many voxels hold one independent value: the sum of the correlation over all lags."""
    next_plane: float = 0.0
    """The correlation between neighbouring planes."""
    planes: int = 1
    """The lag along z at which it has died away."""

    @classmethod
    def of(cls, whitened: np.ndarray) -> "Correlation":
        """From a box (y, x, z) of the residual over its standard deviation.

        A misfit is correlated too, but smooth. So the correlation along an axis is taken from high differences along
        the others, which leave little of a misfit. They do not change that of noise which was filtered axis by axis.
        """
        between_planes = np.diff(whitened, min(3, whitened.shape[2] - 1), axis=2)
        along_y = _by_lag(between_planes, axis=0)
        along_x = _by_lag(between_planes, axis=1)
        along_z = _by_lag(np.diff(np.diff(whitened, 2, axis=0), 2, axis=1), axis=2)
        voxels = np.prod([1 + 2 * sum(along) for along in (along_y, along_x, along_z)])
        return cls(float(voxels), along_z[0] if along_z else 0.0, len(along_z) + 1)


def _by_lag(values: np.ndarray, axis: int) -> list[float]:
    """The correlation at lags of 1, 2, ... for as long as there is any."""
    values = np.moveaxis(values, axis, 0)
    variance = np.mean(np.square(values)) + 1e-30
    found = []
    for lag in range(1, min(LONGEST_LAG, len(values) // 3) + 1):
        correlation = float(np.mean(values[lag:] * values[:-lag]) / variance)
        if correlation < UNCORRELATED:
            break
        found.append(min(correlation, 0.95))
    return found
