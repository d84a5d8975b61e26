"""How much harder the residual pushes the spheres than independent noise would, as probes feel it.

covariance.py says what a probe is.
"""

from itertools import product

import numpy as np

from acqlive_analysis.refinement.joint.kernels.one_sphere import RADIUS
from acqlive_analysis.refinement.joint.model.correlation import Correlation
from acqlive_analysis.refinement.joint.model.model import Model

STRONGEST_PULL = 4  # standard deviations: a few probes on a speck of dirt must not widen every ellipsoid
LEAST_FELT = 2 / 3  # of smoothed noise, by a probe; from simulated stacks
MANY_PROBES = 600
SURELY_LESS = 0.85  # so many probes do not fall this far short by chance
MEDIAN_SQUARE = 0.455  # of a standard normal variable
SHAPE_DEGREE = 4  # of the polynomial in a probe's direction that describes a fault in all spheres' shape
PROBES_PER_TERM = 8  # of that polynomial: with fewer, only its axisymmetric part is fitted
GROWTH_SHOWS = 4  # standard errors


def variance_factors(
    model: Model, pulls: np.ndarray, white: np.ndarray, probes: np.ndarray, probed: np.ndarray, spheres: np.ndarray
) -> np.ndarray:
    """(sphere, axis) for these `spheres`.

    Each of the `probes` lies in one of the `probed` spheres. `white` is the mean square of their `pulls` if there were
    independent noise alone.
    """
    squares = _less_what_all_share(pulls, white, probes[:, :3] - probed[:, :3], ~_is_cut(model, probed)) ** 2
    squares = np.minimum(squares, STRONGEST_PULL**2 * white * np.median(squares / white, axis=0) / MEDIAN_SQUARE)
    factors = np.ones((len(spheres), 1))
    for cause in (_off_axis, _is_cut):
        at_probes, at_spheres = _growth(squares / white, cause(model, probed), cause(model, spheres))
        squares, factors = squares / at_probes[:, None], factors * at_spheres[:, None]
    factors = factors * _by_depth(squares, white, probes[:, 0], spheres[:, 0])
    return _felt_by_spheres(factors, model.correlation, len(pulls))


def _off_axis(model: Model, spheres: np.ndarray) -> np.ndarray:
    """The fourth power of the distance from the optical axis, which is 1 in a corner.

    A blur that grows as the square of that distance leaves a misfit whose square grows like this.
    """
    return np.mean((2 * spheres[:, 1:3] / model.fields.size_um[1:] - 1) ** 2, axis=1).clip(max=1) ** 2


def _is_cut(model: Model, spheres: np.ndarray) -> np.ndarray:
    """Whether a face cuts them. A fault in all spheres' shape does move those, since only a part of it is seen."""
    return model.depth_inside(spheres) < spheres[:, RADIUS]


def _less_what_all_share(pulls: np.ndarray, white: np.ndarray, offsets: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """The pulls (probe, 3) without the part that follows from where a probe lies in its sphere.

    That part is a fault in the shape of all spheres alike, such as a lopsided PSF or ringing, and moves none of them.
    It is fitted to the probes in `whole` spheres, if there are enough of those.
    """
    directions = offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
    z, y, x = directions.T
    powers = product(range(SHAPE_DEGREE + 1), range(SHAPE_DEGREE + 1), range(2))  # x² is 1 - y² - z²
    any_shape = np.column_stack([np.prod(directions**each, axis=1) for each in powers if sum(each) <= SHAPE_DEGREE])
    enough = PROBES_PER_TERM * any_shape.shape[1]
    used = whole | (whole.sum() < enough)
    scale = np.sqrt(white)
    left = pulls / scale
    for axis, across in enumerate((np.ones_like(z), y, x)):
        design = any_shape if len(z) >= enough else across[:, None] * np.vander(z, SHAPE_DEGREE)
        left[:, axis] -= design @ np.linalg.lstsq(design[used], left[used, axis])[0]
        left[used, axis] *= np.sqrt(used.sum() / max(used.sum() - design.shape[1], 1))
    return left * scale


def _growth(ratios: np.ndarray, at_probes: np.ndarray, at_spheres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How the probes' squared pulls over white noise's grow with a cause of misfit, relative to their mean.

    The cause is between 0 and 1. The growth is given at the probes and at the spheres, and is 1 unless it is sure.
    """
    ratio = np.mean(ratios / ratios.mean(axis=0).clip(1e-30), axis=1)
    mean = at_probes.mean()
    centred = at_probes - mean
    spread = centred @ centred + 1e-30
    slope = centred @ ratio / spread
    error = np.linalg.norm(centred * (ratio - 1)) / spread
    if len(ratio) < MANY_PROBES or slope < GROWTH_SHOWS * error:
        slope = 0
    slope = min(slope, 0.8 / (mean + 1e-30))  # so that it stays positive without the cause
    return 1 + slope * centred, 1 + slope * (at_spheres - mean)


def _by_depth(squares: np.ndarray, white: np.ndarray, depths: np.ndarray, wanted_depths: np.ndarray) -> np.ndarray:
    """The ratio of squared pulls to what white noise gives, smoothed over depth.

    A probe's pull is JᵀWr. For white noise its mean square is the probe's curvature with its neighbours free.
    """
    grid = np.linspace(depths.min(), depths.max(), 24)
    window = np.exp(-0.5 * ((grid[:, None] - depths) / (np.ptp(depths) / 4 + 1e-9)) ** 2)
    # A probe that lies mostly outside the stack has next to no curvature, and counts for less.
    weight = 1 / (white + 0.2 * np.median(white, axis=0))
    ratio = (window @ (squares * weight)) / (window @ (white * weight))
    return np.column_stack([np.interp(wanted_depths, grid, along) for along in ratio.T])


def _felt_by_spheres(factors: np.ndarray, correlation: Correlation, probes: int) -> np.ndarray:
    """From the probes' factors (sphere, axis) to the spheres' own. The weights allow for the `correlation` already.

    - Smoothing takes no noise away at the scale of a sphere. A probe feels less of it, as only its fine detail sets it
      apart from the sphere that it lies in. So a lateral factor below 1 is raised, as far as that can explain it.
    - Less than independent voxels would give is believed only of many probes. Deconvolution does that.
    """
    if correlation.smoothed:
        factors = factors / factors[:, 1:].mean(axis=1, keepdims=True).clip(LEAST_FELT, 1)
    independent = 1 / correlation.voxels
    surely_less = (probes >= MANY_PROBES) & (factors.mean() < SURELY_LESS * independent)
    return factors if surely_less else factors.clip(independent)
