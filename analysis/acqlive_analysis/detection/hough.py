"""The Hough transform for spheres (Jenkins & Egelhaaf, §4.2.3).

Every piece of edge votes for the point that lies one radius along its normal, towards the bright side. A sphere's
votes meet at its centre, whether it is solid or a shell. An edge counts by its area and not by its contrast,
so a dim sphere scores as high as a bright one.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.ndimage import map_coordinates

from acqlive_analysis.detection.ghosts import are_spheres, is_uneven_light
from acqlive_analysis.detection.maxima import local_maxima, typical_height
from acqlive_analysis.detection.overlaps import apart, shared_volume
from acqlive_analysis.detection.three_point import three_point
from acqlive_analysis.kernels.bandpass import blur, gaussian_taps, smooth
from acqlive_analysis.kernels.close_pairs import close_pairs
from acqlive_analysis.kernels.declaring import Doubles1D, Singles2D, Singles3D, inlined, kernel
from acqlive_analysis.kernels.threads import each, in_chunks
from acqlive_analysis.stack import Stack

SIGNIFICANT = 3.0  # standard deviations of the noise in one component of the gradient
EDGE_WIDTH = 0.12  # of a radius: the smoothing before edges are looked for
TOLERANCE = 0.18  # of a radius: how near a vote has to come
STEP = 1.2  # the factor between the radii that are tried
FEW = 30  # among more spheres of a size, a ghost is told by being less clear than they
LEAST_SHARE = 0.04  # of a sphere's surface: blur and neighbours hide most of it, but chance shows less than this
SMALLEST_RADIUS = 1.3  # pixels: a smaller sphere has no edge to take a normal from
PEAK_SEPARATION = 0.4  # of a radius
RADIUS_TIE = 0.05  # in the logarithm of the votes: a sphere between two radii must not lose to both by noise
CLOSEST = 0.85  # of the contact distance: nearer candidates are one sphere, as these radii are only rough
CLOSEST_SHELLS = 0.75  # the same for shells, which blur makes look larger
# The gaps between spheres are roundish too, and so are the necks that blur makes. But they are less clear than their
# neighbours, and reach into several of them. So the more a candidate lies within clearer ones, the clearer it must be.
OVERLAPS = (0, 0.1)  # of its volume
LEAST_CLARITY = (0.3, 0.7)  # of the typical share of the surface, at those overlaps
WEAKEST_SURE = 0.25  # of the best candidate's merit, for one that is beyond doubt
SURE_CLARITY = 0.7  # of the typical share of the surface, likewise

SubVoxelEstimator = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From an accumulator and the cells of its peaks to their centres, in cells."""


@dataclass(frozen=True)
class Votes:
    """The accumulator for one radius: the share of a sphere's surface that is seen as edge, by its centre."""

    shares: np.ndarray
    cell_um: np.ndarray
    radius: float
    corner_um: np.ndarray
    """Where the first cell lies."""

    def at(self, centres_um: np.ndarray) -> np.ndarray:
        return map_coordinates(self.shares, ((centres_um - self.corner_um) / self.cell_um).T, order=1, mode="nearest")


class Found(NamedTuple):
    """Lengths are µm."""

    centres: np.ndarray
    radii: np.ndarray
    shares: np.ndarray
    """Of each sphere's surface, that which was seen as edge."""

    def where(self, kept: np.ndarray) -> "Found":
        return Found(*(part[kept] for part in self))

    @property
    def evidence(self) -> float:
        """The volume that the spheres explain, each counted by how clear it is."""
        return float(self.shares**2 @ self.radii**3)


