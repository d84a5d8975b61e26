"""Whether a TIFF holds all that it declares. tifffile carries on with less, or fills in zeros."""

import math
import struct
from collections.abc import Sequence
from pathlib import Path
from xml.etree.ElementTree import Element

import tifffile

from acqlive.files.formats.series import truncated

Page = tifffile.TiffPage | tifffile.TiffFrame


def check_chain(path: Path, tiff: tifffile.TiffFile) -> None:
    """Each page gives the place of the next, and the last gives 0."""
    if tiff.is_mmstack or tiff.is_ndtiff:  # these find their pages by an index
        return
    form = tiff.tiff
    seen = set()
    offset = tiff.pages.first.offset if tiff.pages else tiff.filehandle.size
    with Path(tiff.filehandle.path).open("rb") as file:
        while offset:
            if offset in seen or offset + form.tagnosize > tiff.filehandle.size:
                raise truncated(path, "its list of pages is incomplete")
            seen.add(offset)
            file.seek(offset)
            (tags,) = struct.unpack(form.tagnoformat, file.read(form.tagnosize))
            file.seek(min(offset + form.tagnosize + tags * form.tagsize, tiff.filehandle.size))
            link = file.read(form.offsetsize)
            offset = struct.unpack(form.offsetformat, link)[0] if len(link) == form.offsetsize else offset


def check_declared(path: Path, tiff: tifffile.TiffFile, images: Sequence[Element]) -> None:
    """That tifffile has found the series that the metadata describe. `images` are those of its OME-XML."""
    found = tiff.series
    kind = found[0].kind
    micro_manager = tiff.micromanager_metadata or {}
    if kind != "ndtiff" and micro_manager.get("MajorVersion", 0) >= 2:
        raise truncated(
            path, "the file NDTiff.index, which gives the order of its planes, is missing", "Copy its whole folder."
        )
    if kind == "mmstack":
        summary = micro_manager["Summary"]
        planned = math.prod(int(summary.get(key, 1)) for key in ("Positions", "Frames", "Channels", "Slices"))
        fits = len(found[0]) >= planned
    elif kind == "shaped":
        fits = all(
            tuple(said["shape"]) == series.shape and len(said.get("axes", series.axes)) == series.ndim
            for said, series in zip(tiff.shaped_metadata or (), found, strict=True)
        )
    elif images:
        names = {file.attrib["FileName"] for image in images for file in image.iterfind(".//{*}UUID[@FileName]")}
        fits = kind == "ome" and [len(series) for series in found] == list(map(_planes_in, images, found))
        fits = fits and len(images) == len(found) and all(None not in list(series) for series in found)
        if not fits and (absent := sorted(name for name in names if not (path.parent / name).exists())):
            raise truncated(path, f"it continues in {absent[0]}, which is not in its folder")
    elif kind == "imagej":
        fits = sorted((tiff.imagej_metadata or {}).get("order", "czt").lower().replace("default", "czt")) == [*"ctz"]
    else:
        fits = kind != "generic" or not (tiff.is_shaped or tiff.is_imagej)
    if not fits:
        raise truncated(path, "its planes do not match its metadata")


def _planes_in(image: Element, series: tifffile.TiffPageSeries) -> int:
    """A block without a count has one plane, or all of its file if it names no page."""
    counts = {}
    for block in image.iterfind("{*}Pixels/{*}TiffData"):
        first = tuple(int(block.get(f"First{axis}", 0)) for axis in "TCZ")
        counts[first] = int(block.get("PlaneCount", block.get("NumPlanes", "IFD" in block.attrib)))
    return sum(count or len(series.keyframe.parent.pages) for count in counts.values())


def check_pages(path: Path, pages: Sequence[Page | None]) -> None:
    for page in pages:
        pieces = list(zip(page.dataoffsets, page.databytecounts, strict=False)) if page else []
        if not (
            page
            and page.size
            and pieces
            and all(0 < at < at + size <= page.parent.filehandle.size for at, size in pieces)
        ):
            raise truncated(path)
        if len(pieces) != len(page.dataoffsets) or (isinstance(page, tifffile.TiffPage) and not _has_its_tags(page)):
            raise truncated(path, "the description of a page is incomplete")


def _has_its_tags(page: tifffile.TiffPage) -> bool:
    """tifffile drops a tag that it cannot read. An LSM counts its strips in a way of its own."""
    form = page.parent.tiff
    with Path(page.parent.filehandle.path).open("rb") as file:
        file.seek(page.offset)
        (tags,) = struct.unpack(form.tagnoformat, file.read(form.tagnosize))
    lists = (page.tags.get(code) for code in ((324, 325) if page.is_tiled else (273, 279)))  # places and lengths
    has_pieces = page.parent.is_lsm or all(tag and tag.count == math.prod(page.chunked) for tag in lists)
    return len(page.tags) >= tags and has_pieces and max(page.subifds or [0]) < page.parent.filehandle.size
