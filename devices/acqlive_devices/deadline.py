"""Calls to a device that may never return.

Such a call cannot be stopped, and holds up every other call to its adapter. So it is made on a thread that can be left
behind, and whoever waits for it goes on to put the light out and to save the planes.
"""

import math
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from time import monotonic
from typing import TypeVar
from weakref import WeakKeyDictionary

from acqlive_devices.errors import MicroscopeError, SilentDeviceError

Result = TypeVar("Result")

PATIENCE = "ACQLIVE_DEVICE_PATIENCE_S"
PATIENCE_S = 20.0  # on top of the exposure: a slow scan head takes seconds and reports no exposure
HURRIED = 0.25  # of that, once the user wants to stop, or another call to this microscope is overdue
POLL_S = 0.05  # on Windows, Ctrl-C cannot break into a wait

_overdue: WeakKeyDictionary[object, list[threading.Thread]] = WeakKeyDictionary()


def patience_s() -> float:
    given = os.environ.get(PATIENCE) or PATIENCE_S
    try:
        if float(given) > 0:
            return float(given)
    except ValueError:
        pass
    raise MicroscopeError(f"{PATIENCE} must be a positive number of seconds, not {given!r}.")


def is_blocked(core: object) -> bool:
    """Whether a call that was given up on has still not returned."""
    return any(thread.is_alive() for thread in _overdue.get(core, ()))


class Watchdog:
    """It waits for a job for as long as the devices keep answering.

    `who` is the device that is waited for, as in "the camera". It may take `extra_s` more than any other would.
    """

    def __init__(self, core: object, who: str, extra_s: float = 0.0) -> None:
        self.who = who
        self._core = core
        self._extra_s = extra_s
        self._patience_s = patience_s()
        self._heard_at = monotonic()
        self._longest_s = 0.0

    def wait_for(self, who: str) -> None:
        """From the job: the last device has answered, and this one is next."""
        now = monotonic()
        self._longest_s = max(self._longest_s, now - self._heard_at)
        self._heard_at = now
        self.who = who

    @contextmanager
    def not_counting(self) -> Iterator[None]:
        """From the job: what it does now is no device's fault, however long it takes."""
        self.wait_for(self.who)
        self._heard_at = math.inf
        try:
            yield
        finally:
            self._heard_at = monotonic()

    def allowed_s(self, stopping: bool) -> float:
        hurried = stopping or is_blocked(self._core)
        patience = HURRIED * self._patience_s + 2 * self._longest_s if hurried else math.inf
        return min(patience, self._patience_s) + self._extra_s

    def run(
        self,
        job: Callable[[], Result],
        stop: threading.Event | None = None,
        warn: Callable[[str], object] = lambda _: None,
    ) -> Result:
        """Raises `SilentDeviceError` in place of hanging. Ctrl-C sets `stop`, and is raised once the job has ended."""
        outcome: Future[Result] = Future()
        ended = threading.Event()
        stop = stop or threading.Event()

        def work() -> None:
            try:
                outcome.set_result(job())
            except BaseException as error:
                outcome.set_exception(error)
            ended.set()

        thread = threading.Thread(target=work, name="acqlive-device", daemon=True)
        self._heard_at = monotonic()
        try:
            thread.start()
        except RuntimeError:  # some Pythons start no thread while they exit
            return job()
        try:
            self._wait(thread, ended, stop, warn)
        except KeyboardInterrupt:
            stop.set()
            self._wait(thread, ended, stop, warn)
            raise
        return outcome.result()

    def _wait(
        self, thread: threading.Thread, ended: threading.Event, stop: threading.Event, warn: Callable[[str], object]
    ) -> None:
        warned = False
        while not ended.wait(POLL_S):
            silent_s = monotonic() - self._heard_at
            silence = f"{self.who[0].upper()}{self.who[1:]} has not answered for {silent_s:.0f} s"
            if silent_s > self.allowed_s(stop.is_set()):
                _overdue.setdefault(self._core, []).append(thread)
                raise SilentDeviceError(
                    f"{silence}. Check its cable, its power and its trigger mode, and start acqlive again. If it is "
                    f"only slow, set the environment variable {PATIENCE} to more seconds."
                )
            if not warned and silent_s > self.allowed_s(stopping=True):
                warned = True
                warn(f"{silence}. acqlive stops waiting after {self.allowed_s(stopping=False):.0f} s.")


def within(core: object, who: str, call: Callable[[], Result], extra_s: float = 0.0) -> Result:
    """One call, or a few, under a `Watchdog`."""
    return Watchdog(core, who, extra_s).run(call)
