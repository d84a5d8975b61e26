"""Each sphere's covariance: from the noise, its neighbours' freedom, and what the residual says of both.

1. The Hessian of χ² couples spheres whose images overlap. A sphere's covariance is its block of the inverse of
   the Hessian over itself and its neighbours.
2. That holds for independent noise and a perfect model. To test both, probes are laid on the residual: spheres
   that are not in the model, at random places near real ones. The residual pulls on a probe as noise and model
   error pull on a real sphere, and the same Hessian says how hard white noise would pull. The ratio scales
   the covariance along each axis.
"""

import numpy as np
from scipy.spatial import cKDTree

from acqlive_analysis.kernels.lanes import LANES, load, spread, total
from acqlive_analysis.kernels.threads import in_chunks, kernel, together
from acqlive_analysis.refinement.joint.fit_data import FitData
from acqlive_analysis.refinement.joint.one_sphere import (
    BRIGHTNESS,
    RADIUS,
    Window,
    X,
    Y,
    cholesky,
    chord,
    interpolate_part,
    interpolate_profile,
    locate_column,
    new_profile,
)
from acqlive_analysis.refinement.joint.probes import variance_factors
from acqlive_analysis.refinement.joint.sweep import ROUNDING, Prior, normals
from acqlive_analysis.refinement.joint.templates import Templates
from acqlive_analysis.stack import span

NEIGHBOURS = 12  # the first shell of a dense packing
WEAKEST = 0.01  # of all a sphere's couplings together: a weaker neighbour does not change its error
PROBES = 2000  # they tell a variance to 3 %
PROBES_PER_SPHERE = 20  # more around one sphere would only sample the same voxels again
PROBE_DISTANCE = 0.6  # radii from a real sphere: among its voxels, but with slopes that its fit has not used up
COUPLED_BLUR = 0.8  # of the reach of their slopes: spheres with a wider gap between them are not coupled


def covariances(
    data: FitData, spheres: np.ndarray, curvature: np.ndarray, wanted: np.ndarray, templates: Templates, prior: Prior
) -> tuple[np.ndarray, np.ndarray]:
    """The (wanted, 5, 5) covariances, and the factor (wanted, 3) by which the probes have scaled each variance.

    `curvature` is each sphere's own JᵀWJ. The prior's precision is one for all spheres, or a row for each.
    With A the sphere's own block of the Hessian, N its neighbours' and C their coupling, and F the factors:

        covariance = √F (A - C N⁻¹ Cᵀ)⁻¹ √F
    """
    rng = np.random.default_rng(0)
    rows = np.sort(rng.choice(wanted, min(PROBES, PROBES_PER_SPHERE * len(wanted))))
    probed_spheres = spheres[rows]
    precision = np.broadcast_to(prior.precision, spheres.shape)
    directions = rng.standard_normal((len(probed_spheres), 3))
    probes = probed_spheres.copy()
    probes[:, :3] += (
        PROBE_DISTANCE * probed_spheres[:, [RADIUS]] * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    )
    spheres_and_probes = np.concatenate([spheres, probes])
    pairs, probed = together(
        lambda: _overlapping(spheres_and_probes, len(spheres), templates),
        lambda: normals(data.residual, data.weight, probes, templates),
    )
    blocks = np.concatenate([curvature, probed[:, :, :5]]) * (1 + ROUNDING * np.eye(5))
    blocks += np.concatenate([precision, precision[rows]])[:, :, None] * np.eye(5)

    # A coupling is a correction, and can do with fewer columns: the more so, the more pixels the blur spans.
    stride = int(np.clip(1.5 * templates.core[0] / max(templates.voxel[1:]), 1, 3))
    couplings = np.empty((len(pairs), 5, 5), np.float32)
    in_chunks(_couple_all, len(pairs), couplings, pairs, spheres_and_probes, data.weight, templates, stride)
    firsts, counts, others, which = _neighbour_lists(pairs, couplings, blocks, len(spheres))
    chosen = np.concatenate([wanted, len(spheres) + np.arange(len(probes))])
    left = np.empty((len(chosen), 5, 5))
    in_chunks(_eliminate_neighbours, len(chosen), left, chosen, counts, blocks, couplings, firsts, others, which)

    white = np.einsum("nii->ni", left[len(wanted) :, :3, :3])
    offsets = probes[:, :3] - probed_spheres[:, :3]
    factors = variance_factors(data, probed[:, :3, 5], white, probes[:, :3], offsets, spheres[wanted, :3])
    scale = np.sqrt(np.column_stack([factors, np.repeat(factors.mean(axis=1, keepdims=True), 2, axis=1)]))
    return np.linalg.inv(left[: len(wanted)]) * scale[:, :, None] * scale[:, None, :], factors


