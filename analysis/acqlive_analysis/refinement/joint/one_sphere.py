"""Kernels for one sphere: its profile, rendering it, and its normal equations.

Images are stored (y, x, z). A column of voxels is then contiguous, and all of it lies at one distance ρ from
a sphere's axis: the sphere's image in that column is a blend of two rows of its profile, eight planes at a time.
A sphere is five numbers: z, y, x, radius and brightness.
"""

import numpy as np

from acqlive_analysis.kernels.lanes import LANES, load, prefetch, spread, store, total
from acqlive_analysis.kernels.threads import kernel
from acqlive_analysis.refinement.joint.templates import Templates
from acqlive_analysis.stack import span

Z, Y, X, RADIUS, BRIGHTNESS = range(5)
Window = tuple[int, int, float]
"""The first plane of a profile, its number of planes (a multiple of eight), and its lateral reach in µm."""


@kernel
def new_profile(templates: Templates) -> np.ndarray:
    """Room for (ρ, plane) of a sphere of unit brightness: its image, and the slopes by radius and by z."""
    return np.zeros((templates.table.shape[3], 3, templates.table.shape[4] + 2 * LANES), np.float32)


@kernel
def interpolate_profile(
    profile: np.ndarray, templates: Templates, sphere: np.ndarray, reach: tuple[float, float, float]
) -> Window:
    """Interpolate the table to this sphere's radius, sub-voxel height and depth, out to `reach` past its surface."""
    return interpolate_part(profile, templates, sphere, reach, np.int64(0), templates.planes, 0.0)


@kernel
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
    for offset in range(0, planes + 1, LANES):  # one vector of zeros past the end, for `couple`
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


@kernel
def chord(
    cy: float, cx: float, lateral: float, y: int, voxel: tuple[float, float, float], size: int
) -> tuple[int, int]:
    """The columns of row `y` that lie within `lateral` of a sphere's axis."""
    left = lateral * lateral - (y * voxel[1] - cy) ** 2
    return span(cx / voxel[2], np.sqrt(left) / voxel[2], size) if left > 0 else (0, 0)


@kernel
def locate_column(dy: float, dx: float, rho_step: float) -> tuple[int, float, float, float]:
    """For a column at (dy, dx) from the axis: the profile's row, the share of the next row, and how a difference
    between the two becomes the slope by the sphere's y and x."""
    rho = np.sqrt(np.float32(dy * dy + dx * dx)) + np.float32(1e-9)
    rows = rho * np.float32(1 / rho_step)
    row, scale = int(rows), np.float32(-1 / rho_step) / rho
    return row, rows - np.float32(row), np.float32(dy) * scale, np.float32(dx) * scale


@kernel
def render(
    image: np.ndarray,
    profile: np.ndarray,
    part: int,
    window: Window,
    templates: Templates,
    sphere: np.ndarray,
    sign: int,
) -> None:
    """Add the sphere's image (`part` 0) or its slope by radius (1), times `sign`."""
    (first, planes, lateral), voxel, width = window, templates.voxel, profile.shape[2]
    cy, cx, brightness = sphere[Y], sphere[X], np.float32(sign * sphere[BRIGHTNESS])
    next_row = image.shape[1] * image.shape[2] + LANES // 2
    for y in range(*span(cy / voxel[1], lateral / voxel[1], image.shape[0])):
        for x in range(*chord(cy, cx, lateral, y, voxel, image.shape[1])):
            row, share, _, _ = locate_column(y * voxel[1] - cy, x * voxel[2] - cx, templates.rho_step)
            inner, outer = spread(brightness - brightness * share), spread(brightness * share)
            i, at = (3 * row + part) * width, (y * image.shape[1] + x) * image.shape[2] + first
            for z in range(0, planes, LANES):
                added = inner * load(profile, i + z) + outer * load(profile, i + 3 * width + z)
                store(image, at + z, load(image, at + z) + added)
                prefetch(image, at + z + next_row)


