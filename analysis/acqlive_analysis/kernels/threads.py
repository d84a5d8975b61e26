"""Spread compiled kernels over the cores.

The kernels release the GIL and run on plain threads. numba's own `parallel=True` is not used: its
fallback threading layer aborts the process when two threads call into it at once.
"""

import os
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

import numba
import numpy as np

Result = TypeVar("Result")
_limit = 0


def cores() -> int:
    """All that this process may use, unless NUMBA_NUM_THREADS says otherwise."""
    return int(numba.config.NUMBA_NUM_THREADS)


def thread_count() -> int:
    return _limit or cores()


def limit_threads(threads: int) -> None:
    """For this process alone: the workers that it starts keep all the cores."""
    global _limit
    _limit = threads


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="acqlive-kernel")


if hasattr(os, "register_at_fork"):  # a forked process has the pool, but none of its threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


def each(function: Callable[[Any], Result], items: Iterable[Any]) -> list[Result]:
    """`function` of every item, in order. It may call `each` in its turn."""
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

    if not waiting:
        return []
    _, first = waiting.popleft()  # for this thread, where Ctrl-C can break in
    helpers = [_pool(thread_count() - 1).submit(work) for _ in range(min(thread_count() - 1, len(waiting)))]
    try:
        results[0] = function(first)
        work()
        for helper in helpers:
            if not helper.cancel():  # to wait for one that has no thread yet might never end
                helper.result()
    finally:
        waiting.clear()  # after an error or Ctrl-C
    return [results[index] for index in range(len(results))]


def together(*jobs: Callable[[], Any]) -> list[Any]:
    """The results of jobs that do not depend on each other. Put the longest first."""
    return each(lambda job: job(), jobs)


def in_chunks(function: Callable[..., Result], count: int, *arguments: Any, size: int | None = None) -> list[Result]:
    """Call `function(start, stop, *arguments)` over `range(count)`.

    The chunks do not depend on the number of threads, so neither do sums over them.
    """
    chunks = min(count, 32) if size is None else -(-count // size)
    edges = np.linspace(0, count, chunks + 1).astype(int).tolist()
    return each(lambda span: function(*span, *arguments), pairwise(edges))
