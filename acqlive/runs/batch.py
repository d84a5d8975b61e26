"""Locate in files: into a session folder with a table for each stack, into one table, or into memory."""

import time
from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from threading import Event

import pandas as pd

from acqlive.events import Notice
from acqlive.files.atomic import make_folder, refuse_existing, whole_file
from acqlive.files.by_channel import ByChannel
from acqlive.files.saved_stack import SavedStack, each_frame, stack_in_file
from acqlive.files.session_folder import SessionFolder
from acqlive.files.session_record import Source
from acqlive.files.sources import source_of, with_keys
from acqlive.files.stack_key import several_series
from acqlive.files.stack_reader import StackFile
from acqlive.files.stack_result import StackResult, Unsaved
from acqlive.files.table_file import table_to_csv
from acqlive.pipeline.analysis_queue import AnalysisQueue
from acqlive.pipeline.local_cluster import Scheduler
from acqlive.pipeline.task import Task, Wanted
from acqlive.pipeline.workers import ThisProcess, Workers
from acqlive_analysis import Located, LocateSettings


def names_a_table(out: Path) -> bool:
    """Any other name is that of a session folder."""
    return out.suffix.lower() == ".csv" and not out.is_dir()


class OneTable:
    """The particles of all stacks. With a `path`, they are written to that CSV file when it is closed."""

    def __init__(self, path: Path | None = None, overwrite: bool = False, with_keys: bool = False) -> None:
        if path and not overwrite:
            refuse_existing(path)
        self.path = path
        self._overwrite = overwrite
        self._with_keys = with_keys
        self.tables: dict[int, pd.DataFrame] = {}
        self._first_csv: bytes | None = None
        self.located: Located | None = None
        """Of the last stack, if its task asked for that."""

    def store(self, unsaved: Unsaved, source: Source | None) -> StackResult:
        result = unsaved.result
        if unsaved.table is None:
            return result
        self.tables[result.index] = result.key.in_table(unsaved.table) if self._with_keys else unsaved.table
        if result.index == min(self.tables):
            self._first_csv = None if self._with_keys else unsaved.csv
        self.located = unsaved.located
        return replace(result, table_path=self.path)

    def log(self, text: str) -> None:
        """A table has no log."""

    def close(self) -> None:
        if self.path and self.tables:
            with whole_file(self.path, self._overwrite) as file:
                first, *others = (self.tables[index] for index in sorted(self.tables))
                file.write(self._first_csv or table_to_csv(first))
                for table in others:
                    file.write(table_to_csv(table, header=False))


class Batch:
    """Making one checks every file and the destination, so that a mistake is refused before any work.

    The stacks are numbered as the files are given, and each series is analysed in its own order. The work is done in
    this process, unless there is a `scheduler`.
    """

    def __init__(
        self,
        files: Sequence[StackFile],
        settings: LocateSettings | ByChannel,
        out: Path | None = None,
        overwrite: bool = False,
        scheduler: Scheduler = None,
        abandon: Event | None = None,
    ) -> None:
        self.out = out = out and out.expanduser()
        self._analysis = analysis = ByChannel.given(settings)
        self._scheduler = scheduler
        self._abandon = abandon or Event()
        self._claimed = False
        self._sources = with_keys([source_of(file, out) for file in files])
        each_file = [file for file in files for _ in range(file.time_points)]
        self.stacks: list[SavedStack] = [
            replace(
                stack_in_file(index, source),
                complete=not file.warning,
                saved_only=not analysis.analyses(source.key.channel),
            )
            for index, (source, file) in enumerate(zip(each_frame(self._sources), each_file, strict=True))
        ]
        wanted = Wanted.VERDICT if out else Wanted.TABLE
        self.tasks = [
            Task(stack, file, analysis.of(stack.channel), wanted=wanted)
            for stack, file in zip(self.stacks, each_file, strict=True)
            if not stack.saved_only
        ]
        for task in self.tasks:
            if task.stack.frame == 0:
                task.blocks()
        self._session = SessionFolder(out) if out and not names_a_table(out) else None
        if self._session:
            self._session.check_unused()
        several = several_series(stack.key for stack in self.stacks)
        self.one_table = OneTable(None if self._session else out, overwrite, several)
        """It stays empty if the tables go into a session."""

    def claim(self) -> None:
        """Make the destination's folder now, rather than at the start of `run`."""
        if self._session and not self._claimed:
            self._session.create(time.time(), self._analysis, sources=self._sources)
        elif self.out:
            make_folder(self.out.parent)
        self._claimed = True

    def run(self) -> Generator[StackResult | Notice, None, None]:
        """Yield each stack's result. A stack that fails says so in its result, and the rest go on."""
        tasks = sorted(self.tasks, key=lambda task: (task.stack.position, str(task.stack.channel), task.stack.order))
        destination = self._session or self.one_table
        with closing(destination), closing(self._workers()) as workers:
            self.claim()
            yield from AnalysisQueue(workers, destination).run(tasks)

    def stop(self) -> None:
        """From any thread."""
        self._abandon.set()

    def _workers(self) -> Workers:
        if not self._scheduler:
            return ThisProcess(self._abandon)
        from acqlive.pipeline.cluster_workers import ClusterWorkers  # Dask is slow to import

        return ClusterWorkers(self._scheduler, self._analysis.usual, self._abandon)
