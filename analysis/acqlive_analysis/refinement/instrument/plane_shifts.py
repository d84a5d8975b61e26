"""How far each plane is displaced, by drift, vibration and uneven focus steps.

A plane's shift moves all its spheres' slices alike, and a sphere's position all its own. Both are solved together,
so a slow shift shows only in the spheres' shape: their images are sheared. Where they lie says nothing, so a crystal
with a sheared lattice does not pass for drift.

Along each axis, the shifts d are taken to be

    d = drift x (plane - middle) + white shake + a random walk + a bend + jumps.

Each part is chosen by its evidence, and what the stack does not show is 0. A bend is a parabola, as a shear flow causes
it. A random walk can look like one. So a bend that is only probable is taken off as shake, and widens the errors.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from acqlive_analysis.kernels.threads import each
from acqlive_analysis.refinement.instrument.shear import Shear
from acqlive_analysis.refinement.instrument.slices import Along, Slices

FEWEST_SPHERES = 8  # with fewer, their own motion cannot be told from the planes'
MOST_PLANES = 1500  # the time grows as their cube
NEGLIGIBLE = 0.003  # of the curvature in a sphere's most telling slice
LEAST_NOISE = 0.3  # of what the weights say, which are cautious where the noise is correlated

SHAPE_REACH = 2.0  # radii from the equator, for a fault in the shape of all spheres alike
SHAPE_KNOTS = 18  # over that reach
SHAPE_FAULT = 0.3  # radii: how large that may be
SLICE_FAULT = 0.02  # radii: the same for the radius of all the slices in one plane
FALSE_SLOPE = (0.003, 0.0004, 0.0004)  # (z, y, x): the stretch and the shear that a misfit of the PSF can feign,
FALSE_SLOPE_REACH = 4  # radii of depth over which it stays alike
SHEAR_IN_CRYSTAL = 0.01  # the slope that it can feign where all spheres have the same neighbours
SHEAR_FROM_PSF = 0.15  # of how far a lopsided PSF bends the spheres' images: part of that looks like a shear
FALSE_FOCUS = 0.006  # radii: the shift along z that it can feign over a radius of depth, as it does near the faces

STEEPEST_DRIFT = 0.3  # µm for each µm of depth: the width of its prior
SHOWS = 6  # log evidence, for a shake, a bend or a jump
USUAL_SHIFT = 0.1  # radii: the width of the prior of a bend or a jump
MOST_JUMPS = 3
SHAKE_ERROR = 0.05  # of the shake: the planes at the ends are not measured
LEAST_SHAKE = 0.0015  # radii: less than this is not worth moving the voxels for
SHAKES = np.geomspace(0.0005, 1, 45)  # radii: the sizes that are tried,
WALK_SHARES = (0, 0.02, 0.2, 1)  # and the random walk's share of a plane's own variance


@dataclass(frozen=True)
class PlaneShifts:
    """Lengths are µm, as in the fit. The last axis is (z, y, x)."""

    shifts: np.ndarray
    """(plane, 3): about a straight line, as far as the stack shows them."""
    covariances: np.ndarray
    """(3, plane, plane): of their errors."""
    shake: np.ndarray
    """Their root mean square, without the bend and the jumps."""
    shake_error: np.ndarray
    bend: np.ndarray
    """(plane, 3): a parabola. Along y and x, it is part of the shifts."""
    jumps: np.ndarray
    """(plane, 3): how far the image jumps between the plane before and this one."""
    shear: Shear
    """The slope of that line, if the PSF is as it has been learned. Along z it would be a stretch."""
    shear_scatter: np.ndarray
    """(y, x): the part of its error that comes from how much the spheres disagree, as they do if they move."""

    def variances(self, slices: Slices, left_in: np.ndarray) -> np.ndarray:
        """What (sphere, 3) the planes add to each sphere's variance: their errors, and the shifts `left_in`."""
        planes = len(self.shifts)
        variances = np.zeros((len(slices), 3))
        for axis in np.flatnonzero(self.covariances.any(axis=(1, 2))):
            curvature = slices.by_plane(slices.axes[axis].curvature, planes)
            shares = curvature / (curvature.sum(axis=1, keepdims=True) + 1e-30)
            variances[:, axis] = np.sum(shares @ self.covariances[axis] * shares, axis=1)
            variances[:, axis] += np.mean((shares @ left_in[:, axis]) ** 2)
        return variances.clip(0)


