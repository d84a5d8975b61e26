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
        fault = f"The planes look like {planes.channels} channels that take turns"
        yield Finding("not_a_stack", f"{fault}: save one channel as a stack of its own.")
    elif planes.unchanging:
        fault = "The same things show in every plane, as in one plane against time"
        yield Finding("not_a_stack", f"{fault}: check that the focus moved, and which axis of the file is z.")
    elif planes.stacks > 1:
        fault = f"The planes look like {planes.stacks} stacks of {planes.count // planes.stacks} planes, end to end"
        yield Finding("not_a_stack", f"{fault}: read them as a time series.", Remedy("axes", f"t{planes.stacks}z"))
    elif faults := [
        _about_planes(numbers, words)
        for numbers, words in (
            (planes.blank, "blank, and left out"),
            (planes.repeated, "a copy of the one before"),
            (planes.out_of_line, "dark or out of place"),
            (planes.seams, "unlike the one before, as if the image had jumped"),
        )
        if numbers
    ]:
        yield Finding("bad_plane", f"{'. '.join(faults)}: check the camera and the stage, and scan again if you can.")
    elif planes.unmoved:
        fault = _about_planes(planes.unmoved, "at the same depth, so z is wrong there")
        yield Finding(
            "bad_plane",
            f"{fault}: if the scan began there, the focus stage has backlash. A rehearsal measures that, and a run-up "
            "takes it up. Otherwise check that the stage can reach those planes.",
        )


def of_the_fit(evidence: Evidence | None, particles: int, settings: LocateSettings) -> Iterator[Finding]:
    if not evidence:
        return
    if evidence.wrong_polarity:
        looks = "bright" if settings.dark else "dark"
        fault = f"The spheres look {looks}, so these particles are not them"
        yield Finding("polarity", f"{fault}: analyse again as {looks} spheres.", Remedy("dark", not settings.dark))
        return
    if not particles:
        return
    look = "look at the residual, and check the diameter and the voxel size"
    if evidence.fell_back:
        fault = "The joint fit failed, so this table is from SSF refinement, with rough errors and no radii"
        yield Finding("misfit", f"{fault}: check the diameter, the voxel size and any measured PSF.")
    elif evidence.unexplained is None:
        yield Finding("misfit", "A fit bears out none of these particles: use the joint fit, and check the diameter.")
    elif not evidence.explains:
        filtered = (evidence.correlated_voxels or 1) > FILTERED
        mend = f"{look}; if the stack was filtered, analyse the original" if filtered else look
        yield Finding("misfit", f"The spheres leave {percent(evidence.unexplained)} of the image unexplained: {mend}.")
    elif evidence.agreement is not None and evidence.agreement < LEAST_AGREEMENT:
        fault = f"A joint fit to a part of the stack agrees on only {percent(evidence.agreement)} of the spheres"
        yield Finding("misfit", f"{fault}: use the joint fit.")
    if evidence.dropped_as_dim and not settings.dark:  # undyed spheres all have one contrast, so a fainter one is none
        spheres = "1 sphere was" if evidence.dropped_as_dim == 1 else f"{evidence.dropped_as_dim} spheres were"
        fault = f"{spheres} left out for having under an eighth of the others' brightness"
        yield Finding("dim", f"{fault}: see them in the residual.")


def _about_planes(numbers: Sequence[int], words: str) -> str:
    listed = ", ".join(map(str, numbers[:MOST_LISTED]))
    if len(numbers) > MOST_LISTED:
        listed += f" and {len(numbers) - MOST_LISTED} more"
    return f"Plane {listed} is {words}" if len(numbers) == 1 else f"Planes {listed} are each {words}"
