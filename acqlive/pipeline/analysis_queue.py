"""Hand saved stacks to Dask, and their tables back, without ever holding up the caller."""

import logging
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from queue import Empty, SimpleQueue

from acqlive.errors import USER_ERRORS
from acqlive.events import Notice
from acqlive.files.stack_reader import open_stack
from acqlive.pipeline.cluster_link import Link, Scheduler
from acqlive.pipeline.stack_job import STOPPED, ClusterError, StackJob
from acqlive.pipeline.task import Frame, Outcome
from acqlive_analysis import LocateSettings

__all__ = ["STOPPED", "AnalysisQueue", "PolledQueue", "Scheduler"]


class AnalysisQueue:
    """Every stack that is submitted gets exactly one call of `on_outcome`, on a thread of the queue's, one at a time.

    The backlog is only paths. The cluster gets as many stacks as it has workers, so that the order stays ours: with
    `newest_first`, feedback stays live however far the analysis falls behind. `tell` hears of trouble on the way.
    """

    def __init__(
        self,
        settings: LocateSettings,
        scheduler: Scheduler,
        on_outcome: Callable[[int, Outcome], None],
        newest_first: bool = False,
        tell: Callable[[str], object] = lambda _: None,
    ) -> None:
        self._on_outcome, self._newest_first = on_outcome, newest_first
        self._link, self._abandon = Link(scheduler, settings), threading.Event()
        self._job = StackJob(self._link, settings, self._abandon, tell)
        self._changed, self._reporting = threading.Condition(), threading.Lock()
        self._backlog: deque[tuple[int, Path | Frame]] = deque()
        self._running, self._finishing = 0, False
        self._breakdowns: list[str] = []
        if not self._link.is_local:
            self._link.client()  # a wrong address stops the run before it starts
        self._thread = threading.Thread(target=self._dispatch, name="acqlive-analysis")
        self._thread.start()

    def submit(self, index: int, source: Path | Frame) -> None:
        with self._changed:
            self._backlog.append((index, source.resolve() if isinstance(source, Path) else source))
            self._changed.notify_all()

    def abandon(self) -> None:
        """Give up on the stacks that are still waiting, and on any that follow. Safe in a signal handler."""
        self._abandon.set()

    def close(self) -> None:
        """Wait for what was submitted, and let go of the cluster."""
        with self._changed:
            self._finishing = True
            self._changed.notify_all()
        self._thread.join()

    def _dispatch(self) -> None:
        with suppress(*USER_ERRORS):  # each stack will say so
            self._link.client()
        newest = False  # the very first stack is what bleaching is judged against
        try:
            while True:
                slots = self._link.slots() if self._running and self._backlog else 1
                with self._changed:
                    if self._backlog and self._running < slots:
                        self._running += 1
                        task = self._backlog.pop() if newest else self._backlog.popleft()
                        newest = self._newest_first
                        threading.Thread(target=self._analyse, args=task, name="acqlive-stack").start()
                    elif self._finishing and not (self._backlog or self._running):
                        return
                    else:
                        self._changed.wait(0.5)  # and look again whether workers have joined
        finally:
            self._link.close()

    def _analyse(self, index: int, source: Path | Frame) -> None:
        try:
            outcome = self._outcome(index, source)
            with self._reporting:
                self._on_outcome(index, outcome)
        except Exception:
            logging.getLogger(__name__).exception("The result of stack %d could not be handled.", index)
        finally:
            with self._changed:
                self._running -= 1
                self._changed.notify_all()

    def _outcome(self, index: int, source: Path | Frame) -> Outcome:
        if self._abandon.is_set():
            return STOPPED
        if self._finishing and len(self._breakdowns) >= 2:  # the end of a run must not wait for a dead cluster
            return self._breakdowns[-1]
        try:
            outcome = self._job.run(index, Frame(open_stack(source)) if isinstance(source, Path) else source)
        except ClusterError as error:
            self._breakdowns = [*self._breakdowns[-1:], str(error)]
            return str(error)
        except USER_ERRORS as error:
            return str(error)
        self._breakdowns = []
        return outcome


class PolledQueue:
    """An `AnalysisQueue` whose outcomes are fetched. Leaving its `with` block gives up on those that are left."""

    def __init__(self, settings: LocateSettings, scheduler: Scheduler, newest_first: bool = False) -> None:
        self._news: SimpleQueue[tuple[int, Outcome] | Notice] = SimpleQueue()
        tell = self._news.put
        self._queue = AnalysisQueue(
            settings, scheduler, lambda *outcome: tell(outcome), newest_first, lambda text: tell(Notice(text))
        )
        self.submit = self._queue.submit

    def poll(self, seconds: float = 0.1) -> tuple[int, Outcome] | Notice | None:
        """The wait is short, as on Windows Ctrl-C cannot break into it."""
        try:
            return self._news.get(timeout=seconds)
        except Empty:
            return None

    def __enter__(self) -> "PolledQueue":
        return self

    def __exit__(self, *_: object) -> None:
        self._queue.abandon()
        self._queue.close()
