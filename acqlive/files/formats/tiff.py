"""TIFF in its many kinds: plain, OME, ImageJ, Micro-Manager and Zeiss LSM."""

import math
import re
from collections.abc import Mapping
from contextlib import closing, suppress
from dataclasses import replace
from html import unescape
from pathlib import Path
from typing import cast

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC, TIFF

from acqlive.errors import FileError
from acqlive.files.formats import ndtiff
from acqlive.files.formats.series import (
    Array,
    Indices,
    Series,
    by_planes,
    distinct,
    how_to_install,
    index_of,
    truncated,
)
from acqlive.files.formats.shades import through_palette, white_as_most
from acqlive.files.formats.tiff_damage import Page, check_chain, check_declared, check_pages
from acqlive.files.formats.tiff_metadata import ome_images, with_metadata

_SHOWN_THROUGH_A_PALETTE = ("imagej", "ome", "lsm")  # these kinds keep the recorded levels, whatever the palette
_COMPANION = re.compile(r'<(?:\w+:)?BinaryOnly[^>]*MetadataFile="([^"]+)"')


def parse(path: Path) -> list[Array]:
    main = _described_in(path)
    xml = main.read_text("utf-8-sig") if main.suffix == ".ome" else None
    # Given another TIFF's OME-XML, tifffile would take the pixels of this file for those of the other.
    with tifffile.TiffFile(path if xml else main, omexml=xml) as tiff:
        check_chain(path, tiff)
        images = ome_images(tiff)
        check_declared(path, tiff, images)
        stored = [_Stored(path, series) for series in _series_of(tiff)]
        members = list(dict.fromkeys(page.parent for each in stored for page in each.pages))
        for member in set(members) - {tiff}:
            check_chain(path, member)
        files = () if members == [tiff] else tuple(dict.fromkeys(member.filename for member in members))
        sources = (main, *(Path(member.filehandle.path) for member in members))
        sources += (Path(tiff.filehandle.dirname, ndtiff.INDEX),) if tiff.is_ndtiff else ()
        arrays = []
        for number, each in enumerate(stored):
            series = replace(each.series, name=each.found.name if len(stored) > 1 else "", files=files)
            series = with_metadata(series, tiff, each.pages, images, number)
            arrays.append(Array(series, each.read, sources, each.files_at))
    return arrays


def _described_in(path: Path) -> Path:
    """The file that has its OME-XML, if it leaves that to another. Only Micro-Manager's can do without."""
    with tifffile.TiffFile(path) as tiff:
        if not (found := tiff.pages and _COMPANION.search(tiff.pages.first.description[:2000])):
            return path
        companion = path.with_name(Path(unescape(found[1])).name)
        if not (companion.exists() or tiff.is_mmstack or tiff.is_imagej) and tiff.pages.is_multipage:
            raise truncated(path, f"it is described in {companion.name}, which is not in its folder")
    return companion if companion.exists() else path


def _series_of(tiff: tifffile.TiffFile) -> list[tifffile.TiffPageSeries]:
    """Pages that were written one by one each describe themselves as a whole image."""
    series = tiff.series[: 1 if tiff.is_lsm else None]  # an LSM's second is a thumbnail
    first = tiff.pages.first
    single_planes = all(each.shape == first.shape and each.kind not in ("ome", "lsm") for each in series)
    if not (single_planes and len(tiff.pages) > 1):
        return series
    pages = [page.aspage() for page in tiff.pages]
    if any((page.shape, page.dtype) != (first.shape, first.dtype) for page in pages):
        return series
    return [tifffile.TiffPageSeries(pages, (len(pages), *first.shape), first.dtype, f"Q{first.axes}", kind="generic")]


class _Stored:
    """Where the pixels of one series lie. It is made while the file is open, and reads after that was closed."""

    def __init__(self, path: Path, found: tifffile.TiffPageSeries) -> None:
        self.path = path
        self.found = found
        first = found.keyframe
        self.white_is_0 = "PhotometricInterpretation" in first.tags and first.photometric == PHOTOMETRIC.MINISWHITE
        self.has_palette = first.photometric == PHOTOMETRIC.PALETTE and found.kind not in _SHOWN_THROUGH_A_PALETTE
        how_read = "The grey levels are read from the file's colour palette." if self.has_palette else ""
        how_read = "The file stores white as 0, so its grey levels are inverted." if self.white_is_0 else how_read
        sizes = tuple(zip(found.axes.replace("I", "Q"), found.shape, strict=True))
        self.series = Series(sizes, str(found.dtype), how_read=how_read)
        is_paged = len(found) * first.size == found.size  # a long stack may have one page, which all planes follow
        is_one_block = not (found.is_multifile or (is_paged and self.has_palette))  # each page may have its own
        self.offset = found.dataoffset if is_one_block else None
        check_pages(path, pages := list(found))
        self.pages = cast(list[Page], pages)
        if not (is_paged if self.offset is None else self.offset + found.nbytes <= first.parent.filehandle.size):
            raise truncated(path)
        self.outer = max(axes for axes in range(found.ndim) if len(pages) % math.prod(found.shape[:axes]) == 0)
        self.numbers = np.arange(len(pages)).reshape(*found.shape[: self.outer], -1)
        """The pages at each index of the outer axes."""

    def files_at(self, at: Indices) -> set[Path]:
        numbers = self.numbers[index_of(self.series.axes[: self.outer], at)].ravel() if self.offset is None else [0]
        return set(map(Path, {self.pages[number].parent.filehandle.path for number in numbers}))

    def read(self, at: Indices) -> np.ndarray:
        first, series = self.found.keyframe, self.series
        if self.offset is None:
            pixels = by_planes(series, at, distinct(series.axes)[self.outer :], self._piece)
        else:  # not by tifffile, which maps the file that was opened even if the series lies in another
            dtype = self.found.dtype.newbyteorder(first.parent.byteorder)
            mapped = np.memmap(first.parent.filehandle.path, dtype, "r", self.offset, series.shape)
            pixels = self._levels(np.array(mapped[index_of(series.axes, at)]), first)
        return white_as_most(pixels, first.bitspersample) if self.white_is_0 else pixels

    def _piece(self, where: Mapping[str, int]) -> np.ndarray:
        pages = (self.pages[number] for number in self.numbers[tuple(where.values())])
        return np.reshape([self._levels(self._decoded(page), page) for page in pages], self.series.shape[self.outer :])

    def _levels(self, pixels: np.ndarray, page: Page) -> np.ndarray:
        if not self.has_palette:
            return pixels
        with _reopened(page):
            palette = page.aspage().colormap
        if (levels := pixels if palette is None else through_palette(pixels, palette)) is None:
            raise FileError(
                f"{self.path} has a colour palette that is not a scale of brightness. Save one channel as grey."
            )
        return levels.astype(self.found.dtype)

    def _decoded(self, page: Page) -> np.ndarray:
        coding = page.keyframe or self.found.keyframe
        if coding.compression in TIFF.DECOMPRESSORS and coding.predictor in TIFF.UNPREDICTORS:
            # Without imagecodecs, some of tifffile's own decoders fail only when they are called.
            with _reopened(page), suppress(ImportError, NotImplementedError):
                return page.asarray()
        raise FileError(f"{self.path} is compressed. {how_to_install('imagecodecs')} Or save it without compression.")


def _reopened(page: Page) -> closing[tifffile.FileHandle]:
    page.parent.filehandle.open()
    return closing(page.parent.filehandle)
