"""Nothing is lost when the app, a device or the disk fails."""

import errno
import json
import shutil
import signal
import subprocess
import sys
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from pymmcore_plus.experimental.unicore import UniMMCore

import acqlive
from acqlive import FileError, LocateSettings, Microscope, MicroscopeError, ScanPlan, Session, Simulation
from acqlive.calibration import store
from acqlive.calibration.lookup import scale_for
from acqlive.files.journal import Journal, read_journal
from acqlive.files.session_folder import SessionFolder
from acqlive.files.stack_key import StackKey
from acqlive.files.voxel_scale import VoxelScale
from acqlive.results.review import Layer, Review
from acqlive_analysis import AnalysisError
from acqlive_devices.sim import SimulatedConfocal
from waiting import LONGEST_WAIT_S, wait_for, wait_for_the_end_of

SMALL = Simulation(pixels=(64, 64), depth_um=12)
PLAN, SETTINGS = ScanPlan(2, 7, 0.2, stacks=3), LocateSettings(2, "centroid")
FIXTURES = Path(__file__).parent.parent / "fixtures"
RUN = """
import sys, acqlive.cli, acqlive_devices.sim as sim
sim.Simulation.named = lambda _: sim.Simulation(pixels=(64, 64), depth_um=12)
acqlive.cli.main()
"""
posix = pytest.mark.skipif(sys.platform == "win32", reason="these signals are POSIX")


