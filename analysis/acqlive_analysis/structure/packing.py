"""The spheres of one stack, and how far from each it is certain that none is unseen."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from acqlive_analysis.quality.assessment import Quality
from acqlive_analysis.quality.instrument import true_scale
from acqlive_analysis.quality.sections import Spheres
from acqlive_analysis.quality.structure import in_box
from acqlive_analysis.settings import Diameters
from acqlive_analysis.structure.region import Region, overlap
from acqlive_analysis.table import flagged, species_of

EDGE_ERRORS = 2  # times the stated ones, for a sphere that a face cuts
TWO_SHELLS = 14  # neighbours in a bcc crystal
TOUCHING = 0.05  # the share of the spheres whose nearest neighbour is taken to be a diameter away


@dataclass(frozen=True)
class Packing:
    """In the order of the table. Lengths are µm at the true z step, and vectors are (z, y, x)."""

    centres: np.ndarray
    radii: np.ndarray
    """The hard ones. NaN if they are neither fitted nor given."""
    covariances: np.ndarray
    """NaN if the method gives none."""
    radius_variances: np.ndarray
    species: np.ndarray
    sound: np.ndarray
    """Whether each is whole, and its fit can be trusted."""
    box: np.ndarray
    """The lowest corner and the highest, between which all spheres are found."""
    blind_spots: np.ndarray
    """Places within that box where a sphere may have been missed."""
    scale: np.ndarray
    """What the table's coordinates were multiplied by."""
    region: Region
    neighbour_count: int

    @classmethod
    def of(
        cls,
        table: pd.DataFrame,
        diameter: Diameters | None = None,
        quality: Quality | None = None,
        region: Region = Region(),  # noqa: B008 - it is frozen
        neighbours: int = 12,
    ) -> "Packing":
        """Without its stack's `quality`, the faces are taken to lie at the outermost centres."""
        spheres = Spheres.of(table, np.nan if diameter is None else diameter, hard=True)
        cut = flagged(table, "edge")
        box, blind_spots = _seen(spheres, cut, quality) if quality else (_spanned(spheres, cut), np.empty((0, 3)))
        if quality and not (table["radius"].notna().any() and quality.evidence and quality.evidence.explains):
            # Where the joint fit explains the image, a hole is truly empty.
            blind_spots = np.vstack([blind_spots, np.array(quality.missed_um, float).reshape(-1, 3)])
        scale = true_scale(quality.instrument if quality else None)
        widening = np.where(cut, EDGE_ERRORS**2, 1)
        return cls(
            centres=spheres.centres * scale,
            radii=spheres.radii,
            covariances=spheres.covariances * widening[:, None, None],
            radius_variances=table["radius_error"].fillna(0).to_numpy(float) ** 2 * widening,
            species=species_of(table),
            sound=~(cut | flagged(table, "rogue") | flagged(table, "unconverged")),
            box=box * scale,
            blind_spots=blind_spots * scale,
            scale=scale,
            region=region,
            neighbour_count=neighbours,
        )

    def __len__(self) -> int:
        return len(self.radii)

    @property
    def has_radii(self) -> bool:
        return bool(np.isfinite(self.radii).all())

    @cached_property
    def diameter(self) -> float:
        """A typical one. It takes at least two spheres."""
        return 2 * float(np.median(self.radii)) if self.has_radii else closest_approach(self.centres)

    @cached_property
    def nearest(self) -> tuple[np.ndarray, np.ndarray]:
        """(sphere, neighbour): the distances and the rows of each one's nearest neighbours, the nearest first."""
        count = min(max(self.neighbour_count, TWO_SHELLS), len(self) - 1)
        return cKDTree(self.centres, balanced_tree=False).query(self.centres, range(2, count + 2))

    @cached_property
    def clearance(self) -> np.ndarray:
        """How far each centre is from the nearest place where that of an unseen sphere could lie."""
        to_a_face = np.minimum(self.centres - self.box[0], self.box[1] - self.centres).min(axis=1)
        return np.minimum(to_a_face, cKDTree(self.blind_spots).query(self.centres)[0])

    @cached_property
    def chosen(self) -> np.ndarray:
        """Whether each lies in the region. Those outside it still count as neighbours."""
        return in_box(self.centres, *(self.region.corners * self.scale))

    def chosen_box(self, margin: float | np.ndarray = 0.0) -> np.ndarray:
        """The part of the region that lies at least so far inside the faces."""
        return overlap(self.box + np.array([[1], [-1]]) * margin, self.region.corners * self.scale)


def closest_approach(centres: np.ndarray) -> float:
    """It stands in for the diameter, if no radius is known."""
    return float(np.quantile(cKDTree(centres).query(centres, 2)[0][:, 1], TOUCHING))


def _spanned(spheres: Spheres, cut: np.ndarray) -> np.ndarray:
    """The box of the outermost centres. Those of spheres that a face cuts may lie outside the stack."""
    if cut.all():
        return np.zeros((2, 3))
    whole = spheres.centres[~cut]
    margin = np.nan_to_num(np.median(spheres.radii))
    outermost = np.array([spheres.centres.min(axis=0), spheres.centres.max(axis=0)])
    return overlap(outermost, np.array([whole.min(axis=0) - margin, whole.max(axis=0) + margin]))


def _seen(spheres: Spheres, cut: np.ndarray, quality: Quality) -> tuple[np.ndarray, np.ndarray]:
    """The box in which all spheres are found, and the spheres within it that border on missing voxels."""
    centres = spheres.centres
    box = np.array([np.zeros(3), quality.size_um], float)
    if not len(centres):
        return box, centres
    if quality.corrected:  # each plane's spheres have been moved back by its shift, and its faces with them
        shifts = quality.corrected.shifts_taken_off
        box -= [shifts.min(axis=0), shifts.max(axis=0)]
    to_a_face = np.minimum(centres - box[0], box[1] - centres).min(axis=1)
    # The joint fit finds spheres right up to the faces, and other methods do not.
    box += np.array([[1], [-1]]) * np.clip(to_a_face.min(), 0, np.median(spheres.radii))
    far_from_faces = to_a_face > 1.5 * np.maximum(spheres.radii, np.median(spheres.radii))
    if (bordering := cut & far_from_faces).any():
        # A registration leaves a border of missing voxels, and so moves a face.
        rows = np.flatnonzero(far_from_faces)
        ends = rows[np.array([centres[rows].argmin(axis=0), centres[rows].argmax(axis=0)])]
        box = np.where(bordering[ends], overlap(box, _spanned(spheres, cut)), box)
    return box, centres[bordering]
