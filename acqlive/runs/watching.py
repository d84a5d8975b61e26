"""Analyse each stack that other software writes into a folder: once, and only when it is complete."""

import os
import threading
import time
import zlib
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from acqlive.errors import USER_ERRORS, ChoiceError, FileError
from acqlive.events import Notice
from acqlive.files.saved_session import SavedStack, watched_sources
from acqlive.files.session_folder import SessionFolder
from acqlive.files.stack_reader import StackFile, list_parts, open_stack
from acqlive.pipeline.analysis_queue import STOPPED, PolledQueue, Scheduler
from acqlive.pipeline.bleaching import Fading
from acqlive.pipeline.task import Frame
from acqlive.runs.arrivals import Arrival, Arrivals, being_written
from acqlive.runs.batch import relative_path
from acqlive_analysis import LocateSettings
from acqlive_analysis.settings import per_axis

POLL_S = 0.3
PATIENCE = 5  # times as long for what looks unfinished: a stack with fewer planes than the last, or an unreadable file


@dataclass(frozen=True)
class WatchOptions:
    voxel: ArrayLike | None = None
    channel: int | None = None
    series: int | None = None
    """By default every one that is a z-stack: a project file grows a series at a time."""
    settle_s: float = 3.0
    """How long a file has to stay unchanged."""
    planes: int | None = None
    """A stack with fewer is never taken for complete."""
    idle_s: float | None = None
    """End after this long with nothing to do."""


