"""The spheres' stretch and shear, and the z step and the drift that follow from them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from acqlive_analysis.refinement.instrument.corrections import Corrections
from acqlive_analysis.refinement.instrument.estimate import Estimate
from acqlive_analysis.refinement.instrument.shear import Shear

LEAST_CHANGE = np.array([0.001, 0.0003, 0.0003])  # (z, y, x): less is not worth new templates, or new voxels
STRETCH_SHOWS = 1  # standard errors: to follow a false one costs little, as the table keeps its z step
SETTLED = 0.75  # standard errors of the shear
SLOWER_IN_CRYSTAL = 5  # there, a step takes the shear only a fifth of the remaining way
TURNS = 3  # in a row


@dataclass(frozen=True)
class Shape:
    axial_factor: Estimate
    shear: Shear
    stretch_noise: float
    """The part of the factor's error that comes from independent noise."""

    def axial_factor_given(self, excess: float) -> Estimate:
        """If the residual pushes the spheres with so many times the variance that independent noise would."""
        value, error = self.axial_factor
        return Estimate(value, float(np.sqrt(error**2 + max(excess - 1, 0) * self.stretch_noise**2)))

    def change_from(self, now: Corrections, shear_too: bool) -> np.ndarray:
        """The stretch and shear (z, y, x) to take out of the spheres: only as much as the stack shows."""
        off = self.axial_factor.value - 1
        factor = 1 + off * max(1 - (STRETCH_SHOWS * self.axial_factor.error / (off or 1e-30)) ** 2, 0)
        shear = self.shear.value * (shear_too and self.shear.shows)
        change = np.append(now.axial_factor / factor - 1, shear - now.shear)
        stretched, *sheared = np.abs(change) > LEAST_CHANGE
        is_sheared = any(sheared) or not shear.any()
        return change * [stretched, is_sheared, is_sheared]


def is_on_its_way(shapes: Sequence[Shape], crystal_order: float) -> bool:
    """Whether the shear of these successive steps has yet to settle. One that goes back and forth follows the noise."""
    steps = np.diff([shape.shear.value for shape in shapes], axis=0)
    if not len(steps):
        return True
    if len(steps) > TURNS and (np.sum(steps[1:] * steps[:-1], axis=1)[-TURNS:] < 0).all():
        return False
    return Shear(steps[-1] * max(SLOWER_IN_CRYSTAL * crystal_order, 1), shapes[-1].shear.error).chi2 > SETTLED**2


def made_round(corrections: Corrections, before: Corrections, change: np.ndarray) -> Corrections:
    """The `corrections`, with a z step and a drift that differ from those `before` by this stretch and shear."""
    if change[1:].any():
        corrections = corrections.with_shear(before.shear + change[1:])
    return replace(corrections, axial_factor=float(before.axial_factor / (1 + change[0])))