@dataclass(frozen=True)
class _Likelihood:
    """log p = pullᵀ d - ½ dᵀ curvature d"""

    curvature: np.ndarray
    pull: np.ndarray

    def allowing_for(self, covariance: np.ndarray) -> "_Likelihood":
        """If what is seen is d, plus something else with this covariance."""
        solved = np.linalg.solve(
            np.eye(len(self.pull)) + self.curvature @ covariance, np.column_stack([self.curvature, self.pull])
        )
        return _Likelihood((solved[:, :-1] + solved[:, :-1].T) / 2, solved[:, -1])

    def log_evidence(self, prior: np.ndarray) -> float:
        """Of shifts with this prior covariance, against none at all."""
        mean, _ = self.posterior(prior)
        return float(self.pull @ mean - np.linalg.slogdet(np.eye(len(prior)) + prior @ self.curvature)[1]) / 2

    def posterior(self, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its mean and covariance."""
        covariance = np.linalg.solve(np.eye(len(prior)) + prior @ self.curvature, prior)
        return covariance @ self.pull, covariance


def plane_shifts(slices: Slices, taken_off: np.ndarray, step: float, radius: float, order: float) -> PlaneShifts | None:
    """From the slices of whole spheres, in a stack whose planes have been moved back by `taken_off` (plane, 3).

    `order` is 1 for a dense single crystal.
    """
    if len(slices) < FEWEST_SPHERES or len(taken_off) > MOST_PLANES:
        return None
    planes = len(taken_off)
    depths = step * (np.arange(planes) - (planes - 1) / 2)
    any_drift = STEEPEST_DRIFT**2 * np.outer(depths, depths)
    to_shear = depths / (depths @ depths)
    about_a_line = _about_a_line(planes)
    parabola = _parabola(planes)
    shifts, of_shake, bend, jumps = np.zeros((4, planes, 3))
    covariances, if_a_flow = np.zeros((2, 3, planes, planes))
    shear, shear_variance, scatter, lopsided, least_seen = np.zeros((5, 3))

    def measure_along(axis: int) -> None:
        left, lopsided[axis] = _likelihood(slices, axis, planes, radius)
        likelihood = _Likelihood(left.curvature, left.pull + left.curvature @ taken_off[:, axis])
        likelihood = likelihood.allowing_for(_feigned(axis, depths, radius, order))
        shake, for_a_bend, jumps_at = _likeliest_parts(likelihood.allowing_for(any_drift), radius, step)
        bends = parabola * (for_a_bend > SHOWS)
        steps = _steps(planes)[:, jumps_at]
        prior = shake + radius**2 * (bends @ bends.T + steps @ steps.T)
        mean, covariance = likelihood.posterior(prior + any_drift)
        # Each part's own mean is its prior covariance times the pull that is left.
        pull = likelihood.pull - likelihood.curvature @ mean
        of_shake[:, axis] = about_a_line @ shake @ pull
        bend[:, axis] = radius**2 * bends @ (bends.T @ pull)
        jumps[jumps_at, axis] = radius**2 * steps.T @ pull
        shear[axis] = to_shear @ mean
        shear_variance[axis] = abs(to_shear @ covariance @ to_shear)
        scatter[axis] = (abs(depths @ left.curvature @ depths) + 1e-30) ** -0.5
        if prior.any():
            # A PSF that changes with depth can feign a bend along z, so that one is only told of.
            shifts[:, axis] = about_a_line @ mean - bend[:, axis] * (axis == 0)
            covariances[axis] = about_a_line @ covariance @ about_a_line
        if axis and 0 < for_a_bend <= SHOWS:  # if it is a flow after all, the table is off by this much
            off = parabola @ parabola.T @ mean / planes
            if_a_flow[axis] = np.outer(off, off)
        # The error of a variance that is measured on planes which each have this precision.
        least_seen[axis] = (np.sum(np.diagonal(likelihood.curvature) ** 2) / 2 + 1e-30) ** -0.25

    each(measure_along, range(3))
    false_shear = np.hypot(SHEAR_FROM_PSF * np.hypot(*lopsided[1:]) / radius, SHEAR_IN_CRYSTAL * order)
    unsure = np.einsum("aii->a", covariances).clip(0) / planes
    shake = np.sqrt(np.mean(of_shake**2, axis=0) + unsure) * of_shake.any(axis=0)
    shake_error = np.where(shake > 0, np.hypot(np.sqrt(unsure) / 2, SHAKE_ERROR * shake), least_seen)
    of_the_line = Shear(shear[1:], np.sqrt(shear_variance[1:] + false_shear**2))
    return PlaneShifts(shifts, covariances + if_a_flow, shake, shake_error, bend, jumps, of_the_line, scatter[1:])


def _feigned(axis: int, depths: np.ndarray, radius: float, order: float) -> np.ndarray:
    """The covariance of the shifts that a misfit of the PSF can seem to be."""
    apart = np.subtract.outer(depths, depths) / radius
    slow = (np.hypot(FALSE_SLOPE[axis], SHEAR_IN_CRYSTAL * order) * FALSE_SLOPE_REACH) ** 2 * np.exp(
        -0.5 * (apart / FALSE_SLOPE_REACH) ** 2
    )
    slow += (2 * SHEAR_IN_CRYSTAL * order) ** 2 * np.exp(-0.5 * (apart / 2) ** 2)  # the faces bend it over a diameter
    if axis:
        return radius**2 * slow
    quick = (FALSE_FOCUS * (1 + 2 * order)) ** 2 * np.exp(-2 * apart**2)
    quick[[0, -1], [0, -1]] += 1  # the planes at the ends have a neighbour on one side only, and stay as they are
    return radius**2 * (slow + quick)


def _about_a_line(planes: int) -> np.ndarray:
    """The matrix that takes a series' mean and slope off it."""
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, planes), 2))[0]
    return np.eye(planes) - basis @ basis.T


