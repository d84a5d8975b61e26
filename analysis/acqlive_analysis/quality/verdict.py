"""From a stack's figures to what is wrong with it, and what to do."""

from collections.abc import Iterator, Sequence

import numpy as np

from acqlive_analysis.quality.assessment import Quality
from acqlive_analysis.quality.composition import contradictions
from acqlive_analysis.quality.depth import DepthProfile
from acqlive_analysis.quality.finding import Finding
from acqlive_analysis.quality.fit_findings import of_the_fit, of_the_planes
from acqlive_analysis.quality.instrument_findings import (
    MENDS,
    MOST_ROGUES,
    against_calibrating,
    largest_part,
    of_the_instrument,
    of_the_z_step,
)
from acqlive_analysis.quality.plain import percent
from acqlive_analysis.refinement.instrument.estimate import Estimate
from acqlive_analysis.settings import LocateSettings, Method

GOOD = "No fault found."
MOST_CLIPPED = {"saturated": 0.001, "at_floor": 0.01}  # of a slab's voxels
MOST_ERROR = 0.025  # of a diameter: 50 nm for 2 µm, which is what centroiding achieves
MOST_FADING = 0.15
FEWEST_VOXELS = 6


def findings(quality: Quality, settings: LocateSettings) -> list[Finding]:
    """Faults of the image come before those that may follow from them.

    There are none only if a fit has explained the image, and its errors are small.
    """
    of_planes = list(of_the_planes(quality.planes))
    of_fit = list(of_the_fit(quality.evidence, quality.particles, settings))
    seen = [*of_planes, *of_the_image(quality.depth, np.array(quality.voxels_per_diameter, float))]
    # If it is no stack, or the wrong things were looked for, all else that could be said is beside the point.
    if any(finding.kind == "not_a_stack" for finding in of_planes):
        return seen
    if any(finding.kind == "polarity" for finding in of_fit):
        return [*seen, *of_fit]
    if not quality.particles:
        text = "No particles were found. Check the focus range, the diameter, and whether the particles are dark."
        return [*seen, Finding("empty", text)]
    sizes = [Finding("diameter", " ".join(wrong))] if (wrong := contradictions(quality.species)) else []
    of_instrument = list(of_the_instrument(quality, min(settings.hard_diameters), of_planes))
    # More light does not mend errors that come from a misfit, or from motion.
    misfits = any(finding.kind == "misfit" for finding in of_fit)
    light_helps = not misfits and not any(finding.kind == "motion" for finding in of_instrument)
    errors = list(_of_the_errors(quality, settings)) if light_helps else []
    rest = [*of_instrument, *errors, *_of_the_particles(quality, settings)]
    told = quality.instrument
    factor = Estimate(told.axial_factor, told.axial_factor_error or 0) if told and told.axial_factor else None
    in_doubt = bool(against_calibrating([*seen, *of_fit, *rest], quality.evidence))
    return [*seen, *sizes, *of_fit, *of_the_z_step(factor, in_doubt, quality.true_volume_fraction), *rest]


def bleaching(first: Quality, now: Quality, since: str = "the first stack") -> list[Finding]:
    """Between two stacks of one time series. `since` names the first."""
    if not (first.brightness and now.brightness) or (lost := 1 - now.brightness / first.brightness) < MOST_FADING:
        return []
    fault = f"The particles have faded by {percent(lost)} since {since}"
    return [Finding("bleaching", f"{fault}. Lower the laser power, or scan less often.")]


def paused(paused_s: float, times_s: np.ndarray, step_um: float) -> list[Finding]:
    """`times_s` are those of the planes, whose longest gap is the pause."""
    if not paused_s > 0:
        return []
    gaps = np.abs(np.diff(times_s))
    where = f" near z = {(gaps.argmax() + 0.5) * step_um:.1f} µm" if len(gaps) and np.isfinite(gaps).all() else ""
    fault = f"The scan was paused for {paused_s:.1f} s{where}, so its two parts were taken at different times"
    return [Finding("paused", f"{fault}. If the sample moves, do not use the particles near the pause.")]


def in_one_line(found: Sequence[Finding]) -> str:
    return " ".join(finding.text for finding in found) or GOOD


