"""`acqlive track`: follow a session's spheres, and keep their tracks beside its tables."""

import json
import os
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pydantic import TypeAdapter

from acqlive.errors import FileError
from acqlive.files.atomic import checksum, make_folder, refuse_existing, whole_file, write_whole
from acqlive.files.coordinate_table import check_no_units, names_a_table, read_coordinates
from acqlive.files.saved_session import SavedSession, open_session
from acqlive.files.session_folder import set_aside
from acqlive.files.stack_key import several_series
from acqlive.files.table_file import table_to_csv
from acqlive.files.time_series import series_of
from acqlive.remedies import Remedy, Text, advice
from acqlive.results.charts import new_folder_for_charts
from acqlive.results.tracks.follower import Choices
from acqlive.results.tracks.kept import linked
from acqlive.results.tracks.of_a_table import track_table
from acqlive.results.tracks.outcome import Tracks
from acqlive.results.usable import usable_table
from acqlive_analysis.quality.plain import counted
from acqlive_analysis.structure.region import GivenRegion, region_of

TABLE = "tracks.csv"
RECORD = "tracks.json"


def track(
    session: str | os.PathLike[str] | pd.DataFrame,
    *,
    interval: float | None = None,
    search_range: float | None = None,
    keep_flow: bool = False,
    q: float | Sequence[float] = (),
    region: GivenRegion = None,
    unit: str | None = None,
    voxel: ArrayLike | None = None,
    time_unit: str | None = None,
    out: str | os.PathLike[str] | None = None,
    charts: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    warn: Callable[[str], object] = warnings.warn,
) -> Tracks:
    """Link spheres from stack to stack, and find the drift, the flow and the mean squared displacement.

    A session's tracks are written to its `tracks.csv`, and their figures to `tracks.json`. From then on its exports
    have a `particle` column too. If no two stacks can be linked, nothing is written, and a finding says why.
    Each position and channel is a series of its own.

    Parameters
    ----------
    session : str, path or DataFrame
        A folder that was written by `acquire`, `watch`, `locate` or the window. Or a table from any program, as a CSV
        file or a DataFrame, with the columns `frame`, `x`, `y` and `z`. Its `t` and `radius` are used if it has them.
    interval : float, optional
        Seconds from one stack to the next, in place of the files' own times.
    search_range : float, optional
        The longest step in µm, after the drift and the flow are taken off. By default it is chosen from the data, and
        stacks that are too far apart are not linked. With one of your own they are, rightly or wrongly.
    keep_flow : bool, default False
        Leave the flow in the displacements, and take off only the drift.
    q : float or sequence of float, optional
        Wave numbers in 1/µm, for the scattering function. By default 2π / diameter, its half and its double.
    region : Region or dict, optional
        Only the spheres that start in this box make the MSD and the flow, such as `{"z": (2, 10)}`, in µm. All spheres
        are linked, and all tell the drift.
    unit : {'um', 'nm', 'mm', 'm'}, optional
        Of a table's lengths, unless its headings say it, as "x (nm)" does.
    voxel : float or (z, y, x), optional
        The voxel size in µm, if a table's coordinates are in pixels.
    time_unit : {'s', 'ms', 'min', 'h'}, optional
        Of a table's column `t` or `time`, unless its heading says it.
    out : str or path, optional
        A `.csv` file for the tracks, in place of a session's `tracks.csv`. Those of a table are written only here.
    charts : str or path, optional
        A new folder for the charts, each as PNG, SVG and CSV.
    overwrite : bool, default False
        Replace `out` if it exists. A `tracks.csv` that is still as acqlive wrote it is replaced anyway.
    warn : callable, default warnings.warn
        It gets the text of each warning, and of each finding.

    Returns
    -------
    Tracks
        Its `table` has the `particle` column.

    Raises
    ------
    FileError
        If fewer than two stacks of a series have a table, if a table lacks its unit or its times, or if `out` exists.

    Examples
    --------
    >>> tracks = acqlive.track("run1")
    >>> msd = dict(zip(tracks.lag_s, tracks.msd_um2))
    >>> paths = tracks.table.groupby("particle")

    From a table that has only coordinates:

    >>> table = tracks.table[["frame", "x", "y", "z"]]
    >>> tracks = acqlive.track(table, unit="um", interval=10)
    """
    choices = Choices(interval, search_range, keep_flow, tuple(np.array(q, float).ravel().tolist()), region_of(region))
    folder = new_folder_for_charts(charts)
    if isinstance(session, pd.DataFrame) or names_a_table(Path(session).expanduser()):
        target = _csv_path(out) if out else None
        if (
            target
            and not isinstance(session, pd.DataFrame)
            and target.resolve() == Path(session).expanduser().resolve()
        ):
            raise FileError(f"The tracks would replace the table {session} itself. Choose another name.")
        if target and not overwrite:
            refuse_existing(target)
        tracks = track_table(read_coordinates(session, unit, voxel, time_unit, timed=not interval), choices)
        for finding in tracks.findings:
            warn(advice(finding))
        if target and tracks.msd_um2:
            make_folder(target.parent)
            write_whole(target, table_to_csv(tracks.table), overwrite)
            tracks = replace(tracks, table_path=target)
    else:
        check_no_units(session, unit, voxel, time_unit)
        tracks = _track_session(open_session(session), choices, out, overwrite, warn)
    if folder:
        from acqlive.results.chart_files import write_track_charts  # matplotlib is slow to import

        write_track_charts(tracks, folder)
    return tracks