def _steps(planes: int) -> np.ndarray:
    """(plane, jump): 1 from the jump's own plane on."""
    return np.tri(planes)


def _parabola(planes: int) -> np.ndarray:
    """(plane, 1): it has no mean and no slope, and a root mean square of 1."""
    return np.linalg.qr(np.vander(np.linspace(-1, 1, planes), 3, increasing=True))[0][:, 2:] * np.sqrt(planes)


def _likeliest_parts(likelihood: _Likelihood, radius: float, step: float) -> tuple[np.ndarray, float, list[int]]:
    """The shake's prior covariance, the log evidence for a bend, and the planes of the jumps."""
    planes = len(likelihood.pull)
    shake = _likeliest_shake(likelihood, radius)
    steps = _steps(planes)
    # Nearer to an end, no sphere has enough slices on both sides.
    can_jump = np.minimum(np.arange(planes), np.arange(planes, 0, -1)) * step > radius
    jumps: list[int] = []

    def beside(shape: np.ndarray) -> tuple[np.ndarray, float]:
        """The shake that is left if this shape is free, and the log evidence of both over that of the shake alone."""
        free = (USUAL_SHIFT * radius) ** 2 * shape @ shape.T
        left = _likeliest_shake(likelihood.allowing_for(free), radius)
        return left, likelihood.log_evidence(free + left) - likelihood.log_evidence(shake)

    while shake.any() and len(jumps) < MOST_JUMPS:
        seen = likelihood.allowing_for(shake)
        chi2 = (steps.T @ seen.pull) ** 2 / (np.sum(steps * (seen.curvature @ steps), axis=0) + radius**-2)
        at = int(np.argmax(chi2 * can_jump))
        left, evidence = beside(steps[:, [at]])
        if evidence < SHOWS:
            break
        shake = left
        jumps.append(at)
        likelihood = likelihood.allowing_for(radius**2 * np.outer(steps[:, at], steps[:, at]))
    left, evidence = beside(_parabola(planes)) if shake.any() else (shake, -np.inf)
    return left if evidence > SHOWS else shake, evidence, jumps


def _likeliest_shake(likelihood: _Likelihood, radius: float) -> np.ndarray:
    """The prior covariance with the most evidence; 0 unless that is plain.

    For a prior s² L Lᵀ, with λ the eigenvalues of Lᵀ curvature L, and p the pull along their vectors:

        log evidence = ½ Σ (s² p² / (1 + s² λ) - log(1 + s² λ))
    """
    planes = len(likelihood.pull)
    walk = np.minimum.outer(np.arange(planes), np.arange(planes)) + 1.0
    best = float(SHOWS)
    chosen = np.zeros((planes, planes))
    variances = (radius * SHAKES[:, None]) ** 2
    for share in WALK_SHARES:
        kind = (1 - share) * np.eye(planes) + share * walk
        root = np.linalg.cholesky(kind)
        values, vectors = np.linalg.eigh(root.T @ likelihood.curvature @ root)
        seen = 1 + variances * values.clip(0)
        evidence = np.sum(variances * (likelihood.pull @ root @ vectors) ** 2 / seen - np.log(seen), axis=1) / 2
        if evidence.max() > best:
            best = evidence.max()
            chosen = variances[evidence.argmax()] * kind
    about_a_line = _about_a_line(planes)
    large_enough = np.trace(about_a_line @ chosen) / planes > (LEAST_SHAKE * radius) ** 2
    return chosen * large_enough


