"""What a slice through a stack shows of its spheres: outlines, and the shadows of their error ellipsoids."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import gammaincinv

from acqlive_analysis.settings import ONE_SIGMA, Diameters
from acqlive_analysis.table import covariances, positions, species_of

THINNEST = 1.5  # diameters: in a thinner stack, how much is filled depends on where its faces happen to lie
LEAST_ROOM = 10  # spheres' volumes in the box that is measured, likewise
_ANGLES = np.linspace(0, 2 * np.pi, 25)
_CIRCLE = np.column_stack([np.sin(_ANGLES), np.cos(_ANGLES)])


@dataclass(frozen=True)
class Section:
    """The spheres that one plane cuts. Points are in µm along the two axes that are left, in (z, y, x) order."""

    rows: np.ndarray
    outlines: np.ndarray
    """(sphere, point, 2): closed curves."""
    ellipses: np.ndarray
    """Likewise: each ellipsoid as seen along the normal, around its centre. NaN without a covariance."""


@dataclass(frozen=True)
class Spheres:
    """A particle table's geometry, as (z, y, x)."""

    centres: np.ndarray
    radii: np.ndarray
    covariances: np.ndarray

    @classmethod
    def of(cls, table: pd.DataFrame, diameter: Diameters, hard: bool = False) -> "Spheres":
        """As they are dyed, or `hard`: with any undyed shell. `diameter` stands in where the table has no radius."""
        radii = table["radius"]
        if hard and "hard_radius" in table:
            radii = table["hard_radius"].fillna(radii)
        given = np.take(diameter, species_of(table), mode="clip") / 2
        return cls(positions(table), np.where(radii.isna(), given, radii), covariances(table))

    @property
    def errors(self) -> np.ndarray:
        """The expected distance of each centre from the true one, as a root mean square."""
        return np.sqrt(np.einsum("nii->n", self.covariances))

    def section(self, axis: int, position: float, magnification: float = 1.0, level: float = ONE_SIGMA) -> Section:
        """Cut across `axis` at `position`."""
        chords = self.radii**2 - (self.centres[:, axis] - position) ** 2
        rows = np.flatnonzero(chords > 0)
        others = np.delete(np.arange(3), axis)
        centres = self.centres[rows][:, None, others]
        (a, b), (_, c) = self.covariances[np.ix_(rows, others, others)].transpose(1, 2, 0)
        lean = b / np.sqrt(a + 1e-300)
        root = np.array([[np.sqrt(a), lean], [np.zeros_like(a), np.sqrt((c - lean**2).clip(0))]])  # Cholesky's
        reach = magnification * np.sqrt(2 * gammaincinv(1.5, level))
        outlines = centres + np.sqrt(chords[rows])[:, None, None] * _CIRCLE
        return Section(rows, outlines, centres + reach * _CIRCLE @ root.transpose(2, 0, 1))

    def at(self, point: np.ndarray) -> int | None:
        """The row of the sphere that holds a point, or nearly does."""
        if not len(self.radii):
            return None
        distances = np.linalg.norm(self.centres - point, axis=1) / self.radii
        return int(distances.argmin()) if distances.min() < 1.15 else None

    @property
    def fitting_magnification(self) -> float:
        """A round factor at which a typical error ellipse is plain to see, and stays inside its sphere."""
        if not (known := self.errors[self.errors > 0]).size:
            return 1.0
        most = max(0.3 * np.median(self.radii) / np.median(known), 1)
        decade = 10.0 ** np.floor(np.log10(most))
        return float(max(step * decade for step in (1, 2, 5) if step * decade <= most))

    def volume_fraction(self, size_um: np.ndarray, among: np.ndarray | bool = True) -> float:
        """In a stack of this size, away from its faces; NaN if it cannot tell. `among` masks those that count."""
        return np.nan if self.why_no_volume_fraction(size_um) else self._filled(size_um, among)

    def why_no_volume_fraction(self, size_um: np.ndarray) -> str:
        """Empty if a stack of this size can tell one."""
        if not len(self.radii):
            return ""
        radius = np.median(self.radii)
        low, high = self.inner_box(size_um)
        if size_um.min() < THINNEST * 2 * radius:
            return "the stack is too thin"
        if np.prod(high - low) < LEAST_ROOM * 4 / 3 * np.pi * radius**3:
            return "the stack is too small"
        return "the particles overlap" if self._filled(size_um, True) > 1 else ""

    def _filled(self, size_um: np.ndarray, among: np.ndarray | bool) -> float:
        """Each sphere counts as far as it lies in the inner box. (2 - 3t + t³) / 4 of it lies beyond t radii."""
        low, high = self.inner_box(size_um)
        t = (np.stack([low - self.centres, high - self.centres]) / self.radii[:, None]).clip(-1, 1)
        beyond_low, beyond_high = (2 - 3 * t + t**3) / 4
        inside = (beyond_low - beyond_high).prod(axis=1) * among
        return float(4 / 3 * np.pi * np.sum(inside * self.radii**3) / np.prod(high - low))

    def inner_box(self, size_um: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The corners of the box that lies a radius inside each face; less, if the stack is thin."""
        margin = np.minimum(np.median(self.radii) if len(self.radii) else 0, size_um / 4)
        return margin, size_um - margin
