"""Kernels for one sphere: its profile, rendering it, and its normal equations.

Images are stored (y, x, z). A column of voxels is then contiguous, and all of it lies at one distance ρ from
a sphere's axis: the sphere's image in that column is a blend of two rows of its profile, eight planes at a time.
A sphere is five numbers: z, y, x, radius and brightness.
"""

import numpy as np

from acqlive_analysis.kernels.declaring import inlined
from acqlive_analysis.kernels.lanes import LANES, load, prefetch, spread, store, total
from acqlive_analysis.refinement.joint.kernels.footprint import Footprint
from acqlive_analysis.refinement.joint.kernels.templates import Templates

Z, Y, X, RADIUS, BRIGHTNESS = range(5)
Window = tuple[int, int, float]
"""The first plane of a profile, its number of planes (a multiple of eight), and its lateral reach in µm."""


@inlined
def new_profile(templates: Templates) -> np.ndarray:
    """Room for (ρ, plane) of a sphere of unit brightness: its image, and the slopes by radius and by z."""
    vectors = (templates.table.shape[4] // LANES + 3) | 1  # an odd number spreads the rows evenly over the cache
    return np.zeros((templates.table.shape[3], 3, vectors * LANES), np.float32)


@inlined
def interpolate_profile(
    profile: np.ndarray, templates: Templates, sphere: np.ndarray, reach: tuple[float, float, float]
) -> Window:
    """Interpolate the table to this sphere's radius, sub-voxel height and depth, out to `reach` past its surface."""
    return interpolate_part(profile, templates, sphere, reach, 0, templates.planes, 0.0)


@inlined
def interpolate_part(
    profile: np.ndarray,
    templates: Templates,
    sphere: np.ndarray,
    reach: tuple[float, float, float],
    top: int,
    bottom: int,
    nearest: float,
) -> Window:
    """Likewise, but only in the planes from `top` to before `bottom`, and no nearer to the axis than `nearest`."""
    if not np.isfinite(sphere[Z] + sphere[Y] + sphere[X] + sphere[RADIUS]):  # it would index out of bounds
        return 0, 0, 0.0
    table, shares, step = templates.table, templates.shares, templates.voxel[0]
    knots, radii, phases, rhos, length = table.shape
    plane = int(np.floor(sphere[Z] / step))
    at_phase = min((sphere[Z] / step - plane) * (phases - 1), phases - 1.0001)
    at_radius = min(max((sphere[RADIUS] - templates.smallest) / templates.radius_step, 0.0), radii - 1.0001)
    phase, radius = int(at_phase), int(at_radius)
    later, larger = spread(at_phase - phase), spread(at_radius - radius)
    first = max(int(np.ceil((sphere[Z] - sphere[RADIUS] - reach[1]) / step)), plane - templates.middle, top)
    last = min(int((sphere[Z] + sphere[RADIUS] + reach[2]) / step + 1), plane + templates.middle, bottom)
    planes = max(last - first + LANES - 1, 0) // LANES * LANES
    lateral = min(sphere[RADIUS] + reach[0], (rhos - 2.01) * templates.rho_step)
    per_radius, per_z = spread(1 / templates.radius_step), spread((phases - 1) / step)
    next_phase, next_radius, width, zero = rhos * length, phases * rhos * length, profile.shape[2], spread(0)
    for offset in range(0, planes + 1, LANES):  # one vector of zeros past the end, for coupling.py
        at = first + offset
        low = int(min(at, templates.planes - 1) * (knots - 1) / (templates.planes - 1))
        high = min(int((at + LANES - 1) * (knots - 1) / (templates.planes - 1)) + 2, knots) if offset < planes else low
        corner = radius * next_radius + phase * next_phase + at - plane + templates.middle
        for rho in range(max(int(nearest / templates.rho_step) - 1, 0), int(lateral / templates.rho_step) + 2):
            image = by_radius = by_z = zero
            for knot in range(low, high):
                i = corner + knot * radii * next_radius + rho * length
                small, large = load(table, i), load(table, i + next_radius)
                small_z, large_z = (
                    load(table, i + next_phase) - small,
                    load(table, i + next_radius + next_phase) - large,
                )
                small, large = small + later * small_z, large + later * large_z
                share = load(shares, knot * shares.shape[1] + at)
                image += share * (small + larger * (large - small))
                by_radius += share * (large - small)
                by_z += share * (small_z + larger * (large_z - small_z))
            store(profile, 3 * rho * width + offset, image)
            store(profile, (3 * rho + 1) * width + offset, by_radius * per_radius)
            store(profile, (3 * rho + 2) * width + offset, by_z * per_z)
    return first, planes, lateral


@inlined
def render(
    image: np.ndarray, profile: np.ndarray, window: Window, footprint: Footprint, columns: int, part: int, times: float
) -> None:
    """Add so many `times` the sphere's image (`part` 0) or its slope by radius (1)."""
    first, planes, _ = window
    starts, rows, shares, _, _ = footprint
    width = profile.shape[2]
    factor = np.float32(times)
    next_row = image.shape[1] * image.shape[2] + LANES // 2
    for n in range(columns):
        inner, outer = spread(factor - factor * shares[n]), spread(factor * shares[n])
        i, at = (3 * rows[n] + part) * width, starts[n] + first
        for z in range(0, planes, LANES):
            added = inner * load(profile, i + z) + outer * load(profile, i + 3 * width + z)
            store(image, at + z, load(image, at + z) + added)
            prefetch(image, at + z + next_row)


@inlined
def normal_equations(
    normal: np.ndarray,
    residual: np.ndarray,
    weight: np.ndarray,
    profile: np.ndarray,
    window: Window,
    footprint: Footprint,
    columns: int,
    brightness: float,
) -> None:
    """Fill `normal` (5, 6) with JᵀWJ, and JᵀWr in its last column."""
    first, planes, _ = window
    starts, rows, shares, to_ys, to_xs = footprint
    width = profile.shape[2]
    next_row = residual.shape[1] * residual.shape[2] + LANES // 2
    zz = zy = zx = zr = zb = ze = yy = yx = yr = yb = ye = xx = xr = xb = xe = rr = rb = re = bb = be = spread(0)
    for n in range(columns):
        i, at, share = 3 * rows[n] * width, starts[n] + first, spread(shares[n])
        pp = pz = pr = pb = pe = spread(0)  # p is the slope by ρ, which serves both y and x
        for z in range(0, planes, LANES):
            jb, jr, jz = load(profile, i + z), load(profile, i + width + z), load(profile, i + 2 * width + z)
            jp = load(profile, i + 3 * width + z) - jb
            jb += share * jp
            jr += share * (load(profile, i + 4 * width + z) - jr)
            jz += share * (load(profile, i + 5 * width + z) - jz)
            w, e = load(weight, at + z), load(residual, at + z)
            prefetch(weight, at + z + next_row)
            prefetch(residual, at + z + next_row)
            wp, wz, wr, wb = w * jp, w * jz, w * jr, w * jb
            pp, pz, pr, pb, pe = pp + wp * jp, pz + wp * jz, pr + wp * jr, pb + wp * jb, pe + wp * e
            zz, zr, zb, ze = zz + wz * jz, zr + wz * jr, zb + wz * jb, ze + wz * e
            rr, rb, re, bb, be = rr + wr * jr, rb + wr * jb, re + wr * e, bb + wb * jb, be + wb * e
        to_y, to_x = spread(to_ys[n]), spread(to_xs[n])
        yp, xp = to_y * pp, to_x * pp
        yy, yx, xx = yy + to_y * yp, yx + to_x * yp, xx + to_x * xp
        zy, yr, yb, ye = zy + to_y * pz, yr + to_y * pr, yb + to_y * pb, ye + to_y * pe
        zx, xr, xb, xe = zx + to_x * pz, xr + to_x * pr, xb + to_x * pb, xe + to_x * pe
    i = j = 0
    for entry in (zz, zy, zx, zr, zb, ze, yy, yx, yr, yb, ye, xx, xr, xb, xe, rr, rb, re, bb, be):
        normal[i, j] = total(entry) * (brightness if i < BRIGHTNESS else 1.0) * (brightness if j < BRIGHTNESS else 1.0)
        if j < 5:
            normal[j, i] = normal[i, j]
        i, j = (i, j + 1) if j < 5 else (i + 1, i + 1)


@inlined
def apply_linear_step(
    residual: np.ndarray,
    profile: np.ndarray,
    window: Window,
    footprint: Footprint,
    columns: int,
    brightness: float,
    step: np.ndarray,
) -> None:
    """Take J `step` off the residual: the effect of a small change to the sphere, at a third of the cost of rendering.

    The profile is used up.
    """
    first, planes, _ = window
    starts, rows, shares, to_y, to_x = footprint
    width = profile.shape[2]
    outermost = -2
    for n in range(columns):
        outermost = max(outermost, rows[n])
    by_brightness = spread(step[BRIGHTNESS])
    by_radius = spread(brightness * step[RADIUS])
    by_z = spread(brightness * step[Z])
    for i in range(0, 3 * width * (outermost + 2), 3 * width):
        for z in range(i, i + planes, LANES):
            change = by_brightness * load(profile, z) + by_radius * load(profile, z + width)
            store(profile, z + width, change + by_z * load(profile, z + 2 * width))
    along_y, along_x = np.float32(brightness * step[Y]), np.float32(brightness * step[X])
    for n in range(columns):
        i, at, share = 3 * rows[n] * width, starts[n] + first, spread(shares[n])
        sideways = spread(along_y * to_y[n] + along_x * to_x[n])
        for z in range(0, planes, LANES):
            change = load(profile, i + width + z)
            change += share * (load(profile, i + 4 * width + z) - change)
            change += sideways * (load(profile, i + 3 * width + z) - load(profile, i + z))
            store(residual, at + z, load(residual, at + z) - change)
