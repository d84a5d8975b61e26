"""Standard output and error that may go away, as when a pipe's reader ends or the terminal closes. A run must not."""

import os
import sys
from contextlib import suppress
from typing import Any


class Lasting:
    """`sys.stdout` or `sys.stderr`, by name. Once writing fails, all further text is dropped."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        return getattr(getattr(sys, self._name), attribute)

    def write(self, text: str) -> int:
        self._try("write", text)
        return len(text)

    def flush(self) -> None:
        self._try("flush")

    def _try(self, action: str, *arguments: str) -> None:
        if (stream := getattr(sys, self._name)) is None:  # as under pythonw
            return
        try:
            getattr(stream, action)(*arguments)
        except OSError:
            # Python flushes once more at exit, and a failure there would change the exit code.
            with suppress(OSError, ValueError):
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
