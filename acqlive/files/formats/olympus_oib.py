"""Olympus's OIB and OIF, which hold a TIFF for each plane."""

from pathlib import Path
from typing import Any

import numpy as np

from acqlive.errors import FileError
from acqlive.files.formats.series import Indices, Metadata, Series, by_planes, sizes_of, vendor_library
from acqlive.files.formats.units import length_um, seconds


def describe(path: Path) -> list[Series]:
    with vendor_library("oiffile", path).OifFile(path) as file:
        return [_describe(file, path)]


def read(path: Path, series: int, at: Indices) -> np.ndarray:
    with vendor_library("oiffile", path).OifFile(path) as file:
        planes = file.series[0]
        names = dict(zip(map(tuple, planes.indices), planes, strict=True))
        found = _describe(file, path)
        return by_planes(
            found,
            at,
            found.axes[-2:],
            lambda where: file.asarray(names[tuple(where.get(axis, 0) for axis in planes.axes)]),
        )


def _describe(file: Any, path: Path) -> Series:
    planes = file.series[0]
    reference = file.mainfile["Reference Image Parameter"]
    if len(planes) < np.prod(planes.shape):
        raise FileError(f"{path} is truncated: it lacks planes that it claims to hold. Export the whole stacks.")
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
    return Series(sizes, str(file.dtype), Metadata(voxel, reference.get("ValidBitCounts"), seconds(*step("T"))))
