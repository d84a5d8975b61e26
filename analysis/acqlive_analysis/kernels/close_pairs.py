"""Which spheres overlap, from a cell list. Unlike a k-d tree, it uses all the cores."""

import numpy as np

from acqlive_analysis.kernels.boxes import span
from acqlive_analysis.kernels.declaring import Doubles2D, Integers1D, kernel
from acqlive_analysis.kernels.threads import in_chunks

CHUNK_SPHERES = 2000


def close_pairs(centres: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """The pairs of rows whose spheres overlap. A few large spheres do not widen the search for all."""
    if len(radii) < 2:
        return np.empty((0, 2), int)
    if not (np.isfinite(centres).all() and np.isfinite(radii).all() and radii.min() >= 0):
        raise ValueError("Every particle must have a finite centre and a radius of 0 or more.")
    places = centres - centres.min(axis=0)
    most_along_an_axis = 4 * np.cbrt(len(radii))
    side = max(2 * np.median(radii), places.max() / most_along_an_axis) or 1.0
    spheres = np.column_stack([places, radii]).astype(float) / side
    shape = tuple((spheres[:, :3].max(axis=0).astype(int) + 1).tolist())
    cells = np.ravel_multi_index(tuple(spheres[:, :3].astype(int).T), shape)
    order = np.argsort(cells, kind="stable")
    firsts = np.append(0, np.bincount(cells, minlength=np.prod(shape)).cumsum())
    found = in_chunks(_pairs, len(radii), spheres[order], firsts, shape, size=CHUNK_SPHERES)
    return order[np.concatenate(found).reshape(-1, 2)]


@kernel
def _pairs(start: int, stop: int, spheres: Doubles2D, firsts: Integers1D, shape: tuple[int, int, int]) -> np.ndarray:
    """Each sphere looks for the smaller ones that it touches. They are sorted by cell, and lengths are in cells."""
    found = [0][:0]
    for i in range(start, stop):
        z, y, x, radius = spheres[i, 0], spheres[i, 1], spheres[i, 2], spheres[i, 3]
        reach = 2 * radius + 0.5  # to the middle of a cell
        left, right = span(x - 0.5, reach, shape[2])
        for layer in range(*span(z - 0.5, reach, shape[0])):
            for row in range(*span(y - 0.5, reach, shape[1])):
                cell = (layer * shape[1] + row) * shape[2]
                for j in range(firsts[cell + left], firsts[cell + right]):
                    other = spheres[j, 3]
                    squared = (spheres[j, 0] - z) ** 2 + (spheres[j, 1] - y) ** 2 + (spheres[j, 2] - x) ** 2
                    if (squared < (radius + other) ** 2) & ((other < radius) | ((other == radius) & (i < j))):
                        found.append(i)
                        found.append(j)
    return np.array(found, np.int64)
