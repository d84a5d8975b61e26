"""Error ellipsoids from the table's covariances."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import gammaincinv

from acqlive_analysis.errors import AnalysisError
from acqlive_analysis.settings import ONE_SIGMA
from acqlive_analysis.table import covariances


@dataclass(frozen=True)
class Ellipsoids:
    """The error ellipsoid of each row of a particle table; NaN for a row that has no covariance.

    Attributes
    ----------
    semi_axes : ndarray
        (particle, 3) in µm, longest first.
    directions : ndarray
        (particle, 3, 3) rotation matrices: `directions[i, :, k]` is the unit vector (z, y, x) of semi-axis k.
    level : float
        The probability that each holds its true centre.
    """

    semi_axes: np.ndarray
    directions: np.ndarray
    level: float

    def contain(self, offsets_um: np.ndarray) -> np.ndarray:
        """Whether points lie within the ellipsoids.

        Parameters
        ----------
        offsets_um : ndarray
            (particle, 3): one offset (z, y, x) from each particle's centre, in µm.

        Returns
        -------
        ndarray of bool
            One for each particle.
        """
        along = np.einsum("nik,ni->nk", self.directions, offsets_um)
        return np.sum((along / self.semi_axes) ** 2, axis=1) <= 1


def ellipsoids(table: pd.DataFrame, level: float = ONE_SIGMA) -> Ellipsoids:
    """The regions that hold each particle's true centre with a given probability.

    In three dimensions the 68.3 % surface lies at Δχ² = 3.53, which is 1.88 standard deviations, not 1.

    Parameters
    ----------
    table : DataFrame
        A particle table, with its covariances in µm².
    level : float, default 0.6827
        The probability, between 0 and 1.

    Returns
    -------
    Ellipsoids
        Their semi-axes in µm, and their directions.

    Examples
    --------
    >>> table = acqlive.read_table("run1/particles/0000.csv")
    >>> longest_nm = 1e3 * acqlive.ellipsoids(table, level=0.95).semi_axes[:, 0]
    """
    if not 0 < level < 1:
        raise AnalysisError(f"The confidence level must be a probability between 0 and 1, such as 0.95, not {level}.")
    matrices = covariances(table)
    known = np.isfinite(matrices).all(axis=(1, 2))
    variances = np.full((len(table), 3), np.nan)
    directions = np.full_like(matrices, np.nan)
    values, vectors = np.linalg.eigh(matrices[known])
    vectors = vectors[:, :, ::-1]
    vectors[:, :, 2] *= np.sign(np.linalg.det(vectors))[:, None]
    variances[known] = values[:, ::-1].clip(0)
    directions[known] = vectors
    return Ellipsoids(np.sqrt(2 * gammaincinv(1.5, level) * variances), directions, level)
