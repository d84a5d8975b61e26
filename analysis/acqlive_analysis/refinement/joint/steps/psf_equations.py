"""Learn the PSF from the residual in a sample of columns.

The model is linear in the PSF's weights. But a wider PSF looks much like other radii, and a skewed one like
other heights, so the step takes in the radius and height of all spheres together, and each plane's background.

It takes in their shape too. A wrong z step stretches them, and drift makes them shear. Either moves their edges, where
the PSF blurs them, so a glass tells them apart well. A crystal shows so few spatial frequencies that it hardly does,
and fitting them in turn would swing to and fro.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls

from acqlive_analysis.refinement.joint.kernels.one_sphere import RADIUS
from acqlive_analysis.refinement.joint.model.psf import PSF
from acqlive_analysis.refinement.joint.model.samples import Columns
from acqlive_analysis.refinement.joint.model.sphere_image import Discs
from acqlive_analysis.refinement.joint.model.state import State
from acqlive_analysis.refinement.joint.steps.psf_slopes import Shared, plane_products

DAMPING = 0.1  # the change of a weight that costs one unit of χ²
LIKELY = (0.07, 0.02, 0.003)  # likewise: a weight itself, and its first and second difference between knots
NEAR_KEPT = 0.003  # likewise: its difference from that of a kept PSF
CLEAR_OF_ENDS = 1.5  # radii: nearer the first or last plane, light from unseen spheres would be blamed on the PSF
COMMON_MOVE = 0.1  # of a radius: the change of all radii or positions that costs one unit of χ².
# So does that stretch or shear, and its square as the PSF's covariance between two axes.
OVERRELAXATION = 1.5  # of a flexible PSF's step: each sphere has made up for some of its error, and will give that back
LEAST_GAIN = 0.1  # if the new weights sum to less at a knot, the spheres explain nothing there
ANY_WEIGHT = 1.0  # in place of `DAMPING` and `LIKELY`, when the shape is measured
ROUNDING = 1e-6  # added to the diagonal of sums that were made in float32
HELD = 1e30  # the stiffness of what may not change

SHAPE = [Shared.STRETCH, Shared.SHEAR_Y, Shared.SHEAR_X]
_ALIKE_AT_ALL_DEPTHS = [*SHAPE, Shared.CORE]


@dataclass(frozen=True)
class PsfStep:
    """A better PSF, and what goes with it."""

    psf: PSF
    gain: np.ndarray
    """At each knot, like the next two."""
    growth_um: np.ndarray
    shift_um: np.ndarray
    significance: float
    """The fall in χ² that is expected, for each parameter in use."""
    hollowing: float
    """How far to go from the spheres' core towards the other one that was offered: 1 is all the way."""
    shape: np.ndarray
    """(z, y, x): how far a point of a sphere's image is displaced for each µm that it lies below the centre."""

    def shortened(self, length: float, start: PSF) -> "PsfStep":
        """This share of the way from the PSF at its `start`."""
        return PsfStep(
            replace(self.psf, weights=(1 - length) * start.weights + length * self.psf.weights),
            self.gain**length,
            length * self.growth_um,
            length * self.shift_um,
            self.significance,
            length * self.hollowing,
            length * self.shape,
        )


