"""A microscope that is ready to take the stacks of one plan, one at a time and when it is told to."""

import time
from collections.abc import Callable
from dataclasses import replace
from threading import Event

from acqlive_devices.plan import ScanPlan
from acqlive_devices.scan import PlaneCallback, Rig, StopAndPause, scan_stack
from acqlive_devices.scanned import ScannedStack


class Scanner:
    """`Microscope.scanner` makes one. Times count from `origin`, a reading of `time.perf_counter`; by default now."""

    def __init__(
        self,
        rig: Rig,
        plan: ScanPlan,
        stop_and_pause: StopAndPause,
        origin: float | None,
        on_not_followed: Callable[[], object],
    ) -> None:
        self._rig = rig
        self._plan = plan
        self._stop_and_pause = stop_and_pause
        self._on_not_followed = on_not_followed
        self._turn = time.perf_counter()
        self._origin = self._turn if origin is None else origin

    def wait(self, interval_s: float) -> bool:
        """Until so long after the last wait ended, and then for any pause. Returns whether to go on.

        After an overrun it returns at once, and the later waits do not hurry to catch up.
        """
        self._turn = max(self._turn + interval_s, time.perf_counter())
        wait(self._stop_and_pause.cancel, self._turn - time.perf_counter())
        self._turn += self._stop_and_pause.wait_out_pause()
        return not self._stop_and_pause.cancel.is_set()

    def take(self, on_plane: PlaneCallback | None = None) -> ScannedStack:
        """One stack, or what there is of it. After a sequence that the stage did not follow, the next is stepped."""
        stack = scan_stack(self._rig, self._plan, self._origin, self._stop_and_pause, on_plane)
        if stack.retaken:
            self._on_not_followed()
            self._rig = replace(self._rig, sequenced=False)
        return stack


def wait(cancel: Event, seconds: float) -> None:
    """In short waits, as on Windows Ctrl-C cannot break into one."""
    until = time.perf_counter() + seconds
    while (left := until - time.perf_counter()) > 0 and not cancel.wait(min(left, 0.1)):
        pass
