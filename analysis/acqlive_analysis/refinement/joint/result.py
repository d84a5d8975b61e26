"""The outcome of the joint fit: the model, and each sphere's errors."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.spatial import cKDTree

from acqlive_analysis.detection.overlaps import distinct
from acqlive_analysis.kernels.robust import robust_spread
from acqlive_analysis.kernels.threads import together
from acqlive_analysis.refinement.instrument.corrections import Corrections
from acqlive_analysis.refinement.instrument.lean import Lean
from acqlive_analysis.refinement.instrument.measured import Measured, Variances
from acqlive_analysis.refinement.instrument.motion import Motion, own_motion
from acqlive_analysis.refinement.joint.correcting import Flaws, shifts_shown, slices_in, whole_in_their_planes
from acqlive_analysis.refinement.joint.covariance import covariances
from acqlive_analysis.refinement.joint.fields import Fields
from acqlive_analysis.refinement.joint.missing_and_false import stand_alone
from acqlive_analysis.refinement.joint.model import Model
from acqlive_analysis.refinement.joint.one_sphere import BRIGHTNESS, RADIUS
from acqlive_analysis.refinement.joint.psf import PSF, Optics
from acqlive_analysis.refinement.joint.templates import Templates

AT_REST = 5.0  # a last gain in χ² of one for each parameter
BEYOND_CHANCE = 3  # standard deviations of the spheres' χ²
MISFIT_FROM_MOTION = 2  # times the variance from a sphere's own motion: so much of the misfit is its neighbours'
LEAN_PER_STRETCH = 0.2  # of their errors, in simulated crystals
CHI2_VOXELS = 150_000  # for the noise that χ² is measured against


@dataclass(frozen=True)
class JointFit:
    """The fitted model. Spheres are rows of (z, y, x, radius, brightness), the last relative to the illumination.

    Coordinates and covariances are the fit's, which `corrections` link to the sample's and the image's.
    """

    spheres: np.ndarray
    """All of them, also those outside the stack whose light reaches in."""
    reported: np.ndarray
    """The rows that go into the table. The next four arrays have one entry for each."""
    covariances: np.ndarray
    chi2: np.ndarray
    converged: np.ndarray
    excess: np.ndarray
    """(reported, 3): how many times the variance along (z, y, x) exceeds that from independent noise alone."""
    psf: PSF
    fields: Fields
    templates: Templates | None
    hollow: float
    """The share of each radius that is an undyed core."""
    unexplained: float
    """The share of the image's structure that is still in the residual."""
    correlated_voxels: float
    dropped_as_dim: int
    corrections: Corrections
    measured: Measured
    first_optics: Optics | None = None
    """Those of the fit from nothing that this one is, or goes back to."""

    @property
    def contrast(self) -> np.ndarray:
        """The grey level of solid dye where each reported sphere is, at unit brightness."""
        return self.fields.at(self.fields.steady, self.spheres[self.reported, :3]) / (1 - self.hollow**3)


def with_errors(model: Model, flaws: Flaws) -> JointFit | None:
    """None if no sphere lies within the stack."""
    spheres = model.spheres
    data = model.data
    reported = np.flatnonzero(model.within(spheres))
    if not len(reported):
        return None
    correlation = data.measure_correlation(model.middle_pixel())
    (matrices, excess), pull, motion, unexplained, chi2, dim = together(
        partial(covariances, data, spheres, model.figures["curvature"], reported, model.templates, model.prior),
        partial(_pull_of_illumination, model, reported),
        partial(own_motion, flaws.slices, data.correlation.smoothed),
        model.unexplained,
        lambda: data.chi2(spheres[reported], model.columns(CHI2_VOXELS), correlation.next_plane),
        partial(_count_dim, model),
    )
    gain = model.last_gain[reported]
    converged = gain <= AT_REST
    # A sphere that is still on its way is about as far off as its last step was long.
    unfinished = ~converged * np.minimum(gain, 1e4) / AT_REST
    positions = np.s_[:, [0, 1, 2], [0, 1, 2]]
    of_photons = matrices[positions] / excess.clip(1)
    axial_excess = float(np.median(excess[:, 0]))
    excess = excess * data.correlation.voxels
    matrices *= (1 + _own_misfit(model, chi2) / excess.mean(axis=1) + unfinished)[:, None, None]
    if correlation.smoothed:  # a median moves an edge by where it lies among the pixels, and leaves only some of that
        matrices *= max(np.median(chi2), 1)
    matrices[positions] += pull**2
    of_misfit = matrices[positions] - of_photons
    of_planes, of_motion = _variances_from(flaws, motion, model, reported)
    matrices[positions] += of_planes + of_motion

    of_neighbours = np.minimum(of_misfit, MISFIT_FROM_MOTION * of_motion)
    parts = np.array([of_photons, of_motion + of_neighbours, of_planes, of_misfit - of_neighbours])
    whole = model.depth_inside(spheres[reported]) > spheres[reported, RADIUS]
    typical = np.median(parts[:, whole] if whole.any() else parts, axis=1) / model.corrections.scale**2
    return JointFit(
        spheres,
        reported,
        matrices,
        chi2,
        converged,
        excess,
        model.psf,
        data.fields,
        model.templates,
        model.hollow,
        unexplained=unexplained,
        correlated_voxels=correlation.voxels,
        dropped_as_dim=dim,
        corrections=model.corrections,
        measured=_measured(model, flaws, motion, Variances(*typical), axial_excess),
    )


