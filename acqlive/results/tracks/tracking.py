"""`acqlive track`: follow a session's spheres, and keep their tracks beside its tables."""

import json
import os
import warnings
import zlib
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from acqlive.errors import FileError
from acqlive.files.atomic import make_folder, refuse_existing, whole_file, write_whole
from acqlive.files.saved_session import SavedSession, open_session
from acqlive.files.table_file import table_to_csv
from acqlive.results.tracks.outcome import Tracks
from acqlive.results.tracks.tracker import Tracker
from acqlive.results.usable import usable_table
from acqlive_analysis.quality.plain import counted

TABLE = "tracks.csv"
RECORD = "tracks.json"


def track(
    session: str | os.PathLike[str],
    *,
    interval: float | None = None,
    search_range: float | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    warn: Callable[[str], object] = warnings.warn,
) -> Tracks:
    """Link a session's spheres from stack to stack, and find the drift and the mean squared displacement.

    The tracks are written to the session's `tracks.csv`, and their figures to `tracks.json`. From then on its exports
    have a `particle` column too. If no two stacks can be linked, nothing is written, and a finding says why.

    Parameters
    ----------
    session : str or path
        A folder that was written by `acquire`, `watch`, `locate` or the window.
    interval : float, optional
        Seconds from one stack to the next, in place of the files' own times.
    search_range : float, optional
        The longest step in µm, after the drift is taken off. By default it is chosen from the data, and stacks that
        are too far apart are not linked. With one of your own they are, rightly or wrongly.
    out : str or path, optional
        A `.csv` file for the tracks, in place of `tracks.csv`.
    overwrite : bool, default False
        Replace that file if it exists. A `tracks.csv` that is still as acqlive wrote it is replaced anyway.
    warn : callable, default warnings.warn
        It gets the text of each warning, and of each finding.

    Returns
    -------
    Tracks
        Its `table` has the `particle` column.

    Raises
    ------
    FileError
        If fewer than two stacks of a series have a table, or the file exists.

    References
    ----------
    .. [2] J. C. Crocker and D. G. Grier, Methods of digital video microscopy for colloidal studies (1996).

    Examples
    --------
    >>> tracks = acqlive.track("run1")
    >>> msd = dict(zip(tracks.lag_s, tracks.msd_um2))
    >>> paths = tracks.table.groupby("particle")
    """
    saved = open_session(session)
    _target(saved, out, overwrite)
    for warning in saved.warnings:
        warn(warning)
    with closing(Tracker(saved.settings, search_range, warn)) as tracker:
        tracks = tracker.update(saved.stacks, interval)
    if not tracks.stacks:
        tables = counted(sum(bool(stack.result and stack.result.table_path) for stack in saved.stacks), "table")
        raise FileError(
            f"Tracking takes two stacks of one series, and {saved.path} has {tables}. Analyse a series first."
        )
    for finding in tracks.findings:
        warn(finding.text)
    if not tracks.msd_um2:
        return tracks
    return write_tracks(saved, tracks, out, overwrite, interval=interval, search_range=search_range)


def tracks_of(session: SavedSession, interval_s: float | None = None) -> Tracks:
    """Linked anew, so that they hold for the tables as they are now; with the choices of the last `track`."""
    given = _record(session).get("given", {})
    with closing(Tracker(session.settings, given.get("search_range"))) as tracker:
        return tracker.update(session.stacks, interval_s or given.get("interval"))


def is_tracked(session: SavedSession) -> bool:
    return (session.path / RECORD).exists()


def _record(session: SavedSession) -> dict[str, Any]:
    if not is_tracked(session):
        return {}
    try:
        record = json.loads((session.path / RECORD).read_bytes())
        given = {name: value and float(value) for name, value in record["given"].items()}
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise FileError(f"{session.path / RECORD} is damaged ({error}). Delete it, and track again.") from error
    return record | {"given": given}


def _target(session: SavedSession, out: str | os.PathLike[str] | None, overwrite: bool) -> Path:
    """It refuses a file that is not to be replaced."""
    own = session.path / TABLE
    target = Path(out).expanduser().absolute() if out else own
    if target.suffix.lower() != ".csv":
        raise FileError(f"Tracks are written as CSV, unlike {target.name}. Export the session for other formats.")
    with suppress(FileError, OSError):
        overwrite = overwrite or (target == own and _checksum(own) == _record(session).get("checksum"))
    if not overwrite:
        refuse_existing(target)
    return target


def _checksum(path: Path) -> int:
    checksum = 0
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            checksum = zlib.crc32(block, checksum)
    return checksum


def write_tracks(
    session: SavedSession,
    tracks: Tracks,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    **given: float | None,
) -> Tracks:
    """`given` is the interval and search range that they were made with. One stack is in memory at a time."""
    target = _target(session, out, overwrite)
    results = {stack.index: stack.result for stack in session.stacks if stack.result}
    make_folder(target.parent)
    with whole_file(target, overwrite=True) as file:
        for place, (index, (z, y, x)) in enumerate(zip(tracks.stacks, tracks.drift_um, strict=True)):
            table = usable_table(results[index], session.settings)
            text = table_to_csv(table.assign(particle=tracks.particles[index], drift_x=x, drift_y=y, drift_z=z))
            file.write(text.partition(b"\n")[2] if place else text)
    tracks = replace(tracks, table_path=target)
    checksum = None
    with suppress(FileError):
        checksum = _checksum(target) if target == session.path / TABLE else _record(session).get("checksum")
    record = tracks.record() | {"table_path": None, "given": given, "checksum": checksum}
    write_whole(session.path / RECORD, (json.dumps(record) + "\n").encode(), overwrite=True)
    return tracks
