"""A run that makes no progress says what it waits for. Here it says so at once."""

import threading
from types import SimpleNamespace

import numpy as np
import pytest
from distributed import LocalCluster
from distributed.utils import LoopRunner

import acqlive
from acqlive import LocateSettings, Microscope, Notice, ScanPlan, Session, Simulation
from acqlive.files.stack_reader import open_stack
from acqlive.pipeline import waits
from acqlive.pipeline.cluster_link import connect
from acqlive.runs import session as session_module
from acqlive.runs.batch import Batch
from waiting import LONGEST_WAIT_S, wait_for

SETTINGS = LocateSettings(2, "centroid")


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setenv("ACQLIVE_QUIET_S", "0")


def run_until(words, out, scheduler, then=lambda session: None, interval_s=0, paused=False):
    """The run is stopped once it has said these words."""
    with Microscope(Simulation(pixels=(48, 48), depth_um=9)) as microscope:
        session = Session(microscope, ScanPlan(2, 5, 0.2, 2, interval_s), SETTINGS, out, scheduler=scheduler)
        if paused:
            session.pause()
        with session:
            said = next(event for event in session.events() if isinstance(event, Notice) and words in event.text)
            session.stop(abandon_analysis=True)
            then(session)
    assert "the run is still waiting for" in said.text
    return acqlive.open_session(out)


def test_it_is_told_within_a_minute_and_then_ever_more_rarely(monkeypatch):
    monkeypatch.delenv("ACQLIVE_QUIET_S")
    clock = SimpleNamespace(now=0)
    monkeypatch.setattr(waits, "time", SimpleNamespace(monotonic=lambda: clock.now))
    waiting = waits.Waits()
    told = []
    with waiting.during("scan", "the camera"):
        for clock.now in range(200):
            if clock.now == 30:
                waiting.go_on("scan", "the disk")
            told += [(clock.now, each.text) for each in waiting.overdue()]
    clock.now = 9999
    assert [at for at, _ in told] == [40, 80, 160]
    assert told[0][1] == "After 40 s, the run is still waiting for the disk."
    assert waiting.overdue() == []


def test_an_interval(tmp_path, scheduler):
    assert len(run_until("time point 1, as the interval is 2 h", tmp_path, scheduler, interval_s=7200).stacks) == 1


def test_a_pause(tmp_path, scheduler):
    assert run_until("it is paused", tmp_path, scheduler, paused=True).stacks == ()


def test_a_disk_that_does_not_answer(tmp_path, scheduler, monkeypatch):
    answers = threading.Event()
    write = session_module.write_stack
    monkeypatch.setattr(session_module, "write_stack", lambda *given: (answers.wait(LONGEST_WAIT_S), write(*given)))
    told = []
    events = Session.events

    def until_it_is_saving(session):
        for event in events(session):
            told.append(getattr(event, "taken", 0))
            if max(told) == 16:
                yield event

    monkeypatch.setattr(Session, "events", until_it_is_saving)
    assert run_until("the disk, to save stack 0", tmp_path, scheduler, lambda _: answers.set()).stacks[0].complete


def test_a_cluster_without_workers_in_a_run_and_in_a_batch(tmp_path):
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(n_workers=0, processes=False, protocol="tcp", **loopback) as cluster:
        words = "a worker to join the Dask cluster, which has no workers"
        run_until(words, tmp_path / "run", cluster.scheduler_address)
        np.save(tmp_path / "a.npy", np.zeros((20, 20, 20)))
        batch = Batch(
            [open_stack(tmp_path / "a.npy", voxel=0.2)], SETTINGS, tmp_path / "out", False, cluster.scheduler_address
        )
        for event in batch.run():
            if isinstance(event, Notice) and words in event.text:
                batch.stop()
    assert event.stopped
    assert words in (tmp_path / "out/session.log").read_text("utf-8")


def test_a_client_that_is_collected_while_another_starts_causes_no_deadlock(scheduler):
    client = connect(scheduler)
    with LoopRunner._lock:  # as while a client starts
        client.__del__()
    wait_for(lambda: client.status == "closed")
