import atexit
import gc
import os
import sys
import threading
from collections import Counter
from itertools import count

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from acqlive import Simulation, cli
from acqlive.pipeline.local_cluster import NICENESS, local_cluster
from acqlive_devices.deadline import Watchdog, is_blocked
from acqlive_devices.scan import StackScan, StopAndPause
from acqlive_devices.sim.devices import Focus
from waiting import LONGEST_WAIT_S, wait_for

os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
if sys.platform != "win32":  # or one test would starve the cluster that another waits for
    os.nice(max(NICENESS - os.nice(0), 0))
if "PYTEST_XDIST_WORKER" in os.environ:  # the tests' processes fill the cores, and BLAS's idle threads would spin
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    threadpool_limits(1)
settings.register_profile(
    "seeded", derandomize=True, max_examples=40, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
atexit.register(gc.unfreeze)  # a command freezes all objects at its exit, and freud would then print them as leaks


@pytest.fixture(autouse=True)
def home(tmp_path_factory, monkeypatch):
    """No test sees the user's preferences, or another test's."""
    folder = tmp_path_factory.mktemp("home")
    monkeypatch.setenv("ACQLIVE_HOME", str(folder))
    monkeypatch.setenv("ACQLIVE_DEVICE_PATIENCE_S", str(4 * LONGEST_WAIT_S))  # or a busy machine would be a silent one
    monkeypatch.setenv("ACQLIVE_QUIET_S", "inf")
    return folder


@pytest.fixture(scope="session")
def scheduler():
    """One real Dask cluster, for the tests that are not about starting one."""
    with local_cluster() as address:
        yield address


@pytest.fixture
def command(monkeypatch, tmp_path):
    """`command(words, simulation)` runs one in this process and in `tmp_path`, and returns its exit code."""

    def run(words, simulation=Simulation(pixels=(64, 64), depth_um=12)):  # noqa: B008
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(Simulation, "named", lambda _: simulation)
        monkeypatch.setattr("sys.argv", ["acqlive", *words.split()])
        with pytest.raises(SystemExit) as ended:
            cli.main()
        return ended.value.code

    return run


@pytest.fixture
def hold_scan(monkeypatch):
    """`hold_scan(plane, until)`: the scan waits at that plane, counted from 1 over all stacks, for a condition."""

    def hold(plane, until):
        keep = StackScan._keep
        numbers = count(1)

        def keep_in_time(*given):
            if next(numbers) == plane:
                wait_for(until)
            keep(*given)

        monkeypatch.setattr(StackScan, "_keep", keep_in_time)

    return hold


@pytest.fixture
def hold_sequence(monkeypatch):
    """`hold_sequence(plane, number)`: that hardware sequence waits there until it is stopped, so it cannot outrun the
    stop. Both count from 1."""

    def hold(plane, number=1):
        trigger = Focus.trigger
        triggers = Counter()  # by the camera's thread, of which each sequence has its own

        def trigger_in_time(focus):
            if focus._armed:
                camera = threading.current_thread()
                triggers[camera] += 1
                if len(triggers) == number and triggers[camera] == plane:
                    wait_for(camera.stop_event.is_set)
            trigger(focus)

        monkeypatch.setattr(Focus, "trigger", trigger_in_time)

    return hold


@pytest.fixture
def give_up_on(monkeypatch):
    """`give_up_on(confocal, planes)`: once its camera hangs and so many planes are kept, any wait for that is over."""
    confocals = []

    def give_up(confocal, planes=0):
        keep = StackScan._keep
        allowed_s = Watchdog.allowed_s
        kept = []

        def no_time(watchdog, stopping):
            hangs = confocal.is_due("hang") or confocal.is_due("block")
            waits = hangs and len(kept) >= planes and confocal.shutter_open and watchdog.who == "the camera"
            queues_behind_it = is_blocked(watchdog._core) and watchdog.who == "a device"
            return 0 if waits or queues_behind_it else allowed_s(watchdog, stopping)

        monkeypatch.setattr(StackScan, "_keep", lambda *given: (keep(*given), kept.append(None)))
        monkeypatch.setattr(Watchdog, "allowed_s", no_time)
        confocals.append(confocal)

    yield give_up
    for confocal in confocals:
        confocal.unblocked.set()


@pytest.fixture
def pause_begun(monkeypatch):
    """An event that is set once a scan has come to rest in a pause."""
    begun = threading.Event()
    wait_out_pause = StopAndPause.wait_out_pause

    def wait_and_tell(self):
        wait = self.cancel.wait
        with monkeypatch.context() as patch:
            patch.setattr(self.cancel, "wait", lambda seconds: (begun.set(), wait(seconds))[1])
            return wait_out_pause(self)

    monkeypatch.setattr(StopAndPause, "wait_out_pause", wait_and_tell)
    return begun
