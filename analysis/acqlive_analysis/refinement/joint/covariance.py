"""Each sphere's covariance: from the noise, its neighbours' freedom, and what the residual says of both.

1. The Hessian of χ² couples spheres whose images overlap. A sphere's covariance is its block of the inverse of
   the Hessian over itself and its neighbours.
2. That holds for independent noise and a perfect model. To test both, probes are laid on the residual: spheres
   that are not in the model, at random places near real ones. The residual pulls on a probe as noise and model
   error pull on a real sphere, and the same Hessian says how hard white noise would pull. The ratio scales
   the covariance along each axis.
"""

import numpy as np

from acqlive_analysis.kernels.close_pairs import close_pairs
from acqlive_analysis.kernels.lanes import LANES, load, spread, store
from acqlive_analysis.kernels.threads import in_chunks, kernel, together
from acqlive_analysis.refinement.joint.coupling import couplings_of
from acqlive_analysis.refinement.joint.fit_data import FitData
from acqlive_analysis.refinement.joint.one_sphere import RADIUS
from acqlive_analysis.refinement.joint.probes import variance_factors
from acqlive_analysis.refinement.joint.sweep import ROUNDING, Prior, normals
from acqlive_analysis.refinement.joint.templates import Templates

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
    couplings = couplings_of(pairs, spheres_and_probes, data.weight, templates, stride)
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
    pairs = np.sort(close_pairs(scaled, stretch / 2))[:, ::-1]
    pairs = pairs[pairs[:, 1] < real]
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
    size = 5 * NEIGHBOURS + 5
    matrix, slots = np.empty((size, size + 2 * LANES), np.float32), np.full(len(blocks), -1)
    members = np.empty(NEIGHBOURS + 1, np.int64)
    for n in range(start, stop):
        left[n] = blocks[chosen[n]]
        for count in range(min(counts[chosen[n]], NEIGHBOURS), 0, -1):
            for slot in range(count):
                members[slot] = others[firsts[chosen[n]] + slot]
            members[count] = chosen[n]
            _assemble(matrix, members[: count + 1], slots, blocks, couplings, firsts, others, which)
            # The couplings that were too weak to compute can leave the matrix indefinite. Fewer neighbours mend that.
            if _factorise(matrix, 5 * count + 5):
                root = matrix[5 * count :, 5 * count :]
                for i in range(5):
                    for j in range(5):
                        left[n, i, j] = 0.0
                        for k in range(min(i, j) + 1):
                            left[n, i, j] += np.float64(root[k, i]) * root[k, j]
                break


@kernel
def _factorise(matrix: np.ndarray, size: int) -> bool:
    """Turn the upper triangle into U, of UᵀU. False if it is not positive definite. Rows need two vectors to spare."""
    width = matrix.shape[1]
    for i in range(size):
        for column in range(i, size, 2 * LANES):
            at = i * width + column
            near, far = load(matrix, at), load(matrix, at + LANES)
            for k in range(i):
                above = spread(matrix[k, i])
                near -= above * load(matrix, k * width + column)
                far -= above * load(matrix, k * width + column + LANES)
            store(matrix, at, near)
            store(matrix, at + LANES, far)
        if not matrix[i, i] > 0:
            return False
        scale = spread(1 / np.sqrt(matrix[i, i]))
        for at in range(i * width + i, i * width + size, LANES):
            store(matrix, at, scale * load(matrix, at))
    return True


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
    """The upper triangle of the Hessian over `members`. `slots` is scratch, and is -1 before and after."""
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
                        matrix[5 * other + j, 5 * slot + i] = (
                            couplings[pair, i, j] if pair >= 0 else couplings[~pair, j, i]
                        )
        slots[member] = slot
    for member in members:
        slots[member] = -1
