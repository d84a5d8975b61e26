"""Which files in a folder another program has finished writing, as far as can be told from outside."""

import os
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from acqlive.files.formats.kinds import files_of


@dataclass(frozen=True)
class Arrival:
    """A stack file, or a subfolder of planes."""

    path: Path
    stamp: tuple[int, ...]
    """The count of its files, their bytes, and the last time that one changed."""
    still_s: float
    """For how long the stamp has been seen unchanged."""


class Arrivals:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._since: dict[Path, tuple[tuple[int, ...], float]] = {}
        self.others: list[Path] = []
        """What the last look passed over, as it is no stack by its name."""

    def look(self) -> Iterator[Arrival]:
        """Oldest first. Hidden names, which writers use for their temporary files, are passed over."""
        now = time.monotonic()
        stamps = {}
        others = []
        for path in self._folder.iterdir():
            with suppress(OSError):  # it has just been renamed or removed
                if path.name.startswith((".", "~")):
                    continue
                if not (files := files_of(path)):
                    others.append(path)
                else:
                    states = [file.stat() for file in files]
                    stamps[path] = (
                        len(files),
                        sum(each.st_size for each in states),
                        max(each.st_mtime_ns for each in states),
                    )
        self.others = sorted(others)
        self._since = {
            path: self._since[path] if self._since.get(path, [None])[0] == stamp else (stamp, now)
            for path, stamp in stamps.items()
        }
        for path, (stamp, since) in sorted(self._since.items(), key=lambda item: (item[1][0][2], item[0])):
            yield Arrival(path, stamp, now - since)


def being_written(paths: list[Path]) -> set[Path]:
    """Those that a program on this computer holds open for writing. One on another computer cannot be seen."""
    if os.name == "nt":  # where a writer's lock refuses a second one
        return {path for path in paths if path.is_file() and os.access(path, os.W_OK) and not _opens_to_write(path)}
    wanted = {str(path.resolve()): path for path in paths}
    held = set()
    for process in psutil.process_iter():
        with suppress(psutil.Error, OSError):
            for file in process.open_files():
                if getattr(file, "mode", "w") != "r":  # macOS does not tell, so there a reader counts too
                    names = map(str, (file.path, *Path(file.path).parents))
                    held |= {wanted[name] for name in names if name in wanted}
    return held


def _opens_to_write(path: Path) -> bool:
    try:
        path.open("r+b").close()
    except OSError:
        return False
    return True