def find_spheres(
    stack: Stack,
    smallest: float,
    largest: float,
    hollow: float,
    edge: float,
    sub_voxel: SubVoxelEstimator,
    outside_too: bool = False,
) -> Found:
    """Those with radii from `smallest` to `largest`; on request also those whose centres lie outside the stack.

    The votes come from the edge that lies `edge` radii from a sphere's centre. If that is negative, it is an inner one.
    """
    edges = find_edges(stack, EDGE_WIDTH * np.sqrt(smallest * largest))
    by_radius = []
    radii = smallest * edge, largest * edge
    for found, radius in _peaks_by_radius(edges, stack, *radii, LEAST_SHARE, sub_voxel, outside_too):
        nearest = np.rint(found.centres / stack.voxel).astype(int)
        outside = outside_too & ((nearest < 0) | (nearest >= stack.shape)).any(axis=1)
        size = radius / abs(edge) / stack.voxel
        kept = ~outside
        kept[kept] = are_spheres(stack, nearest[kept], size, hollow)
        if kept.sum() < FEW:
            kept[kept] = ~is_uneven_light(stack, nearest[kept], size)
        real = found.where(kept | outside)
        by_radius.append(real._replace(radii=real.radii / abs(edge)))
    found = _without_overlaps(by_radius, CLOSEST_SHELLS if hollow else CLOSEST)
    pairs = close_pairs(found.centres, found.radii)
    lesser, greater = np.where(found.shares[pairs[:, :1]] < found.shares[pairs[:, 1:]], pairs, pairs[:, ::-1]).T
    crowded = np.bincount(lesser, shared_volume(found.centres, found.radii, lesser, greater), len(found.radii))
    return found.where(found.shares >= np.interp(crowded, OVERLAPS, LEAST_CLARITY) * typical_height(found.shares))


def strongest_spheres(stack: Stack, smallest: float, largest: float) -> tuple[Found, Found]:
    """The bright spheres and the dark cavities that are beyond doubt, whatever their insides look like."""
    edges = find_edges(stack, EDGE_WIDTH * np.sqrt(smallest * largest))

    def on(side: int) -> Found:
        by_radius = _peaks_by_radius(
            edges, stack, side * smallest, side * largest, 2 * LEAST_SHARE, partial(three_point, gaussian=True)
        )
        found = _without_overlaps([found for found, _ in by_radius], CLOSEST, weakest=WEAKEST_SURE)
        if not len(found.radii):
            return found
        typical = np.quantile(found.shares, 0.5, weights=found.shares**2 * found.radii**3, method="inverted_cdf")
        return found.where(found.shares > SURE_CLARITY * typical)

    bright, dark = each(on, (1, -1))
    return bright, dark


def _peaks_by_radius(
    edges: np.ndarray,
    stack: Stack,
    smallest: float,
    largest: float,
    least: float,
    sub_voxel: SubVoxelEstimator,
    outside_too: bool = False,
) -> Iterator[tuple[Found, float]]:
    """The peaks at each radius in turn, with only three accumulators in memory. Cavities have negative radii."""
    low = max(abs(smallest), SMALLEST_RADIUS * stack.voxel[1:].min())
    steps = int(max(np.ceil(np.log(abs(largest) / low) / np.log(STEP)), 1))
    distances = np.sign(smallest) * low * STEP ** np.arange(-1, steps + 1)
    accumulators = (vote(edges, stack, distance, outside_too) for distance in distances)
    here = next(accumulators)
    above = next(accumulators)
    for votes in accumulators:
        below = here
        here = above
        above = votes
        yield _peaks(below, here, above, least, sub_voxel), here.radius


def _without_overlaps(by_radius: list[Found], share: float, weakest: float = 0.0) -> Found:
    """Those not within this `share` of contact with a better one, nor below the `weakest` share of the best."""
    found = Found(*(np.concatenate(part) for part in zip(*by_radius, strict=True)))
    # The larger is favoured, as blur makes small ghosts at the poles of real spheres.
    merit = found.shares * np.sqrt(found.radii)
    strong = merit >= weakest * merit.max(initial=0)
    found = found.where(strong)
    merit = merit[strong]
    return found.where(apart(found.centres, found.radii, merit, share))


