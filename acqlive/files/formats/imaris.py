"""Imaris 5.5 and later, which is HDF5, as Andor's Dragonfly writes it too."""

from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from acqlive.errors import FileError
from acqlive.files.formats.plane_records import times_of_stacks
from acqlive.files.formats.series import Array, Indices, Metadata, Series, by_planes, sizes_of, vendor_library
from acqlive.files.formats.units import length_um

FULL_RESOLUTION = "DataSet/ResolutionLevel 0"


def parse(path: Path) -> list[Array]:
    with _open(path) as file:
        series = _describe(file)
    return [Array(series, partial(_read, path, series))]


def _read(path: Path, found: Series, at: Indices) -> np.ndarray:
    with _open(path) as file:
        sizes = dict(found.sizes)
        # The data are padded to whole chunks, and only what is wanted of them is read.
        within = [range(sizes.get(axis, 1))[at.get(axis, slice(None) if axis in sizes else 0)] for axis in "ZYX"]
        region = tuple(slice(each.start, each.stop, each.step) if isinstance(each, range) else each for each in within)

        def stack(where: Mapping[str, int]) -> np.ndarray:
            return _channel(file, where.get("T", 0), where.get("C", 0))["Data"][region]

        return by_planes(found, at, "ZYX", stack, cut=False)


def _open(path: Path) -> Any:
    h5py = vendor_library("h5py", path)
    vendor_library("hdf5plugin", path)  # for LZ4
    file = h5py.File(path, "r", locking=False)
    if FULL_RESOLUTION not in file:
        file.close()
        raise FileError(f"{path} is an HDF5 file, but contains no Imaris image. Export its stack as OME-TIFF.")
    return file


def _channel(file: Any, time_point: int, channel: int) -> Any:
    return file[f"{FULL_RESOLUTION}/TimePoint {time_point}/Channel {channel}"]


def _text(group: Any, name: str) -> str:
    """Imaris stores an attribute as an array of single characters."""
    value = group.attrs.get(name, "") if group is not None else ""
    characters = (each if isinstance(each, bytes) else str(each).encode() for each in np.ravel(value).tolist())
    return b"".join(characters).decode("utf-8", errors="replace").strip()


def _describe(file: Any) -> Series:
    image = file.get("DataSetInfo/Image")
    first = _channel(file, 0, 0)
    stored = dict(zip("ZYX", first["Data"].shape, strict=True))
    shape = [int(_text(first, f"ImageSize{axis}") or _text(image, axis) or stored[axis]) for axis in "ZYX"]
    voxel = []
    for number, size in zip((2, 1, 0), shape, strict=True):
        low, high = (float(_text(image, f"Ext{end}{number}") or "nan") for end in ("Min", "Max"))
        voxel.append(length_um((high - low) / size, _text(image, "Unit") or "um"))
    uncalibrated = voxel[1:] == [1, 1]  # its extent is then the count of its pixels
    counts = len(file[FULL_RESOLUTION]), len(first.parent)
    series = Series(
        sizes_of("TCZYX", (*counts, *shape)),
        first["Data"].dtype.name,
        Metadata() if uncalibrated else Metadata(tuple(voxel)),
        channel_names=tuple(_text(file.get(f"DataSetInfo/Channel {index}"), "Name") for index in range(counts[1])),
    )
    with suppress(ValueError):
        clock = [_text(file.get("DataSetInfo/TimeInfo"), f"TimePoint{index + 1}") for index in range(counts[0])]
        start, *_ = moments = list(map(datetime.fromisoformat, clock))
        return times_of_stacks(series, [(moment - start).total_seconds() for moment in moments])
    return series
