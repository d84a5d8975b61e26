"""How the noise is correlated between voxels, as it is after smoothing, a median filter or deconvolution.

Along each axis the correlation is taken to fall as a Gaussian: it is ρ^(k²) between voxels that are k apart.
That serves for weighing evidence. For the covariances, probes measure what the noise really does.
"""

from dataclasses import dataclass

import numpy as np

UNCORRELATED = 0.06  # a weaker correlation is within what misfit and chance give to independent noise
STRONGEST = 0.95  # that of a Gaussian filter with a standard deviation of 2.2 voxels
SMOOTHED = 0.2  # a mean or a median of 3 x 3 pixels gives more
FILTERED = 1.8  # voxels that share one value of the noise: a detector alone stays below it
_LAGS = np.arange(-12, 13)


@dataclass(frozen=True)
class Correlation:
    """Between neighbouring voxels."""

    next_plane: float = 0.0
    next_row: float = 0.0
    next_column: float = 0.0

    @classmethod
    def of(cls, whitened: np.ndarray) -> "Correlation":
        """From a box (y, x, z) of the residual over its standard deviation.

        A misfit is correlated too, but smooth, so all is taken from high differences along z, which leave little of it.
        They do not change the lateral correlation. That along z follows from how their variance grows with their order:

            var Δ³ / var Δ² = (20 - 30ρ + 12ρ⁴ - 2ρ⁹) / (6 - 8ρ + 2ρ⁴)
        """
        if whitened.shape[2] < 4:
            return cls()
        second = np.diff(whitened, 2)
        third = np.diff(second)
        variance = np.mean(third**2)
        if not variance > 0:
            return cls()
        rho = np.linspace(STRONGEST, 0, 96)
        growth = (20 - 30 * rho + 12 * rho**4 - 2 * rho**9) / (6 - 8 * rho + 2 * rho**4)
        measured = (
            np.interp(variance / np.mean(second**2), growth, rho),
            np.mean(third[1:] * third[:-1]) / variance,
            np.mean(third[:, 1:] * third[:, :-1]) / variance,
        )
        return cls(*(min(float(each), STRONGEST) if each > UNCORRELATED else 0.0 for each in measured))

    @property
    def smoothed(self) -> bool:
        """Whether the stack has been through a filter that averages, such as a Gaussian or a median."""
        return min(self.next_row, self.next_column) > SMOOTHED and not self.deconvolved

    @property
    def deconvolved(self) -> bool:
        """Deconvolution correlates the noise along every axis, and like the PSF, more along z than across."""
        return SMOOTHED < min(self.next_row, self.next_column) <= self.next_plane - UNCORRELATED

    @property
    def voxels(self) -> float:
        """How many voxels hold one independent value: the sum of the correlation over all lags."""
        rho = np.array([[self.next_plane], [self.next_row], [self.next_column]])
        return float(np.sum(rho ** (_LAGS**2), axis=1).prod())

    @property
    def lateral_width(self) -> float:
        """That of the Gaussian filter which would correlate neighbouring pixels as much, in pixels."""
        return _filter_width(np.sqrt(self.next_row * self.next_column))

    @property
    def axial_width(self) -> float:
        """Likewise along z, in planes."""
        return _filter_width(self.next_plane)

    @property
    def planes(self) -> int:
        """The lag along z at which it has died away."""
        return int(np.sum(self.next_plane ** (_LAGS[_LAGS >= 0] ** 2) > UNCORRELATED))


def _filter_width(rho: float) -> float:
    return float((-4 * np.log(rho)) ** -0.5) if rho else 0.0
