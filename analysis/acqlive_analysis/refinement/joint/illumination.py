"""The illumination, as the smooth trend of the spheres' brightness.

Its slope moves a sphere (about 10 nm for 1 % per µm along z), so it must not follow the chance differences
between spheres. Each kind of structure is let in only as far as the evidence asks for it.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from acqlive_analysis.kernels.robust import robust_spread
from acqlive_analysis.refinement.joint.psf import hats

_SIZES = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0)  # of the logarithm
_LEAST = (0.1, 0.03, 0, 0, 0, 0)  # by kind: some attenuation and some vignetting are to be expected
_ADMISSION = 3.0  # the log evidence that a kind of structure has to gain
_OUTLYING = 3  # standard deviations: dust counts as no brighter than this
_OTHER_DYE = 0.4  # of the logarithm: outliers this far off are left out, or many dim ones would bend the trend
_LEAST_SCATTER = 0.005  # of the logarithm: even flawless spheres are not trusted further
_FEW_SPHERES_SCATTER = 0.3  # over their number: a few may be alike by chance


def _kinds(points: np.ndarray, lengths: np.ndarray, knots: int) -> list[np.ndarray]:
    """Basis functions at points in the unit cube, by kind. The box measures `lengths` diameters."""

    def bumps(axis: int, spacing: float) -> np.ndarray:
        count = int(np.clip(lengths[axis] / spacing, 2, 6)) + 1
        return np.exp(-0.5 * (points[:, axis, None] * (count - 1) - np.arange(count)) ** 2)

    z, y, x = 2 * points.T - 1
    bowl = np.column_stack([y, x, y * y, x * x, y * x])
    lateral = (bumps(1, 5)[:, :, None] * bumps(2, 5)[:, None]).reshape(len(points), -1)
    # The PSF's share of light in its tails is uncertain at each of its knots, and shows in the brightness.
    return [z[:, None], bowl, hats(points[:, 0], knots), bumps(0, 2), lateral, bowl * z[:, None]]


def brightness_trend(
    points: np.ndarray, brightness: np.ndarray, lengths: np.ndarray, knots: int, grid: tuple[int, ...]
) -> np.ndarray:
    """The trend on a (z, y, x) grid that spans the unit cube, by Bayesian regression of the logarithm.

    With the design X, the logarithms y, their scatter σ, and P the diagonal of the coefficients' prior sizes over σ:

        M = 1 + P XᵀX P
        coefficients = P M⁻¹ P Xᵀy
        log evidence = yᵀX P M⁻¹ P Xᵀy / 2σ² - ½ log det M

    Each kind gets the prior size that has the most evidence.
    """
    kinds = _kinds(points.clip(0, 1), lengths, knots)
    terms = np.column_stack(kinds)
    logarithm = np.log(brightness)
    sizes = np.array([1.0, 0.1, 0, 0, 0, 0])
    trend = np.full(len(points), np.median(logarithm))

    def fit(sizes: np.ndarray) -> tuple[float, np.ndarray]:
        prior = np.repeat(sizes, [kind.shape[1] for kind in kinds]) / scatter
        factor = cho_factor(normal * np.outer(prior, prior) + np.eye(len(prior)), check_finite=False)
        scaled = cho_solve(factor, prior * pull, check_finite=False)
        evidence = (prior * pull) @ scaled / (2 * scatter**2) - np.log(np.diagonal(factor[0])).sum()
        return evidence - _ADMISSION * np.count_nonzero(sizes[3:]), prior * scaled

    for last in (False, False, True):
        scatter = robust_spread(logarithm - trend) + _LEAST_SCATTER + _FEW_SPHERES_SCATTER / len(points)
        alike = np.abs(logarithm - trend) < max(_OUTLYING * scatter, _OTHER_DYE)
        limited = (trend + (logarithm - trend).clip(-_OUTLYING * scatter, _OUTLYING * scatter))[alike]
        centre = terms[alike].mean(axis=0)
        design = terms[alike] - centre
        normal = design.T @ design
        pull = design.T @ (limited - limited.mean())
        for kind in range(len(kinds)) if last else ():
            options = [
                np.where(np.arange(len(sizes)) == kind, size, sizes) for size in (0, *_SIZES) if size >= _LEAST[kind]
            ]
            sizes = max(options, key=lambda option: fit(option)[0])
        coefficients = fit(sizes)[1]
        trend = limited.mean() + (terms - centre) @ coefficients

    # Every kind is a function of z, or of (y, x) and linear in z, so two planes and a column give the whole grid.
    def on(*axes: np.ndarray) -> np.ndarray:
        nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        values = (np.column_stack(_kinds(nodes.reshape(-1, 3), lengths, knots)) - centre) @ coefficients
        return values.reshape(nodes.shape[:3])

    z, y, x = (np.linspace(0, 1, size) for size in grid)
    ends = on(z[[0, -1]], y, x)
    ends -= ends[:, :1, :1]
    return np.exp(limited.mean() + on(z, y[:1], x[:1]) + np.tensordot(hats(z, 2), ends, 1))


def slope_errors(brightness: np.ndarray, size: np.ndarray, diameter: float) -> np.ndarray:
    """The typical error (z, y, x), per µm, of the slope of a parabola through these spheres' log brightness."""
    scatter = robust_spread(np.log(brightness / np.median(brightness)))
    # A parabola through n even points has a mean square slope error of 18 σ²/n over half its span. With very few
    # spheres, the prior is all that is known.
    return min(scatter * np.sqrt(18 / len(brightness)), 0.1) / np.maximum(size / 2, 2 * diameter)
