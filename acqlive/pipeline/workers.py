"""Who does the analysis: this process, or the workers of a Dask cluster."""

from threading import Event
from typing import Protocol

from acqlive.errors import USER_ERRORS
from acqlive.events import Notice
from acqlive.files.stack_result import Unsaved
from acqlive.pipeline.task import Task, fit_block, join_and_judge
from acqlive.pipeline.waits import Waits
from acqlive_analysis import AnalysisError
from acqlive_analysis.compiling.background import compilation

Report = tuple[Task, Unsaved | Exception]
"""A task, and what it has come to."""


class Workers(Protocol):
    """Every task that is started gets exactly one report."""

    abandon: Event
    """Any thread, or a signal handler, sets it to give up on what is not done."""
    waits: Waits

    def slots(self) -> int:
        """How many tasks they can work on at once."""

    def start(self, task: Task) -> None: ...

    def poll(self) -> Report | Notice | None:
        """The next news, after a short wait at most."""

    def close(self) -> None: ...


class ThisProcess:
    """It analyses on the thread that polls, where Ctrl-C can break in. That spares a few stacks a cluster's start."""

    def __init__(self, abandon: Event) -> None:
        self.abandon = abandon
        self.waits = Waits()
        self._started: list[Task] = []

    def slots(self) -> int:
        return 1

    def start(self, task: Task) -> None:
        self._started.append(task)

    def poll(self) -> Report | None:
        if not self._started:
            return None
        task = self._started.pop()
        try:
            blocks = task.blocks()
            compilation().wait()  # which is no part of the stack's time
            return task, join_and_judge(task, blocks, [fit_block(task, block) for block in blocks])
        except USER_ERRORS as error:
            return task, error
        except MemoryError:
            return task, AnalysisError("The computer ran out of memory. Free some memory, or crop the stack.")

    def close(self) -> None:
        self._started.clear()
