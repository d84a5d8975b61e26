"""All that is checked and set before the first stack of a run."""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from useq import MDASequence

from acqlive.calibration.lookup import scale_for
from acqlive.calibration.scale import Scale
from acqlive.files.by_channel import ByChannel
from acqlive.remedies import CALIBRATE_STAGE, Remedy, Text
from acqlive.runs.auto_gain import GainAndOffset, check_knobs, set_gain_and_offset
from acqlive.runs.estimate import Estimate, check_room, estimate_of, plane_time_s
from acqlive.runs.imaging import Imaging
from acqlive.runs.plans.experiment import Experiment, Visit
from acqlive.runs.plans.extras import check_names, extras_of
from acqlive.runs.plans.sequences import experiment_of
from acqlive_analysis import AnalysisError, LocateSettings
from acqlive_analysis.quality.plain import amount_of_bytes, counted, duration
from acqlive_devices import MicroscopeError, Role, ScanPlan, stage, xy_stage
from acqlive_devices.channels import Channels, checked_settings
from acqlive_devices.microscope import Microscope
from acqlive_devices.scanner import Scanner

Settings = LocateSettings | Mapping[str, LocateSettings]


class Preparation:
    """Making one switches and moves nothing. Until `try_channels`, each is taken to image as the rig does now."""

    def __init__(
        self,
        microscope: Microscope,
        plan: ScanPlan | MDASequence,
        settings: Settings,
        scale_choices: Mapping[str, Any],
        auto_gain: bool,
        warn: Callable[[str], object],
    ) -> None:
        self._microscope = microscope
        self._find_scale: Callable[[], Scale] = partial(scale_for, microscope, **scale_choices)
        self._auto_gain = auto_gain
        self._warn = warn
        microscope.check_devices()
        self.experiment = experiment = experiment_of(plan, microscope.focus_direction, self._field_um)
        self.analysis = _by_channel(settings, experiment, warn)
        for warning in experiment.warnings:
            warn(warning)
        if experiment.xy_targets_um:
            xy_stage.label_of(microscope.core)
        for channel in experiment.channels:
            checked_settings(microscope, channel)
        names = list(dict.fromkeys(visit.channel_name for visit in experiment.visits))
        self.imaging = dict.fromkeys(names, self._checked(None))
        """By the channel's name, which is None if the plan has no channels."""
        for channel in experiment.channels:
            present = self.imaging[channel.config]
            self.imaging[channel.config] = replace(present, exposure_ms=channel.exposure or present.exposure_ms)
        if self._tiles_overlap() and not self.imaging[names[0]].scale.stage_axes:
            mend = " Before you join the tiles, calibrate the stage's axes with ", CALIBRATE_STAGE, "."
            warn(Text("The stage's axes are not calibrated, so their directions in the image are unknown.", *mend))

    @property
    def estimate(self) -> Estimate:
        microscope = self._microscope
        setup = microscope.stage_setup
        can_sequence = stage.can_sequence(microscope.core)
        return estimate_of(
            self.experiment,
            lambda visit: plane_time_s(visit, self.imaging[visit.channel_name].exposure_ms / 1000, setup, can_sequence),
            lambda visit: self.imaging[visit.channel_name].frame_bytes,
        )

    def check_room(self, folder: Path) -> Estimate:
        check_room(
            folder, estimate := self.estimate, max((each.frame_shape for each in self.imaging.values()), key=math.prod)
        )
        return estimate

    def try_channels(self, channels: Channels) -> None:
        """Switch to each in the dark, and check the plan for it, so that none fails once the stages have moved."""
        for channel in self.experiment.channels:
            channels.switch(channel.config)
            try:
                self.imaging[channel.config] = self._checked(channel.config)
            except (MicroscopeError, AnalysisError) as error:
                raise type(error)(Text(f"In the channel {channel.config}: ", error)) from error

    def set_gains(self, channels: Channels, scanner: Scanner) -> dict[str | None, GainAndOffset]:
        """For each channel, at the shallowest plane of its first position."""
        microscope = self._microscope
        found = {}
        for name, imaging in self.imaging.items():
            visit = self._visits(name)[0]
            scanner.move_to(visit.xy_um, visit.scan, self.experiment.xy_targets_um)
            if scanner.cancel.is_set():
                break
            if name:
                channels.switch(name)
                scanner.expect_optics(imaging.optics)
            with scanner.ready_for(visit.scan):
                if ramp := visit.scan.ramp:  # the light has to be that of the shallowest plane
                    microscope.knobs.set(ramp.role, ramp.shallow)
                found[name] = result = set_gain_and_offset(microscope, visit.scan.shallow_um, cancel=scanner.cancel)
            if name:
                values = {Role.GAIN: result.gain, Role.OFFSET: result.offset}
                channels.keep_knobs(name, {role: value for role, value in values.items() if value is not None})
            self.imaging[name] = Imaging.of(microscope, imaging.scale)
            if not result.reached:
                self._warn(f"In the channel {name}: {result.message}" if name else result.message)
        return found

    def record(self) -> dict[str, Any]:
        """For `session.json`: what its `plan`, which is that of the first position and channel, does not say."""
        experiment = self.experiment
        positions = {visit.position: visit for visit in reversed(experiment.visits)}
        record: dict[str, Any] = {"stacks": experiment.stacks, "times": experiment.schedule.describe()}
        if experiment.hold:
            record["hold"] = asdict(experiment.hold)
        if not experiment.channels:
            record["optics"] = dict(self.imaging[None].optics)
        if experiment.xy_targets_um or experiment.positions > 1:
            record["positions"] = [
                {"xy_um": visit.xy_um, "shallow_um": visit.scan.shallow_um} for _, visit in sorted(positions.items())
            ]
        if experiment.channels:
            record["channels"] = {
                each.config: {"group": each.group, "z_offset_um": each.z_offset}
                | {"ramp": asdict(ramp) if (ramp := self._visits(each.config)[0].scan.ramp) else None}
                | self.imaging[each.config].record()
                for each in experiment.channels
            }
        return record

    def announcement(self) -> list[str]:
        """What the run will take, where the stages will go, and what it will cost: a sentence each."""
        experiment = self.experiment
        estimate = self.estimate
        first = experiment.visits[0]
        imaging = self.imaging[first.channel_name]
        height, width = imaging.frame_shape
        voxel = " x ".join(f"{size:.6g}" for size in imaging.scale.voxel_um(first.scan.step_um))
        low, high = self._microscope.focus_range_um(experiment.scans)[:: first.scan.direction]
        lines = [
            f"{counted(estimate.stacks, 'stack')} of {first.planes} x {height} x {width} voxels, {voxel} µm each, "
            f"between {low:g} and {high:g} µm, {first.scan.order.replace('-', ' ')}."
        ]
        if xy_range_um := experiment.xy_range_um(xy_stage.position(self._microscope.core)):
            (left, top), (right, bottom) = xy_range_um
            span = f"x from {left:g} to {right:g} µm, and y from {top:g} to {bottom:g} µm"
            lines.append(f"{counted(experiment.positions, 'position')}, with {span}.")
        if hold := experiment.hold:
            what = "A cluster" if hold.cluster else "The sample"
            lines.append(
                f"{what} is held in view. For that, the stages may move by up to {hold.travel_um:g} µm along each "
                "axis. The ranges above include this travel."
            )
        if experiment.channels:
            names = [
                name if self.analysis.analyses(name) else f"{name} (not analysed)" for name in map(str, self.imaging)
            ]
            lines.append(f"{counted(len(names), 'channel')}: {', '.join(names)}.")
        if times := experiment.schedule.describe():
            fits = estimate.interval_s and not estimate.overrun
            each = f" Each takes at least {duration(estimate.round_s)}, which fits into the interval." if fits else ""
            lines.append(f"{counted(experiment.schedule.time_points, 'time point')}, {times}.{each}")
        return [
            *lines,
            f"The run takes at least {duration(estimate.total_s)}, and needs {amount_of_bytes(estimate.total_bytes)} "
            "of disk space.",
        ]

    def _visits(self, channel: str | None) -> list[Visit]:
        return [visit for visit in self.experiment.visits if visit.channel_name == channel]

    def _checked(self, channel: str | None) -> Imaging:
        """Check that channel against the microscope as it is now. In a plan with channels, None is the stage."""
        microscope = self._microscope
        scans = self.experiment.reach_of(self._visits(channel))
        for scan in _extremes(scans or [replace(scan, ramp=None) for scan in self.experiment.scans]):
            for warning in microscope.check(scan):
                self._warn(warning)
        if self._auto_gain and scans:
            check_knobs(microscope)
            if any(scan.ramp and scan.ramp.role is Role.GAIN for scan in scans):
                raise MicroscopeError(
                    "A gain ramp cannot be used together with the automatic gain, because both set the gain. Use only "
                    "one of them."
                )
        scale = self._find_scale()
        for warning in scale.warnings:
            self._warn(warning)
        for step_um in {scan.step_um for scan in scans} if self.analysis.analyses(channel) else ():
            self.analysis.of(channel).windows(np.array(scale.voxel_um(step_um)))
        return Imaging.of(microscope, scale)

    def _field_um(self) -> tuple[float, float]:
        return self._find_scale().field_on_stage_um(self._microscope.frame_shape)

    def _tiles_overlap(self) -> bool:
        targets = np.array(self.experiment.xy_targets_um)
        return len(targets) > 1 and bool((np.abs(np.diff(targets, axis=0)) < self._field_um()).all(axis=1).any())


def _extremes(scans: list[ScanPlan]) -> list[ScanPlan]:
    """The lowest and the highest. Each check asks the devices, and a grid has thousands of scans."""
    ends = {scan: (scan.shallow_um, scan.deep_um) for scan in scans}
    return list(
        dict.fromkeys([min(scans, key=lambda scan: min(ends[scan])), max(scans, key=lambda scan: max(ends[scan]))])
    )


def _by_channel(settings: Settings, experiment: Experiment, warn: Callable[[str], object]) -> ByChannel:
    names = [channel.config for channel in experiment.channels]
    if isinstance(settings, LocateSettings):
        if any(each.analysis for each in extras_of(experiment.sequence).channels.values()):
            warn(
                "The analysis settings in the plan's metadata are not used. A Session uses only the settings that you "
                "pass to it."
            )
        return ByChannel(settings, dict.fromkeys(names, settings))
    check_names(settings, names, "The analysis")
    if not settings:
        raise AnalysisError(
            Text(
                "No channel has a diameter. Give a diameter for at least one channel",
                ", with ",
                Remedy("diameter"),
                ".",
            )
        )
    own = {name: settings.get(name) for name in names}
    return ByChannel(next(each for each in own.values() if each), own)
