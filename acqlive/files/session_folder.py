"""A session on disk: its record, stacks and tables."""

import json
import os
import platform
import re
from contextlib import suppress
from dataclasses import asdict, replace
from datetime import UTC, datetime
from importlib.metadata import PackageNotFoundError, version
from itertools import chain, count
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from filelock import BaseFileLock, FileLock, Timeout
from pydantic import TypeAdapter

from acqlive.errors import FileError
from acqlive.events import StackResult
from acqlive.files.atomic import whole_file, write_whole
from acqlive.pipeline.task import FIGURES, Analysed, Outcome, summarise
from acqlive_analysis import LocateSettings
from acqlive_analysis.quality.assessment import Quality
from acqlive_analysis.quality.verdict import Finding

FORMAT_VERSION = 1
_QUALITY: TypeAdapter[Quality | None] = TypeAdapter(Quality | None)
_RECORDED_PACKAGES = ("acqlive", "numpy", "scipy", "numba", "tifffile", "distributed", "pymmcore-plus", "pymmcore")


class SessionFolder:
    """Knows where everything goes. Nothing in it is ever overwritten."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser().absolute()
        self._started = 0.0
        self._lock: BaseFileLock | None = None
        self._analysis: dict[str, Any] | None = None

    def check_unused(self) -> None:
        if any((self.path / name).exists() for name in ("session.json", "stacks", "particles")):
            raise FileError(f"{self.path} holds a session already, and is left as it is. Choose another folder.")

    def create(self, started: float, settings: LocateSettings, record: dict[str, Any]) -> None:
        """Claim the folder and write `session.json`. All later times count from the Unix time `started`."""
        self.check_unused()
        self._started = started
        try:
            (self.path / "particles").mkdir(parents=True)  # fails if another acqlive has just done the same
            if "plan" in record:
                (self.path / "stacks").mkdir()
        except OSError as error:
            raise FileError(
                f"Cannot start a session in {self.path}: {error.strerror}. Choose another folder."
            ) from error
        self.lock()
        self._analysis = settings.record()
        packages = {"python": platform.python_version()}
        for name in _RECORDED_PACKAGES:
            with suppress(PackageNotFoundError):
                packages[name] = version(name)
        for name, image in settings.supplied_images().items():
            with whole_file(self.path / f"{name}.tif") as file:
                tifffile.imwrite(file, image, photometric="minisblack")
        head = {"format_version": FORMAT_VERSION, "started": datetime.fromtimestamp(started, UTC).isoformat()}
        _write_json(self.path / "session.json", head | record | {"analysis": settings.record(), "packages": packages})
        self.log(f"Started, by acqlive {packages.get('acqlive')}.")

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
            raise FileError(f"Cannot write in {self.path}: {error.strerror}. Copy it to where you can.") from error
        self._lock = lock

    def close(self) -> None:
        if self._lock:
            self._lock.release()

    def log(self, text: str) -> None:
        """Add a line to `session.log`. It is only for people, and nothing fails for want of it."""
        with suppress(OSError), (self.path / "session.log").open("a", encoding="utf-8", errors="replace") as file:
            file.write(f"{datetime.now().astimezone().isoformat(timespec='milliseconds')}  {' '.join(text.split())}\n")

    def reopen(self) -> dict[str, Any]:
        """Go on in a session that exists, and return its record."""
        path = self.path / "session.json"
        if not path.exists():
            raise FileError(f"{self.path} is not a session: it has no session.json. Choose the folder that holds one.")
        try:
            record = json.loads(path.read_bytes())
            if (version := record["format_version"]) <= FORMAT_VERSION:
                self._started = datetime.fromisoformat(record["started"]).timestamp()
                self._analysis = record["analysis"]
                return record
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

    def store(
        self,
        index: int,
        stack: Path,
        outcome: Outcome,
        timings: dict[str, float],
        source: dict[str, Any] | None = None,
        again: bool = False,
    ) -> StackResult:
        """Write a stack's table, if it has one, and the figures beside it. `timings` are Unix times.

        A failure to write becomes the result's error. `again` replaces the figures, but still no table.
        """
        table, stack = self.table_path(index), stack.absolute()
        result = summarise(index, stack, table, outcome)
        try:
            if isinstance(outcome, Analysed):
                if not (again and table.exists()):
                    write_whole(table, outcome.csv)
                timings = timings | {"analysis_start": outcome.started, "analysis_end": outcome.finished}
                result = replace(result, model_path=self._store_model(index, outcome.model, again))
            figures = {
                "frame": index,
                "stack": (stack.relative_to(self.path) if stack.is_relative_to(self.path) else stack).as_posix(),
                "error": result.error,
                **{key: getattr(result, name) for name, key in FIGURES.items()},
                "verdict": result.verdict,
                "findings": [asdict(finding) for finding in result.findings],
                **({"source": source} if source else {}),
                "timings": {f"{name}_s": round(moment - self._started, 4) for name, moment in timings.items()},
                "analysis": self._analysis,
                "quality": asdict(result.quality) if result.quality else None,
            }
            _write_json(table.with_suffix(".json"), figures, again)
        except FileError as error:
            result = StackResult(index, stack, error=str(error))
        self.log(
            f"Stack {index}: "
            + (f"not analysed. {result.error}" if result.error else f"{result.particles} particles. {result.verdict}")
        )
        return result

    def _store_model(self, index: int, model: bytes | None, again: bool) -> Path | None:
        """The model is only for viewing, so a table does not fail for want of it."""
        path = self.model_path(index)
        with suppress(OSError, FileError):
            if model:
                path.parent.mkdir(exist_ok=True)
                write_whole(path, model, again)
                return path
        return None

    def result(self, index: int, stack: Path) -> StackResult | None:
        """What `store` wrote; None for a stack that was never analysed."""
        table, model = self.table_path(index), self.model_path(index)
        try:
            figures = json.loads(table.with_suffix(".json").read_bytes())
            if figures["error"]:
                return StackResult(index, stack, error=str(figures["error"]))
            values: dict[str, Any] = {
                name: None if figures.get(key) is None else figures[key] + 0 for name, key in FIGURES.items()
            }
            values["quality"] = _QUALITY.validate_python(figures.get("quality"))
            values["findings"] = tuple(Finding(each["kind"], each["text"]) for each in figures.get("findings", ()))
            values["analysis_s"] = figures["timings"]["analysis_end_s"] - figures["timings"]["analysis_start_s"]
        except (OSError, ValueError, LookupError, TypeError) as error:
            if not table.exists():
                missing = isinstance(error, FileNotFoundError)
                return None if missing else StackResult(index, stack, error=f"{table.with_suffix('.json')} is damaged.")
            values = {}  # the table is whole without its figures
        return StackResult(index, stack, table, model_path=model if model.exists() else None, **values)


class DamagedRecordError(FileError):
    """`session.json` cannot be read, though the rest of the session may be whole."""


def damaged_record(path: Path, error: Exception) -> DamagedRecordError:
    return DamagedRecordError(
        f"{path} is damaged ({type(error).__name__}: {error}). The run's plan and devices are lost with it."
    )


def unused_name(folder: Path) -> Path:
    """The folder itself if it does not exist yet; else the first of its numbered siblings that does not."""
    stem = re.sub(r"(?<!\d)-\d{1,3}$", "", folder.name)  # the end of a date is no such number
    siblings = (folder.with_name(f"{stem}-{number}") for number in count(2))
    return next(name for name in chain([folder], siblings) if not name.exists())


def _write_json(path: Path, content: dict[str, Any], overwrite: bool = False) -> None:
    text = json.dumps(content, indent=2, default=lambda value: np.asarray(value).tolist())
    # A list of numbers keeps to one line. No text can match, as a string holds no raw line break.
    text = re.sub(r"\[\n[-+\d.,enul\s]+\]", lambda numbers: json.dumps(json.loads(numbers[0])), text)
    write_whole(path, (text + "\n").encode(), overwrite)
