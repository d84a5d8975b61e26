"""The two long jobs behind Results. Each yields its new session first, and then its stacks as they return."""

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from acqlive.errors import FileError
from acqlive.events import Notice
from acqlive.files.saved_session import SavedSession, SavedStack, open_session
from acqlive.pipeline.analysis_queue import Scheduler
from acqlive.runs.batch import Batch
from acqlive.runs.watching import Watch, WatchOptions
from acqlive_analysis import LocateSettings

Voxel = tuple[float, ...]
Job = Iterator[SavedSession | SavedStack | Notice]


class Stopper:
    """Lets a job be stopped from another thread, even before it has got as far as having anything to stop."""

    def __init__(self) -> None:
        self._lock, self._stopped = threading.Lock(), False
        self._action: Callable[[], None] | None = None

    def arm(self, action: Callable[[], None]) -> None:
        with self._lock:
            self._action = action
            if self._stopped:
                action()

    def stop(self) -> None:
        with self._lock:
            self._stopped = True
            if self._action:
                self._action()


def analyse_again(
    stacks: Sequence[SavedStack],
    settings: LocateSettings,
    folder: Path,
    voxel: Voxel | None,
    scheduler: Scheduler,
    stopper: Stopper,
) -> Job:
    folder, voxel = folder.expanduser().absolute(), voxel or stacks[0].voxel_um
    if folder.suffix.lower() == ".csv":
        raise FileError(f"{folder} is the name of a table. Give that of a folder.")
    batch = Batch([stack.open() for stack in stacks if stack.frame == 0], settings, voxel, folder, False, scheduler)
    stopper.arm(batch.stop)
    anew = [
        SavedStack(index, file.path.absolute(), frame, file.channel, file.series, voxel, not file.warning)
        for index, (file, frame) in enumerate(batch.stacks)
    ]
    batch.claim()
    yield SavedSession(folder, settings, tuple(anew))
    for result in batch.run():
        yield replace(anew[result.index], result=result)


def watch_folder(
    watched: Path, settings: LocateSettings, folder: Path, options: WatchOptions, scheduler: Scheduler, stopper: Stopper
) -> Job:
    watch = Watch(watched, settings, folder, options, scheduler)
    stopper.arm(lambda: watch.stop(abandon_analysis=True))
    yield open_session(watch.folder.path)
    yield from watch.events()
