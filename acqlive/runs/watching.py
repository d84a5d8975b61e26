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

from acqlive.errors import USER_ERRORS, ChoiceError, FileError, OtherSettingsError, SinglePlanesError
from acqlive.events import FirstLook, Notice
from acqlive.files.formats.kinds import is_other_format, not_read
from acqlive.files.parts import first_of_its_set, list_parts
from acqlive.files.saved_session import open_session
from acqlive.files.saved_stack import SavedStack, each_frame, stack_in_file
from acqlive.files.session_folder import SessionFolder
from acqlive.files.session_record import Source, Watched
from acqlive.files.sources import source_of, with_keys
from acqlive.files.stack_reader import StackFile, open_all_series, open_stack
from acqlive.files.stack_result import StackResult
from acqlive.files.voxel_doubt import voxel_doubt
from acqlive.pipeline.analysis_queue import AnalysisQueue
from acqlive.pipeline.cluster_workers import ClusterWorkers
from acqlive.pipeline.first_looks import with_first_looks
from acqlive.pipeline.local_cluster import Scheduler
from acqlive.pipeline.task import Task
from acqlive.remedies import Remedy, Text
from acqlive.runs.arrivals import Arrival, Arrivals, being_written
from acqlive_analysis import LocateSettings
from acqlive_analysis.settings import check_axial_factor, per_axis

LOOK_EVERY_S = 0.3
LONGER_WAIT = 5  # times as long for what looks unfinished: fewer planes than the last stack, or an unreadable file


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
    axial_factor: float = 1.0
    axes: str | None = None