def _peaks(below: Votes, here: Votes, above: Votes, least: float, sub_voxel: SubVoxelEstimator) -> Found:
    """The spheres that get more votes at this radius than at the next smaller and larger one."""
    peaks = local_maxima(here.shares, np.maximum(PEAK_SEPARATION * here.radius / here.cell_um, 1), least)
    places = here.corner_um + peaks * here.cell_um
    # Radii compete by area: an edge is a larger share of a smaller sphere, which would make them all too small.
    logs = np.log([votes.at(places) * votes.radius**2 + 1e-9 for votes in (below, here, above)])
    best = (logs[1] > logs[0] - RADIUS_TIE) & (logs[1] > logs[2] - RADIUS_TIE)
    peaks = peaks[best]
    before, at, after = logs[:, best]
    centres = here.corner_um + sub_voxel(here.shares, peaks) * here.cell_um
    # The vertex of the parabola through the three logarithms, in steps of the radius.
    vertex = (before - after) / np.minimum(2 * before - 4 * at + 2 * after, -1e-9)
    radii = here.radius * STEP ** vertex.clip(-1, 1)
    return Found(centres, radii, here.shares[tuple(peaks.T)])


def find_edges(stack: Stack, width_um: float) -> np.ndarray:
    """Rows of position (z, y, x), unit normal and area, in µm: the ridges of the gradient at this smoothing."""
    widths = np.maximum(width_um / stack.voxel, [0.5, 0.8, 0.8])
    taps = [gaussian_taps(width) for width in widths]
    deviation, correlated = stack.noise
    slope = np.gradient(np.pad(taps[2], 2), stack.voxel[2])
    noise = deviation * np.sqrt(correlated) * np.prod([np.linalg.norm(axis) for axis in (*taps[:2], slope)])
    image = blur(stack.grey, widths)
    least = max(SIGNIFICANT * noise, 1e-3 * float(np.ptp(image[:, ::4, ::4])) / stack.voxel[2])  # if there is no noise
    return np.concatenate(in_chunks(_ridges, len(image), image, stack.voxel, least, size=8))


def vote(edges: np.ndarray, stack: Stack, distance: float, outside_too: bool = False) -> Votes:
    """Each edge votes at this `distance` towards its bright side, or, if that is negative, towards its dark one."""
    radius = abs(distance)
    cell = np.maximum(1.2 * TOLERANCE * radius, stack.voxel)
    margin = np.ceil(radius / cell).astype(int) * outside_too
    inside = np.ceil(np.subtract(stack.shape, 1) * stack.voxel / cell).astype(int) + 1
    counts = np.zeros(inside + 2 * margin, np.float32)
    _cast(counts, edges, distance, cell, -margin * cell)
    # Sharing a vote between cells has spread it already, by a variance of 1/6 of a cell squared.
    widths = np.sqrt(np.maximum((TOLERANCE * radius / cell) ** 2 - 1 / 6, 0.25))
    # A whole surface, 4πr², that votes for one point then gives a peak of height 1.
    per_area = np.prod(np.sqrt(2 * np.pi * (widths**2 + 1 / 6))) / (4 * np.pi * radius**2)
    taps = [gaussian_taps(width) for width in widths]
    return Votes(smooth(counts, [per_area * taps[0], *taps[1:]]), cell, radius, -margin * cell)


@inlined
def _gradient(out: np.ndarray, image: np.ndarray, z: int, voxel: np.ndarray) -> None:
    """(4, y, x): the gradient in one plane, and its length. It is taken to one side at a face."""
    depth, height, width = image.shape
    above, below = max(z - 1, 0), min(z + 1, depth - 1)
    per_z, per_x = np.float32(1 / ((below - above) * voxel[0])), np.float32(0.5 / voxel[2])
    for y in range(height):
        up, down = max(y - 1, 0), min(y + 1, height - 1)
        per_y, row = np.float32(1 / ((down - up) * voxel[1])), image[z, y]
        for x in range(1, width - 1):
            out[2, y, x] = (row[x + 1] - row[x - 1]) * per_x
        out[2, y, 0], out[2, y, -1] = 2 * (row[1] - row[0]) * per_x, 2 * (row[-1] - row[-2]) * per_x
        for x in range(width):
            gz, gy = (image[below, y, x] - image[above, y, x]) * per_z, (image[z, down, x] - image[z, up, x]) * per_y
            out[0, y, x], out[1, y, x], out[3, y, x] = gz, gy, np.sqrt(gz * gz + gy * gy + out[2, y, x] ** 2)


