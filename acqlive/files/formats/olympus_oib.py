"""Olympus's OIB and OIF, which hold a TIFF for each plane."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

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


def parse(path: Path) -> list[Array]:
    with vendor_library("oiffile", path).OifFile(path) as file:
        planes = file.series[0]
        if len(planes) < np.prod(planes.shape):
            raise truncated(path, mend="Export only the complete stacks.")
        names = dict(zip(map(tuple, planes.indices), planes, strict=True))
        series = _describe(file, planes)

    def plane(where: Mapping[str, int]) -> np.ndarray:
        return file.asarray(names[tuple(where.get(axis, 0) for axis in planes.axes)])

    def read(at: Indices) -> np.ndarray:
        with path.open("rb") as opened:
            if path.suffix.lower() == ".oib":  # the library has no way to open it again without parsing it
                file.filesystem.com._fh = opened
            return by_planes(series, at, series.axes[-2:], plane)

    return [Array(series, read, [path.with_name(f"{path.name}.files")])]


def _describe(file: Any, planes: Any) -> Series:
    reference = file.mainfile["Reference Image Parameter"]
    sections = (file.mainfile.get(f"Axis {number} Parameters Common", {}) for number in range(9))
    about = {section["AxisCode"]: section for section in sections if section.get("MaxSize", 0) > 1}

    def step(axis: str) -> tuple[object, object]:
        section = about.get(axis)
        if not section:
            return None, None
        return section.get("Interval") or (section["EndPosition"] - section["StartPosition"]) / (
            section["MaxSize"] - 1
        ), section["PixUnit"]

    down, across = file.axes[-2:]  # an xz or xt scan has no y
    pitches = {
        down: length_um(reference["HeightConvertValue"], reference["HeightUnit"]),
        across: length_um(reference["WidthConvertValue"], reference["WidthUnit"]),
    }
    voxel = (length_um(*step("Z")), pitches.get("Y"), pitches.get("X"))
    sizes = sizes_of(planes.axes + down + across, (*planes.shape, *file.shape[-2:]))
    metadata = Metadata(voxel, reference.get("ValidBitCounts"), seconds(*step("T")))
    channels = (file.mainfile.get(f"Channel {number + 1} Parameters", {}) for number in range(dict(sizes).get("C", 1)))
    return Series(sizes, str(file.dtype), metadata, "", tuple(str(each.get("CH Name", "")) for each in channels))
