"""Each particle's own volume, and the holes between them that could hold one more (§5.5)."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.spatial import Delaunay, QhullError, cKDTree

from acqlive_analysis.kernels.declaring import Doubles2D, Integers2D, inlined, kernel
from acqlive_analysis.kernels.threads import in_chunks

FEWEST = 20
DENSE = 0.53  # in a thinner sample, holes the size of a sphere are ordinary
ROOM = 0.85  # of the typical radius
TOO_FEW = "too few particles away from the edges"
TOO_THIN = "the sample is not dense enough"


@dataclass(frozen=True)
class Cells:
    volumes: np.ndarray
    """Of each particle's Voronoi cell; NaN for one that reaches the boundary, or borders on a hole."""
    holes: np.ndarray
    """(hole, 3): where a particle was likely missed, unless it is a true vacancy."""
    why_no_holes: str = ""
    """Why none was looked for."""


def voronoi_cells(centres: np.ndarray, radii: np.ndarray, low: np.ndarray, high: np.ndarray) -> Cells:
    """A cell counts if it lies wholly in the box between two corners."""
    nothing = Cells(np.full(len(centres), np.nan), np.empty((0, 3)), TOO_FEW)
    if len(centres) < FEWEST:
        return nothing
    # A perfect lattice has many points on one sphere, which a hair's breadth of disorder settles.
    points = centres + np.random.default_rng(0).normal(0, 1e-5 * np.median(radii), centres.shape)
    try:
        mesh = Delaunay(points)
    except QhullError:  # all in one plane
        return nothing
    corners = mesh.simplices.astype(np.int64)
    vertices = np.empty((len(corners), 3))
    shares = np.zeros(corners.shape)
    in_chunks(_dual, len(corners), vertices, shares, points, corners)
    volumes = np.bincount(corners.ravel(), shares.ravel(), len(points))
    inside = ((vertices > low) & (vertices < high)).all(axis=1)
    volumes[corners[~inside]] = volumes[mesh.convex_hull] = volumes[mesh.coplanar[:, 0]] = np.nan

    known = np.isfinite(volumes)
    if known.sum() < FEWEST:
        return Cells(volumes, nothing.holes, TOO_FEW)
    if np.median(4 / 3 * np.pi * radii[known] ** 3 / volumes[known]) <= DENSE:
        return Cells(volumes, nothing.holes, TOO_THIN)

    typical = np.median(radii)
    tree = cKDTree(points)
    wide = np.flatnonzero(
        inside & (np.linalg.norm(vertices - points[corners[:, 0]], axis=1) > radii.min() + ROOM * typical)
    )
    distances, nearest = tree.query(vertices[wide], 12)
    room = (distances - radii[nearest]).min(axis=1)
    # Far more room than for one sphere is the end of the sample, such as a cover slip.
    clear = ((vertices[wide] > low + typical / 2) & (vertices[wide] < high - typical / 2)).all(axis=1)
    beyond = cKDTree(vertices[wide[room > 1.6 * typical]]).query(vertices[wide])[0] < 2 * typical
    volumes[corners[wide[room > ROOM * typical]]] = np.nan
    holes = [
        vertices[wide[index]]
        for index in np.argsort(-room)
        if room[index] > ROOM * typical
        and clear[index]
        and not beyond[index]
        and _enclosed(vertices[wide[index]], points[nearest[index]])
    ]
    return Cells(volumes, _distinct(np.reshape(holes, (-1, 3)), 1.5 * np.median(radii)))


def _enclosed(point: np.ndarray, neighbours: np.ndarray) -> bool:
    """Whether its nearest neighbours lie all around it, and not to one side as at a wall."""
    directions = (neighbours - point) / np.linalg.norm(neighbours - point, axis=1)[:, None]
    return bool(np.linalg.norm(directions.mean(axis=0)) < 0.3)


def _distinct(points: np.ndarray, apart: float) -> np.ndarray:
    """The earlier of any two that are closer than this."""
    kept = np.ones(len(points), bool)
    for first, second in sorted(cKDTree(points).query_pairs(apart)):
        kept[second] &= not kept[first]
    return points[kept]


_FACES = np.array([(*face, 6 - sum(face)) for face in combinations(range(4), 3)])


@kernel
def _dual(
    start: int, stop: int, vertices: Doubles2D, shares: Doubles2D, points: Doubles2D, corners: Integers2D
) -> None:
    """Each tetrahedron's circumcentre, and the signed part of each corner's Voronoi cell that it spans.

    That part is a sum of right pyramids: from the corner to an edge's middle, to a face's circumcentre, to the vertex.
    """
    for i in range(start, stop):
        origin = points[corners[i, 0]]
        a, b, c = (
            _less(points[corners[i, 1]], origin),
            _less(points[corners[i, 2]], origin),
            _less(points[corners[i, 3]], origin),
        )
        bc, ca, ab = _cross(b, c), _cross(c, a), _cross(a, b)
        for axis in range(3):
            along = _dot(a, a) * bc[axis] + _dot(b, b) * ca[axis] + _dot(c, c) * ab[axis]
            vertices[i, axis] = origin[axis] + along / (2 * _dot(a, bc))
        for face in _FACES:
            first = points[corners[i, face[0]]]
            normal = _cross(_less(points[corners[i, face[1]]], first), _less(points[corners[i, face[2]]], first))
            height = _dot(normal, _less(vertices[i], first)) * np.sign(
                _dot(normal, _less(points[corners[i, face[3]]], first))
            )
            for turn in range(3):
                one, other, apex = face[turn], face[(turn + 1) % 3], points[corners[i, face[(turn + 2) % 3]]]
                u, v = _less(points[corners[i, one]], apex), _less(points[corners[i, other]], apex)
                pyramid = _dot(_less(u, v), _less(u, v)) * _dot(u, v) * height / (24 * _dot(normal, normal))
                shares[i, one] += pyramid
                shares[i, other] += pyramid


Vector = tuple[float, float, float]


@inlined
def _less(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inlined
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]
