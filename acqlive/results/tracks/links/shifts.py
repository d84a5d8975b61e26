"""The shifts that may lay one stack on the next, before any sphere is linked. They may exceed the spheres' spacing."""

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from acqlive.results.tracks.configuration import FEWEST_SPHERES, Configuration
from acqlive.results.tracks.links.radii import Likeness

PROBES = 300  # spheres of the earlier stack, with which a shift is looked for
QUICK_PROBES = 60
CAREFUL_PROBES = 600
CAREFULLY_RANKED = 30  # shifts
FARTHEST = 8  # spacings
BINS_PER_SPACING = 5
LEAST_OVERLAP = 0.3  # of the spheres, for a shift to be believed


def likely_shifts(before: Configuration, after: Configuration) -> np.ndarray:
    """(shift, 3), the best first. A crystal has one for each lattice vector.

    Only the true one repeats its disorder and its radii too, and they are ranked by those.
    """
    rows = np.flatnonzero(before.trusted)
    shifts = _correlation_peaks(before, after, rows[:: 1 + len(rows) // PROBES])
    shifts = _ranked(before, after, rows[:: 1 + len(rows) // QUICK_PROBES], shifts)
    return _ranked(before, after, rows[:: 1 + len(rows) // CAREFUL_PROBES], shifts[:CAREFULLY_RANKED])


def _ranked(before: Configuration, after: Configuration, probes: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Each is first moved to where the nearest spheres agree best."""
    places = before.centres[probes] + shifts[:, None]
    inside = after.holds(places.reshape(-1, 3)).reshape(places.shape[:2])
    overlaps = inside.sum(axis=1) >= max(LEAST_OVERLAP * len(probes), FEWEST_SPHERES)
    if not overlaps.any():
        return shifts[:0]
    nearest = after.tree.query(places[overlaps])[1]
    vectors = np.where(inside[overlaps, :, None], after.centres[nearest] - before.centres[probes], np.nan)
    shifts = _medians(vectors)
    apart = _medians(np.linalg.norm(vectors - shifts[:, None], axis=2))
    unlike = _medians(np.where(inside[overlaps], np.abs(after.radii[nearest] - before.radii[probes]), np.nan))
    least = 1e-4 * before.radius
    return shifts[np.argsort((apart + least) ** 3 * (unlike + least), kind="stable")]


def _medians(values: np.ndarray) -> np.ndarray:
    """Along the second axis, without the NaN. It is many times quicker than `nanmedian`."""
    middle = (~np.isnan(values)).sum(axis=1, keepdims=True) // 2
    return np.take_along_axis(np.sort(values, axis=1), middle, axis=1)[:, 0]


def _correlation_peaks(before: Configuration, after: Configuration, rows: np.ndarray) -> np.ndarray:
    """The commonest vectors from a sphere of one stack to one of the same size in the next."""
    reach = FARTHEST * before.spacing
    width = before.spacing / BINS_PER_SPACING
    pairs = cKDTree(before.centres[rows]).sparse_distance_matrix(after.tree, reach, output_type="ndarray")
    earlier = rows[pairs["i"]]
    later = pairs["j"]
    likeness = Likeness(before, after, excess=(np.std(before.radii[rows]) / 4) ** 2)
    middles = width * np.arange(-FARTHEST * BINS_PER_SPACING, FARTHEST * BINS_PER_SPACING + 1)
    shape = (len(middles),) * 3
    bins = np.rint((after.centres[later] - before.centres[earlier] + reach) / width).astype(int)
    votes = likeness.odds(earlier, later).clip(max=10)  # or one sphere of a rare size would outvote the rest
    counts = np.bincount(np.ravel_multi_index(tuple(bins.T), shape), votes, np.prod(shape)).reshape(shape)
    sides = np.ptp(after.box, axis=0) + before.radius
    z, y, x = np.ix_(*(np.clip(1 - np.abs(middles) / side, LEAST_OVERLAP, 1) for side in sides))
    counts = ndimage.gaussian_filter(counts, 0.7) / (z * y * x)  # the further the shift, the less the stacks overlap
    return middles[np.argwhere((counts == ndimage.maximum_filter(counts, 3)) & (counts > counts.max() / 3))]
