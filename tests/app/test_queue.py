"""The one analysis queue: its order, and that all four of its sources come to the same."""

import shutil
import threading
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import acqlive
from acqlive import LocateSettings, Notice, ScanPlan, Simulation, StackResult
from acqlive.errors import ClusterError
from acqlive.files.saved_stack import acquired_stack
from acqlive.files.stack_key import StackKey
from acqlive.files.stack_reader import open_stack
from acqlive.files.stack_result import Unsaved
from acqlive.pipeline.analysis_queue import AnalysisQueue
from acqlive.pipeline.cluster_workers import ClusterWorkers
from acqlive.pipeline.task import Task
from acqlive.pipeline.waits import Waits
from acqlive.runs.batch import Batch, OneTable
from acqlive.runs.resuming import resuming
from acqlive.runs.watching import Watch, WatchOptions
from scenes import render

SETTINGS = LocateSettings(2, "centroid")
FADING = Simulation(pixels=(64, 64), depth_um=12, bleaching_per_s=2)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Two separate samples."""
    paths = [tmp_path_factory.mktemp("queue") / name for name in ("a.npy", "b.npy")]
    for path in paths:
        np.save(path, render("dilute").stack[:, :40, :40])
    return [open_stack(path, voxel=(0.2, 0.16, 0.16)) for path in paths]


def task_of(files, index, position):
    return Task(acquired_stack(index, files[position].path, StackKey(position, None, index)), files[position], SETTINGS)


@pytest.mark.parametrize(
    ("live", "more_to_come", "samples", "order"),
    [
        (True, True, "aaaaaa", [0, 5, 4, 1, 2, 3]),
        (True, True, "aababa", [0, 5, 2, 1, 3, 4]),
        (True, False, "aababa", [0, 1, 2, 3, 4, 5]),
        (False, True, "aababa", [0, 1, 2, 3, 4, 5]),
    ],
)
def test_a_long_live_backlog_goes_newest_first_after_the_first_of_its_series_while_more_is_to_come(
    files, scheduler, tmp_path, monkeypatch, live, more_to_come, samples, order
):
    monkeypatch.setattr(ClusterWorkers, "slots", lambda _: 1)  # however many cores there are
    tasks = [task_of(files, index, "ab".index(sample)) for index, sample in enumerate(samples)]
    results = []

    def source():
        yield from tasks
        while more_to_come and len(results) < len(tasks):
            yield None

    with closing(ClusterWorkers(scheduler, SETTINGS, threading.Event())) as workers:
        results.extend(AnalysisQueue(workers, OneTable(tmp_path / "t.csv", False), live).run(source()))
    assert [result.index for result in results] == order
    assert [result.error for result in results] == [None] * 6


class ErraticWorkers:
    """They finish in any order, break down now and then, and are given up on at some point."""

    def __init__(self, rng):
        self.abandon = threading.Event()
        self.waits = Waits()
        self._rng = rng
        self._slots = int(rng.integers(1, 5))
        self._running = []

    def slots(self):
        return self._slots

    def start(self, task):
        assert len(self._running) < self._slots
        self._running.append(task)

    def poll(self):
        if self._rng.random() < 0.02:
            self.abandon.set()
        if not self._running or self._rng.random() < 0.3:
            return None
        task = self._running.pop(self._rng.integers(len(self._running)))
        if self._rng.random() < 0.2:
            return task, ClusterError("It is out of order.")
        return task, Unsaved(StackResult(task.index, task.file.path), table=pd.DataFrame({"frame": [task.index]}))


@given(st.integers(0, 10_000), st.integers(0, 20), st.booleans())
def test_every_task_gets_one_result_whatever_the_workers_do(files, tmp_path_factory, seed, count, live):
    rng = np.random.default_rng(seed)
    source = []
    for index in range(count):
        source += [None] * rng.integers(3) + [task_of(files, index, int(rng.integers(2)))]
    with closing(OneTable(tmp_path_factory.mktemp("erratic") / "t.csv", False)) as table:
        results = list(AnalysisQueue(ErraticWorkers(rng), table, live).run(source))
    indices = [result.index for result in results]
    assert (sorted(indices) if live else indices) == list(range(count))
    stored = table.path.read_text().split()[1:] if table.path.exists() else []
    assert stored == [str(index) for index in sorted(result.index for result in results if not result.error)]


@pytest.fixture(scope="module")
def acquired(scheduler, tmp_path_factory):
    folder = tmp_path_factory.mktemp("fading") / "run"
    acqlive.acquire(FADING, shallow=2, deep=7, step=0.2, stacks=3, out=folder, scheduler=scheduler, **vars(SETTINGS))
    return folder


def from_the_microscope(acquired, out, scheduler):
    with (
        acqlive.Microscope(FADING) as microscope,
        acqlive.Session(microscope, ScanPlan(2, 7, 0.2, stacks=3), SETTINGS, out, scheduler=scheduler) as session,
    ):
        yield from session.events()


def from_a_batch(acquired, out, scheduler):
    return Batch(
        [open_stack(path) for path in sorted(acquired.glob("stacks/*"))], SETTINGS, out, scheduler=scheduler
    ).run()


def from_a_watched_folder(acquired, out, scheduler):
    return Watch(acquired / "stacks", SETTINGS, out, WatchOptions(settle_s=0.1, idle_s=0.1), scheduler).events()


def from_a_resumed_session(acquired, out, scheduler):
    shutil.copytree(acquired, out)
    for path in Path(out).glob("particles/000[12].*"):
        path.unlink()
    return resuming(out, scheduler)


@pytest.mark.parametrize("source", [from_the_microscope, from_a_batch, from_a_watched_folder, from_a_resumed_session])
def test_each_source_gives_the_same_tables_bleaching_and_notices(source, acquired, scheduler, tmp_path, monkeypatch):
    attempt = ClusterWorkers._attempt
    failures = [ClusterError("The cable fell out.")]

    def fail_once(workers, task, blocks):
        if task.index == 1 and failures:
            raise failures.pop()
        return attempt(workers, task, blocks)

    monkeypatch.setattr(ClusterWorkers, "_attempt", fail_once)
    monkeypatch.setattr(ClusterWorkers, "slots", lambda _: 1)  # so that the first stack returns first
    events = list(source(acquired, tmp_path / "out", scheduler))
    notice = "The analysis of stack 1 is tried again. The cable fell out."
    assert [event.text for event in events if isinstance(event, Notice)] == [notice]
    assert notice in (tmp_path / "out/session.log").read_text("utf-8")
    found, expected = (acqlive.open_session(folder).stacks for folder in (tmp_path / "out", acquired))
    assert "bleaching" in [finding.kind for finding in found[2].result.findings]
    for stack, other in zip(found, expected, strict=True):
        assert stack.result.findings == other.result.findings
        assert stack.result.table.drop(columns="t").equals(other.result.table.drop(columns="t"))