@dataclass(frozen=True)
class Refusal(Notice):
    """A file that has arrived, and cannot be analysed as it is or with these options."""

    path: Path
    error: Exception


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
        first_looks: bool = False,
        abandon: threading.Event | None = None,
    ) -> None:
        self.watched = Path(watched).expanduser().absolute()
        self.settings = settings
        self.folder = SessionFolder(out or self.watched / "acqlive-analysis")
        self._options = options
        self._scheduler = scheduler
        self._first_looks = first_looks
        self._stop = threading.Event()
        self._abandon = abandon or threading.Event()
        if not self.watched.is_dir():
            raise FileError(f"There is no folder {self.watched} to watch. Create it, or choose another folder.")
        voxel = None if options.voxel is None else per_axis("voxel size", options.voxel)
        if voxel is not None:
            settings.windows(voxel)
        check_axial_factor(options.axial_factor)
        choices: dict[str, Any] = {
            "voxel_um": None if voxel is None else voxel.tolist(),
            "channel": options.channel,
            "series": options.series,
        }
        if options.axes:
            choices["axes"] = options.axes
        self._claim(choices if options.axial_factor == 1 else choices | {"axial_factor": options.axial_factor})
        self._earlier = open_session(self.folder.path).stacks
        self._taken: dict[tuple[str, int | None, int], SavedStack] = {}
        """The latest stack of each file's name, series and time point."""
        self._files: dict[tuple[str, int | None], Source] = {}
        """What each file's keys were, by its name and series."""
        for stack in self._earlier:
            self._note(stack)
        numbers = [path.stem for path in (self.folder.path / "particles").iterdir()]
        self._next = max((int(number) + 1 for number in numbers if number.isdecimal()), default=0)
        self._waiting: dict[int, SavedStack] = {}
        self._dealt_with: dict[Path, tuple[int, ...]] = {}
        self._usual_planes = 0
        self._told = set[str]()

    def stop(self, abandon_analysis: bool = False) -> None:
        """From any thread. What has been handed to the cluster is finished, unless it is abandoned."""
        self._stop.set()
        if abandon_analysis:
            self._abandon.set()

    def events(self) -> Iterator[SavedStack | Notice | FirstLook]:
        """Each stack twice: when it is taken up, and with its result."""
        with closing(self.folder), closing(ClusterWorkers(self._scheduler, self.settings, self._abandon)) as workers:
            queue = AnalysisQueue(workers, self.folder, live=True)
            queue.remember(self._earlier)
            tasks = self._tasks()
            source = with_first_looks(tasks, queue) if self._first_looks else tasks
            for event in queue.run(source):
                if not isinstance(event, StackResult):
                    yield event
                    continue
                stack = self._waiting.pop(event.index)
                if not event.stopped:
                    yield replace(stack, result=event)

    def _tasks(self) -> Iterator[Task | SavedStack | Notice | None]:
        arrivals = Arrivals(self.watched)
        idle_s = self._options.idle_s
        busy_at = time.monotonic()
        while not (self._stop.is_set() or self._abandon.is_set()):
            unsettled: list[Arrival] = []
            yield from self._take_up(arrivals, unsettled)
            looked_at = time.monotonic()
            if self._waiting or unsettled:
                busy_at = looked_at
            elif idle_s is not None and looked_at > busy_at + idle_s:
                return
            yield None
            while time.monotonic() < looked_at + LOOK_EVERY_S:
                yield None

    def _note(self, stack: SavedStack) -> None:
        assert stack.source
        self._taken[stack.path.name, stack.series, stack.frame] = stack
        here = str(self.watched / stack.path.name)  # the folder may have moved since
        self._files[stack.path.name, stack.series] = stack.source.model_copy(update={"path": here})

    def _claim(self, choices: dict[str, Any]) -> None:
        folder = self.folder
        if (folder.path / "session.json").exists():
            record, _ = folder.reopen()
            analysis = LocateSettings(1).record() | record.analysis  # a setting that it lacks was at its default
            if record.watched and record.watched.choices == choices and analysis == self.settings.record():
                folder.lock()
                return
            if not folder.is_empty_watch():
                fault = f"{folder.path} contains results from other settings, so acqlive does not change it."
                raise OtherSettingsError(Text(fault, " Choose another folder", ", with ", Remedy("out"), "."))
        folder.create(time.time(), self.settings, watched=Watched(path=str(self.watched), choices=choices))

    def _take_up(self, arrivals: Arrivals, unsettled: list[Arrival]) -> Iterator[Task | SavedStack | Notice]:
        try:
            fresh = [each for each in arrivals.look() if self._dealt_with.get(each.path) != each.stamp]
        except OSError as error:  # a network drive may come back
            yield from self._once(f"Cannot read the folder {self.watched}: {error.strerror}. acqlive keeps trying.")
            return
        yield from self._skipped(arrivals.others)
        still = [each.path for each in fresh if each.still_s >= self._options.settle_s]
        ready = set(still) - being_written(still) if still else set()
        opened: dict[tuple[Path, int], tuple[StackFile, Source]] = {}  # each file of a set opens all of it
        for arrival in fresh:
            may_yet_change = arrival.still_s < LONGER_WAIT * self._options.settle_s
            try:
                files = self._open(arrival.path) if arrival.path in ready else []
            except USER_ERRORS as error:
                # A stack that has only its first planes yet can look like one with other axes.
                if may_yet_change and not isinstance(error, ChoiceError):
                    unsettled.append(arrival)
                else:
                    self._dealt_with[arrival.path] = arrival.stamp
                    yield from self._refused(arrival.path, error)
                continue
            planes = min((file.shape_zyx[0] for file in files), default=0)
            if not files or (planes < self._usual_planes and may_yet_change):
                unsettled.append(arrival)
                continue
            self._dealt_with[arrival.path] = arrival.stamp
            self._usual_planes = planes
            for file in files:
                source = source_of(file, self.folder.path).model_copy(update={"stamp": arrival.stamp})
                opened[file.path, file.series] = file, source
        if opened:  # names say most when they are read together
            keyed = with_keys([source for _, source in opened.values()], list(self._files.values()))
            for (file, _), source in zip(opened.values(), keyed, strict=True):
                yield from self._new_stacks(file, source)

    def _open(self, path: Path) -> list[StackFile]:
        options = self._options
        if (first := first_of_its_set(list_parts(path)[0])).exists():
            path = first
        choices: dict[str, Any] = {"voxel": options.voxel, "axial_factor": options.axial_factor, "axes": options.axes}
        if options.series is None:
            files = open_all_series(path, options.channel, **choices)
        else:
            files = [open_stack(path, options.channel, options.series, **choices)]
        for file in files:
            self.settings.windows(file.voxel_um())
            if options.planes and file.shape_zyx[0] < options.planes:
                raise FileError(f"{path} has only {file.shape_zyx[0]} of {options.planes} planes.")
        return files

    def _new_stacks(self, file: StackFile, whole: Source) -> Iterator[Task | SavedStack | Notice]:
        """A file that has only grown keeps its results. One that is otherwise changed holds new stacks."""
        if self._options.voxel is not None and (doubt := voxel_doubt(file.voxel_um(), file.metadata.voxel_um)):
            yield from self._once(doubt)
        for source in each_frame([whole]):
            stack = self._taken.get((file.path.name, file.series, source.frame))
            before = stack.source if stack and stack.key.series == source.key.series else None
            if before and before.stamp == source.stamp:
                continue
            source.checksum = _checksum(file, source.frame)
            if before and before.checksum == source.checksum:
                continue
            if stack:
                changed = f"{file.path} has changed, and is analysed again."
                yield Notice(
                    f"{changed} Stack {stack.index} came from the earlier version of this file, which may have been "
                    "incomplete."
                )
            stack = self._waiting[self._next] = stack_in_file(self._next, source)
            self._next += 1
            self._note(stack)
            yield Task(stack, file, self.settings)
            yield stack

    def _skipped(self, others: list[Path]) -> Iterator[Notice]:
        """Once for each suffix."""
        for path in others:
            if path.is_file():
                why = not_read(path) if is_other_format(path) else f"{path.name} is not a stack."
                kind = f"{path.suffix} file" if path.suffix else "file without a suffix"
                yield from self._once(f"{why} acqlive skips this and every other {kind}.", key=path.suffix.lower())

    def _refused(self, path: Path, error: Exception) -> Iterator[Notice]:
        """Single planes come by the hundred, and are told of once."""
        if isinstance(error, SinglePlanesError) and path.is_file():
            mend = (
                " acqlive skips all such files. If each file is one plane, put the planes of each stack into a "
                "separate folder."
            )
            notices = self._once(Text(error, mend), key="single planes")
        else:
            notices = self._once(Text(error, " acqlive will try again if the file changes."))
        return (Refusal(notice.text, path, error) for notice in notices)

    def _once(self, text: str, key: str | None = None) -> Iterator[Notice]:
        if (key := text if key is None else key) not in self._told:
            self._told.add(key)
            yield Notice(text)


def _checksum(file: StackFile, time_point: int) -> str | None:
    """Of its shape and its last plane, which is written last."""
    try:
        return f"{file.shape_zyx} {zlib.crc32(file.read_plane(time_point, file.shape_zyx[0] - 1).tobytes()):08x}"
    except FileError:  # the analysis will say so
        return None
