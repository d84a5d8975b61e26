"""Keep the same spheres in view, by moving the XY stage and the scan's range between stacks.

The sample's travel is the view's own, plus the shift that the image shows. Vectors are (z, y, x) in µm, along the axes
of the stack, unless they are said to be the stage's.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from acqlive.calibration import stage_axes
from acqlive.files.by_channel import ByChannel
from acqlive.runs.imaging import Imaging
from acqlive.runs.plans.experiment import Experiment, Step, Visit
from acqlive_analysis.following.cluster import Cluster
from acqlive_analysis.following.coarse import UnknownShiftError
from acqlive_analysis.following.whole_sample import WholeSample
from acqlive_devices import ScannedStack
from acqlive_devices.microscope import Microscope
from acqlive_devices.scanner import Scanner
from acqlive_devices.xy_stage import XY

DEAD_BAND = 0.1  # diameters: no smaller move is made, so that the stages stand still under a still sample
PRECISION = 0.01  # diameters: a smaller step of the sample says nothing of its velocity
STEPS_COMPARED = 3
FURTHEST_AHEAD = 2  # times as long as those steps took
FURTHEST_GUESS = 0.25  # of the stack along each axis, so that a wrong prediction can still be measured


@dataclass
class _Position:
    follower: WholeSample | Cluster
    channel: str | None
    """The one whose stacks are looked at."""
    dead_band_um: float
    time_point: int = 0
    clock_s: float = 0.0
    start_xy: XY | None = None
    """As the stage reported it at the first stack."""
    offset_um: np.ndarray = field(default_factory=lambda: np.zeros(3))
    """The stages' own, from their planned positions. z is the focus stage's travel into the sample."""
    path: list[tuple[float, np.ndarray]] = field(default_factory=list)
    """The sample's last few times and travels. It is empty while its shift is unknown."""
    expected_um: np.ndarray = field(default_factory=lambda: np.zeros(3))
    """The sample's travel that is predicted for this time point."""
    shift_um: np.ndarray = field(default_factory=lambda: np.zeros(3))
    """In the last image that has told it."""
    why_not: str = ""


def velocity(times_s: np.ndarray, travels_um: np.ndarray, precision_um: float) -> np.ndarray:
    """Along each axis, that of the slowest step if all went one way, and otherwise 0.

    So a steady drift is predicted, but neither a single jump nor a random walk.
    """
    if len(times_s) < 3:
        return np.zeros(3)
    steps = np.diff(travels_um, axis=0)
    speeds = np.where(np.abs(steps) > precision_um, steps, 0) / np.diff(times_s)[:, None]
    return speeds.min(axis=0).clip(min=0) + speeds.max(axis=0).clip(max=0)


