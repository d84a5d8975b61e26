"""What each part of a run is waiting for, so that one that makes no progress can say why."""

import os
import threading
import time
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from acqlive.events import Waiting
from acqlive_analysis.quality.plain import duration

QUIET_S = 40.0


@dataclass
class _Wait:
    what: str
    since: float
    tell_after_s: float


class Waits:
    """Any thread may use it. A long wait is told, and again whenever it has doubled."""

    def __init__(self) -> None:
        self._quiet_s = float(os.environ.get("ACQLIVE_QUIET_S") or QUIET_S)
        self._lock = threading.Lock()
        self._waits: dict[Hashable, _Wait] = {}

    def begin(self, who: Hashable, what: str | None) -> None:
        """This part has made progress, and now waits for `what`; or for nothing that needs telling."""
        with self._lock:
            self._waits.pop(who, None)
            if what:
                self._waits[who] = _Wait(what, time.monotonic(), self._quiet_s)

    def go_on(self, who: Hashable, what: str) -> None:
        """It now waits for something else, but has nothing to show yet, so the time goes on counting."""
        self._waits[who].what = what

    @contextmanager
    def during(self, who: Hashable, what: str) -> Iterator[None]:
        self.begin(who, what)
        try:
            yield
        finally:
            self.begin(who, None)

    def overdue(self) -> list[Waiting]:
        told = []
        with self._lock:
            for wait in self._waits.values():
                if (waited_s := time.monotonic() - wait.since) >= wait.tell_after_s:
                    wait.tell_after_s = 2 * waited_s
                    told.append(Waiting(f"After {duration(waited_s)}, the run is still waiting for {wait.what}."))
        return told
