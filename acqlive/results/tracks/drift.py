"""The motion that all spheres share between two stacks."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from acqlive.results.tracks.configuration import Configuration

FEWEST_SPHERES = 4  # from which their own motion can be told from drift
FEWEST_FOR_A_SLOPE = 30
OUTLYING = 3  # times the median distance from the drift
PROBES = 300  # spheres of the earlier stack, with which a shift is looked for
QUICK_PROBES = 50
FARTHEST = 8  # spacings
BINS_PER_SPACING = 5
PEAKS_TRIED = 12
ALIKE = 3  # standard errors between two radii
LEAST_OVERLAP = 0.3  # of the spheres, for a shift to be believed


@dataclass(frozen=True)
class Drift:
    """A shift (z, y, x) in µm that is linear in depth, as a stack's planes are taken one after another."""

    depth: float
    shift: np.ndarray
    """At that depth."""
    slope: np.ndarray

    @classmethod
    def fit(cls, depths: np.ndarray, displacements: np.ndarray) -> "Drift":
        """By least squares, without the few spheres that have gone much further than the others."""
        depth = float(depths.mean())
        drift = cls(depth, np.median(displacements, axis=0), np.zeros(3))
        terms = np.column_stack([np.ones(len(depths)), depths - depth])[:, : _terms(len(depths))]
        for _ in range(2):
            distances = np.linalg.norm(displacements - drift.at(depths), axis=1)
            usual = distances <= OUTLYING * np.median(distances)
            shift, *slope = np.linalg.lstsq(terms[usual], displacements[usual])[0]
            drift = cls(depth, shift, slope[0] if slope else np.zeros(3))
        return drift

    def at(self, depths: np.ndarray) -> np.ndarray:
        return self.shift + np.outer(depths - self.depth, self.slope)

    def carry(self, centres: np.ndarray) -> np.ndarray:
        return centres + self.at(centres[:, 0])


def own_displacements(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Between the same spheres' centres, with the drift taken off.

    A fitted drift takes a little of the spheres' own motion with it, which is given back.
    """
    count = len(before)
    drift = Drift.fit(before[:, 0], after - before)
    return (after - drift.carry(before)) * np.sqrt(count / (count - _terms(count)))


def _terms(spheres: int) -> int:
    return 2 if spheres >= FEWEST_FOR_A_SLOPE else 1


def find_shift(before: Configuration, after: Configuration) -> np.ndarray:
    """The shift that lays one stack on the next, before any sphere is linked. It may exceed their spacing.

    In a crystal every lattice vector fits nearly as well, so a far shift has to be clearly better than the near one.
    """
    rows = np.flatnonzero(before.trusted)
    rows = rows[:: 1 + len(rows) // PROBES]
    near, near_misfit = _settled(before, after, rows, np.zeros(3))
    guesses = _most_promising(before, after, rows, _correlation_peaks(before, after, rows))
    others = [_settled(before, after, rows, guess) for guess in guesses]
    far, far_misfit = min(others, key=lambda pair: pair[1], default=(near, near_misfit))
    by_chance = 0.3 + 6 / np.sqrt(len(rows))
    return far if far_misfit < near_misfit - by_chance else near


def _correlation_peaks(before: Configuration, after: Configuration, rows: np.ndarray) -> np.ndarray:
    """The commonest vectors from a sphere of one stack to one of the same size in the next."""
    reach = FARTHEST * before.spacing
    pairs = cKDTree(before.centres[rows]).sparse_distance_matrix(after.tree, reach, output_type="ndarray")
    earlier = rows[pairs["i"]]
    later = pairs["j"]
    allowed = ALIKE * np.hypot(before.radius_errors[earlier], after.radius_errors[later])
    alike = np.abs(before.radii[earlier] - after.radii[later]) <= allowed
    vectors = after.centres[later[alike]] - before.centres[earlier[alike]]
    bins = 2 * FARTHEST * BINS_PER_SPACING + 1
    counts, edges = np.histogramdd(vectors, bins, [(-reach, reach)] * 3)
    middles = (edges[0][1:] + edges[0][:-1]) / 2
    z, y, x = np.ix_(*(np.clip(1 - np.abs(middles) / side, LEAST_OVERLAP, 1) for side in after.size + before.radius))
    counts = ndimage.gaussian_filter(counts, 0.7) / (z * y * x)  # the further the shift, the less the stacks overlap
    return middles[np.argwhere((counts == ndimage.maximum_filter(counts, 3)) & (counts > counts.max() / 2))]


def _most_promising(before: Configuration, after: Configuration, rows: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """A crystal of one size has a peak for each lattice vector. Only the true one repeats its disorder too."""
    if len(shifts) <= PEAKS_TRIED:
        return shifts
    probes = before.centres[rows[:: 1 + len(rows) // QUICK_PROBES]]
    places = (probes + shifts[:, None]).reshape(-1, 3)
    inside = after.holds(places).reshape(len(shifts), -1)
    overlaps = inside.mean(axis=1) >= LEAST_OVERLAP
    vectors = (after.centres[after.tree.query(places)[1]] - places).reshape(len(shifts), -1, 3)
    vectors = np.where(inside[..., None], vectors, np.nan)[overlaps]
    apart = np.nanmedian(np.linalg.norm(vectors - np.nanmedian(vectors, axis=1, keepdims=True), axis=2), axis=1)
    return shifts[overlaps][np.argsort(apart, kind="stable")[:PEAKS_TRIED]]


def _settled(
    before: Configuration, after: Configuration, rows: np.ndarray, shift: np.ndarray
) -> tuple[np.ndarray, float]:
    """A guess, moved to where the nearest spheres agree best; and the logarithm of the room that they still fill."""
    for _ in range(4):
        inside = rows[after.holds(before.centres[rows] + shift)]
        if len(inside) < max(FEWEST_SPHERES, LEAST_OVERLAP * len(rows)):
            return shift, np.inf
        nearest = after.tree.query(before.centres[inside] + shift)[1]
        vectors = after.centres[nearest] - before.centres[inside]
        shift = np.median(vectors, axis=0)
    apart = np.quantile(np.linalg.norm(vectors - shift, axis=1), 0.6)
    unlike = np.quantile(np.abs(after.radii[nearest] - before.radii[inside]), 0.6)
    least = 1e-4 * before.radius
    return shift, float(3 * np.log(apart + least) + np.log(unlike + least))
