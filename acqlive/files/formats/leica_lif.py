"""Leica's LIF."""

from pathlib import Path
from typing import Any

import numpy as np

from acqlive.errors import FileError
from acqlive.files.formats.series import Indices, Metadata, Series, by_planes, vendor_library
from acqlive.files.formats.units import length_um


def describe(path: Path) -> list[Series]:
    with vendor_library("liffile", path).LifFile(path) as file:
        images = list(file.images)
        if any(image.memory_block.offset + image.nbytes > path.stat().st_size for image in images):
            raise FileError(f"{path} is truncated: it lacks planes that it claims to hold. Copy it again.")
        return [_describe(image) for image in images]


def read(path: Path, series: int, at: Indices) -> np.ndarray:
    with vendor_library("liffile", path).LifFile(path) as file:
        image = file.images[series]
        found = _describe(image)
        inner = found.axes[-2 - found.axes.endswith("S") :]
        own = dict(zip(found.axes, image.dims, strict=True))
        return by_planes(
            found, at, inner, lambda where: image.frame(**{own[axis]: where[axis] for axis in own if axis not in inner})
        )


def _describe(image: Any) -> Series:
    steps = {
        axis: values[1] - values[0]
        for axis, values in image.coords.items()
        if axis in ("T", "Z", "Y", "X") and len(values) > 1
    }
    bits = [int(each.get("Resolution", 0)) for each in image.xml_element.iter("ChannelDescription")]
    metadata = Metadata(
        tuple(length_um(steps.get(axis), "m") for axis in "ZYX"),
        max(bits, default=0) or None,
        float(steps.get("T", 0)) or None,
    )
    axes = ["R" if axis == "M" else axis[0] for axis in image.dims]
    return Series(tuple(zip(axes, image.shape, strict=True)), str(image.dtype), metadata, image.path)
