"""The particle table as CSV."""

import codecs
import csv
import io
import os
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from acqlive.errors import FileError
from acqlive_analysis.table import COLUMNS

NEEDED = ("frame", "x", "y", "z", "flags")
_ADDED_LATER = ("species", "hard_radius", "t_plane")  # older tables lack them
_DELIMITERS = ",;\t|"
_EMPTY = {"", "nan", "na", "n/a", "#n/a", "null", "none"}
_LINES_BEFORE_HEADER = 20


def table_to_csv(table: pd.DataFrame) -> bytes:
    # Nine digits keep a nanometre in a millimetre, and a millisecond in a week.
    return table.to_csv(index=False, float_format="%.9g", lineterminator="\n").encode()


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
        columns = _cells(_decoded(Path(path).expanduser().read_bytes()))
        table = _typed(columns)
    except (OSError, ValueError, csv.Error) as error:
        cause = getattr(error, "strerror", None) or error
        raise FileError(
            f"Cannot read the table {path} ({cause}). Undo that change, or let `acqlive resume` make it anew."
        ) from error
    if lacking := [name for name in COLUMNS if name not in (*columns, *_ADDED_LATER)]:
        warn(f"The table {path} has lost {', '.join(lacking)}, which is left empty.")
    return table


def _decoded(content: bytes) -> str:
    """All that acqlive writes is ASCII, so a wrong code page can spoil only a user's own words."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    if content[:40].count(0) > 10:
        return content.decode("utf-16-be" if content[0] == 0 else "utf-16-le")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def _name(cell: str) -> str:
    name = cell.strip().strip("\"'\ufeff")
    plain = re.sub(r"[ -]", "_", name.lower())
    return plain if plain in COLUMNS else name


def _cells(text: str) -> dict[str, tuple[str, ...]]:
    """By column. The header is the first line that has several of our names, whatever stands between them."""
    lines = io.StringIO(text, newline="").readlines()
    for start, line in enumerate(lines[:_LINES_BEFORE_HEADER]):
        for delimiter in _DELIMITERS:
            names = [_name(cell) for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
            if len(set(names) & set(COLUMNS)) >= 3:
                return _under(names, lines[start + 1 :], delimiter)
    raise ValueError("it has no line with the columns' names")


def _under(names: list[str], lines: list[str], delimiter: str) -> dict[str, tuple[str, ...]]:
    if lacking := [name for name in NEEDED if name not in names]:
        raise ValueError(f"it has no column {lacking[0]}")
    if twice := [name for name in COLUMNS if names.count(name) > 1]:
        raise ValueError(f"it has two columns {twice[0]}")
    rows = [row for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True) if "".join(row).strip(" \x1a")]
    if rows and len(rows[-1]) < len(names) and not lines[-1].endswith(("\n", "\r")):
        raise ValueError("its last line is cut short")
    longest = max(map(len, rows), default=0)
    for number, row in enumerate(rows, 1):
        # A spreadsheet may leave out the empty cells at the end of a row, but a row that has lost others has shifted.
        if "".join(row[len(names) :]).strip() or (len(row) < min(longest, len(names)) and not row[-1].strip()):
            raise ValueError(f"row {number} has {len(row)} cells under {len(names)} names")
        row.extend([""] * (len(names) - len(row)))
    cells = zip(*rows, strict=False) if rows else [()] * len(names)
    return {name: column for name, column in zip(names, cells, strict=False) if name}


def _typed(columns: dict[str, tuple[str, ...]]) -> pd.DataFrame:
    texts = {name: "".join(columns[name]) for name in COLUMNS if name in columns and name != "flags"}
    if all(any(mark in text for text in texts.values()) for mark in ",."):
        raise ValueError("its numbers have both commas and points, and either could be the decimal one")
    table = pd.DataFrame({name: _numbers(name, columns[name]) for name in texts}, columns=COLUMNS, dtype=float)
    if "species" not in columns:  # it was written when all spheres were one solid species
        table["species"] = 0
    if "hard_radius" not in columns:
        table["hard_radius"] = table["radius"]
    for name in ("frame", "x", "y", "z", "species"):
        if (empty := table[name].isna()).any():
            raise ValueError(f"row {empty.argmax() + 1} has no {name}")
    if (table[["frame", "species"]] % 1).any(axis=None):
        raise ValueError("a frame or a species is no whole number")
    flags = (cell.strip().lower() for cell in columns["flags"])  # a spreadsheet may have given them a capital
    table["flags"] = pd.Series(["" if words in _EMPTY else words for words in flags], dtype=str)
    for name in [name for name in columns if name not in COLUMNS]:
        try:
            table[name] = _numbers(name, columns[name])
        except ValueError:
            table[name] = columns[name]
    return table.astype({"frame": int, "species": int})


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
        raise ValueError(f"in row {row}, {name} is {cell!r}, which is no number") from None