class Watch:
    """Making one checks the request and claims `out`. `events` runs it.

    An `out` that an earlier watch has left is continued, without analysing anything twice.
    """

    def __init__(
        self,
        watched: str | os.PathLike[str],
        settings: LocateSettings,
        out: str | os.PathLike[str] | None = None,
        options: WatchOptions = WatchOptions(),
        scheduler: Scheduler = None,
    ) -> None:
        self.watched, self.settings = Path(watched).expanduser().absolute(), settings
        self.folder = SessionFolder(out or self.watched / "acqlive-analysis")
        self._options, self._scheduler = options, scheduler
        self._stop, self._abandon = threading.Event(), threading.Event()
        if not self.watched.is_dir():
            raise FileError(f"There is no folder {self.watched} to watch. Make it, or choose another.")
        voxel = None if options.voxel is None else per_axis("voxel size", options.voxel)
        if voxel is not None:
            settings.windows(voxel)
        self._claim(
            {
                "voxel_um": None if voxel is None else voxel.tolist(),
                "channel": options.channel,
                "series": options.series,
            }
        )
        self._sources = watched_sources(self.folder)
        numbers = [path.stem for path in (self.folder.path / "particles").iterdir()]
        self._next = max((int(number) + 1 for number in numbers if number.isdecimal()), default=0)
        self._dealt_with: dict[Path, tuple[int, ...]] = {}
        self._usual_planes, self._told = 0, set[str]()

    def stop(self, abandon_analysis: bool = False) -> None:
        """From any thread. What has been handed to the cluster is finished, unless it is abandoned."""
        self._stop.set()
        if abandon_analysis:
            self._abandon.set()

    def events(self) -> Iterator[SavedStack | Notice]:
        """Each stack twice: when it is taken up, and with its result."""
        arrivals, fading, waiting, busy_at = Arrivals(self.watched), Fading(), dict[int, SavedStack](), time.monotonic()
        with closing(self.folder), PolledQueue(self.settings, self._scheduler, newest_first=True) as queue:
            while not (self._abandon.is_set() or (self._stop.is_set() and not waiting)):
                unsettled: list[Arrival] = []
                for found in () if self._stop.is_set() else self._take_up(arrivals, unsettled):
                    if isinstance(found, Notice):
                        yield found
                        continue
                    stack, file = found
                    waiting[stack.index] = stack
                    queue.submit(stack.index, Frame(file, stack.frame, stack.voxel_um))
                    yield stack
                match queue.poll(POLL_S):
                    case Notice(text):
                        self.folder.log(text)
                    case (index, outcome):
                        stack, busy_at = waiting.pop(index), time.monotonic()
                        if outcome != STOPPED:
                            outcome = fading.judge(index, outcome, (stack.path, stack.series))
                            result = self.folder.store(index, stack.path, outcome, {}, self._sources[index])
                            yield replace(stack, result=result)
                if waiting or unsettled:
                    busy_at = time.monotonic()
                if self._options.idle_s is not None and time.monotonic() > busy_at + self._options.idle_s:
                    break

    def _claim(self, choices: dict[str, Any]) -> None:
        if not (self.folder.path / "session.json").exists():
            self.folder.create(time.time(), self.settings, {"watched": {"path": str(self.watched), "choices": choices}})
            return
        record = self.folder.reopen()
        analysis = LocateSettings(1).record() | record["analysis"]  # a setting that it lacks was at its default
        if record.get("watched", {}).get("choices") != choices or analysis != self.settings.record():
            raise FileError(
                f"{self.folder.path} holds results from other settings, and is left as it is. Choose another --out."
            )
        self.folder.lock()

    def _take_up(self, arrivals: Arrivals, unsettled: list[Arrival]) -> Iterator[tuple[SavedStack, StackFile] | Notice]:
        try:
            fresh = [each for each in arrivals.look() if self._dealt_with.get(each.path) != each.stamp]
        except OSError as error:  # a network drive may come back
            yield from self._once(f"Cannot look into {self.watched}: {error.strerror}. acqlive keeps trying.")
            return
        still = [each.path for each in fresh if each.still_s >= self._options.settle_s]
        ready = set(still) - being_written(still) if still else set()
        for arrival in fresh:
            patient = arrival.still_s < PATIENCE * self._options.settle_s
            try:
                files = self._open(arrival.path) if arrival.path in ready else []
            except USER_ERRORS as error:
                if patient and not isinstance(error, ChoiceError):
                    unsettled.append(arrival)
                else:
                    self._dealt_with[arrival.path] = arrival.stamp
                    yield from self._once(f"{error} It is tried again if it changes.")
                continue
            planes = min((file.shape_zyx[0] for file in files), default=0)
            if not files or (planes < self._usual_planes and patient):
                unsettled.append(arrival)
                continue
            self._dealt_with[arrival.path], self._usual_planes = arrival.stamp, planes
            for file in files:
                yield from self._new_frames(arrival, file)

    def _open(self, path: Path) -> list[StackFile]:
        options = self._options
        stacks = [index for index, part in enumerate(list_parts(path)) if not part.problem]
        chosen = stacks if options.series is None and stacks else [options.series]  # type: ignore[list-item]
        files = [open_stack(path, options.channel, series) for series in chosen]
        for file in files:
            self.settings.windows(file.voxel_um(options.voxel))
            if options.planes and file.shape_zyx[0] < options.planes:
                raise FileError(f"{path} has only {file.shape_zyx[0]} of {options.planes} planes.")
        return files

    def _new_frames(self, arrival: Arrival, file: StackFile) -> Iterator[tuple[SavedStack, StackFile] | Notice]:
        """A file that has only grown keeps its results. One that is otherwise changed holds new stacks."""
        voxel = tuple(file.voxel_um(self._options.voxel).tolist())
        earlier = {
            source["frame"]: (index, source)
            for index, source in sorted(self._sources.items())
            if (Path(source["path"]).name, source["series"]) == (file.path.name, file.series)
        }
        for frame in range(file.frames):
            index, source = earlier.get(frame, (None, None))
            if source and (source["stamp"] == list(arrival.stamp) or source["checksum"] == _checksum(file, frame)):
                continue
            if source:
                yield Notice(
                    f"{file.path} has changed, and is analysed anew. Stack {index} came from it, perhaps unfinished."
                )
            self._sources[self._next] = {
                "path": str(file.path),
                "relative_path": relative_path(file.path, self.folder.path),
                "series": file.series,
                "channel": file.channel,
                "frame": frame,
                "voxel_um": voxel,
                "stamp": list(arrival.stamp),
                "checksum": _checksum(file, frame),
            }
            self._next += 1
            yield SavedStack(self._next - 1, file.path, frame, file.channel, file.series, voxel), file

    def _once(self, text: str) -> Iterator[Notice]:
        if text not in self._told:
            self._told.add(text)
            yield Notice(text)


def _checksum(file: StackFile, frame: int) -> str | None:
    """Of its shape and its last plane, which is written last."""
    try:
        return f"{file.shape_zyx} {zlib.crc32(file.read_plane(frame, file.shape_zyx[0] - 1).tobytes()):08x}"
    except FileError:  # the analysis will say so
        return None
