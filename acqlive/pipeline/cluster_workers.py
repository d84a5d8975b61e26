"""See one stack through a cluster whose workers may die, hang, or be unable to read it."""

import math
import os
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import replace
from threading import Event
from typing import Any

from distributed import Client, Future, KilledWorker

from acqlive.errors import USER_ERRORS, describe
from acqlive.pipeline.cluster_link import Link
from acqlive.pipeline.task import (
    Analysed,
    Frame,
    NotSharedError,
    Order,
    Outcome,
    analyse_whole,
    conclude,
    fingerprint,
    fit_block,
)
from acqlive_analysis import LocateSettings
from acqlive_analysis.blocks import Block

STOPPED = "The analysis was stopped."
TRIES = 2


def patience_s(voxels: int) -> float:
    """How long one task may take before it counts as hung: fifty times the usual, and time to compile."""
    return float(os.environ.get("ACQLIVE_PATIENCE_S") or 300 + voxels / 100_000)


class ClusterError(Exception):
    """The cluster has failed, and not the analysis, so another try may succeed."""


class _StoppedError(Exception):
    pass


class StackJob:
    def __init__(self, link: Link, settings: LocateSettings, abandon: Event, tell: Callable[[str], object]) -> None:
        self._link, self._settings, self._abandon, self._tell = link, settings, abandon, tell

    def run(self, index: int, source: Frame) -> Outcome:
        """Raises `ClusterError` if every try was the cluster's fault."""
        try:
            order = Order(source, index, self._settings)
            blocks = source.blocks(self._settings)
            if not self._link.is_local:
                order = replace(order, fingerprint=fingerprint(source.file.path))
            for _ in range(TRIES - 1):
                try:
                    return self._attempt(order, blocks)
                except ClusterError as error:
                    self._tell(f"Stack {index} is tried again. {error}")
            return self._attempt(order, blocks)
        except ClusterError:
            raise
        except _StoppedError:
            return STOPPED
        except KilledWorker:
            return "Its worker died at every try, most likely for want of memory. Free some, or crop the stack."
        except MemoryError:
            return "Its worker ran out of memory. Free some, or crop the stack."
        except Exception as error:
            return describe(error)

    def _attempt(self, order: Order, blocks: list[Block]) -> Analysed:
        try:
            client = self._link.client()
        except USER_ERRORS as error:
            raise ClusterError(str(error)) from error
        try:
            if (warming_up := self._link.warming_up) is not None:
                self._wait(client, warming_up, patience_s(0))
            try:
                return self._on(client, order, blocks)
            except NotSharedError:
                if not self._link.sends_voxels:
                    self._link.sends_voxels = True
                    self._tell("The workers cannot read the stacks from their folder, so each is sent to them.")
                return self._on(client, order, blocks)
        except (CancelledError, OSError) as error:  # Dask's own errors of communication are among these
            raise ClusterError(f"The cluster lost it ({describe(error).splitlines()[0][:150]}).") from error
        except Exception as error:
            if client.status != "running" and not isinstance(error, ClusterError | _StoppedError):
                raise ClusterError("The connection to the scheduler was lost.") from None
            raise

    def _on(self, client: Client, order: Order, blocks: list[Block]) -> Analysed:
        patience = patience_s(max(math.prod(each.stop - each.start for each in block.region) for block in blocks))
        if len(blocks) == 1:
            return self._result(client, self._submit(client, analyse_whole, order, blocks[0]), patience)
        # A few at a time, and their tables fetched at once: neither voxels nor tables may pile up on a worker.
        running: deque[Future] = deque()
        fits, ahead = [], self._link.slots()
        for block in blocks:
            running.append(self._submit(client, fit_block, order, block))
            if len(running) >= ahead:
                fits.append(self._result(client, running.popleft(), patience))
        fits += [self._result(client, running.popleft(), patience) for _ in range(len(running))]
        sent = client.scatter([fits], hash=False, direct=False, timeout=patience)[0]
        return self._result(client, client.submit(conclude, order, blocks, sent, pure=False), patience)

    def _submit(self, client: Client, task: Callable, order: Order, block: Block) -> Future:
        voxels = None
        if self._link.sends_voxels:
            read = order.source.file.read(order.source.frame, block.region)
            voxels = client.scatter(read, hash=False, direct=False, timeout=patience_s(read.size))
        return client.submit(task, order, block, voxels, pure=False)

    def _result(self, client: Client, future: Future, patience: float) -> Any:
        self._wait(client, future, patience)
        try:
            return future.result()
        finally:
            future.release()

    def _wait(self, client: Client, future: Future, patience: float) -> None:
        deadline, done = time.monotonic() + patience, Event()
        future.add_done_callback(lambda _: done.set())
        while not (future.done() or done.wait(0.1)):
            if self._abandon.is_set():
                raise _StoppedError
            if client.status != "running":
                raise ClusterError("The connection to the scheduler was lost.")
            if time.monotonic() > deadline:
                with suppress(Exception):
                    self._link.give_up_on(client)
                raise ClusterError(
                    f"No worker finished it in {patience:.0f} s: they hang, are busy, or there are none."
                )
