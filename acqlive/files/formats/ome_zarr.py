"""OME-Zarr, versions 0.1 to 0.5, at its full resolution; and plain Zarr arrays."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from acqlive.files.formats.plane_records import planned_by_pymmcore, with_records
from acqlive.files.formats.series import Array, Indices, Metadata, Series, index_of, sizes_of, truncated, vendor_library
from acqlive.files.formats.units import length_um, seconds

MARKERS = ("zarr.json", ".zgroup", ".zarray")


def parse(path: Path) -> list[Array]:
    groups: list[str] = []
    images = list(_images(vendor_library("zarr", path).open(str(path), mode="r"), groups))
    folders = [path / group for group in groups]
    found = [_array(path, folders, *image) for image in images]
    return found if len(found) > 1 else [replace(each, series=replace(each.series, name="")) for each in found]


def _array(path: Path, folders: list[Path], array: Any, axes: str, attributes: dict[str, Any]) -> Array:
    series = _describe(array, axes, attributes)
    # pymmcore-plus makes the array in full before its run, and lists the frames that it has taken at the end.
    frames = attributes.get("ome_writers", {}).get("frame_metadata", ())
    taken = np.full(array.shape[:-2], not (frames or "pymmcore_plus" in attributes))
    records = planned_by_pymmcore(attributes.get("pymmcore_plus", {}).get("summary_metadata", {}))
    for frame in frames:
        taken[(at := tuple(frame["storage_index"]))] = True
        records.append((dict(zip(axes, at, strict=False)), frame.get("delta_t"), frame.get("position_z")))
    if not taken.any():
        raise truncated(
            path, "its run has not ended, or was interrupted", "Wait until the run ends, or repeat the run."
        )

    def read(at: Indices) -> np.ndarray:
        picks = iter(index_of(series.axes, at))
        index = tuple(
            next(picks) if sizes_of(axis, (size,)) else 0 for axis, size in zip(axes, array.shape, strict=True)
        )
        if not taken[index[:-2]].all():
            raise truncated(
                path, "its run did not take every plane of this stack", "Choose another time point or channel."
            )
        return np.asarray(array[index])

    own = (array.path, *Path(array.path).parents)
    markers = [path / folder / name for folder in own for name in (*MARKERS, ".zattrs")]
    return Array(with_records(series, records), read, [*folders, *markers])


def _images(node: Any, groups: list[str]) -> Iterator[tuple[Any, str, dict[str, Any]]]:
    """Each array with its axes and its group's attributes. A plate or a converted file has them in groups of groups."""
    if hasattr(node, "shape"):
        yield node, "YX".rjust(node.ndim, "Q")[-node.ndim :], {}
        return
    attributes = {**node.attrs, **node.attrs.get("ome", {})}
    if not attributes.get("multiscales"):
        groups.append(node.path)  # it may yet gain an image
        members = dict(sorted(node.members(), key=lambda each: (len(each[0]), each[0])))
        listing = members["OME"].attrs if "OME" in members else {}
        in_order = [name for name in listing.get("ome", listing).get("series", ()) if name in members]
        for name in dict.fromkeys([*in_order, *members]):
            if name != "labels":
                yield from _images(members[name], groups)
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
    metadata = Metadata(voxel, interval_s=seconds(*stated.get("T", (None, None))) or None)
    names = tuple(str(channel.get("label", "")) for channel in attributes.get("omero", {}).get("channels", ()))
    return Series(sizes_of(axes, array.shape), array.dtype.name, metadata, image.get("name") or array.path, names)
