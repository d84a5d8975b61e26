"""The tracks through the stacks on show, kept up to date as results return."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from acqlive.control.base import Derived, Done
from acqlive.control.messages import Messages
from acqlive.control.results import ResultsControl
from acqlive.control.results_state import ResultsState
from acqlive.errors import StoppedError
from acqlive.results.colouring import Colouring
from acqlive.results.review import Review
from acqlive.results.tracks.follower import Choices
from acqlive.results.tracks.outcome import Tracks
from acqlive.results.tracks.tracker import Tracker

LINKED_UNSEEN = 3  # time points, even while nobody looks: enough to tell early that they are too far apart


@dataclass(frozen=True)
class TracksState:
    path: Path | None = None
    """Of the session that the rest is about."""
    tracks: Tracks = field(default_factory=Tracks)
    interval_s: float | None = None
    """The user's, in place of the files' own times."""
    keep_flow: bool = False
    working: bool = False
    review: Review | None = None
    distances: dict[Colouring, np.ndarray] = field(default_factory=dict, compare=False)
    """How far each of that review's spheres has moved, in µm."""
    trails: np.ndarray | None = field(default=None, compare=False)
    """Their tracks, if they are wanted: see `Tracker.trails`."""


class TracksControl(Derived[TracksState]):
    def __init__(self, messages: Messages, results: ResultsControl) -> None:
        super().__init__(TracksState(), messages)
        self._results = results
        self._tracker: Tracker | None = None
        self._trails_wanted = False
        self._tracked: tuple = ()
        self._warned = False
        results.followers.append(self.update)

    def give_interval(self, interval_s: float | None) -> Done:
        self._update(interval_s=interval_s)
        return self.update()

    def keep_flow(self, keep: bool) -> Done:
        self._update(keep_flow=keep)
        return self.update()

    def show_trails(self, wanted: bool) -> Done:
        self._trails_wanted = wanted
        return self.update()

    def close(self) -> None:
        with self._lock:
            self._closed = True
            if self._tracker:
                self._tracker.stop()
        super().close()
        if self._tracker:
            self._tracker.close()

    def _update_wanted(self) -> None:
        results = self._results.state
        if results.path != self.state.path:
            self._start_on(results)
        early = all(stack.time_point < LINKED_UNSEEN for stack in results.stacks if stack.result)
        if not self._tracker:
            self._update(review=results.review)
        if not (self._tracker and (self._results.on_show or early)):
            return
        try:
            self._track(self._tracker, results)
        except StoppedError:
            return
        finally:
            self._update(working=False)

    def _start_on(self, results: ResultsState) -> None:
        with self._lock:
            if self._tracker:
                self._tracker.close()
            self._tracker = Tracker(results.analysis) if results.analysis and not self._closed else None
            self.state = TracksState(results.path)
        self._tracked = ()
        self._warned = False

    def _track(self, tracker: Tracker, results: ResultsState) -> None:
        choices = Choices(self.state.interval_s, keep_flow=self.state.keep_flow, region=results.region)
        wanted = choices, [(stack.index, id(stack.result)) for stack in results.stacks]
        if self._tracked[:2] != wanted:
            self._tracked = (*wanted, results.stacks)  # they stay alive, and so their ids stay theirs
            self._update(working=True)
            self._update(tracks=tracker.update(results.stacks, choices), review=None)
        if (review := results.review) and review is not self.state.review:
            kinds = {Colouring.STEP: False, Colouring.DISPLACEMENT: True}
            found = {kind: tracker.distances(review.stack.index, since_first) for kind, since_first in kinds.items()}
            fitting = {
                kind: each for kind, each in found.items() if each is not None and len(each) == len(review.table)
            }
            self._update(review=review, distances=fitting, trails=self._trails(tracker, review))
        elif review and self._trails_wanted != (self.state.trails is not None):
            self._update(trails=self._trails(tracker, review))
        too_far = [finding for finding in self.state.tracks.findings if finding.kind == "too_far"]
        if too_far and results.pending and not self._warned:
            self._warned = True
            self.messages.warn(too_far[0].text)

    def _trails(self, tracker: Tracker, review: Review) -> np.ndarray | None:
        trails = tracker.trails(review.stack.index) if self._trails_wanted else None
        return trails if trails is not None and len(trails) == len(review.table) else None