def _measured(model: Model, flaws: Flaws, motion: Motion | None, variances: Variances, excess: float) -> Measured:
    corrections = model.corrections
    scale = corrections.scale
    planes = flaws.planes
    shown = corrections if model.correcting else replace(corrections, shifts_um=shifts_shown(flaws, corrections))
    taken_off = {
        "drift": corrections.shifts_um.any() and np.abs(corrections.lean).max() > 1e-6,
        "shake": corrections.with_lean(np.zeros(2)).shifts_um.round(6).any(),
        "line_shift": corrections.line_shift_px,
        "smear": any(corrections.smear),
        "stripes": corrections.stripes,
    }
    factor = model.shape.axial_factor_given(excess) if model.shape else None
    # A crystal that hides its spheres' stretch hides their lean too, which is another part of the same strain.
    hidden = LEAN_PER_STRETCH * factor.error * model.crystal_order() if factor else 0.0
    lean = flaws.lean
    return Measured(
        axial_factor=factor,
        lean=Lean(lean.value * scale[0], np.maximum(lean.error * scale[0], hidden)) if lean else None,
        shake=(planes.shake / scale, planes.shake_error / scale) if planes else None,
        line_shift_px=flaws.line_shift_px,
        motion=motion.rms if motion else None,
        variances=variances,
        shifts=shown.shifts_um,
        smear=abs(corrections.smear[0]),
        stripes=corrections.stripes.depth if corrections.stripes else 0.0,
        taken_off=tuple(name for name, done in taken_off.items() if done),
    )


def _variances_from(flaws: Flaws, motion: Motion | None, model: Model, reported: np.ndarray) -> np.ndarray:
    """(2, reported, 3): what the planes' shifts and the spheres' own motion add along (z, y, x)."""
    variances = np.zeros((2, len(reported), 3))
    shaking = flaws.planes and flaws.planes.covariances.any()
    moving = motion and motion.variance
    if shaking or moving:
        spheres = model.spheres[reported]
        slices = slices_in(model, spheres)
        if flaws.planes:
            variances[0] = flaws.planes.variances(slices, left_in=not model.correcting)
        if motion and moving:
            variances[1] = motion.variances(slices, whole_in_their_planes(model, spheres))
    return variances


def _count_dim(model: Model) -> int:
    """The places where a sphere was dropped as too dim, and no other has taken its room since."""
    dim = model.dropped_as_dim
    dim = dim[stand_alone(dim, model.spheres, cKDTree(model.spheres[:, :3]))]
    return int(distinct(dim[:, :3], model.radius, dim[:, BRIGHTNESS]).sum())


def _own_misfit(model: Model, chi2: np.ndarray) -> np.ndarray:
    """The variance, relative to that from noise, of a sphere that fits worse than chance allows.

    At worst its misfit is as smooth as the PSF, and averages out only between volumes of that size. So its
    excess χ² is multiplied by the voxels in such a volume, (4π)^(3/2) σ_lateral² σ_axial.
    """
    typical = np.median(chi2)
    lateral, axial = model.psf.widths
    beyond_chance = (chi2 - typical - BEYOND_CHANCE * robust_spread(chi2 - typical)).clip(0) / (typical + 1e-30)
    return beyond_chance * max((4 * np.pi) ** 1.5 * lateral**2 * axial / model.data.stack.voxel.prod(), 1)


def _pull_of_illumination(model: Model, reported: np.ndarray) -> np.ndarray:
    """How far (z, y, x) the uncertain slope of the illumination can move each sphere. It matters when they are few.

    By parts, a slope s of its logarithm moves an image T by s ΣT² / (2 ΣT'²).
    """
    diagonal = np.einsum("nii->ni", model.figures["curvature"][reported])
    power = diagonal[:, [BRIGHTNESS]] * model.spheres[reported, BRIGHTNESS, None] ** 2
    size = model.data.fields.size_um
    slopes = model.illumination_trend().slope_errors(model.spheres[reported, :3] / size) / size
    return slopes * power / (2 * (diagonal[:, :3] + model.prior.precision[reported, :3]))
