"""The slopes of the image by the PSF's weights, and by what all spheres share, in a sample of columns."""

from enum import IntEnum
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix
from scipy.spatial import cKDTree

from acqlive_analysis.kernels.lanes import LANES, load, spread, store
from acqlive_analysis.kernels.threads import in_chunks, kernel, together
from acqlive_analysis.refinement.joint.fit_data import FitData
from acqlive_analysis.refinement.joint.footprint import locate_column
from acqlive_analysis.refinement.joint.one_sphere import (
    BRIGHTNESS,
    RADIUS,
    X,
    Y,
    Z,
    interpolate_profile,
    new_profile,
)
from acqlive_analysis.refinement.joint.psf import PSF
from acqlive_analysis.refinement.joint.templates import Discs, Templates


class Shared(IntEnum):
    """What can change in all spheres' images alike, apart from the PSF's weights."""

    GROWTH = 0
    HEIGHT = 1
    STRETCH = 2
    """Along z, of the spheres and not of the PSF."""
    CORE = 3
    LEAN_Y = 4
    """Of the whole image, as drift causes it."""
    LEAN_X = 5
    # The model has none of the rest. They are there so that a lopsided PSF does not pass for the above.
    MOVE_Y = 6
    MOVE_X = 7
    TILT_Y = 8
    TILT_X = 9
    OVAL = 10
    OBLIQUE_OVAL = 11


def plane_products(
    data: FitData,
    columns: tuple[np.ndarray, np.ndarray],
    spheres: np.ndarray,
    psf: PSF,
    discs: Discs,
    other_core: Discs | None,
    templates: Templates | None,
) -> np.ndarray:
    """For each plane, the weighted products of the slopes by each weight, those by the `Shared`, and the residual.

    The core's is 0 without an `other_core`, and the sideways ones are without `templates`.

    They are taken about their best parabolas, which leaves the plane's background as free as it is in the model.
    Were it less free here, the two would hand the light of a crystal's tilted layers back and forth.
    """
    voxel = data.stack.voxel
    laterals = len(psf.lateral)
    margin = int(psf.extent[1] / discs.z_step) + 1
    points = np.column_stack(columns) * voxel[1:]
    reach = min(spheres[:, RADIUS].max() + psf.extent[0], (discs.slices.shape[1] - 1.01) * discs.rho_step)
    pairs = cKDTree(points).sparse_distance_matrix(cKDTree(spheres[:, [Y, X]]), reach, output_type="coo_matrix").tocsr()
    shape = ((data.planes - 1) * discs.per_plane + 2 * margin + 1, len(points))
    scales = (discs.smallest, discs.radius_step, discs.rho_step, discs.z_step)

    def sum_dye(slices: np.ndarray) -> np.ndarray:
        dye = np.empty((3, laterals, *shape), np.float32)
        in_chunks(_sum_dye, len(points), dye, pairs.indptr, pairs.indices, pairs.data, spheres, slices, scales, margin)
        return dye

    sideways, dye = together(
        partial(_sideways, data, pairs, points, spheres, templates), partial(sum_dye, discs.slices)
    )
    hollowed = sum_dye(other_core.slices - discs.slices)[0] if other_core else None

    heights = -np.arange(-margin, margin + 1) * discs.z_step
    along = psf.along(heights, 2 * discs.blur).T.astype(np.float32)
    along[along < 1e-12] = 0
    sinking = np.gradient(along, axis=1) / np.float32(discs.z_step)
    mixes = np.tensordot(psf.shares(np.linspace(0, 1, data.planes)), psf.weights, 1).astype(np.float32)
    residual, weight = (image[columns].T.copy() for image in (data.residual, data.weight))
    parabolas = np.linalg.qr(data.fields.parabolas(*columns))[0].T.astype(np.float32, order="C")

    weights = psf.weights[0].size

    def blur(dye: np.ndarray, taps: np.ndarray, start: int, stop: int) -> np.ndarray:
        """(plane, column): the dye under each of these planes' PSF, or under its slope."""
        depth = (stop - start - 1) * discs.per_plane + len(heights)
        weights = np.zeros((laterals, stop - start, depth), np.float32)
        for row, mix in enumerate(mixes[start:stop]):
            weights[:, row, row * discs.per_plane :][:, : len(heights)] = mix @ taps
        return (weights @ dye[:, start * discs.per_plane :][:, :depth]).sum(axis=0)

    def products(start: int, stop: int) -> list[np.ndarray]:
        result = []
        terms = np.zeros((weights + len(Shared) + 1, len(points)), np.float32)
        shared = terms[weights:-1]
        blurred = np.zeros((Shared.LEAN_Y, stop - start, len(points)), np.float32)
        blurred[Shared.GROWTH] = blur(dye[1], along, start, stop)
        blurred[Shared.HEIGHT] = blur(dye[0], sinking, start, stop)
        # A stretch moves each slice of a sphere by its height above the centre. It also thickens it, as is added below.
        blurred[Shared.STRETCH] = blur(dye[2], sinking, start, stop)
        if hollowed is not None:
            blurred[Shared.CORE] = blur(hollowed, along, start, stop)
        roots = np.sqrt(weight[start:stop])
        smooth = parabolas * roots[:, None]
        inverses = np.linalg.pinv(smooth @ smooth.swapaxes(1, 2), 1e-6, hermitian=True)  # a plane may have no weight
        best_parabolas = np.empty_like(terms)
        for plane in range(start, stop):
            near = dye[0, :, plane * discs.per_plane :][:, : len(heights)]
            np.matmul(along, near, out=terms[:weights].reshape(laterals, len(along), -1))
            shared[: Shared.LEAN_Y] = blurred[:, plane - start]
            shared[Shared.STRETCH] += mixes[plane].ravel() @ terms[:weights]
            shared[Shared.LEAN_Y :] = sideways[plane]
            terms[-1] = residual[plane]
            terms *= roots[plane - start]
            coefficients = terms @ smooth[plane - start].T @ inverses[plane - start]
            terms -= np.matmul(coefficients, smooth[plane - start], out=best_parabolas)
            result.append(terms @ terms.T)
        return result

    return np.concatenate(in_chunks(products, data.planes, size=8)).astype(float)