def _csv_path(out: str | os.PathLike[str]) -> Path:
    if (target := Path(out).expanduser().absolute()).suffix.lower() != ".csv":
        raise FileError(
            f"Tracks are written as CSV, but {target.name} does not end in .csv. For other formats, export the session."
        )
    return target


def _track_session(
    saved: SavedSession,
    choices: Choices,
    out: str | os.PathLike[str] | None,
    overwrite: bool,
    warn: Callable[[str], object],
) -> Tracks:
    _check_target(saved, out, overwrite)
    for warning in saved.warnings:
        warn(warning)
    tracks, digest = linked(saved, choices, warn)
    if not tracks.stacks:
        tables = [stack for stack in saved.stacks if stack.result and stack.result.table_path]
        found = counted(len(tables), "table") + (f", in {n} series" if (n := len(series_of(tables))) > 1 else "")
        raise FileError(
            f"Tracking needs two stacks of one series, but {saved.path} has {found}. Analyse a series first."
        )
    for finding in tracks.findings:
        warn(advice(finding))
    if not tracks.msd_um2:
        return tracks
    return write_tracks(saved, tracks, choices, warn, out, overwrite, digest)


def tracks_of(session: SavedSession, warn: Callable[[str], object], **changes: Any) -> Tracks:
    """For the tables as they are now, with the choices of the last `track` but for these `changes`."""
    if (record := _record(session)) is None and is_tracked(session):
        fault = (
            f"{session.path / RECORD} is damaged, so the interval and other options of the last tracking are not used."
        )
        warn(Text(fault, " Create it again with ", Remedy("track"), "."))
    return linked(session, replace(record["given"] if record else Choices(), **changes), lambda _: None)[0]


def given_interval(session: SavedSession) -> float | None:
    """That of the last `track`."""
    return record["given"].interval if (record := _record(session)) else None


def is_tracked(session: SavedSession) -> bool:
    return (session.path / RECORD).exists()


def _record(session: SavedSession) -> dict[str, Any] | None:
    """None if it is missing or damaged."""
    with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
        record = json.loads((session.path / RECORD).read_bytes())
        return record | {"given": TypeAdapter(Choices).validate_python(record["given"])}
    return None


def _check_target(session: SavedSession, out: str | os.PathLike[str] | None, overwrite: bool) -> Path:
    """It refuses a file that is not to be replaced. Tracks whose record is lost will be set aside."""
    own = session.path / TABLE
    target = _csv_path(out) if out else own
    with suppress(OSError):
        if target == own and (record := _record(session)):
            overwrite |= checksum(own) == record.get("checksum")
        elif target == own:
            with own.open("rb") as file:
                overwrite |= b"drift_x" in file.readline()
    if not overwrite:
        refuse_existing(target)
    return target


def write_tracks(
    session: SavedSession,
    tracks: Tracks,
    choices: Choices,
    warn: Callable[[str], object],
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    digest: str | None = None,
) -> Tracks:
    """`choices` are those that they were made with. One stack is in memory at a time."""
    target = _check_target(session, out, overwrite)
    before = _record(session) or {}
    written = {name: before.get(name) for name in ("checksum", "digest")}  # of tracks.csv, and of what it rests on
    is_own = target == session.path / TABLE
    if is_own and target.exists() and not (before or overwrite):
        aside = set_aside(target, f"{TABLE}.earlier")
        fault = f"{RECORD} is missing or damaged, so acqlive cannot check whether {target} was edited."
        warn(f"{fault} The old file is saved as {aside.name}.")
    if not (is_own and target.exists() and digest and written == {"checksum": checksum(target), "digest": digest}):
        results = {stack.index: stack.result for stack in session.stacks if stack.result}
        several = several_series(stack.key for stack in session.stacks)
        make_folder(target.parent)
        with whole_file(target, overwrite=True) as file:
            in_the_image = (np.array(tracks.drift_um, float) - np.array(tracks.stage_um, float)).round(9).tolist()
            for place, (index, (z, y, x)) in enumerate(zip(tracks.stacks, in_the_image, strict=True)):
                table = usable_table(results[index], session.analysis.of(results[index].channel))
                table = table.assign(particle=tracks.particles[index], drift_x=x, drift_y=y, drift_z=z)
                file.write(table_to_csv(results[index].key.in_table(table) if several else table, header=not place))
        written = {"checksum": checksum(target), "digest": digest} if is_own else written
    record = tracks.record() | {"given": asdict(choices)} | written
    write_whole(session.path / RECORD, (json.dumps(record) + "\n").encode(), overwrite=True)
    return replace(tracks, table_path=target, series=tuple(replace(each, table_path=target) for each in tracks.series))
