"""The connection to a Dask cluster, made again when it breaks."""

import _thread
import platform
import threading
import time
from contextlib import suppress
from importlib.metadata import version
from typing import Any
from warnings import catch_warnings, simplefilter

from distributed import Client, Future
from distributed.versions import VersionMismatchWarning

from acqlive.pipeline.local_cluster import KeptCluster, Scheduler
from acqlive.pipeline.task import warm_up
from acqlive.remedies import Remedy, Text
from acqlive_analysis import AnalysisError, LocateSettings

CONNECT_TIMEOUT_S = 10
REST_S = 20  # after a failure to connect, so that a backlog does not wait out the timeout stack by stack


class _Client(Client):
    def __del__(self) -> None:
        """Close in another thread, so that the garbage collector cannot cause a deadlock.

        All of Dask's clients share one lock for starting and closing. The collector may run in a thread that holds it.
        """
        if getattr(self, "status", "closed") != "closed":
            with suppress(RuntimeError):  # Python is ending
                _thread.start_new_thread(_close, (self,))  # unlike `threading`, it takes no lock


def _close(client: Client) -> None:
    with suppress(Exception):
        client.close(timeout=3)


class Link:
    def __init__(self, scheduler: Scheduler, settings: LocateSettings) -> None:
        self._own = KeptCluster() if not scheduler else None
        self._where = scheduler or self._own
        self._settings = settings
        self._lock = threading.Lock()
        self._client: Client | None = None
        self._refusal: tuple[float, AnalysisError] | None = None
        self.warming_up: Future | None = None
        self.sends_voxels = False
        """Once a worker has been found that cannot read our files."""

    @property
    def is_local(self) -> bool:
        return isinstance(self._where, KeptCluster)

    def client(self) -> Client:
        """It may take some seconds."""
        with self._lock:
            if self._client and self._client.status == "running":
                return self._client
            if self._refusal and time.monotonic() < self._refusal[0]:
                raise self._refusal[1]
            self._drop()
            try:
                address = self._where.address() if isinstance(self._where, KeptCluster) else str(self._where)
                self._client = connect(address, check_versions=not self.is_local)
                # It runs while the first stack is taken.
                self.warming_up = self._client.submit(warm_up, self._settings, pure=False)
            except Exception as error:
                known = isinstance(error, AnalysisError)
                refusal = AnalysisError(Text(error) if known else f"The Dask cluster is not working: {error}")
                self._refusal = time.monotonic() + REST_S, refusal
                raise refusal from error
            return self._client

    def workers(self) -> int | None:
        """How many the cluster has, if it says so at once."""
        client = self._client
        with suppress(Exception):
            if client and client.status == "running" and client.scheduler:
                return len(client.sync(client.scheduler.ncores, callback_timeout=2))
        return None

    def give_up_on(self, client: Client) -> None:
        """After a hang. A local cluster is ours to kill; another's is only left, and joined again."""
        with self._lock:
            if client is self._client:
                if isinstance(self._where, KeptCluster):
                    self._where.kill()
                self._drop()

    def close(self) -> None:
        with self._lock:
            self._drop()
        if self._own:
            self._own.close()

    def _drop(self) -> None:
        client = self._client
        self._client = None
        self.warming_up = None
        if client:
            _close(client)


def connect(address: str, check_versions: bool = True) -> Client:
    """A `tls://` address uses the certificates in Dask's own configuration."""
    try:
        with catch_warnings():
            simplefilter("ignore", VersionMismatchWarning)  # those that matter are checked below
            client = _Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except Exception as error:
        tls = ", Dask's TLS settings" if address.startswith("tls:") else ""
        fault = f"Cannot reach a Dask scheduler at {address} ({error.__cause__ or error})."
        check = f" Check the address{tls} and that the scheduler runs distributed {version('distributed')}"
        here = ". Or analyse on this computer, without ", Remedy("scheduler")
        raise AnalysisError(Text(fault, check, *here, ".")) from error
    try:
        if check_versions and (mismatch := _mismatch(client)):
            raise AnalysisError(
                f"{mismatch} Install the same versions on the scheduler and every worker, and start them again."
            )
    except BaseException:
        client.close(timeout=3)
        raise
    return client


def _mismatch(client: Client) -> str | None:
    """Only functions of the standard library are sent, as nothing else is known to be there."""
    ours = {"Python": platform.python_version(), "distributed": version("distributed"), "acqlive": version("acqlive")}
    for name, wanted in ours.items():
        call: tuple[Any, ...] = (platform.python_version,) if name == "Python" else (version, name)
        found: dict[str, object] = {}
        with suppress(TimeoutError):  # a worker that hangs says nothing of its version
            answers = client.sync(client._run, *call, on_error="return", callback_timeout=CONNECT_TIMEOUT_S)
            found = {f"The worker at {address}": answer for address, answer in answers.items()}
        try:
            found["The scheduler"] = client.run_on_scheduler(*call)
        except Exception as error:
            found["The scheduler"] = error
        for who, theirs in found.items():
            if not isinstance(theirs, str):
                return (
                    f"{who} has no version of {name} that works with this computer ({theirs}). This computer has "
                    f"{name} {wanted}."
                )
            parts = 2 if name == "Python" else None
            if theirs.split(".")[:parts] != wanted.split(".")[:parts]:
                return f"{who} has {name} {theirs}, but this computer has {wanted}."
    return None
