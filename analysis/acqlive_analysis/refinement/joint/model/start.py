"""What a fit starts from."""

from dataclasses import dataclass, replace

import numpy as np

from acqlive_analysis.refinement.instrument.corrections import Corrections
from acqlive_analysis.refinement.joint.model.fields import Fields
from acqlive_analysis.refinement.joint.model.psf import PSF, Box
from acqlive_analysis.settings import KeptPSF
from acqlive_analysis.stack import Stack

REACHING_IN = 2.0  # radii outside a face: a sphere further out sheds no light on the stack


@dataclass(frozen=True)
class Carried:
    """What an earlier stack of the series has shown of the microscope, besides its PSF."""

    corrections: Corrections
    fields: Fields
    learned_in: Box | None
    """The part of the field on which the PSF was learned."""


@dataclass(frozen=True)
class Warm:
    """What that stack adds if it had the same spheres."""

    brightness: np.ndarray
    """Of each sphere."""
    levels: np.ndarray
    """(sphere, 2): its contrast, and the background where it was, in grey levels."""
    drift_um: np.ndarray
    """(z, y, x): how far the sample has moved since. The start's centres have been moved by that."""


@dataclass(frozen=True)
class Start:
    """Lengths are µm."""

    centres: np.ndarray
    """(z, y, x): as they lie in the image; in a warm start, as they lie in the sample."""
    radii: np.ndarray
    given: np.ndarray
    """The radius that each species is said to have."""
    hollow: float = 0.0
    hollow_known: bool = True
    correct: bool = True
    """Whether the microscope's flaws are taken out of the stack. They are measured either way."""
    psf: PSF | None = None
    psf_known: bool = False
    carried: Carried | None = None
    warm: Warm | None = None
    kept_psf: KeptPSF | None = None
    is_part: bool = False
    """Whether the fit is of a part of the field, and only there to learn the optics."""

    def inside(self, low: np.ndarray, high: np.ndarray, margin: float) -> "Start":
        """The spheres that lie no more than `margin` radii outside the box with these corners."""
        kept = (np.minimum(self.centres - low, high - self.centres) >= -margin * self.radii[:, None]).all(axis=1)
        warm = self.warm and replace(self.warm, brightness=self.warm.brightness[kept], levels=self.warm.levels[kept])
        return replace(self, centres=self.centres[kept], radii=self.radii[kept], warm=warm)

    def middle(self, stack: Stack, spheres: int, least_half_um: float) -> Box:
        """A square that holds so many spheres, and reaches at least so far to each side."""
        lateral = self.centres[:, 1:]
        middle = most_central(lateral)
        half = max(np.partition(np.abs(lateral - middle).max(axis=1), spheres)[spheres], least_half_um)
        # With corners on a grid, even rows stay even, and the stacks of a series mostly get the same part.
        grid = 8 * stack.voxel[1:]
        low, high = (8 * np.rint((middle + side * half) / grid).astype(int) for side in (-1, 1))
        return low.clip(0), np.minimum(high, stack.shape[1:])


def most_central(places: np.ndarray) -> np.ndarray:
    """The one that lies nearest to the middle of them all. It is in the sample, whatever shape that has."""
    return places[np.abs(places - np.median(places, axis=0)).max(axis=1).argmin()]


def cut_out(stack: Stack, start: Start, box: Box) -> tuple[Stack, Start]:
    """That part of the field, with its spheres. A warm start also knows those outside whose light reaches in."""
    low, high = box
    pitch = stack.voxel[1:]
    corner = np.append(0, low * pitch)
    margin = REACHING_IN if start.warm else 0
    inside = start.inside(np.append(-np.inf, corner[1:]), np.append(np.inf, (high - 1) * pitch), margin)
    carried = start.carried and replace(start.carried, fields=start.carried.fields.even_as_at((low + high) / 2))
    inside = replace(inside, centres=inside.centres - corner, carried=carried, is_part=True)
    return stack.cut(np.s_[:, low[0] : high[0], low[1] : high[1]]), inside