def _overlapping(spheres_and_probes: np.ndarray, real: int, templates: Templates) -> np.ndarray:
    """Pairs (later, earlier) whose surfaces lie within the blur of each other. Probes do not meet probes."""
    radius = np.median(spheres_and_probes[:, RADIUS])
    lateral = templates.core[0]
    axial = (templates.core[1] + templates.core[2]) / 2
    scaled = spheres_and_probes[:, :3] / (2 * radius + COUPLED_BLUR * np.array([axial, lateral, lateral]))
    stretch = np.maximum(spheres_and_probes[:, RADIUS] / radius, 1)
    # A few large spheres are looked up apart, so that they do not widen the search for all.
    tree = cKDTree(scaled)
    usual = np.quantile(stretch, 0.98)
    large = np.flatnonzero(stretch > usual)
    far = cKDTree(scaled[large]).sparse_distance_matrix(tree, stretch.max(), output_type="ndarray")
    far = np.column_stack([large[far["i"]], far["j"]])[far["v"] > usual]
    pairs = np.concatenate([tree.query_pairs(usual, output_type="ndarray"), np.unique(np.sort(far), axis=0)])[:, ::-1]
    distance = np.linalg.norm(scaled[pairs[:, 0]] - scaled[pairs[:, 1]], axis=1)
    pairs = pairs[(pairs[:, 1] < real) & (distance < stretch[pairs].mean(axis=1))]
    return np.ascontiguousarray(pairs[np.argsort(pairs[:, 0] * len(spheres_and_probes) + pairs[:, 1])], np.int64)


def _neighbour_lists(pairs: np.ndarray, couplings: np.ndarray, blocks: np.ndarray, real: int) -> tuple[np.ndarray, ...]:
    """Where each one's list starts, how many of it matter, the real neighbours, strongest first, and their pairs.

    A pair's number is complemented (~) where its block has to be transposed.
    """
    diagonal = np.einsum("nii->ni", blocks).astype(np.float32)
    # The sum of the squared correlations between the two spheres' parameters, Σ Cᵢⱼ² / (Aᵢᵢ Bⱼⱼ).
    strength = (1 / diagonal[pairs[:, 0], None] @ couplings**2 @ (1 / diagonal[pairs[:, 1], :, None])).ravel()
    mutual = np.flatnonzero(pairs[:, 0] < real)
    owners, others = np.concatenate([pairs, pairs[mutual, ::-1]]).T
    which = np.concatenate([np.arange(len(pairs)), ~mutual])
    strength = np.concatenate([strength, strength[mutual]])
    order = np.argsort(owners + 1 / (2 + strength.astype(float)))  # by owner, and then by falling strength
    matters = strength > WEAKEST * np.bincount(owners, strength, len(blocks))[owners]
    firsts = np.searchsorted(owners[order], np.arange(len(blocks) + 1))
    return firsts, np.bincount(owners[matters], minlength=len(blocks)), others[order], which[order]


@kernel
def _eliminate_neighbours(
    start: int,
    stop: int,
    left: np.ndarray,
    chosen: np.ndarray,
    counts: np.ndarray,
    blocks: np.ndarray,
    couplings: np.ndarray,
    firsts: np.ndarray,
    others: np.ndarray,
    which: np.ndarray,
) -> None:
    """The curvature that is left to each chosen sphere when its neighbours are free: a Schur complement."""
    matrix, slots = np.empty((5 * NEIGHBOURS + 5, 5 * NEIGHBOURS + 5)), np.full(len(blocks), -1)
    members = np.empty(NEIGHBOURS + 1, np.int64)
    for n in range(start, stop):
        count = min(counts[chosen[n]], NEIGHBOURS)
        while True:
            for slot in range(count):
                members[slot] = others[firsts[chosen[n]] + slot]
            members[count] = chosen[n]
            _assemble(matrix, members[: count + 1], slots, blocks, couplings, firsts, others, which)
            # The couplings that were too weak to compute can leave the matrix indefinite. Fewer neighbours mend that.
            if cholesky(matrix, 5 * count + 5) or count == 0:
                break
            count -= 1
        for i in range(5):
            for j in range(5):
                left[n, i, j] = 0.0
                for k in range(min(i, j) + 1):
                    left[n, i, j] += matrix[5 * count + i, 5 * count + k] * matrix[5 * count + j, 5 * count + k]


@kernel
def _assemble(
    matrix: np.ndarray,
    members: np.ndarray,
    slots: np.ndarray,
    blocks: np.ndarray,
    couplings: np.ndarray,
    firsts: np.ndarray,
    others: np.ndarray,
    which: np.ndarray,
) -> None:
    """The lower triangle of the Hessian over `members`. `slots` is scratch, and is -1 before and after."""
    matrix[:] = 0.0
    for slot, member in enumerate(members):
        for i in range(5):
            for j in range(5):
                matrix[5 * slot + i, 5 * slot + j] = blocks[member, i, j]
        for link in range(firsts[member], firsts[member + 1]):
            other, pair = slots[others[link]], which[link]
            if other >= 0:
                for i in range(5):
                    for j in range(5):
                        matrix[5 * slot + i, 5 * other + j] = (
                            couplings[pair, i, j] if pair >= 0 else couplings[~pair, j, i]
                        )
        slots[member] = slot
    for member in members:
        slots[member] = -1


