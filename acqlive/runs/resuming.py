"""Finish a session that was cut short. It needs no microscope."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from threading import Event

from acqlive.errors import FileError
from acqlive.events import Notice, results_of
from acqlive.files.atomic import patiently
from acqlive.files.journal import index_of, read_journal
from acqlive.files.saved_session import open_session
from acqlive.files.saved_stack import SavedStack
from acqlive.files.session_folder import SessionFolder, rows_in
from acqlive.files.stack_result import StackResult, failure
from acqlive.files.stack_writer import write_stack
from acqlive.pipeline.analysis_queue import AnalysisQueue
from acqlive.pipeline.cluster_workers import ClusterWorkers
from acqlive.pipeline.local_cluster import Scheduler
from acqlive.pipeline.task import Task
from acqlive.pipeline.workers import ThisProcess
from acqlive.remedies import Text
from acqlive_analysis import LocateSettings


def resume(
    path: str | os.PathLike[str], scheduler: Scheduler = None, warn: Callable[[str], object] = warnings.warn
) -> list[StackResult]:
    """Finish a session that was cut short. It needs no microscope, and takes no further stacks.

    The stack that was in progress is salvaged. Every whole stack whose table is missing, failed or damaged is analysed,
    with the settings that the session has for its channel.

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
    return results_of(resuming(path, scheduler), warn)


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
        work += filter(None, (_what_it_needs(stack, session.analysis.of(stack.channel)) for stack in session.stacks))
        anew = {item.index for item in work if isinstance(item, Task)}
        with closing(ClusterWorkers(scheduler, session.settings, abandon) if anew else ThisProcess(abandon)) as workers:
            queue = AnalysisQueue(workers, folder)
            queue.remember(stack for stack in session.stacks if stack.index not in anew)
            for event in queue.run(work):
                while folder.notices:
                    yield Notice(folder.notices.pop(0))
                yield event


def _what_it_needs(stack: SavedStack, settings: LocateSettings) -> Task | Notice | StackResult | None:
    """A task if it is whole, and lacks its table or its record; or why its file cannot be opened."""
    result = stack.result
    done = result and result.table_path and result.quality and rows_in(result.table_path) == result.particles
    if stack.source and not stack.voxel_um:  # the file's own may not be the one that the others were analysed with
        lost = FileError(
            f"The voxel size of this stack is unknown, because session.json was lost. Analyse {stack.path} again, into "
            "a new folder."
        )
        return None if done else failure(stack.index, stack.path, stack.key, lost)
    try:
        file = stack.open()
    except FileError as error:
        return Notice(Text(error)) if done else failure(stack.index, stack.path, stack.key, error)
    return (
        Task(replace(stack, result=None), file, settings) if stack.complete and not (done or stack.saved_only) else None
    )


def _salvage(folder: SessionFolder) -> Iterator[Notice]:
    for journal in sorted((folder.path / "stacks").glob("[0-9]*.journal")):
        index = index_of(journal)
        try:
            saved = any(folder.stack_path(index, complete).exists() for complete in (True, False))
            if not saved and (found := read_journal(journal)):
                stack, *rest = found
                write_stack(path := folder.stack_path(index, stack.complete), stack, *rest)  # type: ignore[arg-type]
                yield Notice(
                    f"Stack {index} was recovered, with {len(stack.planes)} of its {stack.planned} planes: {path}"
                )
            patiently(journal.unlink)
        except (FileError, OSError) as error:
            yield Notice(Text(error))
    # Halves of files that never appeared. With the lock held, nobody is writing them.
    for unfinished in (
        file for name in ("stacks", "particles", "models") for file in (folder.path / name).glob(".*.tmp")
    ):
        with suppress(OSError):
            Path(unfinished).unlink()
