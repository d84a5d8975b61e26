"""Runs on a microscope and a computer that behave as real ones do."""

import errno
import json
import os
import signal
import sys
import threading
from dataclasses import replace
from itertools import islice
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import tifffile

import acqlive
import faults
from acqlive import AnalysisError, FileError, LocateSettings, Microscope, ScanPlan, Session, Simulation
from acqlive.calibration.lookup import holding, scale_for
from acqlive.files import atomic
from acqlive.runs.batch import OneTable
from acqlive.runs.rehearsal import Rehearsal
from acqlive_analysis.exposure.histogram import Histogram
from acqlive_devices import motion
from acqlive_devices.sim.devices import Focus
from scenes import render
from waiting import LONGEST_WAIT_S, wait_for

SMALL = Simulation(pixels=(64, 64), depth_um=12)
PLAN, SETTINGS = ScanPlan(2, 7, 0.2, stacks=2), LocateSettings(2, "centroid")
REQUEST = {"shallow": 2, "deep": 7, "step": 0.2, "diameter": 2, "method": "centroid"}
ACQUIRE = "acquire --config sim --shallow 2 --deep 7 --step 0.2 --diameter 2 --method centroid --out run"
posix = pytest.mark.skipif(sys.platform == "win32", reason="these signals are POSIX")


def test_a_stack_that_the_stage_did_not_follow_is_kept_unanalysed_and_the_lesson_is_remembered(scheduler, tmp_path):
    with pytest.warns(UserWarning, match="did not follow.*continues step by step"):
        results = acqlive.acquire(
            replace(SMALL, fault="trigger"), stacks=2, out=tmp_path, scheduler=scheduler, **REQUEST
        )
    assert [(result.index, result.particles > 50) for result in results] == [(1, True), (2, True)]
    spoilt = acqlive.open_session(tmp_path).stacks[0]
    assert not spoilt.complete
    assert spoilt.result is None
    assert "depths are unknown" in spoilt.open().warning
    with tifffile.TiffFile(spoilt.path) as file:
        assert "PositionZ" not in file.ome_metadata
    with acqlive.open_microscope(SMALL) as microscope:
        assert not microscope.stage_setup.wants_sequence


def test_relative_ends_count_from_the_present_focus(scheduler, tmp_path):
    with Microscope(replace(SMALL, quirks=("nosepiece",))) as microscope:
        microscope.core.setConfig("Focus drive", "Nosepiece")
        microscope.core.setExposure(1)
        acqlive.acquire(microscope, relative=True, out=tmp_path, scheduler=scheduler, **REQUEST)
        assert microscope.position_um == 3002
    plan = acqlive.open_session(tmp_path).record["plan"]
    assert (plan["shallow_um"], plan["deep_um"]) == (3002, 3007)


def test_the_laser_goes_out_as_soon_as_the_scan_has_ended(scheduler, tmp_path):
    microscope = Microscope(replace(SMALL, quirks=("startup-light",)))
    with Session(microscope, PLAN, SETTINGS, tmp_path, scheduler=scheduler, close_microscope=True) as session:
        wait_for(session.scan_ended.is_set)
        assert not microscope.simulator.laser_on
        assert len(list(session.results())) == 2


def test_a_slow_histogram_holds_up_no_scan(monkeypatch, scheduler, tmp_path):
    histogram_of = Histogram.of

    def slowly(*given):
        wait_for((tmp_path / "stacks/0001.ome.tif").exists)
        return histogram_of(*given)

    monkeypatch.setattr(Histogram, "of", slowly)
    with Microscope(SMALL) as microscope, Session(microscope, PLAN, SETTINGS, tmp_path, scheduler=scheduler) as session:
        events = [event for event in session.events() if not isinstance(event, acqlive.StackResult)]
    assert [type(event).__name__ for event in events] == (["PlaneTaken"] * 26 + ["StackSaved"]) * 2
    assert all(0 < event.mean < 1 for event in events[27:-1])


