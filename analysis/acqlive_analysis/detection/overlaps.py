"""Spheres that claim the same room: which they are, how much they share, and which of them stays."""

import numpy as np

from acqlive_analysis.kernels.close_pairs import close_pairs
from acqlive_analysis.kernels.declaring import Flags, Integers2D, kernel

SAME_PLACE = 0.7  # of the contact distance: no error in the radii brings two true spheres this close


def distinct(centres: np.ndarray, closest: np.ndarray | float, merit: np.ndarray) -> np.ndarray:
    """A mask that leaves, of any centres nearer to each other than `closest`, the one of most merit."""
    return _best_of_pairs(close_pairs(centres / closest, np.full(len(centres), 0.5)), merit)


def apart(centres: np.ndarray, radii: np.ndarray, merit: np.ndarray, share: float = SAME_PLACE) -> np.ndarray:
    """A mask that leaves, of any spheres nearer than this share of their contact distance, the one of most merit."""
    return _best_of_pairs(close_pairs(centres, share * radii), merit)


def shared_volume(centres: np.ndarray, radii: np.ndarray, own: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The share of each of the spheres in the rows `own` that lies within the `other`.

    For radii r and s at a distance d, the lens has the volume π (r + s - d)² (d² + 2 d (r + s) - 3 (r - s)²) / 12 d.
    """
    r = radii[own]
    s = radii[other]
    d = np.linalg.norm(centres[own] - centres[other], axis=1).clip(np.abs(r - s) + 1e-9, r + s)
    return (r + s - d) ** 2 * (d * d + 2 * d * (r + s) - 3 * (r - s) ** 2) / (16 * d * r**3)


def _best_of_pairs(pairs: np.ndarray, merit: np.ndarray) -> np.ndarray:
    pairs = np.where((merit[pairs[:, :1]] >= merit[pairs[:, 1:]]), pairs, pairs[:, ::-1])
    keep = np.ones(len(merit), bool)
    _drop_lesser(keep, pairs[np.lexsort((pairs[:, 0], -merit[pairs[:, 0]]))].astype(np.int64))
    return keep


@kernel
def _drop_lesser(keep: Flags, pairs: Integers2D) -> None:
    for i in range(len(pairs)):
        keep[pairs[i, 1]] &= not keep[pairs[i, 0]]
