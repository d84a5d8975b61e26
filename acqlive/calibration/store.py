"""Calibrations on disk: a folder for each, with its evidence. None is ever overwritten or deleted."""

import json
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import TypeVar

from acqlive.calibration.records import CALIBRATION, FORMAT_VERSION, Calibration, PsfCalibration
from acqlive.errors import FileError
from acqlive.files.atomic import make_folder, patiently, refuse_existing, write_whole
from acqlive.files.home import home
from acqlive.files.session_folder import unused_name
from acqlive.files.session_record import first_fault

NAME = "calibration.json"
RETIRED = "retired.json"
Record = TypeVar("Record", bound=Calibration)


def store_folder() -> Path:
    return home() / "calibrations"


def new_folder(record: Calibration) -> Path:
    return unused_name(store_folder() / f"{record.date.astimezone():%Y-%m-%d-%H%M%S}-{record.kind}")


def save(record: Record, evidence: Mapping[str, bytes], folder: Path) -> Record:
    """The record is written last, so that one without its evidence is never found."""
    folder = folder.expanduser().absolute()
    for name in (*evidence, NAME):
        refuse_existing(folder / name, "Choose another folder.")
    make_folder(folder)
    for name, content in evidence.items():
        write_whole(folder / name, content)
    write_whole(folder / NAME, (record.model_dump_json(indent=1, exclude={"folder"}) + "\n").encode())
    return record.model_copy(update={"folder": folder})  # type: ignore[return-value]


def read(path: Path) -> Calibration:
    try:
        content = json.loads(path.read_bytes())
        if (version := content["format_version"]) != FORMAT_VERSION:
            raise FileError(f"{path} has format version {version!r}, which this acqlive cannot read. Upgrade it.")
        return CALIBRATION.validate_python(content | {"folder": path.parent})
    except FileError:
        raise
    except (OSError, ValueError, LookupError, TypeError) as error:
        cause = first_fault(error)
    raise FileError(f"The calibration {path} is damaged ({cause}), and is not used. Calibrate again, and delete it.")


def read_psf(path: Path) -> PsfCalibration:
    """From its folder, or from the file in that."""
    file = path / NAME if path.is_dir() else path
    if not (file.suffix == ".json" and file.is_file() and isinstance(record := read(file), PsfCalibration)):
        raise FileError(f"{path} contains no saved PSF. Give the folder that was named when the PSF was saved.")
    return record


def saved(warn: Callable[[str], object], retired_too: bool = False) -> list[Calibration]:
    """The newest first."""
    records = []
    names = (NAME, RETIRED) if retired_too else (NAME,)
    for path in (path for name in names for path in store_folder().glob(f"*/{name}")):
        try:
            records.append(read(path))
        except FileError as error:
            warn(str(error))
    return sorted(records, key=lambda record: record.date.timestamp(), reverse=True)


def retire(record: Calibration) -> None:
    """It stays on disk, under a name that is not looked for."""
    _rename(record, NAME, RETIRED)


def restore(record: Calibration) -> None:
    _rename(record, RETIRED, NAME)


def _rename(record: Calibration, old: str, new: str) -> None:
    assert record.folder
    try:
        if (record.folder / old).exists():
            patiently(partial((record.folder / old).replace, record.folder / new))
    except OSError as error:
        raise FileError(f"Cannot change the calibration in {record.folder}: {error.strerror}.") from error
