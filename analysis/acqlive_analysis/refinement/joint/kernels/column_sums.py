"""What all spheres add to a sample of columns, for a step of the PSF."""

from typing import Any

import numpy as np

from acqlive_analysis.kernels.declaring import Doubles1D, Doubles2D, Indices, Singles3D, Singles4D, inlined, kernel
from acqlive_analysis.kernels.lanes import LANES, load, spread, store
from acqlive_analysis.refinement.joint.kernels.footprint import locate_column
from acqlive_analysis.refinement.joint.kernels.one_sphere import (
    BRIGHTNESS,
    RADIUS,
    X,
    Y,
    Z,
    interpolate_profile,
    new_profile,
)
from acqlive_analysis.refinement.joint.kernels.templates import Templates


@kernel
def sum_dye(
    start: int,
    stop: int,
    dye: Singles4D,
    firsts: Indices,
    members: Indices,
    distances: Doubles1D,
    spheres: Doubles2D,
    slices: Singles4D,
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
                inner, inner_slope = _disc(slices, radius, rho, 0, larger, farther, radius_step)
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


@inlined
def _disc(slices: np.ndarray, radius: int, rho: int, height: int, larger: Any, farther: Any, step: float) -> Any:
    """A slice's dye under each lateral blur, and its slope by the radius, between the table's entries."""
    _, rhos, heights, _ = slices.shape
    k = ((radius * rhos + rho) * heights + height) * LANES
    small, large = load(slices, k), load(slices, k + rhos * heights * LANES)
    small += farther * (load(slices, k + heights * LANES) - small)
    large += farther * (load(slices, k + (rhos + 1) * heights * LANES) - large)
    return small + larger * (large - small), (large - small) * (1 / step)


@kernel
def sum_sideways(
    slopes: Singles3D,
    firsts: Indices,
    members: Indices,
    points: Doubles2D,
    spheres: Doubles2D,
    templates: Templates,
) -> None:
    """Add up `slopes` (column, term, plane) for the terms from `SHEAR_Y` on. `members` are each sphere's columns."""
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
                shear = slope * load(heights, z)
                bend = per_rho * (outermost - outer - here + inner) * (0.5 / templates.rho_step)
                oval = bend - slope * (1 / ((row + share) * templates.rho_step))
                at = column * slopes.shape[1] * slopes.shape[2] + first + z
                for added in (
                    shear * sin,
                    shear * cos,
                    slope * sin,
                    slope * cos,
                    tilt * sin,
                    tilt * cos,
                    oval * (cos * cos - sin * sin),
                    oval * (2 * cos * sin),
                ):
                    store(slopes, at, load(slopes, at) + added)
                    at += slopes.shape[2]
