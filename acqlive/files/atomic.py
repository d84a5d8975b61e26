"""Files that appear whole or not at all."""

import os
import time
import uuid
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from acqlive.errors import FileError
from acqlive.remedies import Remedy, Text

_OTHER_NAME = Text("Choose another name", ", or give ", Remedy("overwrite", True), ".")
RETRY_WAITS_S = (0.02, 0.05, 0.1, 0.2, 0.5, 1, 1, 2, 2, 3)
_FILE_SUFFIXES = ".csv .tsv .txt .dat .xlsx .xls .ods .parquet .feather .json .pkl .h5 .hdf5 .npy .npz .mat"
_FILE_SUFFIXES += " .xyz .extxyz .gsd .html .pdf .tif .tiff .zip"


def names_a_file(path: Path) -> bool:
    """Whether its suffix is one that files have. Any other dot, as in `phi0.58`, can be part of a folder's name."""
    return path.suffix.lower() in _FILE_SUFFIXES.split() and not path.is_dir()


def patiently(change: Callable[[], object]) -> None:
    """Rename or delete a file. On Windows, that fails while a virus scanner or an indexer holds it for a moment."""
    for wait_s in RETRY_WAITS_S:
        with suppress(PermissionError):
            change()
            return
        time.sleep(wait_s)
    change()


def refuse_existing(path: Path, mend: str = _OTHER_NAME) -> None:
    if path.exists():
        raise FileError(Text(f"{path} exists already, so acqlive does not replace it. ", mend))


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(f"Cannot create the folder {folder}: {error.strerror}. Choose another folder.") from error


@contextmanager
def whole_file(path: Path, overwrite: bool = False) -> Iterator[IO[bytes]]:
    """Write under a temporary name, flush to the disk, and only then rename."""
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with temporary.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if not overwrite:
            refuse_existing(path)
        patiently(lambda: temporary.replace(path))
    except OSError as error:
        raise FileError(
            f"Cannot write {path}: {error.strerror or error}. Check that you can write to its folder, and that the "
            "disk has free space."
        ) from error
    finally:
        with suppress(OSError):
            temporary.unlink()
    with suppress(OSError):  # Windows cannot open a folder, and needs no such step
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def write_whole(path: Path, content: bytes, overwrite: bool = False) -> None:
    with whole_file(path, overwrite) as file:
        file.write(content)


def checksum(path: Path) -> int:
    total = 0
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            total = zlib.crc32(block, total)
    return total