def _sideways(
    data: FitData, pairs: csr_matrix, points: np.ndarray, spheres: np.ndarray, templates: Templates | None
) -> np.ndarray:
    """(plane, term, column)"""
    slopes = np.zeros((len(points), len(Shared) - Shared.LEAN_Y, data.planes + LANES), np.float32)
    if templates:
        by_sphere = pairs.tocsc()
        _sum_sideways(slopes, by_sphere.indptr, by_sphere.indices, points, spheres, templates)
    return np.ascontiguousarray(slopes.T)


@kernel
def _sum_dye(
    start: int,
    stop: int,
    dye: np.ndarray,
    firsts: np.ndarray,
    members: np.ndarray,
    distances: np.ndarray,
    spheres: np.ndarray,
    slices: np.ndarray,
    scales: tuple[float, float, float, float],
    margin: int,
) -> None:
    """Fill `dye` (3, lateral, height, column) with the dye along each column under each lateral blur.

    After it come its slope by radius, and its product with the height above its own sphere's centre.
    """
    smallest, radius_step, rho_step, z_step = scales
    radii, _, heights, _ = slices.shape
    spare = 2 * heights + 2  # on each side, so that no sphere needs clipping
    block = np.empty((16, dye.shape[2] + 2 * spare, 3, LANES), np.float32)
    for first in range(start, stop, len(block)):
        block[:] = 0
        for column in range(first, min(first + len(block), stop)):
            for pair in range(firsts[column], firsts[column + 1]):
                i = members[pair]
                at_height, at_rho = spheres[i, Z] / z_step + margin + spare, distances[pair] / rho_step
                if not heights < at_height < block.shape[1] - heights - 1:
                    continue
                at_radius = min(max((spheres[i, RADIUS] - smallest) / radius_step, 0.0), radii - 1.0001)
                centre, radius, rho = int(at_height), int(at_radius), int(at_rho)
                larger, farther = spread(at_radius - radius), spread(at_rho - rho)
                upper = spread(spheres[i, BRIGHTNESS] * (at_height - centre))
                lower = spheres[i, BRIGHTNESS] - upper
                middle = ((column - first) * block.shape[1] + centre) * 3 * LANES
                count = min(int((spheres[i, RADIUS] + radius_step) / z_step) + 2, heights)
                # Each slice is shared between two heights, so each height gets parts of two slices.
                inner, inner_slope = _disc(slices, radius, rho, np.int64(0), larger, farther, radius_step)
                inner, inner_slope = 2 * inner, 2 * inner_slope  # the equator belongs to both halves
                for height in range(1, count + 1):
                    outer = outer_slope = spread(0)
                    if height < count:
                        outer, outer_slope = _disc(slices, radius, rho, height, larger, farther, radius_step)
                    for level, sign, near, far in ((height, 1, upper, lower), (1 - height, -1, lower, upper)):
                        k = middle + level * 3 * LANES
                        of_inner, of_outer = near * inner, far * outer
                        disc = of_inner + of_outer
                        moment = (disc * height - of_inner) * (sign * z_step)
                        for added in (disc, near * inner_slope + far * outer_slope, moment):
                            store(block, k, load(block, k) + added)
                            k += LANES
                    inner, inner_slope = outer, outer_slope
        for level in range(dye.shape[2]):
            for part in range(3):
                for lateral in range(dye.shape[1]):
                    for column in range(first, min(first + len(block), stop)):
                        dye[part, lateral, level, column] = block[column - first, level + spare, part, lateral]


