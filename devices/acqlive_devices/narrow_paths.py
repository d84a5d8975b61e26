"""Paths for Micro-Manager's core, which on Windows cannot open one with letters beyond the system's code page."""

import ctypes
import logging
import os
import sys
import tempfile
from contextlib import suppress
from logging.handlers import RotatingFileHandler
from pathlib import Path


def narrow(path: Path) -> Path:
    """The same file or folder by its short name in ASCII, if it needs one and Windows has one for it."""
    if sys.platform == "win32" and not str(path).isascii():
        short = ctypes.create_unicode_buffer(32768)
        if ctypes.windll.kernel32.GetShortPathNameW(str(path), short, len(short)):
            return Path(short.value)
    return path


def scratch_folder() -> tempfile.TemporaryDirectory[str]:
    """In the first place for temporary files that has a name in ASCII. The usual one holds the user's name."""
    shared = [os.environ.get(name) for name in ("PUBLIC", "PROGRAMDATA")]
    for parent in filter(None, [str(narrow(Path(tempfile.gettempdir()))), *shared, "/tmp"]):
        if parent.isascii():
            with suppress(OSError):
                return tempfile.TemporaryDirectory(dir=parent, ignore_cleanup_errors=True)
    return tempfile.TemporaryDirectory(ignore_cleanup_errors=True)


def drop_unopenable_log() -> None:
    """A new core opens the log of pymmcore-plus, which lies in the user's folder."""
    logger = logging.getLogger("pymmcore-plus")
    for handler in list(logger.handlers):
        if sys.platform == "win32" and isinstance(handler, RotatingFileHandler) and not handler.baseFilename.isascii():
            logger.removeHandler(handler)
