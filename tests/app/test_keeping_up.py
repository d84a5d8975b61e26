"""A series in each kind of run: what a fit starts from, the first look, and the time that a backlog will take."""

import json
import subprocess
import sys
import threading
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
import tifffile

import acqlive
from acqlive import FirstLook, LocateSettings, PlaneTaken, ScanPlan, Simulation, StackResult, StackSaved
from acqlive.control.progress import Progress
from acqlive.files.saved_stack import acquired_stack
from acqlive.files.stack_key import StackKey
from acqlive.files.stack_reader import open_stack
from acqlive.pipeline import first_looks, starts
from acqlive.pipeline.cluster_workers import ClusterWorkers
from acqlive.pipeline.starts import EarlierFits
from acqlive.pipeline.task import Task
from acqlive.runs.batch import Batch
from acqlive_analysis import blocks
from acqlive_analysis.quality.first_look import first_look
from scenes import SCENES, render, render_series
from series import DRIFT_UM, STEP_UM, apart
from waiting import LONGEST_WAIT_S

VOXEL = (0.2, 0.16, 0.16)


def write_series(path, count, shape):
    series = islice(render_series(SCENES["glass"], shape, 2, STEP_UM, DRIFT_UM), count)
    tifffile.imwrite(path, np.array([each.stack for each in series]), imagej=True, metadata={"axes": "TZYX"})
    return path


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return write_series(tmp_path_factory.mktemp("series") / "series.tif", 2, (28, 56, 56))


def test_a_session_records_what_each_fit_started_from_and_resumes_from_the_stored_one(file, scheduler, tmp_path):
    table = acqlive.locate(file, 2, VOXEL, out=tmp_path / "run")
    records = [json.loads(path.read_text("utf-8")) for path in sorted(tmp_path.glob("run/particles/*.json"))]
    assert [record["started_from"] for record in records] == [None, 0]
    for path in tmp_path.glob("run/particles/0001.*"):
        path.unlink()
    (resumed,) = acqlive.resume(tmp_path / "run", scheduler)
    assert resumed.started_from == acqlive.open_session(tmp_path / "run").stacks[1].result.started_from == 0
    assert np.abs(apart(resumed.table, table.query("frame == 1"))).max() < 0.1


@pytest.mark.thorough
def test_a_script_carries_on_too_unless_it_asks_for_each_afresh(file):
    first = acqlive.analyse(file, 2, VOXEL)
    second = acqlive.analyse(file, 2, VOXEL, frame=1, start_from=first)
    assert second.quality.evidence.carried_on
    assert np.array_equal(acqlive.locate(file, 2, VOXEL).query("frame == 1")["x"], second.table["x"])
    alone = acqlive.analyse(file, 2, VOXEL, frame=1, start_from=first, afresh=True)
    assert not alone.quality.evidence.carried_on
    assert not np.array_equal(alone.table["x"], second.table["x"])


@pytest.mark.thorough
def test_each_block_of_a_large_stack_starts_from_its_own(scheduler, tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "MOST_VOXELS", 150_000)
    monkeypatch.setattr(ClusterWorkers, "slots", lambda _: 1)
    path = write_series(tmp_path / "long.tif", 2, (24, 48, 150))
    assert len(Batch([open_stack(path, voxel=VOXEL)], LocateSettings(2)).tasks[0].blocks()) == 2
    acqlive.locate(path, 2, VOXEL, out=tmp_path / "run", scheduler=scheduler)
    result = acqlive.open_session(tmp_path / "run").stacks[1].result
    assert (result.started_from, result.quality.evidence.why_afresh) == (0, None)


def test_a_fit_starts_from_the_nearest_stack_of_its_own_series_and_few_are_kept(file, monkeypatch):
    class Fit:
        model = property(lambda self: self)
        spheres = range(100)

    def task(index, position=0):
        return Task(acquired_stack(index, file, StackKey(position, None, index)), None, LocateSettings(2))

    fits = EarlierFits()
    for index, position in ((0, 0), (7, 0), (4, 1), (9, 0)):
        fits.remember(task(index, position), {(0, 0, 0): Fit()})
    assert [fits.given_to(task(index)).start_index for index in (3, 4, 8, 10)] == [0, 7, 7, 9]
    monkeypatch.setattr(starts, "MOST_SPHERES", 100)
    fits.remember(task(10), {(0, 0, 0): Fit()})
    assert fits.given_to(task(1)).start_index == 9
    assert fits.given_to(task(5, 1)).starts == {}


@pytest.mark.parametrize("name", ["glass", "shell"])
def test_a_first_look_has_about_the_count_and_the_faults_of_the_image(name):
    rendered = render(name)
    centres = rendered.truth[["z", "y", "x"]].to_numpy()
    inside = ((centres > 0) & (centres < np.subtract(rendered.stack.shape, 1) * VOXEL)).all(axis=1).sum()
    assert first_look(rendered.stack, VOXEL, LocateSettings(2)) == (pytest.approx(inside, rel=0.15), [])
    spoilt = (2 * rendered.stack).clip(0, 4095)
    spoilt[20] = spoilt[19]
    assert [each.kind for each in first_look(spoilt, VOXEL, LocateSettings(2))[1]] == ["bad_plane", "saturated"]


def test_a_first_look_does_not_wait_for_a_busy_cluster_and_comes_before_the_result(scheduler, tmp_path, monkeypatch):
    looked = threading.Event()
    attempt = ClusterWorkers._attempt
    monkeypatch.setattr(ClusterWorkers, "_attempt", lambda *given: (looked.wait(LONGEST_WAIT_S), attempt(*given))[1])
    monkeypatch.setattr(first_looks, "MOST_VOXELS", 150_000)
    settings = LocateSettings(2, "centroid")
    events = []
    with acqlive.Microscope(Simulation(pixels=(96, 96), depth_um=12)) as microscope:
        microscope.knobs.set("gain", 800)
        run = acqlive.Session(
            microscope, ScanPlan(2, 8, 0.2), settings, tmp_path, scheduler=scheduler, first_looks=True
        )
        with run:
            for event in run.events():
                events += [event] * (not isinstance(event, PlaneTaken))
                if isinstance(event, FirstLook):
                    looked.set()
    _, look, result = events
    assert look.particles == pytest.approx(result.particles, rel=0.2)
    assert look.findings[0].kind == result.findings[0].kind == "saturated"


def test_a_result_replaces_the_first_look_and_tells_how_long_the_backlog_will_take():
    progress = Progress()
    for index in range(6):
        progress = progress.after(StackSaved(index, Path(), 6, 6)).after(FirstLook(index, 1234))
    progress = progress.after(StackResult(0, Path())).after(StackResult(3, Path(), pace_s=2.5))
    assert (progress.first_look.index, progress.first_look.text) == (5, "about 1200 particles.")
    assert progress.backlog_s == 4 * 2.5
    assert progress.after(StackResult(5, Path())).after(FirstLook(4, 10)).first_look is None


@pytest.mark.parametrize("option", ["--help", "--version", "locate --help"])
def test_the_command_answers_without_loading_the_analysis(option):
    command = [sys.executable, "-X", "importtime", "-m", "acqlive", *option.split()]
    done = subprocess.run(command, capture_output=True, check=True, encoding="utf-8", errors="replace")
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numba", "pandas", "scipy", "distributed", "pymmcore_plus", "tifffile"}