def test_a_calibration_does_not_survive_a_change_of_magnifier():
    with Microscope(Simulation(pixels=(192, 192), depth_um=6, quirks=("magnifier",))) as microscope:
        microscope.core.deletePixelSizeConfig("Simulated")
        acqlive.calibrate(period=3, microscope=microscope)
        microscope.core.setConfig("Magnifier", "1.6x")
        with pytest.raises(acqlive.MicroscopeError, match=r"No calibration is valid.*magnifier 1\.6"):
            scale_for(microscope)
        assert acqlive.calibrate(period=3, microscope=microscope).pitch_x_um == pytest.approx(0.1, rel=0.005)
        microscope.core.setConfig("Magnifier", "1x")
        assert scale_for(microscope).pitch_x_um == pytest.approx(0.16, rel=0.005)


def test_a_calibration_that_names_no_magnifier_holds_where_the_configured_pitch_vouches_for_it():
    with Microscope(Simulation(pixels=(192, 192), depth_um=6, quirks=("magnifier",))) as microscope:
        microscope.core.setConfig("Magnifier", "1.6x")
        path = acqlive.calibrate(period=3, microscope=microscope).folder / "calibration.json"
        record = json.loads(path.read_text())
        del record["setting"]["optics"]["magnifier"]
        path.write_text(json.dumps(record))
        assert len(holding(microscope)) == 1
        microscope.core.setConfig("Magnifier", "1x")
        assert holding(microscope) == []


def test_a_virus_scanner_that_holds_each_new_file_for_a_moment_ends_no_run(monkeypatch, scheduler, tmp_path):
    held = set()

    def after_a_refusal(change):
        def refusing(path, *given):
            if path.is_relative_to(tmp_path) and path.exists() and path not in held:
                held.add(path)
                raise PermissionError(errno.EACCES, "The file is in use by another process")
            return change(path, *given)

        return refusing

    for name in ("replace", "unlink"):
        monkeypatch.setattr(Path, name, after_a_refusal(getattr(Path, name)))
    results = acqlive.acquire(SMALL, stacks=2, out=tmp_path, scheduler=scheduler, **REQUEST)
    assert [result.error for result in results] == [None, None]
    assert sorted(path.name for path in (tmp_path / "stacks").iterdir()) == ["0000.ome.tif", "0001.ome.tif"]


def test_a_rename_that_is_refused_for_good_is_an_error(monkeypatch, tmp_path):
    def refuse(*_):
        raise PermissionError(errno.EACCES, "Access is denied")

    monkeypatch.setattr(atomic, "RETRY_WAITS_S", (0, 0))
    monkeypatch.setattr(Path, "replace", refuse)
    with pytest.raises(FileError, match="Access is denied"):
        atomic.write_whole(tmp_path / "a", b"")


def test_a_run_outlives_the_reader_of_its_output(command, monkeypatch, scheduler, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "w", encoding="utf-8") as pipe, monkeypatch.context() as patch:
        patch.setattr("sys.stdout", pipe)
        assert command(f"{ACQUIRE} --stacks 2 --scheduler {scheduler}") == 0
    assert [stack.result.particles > 50 for stack in acqlive.open_session(tmp_path / "run").stacks] == [True] * 2


def test_a_start_that_fails_leaves_a_folder_that_can_be_used(monkeypatch, scheduler, tmp_path):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", full)
        with pytest.raises(FileError, match="No space"):
            acqlive.acquire(SMALL, out=tmp_path, scheduler=scheduler, **REQUEST)
    monkeypatch.setattr(motion, "ARRIVAL_S", 0)
    with pytest.raises(acqlive.MicroscopeError, match="within its range"):
        acqlive.acquire(replace(SMALL, focus_range_um=(0, 5)), out=tmp_path, scheduler=scheduler, **REQUEST)
    (result,) = acqlive.acquire(SMALL, out=tmp_path, scheduler=scheduler, note="third", **REQUEST)
    assert result.particles > 50
    assert acqlive.open_session(tmp_path).note == "third"
    with pytest.raises(FileError, match="already contains a session"):
        acqlive.acquire(SMALL, out=tmp_path, scheduler=scheduler, **REQUEST)


