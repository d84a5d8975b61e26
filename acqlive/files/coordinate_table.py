"""A table of coordinates from any program, in µm and seconds. No unit is ever assumed."""

import csv
import os
import re
from contextlib import suppress
from pathlib import Path
from unicodedata import normalize

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from acqlive.errors import FileError
from acqlive.files.table_file import cells_of, columns_of
from acqlive.remedies import Remedy, Text
from acqlive_analysis.settings import per_axis
from acqlive_analysis.table import COLUMNS, COVARIANCE_COLUMNS

PIXELS = "px"
IN_UM = {"um": 1.0, "nm": 1e-3, "mm": 1e3, "m": 1e6}
IN_SECONDS = {"s": 1.0, "ms": 1e-3, "min": 60.0, "h": 3600.0}
_SPELLINGS = {
    "um": "[uµμ]m|microns?|micromet(?:er|re)s?",
    "nm": "nm|nanomet(?:er|re)s?",
    "mm": "mm|millimet(?:er|re)s?",
    "m": "m|met(?:er|re)s?",
    PIXELS: "px|pix|pixels?|voxels?",
    "s": "s|secs?|seconds?",
    "ms": "ms|msec|milliseconds?",
    "min": "min|minutes?",
    "h": "h|hours?",
}
_NEEDED = ("frame", "x", "y", "z")
_TIMES = ("t", "t_plane")
_SIZES = ("radius", "radius_error", "hard_radius", "diameter")
_NAMES = (*_NEEDED, *_TIMES, *_SIZES, *COVARIANCE_COLUMNS, "flags", "position", "channel", "time_point")
_HEADING = re.compile(
    rf"(?:pos(?:ition)?_?(?=[xyzt]))?(time|{'|'.join(sorted(_NAMES, key=len, reverse=True))})(?:_?pos(?:ition)?)?"
    rf"(?:_?[(\[](.*)[)\]]|(?:_|_?/_?|_in_|(?<=[xyz])(?=[uµμn]m))({'|'.join(_SPELLINGS.values())}))?"
)
_COUNTS_STACKS = re.compile("frame|stack|time|step|snap|volume|image|file")
_NUMERIC = (*_NEEDED, *_SIZES, *COVARIANCE_COLUMNS)
_OF_ACQLIVE = {"cov_zz", "radius_error", "flags"}
_ROWS_OF_HEADINGS = 3  # under the first, as TrackMate writes them. The last has the units


def read_coordinates(
    source: pd.DataFrame | str | os.PathLike[str],
    unit: str | None = None,
    voxel: ArrayLike | None = None,
    time_unit: str | None = None,
    timed: bool = True,
    has_frames: bool = True,
) -> pd.DataFrame:
    """The columns that acqlive knows get its names and units, and the others stay as they are.

    Unless it has to be `timed`, times of an unknown unit keep the heading `t_as_given`. Unless it `has_frames`, a
    table without that column is one frame.
    """
    what = "the table" if isinstance(source, pd.DataFrame) else f"the table {source}"
    try:
        columns = _from_frame(source) if isinstance(source, pd.DataFrame) else _from_file(Path(source))
        if columns and not has_frames and all(_parsed(heading)[0] != "frame" for heading, _ in columns):
            _check_one_frame(columns, what)
            columns.insert(0, ("frame", np.zeros(len(columns[0][1]))))
        table, units = _named(columns)
    except (OSError, ValueError, csv.Error) as error:
        fault = f"Cannot read {what} ({getattr(error, 'strerror', None) or error})."
        raise FileError(
            f"{fault} It needs one row for each particle, with the columns {'frame, ' * has_frames}x, y and z."
        ) from error
    if set(table) >= _OF_ACQLIVE:
        units = {name: own or ("s" if name in _TIMES else "um") for name, own in units.items()}
    _to_um(table, units, unit, voxel, what)
    _to_seconds(table, units, time_unit, timed, what)
    return table


def names_a_table(path: Path) -> bool:
    """A session may be named by one of its JSON files."""
    return path.suffix.lower() != ".json" if path.is_file() else path.suffix.lower() == ".csv" and not path.is_dir()


def check_no_units(session: object, *units: object) -> None:
    if any(unit is not None for unit in units):
        raise FileError(
            f"{session} is a session, so its units are already known. Give units only for a table from another program."
        )


