"""The last few files that were parsed, so that a long series is not parsed again for each of its stacks."""

import os
import threading
import time
from collections.abc import Iterable
from pathlib import Path
from uuid import uuid4

from acqlive.files.formats.series import Array, Indices, Reader

MOST_FILES = 8
TICK_S = 2.0  # of the coarsest file system's clock: a second change within it leaves a file's time as it was

_lock = threading.Lock()
_kept: dict[tuple[Path, Path], "Parsed"] = {}


class Parsed:
    """The arrays of a file or folder, and the state of the files that they were parsed from."""

    def __init__(self, path: Path, reader: Reader) -> None:
        started = time.time()
        before = {path: _stamp(path)}
        self.path = path
        self.arrays = reader(path)
        self.stamps = {file: _stamp(file) for file in {file for each in self.arrays for file in each.sources}} | before
        changed_s = (stamp[0] / 1e9 for stamp in self.stamps.values() if stamp)
        self.may_be_kept = not any(started - TICK_S < moment < time.time() + TICK_S for moment in changed_s)
        self.version = uuid4().hex
        self.as_new_as = {self.version}
        """The versions, also from other processes, after which all its files were found unchanged."""
        self.lock = threading.Lock()
        """To be held while reading: the libraries' objects each have one position in the file."""

    def unchanged(self, files: Iterable[Path]) -> bool:
        return all(_stamp(file) == self.stamps[file] for file in files)

    def files_for(self, array: Array, at: Indices) -> Iterable[Path]:
        """Those on which reading these pixels depends. A folder that gains planes keeps those it had."""
        files = array.files_at(at) if array.files_at else (self.path, *array.sources)
        return (file for file in files if not file.is_dir())


def parsed(path: Path, reader: Reader, wanted: tuple[str, int, Indices] | None = None) -> Parsed:
    """As the file is now. To read from a (version, array, indices), only the files that hold those are looked at."""
    key = path, path.absolute()
    with _lock:
        found = _kept.get(key)
    if found and wanted and wanted[0] in found.as_new_as and wanted[1] < len(found.arrays):
        files = found.files_for(found.arrays[wanted[1]], wanted[2])
    else:
        files = found.stamps if found else ()
    if not (found and found.unchanged(files)):
        found = Parsed(path, reader)
    with _lock:
        found.as_new_as.update(wanted[:1] if wanted else ())
        _kept.pop(key, None)
        if found.may_be_kept:
            _kept[key] = found
        if len(_kept) > MOST_FILES:
            del _kept[next(iter(_kept))]
    return found


def _stamp(path: Path) -> tuple[int, ...]:
    """A folder's entries are counted, as some file systems do not change its time when it gains one."""
    try:
        state = path.stat()
        size = len(os.listdir(path)) if path.is_dir() else state.st_size  # noqa: PTH208  (ten times as fast)
    except OSError:
        return ()
    return state.st_mtime_ns, state.st_ctime_ns, state.st_ino, size