@kernel
def _couple_all(
    start: int,
    stop: int,
    couplings: np.ndarray,
    pairs: np.ndarray,
    spheres: np.ndarray,
    weight: np.ndarray,
    templates: Templates,
    stride: int,
) -> None:
    mine, theirs, window = new_profile(templates), new_profile(templates), (0, 0, 0.0)
    for n in range(start, stop):
        one, other = spheres[pairs[n, 0]], spheres[pairs[n, 1]]
        if n == start or pairs[n, 0] != pairs[n - 1, 0]:
            window = interpolate_profile(mine, templates, one, templates.core)
        nearest = np.hypot(one[Y] - other[Y], one[X] - other[X]) - window[2]
        bottom = min(window[0] + window[1], templates.planes)
        their_window = interpolate_part(theirs, templates, other, templates.core, window[0], bottom, nearest)
        couple(couplings[n], weight, mine, window, one, theirs, their_window, other, templates, stride)


@kernel
def couple(
    block: np.ndarray,
    weight: np.ndarray,
    mine: np.ndarray,
    window: Window,
    one: np.ndarray,
    theirs: np.ndarray,
    their_window: Window,
    other: np.ndarray,
    templates: Templates,
    stride: int,
) -> None:
    """`block` = J₁ᵀWJ₂ over the voxels that two spheres' profiles share, estimated from one column in `stride`."""
    voxel, width = templates.voxel, mine.shape[2]
    first, last = max(window[0], their_window[0]), min(window[0] + window[1], their_window[0] + their_window[1])
    last = min(last, templates.planes)
    zz = zy = zx = zr = zb = yz = yy = yx = yr = yb = xz = xy = xx = xr = xb = spread(0)
    rz = ry = rx = rr = rb = bz = by = bx = br = bb = spread(0)
    for y in range(*span(one[Y] / voxel[1], window[2] / voxel[1], weight.shape[0])):
        left, right = chord(one[Y], one[X], window[2], y, voxel, weight.shape[1])
        their_left, their_right = chord(other[Y], other[X], their_window[2], y, voxel, weight.shape[1])
        left = max(left, their_left)
        for x in range(left + (y - left) % stride, min(right, their_right), stride):
            row, share, to_y, to_x = locate_column(y * voxel[1] - one[Y], x * voxel[2] - one[X], templates.rho_step)
            i = 3 * row * width - window[0]
            row, part, on_y, on_x = locate_column(y * voxel[1] - other[Y], x * voxel[2] - other[X], templates.rho_step)
            j, at = 3 * row * width - their_window[0], (y * weight.shape[1] + x) * weight.shape[2]
            for z in range(first, last, LANES):
                w = load(weight, at + z)
                ib, ir, iz = load(mine, i + z), load(mine, i + width + z), load(mine, i + 2 * width + z)
                ip = load(mine, i + 3 * width + z) - ib
                ib, iy, ix = w * (ib + share * ip), w * ip * to_y, w * ip * to_x
                ir = w * (ir + share * (load(mine, i + 4 * width + z) - ir))
                iz = w * (iz + share * (load(mine, i + 5 * width + z) - iz))
                jb, jr, jz = load(theirs, j + z), load(theirs, j + width + z), load(theirs, j + 2 * width + z)
                jp = load(theirs, j + 3 * width + z) - jb
                jb, jy, jx = jb + part * jp, jp * on_y, jp * on_x
                jr += part * (load(theirs, j + 4 * width + z) - jr)
                jz += part * (load(theirs, j + 5 * width + z) - jz)
                zz, zy, zx, zr, zb = zz + iz * jz, zy + iz * jy, zx + iz * jx, zr + iz * jr, zb + iz * jb
                yz, yy, yx, yr, yb = yz + iy * jz, yy + iy * jy, yx + iy * jx, yr + iy * jr, yb + iy * jb
                xz, xy, xx, xr, xb = xz + ix * jz, xy + ix * jy, xx + ix * jx, xr + ix * jr, xb + ix * jb
                rz, ry, rx, rr, rb = rz + ir * jz, ry + ir * jy, rx + ir * jx, rr + ir * jr, rb + ir * jb
                bz, by, bx, br, bb = bz + ib * jz, by + ib * jy, bx + ib * jx, br + ib * jr, bb + ib * jb
    entries = (zz, zy, zx, zr, zb, yz, yy, yx, yr, yb, xz, xy, xx, xr, xb, rz, ry, rx, rr, rb, bz, by, bx, br, bb)
    for n, entry in enumerate(entries):
        i, j = divmod(n, 5)
        block[i, j] = (
            stride * total(entry) * (one[BRIGHTNESS] if i < 4 else 1.0) * (other[BRIGHTNESS] if j < 4 else 1.0)
        )
