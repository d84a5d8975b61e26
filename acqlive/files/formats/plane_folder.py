"""A folder with a numbered file for each plane. Names that differ in more than their numbers are different series."""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from acqlive.errors import FileError
from acqlive.files.formats import picture, tiff
from acqlive.files.formats.name_numbers import by_pattern
from acqlive.files.formats.plane_order import Order, orders_of
from acqlive.files.formats.series import Indices, Metadata, Reader, Series, by_planes, distinct, times_of_stacks
from acqlive.files.formats.shades import of_one_hue
from acqlive.files.formats.units import length_um, seconds

READERS: dict[str, Reader] = {
    ".tif": tiff,
    ".tiff": tiff,
    ".png": picture,
    ".bmp": picture,
    ".jpg": picture,
    ".jpeg": picture,
}

Files = dict[tuple[int, ...], Path]
"""By index along each axis whose number varies."""


def describe(path: Path) -> list[Series]:
    return [series for series, _ in _sort(path)]


def read(path: Path, series: int, at: Indices) -> np.ndarray:
    found, files = _sort(path)[series]
    numbered = len(next(iter(files)))
    outer = distinct(found.axes)[:numbered]
    inner = found.axes[numbered:]

    def plane(where: Mapping[str, int]) -> np.ndarray:
        return _plane(files[tuple(where[axis] for axis in outer)], found, numbered)

    return by_planes(found, at, inner, plane)


def _plane(file: Path, series: Series, numbered: int) -> np.ndarray:
    reader = READERS[file.suffix.lower()]
    pixels = reader.read(file, 0, {})
    if pixels.ndim == 3 and series.axes[numbered:] == "YX" and "S" in (axes := reader.describe(file)[0].axes):
        if (levels := of_one_hue(np.moveaxis(pixels, axes.index("S"), 0))) is None:
            raise FileError(f"{file} is one channel, but has several colours. Export the raw grey levels.")
        pixels = levels
    if (pixels.shape, str(pixels.dtype)) != (series.shape[numbered:], series.dtype):
        raise FileError(
            f"{file} is {pixels.shape} of {pixels.dtype}, unlike the first plane. Move it out of the folder."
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


def _sort(top: Path) -> list[tuple[Series, Files]]:
    if not (folders := folders_of_planes(top)):
        is_session = (top / "session.json").exists()
        hint = "It is a session: its stacks are in `stacks`." if is_session else "Give a stack's file."
        raise FileError(f"The folder {top} holds no TIFF or PNG planes. {hint}")
    return [each for folder in folders for each in _series_in(folder, "" if folder == top else f"{folder.name}/")]


def _series_in(folder: Path, prefix: str) -> Iterator[tuple[Series, Files]]:
    files = plane_files(folder)
    patterns = by_pattern((file.stem, file.suffix) for file in files)
    several = {words: group for words, group in patterns.items() if len(group) > 1} or patterns
    # A lone snapshot is no series.
    left_out = tuple(files[group[0]].name for words, group in patterns.items() if words not in several)
    differing = [words for words in zip(*several, strict=False) if len(set(words)) > 1]
    are_dyes = len(differing) == 1 and len(set(map(len, several))) == 1
    for number, group in enumerate(several.values()):
        paths = {files[index].stem: files[index] for index in group}
        for order in orders_of(list(paths), str(folder)):
            indexed = {at: paths[stem] for at, stem in order.names.items()}
            series = _series(folder, order, indexed)
            dye = differing[0][number].strip("_- ") if are_dyes else ""
            yield replace(series, name=prefix + series.name, left_out=left_out, dye=dye), indexed


def _series(folder: Path, order: Order, files: Files) -> Series:
    first = files[min(files)]
    plane, *others = READERS[first.suffix.lower()].describe(first)
    if others or set(plane.axes) - set("YXSC"):
        raise FileError(
            f"{folder} holds stacks, such as {first.name}, and not single planes. Give the files themselves."
        )
    how_read = [order.how_read, plane.how_read]
    sizes = plane.sizes
    if "S" in plane.axes and "C" in dict(order.sizes):
        sizes = tuple(size for size in sizes if size[0] != "S")
        how_read.append("Each channel is in a colour of its own, and is read as grey.")
    metadata = replace(plane.metadata, plane_times_s={}, notes={})
    metadata = replace(metadata, voxel_um=(order.step_um or metadata.voxel_um[0], *metadata.voxel_um[1:]))
    series = Series(
        (*order.sizes, *sizes),
        plane.dtype,
        _with_micro_managers(metadata, folder, order, files),
        first.name,
        how_read=" ".join(filter(None, how_read)),
        sign_in_doubt=order.sign_in_doubt,
    )
    return times_of_stacks(series, order.times_s) if order.times_s else series


def _with_micro_managers(metadata: Metadata, folder: Path, order: Order, files: Files) -> Metadata:
    """What its `metadata.txt` adds, if the folder has one that was written to the end."""
    with suppress(OSError, ValueError, LookupError, AttributeError, TypeError):
        notes = json.loads((folder / "metadata.txt").read_text("utf-8", errors="replace"))
        summary = notes.pop("Summary")
        planes = {each["FileName"].rpartition("/")[2]: each for each in notes.values() if "FileName" in each}
        pitch = summary.get("PixelSize_um") or next((each.get("PixelSizeUm") for each in planes.values()), None)
        stated = (length_um(size, "um") for size in (summary.get("z-step_um"), pitch, pitch))
        times = {}
        for at, file in files.items():
            where = dict(zip((axis for axis, _ in order.sizes), at, strict=True))
            if (time_s := seconds(planes.get(file.name, {}).get("ElapsedTime-ms"), "ms")) is not None:
                times[where.get("T", 0), where.get("C", 0), where.get("Z", 0)] = time_s
        return replace(
            metadata,
            voxel_um=tuple(size or own for size, own in zip(stated, metadata.voxel_um, strict=True)),
            bit_depth=int(summary.get("BitDepth") or 0) or metadata.bit_depth,
            interval_s=seconds(summary.get("Interval_ms"), "ms") or metadata.interval_s,
            plane_times_s=times if len(times) == len(files) else {},
        )
    return metadata
