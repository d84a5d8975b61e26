"""Join the tiles of one time point into one set of particles, in the frame of the XY stage.

A sphere's x and y are the stage's position at which it would be in the middle of the field. A stage is far less exact
than the coordinates, so the spheres that two tiles share say how those really lie against each other.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsqr
from scipy.spatial import cKDTree

from acqlive.files.stage_position import Axes, StagePosition
from acqlive_analysis.table import COVARIANCE_COLUMNS, flagged, positions

STAGE_ERROR_UM = 3.0  # between two tiles, at most
SAME_SPHERE = 0.5  # of the smallest diameter: two spheres cannot be so near each other
IN_REGISTER = 0.1  # of that diameter
FEWEST_SHARED = 4
MOST_SHARED = 0.5  # of the whole spheres in an overlap have to be in register
MOST_PROBES = 500
TIE_BREAK = 1e-3  # between equal claims, the tile with the nearer middle wins


@dataclass(frozen=True)
class Tile:
    """Points are (z, y, x) in µm, in the stage's frame."""

    position: int
    table: pd.DataFrame
    middle: np.ndarray
    size: np.ndarray
    """Along the image's own axes."""
    turn: np.ndarray
    """3 x 3, from those to the stage's."""

    @classmethod
    def placed(
        cls, position: int, table: pd.DataFrame, size: np.ndarray, stage: StagePosition, axes: Axes, top_um: float
    ) -> "Tile":
        """`top_um` is the depth that becomes z = 0."""
        turn = np.eye(3)
        turn[1:, 1:] = axes
        middle = np.array([stage.depth_um - top_um + size[0] / 2, stage.y_um, stage.x_um], float)
        covariances = np.empty((len(table), 3, 3))
        for name, (i, j) in COVARIANCE_COLUMNS.items():
            covariances[:, i, j] = covariances[:, j, i] = table[name]
        covariances = turn @ covariances @ turn.T
        columns = dict(zip("zyx", ((positions(table) - size / 2) @ turn.T + middle).T, strict=True))
        columns |= {name: covariances[:, i, j] for name, (i, j) in COVARIANCE_COLUMNS.items()}
        bounds = table[["paper_bound_y", "paper_bound_x"]].to_numpy(float) ** 2 @ (turn[1:, 1:] ** 2).T
        columns |= dict(zip(("paper_bound_y", "paper_bound_x"), np.sqrt(bounds).T, strict=True))
        return cls(position, table.assign(**columns), middle, size, turn)

    @property
    def centres(self) -> np.ndarray:
        return positions(self.table)

    @property
    def reach(self) -> np.ndarray:
        """From its middle to its furthest corner, along each axis of the stage."""
        return np.abs(self.turn) @ self.size / 2

    def shifted(self, by: np.ndarray) -> "Tile":
        table = self.table.assign(**dict(zip("zyx", (self.centres + by).T, strict=True)))
        return replace(self, table=table, middle=self.middle + by)

    def margins(self, points: np.ndarray) -> np.ndarray:
        """(point, axis): how far each lies inside the faces. It is negative outside."""
        return self.size / 2 - np.abs((points - self.middle) @ self.turn)

    def claim(self, points: np.ndarray, diameter: float) -> np.ndarray:
        """How well it sees each point: by the product of its margins, of which any over a diameter is as good."""
        margins = self.margins(points)
        inside = np.prod(margins.clip(0, diameter), axis=1) + margins.min(axis=1).clip(max=0)
        return inside + TIE_BREAK * diameter**2 * margins[:, 1:].min(axis=1)


@dataclass(frozen=True)
class Stitched:
    table: pd.DataFrame
    box: np.ndarray
    """The lowest and the highest corner."""
    unregistered: list[tuple[int, int]]
    """The positions that overlap, but whose spheres do not show how."""


