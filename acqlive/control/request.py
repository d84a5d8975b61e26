"""A run as the user has filled it in."""

from dataclasses import dataclass, replace
from datetime import date
from enum import Enum
from pathlib import Path

import numpy as np
import useq

from acqlive.control.microscope_state import MicroscopeState
from acqlive.errors import FileError
from acqlive.files.preferences import LastRun
from acqlive.files.session_folder import unused_name
from acqlive.runs.plans.experiment import Experiment
from acqlive.runs.plans.extras import with_hold
from acqlive.runs.plans.schedule import Schedule, read_times
from acqlive.runs.plans.sequences import experiment_of, sequence_of
from acqlive_analysis import AnalysisError, LocateSettings
from acqlive_devices import Knob, MicroscopeError, Ramp, ScanOrder, ScanPlan
from acqlive_devices.readout import Readout


class Timing(Enum):
    EVEN = "Equal intervals"
    LOGARITHMIC = "Logarithmic"
    LISTED = "List of times"


class Followed(Enum):
    SAMPLE = "The whole sample"
    LARGEST = "The largest cluster"
    PICKED = "The cluster under the cross"


@dataclass(frozen=True)
class ChannelRequest:
    group: str
    preset: str
    settings: LocateSettings | None
    """None if it is saved, and not analysed."""
    exposure_ms: float | None = None
    """None leaves it as it is, or as the preset sets it."""
    z_offset_um: float = 0.0
    ramp: Ramp | None = None
    ramp_knob: Knob | None = None


@dataclass(frozen=True)
class Request:
    """The two ends, the positions and the pitch are the microscope's: see `MicroscopeState`."""

    step_um: float
    settings: LocateSettings
    folder: str
    order: ScanOrder = ScanOrder.DEEP_TO_SHALLOW
    stacks: int = 1
    """The number of time points, unless they are listed."""
    interval_s: float = 0.0
    """Of a logarithmic schedule, the first."""
    ramp: Ramp | None = None
    ramp_knob: Knob | None = None
    """What the ramp's values were chosen for."""
    note: str = ""
    undistort: bool = False
    """Where the calibration in use has measured the distortion."""
    timing: Timing = Timing.EVEN
    until_s: float = 3600.0
    """The last time point of a logarithmic schedule."""
    times: str = ""
    """The list, as it was typed."""
    channels: tuple[ChannelRequest, ...] = ()
    """Their settings and ramps take the place of those above."""
    holds: bool = False
    hold_um: float = 5.0
    followed: Followed = Followed.SAMPLE
    picked: tuple[float, float] = (0.5, 0.5)
    """(y, x) of the cross, as shares of the field."""

    @classmethod
    def like(cls, last: LastRun) -> "Request":
        parent = Path(last.parent_folder or Path.home() / "acqlive")
        folder = unused_name(parent / f"{date.today().isoformat()}-run")
        return cls(
            last.step_um, last.settings, str(folder), last.order, last.stacks, last.interval_s, undistort=last.undistort
        )

    @property
    def analysis(self) -> LocateSettings | dict[str, LocateSettings]:
        """As a `Session` takes it."""
        return {each.preset: each.settings for each in self.channels if each.settings} or self.settings

    def scan(self, microscope: MicroscopeState) -> ScanPlan:
        """The stack between the two marks."""
        if not (ends := microscope.ends_at(None)):
            raise MicroscopeError("Mark the shallow and the deep end: focus on each, and press Mark.")
        ramp = None if self.channels else self.ramp
        return ScanPlan(*ends, self.step_um, self.stacks, self.interval_s, self.order, ramp)

    def experiment(self, microscope: MicroscopeState) -> Experiment:
        """Refuses what must not start."""
        if not (readout := microscope.readout):
            raise MicroscopeError("Load a configuration first, under Set up.")
        if readout.focus_refusal:
            raise MicroscopeError(readout.focus_refusal)
        scan = self.scan(microscope)
        self._check_channels(readout)
        positions = [each.replace(z=scan.shallow_um) if each.z is None else each for each in microscope.positions]
        sequence = sequence_of(
            scan.shifted(-scan.shallow_um) if positions else scan,
            self._schedule(),
            positions,
            [
                useq.Channel(group=each.group, config=each.preset, exposure=each.exposure_ms, z_offset=each.z_offset_um)
                for each in self.channels
            ],
            {each.preset: each.ramp for each in self.channels},
            relative=bool(positions),
        )
        if microscope.pitch_um is None:
            raise MicroscopeError("The pixel pitch is unknown. Under Set up, calibrate it or type it.")
        if self.holds:
            y_um, x_um = np.multiply(self.picked, readout.roi[:1:-1]) * microscope.pitch_um
            at_um = (round(y_um, 2), round(x_um, 2)) if self.followed is Followed.PICKED else None
            sequence = with_hold(sequence, self.hold_um, self.followed is not Followed.SAMPLE, at_um)
        experiment = experiment_of(sequence, readout.focus_direction)
        microscope.check_move(*readout.stage_setup.range_um(experiment.scans))
        if not self.folder.strip():
            raise FileError("Choose a folder for the session.")
        return experiment

    def _schedule(self) -> Schedule:
        if self.timing is Timing.LOGARITHMIC:
            return Schedule.logarithmic(self.stacks, self.interval_s, self.until_s)
        if self.timing is Timing.EVEN:
            return Schedule.even(self.stacks, self.interval_s)
        if not self.times.strip():
            raise MicroscopeError("List the times, such as “0, 30 s, 2 min, 1.5 h”.")
        return Schedule.listed(read_times(self.times))

    def _check_channels(self, readout: Readout) -> None:
        for each in self.channels:
            if each.group not in readout.presets or each.preset not in readout.presets[each.group].names:
                raise MicroscopeError(f"This configuration has no preset {each.preset}. Choose the channels again.")
        if self.channels and not any(each.settings for each in self.channels):
            raise AnalysisError("No channel is analysed. Under “Channels…”, tick Analyse for at least one.")
        for ramp, knob in [(each.ramp, each.ramp_knob) for each in self.channels] or [(self.ramp, self.ramp_knob)]:
            now = readout.roles.get(ramp.role) if ramp else None
            if self.channels and knob and now and now.device == readout.optics.get("camera"):
                now = replace(knob, name=now.name)  # a channel may have a camera of its own
            if ramp and knob != now:
                raise MicroscopeError(f"Another device now sets the {ramp.role.words}. Choose the ramp again.")
