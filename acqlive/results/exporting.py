"""A whole session's particles in other programs' formats. One stack is in memory at a time."""

import os
import tempfile
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import StrEnum
from importlib import import_module
from pathlib import Path
from shutil import copyfileobj
from string import ascii_uppercase
from typing import IO, Any

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

from acqlive.errors import FileError
from acqlive.files.atomic import make_folder, names_a_file, refuse_existing, whole_file, write_whole
from acqlive.files.saved_session import SavedSession, open_session
from acqlive.files.table_file import table_to_csv
from acqlive.results.usable import usable_table
from acqlive_analysis.ellipsoid import ONE_SIGMA, ellipsoids
from acqlive_analysis.quality.sections import Spheres


class Format(StrEnum):
    CSV = "csv"
    PARQUET = "parquet"
    XYZ = "xyz"
    GSD = "gsd"
    NAPARI = "napari"


@dataclass(frozen=True)
class _Snapshot:
    """One stack. Vectors are (x, y, z), as these programs have them."""

    index: int
    time_s: float | None
    table: pd.DataFrame
    size: np.ndarray
    radii: np.ndarray
    """The hard ones."""
    types: list[str]
    """A letter for each species."""
    semi_axes: np.ndarray
    """0 where the method gives no covariance."""
    quaternions: np.ndarray
    """(x, y, z, w), which turn the x, y and z axes on to the three semi-axes."""

    @property
    def centres(self) -> np.ndarray:
        return self.table[["x", "y", "z"]].to_numpy()


def export(
    session: str | os.PathLike[str],
    format: str | None = None,
    out: str | os.PathLike[str] | None = None,
    *,
    level: float = ONE_SIGMA,
    magnify: float = 1.0,
    overwrite: bool = False,
    warn: Callable[[str], object] = warnings.warn,
) -> Path:
    """Write a whole session's particles for another program. Lengths stay µm.

    A stack without a table that can be used gets a warning, and is left out.

    Parameters
    ----------
    session : str or path
        The session's folder.
    format : {'csv', 'parquet', 'xyz', 'gsd', 'napari'}, optional
        By default that of the suffix of `out`, or else CSV. `xyz` is extended XYZ, for OVITO.
    out : str or path, optional
        A file or a folder; by default the session's folder `export`.
    level : float, default 0.6827
        The probability that an error ellipsoid holds its true centre.
    magnify : float, default 1
        The factor by which the ellipsoids are enlarged, so that they can be seen.
    overwrite : bool, default False
        Replace the file if it exists.
    warn : callable, default warnings.warn
        It gets the text of each warning.

    Returns
    -------
    Path
        The file; for napari, a folder with one for each stack.

    Raises
    ------
    FileError
        If there is no table to export, or the file exists.

    Examples
    --------
    >>> path = acqlive.export("run1", "xyz", magnify=50)
    """
    path, unusable = write_export(session, format, out, level, magnify, overwrite, warn)
    for fault in unusable:
        warn(fault)
    return path


def write_export(
    session: str | os.PathLike[str],
    format: str | None,
    out: str | os.PathLike[str] | None,
    level: float,
    magnify: float,
    overwrite: bool,
    warn: Callable[[str], object],
) -> tuple[Path, list[str]]:
    """As `export`. Beside the path, it returns what is wrong with each table that could not be used."""
    saved = open_session(session)
    for warning in saved.warnings:
        warn(warning)
    is_file = out is not None and names_a_file(Path(out).expanduser())
    suffix = Path(out).suffix.lower().removeprefix(".").replace("extxyz", "xyz") if out and is_file else ""
    if (name := format or suffix or Format.CSV) not in list(Format):
        raise FileError(f"There is no format {name!r}. Choose one with --format: {', '.join(Format)}.")
    if not 0 < magnify < np.inf:
        raise FileError(f"The magnification must be positive, not {magnify:g}.")
    default = "napari" if name == Format.NAPARI else f"particles.{name}"
    target = Path(out).expanduser() if out else saved.path / "export" / default
    if out and name != Format.NAPARI and not (is_file or target.is_file()):
        target /= default
    if not any(stack.result and stack.result.table_path for stack in saved.stacks):
        raise FileError(f"{saved.path} has no particle table to export. Analyse its stacks first.")
    unusable: list[str] = []
    snapshots = _snapshots(saved, level, magnify, warn, unusable)
    if name == Format.NAPARI:
        _napari(snapshots, target, overwrite)
        return target, unusable
    if not overwrite:
        refuse_existing(target)
    make_folder(target.parent)
    with whole_file(target, overwrite) as file:
        {Format.CSV: _csv, Format.PARQUET: _parquet, Format.XYZ: _xyz, Format.GSD: _gsd}[Format(name)](snapshots, file)
    return target, unusable


