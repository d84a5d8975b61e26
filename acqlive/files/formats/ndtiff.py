"""NDTiff, as Pycro-Manager and Micro-Manager 2 write it. tifffile reads its pixels, but not its planes' notes."""

import re
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import tifffile

from acqlive.files.formats.plane_records import Record, with_records
from acqlive.files.formats.series import Series, places_of
from acqlive.files.formats.tiff_damage import Page

INDEX = "NDTiff.index"


def first_file(folder: Path) -> Path | None:
    """That of the data set in this folder, if there is one."""
    for place in (folder, folder / "Full resolution"):
        if (place / INDEX).exists() and (entry := next(tifffile.read_ndtiff_index(place / INDEX), None)):
            return place / entry[1]
    return None


def with_notes(series: Series, pages: Sequence[Page], folder: Path) -> Series:
    """With the channels, times and z positions that the planes state."""
    entries = {(entry[1], entry[2]): entry for entry in tifffile.read_ndtiff_index(folder / INDEX)}
    records: list[Record] = []
    names = {}
    with ExitStack() as opened:
        files = {name: opened.enter_context((folder / name).open("rb")) for name in {name for name, _ in entries}}
        for where, page in zip(places_of(series.sizes[: -len(pages[0].shape)]), pages, strict=True):
            axes, name, *_, offset, length, _ = entries[page.parent.filename, page.dataoffsets[0]]
            files[name].seek(offset)
            notes = files[name].read(length)
            elapsed_ms = _number(notes, b"ElapsedTime-ms")
            height = _number(notes, b"ZPosition_um_Intended", b"ZPositionUm")
            records.append((where, elapsed_ms and elapsed_ms / 1000, height))
            if isinstance(channel := axes.get("channel"), str):
                names[where.get("C", 0)] = channel
    return with_records(replace(series, channel_names=tuple(names.values()) or series.channel_names), records)


def _number(notes: bytes, *keys: bytes) -> float | None:
    """That of the first key that is there. Without parsing all of a plane's notes, which list every device."""
    found = (re.search(rb'"' + key + rb'"\s*:\s*"?(-?\d+\.?\d*(?:[eE][-+]?\d+)?)', notes) for key in keys)
    return next((float(each[1]) for each in found if each), None)
