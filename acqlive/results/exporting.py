"""A whole session's particles in other programs' formats. One stack, or one set of tiles, is in memory at a time."""

import json
import os
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cache, cached_property
from importlib import import_module
from itertools import groupby
from pathlib import Path
from shutil import copyfileobj
from string import ascii_uppercase
from typing import IO, Any

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

from acqlive.errors import FileError
from acqlive.files.atomic import make_folder, names_a_file, refuse_existing, whole_file, write_whole
from acqlive.files.saved_session import open_session
from acqlive.files.saved_stack import SavedStack
from acqlive.files.stack_key import several_series
from acqlive.files.stack_result import StackResult
from acqlive.files.table_file import table_to_csv
from acqlive.files.time_series import series_of
from acqlive.remedies import Remedy, Text
from acqlive.results.figures import stacks_in_words
from acqlive.results.structure.choices import Choices
from acqlive.results.structure.measurer import Measurer
from acqlive.results.structure.structuring import kept_in
from acqlive.results.tiles import TileJoiner
from acqlive.results.tracks.links.matching import UNLINKED
from acqlive.results.tracks.tracking import is_tracked, tracks_of
from acqlive.results.usable import usable_table
from acqlive_analysis.ellipsoid import ONE_SIGMA, ellipsoids
from acqlive_analysis.quality.sections import Spheres
from acqlive_analysis.structure.order import LATTICES
from acqlive_analysis.table import COLUMNS, STRUCTURE_COLUMNS, particle_table


class Format(StrEnum):
    CSV = "csv"
    PARQUET = "parquet"
    XYZ = "xyz"
    GSD = "gsd"
    NAPARI = "napari"


@dataclass(frozen=True)
class _Snapshot:
    """One stack. Vectors are (x, y, z), as these programs have them."""

    result: StackResult
    table: pd.DataFrame
    diameters: tuple[float, ...]
    level: float
    magnify: float
    stitched_box: np.ndarray | None = None
    """If it is all the tiles of a time point: the lowest and the highest corner (z, y, x). `result` is the first's."""

    @property
    def origin(self) -> np.ndarray:
        return np.zeros(3) if self.stitched_box is None else self.stitched_box[0, ::-1]

    @property
    def centres(self) -> np.ndarray:
        return self.table[["x", "y", "z"]].to_numpy()

    @property
    def particles(self) -> np.ndarray | None:
        """Their numbers, if the session has been tracked."""
        return self.table["particle"].to_numpy() if "particle" in self.table else None

    @property
    def structure(self) -> dict[str, np.ndarray]:
        """Its columns as numbers, if it has been measured. A lattice is its place in `LATTICES`."""
        if "lattice" not in self.table:
            return {}
        lattices = self.table["lattice"].map({name: place for place, name in enumerate(LATTICES)})
        table = self.table.assign(lattice=lattices)
        return {name: table[name].to_numpy(float) for name in STRUCTURE_COLUMNS}

    @property
    def size(self) -> np.ndarray:
        if self.stitched_box is not None:
            return np.ptp(self.stitched_box, axis=0)[::-1]
        quality = self.result.quality
        return np.array(quality.size_um[::-1], float) if quality else self.centres.max(axis=0, initial=1)

    @property
    def radii(self) -> np.ndarray:
        return Spheres.of(self.table, self.diameters, hard=True).radii

    @property
    def types(self) -> list[str]:
        """A letter for each species."""
        return list(ascii_uppercase[: len(self.diameters)])

    def ellipsoids(self) -> tuple[np.ndarray, np.ndarray]:
        """The semi-axes, 0 without a covariance; and the quaternions (x, y, z, w) that turn x, y and z on to them."""
        shapes = ellipsoids(self.table, self.level)
        known = np.isfinite(shapes.semi_axes).all(axis=1)
        quaternions = np.tile([0.0, 0, 0, 1], (len(self.table), 1))
        if known.any():  # (z, y, x) to (x, y, z) is a reflection, which turning one axis round undoes
            quaternions[known] = Rotation.from_matrix(shapes.directions[known][:, ::-1] * [1, 1, -1]).as_quat()
        return self.magnify * np.nan_to_num(shapes.semi_axes), quaternions


