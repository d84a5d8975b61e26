"""TIFF in its many kinds: plain, OME, ImageJ, Micro-Manager and Zeiss LSM."""

import logging
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from html import unescape
from pathlib import Path

import numpy as np
import tifffile

from acqlive.errors import FileError
from acqlive.files.formats.series import Indices, Series, how_to_install, index_of
from acqlive.files.formats.shades import through_palette, white_as_most
from acqlive.files.formats.tiff_metadata import channel_names, read_metadata

_SHOWN_THROUGH_A_PALETTE = ("imagej", "ome", "lsm")  # these kinds keep the recorded levels, whatever the palette
_COMPANION = re.compile(r'<(?:\w+:)?BinaryOnly[^>]*MetadataFile="([^"]+)"')


def describe(path: Path) -> list[Series]:
    with _open(path) as tiff:
        found = []
        all_series = _series_of(tiff)
        for index, series in enumerate(all_series):
            files = _files_of(path, series)
            sizes = tuple(zip(_axes(series), series.shape, strict=True))
            name = series.name if len(all_series) > 1 else ""
            metadata = read_metadata(tiff, index)
            names = channel_names(tiff, index)
            found.append(Series(sizes, str(series.dtype), metadata, name, names, files, _how_read(series)))
    return found


def read(path: Path, series: int, at: Indices) -> np.ndarray:
    with _open(path) as tiff:
        found = _series_of(tiff)[series]
        pixels = _stored(path, found, index_of(_axes(found), at))
        return white_as_most(pixels, found.keyframe.bitspersample) if _stores_white_as_0(found) else pixels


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


def _stores_white_as_0(series: tifffile.TiffPageSeries) -> bool:
    page = series.keyframe
    return "PhotometricInterpretation" in page.tags and page.photometric == tifffile.PHOTOMETRIC.MINISWHITE


def _has_palette(series: tifffile.TiffPageSeries) -> bool:
    return series.keyframe.photometric == tifffile.PHOTOMETRIC.PALETTE and series.kind not in _SHOWN_THROUGH_A_PALETTE


def _how_read(series: tifffile.TiffPageSeries) -> str:
    if _stores_white_as_0(series):
        return "It stores white as 0, so its levels are inverted."
    return "Its levels are read through its palette." if _has_palette(series) else ""


def _stored(path: Path, series: tifffile.TiffPageSeries, pick: tuple[int | slice, ...]) -> np.ndarray:
    paged = len(series.axes) - len(series.keyframe.shape)
    by_pages = paged >= 0 and len(series.pages) == np.prod(series.shape[:paged])

    def levels(pixels: np.ndarray, page: tifffile.TiffPage | tifffile.TiffFrame | None) -> np.ndarray:
        if not (page and _has_palette(series)) or (palette := page.aspage().colormap) is None:
            return np.array(pixels)
        if (grey := through_palette(pixels, palette)) is None:
            raise FileError(
                f"{path} has a palette of colours that are no scale of brightness. Save one channel as grey."
            )
        return np.array(grey, series.dtype)

    if series.dataoffset is not None and not (by_pages and _has_palette(series)):  # each page may have its own
        return levels(series.asarray(out="memmap")[pick], series.keyframe)
    if not by_pages:
        return levels(series.asarray()[pick], series.keyframe)
    numbers = np.arange(len(series.pages)).reshape(series.shape[:paged])[pick[:paged]]
    pages = [series.pages[number] for number in np.ravel(numbers).tolist()]
    planes = np.array([levels(_plane(page)[pick[paged:]], page) for page in pages])
    return planes.reshape(*np.shape(numbers), *planes.shape[1:])


def _plane(page: tifffile.TiffPage | tifffile.TiffFrame | None) -> np.ndarray:
    """A series may go on in other files, which tifffile has closed again."""
    assert page is not None
    file = page.parent.filehandle
    if not file.closed:
        return page.asarray()
    file.open()
    try:
        return page.asarray()
    finally:
        file.close()


def _axes(series: tifffile.TiffPageSeries) -> str:
    return series.axes.replace("I", "Q")


def _files_of(path: Path, series: tifffile.TiffPageSeries) -> tuple[str, ...]:
    """Their names, unless it lies in `path` alone. It has to be whole: tifffile fills in zeros for what is lacking."""
    if series.dataoffset is not None:
        whole = series.dataoffset + series.nbytes <= series.keyframe.parent.filehandle.size
    else:
        whole = all(
            page is not None and max(np.add(page.dataoffsets, page.databytecounts)) <= page.parent.filehandle.size
            for page in series.pages
        )
    if not whole:
        raise FileError(f"{path} is truncated: it lacks planes that it claims to hold. Copy or save it again.")
    names = tuple(dict.fromkeys(page.parent.filename for page in series.pages if page))
    return () if names == (path.name,) else names


def _companion_xml(path: Path) -> str | None:
    """The OME-XML of a file that leaves that to another."""
    with tifffile.TiffFile(path) as tiff:
        found = _COMPANION.search(tiff.pages.first.description[:2000]) if len(tiff.pages[:1]) else None
    if not (found and (companion := path.with_name(Path(unescape(found[1])).name)).exists()):
        return None
    return companion.read_text("utf-8-sig") if companion.suffix == ".ome" else str(tifffile.tiffcomment(companion))


@contextmanager
def _open(path: Path) -> Iterator[tifffile.TiffFile]:
    """Open a TIFF, and turn into errors the faults that tifffile only logs before it carries on with less."""
    complaints = []
    thread = threading.get_ident()

    def overhear(record: logging.LogRecord) -> bool:
        message = record.getMessage()
        if record.thread != thread:
            return True
        if record.levelno >= logging.ERROR or "series" in message or "zeroed" in message:
            complaints.append(message.partition("> ")[2] or message)
        return False

    tifffile.logger().addFilter(overhear)
    try:
        with tifffile.TiffFile(path, omexml=_companion_xml(path)) as tiff:
            yield tiff
    except FileError:
        if not complaints:
            raise
    except MemoryError:
        raise
    except OSError as error:
        raise FileError(f"Cannot read {path}: {error.strerror or error}. Give the path of a TIFF file.") from error
    except Exception as error:  # a damaged file can make the parser raise anything
        if "imagecodecs" in str(error):
            raise FileError(f"{path} is compressed. {how_to_install('imagecodecs')}") from error
        raise FileError(f"{path} is not a readable TIFF or OME-TIFF ({error}). Export or copy it again.") from error
    finally:
        tifffile.logger().removeFilter(overhear)
    if complaints:
        raise FileError(f"{path} is truncated or damaged ({complaints[0]}). Copy or save it again.")
