"""Finish a session that was cut short. It needs no microscope."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from pathlib import Path

from acqlive.errors import FileError
from acqlive.events import Notice, StackResult
from acqlive.files.journal import read_journal
from acqlive.files.saved_session import SavedStack, open_session, watched_sources
from acqlive.files.session_folder import SessionFolder, unused_name
from acqlive.files.stack_writer import write_stack
from acqlive.pipeline.analysis_queue import PolledQueue, Scheduler
from acqlive.pipeline.bleaching import Fading
from acqlive.pipeline.task import Frame


def resume(
    path: str | os.PathLike[str], scheduler: Scheduler = None, warn: Callable[[str], object] = warnings.warn
) -> list[StackResult]:
    """Salvage the stack that was in progress, analyse those that lack a table, and return their results in order."""
    results = []
    for event in resuming(path, scheduler):
        if isinstance(event, Notice):
            warn(event.text)
        else:
            results.append(event)
    return sorted(results, key=lambda result: result.index)


def resuming(path: str | os.PathLike[str], scheduler: Scheduler = None) -> Iterator[Notice | StackResult]:
    with closing(SessionFolder(open_session(path).path)) as folder:
        folder.lock()
        with suppress(FileError):  # the session's warnings tell of it
            folder.reopen()
        folder.log("Resumed.")
        for event in _finish(folder, scheduler):
            if isinstance(event, Notice):
                folder.log(event.text)
            yield event


def _finish(folder: SessionFolder, scheduler: Scheduler) -> Iterator[Notice | StackResult]:
    yield from _salvage(folder)
    session, sources, fading = open_session(folder.path), watched_sources(folder), Fading()
    yield from map(Notice, session.warnings)
    lacking: dict[int, Frame] = {}
    for stack in session.stacks:
        has_table = _has_table(stack)
        try:
            file = stack.open()
        except FileError as error:
            yield Notice(str(error)) if has_table else StackResult(stack.index, stack.path, error=str(error))
            continue
        if has_table and stack.result and stack.result.quality:
            fading.note(stack.index, stack.result.quality, file.family)
        elif stack.complete:
            lacking[stack.index] = Frame(file.absolute(), stack.frame, stack.voxel_um)
            if not has_table and (table := folder.table_path(stack.index)).exists():
                aside = table.rename(unused_name(table.with_name(f"{table.name}.damaged")))
                yield Notice(f"{table} is damaged, and is made anew. It is kept as {aside.name}.")
    if not lacking:
        return
    with PolledQueue(session.settings, scheduler) as queue:
        for index, frame in lacking.items():
            queue.submit(index, frame)
        while lacking:
            match queue.poll():
                case Notice() as notice:
                    yield notice
                case (index, outcome):
                    file = lacking.pop(index).file
                    outcome = fading.judge(index, outcome, file.family)
                    yield folder.store(index, file.path, outcome, {}, sources.get(index), again=True)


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
            journal.unlink()
        except (FileError, OSError) as error:
            yield Notice(str(error))
    # Halves of files that never appeared. With the lock held, nobody is writing them.
    for unfinished in (
        file for name in ("stacks", "particles", "models") for file in (folder.path / name).glob(".*.tmp")
    ):
        with suppress(OSError):
            Path(unfinished).unlink()
