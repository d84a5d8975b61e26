"""Learn the PSF from the residual in a sample of columns.

The model is linear in the PSF's weights. But a wider PSF looks much like other radii, and a skewed one like
other heights, so the step takes in the radius and height of all spheres together, and each plane's background.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls
from scipy.spatial import cKDTree

from acqlive_analysis.kernels.lanes import LANES, load, spread, store
from acqlive_analysis.kernels.threads import in_chunks, kernel
from acqlive_analysis.refinement.joint.fit_data import FitData
from acqlive_analysis.refinement.joint.one_sphere import BRIGHTNESS, RADIUS, X, Y, Z
from acqlive_analysis.refinement.joint.psf import PSF
from acqlive_analysis.refinement.joint.templates import Discs

DAMPING = 0.1  # the change of a weight that costs one unit of χ²
LIKELY = (0.07, 0.02, 0.003)  # likewise: a weight itself, and its first and second difference between knots
CLEAR_OF_ENDS = 1.5  # radii: nearer the first or last plane, light from unseen spheres would be blamed on the PSF
COMMON_MOVE = 0.1  # of a radius: the change of all radii or heights that costs one unit of χ²
OVERRELAXATION = 1.5  # of a flexible PSF's step: each sphere has made up for some of its error, and will give that back
LEAST_GAIN = 0.1  # if the new weights sum to less at a knot, the spheres explain nothing there


@dataclass(frozen=True)
class PsfStep:
    """A better PSF, and what goes with it at each knot."""

    psf: PSF
    gain: np.ndarray
    growth_um: np.ndarray
    shift_um: np.ndarray
    significance: float
    """The fall in χ² that is expected, for each parameter in use."""
    hollowing: float = 0.0
    """How far to go from the spheres' core towards the other one that was offered: 1 is all the way."""


def learn_psf(
    data: FitData,
    columns: tuple[np.ndarray, np.ndarray],
    spheres: np.ndarray,
    psf: PSF,
    discs: Discs,
    other_core: Discs | None = None,
    keep_psf: bool = False,
) -> PsfStep:
    """One Gauss-Newton step. With discs that differ by an `other_core`, the size of the spheres' core is learned too.

    The normal equations have a block A for the weights w, a block D for what moves with them (radius, height and
    core), their coupling B, and the gradients a and d. Eliminating the second block leaves

        curvature = A - B D⁻¹ Bᵀ,  slope = a - B D⁻¹ d.

    The weights then minimise Δwᵀ curvature Δw - 2 slopeᵀ Δw, with damping and a penalty, among those that are not
    negative. The rest follows as D⁻¹ (d - Bᵀ Δw). With `keep_psf`, Δw is 0.
    """
    knots = len(psf.weights)
    terms = psf.weights[0].size
    products = _plane_products(data, columns, spheres, psf, discs, other_core)
    products *= data.correlation.voxels  # the damping limits a step's length, whatever the noise is like
    depth = np.linspace(0, 1, data.planes)
    radius = np.median(spheres[:, RADIUS])
    clear = np.minimum(depth, 1 - depth) / min(CLEAR_OF_ENDS * radius / data.fields.size_um[0], 0.25)
    products *= clear.clip(0.1, 1)[:, None, None] ** 3
    shares = psf.shares(depth)
    size = knots * (terms + 3)
    normal = np.einsum("zp,zq,zab->apbq", shares, shares, products[:, :-1, :-1], optimize=True).reshape(size, size)
    gradient = (products[:, :-1, -1].T @ shares).ravel()

    mixed = slice(knots * terms)
    moved = slice(knots * terms, None)
    # A PSF that cannot be skewed leaves the heights to the spheres.
    loose = (COMMON_MOVE * radius) ** -2
    stiffness = np.diag(np.repeat([loose, loose if psf.offsets.any() else 1e30, 1], knots))
    # The core is the same at every depth.
    stiffness[-knots:, -knots:] += 100 * normal[-knots:, -knots:].trace() * (np.eye(knots) - 1 / knots)
    follow = np.linalg.solve(normal[moved, moved] + stiffness, np.column_stack([normal[moved, mixed], gradient[moved]]))
    curvature = normal[mixed, mixed] - normal[mixed, moved] @ follow[:, :-1]
    slope = gradient[mixed] - normal[mixed, moved] @ follow[:, -1]

    old = psf.weights.reshape(knots, terms).T.ravel()
    damped = curvature + (DAMPING**-2 + 2e-6 * np.diagonal(curvature).max()) * np.eye(len(old))
    # At a depth without spheres, such as in the cover slip, nothing else keeps the weights' sum at 1.
    damped += np.kron(np.full((terms, terms), (DAMPING / 5) ** -2), np.eye(knots))
    stride = OVERRELAXATION if psf.offsets.any() else 1.0
    root = cholesky(damped + _penalty(psf, np.diagonal(curvature).max()))
    target = solve_triangular(root, stride * slope + damped @ old, trans="T")
    new = old if keep_psf else nnls(root, target, maxiter=50 * len(old))[0]
    growth, shift, hollowing = (follow[:, -1] - follow[:, :-1] @ (new - old)).reshape(3, knots)
    weights = new.reshape(terms, knots).T.reshape(psf.weights.shape)
    gain = weights.sum(axis=(1, 2))
    if gain.min() < LEAST_GAIN:
        return PsfStep(psf, np.ones(knots), np.zeros(knots), np.zeros(knots), 0.0)
    fall = (new - old) @ curvature @ (new - old) / np.count_nonzero(new)
    return PsfStep(
        replace(psf, weights=weights / gain[:, None, None]), gain, growth, shift, float(fall), hollowing.mean()
    )


