"""Read a session folder back: its stacks, their results, and the settings behind them."""

import os
from collections.abc import Container, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import tifffile

from acqlive.errors import FileError
from acqlive.files.by_channel import ByChannel, image_name
from acqlive.files.parts import list_parts
from acqlive.files.saved_stack import SavedStack, acquired_stack, each_frame, stack_in_file
from acqlive.files.session_folder import DamagedRecordError, SessionFolder, damaged_record
from acqlive.files.session_record import FORMAT_VERSION, SessionRecord, Source, StackRecord
from acqlive.files.sources import with_keys
from acqlive.files.stack_key import Channel, StackKey
from acqlive.files.stack_reader import written_key
from acqlive.remedies import Remedy, Text
from acqlive_analysis import LocateSettings

Records = dict[int, StackRecord | None]


@dataclass(frozen=True)
class SavedSession:
    """A session folder, as `acqlive.open_session` has read it.

    Attributes
    ----------
    path : Path
        The folder.
    settings : LocateSettings
        Those that its stacks are analysed with. If its channels have their own, those of the first that is analysed.
    stacks : tuple of SavedStack
        In order.
    note : str
        The user's, from the start of the run.
    record : dict
        All of `session.json`.
    warnings : tuple of str
        They name the files that could not be read.
    channel_settings : mapping
        The `LocateSettings` of each channel that acqlive took, by its name. None for one that is not analysed.
    """

    path: Path
    settings: LocateSettings
    stacks: tuple[SavedStack, ...]
    note: str = ""
    record: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)
    warnings: tuple[str, ...] = ()
    channel_settings: Mapping[str, LocateSettings | None] = field(default_factory=dict)

    @property
    def analysis(self) -> ByChannel:
        """Both kinds of settings together. Its `of(channel)` gives those that hold for a channel."""
        return ByChannel(self.settings, self.channel_settings)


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
    return read_session(Path(path).parent if Path(path).name == "session.json" else Path(path))


def read_session(path: Path, only: Container[int] | None = None) -> SavedSession:
    """With `only`, it has just the stacks with those numbers."""
    folder = SessionFolder(path)
    stack_records = folder.stack_records(only)
    warnings: list[str] = []
    try:
        record, content = folder.reopen()
    except DamagedRecordError as error:
        record = _recovered(stack_records, error)
        content = record.model_dump(exclude_defaults=True)
        warnings.append(str(error))
    resume = Remedy("resume", str(folder.path))
    if record.sources is not None:
        stacks = _elsewhere(folder, dict(enumerate(each_frame(_keyed(folder, record.sources)))))
    elif record.plan is None and (sources := _recorded_sources(stack_records)):
        stacks = _elsewhere(folder, dict(zip(sources, _keyed(folder, list(sources.values())), strict=True)))
    else:
        stacks = [] if record.watched else _acquired(folder, stack_records, record.format_version, only)
    stacks = [stack for stack in stacks if only is None or stack.index in only]
    stacks = [replace(stack, result=folder.result(stack, stack_records.get(stack.index))) for stack in stacks]
    for index in sorted(stack_records.keys() - {stack.index for stack in stacks}):
        warnings.append(
            f"{folder.record_path(index)} is damaged, so acqlive does not know which file contains that stack."
        )
    for stack in stacks:
        if stack.result and stack.result.table_path and stack.result.particles is None:
            fault = f"{folder.record_path(stack.index)} is missing or damaged."
            warnings.append(Text(fault, " Create it again with ", resume, "."))
    if any((folder.path / "stacks").glob("*.journal")):
        fault = f"A stack in {folder.path} is unfinished."
        warnings.append(Text(fault, " If the run has ended, recover the stack with ", resume, "."))
    own = {name: _settings(folder, each, name) if each else None for name, each in record.analysis_by_channel.items()}
    if not record.started and own:  # only the stacks' records are left, and they say nothing of any other channel
        own = dict.fromkeys(str(stack.channel) for stack in stacks) | own
    analysis = ByChannel(next(filter(None, own.values()), None) or _settings(folder, record.analysis), own)
    stacks = [stack if analysis.analyses(stack.channel) else replace(stack, saved_only=True) for stack in stacks]
    return SavedSession(folder.path, analysis.usual, tuple(stacks), str(record.note), content, tuple(warnings), own)


