"""Spread compiled kernels over the cores.

The kernels release the GIL and run on plain threads. numba's own `parallel=True` is not used: its
fallback threading layer aborts the process when two threads call into it at once.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

import numba
import numpy as np

Result = TypeVar("Result")
_THREAD_NAME = "acqlive-kernel"
_limit = 0

# Fast arithmetic, but with NaN and infinity kept meaningful.
_FAST = {"reassoc", "contract", "arcp", "nsz", "afn"}
# Inlining makes results repeatable. Without it, a kernel that others call exists in several copies, each optimised
# with its caller, and so with its sums in another order. The copy that is loaded first then serves all callers, and
# that is a different one after compiling than after reading the cache.
kernel = numba.njit(cache=True, nogil=True, fastmath=_FAST, error_model="numpy", forceinline=True)


def thread_count() -> int:
    """All the cores this process may use, unless NUMBA_NUM_THREADS says otherwise."""
    return _limit or int(numba.config.NUMBA_NUM_THREADS)


def limit_threads(threads: int) -> None:
    """For this process alone: the workers that it starts keep all the cores."""
    global _limit
    _limit = threads


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix=_THREAD_NAME)


if hasattr(os, "register_at_fork"):  # a forked process has the pool, but none of its threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


def each(function: Callable[[Any], Result], items: Iterable[Any]) -> list[Result]:
    """`function` of every item, in order."""
    if threading.current_thread().name.startswith(_THREAD_NAME):  # to wait for its own pool would never end
        return [function(item) for item in items]
    # Each thread helps itself: a future for every item would take longer than many of the items do.
    waiting = deque(enumerate(items))
    results = dict[int, Result]()

    def work() -> None:
        while True:
            try:
                index, item = waiting.popleft()
            except IndexError:
                return
            results[index] = function(item)

    try:
        for worker in [_pool(thread_count()).submit(work) for _ in range(min(thread_count(), len(waiting)))]:
            worker.result()
    finally:
        waiting.clear()  # after an error or Ctrl-C
    return [results[index] for index in range(len(results))]


def in_chunks(function: Callable[..., Result], count: int, *arguments: Any, size: int | None = None) -> list[Result]:
    """Call `function(start, stop, *arguments)` over `range(count)`.

    The chunks do not depend on the number of threads, so neither do sums over them.
    """
    chunks = min(count, 32) if size is None else -(-count // size)
    edges = np.linspace(0, count, chunks + 1).astype(int).tolist()
    return each(lambda span: function(*span, *arguments), pairwise(edges))