def stitch(tiles: Sequence[Tile], diameter: float) -> Stitched:
    """Each sphere is kept from the tile that sees it best. `diameter` is the smallest."""
    middles = np.array([tile.middle for tile in tiles])
    reach = 2 * max(tile.reach.max() for tile in tiles) + STAGE_ERROR_UM
    near = sorted(cKDTree(middles).query_pairs(reach, p=np.inf))
    pairs = [
        (i, j)
        for i, j in near
        if (np.abs(middles[i] - middles[j]) < tiles[i].reach + tiles[j].reach + STAGE_ERROR_UM).all()
    ]
    offsets = {(i, j): _offset(tiles[i], tiles[j], diameter) for i, j in pairs}
    known = {pair: offset for pair, (offset, _) in offsets.items() if offset is not None}
    tiles = [tile.shifted(shift) for tile, shift in zip(tiles, _shifts(len(tiles), known), strict=True)]
    kept = [np.ones(len(tile.table), bool) for tile in tiles]
    for i, j in pairs:
        one, other = _kept_of_two(tiles[i], tiles[j], diameter)
        kept[i] &= one
        kept[j] &= other
    table = pd.concat([tile.table[rows] for tile, rows in zip(tiles, kept, strict=True)], ignore_index=True)
    corners = np.array([tile.middle + side * tile.reach for tile in tiles for side in (-1, 1)])
    # Tiles that only touch at a corner, or that are held by their other neighbours, need no overlap of their own.
    links = _links(len(tiles), list(known))
    _, groups = connected_components(links.T @ links)
    loose = [
        (tiles[i].position, tiles[j].position)
        for (i, j), (_, seen) in offsets.items()
        if seen and groups[i] != groups[j]
    ]
    return Stitched(table, np.array([corners.min(axis=0), corners.max(axis=0)]), loose)


def _offset(one: Tile, other: Tile, diameter: float) -> tuple[np.ndarray | None, int]:
    """From the spheres of the second tile to the same in the first; and how many of the first lie in the overlap."""
    own, others = (tile.centres[~flagged(tile.table, "edge")] for tile in (one, other))
    seen = int((other.margins(one.centres).min(axis=1) > 0).sum())
    own = own[other.margins(own).min(axis=1) > -STAGE_ERROR_UM]
    own = own[:: 1 + len(own) // MOST_PROBES]
    tree = cKDTree(others)
    near = cKDTree(own).sparse_distance_matrix(tree, STAGE_ERROR_UM, output_type="ndarray")
    if len(near) < FEWEST_SHARED:
        return None, seen
    vectors = own[near["i"]] - others[near["j"]]
    # A crystal is in register at each lattice vector too. Only the true offset repeats its disorder, so small
    # distances count most.
    width = IN_REGISTER * diameter
    candidates = cKDTree(vectors)
    votes = sum(candidates.query_ball_point(vectors, width / 2**n, return_length=True) * 2**n for n in range(3))
    agreeing = vectors[candidates.query_ball_point(vectors[np.argmax(votes)], width)]
    offset = np.median(agreeing, axis=0)
    expected = np.sum(other.margins(own - offset).min(axis=1) > diameter / 2)
    return (offset if len(agreeing) >= max(FEWEST_SHARED, MOST_SHARED * expected) else None), seen


def _links(tiles: int, pairs: list[tuple[int, int]]) -> sparse.csr_array:
    """(pair, tile): -1 for the first of each pair, and 1 for the second."""
    rows = np.repeat(np.arange(len(pairs)), 2)
    return sparse.csr_array(
        (np.tile([-1.0, 1.0], len(pairs)), (rows, np.ravel(pairs).astype(int))), (len(pairs), tiles)
    )


def _shifts(tiles: int, offsets: dict[tuple[int, int], np.ndarray]) -> np.ndarray:
    """The smallest that give these offsets, so that the joined tiles stay where the stage says on average."""
    if not offsets:
        return np.zeros((tiles, 3))
    links = _links(tiles, list(offsets))
    return np.column_stack([lsqr(links, axis, atol=1e-12, btol=1e-12)[0] for axis in np.transpose([*offsets.values()])])


def _kept_of_two(one: Tile, other: Tile, diameter: float) -> tuple[np.ndarray, np.ndarray]:
    """The overlap is divided between them. A sphere that both have found is judged by one place, so it is kept once."""
    own, others = one.centres.copy(), other.centres.copy()
    apart, nearest = cKDTree(others).query(own, distance_upper_bound=SAME_SPHERE * diameter)
    both = np.isfinite(apart)
    own[both] = others[nearest[both]] = (own[both] + others[nearest[both]]) / 2
    # One that the other tile could not have found is kept, wherever it lies.
    unseen = ~both & (other.margins(own).min(axis=1) < 0)
    unseen_other = ~np.isin(np.arange(len(others)), nearest[both]) & (one.margins(others).min(axis=1) < 0)
    return (
        unseen | (one.claim(own, diameter) >= other.claim(own, diameter)),
        unseen_other | (other.claim(others, diameter) > one.claim(others, diameter)),
    )
