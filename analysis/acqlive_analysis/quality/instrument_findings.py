"""What to tell of the instrument: the findings that need an action, and notes on what has been dealt with."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from acqlive_analysis.errors import Remedy
from acqlive_analysis.quality.assessment import Quality
from acqlive_analysis.quality.finding import Finding
from acqlive_analysis.quality.instrument import MEASURABLE, ErrorBudget, is_off
from acqlive_analysis.quality.plain import counted
from acqlive_analysis.refinement.evidence import Evidence
from acqlive_analysis.refinement.instrument.estimate import Estimate
from acqlive_analysis.refinement.joint.model.correlation import FILTERED

DOMINATES = 0.5  # of the variance
MATTERS = 0.001  # of a diameter: a smaller error from motion is no fault, however few the photons leave
MOST_ROGUES = 0.01  # of the inner particles
FEIGN_A_Z_STEP = {
    "not_a_stack",
    "bad_plane",
    "paused",
    "polarity",
    "sampling",
    "misfit",
    "unconverged",
    "rogues",
    "overlap",
    "flow",
    "motion",
}
FEIGNED_FACTOR = 0.012  # a standard deviation: spheres that diffuse, or a stage that stalls, give up to twice that
MENDS = {
    "photons": "collect more light",
    "motion": "scan faster, with a shorter exposure, a smaller field or fewer planes",
    "instrument": "isolate the microscope from vibration, and wait until the focus is stable",
    "misfit": "look at the residual image, and check the alignment and the refractive index match",
}
"""For each part of the error budget, what would lower it."""


def of_the_instrument(quality: Quality, diameter: float, earlier: Sequence[Finding]) -> Iterator[Finding]:
    """All but the z step, which is judged last."""
    instrument = quality.instrument
    budget = quality.error_budget
    if not (instrument and budget):
        return
    jumps_um = dict(zip(instrument.jump_planes, instrument.jumps_um, strict=True))
    yield from of_the_shifts(instrument.bend_um or (0, 0, 0), jumps_um, earlier)
    yield from unsure_drift(budget.doubtful_shear)
    motion = instrument.motion_um or 0
    moves = motion > MEASURABLE * (instrument.motion_um_error or 0)
    matters = np.linalg.norm(np.array(budget.motion_um, float)) > MATTERS * diameter
    if moves and matters and budget.shares["motion"] > DOMINATES:
        fault = f"The particles move by {1e3 * motion:.0f} nm while they are scanned, which causes most of their error"
        yield Finding("motion", f"{fault}. {MENDS['motion'].capitalize()}. More light will not help.")


def of_the_shifts(
    bend_um: Sequence[float], jumps_um: Mapping[int, float], earlier: Sequence[Finding]
) -> Iterator[Finding]:
    """What the planes' shifts hold besides a steady drift and vibration. A bad plane can feign any of it."""
    if any(finding.kind == "bad_plane" for finding in earlier):
        return
    axial, *lateral = 1e3 * np.array(bend_um, float)
    if jumps_um:
        plane = max(jumps_um, key=jumps_um.__getitem__)
        fault = f"The image jumps by {1e3 * jumps_um[plane]:.0f} nm between planes {plane - 1} and {plane}"
        fault += f", and at {counted(len(jumps_um) - 1, 'other place')}" * (len(jumps_um) > 1)
        yield Finding("bad_plane", f"{fault}. Check whether the stage was knocked, or the scan was interrupted.")
    elif axial:
        fault = f"The z step changes during the scan, so the planes are {axial:.0f} nm (RMS) from equal spacing"
        yield Finding("bad_plane", f"{fault}. Check the focus stage, and let it wait longer at each plane.")
    if any(lateral):
        size = f"{np.hypot(*lateral):.0f} nm (RMS) in addition to a steady drift"
        fault = f"The sample flows during the scan, or its drift changes speed. It moves by {size}"
        harm = "Each position is valid only for the time when that particle was scanned, so the stack is distorted"
        yield Finding("flow", f"{fault}. {harm}. If you need the structure, scan faster.")