def start_run(out):
    plan = "acquire --config sim --shallow 2 --deep 7 --step 0.2 --diameter 2 --stacks 900 --method centroid --out"
    return subprocess.Popen(
        [sys.executable, "-c", RUN, *plan.split(), out], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


@posix
@pytest.mark.thorough
def test_a_killed_run_keeps_its_stacks_and_resume_finishes_it(tmp_path, scheduler):
    def in_mid_stack():
        process.send_signal(signal.SIGSTOP)
        wait_for(lambda: psutil.Process(process.pid).status() == psutil.STATUS_STOPPED)
        journals = [path for path in tmp_path.glob("stacks/*.journal") if 50_000 < path.stat().st_size < 150_000]
        if not journals:
            process.send_signal(signal.SIGCONT)
        return journals

    with start_run(tmp_path) as process:
        try:
            wait_for((tmp_path / "stacks/0001.ome.tif").exists)
            with pytest.raises(FileError, match="Another acqlive is writing"):
                acqlive.resume(tmp_path)
            (journal,) = wait_for(in_mid_stack)
            children = psutil.Process(process.pid).children(recursive=True)
        finally:
            process.kill()
    wait_for_the_end_of(children)
    assert "acqlive.resume" in acqlive.open_session(tmp_path).warnings[-1]

    code = "import sys, acqlive.cli; sys.modules['pymmcore'] = None; acqlive.cli.main()"  # without a microscope
    done = subprocess.run(
        [sys.executable, "-c", code, "resume", tmp_path, "--scheduler", scheduler], capture_output=True, text=True
    )
    assert done.returncode == 0
    assert "was recovered" in done.stderr
    assert not journal.exists()
    *whole, partial = acqlive.open_session(tmp_path).stacks
    assert all(stack.result.particles > 50 and stack.open().read(0).shape == (26, 64, 64) for stack in whole)
    planes, confocal = partial.open().read(0), SimulatedConfocal(SMALL)
    for _ in range(len(whole) + 1):
        expected = confocal.stack(PLAN.positions_um[::-1])[::-1]
    assert not partial.complete
    assert "recovered" in partial.open().warning
    assert np.array_equal(planes, expected[-len(planes) :])
    assert acqlive.resume(tmp_path) == []
    for words in ("Stack 1: saved", "Resumed.", "was recovered"):
        assert words in (tmp_path / "session.log").read_text()


@given(st.floats(0, 1))
def test_a_journal_cut_at_any_byte_gives_whole_planes_only(tmp_path_factory, kept):
    path, plan = tmp_path_factory.mktemp("cut") / "0000.journal", ScanPlan(0, 1, 0.2)
    planes = np.random.default_rng(0).integers(0, 4096, (6, 9, 11), np.uint16)
    with closing(Journal(path, plan, VoxelScale(0.1, 0.2), 12, StackKey(1, "red", 7))) as journal:
        for row in plan.scan_order:
            journal.add(row, 10.0 - row, planes[row])
    content = path.read_bytes()
    path.write_bytes(content[: (cut := round(kept * len(content)))])
    whole, found = 6 - -(-(len(content) - cut) // (16 + planes[0].nbytes)), read_journal(path)
    assert (found is None) == (whole <= 0)
    if found:
        assert np.array_equal(found[0].planes, planes[-whole:])
        assert found[0].complete == (whole == 6)
        assert found[0].times_s[-1] == 5
        assert found[2].pitch_x_um == 0.2
        assert found[4] == StackKey(1, "red", 7)


@posix
@pytest.mark.thorough
def test_sigterm_ends_the_run_in_order_and_leaves_no_process(tmp_path):
    with start_run(tmp_path) as process:
        try:
            wait_for((tmp_path / "stacks/0001.ome.tif").exists)
            children = psutil.Process(process.pid).children(recursive=True)
        finally:
            process.terminate()
        _, errors = process.communicate(timeout=LONGEST_WAIT_S)
    assert process.returncode == 130
    assert "Traceback" not in errors
    assert list(tmp_path.glob("stacks/*.journal")) == []
    assert all(stack.result or not stack.complete for stack in acqlive.open_session(tmp_path).stacks)
    assert "The scan was stopped." in (tmp_path / "session.log").read_text()
    wait_for_the_end_of(children)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
@pytest.mark.parametrize(
    ("fault", "sequenced", "planes", "message"),
    [
        ("drop", True, 25, "plane 11 was lost"),
        ("hang", True, 10, "plane 11 of 26"),
        ("block", False, 10, "plane 11 of 26.*camera has not answered"),
        ("stage", True, 10, "plane 11 of 26"),
        ("stage", False, 10, "plane 11 of 26.*does not answer"),
    ],
)
def test_a_device_fault_closes_the_shutter_marks_the_stack_and_names_the_plane(
    monkeypatch, give_up_on, scheduler, tmp_path, fault, sequenced, planes, message
):
    with Microscope(replace(SMALL, fault=fault, fault_frame=26 + 11, sequenceable=sequenced)) as microscope:
        microscope.core.setExposure(2)
        confocal = microscope.simulator
        # The camera's clock counts frames.
        monkeypatch.setattr(f"{UniMMCore.__module__}.perf_counter_ns", lambda: confocal.frames * 10**6)
        give_up_on(confocal, 26 + 10)
        with (
            pytest.raises(MicroscopeError, match=f"stack 1.*{message}"),
            Session(microscope, PLAN, SETTINGS, tmp_path, scheduler=scheduler),
        ):
            pass
        assert not microscope.simulator.shutter_open
    first, second = acqlive.open_session(tmp_path).stacks
    assert first.result.particles > 50
    assert not second.complete
    assert second.open().shape_zyx[0] == planes
    assert "The run ended at stack 1" in (tmp_path / "session.log").read_text()


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
@pytest.mark.parametrize("memory_to_spare", [True, False])
def test_the_buffer_grows_to_hold_a_stack_or_else_its_overflow_names_the_plane(monkeypatch, memory_to_spare):
    if not memory_to_spare:
        monkeypatch.setattr("psutil.virtual_memory", lambda real=psutil.virtual_memory: real()._replace(available=0))
    with Microscope(Simulation("dilute", pixels=(256, 256), depth_um=12)) as microscope:
        microscope.core.setExposure(1)
        microscope.core.setCircularBufferMemoryFootprint(1)  # MB: eight frames

        def slow_reader(row, _):
            wait_for(lambda: not microscope.core.isSequenceRunning())

        stack = next(microscope.scan(PLAN, on_plane=slow_reader))
        assert stack.complete == memory_to_spare
        assert not microscope.simulator.shutter_open
        assert memory_to_spare or f"plane {len(stack.planes) + 1} of 26" in stack.fault


@pytest.mark.parametrize(
    ("cause", "message"), [("small", "room for 2 of the 3"), ("read-only", "read-only"), ("memory", "GB of memory")]
)
def test_what_cannot_fit_is_refused_before_anything_moves(monkeypatch, tmp_path, cause, message):
    faults = {
        "small": ("acqlive.runs.estimate.free_bytes", lambda _: 4 * 26 * 64 * 64 * 2),
        "read-only": ("os.access", lambda *_: False),
        "memory": ("psutil.virtual_memory", lambda real=psutil.virtual_memory: real()._replace(total=300_000)),
    }
    with Microscope(SMALL) as microscope, monkeypatch.context() as patch:
        patch.setattr(*faults[cause])
        with pytest.raises((FileError, MicroscopeError), match=message):
            Session(microscope, PLAN, SETTINGS, tmp_path / "run")
        assert microscope.simulator.position_um == 0
        assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("foreseen", [True, False])
def test_a_disk_that_fills_up_stops_the_run_with_the_earlier_stacks_intact(monkeypatch, scheduler, tmp_path, foreseen):
    def full():
        return (tmp_path / "stacks/0001.journal").exists() or (tmp_path / "stacks/0001.ome.tif").exists()

    def write(*given, real=tifffile.imwrite, **named):
        if full():
            raise OSError(errno.ENOSPC, "No space left on device")
        real(*given, **named)

    with Microscope(SMALL) as microscope, monkeypatch.context() as patch:
        microscope.core.setExposure(5)
        patch.setattr(
            *(
                ("acqlive.runs.session.free_bytes", lambda _: 0 if full() else 10**9)
                if foreseen
                else ("tifffile.imwrite", write)
            )
        )
        with (
            pytest.raises(FileError, match="Every stack is intact" if foreseen else "earlier stacks are not damaged"),
            Session(microscope, PLAN, SETTINGS, tmp_path, scheduler=scheduler),
        ):
            pass
        assert not microscope.simulator.shutter_open
        assert microscope.simulator.frames == 2 * 26
    acqlive.resume(tmp_path, scheduler, warn=lambda _: None)  # once there is room again
    stacks = acqlive.open_session(tmp_path).stacks
    assert len(stacks) == 2
    for stack in stacks:
        assert stack.complete
        assert stack.result.particles > 50
    assert not list(tmp_path.rglob("*.tmp"))


def test_a_stack_past_the_limits_is_refused_without_being_read(tmp_path):
    np.lib.format.open_memmap(tmp_path / "a.npy", "w+", np.uint8, (2, 20_000, 5))
    with pytest.raises(AnalysisError, match="limits are 16384 voxels per side"):
        acqlive.locate(tmp_path / "a.npy", 2, 0.2)


@pytest.fixture
def old(tmp_path):
    return Path(shutil.copytree(FIXTURES / "format-1/session", tmp_path / "old"))


def test_a_session_of_format_1_opens_whole(old):
    """These files must never change: users' sessions are like them."""
    session = acqlive.open_session(old)
    first, second, partial = session.stacks
    assert session.warnings == ()
    assert session.note == "Format 1, µ"
    assert session.settings.diameter == 2
    assert not partial.complete
    assert first.result.verdict == "No fault found."
    assert second.result.particles == len(second.result.table)
    assert (second.result.table["species"] == 0).all()
    assert second.result.table["hard_radius"].equals(second.result.table["radius"])
    assert first.open().voxel_um() == pytest.approx([0.2 * 0.9765, 0.16 * 1.008, 0.16 * 1.013], rel=1e-3)
    review = Review(second, session.settings)
    review.load_model()
    assert review.slice(Layer.RESIDUAL, 0, 12).std() < 0.4 * review.slice(Layer.RAW, 0, 12).std()
    assert (
        len(acqlive.read_table(acqlive.export(old, warn=lambda _: None)))
        == first.result.particles + second.result.particles
    )
    assert acqlive.report(old).exists()


def test_calibrations_and_preferences_of_format_1_are_used(home):
    shutil.copytree(FIXTURES / "format-1/home", home, dirs_exist_ok=True)
    with acqlive.open_microscope(Simulation(pixels=(96, 96), depth_um=9, pitch_error=(0.008, 0.013))) as microscope:
        scale = scale_for(microscope, undistort=True)
        assert microscope.knobs.read("laser").highest == 40
    assert (scale.pitch_y_um, scale.pitch_x_um, scale.axial_factor) == pytest.approx(
        (0.16128, 0.16208, 0.9765), rel=1e-3
    )
    assert len(store.saved(pytest.fail)) == 2


@pytest.mark.parametrize("name", ["session.json", "particles/0000.json", "particles/0000.csv", "stacks/0000.ome.tif"])
@pytest.mark.parametrize("content", [b"", b"\x00\xff{"], ids=["empty", "corrupt"])
def test_one_bad_file_is_named_and_the_rest_opens(old, scheduler, name, content):
    (old / name).write_bytes(content)
    second = acqlive.open_session(old).stacks[1]
    assert len(second.result.table) == second.result.particles
    assert second.open().read(0).ndim == 3
    told = []
    results = acqlive.resume(old, scheduler, told.append)
    assert any(str(old / name) in text for text in told)
    assert [result.error for result in results] == [None] * name.startswith("particles")
    assert len(acqlive.open_session(old).stacks[0].result.table) > 20
    assert [path.read_bytes() for path in old.glob("particles/*.damaged")] == [content] * name.endswith(".csv")


def test_a_newer_format_is_named_and_left_alone(old):
    record = json.loads((old / "session.json").read_text()) | {"format_version": 7}
    (old / "session.json").write_text(json.dumps(record))
    before = sorted(old.iterdir())
    for action in (acqlive.resume, acqlive.export, acqlive.report):
        with pytest.raises(FileError, match="format version 7"):
            action(old)
    assert sorted(old.iterdir()) == before


def test_two_acqlives_cannot_claim_one_folder(tmp_path):
    first, second = SessionFolder(tmp_path), SessionFolder(tmp_path)
    second.check_unused()
    with closing(first):
        first.create(time.time(), SETTINGS, note="first")
        with pytest.raises(FileError, match="already contains a session"):
            second.create(time.time(), SETTINGS, note="second")
    assert acqlive.open_session(tmp_path).note == "first"