@pytest.mark.parametrize("diameter", [2000, 0.2])
def test_an_absurd_diameter_is_refused_before_the_scan(tmp_path, diameter):
    with Microscope(SMALL) as microscope:
        with pytest.raises(AnalysisError, match="must be at least 3 pixels"):
            acqlive.acquire(microscope, out=tmp_path / "run", **REQUEST | {"diameter": diameter})
        assert microscope.simulator.frames == 0
    assert list(tmp_path.iterdir()) == []


@posix
def test_sigterm_keeps_the_finished_stacks_in_the_one_table(command, monkeypatch, request, tmp_path, capsys):
    of_gsd = signal.signal(signal.SIGTERM, signal.SIG_DFL)  # other tests import it, and gsd 3 brings a handler
    request.addfinalizer(lambda: signal.signal(signal.SIGTERM, of_gsd))
    tifffile.imwrite(tmp_path / "a.tif", render("dilute", (36, 80, 80)).stack)
    store = OneTable.store
    stored = []

    def terminate_at_the_third(*given):
        if len(stored) == 2:
            signal.raise_signal(signal.SIGTERM)
        stored.append(store(*given))
        return stored[-1]

    monkeypatch.setattr(OneTable, "store", terminate_at_the_third)
    assert threading.current_thread() is threading.main_thread()
    assert command("locate a.tif a.tif a.tif --diameter 2 --voxel 0.2 0.16 0.16 --method centroid --out t.csv") == 130
    assert np.unique(acqlive.read_table(tmp_path / "t.csv")["frame"]).tolist() == [0, 1]
    assert "Stopped after 2 of 3 stacks. Their results are in t.csv." in capsys.readouterr().err
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


@pytest.mark.skipif(sys.platform != "linux", reason="it looks into /proc")
def test_no_process_of_the_local_cluster_has_a_pipe_for_its_standard_streams(scheduler):
    leaders = [each for each in psutil.Process().children() if "acqlive.pipeline.local_cluster" in each.cmdline()]
    family = [member for leader in leaders for member in (leader, *leader.children(recursive=True))]
    streams = [Path(f"/proc/{member.pid}/fd/{number}") for member in family for number in range(3)]
    assert len(family) > 1
    assert [stream for stream in streams if stream.is_fifo()] == []


def answers(capsys):
    lines = [line for line in capsys.readouterr().out.splitlines() if line.split()[0] in ("ok", "note", "FAULT")]
    return {line[6:].partition(":")[0]: (line.split()[0], line.partition(": ")[2]) for line in lines}


@pytest.fixture
def rehearse(command, monkeypatch, scheduler):
    monkeypatch.setattr("acqlive.cli.doctor.examine", lambda *_: [])  # those checks have tests of their own
    monkeypatch.setattr("acqlive.runs.device_tests.WATCH_S", 0)
    return lambda simulation, more="--yes": command(
        f"doctor --config sim --rehearse --scheduler {scheduler} {more}", simulation
    )


