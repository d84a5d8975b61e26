"""Compile the kernels after an install: side by side in other processes, so that this one stays free.

A kernel that those leave out for any reason is compiled when it is first called.
"""

import atexit
import logging
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from threading import Event, Lock, Thread
from types import ModuleType
from typing import Any

from acqlive_analysis import stack
from acqlive_analysis.detection import centroid, hough, maxima, overlaps
from acqlive_analysis.kernels import bandpass, close_pairs
from acqlive_analysis.kernels.declaring import KERNELS, cache_folder, is_cached
from acqlive_analysis.kernels.threads import cores
from acqlive_analysis.quality import reconstruction, voronoi
from acqlive_analysis.refinement.joint.kernels import column_sums, coupling, elimination, slicing, sweep, voxel_passes

POLL_S = 0.1
MOST_PROCESSES = 6  # each has to compile anew what the kernels share, and takes 0.4 GB
REPORTS = 4
FIRST_WORDS = "Compiling the analysis for this computer. This is done once, and takes about half a minute."
_log = logging.getLogger("acqlive")  # Python prints its warnings, unless the program has set up its own logging


def _kernels_in(*modules: ModuleType) -> tuple[str, ...]:
    return tuple(name for module in modules for name in KERNELS if name.startswith(f"{module.__name__}:"))


# They are compiled in this order. Within each group, the slowest come first.
FOR_A_FIRST_LOOK = _kernels_in(hough, centroid, bandpass, stack, maxima, close_pairs, overlaps)
FOR_ALL = FOR_A_FIRST_LOOK + _kernels_in(
    coupling, sweep, elimination, slicing, column_sums, voxel_passes, voronoi, reconstruction
)


class Compilation:
    """It goes on in the background. If another program is at the same work, this one only follows its progress."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = frozenset(names)
        self._missing = [name for name in names if cache_folder(KERNELS[name]) and not is_cached(KERNELS[name])]
        self.total = len(self._missing)
        self._stop = Event()
        self._thread = Thread(target=self._run, name="acqlive-compilation", daemon=True)
        if self._missing:
            _log.warning(FIRST_WORDS)
            self._thread.start()
            atexit.register(self.stop)

    @property
    def done(self) -> int:
        """Of the `total` that had to be compiled."""
        return self.total - len(self._missing)

    def has_ended(self, names: Sequence[str] = FOR_ALL) -> bool:
        """Whether there is nothing more to wait for, as far as these kernels go."""
        return not self._thread.is_alive() or set(names).isdisjoint(self._missing)

    def wait(self, names: Sequence[str] = FOR_ALL) -> None:
        while not self.has_ended(names):
            self._thread.join(POLL_S)  # on Windows, Ctrl-C cannot break into a wait

    def stop(self) -> None:
        self._stop.set()
        if self._thread.is_alive():
            self._thread.join()

    def _run(self) -> None:
        from filelock import FileLock, Timeout  # it is slow to import, and seldom needed

        lock = FileLock(f"{cache_folder(KERNELS[FOR_ALL[0]])}/compiling.lock")
        processes: list[subprocess.Popen] = []
        with suppress(OSError), ExitStack() as running:
            while self._missing:
                if not processes:
                    with suppress(Timeout):
                        running.enter_context(lock.acquire(blocking=False))
                        processes = running.enter_context(_compilers(self._missing))
                if self._stop.wait(POLL_S):
                    return
                have_ended = processes and all(process.poll() is not None for process in processes)
                self._look()
                if have_ended:
                    return

    def _look(self) -> None:
        reports_so_far = REPORTS * self.done // self.total
        self._missing = [name for name in self._missing if not is_cached(KERNELS[name])]
        if REPORTS * self.done // self.total > reports_so_far:
            _log.warning("Compiled %d of %d functions.", self.done, self.total)


@contextmanager
def _compilers(names: list[str]) -> Iterator[list[subprocess.Popen]]:
    # In a group of their own, Ctrl-C does not reach them. It stops a scan, whose stacks still need the kernels.
    apart: dict[str, Any] = {"process_group": 0}
    if sys.platform == "win32":
        apart = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW}
    quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    processes = []
    with tempfile.TemporaryDirectory(prefix="acqlive-compiling-", ignore_cleanup_errors=True) as folder:
        # -P: the user's folder must not shadow modules
        command = [sys.executable, "-P", "-m", "acqlive_analysis.compiling.compiler", folder, *names]
        try:
            for _ in range(min(cores(), MOST_PROCESSES, len(names))):
                processes.append(subprocess.Popen(command, **quiet, **apart))
            yield processes
        finally:
            for process in processes:
                process.kill()
                process.wait()


_lock = Lock()
_begun: list[Compilation] = []


def compilation(names: Sequence[str] = FOR_ALL) -> Compilation:
    """That of these kernels. It begins at the first call in a process."""
    with _lock:
        if not (_begun and _begun[-1].names.issuperset(names)):
            _begun.append(Compilation(names))
        return _begun[-1]
