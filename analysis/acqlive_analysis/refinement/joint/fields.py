"""The smooth parts of the model: the background and the illumination.

Both are held at lateral nodes about a diameter apart, for every plane, and are linear between nodes.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.ndimage import gaussian_filter1d, map_coordinates

from acqlive_analysis.kernels.robust import robust_spread
from acqlive_analysis.kernels.threads import in_chunks, kernel
from acqlive_analysis.refinement.joint.psf import hats

SPLINE_SPAN = 12  # diameters between the knots of the background's lateral spline
MOST_SPANS = 6
NODE_SPACING = 1.3  # diameters: each node then has a sphere's worth of voxels in every plane
DIAMETERS_PER_KNOT = 2.5  # of depth, for the changes that are smooth in it
GAIN_PRECISION = 25  # a step of 20 % in the spheres' brightness costs one unit of χ²
GAIN_LIMITS = (0.4, 2.5)  # of one step, beyond which the linear model does not hold
LONGEST_FLICKER_STEP = 0.3  # in its logarithm, likewise
DAMPING = (1e-5, 1e-3, 1e-3)  # of the typical curvature by background, gain and growth
LAYER_DAMPING = 0.04  # of their curvature, on a plane's own gain and growth: see `Fields.refit`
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


@kernel
def _between_nodes(field: np.ndarray, down: np.ndarray, right: np.ndarray) -> np.ndarray:
    """(point, plane): a field at these fractional nodes, and constant beyond the outermost."""
    result = np.empty((len(down), field.shape[2]))
    for n in range(len(down)):
        i, j = min(max(int(down[n]), 0), len(field) - 2), min(max(int(right[n]), 0), field.shape[1] - 2)
        lower, later = min(max(down[n] - i, 0.0), 1.0), min(max(right[n] - j, 0.0), 1.0)
        for z in range(field.shape[2]):
            above = field[i, j, z] + later * (field[i, j + 1, z] - field[i, j, z])
            below = field[i + 1, j, z] + later * (field[i + 1, j + 1, z] - field[i + 1, j, z])
            result[n, z] = above + lower * (below - above)
    return result


@dataclass
class Fields:
    background: np.ndarray
    """(node y, node x, plane), in grey levels. It may change abruptly with depth, as at a cover slip."""
    illumination: np.ndarray
    """The grey level of solid dye at unit brightness, likewise."""
    flicker: np.ndarray
    """The factor in the illumination that changes from one plane to the next."""
    shape: tuple[int, ...]
    voxel: np.ndarray
    diameter: float
    layer_damping: float = LAYER_DAMPING

    @classmethod
    def flat(cls, shape: tuple[int, ...], voxel: np.ndarray, diameter: float) -> "Fields":
        nodes = np.maximum(np.rint(voxel[1:] * shape[1:] / (NODE_SPACING * diameter)).astype(int), 2) + 1
        return cls(np.zeros((*nodes, shape[0])), np.ones((*nodes, shape[0])), np.ones(shape[0]), shape, voxel, diameter)

    def like(self, other: "Fields", flicker: np.ndarray) -> "Fields":
        """On these nodes: the background and the steady illumination of a field of about this size."""
        *nodes, planes = self.background.shape
        y, x = (np.indices(nodes).reshape(2, -1).T * np.subtract(other.shape[1:], 1) / np.subtract(nodes, 1)).T
        background, steady = (
            other.in_columns(field, y, x).reshape(*nodes, planes) for field in (other.background, other.steady)
        )
        return replace(self, background=background, illumination=steady * flicker, flicker=flicker)

    @property
    def size_um(self) -> np.ndarray:
        return (np.array(self.shape) - 1) * self.voxel

    def in_columns(self, field: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """A field in the columns at pixels (y, x), as (column, plane)."""
        down, right = (
            pixel / (size - 1) * (nodes - 1)
            for pixel, size, nodes in zip((y, x), self.shape[1:], field.shape, strict=False)
        )
        return _between_nodes(np.ascontiguousarray(field, float), down, right)

    def at(self, field: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """A field at points (z, y, x) in µm; constant beyond the faces."""
        position = (centres / self.size_um)[:, [1, 2, 0]] * (np.array(field.shape) - 1)
        return map_coordinates(field, position.T, order=1, mode="nearest")

    def image(self, field: np.ndarray) -> np.ndarray:
        """A field at every voxel, as (z, y, x)."""
        down, right = (
            hats(np.linspace(0, 1, size), nodes).astype(np.float32)
            for size, nodes in zip(self.shape[1:], field.shape, strict=False)
        )
        return down @ np.moveaxis(field, 2, 0).astype(np.float32) @ right.T

    def parabolas(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The terms (column, term) of a plane's own background, at pixels (y, x)."""
        down, right = (2 * pixel / size - 1 for pixel, size in zip((y, x), self.shape[1:], strict=True))
        most_down, most_right = self._degrees
        powers = product(range(most_down + 1), range(most_right + 1))
        return np.column_stack([down**i * right**j for i, j in powers if i + j <= 2])

    @property
    def _degrees(self) -> list[int]:
        """Of the background along y and x. A narrow field has too few spheres to tell it from their light."""
        return np.clip(self.size_um[1:] / self.diameter / 3, 1, 3).astype(int).tolist()

    def _follow_flicker(self, gains: np.ndarray, variances: np.ndarray) -> None:
        """Take in the planes' own gains, as far as they differ from their neighbours' by more than chance.

        Each is shrunk by power / (power + its variance), where the power is that of the true flicker.
        """
        wanted = np.log(self.flicker) + gains.clip(-LONGEST_FLICKER_STEP, LONGEST_FLICKER_STEP)
        # Second differences see flicker, but not the smooth errors that a layer of spheres can share.
        # They have 6 times its variance.
        power = robust_spread(np.diff(wanted, 2)) ** 2 / 6 if len(wanted) > 8 else 0.0
        power = max(power - 2 * np.median(variances), 0)
        wanted -= gaussian_filter1d(wanted, self.diameter / 2 / self.voxel[0])
        flicker = np.exp(wanted * power / (power + variances))
        self.illumination *= flicker / self.flicker
        self.flicker = flicker

    @property
    def steady(self) -> np.ndarray:
        """The illumination without its flicker."""
        return self.illumination / self.flicker

    def _plane_equations(
        self, sums: np.ndarray, down: np.ndarray, right: np.ndarray, sides_unknown: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each plane's normal equations for background, gain and growth, in the lateral bases `down` and `right`."""
        planes = self.shape[0]
        m = down.shape[1]
        n = right.shape[1]
        down_pairs, right_pairs = (
            (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1) for basis in (down, right)
        )
        normal = np.empty((planes, 3 * m * n, 3 * m * n))
        gradient = np.empty((planes, 3 * m * n))

        def fill(start: int, stop: int) -> None:
            own = np.moveaxis(sums[..., start:stop], -1, 0).astype(float, order="C")
            per_grey = 1 / np.moveaxis(self.illumination[..., start:stop], -1, 0)[:, None]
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

    def refit(
        self, sums: np.ndarray, radius_step: float, anchor: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """One Gauss-Newton step for the background. Returns the spheres' gain and growth that go with it, at the nodes.

        In a dense sample a higher background looks much like dimmer, larger spheres, so that fitting these in
        turn would crawl. The step therefore takes in smooth changes of all spheres' brightness and radius. It is the
        weighted least-squares solution, for three smooth functions of position, of

            residual = Δbackground / illumination + gain x light + growth x radius slope

        `sums` is (3, 4, node y, node x, plane): the weighted sums of products of (1, light, radius slope) with
        (1, light, radius slope, residual), in units of the illumination. Radii change by about `radius_step` at most.
        With an `anchor` pixel (y, x), at which the levels are known already, only their lateral change is fitted.
        """
        planes = self.shape[0]
        lengths = self.size_um / self.diameter
        spans = np.clip(np.rint(lengths[1:] / SPLINE_SPAN), 1, MOST_SPANS).astype(int)
        down, right = (
            _lateral_basis(nodes, span, degree)
            for nodes, span, degree in zip(self.background.shape, spans, self._degrees, strict=False)
        )
        m = down.shape[1]
        n = right.shape[1]
        normal, gradient = self._plane_equations(sums, down, right, sides_unknown=anchor is not None)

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
        # layers the light is nowhere near 0, and undamped, that intercept would magnify the PSF's error at every round.
        pull = (gradient - np.einsum("zab,zb->za", normal, steps))[:, own, None]
        ridge = np.diag(np.array([0, GAIN_PRECISION, (0.1 * self.diameter) ** -2])[part[own]])
        # Near a face, spheres that are yet to be found lie between the others, and would pass for a loss of contrast.
        from_faces = np.minimum(np.arange(planes), np.arange(planes)[::-1]) * self.voxel[0] / self.diameter
        layer_damping = self.layer_damping + FACE_DAMPING * np.exp(-((from_faces / FACE_REACH) ** 2))
        damped = normal[:, own[:, None], own] * (1 + layer_damping[:, None, None] * np.diag(part[own] > 0))
        inverse = np.linalg.inv(damped + ridge)
        detail = (inverse @ pull)[..., 0]
        if anchor is None:
            even = np.argmax(part[own] == 1)  # the gain of the whole plane; two orthogonal constants make it ±1
            self._follow_flicker(detail[:, even] * down[0, 0] * right[0, 0], inverse[:, even, even])
            steps[:, own] += detail * (part[own] == 0)
        background, gain, growth = (down @ steps.reshape(planes, 3, m, n) @ right.T).transpose(1, 2, 3, 0)
        if anchor is not None:
            at_anchor = [self.in_columns(step, *anchor[:, None])[0] for step in (background, gain)]
            background = background - at_anchor[0]
            gain = (1 + gain) / (1 + at_anchor[1]).clip(GAIN_LIMITS[0]) - 1
        self.background += background
        return (1 + gain).clip(*GAIN_LIMITS), growth.clip(-radius_step, radius_step)
