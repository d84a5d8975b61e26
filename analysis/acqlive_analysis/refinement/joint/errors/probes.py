"""How much harder the residual pushes the spheres than independent noise would, as probes feel it.

covariance.py says what a probe is.
"""

from itertools import product

import numpy as np

from acqlive_analysis.refinement.joint.model.correlation import Correlation
from acqlive_analysis.refinement.joint.model.model import Model

STRONGEST_PULL = 4  # standard deviations: a few probes on a speck of dirt must not widen every ellipsoid
LEAST_FELT = 2 / 3  # of smoothed noise, by a probe; from simulated stacks
MANY_PROBES = 600
SURELY_LESS = 0.85  # so many probes do not fall this far short by chance
MEDIAN_SQUARE = 0.455  # of a standard normal variable
SHAPE_DEGREE = 4  # of the polynomial in a probe's direction that describes a fault in all spheres' shape
FINE_DEGREE = 6  # likewise, as a lopsided PSF needs it,
PROBES_FOR_FINE = 2000  # if there are so many
PROBES_PER_TERM = 8  # of that polynomial: with fewer, only its axisymmetric part is fitted
CORNERS_SHOW = 4  # standard errors


def variance_factors(
    model: Model, pulls: np.ndarray, white: np.ndarray, places: np.ndarray, probed: np.ndarray, centres: np.ndarray
) -> np.ndarray:
    """(sphere, axis) for spheres at these `centres`.

    The probes lie at `places`, each in one of the `probed` spheres. `white` is the mean square of their `pulls`
    if there were independent noise alone.
    """
    squares = _less_what_all_share(pulls, white, places - probed[:, :3], model.is_whole(probed)) ** 2
    squares = np.minimum(squares, STRONGEST_PULL**2 * white * np.median(squares / white, axis=0) / MEDIAN_SQUARE)
    at_probes, at_spheres = _towards_the_corners(squares / white, places, centres, model.fields.size_um)
    factors = _by_depth(squares / at_probes, white, places[:, 0], centres[:, 0]) * at_spheres
    return _felt_by_spheres(factors, model.correlation, len(pulls))


def _less_what_all_share(pulls: np.ndarray, white: np.ndarray, offsets: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """The pulls (probe, 3) without the part that follows from where a probe lies in its sphere.

    That part is a fault in the shape of all spheres alike, such as a lopsided PSF or ringing, and moves none of them.
    It pulls otherwise where a face cuts the sphere, so the `whole` ones get terms of their own if there are enough.
    """
    directions = offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
    z, y, x = directions.T
    degree = FINE_DEGREE if len(z) >= PROBES_FOR_FINE else SHAPE_DEGREE
    powers = product(range(degree + 1), range(degree + 1), range(2))  # x² is 1 - y² - z²
    any_shape = np.column_stack([np.prod(directions**each, axis=1) for each in powers if sum(each) <= degree])
    enough = PROBES_PER_TERM * any_shape.shape[1]
    if min(whole.sum(), np.sum(~whole)) >= enough:
        any_shape = np.hstack([any_shape, whole[:, None] * any_shape])
    scale = np.sqrt(white)
    left = pulls / scale
    for axis, across in enumerate((np.ones_like(z), y, x)):
        round_shape = across[:, None] * np.vander(z, SHAPE_DEGREE)
        design = any_shape if len(z) >= enough else round_shape
        left[:, axis] -= design @ np.linalg.lstsq(design, left[:, axis])[0]
        left[:, axis] *= np.sqrt(len(z) / max(len(z) - design.shape[1], 1))
    return left * scale


def _towards_the_corners(
    ratios: np.ndarray, places: np.ndarray, centres: np.ndarray, size: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """How the probes' squared pulls over white noise's grow off the axis, at the probes and at the spheres; 1 if not.

    A blur that grows as the square of that distance leaves a misfit whose square grows as its fourth power.
    """
    at_probes, at_spheres = (
        np.mean((2 * each[:, 1:] / size[1:] - 1) ** 2, axis=1, keepdims=True).clip(max=1) ** 2
        for each in (places, centres)
    )
    ratio = np.mean(ratios / ratios.mean(axis=0).clip(1e-30), axis=1)
    off_axis = at_probes[:, 0] - at_probes.mean()
    spread = off_axis @ off_axis + 1e-30
    slope = off_axis @ ratio / spread
    error = np.linalg.norm(off_axis * (ratio - 1)) / spread
    if len(ratio) < MANY_PROBES or slope < CORNERS_SHOW * error:
        slope = 0
    slope = min(slope, 0.8 / (at_probes.mean() + 1e-30))  # so that it stays positive on the axis
    return 1 + slope * (at_probes - at_probes.mean()), 1 + slope * (at_spheres - at_probes.mean())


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