@kernel
def _disc(slices: np.ndarray, radius: int, rho: int, height: int, larger: Any, farther: Any, step: float) -> Any:
    """A slice's dye under each lateral blur, and its slope by the radius, between the table's entries."""
    _, rhos, heights, _ = slices.shape
    k = ((radius * rhos + rho) * heights + height) * LANES
    small, large = load(slices, k), load(slices, k + rhos * heights * LANES)
    small += farther * (load(slices, k + heights * LANES) - small)
    large += farther * (load(slices, k + (rhos + 1) * heights * LANES) - large)
    return small + larger * (large - small), (large - small) * (1 / step)


@kernel
def _sum_sideways(
    slopes: np.ndarray,
    firsts: np.ndarray,
    members: np.ndarray,
    points: np.ndarray,
    spheres: np.ndarray,
    templates: Templates,
) -> None:
    """Add up `slopes` (column, term, plane) for the terms from `LEAN_Y` on. `members` are each sphere's columns."""
    profile = new_profile(templates)
    width = profile.shape[2]
    heights = np.empty(width, np.float32)
    for i in range(len(spheres)):
        first, planes, lateral = interpolate_profile(profile, templates, spheres[i], templates.reach)
        for z in range(planes):
            heights[z] = (first + z) * templates.voxel[0] - spheres[i, Z]
        per_rho = spread(spheres[i, BRIGHTNESS] / templates.rho_step)
        for column in members[firsts[i] : firsts[i + 1]]:
            dy, dx = points[column, 0] - spheres[i, Y], points[column, 1] - spheres[i, X]
            row, share, to_y, to_x = locate_column(dy, dx, templates.rho_step)
            if row < 1 or (row + 2) * templates.rho_step > lateral:
                continue
            sin, cos = to_y * templates.rho_step, to_x * templates.rho_step
            for z in range(0, planes, LANES):
                k = 3 * row * width + z
                inner, here = load(profile, k - 3 * width), load(profile, k)
                outer, outermost = load(profile, k + 3 * width), load(profile, k + 6 * width)
                slope = per_rho * (outer - here)
                tilt = per_rho * (load(profile, k + 5 * width) - load(profile, k + 2 * width))
                lean = slope * load(heights, z)
                bend = per_rho * (outermost - outer - here + inner) * (0.5 / templates.rho_step)
                oval = bend - slope * (1 / ((row + share) * templates.rho_step))
                at = column * slopes.shape[1] * slopes.shape[2] + first + z
                for added in (
                    lean * sin,
                    lean * cos,
                    slope * sin,
                    slope * cos,
                    tilt * sin,
                    tilt * cos,
                    oval * (cos * cos - sin * sin),
                    oval * (2 * cos * sin),
                ):
                    store(slopes, at, load(slopes, at) + added)
                    at += slopes.shape[2]
