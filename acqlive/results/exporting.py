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
from acqlive.files.atomic import make_folder, refuse_existing, whole_file, write_whole
from acqlive.files.saved_session import SavedSession, open_session
from acqlive.files.table_file import table_to_csv
from acqlive_analysis.ellipsoid import ONE_SIGMA, ellipsoids
from acqlive_analysis.quality.sections import Spheres


class Format(StrEnum):
    CSV = "csv"
    PARQUET = "parquet"
    XYZ = "xyz"
    GSD = "gsd"
    NAPARI = "napari"


@dataclass(frozen=True)
class _Frame:
    """Vectors are (x, y, z), as these programs have them."""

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
    """Write one file, or for napari a folder with one for each stack, and return its path. Lengths stay µm.

    The format is by default that of the suffix of `out`, or else CSV. The error ellipsoids hold the true centre with
    probability `level`, and are drawn `magnify` times too large.
    """
    saved = open_session(session)
    for warning in saved.warnings:
        warn(warning)
    suffix = Path(out).suffix.lower().removeprefix(".").replace("extxyz", "xyz") if out else ""
    if (name := format or suffix or Format.CSV) not in list(Format):
        raise FileError(f"There is no format {name!r}. Choose one with --format: {', '.join(Format)}.")
    if not 0 < magnify < np.inf:
        raise FileError(f"The magnification must be positive, not {magnify:g}.")
    default = "napari" if name == Format.NAPARI else f"particles.{name}"
    target = Path(out).expanduser() if out else saved.path / "export" / default
    if out and name != Format.NAPARI and (target.is_dir() or not suffix):
        target /= default
    if not any(stack.result and stack.result.table_path for stack in saved.stacks):
        raise FileError(f"{saved.path} has no particle table to export. Analyse its stacks first.")
    frames = _frames(saved, level, magnify, warn)
    if name == Format.NAPARI:
        _napari(frames, target, overwrite)
        return target
    if not overwrite:
        refuse_existing(target)
    make_folder(target.parent)
    with whole_file(target, overwrite) as file:
        {Format.CSV: _csv, Format.PARQUET: _parquet, Format.XYZ: _xyz, Format.GSD: _gsd}[Format(name)](frames, file)
    return target


def _frames(session: SavedSession, level: float, magnify: float, warn: Callable[[str], object]) -> Iterator[_Frame]:
    for stack in session.stacks:
        if not (result := stack.result) or not result.table_path:
            warn(f"Stack {stack.index} has no table, and is left out.")
            continue
        try:
            table = result.table
        except FileError as error:
            warn(f"{error} Stack {stack.index} is left out.")
            continue
        shapes = ellipsoids(table, level)
        known = np.isfinite(shapes.semi_axes).all(axis=1)
        quaternions = np.tile([0.0, 0, 0, 1], (len(table), 1))
        if known.any():  # (z, y, x) to (x, y, z) is a reflection, which turning one axis round undoes
            quaternions[known] = Rotation.from_matrix(shapes.directions[known][:, ::-1] * [1, 1, -1]).as_quat()
        size = (
            result.quality.size_um[::-1] if result.quality else table[["x", "y", "z"]].to_numpy().max(axis=0, initial=1)
        )
        radii = Spheres.of(table, session.settings.diameter, hard=True).radii
        yield _Frame(
            stack.index,
            result.time_s,
            table,
            np.array(size, float),
            radii,
            list(ascii_uppercase[: len(session.settings.diameters)]),
            magnify * np.nan_to_num(shapes.semi_axes),
            quaternions,
        )


def _csv(frames: Iterator[_Frame], file: IO[bytes]) -> None:
    for number, frame in enumerate(frames):
        text = table_to_csv(frame.table)
        file.write(text.partition(b"\n")[2] if number else text)


def _parquet(frames: Iterator[_Frame], file: IO[bytes]) -> None:
    arrow, parquet, writer = _extra("pyarrow"), _extra("pyarrow.parquet"), None
    for frame in frames:
        kinds = {"frame": arrow.int64(), "species": arrow.int64(), "flags": arrow.string()}  # an empty table shows none
        schema = arrow.schema([(name, kinds.get(name, arrow.float64())) for name in map(str, frame.table)])
        writer = writer or parquet.ParquetWriter(file, schema)
        writer.write_table(arrow.Table.from_pandas(frame.table, schema, preserve_index=False))
    if writer:
        writer.close()


def _xyz(frames: Iterator[_Frame], file: IO[bytes]) -> None:
    properties = "id:I:1:species:S:1:pos:R:3:radius:R:1:aspherical_shape:R:3:orientation:R:4"
    for frame in frames:
        cell = " ".join(f"{value:.9g}" for value in np.diag(frame.size).ravel())
        time = "" if frame.time_s is None else f" Time={frame.time_s:.9g}"
        comment = f'Lattice="{cell}" Properties={properties} pbc="F F F" Frame={frame.index}{time}'
        file.write(f"{len(frame.table)}\n{comment}\n".encode())
        names = np.array(frame.types, object)[frame.table["species"]]
        figures = [frame.centres, frame.radii, frame.semi_axes, frame.quaternions]
        np.savetxt(file, np.column_stack([np.arange(1, len(names) + 1), names, *figures]), "%d %s" + " %.9g" * 11)


def _gsd(frames: Iterator[_Frame], file: IO[bytes]) -> None:
    hoomd = _extra("gsd.hoomd")
    with tempfile.TemporaryDirectory() as scratch:  # its library writes only to a name, and only to a plain one
        with hoomd.open(Path(scratch) / "particles.gsd", "w") as trajectory:
            for frame in frames:
                snapshot, centred = hoomd.Frame(), frame.centres - frame.size / 2
                # The box has to hold every centre, also that of a sphere that a face cuts.
                box = np.maximum(frame.size, 2.001 * np.abs(centred).max(axis=0, initial=0))
                snapshot.configuration.step, snapshot.configuration.box = frame.index, [*box, 0, 0, 0]
                particles = snapshot.particles
                particles.N, particles.types, particles.position = len(centred), frame.types, centred
                particles.typeid = frame.table["species"].to_numpy()
                particles.diameter, particles.orientation = 2 * frame.radii, np.roll(frame.quaternions, 1, axis=1)
                snapshot.log["origin_um"] = frame.size / 2
                snapshot.log["time_s"] = np.array([np.nan if frame.time_s is None else frame.time_s])
                snapshot.log["particles/error_semi_axes_um"] = frame.semi_axes
                trajectory.append(snapshot)
        with (Path(scratch) / "particles.gsd").open("rb") as written:
            copyfileobj(written, file)


def _napari(frames: Iterator[_Frame], folder: Path, overwrite: bool) -> None:
    if not overwrite and (existing := next(folder.glob("[0-9]*.csv"), None)):
        refuse_existing(existing)
    make_folder(folder)
    for frame in frames:
        points = pd.DataFrame(
            {"index": frame.table.index} | {f"axis-{axis}": frame.table[name] for axis, name in enumerate("zyx")}
        )
        write_whole(folder / f"{frame.index:04d}.csv", table_to_csv(points), overwrite)


def _extra(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise FileError(
            'This format needs the extra named `export`: in acqlive\'s folder, `pip install ".[export]"`.'
        ) from error
