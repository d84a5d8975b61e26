"""Start from the fit of an earlier stack of the series, and test whether that still holds.

The earlier fit is only where this one starts: nothing holds a sphere to its old place. The PSF, the microscope's flaws
and the noise are measured again in this stack.
"""

import zlib
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import fft
from scipy.spatial import cKDTree

from acqlive_analysis.kernels.threads import each
from acqlive_analysis.refinement.instrument.corrections import Corrections
from acqlive_analysis.refinement.joint.kernels.one_sphere import BRIGHTNESS, RADIUS
from acqlive_analysis.refinement.joint.kernels.sweep import render_all
from acqlive_analysis.refinement.joint.model.fields import Fields
from acqlive_analysis.refinement.joint.model.image_model import ImageModel
from acqlive_analysis.refinement.joint.model.model import Model
from acqlive_analysis.refinement.joint.model.psf import Optics
from acqlive_analysis.refinement.joint.model.sphere_image import discs_for, tabulate
from acqlive_analysis.refinement.joint.model.start import REACHING_IN, Carried, Start, Warm, cut_out
from acqlive_analysis.refinement.joint.model.voxels import blank
from acqlive_analysis.settings import Detector, LocateSettings
from acqlive_analysis.stack import Stack

COMPARED_WIDTH = 6  # diameters: so much of the field tells the drift
LONGEST_DRIFT = 1.0  # radii: a wider strip of new spheres needs a detector
LEAST_LIKENESS = 0.7  # the correlation of the image with the earlier spheres', as a share of what its noise allows
SAME_SPHERE = 0.6  # radii from its earlier place, after the drift
MOST_STRANGERS = 0.01  # of the whole spheres: those that have come, gone or moved further than that
MOST_CHANGE_OF_LEVELS = 0.1  # of the spheres' contrast, in that contrast or in the background
SPHERES_COMPARED = 3000

OTHER_FIELD = "the field has changed, or the particles have moved far"


class OutdatedError(Exception):
    """The earlier fit does not hold for this stack. The text says why, as a clause."""


class MovedError(OutdatedError):
    """Its spheres are elsewhere. What it has shown of the microscope may still hold."""


@dataclass(frozen=True)
class Earlier:
    """All that a stack takes over from one before it."""

    model: ImageModel
    settings: dict[str, Any]
    """As `as_compared` gives them."""
    detector: Detector | None
    unexplained: float
    first_optics: Optics | None = None

    @property
    def optics(self) -> Optics:
        """Those of the last fit from nothing. Handed on from stack to stack, they would wander with the noise."""
        assert self.model.corrections
        return self.first_optics or Optics(self.model.psf, self.model.corrections.axial_factor, self.model.hollow)

    @property
    def steady_corrections(self) -> Corrections:
        """Those that are likely to hold again. Shake and stripes are another in every stack."""
        assert self.model.corrections
        corrections = replace(self.model.corrections, axial_factor=self.optics.axial_factor)
        without = replace(corrections, shifts_um=np.zeros_like(corrections.shifts_um), stripes=None)
        return without.with_shear(corrections.shear)

    def optics_for(self, centres: np.ndarray, radii: np.ndarray, settings: LocateSettings) -> Start:
        """A start from these spheres, with all that the earlier stack has shown of the microscope."""
        optics = self.optics
        return Start(
            centres,
            radii,
            np.divide(settings.diameters, 2),
            optics.hollow,
            hollow_known=settings.hollow is not None or not optics.hollow,
            correct=not settings.uncorrected,
            psf=optics.psf,
            psf_known=settings.psf is not None,
            carried=Carried(self.steady_corrections, self.model.fields, optics.learned_in),
        )


def as_compared(settings: LocateSettings) -> dict[str, Any]:
    """Their record, which alone would not tell one supplied PSF from another."""
    return settings.record() | {"psf": None if settings.psf is None else zlib.crc32(settings.psf.tobytes())}


class Moves(NamedTuple):
    """Of the whole spheres since the earlier stack, in µm."""

    drift: np.ndarray
    typical: float
    """The median distance, without the drift."""


def warm_start(stack: Stack, earlier: Earlier, settings: LocateSettings) -> Start:
    """Raises `OutdatedError` if the stack plainly shows something else."""
    model = earlier.model
    assert model.corrections
    start = earlier.optics_for(model.corrections.to_sample(model.spheres[:, :3]), model.spheres[:, RADIUS], settings)
    start = replace(start, warm=Warm(model.spheres[:, BRIGHTNESS], _levels(model.spheres, model.fields), np.zeros(3)))
    box = start.middle(stack, 0, COMPARED_WIDTH * float(np.median(start.radii)))
    start = drifted(start, _common_shift(*cut_out(stack, start, box)))
    return start.inside(np.zeros(3), np.subtract(stack.shape, 1) * stack.voxel, REACHING_IN)


