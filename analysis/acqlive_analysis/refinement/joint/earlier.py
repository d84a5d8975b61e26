"""The fit of an earlier stack of a series, as a start for the next; and the tests of whether it still holds."""

import zlib
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import fft
from scipy.spatial import cKDTree

from acqlive_analysis.kernels.threads import each
from acqlive_analysis.refinement.instrument.corrections import Corrections
from acqlive_analysis.refinement.joint.fit_data import blank
from acqlive_analysis.refinement.joint.image_model import ImageModel
from acqlive_analysis.refinement.joint.model import Model
from acqlive_analysis.refinement.joint.one_sphere import BRIGHTNESS, RADIUS
from acqlive_analysis.refinement.joint.psf import Optics
from acqlive_analysis.refinement.joint.sweep import render_all
from acqlive_analysis.refinement.joint.templates import Templates
from acqlive_analysis.settings import Detector, LocateSettings
from acqlive_analysis.stack import Stack

LONGEST_DRIFT = 1.0  # radii: a wider strip of new spheres needs a detector
LEAST_LIKENESS = 0.7  # the correlation of the image with the earlier spheres', as a share of what its noise allows
SAME_SPHERE = 0.6  # radii from its earlier place, after the drift
MOST_STRANGERS = 0.01  # of the whole spheres: those that have come, gone or moved further than that
MOST_CHANGE_OF_LEVELS = 0.1  # of the spheres' contrast, in that contrast or in the background
SPHERES_COMPARED = 3000

OTHER_FIELD = "the field has changed, or its spheres have moved far"


class OutdatedError(Exception):
    """The earlier fit does not hold for this stack. The text says why, as a clause."""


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
        return without.with_lean(corrections.lean)

    @property
    def centres(self) -> np.ndarray:
        """In the sample's coordinates."""
        assert self.model.corrections
        return self.model.corrections.to_sample(self.model.spheres[:, :3])


def as_compared(settings: LocateSettings) -> dict[str, Any]:
    """Their record, which alone would not tell one supplied PSF from another."""
    return settings.record() | {"psf": None if settings.psf is None else zlib.crc32(settings.psf.tobytes())}


class Moves(NamedTuple):
    """Of the whole spheres since the earlier stack, in µm."""

    drift: np.ndarray
    typical: float
    """The median distance, without the drift."""


def common_shift(part: Stack, spheres: np.ndarray, templates: Templates, corrections: Corrections) -> np.ndarray:
    """How far (z, y, x) a small stack shows these spheres displaced, in µm. They are in the image's coordinates."""
    in_fit = np.column_stack([spheres[:, :3] * corrections.scale, spheres[:, RADIUS:]])
    light = blank(part.shape)
    render_all(light, in_fit, templates)
    images = np.moveaxis(light, 2, 0)[: part.shape[0]], part.part(slice(None))
    expected, seen = (image - image.mean(axis=(1, 2), keepdims=True) for image in images)
    # Without padding, a shift is charged for the strip that wraps round, as it is for the strip that comes in.
    of_seen, of_expected = each(fft.rfftn, (seen, expected))
    products = fft.irfftn(of_seen * of_expected.conj(), seen.shape)
    peak = np.array(np.unravel_index(products.argmax(), seen.shape))
    signal = np.sum(seen[:, 1:] * seen[:, :-1], dtype=float)  # neighbouring pixels share it, but not their noise
    if not products.max() > LEAST_LIKENESS * np.sqrt(max(signal, 0) * np.sum(expected**2, dtype=float)):
        raise OutdatedError(OTHER_FIELD)
    before, after = (products[tuple(((peak + step * np.eye(3, dtype=int)) % seen.shape).T)] for step in (-1, 1))
    within_voxel = (after - before) / (2 * (2 * products.max() - before - after) + 1e-30)
    half = np.array(seen.shape) // 2
    shift = ((peak + half) % seen.shape - half + within_voxel) * part.voxel
    if np.linalg.norm(shift) > LONGEST_DRIFT * np.median(spheres[:, RADIUS]):
        raise OutdatedError(f"the sample has drifted by {np.linalg.norm(shift):.1f} µm")
    return shift


def compare(model: Model, earlier: Earlier, offset: np.ndarray) -> Moves:
    """`offset` leads from the earlier sample's coordinates to this model's, as far as that is known."""
    corrections = model.corrections
    was = earlier.model.spheres
    then = earlier.centres + offset
    now = corrections.to_sample(model.spheres[:, :3])
    whole_now = _some(model.depth_inside(model.spheres) > model.spheres[:, RADIUS])
    whole_then = _some(
        model.depth_inside(np.column_stack([corrections.to_fit(then), was[:, RADIUS:]])) > was[:, RADIUS]
    )
    if not (len(whole_now) and len(whole_then)):
        raise OutdatedError("there is no whole sphere to compare")
    came, partners = cKDTree(then, balanced_tree=False).query(now[whole_now])
    gone, _ = cKDTree(now, balanced_tree=False).query(then[whole_then])
    strangers = np.append(came / model.spheres[whole_now, RADIUS], gone / was[whole_then, RADIUS]) > SAME_SPHERE
    if strangers.mean() > MOST_STRANGERS:
        raise OutdatedError(OTHER_FIELD)

    contrast, background = (
        np.median(new - old) for new, old in zip(*_levels(model, whole_now, earlier.model, partners), strict=True)
    )
    usual = np.median(earlier.model.fields.at(earlier.model.fields.steady, was[partners, :3]))
    if max(abs(contrast), abs(background)) > MOST_CHANGE_OF_LEVELS * usual:
        raise OutdatedError("the grey levels have changed, as with another gain, offset or laser power")
    steps = now[whole_now] - then[partners]
    drift = np.median(steps, axis=0)
    return Moves(drift, float(np.median(np.linalg.norm(steps - drift, axis=1))))


def _some(chosen: np.ndarray) -> np.ndarray:
    rows = np.flatnonzero(chosen)
    return rows[:: 1 + len(rows) // SPHERES_COMPARED]


def _levels(model: Model, rows: np.ndarray, earlier: ImageModel, partners: np.ndarray) -> list[list[np.ndarray]]:
    """Now and then: each sphere's contrast, and the background where it is."""
    return [
        [
            spheres[:, BRIGHTNESS] * fields.at(fields.steady, spheres[:, :3]),
            fields.at(fields.background, spheres[:, :3]),
        ]
        for spheres, fields in ((model.spheres[rows], model.data.fields), (earlier.spheres[partners], earlier.fields))
    ]