def export(
    session: str | os.PathLike[str],
    format: str | None = None,
    out: str | os.PathLike[str] | None = None,
    *,
    level: float = ONE_SIGMA,
    magnify: float = 1.0,
    overwrite: bool = False,
    stitch: bool = False,
    warn: Callable[[str], object] = warnings.warn,
) -> Path:
    """Write a whole session's particles for another program. Lengths stay µm.

    A stack without a table that can be used gets a warning, and is left out. Once the session has been tracked, each
    format has the `particle` numbers too; and once `structure` has been run on it, the columns of that.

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
    stitch : bool, default False
        Join the positions of each time point and channel into one set of particles, in the XY stage's frame. A sphere
        in an overlap is counted once. It needs `calibrate_stage`, and leaves out the `particle` numbers and the
        structure.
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
    exporter = Exporter(session, level, magnify, warn, stitch)
    path = exporter.write(format, out, overwrite)
    for fault in exporter.unusable.values():
        warn(fault)
    return path


class Exporter:
    """Writes one session in any number of formats, and gives each warning once.

    `unusable` has what is wrong with each table that could not be used, by its stack. `structuring` adds the structure
    with these choices, in place of those of the last `structure`.
    """

    def __init__(
        self,
        session: str | os.PathLike[str],
        level: float,
        magnify: float,
        warn: Callable[[str], object],
        stitch: bool = False,
        structuring: Choices | None = None,
    ) -> None:
        if not 0 < magnify < np.inf:
            raise FileError(f"The magnification must be positive, not {magnify:g}.")
        ellipsoids(particle_table(np.empty((0, 3)), {}, {}), level)  # it refuses a level that is no probability
        self.unusable: dict[int, str] = {}
        self._session = open_session(session)
        self._level = level
        self._stitch = stitch
        self._magnify = magnify
        kept = kept_in(self._session.path)
        choices = structuring or (kept.given if kept else None)
        self._measurer = Measurer(self._session.analysis, choices) if choices and not stitch else None
        self._warn = cache(warn)
        for warning in self._session.warnings:
            self._warn(warning)

    def write(self, format: str | None, out: str | os.PathLike[str] | None, overwrite: bool) -> Path:
        """As `export`."""
        saved = self._session
        is_file = out is not None and names_a_file(Path(out).expanduser())
        suffix = Path(out).suffix.lower().removeprefix(".").replace("extxyz", "xyz") if out and is_file else ""
        if (name := format or suffix or Format.CSV) not in list(Format):
            raise FileError(f"There is no format {name!r}. Choose one of these: {', '.join(Format)}.")
        default = default_name(name, self._stitch)
        target = Path(out).expanduser() if out else saved.path / "export" / default
        if out and name != Format.NAPARI and not (is_file or target.is_file()):
            target /= default
        if not any(stack.result and stack.result.table_path for stack in saved.stacks):
            raise FileError(f"{saved.path} has no particle table to export. Analyse its stacks first.")
        if name == Format.NAPARI:
            _napari(self._snapshots(saved.stacks), target, overwrite)
            return target
        if not overwrite:
            refuse_existing(target)
        make_folder(target.parent)
        writers = {Format.CSV: _csv, Format.PARQUET: _parquet, Format.XYZ: _xyz, Format.GSD: _gsd}
        stacks = saved.stacks
        if name in (Format.XYZ, Format.GSD):  # these are played as films
            moments = (moment for series in series_of(stacks) for moment in series.moments)
            turns = {moment.index: turn for turn, moment in enumerate(moments)}
            stacks = tuple(sorted(stacks, key=lambda stack: turns.get(stack.index, len(turns))))
        with whole_file(target, overwrite) as file:
            writers[Format(name)](self._snapshots(stacks), file)
        return target

    @cached_property
    def _particles(self) -> Mapping[int, np.ndarray] | None:
        return (
            tracks_of(self._session, self._warn).particles if is_tracked(self._session) and not self._stitch else None
        )

    def _snapshots(self, stacks: Sequence[SavedStack]) -> Iterator[_Snapshot]:
        stacks = [stack for stack in stacks if not stack.saved_only]
        several = several_series(stack.key for stack in stacks)
        if missing := sorted(stack.index for stack in stacks if not (stack.result and stack.result.table_path)):
            self._warn(_only_some_analysed(missing, len(stacks)))
        if not self._stitch:
            return self._each_stack(stacks, several)
        channels = list(dict.fromkeys(stack.channel for stack in stacks))
        in_turn = sorted(stacks, key=lambda stack: (channels.index(stack.channel), stack.time_point))
        joiner = TileJoiner(self._session, self._warn)
        together = groupby(
            self._each_stack(in_turn, several), lambda each: (each.result.channel, each.result.time_point)
        )
        return (_joined(list(tiles), joiner) for _, tiles in together)

    def _each_stack(self, stacks: Sequence[SavedStack], several: bool) -> Iterator[_Snapshot]:
        session = self._session
        any_used = False
        for stack in stacks:
            settings = session.analysis.of(stack.channel)
            if not (result := stack.result) or not result.table_path:
                continue
            try:
                table = usable_table(result, settings, self._warn)
            except FileError as error:
                self.unusable[stack.index] = Text(error, f" Stack {stack.index} is left out.")
                continue
            any_used = True
            structure = self._measurer.measure(result, table).spheres if self._measurer else None
            if self._particles is not None:
                table = table.assign(particle=self._particles.get(stack.index, UNLINKED)).astype({"particle": int})
            table = result.key.in_table(table) if several else table
            table = table if structure is None else table.join(structure)
            yield _Snapshot(result, table, settings.diameters, self._level, self._magnify)
        if not any_used:
            raise FileError(Text(f"No table of {session.path} can be used. ", next(iter(self.unusable.values()))))


def _only_some_analysed(missing: Sequence[int], total: int) -> Text:
    analysed = total - len(missing)
    fault = (
        f"Only {analysed} of {total} stacks {'is' if analysed == 1 else 'are'} analysed, so {stacks_in_words(missing)} "
        f"{'are' if missing[1:] else 'is'} missing from this export."
    )
    return Text(fault, " Finish the analysis", " with ", Remedy("resume"), ", and export again.")


def _joined(tiles: list[_Snapshot], joiner: TileJoiner) -> _Snapshot:
    stitched = joiner.join([(tile.result, tile.table) for tile in tiles], min(tiles[0].diameters))
    return replace(tiles[0], table=stitched.table, stitched_box=stitched.box)


def default_name(format: str, stitch: bool) -> str:
    if format == Format.NAPARI:
        return "napari-stitched" if stitch else "napari"
    return f"{'stitched' if stitch else 'particles'}.{format}"


def _csv(snapshots: Iterator[_Snapshot], file: IO[bytes]) -> None:
    for number, snapshot in enumerate(snapshots):
        file.write(table_to_csv(snapshot.table, header=not number))


def _parquet(snapshots: Iterator[_Snapshot], file: IO[bytes]) -> None:
    arrow = _extra("pyarrow")
    parquet = _extra("pyarrow.parquet")
    writer = None
    for snapshot in snapshots:
        kinds = dict.fromkeys(("frame", "species", "particle", "position", "time_point"), arrow.int64())
        kinds |= dict.fromkeys(("flags", "channel", "lattice"), arrow.string())  # an empty table shows no types
        schema = arrow.schema([(name, kinds.get(name, arrow.float64())) for name in map(str, snapshot.table)])
        writer = writer or parquet.ParquetWriter(file, schema)
        writer.write_table(arrow.Table.from_pandas(snapshot.table, schema, preserve_index=False))
    if writer:
        writer.close()


def _xyz(snapshots: Iterator[_Snapshot], file: IO[bytes]) -> None:
    for snapshot in snapshots:
        properties = "id:I:1:species:S:1:pos:R:3:radius:R:1:aspherical_shape:R:3:orientation:R:4"
        row_format = "%d %s" + " %.9g" * 11
        figures = [snapshot.centres, snapshot.radii, *snapshot.ellipsoids()]
        identifiers = np.arange(1, len(snapshot.table) + 1)
        if (particles := snapshot.particles) is not None:
            properties += ":particle:I:1"
            row_format += " %d"
            figures.append(particles)
            identifiers = np.where(particles == UNLINKED, -identifiers, particles + 1)  # OVITO follows a particle by it
        for name, values in snapshot.structure.items():
            properties += f":{name}:R:1"
            row_format += " %.9g"
            figures.append(values)
        cell = " ".join(f"{value:.9g}" for value in np.diag(snapshot.size).ravel())
        result = snapshot.result
        origin = " ".join(f"{value:.9g}" for value in snapshot.origin)
        key = f" Position={result.position}" if snapshot.stitched_box is None else f' Origin="{origin}"'
        key += f" TimePoint={result.time_point}"
        key += "" if result.channel is None else f" Channel={json.dumps(str(result.channel))}"
        time = "" if result.time_s is None else f" Time={result.time_s:.9g}"
        comment = f'Lattice="{cell}" Properties={properties} pbc="F F F" Frame={result.index}{time}{key}'
        file.write(f"{len(snapshot.table)}\n{comment}\n".encode())
        names = np.array(snapshot.types, object)[snapshot.table["species"]]
        np.savetxt(file, np.column_stack([identifiers, names, *figures]), row_format)


def _gsd(snapshots: Iterator[_Snapshot], file: IO[bytes]) -> None:
    hoomd = _extra("gsd.hoomd")
    with tempfile.TemporaryDirectory() as scratch:  # its library writes only to a name, and only to a plain one
        with hoomd.open(Path(scratch) / "particles.gsd", "w") as trajectory:
            for snapshot in snapshots:
                hoomd_frame = hoomd.Frame()
                result = snapshot.result
                semi_axes, quaternions = snapshot.ellipsoids()
                centred = snapshot.centres - snapshot.origin - snapshot.size / 2
                # The box has to hold every centre, also that of a sphere that a face cuts.
                box = np.maximum(snapshot.size, 2.001 * np.abs(centred).max(axis=0, initial=0))
                hoomd_frame.configuration.step = result.index
                hoomd_frame.configuration.box = [*box, 0, 0, 0]
                particles = hoomd_frame.particles
                particles.N = len(centred)
                particles.types = snapshot.types
                particles.position = centred
                particles.typeid = snapshot.table["species"].to_numpy()
                particles.diameter = 2 * snapshot.radii
                particles.orientation = np.roll(quaternions, 1, axis=1)
                hoomd_frame.log["origin_um"] = snapshot.origin + snapshot.size / 2
                hoomd_frame.log["time_s"] = np.array([np.nan if result.time_s is None else result.time_s])
                hoomd_frame.log["position"] = np.array([result.position if snapshot.stitched_box is None else -1])
                hoomd_frame.log["time_point"] = np.array([result.time_point])
                if result.channel is not None:
                    hoomd_frame.log["channel"] = np.frombuffer(str(result.channel).encode(), np.uint8)
                hoomd_frame.log["particles/error_semi_axes_um"] = semi_axes
                if snapshot.particles is not None:
                    hoomd_frame.log["particles/particle"] = snapshot.particles
                for name, values in snapshot.structure.items():
                    hoomd_frame.log[f"particles/{name}"] = values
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
        points = points.join(snapshot.table.drop(columns=list(COLUMNS)))  # any particle numbers, key and structure
        write_whole(folder / f"{snapshot.result.index:04d}.csv", table_to_csv(points), overwrite)


def _extra(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise FileError(
            'This format needs extra packages. Run `pip install ".[export]"` in the folder of acqlive.'
        ) from error
