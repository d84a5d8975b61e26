"""The illumination, as the smooth trend of the spheres' brightness.

Its slope moves a sphere (about 10 nm for 1 % per µm along z), so it must not follow the chance differences
between spheres. Each kind of structure is let in only as far as the evidence asks for it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from acqlive_analysis.kernels.robust import robust_spread
from acqlive_analysis.refinement.joint.kernels.one_sphere import BRIGHTNESS
from acqlive_analysis.refinement.joint.model.model import Model
from acqlive_analysis.refinement.joint.model.population import FEW_SPHERES_SCATTER, LEAST_SCATTER
from acqlive_analysis.refinement.joint.model.psf import hats


class _Kind(NamedTuple):
    least: float
    """The smallest prior size of its coefficients, as a logarithm of the brightness."""
    admission: float
    """The log evidence that it has to gain."""


_KINDS = (
    _Kind(0.1, 0),  # attenuation with depth
    _Kind(0.1, 0),  # round vignetting
    _Kind(0.01, 0),  # its centre off the middle of the field
    _Kind(0, 0),  # the PSF's share of light in its tails, which is uncertain at each of its knots
    _Kind(0, 3),  # oval vignetting
    _Kind(0, 3),  # any change with depth
    _Kind(0, 3),  # any change across the field
    _Kind(0, 6),  # vignetting that changes with depth
)
_FIRST_SIZES = (1.0, 0.2, 0.1, 0, 0, 0, 0, 0)
_SIZES = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0)
_OUTLYING = 3  # standard deviations: dust counts as no brighter than this
_OTHER_DYE = 0.4  # of the logarithm: outliers this far off are left out, or many dim ones would bend the trend
_SLOPE_STEP = 0.01  # of the box, for a finite difference
_SLOPE_CELLS = 10  # along each axis: the error of the slope is alike within one


def _kinds(points: np.ndarray, lengths: np.ndarray, knots: int) -> list[np.ndarray]:
    """Basis functions at points in the unit cube, for each of `_KINDS`. The box measures `lengths` diameters."""

    def bumps(axis: int, spacing: float) -> np.ndarray:
        count = int(np.clip(lengths[axis] / spacing, 2, 6)) + 1
        return np.exp(-0.5 * (points[:, axis, None] * (count - 1) - np.arange(count)) ** 2)

    z = 2 * points[:, :1] - 1
    y, x = ((2 * points[:, 1:] - 1) * lengths[1:] / lengths[1:].max()).T
    bowl = (y * y + x * x)[:, None]
    tilt = np.column_stack([y, x])
    oval = np.column_stack([y * y - x * x, y * x])
    lateral = (bumps(1, 5)[:, :, None] * bumps(2, 5)[:, None]).reshape(len(points), -1)
    return [z, bowl, tilt, hats(points[:, 0], knots), oval, bumps(0, 2), lateral, np.hstack([bowl, tilt, oval]) * z]


@dataclass(frozen=True)
class Trend:
    """The logarithm of the brightness over the unit cube, as level + basis functions x coefficients."""

    lengths: np.ndarray
    knots: int
    level: float
    coefficients: np.ndarray
    covariance: np.ndarray

    def _terms(self, points: np.ndarray) -> np.ndarray:
        return np.column_stack(_kinds(points, self.lengths, self.knots))

    def on_grid(self, grid: tuple[int, ...]) -> np.ndarray:
        """The brightness on a (z, y, x) grid that spans the cube."""

        def on(*axes: np.ndarray) -> np.ndarray:
            nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
            return (self._terms(nodes.reshape(-1, 3)) @ self.coefficients).reshape(nodes.shape[:3])

        # Every kind is a function of z, or of (y, x) and linear in z, so two planes and a column give the whole grid.
        z, y, x = (np.linspace(0, 1, size) for size in grid)
        ends = on(z[[0, -1]], y, x)
        ends -= ends[:, :1, :1]
        return np.exp(self.level + on(z, y[:1], x[:1]) + np.tensordot(hats(z, 2), ends, 1))

    def slope_errors(self, points: np.ndarray) -> np.ndarray:
        """The standard error (point, axis) of the logarithm's slope, for the cube's side as the unit of length."""
        points = points.clip(_SLOPE_STEP, 1 - _SLOPE_STEP)
        if len(points) > _SLOPE_CELLS**3:
            middles = (np.indices(3 * [_SLOPE_CELLS]).reshape(3, -1).T + 0.5) / _SLOPE_CELLS
            cells = np.ravel_multi_index(tuple((points.T * _SLOPE_CELLS).astype(int)), 3 * (_SLOPE_CELLS,))
            return self.slope_errors(middles)[cells]
        variances = np.zeros(points.shape)
        used = np.flatnonzero(np.diagonal(self.covariance))
        for axis, step in enumerate(_SLOPE_STEP * np.eye(3)):
            ahead, behind = (self._terms(points + each)[:, used] for each in (step, -step))
            slopes = (ahead - behind) / (2 * _SLOPE_STEP)
            variances[:, axis] = np.sum(slopes @ self.covariance[used[:, None], used] * slopes, axis=1)
        return np.sqrt(variances.clip(0))


def brightness_trend(points: np.ndarray, brightness: np.ndarray, lengths: np.ndarray, knots: int) -> Trend:
    """From spheres at points in the unit cube, by Bayesian regression of the logarithm.

    With the design X, the logarithms y, their scatter σ, and P the diagonal of the coefficients' prior sizes over σ:

        M = 1 + P XᵀX P
        coefficients = P M⁻¹ P Xᵀy
        their covariance = σ² P M⁻¹ P
        log evidence = yᵀX P M⁻¹ P Xᵀy / 2σ² - ½ log det M

    Each kind gets the prior size that has the most evidence.
    """
    kinds = _kinds(points.clip(0, 1), lengths, knots)
    terms = np.column_stack(kinds)
    counts = [kind.shape[1] for kind in kinds]
    logarithm = np.log(brightness)
    sizes = np.array(_FIRST_SIZES)
    admissions = np.array([kind.admission for kind in _KINDS])
    trend = np.full(len(points), np.median(logarithm))

    def evidence(sizes: np.ndarray) -> np.ndarray:
        """For each row of `sizes`."""
        priors = np.repeat(sizes, counts, axis=1) / scatter
        used = np.flatnonzero(priors.any(axis=0))  # the others add nothing
        priors = priors[:, used]
        # With P Xᵀy as a further row and column, the root's last row is L⁻¹ P Xᵀy, for M = L Lᵀ.
        bordered = np.empty((len(sizes), len(used) + 1, len(used) + 1))
        bordered[:, :-1, :-1] = normal[used[:, None], used] * priors[:, None] * priors[:, :, None] + np.eye(len(used))
        bordered[:, -1, :-1] = bordered[:, :-1, -1] = priors * pull[used]
        bordered[:, -1, -1] = np.finfo(float).max
        roots = np.linalg.cholesky(bordered)
        gains = np.sum(roots[:, -1, :-1] ** 2, axis=1) / (2 * scatter**2)
        return gains - np.log(np.einsum("sii->si", roots[:, :-1, :-1])).sum(axis=1) - (sizes > 0) @ admissions

    for last in (False, False, True):
        scatter = robust_spread(logarithm - trend) + LEAST_SCATTER + FEW_SPHERES_SCATTER / len(points)
        alike = np.abs(logarithm - trend) < max(_OUTLYING * scatter, _OTHER_DYE)
        limited = (trend + (logarithm - trend).clip(-_OUTLYING * scatter, _OUTLYING * scatter))[alike]
        centre = terms[alike].mean(axis=0)
        design = terms[alike] - centre
        normal = design.T @ design
        pull = design.T @ (limited - limited.mean())
        for number, kind in enumerate(_KINDS) if last else ():
            own = np.arange(len(sizes)) == number
            choices = np.array([np.where(own, size, sizes) for size in (0, *_SIZES) if size >= kind.least])
            sizes = choices[evidence(choices).argmax()]
        prior = np.repeat(sizes, counts) / scatter
        factor = cho_factor(normal * np.outer(prior, prior) + np.eye(len(prior)), check_finite=False)
        inverse = prior[:, None] * cho_solve(factor, np.diag(prior), check_finite=False)
        coefficients = inverse @ pull
        level = float(limited.mean() - centre @ coefficients)
        trend = level + terms @ coefficients
    return Trend(lengths, knots, level, coefficients, scatter**2 * inverse)


def illumination_trend(model: Model) -> Trend:
    fields = model.fields
    trusted = model.trusted()
    trusted = trusted[:: 1 + len(trusted) // 3000]
    # Species may be dyed differently, which must not pass for a scatter of the light.
    brightness = model.population.like(trusted).relative_brightness(trusted) * np.median(trusted[:, BRIGHTNESS])
    brightness *= fields.at(fields.steady, trusted[:, :3])
    points = trusted[:, :3] / fields.size_um
    return brightness_trend(points, brightness, fields.size_um / fields.diameter, len(model.psf.weights))


def with_illumination(model: Model) -> Model:
    """With the trend of its spheres' brightness as the illumination, and their brightness relative to that."""
    fields = model.fields
    trend = np.moveaxis(illumination_trend(model).on_grid(tuple(np.roll(fields.illumination.shape, 1))), 0, 2)
    spheres = model.spheres.copy()
    spheres[:, BRIGHTNESS] *= fields.at(fields.steady / trend, spheres[:, :3])
    fields = replace(fields, illumination=trend * fields.flicker)
    return replace(model, spheres=spheres, fields=fields).with_population()
