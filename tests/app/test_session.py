import json
import os
import threading
from dataclasses import replace

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

import acqlive
from acqlive import LocateSettings, Microscope, MicroscopeError, ScanPlan, Session, Simulation
from acqlive.files.stack_reader import open_stack
from acqlive.pipeline import task
from acqlive.pipeline.local_cluster import local_cluster, share_cores
from acqlive_devices.sim.devices import Camera, Focus
from waiting import LONGEST_WAIT_S, wait_for_the_end_of

PLAN = ScanPlan(2, 7, 0.2, stacks=3)
SETTINGS = LocateSettings(2, "ssf")
SMALL = Simulation(pixels=(64, 64), depth_um=12)


@pytest.fixture
def microscope():
    with Microscope(SMALL) as microscope:
        microscope.core.setExposure(10)
        yield microscope


@pytest.fixture
def faulty(monkeypatch):
    """A real cluster in this process, so that `faulty(function)` can run `function` before each analysis."""
    real = task.fit_block

    def inject(before):
        monkeypatch.setattr("acqlive.pipeline.task.fit_block", lambda *given: (before(given[0].index), real(*given))[1])
        return cluster.scheduler_address

    loopback = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    loopback["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", **loopback) as cluster:
        yield inject


def names(folder):
    return sorted(file.relative_to(folder).as_posix() for file in folder.rglob("?*.*") if file.name != ".lock")


def test_each_stack_is_analysed_while_the_next_is_taken(microscope, faulty, hold_scan, tmp_path):
    begun = set()
    for index in (0, 1):  # in the middle of the next stack, the scan waits for this one's analysis to begin
        hold_scan(26 * (index + 1) + 13, until=lambda index=index: index in begun)
    request = {"shallow": 2, "deep": 7, "step": 0.2, "diameter": 2, "scheduler": faulty(begun.add)}
    heard = []
    results = acqlive.acquire(microscope, out=tmp_path, stacks=3, on_result=heard.append, method="ssf", **request)
    assert [result.index for result in results] == [0, 1, 2]
    assert sorted(result.index for result in heard) == [0, 1, 2]
    assert [result.error for result in results] == [None] * 3
    for result in results:
        timings = json.loads(result.table_path.with_suffix(".json").read_text())["timings"]
        assert timings["last_plane_s"] < timings["saved_s"] <= timings["analysis_start_s"] < timings["analysis_end_s"]


def test_the_folder_records_the_run(microscope, scheduler, tmp_path):
    with Session(microscope, replace(PLAN, stacks=2), SETTINGS, tmp_path, scheduler=scheduler) as session:
        results = sorted(session.results(), key=lambda result: result.index)
    assert names(tmp_path) == [
        *(f"particles/000{index}.{kind}" for index in (0, 1) for kind in ("csv", "json")),
        *("plan.useq.json", "session.json", "session.log", "stacks/0000.ome.tif", "stacks/0001.ome.tif"),
    ]
    record = json.loads((tmp_path / "session.json").read_text())
    assert record["format_version"] == 2
    assert ScanPlan(**record["plan"]) == session.plan
    assert LocateSettings(**record["analysis"]) == SETTINGS
    assert record["calibration"]["pitch_x_um"] == 0.16
    assert record["devices"]["properties"]["Laser"]["Power"] == "20.0"
    assert record["packages"]["acqlive"] == acqlive.__version__
    table, times = results[1].table, open_stack(results[1].stack_path).times_s(0)
    assert set(table["frame"]) == {1}
    assert len(table) == results[1].particles
    assert table["t"].to_numpy() == pytest.approx(np.interp(table["z"], np.arange(26) * 0.2, times))
    assert table["t"].min() > results[0].table["t"].max() > 0


