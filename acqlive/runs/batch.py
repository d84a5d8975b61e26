"""Locate in many files: into one table, or into a session folder with a table for each stack."""

import time
from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from threading import Event

from acqlive.events import Notice
from acqlive.files.atomic import make_folder, refuse_existing, write_whole
from acqlive.files.saved_session import relative_path
from acqlive.files.session_folder import SessionFolder
from acqlive.files.session_record import GivenSource, WatchedSource
from acqlive.files.stack_reader import StackFile
from acqlive.files.stack_result import StackResult, Unsaved
from acqlive.pipeline.analysis_queue import AnalysisQueue
from acqlive.pipeline.local_cluster import Scheduler
from acqlive.pipeline.task import Task
from acqlive.pipeline.workers import ThisProcess, Workers
from acqlive_analysis import LocateSettings


def names_a_table(out: Path) -> bool:
    """Any other name is that of a session folder."""
    return out.suffix.lower() == ".csv" and not out.is_dir()


class OneTable:
    """The particles of all stacks in one CSV file, which is written when it is closed."""

    def __init__(self, path: Path, overwrite: bool) -> None:
        if not overwrite:
            refuse_existing(path)
        self.path = path
        self._overwrite = overwrite
        self._parts: list[bytes] = []

    def store(self, unsaved: Unsaved, source: WatchedSource | None) -> StackResult:
        if unsaved.csv is None:
            return unsaved.result
        self._parts.append(unsaved.csv.partition(b"\n")[2] if self._parts else unsaved.csv)  # one header
        return replace(unsaved.result, table_path=self.path)

    def log(self, text: str) -> None:
        """A table has no log."""

    def close(self) -> None:
        if self._parts:
            write_whole(self.path, b"".join(self._parts), self._overwrite)


class Batch:
    """Making one checks every file and the destination, so that a mistake is refused before any work.

    The work is done in this process, unless there is a `scheduler`.
    """

    def __init__(
        self,
        files: Sequence[StackFile],
        settings: LocateSettings,
        out: Path,
        overwrite: bool = False,
        scheduler: Scheduler = None,
    ) -> None:
        self.out = out = out.expanduser()
        self._files = files
        self._settings = settings
        self._scheduler = scheduler
        self._abandon = Event()
        self._claimed = False
        for file in files:
            Task(0, file, settings).blocks()
        stacks = [(file, time_point) for file in files for time_point in range(file.time_points)]
        self.tasks = [Task(index, file, settings, time_point) for index, (file, time_point) in enumerate(stacks)]
        self._destination = OneTable(out, overwrite) if names_a_table(out) else SessionFolder(out)
        if isinstance(self._destination, SessionFolder):
            self._destination.check_unused()

    def claim(self) -> None:
        """Make the destination's folder now, rather than at the start of `run`."""
        if isinstance(self._destination, OneTable):
            make_folder(self._destination.path.parent)
        elif not self._claimed:
            sources = [_source(file, self._destination.path) for file in self._files]
            self._destination.create(time.time(), self._settings, sources=sources)
        self._claimed = True

    def run(self) -> Generator[StackResult | Notice, None, None]:
        """Yield each stack's result in order. A stack that fails says so in its result, and the rest go on."""
        with closing(self._destination), closing(self._workers()) as workers:
            self.claim()
            yield from AnalysisQueue(workers, self._destination).run(self.tasks)

    def stop(self) -> None:
        """From any thread."""
        self._abandon.set()

    def _workers(self) -> Workers:
        if not self._scheduler:
            return ThisProcess(self._abandon)
        from acqlive.pipeline.cluster_workers import ClusterWorkers  # Dask is slow to import

        return ClusterWorkers(self._scheduler, self._settings, self._abandon)


def _source(file: StackFile, folder: Path) -> GivenSource:
    return GivenSource(
        path=str(file.path.absolute()),
        relative_path=relative_path(file.path, folder),
        series=file.series,
        channel=file.channel,
        voxel_um=file.voxel_um().tolist(),
        frames=file.time_points,
        axes=file.named_axes,
    )
