"""Locate in many files: into one table, or into a session folder with a table for each stack."""

import os
import time
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from threading import Event
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from acqlive.errors import USER_ERRORS
from acqlive.events import StackResult
from acqlive.files.atomic import make_folder, refuse_existing, write_whole
from acqlive.files.session_folder import SessionFolder
from acqlive.files.stack_reader import StackFile
from acqlive.pipeline.bleaching import Fading
from acqlive.pipeline.task import Analysed, Frame, Outcome, analyse_stack, summarise
from acqlive_analysis import LocateSettings

if TYPE_CHECKING:
    from acqlive.pipeline.analysis_queue import Scheduler


class Batch:
    """Making one checks every file and the destination, so that a mistake is refused before any work.

    The work is done in this process, unless there is a `scheduler`.
    """

    def __init__(
        self,
        files: Sequence[StackFile],
        settings: LocateSettings,
        voxel: ArrayLike | None,
        out: Path,
        overwrite: bool,
        scheduler: "Scheduler" = None,
    ) -> None:
        self._scheduler, self._cancel, self._claimed = scheduler, Event(), False
        self._settings, self._voxel, self._out, self._overwrite = settings, voxel, out, overwrite
        self._sources = [
            {"path": str(file.path.absolute()), "series": file.series, "channel": file.channel, "frames": file.frames}
            | {"voxel_um": file.voxel_um(voxel), "relative_path": relative_path(file.path, out)}
            for file in files
        ]
        for file in files:
            Frame(file, 0, voxel).blocks(settings)
        self.stacks = [(file, frame) for file in files for frame in range(file.frames)]
        self._folder = None if out.suffix.lower() == ".csv" and not out.is_dir() else SessionFolder(out)
        if self._folder:
            self._folder.check_unused()
        elif not overwrite:
            refuse_existing(out)

    def claim(self) -> None:
        """Make the session folder now, rather than at the start of `run`."""
        if self._folder and not self._claimed:
            self._folder.create(time.time(), self._settings, {"sources": self._sources})
            self._claimed = True

    def run(self) -> Generator[StackResult, None, None]:
        """Yield each stack's result. A stack that fails is reported in its result, and the rest go on."""
        if self._folder:
            self.claim()
            with closing(self._folder):
                for index, path, outcome in self._outcomes():
                    yield self._folder.store(index, path, outcome, {})
            return
        make_folder(self._out.parent)
        parts: list[bytes] = []
        try:
            for index, path, outcome in self._outcomes():
                if isinstance(outcome, Analysed):
                    parts.append(outcome.csv.partition(b"\n")[2] if parts else outcome.csv)  # one header
                yield summarise(index, path, self._out, outcome)
        finally:  # also after Ctrl-C
            if parts:
                write_whole(self._out, b"".join(parts), self._overwrite)

    def stop(self) -> None:
        """From any thread. The stacks that are left get no result."""
        self._cancel.set()

    def _outcomes(self) -> Iterator[tuple[int, Path, Outcome]]:
        fading = Fading()
        with closing(self._on_cluster() if self._scheduler else self._here()) as outcomes:
            for index, path, outcome in outcomes:
                yield index, path, fading.judge(index, outcome, self.stacks[index][0].family)

    def _on_cluster(self) -> Generator[tuple[int, Path, Outcome], None, None]:
        from acqlive.pipeline.analysis_queue import PolledQueue  # Dask is slow to import

        early: dict[int, Outcome] = {}
        with PolledQueue(self._settings, self._scheduler) as queue:
            for index, (file, frame) in enumerate(self.stacks):
                queue.submit(index, Frame(file.absolute(), frame, self._voxel))
            for index, (file, _) in enumerate(self.stacks):
                while index not in early:
                    if self._cancel.is_set():
                        return
                    if isinstance(news := queue.poll(), tuple):
                        early.update([news])
                yield index, file.path, early.pop(index)

    def _here(self) -> Generator[tuple[int, Path, Outcome], None, None]:
        for index, (file, frame) in enumerate(self.stacks):
            if self._cancel.is_set():
                return
            outcome: Outcome
            try:
                outcome = analyse_stack(file, frame, index, self._settings, self._voxel)
            except USER_ERRORS as error:
                outcome = str(error)
            except MemoryError:
                outcome = "The computer ran out of memory. Free some, or crop the stack."
            yield index, file.path, outcome


def relative_path(path: Path, folder: Path) -> str | None:
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return None
