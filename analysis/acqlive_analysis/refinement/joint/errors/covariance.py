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
from acqlive_analysis.kernels.threads import in_chunks, together
from acqlive_analysis.refinement.joint.errors.probes import variance_factors
from acqlive_analysis.refinement.joint.kernels.coupling import couplings_of
from acqlive_analysis.refinement.joint.kernels.elimination import eliminate_neighbours
from acqlive_analysis.refinement.joint.kernels.one_sphere import RADIUS
from acqlive_analysis.refinement.joint.kernels.sweep import ROUNDING, normals
from acqlive_analysis.refinement.joint.kernels.templates import Templates
from acqlive_analysis.refinement.joint.model.state import State

WEAKEST = 0.01  # of all a sphere's couplings together: a weaker neighbour does not change its error
PROBES = 2000  # they tell a variance to 3 %
PROBES_PER_SPHERE = 20  # more around one sphere would only sample the same voxels again
PROBE_DISTANCE = 0.5  # radii from a real sphere: it has the same neighbours, but slopes that the fit has not used up
COUPLED_BLUR = 0.8  # of the reach of their slopes: spheres with a wider gap between them are not coupled


def covariances(state: State, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (wanted, 5, 5) covariances, and the factor (wanted, 3) by which the probes have scaled each variance.

    With A the sphere's own block of the Hessian, N its neighbours' and C their coupling, and F the factors:

        covariance = √F (A - C N⁻¹ Cᵀ)⁻¹ √F
    """
    model, voxels, templates = state.model, state.voxels, state.templates
    spheres, curvature = model.spheres, model.figures["curvature"]
    rng = np.random.default_rng(0)
    rows = np.sort(rng.choice(wanted, min(PROBES, PROBES_PER_SPHERE * len(wanted))))
    probed_spheres = spheres[rows]
    precision = model.population.precision(spheres)
    directions = rng.standard_normal((len(probed_spheres), 3))
    probes = probed_spheres.copy()
    probes[:, :3] += (
        PROBE_DISTANCE * probed_spheres[:, [RADIUS]] * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    )
    spheres_and_probes = np.concatenate([spheres, probes])
    pairs, probed = together(
        lambda: _overlapping(spheres_and_probes, len(spheres), templates),
        lambda: normals(voxels.residual, voxels.weight, probes, templates),
    )
    blocks = np.concatenate([curvature, probed[:, :, :5]]) * (1 + ROUNDING * np.eye(5))
    blocks += np.concatenate([precision, precision[rows]])[:, :, None] * np.eye(5)

    # A coupling is a correction, and can do with fewer columns: the more so, the more pixels the blur spans.
    stride = int(np.clip(1.5 * templates.core[0] / max(templates.voxel[1:]), 1, 3))
    couplings = couplings_of(pairs, spheres_and_probes, voxels.weight, templates, stride)
    # But little of a probe's curvature is left once its own sphere is free, so that coupling has to be exact.
    own = pairs[:, 1] == np.append(np.full(len(spheres), -1), rows)[pairs[:, 0]]
    couplings[own] = couplings_of(pairs[own], spheres_and_probes, voxels.weight, templates, 1)
    firsts, counts, others, which = _neighbour_lists(pairs, couplings, blocks, len(spheres))
    chosen = np.concatenate([wanted, len(spheres) + np.arange(len(probes))])
    left = np.empty((len(chosen), 5, 5))
    in_chunks(eliminate_neighbours, len(chosen), left, chosen, counts, blocks, couplings, firsts, others, which)

    white = np.einsum("nii->ni", left[len(wanted) :, :3, :3])
    factors = variance_factors(model, probed[:, :3, 5], white, probes[:, :3], probed_spheres, spheres[wanted, :3])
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
