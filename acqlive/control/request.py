"""A run as the user has filled it in, and what can be said of it before the start."""

from dataclasses import dataclass, field
from datetime import date
from pathlib import Path

import numpy as np

from acqlive.control.microscope_state import MicroscopeState
from acqlive.errors import USER_ERRORS, FileError
from acqlive.files.preferences import LastRun
from acqlive.files.session_folder import SessionFolder, unused_name
from acqlive.remedies import Text
from acqlive.runs.estimate import Estimate, free_bytes, stacks_that_fit
from acqlive_analysis import AnalysisError, LocateSettings
from acqlive_devices import Knob, MicroscopeError, Ramp, ScanOrder, ScanPlan


@dataclass(frozen=True)
class Request:
    """The two ends and the pitch are the microscope's: see `MicroscopeState`."""

    step_um: float
    settings: LocateSettings
    folder: str
    order: ScanOrder = ScanOrder.DEEP_TO_SHALLOW
    stacks: int = 1
    interval_s: float = 0.0
    ramp: Ramp | None = None
    ramp_knob: Knob | None = None
    """What the ramp's values were chosen for."""
    note: str = ""
    undistort: bool = False
    """Where the calibration in use has measured the distortion."""

    @classmethod
    def like(cls, last: LastRun) -> "Request":
        parent = Path(last.parent_folder or Path.home() / "acqlive")
        folder = unused_name(parent / f"{date.today().isoformat()}-run")
        return cls(
            last.step_um, last.settings, str(folder), last.order, last.stacks, last.interval_s, undistort=last.undistort
        )

    def plan(self, microscope: MicroscopeState) -> ScanPlan:
        """Refuses what must not start."""
        if not microscope.readout:
            raise MicroscopeError("Load a configuration first, under Set up.")
        if microscope.shallow_um is None or microscope.deep_um is None:
            raise MicroscopeError("Mark the shallow and the deep end: focus on each, and press Mark.")
        microscope.check_move(microscope.shallow_um, microscope.deep_um)
        if microscope.pitch_um is None:
            raise MicroscopeError("The pixel pitch is unknown. Calibrate it, or give it, under Set up.")
        if not self.folder.strip():
            raise FileError("Choose a folder for the session.")
        if self.ramp and self.ramp_knob != microscope.readout.roles.get(self.ramp.role):
            raise MicroscopeError(f"The {self.ramp.role.words} is another device now. Choose the ramp again.")
        ends = microscope.shallow_um, microscope.deep_um
        return ScanPlan(*ends, self.step_um, self.stacks, self.interval_s, self.order, self.ramp)


@dataclass(frozen=True)
class Outlook:
    estimate: Estimate | None = None
    free_bytes: int | None = None
    refusal: str | None = None
    warnings: list[str] = field(default_factory=list)


def outlook(request: Request, microscope: MicroscopeState) -> Outlook:
    """It looks at the disk, which can be slow."""
    try:
        plan = request.plan(microscope)
    except USER_ERRORS as error:
        return Outlook(refusal=Text(error))
    readout = microscope.readout
    warnings = []
    assert readout
    setup = readout.stage_setup
    stepped = plan.ramp or not (readout.can_sequence and setup.wants_sequence)
    frame_s = max(microscope.frame_s or 0, readout.exposure_ms / 1000) + (setup.settle_s if stepped else 0)
    estimate = Estimate.of(plan, frame_s, readout.frame_bytes)
    try:
        folder = SessionFolder(request.folder)
        folder.check_unused()
        free = free_bytes(folder.path)
    except FileError as error:
        return Outlook(estimate, refusal=Text(error))
    except (OSError, ValueError, RuntimeError) as error:
        return Outlook(estimate, refusal=f"The folder cannot be used ({error}). Choose another.")
    if (fit := stacks_that_fit(free, estimate.stack_bytes)) < plan.stacks:
        return Outlook(
            estimate, free, f"The disk has room for only {fit} of the stacks. Take fewer, or choose another."
        )
    try:
        request.settings.windows(np.array([plan.step_um, microscope.pitch_um, microscope.pitch_um]))
    except AnalysisError as error:
        return Outlook(estimate, free, Text(error))
    if estimate.overruns:
        warnings.append("A stack takes longer than the interval.")
    if plan.direction != readout.focus_direction:
        warnings.append("The shallow end is deeper than the deep end, so z would be mirrored. Swap them.")
    return Outlook(estimate, free, None, warnings)
