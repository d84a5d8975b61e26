"""A first look at each new stack. It is taken in this process, as the workers may all be busy."""

import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar

from acqlive.events import FirstLook
from acqlive.pipeline.analysis_queue import AnalysisQueue
from acqlive.pipeline.task import Task, blobs, of_the_scan
from acqlive_analysis import LocateSettings
from acqlive_analysis.quality.first_look import first_look, middle_column

Item = TypeVar("Item")
MOST_VOXELS = 32_000_000  # of a larger stack, a column in the middle of the field is looked at


def with_first_looks(
    source: Iterable[Item], queue: AnalysisQueue, compiled: Callable[[], bool]
) -> Iterator[Item | FirstLook | None]:
    """A source for the queue, with a look at the newest of its stacks whenever the one before is done.

    Nothing is done until `compiled` says that a worker has cached the kernels: compiling here would hold up the scan.
    """
    with ThreadPoolExecutor(1, "acqlive-first-look") as thread:
        looks = _Looks(thread, queue, compiled)
        for item in source:
            yield item
            if isinstance(item, Task):
                looks.newest = item
            yield from looks.ready()
        while looks.are_awaited():
            yield None
            yield from looks.ready()


class _Looks:
    def __init__(self, thread: ThreadPoolExecutor, queue: AnalysisQueue, compiled: Callable[[], bool]) -> None:
        self._thread = thread
        self._queue = queue
        self._compiled = compiled
        self._loaded = False
        self._running: Future[FirstLook | None] | None = None
        self.newest: Task | None = None

    def are_awaited(self) -> bool:
        return bool(self._running or (self.newest and self._queue.is_waiting(self.newest.index)))

    def ready(self) -> Iterator[FirstLook]:
        """It never waits. A look that the fit has overtaken is dropped."""
        if self._running and self._running.done():
            look = self._running.result()
            self._running = None
            if look and self._queue.is_waiting(look.index):
                yield look
        if not self._loaded and self._compiled():
            self._loaded = True
            self._thread.submit(first_look, blobs(), 0.2, LocateSettings(2))
        if self._loaded and self.newest and not self._running:
            self._running = self._thread.submit(_look_at, self.newest)
            self.newest = None


def _look_at(task: Task) -> FirstLook | None:
    """None if it fails: the analysis will say why."""
    file = task.file
    with suppress(Exception):
        voxels = task.read(middle_column(file.shape_zyx, MOST_VOXELS))
        count, findings = first_look(voxels, file.voxel_um(), task.settings, file.metadata.bit_depth)
        particles = round(count * math.prod(file.shape_zyx) / voxels.size)
        return FirstLook(task.index, particles, (*of_the_scan(task), *findings))
    return None