def _penalty(psf: PSF, scale: float) -> np.ndarray:
    """Pin the PSF's centre at every knot, as an image cannot tell its shift from the spheres'.

    Where the data say little, as of the tails in a noisy stack, keep the weights small and smooth in depth.
    """
    knots = np.eye(len(psf.weights))
    pulls = psf.pulls.ravel() / psf.widths[1]
    differences = (np.diff(knots, order, axis=0) / size for order, size in enumerate(LIKELY))
    plausible = np.kron(np.eye(len(pulls)), np.sum([each.T @ each for each in differences], axis=0))
    return plausible + np.kron(1000 * scale * np.outer(pulls, pulls), knots)


def _plane_products(
    data: FitData,
    columns: tuple[np.ndarray, np.ndarray],
    spheres: np.ndarray,
    psf: PSF,
    discs: Discs,
    other_core: Discs | None,
) -> np.ndarray:
    """For each plane, the weighted products of the slopes by (each weight, radius, height, core) and the residual.

    They are taken about their means, which leaves the plane's background free.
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
        dye = np.empty((2, laterals, *shape), np.float32)
        in_chunks(_sum_dye, len(points), dye, pairs.indptr, pairs.indices, pairs.data, spheres, slices, scales, margin)
        return dye

    dye = sum_dye(discs.slices)
    hollowed = sum_dye(other_core.slices - discs.slices)[0] if other_core else None

    heights = -np.arange(-margin, margin + 1) * discs.z_step
    along = psf.along(heights, 2 * discs.blur).T.astype(np.float32)
    along[along < 1e-12] = 0
    sinking = np.gradient(along, axis=1) / np.float32(discs.z_step)
    mixes = np.tensordot(psf.shares(np.linspace(0, 1, data.planes)), psf.weights, 1).astype(np.float32)
    residual, weight = (image[columns].T.copy() for image in (data.residual, data.weight))

    def products(start: int, stop: int) -> list[np.ndarray]:
        result = []
        terms = np.zeros((psf.weights[0].size + 4, len(points)), np.float32)
        for plane in range(start, stop):
            near, radius_slope = dye[:, :, plane * discs.per_plane :][:, :, : len(heights)]
            np.matmul(along, near, out=terms[:-4].reshape(laterals, len(along), -1))
            terms[-4] = ((mixes[plane] @ along)[:, None] @ radius_slope).sum(axis=(0, 1))
            terms[-3] = -((mixes[plane] @ sinking)[:, None] @ near).sum(axis=(0, 1))
            if hollowed is not None:
                change = hollowed[:, plane * discs.per_plane :][:, : len(heights)]
                terms[-2] = ((mixes[plane] @ along)[:, None] @ change).sum(axis=(0, 1))
            terms[-1] = residual[plane]
            terms -= (terms @ weight[plane] / (weight[plane].sum() + 1e-30))[:, None]
            terms *= np.sqrt(weight[plane])
            result.append(terms @ terms.T)
        return result

    return np.concatenate(in_chunks(products, data.planes, size=8)).astype(float)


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
    """The dye along each column under each lateral blur, and its slope by radius: (2, lateral, height, column)."""
    smallest, radius_step, rho_step, z_step = scales
    radii, rhos, heights, _ = slices.shape
    spare = 2 * heights + 2  # on each side, so that no sphere needs clipping
    block = np.empty((16, dye.shape[2] + 2 * spare, 2, LANES), np.float32)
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
                for height in range(min(int((spheres[i, RADIUS] + radius_step) / z_step) + 2, heights)):
                    k = ((radius * rhos + rho) * heights + height) * LANES
                    small, large = load(slices, k), load(slices, k + rhos * heights * LANES)
                    small += farther * (load(slices, k + heights * LANES) - small)
                    large += farther * (load(slices, k + (rhos + 1) * heights * LANES) - large)
                    disc, radius_slope = small + larger * (large - small), (large - small) * (1 / radius_step)
                    for level in (centre - height, centre + height):
                        k = ((column - first) * block.shape[1] + level) * 2 * LANES
                        for added in (lower * disc, lower * radius_slope, upper * disc, upper * radius_slope):
                            store(block, k, load(block, k) + added)
                            k += LANES
        for level in range(dye.shape[2]):
            for part in range(2):
                for lateral in range(dye.shape[1]):
                    for column in range(first, min(first + len(block), stop)):
                        dye[part, lateral, level, column] = block[column - first, level + spare, part, lateral]
