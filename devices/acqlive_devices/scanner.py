"""A microscope that is ready to move and to take stacks, one at a time and when it is told to."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from threading import Event

from acqlive_devices import focus_lock, stage, xy_stage
from acqlive_devices.deadline import within
from acqlive_devices.errors import MicroscopeError
from acqlive_devices.plan import ScanPlan
from acqlive_devices.rig import Rig
from acqlive_devices.scan import PlaneCallback, StackScan, StopAndPause
from acqlive_devices.scanned import ScannedStack
from acqlive_devices.stage import FocusLock
from acqlive_devices.xy_stage import XY

TIME_TO_STOP_S = 5.0  # between the announcement of a long move and its start


class Scanner:
    """`Microscope.scanner` makes one. Times count from `origin`, a reading of `time.perf_counter`; by default now."""

    def __init__(
        self, microscope: Rig, plans: Sequence[ScanPlan], stop_and_pause: StopAndPause, origin: float | None
    ) -> None:
        self._microscope = microscope
        self._core = core = microscope.core
        self._stop_and_pause = stop_and_pause
        self.cancel = stop_and_pause.cancel
        self._stages = core.getFocusDevice(), core.getXYStageDevice()
        self._setup = microscope.stage_setup
        self._may_sequence = True
        self._optics: Mapping[str, str] = microscope.optics
        self._ends_um = tuple(end for plan in plans for end in self._setup.travel_um(*plan.first_and_last_um))
        suspends = self._setup.focus_lock is FocusLock.SUSPEND and focus_lock.is_on(core)
        self._rest_um = microscope.position_um if suspends else None
        self._sensor_offsets_um: dict[tuple[float, float], float] = {}
        """By the first and the last plane: how far the stage's reading is off its target, at the first."""
        self._xy_target: XY | None = None
        self._turn = time.perf_counter()
        self._origin = self._turn if origin is None else origin
        self.moves_confirmed = False
        """Whether the user has agreed to the way to the next stack, however long it is."""

    def wait(self, interval_s: float | None, catch_up: bool = False) -> bool:
        """Until so long after the last such wait ended, and then for any pause. Returns whether to go on.

        After an overrun it returns at once. The later waits then keep their lengths, unless they are to `catch_up`.
        Without an interval it waits only for a pause.
        """
        if interval_s is None:
            self._stop_and_pause.wait_out_pause()
            return not self.cancel.is_set()
        self._turn += interval_s
        if not catch_up:
            self._turn = max(self._turn, time.perf_counter())
        while True:
            if self._stop_and_pause.wait_out_pause() and not catch_up:
                self._turn = max(self._turn, time.perf_counter())
            left_s = self._turn - time.perf_counter()
            if left_s <= 0 or self.cancel.wait(min(left_s, 0.1)):
                return not self.cancel.is_set()

    @property
    def is_at_rest(self) -> bool:
        """Whether it waits in a pause, and so leaves the devices to others."""
        return self._stop_and_pause.is_at_rest

    def is_interrupted(self) -> bool:
        """Whether the user has asked for a stop or a pause."""
        return self._stop_and_pause.requested

    def expect_optics(self, optics: Mapping[str, str]) -> None:
        """Those of the next stacks, if a channel has its own camera or binning."""
        self._optics = optics

    def move_to(self, target: XY | None, plan: ScanPlan, others: Sequence[XY] = ()) -> XY | None:
        """Move the XY stage in the dark, for a stack of this plan. Returns where the stage is, if there is one.

        First the focus draws back to the stack's shallow end, as the cover slip may lie lower there. The move is
        announced if the stage is far from all positions of the run, which are the target and the `others`.
        """
        core = self._core
        if target is None:
            return xy_stage.position(core)
        self._check()
        self._microscope.light.ensure_off()
        here = xy_stage.position(core)
        self._announce(xy_stage.long_move(here, [target, *others]))
        if self.cancel.is_set():
            return here
        if target != self._xy_target or xy_stage.is_off(here, target):
            # With a lock that is on, the distance to the cover slip is the lock's to keep.
            if self._rest_um is None and (self._microscope.position_um - plan.shallow_um) * plan.direction > 0:
                if not self._announce_focus():
                    return here
                stage.move(core, plan.shallow_um)
            here = xy_stage.move(core, target)
            self._xy_target = target
        return here

    def take(self, plan: ScanPlan, on_plane: PlaneCallback | None = None) -> ScannedStack:
        """One stack, or what there is of it. After a sequence that the stage did not follow, the next is stepped."""
        sequenced = self._may_sequence and self._microscope.sequences(plan)
        scan = StackScan(self._microscope, plan, sequenced, self._origin, self._stop_and_pause, on_plane)
        cause = None
        try:
            with self.ready_for(plan):
                scan.run(self._check, lambda first_um: self._approach(plan, first_um))
        except Exception as error:
            cause = error
        self.moves_confirmed = False
        if (stack := scan.stack(cause)).retaken:
            self._microscope.set_up_stage(follows_sequence=False)
            self._may_sequence = False
        return stack

    @contextmanager
    def ready_for(self, plan: ScanPlan) -> Iterator[None]:
        """Meanwhile the focus may move, and the plan's ramp may turn its knob."""
        with ExitStack() as afterwards:
            self._check()
            focus_lock.wait_until_locked(self._core, self._microscope.warn)
            if self._rest_um is not None and focus_lock.is_on(self._core):
                afterwards.enter_context(focus_lock.suspended(self._core, self._rest_um))
            if plan.ramp:
                afterwards.enter_context(self._microscope.knobs.restored(plan.ramp.role))
            yield

    def _check(self) -> None:
        """Raise if the microscope is no longer as it was when the run began."""
        core = self._core

        def check() -> None:
            if self._rest_um is None:
                focus_lock.check(core, self._setup.focus_lock is FocusLock.KEEP)
            if core.getFocusDevice() != self._stages[0]:
                raise MicroscopeError(
                    f"the ends of the stack are positions of {self._stages[0]}, which is no longer the focus stage"
                )
            if core.getXYStageDevice() != self._stages[1]:
                raise MicroscopeError(f"{self._stages[1]} is no longer the XY stage")
            if self._microscope.optics != self._optics:
                raise MicroscopeError(
                    "the objective, zoom or binning has changed, so the pixel pitch is no longer valid"
                )

        within(core, "a device", check)

    def _announce(self, move: str | None) -> bool:
        return announce(None if self.moves_confirmed else move, self._microscope.warn, self.cancel)

    def _announce_focus(self) -> bool:
        microscope = self._microscope
        return self._announce(stage.long_move(microscope.position_um, self._ends_um, microscope.focus_direction))

    def _approach(self, plan: ScanPlan, plane_um: float) -> None:
        """Bring the focus to the next plane, which is the first but after a pause."""
        core = self._core
        if not self._announce_focus():
            return
        first, last = ends = plan.first_and_last_um
        start_um = stage.run_up_start(plane_um, last - first, self._setup.run_up_um)
        if ends not in self._sensor_offsets_um:
            beyond = stage.run_up_start(first, last - first, self._setup.run_up_um)
            self._sensor_offsets_um[ends] = stage.check_reach(core, beyond, last, plan.step_um, self._setup.settle_s)
        # A sensor may be off its drive's scale too, so its offset holds only near where it was found.
        tolerance_um = plan.step_um / 2 + stage.TRAVEL_ERROR * (abs(plane_um - first) + self._setup.run_up_um)
        for target_um in dict.fromkeys((start_um, plane_um)):
            stage.move(core, target_um)
            if not stage.arrives(core, target_um + self._sensor_offsets_um[ends], tolerance_um):
                raise MicroscopeError(
                    f"sent to {target_um:g} µm, the focus stage has stopped at {stage.position(core):.2f} µm. Check "
                    "that it is switched on, and that nothing is in its way"
                )
        time.sleep(self._setup.settle_s)


def announce(move: str | None, warn: Callable[[str], object], cancel: Event) -> bool:
    """Tell of a long move, if there is one, and leave time to stop it. Returns whether to go on."""
    if move:
        warn(f"{move} It starts in {TIME_TO_STOP_S:g} s, unless you stop it.")
        wait(cancel, TIME_TO_STOP_S)
    return not cancel.is_set()


def wait(cancel: Event, seconds: float) -> None:
    """In short waits, as on Windows Ctrl-C cannot break into one."""
    until = time.perf_counter() + seconds
    while (left := until - time.perf_counter()) > 0 and not cancel.wait(min(left, 0.1)):
        pass
