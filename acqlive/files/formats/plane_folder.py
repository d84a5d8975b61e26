"""A folder with a numbered file for each plane. Names that differ in more than their numbers are different series."""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from acqlive.errors import FileError
from acqlive.files.formats import picture, tiff
from acqlive.files.formats.name_numbers import by_pattern
from acqlive.files.formats.plane_order import Order, orders_of
from acqlive.files.formats.plane_records import Record, times_of_stacks, with_records
from acqlive.files.formats.series import Array, Indices, Reader, Series, by_planes, distinct, reading
from acqlive.files.formats.shades import of_one_hue
from acqlive.files.formats.units import length_um, seconds

READERS: dict[str, Reader] = dict.fromkeys((".tif", ".tiff"), tiff.parse)
READERS |= dict.fromkeys((".png", ".bmp", ".jpg", ".jpeg"), picture.parse)
_MICRO_MANAGERS, _PYMMCORES = "metadata.txt", "_frame_metadata.json"
_UNREADABLE = (OSError, ValueError, LookupError, AttributeError, TypeError)

Files = dict[tuple[int, ...], Path]
"""By index along each axis whose number varies."""


def parse(top: Path) -> list[Array]:
    if not (folders := folders_of_planes(top)):
        is_session = (top / "session.json").exists()
        hint = (
            "It is a session, and its stacks are in the subfolder `stacks`."
            if is_session
            else "Give the path of a stack file."
        )
        raise FileError(f"The folder {top} contains no TIFF or PNG planes. {hint}")
    if folders == [top]:
        return list(_series_in(top, ""))
    within = [each for each in top.iterdir() if each.is_dir()]  # an empty one may yet gain planes
    found = (array for folder in folders for array in _series_in(folder, f"{folder.name}/"))
    return [replace(array, sources=(*array.sources, *within)) for array in found]


def _read(series: Series, files: Files, at: Indices) -> np.ndarray:
    numbered = len(next(iter(files)))
    inner = distinct(series.axes)[numbered:]
    return by_planes(series, at, inner, lambda where: _plane(files[tuple(where.values())], series, numbered))


def _plane(file: Path, series: Series, numbered: int) -> np.ndarray:
    with reading(file):
        stored = READERS[file.suffix.lower()](file)[0]
        pixels = stored.read({})
    if pixels.ndim == 3 and series.axes[numbered:] == "YX" and "S" in (axes := stored.series.axes):
        if (levels := of_one_hue(np.moveaxis(pixels, axes.index("S"), 0))) is None:
            raise FileError(f"{file} is one channel, but has several colours. Export the raw grey levels.")
        pixels = levels
    if (pixels.shape, str(pixels.dtype)) != (series.shape[numbered:], series.dtype):
        raise FileError(
            f"{file} has the shape {pixels.shape} and the type {pixels.dtype}, unlike the first plane. Move it out of "
            "the folder."
        )
    return pixels


def plane_files(folder: Path) -> list[Path]:
    files = (each for each in folder.iterdir() if each.suffix.lower() in READERS and not each.name.startswith("."))
    return sorted(file for file in files if not file.is_dir())


def folders_of_planes(folder: Path) -> list[Path]:
    """The folder itself; or, as Micro-Manager saves its positions, those within it."""
    if plane_files(folder):
        return [folder]
    if (folder / "session.json").exists():
        return []
    within = (each for each in folder.iterdir() if each.is_dir() and not each.name.startswith((".", "__MACOSX")))
    return sorted((each for each in within if plane_files(each)), key=lambda each: (len(each.name), each.name))


