"""What can be said of the next run before its start."""

from dataclasses import dataclass, field, replace

import numpy as np

from acqlive.control.microscope_state import MicroscopeState
from acqlive.control.request import Request
from acqlive.errors import USER_ERRORS, FileError
from acqlive.files.session_folder import SessionFolder
from acqlive.remedies import Text
from acqlive.runs.estimate import Estimate, estimate_of, free_bytes, plane_time_s, stacks_that_fit
from acqlive.runs.plans.experiment import Experiment, Visit
from acqlive_analysis import AnalysisError
from acqlive_devices.xy_stage import XY


@dataclass(frozen=True)
class Outlook:
    estimate: Estimate | None = None
    experiment: Experiment | None = None
    focus_range_um: tuple[float, float] = (0.0, 0.0)
    """With any run-up, and the travel for holding the sample."""
    xy_range_um: tuple[XY, XY] | None = None
    free_bytes: int | None = None
    refusal: str | None = None
    warnings: list[str] = field(default_factory=list)


def outlook(request: Request, microscope: MicroscopeState) -> Outlook:
    """It looks at the disk, which can be slow."""
    try:
        experiment = request.experiment(microscope)
    except USER_ERRORS as error:
        return Outlook(refusal=Text(error))
    readout = microscope.readout
    assert readout
    setup = readout.stage_setup
    exposure_s = readout.exposure_ms / 1000
    besides_s = max((microscope.frame_s or 0) - exposure_s, 0)  # the rest of a frame's time, if Live has shown it

    def plane_s(visit: Visit) -> float:
        own_s = visit.channel.exposure / 1000 if visit.channel and visit.channel.exposure else exposure_s
        return plane_time_s(visit, own_s + besides_s, setup, readout.can_sequence)

    estimate = estimate_of(experiment, plane_s, lambda _: readout.frame_bytes)
    known = Outlook(estimate, experiment, setup.range_um(experiment.scans), experiment.xy_range_um(microscope.xy_um))
    try:
        folder = SessionFolder(request.folder)
        folder.check_unused()
        known = replace(known, free_bytes=(free := free_bytes(folder.path)))
    except FileError as error:
        return replace(known, refusal=Text(error))
    except (OSError, ValueError, RuntimeError) as error:
        return replace(known, refusal=f"The folder cannot be used ({error}). Choose another folder.")
    if (fit := stacks_that_fit(free, estimate.stack_bytes)) < estimate.stacks:
        return replace(
            known, refusal=f"The disk has room for only {fit} of the stacks. Take fewer stacks, or choose another disk."
        )
    analysis = request.analysis
    for channel, settings in analysis.items() if isinstance(analysis, dict) else [(None, analysis)]:
        try:
            settings.windows(np.array([request.step_um, microscope.pitch_um, microscope.pitch_um]))
        except AnalysisError as error:
            return replace(known, refusal=Text(f"In the channel {channel}: " if channel else "", error))
    warnings = [*filter(None, [estimate.overrun]), *setup.backlash_warnings(request.step_um)]
    if experiment.visits[0].scan.direction != readout.focus_direction:
        warnings.append("The shallow end is deeper than the deep end, so z would be mirrored. Swap them.")
    return replace(known, warnings=warnings)
