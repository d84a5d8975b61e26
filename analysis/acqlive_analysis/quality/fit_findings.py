"""The findings that put a whole table in doubt: planes that are out of order, and a fit that explains too little."""

from collections.abc import Iterator, Sequence

from acqlive_analysis.errors import Remedy
from acqlive_analysis.quality.assessment import Observed
from acqlive_analysis.quality.finding import Finding
from acqlive_analysis.quality.instrument import doubtful_shear
from acqlive_analysis.quality.instrument_findings import (
    MOST_ROGUES,
    against_calibrating,
    of_the_shifts,
    of_the_z_step,
    unsure_drift,
)
from acqlive_analysis.quality.plain import percent
from acqlive_analysis.quality.planes import PlaneChecks
from acqlive_analysis.refinement.evidence import Evidence
from acqlive_analysis.refinement.joint.model.correlation import FILTERED
from acqlive_analysis.settings import LocateSettings

DOUBTS = ("not_a_stack", "bad_plane", "polarity", "misfit", "dim", "axial_scale", "paused")
LEAST_AGREEMENT = 0.9  # of the spheres, between another method and a short joint fit
MOST_LISTED = 5


def doubts(observed: Observed, particles: int, settings: LocateSettings) -> list[Finding]:
    """Both kinds, and what the spheres' shape alone says against the axes. They take no time, unlike the verdict."""
    found = [*of_the_planes(observed.planes), *of_the_fit(observed.evidence, particles, settings)]
    measured = observed.measured
    if not measured or any(finding.kind in ("not_a_stack", "polarity") for finding in found):
        return found
    found += [*of_the_shifts(measured.bend_um, measured.jumps_um, found), *unsure_drift(doubtful_shear(measured))]
    in_doubt = bool(against_calibrating(found, observed.evidence)) or measured.not_spheres > MOST_ROGUES
    return [*found, *of_the_z_step(measured.axial_factor, in_doubt)]


def of_the_planes(planes: PlaneChecks | None) -> Iterator[Finding]:
    if not planes:
        return
    if planes.channels > 1:
        fault = f"The planes look like {planes.channels} alternating channels"
        yield Finding("not_a_stack", f"{fault}. Save one channel as a separate stack.")
    elif planes.unchanging:
        fault = "All planes show the same objects, as in a time series of a single plane"
        yield Finding("not_a_stack", f"{fault}. Check that the focus moved, and check which axis of the file is z.")
    elif planes.stacks > 1:
        fault = (
            f"The planes look like {planes.stacks} stacks of {planes.count // planes.stacks} planes, one after another"
        )
        yield Finding("not_a_stack", f"{fault}. Read the file as a time series.", Remedy("axes", f"t{planes.stacks}z"))
    elif faults := [
        _about_planes(numbers, words)
        for numbers, words in (
            (planes.blank, "blank, and left out of the analysis"),
            (planes.repeated, "a copy of the previous plane"),
            (planes.out_of_line, "too dark or in the wrong place"),
            (planes.seams, "very different from the previous plane, as if the image had jumped"),
        )
        if numbers
    ]:
        yield Finding("bad_plane", f"{'. '.join(faults)}. Check the camera and the stage, and scan again if you can.")
    elif planes.unmoved:
        fault = _about_planes(planes.unmoved, "at the same depth, so z is wrong there")
        yield Finding(
            "bad_plane",
            f"{fault}. If the scan began there, the focus stage has backlash. Measure the backlash with a rehearsal, "
            "and set a run-up to remove it. Otherwise, check that the stage can reach those planes.",
        )


def of_the_fit(evidence: Evidence | None, particles: int, settings: LocateSettings) -> Iterator[Finding]:
    if not evidence:
        return
    if evidence.wrong_polarity:
        looks = "bright" if settings.dark else "dark"
        fault = f"The particles look {looks} in this stack, so the objects that were found are not the particles"
        yield Finding("polarity", f"{fault}. Analyse again for {looks} particles.", Remedy("dark", not settings.dark))
        return
    if not particles:
        return
    look = "Look at the residual image, and check the diameter and the voxel size"
    if evidence.fell_back:
        fault = "The joint fit failed, so this table is from SSF refinement, with rough errors and no radii"
        yield Finding("misfit", f"{fault}. Check the diameter, the voxel size and any measured PSF.")
    elif evidence.unexplained is None:
        fault = "A test with the joint fit confirms none of these particles"
        yield Finding("misfit", f"{fault}. Use the joint fit, and check the diameter.")
    elif not evidence.explains:
        filtered = (evidence.correlated_voxels or 1) > FILTERED
        mend = f"{look}. If the stack was filtered, analyse the unfiltered stack" if filtered else look
        fault = f"The fitted particles leave {percent(evidence.unexplained)} of the image unexplained"
        yield Finding("misfit", f"{fault}. {mend}.")
    elif evidence.agreement is not None and evidence.agreement < LEAST_AGREEMENT:
        fault = f"A joint fit to a part of the stack confirms only {percent(evidence.agreement)} of the particles"
        yield Finding("misfit", f"{fault}. Use the joint fit.")
    if evidence.dropped_as_dim and not settings.dark:  # undyed spheres all have one contrast, so a fainter one is none
        spheres = "1 particle was" if evidence.dropped_as_dim == 1 else f"{evidence.dropped_as_dim} particles were"
        fault = f"{spheres} left out for being less than 1/8 as bright as the others"
        yield Finding("dim", f"{fault}. Look for dim particles in the residual image.")


def _about_planes(numbers: Sequence[int], words: str) -> str:
    listed = ", ".join(map(str, numbers[:MOST_LISTED]))
    if len(numbers) > MOST_LISTED:
        listed += f" and {len(numbers) - MOST_LISTED} more"
    return f"Plane {listed} is {words}" if len(numbers) == 1 else f"Planes {listed} are each {words}"
