"""One Gauss-Newton step for the background, and for the laser's flicker."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from acqlive_analysis.kernels.robust import robust_spread
from acqlive_analysis.kernels.threads import in_chunks
from acqlive_analysis.refinement.joint.model.fields import Fields
from acqlive_analysis.refinement.joint.model.model import Model
from acqlive_analysis.refinement.joint.model.psf import hats
from acqlive_analysis.refinement.joint.model.voxels import SmoothStep

SPLINE_SPAN = 12  # diameters between the knots of the background's lateral spline
MOST_SPANS = 6
LONGEST_GROWTH = 0.03  # of a radius: of all radii at one step, over which the image stays nearly linear
DIAMETERS_PER_KNOT = 2.5  # of depth, for the changes that are smooth in it
GAIN_PRECISION = 25  # a step of 20 % in the spheres' brightness costs one unit of χ²
GAIN_LIMITS = (0.4, 2.5)  # of one step, beyond which the linear model does not hold
DAMPING = 1e-4  # of the typical curvature
LAYER_DAMPING = 0.04  # of their curvature, on a plane's own gain and growth: see `refit_background`
FACE_DAMPING = 10  # likewise, in the first and the last plane,
FACE_REACH = 0.25  # and the diameters over which it falls off
CHUNK_VALUES = 150_000  # of the planes' normal equations: so many stay in the cache
SIDE_WEIGHT = 0.01  # of the nodes at the field's sides, while the spheres that those cut are yet to be found


def _lateral_basis(nodes: int, spans: int, degree: int) -> np.ndarray:
    """Orthogonal functions (node, term) of mean square 1 that span a spline. The first three span the parabolas."""
    position = np.linspace(-1, 1, nodes)[:, None]
    bends = (position - np.linspace(-1, 1, spans + 1)[1:-1]).clip(0) ** degree
    return np.linalg.qr(np.hstack([position ** np.arange(degree + 1), bends]))[0] * np.sqrt(nodes)


def _eliminate(free: np.ndarray, normal: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each plane's normal equations when the terms numbered `free` take their best values: a Schur complement."""
    held = normal[:, free[:, None], free] * (1 + 1e-3 * np.eye(len(free)))  # or they would keep no curvature at all
    follow = np.linalg.solve(held, normal[:, free])
    return normal - normal[:, :, free] @ follow, gradient - np.einsum("zfa,zf->za", follow, gradient[:, free])


