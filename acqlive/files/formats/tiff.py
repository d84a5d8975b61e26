"""TIFF in its many kinds: plain, OME, ImageJ, Micro-Manager and Zeiss LSM."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import tifffile

from acqlive.errors import FileError
from acqlive.files.formats.series import Indices, Series, how_to_install, index_of
from acqlive.files.formats.tiff_metadata import channel_names, read_metadata


def describe(path: Path) -> list[Series]:
    with _open(path) as tiff:
        found = []
        for index, series in enumerate(tiff.series[: 1 if tiff.is_lsm else None]):  # an LSM's second is a thumbnail
            _check_whole(path, series)
            sizes = tuple(zip(_axes(series), series.shape, strict=True))
            name = series.name if len(tiff.series) > 1 else ""
            found.append(Series(sizes, str(series.dtype), read_metadata(tiff, index), name, channel_names(tiff, index)))
    return found


def read(path: Path, series: int, at: Indices) -> np.ndarray:
    with _open(path) as tiff:
        found = tiff.series[series]
        pick = index_of(_axes(found), at)
        paged = len(found.axes) - len(found.keyframe.shape)
        if found.dataoffset is not None:
            return np.array(found.asarray(out="memmap")[pick])
        if paged < 0 or len(found.pages) != np.prod(found.shape[:paged]):
            return found.asarray()[pick]
        pages = np.arange(len(found.pages)).reshape(found.shape[:paged])[pick[:paged]]
        planes = np.array([np.array(_plane(found.pages[page])[pick[paged:]]) for page in np.ravel(pages).tolist()])
        return planes.reshape(*np.shape(pages), *planes.shape[1:])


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


def _check_whole(path: Path, series: tifffile.TiffPageSeries) -> None:
    """tifffile fills in zeros for planes that a file lacks."""
    if series.dataoffset is not None:
        whole = series.dataoffset + series.nbytes <= path.stat().st_size
    else:
        whole = all(
            page is not None and max(np.add(page.dataoffsets, page.databytecounts)) <= page.parent.filehandle.size
            for page in series.pages
        )
    if not whole:
        raise FileError(f"{path} is truncated: it lacks planes that it claims to hold. Copy or save it again.")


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
        with tifffile.TiffFile(path) as tiff:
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