def drifted(start: Start, drift_um: np.ndarray) -> Start:
    assert start.warm
    warm = replace(start.warm, drift_um=start.warm.drift_um + drift_um)
    return replace(start, centres=start.centres + drift_um, warm=warm)


def _common_shift(part: Stack, start: Start) -> np.ndarray:
    """How far (z, y, x) a small stack shows the spheres of a warm start displaced, in µm."""
    assert start.carried
    assert start.psf
    corrections = start.carried.corrections
    radius = float(np.median(start.radii))
    discs = discs_for(start.psf, corrections.fit_voxel, 0.9 * radius, 1.1 * radius, start.hollow)
    templates = tabulate(start.psf, discs, corrections.fit_voxel, part.shape[0], radius)
    in_image = start.centres + corrections.displacements(start.centres[:, 0])
    light = blank(part.shape)
    render_all(light, np.column_stack([in_image * corrections.scale, start.radii, np.ones(len(in_image))]), templates)
    images = np.moveaxis(light, 2, 0)[: part.shape[0]], part.part(slice(None))
    expected, seen = (image - image.mean(axis=(1, 2), keepdims=True) for image in images)
    # Without padding, a shift is charged for the strip that wraps round, as it is for the strip that comes in.
    of_seen, of_expected = each(fft.rfftn, (seen, expected))
    products = fft.irfftn(of_seen * of_expected.conj(), seen.shape)
    peak = np.array(np.unravel_index(products.argmax(), seen.shape))
    signal = np.sum(seen[:, 1:] * seen[:, :-1], dtype=float)  # neighbouring pixels share it, but not their noise
    if not products.max() > LEAST_LIKENESS * np.sqrt(max(signal, 0) * np.sum(expected**2, dtype=float)):
        raise MovedError(OTHER_FIELD)
    before, after = (products[tuple(((peak + step * np.eye(3, dtype=int)) % seen.shape).T)] for step in (-1, 1))
    within_voxel = (after - before) / (2 * (2 * products.max() - before - after) + 1e-30)
    half = np.array(seen.shape) // 2
    shift = ((peak + half) % seen.shape - half + within_voxel) * part.voxel
    if np.linalg.norm(shift) > LONGEST_DRIFT * radius:
        raise MovedError(f"the sample has drifted by {np.linalg.norm(shift):.1f} µm")
    return shift


def moves_since(start: Start, model: Model) -> Moves:
    """Raises `OutdatedError` if the model has other spheres or grey levels than its warm `start`."""
    assert start.warm
    corrections = model.corrections
    then, now = start.centres, corrections.to_sample(model.spheres[:, :3])
    whole_now = _some(model.is_whole(model.spheres))
    whole_then = _some(model.depth_inside(np.column_stack([corrections.to_fit(then), start.radii])) > start.radii)
    if not (len(whole_now) and len(whole_then)):
        raise MovedError("there is no complete particle to compare")
    came, partners = cKDTree(then, balanced_tree=False).query(now[whole_now])
    gone, _ = cKDTree(now, balanced_tree=False).query(then[whole_then])
    strangers = np.append(came / model.spheres[whole_now, RADIUS], gone / start.radii[whole_then]) > SAME_SPHERE
    if strangers.mean() > MOST_STRANGERS:
        raise MovedError(OTHER_FIELD)

    levels_then = start.warm.levels[partners]
    changes = np.median(_levels(model.spheres[whole_now], model.fields) - levels_then, axis=0)
    if np.abs(changes).max() > MOST_CHANGE_OF_LEVELS * np.median(levels_then[:, 0]):
        raise OutdatedError("the grey levels have changed, for example with another gain, offset or laser power")
    steps = now[whole_now] - then[partners]
    drift = np.median(steps, axis=0)
    return Moves(drift, float(np.median(np.linalg.norm(steps - drift, axis=1))))


def _some(chosen: np.ndarray) -> np.ndarray:
    rows = np.flatnonzero(chosen)
    return rows[:: 1 + len(rows) // SPHERES_COMPARED]


def _levels(spheres: np.ndarray, fields: Fields) -> np.ndarray:
    """(sphere, 2): its contrast, and the background where it is."""
    centres = spheres[:, :3]
    return np.column_stack(
        [spheres[:, BRIGHTNESS] * fields.at(fields.steady, centres), fields.at(fields.background, centres)]
    )