@kernel
def normal_equations(
    normal: np.ndarray,
    residual: np.ndarray,
    weight: np.ndarray,
    profile: np.ndarray,
    window: Window,
    templates: Templates,
    sphere: np.ndarray,
) -> None:
    """Fill `normal` (5, 6) with JᵀWJ, and JᵀWr in its last column."""
    (first, planes, lateral), voxel, width = window, templates.voxel, profile.shape[2]
    cy, cx, next_row = sphere[Y], sphere[X], residual.shape[1] * residual.shape[2] + LANES // 2
    zz = zy = zx = zr = zb = ze = yy = yx = yr = yb = ye = xx = xr = xb = xe = rr = rb = re = bb = be = spread(0)
    for y in range(*span(cy / voxel[1], lateral / voxel[1], residual.shape[0])):
        for x in range(*chord(cy, cx, lateral, y, voxel, residual.shape[1])):
            row, share, to_y, to_x = locate_column(y * voxel[1] - cy, x * voxel[2] - cx, templates.rho_step)
            i, at = 3 * row * width, (y * residual.shape[1] + x) * residual.shape[2] + first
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
            yy, yx, xx = yy + to_y * to_y * pp, yx + to_y * to_x * pp, xx + to_x * to_x * pp
            zy, yr, yb, ye = zy + to_y * pz, yr + to_y * pr, yb + to_y * pb, ye + to_y * pe
            zx, xr, xb, xe = zx + to_x * pz, xr + to_x * pr, xb + to_x * pb, xe + to_x * pe
    i = j = 0
    for entry in (zz, zy, zx, zr, zb, ze, yy, yx, yr, yb, ye, xx, xr, xb, xe, rr, rb, re, bb, be):
        normal[i, j] = total(entry) * sphere[BRIGHTNESS] ** ((i < BRIGHTNESS) + (j < BRIGHTNESS))
        if j < 5:
            normal[j, i] = normal[i, j]
        i, j = (i, j + 1) if j < 5 else (i + 1, i + 1)


@kernel
def apply_linear_step(
    residual: np.ndarray,
    profile: np.ndarray,
    window: Window,
    templates: Templates,
    sphere: np.ndarray,
    step: np.ndarray,
) -> None:
    """Take J `step` off the residual: the effect of a small change to the sphere, at a third of the cost of rendering.

    The profile is used up.
    """
    (first, planes, lateral), voxel, width = window, templates.voxel, profile.shape[2]
    cy, cx, brightness = sphere[Y], sphere[X], sphere[BRIGHTNESS]
    by_brightness, by_radius, by_z = (
        spread(step[BRIGHTNESS]),
        spread(brightness * step[RADIUS]),
        spread(brightness * step[Z]),
    )
    for i in range(0, 3 * width * (int(lateral / templates.rho_step) + 2), 3 * width):
        for z in range(i, i + planes, LANES):
            change = by_brightness * load(profile, z) + by_radius * load(profile, z + width)
            store(profile, z + width, change + by_z * load(profile, z + 2 * width))
    along_y, along_x = np.float32(brightness * step[Y]), np.float32(brightness * step[X])
    for y in range(*span(cy / voxel[1], lateral / voxel[1], residual.shape[0])):
        for x in range(*chord(cy, cx, lateral, y, voxel, residual.shape[1])):
            row, share, to_y, to_x = locate_column(y * voxel[1] - cy, x * voxel[2] - cx, templates.rho_step)
            i, at = 3 * row * width, (y * residual.shape[1] + x) * residual.shape[2] + first
            sideways = spread(along_y * to_y + along_x * to_x)
            for z in range(0, planes, LANES):
                change = load(profile, i + width + z)
                change += share * (load(profile, i + 4 * width + z) - change)
                change += sideways * (load(profile, i + 3 * width + z) - load(profile, i + z))
                store(residual, at + z, load(residual, at + z) - change)


@kernel
def cholesky(matrix: np.ndarray, size: int) -> bool:
    """Factorise the leading block in place, into its lower triangle. False if it is not positive definite."""
    for i in range(size):
        row = matrix[i]
        for j in range(i + 1):
            other, rest = matrix[j], row[j]
            for k in range(j):
                rest -= row[k] * other[k]
            if j == i and not rest > 0:
                return False
            row[j] = rest / other[j] if j < i else np.sqrt(rest)
    return True
