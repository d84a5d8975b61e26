"""A first look at each new stack. It is taken in this process, as the workers may all be busy."""

import math
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar

from acqlive.events import FirstLook
from acqlive.pipeline.analysis_queue import AnalysisQueue
from acqlive.pipeline.task import Task, blobs, of_the_scan
from acqlive_analysis import LocateSettings
from acqlive_analysis.compiling.background import FOR_A_FIRST_LOOK, compilation
from acqlive_analysis.quality.first_look import first_look, middle_column

Item = TypeVar("Item")
MOST_VOXELS = 32_000_000  # of a larger stack, a column in the middle of the field is looked at


def with_first_looks(source: Iterable[Item], queue: AnalysisQueue) -> Iterator[Item | FirstLook | None]:
    """A source for the queue, with a look at its first stack, and then at the newest whenever the one before is done.

    Nothing is done until the detectors' kernels are cached: compiling them here would hold up the scan.
    """
    with ThreadPoolExecutor(1, "acqlive-first-look") as thread:
        looks = _Looks(thread, queue)
        for item in source:
            yield item
            if isinstance(item, Task):
                looks.add(item)
            yield from looks.ready()
        while looks.are_awaited():
            yield None
            yield from looks.ready()


class _Looks:
    def __init__(self, thread: ThreadPoolExecutor, queue: AnalysisQueue) -> None:
        self._thread = thread
        self._queue = queue
        self._compilation = compilation(FOR_A_FIRST_LOOK)
        self._loaded = False
        self._running: Future[FirstLook | None] | None = None
        self._wanted: list[Task] = []

    def add(self, task: Task) -> None:
        self._wanted = [task] if self._loaded else [*self._wanted[:1], task]

    def are_awaited(self) -> bool:
        return bool(self._running or any(self._queue.is_waiting(task.index) for task in self._wanted))

    def ready(self) -> Iterator[FirstLook]:
        """It never waits. A look that the fit has overtaken is dropped."""
        if self._running and self._running.done():
            look = self._running.result()
            self._running = None
            if look and self._queue.is_waiting(look.index):
                yield look
        if not self._loaded and self._compilation.has_ended(FOR_A_FIRST_LOOK):
            self._loaded = True
            self._thread.submit(first_look, blobs(), 0.2, LocateSettings(2))
        if self._loaded and self._wanted and not self._running:
            self._running = self._thread.submit(_look_at, self._wanted.pop(0))


def _look_at(task: Task) -> FirstLook | None:
    """None if it fails: the analysis will say why."""
    file = task.file
    with suppress(Exception):
        voxels = task.read(middle_column(file.shape_zyx, MOST_VOXELS))
        count, findings = first_look(voxels, file.voxel_um(), task.settings, file.metadata.bit_depth)
        particles = round(count * math.prod(file.shape_zyx) / voxels.size)
        return FirstLook(task.index, particles, (*of_the_scan(task), *findings))
    return None
