"""A session on disk: its record, stacks and tables."""

import json
import os
import platform
import re
from collections.abc import Container
from contextlib import suppress
from dataclasses import fields, replace
from datetime import UTC, datetime
from importlib.metadata import PackageNotFoundError, version
from itertools import chain, count
from pathlib import Path
from typing import Any

import tifffile
from filelock import BaseFileLock, FileLock, Timeout

from acqlive.errors import FileError
from acqlive.files.atomic import names_a_file, patiently, whole_file, write_whole
from acqlive.files.by_channel import ByChannel, image_name
from acqlive.files.saved_stack import SavedStack
from acqlive.files.session_record import (
    FORMAT_VERSION,
    SessionRecord,
    Source,
    StackRecord,
    first_fault,
    read_stack_record,
    write_record,
)
from acqlive.files.stack_result import StackResult, Unsaved, failure
from acqlive.files.table_file import read_table
from acqlive.remedies import Remedy, Text
from acqlive_analysis import LocateSettings

_RECORDED_PACKAGES = ("acqlive", "numpy", "scipy", "numba", "tifffile", "distributed", "pymmcore-plus", "pymmcore")
SAME_COUNT = 0.9  # two fits of one stack differ by less, at its faces
_STORED = [field.name for field in fields(StackResult) if field.name in StackRecord.model_fields]