@kernel
def _ridges(start: int, stop: int, image: Singles3D, voxel: Doubles1D, least: float) -> np.ndarray:
    """Canny's edges: voxels whose gradient is steeper than that one voxel ahead and behind."""
    depth, height, width = image.shape
    near, found, count = np.empty((3, 4, height, width), np.float32), np.empty((4096, 7), np.float32), 0
    for z in range(start - 2, stop):
        _gradient(near[(z + 1) % 3], image, min(max(z + 1, 0), depth - 1), voxel)
        if z < max(start, 1) or z == depth - 1:
            continue
        own = near[z % 3]
        if len(found) < count + height * width:
            grown = np.empty((2 * count + height * width, 7), np.float32)
            for k in range(7 * count):
                grown[k // 7, k % 7] = found[k // 7, k % 7]
            found = grown
        for y in range(1, height - 1):
            for x in range(1, width - 1):
                steepness = own[3, y, x]
                if steepness <= least:
                    continue
                nz, ny, nx = own[0, y, x] / steepness, own[1, y, x] / steepness, own[2, y, x] / steepness
                step = 1 / np.sqrt((nz / voxel[0]) ** 2 + (ny / voxel[1]) ** 2 + (nx / voxel[2]) ** 2)
                dz, dy, dx = step * nz / voxel[0], step * ny / voxel[1], step * nx / voxel[2]
                ahead = _steepness(near, z, y, x, dz, dy, dx)
                if ahead >= steepness:
                    continue
                behind = _steepness(near, z, y, x, -dz, -dy, -dx)
                if behind > steepness:
                    continue
                shift = (behind - ahead) / (2 * behind - 4 * steepness + 2 * ahead)
                row = found[count]
                row[0], row[1] = (z + shift * dz) * voxel[0], (y + shift * dy) * voxel[1]
                row[2], row[3], row[4], row[5] = (x + shift * dx) * voxel[2], nz, ny, nx
                row[6] = voxel[0] * voxel[1] * voxel[2] / step
                count += 1
    return found[:count]


@inlined
def _steepness(near: np.ndarray, z: int, y: int, x: int, dz: float, dy: float, dx: float) -> float:
    """The gradient's length at up to a voxel from (z, y, x), by linear interpolation."""
    v, u, value = y + (1 if dy > 0 else -1), x + (1 if dx > 0 else -1), 0.0
    for plane, share in ((z % 3, 1 - abs(dz)), ((z + (1 if dz > 0 else 2)) % 3, abs(dz))):
        own = near[plane, 3, y, x] + abs(dx) * (near[plane, 3, y, u] - near[plane, 3, y, x])
        other = near[plane, 3, v, x] + abs(dx) * (near[plane, 3, v, u] - near[plane, 3, v, x])
        value += share * (own + abs(dy) * (other - own))
    return value


@kernel
def _cast(counts: Singles3D, edges: Singles2D, radius: float, cell: Doubles1D, corner: Doubles1D) -> None:
    """Share each edge's area between the eight cells around its vote."""
    depth, height, width = counts.shape
    for i in range(len(edges)):
        z = (edges[i, 0] + radius * edges[i, 3] - corner[0]) / cell[0]
        y = (edges[i, 1] + radius * edges[i, 4] - corner[1]) / cell[1]
        x = (edges[i, 2] + radius * edges[i, 5] - corner[2]) / cell[2]
        if 0 <= z < depth - 1 and 0 <= y < height - 1 and 0 <= x < width - 1:
            w, v, u = int(z), int(y), int(x)
            for plane, along in ((w, 1 - (z - w)), (w + 1, z - w)):
                for row, down in ((v, 1 - (y - v)), (v + 1, y - v)):
                    share = edges[i, 6] * along * down
                    counts[plane, row, u] += share * (1 - (x - u))
                    counts[plane, row, u + 1] += share * (x - u)
