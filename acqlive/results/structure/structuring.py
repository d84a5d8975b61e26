"""`acqlive structure`: measure the structure of a session or of a table, and keep it beside the tables."""

import json
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pydantic import TypeAdapter

from acqlive.errors import FileError
from acqlive.files.atomic import checksum, make_folder, names_a_file, refuse_existing, whole_file, write_whole
from acqlive.files.coordinate_table import check_no_units, names_a_table, read_coordinates, with_all_columns
from acqlive.files.saved_session import SavedSession, open_session
from acqlive.files.stack_key import Channel, several_series
from acqlive.files.table_file import table_to_csv
from acqlive.files.time_series import series_of
from acqlive.remedies import Text, advice
from acqlive.results.charts import new_folder_for_charts
from acqlive.results.structure.choices import Choices, GivenDiameters, by_channel
from acqlive.results.structure.measurer import Known, Measurer
from acqlive.results.structure.outcome import Structure, findings_of
from acqlive_analysis import AnalysisError
from acqlive_analysis.structure.measuring import Measured
from acqlive_analysis.structure.order import CrystalTest
from acqlive_analysis.structure.region import GivenRegion, region_of
from acqlive_analysis.table import STRUCTURE_COLUMNS

TABLE = "structure.csv"
RECORD = "structure.json"
Tables = tuple[pd.DataFrame, pd.DataFrame]
"""Of the spheres, and of the pairs."""


@dataclass(frozen=True)
class Kept:
    """What a session keeps of the last `structure`."""

    given: Choices = field(default_factory=Choices)
    checksums: list[int] = field(default_factory=list)
    """Of the two tables, as they were written."""
    known: Known = field(default_factory=dict)


def structure(
    session: str | os.PathLike[str] | pd.DataFrame,
    *,
    region: GivenRegion = None,
    hard_diameter: GivenDiameters = None,
    neighbours: int = CrystalTest.neighbours,
    least_bonds: int = CrystalTest.least_bonds,
    least_product: float = CrystalTest.least_product,
    interval: float | None = None,
    unit: str | None = None,
    voxel: ArrayLike | None = None,
    time_unit: str | None = None,
    out: str | os.PathLike[str] | None = None,
    charts: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    warn: Callable[[str], object] = warnings.warn,
) -> Structure:
    """Find the crystallites, the contacts between spheres, the volume fraction against depth, and S(q).

    A session's spheres are written to its `structure.csv`, and their near pairs to `structure-pairs.csv`. From then on
    its exports have the same columns, and its report goes by the same choices.

    Parameters
    ----------
    session : str, path or DataFrame
        A folder that was written by `acquire`, `watch`, `locate` or the window. Or a table from any program, as a CSV
        file or a DataFrame, with the columns `x`, `y` and `z`. Its `frame`, `t`, `radius` and errors are used too.
    region : Region or dict, optional
        Only the spheres in this box, such as `{"z": (2, 10)}`, in µm. Those around it still count as their neighbours.
    hard_diameter : float, sequence or dict, optional
        In µm, with any undyed shell: one for each species, or a dict by channel. A table without radii needs it.
    neighbours : int, default 12
        How many nearest neighbours make up a sphere's q₄, q₆ and w₆.
    least_bonds : int, default 7
        A sphere is crystalline if at least so many of them are ordered like itself.
    least_product : float, default 0.7
        Two spheres are ordered alike if the product of their normalised q₆ vectors exceeds this.
    interval : float, optional
        Seconds from one stack to the next, in place of the files' own times.
    unit : {'um', 'nm', 'mm', 'm'}, optional
        Of a table's lengths, unless its headings say it, as "x (nm)" does.
    voxel : float or (z, y, x), optional
        The voxel size in µm, if a table's coordinates are in pixels.
    time_unit : {'s', 'ms', 'min', 'h'}, optional
        Of a table's column `t` or `time`, unless its heading says it.
    out : str or path, optional
        A `.csv` file or a folder, in place of the session's. The pairs go beside it. A table's are written only here.
    charts : str or path, optional
        A new folder for the charts, each as PNG, SVG and CSV.
    overwrite : bool, default False
        Replace the files if they exist. A session's own are replaced anyway, if they are as acqlive wrote them.
    warn : callable, default warnings.warn
        It gets the text of each warning, and of each finding.

    Returns
    -------
    Structure
        Its `stacks` have the figures, its `table` the spheres, and its `pairs` the gaps.

    Raises
    ------
    FileError
        If the session has no table, if a table lacks its unit, or if `out` exists.

    Examples
    --------
    >>> found = acqlive.structure("run1")
    >>> growth = {stack.time_s: stack.largest_crystallite for stack in found.stacks}
    >>> crystal = found.table.query("crystalline == 1")

    From a table that has only coordinates, and only near the cover slip:

    >>> table = found.table[["frame", "x", "y", "z"]]
    >>> found = acqlive.structure(table, unit="um", hard_diameter=2, region={"z": (0, 6)})
    """
    choices = Choices(CrystalTest(neighbours, least_bonds, least_product), region_of(region), by_channel(hard_diameter))
    if interval is not None and not 0 < interval < np.inf:
        raise AnalysisError(f"The interval must be a positive time in seconds, not {interval:g}.")
    folder = new_folder_for_charts(charts)
    if isinstance(session, pd.DataFrame) or names_a_table(Path(session).expanduser()):
        paths = _paths(out, overwrite, None if isinstance(session, pd.DataFrame) else Path(session)) if out else None
        table = read_coordinates(session, unit, voxel, time_unit, timed=False, has_frames=False)
        found = _of_a_table(table, choices, interval)
        if paths and found._tables:
            _write(paths, iter([found._tables]))
            found = replace(found, table_path=paths[0], pairs_path=paths[1])
    else:
        check_no_units(session, unit, voxel, time_unit)
        saved = open_session(session)
        for warning in saved.warnings:
            warn(warning)
        found = write_structure(saved, choices, interval, out, overwrite, warn)
    for finding in found.findings:
        warn(advice(finding))
    if folder:
        from acqlive.results.chart_files import write_structure_charts  # matplotlib is slow to import

        write_structure_charts(found, folder)
    return found


