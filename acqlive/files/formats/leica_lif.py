"""Leica's LIF."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from acqlive.files.formats.series import Array, Indices, Metadata, Series, by_planes, truncated, vendor_library
from acqlive.files.formats.units import length_um


def parse(path: Path) -> list[Array]:
    with vendor_library("liffile", path).LifFile(path) as file:
        images = list(file.images)
        if any(image.memory_block.offset + image.nbytes > path.stat().st_size for image in images):
            raise truncated(path)
        return [Array(series := _describe(image), partial(_read, path, image, series)) for image in images]


def _read(path: Path, image: Any, found: Series, at: Indices) -> np.ndarray:
    inner = found.axes[-2 - found.axes.endswith("S") :]
    own = {axis: name for axis, name in zip(found.axes, image.dims, strict=True) if axis not in inner}
    with path.open("rb") as image.parent._fh:  # the library has no way to open it again without parsing it
        return by_planes(found, at, inner, lambda where: image.frame(**{own[axis]: where[axis] for axis in own}))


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
    # A sequential scan lists its detectors several times. Names that are too many are not used.
    dyes = {band.get("Channel"): band.get("DyeName") for band in image.xml_element.iter("MultiBand")}
    detectors = image.xml_element.iterfind(".//Detector[@IsActive='1']")
    names = tuple(dyes.get(detector.get("Channel")) or detector.get("Name", "") for detector in detectors)
    return Series(tuple(zip(axes, image.shape, strict=True)), str(image.dtype), metadata, image.path, names)
