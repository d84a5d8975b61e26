"""Spheres that claim the same room: which they are, how much they share, and which of them stays."""

import numpy as np
from scipy.spatial import cKDTree

from acqlive_analysis.threads import kernel


def distinct(centres: np.ndarray, closest: np.ndarray | float, merit: np.ndarray) -> np.ndarray:
    """A mask that leaves, of any centres nearer to each other than `closest`, the one of most merit."""
    return _winners(cKDTree(centres / closest).query_pairs(1, output_type="ndarray"), merit)


def apart(centres: np.ndarray, radii: np.ndarray, merit: np.ndarray, share: float = 0.7) -> np.ndarray:
    """A mask that leaves, of any spheres nearer than this share of their contact distance, the one of most merit."""
    return _winners(close_pairs(centres, share * radii), merit)


def close_pairs(centres: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """The pairs of rows whose spheres overlap. A few large spheres do not widen the search for all."""
    tree, found, done = cKDTree(centres, balanced_tree=False), [np.empty((0, 2), int)], 0.0
    while (radii > done).any():
        low, done = done, 1.4 * radii[radii > done].min()
        own = np.flatnonzero((radii > low) & (radii <= done))
        near = cKDTree(centres[own], balanced_tree=False).sparse_distance_matrix(
            tree, 2 * radii[own].max(), output_type="ndarray"
        )
        large, small = own[near["i"]], near["j"]
        first = (radii[small] < radii[large]) | ((radii[small] == radii[large]) & (small > large))
        found.append(np.column_stack([large, small])[first & (near["v"] < radii[large] + radii[small])])
    return np.concatenate(found)


def shared_volume(centres: np.ndarray, radii: np.ndarray, own: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The share of each of the spheres in the rows `own` that lies within the `other`."""
    r, s = radii[own], radii[other]
    d = np.linalg.norm(centres[own] - centres[other], axis=1).clip(np.abs(r - s) + 1e-9, r + s)
    return (r + s - d) ** 2 * (d * d + 2 * d * (r + s) - 3 * (r - s) ** 2) / (16 * d * r**3)


def _winners(pairs: np.ndarray, merit: np.ndarray) -> np.ndarray:
    pairs = np.where((merit[pairs[:, :1]] >= merit[pairs[:, 1:]]), pairs, pairs[:, ::-1])
    keep = np.ones(len(merit), bool)
    _knock_out(keep, pairs[np.lexsort((pairs[:, 0], -merit[pairs[:, 0]]))].astype(np.int64))
    return keep


@kernel
def _knock_out(keep: np.ndarray, pairs: np.ndarray) -> None:
    for i in range(len(pairs)):
        keep[pairs[i, 1]] &= not keep[pairs[i, 0]]