def _at_knots(
    deep: np.ndarray, free: np.ndarray, normal: np.ndarray, gradient: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The normal equations of terms that change with depth as `deep` (plane, knot), with the `free` ones eliminated."""

    def summed(start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        shares = deep[start:stop]
        matrices, gradients = _eliminate(free, normal[start:stop], gradient[start:stop])
        return np.tensordot(shares[:, :, None] * shares[:, None], matrices, (0, 0)), shares.T @ gradients

    parts = in_chunks(summed, len(deep), size=-(-len(deep) // 2) if normal.size > CHUNK_VALUES else len(deep))
    matrix, summed_gradient = (np.sum(of_chunks, axis=0) for of_chunks in zip(*parts, strict=True))
    return matrix.swapaxes(1, 2).reshape(summed_gradient.size, -1), summed_gradient.ravel()


def refit_background(model: Model, sums: np.ndarray, grow: bool = True, anchor: np.ndarray | None = None) -> SmoothStep:
    """A `Refit`.

    In a dense sample a higher background looks much like dimmer, larger spheres, so that fitting these in
    turn would crawl. The step therefore takes in smooth changes of all spheres' brightness and radius. It is the
    weighted least-squares solution, for three smooth functions of position, of

        residual = Δbackground / illumination + gain x light + growth x radius slope

    Radii change only if they may `grow`.
    With an `anchor` pixel (y, x), at which the levels are known already, only their lateral change is fitted.
    That is one cubic, as the spheres are not yet in their places.
    """
    fields = model.fields
    radius_step = LONGEST_GROWTH * model.radius * grow
    planes = fields.shape[0]
    lengths = fields.size_um / fields.diameter
    spans = np.clip(np.rint(lengths[1:] / SPLINE_SPAN), 1, MOST_SPANS if anchor is None else 1).astype(int)
    down, right = (
        _lateral_basis(nodes, span, degree)
        for nodes, span, degree in zip(fields.background.shape, spans, fields.degrees, strict=False)
    )
    m = down.shape[1]
    n = right.shape[1]
    normal, gradient = _plane_equations(fields, sums, down, right, sides_unknown=anchor is not None)

    # First everything that is smooth in depth. Each plane's own background is left free in that, or the rise and
    # fall of the light through a crystal's layers would pass for a gain.
    part, i, j = np.indices((3, m, n)).reshape(3, -1)
    own = np.flatnonzero(i + j <= 2)
    deep = hats(np.linspace(0, 1, planes), int(np.clip(lengths[0] / DIAMETERS_PER_KNOT, 1, 5)) + 1)
    matrix, smooth_gradient = _at_knots(deep, own[part[own] == 0], normal, gradient)
    # Damping keeps a part of the stack without spheres as it is.
    kinds = np.tile(part, deep.shape[1])
    diagonal = np.diagonal(matrix)
    typical = np.bincount(kinds, diagonal, 3) / np.bincount(kinds, minlength=3).clip(1)
    damping = DAMPING * typical + [0, GAIN_PRECISION, 1 / max(radius_step, 1e-9) ** 2]
    unit = (diagonal + damping[kinds]) ** -0.5
    matrix = (matrix + np.diag(damping[kinds])) * np.outer(unit, unit)
    at_knots = unit * np.linalg.solve(matrix, unit * smooth_gradient)
    steps = deep @ at_knots.reshape(deep.shape[1], -1)

    # Then a parabola in each plane, which a cover slip or a flickering laser needs. It is the intercept of a
    # regression on light and radius slope, which errors shared by a layer of spheres cannot bias. Between flat
    # layers the light is nowhere near 0, and undamped, that intercept would magnify the PSF's error at every iteration.
    pull = (gradient - np.einsum("zab,zb->za", normal, steps))[:, own, None]
    ridge = np.diag(np.array([0, GAIN_PRECISION, (0.1 * fields.diameter) ** -2])[part[own]])
    # Near a face, spheres that are yet to be found lie between the others, and would pass for a loss of contrast.
    from_faces = np.minimum(np.arange(planes), np.arange(planes)[::-1]) * fields.voxel[0] / fields.diameter
    layer_damping = LAYER_DAMPING + FACE_DAMPING * np.exp(-((from_faces / FACE_REACH) ** 2))
    damped = normal[:, own[:, None], own] * (1 + layer_damping[:, None, None] * np.diag(part[own] > 0))
    inverse = np.linalg.inv(damped + ridge)
    detail = (inverse @ pull)[..., 0]
    if anchor is None:
        even = np.argmax(part[own] == 1)  # the gain of the whole plane; two orthogonal constants make it ±1
        fields = _with_flicker(fields, detail[:, even] * down[0, 0] * right[0, 0], inverse[:, even, even])
        steps[:, own] += detail * (part[own] == 0)
    background, gain, growth = (down @ steps.reshape(planes, 3, m, n) @ right.T).transpose(1, 2, 3, 0)
    if anchor is not None:
        at_anchor = [fields.in_columns(step, *anchor[:, None])[0] for step in (background, gain)]
        background = background - at_anchor[0]
        gain = (1 + gain) / (1 + at_anchor[1]).clip(GAIN_LIMITS[0]) - 1
    fields = replace(fields, background=fields.background + background)
    return SmoothStep(fields, (1 + gain).clip(*GAIN_LIMITS), growth.clip(-radius_step, radius_step))


def _plane_equations(
    fields: Fields, sums: np.ndarray, down: np.ndarray, right: np.ndarray, sides_unknown: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each plane's normal equations for background, gain and growth, in the lateral bases `down` and `right`."""
    planes = fields.shape[0]
    m = down.shape[1]
    n = right.shape[1]
    down_pairs, right_pairs = ((basis[:, :, None] * basis[:, None]).reshape(len(basis), -1) for basis in (down, right))
    normal = np.empty((planes, 3 * m * n, 3 * m * n))
    gradient = np.empty((planes, 3 * m * n))

    def fill(start: int, stop: int) -> None:
        own = np.moveaxis(sums[..., start:stop], -1, 0).astype(float, order="C")
        per_grey = 1 / np.moveaxis(fields.illumination[..., start:stop], -1, 0)[:, None]
        own[:, 0] *= per_grey
        own[:, :, 0] *= per_grey  # now the background is in grey levels
        if sides_unknown:
            own[..., [0, -1], :] *= SIDE_WEIGHT
            own[..., [0, -1]] *= SIDE_WEIGHT
        gradient[start:stop] = (down.T @ own[:, :, 3] @ right).reshape(len(own), -1)
        products = (down_pairs.T @ own[:, :, :3] @ right_pairs).reshape(-1, 3, 3, m, m, n, n)
        normal[start:stop].reshape(-1, 3, m, n, 3, m, n)[:] = products.transpose(0, 1, 3, 5, 2, 4, 6)

    in_chunks(fill, planes, size=1 + CHUNK_VALUES // normal[0].size)
    diagonals = np.einsum("zaa->za", normal)
    diagonals += 1e-9 * diagonals.mean(axis=0)  # a missing plane has no curvature
    return normal, gradient


def _with_flicker(fields: Fields, gains: np.ndarray, variances: np.ndarray) -> Fields:
    """Take in the planes' own gains, as far as they differ from their neighbours' by more than chance.

    Each is shrunk by power / (power + its variance), where the power is that of the true flicker.
    """
    wanted = np.log(fields.flicker) + gains.clip(*np.log(GAIN_LIMITS))
    # Second differences see flicker, but not the smooth errors that a layer of spheres can share.
    # They have 6 times its variance.
    power = robust_spread(np.diff(wanted, 2)) ** 2 / 6 if len(wanted) > 8 else 0.0
    power = max(power - 2 * np.median(variances), 0)
    wanted -= gaussian_filter1d(wanted, fields.diameter / 2 / fields.voxel[0])
    flicker = np.exp(wanted * power / (power + variances))
    return replace(fields, illumination=fields.steady * flicker, flicker=flicker)
