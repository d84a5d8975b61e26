"""The covariance of a position from SSF refinement.

The curvature of χ² would give the error due to noise alone. In a dense sample most of the error comes from
neighbours, each of which pulls on the fit from its own side. So the window is cut into twelve sectors, about
one for each neighbour, and the covariance is the scatter of their pulls (a cluster-robust sandwich).
"""

from itertools import pairwise

import numpy as np

from acqlive_analysis.kernels.threads import in_chunks
from acqlive_analysis.refinement.ssf import SSF
from acqlive_analysis.stack import Stack, chunk_size

_GOLDEN = (1 + np.sqrt(5)) / 2
_SECTORS = np.array([np.roll([0, a, b * _GOLDEN], turn) for a in (1, -1) for b in (1, -1) for turn in range(3)])
OWN_SHARE = 1 / 3  # twelve pulls make a rough estimate; the rest is the mean over all particles


def ssf_covariances(stack: Stack, ssf: SSF, centres: np.ndarray) -> np.ndarray:
    """(particle, 3, 3) in voxels squared, for centres in voxels."""
    offsets = np.argwhere(ssf.weight > 0) - ssf.half
    sector = np.argmax(offsets * stack.voxel @ _SECTORS.T, axis=1)
    order = np.argsort(sector, kind="stable")
    design = _design(ssf, offsets)[order].astype(np.float32)
    weight = ssf.weight[ssf.weight > 0][order, None]
    offsets = offsets[order]
    terms = design.shape[1]
    weighted = weight * design
    sectors = [slice(*ends) for ends in pairwise(np.searchsorted(sector[order], np.arange(len(_SECTORS) + 1)))]
    products = (weighted[:, :, None] * design[:, None, :]).reshape(len(design), -1)
    ridge = 1e-5 * np.diag(np.sum(weighted * design, axis=0) + 1e-9)
    faintest = stack.noise[0] / 10
    own, white = np.empty((2, len(centres), 3, 3))

    def fill(start: int, stop: int) -> None:
        near = stack.around(np.rint(centres[start:stop]), offsets)
        inverse = np.linalg.inv(near.sum_seen(products).reshape(-1, terms, terms) + ridge)
        fitted = np.einsum("nij,nj->ni", inverse, near.values @ weighted)
        residual = near.values - fitted.astype(np.float32) @ design.T
        residual[near.cut] *= near.seen
        amplitude = np.maximum(fitted[:, 3], faintest)[:, None, None]
        scores = np.stack([residual[:, part] @ weighted[part] for part in sectors], axis=1)
        pulls = scores @ inverse[:, :, :3] / amplitude
        # The fit has used up four of the sectors' freedoms: three of position, and one of size.
        own[start:stop] = pulls.swapaxes(1, 2) @ pulls * len(_SECTORS) / (len(_SECTORS) - 4)
        white[start:stop] = inverse[:, :3, :3] / amplitude**2

    in_chunks(fill, len(centres), size=chunk_size(offsets))
    ratios = np.einsum("nii->ni", own) / np.einsum("nii->ni", white)
    scale = np.sqrt(np.maximum(ratios.mean(axis=0), stack.noise[0] ** 2))
    return OWN_SHARE * own + (1 - OWN_SHARE) * white * np.outer(scale, scale)


def _design(ssf: SSF, offsets: np.ndarray) -> np.ndarray:
    """Columns for the three shifts and the amplitude, then for what differs between spheres but moves none."""
    image = (ssf.image - ssf.image.min()).astype(float) / (np.ptp(ssf.image) + 1e-30)
    inside = ssf.weight > 0
    slopes = np.gradient(image)
    bends = [np.gradient(slope, axis=axis)[inside] for axis, slope in enumerate(slopes)]
    shifts = np.column_stack([slope[inside] for slope in slopes])
    size = np.sum(shifts * offsets, axis=1)
    return np.column_stack([shifts, image[inside] - image[inside].mean(), np.ones(len(size)), size, *bends])
