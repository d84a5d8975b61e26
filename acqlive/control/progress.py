"""How far a run has got, and how long it has left."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from acqlive.events import Event, FirstLook, PlaneTaken, StackSaved
from acqlive.files.by_channel import ByChannel
from acqlive.files.stack_result import StackResult
from acqlive.results import figures
from acqlive.runs.plans.experiment import Experiment, Visit

PAUSE = 10  # times the usual wait for a plane


@dataclass(frozen=True)
class Progress:
    """Of a run from the window, which takes all its positions and channels at every time point."""

    experiment: Experiment | None = None
    analysis: ByChannel | None = None
    folder: Path | None = None
    planes: tuple[PlaneTaken, ...] = ()
    """Of the newest stack."""
    in_hand: int = 0
    """Its place among the experiment's steps. A stack that is taken again has the same."""
    saved: int = 0
    """Whole stacks."""
    saved_only: int = 0
    """Those of them that are not to be analysed."""
    analysed: int = 0
    failed: int = 0
    newest: StackResult | None = None
    first_look: FirstLook | None = None
    """At a stack that is newer than that, until its own result is there."""
    pace_s: float | None = None
    """Of the analysis, for each stack."""
    arrivals: tuple[float, ...] = ()
    """Of those planes, by `time.monotonic`."""
    round_began: float = 0.0
    plane_s: Mapping[str | None, float] = field(default_factory=dict)
    """For each channel, the time from one plane to the next, once there have been a few."""

    @property
    def stacks(self) -> int:
        return self.experiment.stacks if self.experiment else 0

    @property
    def to_analyse(self) -> int:
        """In the whole run."""
        if not (self.experiment and self.analysis):
            return 0
        visits = [visit for visit in self.experiment.visits if self.analysis.analyses(visit.channel_name)]
        return len(visits) * self.experiment.schedule.time_points

    @property
    def waiting(self) -> int:
        return self.saved - self.saved_only - self.analysed - self.failed

    @property
    def visit(self) -> Visit | None:
        """That of the newest stack."""
        return self.experiment.visits[self.in_hand % len(self.experiment.visits)] if self.experiment else None

    def remaining_s(self, now: float) -> float | None:
        """Until the last plane of the run, if it is not paused. `now` is by `time.monotonic`."""
        if not (self.experiment and self.planes and self.plane_s):
            return None
        visits = self.experiment.visits
        schedule = self.experiment.schedule
        time_point, place = divmod(self.in_hand, len(visits))
        usual_s = float(np.mean(list(self.plane_s.values())))

        def stack_s(visit: Visit) -> float:
            return visit.planes * self.plane_s.get(visit.channel_name, usual_s)

        last = self.planes[-1]
        of_this_round = sum(map(stack_s, visits[place:])) - stack_s(visits[place]) * last.taken / last.planned
        if time_point + 1 >= schedule.time_points:
            return of_this_round
        until_next = max(of_this_round, self.round_began + schedule.interval_after_s(time_point) - now)
        return until_next + self.experiment.rest_s(visits, time_point + 1, stack_s)

    @property
    def backlog_s(self) -> float | None:
        """Until the stacks that wait now are analysed, if there are several."""
        return figures.backlog_s(self.waiting, self.pace_s)

    def after(self, event: Event, now: float | None = None) -> "Progress":
        match event:
            case PlaneTaken():
                return self._with_plane(event, time.monotonic() if now is None else now)
            case StackSaved(complete=True):
                return replace(self, saved=self.saved + 1, saved_only=self.saved_only + event.saved_only)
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

    def _with_plane(self, plane: PlaneTaken, now: float) -> "Progress":
        arrivals = (*self.arrivals[: plane.taken - 1], now)
        new = replace(self, planes=(*self.planes[: plane.taken - 1], plane), arrivals=arrivals, in_hand=self.saved)
        if not (new.experiment and (visit := new.visit)):
            return new
        if visit is new.experiment.visits[0]:
            new = replace(new, round_began=arrivals[0])
        pace_s = _pace(arrivals)
        return replace(new, plane_s={**self.plane_s, visit.channel_name: pace_s}) if pace_s else new


def _pace(arrivals: tuple[float, ...]) -> float | None:
    """A mean, as planes can arrive in bursts; but without a pause."""
    waits = np.diff(arrivals[-50:])
    if len(waits) < 5:
        return None
    return float(waits[waits <= PAUSE * np.sort(waits)[-2]].mean())