class SessionFolder:
    """Knows where everything goes. Nothing in it is overwritten, except a stack's record and model when `resuming`."""

    def __init__(self, path: str | os.PathLike[str], resuming: bool = False) -> None:
        self.path = Path(path).expanduser().absolute()
        self._resuming = resuming
        self._started = 0.0
        self._lock: BaseFileLock | None = None
        self._record: SessionRecord | None = None
        self.notices: list[str] = []
        """Of the tables that were set aside when `resuming`."""

    def check_unused(self) -> None:
        """What is left of a start that failed, or of a run or a watch that got no stack, does not count."""
        if names_a_file(self.path):
            fault = f"{self.path} is the name of a file, and a session is a folder."
            mend = " Give the name of a folder. You can write other formats later with ", Remedy("export"), "."
            raise FileError(Text(fault, *mend))
        took_nothing = (self.path / "stacks").is_dir() or self.is_empty_watch()
        if self._has_files() or ((self.path / "session.json").exists() and not took_nothing):
            raise FileError(f"{self.path} already contains a session, which is not changed. Choose another folder.")

    def is_empty_watch(self) -> bool:
        """Whether it is that of a watched folder in which no stack was ever analysed."""
        with suppress(FileError):
            return not self._has_files() and SessionFolder(self.path).reopen()[0].watched is not None
        return False

    def _has_files(self) -> bool:
        return any(any((self.path / name).glob("*")) for name in ("stacks", "particles"))

    def create(self, started: float, settings: LocateSettings | ByChannel, **parts: Any) -> None:
        """Claim the folder and write `session.json`, with these `parts` of a `SessionRecord`.

        All later times count from the Unix time `started`.
        """
        self.check_unused()
        self._started = started
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self.lock()
            self.check_unused()  # another acqlive may have been quicker
            again = (self.path / "particles").is_dir()
            (self.path / "particles").mkdir(exist_ok=True)
            if "plan" in parts:
                (self.path / "stacks").mkdir(exist_ok=True)
            elif (self.path / "stacks").is_dir():
                (self.path / "stacks").rmdir()
        except OSError as error:
            raise FileError(
                f"Cannot start a session in {self.path}: {error.strerror}. Choose another folder."
            ) from error
        analysis = ByChannel.given(settings)
        packages = package_versions()
        for channel, own in [(None, analysis.usual), *analysis.own.items()]:
            for name, image in own.supplied_images().items() if own else ():
                with whole_file(self.path / image_name(name, channel), overwrite=again) as file:
                    tifffile.imwrite(file, image, photometric="minisblack")
        if analysis.own:
            parts["analysis_by_channel"] = analysis.record()
        self._record = record = SessionRecord(
            format_version=FORMAT_VERSION,
            started=datetime.fromtimestamp(started, UTC).isoformat(),
            analysis=analysis.usual.record(),
            packages=packages,
            **parts,
        )
        write_record(self.path / "session.json", record, overwrite=again)
        self.log(f"Started, by acqlive {packages.get('acqlive')}.")

    def amend(self, **parts: Any) -> None:
        """Write `session.json` again, with parts that were not known at the start."""
        assert self._record
        self._record = self._record.model_copy(update=parts)
        write_record(self.path / "session.json", self._record, overwrite=True)

    def is_being_written(self) -> bool:
        """Whether an acqlive holds it just now."""
        if not (path := self.path / ".lock").exists():
            return False
        try:
            with FileLock(path, thread_local=False).acquire(blocking=False):
                return False
        except Timeout:
            return True
        except (OSError, NotImplementedError):
            return False

    def lock(self) -> None:
        """Keep any other acqlive from writing here until `close`. The system lets go if this process is killed."""
        lock = FileLock(self.path / ".lock", thread_local=False)
        try:
            lock.acquire(blocking=False)
        except Timeout:
            raise FileError(f"Another acqlive is writing in {self.path}. Let it finish first.") from None
        except NotImplementedError:  # some network drives have no locks
            return
        except OSError as error:
            raise FileError(
                f"Cannot write in {self.path}: {error.strerror}. Copy the session to a folder in which you can write."
            ) from error
        self._lock = lock

    def close(self) -> None:
        if self._lock:
            self._lock.release()

    def log(self, text: str) -> None:
        """Add a line to `session.log`. It is only for people, and nothing fails for want of it."""
        with suppress(OSError), (self.path / "session.log").open("a", encoding="utf-8", errors="replace") as file:
            file.write(f"{datetime.now().astimezone().isoformat(timespec='milliseconds')}  {' '.join(text.split())}\n")

    def reopen(self) -> tuple[SessionRecord, dict[str, Any]]:
        """Go on in a session that exists. Returns its record, and the same as it stands in the file."""
        path = self.path / "session.json"
        if not path.exists():
            raise FileError(
                f"{self.path} is not a session: it has no session.json. Choose the folder that contains that file."
            )
        try:
            content = json.loads(path.read_bytes())
            if (version := content["format_version"]) <= FORMAT_VERSION:
                record = SessionRecord.model_validate(content)
                self._started = datetime.fromisoformat(record.started).timestamp()
                self._record = record
                return record, content
        except (OSError, ValueError, LookupError, TypeError) as error:
            raise damaged_record(path, error) from error
        raise FileError(f"{self.path} has format version {version}, from a newer acqlive. Upgrade to open it.")

    def stack_path(self, index: int, complete: bool = True) -> Path:
        return self.path / "stacks" / f"{index:04d}{'' if complete else '.partial'}.ome.tif"

    def journal_path(self, index: int) -> Path:
        return self.path / "stacks" / f"{index:04d}.journal"

    def table_path(self, index: int) -> Path:
        return self.path / "particles" / f"{index:04d}.csv"

    def model_path(self, index: int) -> Path:
        return self.path / "models" / f"{index:04d}.npz"

    def record_path(self, index: int) -> Path:
        return self.table_path(index).with_suffix(".json")

    def store(self, unsaved: Unsaved, source: Source | None = None) -> StackResult:
        """Write a stack's table, if it has one, and its record. A failure to write becomes the result's error."""
        result = unsaved.result
        table = self.table_path(result.index)
        try:
            if unsaved.csv is not None:
                if not (self._resuming and self._keeps(table, result.particles or 0)):
                    write_whole(table, unsaved.csv)
                result = replace(result, table_path=table, model_path=self._store_model(result.index, unsaved.model))
            write_record(self.record_path(result.index), self._record_of(unsaved, source), overwrite=self._resuming)
        except FileError as error:
            return failure(result.index, result.stack_path, result.key, error)
        return result

    def _keeps(self, table: Path, particles: int) -> bool:
        """Whether a table that is there already agrees with the new record. One that does not is set aside."""
        if not table.exists():
            return False
        if (rows := rows_in(table)) == particles:
            return True
        damaged = rows is None or rows < SAME_COUNT * particles
        with suppress(OSError, ValueError):
            damaged = rows is None or rows != read_stack_record(table.with_suffix(".json")).particles
        aside = set_aside(table, f"{table.name}.{'damaged' if damaged else 'earlier'}")
        fault = "is damaged" if damaged else f"has {rows} particles where the new fit has {particles}"
        self.notices.append(f"{table} {fault}, so a new table is written. The old one is saved as {aside.name}.")
        self.log(self.notices[-1])
        return False

    def _record_of(self, unsaved: Unsaved, source: Source | None) -> StackRecord:
        result = unsaved.result
        stack = result.stack_path
        record = StackRecord(
            **{name: getattr(result, name) for name in _STORED},
            stack=(stack.relative_to(self.path) if stack.is_relative_to(self.path) else stack).as_posix(),
            verdict=result.verdict,
            notes=result.notes,
            timings={f"{name}_s": round(moment - self._started, 4) for name, moment in unsaved.timings.items()},
            analysis=self._record.analysis if self._record else None,
        )
        if own := self._record and self._record.analysis_by_channel.get(str(result.channel)):
            record.analysis = own
            record.analysis_is_own = True
        if source:
            record.source = source
        if isinstance(result.error, Text) and result.error.remedy:
            record.error_parts = result.error.parts
        return record

    def _store_model(self, index: int, model: bytes | None) -> Path | None:
        """The model is only for viewing, so a table does not fail for want of it."""
        path = self.model_path(index)
        with suppress(OSError, FileError):
            if model:
                path.parent.mkdir(exist_ok=True)
                write_whole(path, model, overwrite=self._resuming)
                return path
        return None

    def stack_records(self, only: Container[int] | None = None) -> dict[int, StackRecord | None]:
        """By index. One that is damaged is None."""
        records: dict[int, StackRecord | None] = {}
        for path in (self.path / "particles").glob("*.json"):
            if path.stem.isdecimal() and (only is None or int(path.stem) in only):
                try:
                    records[int(path.stem)] = read_stack_record(path)
                except (OSError, ValueError):
                    records[int(path.stem)] = None
        return dict(sorted(records.items()))

    def result(self, stack: SavedStack, record: StackRecord | None) -> StackResult | None:
        """What `store` wrote, from the stack's record if that could be read. None if it was never analysed."""
        table = self.table_path(stack.index)
        model = self.model_path(stack.index)
        values: dict[str, Any] = {"table_path": table, "model_path": model if model.exists() else None}
        if record and record.error:
            values = {"error": Text(*record.error_parts) if record.error_parts else record.error}
        elif record:
            values |= {name: getattr(record, name) for name in _STORED}
            values["analysis_s"] = record.timings.get("analysis_end_s", 0) - record.timings.get("analysis_start_s", 0)
        elif not table.exists():  # which is whole without its record
            if not self.record_path(stack.index).exists():
                return None
            values = {"error": f"{self.record_path(stack.index)} is damaged."}
        if stack.source and stack.source.time_s is not None:  # which a record of format 1 does not know
            values["time_s"] = stack.source.time_s
        values |= vars(stack.key) | {"index": stack.index, "stack_path": stack.path}
        return StackResult(**values)