def with_all_columns(table: pd.DataFrame) -> pd.DataFrame:
    """From `read_coordinates` to a particle table of one species."""
    places = [name for name in ("position", "channel", "frame", "x", "y", "z") if name in table]
    if (twice := table.duplicated(places)).any():
        raise FileError(
            f"Row {twice.argmax() + 1} of the table has the same position as an earlier row. Remove one of the two "
            "rows."
        )
    whole = table.reindex(columns=[*COLUMNS, *table.columns.difference(list(COLUMNS))])
    if "diameter" in table:
        whole["radius"] = whole["radius"].fillna(table["diameter"] / 2)
    if (whole["radius"] <= 0).any():
        raise FileError(
            f"Row {(whole['radius'] <= 0).argmax() + 1} of the table has a radius of 0 or less. If the radius is "
            "unknown, leave that cell empty."
        )
    if whole["cov_zz"].notna().any():
        whole = whole.fillna({"cov_xy": 0, "cov_xz": 0, "cov_yz": 0})
    return whole.assign(flags=whole["flags"].astype(str).fillna("").str.lower(), species=0)


def _check_one_frame(columns: list[tuple[str, np.ndarray]], what: str) -> None:
    """Several stacks that were taken for one would have each sphere as its own nearest neighbour."""
    for heading, values in columns:
        counts_stacks = _parsed(heading)[0] in ("t", "time_point") or _COUNTS_STACKS.search(heading.lower())
        if counts_stacks and 1 < (count := pd.Series(values).nunique()) < len(values) / 4:
            fault = f"The column {heading} of {what} has {count} different values, so it may contain several stacks."
            raise FileError(
                f"{fault} If so, rename that column to frame. If not, add a column frame with 0 in each row."
            )


def _parsed(heading: str) -> tuple[str, str | None]:
    """Our name for it and its unit, or else itself."""
    if not (found := _HEADING.fullmatch(re.sub(r"[\s.-]+", "_", normalize("NFKC", heading).strip().lower()))):
        return heading, None
    unit = (found[2] or found[3] or "").strip("_")
    return "t" if found[1] == "time" else found[1], _unit(unit) if unit else None


def _unit(word: str) -> str:
    return next((unit for unit, spelling in _SPELLINGS.items() if re.fullmatch(spelling, word.lower())), word)


def _from_frame(table: pd.DataFrame) -> list[tuple[str, np.ndarray]]:
    """trackpy may keep the frame in the index."""
    table = table.reset_index([name for name in table.index.names if name is not None and name not in table])
    return [(str(heading), column.to_numpy()) for heading, column in table.items()]


def _from_file(path: Path) -> list[tuple[str, np.ndarray]]:
    found = cells_of(path.expanduser().read_bytes(), lambda heading: _parsed(heading)[0])
    rows = zip(
        *(cells[: _ROWS_OF_HEADINGS + 1] for heading, cells in found if _parsed(heading)[0] in _NEEDED), strict=True
    )
    further = next((number for number, row in enumerate(rows) if re.search(r"\d", "".join(row))), 0)
    cells = {}
    for heading, column in found:
        name, unit = _parsed(heading)
        if further and name in _NAMES and not unit and _unit(word := column[further - 1].strip("()[] ")) in _SPELLINGS:
            heading = f"{heading} ({word})"
        if heading in cells:
            raise ValueError(f"it has two columns {heading}")
        cells[heading] = column[further:]
    numeric = {heading for heading in cells if _parsed(heading)[0] in _NUMERIC}
    return list(columns_of(cells, numeric).items())


