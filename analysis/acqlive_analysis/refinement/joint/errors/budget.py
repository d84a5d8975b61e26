"""The parts of each sphere's covariance, and their sum."""

from functools import partial
from typing import NamedTuple

import numpy as np

from acqlive_analysis.kernels.robust import robust_spread
from acqlive_analysis.kernels.threads import together
from acqlive_analysis.refinement.instrument.measured import Variances
from acqlive_analysis.refinement.instrument.motion import Motion, own_motion
from acqlive_analysis.refinement.joint.errors.covariance import covariances
from acqlive_analysis.refinement.joint.kernels.one_sphere import BRIGHTNESS
from acqlive_analysis.refinement.joint.model.correlation import Correlation
from acqlive_analysis.refinement.joint.model.model import Model
from acqlive_analysis.refinement.joint.model.score import reduced_chi2
from acqlive_analysis.refinement.joint.model.state import State
from acqlive_analysis.refinement.joint.steps.corrections import Flaws, slices_in, whole_in_their_planes
from acqlive_analysis.refinement.joint.steps.illumination import illumination_trend

AT_REST = 5.0  # a last gain in χ² of one for each parameter
BEYOND_CHANCE = 3  # standard deviations of the spheres' χ²
MISFIT_FROM_MOTION = 2  # times the variance from a sphere's own motion: so much of the misfit is its neighbours'


class Errors(NamedTuple):
    """The arrays have an entry for each reported sphere."""

    covariances: np.ndarray
    """(sphere, 5, 5)"""
    chi2: np.ndarray
    converged: np.ndarray
    typical: Variances
    motion: Motion | None
    axial_excess: float
    """How many times the typical variance along z exceeds that which the weights give."""


def errors_of(state: State, reported: np.ndarray, flaws: Flaws, correlation: Correlation) -> Errors:
    """`correlation` is that of the state's own residual."""
    model = state.model
    spheres = model.spheres
    (matrices, excess), pull, motion, chi2 = together(
        partial(covariances, state, reported),
        partial(_pull_of_illumination, model, reported),
        partial(own_motion, flaws.slices, model.correlation.smoothed),
        partial(reduced_chi2, state, reported, correlation.next_plane),
    )
    gain = model.figures["gain"][reported]
    converged = gain <= AT_REST
    # A sphere that is still on its way is about as far off as its last step was long.
    unfinished = ~converged * np.minimum(gain, 1e4) / AT_REST
    positions = np.s_[:, [0, 1, 2], [0, 1, 2]]
    of_photons = matrices[positions] / excess.clip(1)
    axial_excess = float(np.median(excess[:, 0]))
    excess = excess * model.correlation.voxels
    matrices *= (1 + _own_misfit(model, chi2) / excess.mean(axis=1) + unfinished)[:, None, None]
    if correlation.smoothed:  # a median moves an edge by where it lies among the pixels, and leaves only some of that
        matrices *= max(np.median(chi2), 1)
    matrices[positions] += pull**2
    of_misfit = matrices[positions] - of_photons
    of_planes, of_motion = _variances_from(flaws, motion, state, reported)
    matrices[positions] += of_planes + of_motion

    of_neighbours = np.minimum(of_misfit, MISFIT_FROM_MOTION * of_motion)
    parts = np.array([of_photons, of_motion + of_neighbours, of_planes, of_misfit - of_neighbours])
    whole = model.is_whole(spheres[reported])
    typical = np.median(parts[:, whole] if whole.any() else parts, axis=1) / model.corrections.scale**2
    return Errors(matrices, chi2, converged, Variances(*typical), motion, axial_excess)


def _variances_from(flaws: Flaws, motion: Motion | None, state: State, reported: np.ndarray) -> np.ndarray:
    """(2, reported, 3): what the planes' shifts and the spheres' own motion add along (z, y, x)."""
    model = state.model
    variances = np.zeros((2, len(reported), 3))
    shaking = flaws.planes and flaws.planes.covariances.any()
    moving = motion and motion.variance
    if shaking or moving:
        spheres = model.spheres[reported]
        slices = slices_in(state, spheres)
        if flaws.planes:
            variances[0] = flaws.planes.variances(slices, flaws.shifts_left_in(model.radius, state.start.correct))
        if motion and moving:
            variances[1] = motion.variances(slices, whole_in_their_planes(model, spheres))
    return variances


def _own_misfit(model: Model, chi2: np.ndarray) -> np.ndarray:
    """The variance, relative to that from noise, of a sphere that fits worse than chance allows.

    At worst its misfit is as smooth as the PSF, and averages out only between volumes of that size. So its
    excess χ² is multiplied by the voxels in such a volume, (4π)^(3/2) σ_lateral² σ_axial.
    """
    typical = np.median(chi2)
    lateral, axial = model.psf.widths
    beyond_chance = (chi2 - typical - BEYOND_CHANCE * robust_spread(chi2 - typical)).clip(0) / (typical + 1e-30)
    return beyond_chance * max((4 * np.pi) ** 1.5 * lateral**2 * axial / model.stack.voxel.prod(), 1)


def _pull_of_illumination(model: Model, reported: np.ndarray) -> np.ndarray:
    """How far (z, y, x) the uncertain slope of the illumination can move each sphere. It matters when they are few.

    By parts, a slope s of its logarithm moves an image T by s ΣT² / (2 ΣT'²).
    """
    diagonal = np.einsum("nii->ni", model.figures["curvature"][reported])
    power = diagonal[:, [BRIGHTNESS]] * model.spheres[reported, BRIGHTNESS, None] ** 2
    size = model.fields.size_um
    slopes = illumination_trend(model).slope_errors(model.spheres[reported, :3] / size) / size
    return slopes * power / (2 * (diagonal[:, :3] + model.population.precision(model.spheres[reported])[:, :3]))
