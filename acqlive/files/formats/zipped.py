"""A ZIP archive, which is unpacked into a temporary folder and read from there."""

import shutil
import threading
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory, gettempdir

from acqlive.errors import FileError

_unpacking = threading.Lock()


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """The one file or folder that it holds, or else a folder of them all. An error names the archive in its place."""
    state = path.stat()
    with _unpacking:
        kept, content = _unpack(path.absolute(), state.st_size, state.st_mtime_ns)
    try:
        yield content
    except FileError as error:
        raise FileError(str(error).replace(kept.name, str(path))) from error


def _counts(entry: Path) -> bool:
    return not entry.name.startswith((".", "__MACOSX"))


@lru_cache(maxsize=2)  # a folder is deleted once it has left the cache, and nobody reads from it
def _unpack(path: Path, *_stamp: int) -> tuple[TemporaryDirectory[str], Path]:
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        if any(member.flag_bits & 1 for member in members):
            raise FileError(f"{path} has a password. Unpack it first.")
        if (size := sum(member.file_size for member in members)) > shutil.disk_usage(gettempdir()).free / 2:
            raise FileError(
                f"{path} contains {size / 1e9:.1f} GB, which is too much for the temporary folder {gettempdir()}. "
                "Unpack it first."
            )
        folder = TemporaryDirectory(prefix="acqlive-zip-", ignore_cleanup_errors=True)
        try:
            archive.extractall(folder.name)
        except NotImplementedError as error:
            raise FileError(f"{path} is compressed with a method that Python cannot read. Unpack it first.") from error
    content = Path(folder.name)
    while content.is_dir() and len(entries := [each for each in content.iterdir() if _counts(each)]) == 1:
        if any(marker.name.startswith(".z") for marker in content.iterdir()):
            break
        content = entries[0]
    return folder, content
