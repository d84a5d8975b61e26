"""See each stack through a cluster whose workers may die, hang, or be unable to read it."""

import math
import os
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import replace
from queue import Empty, SimpleQueue
from threading import Event, Thread
from typing import Any

from distributed import Client, Future, KilledWorker

from acqlive.errors import USER_ERRORS, ClusterError, StoppedError, describe
from acqlive.events import Notice
from acqlive.files.stack_result import Unsaved
from acqlive.pipeline.cluster_link import Link
from acqlive.pipeline.local_cluster import Scheduler
from acqlive.pipeline.task import NotSharedError, Task, analyse_whole, fingerprint, fit_block, join_and_judge
from acqlive.pipeline.waits import Waits
from acqlive.pipeline.workers import Report
from acqlive.remedies import Text
from acqlive_analysis import AnalysisError, LocateSettings
from acqlive_analysis.blocks import Block
from acqlive_analysis.compiling.background import compilation

POLL_S = 0.1  # on Windows, Ctrl-C cannot break into a wait
TRIES = 2


def time_limit_s(voxels: int) -> float:
    """How long one task may take before it counts as hung: fifty times the usual, and time to compile."""
    return float(os.environ.get("ACQLIVE_PATIENCE_S") or 300 + voxels / 100_000)


class ClusterWorkers:
    """Each stack that is being analysed has a thread here, which waits for the cluster."""

    def __init__(self, scheduler: Scheduler, settings: LocateSettings, abandon: Event) -> None:
        self.abandon = abandon
        self.waits = Waits()
        self._link = Link(scheduler, settings)
        self._news: SimpleQueue[Report | Notice] = SimpleQueue()
        self._threads: list[Thread] = []
        if self._link.is_local:
            compilation()  # here, where the user is told of it
            self._in_background(self._start_cluster)
        else:
            self._link.client()  # a wrong address stops the run before it starts

    def slots(self) -> int:
        return self._link.workers() or 1

    def start(self, task: Task) -> None:
        self._in_background(lambda: self._news.put((task, self._outcome(task))))

    def poll(self) -> Report | Notice | None:
        try:
            return self._news.get(timeout=POLL_S)
        except Empty:
            return None

    def close(self) -> None:
        """Give up on what is left, and let go of the cluster."""
        self.abandon.set()
        with self.waits.during(self, "the Dask cluster to close"):
            for thread in self._threads:
                thread.join()
            self._link.close()

    def _in_background(self, job: Callable[[], None]) -> None:
        thread = Thread(target=job, name="acqlive-stack")
        thread.start()
        self._threads = [each for each in (*self._threads, thread) if each.is_alive()]

    def _start_cluster(self) -> None:
        with suppress(*USER_ERRORS):  # each stack will say so
            self._link.client()

    def _outcome(self, task: Task) -> Unsaved | Exception:
        try:
            with self.waits.during(task.index, f"the disk, to read stack {task.index}"):
                return self._analyse(task)
        except KilledWorker:
            return AnalysisError(
                "The Dask worker crashed at every attempt, probably because it ran out of memory. Free some memory, or "
                "crop the stack."
            )
        except MemoryError:
            return AnalysisError("The Dask worker ran out of memory. Free some memory, or crop the stack.")
        except Exception as error:
            return error

    def _analyse(self, task: Task) -> Unsaved:
        """Raises `ClusterError` if every try was the cluster's fault."""
        blocks = task.blocks()
        if not self._link.is_local:
            task = replace(task, fingerprint=fingerprint(task.file.path))
        for _ in range(TRIES - 1):
            try:
                return self._attempt(task, blocks)
            except ClusterError as error:
                self._news.put(Notice(Text(f"The analysis of stack {task.index} is tried again. ", error)))
        return self._attempt(task, blocks)

    def _attempt(self, task: Task, blocks: list[Block]) -> Unsaved:
        self.waits.go_on(task.index, f"the Dask cluster to {'start' if self._link.is_local else 'answer'}")
        try:
            client = self._link.client()
        except USER_ERRORS as error:
            raise ClusterError(Text(error)) from error
        try:
            if (warming_up := self._link.warming_up) is not None and not warming_up.done():
                self._expect(
                    task,
                    "a worker to load the analysis code. After an installation, that code has to be compiled first",
                )
                self._wait(client, warming_up, time_limit_s(0))
            self._expect(task, f"a worker to analyse stack {task.index}")
            try:
                return self._on(client, task, blocks)
            except NotSharedError:
                if not self._link.sends_voxels:
                    self._link.sends_voxels = True
                    self._news.put(
                        Notice(
                            "The workers cannot read the stacks from their folder, so each stack is sent to the "
                            "workers."
                        )
                    )
                return self._on(client, task, blocks)
        except (CancelledError, OSError) as error:  # Dask's own errors of communication are among these
            raise ClusterError(
                f"The Dask cluster lost the analysis of this stack ({describe(error).splitlines()[0][:150]})."
            ) from error
        except Exception as error:
            if client.status != "running" and not isinstance(error, ClusterError | StoppedError):
                raise ClusterError("The connection to the scheduler was lost.") from None
            raise

    def _expect(self, task: Task, what: str) -> None:
        none = self._link.workers() == 0
        self.waits.go_on(task.index, "a worker to join the Dask cluster, which has no workers" if none else what)

    def _on(self, client: Client, task: Task, blocks: list[Block]) -> Unsaved:
        time_limit = time_limit_s(max(math.prod(each.stop - each.start for each in block.region) for block in blocks))
        if len(blocks) == 1:
            return self._result(client, self._submit(client, analyse_whole, task, blocks[0]), time_limit)
        # A few at a time, and their tables fetched at once: neither voxels nor tables may pile up on a worker.
        running: deque[Future] = deque()
        fits = []
        ahead = self.slots()
        for block in blocks:
            running.append(self._submit(client, fit_block, task, block))
            if len(running) >= ahead:
                fits.append(self._result(client, running.popleft(), time_limit))
        fits += [self._result(client, running.popleft(), time_limit) for _ in range(len(running))]
        sent = client.scatter([fits], hash=False, direct=False, timeout=time_limit)[0]
        joined = client.submit(join_and_judge, task.for_block(None), blocks, sent, pure=False)
        return self._result(client, joined, time_limit)

    def _submit(self, client: Client, function: Callable, task: Task, block: Block) -> Future:
        voxels = None
        if self._link.sends_voxels:
            read = task.read(block.region)
            voxels = client.scatter(read, hash=False, direct=False, timeout=time_limit_s(read.size))
        return client.submit(function, task.for_block(block), block, voxels, pure=False)

    def _result(self, client: Client, future: Future, time_limit: float) -> Any:
        self._wait(client, future, time_limit)
        try:
            return future.result(timeout=time_limit)  # if its worker dies just now, it has to be done again
        finally:
            future.release()

    def _wait(self, client: Client, future: Future, time_limit: float) -> None:
        deadline = time.monotonic() + time_limit
        done = Event()
        future.add_done_callback(lambda _: done.set())
        while not (future.done() or done.wait(POLL_S)):
            if self.abandon.is_set():
                raise StoppedError
            if client.status != "running":
                raise ClusterError("The connection to the scheduler was lost.")
            if time.monotonic() > deadline:
                with suppress(Exception):
                    self._link.give_up_on(client)
                raise ClusterError(
                    f"No worker finished this stack in {time_limit:.0f} s. The workers are stuck or busy, or there are "
                    "no workers."
                )
