"""What tracking keeps of each stack waits in a temporary folder, so that a night's run does not fill the memory."""

import pickle
from functools import lru_cache
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from acqlive.errors import StoppedError

IN_MEMORY = 32  # things: a configuration and the paths of each of the last stacks


class Shelf:
    def __init__(self) -> None:
        self._folder = TemporaryDirectory(prefix="acqlive-tracks-", ignore_cleanup_errors=True)
        self._keys = count()
        self._read = lru_cache(IN_MEMORY)(lambda key: pickle.loads(self._path(key).read_bytes()))
        self._stopped = False

    def put(self, thing: object) -> int:
        """Returns its key."""
        self.check()
        self._path(key := next(self._keys)).write_bytes(pickle.dumps(thing))
        return key

    def get(self, key: int) -> Any:
        self.check()
        return self._read(key)

    def remove(self, key: int) -> None:
        self._path(key).unlink(missing_ok=True)

    def stop(self) -> None:
        """From any thread: each use then raises `StoppedError`."""
        self._stopped = True

    def check(self) -> None:
        if self._stopped:
            raise StoppedError

    def close(self) -> None:
        self._folder.cleanup()

    def _path(self, key: int) -> Path:
        return Path(self._folder.name) / str(key)
