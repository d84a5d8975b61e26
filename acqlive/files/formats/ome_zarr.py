"""OME-Zarr, versions 0.1 to 0.5, at its full resolution; and plain Zarr arrays."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from acqlive.files.formats.series import Indices, Metadata, Series, index_of, sizes_of, vendor_library
from acqlive.files.formats.units import length_um, seconds

MARKERS = ("zarr.json", ".zgroup", ".zarray")


def describe(path: Path) -> list[Series]:
    found = [_describe(*image) for image in _images(_open(path))]
    return found if len(found) > 1 else [replace(series, name="") for series in found]


def read(path: Path, series: int, at: Indices) -> np.ndarray:
    array, axes, _ = list(_images(_open(path)))[series]
    single = [size == 1 and axis not in "YX" for axis, size in zip(axes, array.shape, strict=True)]
    kept = "".join(axis for axis, _ in sizes_of(axes, array.shape))
    picks = iter(index_of(kept, at))
    return np.asarray(array[tuple(0 if is_single else next(picks) for is_single in single)])


def _open(path: Path) -> Any:
    return vendor_library("zarr", path).open(str(path), mode="r")


def _images(node: Any) -> Iterator[tuple[Any, str, dict[str, Any]]]:
    """Each array with its axes and its group's attributes. A plate or a converted file has them in groups of groups."""
    if hasattr(node, "shape"):
        yield node, "YX".rjust(node.ndim, "Q")[-node.ndim :], {}
        return
    attributes = dict(node.attrs.get("ome", node.attrs))
    if not attributes.get("multiscales"):
        for name, member in sorted(node.members(), key=lambda each: (len(each[0]), each[0])):
            if name != "labels":
                yield from _images(member)
        return
    image = attributes["multiscales"][0]
    array = node[image["datasets"][0]["path"]]
    names = [axis["name"] if isinstance(axis, dict) else axis for axis in image.get("axes", "tczyx"[-array.ndim :])]
    letters = {"t": "T", "time": "T", "c": "C", "channel": "C", "z": "Z", "y": "Y", "x": "X"}
    yield array, "".join(letters.get(name.lower(), "Q") for name in names), attributes


def _describe(array: Any, axes: str, attributes: dict[str, Any]) -> Series:
    image = attributes.get("multiscales", [{"datasets": [{}]}])[0]
    steps = [*image["datasets"][0].get("coordinateTransformations", ()), *image.get("coordinateTransformations", ())]
    scales = [step["scale"] for step in steps if "scale" in step]
    units = [axis.get("unit") if isinstance(axis, dict) else None for axis in image.get("axes", ())]
    stated = dict(zip(axes, zip(np.prod(scales, axis=0), units, strict=False), strict=False)) if scales else {}
    voxel = tuple(length_um(*stated.get(axis, (None, None))) for axis in "ZYX")
    metadata = Metadata(voxel, interval_s=seconds(*stated.get("T", (None, None))))
    names = tuple(str(channel.get("label", "")) for channel in attributes.get("omero", {}).get("channels", ()))
    return Series(sizes_of(axes, array.shape), array.dtype.name, metadata, image.get("name") or array.path, names)
