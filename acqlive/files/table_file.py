"""The particle table as CSV."""

import codecs
import csv
import io
import os
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from acqlive.errors import FileError
from acqlive.remedies import Remedy, Text
from acqlive_analysis.table import COLUMNS, STRUCTURE_COLUMNS

NEEDED = ("frame", "x", "y", "z", "flags")
_ADDED_LATER = ("species", "hard_radius", "t_plane")  # older tables lack them
_OF_A_SESSION = ("particle", "drift_x", "drift_y", "drift_z", "position", "channel", "time_point")
_WORDS = ("flags", "channel", "lattice")
_FORMULA = "[=+@-]"  # a spreadsheet would run a cell that begins so, unless an apostrophe comes first
_DELIMITERS = ",;\t|"
_EMPTY = {"", "nan", "na", "n/a", "#n/a", "null", "none"}
_LINES_BEFORE_HEADER = 20
_ROWS_AT_ONCE = 2500  # pandas holds the GIL meanwhile, and with it the window


def table_to_csv(table: pd.DataFrame, header: bool = True) -> bytes:
    """One format for the whole row is three times as quick as pandas, which formats each cell by itself."""
    formats = []
    cells: list[Any] = []
    for _, column in table.items():
        # Nine digits keep a nanometre in a millimetre, and a millisecond in a week.
        written = {"f": "%.9g", "i": "%d"}.get(column.dtype.kind)
        if written and not column.hasnans:
            formats.append(written)
            cells.append(column.tolist())
        else:
            codes, values = pd.factorize(column)  # an empty cell gets -1
            formats.append("%s")
            cells.append(
                np.array([*(written % each if written else _cell(str(each)) for each in values), ""], object)[codes]
            )
    row = ",".join(formats) + "\n"
    return "".join(
        [(",".join(map(_cell, table.columns)) + "\n") * header, *map(row.__mod__, zip(*cells, strict=True))]
    ).encode()


def _cell(text: str) -> str:
    text = re.sub(f"^(?='*{_FORMULA})", "'", text)
    return '"{}"'.format(text.replace('"', '""')) if re.search('[,"\r\n]', text) else text


def read_table(path: str | os.PathLike[str], warn: Callable[[str], object] = lambda _: None) -> pd.DataFrame:
    """Read a particle table that acqlive has written as CSV, also after a spreadsheet has saved it again.

    Columns go by their names. Semicolons, tabs, decimal commas and other encodings are recognised.

    Parameters
    ----------
    path : str or path
        Such as `particles/0000.csv` in a session.
    warn : callable, optional
        It is told of columns that are missing, and so are NaN.

    Returns
    -------
    DataFrame
        In µm, with the columns and types that `acqlive.locate` gives: a particle without flags has "", not NaN. Any
        columns of your own follow those.

    Raises
    ------
    FileError
        If the file is missing or cut short, lacks `frame`, `x`, `y`, `z` or `flags`, or has a cell that is no number.

    Examples
    --------
    >>> table = acqlive.read_table("run1/particles/0000.csv")
    """
    try:
        content = Path(path).expanduser().read_bytes()
        columns = _as_written(content)
        columns = _edited(content) if columns is None else columns
        table = _completed(columns)
    except (OSError, ValueError, csv.Error) as error:
        fault = f"Cannot read the table {path} ({getattr(error, 'strerror', None) or error})."
        raise FileError(
            Text(
                fault,
                " If you edited the table, undo the change. Or create the table again with ",
                Remedy("resume"),
                ".",
            )
        ) from error
    if lacking := [name for name in COLUMNS if name not in (*columns, *_ADDED_LATER)]:
        warn(f"The table {path} has no column for {', '.join(lacking)}. Those values are left empty.")
    return table


def _as_written(content: bytes) -> dict[str, np.ndarray] | None:
    """The columns, if the table has only our names, commas, whole rows and plain numbers. pandas is then quick."""
    header, first_row, *_ = *content[:4096].splitlines(), b"", b""
    names = header.decode("latin-1").split(",")
    commas = len(names) - 1
    ours = set(NEEDED) <= set(names) <= {*COLUMNS, *_OF_A_SESSION, "row", *STRUCTURE_COLUMNS} and len(
        set(names)
    ) == len(names)
    plain = content.endswith(b"\n") and b'"' not in content and b"\0" not in content
    if ours and plain and first_row.count(b",") == commas:
        with suppress(ValueError):  # pandas refuses a later row that is too long, and the count shows one that is short
            types = {name: object if name in _WORDS else float for name in names}
            empty = {name: [""] for name in names if name not in _WORDS}
            options: dict[str, Any] = {"dtype": types, "keep_default_na": False, "na_values": empty}
            table = pd.concat(pd.read_csv(io.BytesIO(content), chunksize=_ROWS_AT_ONCE, **options))
            if content.count(b",") == commas * (len(table) + 1) and not table["frame"].hasnans:
                return {name: table[name].to_numpy() for name in names}
    return None


