"""What tracking needs of one stack's table."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial import cKDTree

from acqlive_analysis.quality.sections import Spheres
from acqlive_analysis.settings import Diameters
from acqlive_analysis.structure.region import Region, overlap
from acqlive_analysis.table import flagged

FEWEST_SPHERES = 4  # from which their own motion can be told from drift
SPACING_NEIGHBOUR = 4  # in a glass, a gel or a gas alike, the fourth lies at about the mean spacing
COLUMNS_ACROSS = 5
COLUMNS = COLUMNS_ACROSS**2


@dataclass(frozen=True)
class Configuration:
    """The spheres of one stack, in the order of its table. Lengths are µm, and vectors (z, y, x)."""

    centres: np.ndarray
    covariances: np.ndarray
    """NaN if the method gives none."""
    radii: np.ndarray
    """As fitted, or else as given."""
    radius_errors: np.ndarray
    """0 where a radius was not fitted."""
    trusted: np.ndarray
    """Whether each is whole, and its fit sound."""
    box: np.ndarray
    """The lowest corner of the stack, and the highest."""
    exposure_s: float
    """How long the scan takes to pass one sphere; 0 if the planes have no times."""
    held: np.ndarray = field(default_factory=lambda: np.zeros(3))
    """How far the view had been moved to hold the sample."""
    region: Region = field(default_factory=Region)
    """Where a sphere has to start, for its motion to count."""

    @classmethod
    def of(
        cls, table: pd.DataFrame, diameter: Diameters, box: np.ndarray, held: ArrayLike = (0, 0, 0)
    ) -> "Configuration":
        spheres = Spheres.of(table, diameter)
        doubted = flagged(table, "edge") | flagged(table, "rogue") | flagged(table, "unconverged")
        radius_errors = table["radius_error"].fillna(0).to_numpy()
        depth = np.ptp(spheres.centres[:, 0]) if len(table) else 0
        exposure_s = scan_s(table) * 2 * np.median(spheres.radii) / depth if depth else 0.0
        of_the_stack = box, exposure_s, np.array(held, float)
        return cls(spheres.centres, spheres.covariances, spheres.radii, radius_errors, ~doubted, *of_the_stack)

    def __len__(self) -> int:
        return len(self.radii)

    @cached_property
    def tree(self) -> cKDTree:
        return cKDTree(self.centres)

    @cached_property
    def radius(self) -> float:
        """A typical one."""
        return float(np.median(self.radii))

    @cached_property
    def spacing(self) -> float:
        """The typical distance between neighbours. It takes at least two spheres."""
        neighbour = min(SPACING_NEIGHBOUR, len(self) - 1)
        some = self.centres[:: 1 + len(self) // 2000]
        return float(np.median(self.tree.query(some, neighbour + 1)[0][:, -1]))

    @cached_property
    def found_box(self) -> np.ndarray:
        """Where spheres are found. The joint fit finds them right up to the faces, and other methods do not."""
        return self._inner_box(np.minimum(self.centres - self.box[0], self.box[1] - self.centres).min())

    @cached_property
    def counted(self) -> np.ndarray:
        """Whether each is trusted, and lies in the region."""
        return self.trusted & _within(self.centres, self.region.corners)

    @cached_property
    def counted_box(self) -> np.ndarray:
        """Where those lie. Another program's table has no flags, and then they reach the faces."""
        return overlap(self.found_box if self.trusted.all() else self._inner_box(np.inf), self.region.corners)

    @property
    def region_box(self) -> np.ndarray:
        return overlap(self.box, self.region.corners)

    def _inner_box(self, margin: float) -> np.ndarray:
        return self.box + [[1], [-1]] * np.clip(margin, 0, np.minimum(self.radius, np.ptp(self.box, axis=0) / 4))

    def holds(self, centres: np.ndarray) -> np.ndarray:
        """Whether spheres at these places would lie wholly inside the stack, and so should have been found."""
        return _within(centres, self._inner_box(np.inf))

    def finds(self, centres: np.ndarray) -> np.ndarray:
        return _within(centres, self.found_box)

    def columns(self, centres: np.ndarray) -> np.ndarray:
        """The field is cut into 5 x 5 columns, and this is the number of each place's.

        Neighbours move together, and a sphere is counted at many times. So errors are taken from how columns differ.
        """
        y, x = (COLUMNS_ACROSS * fractions(centres, self.region_box)[:, 1:]).astype(int).clip(0, COLUMNS_ACROSS - 1).T
        return COLUMNS_ACROSS * y + x


def summing(groups: np.ndarray, weights: np.ndarray, count: int = COLUMNS) -> sparse.csc_array:
    """The matrix that turns a value for each sphere into the weighted sum for each group."""
    return sparse.csc_array((weights, groups, np.arange(len(groups) + 1)), (count, len(groups)))


def fractions(centres: np.ndarray, box: np.ndarray) -> np.ndarray:
    """From 0 at the box's lowest corner to 1 at its highest."""
    return (centres - box[0]) / np.maximum(box[1] - box[0], 1e-9)


def _within(centres: np.ndarray, box: np.ndarray) -> np.ndarray:
    z, y, x = ((centres >= box[0]) & (centres <= box[1])).T
    return z & y & x


def box_around(centres: np.ndarray, diameter: float) -> np.ndarray:
    """If the stack's size is not known. The spheres of a single layer are not at a face, so it is given room."""
    box = np.array([centres.min(axis=0), centres.max(axis=0)]) if len(centres) else np.zeros((2, 3))
    return box + np.outer([-diameter, diameter], np.ptp(box, axis=0) < 2 * diameter)


def depth_of(box: np.ndarray) -> float:
    return float(box[1, 0] - box[0, 0])


def scan_s(table: pd.DataFrame) -> float:
    """From the plane of its first sphere to that of its last."""
    times = table["t_plane"].fillna(table["t"]).dropna()
    return float(np.ptp(times)) if len(times) else 0.0
