"""Let the large arrays of one analysis take over each other's memory.

The system hands out fresh memory a page at a time, and that takes longer than most passes over the voxels do.
"""

import ctypes
import math
import sys
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from acqlive_analysis.kernels.threads import in_chunks

FEWEST_VALUES = 4_000_000  # the allocator itself reuses the memory of smaller arrays
ROOM_TO_SPARE = 1.25  # the fit's frame is a little larger than the stack; what is never touched takes no memory
LEAST_USE = 0.18  # of a block: enough for a stack in every second row and column
PAGE_VALUES = 1024
CLEARED_AT_ONCE = 1_000_000  # values

_lock = threading.RLock()  # an array can be collected on a thread that holds it
_spare: list[np.ndarray] = []
_users = 0


@contextmanager
def recycling() -> Iterator[None]:
    """Meanwhile, the memory of an array from `empty` is kept when the array goes."""
    global _users
    with _lock:
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _spare.clear()


def empty(shape: tuple[int, ...]) -> np.ndarray:
    """As float32."""
    count = math.prod(shape)
    if count < FEWEST_VALUES or not _users:
        return np.empty(shape, np.float32)
    with _lock:
        _spare[:] = [block for block in _spare if len(block) >= count]  # the others would only add to the peak
        fits = bool(_spare) and count >= LEAST_USE * len(_spare[-1])
        block = _spare.pop() if fits else np.empty(int(ROOM_TO_SPARE * count), np.float32)
    values = np.frombuffer(block.data, np.float32, count)  # every view of it keeps this alive
    weakref.finalize(values, _keep, block)
    return values.reshape(shape)


def _keep(block: np.ndarray) -> None:
    with _lock:
        if _users:
            _spare.append(block)


def clear(values: np.ndarray) -> np.ndarray:
    in_chunks(lambda start, stop: values[start:stop].fill(0), len(values), size=1 + CLEARED_AT_ONCE // values[0].size)
    return values


def give_back() -> None:
    """Return the memory of small arrays that are gone. Linux's allocator would keep 100 MB of it beside the large."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def keep_ready(arrays: int, shape: tuple[int, ...]) -> None:
    """Have the system hand out the memory for so many arrays now, while a core is free."""
    for values in [empty(shape) for _ in range(arrays)]:
        values.ravel()[::PAGE_VALUES] = 0
