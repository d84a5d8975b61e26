"""The blocks of the Hessian of χ² between spheres whose images overlap."""

import numpy as np

from acqlive_analysis.kernels.boxes import span
from acqlive_analysis.kernels.declaring import Doubles2D, Integers2D, Singles3D, inlined, kernel
from acqlive_analysis.kernels.lanes import LANES, load, prefetch, spread, total
from acqlive_analysis.kernels.threads import in_chunks
from acqlive_analysis.refinement.joint.kernels.footprint import (
    Footprint,
    chord,
    locate_columns,
    new_footprint,
    put_column,
)
from acqlive_analysis.refinement.joint.kernels.one_sphere import (
    BRIGHTNESS,
    X,
    Y,
    interpolate_part,
    interpolate_profile,
    new_profile,
)
from acqlive_analysis.refinement.joint.kernels.templates import Templates


def couplings_of(
    pairs: np.ndarray, spheres: np.ndarray, weight: np.ndarray, templates: Templates, stride: int
) -> np.ndarray:
    """J₁ᵀWJ₂ (pair, 5, 5), estimated from one column in `stride`. It is quickest for pairs in order of their first."""
    couplings = np.empty((len(pairs), 5, 5), np.float32)
    in_chunks(_couple_all, len(pairs), couplings, pairs, spheres, weight, templates, stride)
    return couplings


@kernel
def _couple_all(
    start: int,
    stop: int,
    couplings: Singles3D,
    pairs: Integers2D,
    spheres: Doubles2D,
    weight: Singles3D,
    templates: Templates,
    stride: int,
) -> None:
    mine, theirs = new_profile(templates), new_profile(templates)
    my_footprint, their_footprint = new_footprint(templates), new_footprint(templates)
    voxel = templates.voxel
    height, width, length = weight.shape
    top, planes, lateral = 0, 0, 0.0
    for n in range(start, stop):
        one, other = spheres[pairs[n, 0]], spheres[pairs[n, 1]]
        if n == start or pairs[n, 0] != pairs[n - 1, 0]:
            top, planes, lateral = interpolate_profile(mine, templates, one, templates.core)
        nearest = np.hypot(one[Y] - other[Y], one[X] - other[X]) - lateral
        bottom = min(top + planes, templates.planes)
        first, their_planes, reach = interpolate_part(theirs, templates, other, templates.core, top, bottom, nearest)
        last = min(bottom, first + their_planes)

        columns = 0
        for y in range(*span(one[Y] / voxel[1], lateral / voxel[1], height)):
            left, right = chord(one[Y], one[X], lateral, y, voxel, width)
            their_left, their_right = chord(other[Y], other[X], reach, y, voxel, width)
            left = max(left, their_left)
            for x in range(left + (y - left) % stride, min(right, their_right), stride):
                at = (y * width + x) * length
                put_column(my_footprint, columns, at, y * voxel[1] - one[Y], x * voxel[2] - one[X])
                put_column(their_footprint, columns, at, y * voxel[1] - other[Y], x * voxel[2] - other[X])
                prefetch(weight, at + first)
                prefetch(weight, at + last)
                columns += 1
        locate_columns(my_footprint, columns, templates.rho_step)
        locate_columns(their_footprint, columns, templates.rho_step)

        block = couplings[n]
        _sum_products(block, weight, mine, my_footprint, top, theirs, their_footprint, first, last, columns)
        for i in range(5):
            for j in range(5):
                block[i, j] *= stride * (one[BRIGHTNESS] if i < 4 else 1.0) * (other[BRIGHTNESS] if j < 4 else 1.0)


@inlined
def _sum_products(
    block: np.ndarray,
    weight: np.ndarray,
    mine: np.ndarray,
    my_footprint: Footprint,
    top: int,
    theirs: np.ndarray,
    their_footprint: Footprint,
    first: int,
    last: int,
    columns: int,
) -> None:
    """At unit brightness, over the planes from `first` to before `last`.

    The profile `mine` begins in plane `top`, and `theirs` in the `first`. p is the slope by ρ, for both y and x.
    """
    starts, my_rows, my_shares, to_y, to_x = my_footprint
    _, their_rows, their_shares, on_y, on_x = their_footprint
    width = mine.shape[2]
    zz = zy = zx = zr = zb = yz = yy = yx = yr = yb = xz = xy = xx = xr = xb = spread(0)
    rz = ry = rx = rr = rb = bz = by = bx = br = bb = spread(0)
    for z in range(first, last, LANES):
        for n in range(columns):
            w = load(weight, starts[n] + z)
            i, share = 3 * my_rows[n] * width + z - top, spread(my_shares[n])
            ib, ir, iz = load(mine, i), load(mine, i + width), load(mine, i + 2 * width)
            ip = load(mine, i + 3 * width) - ib
            ib, iy, ix = w * (ib + share * ip), w * ip * to_y[n], w * ip * to_x[n]
            ir = w * (ir + share * (load(mine, i + 4 * width) - ir))
            iz = w * (iz + share * (load(mine, i + 5 * width) - iz))
            j, share = 3 * their_rows[n] * width + z - first, spread(their_shares[n])
            jb, jr, jz = load(theirs, j), load(theirs, j + width), load(theirs, j + 2 * width)
            jp = load(theirs, j + 3 * width) - jb
            jb, jy, jx = jb + share * jp, jp * on_y[n], jp * on_x[n]
            jr += share * (load(theirs, j + 4 * width) - jr)
            jz += share * (load(theirs, j + 5 * width) - jz)
            zz, zy, zx, zr, zb = zz + iz * jz, zy + iz * jy, zx + iz * jx, zr + iz * jr, zb + iz * jb
            yz, yy, yx, yr, yb = yz + iy * jz, yy + iy * jy, yx + iy * jx, yr + iy * jr, yb + iy * jb
            xz, xy, xx, xr, xb = xz + ix * jz, xy + ix * jy, xx + ix * jx, xr + ix * jr, xb + ix * jb
            rz, ry, rx, rr, rb = rz + ir * jz, ry + ir * jy, rx + ir * jx, rr + ir * jr, rb + ir * jb
            bz, by, bx, br, bb = bz + ib * jz, by + ib * jy, bx + ib * jx, br + ib * jr, bb + ib * jb
    entries = (zz, zy, zx, zr, zb, yz, yy, yx, yr, yb, xz, xy, xx, xr, xb, rz, ry, rx, rr, rb, bz, by, bx, br, bb)
    for n, entry in enumerate(entries):
        block[n // 5, n % 5] = total(entry)
