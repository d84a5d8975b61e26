"""Read a session folder back: its stacks, their results, and the settings behind them."""

import json
import os
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import tifffile

from acqlive.errors import FileError
from acqlive.events import StackResult
from acqlive.files.session_folder import DamagedRecordError, SessionFolder, damaged_record
from acqlive.files.stack_reader import StackFile, open_stack
from acqlive_analysis import LocateSettings


@dataclass(frozen=True)
class SavedStack:
    """Where one stack's voxels are, and its result if it has one."""

    index: int
    path: Path
    frame: int = 0
    channel: int | None = None
    series: int | None = None
    voxel_um: tuple[float, ...] | None = None
    """In place of the file's own."""
    complete: bool = True
    result: StackResult | None = None

    def open(self) -> StackFile:
        return open_stack(self.path, self.channel, self.series)


@dataclass(frozen=True)
class SavedSession:
    path: Path
    settings: LocateSettings
    stacks: tuple[SavedStack, ...]
    note: str = ""
    record: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)
    """All of `session.json`."""
    warnings: tuple[str, ...] = ()
    """They name the files that could not be read."""


def open_session(path: str | os.PathLike[str]) -> SavedSession:
    """A folder written by `acquire`, by `locate --out DIR` or by the window. Neither voxels nor tables are read yet.

    A stack whose figures cannot be read says so in its result, and the others open all the same.
    """
    folder = SessionFolder(Path(path).parent if Path(path).name == "session.json" else path)
    warnings = []
    try:
        record = folder.reopen()
    except DamagedRecordError as error:
        record, warnings = _stand_in(folder, error), [str(error)]
    try:
        images = {
            name: tifffile.imread(folder.path / f"{name}.tif")
            for name, value in record["analysis"].items()
            if value == "supplied"
        }
        settings = LocateSettings(**record["analysis"] | images)
        stacks = (
            _given(folder, record["sources"])
            if "sources" in record
            else _watched(folder)
            if "watched" in record
            else _acquired(folder)
        )
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise damaged_record(folder.path / "session.json", error) from error
    for stack in stacks:
        if stack.result and stack.result.table_path and stack.result.particles is None:
            warnings.append(
                f"{stack.result.table_path.with_suffix('.json')} is missing or damaged. `acqlive resume` makes it anew."
            )
    if any((folder.path / "stacks").glob("*.journal")):
        warnings.append(
            f"A stack in {folder.path} is unfinished. Unless its run goes on, `acqlive resume` salvages it."
        )
    return SavedSession(folder.path, settings, tuple(stacks), str(record.get("note", "")), record, tuple(warnings))


def _stand_in(folder: SessionFolder, error: DamagedRecordError) -> dict[str, Any]:
    """A record from the settings that each stack's figures repeat."""
    for path in sorted((folder.path / "particles").glob("*.json")):
        with suppress(OSError, ValueError, LookupError, TypeError):
            figures = json.loads(path.read_bytes())
            if figures["analysis"]:
                return {"started": "", "analysis": figures["analysis"]} | (
                    {"watched": {}} if "source" in figures else {}
                )
    raise FileError(f"{error} Its stacks can still be opened as files.") from error


def _acquired(folder: SessionFolder) -> list[SavedStack]:
    files = {
        int(number): path
        for path in (folder.path / "stacks").glob("*.ome.tif")
        if (number := path.name.partition(".")[0]).isdecimal()
    }
    tables = {int(path.stem) for path in (folder.path / "particles").glob("*.json") if path.stem.isdecimal()}
    files = {index: folder.stack_path(index) for index in tables} | files  # a table may outlive its stack
    return [
        SavedStack(index, path, complete=".partial" not in path.suffixes, result=folder.result(index, path))
        for index, path in sorted(files.items())
    ]


def _given(folder: SessionFolder, sources: list[dict[str, Any]]) -> list[SavedStack]:
    stacks: list[SavedStack] = []
    for source in sources:
        path = _find(folder, source)
        for frame in range(source["frames"]):
            chosen = frame, source["channel"], source["series"], tuple(source["voxel_um"])
            stacks.append(SavedStack(len(stacks), path, *chosen, result=folder.result(len(stacks), path)))
    return stacks


def watched_sources(folder: SessionFolder) -> dict[int, dict[str, Any]]:
    """What each stack of a watched folder was read from. One whose record is damaged is left out."""
    sources = {}
    for path in sorted((folder.path / "particles").glob("*.json")):
        with suppress(OSError, ValueError, LookupError, TypeError):
            sources[int(path.stem)] = json.loads(path.read_bytes())["source"]
    return sources


def _watched(folder: SessionFolder) -> list[SavedStack]:
    stacks = []
    for index, source in sorted(watched_sources(folder).items()):
        path, chosen = _find(folder, source), (source["frame"], source["channel"], source["series"])
        stacks.append(SavedStack(index, path, *chosen, tuple(source["voxel_um"]), result=folder.result(index, path)))
    return stacks


def _find(folder: SessionFolder, source: dict[str, Any]) -> Path:
    """The relative path still holds after the stacks and their analysis have moved together."""
    places = [folder.path / source[key] for key in ("relative_path", "path") if source.get(key)]
    return next((place.resolve() for place in places if place.exists()), places[-1])