def package_versions() -> dict[str, str]:
    packages = {"python": platform.python_version()}
    for name in _RECORDED_PACKAGES:
        with suppress(PackageNotFoundError):
            packages[name] = version(name)
    return packages


class DamagedRecordError(FileError):
    """`session.json` cannot be read, though the rest of the session may be whole."""


def damaged_record(path: Path, error: Exception) -> DamagedRecordError:
    lost = "The run's plan and devices are" if path.with_name("stacks").is_dir() else "The list of its files is"
    return DamagedRecordError(f"{path} is damaged ({first_fault(error)}). {lost} lost with it.")


def rows_in(table: Path) -> int | None:
    """None if it cannot be read."""
    with suppress(FileError):
        return len(read_table(table))
    return None


def set_aside(path: Path, name: str) -> Path:
    """Rename a file that is in the way. No other is replaced by it."""
    aside = unused_name(path.with_name(name))
    try:
        patiently(lambda: path.rename(aside))
    except OSError as error:
        raise FileError(f"Cannot rename {path}: {error.strerror}. Close any program that has it open.") from error
    return aside


def unused_name(folder: Path) -> Path:
    """The folder itself if it does not exist yet; else the first of its numbered siblings that does not."""
    stem = folder.name
    # A number at its end is ours only if the name without it is there too: `phi-58` is followed by `phi-58-2`.
    if (numbered := re.fullmatch(r"(.+)-[1-9]\d{0,2}", stem)) and folder.with_name(numbered[1]).exists():
        stem = numbered[1]
    siblings = (folder.with_name(f"{stem}-{number}") for number in count(2))
    return next(name for name in chain([folder], siblings) if not name.exists())