def test_a_rehearsal_asks_first_keeps_close_and_remembers(rehearse, monkeypatch, capsys, tmp_path):
    moves = []
    move = Focus.set_position_um
    monkeypatch.setattr(Focus, "set_position_um", lambda *given: (moves.append(given[1]), move(*given)))
    awkward = replace(SMALL, quirks=("laser-lines", "open-loop"))
    monkeypatch.setattr("builtins.input", lambda _: "")
    assert rehearse(awkward, "") == 0
    assert moves == []
    monkeypatch.setattr("builtins.input", lambda _: "y")
    monkeypatch.setattr("typer.prompt", lambda *_, **__: 1)
    assert rehearse(awkward, "--out answers.json") == 0
    found = answers(capsys)
    subjects = [
        "Camera",
        "Shutter",
        "Gain",
        "Offset",
        "Focus stage",
        "Settling",
        "Hardware sequence",
        "Stack",
        "Backlash",
        "Analysis",
    ]
    assert {subject: health for subject, (health, _) in found.items()} == dict.fromkeys(subjects, "ok")
    assert (min(moves), max(moves), moves[-1]) == (-2, 2, 0)
    written = json.loads((tmp_path / "answers.json").read_text())
    assert [check["subject"] for check in written["checks"]] == subjects
    assert written["devices"]["properties"]["Camera"]["Gain"] == "600.0"
    with acqlive.open_microscope(awkward) as microscope:
        assert microscope.stage_setup.wants_sequence
        assert microscope.knobs.roles["laser"].name == "Power 488"


@pytest.mark.parametrize(
    ("flaw", "subject", "health", "words"),
    [
        ({"quirks": ("no-trigger-cable",)}, "Hardware sequence", "note", "trigger cable"),
        ({"quirks": ("leaky-shutter",)}, "Shutter", "FAULT", "does not darken"),
        ({"focus_range_um": (0, 100)}, "Focus stage", "note", "may be at the end of its range"),
        ({"focus_range_um": (0, 0)}, "Focus stage", "FAULT", "switched on"),
    ],
)
def test_a_rehearsal_names_what_is_wrong(rehearse, monkeypatch, capsys, flaw, subject, health, words):
    monkeypatch.setattr(motion, "ARRIVAL_S", 0)
    monkeypatch.setattr("acqlive.runs.rehearsal.Rehearsal.on_the_cluster", lambda *_: [])
    assert rehearse(replace(SMALL, pixels=(128, 128), **flaw)) == (health == "FAULT")
    wrong = {name: answer for name, answer in answers(capsys).items() if answer[0] != "ok"}
    assert list(wrong) == [subject]
    assert wrong[subject][0] == health
    assert words in wrong[subject][1]


def test_a_rehearsal_measures_the_settling_and_finds_a_knob_that_does_nothing(monkeypatch):
    now = [0.0]
    clock = SimpleNamespace(monotonic=lambda: now[0], perf_counter=lambda: now[0])
    clock.sleep = lambda seconds: now.__setitem__(0, now[0] + seconds)
    for module in (
        "acqlive.runs.device_tests",
        *(f"acqlive_devices.{name}" for name in ("stage", "motion", "scan", "scanner", "sim.devices")),
    ):
        monkeypatch.setattr(f"{module}.time", clock)
    slow = replace(SMALL, settling_s=0.039, sequenceable=False, quirks=("laser-lines",))
    with acqlive.open_microscope(slow) as microscope:
        microscope.knobs.assign("offset", acqlive.Knob("Laser", "Power 405"))
        checks = {check.subject: check for check in Rehearsal(microscope).at_the_microscope()}
        assert microscope.core.getProperty("Laser", "Power 405") == 0
    assert "does not change the image" in checks["Offset"].text
    with acqlive.open_microscope(slow) as microscope:
        assert motion.POLL_S + microscope.stage_setup.settle_s == pytest.approx(0.05, abs=0.002)  # a move looks twice


@posix
@pytest.mark.thorough
def test_random_faults_and_signals_do_no_harm(monkeypatch, scheduler):
    # Without the faults that end by a time limit, which a slow machine would reach without them.
    mishaps = (faults.Mishap.draw(1, number) for number in range(100))
    untimed = (
        each for each in mishaps if each.device_fault not in ("hang", "block") and each.signal != "console closed"
    )
    found = [faults.try_out(mishap, scheduler, LONGEST_WAIT_S) for mishap in islice(untimed, 6)]
    assert {harm: sum(each[harm] for each in found) for harm in faults.HARMS} == dict.fromkeys(faults.HARMS, 0)
    assert sum(each["stacks taken"] for each in found) > 0
