"""Try, one at a time, what a run relies on its devices for."""

import math
import time
from threading import Event

import numpy as np

from acqlive.runs.checks import Health
from acqlive.runs.opening import remember_stage
from acqlive_analysis.calibration.image_shift import vertex
from acqlive_analysis.exposure.snr import shows_light, shows_structure
from acqlive_devices import MicroscopeError, Reading, Role, ScannedStack, ScanPlan, Sequencing, focus_lock, stage
from acqlive_devices.live import snap
from acqlive_devices.microscope import Microscope

Outcome = tuple[Health, str]

REACH_UM = 2.0  # to either side of the present focus
STEP_UM = 0.2
SETTLED_UM = 0.02  # a tenth of the usual step
WATCH_S = 0.5  # for the stage to ring after a step
STEPS_TIMED = 3
BACK_TO = (0.45, 0.35, 0.25)  # of the way through the stack's scan
TURN = 0.1  # of a knob's range
ACTS = 0.03  # a change of the image's level or contrast, over that contrast, which noise and bleaching do not make


class DeviceTests:
    """The focus keeps within `REACH_UM` of where it was, and within `limits_um`. No knob is left turned."""

    def __init__(self, microscope: Microscope, limits_um: tuple[float, float], cancel: Event) -> None:
        self._microscope = microscope
        self._core = microscope.core
        self._cancel = cancel
        self.start_um = microscope.position_um
        lowest, highest = stage.stated_range(self._core)
        self._low_um = min(max(self.start_um - REACH_UM, lowest, limits_um[0]), self.start_um)
        self._high_um = max(min(self.start_um + REACH_UM, highest, limits_um[1]), self.start_um)
        self._lit = False
        self.stack: ScannedStack | None = None
        self.plan: ScanPlan | None = None

    def frames(self) -> Outcome:
        started = time.perf_counter()
        frame = snap(self._microscope)
        took_ms = 1e3 * (time.perf_counter() - started)
        text = (
            f"A frame of {frame.shape[1]} x {frame.shape[0]} pixels took {took_ms:.0f} ms, including the time for the "
            "shutter."
        )
        if frame.max() >= 2**self._microscope.bit_depth:
            return (
                Health.FAULT,
                f"{text} Its grey levels are too large for {self._microscope.bit_depth} bits. Set “Bit depth” in the "
                "window.",
            )
        return Health.OK, text

    def shutter(self) -> Outcome:
        frame = snap(self._microscope)
        if not self._microscope.light.can_switch:
            self._lit = shows_structure(frame)
            return (
                Health.FAULT,
                "There is no shutter, so the light stays on. Add the line `Property,Core,Shutter,<label>` to the "
                "configuration file.",
            )
        dark = snap(self._microscope, dark=True)
        self._lit = shows_light(frame, dark) or shows_structure(frame)
        if not self._lit:
            return (
                Health.FAULT,
                "The image is blank, with the shutter open and with it closed. Switch the laser on, and focus on a "
                "sample.",
            )
        # Spheres that move make any two frames differ, so it is the level that has to fall.
        if frame.mean() - dark.mean() < ACTS * _contrast(frame):
            return (
                Health.FAULT,
                "THE LIGHT MAY STAY ON: closing the shutter does not darken the image. Choose the correct shutter.",
            )
        return (
            Health.OK,
            f"Closing the shutter changes the mean grey level from {frame.mean():.0f} to {dark.mean():.0f}.",
        )

    def arrival(self) -> Outcome:
        """An end that the stage does not reach is left out of the later tests."""
        microscope = self._microscope
        if refusal := focus_lock.why_not_a_focus_stage(self._core):
            return Health.FAULT, refusal
        reached = [self.start_um]
        for end in (self._low_um, self._high_um):
            microscope.move_focus(end)
            if stage.arrives(self._core, end, STEP_UM):
                reached.append(end)
        if max(reached) - min(reached) < 4 * STEP_UM:
            raise MicroscopeError(
                f"The stage was sent to {self._low_um:.2f} and {self._high_um:.2f} µm, but it reports "
                f"{microscope.position_um:.2f} µm. Check that the stage is switched on, and that it is not at the end "
                "of its range or at a focus limit."
            )
        ends = (min(reached), max(reached))[:: microscope.focus_direction or 1]
        self.plan = ScanPlan(ends[0], ends[1], STEP_UM)
        if len(reached) < 3:
            return (
                Health.NOTE,
                f"The stage reaches {reached[-1]:.2f} µm, but does not move in the other direction. It may be at the "
                "end of its range.",
            )
        return Health.OK, f"The stage reaches {self._low_um:.2f} and {self._high_um:.2f} µm."

    def settling(self) -> Outcome:
        assert self.plan
        first, *others = self.plan.positions_um[: STEPS_TIMED + 1]
        self._settling_at(first)
        settle_s = max(self._settling_at(position) for position in others)
        if not settle_s:
            return (
                Health.OK,
                "The stage reports each step as finished at once. If the stage has no position sensor, set a settling "
                "time yourself.",
            )
        settle_s = min(math.ceil(1250 * settle_s) / 1000, stage.LONGEST_SETTLING_S)  # a quarter more, in whole ms
        settle_s = max(settle_s, self._microscope.stage_setup.settle_s)
        remember_stage(self._microscope, settle_s=settle_s)
        return (
            Health.OK,
            f"The stage is still moving when it reports that a step is finished. Runs now wait {1e3 * settle_s:.0f} ms "
            "after each step.",
        )

    def _settling_at(self, position_um: float) -> float:
        """The seconds from the stage's word that a move is done, until its readings stay where they end up."""
        stage.move(self._core, position_um)
        done = time.perf_counter()
        readings = [(0.0, stage.position(self._core))]
        while readings[-1][0] < WATCH_S or len(readings) < 8:
            time.sleep(0.002)
            reading = stage.position(self._core)
            readings.append((time.perf_counter() - done, reading))
        times, positions = np.transpose(readings)
        at_rest = positions[-len(positions) // 4 :]
        unsettled = np.flatnonzero(np.abs(positions - np.median(at_rest)) > max(SETTLED_UM, 1.5 * np.ptp(at_rest)))
        return float(times[unsettled[-1] + 1]) if len(unsettled) else 0.0

    def sequence(self) -> Outcome:
        if not stage.can_sequence(self._core):
            return Health.OK, "The stage cannot run a hardware sequence, so stacks are taken step by step."
        stack = self._scan(Sequencing.ON)
        if stack.retaken:
            remember_stage(self._microscope, follows_sequence=False)
            return Health.NOTE, f"{stack.fault} Until then, stacks are taken step by step."
        self._keep(stack)
        remember_stage(self._microscope, follows_sequence=True)
        if self._microscope.stage_setup.sequence is Sequencing.OFF:
            return (
                Health.OK,
                "The stage can follow a hardware sequence, but you have chosen to take stacks step by step.",
            )
        return (
            Health.OK,
            "The stage can follow a hardware sequence, so stacks are taken as hardware sequences from now on.",
        )

    def whole_stack(self) -> Outcome:
        stack = self.stack or self._keep(self._scan(Sequencing.OFF))
        how = "as a hardware sequence" if stack.sequenced else "step by step"
        return Health.OK, f"{stack.planned} planes were taken {how} in {np.ptp(stack.times_s):.2f} s."

    def backlash(self) -> Outcome:
        """The stage turns round after the stack, and frames on the way back are matched with its planes."""
        if not (self.stack and self.plan and self._lit):
            return Health.NOTE, "The backlash cannot be measured without a stack of a sample."
        positions_um = self.plan.positions_um
        rows = self.plan.scan_order
        lags_um = []
        self._microscope.move_focus(positions_um[rows[-1]])
        for share in BACK_TO:
            visited = round(share * (len(rows) - 1))
            self._microscope.move_focus(positions_um[rows[visited]])
            frame = snap(self._microscope)
            likeness = [stage.likeness(frame, self.stack.planes[row]) for row in rows]
            best = 1 + int(np.argmax(likeness[1:-1]))
            lags_um.append(STEP_UM * (best + vertex(*likeness[best - 1 : best + 2]) - visited))
        if np.ptp(lags_um) > STEP_UM or min(lags_um) < -STEP_UM:
            return (
                Health.NOTE,
                "The backlash cannot be measured. The sample moves or has too little detail, or the backlash is more "
                f"than {REACH_UM:g} µm.",
            )
        backlash_um = round(max(float(np.median(lags_um)), 0), 2)
        remember_stage(self._microscope, backlash_um=backlash_um)
        if warnings := self._microscope.stage_setup.backlash_warnings(STEP_UM):
            return Health.NOTE, warnings[0]
        return (
            Health.OK,
            f"The backlash is {backlash_um:.2f} "
            f"µm{', and the run-up removes it' if backlash_um > STEP_UM / 2 else ''}.",
        )

    def _scan(self, sequence: Sequencing) -> ScannedStack:
        assert self.plan
        chosen = self._microscope.stage_setup
        self._microscope.set_up_stage(sequence=sequence, run_up_um=0)  # which would pass the rehearsal's reach
        try:
            stack = next(self._microscope.scan(self.plan, cancel=self._cancel), None)
        finally:
            self._microscope.set_up_stage(sequence=chosen.sequence, run_up_um=chosen.run_up_um)
        if not stack:
            raise MicroscopeError("The test was stopped.")
        return stack

    def _keep(self, stack: ScannedStack) -> ScannedStack:
        if stack.fault or not stack.complete:
            raise MicroscopeError(stack.fault or "The test was stopped.") from stack.cause
        self.stack = stack
        return stack

    def gain(self) -> Outcome:
        """It is only ever turned down, which cannot harm a detector."""
        if not self._lit:
            return Health.NOTE, "The gain cannot be tested without light."
        return self._knob(Role.GAIN, ways=(-1,))

    def offset(self) -> Outcome:
        return self._knob(Role.OFFSET, ways=(1, -1))

    def _knob(self, role: Role, ways: tuple[int, ...]) -> Outcome:
        knobs = self._microscope.knobs
        if role not in knobs:
            return Health.NOTE, f"{knobs.doubt(role)} Choose it under Roles in the window."
        knob = knobs.roles[role]
        reading = knobs.read(role)
        if (other := _turned(reading, ways)) is None:
            return Health.NOTE, f"{knob} is at {reading.amount(reading.value)}, and cannot be changed for this test."
        before = snap(self._microscope)
        with knobs.restored(role):
            knobs.set(role, other)
            after = snap(self._microscope)
        measure = _contrast if role is Role.GAIN else np.mean
        then, now = (float(measure(frame)) for frame in (before, after))
        turn = f"Changing {knob} from {reading.amount(reading.value)} to {reading.amount(other)}"
        if abs(now - then) <= _contrast(before) * max(ACTS, 6 / math.sqrt(before.size)):
            return (
                Health.FAULT,
                f"{turn} does not change the image. Check that this is the correct device property, under Roles in the "
                "window.",
            )
        what = "contrast" if role is Role.GAIN else "mean grey level"
        return Health.OK, f"{turn} changes the {what} from {round(then, 1):g} to {round(now, 1):g}."


def _contrast(frame: np.ndarray) -> float:
    return float(frame.std())


def _turned(reading: Reading, ways: tuple[int, ...]) -> float | None:
    """A value some way off the present one, in the first of these directions that has room."""
    if isinstance(value := reading.value, str):
        return None
    span = reading.highest - reading.lowest if reading.bounded else max(abs(value), 100)
    turns = (reading.nearest(value + way * share * span) for way in ways for share in (TURN, 5 * TURN))
    return next((turned for turned in turns if turned != value), None)