def _snapshots(
    session: SavedSession, level: float, magnify: float, warn: Callable[[str], object], unusable: list[str]
) -> Iterator[_Snapshot]:
    """What is wrong with a table that cannot be used is added to `unusable`."""
    any_used = False
    for stack in session.stacks:
        if not (result := stack.result) or not result.table_path:
            warn(f"Stack {stack.index} has no table, and is left out.")
            continue
        try:
            table = usable_table(result, session.settings, warn)
        except FileError as error:
            unusable.append(f"{error} Stack {stack.index} is left out.")
            continue
        any_used = True
        shapes = ellipsoids(table, level)
        known = np.isfinite(shapes.semi_axes).all(axis=1)
        quaternions = np.tile([0.0, 0, 0, 1], (len(table), 1))
        if known.any():  # (z, y, x) to (x, y, z) is a reflection, which turning one axis round undoes
            quaternions[known] = Rotation.from_matrix(shapes.directions[known][:, ::-1] * [1, 1, -1]).as_quat()
        size = (
            result.quality.size_um[::-1] if result.quality else table[["x", "y", "z"]].to_numpy().max(axis=0, initial=1)
        )
        radii = Spheres.of(table, session.settings.diameter, hard=True).radii
        yield _Snapshot(
            stack.index,
            result.time_s,
            table,
            np.array(size, float),
            radii,
            list(ascii_uppercase[: len(session.settings.diameters)]),
            magnify * np.nan_to_num(shapes.semi_axes),
            quaternions,
        )
    if not any_used:
        raise FileError(f"No table of {session.path} can be used. {unusable[0]}")


def _csv(snapshots: Iterator[_Snapshot], file: IO[bytes]) -> None:
    for number, snapshot in enumerate(snapshots):
        text = table_to_csv(snapshot.table)
        file.write(text.partition(b"\n")[2] if number else text)


def _parquet(snapshots: Iterator[_Snapshot], file: IO[bytes]) -> None:
    arrow = _extra("pyarrow")
    parquet = _extra("pyarrow.parquet")
    writer = None
    for snapshot in snapshots:
        kinds = {"frame": arrow.int64(), "species": arrow.int64(), "flags": arrow.string()}  # an empty table shows none
        schema = arrow.schema([(name, kinds.get(name, arrow.float64())) for name in map(str, snapshot.table)])
        writer = writer or parquet.ParquetWriter(file, schema)
        writer.write_table(arrow.Table.from_pandas(snapshot.table, schema, preserve_index=False))
    if writer:
        writer.close()


def _xyz(snapshots: Iterator[_Snapshot], file: IO[bytes]) -> None:
    properties = "id:I:1:species:S:1:pos:R:3:radius:R:1:aspherical_shape:R:3:orientation:R:4"
    for snapshot in snapshots:
        cell = " ".join(f"{value:.9g}" for value in np.diag(snapshot.size).ravel())
        time = "" if snapshot.time_s is None else f" Time={snapshot.time_s:.9g}"
        comment = f'Lattice="{cell}" Properties={properties} pbc="F F F" Frame={snapshot.index}{time}'
        file.write(f"{len(snapshot.table)}\n{comment}\n".encode())
        names = np.array(snapshot.types, object)[snapshot.table["species"]]
        figures = [snapshot.centres, snapshot.radii, snapshot.semi_axes, snapshot.quaternions]
        np.savetxt(file, np.column_stack([np.arange(1, len(names) + 1), names, *figures]), "%d %s" + " %.9g" * 11)


def _gsd(snapshots: Iterator[_Snapshot], file: IO[bytes]) -> None:
    hoomd = _extra("gsd.hoomd")
    with tempfile.TemporaryDirectory() as scratch:  # its library writes only to a name, and only to a plain one
        with hoomd.open(Path(scratch) / "particles.gsd", "w") as trajectory:
            for snapshot in snapshots:
                hoomd_frame = hoomd.Frame()
                centred = snapshot.centres - snapshot.size / 2
                # The box has to hold every centre, also that of a sphere that a face cuts.
                box = np.maximum(snapshot.size, 2.001 * np.abs(centred).max(axis=0, initial=0))
                hoomd_frame.configuration.step = snapshot.index
                hoomd_frame.configuration.box = [*box, 0, 0, 0]
                particles = hoomd_frame.particles
                particles.N = len(centred)
                particles.types = snapshot.types
                particles.position = centred
                particles.typeid = snapshot.table["species"].to_numpy()
                particles.diameter = 2 * snapshot.radii
                particles.orientation = np.roll(snapshot.quaternions, 1, axis=1)
                hoomd_frame.log["origin_um"] = snapshot.size / 2
                hoomd_frame.log["time_s"] = np.array([np.nan if snapshot.time_s is None else snapshot.time_s])
                hoomd_frame.log["particles/error_semi_axes_um"] = snapshot.semi_axes
                trajectory.append(hoomd_frame)
        with (Path(scratch) / "particles.gsd").open("rb") as written:
            copyfileobj(written, file)


def _napari(snapshots: Iterator[_Snapshot], folder: Path, overwrite: bool) -> None:
    if not overwrite and (existing := next(folder.glob("[0-9]*.csv"), None)):
        refuse_existing(existing)
    make_folder(folder)
    for snapshot in snapshots:
        points = pd.DataFrame(
            {"index": snapshot.table.index} | {f"axis-{axis}": snapshot.table[name] for axis, name in enumerate("zyx")}
        )
        write_whole(folder / f"{snapshot.index:04d}.csv", table_to_csv(points), overwrite)


def _extra(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise FileError(
            'This format needs the extra named `export`: in acqlive\'s folder, `pip install ".[export]"`.'
        ) from error
