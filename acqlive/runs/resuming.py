"""Finish a session that was cut short. It needs no microscope."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from threading import Event

from acqlive.errors import FileError
from acqlive.events import Notice
from acqlive.files.atomic import patiently
from acqlive.files.journal import read_journal
from acqlive.files.saved_session import SavedSession, SavedStack, open_session, watched_sources
from acqlive.files.session_folder import SessionFolder, unused_name
from acqlive.files.stack_result import StackResult, failure
from acqlive.files.stack_writer import write_stack
from acqlive.pipeline.analysis_queue import AnalysisQueue
from acqlive.pipeline.cluster_workers import ClusterWorkers
from acqlive.pipeline.local_cluster import Scheduler
from acqlive.pipeline.task import Task
from acqlive.pipeline.workers import ThisProcess


def resume(
    path: str | os.PathLike[str], scheduler: Scheduler = None, warn: Callable[[str], object] = warnings.warn
) -> list[StackResult]:
    """Finish a session that was cut short. It needs no microscope, and takes no further stacks.

    The stack that was in progress is salvaged. Every whole stack whose table is missing, failed or damaged is analysed,
    with the session's own settings.

    Parameters
    ----------
    path : str or path
        The session's folder.
    scheduler : str, optional
        The address of a Dask cluster, in place of a local one.
    warn : callable, default warnings.warn
        It gets the text of each warning.

    Returns
    -------
    list of StackResult
        The new results, in order.

    Raises
    ------
    FileError
        If the folder holds no session, or another acqlive is writing there.

    Examples
    --------
    >>> results = acqlive.resume("run1")
    """
    results = []
    for event in resuming(path, scheduler):
        if isinstance(event, Notice):
            warn(event.text)
        else:
            results.append(event)
    return sorted(results, key=lambda result: result.index)


def resuming(
    path: str | os.PathLike[str], scheduler: Scheduler = None, abandon: Event | None = None
) -> Iterator[Notice | StackResult]:
    abandon = abandon or Event()
    with closing(SessionFolder(open_session(path).path, resuming=True)) as folder:
        folder.lock()
        with suppress(FileError):  # the session's warnings tell of it
            folder.reopen()
        folder.log("Resumed.")
        work: list[Task | Notice | StackResult] = list(_salvage(folder))
        session = open_session(folder.path)
        work += map(Notice, session.warnings)
        analysed: list[tuple[Task, StackResult]] = []
        work += _lacking(folder, session, analysed)
        needs_cluster = any(isinstance(item, Task) for item in work)
        workers = ClusterWorkers(scheduler, session.settings, abandon) if needs_cluster else ThisProcess(abandon)
        with closing(workers):
            queue = AnalysisQueue(workers, folder)
            for task, result in analysed:
                queue.remember(task, result)
            yield from queue.run(work)


def _lacking(
    folder: SessionFolder, session: SavedSession, analysed: list[tuple[Task, StackResult]]
) -> Iterator[Task | Notice | StackResult]:
    """A task for each whole stack that lacks its table or its record. The others are added to `analysed`."""
    sources = watched_sources(folder)
    for stack in session.stacks:
        has_table = _has_table(stack)
        try:
            task = Task(stack.index, stack.open(), session.settings, stack.time_point, source=sources.get(stack.index))
        except FileError as error:
            yield Notice(str(error)) if has_table else failure(stack.index, stack.path, error)
            continue
        if has_table and stack.result and stack.result.quality:
            analysed.append((task, stack.result))
        elif stack.complete:
            if not has_table and (table := folder.table_path(stack.index)).exists():
                aside = unused_name(table.with_name(f"{table.name}.damaged"))
                patiently(partial(table.rename, aside))
                yield Notice(f"{table} is damaged, and is made anew. It is kept as {aside.name}.")
            yield task


def _has_table(stack: SavedStack) -> bool:
    """One that can be read, and has all its rows."""
    if not ((result := stack.result) and result.table_path):
        return False
    try:
        return result.particles in (None, len(result.table))
    except FileError:
        return False


def _salvage(folder: SessionFolder) -> Iterator[Notice]:
    for journal in sorted((folder.path / "stacks").glob("[0-9]*.journal")):
        index = int(journal.stem)
        try:
            saved = any(folder.stack_path(index, complete).exists() for complete in (True, False))
            if not saved and (found := read_journal(journal)):
                stack, *rest = found
                write_stack(path := folder.stack_path(index, stack.complete), stack, *rest)  # type: ignore[arg-type]
                yield Notice(
                    f"Stack {index} is salvaged, with {len(stack.planes)} of its {stack.planned} planes: {path}"
                )
            patiently(journal.unlink)
        except (FileError, OSError) as error:
            yield Notice(str(error))
    # Halves of files that never appeared. With the lock held, nobody is writing them.
    for unfinished in (
        file for name in ("stacks", "particles", "models") for file in (folder.path / name).glob(".*.tmp")
    ):
        with suppress(OSError):
            Path(unfinished).unlink()
