"""Read a session folder back: its stacks, their results, and the settings behind them."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import tifffile

from acqlive.errors import FileError
from acqlive.files.session_folder import DamagedRecordError, SessionFolder, damaged_record
from acqlive.files.session_record import (
    FORMAT_VERSION,
    GivenSource,
    SessionRecord,
    Source,
    StackRecord,
    Watched,
    WatchedSource,
)
from acqlive.files.stack_reader import StackFile, open_stack
from acqlive.files.stack_result import StackResult
from acqlive_analysis import LocateSettings

Records = dict[int, StackRecord | None]


@dataclass(frozen=True)
class SavedStack:
    """One stack of a session: where its voxels are, and its result.

    Attributes
    ----------
    index : int
        Its number in the session, from 0.
    path : Path
        The file, or folder of planes, that holds it.
    time_point : int
        Which of that file's it is, from 0.
    channel : int or None
        Likewise its channel, if the file has several.
    series : int or None
        Likewise its series.
    voxel_um : tuple of float or None
        The voxel size (z, y, x) in µm, in place of the file's own.
    complete : bool
        Whether its scan ran to the end.
    result : StackResult or None
        None if it was never analysed.
    axes : str or None
        The file's axes, if the user has named them.
    """

    index: int
    path: Path
    time_point: int = 0
    channel: int | None = None
    series: int | None = None
    voxel_um: tuple[float, ...] | None = None
    complete: bool = True
    result: StackResult | None = None
    axes: str | None = None

    @property
    def frame(self) -> int:
        """`time_point`, under the name of the keyword of `acqlive.analyse`."""
        return self.time_point

    def open(self) -> StackFile:
        """Open its file, without reading any voxels yet.

        Returns
        -------
        StackFile
            `read(stack.time_point)` gives the voxels.
        """
        return open_stack(self.path, self.channel, self.series, self.voxel_um, axes=self.axes)


@dataclass(frozen=True)
class SavedSession:
    """A session folder, as `acqlive.open_session` has read it.

    Attributes
    ----------
    path : Path
        The folder.
    settings : LocateSettings
        Those that its stacks are analysed with.
    stacks : tuple of SavedStack
        In order.
    note : str
        The user's, from the start of the run.
    record : dict
        All of `session.json`.
    warnings : tuple of str
        They name the files that could not be read.
    """

    path: Path
    settings: LocateSettings
    stacks: tuple[SavedStack, ...]
    note: str = ""
    record: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)
    warnings: tuple[str, ...] = ()


def open_session(path: str | os.PathLike[str]) -> SavedSession:
    """Open a past session. Neither voxels nor tables are read yet.

    A stack whose record cannot be read says so in its result, and the others open all the same.

    Parameters
    ----------
    path : str or path
        A folder that was written by `acquire`, `watch`, `locate` or the window.

    Returns
    -------
    SavedSession
        Its settings, and each stack with its result.

    Raises
    ------
    FileError
        If the folder holds no session, or one of a newer format.

    Examples
    --------
    >>> for stack in acqlive.open_session("run1").stacks:
    ...     if stack.result:
    ...         print(stack.index, stack.result.particles, stack.result.verdict)
    """
    folder = SessionFolder(Path(path).parent if Path(path).name == "session.json" else path)
    stack_records = folder.stack_records()
    warnings = []
    try:
        record, content = folder.reopen()
    except DamagedRecordError as error:
        record = _recovered(stack_records, error)
        content = record.model_dump(exclude_defaults=True)
        warnings.append(str(error))
    if record.sources is not None:
        stacks = _given(folder, stack_records, record.sources)
    elif record.watched:
        stacks = _watched(folder, stack_records)
    else:
        stacks = _acquired(folder, stack_records)
    for stack in stacks:
        if stack.result and stack.result.table_path and stack.result.particles is None:
            warnings.append(f"{folder.record_path(stack.index)} is missing or damaged. `acqlive resume` makes it anew.")
    if any((folder.path / "stacks").glob("*.journal")):
        warnings.append(
            f"A stack in {folder.path} is unfinished. Unless its run goes on, `acqlive resume` salvages it."
        )
    settings = _settings(folder, record.analysis)
    return SavedSession(folder.path, settings, tuple(stacks), str(record.note), content, tuple(warnings))


def _settings(folder: SessionFolder, analysis: dict[str, Any]) -> LocateSettings:
    try:
        supplied = [name for name, value in analysis.items() if value == "supplied"]
        images: dict[str, Any] = {name: tifffile.imread(folder.path / f"{name}.tif") for name in supplied}
        return LocateSettings(**analysis | images)
    except (OSError, ValueError, TypeError) as error:
        raise damaged_record(folder.path / "session.json", error) from error


def _recovered(records: Records, error: DamagedRecordError) -> SessionRecord:
    """A session's record, from the settings that each stack's repeats."""
    for record in records.values():
        if record and record.analysis:
            watched = Watched() if record.source else None
            return SessionRecord(format_version=FORMAT_VERSION, started="", analysis=record.analysis, watched=watched)
    raise FileError(f"{error} Its stacks can still be opened as files.") from error


def _acquired(folder: SessionFolder, records: Records) -> list[SavedStack]:
    files = {index: folder.stack_path(index) for index in records}  # a table may outlive its stack
    for path in (folder.path / "stacks").glob("*.ome.tif"):
        if (number := path.name.partition(".")[0]).isdecimal():
            files[int(number)] = path
    stacks = []
    for index, path in sorted(files.items()):
        result = folder.result(index, path, records.get(index))
        stacks.append(SavedStack(index, path, complete=".partial" not in path.suffixes, result=result))
    return stacks


def _given(folder: SessionFolder, records: Records, sources: list[GivenSource]) -> list[SavedStack]:
    each_stack = [(source, time_point) for source in sources for time_point in range(source.time_points)]
    return [
        _elsewhere(folder, index, source, time_point, records.get(index))
        for index, (source, time_point) in enumerate(each_stack)
    ]


def _watched(folder: SessionFolder, records: Records) -> list[SavedStack]:
    """One whose record is damaged is left out, as nothing else tells its file."""
    return [
        _elsewhere(folder, index, record.source, record.source.time_point, record)
        for index, record in records.items()
        if record and record.source
    ]


def _elsewhere(
    folder: SessionFolder, index: int, source: Source, time_point: int, record: StackRecord | None
) -> SavedStack:
    """A stack whose file lies outside the session."""
    places = [folder.path / place for place in (source.relative_path, source.path) if place is not None]
    path = next((place.resolve() for place in places if place.exists()), places[-1])
    result = folder.result(index, path, record)
    return SavedStack(
        index, path, time_point, source.channel, source.series, source.voxel_um, True, result, source.axes
    )


def watched_sources(folder: SessionFolder) -> dict[int, WatchedSource]:
    """What each stack of a watched folder was read from."""
    return {index: record.source for index, record in folder.stack_records().items() if record and record.source}


def relative_path(path: Path, folder: Path) -> str | None:
    """For a `Source`."""
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return None
