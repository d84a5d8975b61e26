"""The outcome of the joint fit: the model, each sphere's errors, and what was measured of the microscope."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.spatial import cKDTree

from acqlive_analysis.detection.overlaps import distinct
from acqlive_analysis.kernels.threads import together
from acqlive_analysis.refinement.instrument.corrections import Corrections
from acqlive_analysis.refinement.instrument.estimate import Estimate
from acqlive_analysis.refinement.instrument.measured import Measured
from acqlive_analysis.refinement.instrument.shear import Shear
from acqlive_analysis.refinement.joint.errors.budget import Errors, errors_of
from acqlive_analysis.refinement.joint.kernels.one_sphere import BRIGHTNESS
from acqlive_analysis.refinement.joint.kernels.templates import Templates
from acqlive_analysis.refinement.joint.model.fields import Fields
from acqlive_analysis.refinement.joint.model.model import Model
from acqlive_analysis.refinement.joint.model.psf import PSF, Optics
from acqlive_analysis.refinement.joint.model.score import unexplained
from acqlive_analysis.refinement.joint.model.state import State
from acqlive_analysis.refinement.joint.steps.corrections import Flaws, shifts_shown
from acqlive_analysis.refinement.joint.steps.missing_spheres import stand_alone
from acqlive_analysis.refinement.joint.steps.noise import measure_correlation

SHEAR_PER_STRETCH = 0.2  # of their errors, in simulated crystals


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
    other_body: np.ndarray
    """Whether it is no sphere, or a part of a body that is none."""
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
    first_optics: Optics
    """Those of the fit from nothing that this one is, or goes back to."""

    @property
    def contrast(self) -> np.ndarray:
        """The grey level of solid dye where each reported sphere is, at unit brightness."""
        return self.fields.at(self.fields.steady, self.spheres[self.reported, :3]) / (1 - self.hollow**3)


def result_of(state: State, flaws: Flaws, optics: Optics) -> JointFit | None:
    """None if no sphere lies within the stack, or if the spheres only stand in for a smooth background."""
    model = state.model
    reported = np.flatnonzero(model.is_reported(model.spheres))
    if not len(reported):
        return None
    correlation = measure_correlation(state)
    errors, left, dim = together(
        partial(errors_of, state, reported, flaws, correlation), partial(unexplained, state), partial(_count_dim, state)
    )
    squared_error = np.einsum("nii->n", errors.covariances[:, :3, :3])
    if np.median(squared_error) > model.population.given.max() ** 2:  # what has an edge is placed better than that
        return None
    return JointFit(
        model.spheres,
        reported,
        errors.covariances,
        errors.chi2,
        errors.converged,
        model.figures["other_body"][reported] > 0,
        model.psf,
        model.fields,
        state.templates,
        model.hollow,
        unexplained=left,
        correlated_voxels=correlation.voxels,
        dropped_as_dim=dim,
        corrections=model.corrections,
        measured=_measured(state, reported, flaws, errors),
        first_optics=optics,
    )


def _measured(state: State, reported: np.ndarray, flaws: Flaws, errors: Errors) -> Measured:
    model = state.model
    corrections = model.corrections
    scale = corrections.scale
    planes = flaws.planes
    shown = corrections if state.start.correct else replace(corrections, shifts_um=shifts_shown(flaws, corrections))
    bend = flaws.notable_bend(model.radius) / scale
    moved_back = corrections.shifts_um.any() and not bend[1:].any()  # see `Flaws.shifts_left_in`
    taken_off = {
        "drift": moved_back and np.abs(corrections.shear).max() > 1e-6,
        "shake": moved_back and corrections.with_shear(np.zeros(2)).shifts_um.round(6).any(),
        "line_shift": corrections.line_shift_px,
        "smear": any(corrections.smear),
        "stripes": corrections.stripes,
    }
    factor = model.shape.axial_factor_given(errors.axial_excess) if model.shape else None
    return Measured(
        axial_factor=factor,
        shear=_with_whole_error(flaws.shear, factor, model) if flaws.shear else None,
        shake=(planes.shake / scale, planes.shake_error / scale) if planes else None,
        line_shift_px=flaws.line_shift_px,
        motion=errors.motion.rms if errors.motion else None,
        variances=errors.typical,
        shifts=shown.shifts_um,
        smear=abs(corrections.smear[0]),
        stripes=corrections.stripes.depth if corrections.stripes else 0.0,
        taken_off=tuple(name for name, done in taken_off.items() if done),
        bend_um=tuple(bend.tolist()),
        jumps_um=flaws.notable_jumps(model.radius),
        not_spheres=float(model.figures["other_body"][reported].mean()),
    )


def _with_whole_error(shear: Shear, axial_factor: Estimate | None, model: Model) -> Shear:
    """The shear for each µm of the stack's own depth, with two errors that its fit cannot see.

    - A crystal that hides its spheres' stretch hides their shear too, which is another part of the same strain.
    - Deconvolution takes off an upright blur, although drift has sheared the real one. That raises the shear by
      about the filter's variance along z over the sphere's own, which is R²/5.
    """
    value, error = np.array(shear) * model.corrections.scale[0]
    hidden = SHEAR_PER_STRETCH * axial_factor.error * model.crystal_order() if axial_factor else 0.0
    filter_um = model.correlation.deconvolved * model.correlation.axial_width * model.stack.voxel[0]
    return Shear(value, np.hypot(np.maximum(error, hidden), value * 5 * (filter_um / model.radius) ** 2))


def _count_dim(state: State) -> int:
    """The places where a sphere was dropped as too dim, and no other has taken its room since."""
    dim, spheres = state.history.too_dim, state.model.in_image(state.model.spheres)
    dim = dim[stand_alone(dim, spheres, cKDTree(spheres[:, :3]))]
    return int(distinct(dim[:, :3], state.model.radius, dim[:, BRIGHTNESS]).sum())
