"""A Dask cluster on this computer, in a process of its own.

Kept apart from the app, its scheduler does not compete with the camera for the GIL, Ctrl-C in the terminal
does not reach its workers, and they do not re-run a user's script that lacks a `__main__` guard.
It ends when the app asks it to, or is gone. The two talk through files: on Windows, a process that waits on a pipe
as its standard input can hang every other that shares the pipe and loads SciPy.
"""

import logging
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from urllib.parse import urlsplit

import psutil

CORES_PER_WORKER = 8  # one stack's kernels keep about this many busy
NICENESS = 10
POLL_S = 0.05
LONGEST_START_S = 600  # it takes 3 s, but gives way to all other programs on a busy computer
ADDRESS = "address"
STOP = "stop"


def share_cores(cores: int) -> tuple[int, int]:
    """The number of workers, each with one task at a time, and of kernel threads in each."""
    workers = max(cores // CORES_PER_WORKER, 1)
    return workers, cores // workers


@contextmanager
def local_cluster() -> Iterator[str]:
    """Start the cluster, and yield its scheduler's address on the loopback interface."""
    with _started() as (address, _):
        yield address


@contextmanager
def _started() -> Iterator[tuple[str, int]]:
    """The address, and the cluster's first process."""
    with tempfile.TemporaryDirectory(prefix="acqlive-cluster-", ignore_cleanup_errors=True) as name:
        folder = Path(name)
        log = folder / "log"
        with log.open("wb") as output:
            process = subprocess.Popen(
                # -P: the user's folder must not shadow modules
                [sys.executable, "-P", "-m", "acqlive.pipeline.local_cluster", name, str(os.getpid())],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
            )
        try:
            deadline = time.monotonic() + LONGEST_START_S
            while not (address := _address_in(folder)):
                if process.poll() is not None or time.monotonic() > deadline:
                    cause = log.read_text(errors="replace").strip()[-300:] or "it gave no answer."
                    raise RuntimeError(f"The local Dask cluster did not start: {cause}")
                time.sleep(POLL_S)
            yield address, process.pid
        finally:
            try:
                (folder / STOP).touch()
                process.wait(timeout=15)
            except (OSError, subprocess.TimeoutExpired):
                _kill_family(process.pid)
                process.wait()


def _address_in(folder: Path) -> str | None:
    """Once its line is whole."""
    with suppress(OSError):
        if (line := (folder / ADDRESS).read_text()).endswith("\n"):
            return line.strip()
    return None


def _is_running(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def _kill_family(leader: int) -> None:
    members = []
    with suppress(psutil.Error):
        members = [psutil.Process(leader), *psutil.Process(leader).children(recursive=True)]
    for member in members:
        with suppress(psutil.Error):
            member.kill()


class KeptCluster:
    """A local cluster that serves one run after another. It starts when first needed, and again if it has died."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._running = ExitStack()
        self._address: str | None = None
        self._leader = 0

    def address(self) -> str:
        """It may take some seconds."""
        with self._lock:
            if not (self._address and _answers(self._address)):
                self._running.close()
                self._address, self._leader = self._running.enter_context(_started())
            return self._address

    def kill(self) -> None:
        """For one that hangs, and would not end if asked."""
        with self._lock:
            if self._address:
                _kill_family(self._leader)
        self.close()

    def close(self) -> None:
        with self._lock:
            self._address = None
            self._running.close()


Scheduler = str | KeptCluster | None
"""The address of a cluster, a local one to share, or None for a local one of its own."""


def _answers(address: str) -> bool:
    where = urlsplit(address)
    try:
        socket.create_connection((where.hostname, where.port or 0), timeout=2).close()
    except OSError:
        return False
    return True


def give_way() -> None:
    """Lower this process's priority, and that of those which it starts: the microscope comes first."""
    with suppress(psutil.Error):
        psutil.Process().nice(getattr(psutil, "BELOW_NORMAL_PRIORITY_CLASS", NICENESS))
    if sys.platform == "linux" and os.getsid(0) == os.getpid():
        with suppress(OSError):  # Linux shares the cores out among sessions first, and this is one of its own
            Path("/proc/self/autogroup").write_text(str(NICENESS))


def _serve(folder: Path, app: psutil.Process) -> None:
    import dask
    from dask.system import CPU_COUNT
    from distributed import LocalCluster
    from distributed.system import MEMORY_LIMIT

    give_way()
    workers, threads = share_cores(int(os.environ.get("NUMBA_NUM_THREADS", CPU_COUNT)))
    os.environ["NUMBA_NUM_THREADS"] = str(threads)
    # Without a long timeout, the cluster gives up for good on a worker that is slow to restart.
    dask.config.set({"distributed.deploy.lost-worker-timeout": "1000 days"})
    # Nobody reads Dask's profile, whose history would grow by hundreds of MB.
    dask.config.set({"distributed.worker.profile.enabled": False})
    with LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        memory_limit=MEMORY_LIMIT // workers,
        silence_logs=logging.ERROR,
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        (folder / ADDRESS).write_text(f"{cluster.scheduler_address}\n")
        while _is_running(app) and not (folder / STOP).exists():
            time.sleep(2 * POLL_S)
    if not _is_running(app):
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _serve(Path(sys.argv[1]), psutil.Process(int(sys.argv[2])))
