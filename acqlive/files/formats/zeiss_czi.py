"""Zeiss's CZI. Each scene is a series."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from acqlive.errors import FileError
from acqlive.files.formats.series import Indices, Metadata, Series, by_planes, sizes_of, vendor_library
from acqlive.files.formats.units import length_um, seconds

_TYPES = {"Gray8": "uint8", "Gray16": "uint16", "Bgr24": "uint8", "Bgr48": "uint16"}


def describe(path: Path) -> list[Series]:
    with vendor_library("pylibCZIrw.czi", path).open_czi(str(path)) as file:
        return _describe(file, path)


def read(path: Path, series: int, at: Indices) -> np.ndarray:
    with vendor_library("pylibCZIrw.czi", path).open_czi(str(path)) as file:
        found = _describe(file, path)[series]
        box = file.total_bounding_box
        scenes = sorted(file.scenes_bounding_rectangle)
        colour = "S" in found.axes

        def plane(where: Mapping[str, int]) -> np.ndarray:
            indices = {axis: box[axis][0] + where.get(axis, 0) for axis in box if axis not in "XY"}
            pixels = file.read(plane=indices, scene=scenes[series] if scenes else None)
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
    blocks: list[int] = []
    file.enumerate_subblocks(lambda index, _: blocks.append(index) or True)  # type: ignore[func-returns-value]
    if len(blocks) < len(fields) * np.prod(list(outer.values())):  # the library would fill them with zeros
        raise FileError(f"{path} is truncated: it lacks planes that it claims to hold. Export the whole stacks.")
    colour = {"S": 3} if kind.startswith("Bgr") else {}
    shapes = [outer | {"Y": field.h, "X": field.w} | colour for field in fields]
    return [
        Series(
            sizes_of("".join(shape), tuple(shape.values())),
            _TYPES.get(kind, "float32"),
            metadata,
            f"scene {index}" if len(shapes) > 1 else "",
            names,
        )
        for index, shape in enumerate(shapes)
    ]
