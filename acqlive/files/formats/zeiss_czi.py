"""Zeiss's CZI. Each scene is a series."""

import struct
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any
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


def parse(path: Path) -> list[Array]:
    with vendor_library("pylibCZIrw.czi", path).open_czi(str(path)) as file:
        present = _planes_in(file)
        _check_whole(present, path)
        scenes = zip(sorted(file.scenes_bounding_rectangle) or [None], _describe(file, path), strict=True)
        return [Array(series, partial(_read, path, series, scene, present)) for scene, series in scenes]


def _read(path: Path, found: Series, scene: int | None, present: set[tuple[int, ...]], at: Indices) -> np.ndarray:
    with vendor_library("pylibCZIrw.czi", path).open_czi(str(path)) as file:
        box = file.total_bounding_box
        colour = "S" in found.axes

        def plane(where: Mapping[str, int]) -> np.ndarray:
            indices = {axis: box[axis][0] + where.get(axis, 0) for axis in box if axis not in "XY"}
            if (scene or 0, *(indices.get(axis, 0) for axis in "CTZ")) not in present:
                raise FileError(f"That channel of {path} was not taken at every plane and time. Choose another.")
            pixels = file.read(plane=indices, scene=scene)
            return pixels[..., ::-1] if colour else pixels[..., 0]

        return by_planes(found, at, "YXS" if colour else "YX", plane)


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


def _planes_in(file: Any) -> set[tuple[int, ...]]:
    """As (scene, channel, time, z). The library fills in zeros for any other."""
    planes = set()

    def note(_: int, block: Any) -> bool:
        where = block.coordinate.to_dict()
        planes.add(tuple(where.get(axis, 0) for axis in "SCTZ"))
        return True

    file.enumerate_subblocks(note)
    return planes


def _check_whole(present: set[tuple[int, ...]], path: Path) -> None:
    """A channel may have fewer planes than another, but the same at each of its times."""
    taken = defaultdict(list)
    for scene, channel, *when_and_where in present:
        taken[scene, channel].append(when_and_where)
    for times, depths in (zip(*planes, strict=True) for planes in taken.values()):
        if len(times) < len(set(times)) * len(set(depths)):
            raise truncated(path, "its scan may have been stopped within a stack", "Export the whole stacks.")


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