def _decoded(content: bytes) -> str:
    """A wrong code page can spoil only the name of a channel, or a user's own words."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    if content[:40].count(0) > 10:
        return content.decode("utf-16-be" if content[0] == 0 else "utf-16-le")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def _name(name: str) -> str:
    plain = re.sub(r"[ -]", "_", name.lower())
    return plain if plain in COLUMNS else name


def cells_of(content: bytes, name_of: Callable[[str], str]) -> list[tuple[str, tuple[str, ...]]]:
    """Each column's heading and cells. The header is the first line that has several of our names, by `name_of`."""
    lines = io.StringIO(_decoded(content), newline="").readlines()
    for delimiters in (_DELIMITERS, " "):  # a title has spaces too
        for (start, line), delimiter in product(enumerate(lines[:_LINES_BEFORE_HEADER]), delimiters):
            cells = next(csv.reader([line.removeprefix("#")], delimiter=delimiter, skipinitialspace=True), [])
            names = [cell.strip().strip("\"'\ufeff") for cell in cells]
            if len(set(map(name_of, names)) & set(COLUMNS)) >= 3:
                return _under(names, lines[start + 1 :], delimiter)
    raise ValueError("it has no line with the column names")


def _under(names: list[str], lines: list[str], delimiter: str) -> list[tuple[str, tuple[str, ...]]]:
    rows = [row for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True) if "".join(row).strip(" \x1a")]
    if rows and len(rows[-1]) < len(names) and not lines[-1].endswith(("\n", "\r")):
        raise ValueError("its last line is incomplete")
    longest = max(map(len, rows), default=0)
    for number, row in enumerate(rows, 1):
        # A spreadsheet may leave out the empty cells at the end of a row, but a row that has lost others has shifted.
        if "".join(row[len(names) :]).strip() or (len(row) < min(longest, len(names)) and not row[-1].strip()):
            raise ValueError(f"row {number} has {len(row)} cells, but there are {len(names)} column names")
        row.extend([""] * (len(names) - len(row)))
    cells = zip(*rows, strict=False) if rows else [()] * len(names)
    return [(name, column) for name, column in zip(names, cells, strict=False) if name]


def _edited(content: bytes) -> dict[str, np.ndarray]:
    found = [(_name(heading), cells) for heading, cells in cells_of(content, _name)]
    names = [name for name, _ in found]
    if lacking := [name for name in NEEDED if name not in names]:
        raise ValueError(f"it has no column {lacking[0]}")
    if twice := [name for name in COLUMNS if names.count(name) > 1]:
        raise ValueError(f"it has two columns {twice[0]}")
    return columns_of(dict(found), {*COLUMNS} - {*_WORDS})


def columns_of(cells: dict[str, tuple[str, ...]], numeric: set[str]) -> dict[str, np.ndarray]:
    """However a spreadsheet has spelt their numbers. Those that need not be `numeric` are so if they can be."""
    texts = ["".join(own) for name, own in cells.items() if name in numeric]
    if all(any(mark in text for text in texts) for mark in ",."):
        raise ValueError("its numbers have both commas and points, and either could be the decimal separator")
    columns = {name: _numbers(name, own) if name in numeric else np.array(own, object) for name, own in cells.items()}
    for name in cells.keys() - {*numeric, *_WORDS}:
        with suppress(ValueError):
            columns[name] = _numbers(name, cells[name])
    return columns


def _completed(given: Mapping[str, np.ndarray]) -> pd.DataFrame:
    rows = len(given["frame"])
    columns: dict[str, Any] = dict.fromkeys(COLUMNS, np.full(rows, np.nan))
    # Without these two, it was written when all spheres were one solid species.
    columns |= {"species": np.zeros(rows), "hard_radius": given.get("radius", columns["radius"])}
    columns |= given
    for name in ("frame", "x", "y", "z", "species"):
        if (empty := np.isnan(columns[name])).any():
            raise ValueError(f"row {empty.argmax() + 1} has no {name}")
    for name in ("frame", "species", "position", "time_point", "row"):
        if name in columns and columns[name].dtype == float and (columns[name] % 1 == 0).all():
            columns[name] = columns[name].astype(int)
        elif name in COLUMNS:
            raise ValueError("a frame or a species is not a whole number")
    # A spreadsheet may have given the flags a capital.
    columns["flags"] = _words(columns["flags"], lambda cell: "" if cell.lower() in _EMPTY else cell.lower())
    if "channel" in columns:
        columns["channel"] = _words(columns["channel"], lambda cell: re.sub(f"^'(?='*{_FORMULA})", "", cell) or None)
    if "lattice" in columns:
        columns["lattice"] = _words(columns["lattice"], lambda cell: cell or None)
    return pd.DataFrame(columns)


def _words(cells: np.ndarray, tidy: Callable[[str], str | None]) -> pd.Series:
    codes, values = pd.factorize(cells)
    return pd.Series([tidy(each.strip()) for each in values], dtype=str).take(codes).reset_index(drop=True)


def _numbers(name: str, cells: tuple[str, ...]) -> np.ndarray:
    try:
        return np.array([float(cell or "nan") for cell in cells])
    except ValueError:
        return np.array([_number(name, row, cell) for row, cell in enumerate(cells, 1)])


def _number(name: str, row: int, cell: str) -> float:
    plain = cell.strip().replace(",", ".").replace("−", "-")
    try:
        return np.nan if plain.lower() in _EMPTY else float(plain)
    except ValueError:
        raise ValueError(f"in row {row}, {name} is {cell!r}, which is not a number") from None