def test_stuck_analysis_does_not_hold_up_the_scan(microscope, faulty, tmp_path):
    scanned = threading.Event()
    address = faulty(lambda _: scanned.wait(LONGEST_WAIT_S))
    with Session(microscope, PLAN, SETTINGS, tmp_path, scheduler=address) as session:
        order = []
        for event in session.events():
            if isinstance(event, acqlive.StackSaved | acqlive.StackResult):
                order.append(type(event).__name__)
            if len(order) == 3:
                scanned.set()
    assert order == ["StackSaved"] * 3 + ["StackResult"] * 3


def test_failing_analysis_is_reported_and_the_run_goes_on(microscope, faulty, tmp_path):
    with Session(microscope, PLAN, SETTINGS, tmp_path, scheduler=faulty(lambda index: 1 / index)) as session:
        results = {result.index: result for result in session.results()}
    assert [results[index].error for index in range(3)] == ["ZeroDivisionError: division by zero", None, None]
    assert isinstance(results[0].exception, ZeroDivisionError)
    assert "ZeroDivisionError" in json.loads((tmp_path / "particles/0000.json").read_text())["error"]
    assert len(names(tmp_path / "stacks")) == 3
    with pytest.raises(acqlive.AnalysisError, match="no table"):
        _ = results[0].table


def test_stuck_analysis_can_be_abandoned(microscope, faulty, tmp_path):
    release = threading.Event()
    with Session(
        microscope, PLAN, SETTINGS, tmp_path, scheduler=faulty(lambda _: release.wait(LONGEST_WAIT_S))
    ) as session:
        next(event for event in session.events() if isinstance(event, acqlive.StackSaved))
        session.stop(abandon_analysis=True)
        results = list(session.results())
    release.set()
    assert {result.error for result in results} == {"The analysis was stopped."}
    assert all(result.stopped for result in results)
    assert {stack.result for stack in acqlive.open_session(tmp_path).stacks} == {None}


def test_a_cluster_that_cannot_start_does_not_end_the_scan(microscope, monkeypatch, tmp_path):
    monkeypatch.setattr("sys.executable", str(tmp_path / "no python"))
    with Session(microscope, PLAN, SETTINGS, tmp_path) as session:
        assert [bool(result.error) for result in session.results()] == [True] * 3
    assert len(names(tmp_path / "stacks")) == 3


@pytest.mark.thorough
def test_an_error_in_the_users_code_stops_the_scan_and_keeps_the_data(microscope, hold_scan, scheduler, tmp_path):
    session = Session(microscope, replace(PLAN, stacks=500), SETTINGS, tmp_path, scheduler=scheduler)
    hold_scan(3 * 26 + 5, until=session._cancel.is_set)

    def run():
        with session:
            next(session.results())
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run()
    assert not microscope.simulator.shutter_open
    whole = [name for name in names(tmp_path / "stacks") if "partial" not in name]
    assert 1 <= len(whole) == len(list(tmp_path.glob("particles/*.csv"))) < 500


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_stack_with_missing_planes_is_kept_but_marked(microscope, monkeypatch, scheduler, tmp_path):
    real, frames = Camera.snap, iter(range(26 + 20))
    monkeypatch.setattr(Camera, "snap", lambda self, buffer: (1 / (next(frames, -1) + 1), real(self, buffer))[1])
    with (
        pytest.raises(MicroscopeError, match=r"stack 1.*plane 21 of 26"),
        Session(microscope, PLAN, SETTINGS, tmp_path, scheduler=scheduler),
    ):
        pass
    assert names(tmp_path / "stacks") == ["0000.ome.tif", "0001.partial.ome.tif"]
    assert names(tmp_path / "particles") == ["0000.csv", "0000.json"]
    with pytest.warns(UserWarning, match="incomplete stack, with 20 of 26 planes"):
        acqlive.locate(tmp_path / "stacks/0001.partial.ome.tif", 2, method="centroid")


