"""NDTiff, as Pycro-Manager and Micro-Manager 2 write it. tifffile reads its pixels, but not its planes' notes."""

import re
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import tifffile

from acqlive.files.formats.series import Metadata, even_step
from acqlive.files.formats.units import length_um

INDEX = "NDTiff.index"
_HEIGHTS = (b"ZPosition_um_Intended", b"ZPositionUm")


def first_file(folder: Path) -> Path | None:
    """That of the data set in this folder, if there is one."""
    for place in (folder, folder / "Full resolution"):
        if (place / INDEX).exists() and (entry := next(tifffile.read_ndtiff_index(place / INDEX), None)):
            return place / entry[1]
    return None


def channel_names(folder: Path) -> tuple[str, ...]:
    names = (axes.get("channel") for axes, *_ in tifffile.read_ndtiff_index(folder / INDEX))
    return tuple(dict.fromkeys(name for name in names if isinstance(name, str)))


def with_planes(metadata: Metadata, folder: Path) -> Metadata:
    """With the z step and the times that the planes state."""
    entries = list(tifffile.read_ndtiff_index(folder / INDEX))
    ranks = {}
    for axis in ("time", "channel", "z"):
        values = list(dict.fromkeys(axes.get(axis, 0) for axes, *_ in entries))
        ranks[axis] = {
            value: rank for rank, value in enumerate(values if isinstance(values[0], str) else sorted(values))
        }
    heights: dict[int, float] = {}
    times = {}
    with ExitStack() as opened:
        files = {name: opened.enter_context((folder / name).open("rb")) for name in {entry[1] for entry in entries}}
        for axes, name, *_, offset, length, _ in entries:
            files[name].seek(offset)
            notes = files[name].read(length)
            time_point, channel, plane = (rank[axes.get(axis, 0)] for axis, rank in ranks.items())
            if (elapsed_ms := _number(notes, b"ElapsedTime-ms")) is not None:
                times[time_point, channel, plane] = elapsed_ms / 1000
            stated = (_number(notes, key) for key in _HEIGHTS if plane not in heights)
            if (height := next((each for each in stated if each is not None), None)) is not None:
                heights[plane] = height
    step, *pitches = metadata.voxel_um
    if len(heights) == len(ranks["z"]):
        step = step or length_um(even_step([heights[plane] for plane in sorted(heights)]), "um")
    one_position = len(times) == len(entries)
    return replace(metadata, voxel_um=(step, *pitches), plane_times_s=times if one_position else {})


def _number(notes: bytes, key: bytes) -> float | None:
    """Without parsing all of a plane's notes, which list every device."""
    found = re.search(rb'"' + key + rb'"\s*:\s*"?(-?\d+\.?\d*(?:[eE][-+]?\d+)?)', notes)
    return float(found[1]) if found else None