def _settings(folder: SessionFolder, analysis: dict[str, Any], channel: str | None = None) -> LocateSettings:
    try:
        supplied = [name for name, value in analysis.items() if value == "supplied"]
        images: dict[str, Any] = {name: tifffile.imread(folder.path / image_name(name, channel)) for name in supplied}
        return LocateSettings(**analysis | images)
    except (OSError, ValueError, TypeError) as error:
        raise damaged_record(folder.path / "session.json", error) from error


def _recovered(records: Records, error: DamagedRecordError) -> SessionRecord:
    """A session's record, from the settings that each stack's repeats."""
    own = {str(each.channel): each.analysis for each in records.values() if each and each.analysis_is_own}
    for record in records.values():
        if record and record.analysis:
            return SessionRecord(
                format_version=FORMAT_VERSION, started="", analysis=record.analysis, analysis_by_channel=own
            )
    raise FileError(f"{error} Its stacks can still be opened as files.") from error


def _acquired(
    folder: SessionFolder, records: Records, format_version: int, only: Container[int] | None
) -> list[SavedStack]:
    files = {index: folder.stack_path(index) for index in records}  # a table may outlive its stack
    for path in (folder.path / "stacks").glob("*.ome.tif"):
        if (number := path.name.partition(".")[0]).isdecimal() and (only is None or int(number) in only):
            files[int(number)] = path
    stacks = []
    incomplete = 0
    for index, path in sorted(files.items()):
        key = None
        if (record := records.get(index)) and record.position is not None:
            key = StackKey(record.position, record.channel, record.time_point)
        elif format_version > 1:
            with suppress(FileError):
                key = written_key(list_parts(path)[0])
        # A run of format 1 had one series, and went on after an incomplete stack only to take it again.
        key = key or StackKey(time_point=index - incomplete)
        stacks.append(acquired_stack(index, path, key, complete=".partial" not in path.suffixes))
        incomplete += not stacks[-1].complete
    return stacks


def _recorded_sources(records: Records) -> dict[int, Source]:
    """Of the stacks that lie outside the session. Of a file given to `locate`, format 1 has only the path here."""
    sources = {}
    first: dict[str, int] = {}
    for index, record in records.items():
        if record and record.source:
            sources[index] = record.source
        elif record and record.stack and not record.stack.startswith("stacks/"):
            frame = index - first.setdefault(record.stack, index)
            sources[index] = Source(path=record.stack, series=None, channel=None, voxel_um=None, frame=frame)
    return sources


def _keyed(folder: SessionFolder, sources: list[Source]) -> list[Source]:
    """Those of format 1 get the keys that their files would get now."""
    lacking = [source for source in sources if "key" not in source.model_fields_set]
    several = any(source.series for source in lacking)
    names: dict[int | None, Channel] = {}
    for source in lacking:  # one file names a channel for all, so that a series stays whole if some have gone
        if source.channel not in names:
            with suppress(FileError):
                names[source.channel] = stack_in_file(0, source, _found(folder, source)).open().channel_name
    stated = [
        source.model_copy(
            update={
                "key": StackKey(0, names.get(source.channel, source.channel or None), source.frame),
                "stated_position": source.series if several else None,
            }
        )
        for source in lacking
    ]
    derived = iter(with_keys(stated))
    return [source if "key" in source.model_fields_set else next(derived) for source in sources]


def _elsewhere(folder: SessionFolder, sources: dict[int, Source]) -> list[SavedStack]:
    return [stack_in_file(index, source, _found(folder, source)) for index, source in sources.items()]


def _found(folder: SessionFolder, source: Source) -> Path:
    places = [folder.path / place for place in (source.relative_path, source.path) if place is not None]
    return next((place.resolve() for place in places if place.exists()), places[-1])