def kept_in(session: Path) -> Kept | None:
    """None if the structure has not been asked for, or its record is damaged."""
    with suppress(OSError, ValueError, TypeError):
        return TypeAdapter(Kept).validate_json((session / RECORD).read_bytes())
    return None


def measurer_of(session: SavedSession, choices: Choices | None = None) -> Measurer:
    """By default with the choices of the last `structure`."""
    kept = kept_in(session.path) or Kept()
    return Measurer(session.analysis, choices or kept.given, kept.known)


def write_structure(
    session: SavedSession,
    choices: Choices,
    interval_s: float | None,
    out: str | os.PathLike[str] | None,
    overwrite: bool,
    warn: Callable[[str], object],
) -> Structure:
    """One stack is in memory at a time."""
    own = _paths(session.path, overwrite=True)
    paths = _paths(out, overwrite=True) if out else own
    kept = kept_in(session.path) if paths == own else None
    for path in paths:
        if not overwrite and path.exists() and not (kept and checksum(path) in kept.checksums):
            refuse_existing(path)
    moments = [(series, each) for series in series_of(session.stacks) for each in series.moments]
    results = [((series.position, series.channel), each.result) for series, each in moments if each.result.table_path]
    if not results:
        raise FileError(f"{session.path} has no particle table. Analyse its stacks first.")
    choices.check_channels([result.channel for _, result in results])
    measurer = Measurer(session.analysis, choices)
    last: dict[tuple[int, Channel], Measured] = {}
    several = several_series(stack.key for stack in session.stacks)

    def each_stack() -> Iterator[Tables]:
        for key, result in results:
            try:
                table = measurer.table_of(result)
            except FileError as error:
                warn(Text(error))
                measurer.take_in(result)
                continue
            last[key] = measured = measurer.measure(result, table)
            yield _tables(result.key.in_table(table) if several else table, measured, {"frame": result.index})
        if not measurer.known:
            raise FileError(f"No table of {session.path} can be used.")

    _write(paths, each_stack())
    if paths == own:
        record = TypeAdapter(Kept).dump_python(Kept(choices, list(map(checksum, paths)), measurer.known), mode="json")
        write_whole(session.path / RECORD, (json.dumps(record) + "\n").encode(), overwrite=True)
    found = measurer.structure(session.stacks, interval_s)
    return replace(found, table_path=paths[0], pairs_path=paths[1], _last=last)