def _named(columns: list[tuple[str, np.ndarray]]) -> tuple[pd.DataFrame, dict[str, str | None]]:
    """Of `x` and `x (µm)`, the one with a true unit is taken."""
    parsed = [_parsed(heading) for heading, _ in columns]
    with_unit = {name for name, unit in parsed if unit in (*IN_UM, *IN_SECONDS)}
    named = {}
    units = {}
    for (heading, values), (name, unit) in zip(columns, parsed, strict=True):
        if name in with_unit and unit not in (*IN_UM, *IN_SECONDS):
            name = f"{heading}_as_given"
        if name in named:
            raise ValueError(f"it has two columns for {name}")
        named[name] = values
        units[name] = unit
    if lacking := [name for name in _NEEDED if name not in named]:
        raise ValueError(f"it has no column {lacking[0]}")
    table = pd.DataFrame(named)
    for name in (name for name in _NUMERIC if name in table):
        table[name] = pd.to_numeric(table[name]).astype(float)
        if name in _NEEDED and (empty := ~np.isfinite(table[name])).any():
            raise ValueError(f"row {empty.argmax() + 1} has no {name}")
    if (table["frame"] % 1).any():
        raise ValueError("a frame is not a whole number")
    for name in table.select_dtypes(float).columns.difference([*"xyz", *_TIMES, *_SIZES, *COVARIANCE_COLUMNS]):
        if (table[name] % 1 == 0).all() and (table[name].abs() < 2**53).all():
            table[name] = table[name].astype(np.int64)
    return table, units


def _to_um(
    table: pd.DataFrame, units: dict[str, str | None], unit: str | None, voxel: ArrayLike | None, what: str
) -> None:
    if unit and _unit(unit) not in (*IN_UM, PIXELS):
        raise FileError(f"The unit of length must be one of {', '.join(IN_UM)}, not {unit}.")
    given = _unit(unit) if unit else None if voxel is None else PIXELS
    if voxel is not None and given != PIXELS:
        raise FileError(Text("Give either ", Remedy("unit"), " or ", Remedy("voxel"), ", not both."))
    pixels = Remedy("voxel", ("Z", "Y", "X"))

    def factor(name: str, axis: str) -> float:
        own = units[name] or units[axis] or given
        if given and units[axis] not in (None, given):
            raise FileError(
                f"In {what}, {axis} is in {units[axis]}, and not in {given}. Give no unit, or correct the heading of "
                "that column."
            )
        if own == PIXELS and voxel is not None:
            return float(per_axis("voxel size", voxel)["zyx".index(axis)])
        if own == PIXELS:
            raise FileError(Text(f"In {what}, {name} is in pixels. Give the voxel size in µm", " with ", pixels, "."))
        if own not in IN_UM:
            fault = f"The unit of {name} in {what} is not known" + f": its heading says {own}" * bool(own)
            mend = Text(
                "Give ",
                Remedy("unit", "um"),
                " (or nm, mm or m). If the lengths are in pixels, give ",
                pixels,
                ", in µm.",
            )
            raise FileError(
                Text(fault, ". ", f"Write one of {', '.join(IN_UM)} or px in the heading." if own else mend)
            )
        return IN_UM[own]

    factors = {axis: factor(axis, axis) for axis in "xyz"}
    factors |= {name: factor(name, "x") for name in _SIZES if name in table}
    factors |= {name: factors[name[-2]] * factors[name[-1]] for name in COVARIANCE_COLUMNS if name in table}
    for name, value in factors.items():
        table[name] *= value


def _to_seconds(table: pd.DataFrame, units: dict[str, str | None], unit: str | None, timed: bool, what: str) -> None:
    if unit and _unit(unit) not in IN_SECONDS:
        raise FileError(f"The unit of time must be one of {', '.join(IN_SECONDS)}, not {unit}.")
    own = units.get("t") or (unit and _unit(unit))
    if unit and own != _unit(unit):
        raise FileError(
            f"In {what}, the time is in {own}, and not in {unit}. Give no unit, or correct the heading of that column."
        )
    times = None
    with suppress(KeyError, ValueError, TypeError):
        times = pd.to_numeric(table["t"]) if table["t"].dtype.kind not in "mM" else None
    interval = Text("the seconds from one frame to the next with ", Remedy("interval"), ".")
    if times is None or not np.isfinite(times).all():
        if timed:
            raise FileError(Text(f"There is no column t in {what} with a number for each row's time. Give ", interval))
    elif own in IN_SECONDS:
        for name in (name for name in _TIMES if name in table):
            table[name] = pd.to_numeric(table[name]) * IN_SECONDS[own]
        return
    elif timed:
        mend = Text("Give ", Remedy("time_unit", "s"), " (or ms, min or h), or ", interval)
        raise FileError(Text(f"The unit of the time in {what} is not known. ", mend))
    if "t" in table and table["t"].notna().any():
        table.columns = pd.Index([f"{name}_as_given" if name in _TIMES else name for name in table.columns])