class PsfEquations:
    """The normal equations of one Gauss-Newton step.

    With discs that differ by an `other_core`, the size of the spheres' core is learned too. A PSF that is known keeps
    its weights.
    """

    def __init__(self, state: State, columns: Columns, other_core: Discs | None = None) -> None:
        model = state.model
        self._psf = psf = model.psf
        self._keep_psf = state.start.psf_known
        self._correlated = model.correlation.voxels
        products = plane_products(state, columns, other_core)
        products *= self._correlated  # the damping limits a step's length, whatever the noise is like
        depth = np.linspace(0, 1, len(products))
        radius = np.median(model.spheres[:, RADIUS])
        clear = np.minimum(depth, 1 - depth) / min(CLEAR_OF_ENDS * radius / model.fields.size_um[0], 0.25)
        products *= clear.clip(0.1, 1)[:, None, None] ** 3
        shares = psf.shares(depth)
        normal = np.einsum("zp,zq,zab->apbq", shares, shares, products[:, :-1, :-1], optimize=True)
        gradient = (products[:, :-1, -1].T @ shares).ravel()

        # The unknowns are each term's value at each knot, or its one value for all depths.
        knots = len(psf.weights)
        terms = np.repeat(np.arange(len(products[0]) - 1) - psf.weights[0].size, knots)
        starts = np.flatnonzero(~np.isin(terms, _ALIKE_AT_ALL_DEPTHS) | (np.arange(len(terms)) % knots == 0))
        self._normal = np.add.reduceat(np.add.reduceat(normal.reshape(len(terms), -1), starts), starts, axis=1)
        self._gradient = np.add.reduceat(gradient, starts)
        self._terms = terms[starts][psf.weights.size :]
        if psf.prior is not None:
            of_weights = np.arange(psf.weights.size)
            precision = self._correlated / NEAR_KEPT**2
            self._normal[of_weights, of_weights] += precision
            self._gradient[of_weights] += precision * (psf.prior - psf.weights).reshape(knots, -1).T.ravel()

        stiffness = np.full(len(Shared), (COMMON_MOVE * radius) ** -2)
        stiffness[Shared.TILT_Y :] = (COMMON_MOVE * radius) ** -4
        stiffness[SHAPE] = COMMON_MOVE**-2
        stiffness[Shared.CORE] = knots
        if not psf.offsets.any():  # a PSF that cannot be skewed leaves the heights to the spheres
            stiffness[Shared.HEIGHT] = HELD
        self._stiffness = stiffness[self._terms]

        self._of_shape = np.flatnonzero(np.isin(self._terms, SHAPE))

    def measure_shape(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The change of `PsfStep.shape` that the residual asks for, its standard error, and the PSF's tilt in µm².

        Here the PSF's weights may be negative. Otherwise the shape would make up for a PSF that they cannot form.
        """
        weights = self._psf.weights.size
        stiffness = np.append(np.full(weights, HELD if self._keep_psf else ANY_WEIGHT**-2), self._stiffness)
        matrix = self._normal * (1 + ROUNDING * np.eye(len(stiffness))) + np.diag(stiffness)
        covariance = np.linalg.solve(matrix, np.eye(len(matrix))[:, weights:])
        shared = self._gradient @ covariance
        variances = np.abs(np.diagonal(covariance[weights:])) * self._correlated
        tilt = np.hypot(*(shared[self._terms == term].mean() for term in (Shared.TILT_Y, Shared.TILT_X)))
        return shared[self._of_shape], np.sqrt(variances[self._of_shape]), float(tilt)

    def solve(self, shape: np.ndarray | None = None) -> PsfStep | None:
        """The step; with `shape`, the one that goes with that change of it. None if it leads nowhere.

        The equations have a block A for the weights w, a block D for what the spheres share, their coupling B, and the
        gradients a and d. Eliminating the second block leaves

            curvature = A - B D⁻¹ Bᵀ,  slope = a - B D⁻¹ d.

        The weights then minimise Δwᵀ curvature Δw - 2 slopeᵀ Δw, with damping and a penalty, among those that are not
        negative. The rest follows as D⁻¹ (d - Bᵀ Δw).
        """
        psf = self._psf
        knots = len(psf.weights)
        terms = psf.weights[0].size
        normal = self._normal
        gradient = self._gradient
        mixed = slice(psf.weights.size)
        moved = slice(psf.weights.size, None)
        stiffness = self._stiffness.copy()
        if shape is not None:
            stiffness[self._of_shape] = HELD
            gradient = gradient - normal[:, moved][:, self._of_shape] @ shape
        pulls = np.column_stack([normal[moved, mixed], gradient[moved]])
        follow = np.linalg.solve(normal[moved, moved] + np.diag(stiffness), pulls)
        curvature = normal[mixed, mixed] - normal[mixed, moved] @ follow[:, :-1]
        slope = gradient[mixed] - normal[mixed, moved] @ follow[:, -1]

        old = psf.weights.reshape(knots, terms).T.ravel()
        damped = curvature + (DAMPING**-2 + 2e-6 * np.diagonal(curvature).max()) * np.eye(len(old))
        # At a depth without spheres, such as in the cover slip, nothing else keeps the weights' sum at 1.
        damped += np.kron(np.full((terms, terms), (DAMPING / 5) ** -2), np.eye(knots))
        stride = OVERRELAXATION if psf.offsets.any() else 1.0
        root = cholesky(damped + _penalty(psf, np.diagonal(curvature).max()))
        target = solve_triangular(root, stride * slope + damped @ old, trans="T")
        new = old if self._keep_psf else nnls(root, target, maxiter=50 * len(old))[0]
        shared = follow[:, -1] - follow[:, :-1] @ (new - old)
        weights = new.reshape(terms, knots).T.reshape(psf.weights.shape)
        gain = weights.sum(axis=(1, 2))
        if gain.min() < LEAST_GAIN:
            return None
        return PsfStep(
            replace(psf, weights=weights / gain[:, None, None]),
            gain,
            growth_um=shared[self._terms == Shared.GROWTH],
            shift_um=shared[self._terms == Shared.HEIGHT],
            significance=float((new - old) @ curvature @ (new - old) / np.count_nonzero(new)),
            hollowing=float(shared[self._terms == Shared.CORE][0]),
            shape=shared[self._of_shape] if shape is None else shape,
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