def _of_a_table(table: pd.DataFrame, choices: Choices, interval_s: float | None) -> Structure:
    """Each frame of each position and channel is a stack."""
    keys = [name for name in ("position", "channel") if name in table]
    whole = with_all_columns(table)
    if table.empty:
        raise FileError("The table has no rows.")
    if not choices.hard_diameters and 0 < (lacking := whole["radius"].isna()).sum() < len(whole):
        whole["radius_error"] = whole["radius_error"].mask(lacking, whole["radius"].std())
        whole["radius"] = whole["radius"].fillna(whole["radius"].median())
    choices.check_channels(whole["channel"].tolist() if "channel" in table else [None])
    given = table.rename(columns={name: f"{name}_as_given" for name in ("row", *STRUCTURE_COLUMNS)})
    stacks, parts, last = [], [], {}
    for _, series in whole.groupby(keys, dropna=False, sort=False) if keys else [((), whole)]:
        key = {name: series[name].tolist()[0] for name in keys}
        channel = None if pd.isna(key.get("channel")) or key["channel"] == "" else key["channel"]
        counted = series.groupby("frame")["time_point" if "time_point" in series else "frame"].first().to_numpy(int)
        slots = (counted - counted[0]) // max(np.gcd.reduce(np.diff(counted)), 1)
        for (_, rows), slot in zip(series.groupby("frame"), slots.tolist(), strict=True):
            frame = int(rows["frame"].iloc[0])
            last[key.get("position", 0), channel] = measured = choices.measure(rows, channel)
            time_s = slot * interval_s if interval_s else float(rows["t"].mean()) if rows["t"].notna().all() else None
            place = {"position": key.get("position", 0), "channel": channel, "time_point": slot, "time_s": time_s}
            stacks.append(replace(measured.figures, index=frame, **place))
            parts.append(_tables(given.loc[rows.index], measured, {"frame": frame, **key}))
    spheres, pairs = zip(*parts, strict=True)
    tables = pd.concat(spheres).sort_index(), pd.concat(pairs, ignore_index=True)
    return Structure(tuple(stacks), choices.region, tuple(findings_of(stacks)), _tables=tables, _last=last)


def _tables(table: pd.DataFrame, measured: Measured, key: dict[str, object]) -> Tables:
    spheres = table.assign(row=np.arange(len(table))).join(measured.spheres.set_axis(table.index))
    pairs = pd.DataFrame(key, measured.pairs.index).join(measured.pairs).sort_values(["first", "second"])
    return spheres[measured.chosen], pairs


def _paths(out: str | os.PathLike[str], overwrite: bool, source: Path | None = None) -> tuple[Path, Path]:
    """Of the two tables."""
    target = Path(out).expanduser().absolute()
    target = target if names_a_file(target) else target / TABLE
    if target.suffix.lower() != ".csv":
        raise FileError(
            f"The structure is written as CSV, but {target.name} does not end in .csv. "
            "For other formats, export the session."
        )
    paths = target, target.with_stem(f"{target.stem}-pairs")
    for path in paths:
        if source and path.resolve() == source.expanduser().resolve():
            raise FileError(f"The structure would replace the table {source} itself. Choose another name.")
        if not overwrite:
            refuse_existing(path)
    return paths


def _write(paths: tuple[Path, Path], parts: Iterator[Tables]) -> None:
    make_folder(paths[0].parent)
    with whole_file(paths[0], overwrite=True) as spheres, whole_file(paths[1], overwrite=True) as pairs:
        for number, tables in enumerate(parts):
            for file, table in zip((spheres, pairs), tables, strict=True):
                file.write(table_to_csv(table, header=not number))