class Holder:
    """`moved` gives a step its place, and `see` looks at the stack that was taken there. Each position has its own.

    Its clock is the schedule's, and not the computer's. A late stack then makes no prediction go too far.
    """

    def __init__(
        self,
        microscope: Microscope,
        experiment: Experiment,
        analysis: ByChannel,
        imaging: Mapping[str | None, Imaging],
        round_s: float,
        tell: Callable[[str], object],
        log: Callable[[str], object],
    ) -> None:
        assert experiment.hold
        self._hold = experiment.hold
        self._microscope = microscope
        self._experiment = experiment
        self._analysis = analysis
        self._imaging = imaging
        self._round_s = max(round_s, 1e-3)
        self._tell = tell
        self._log = log
        self._positions: dict[int, _Position] = {}
        self._axes: dict[str | None, np.ndarray | None] = {}
        """By the camera, once its test moves have been tried. None if they are not known."""

    def moved(self, step: Step) -> Step:
        """With the offset that is predicted for its time point. All channels of a round get the same."""
        visit = step.visit
        position = self._position_of(visit)
        if step.time_point < position.time_point:  # another channel goes through the whole schedule
            del self._positions[visit.position]
            position = self._position_of(visit)
        while position.time_point < step.time_point:
            position.clock_s += max(self._experiment.schedule.interval_after_s(position.time_point), self._round_s)
            position.time_point += 1
            if position.time_point == step.time_point and position.path:
                self._follow(position, visit)
        deeper_um, y_um, x_um = position.offset_um.tolist()
        xy_um = visit.xy_um or (position.start_xy if self._has_moved_sideways(position) else None)
        if xy_um:
            xy_um = round(xy_um[0] + x_um, 6), round(xy_um[1] + y_um, 6)
        scan = visit.scan.shifted(visit.scan.direction * deeper_um)
        return replace(step, visit=replace(visit, xy_um=xy_um, scan=scan))

    def held_um(self, step: Step, xy_um: XY | None) -> tuple[float, ...]:
        """How far the view has been moved, along the axes of that step's stack. `xy_um` is as the stage reports it."""
        position = self._positions[step.visit.position]
        position.start_xy = position.start_xy or xy_um
        imaging = self._imaging[step.visit.channel_name]
        sideways = np.zeros(2)
        if xy_um and position.start_xy and self._has_moved_sideways(position):
            axes = self._axes.get(imaging.optics.get("camera"), imaging.scale.stage_axes)
            if axes is None:
                self._tell(
                    f"The stage's axes are not calibrated for the camera of the channel {step.visit.channel_name}. So "
                    "the drift between stacks along x and y does not include the moves of the stage in that channel. "
                    "Calibrate the stage's axes for that camera."
                )
            else:
                sideways = np.subtract(xy_um, position.start_xy)[::-1] @ axes
        return tuple(np.round([position.offset_um[0] * imaging.scale.axial_factor, *sideways], 4).tolist())

    def see(self, step: Step, stack: ScannedStack, held_um: tuple[float, ...], scanner: Scanner) -> None:
        visit = step.visit
        position = self._positions[visit.position]
        if visit.channel_name != position.channel or step.round_s is None or not stack.complete:
            return
        voxel_um = np.array(self._imaging[position.channel].scale.voxel_um(visit.scan.step_um))
        try:
            if isinstance(position.follower, Cluster):
                moved_um = position.expected_um - held_um - position.shift_um if position.path else np.zeros(3)
                position.shift_um = position.follower.shift_um(stack.planes, voxel_um, moved_um)
            else:
                position.shift_um = position.follower.shift_um(stack.planes, voxel_um)
        except UnknownShiftError as error:
            if position.why_not != str(error):
                self._tell(f"{self._name(visit)} is not followed after time point {step.time_point}: {error}.")
            position.why_not = str(error)
            position.path = []
            return
        if position.why_not:
            self._log(f"{self._name(visit)} is followed again from time point {step.time_point}.")
        position.why_not = ""
        position.path = [*position.path[-STEPS_COMPARED:], (position.clock_s, position.shift_um + held_um)]
        if math.hypot(*position.shift_um[1:]) > position.dead_band_um:
            self._find_axes(visit, stack, scanner)

    def _position_of(self, visit: Visit) -> _Position:
        if visit.position not in self._positions:
            own_round = next(visits for visits in self._experiment.rounds if visit in visits)
            own = [each for each in own_round if each.position == visit.position]
            channel = min(
                own, key=lambda each: (not self._analysis.analyses(each.channel_name), each.every)
            ).channel_name
            settings = self._analysis.of(channel)
            diameter = float(np.mean(settings.diameters))
            hold = self._hold
            follower = Cluster(diameter, settings.dark, hold.cluster_at) if hold.cluster else WholeSample(diameter)
            self._positions[visit.position] = _Position(follower, channel, DEAD_BAND * diameter)
        return self._positions[visit.position]

    def _has_moved_sideways(self, position: _Position) -> bool:
        """Or may have: until the first such move, the XY stage is left alone."""
        return self._axes.get(self._imaging[position.channel].optics.get("camera")) is not None

    def _follow(self, position: _Position, visit: Visit) -> None:
        """Set its offset for the time that its clock shows."""
        imaging = self._imaging[position.channel]
        times_s, travels_um = (np.array(each) for each in zip(*position.path, strict=True))
        ahead_s = min(position.clock_s - times_s[-1], FURTHEST_AHEAD * np.ptp(times_s))
        size_um = np.multiply((visit.planes, *imaging.frame_shape), imaging.scale.voxel_um(visit.scan.step_um))
        guess_um = ahead_s * velocity(times_s, travels_um, position.dead_band_um * PRECISION / DEAD_BAND)
        position.expected_um = travels_um[-1] + guess_um.clip(-FURTHEST_GUESS * size_um, FURTHEST_GUESS * size_um)
        wanted_um = position.offset_um.copy()
        wanted_um[0] = position.expected_um[0] / imaging.scale.axial_factor
        if (axes := self._axes.get(imaging.optics.get("camera"))) is not None:
            wanted_um[1:] = axes @ position.expected_um[1:]
        limit_um = math.floor(1000 * self._hold.travel_um) / 1000  # a scan is shifted by whole nanometres
        allowed_um = wanted_um.round(3).clip(-limit_um, limit_um)
        for axis in np.flatnonzero(np.abs(wanted_um - allowed_um) > position.dead_band_um):
            self._tell(
                f"{self._name(visit)} has moved along the stage's {'zyx'[axis]} axis by more than the allowed "
                f"{self._hold.travel_um:g} µm. The stage stays at that limit, and the run continues."
            )
        before_um = position.offset_um.copy()
        for stage in (slice(0, 1), slice(1, 3)):
            if np.linalg.norm((allowed_um - before_um)[stage]) > position.dead_band_um:
                position.offset_um[stage] = allowed_um[stage]
        if (position.offset_um != before_um).any():
            deeper, y, x = position.offset_um
            self._log(
                f"{self._name(visit)} is followed at time point {position.time_point}. The view is shifted from its "
                f"planned place by {x:+.2f} µm in x, {y:+.2f} µm in y and {deeper:+.2f} µm in depth."
            )

    def _find_axes(self, visit: Visit, stack: ScannedStack, scanner: Scanner) -> None:
        """Once, before the first move sideways. With a stale calibration, each move would lead further away."""
        microscope = self._microscope
        scale = self._imaging[visit.channel_name].scale
        camera = self._imaging[visit.channel_name].optics.get("camera")
        if camera in self._axes or scanner.is_interrupted():
            return
        if not microscope.core.getXYStageDevice():
            self._axes[camera] = None
            self._tell("There is no XY stage, so the sample is followed only along z.")
            return
        self._log("The XY stage makes test moves, to measure the directions of its axes in the image.")
        sharpest = int(np.argmax(stack.planes[:, ::4, ::4].std(axis=(1, 2))))
        try:
            with scanner.ready_for(visit.scan):
                microscope.move_focus(visit.scan.positions_um[sharpest])
                record, _ = stage_axes.measure(microscope, scale, scanner.is_interrupted, self._hold.travel_um)
        except stage_axes.NotMeasuredError as error:
            if not scanner.is_interrupted():
                self._axes[camera] = None if scale.stage_axes is None else np.array(scale.stage_axes)
                if scale.stage_axes is None:
                    self._tell(f"The sample is followed only along z, because the stage's axes are not known. {error}")
            return
        self._axes[camera] = np.array(record.axes)
        if scale.stage_axes and stage_axes.agree(scale.stage_axes, record.axes):
            self._axes[camera] = np.array(scale.stage_axes)
        elif scale.stage_axes:
            self._tell(
                "Test moves show that the stage's axes no longer agree with their calibration. Calibrate the stage's "
                "axes again."
            )

    def _name(self, visit: Visit) -> str:
        what = "The cluster" if self._hold.cluster else "The sample"
        return f"{what} at position {visit.position}" if self._experiment.positions > 1 else what