def _series_in(folder: Path, prefix: str) -> Iterator[Array]:
    files = plane_files(folder)
    patterns = by_pattern((file.stem, file.suffix) for file in files)
    several = {words: group for words, group in patterns.items() if len(group) > 1} or patterns
    # A lone snapshot is no series.
    left_out = tuple(files[group[0]].name for words, group in patterns.items() if words not in several)
    notes = _notes_in(folder)
    differing = [words for words in zip(*several, strict=False) if len(set(words)) > 1]
    are_dyes = len(differing) == 1 and len(set(map(len, several))) == 1
    for number, group in enumerate(several.values()):
        paths = {files[index].stem: files[index] for index in group}
        for order in orders_of(list(paths), str(folder)):
            indexed = {at: paths[stem] for at, stem in order.names.items()}
            dye = differing[0][number].strip("_- ") if are_dyes else ""
            first = indexed[min(indexed)]
            series = replace(_series(first, order), name=prefix + first.name, left_out=left_out, dye=dye)
            series = _with_notes(times_of_stacks(series, order.times_s) if order.times_s else series, indexed, notes)
            sources = (first, folder / _MICRO_MANAGERS, folder / _PYMMCORES)
            yield Array(series, partial(_read, series, indexed), sources)


def _series(first: Path, order: Order) -> Series:
    with reading(first):
        plane, *others = (array.series for array in READERS[first.suffix.lower()](first))
    if others or set(plane.axes) - set("YXSC"):
        raise FileError(
            f"{first.parent} contains stacks, such as {first.name}, and not single planes. Give the paths of the files "
            "instead of the folder."
        )
    how_read = [order.how_read, plane.how_read]
    sizes = plane.sizes
    if "S" in plane.axes and "C" in dict(order.sizes):
        sizes = tuple(size for size in sizes if size[0] != "S")
        how_read.append("Each channel is stored in a different colour, and is read as grey levels.")
    step, *pitches = plane.metadata.voxel_um
    return Series(
        (*order.sizes, *sizes),
        plane.dtype,
        replace(plane.metadata, voxel_um=(order.step_um or step, *pitches), plane_times_s={}, notes={}),
        how_read=" ".join(filter(None, how_read)),
        sign_in_doubt=order.sign_in_doubt,
    )


def _notes_in(folder: Path) -> dict[str, dict[str, Any]]:
    """Micro-Manager's or pymmcore-plus's, in the former's words: by file name, and under "" those for all files."""
    with suppress(*_UNREADABLE):
        notes = json.loads((folder / _MICRO_MANAGERS).read_text("utf-8", errors="replace"))
        summary = notes.pop("Summary")
        planes = {each["FileName"].rpartition("/")[2]: each for each in notes.values() if "FileName" in each}
        return planes | {"": next(iter(planes.values()), {}) | summary}
    with suppress(*_UNREADABLE):
        planes = {
            name: {
                "PixelSizeUm": frame.get("pixel_size_um"),
                "ElapsedTime-ms": frame.get("runner_time_ms"),
                "ZPositionUm": frame["mda_event"].get("z_pos"),
                "Channel": frame["mda_event"].get("channel", {}).get("config"),
            }
            for name, frame in json.loads((folder / _PYMMCORES).read_bytes()).items()
        }
        return planes | {"": next(iter(planes.values()), {})}
    return {}


def _with_notes(series: Series, files: Files, notes: dict[str, dict[str, Any]]) -> Series:
    with suppress(*_UNREADABLE):
        common = notes[""]
        pitch = common.get("PixelSize_um") or common.get("PixelSizeUm")
        stated = (length_um(size, "um") for size in (common.get("z-step_um"), pitch, pitch))
        metadata = replace(
            series.metadata,
            voxel_um=tuple(size or own for size, own in zip(stated, series.metadata.voxel_um, strict=True)),
            bit_depth=int(common.get("BitDepth") or 0) or series.metadata.bit_depth,
            interval_s=seconds(common.get("Interval_ms"), "ms") or series.metadata.interval_s,
        )
        records: list[Record] = []
        names: dict[int, str] = {}
        for at, file in sorted(files.items()):
            where, plane = dict(zip(series.axes, at, strict=False)), notes.get(file.name, {})
            records.append((where, seconds(plane.get("ElapsedTime-ms"), "ms"), plane.get("ZPositionUm")))
            names.setdefault(where.get("C", 0), str(plane.get("Channel") or ""))
        return with_records(
            replace(series, metadata=metadata, channel_names=tuple(names.values()), positions={}), records
        )
    return series
