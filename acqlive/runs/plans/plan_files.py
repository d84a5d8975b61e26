"""Plans and lists of positions as files: useq's YAML and JSON, and Micro-Manager's position lists."""

import json
import locale
import os
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError
from useq import MDASequence, Position

from acqlive.errors import FileError
from acqlive.files.atomic import write_whole
from acqlive.files.session_record import first_fault

NAME = "plan.useq.json"
"""In a session's folder."""
_WRITTEN_BY_OTHERS = {"uid", "row", "col"}
Stages = dict[str, list[float]]
"""One position's coordinates, by the stage's label."""


class _Loader(yaml.SafeLoader):
    """YAML would keep the last of two equal keys, and read 010 as 8, 1:30 as 90, and 1e2 as text."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict:
        keys = [key.value for key, _ in node.value if isinstance(key, yaml.ScalarNode)]
        if node.flow_style and any(key.value[:1].isdigit() for key, value in node.value if value.value == ""):
            raise ValueError(f"line {node.start_mark.line + 1} has a decimal comma. Write a decimal point")
        _once_each([(key, None) for key in keys])
        return super().construct_mapping(node, deep)

    def construct_number(self, node: yaml.ScalarNode) -> object:
        if node.value.count(":") == 1:
            raise ValueError(f"{node.value} could be hours or minutes. Write it in seconds")
        return node.value if ":" in node.value else int(node.value)


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_number)
_Loader.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(r"[-+]?\d+\.?\d*[eE][-+]?\d+$"), "-+0123456789")


def read_sequence(path: str | os.PathLike[str]) -> MDASequence:
    path = Path(path).expanduser()
    return _validated(path / NAME if path.is_dir() else path, _content(path / NAME if path.is_dir() else path))


def sequence_to_json(sequence: MDASequence) -> bytes:
    """Metadata that JSON cannot hold, as other programs leave it, is kept as text."""
    return (sequence.model_dump_json(indent=2, exclude_none=True, fallback=str) + "\n").encode()


def write_positions(path: Path, positions: Sequence[Position]) -> None:
    """As a plan that has only these. It replaces a file of that name."""
    sequence = MDASequence(stage_positions=tuple(positions))
    write_whole(path, sequence.model_dump_json(indent=2, include={"stage_positions"}, exclude_none=True).encode(), True)


def read_positions(path: Path, xy_stage: str, focus_stage: str, warn: Callable[[str], object]) -> list[Position]:
    """Those of a plan, or of a list from Micro-Manager 1.4 or 2 or from pymmcore-widgets."""
    content = _content(path)
    if isinstance(content, list):
        content = {"stage_positions": content}
    if isinstance(content, dict) and content.keys() & {"map", "POSITIONS"}:
        try:
            listed = list(_in_version_2(content) if "map" in content else _in_version_1(content))
        except (LookupError, TypeError, ValueError) as error:
            raise FileError(f"{path} is not a complete position list ({first_fault(error)}). Save it again.") from error
        positions = [_on_stages(path, *each, xy_stage, focus_stage) for each in listed]
        if others := sorted({label for _, stages in listed for label in stages} - {xy_stage, focus_stage}):
            warn(f"{path.name} also has positions of {', '.join(others)}, which acqlive does not move.")
    else:
        sequence = _validated(path, content)
        positions = list(sequence.stage_positions)
        if sequence.grid_plan or any(each.sequence is not None or each.properties for each in positions):
            warn(f"Only the positions of {path.name} are used. Their grids, z plans and properties are ignored.")
        positions = [Position(x=each.x, y=each.y, z=each.z, name=each.name) for each in positions]
    if not positions:
        raise FileError(f"{path} contains no position.")
    return positions


def _in_version_2(content: dict) -> Iterator[tuple[str, Stages]]:
    for entry in content["map"]["StagePositions"]["array"]:
        devices = entry["DevicePositions"]["array"]
        stages = {each["Device"]["scalar"]: list(map(float, each["Position_um"]["array"])) for each in devices}
        yield entry.get("Label", {}).get("scalar", ""), stages


def _in_version_1(content: dict) -> Iterator[tuple[str, Stages]]:
    """A stage with one axis has its position under X."""
    for entry in content["POSITIONS"]:
        stages = {each["DEVICE"]: [float(each[axis]) for axis in "XY"[: each["AXES"]]] for each in entry["DEVICES"]}
        yield entry.get("LABEL", ""), stages


def _on_stages(path: Path, name: str, stages: Stages, xy_stage: str, focus_stage: str) -> Position:
    """One stage's numbers mean nothing on another."""
    if len(xy := stages.get(xy_stage, [])) != 2:
        raise FileError(
            f"In {path.name}, the position {name} is for {', '.join(stages) or 'no stage'}, but the XY stage of this "
            f"microscope is {xy_stage or 'missing'}. Load a list that was made with this configuration."
        )
    return Position(x=xy[0], y=xy[1], z=next(iter(stages.get(focus_stage, [])), None), name=str(name) or None)


def _content(path: Path) -> Any:
    try:
        raw = path.read_bytes()
        try:
            text = raw.decode(json.detect_encoding(raw))
        except UnicodeDecodeError:
            text = raw.decode("cp1252" if locale.getencoding().lower() == "utf-8" else locale.getencoding())
        if path.suffix.lower() in (".json", ".pos"):
            return json.loads(text, object_pairs_hook=_once_each)
        return yaml.load(text, _Loader)
    except OSError as error:
        raise FileError(f"Cannot read {path}: {error.strerror}.") from error
    except (ValueError, yaml.YAMLError) as error:
        raise FileError(f"{path} cannot be read as YAML or JSON: {' '.join(str(error).split())}.") from error


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    names = [name for name, _ in pairs]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"the key {twice[0]} is given twice")
    return dict(pairs)


def _validated(path: Path, content: Any) -> MDASequence:
    if not isinstance(content, dict):
        raise FileError(f"{path} is not a plan. A plan has keys such as z_plan and stage_positions.")
    try:
        sequence = MDASequence.model_validate(content)
    except (ValidationError, TypeError) as error:
        raise FileError(
            f"{path} is not a valid plan ({_likeliest_fault(error)}). Times are in s, and lengths in µm."
        ) from error
    if unused := next(_unused_keys(content, sequence.model_dump()), None):
        raise FileError(
            f"{path} has the key {unused}, which is not used in a plan. Correct its spelling, or remove it."
        )
    return sequence


def _likeliest_fault(error: Exception) -> str:
    """An entry is tried as each kind of plan in turn. That it lacks another kind's keys says little."""
    if isinstance(error, ValidationError) and (wrong := [each for each in error.errors() if each["type"] != "missing"]):
        where = ".".join(str(part) for part in wrong[0]["loc"] if str(part).islower() and "[" not in str(part))
        return f"{where}: {wrong[0]['msg']}".lstrip(": ")
    return first_fault(error)


def _unused_keys(given: Any, taken: Any, within: str = "") -> Iterator[str]:
    """useq passes over a key that it does not know, such as a misspelt one."""
    if isinstance(given, dict) and isinstance(taken, dict):
        for key, value in given.items():
            if key in taken:
                yield from _unused_keys(value, taken[key], f"{within}{key}.")
            elif value is not None and key not in _WRITTEN_BY_OTHERS:
                yield f"{within}{key}"
    elif isinstance(given, list) and isinstance(taken, dict):  # phases may be given as a bare list
        yield from _unused_keys(given, taken.get("phases"), within)
    elif isinstance(given, list) and isinstance(taken, list | tuple):
        for one, other in zip(given, taken, strict=False):
            yield from _unused_keys(one, other, within)
