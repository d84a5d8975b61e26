"""The one loop that every stack goes through: hand it to a worker, wait, judge its bleaching, and store it."""

import time
from collections import deque
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import replace
from statistics import median_low
from typing import Protocol, TypeVar

from acqlive.errors import ClusterError, StoppedError
from acqlive.events import Notice
from acqlive.files.saved_stack import SavedStack
from acqlive.files.session_record import Source
from acqlive.files.stack_result import StackResult, Unsaved, failure
from acqlive.pipeline.bleaching import Bleaching
from acqlive.pipeline.starts import EarlierFits
from acqlive.pipeline.task import Task
from acqlive.pipeline.workers import Report, Workers

Other = TypeVar("Other")
PACE_STACKS = 5
SHORT_BACKLOG = 3  # stacks: the newest of so few is soon reached in order
MOST_BREAKDOWNS = 2  # of the cluster in a row, after which the end of a live run no longer waits for it


class Destination(Protocol):
    """A session folder, or one table."""

    def store(self, unsaved: Unsaved, source: Source | None) -> StackResult: ...

    def log(self, text: str) -> None: ...


class AnalysisQueue:
    """Every task gets exactly one result, which is stored unless its analysis was stopped.

    The backlog holds no voxels, and the workers get only as many tasks as they can start, so the order stays ours.
    A `live` queue that has fallen behind takes the newest stack first, for as long as more are coming. That keeps the
    feedback fresh. Any other gives its results in the order of its tasks.
    Each fit starts from that of the nearest stack of its series that has returned.
    """

    def __init__(self, workers: Workers, destination: Destination, live: bool = False) -> None:
        self._bleaching = Bleaching()
        self._earlier_fits = EarlierFits()
        self._durations_s: deque[float] = deque(maxlen=PACE_STACKS)
        self._slots = 1
        self._workers = workers
        self._destination = destination
        self._live = live
        self._backlog: dict[int, Task] = {}
        self._running: dict[int, float] = {}
        """When each was started."""
        self._returned: dict[int, Report] = {}
        self._turns: deque[int] = deque()
        """The order in which results are stored."""
        self._series_begun: set[Hashable] = set()
        self._breakdowns: list[ClusterError] = []

    def remember(self, stacks: Iterable[SavedStack]) -> None:
        """Those that were analysed before this queue began."""
        for stack in stacks:
            if stack.result and stack.result.quality:
                self._bleaching.remember(stack, stack.result.quality)
                self._earlier_fits.remember_stored(stack)

    def run(self, source: Iterable[Task | Other | None]) -> Iterator[StackResult | Notice | Other]:
        """Yield each result and each notice, until the source has ended and its tasks are done.

        The source yields its tasks, and None whenever it has nothing for now. Whatever else it yields
        is passed on.
        """
        items = iter(source)
        source_ended = False
        while not source_ended or self._backlog or self._running:
            for item in items:
                if item is None:
                    break
                if isinstance(item, Task):
                    self._backlog[item.index] = item
                    if not self._live:
                        self._turns.append(item.index)
                else:
                    yield self._logged(item)
            else:
                source_ended = True
            self._dispatch(source_ended)
            news = self._workers.poll()
            if isinstance(news, Notice):
                yield self._logged(news)
            elif news:
                self._take_back(*news)
            yield from map(self._logged, self._workers.waits.overdue())
            yield from self._store_returned()

    def is_waiting(self, index: int) -> bool:
        """Whether that stack has yet to return."""
        return index in self._backlog or index in self._running

    def _dispatch(self, source_ended: bool) -> None:
        if self._workers.abandon.is_set():
            self._fail_backlog(StoppedError())
        elif self._live and source_ended and len(self._breakdowns) >= MOST_BREAKDOWNS:
            self._fail_backlog(self._breakdowns[-1])
        while self._backlog and (not self._running or len(self._running) < self._count_slots()):
            task = self._backlog.pop(self._next(source_ended).index)
            self._series_begun.add(task.stack.key.series)
            self._running[task.index] = time.monotonic()
            self._workers.start(self._earlier_fits.given_to(task.for_a_worker()))

    def _count_slots(self) -> int:
        self._slots = self._workers.slots()
        return self._slots

    def _next(self, source_ended: bool) -> Task:
        if not self._live or source_ended or len(self._backlog) <= SHORT_BACKLOG:
            return next(iter(self._backlog.values()))
        newest = next(reversed(self._backlog.values()))
        series = newest.stack.key.series
        if series in self._series_begun:
            return newest
        # Bleaching is judged against the first of a series, so that one cannot wait.
        own = (task for task in self._backlog.values() if task.stack.key.series == series)
        return min(own, key=lambda task: task.stack.order)

    def _fail_backlog(self, error: Exception) -> None:
        self._returned |= {index: (task, error) for index, task in self._backlog.items()}
        self._backlog.clear()

    def _take_back(self, task: Task, outcome: Unsaved | Exception) -> None:
        took_s = time.monotonic() - self._running.pop(task.index)
        if isinstance(outcome, Unsaved):
            self._durations_s.append(took_s)
            self._earlier_fits.remember(task, outcome.starts)
        self._returned[task.index] = task.for_block(None), outcome
        self._breakdowns = [*self._breakdowns, outcome][-MOST_BREAKDOWNS:] if isinstance(outcome, ClusterError) else []

    def _store_returned(self) -> Iterator[StackResult]:
        if self._live:
            self._turns += sorted(self._returned)
        while self._turns and self._turns[0] in self._returned:
            yield self._store(*self._returned.pop(self._turns.popleft()))

    def _store(self, task: Task, outcome: Unsaved | Exception) -> StackResult:
        if isinstance(outcome, Exception):
            outcome = Unsaved(failure(task.index, task.file.path, task.stack.key, outcome))
        result = self._bleaching.judge(task, outcome.result)
        if not result.stopped:
            unsaved = replace(outcome, result=result, timings=task.timings | outcome.timings)
            with self._workers.waits.during(self, f"the disk, to save the table of stack {task.index}"):
                result = self._destination.store(unsaved, task.stack.source)
        # The first stack alone says little: it waits for the cluster, and is fitted from nothing.
        pace_s = median_low(self._durations_s) / self._slots if len(self._durations_s) > 1 else None
        return self._logged(replace(result, pace_s=pace_s))

    def _logged(self, event: Other) -> Other:
        match event:
            case Notice():
                self._destination.log(event.text)
            case StackResult(error=None):
                self._destination.log(f"Stack {event.index}: {event.particles} particles. {event.verdict}")
            case StackResult():
                self._destination.log(f"Stack {event.index}: not analysed. {event.error}")
        return event