def test_a_stack_that_cannot_be_saved_is_rescued(microscope, monkeypatch, scheduler, tmp_path, home):
    session = Session(microscope, PLAN, SETTINGS, tmp_path / "run", scheduler=scheduler)
    monkeypatch.setattr(session.folder, "stack_path", lambda *_: tmp_path / "unplugged" / "0000.ome.tif")
    with pytest.raises(acqlive.FileError, match=r"saved as .*rescued"), session:
        pass
    (rescued,) = home.rglob("*.ome.tif")
    assert open_stack(rescued).shape_zyx == (26, 64, 64)


def test_a_stack_at_unknown_depths_is_not_salvaged_as_a_whole_one(monkeypatch, scheduler, tmp_path):
    with acqlive.open_microscope(replace(SMALL, fault="trigger")) as microscope:
        session = Session(microscope, PLAN, SETTINGS, tmp_path / "run", scheduler=scheduler)
        monkeypatch.setattr(session.folder, "stack_path", lambda *_: tmp_path / "unplugged" / "0000.ome.tif")
        with pytest.raises(acqlive.FileError, match="rescued"), session:
            pass
    with pytest.warns(UserWarning, match="recovered, with 26 of its 26 planes"):
        assert acqlive.resume(tmp_path / "run", scheduler) == []
    assert names(tmp_path / "run/stacks") == ["0000.partial.ome.tif"]


@pytest.mark.thorough
def test_an_overrun_and_a_stage_that_misses_its_steps_are_pointed_out_once(monkeypatch, scheduler, tmp_path):
    monkeypatch.setattr(Focus, "get_position_um", lambda self: round(self._confocal.position_um))
    with (
        Microscope(replace(SMALL, sequenceable=False)) as microscope,
        Session(microscope, replace(PLAN, interval_s=0.01), SETTINGS, tmp_path, scheduler=scheduler) as session,
    ):
        notices = sorted(event.text for event in session.events() if isinstance(event, acqlive.Notice))
    foreseen, missed, overrun = notices
    assert "at least 0.5 s, which is longer than the interval of 0.01 s" in foreseen
    assert "from even z steps" in missed
    assert "more than the interval" in overrun


def test_an_unknown_pitch_stops_the_run_before_anything_moves(microscope, tmp_path):
    microscope.core.deletePixelSizeConfig("Simulated")
    with pytest.raises(MicroscopeError, match="pitch="):
        Session(microscope, PLAN, SETTINGS, tmp_path / "run")
    assert microscope.simulator.position_um == 0
    assert list(tmp_path.iterdir()) == []
    assert Session(microscope, PLAN, SETTINGS, tmp_path / "run", pitch=0.2).pitch_um == 0.2


def test_a_folder_with_a_session_is_left_alone(microscope, tmp_path):
    (tmp_path / "session.json").write_text("{}")
    with pytest.raises(acqlive.FileError, match="already contains a session"):
        Session(microscope, PLAN, SETTINGS, tmp_path)
    assert names(tmp_path) == ["session.json"]


def test_a_scheduler_that_is_no_address_is_refused_before_the_start(microscope, tmp_path):
    with pytest.raises(acqlive.AnalysisError, match="Cannot reach"):
        Session(microscope, PLAN, SETTINGS, tmp_path, scheduler="nonsense://127.0.0.1").start()
    assert names(tmp_path) == []


def test_the_local_cluster_listens_on_loopback_only_and_leaves_no_process():
    before = set(psutil.Process().children(recursive=True))
    with local_cluster() as address, Client(address, set_as_default=False) as client:
        family = set(psutil.Process().children(recursive=True)) - before
        sockets = [socket for process in family for socket in process.net_connections()]
        assert {socket.laddr.ip for socket in sockets if socket.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
        threads = client.run(lambda: int(os.environ["NUMBA_NUM_THREADS"]))
        assert sum(threads[worker] * tasks for worker, tasks in client.nthreads().items()) <= os.cpu_count()
    wait_for_the_end_of(family)


@pytest.mark.parametrize("cores", [1, 2, 7, 16, 20, 64])
def test_workers_and_their_threads_share_the_cores(cores):
    workers, threads = share_cores(cores)
    assert cores - workers < workers * threads <= cores
