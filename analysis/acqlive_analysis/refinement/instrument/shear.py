"""The shear of the spheres' images, which is the drift for each µm of depth; and how far a crystal hides it."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

SHOWS = 9.2  # χ² of y and x together, which chance exceeds once in a hundred
SUSPECTED = 6.0  # and once in twenty
NEIGHBOURS = 12
NEAR = 2.0  # dyed diameters: the PSF's tails reach that far, as from one dyed core to the next
CRYSTAL_Q6 = 0.45  # a little below that of any close-packed or cubic lattice
SPHERES_COMPARED = 40


class Shear(NamedTuple):
    """Each is (y, x)."""

    value: np.ndarray
    error: np.ndarray

    @property
    def chi2(self) -> float:
        return float(np.sum((self.value / self.error) ** 2))

    @property
    def shows(self) -> bool:
        return self.chi2 > SHOWS

    @property
    def suspected(self) -> bool:
        return self.chi2 > SUSPECTED

    def combined_with(self, other: "Shear") -> "Shear":
        """Both come from the same voxels, so the mean is no surer than the better one."""
        share = self.error**2 / (self.error**2 + other.error**2)
        return Shear(self.value + share * (other.value - self.value), np.minimum(self.error, other.error))


def crystal_order(centres: np.ndarray, radius: float) -> float:
    """1 if every sphere has twelve near neighbours in the same directions, and 0 for a glass or a dilute sample.

    What neighbours add to the misfit averages out in a glass. In a crystal it is the same for all, like their shape.
    This is the bond order Q₆ of Steinhardt et al. (1983), whose square is the mean P₆(cos θ) between bonds.
    """
    from_middle = np.linalg.norm(centres - centres.mean(axis=0), axis=1)
    inner = centres[from_middle <= np.quantile(from_middle, 0.3)]
    chosen = inner[:: 1 + len(inner) // SPHERES_COMPARED]
    lengths, nearest = cKDTree(centres, balanced_tree=False).query(
        chosen, range(2, NEIGHBOURS + 2), distance_upper_bound=2 * NEAR * radius
    )
    owners, slots = np.nonzero(np.isfinite(lengths) & (lengths > 0))
    bonds = (centres[nearest[owners, slots]] - chosen[owners]) / lengths[owners, slots, None]
    squares = (bonds @ bonds.T)[owners[:, None] < owners] ** 2
    alike = 2 * np.sum(((231 * squares - 315) * squares + 105) * squares - 5) / 16  # P₆, for each pair both ways
    by_chance = 2 * len(bonds) * np.sqrt(2 / 13)  # two standard deviations
    return float(min(np.sqrt(max(alike - by_chance, 0)) / (NEIGHBOURS * len(chosen)) / CRYSTAL_Q6, 1))
