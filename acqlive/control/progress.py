"""How far a run has got, and how long it has left."""

import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from acqlive.events import Event, FirstLook, PlaneTaken, StackSaved
from acqlive.files.stack_result import StackResult
from acqlive.results import figures
from acqlive_devices import ScanPlan

PAUSE = 10  # times the usual wait for a plane


@dataclass(frozen=True)
class Progress:
    plan: ScanPlan | None = None
    folder: Path | None = None
    planes: tuple[PlaneTaken, ...] = ()
    """Of the newest stack."""
    saved: int = 0
    """Whole stacks."""
    analysed: int = 0
    failed: int = 0
    newest: StackResult | None = None
    first_look: FirstLook | None = None
    """At a stack that is newer than that, until its own result is there."""
    pace_s: float | None = None
    """Of the analysis, for each stack."""
    arrivals: tuple[float, ...] = ()
    """Of those planes, by `time.monotonic`."""
    plane_s: float | None = None
    """The time from one plane to the next, once there have been a few."""

    @property
    def waiting(self) -> int:
        return self.saved - self.analysed - self.failed

    def remaining_s(self, now: float) -> float | None:
        """Until the last plane of the run, if it is not paused. `now` is by `time.monotonic`."""
        if not (self.plan and self.planes and self.plane_s):
            return None
        last = self.planes[-1]
        of_this_stack = (last.planned - last.taken) * self.plane_s
        to_come = self.plan.stacks - self.saved - (last.taken < last.planned or last.index >= self.saved)
        if to_come <= 0:
            return of_this_stack
        stack_s = last.planned * self.plane_s
        until_next = max(of_this_stack, self.arrivals[0] + self.plan.interval_s - now)
        return until_next + (to_come - 1) * max(self.plan.interval_s, stack_s) + stack_s

    @property
    def backlog_s(self) -> float | None:
        """Until the stacks that wait now are analysed, if there are several."""
        return figures.backlog_s(self.waiting, self.pace_s)

    def after(self, event: Event, now: float | None = None) -> "Progress":
        match event:
            case PlaneTaken():
                planes = (*self.planes[: event.taken - 1], event)
                arrivals = (*self.arrivals[: event.taken - 1], time.monotonic() if now is None else now)
                return replace(self, planes=planes, arrivals=arrivals, plane_s=_pace(arrivals) or self.plane_s)
            case StackSaved(complete=True):
                return replace(self, saved=self.saved + 1)
            case FirstLook() if not self.newest or event.index > self.newest.index:
                return replace(self, first_look=event)
            case StackResult():
                return replace(
                    self,
                    first_look=self.first_look if self.first_look and self.first_look.index > event.index else None,
                    pace_s=event.pace_s or self.pace_s,
                    analysed=self.analysed + (not event.error),
                    failed=self.failed + bool(event.error),
                    newest=max(event, self.newest or event, key=lambda each: each.index),
                )
        return self


def _pace(arrivals: tuple[float, ...]) -> float | None:
    """A mean, as planes can arrive in bursts; but without a pause."""
    waits = np.diff(arrivals[-50:])
    if len(waits) < 5:
        return None
    return float(waits[waits <= PAUSE * np.sort(waits)[-2]].mean())