def _likelihood(slices: Slices, axis: int, planes: int, radius: float) -> tuple[_Likelihood, float]:
    """That of the planes' shifts, when all that could pass for them is free; and the size of the shape's fault, in µm.

    Free are each sphere's own position, and a fault in the shape of all spheres alike, which flat layers would turn
    into shifts. Sideways, so is a tilt of the PSF. Along z, so are each sphere's radius and that of a plane's slices.

    Spheres are taken not to share voxels, which only slows the approach to the right answer.
    """
    weighed = _weighed(slices, slices.axes[axis])
    owners, _ = telling = np.nonzero(weighed.curvature > NEGLIGIBLE * weighed.curvature.max(axis=1, keepdims=True))
    sums = Along(*(part[telling] for part in weighed))
    heights = slices.heights[telling]
    equators = np.take_along_axis(slices.planes, np.abs(slices.heights).argmin(axis=1, keepdims=True), axis=1)
    depths = 2 * equators[owners, 0] / planes - 1  # of the sphere, and not of the plane, which would be a drift

    # Each matrix has a row for each slice, and says how far each unknown moves it, or changes it as its twin does.
    in_plane = _one_in_each_row(slices.planes[telling], planes)
    in_sphere = _one_in_each_row(owners, len(slices))
    if axis == 0:
        shapes = _hats(heights + SHAPE_REACH, 2 * SHAPE_REACH, 2 * SHAPE_KNOTS)
        twins = in_plane
        twin_size = SLICE_FAULT * radius
    else:  # here the part of the fault that is odd in height is the drift itself
        shapes = _hats(np.abs(heights), SHAPE_REACH, SHAPE_KNOTS // 3)
        twins = _hats(depths + 1, 2, 1)
        twin_size = SHAPE_FAULT * radius**2
    moves = sparse.hstack([in_plane, shapes, _scaled(shapes, depths)], format="csr")
    transposed = moves.T.tocsr(), twins.T.tocsr()

    def products(with_move: np.ndarray, with_twin: np.ndarray, other: sparse.csr_array) -> np.ndarray:
        """Of every unknown that the spheres share, with every column of `other`."""
        pairs = zip(transposed, (with_move, with_twin), strict=True)
        return np.vstack([(design @ _scaled(other, weights)).toarray() for design, weights in pairs])

    normal = np.hstack([products(sums.curvature, sums.cross, moves), products(sums.cross, sums.twin_curvature, twins)])
    pull = np.concatenate([moves.T @ sums.pull, twins.T @ sums.twin_pull])

    curvature, own_pull, cross, twin_curvature, twin_pull = (in_sphere.T @ part for part in sums)
    curvature = curvature + 1e-30
    with_positions = products(sums.curvature, sums.cross, in_sphere)
    normal -= with_positions / curvature @ with_positions.T
    pull -= with_positions @ (own_pull / curvature)
    if axis == 0:
        share = cross / curvature
        with_radii = products(sums.cross, sums.twin_curvature, in_sphere) - share * with_positions
        twin_curvature = twin_curvature - share * cross + (SHAPE_FAULT * radius) ** -2
        normal -= with_radii / twin_curvature @ with_radii.T
        pull -= with_radii @ ((twin_pull - share * own_pull) / twin_curvature)

    sizes = np.repeat([SHAPE_FAULT * radius, twin_size], [2 * shapes.shape[1], twins.shape[1]])
    others, covariance = _Likelihood(normal[planes:, planes:], pull[planes:]).posterior(np.diag(sizes**2))
    coupling = normal[:planes, planes:]
    left = _Likelihood(normal[:planes, :planes] - coupling @ covariance @ coupling.T, pull[:planes] - coupling @ others)
    beyond_chance = max(others @ pull[planes:] - len(others), 0)
    return left, float(np.sqrt(beyond_chance / curvature.sum()))


def _one_in_each_row(columns: np.ndarray, count: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(columns)), columns, np.arange(len(columns) + 1)), (len(columns), count))


def _hats(positions: np.ndarray, reach: float, spans: int) -> sparse.csr_array:
    """Weights (position, knot) for linear interpolation between knots that are spread evenly from 0 to `reach`."""
    knots, shares = np.divmod((positions / reach).clip(0, 1 - 1e-9) * spans, 1)
    below, above = (_one_in_each_row(knots.astype(int) + step, spans + 1) for step in (0, 1))
    return _scaled(below, 1 - shares) + _scaled(above, shares)


def _scaled(matrix: sparse.csr_array, factors: np.ndarray) -> sparse.csr_array:
    """Each row times its factor."""
    values = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)


def _weighed(slices: Slices, sums: Along) -> Along:
    """Scaled to how much the spheres truly disagree, from plane to plane or in their shear, whichever is more."""
    own = slices.own_part(sums.pull, sums.curvature)
    from_plane_to_plane = np.sum(own**2) / (sums.curvature.sum() + 1e-30)
    shears = np.sum(own * slices.heights, axis=1)
    in_shear = shears @ shears / (np.sum(sums.curvature * slices.heights**2) + 1e-30)
    return Along(*(part / max(from_plane_to_plane, in_shear, LEAST_NOISE) for part in sums))
