"""What tracking needs of one stack's table."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from acqlive_analysis.quality.sections import Spheres
from acqlive_analysis.settings import Diameters
from acqlive_analysis.table import flagged

SPACING_NEIGHBOUR = 4  # in a glass, a gel or a gas alike, the fourth lies at about the mean spacing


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
    size: np.ndarray

    @classmethod
    def of(cls, table: pd.DataFrame, diameter: Diameters, size_um: np.ndarray) -> "Configuration":
        spheres = Spheres.of(table, diameter)
        doubted = flagged(table, "edge") | flagged(table, "rogue") | flagged(table, "unconverged")
        radius_errors = table["radius_error"].fillna(0).to_numpy()
        return cls(spheres.centres, spheres.covariances, spheres.radii, radius_errors, ~doubted, size_um)

    @classmethod
    def load(cls, path: Path) -> "Configuration":
        with np.load(path) as arrays:
            return cls(**arrays)

    def save(self, path: Path) -> None:
        np.savez(path, **{name: getattr(self, name) for name in self.__dataclass_fields__})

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

    def holds(self, centres: np.ndarray) -> np.ndarray:
        """Whether spheres at these places would lie inside the stack, and so should have been found."""
        margin = np.minimum(self.radius, self.size / 4)
        return ((centres >= margin) & (centres <= self.size - margin)).all(axis=1)
