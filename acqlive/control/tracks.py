"""The tracks through the stacks on show, kept up to date as results return."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from acqlive.control.base import Control, Done, finished
from acqlive.control.messages import Messages
from acqlive.control.results import ResultsControl
from acqlive.control.results_state import ResultsState
from acqlive.errors import StoppedError
from acqlive.results.review import Colouring, Review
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


class TracksControl(Control[TracksState]):
    """Requests that wait are served by one update."""

    def __init__(self, messages: Messages, results: ResultsControl) -> None:
        super().__init__(TracksState(), messages)
        self._results = results
        self._tracker: Tracker | None = None
        self._updating = finished()
        self._tracked: tuple = ()
        self._warned = False
        results.on_change = self.update

    def update(self) -> Done:
        with self._lock:
            if self._updating.done() or self._updating.running():
                self._updating = self._submit(self._update_wanted)
            return self._updating

    def give_interval(self, interval_s: float | None) -> Done:
        self._update(interval_s=interval_s)
        return self.update()

    def keep_flow(self, keep: bool) -> Done:
        self._update(keep_flow=keep)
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
        choices = Choices(self.state.interval_s, keep_flow=self.state.keep_flow)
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
            self._update(review=review, distances=fitting)
        too_far = [finding for finding in self.state.tracks.findings if finding.kind == "too_far"]
        if too_far and results.pending and not self._warned:
            self._warned = True
            self.messages.warn(too_far[0].text)
