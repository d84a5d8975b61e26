"""The slopes of the image by the PSF's weights, and by what all spheres share, in a sample of columns."""

from enum import IntEnum
from functools import partial

import numpy as np
from scipy.sparse import csr_matrix
from scipy.spatial import cKDTree

from acqlive_analysis.kernels.lanes import LANES
from acqlive_analysis.kernels.threads import in_chunks, together
from acqlive_analysis.refinement.joint.kernels.column_sums import sum_dye, sum_sideways
from acqlive_analysis.refinement.joint.kernels.one_sphere import RADIUS, X, Y
from acqlive_analysis.refinement.joint.model.samples import Columns
from acqlive_analysis.refinement.joint.model.sphere_image import Discs
from acqlive_analysis.refinement.joint.model.state import State
from acqlive_analysis.refinement.joint.steps.other_bodies import clear_of_other_bodies


class Shared(IntEnum):
    """What can change in all spheres' images alike, apart from the PSF's weights."""

    GROWTH = 0
    HEIGHT = 1
    STRETCH = 2
    """Along z, of the spheres and not of the PSF."""
    CORE = 3
    SHEAR_Y = 4
    """Of the whole image, as drift causes it."""
    SHEAR_X = 5
    # The model has none of the rest. They are there so that a lopsided PSF does not pass for the above.
    MOVE_Y = 6
    MOVE_X = 7
    TILT_Y = 8
    TILT_X = 9
    OVAL = 10
    OBLIQUE_OVAL = 11


def plane_products(state: State, columns: Columns, other_core: Discs | None) -> np.ndarray:
    """For each plane, the weighted products of the slopes by each weight, those by the `Shared`, and the residual.

    The core's is 0 without an `other_core`.

    They are taken about their best parabolas, which leaves the plane's background as free as it is in the model.
    Were it less free here, the two would hand the light of a crystal's tilted layers back and forth.
    """
    model, discs = state.model, state.tables.discs
    spheres, psf = model.spheres, model.psf
    planes, voxel = model.stack.shape[0], model.stack.voxel
    laterals = len(psf.lateral)
    margin = int(psf.extent[1] / discs.z_step) + 1
    points = np.column_stack(columns) * voxel[1:]
    reach = min(spheres[:, RADIUS].max() + psf.extent[0], (discs.slices.shape[1] - 1.01) * discs.rho_step)
    pairs = cKDTree(points).sparse_distance_matrix(cKDTree(spheres[:, [Y, X]]), reach, output_type="coo_matrix").tocsr()
    shape = ((planes - 1) * discs.per_plane + 2 * margin + 1, len(points))
    scales = (discs.smallest, discs.radius_step, discs.rho_step, discs.z_step)

    def dye_in(slices: np.ndarray) -> np.ndarray:
        dye = np.empty((3, laterals, *shape), np.float32)
        in_chunks(sum_dye, len(points), dye, pairs.indptr, pairs.indices, pairs.data, spheres, slices, scales, margin)
        return dye

    sideways, dye = together(partial(_sideways, state, pairs, points), partial(dye_in, discs.slices))
    hollowed = dye_in(other_core.slices - discs.slices)[0] if other_core else None

    heights = -np.arange(-margin, margin + 1) * discs.z_step
    along = psf.along(heights, 2 * discs.blur).T.astype(np.float32)
    along[along < 1e-12] = 0
    sinking = np.gradient(along, axis=1) / np.float32(discs.z_step)
    mixes = np.tensordot(psf.shares(np.linspace(0, 1, planes)), psf.weights, 1).astype(np.float32)
    residual, weight = (image[columns].T.copy() for image in (state.voxels.residual, state.voxels.weight))
    weight[:planes] *= clear_of_other_bodies(model, columns).T
    parabolas = np.linalg.qr(model.fields.parabolas(*columns))[0].T.astype(np.float32, order="C")

    weights = psf.weights[0].size

    def blur(dye: np.ndarray, taps: np.ndarray, start: int, stop: int) -> np.ndarray:
        """(plane, column): the dye under each of these planes' PSF, or under its slope."""
        depth = (stop - start - 1) * discs.per_plane + len(heights)
        weights = np.zeros((laterals, stop - start, depth), np.float32)
        for row, mix in enumerate(mixes[start:stop]):
            weights[:, row, row * discs.per_plane :][:, : len(heights)] = mix @ taps
        return (weights @ dye[:, start * discs.per_plane :][:, :depth]).sum(axis=0)

    def products(start: int, stop: int) -> list[np.ndarray]:
        result = []
        terms = np.zeros((weights + len(Shared) + 1, len(points)), np.float32)
        shared = terms[weights:-1]
        blurred = np.zeros((Shared.SHEAR_Y, stop - start, len(points)), np.float32)
        blurred[Shared.GROWTH] = blur(dye[1], along, start, stop)
        blurred[Shared.HEIGHT] = blur(dye[0], sinking, start, stop)
        # A stretch moves each slice of a sphere by its height above the centre. It also thickens it, as is added below.
        blurred[Shared.STRETCH] = blur(dye[2], sinking, start, stop)
        if hollowed is not None:
            blurred[Shared.CORE] = blur(hollowed, along, start, stop)
        roots = np.sqrt(weight[start:stop])
        smooth = parabolas * roots[:, None]
        inverses = np.linalg.pinv(smooth @ smooth.swapaxes(1, 2), 1e-6, hermitian=True)  # a plane may have no weight
        best_parabolas = np.empty_like(terms)
        for plane in range(start, stop):
            near = dye[0, :, plane * discs.per_plane :][:, : len(heights)]
            np.matmul(along, near, out=terms[:weights].reshape(laterals, len(along), -1))
            shared[: Shared.SHEAR_Y] = blurred[:, plane - start]
            shared[Shared.STRETCH] += mixes[plane].ravel() @ terms[:weights]
            shared[Shared.SHEAR_Y :] = sideways[plane]
            terms[-1] = residual[plane]
            terms *= roots[plane - start]
            coefficients = terms @ smooth[plane - start].T @ inverses[plane - start]
            terms -= np.matmul(coefficients, smooth[plane - start], out=best_parabolas)
            result.append(terms @ terms.T)
        return result

    return np.concatenate(in_chunks(products, planes, size=8)).astype(float)


def _sideways(state: State, pairs: csr_matrix, points: np.ndarray) -> np.ndarray:
    """(plane, term, column)"""
    slopes = np.zeros((len(points), len(Shared) - Shared.SHEAR_Y, state.model.stack.shape[0] + LANES), np.float32)
    by_sphere = pairs.tocsc()
    sum_sideways(slopes, by_sphere.indptr, by_sphere.indices, points, state.model.spheres, state.templates)
    return np.ascontiguousarray(slopes.T)
