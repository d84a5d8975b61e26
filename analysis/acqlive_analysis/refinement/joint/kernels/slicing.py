"""The sums of each sphere's normal equations, kept apart by plane: see `instrument/slices.py`."""

import numpy as np

from acqlive_analysis.kernels.declaring import Doubles2D, Integers1D, Singles3D, kernel
from acqlive_analysis.kernels.lanes import LANES, load, spread, store
from acqlive_analysis.kernels.threads import in_chunks
from acqlive_analysis.refinement.instrument.slices import Along, Slices
from acqlive_analysis.refinement.joint.kernels.footprint import lay_footprint, new_footprint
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

_SUMS = 15


def slices_of(residual: np.ndarray, weight: np.ndarray, spheres: np.ndarray, templates: Templates) -> Slices:
    step = templates.voxel[0]
    deepest = 2 * spheres[:, RADIUS].max(initial=0) + templates.core[1] + templates.core[2]
    count = min(int(deepest / step) + 2, templates.planes)
    sums = np.zeros((len(spheres), _SUMS, count + LANES), np.float32)
    firsts = np.zeros(len(spheres), np.int64)
    in_chunks(_sum_slices, len(spheres), sums, firsts, residual, weight, np.ascontiguousarray(spheres), templates)
    planes = np.minimum(firsts, templates.planes)[:, None] + np.arange(count)
    heights = (planes * step - spheres[:, [Z]]) / spheres[:, [RADIUS]]
    zz, ze, zr, rr, re, pp, pt, tt, ye, xe, tye, txe, cos3, sin3, odd = sums[..., :count].swapaxes(0, 1).astype(float)
    # Around a whole sphere, y and x each have half of what the slope by ρ has.
    pp, pt, tt = pp / 2, pt / 2, tt / 2
    axes = Along(zz, ze, zr, rr, re), Along(pp, ye, pt, tt, tye), Along(pp, xe, pt, tt, txe)
    return Slices(planes, heights, axes, (cos3, sin3), odd)


@kernel
def _sum_slices(
    start: int,
    stop: int,
    sums: Singles3D,
    firsts: Integers1D,
    residual: Singles3D,
    weight: Singles3D,
    spheres: Doubles2D,
    templates: Templates,
) -> None:
    """z, r and p are the image's slopes by z, the radius and ρ; t is that by both z and ρ; e is the residual."""
    profile, footprint = new_profile(templates), new_footprint(templates)
    starts, rows, shares, to_y, to_x = footprint
    rho_step = np.float32(templates.rho_step)
    parities = np.empty_like(shares)
    width = profile.shape[2]
    for n in range(start, stop):
        first, planes, lateral = interpolate_profile(profile, templates, spheres[n], templates.core)
        firsts[n] = first
        columns = lay_footprint(footprint, residual, templates, spheres[n, Y], spheres[n, X], lateral)
        for column in range(columns):
            parities[column] = 2 * (starts[column] // (residual.shape[1] * residual.shape[2]) % 2) - 1
        brightness = spread(spheres[n, BRIGHTNESS])
        per_rho = spread(spheres[n, BRIGHTNESS] / templates.rho_step)
        for z in range(0, min(planes, sums.shape[2] - LANES + 1), LANES):
            zz = ze = zr = rr = re = pp = pt = tt = ye = xe = tye = txe = cos3 = sin3 = odd = spread(0)
            for column in range(columns):
                sin, cos = to_y[column] * rho_step, to_x[column] * rho_step
                i, at, share = 3 * rows[column] * width + z, starts[column] + first + z, shares[column]
                jr, jz = load(profile, i + width), load(profile, i + 2 * width)
                jt = load(profile, i + 5 * width) - jz
                jr = brightness * (jr + share * (load(profile, i + 4 * width) - jr))
                jz = brightness * (jz + share * jt)
                jt = per_rho * jt
                jp = per_rho * (load(profile, i + 3 * width) - load(profile, i))
                w = load(weight, at)
                e = w * load(residual, at)
                zz, ze, zr, rr, re = zz + w * jz * jz, ze + e * jz, zr + w * jz * jr, rr + w * jr * jr, re + e * jr
                pp, pt, tt = pp + w * jp * jp, pt + w * jp * jt, tt + w * jt * jt
                pe, te = e * jp, e * jt
                ye, xe, tye, txe = ye + sin * pe, xe + cos * pe, tye + sin * te, txe + cos * te
                cos3 += cos * (cos * cos - np.float32(3) * sin * sin) * pe
                sin3 += sin * (np.float32(3) * cos * cos - sin * sin) * pe
                odd += parities[column] * cos * pe
            at = n * _SUMS * sums.shape[2] + z
            for summed in (zz, ze, zr, rr, re, pp, pt, tt, ye, xe, tye, txe, cos3, sin3, odd):
                store(sums, at, summed)
                at += sums.shape[2]
