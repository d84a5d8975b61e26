"""The JSON files of a session: `session.json`, and the record beside each stack's table.

A key that these models do not know is passed over, so one can be added without a new format version.
"""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from acqlive.files.atomic import write_whole
from acqlive.files.stack_key import Channel, StackKey
from acqlive.files.stage_position import StagePosition
from acqlive_analysis import Finding, Quality, Remedy

FORMAT_VERSION = 2
Voxel = tuple[float, float, float]


class _Record(BaseModel):
    model_config = ConfigDict(populate_by_name=True)


class Source(_Record):
    """One channel of one series, in a file outside the session; or one time point of that."""

    path: str
    relative_path: str | None = None
    """From the session's folder, which still holds after the two have moved together."""
    series: int | None
    channel: int | None
    voxel_um: Voxel | None
    """None only if it has been lost with `session.json`."""
    axes: str | None = None
    """As the user has named them."""
    frames: int = 1
    frame: int = 0
    stamp: tuple[int, ...] = ()
    checksum: str | None = None
    """These two tell whether a watched file has changed."""
    key: StackKey = StackKey()
    """Of that frame. Format 1 lacks it, and all that follows."""
    by_acqlive: bool = False
    """Whether the file itself has its key."""
    stated_position: int | None = None
    """By the file or its name."""
    numbers: tuple[float, ...] = ()
    """Those in its name that put it in order among the files of its series."""
    time_s: float | None = None
    """As its name says."""


class Watched(_Record):
    path: str = ""
    choices: dict[str, Any] = {}
    """The voxel size, channel and series that were asked for."""


class SessionRecord(_Record):
    """It has a `plan` if it was acquired, and otherwise `sources` or `watched`."""

    format_version: int
    started: str
    """In ISO 8601. All other times count from it."""
    note: Any = ""
    plan: dict[str, Any] | None = None
    experiment: dict[str, Any] | None = None
    devices: dict[str, Any] | None = None
    calibration: dict[str, Any] | None = None
    sources: list[Source] | None = None
    watched: Watched | None = None
    analysis: dict[str, Any]
    analysis_by_channel: dict[str, dict[str, Any] | None] = {}
    """None for a channel that is saved, and not analysed."""
    packages: dict[str, str] = {}


class StackRecord(_Record):
    """Its fields are named as those of a `StackResult`, and its keys by their aliases."""

    index: int = Field(0, alias="frame")
    position: int | None = None
    """Format 1 has no keys."""
    channel: Channel = None
    time_point: int = 0
    stack: str = ""
    error: str | None
    error_parts: tuple[str | Remedy, ...] = ()
    """The same, if it has a remedy."""
    particles: int | None = None
    error_xy_um: float | None = Field(None, alias="median_error_xy_um")
    error_z_um: float | None = Field(None, alias="median_error_z_um")
    volume_fraction: float | None = None
    time_s: float | None = None
    scan_s: float | None = None
    stage: StagePosition | None = None
    started_from: int | None = None
    verdict: str | None = None
    findings: tuple[Finding, ...] = ()
    notes: list[str] = []
    source: Source | None = None
    timings: dict[str, float] = {}
    """Seconds from the session's start."""
    analysis: dict[str, Any] | None = None
    """The settings again, in case `session.json` is lost."""
    analysis_is_own: bool = False
    """Whether they are those of its channel alone."""
    quality: Quality | None = None


def read_stack_record(path: Path) -> StackRecord:
    """Raises `OSError` or `ValueError`."""
    return StackRecord.model_validate(json.loads(path.read_bytes()))


def write_record(path: Path, record: BaseModel, overwrite: bool = False) -> None:
    """Only the fields that were set are written."""
    content = record.model_dump(by_alias=True, exclude_unset=True, warnings=False)
    text = json.dumps(content, indent=2, default=lambda value: np.asarray(value).tolist())
    # A list of numbers keeps to one line. No text can match, as a string holds no raw line break.
    text = re.sub(r"\[\n[-+\d.,enul\s]+\]", lambda numbers: json.dumps(json.loads(numbers[0])), text)
    write_whole(path, (text + "\n").encode(), overwrite)


def first_fault(error: Exception) -> str:
    """What is wrong with a JSON file, in one line."""
    if not isinstance(error, ValidationError):
        return f"{type(error).__name__}: {error}"
    fault = error.errors()[0]
    return f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}"