def against_calibrating(found: Iterable[Finding], evidence: Evidence | None) -> list[str]:
    """The kinds among these that can pass for a wrong z step; and "filtered", as a filter changes the outlines."""
    is_filtered = bool(evidence and (evidence.correlated_voxels or 1) > FILTERED)
    return sorted({finding.kind for finding in found} & FEIGN_A_Z_STEP) + ["filtered"] * is_filtered


def of_the_z_step(
    factor: Estimate | None, in_doubt: bool, true_volume_fraction: float | None = None
) -> Iterator[Finding]:
    """A stack that is `in_doubt` offers no calibration, and tells only of an error that its faults cannot feign."""
    if not (factor and is_off(Estimate(factor.value, np.hypot(factor.error, FEIGNED_FACTOR * in_doubt)))):
        return
    if in_doubt:
        fault = f"The particles are round only if the z step is about {factor.value:.2f} times the z step in use"
        mend = "This stack has other faults or was filtered, so measure the axial factor on another stack"
        yield Finding("axial_scale", f"{fault}. Check the z step. {mend}.")
        return
    fault = f"The true z step is {factor.value:.3f} ± {factor.error:.3f} times the z step in use"
    if true_volume_fraction:
        fault += f", so the true volume fraction is {100 * true_volume_fraction:.1f} %"
    mend = "If the pixel pitch is calibrated, save this axial factor as a calibration, or analyse again with it"
    yield Finding("axial_scale", f"{fault}. {mend}.", Remedy("axial_factor", round(float(factor.value), 3)))


def unsure_drift(shear: float | None) -> Iterator[Finding]:
    if shear:
        fault = "The drift during the scan cannot be measured precisely in this stack"
        harm = f"so the coordinates may be sheared by {100 * shear:.1f} %"
        yield Finding("misfit", f"{fault}, {harm}. Wait until the stage is stable, and compare with another stack.")


def largest_part(budget: ErrorBudget | None) -> str:
    shares = budget.shares if budget else {"photons": 1.0}
    return max(shares, key=shares.__getitem__)


def notes(quality: Quality) -> list[str]:
    """What was measured and is no fault, because it has been corrected or was asked to be left in."""
    instrument = quality.instrument
    corrected = quality.corrected
    if not (instrument and corrected):
        return []
    sizes = {}
    flows = any((instrument.bend_um or [])[1:])  # the finding tells of that, and its drift is not the stage's
    if not flows and (drift := np.linalg.norm(np.array(instrument.drift_um or [0], float))):
        sizes["drift"] = f"a drift during the scan of {1e3 * drift:.0f} nm"
    if shake := np.linalg.norm(np.array(instrument.shake_um or [0], float)):
        sizes["shake"] = f"a vibration of {1e3 * shake:.0f} nm"
    line_shift = abs(instrument.line_shift_px or 0)
    if "line_shift" in corrected.taken_off or line_shift > max(0.1, MEASURABLE * (instrument.line_shift_px_error or 0)):
        sizes["line_shift"] = f"a shift of {line_shift:.2f} pixels between odd and even rows"
    if corrected.smear:
        sizes["smear"] = f"a smear of {100 * corrected.smear:.0f} % along the rows"
    if corrected.stripes:
        sizes["stripes"] = f"stripes of {corrected.stripes:.2g} grey levels"
    found = []
    for verb, taken_off in (("Corrected", True), ("Measured, but not corrected", False)):
        if own := [size for name, size in sizes.items() if (name in corrected.taken_off) == taken_off]:
            found.append(f"{verb}: {', '.join(own)}.")
    if corrected.instant_plane is not None:
        found.append("The coordinates are valid for the time at the middle of the scan.")
    if quality.evidence and quality.evidence.why_afresh:
        found.append(f"This stack was fitted without a warm start, because {quality.evidence.why_afresh}.")
    if quality.evidence and (name := quality.evidence.kept_psf):
        refused = "does not fit this stack, so the PSF was determined from the stack alone"
        found.append(f"The saved PSF ({name}) {'was used' if quality.evidence.kept_psf_used else refused}.")
    return found
