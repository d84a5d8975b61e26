"""The ways out of a program that would skip its `with` blocks, and leave the laser on.

SIGTERM and its kin end Python at once unless they have a handler. On Windows, closing the console ends it within
five seconds, and no Python signal handler runs.
"""

import ctypes
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Protocol

ENDING_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]
CONSOLE_ENDS = (2, 5, 6)  # Windows' CTRL_CLOSE_EVENT, CTRL_LOGOFF_EVENT and CTRL_SHUTDOWN_EVENT
CONSOLE_GRACE_S = 4.5


class Guarded(Protocol):
    def _stop_scans(self) -> None: ...

    def _put_light_out(self) -> None: ...


_microscopes: list[Guarded] = []
_users = 0


def put_lights_out() -> None:
    """Stop every open microscope's scan, close its shutter and apply its Shutdown preset. From any thread."""
    for microscope in list(_microscopes):
        try:
            microscope._put_light_out()
        except Exception as error:
            with suppress(OSError, ValueError):
                print(error, file=sys.stderr, flush=True)


@contextmanager
def orderly_exits(microscope: Guarded | None = None) -> Iterator[None]:
    """Meanwhile, a signal that has no handler acts as Ctrl-C does, and so does closing a Windows console."""
    global _users
    if sys.platform == "win32":
        _watch_console()
    _swap_handlers(signal.SIG_DFL, _interrupt)
    _users += 1
    if microscope:
        _microscopes.append(microscope)
    try:
        yield
    finally:
        if microscope:
            _microscopes.remove(microscope)
        _users -= 1
        if not _users:
            _swap_handlers(_interrupt, signal.SIG_DFL)
            _swap_handlers(_already_ending, signal.SIG_DFL)


def _swap_handlers(old: object, new: object) -> None:
    if threading.current_thread() is threading.main_thread():  # no other may
        for number in ENDING_SIGNALS:
            if signal.getsignal(number) == old:
                signal.signal(number, new)  # type: ignore[arg-type]


def _interrupt(*_: object) -> None:
    _swap_handlers(_interrupt, _already_ending)
    for microscope in _microscopes:
        microscope._stop_scans()
    raise KeyboardInterrupt


def _already_ending(*_: object) -> None:
    """A closing terminal sends SIGHUP twice, and the second must not break into the saving."""


def on_console_event(event: int) -> bool:
    """Windows calls it on a thread of its own, and ends the process when it returns. Ctrl-C is left to Python."""
    if event not in CONSOLE_ENDS:
        return False
    ending_at = time.monotonic() + CONSOLE_GRACE_S
    signal.raise_signal(signal.SIGINT)
    put_lights_out()
    time.sleep(max(ending_at - time.monotonic(), 0))  # for the main thread to save what it has
    return True


@cache  # which also keeps the callback alive
def _watch_console() -> object:
    handler = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_ulong)(on_console_event)  # type: ignore[attr-defined]
    ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, True)  # type: ignore[attr-defined]
    return handler
