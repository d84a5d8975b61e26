"""The spheres' stretch and lean, as a step of the PSF measures them, and the z step and drift that follow."""

from dataclasses import dataclass, replace

import numpy as np

from acqlive_analysis.refinement.instrument.corrections import Corrections
from acqlive_analysis.refinement.instrument.estimate import Estimate
from acqlive_analysis.refinement.instrument.lean import Lean
from acqlive_analysis.refinement.joint.correlation import FILTERED, SMOOTHED
from acqlive_analysis.refinement.joint.fit_data import FitData
from acqlive_analysis.refinement.joint.psf import PSF
from acqlive_analysis.refinement.joint.psf_learning import PsfEquations
from acqlive_analysis.settings import AXIAL_FACTORS

LONGEST_CHANGE = 0.12  # of the stretch or the lean at one step, over which the image stays nearly linear
STEEPEST_LEAN = 1.0  # beyond this, the things in the stack are no drifting spheres
LEAST_CHANGE = np.array([0.001, 0.0003, 0.0003])  # (z, y, x): less is not worth new templates, or new voxels
STRETCH_SHOWS = 1  # standard errors: to follow a false one costs little, as the table keeps its z step

# What the model's own faults can feign, as a stretch and as a lean. They are from simulated stacks.
FALSE_SHAPE = np.array([0.003, 0.0005, 0.0005])
FALSE_BY_BLUR = np.array([0.015, 0, 0])  # times the square of the PSF's axial width in radii
FALSE_IN_CRYSTAL = np.array([0.008, 0.002, 0.002])
FALSE_IF_FILTERED = np.array([0.01, 0, 0])
FALSE_IF_DECONVOLVED = np.array([0.025, 0, 0])  # or filtered along z in another way
FALSE_BY_FILTER = np.array([0.7, 0, 0])  # times the square of its width in radii: a median changes the outlines
FALSE_BY_TILT = np.array([0, 0.6, 0.6])  # times the PSF's tilt in radii squared, some of which the spheres absorb
FALSE_BY_PSF = 0.5  # of how much the answer changes when the PSF's weights may not be negative


@dataclass(frozen=True)
class Shape:
    axial_factor: Estimate
    lean: Lean
    stretch_noise: float
    """The part of the factor's error that comes from independent noise."""

    @classmethod
    def measure(cls, equations: PsfEquations, data: FitData, psf: PSF, radius: float, order: float) -> "Shape":
        """`order` is 1 for a dense single crystal."""
        now = data.stack.corrections
        change, noise, tilt = equations.measure_shape()
        doubts = [
            noise,
            FALSE_SHAPE,
            FALSE_BY_BLUR * (psf.widths[1] / radius) ** 2,
            FALSE_BY_TILT * tilt / radius**2,
            FALSE_IN_CRYSTAL * order,
        ]
        if data.correlation.voxels > FILTERED:
            doubts += [FALSE_IF_FILTERED, FALSE_BY_FILTER * (data.noise_width_um / radius) ** 2]
        if data.correlation.next_plane > SMOOTHED:
            doubts.append(FALSE_IF_DECONVOLVED)
        step = equations.solve()
        if step:
            stretch, *lean = step.shape - change
            doubts.append(FALSE_BY_PSF * np.array([stretch, np.hypot(*lean), np.hypot(*lean)]))
        errors = np.linalg.norm(doubts, axis=0)
        change = change.clip(-LONGEST_CHANGE, LONGEST_CHANGE)
        factor = float(np.clip(now.axial_factor / (1 + change[0]), *AXIAL_FACTORS))
        return cls(
            Estimate(factor, float(factor * errors[0])),
            Lean((now.lean + change[1:]).clip(-STEEPEST_LEAN, STEEPEST_LEAN), errors[1:]),
            float(noise[0]),
        )

    def axial_factor_given(self, excess: float) -> Estimate:
        """If the residual pushes the spheres with so many times the variance that independent noise would."""
        value, error = self.axial_factor
        return Estimate(value, float(np.sqrt(error**2 + max(excess - 1, 0) * self.stretch_noise**2)))

    def change_from(self, now: Corrections, lean_too: bool) -> np.ndarray:
        """The stretch and lean (z, y, x) to take out of the spheres: only as much as the stack shows."""
        off = self.axial_factor.value - 1
        factor = 1 + off * max(1 - (STRETCH_SHOWS * self.axial_factor.error / (off or 1e-30)) ** 2, 0)
        lean = self.lean.value * (lean_too and self.lean.shows)
        change = np.append(now.axial_factor / factor - 1, lean - now.lean)
        stretched, *leaning = np.abs(change) > LEAST_CHANGE
        leans = any(leaning) or not lean.any()
        return change * [stretched, leans, leans]


def made_round(corrections: Corrections, before: Corrections, change: np.ndarray) -> Corrections:
    """The `corrections`, with a z step and a drift that differ from those `before` by this stretch and lean."""
    if change[1:].any():
        corrections = corrections.with_lean(before.lean + change[1:])
    return replace(corrections, axial_factor=float(before.axial_factor / (1 + change[0])))