def of_the_image(depth: DepthProfile, voxels_per_diameter: np.ndarray) -> Iterator[Finding]:
    z = np.array(depth.z_um, float)
    for name, words in (
        ("saturated", "are saturated{}. Lower the gain"),
        ("at_floor", "are clipped at 0{}. Raise the offset"),
    ):
        shares = np.array(getattr(depth, name), float)
        if (bad := shares >= MOST_CLIPPED[name]).any():
            where = "" if bad.all() else f" near z = {z[shares.argmax()]:.0f} µm"
            yield Finding(name, f"Up to {percent(shares.max())} of the voxels {words.format(where)}.")
    planes, *pixels = voxels_per_diameter
    if min(pixels) < FEWEST_VOXELS:
        fault = f"A particle is only {min(pixels):.1f} pixels wide"
        yield Finding("sampling", f"{fault}. Zoom in until it is about 12 pixels wide.")
    elif planes < FEWEST_VOXELS - 2:
        yield Finding("sampling", f"A particle covers only {planes:.1f} planes. Use a smaller z step.")


def _of_the_errors(quality: Quality, settings: LocateSettings) -> Iterator[Finding]:
    z = np.array(quality.depth.z_um, float)
    errors = np.array(quality.depth.error_z_um, float)
    known = np.isfinite(errors)
    typical = np.median(errors[known]) if known.any() else (quality.error_um or 0)
    if typical > MOST_ERROR * min(settings.hard_diameters):
        mend = MENDS[largest_part(quality.error_budget)]
        mend = mend if settings.method is Method.JOINT else f"{mend}, or use the joint fit"
        if quality.inner_particles:
            fault = f"The error in z is {1e3 * typical:.0f} nm, even away from the edges of the stack"
            yield Finding("noisy", f"{fault}. To reduce the error, {mend}.")
        else:
            fault = f"Every particle is cut by the edge of the stack, and the typical error is {1e3 * typical:.0f} nm"
            yield Finding("noisy", f"{fault}. Take a larger stack that contains complete particles.")
    # The first and the last slab are worse for lying at a face.
    z = z[1:-1][known[1:-1]]
    errors = errors[1:-1][known[1:-1]]
    best = np.minimum.accumulate(errors)
    doubled = np.minimum.accumulate((errors / best)[::-1])[::-1] >= 2  # and stays so
    if doubled.any():
        at = doubled.argmax()
        depth = np.interp(2 * best[at], errors[at - 1 : at + 1], z[at - 1 : at + 1])
        fault = f"Deeper than z = {depth:.0f} µm, the error in z is at least twice its smallest value"
        yield Finding("depth", f"{fault}. Scan less deep, or increase the laser power with depth.")


def _of_the_particles(quality: Quality, settings: LocateSettings) -> Iterator[Finding]:
    def many(count: int, share: float) -> bool:
        return count >= 3 and count > share * quality.inner_particles

    def among(count: int) -> str:
        return percent(count / max(quality.inner_particles, 1))

    joint = settings.method is Method.JOINT
    for axis, bias in quality.pixel_bias.items():
        pitch = min(settings.diameters) / (quality.voxels_per_diameter["zyx".index(axis)] or 1)
        if bias and bias.p_value < 1e-5 and bias.shift_um > 0.02 * pitch:
            mend = "Use a smaller voxel size" if joint else "Use the joint fit, or a larger extent"
            yield Finding(
                "pixel_bias",
                f"The {axis} coordinates are biased towards voxel centres by {1e3 * bias.shift_um:.0f} nm. {mend}.",
            )
            break
    if many(quality.overlapping, 0.01 if joint else 0.03):  # without fitted radii, small spheres seem to overlap
        if_joint = "Check the voxel size, and whether the particles move during the scan"
        mend = if_joint if joint else "Check the diameter, or use the joint fit"
        mend = mend if settings.hard_diameter is None else "Check the hard diameter and the voxel size"
        yield Finding("overlap", f"{among(quality.overlapping)} of the particles overlap. {mend}.")
    if many(quality.rogues, MOST_ROGUES):
        fault = f"{among(quality.rogues)} of the particles are irregular, and have the flag “rogue”"
        mend = "Check whether they are dirt, fused particles, other shapes or a second size"
        yield Finding("rogues", f"{fault}. {mend}.")
    # Once the image is explained, only an undyed sphere can be in a hole, and among dark spheres not even that.
    explained = joint and quality.evidence is not None and quality.evidence.explains
    if many(quality.missed or 0, 0.02 if explained else 0.005) and not (explained and settings.dark):
        look = "Check in the slices whether particles were missed"
        mend = "They are vacancies or undyed particles" if explained else look
        yield Finding("missed", f"{quality.missed} holes are each large enough for a particle. {mend}.")
    if many(quality.unconverged, 0.05):
        mend = "Check the residual image for moving particles or other shapes"
        yield Finding("unconverged", f"{among(quality.unconverged)} of the fits did not converge. {mend}.")
