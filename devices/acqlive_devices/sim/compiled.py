"""Compile the simulator's inner loops."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba


def compiled(function: Callable) -> Any:
    """It is cached, unless both the install and the home folder are read-only."""
    dispatcher = numba.njit(nogil=True, fastmath=True, no_cfunc_wrapper=True)(function)
    with suppress(RuntimeError):
        dispatcher.enable_caching()
    return dispatcher
