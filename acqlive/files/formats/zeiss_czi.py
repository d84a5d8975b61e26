"""Zeiss's CZI. Each scene is a series."""

import math
import struct
from collections import defaultdict
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, BinaryIO
from xml.etree import ElementTree

import numpy as np

from acqlive.errors import FileError
from acqlive.files.formats.plane_records import times_of_stacks
from acqlive.files.formats.series import (
    Array,
    Indices,
    Metadata,
    Series,
    by_planes,
    sizes_of,
    truncated,
    vendor_library,
)
from acqlive.files.formats.units import length_um, seconds

_SEGMENT_HEAD = 32  # bytes
_TYPES = {"Gray8": "uint8", "Gray16": "uint16", "Bgr24": "uint8", "Bgr48": "uint16"}


Blocks = dict[frozenset[tuple[str, int]], tuple[int, tuple[int, int]] | None]
"""For each plane, where its block begins and its shape. None if it is compressed, scaled or in several blocks."""


def parse(path: Path) -> list[Array]:
    with vendor_library("pylibCZIrw.czi", path).open_czi(str(path)) as file:
        blocks = _blocks_in(path)
        _check_whole(blocks, path)
        first = {axis: start for axis, (start, _) in file.total_bounding_box.items() if axis not in "XY"}
        scenes = zip(sorted(file.scenes_bounding_rectangle) or [None], _describe(file, path), strict=True)
        return [Array(series, partial(_read, path, series, scene, first, blocks)) for scene, series in scenes]


def _read(
    path: Path, found: Series, scene: int | None, first: dict[str, int], blocks: Blocks, at: Indices
) -> np.ndarray:
    """The library goes through all blocks of the file for each plane, so a plain block is read without it."""
    inner = "YXS" if "S" in found.axes else "YX"
    shape = found.shape[-len(inner) :]
    with ExitStack() as opened:
        file = opened.enter_context(path.open("rb"))
        library = cache(lambda: opened.enter_context(vendor_library("pylibCZIrw.czi", path).open_czi(str(path))))

        def plane(where: Mapping[str, int]) -> np.ndarray:
            indices = {axis: start + where.get(axis, 0) for axis, start in first.items()}
            if (key := _key(indices | {"S": scene or 0})) not in blocks:
                raise FileError(
                    f"That channel of {path} was not taken at every plane and time point. Choose another channel."
                )
            pixels = None
            if (block := blocks[key]) and block[1] == shape[:2]:
                pixels = _pixels_at(file, block[0], found.dtype)
            if pixels is None or pixels.size != math.prod(shape):
                pixels = library().read(plane=indices, scene=scene)
            return pixels.reshape(shape)[..., ::-1] if "S" in inner else pixels.reshape(shape)

        return by_planes(found, at, inner, plane)


def _pixels_at(file: BinaryIO, position: int, dtype: str) -> np.ndarray:
    file.seek(position)
    name, notes, size, axes = struct.unpack("<16s16xi4xq28xi", file.read(80))
    if not name.startswith(b"ZISRAWSUBBLOCK"):
        raise truncated(Path(file.name))
    file.seek(position + _SEGMENT_HEAD + max(256, 48 + 20 * axes) + notes)
    return np.frombuffer(file.read(size), dtype)


def _describe(file: Any, path: Path) -> list[Series]:
    root = ElementTree.fromstring(file.raw_metadata)
    box = file.total_bounding_box
    kind = file.pixel_types[min(file.pixel_types)]
    voxel = tuple(length_um(root.findtext(f".//Scaling/Items/Distance[@Id='{axis}']/Value"), "m") for axis in "ZYX")
    bits = int(root.findtext(".//Information/Image/ComponentBitCount") or 0) or None
    metadata = Metadata(voxel, bits, seconds(root.findtext(".//Dimensions/T/Positions/Interval/Increment"), "s"))
    names = tuple(each.get("Name", "") for each in root.findall(".//Information/Image/Dimensions/Channels/Channel"))
    outer = {axis: box[axis][1] - box[axis][0] for axis in box if axis not in "XY"}
    fields = [rectangle for _, rectangle in sorted(file.scenes_bounding_rectangle.items())] or [
        file.total_bounding_rectangle
    ]
    colour = {"S": 3} if kind.startswith("Bgr") else {}
    shapes = [outer | {"Y": field.h, "X": field.w} | colour for field in fields]
    found = [
        Series(
            sizes_of("".join(shape), tuple(shape.values())),
            _TYPES.get(kind, "float32"),
            metadata,
            f"scene {index}" if len(shapes) > 1 else "",
            names,
        )
        for index, shape in enumerate(shapes)
    ]
    offsets = root.findtext(".//Dimensions/T/Positions/List/Offsets")
    times_s = [float(offset) for offset in offsets.split()] if offsets else _time_stamps(path)
    return [times_of_stacks(series, times_s) for series in found]


def _key(indices: Mapping[str, int]) -> frozenset[tuple[str, int]]:
    """A file may leave out an axis on which a plane has the index 0. M numbers the tiles of one plane."""
    return frozenset((axis, index) for axis, index in indices.items() if index and axis not in "XYM")


def _blocks_in(path: Path) -> Blocks:
    """By the file's directory. The library fills in zeros for any other plane."""
    blocks: Blocks = {}
    with path.open("rb") as file:
        (directory,) = struct.unpack("<84xq", file.read(92))
        file.seek(directory + _SEGMENT_HEAD)
        for _ in range(*struct.unpack("<i124x", file.read(128))):
            position, compression, count = struct.unpack("<6xq4xi6xi", file.read(32))
            axes = {name.decode(): rest for name, *rest in struct.iter_unpack("<c3xii4xi", file.read(20 * count))}
            shape = axes["Y"][1], axes["X"][1]
            is_scaled = shape != (axes["Y"][2], axes["X"][2])
            key = _key({axis: start for axis, (start, *_) in axes.items()})
            blocks[key] = None if compression or is_scaled or key in blocks else (position, shape)
    return blocks


def _check_whole(blocks: Blocks, path: Path) -> None:
    """A channel may have fewer planes than another, but the same at each of its times."""
    taken = defaultdict(set)
    for where in map(dict, blocks):
        taken[where.get("S", 0), where.get("C", 0)].add((where.get("T", 0), where.get("Z", 0)))
    for times, depths in (zip(*planes, strict=True) for planes in taken.values()):
        if len(times) < len(set(times)) * len(set(depths)):
            raise truncated(path, "its scan may have been stopped within a stack", "Export only the complete stacks.")


def _time_stamps(path: Path) -> list[float]:
    """Those of a laser scanner, in seconds. They are an attachment, which the library does not read."""
    with path.open("rb") as file, suppress(struct.error):
        file.seek(_SEGMENT_HEAD + 72)
        (directory,) = struct.unpack("<q", file.read(8))
        file.seek(directory + _SEGMENT_HEAD)
        (count,) = struct.unpack("<i252x", file.read(256))
        for position, kind in struct.iter_unpack("<12xq20x8s80x", file.read(128 * count) if directory else b""):
            if kind.startswith(b"CZTIMS"):
                file.seek(position + _SEGMENT_HEAD + 256)
                (stamps,) = struct.unpack("<4xi", file.read(8))
                return list(struct.unpack(f"<{stamps}d", file.read(8 * stamps)))
    return []
