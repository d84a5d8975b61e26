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
        text = "No particles were found: check the focus range, the diameter, and whether the spheres are dark."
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
    return [Finding("bleaching", f"{fault}: lower the laser power, or scan less often.")]


def paused(paused_s: float, times_s: np.ndarray, step_um: float) -> list[Finding]:
    """`times_s` are those of the planes, whose longest gap is the pause."""
    if not paused_s > 0:
        return []
    gaps = np.abs(np.diff(times_s))
    where = f" near z = {(gaps.argmax() + 0.5) * step_um:.1f} µm" if len(gaps) and np.isfinite(gaps).all() else ""
    fault = f"The scan was paused for {paused_s:.1f} s{where}, so the two parts show different moments"
    return [Finding("paused", f"{fault}: unless the sample is still, distrust the spheres there.")]


def in_one_line(found: Sequence[Finding]) -> str:
    return " ".join(finding.text for finding in found) or GOOD


def of_the_image(depth: DepthProfile, voxels_per_diameter: np.ndarray) -> Iterator[Finding]:
    z = np.array(depth.z_um, float)
    for name, words in (
        ("saturated", "are saturated{}: lower the gain"),
        ("at_floor", "are clipped at 0{}: raise the offset"),
    ):
        shares = np.array(getattr(depth, name), float)
        if (bad := shares >= MOST_CLIPPED[name]).any():
            where = "" if bad.all() else f" near z = {z[shares.argmax()]:.0f} µm"
            yield Finding(name, f"Up to {percent(shares.max())} of the voxels {words.format(where)}.")
    planes, *pixels = voxels_per_diameter
    if min(pixels) < FEWEST_VOXELS:
        yield Finding("sampling", f"A diameter spans only {min(pixels):.1f} pixels: zoom in, to about 12.")
    elif planes < FEWEST_VOXELS - 2:
        yield Finding("sampling", f"A diameter spans only {planes:.1f} planes: take a smaller step.")


def _of_the_errors(quality: Quality, settings: LocateSettings) -> Iterator[Finding]:
    z = np.array(quality.depth.z_um, float)
    errors = np.array(quality.depth.error_z_um, float)
    known = np.isfinite(errors)
    typical = np.median(errors[known]) if known.any() else (quality.error_um or 0)
    if typical > MOST_ERROR * min(settings.hard_diameters):
        mend = MENDS[largest_part(quality.error_budget)]
        mend = mend if settings.method is Method.JOINT else f"{mend}, or use the joint fit"
        if quality.inner_particles:
            yield Finding("noisy", f"Even away from the faces, the axial error is {1e3 * typical:.0f} nm: {mend}.")
        else:
            fault = f"A face cuts every sphere, and the typical error is {1e3 * typical:.0f} nm"
            yield Finding("noisy", f"{fault}: take a stack that holds whole spheres.")
    # The first and the last slab are worse for lying at a face.
    z = z[1:-1][known[1:-1]]
    errors = errors[1:-1][known[1:-1]]
    best = np.minimum.accumulate(errors)
    doubled = np.minimum.accumulate((errors / best)[::-1])[::-1] >= 2  # and stays so
    if doubled.any():
        at = doubled.argmax()
        depth = np.interp(2 * best[at], errors[at - 1 : at + 1], z[at - 1 : at + 1])
        yield Finding("depth", f"The axial error doubles below z = {depth:.0f} µm: stay shallower, or ramp the laser.")


def _of_the_particles(quality: Quality, settings: LocateSettings) -> Iterator[Finding]:
    def many(count: int, share: float) -> bool:
        return count >= 3 and count > share * quality.inner_particles

    def among(count: int) -> str:
        return percent(count / max(quality.inner_particles, 1))

    joint = settings.method is Method.JOINT
    for axis, bias in quality.pixel_bias.items():
        pitch = min(settings.diameters) / (quality.voxels_per_diameter["zyx".index(axis)] or 1)
        if bias and bias.p_value < 1e-5 and bias.shift_um > 0.02 * pitch:
            mend = "sample more finely" if joint else "use the joint fit, or a larger extent"
            yield Finding(
                "pixel_bias",
                f"The {axis} coordinates lean towards whole voxels by {1e3 * bias.shift_um:.0f} nm: {mend}.",
            )
            break
    if many(quality.overlapping, 0.01 if joint else 0.03):  # without fitted radii, small spheres seem to overlap
        mend = "check the voxel size, and for motion" if joint else "check the diameter, or use the joint fit"
        mend = mend if settings.hard_diameter is None else "check the hard diameter and the voxel size"
        yield Finding("overlap", f"{among(quality.overlapping)} of the spheres overlap: {mend}.")
    if many(quality.rogues, MOST_ROGUES):
        mend = "see those flagged rogue, for dirt, fused spheres, other shapes or a second size"
        yield Finding("rogues", f"{among(quality.rogues)} of the particles look unlike the rest: {mend}.")
    # Once the image is explained, only an undyed sphere can be in a hole, and among dark spheres not even that.
    explained = joint and quality.evidence is not None and quality.evidence.explains
    if many(quality.missed or 0, 0.02 if explained else 0.005) and not (explained and settings.dark):
        look = "see in the slices whether particles were missed"
        mend = "they are vacancies or undyed spheres" if explained else look
        yield Finding("missed", f"{quality.missed} holes could each hold a sphere: {mend}.")
    if many(quality.unconverged, 0.05):
        mend = "look at the residual, for motion or other shapes"
        yield Finding("unconverged", f"{among(quality.unconverged)} of the fits did not settle: {mend}.")
