"""What the window does, without the window."""

import json
import shutil
import subprocess
import sys
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest
import tifffile

import acqlive
from acqlive import FileError, Knob, LocateSettings, Role, Simulation
from acqlive.control.microscope_state import Activity, End
from acqlive.control.preview import FLOOR, SATURATED, Preview
from acqlive.control.run import Phase
from acqlive.control.workbench import Workbench
from acqlive.files.stack_reader import open_stack
from acqlive.pipeline.local_cluster import KeptCluster, _answers
from acqlive.results.review import Layer
from acqlive.runs.batch import Batch
from acqlive_analysis.exposure.advice import Concern
from acqlive_devices import Ramp
from acqlive_devices.configuration import demo_folder
from acqlive_devices.sim import SimulatedConfocal
from acqlive_devices.sim.devices import Focus, Shutter
from scenes import render
from waiting import wait_for

SMALL = Simulation(pixels=(64, 64), depth_um=12)


@pytest.fixture
def bench(scheduler):
    bench = Workbench(scheduler)
    yield bench
    bench.close()


@pytest.fixture
def confocal(bench, tmp_path):
    """The simulator is loaded, and a run of two stacks is ready to start."""
    bench.microscope.load(SMALL).result()
    bench.microscope.set_exposure(8).result()
    bench.microscope.set_end(End.SHALLOW, 2)
    bench.microscope.set_end(End.DEEP, 7)
    bench.run.edit(stacks=2, folder=str(tmp_path / "run"))
    return bench.microscope.microscope.simulator


@pytest.fixture(scope="module")
def finished_session(scheduler, tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished") / "run"
    acqlive.acquire(SMALL, shallow=2, deep=7, step=0.2, diameter=2, stacks=2, out=folder, scheduler=scheduler, note="µ")
    return folder


@pytest.fixture
def session(finished_session, tmp_path):
    return Path(shutil.copytree(finished_session, tmp_path / "moved"))


def said(bench, concern):
    return " ".join(message.text for message in bench.messages.all if message.concern is concern)


def test_the_controls_import_no_qt():
    code = "import sys, acqlive.control.workbench, acqlive.cli; print(*sys.modules)"
    assert (
        "PyQt6" not in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    )


def test_display_contrast_neither_hides_clipping_nor_makes_any():
    preview = Preview.of(np.array([[0, 1, 2000, 4094, 4095]], np.uint16), 12)
    for black, white in ((0, 1), (0.4, 0.41), (0.9, 0.1)):
        floor, *greys, saturated = preview.shades(black, white)[0]
        assert floor == FLOOR
        assert saturated == SATURATED
        assert FLOOR < min(greys) <= max(greys) < SATURATED


def test_live_holds_the_shutter_open_through_changes_of_setting(bench, confocal):
    microscope = bench.microscope
    microscope.go_to(3)
    microscope.go_live()
    assert 2 < wait_for(lambda: microscope.preview and microscope.preview.snr) < 6
    microscope.set_preset("Light", "Sharp")
    microscope.set_knob(Role.GAIN, 900)
    microscope.set_roi((8, 8, 40, 32)).result()
    wait_for(lambda: "saturated. Lower the gain" in microscope.preview.advice[0].text)
    assert microscope.preview.frame.shape == (32, 40)
    assert confocal.shutter_open
    assert confocal.laser_percent == 40
    assert microscope.state.readout.presets["Light"].current == "Sharp"
    microscope.light_off().result()
    assert not confocal.shutter_open
    assert microscope.state.activity == Activity.IDLE
    assert said(bench, Concern.SERIOUS) == ""


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_camera_that_dies_while_live_closes_the_shutter_and_can_be_tried_again(bench, confocal, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(SimulatedConfocal, "frame", lambda _: 1 / 0)
        bench.microscope.go_live()
        assert "stopped sending frames" in wait_for(lambda: said(bench, Concern.SERIOUS))
        bench.microscope.settled().result()
    assert not confocal.shutter_open
    assert bench.microscope.state.activity == Activity.IDLE
    bench.microscope.go_live()
    assert wait_for(lambda: bench.microscope.preview).frame.shape == (64, 64)


def test_a_shutter_that_sticks_is_reported_and_shown_as_open(bench, confocal, monkeypatch):
    bench.microscope.go_live().result()
    with monkeypatch.context() as patch:
        patch.setattr(Shutter, "set_open", lambda *_: None)
        bench.microscope.light_off().result()
        assert "LASER MAY BE ON" in said(bench, Concern.SERIOUS)
        assert any(message.laser_may_be_on for message in bench.messages.all)
        assert bench.microscope.state.shutter_open
    bench.microscope.light_off().result()
    assert not confocal.shutter_open


@pytest.mark.parametrize("direction", [1, -1])
def test_focus_steps_go_the_right_way_and_stop_at_the_limits(bench, direction):
    microscope = bench.microscope
    microscope.load(replace(SMALL, focus_direction=direction)).result()
    confocal, visited = microscope.microscope.simulator, []
    microscope.set_limits(5 * direction, -direction)
    for step in (3, 3, -10):
        microscope.step_focus(step).result()
        visited.append(confocal.position_um * direction)
    confocal.position_um = 20.0 * direction  # by hand
    for step in (1, -1):
        microscope.step_focus(step).result()
        visited.append(confocal.position_um * direction)
    microscope.go_to(6 * direction).result()
    assert [*visited, confocal.position_um * direction] == [3, 5, -1, 20, 19, 19]
    assert "outside the focus limits" in said(bench, Concern.SERIOUS)


def test_a_held_key_does_not_queue_steps_behind_a_slow_stage(bench, confocal, monkeypatch):
    arrived, real = threading.Event(), Focus.set_position_um
    monkeypatch.setattr(Focus, "set_position_um", lambda *given: (arrived.wait(), real(*given)))
    steps = [bench.microscope.step_focus(1) for _ in range(20)]
    arrived.set()
    steps[-1].result()
    assert confocal.position_um == 1


@pytest.mark.skipif(demo_folder() is None, reason="no demo adapters for this platform")
def test_nothing_moves_until_the_direction_is_known_and_then_it_is_remembered(bench, tmp_path):
    microscope = bench.microscope
    microscope.load("demo").result()
    assert not microscope.microscope.core.getShutterOpen()
    microscope.set_end(End.SHALLOW, 1)
    microscope.set_end(End.DEEP, -1)
    bench.run.edit(folder=str(tmp_path / "run"))
    for request in (
        lambda: microscope.step_focus(1),
        lambda: microscope.go_to(1),
        microscope.auto_gain,
        bench.run.start,
    ):
        request().result()
    assert said(bench, Concern.SERIOUS).count("which way is deeper") == 4
    assert microscope.microscope.core.getPosition() == 0
    assert list(tmp_path.iterdir()) == []
    microscope.state_focus_direction(-1)
    microscope.state_bit_depth(12)
    microscope.assign_roles({Role.LASER: Knob("Camera", "TestProperty1", "mW"), Role.OFFSET: None}).result()
    microscope.load("demo").result()
    microscope.step_focus(2).result()
    readout = microscope.state.readout
    assert microscope.state.position_um == -2
    assert readout.bit_depth == 12
    assert microscope.state.shallow_um is None
    assert readout.readings[Role.LASER].unit == "mW"
    assert Role.OFFSET not in readout.roles

    microscope.give_pitch(0.2)
    microscope.set_preset("Channel", "FITC").result()
    assert microscope.state.pitch_um == 0.2
    microscope.set_preset("Objective", "40X").result()
    assert microscope.state.pitch_um == 0.25
    assert "pitch that you typed is no longer used" in said(bench, Concern.MILD)


def test_a_configuration_that_does_not_load_leaves_room_for_another(bench):
    bench.microscope.load("missing.cfg").result()
    assert "missing.cfg" in said(bench, Concern.SERIOUS)
    assert bench.microscope.state.activity == Activity.UNLOADED
    bench.microscope.load(SMALL).result()
    assert bench.microscope.state.activity is Activity.IDLE


def test_the_outlook_states_the_cost_and_what_stands_in_the_way(bench, confocal, session):
    def outlook(**changes):
        bench.run.edit(**changes)
        bench.run.settled().result()
        return bench.run.state.outlook

    estimate = outlook(stacks=3, interval_s=10).estimate
    assert estimate.planes == 26
    assert estimate.total_bytes == 3 * 26 * 64 * 64 * 2
    assert estimate.total_s == pytest.approx(20 + 26 * 0.008)
    assert "longer than the interval" in outlook(interval_s=0.1).warnings[0]
    assert "room for only" in outlook(stacks=10**12, interval_s=0).refusal
    assert "contains a session" in outlook(stacks=1, folder=str(session)).refusal
    bench.microscope.set_end(End.DEEP, 1)
    assert "mirrored" in outlook(folder=str(session / "new")).warnings[0]
    bench.run.edit(ramp=Ramp(Role.LASER, 10, 10), ramp_knob=bench.microscope.state.readout.roles[Role.LASER])
    bench.microscope.assign_roles({Role.LASER: Knob("Camera", "Offset")}).result()
    assert "Choose the ramp again" in outlook().refusal
    bench.microscope.set_end(End.DEEP, 51)
    assert "focus limits" in outlook(ramp=None).refusal


def test_a_run_pauses_in_the_dark_and_takes_no_other_request(
    bench, confocal, hold_scan, hold_sequence, pause_begun, tmp_path
):
    run = bench.run
    pause_asked = threading.Event()
    hold_scan(4, until=pause_asked.is_set)
    hold_sequence(8)
    bench.microscope.go_live()
    scan = run.start()
    wait_for(lambda: len(run.state.progress.planes) > 2)
    run.pause()
    pause_asked.set()
    wait_for(lambda: not confocal.shutter_open)
    for refused in (bench.microscope.set_exposure(30), bench.microscope.load("sim"), run.start()):
        refused.result()
    assert said(bench, Concern.MILD).count("a run is in progress") == 3
    wait_for(pause_begun.is_set)
    assert not confocal.shutter_open
    run.resume()
    scan.result()
    assert not confocal.shutter_open
    assert confocal.position_um == 2
    assert bench.microscope.state.activity == Activity.IDLE
    wait_for(lambda: run.state.phase is Phase.ENDED)
    progress = run.state.progress
    assert progress.saved == 2
    assert progress.analysed == 2
    assert progress.waiting == 0
    stack = tifffile.imread(tmp_path / "run/stacks/0001.ome.tif")[::-1]
    assert [plane.mean for plane in progress.planes] == pytest.approx(stack.mean(axis=(1, 2)) / 4095)
    assert [plane.saturated for plane in progress.planes] == pytest.approx((stack == 4095).mean(axis=(1, 2)))
    assert "was paused" in said(bench, Concern.MILD)
    assert run.state.request.folder == str(tmp_path / "run-2")
    run.settled().result()
    later = Workbench()
    later.close()
    assert later.run.state.request.stacks == 2
    assert Path(later.run.state.request.folder).parent == tmp_path


def test_a_shutter_that_sticks_in_a_run_is_known_as_such(bench, confocal, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Shutter, "get_open", lambda _: True)
        bench.run.start().result()
    assert "LASER MAY BE ON" in wait_for(lambda: said(bench, Concern.SERIOUS))
    assert [message.laser_may_be_on for message in bench.messages.all if message.concern is Concern.SERIOUS] == [True]


@pytest.mark.thorough
def test_a_stage_that_fails_in_a_run_is_reported_and_the_next_run_works(bench, confocal, monkeypatch, tmp_path):
    real = Focus.set_position_um
    with monkeypatch.context() as patch:
        patch.setattr(Focus, "set_position_um", lambda self, value: real(self, value) if value != 7 else 1 / 0)
        bench.run.start().result()
        assert "focus 7 µm" in wait_for(lambda: said(bench, Concern.SERIOUS))
    assert not confocal.shutter_open
    bench.run.edit(stacks=1)
    bench.run.start().result()
    wait_for(lambda: bench.run.state.phase is Phase.ENDED)
    assert (tmp_path / "run-2/particles/0000.csv").exists()


def test_closing_in_a_run_keeps_every_plane_and_closes_the_shutter(bench, confocal, hold_scan, hold_sequence, tmp_path):
    hold_scan(26 + 5, until=lambda: bench.run._session._cancel.is_set())
    hold_sequence(9, number=2)
    bench.run.edit(stacks=50)
    bench.run.start()
    wait_for(lambda: bench.run.state.progress.saved and len(bench.run.state.progress.planes) == 4)
    assert bench.busy
    bench.close()
    *whole, partial = acqlive.open_session(tmp_path / "run").stacks
    assert not confocal.shutter_open
    assert not bench.busy
    assert not partial.complete
    assert partial.open().shape_zyx[0] == len(bench.run.state.progress.planes)
    assert [stack.open().shape_zyx[0] for stack in whole] == [26] * bench.run.state.progress.saved


def test_a_past_session_shows_all_that_a_live_one_does(bench, session):
    results = bench.results
    results.open(session).result()
    results.set_layer(Layer.RESIDUAL).result()
    state, review = results.state, results.state.review
    assert state.selected == 1
    assert state.layer == Layer.RESIDUAL
    assert state.note == "µ"
    assert state.settings == LocateSettings(2, lattice=2)
    assert review.slice(Layer.RESIDUAL, 1, 30).std() < 0.4 * review.slice(Layer.RAW, 1, 30).std()
    first, second = (stack.result for stack in state.stacks)
    assert second.particles == len(review.table)
    assert first.time_s < second.time_s
    assert second.volume_fraction == pytest.approx(0.6, abs=0.06)
    assert review.quality.pair_correlation.peak_um == pytest.approx(2, abs=0.15)
    results.pick(40, review).result()
    assert results.state.particle.values["x"] == review.table["x"][40]
    assert not results.state.following


def test_analysing_again_leaves_the_old_results_and_survives_a_move(bench, session):
    results, before = bench.results, {path: path.read_bytes() for path in session.rglob("*.*")}
    results.open(session).result()
    results.analyse(LocateSettings(2, "centroid"), results.state.next_folder)
    wait_for(lambda: not results.state.analysing)
    assert results.state.path == session / "analysis"
    assert results.state.next_folder == session / "analysis-2"
    assert {path: path.read_bytes() for path in before} == before
    results.analyse(LocateSettings(2), session)
    assert "contains a session" in wait_for(lambda: said(bench, Concern.SERIOUS))

    results.settled().result()
    moved = session.rename(session.with_name("другой диск"))
    results.open(moved / "analysis").result()
    results.set_layer(Layer.MODEL).result()
    review = results.state.review
    assert review.stack.path == moved / "stacks/0001.ome.tif"
    assert results.state.layer == Layer.RAW
    assert len(review.table) > 50
    assert review.table["cov_xx"].isna().all()


@pytest.mark.parametrize(("change", "expected"), [((None,) * 3, [0.2, 0.25]), ((0.22, None, None), [0.22, 0.22])])
def test_analysing_again_keeps_each_stacks_own_voxel_unless_told_otherwise(bench, tmp_path, change, expected):
    results = bench.results
    voxels = {"fine.npy": (0.2, 0.16, 0.16), "coarse.npy": (0.25, 0.18, 0.18)}
    for name in voxels:
        np.save(tmp_path / name, render("dilute").stack[:, :48, :48])
    files = [open_stack(tmp_path / name, voxel=voxel) for name, voxel in voxels.items()]
    list(Batch(files, LocateSettings(2, "centroid"), tmp_path / "first").run())
    results.open(tmp_path / "first").result()
    results.analyse(LocateSettings(2, "centroid"), tmp_path / "again", change)
    wait_for(lambda: not results.state.analysing)
    for stacks in (results.state.stacks, acqlive.open_session(tmp_path / "again").stacks):
        assert [stack.voxel_um for stack in stacks] == [(expected[0], 0.16, 0.16), (expected[1], 0.18, 0.18)]


def test_a_file_is_opened_only_after_its_channel_and_voxel_are_given(bench, tmp_path):
    stack, results = render("dilute").stack, bench.results
    tifffile.imwrite(tmp_path / "two.tif", np.stack([stack * 0, stack], axis=1), imagej=True, metadata={"axes": "ZCYX"})
    results.open(tmp_path / "two.tif").result()
    assert results.state.question.kind == "channel"
    assert len(results.state.question.labels) == 2
    results.state.question.answer(1).result()
    assert results.state.question.kind == "voxel"
    assert results.state.review is None
    results.state.question.answer((0.2, 0.16, 0.16)).result()
    results.analyse(LocateSettings(2, "ssf"), results.state.next_folder)
    wait_for(lambda: not results.state.analysing)
    (saved,) = acqlive.open_session(tmp_path / "two-analysis").stacks
    assert saved.channel == 1
    assert saved.voxel_um == (0.2, 0.16, 0.16)
    assert len(saved.result.table) == len(acqlive.locate(stack, 2, (0.2, 0.16, 0.16), method="ssf"))


def test_one_damaged_file_does_not_close_the_session_to_view(bench, session):
    (session / "stacks/0001.ome.tif").write_bytes(b"")
    (session / "models/0000.npz").write_bytes(b"")
    (session / "particles/0000.json").write_bytes(b"")
    results = bench.results
    results.open(session).result()
    results.set_layer(Layer.MODEL).result()
    assert results.state.review is None
    assert "0001.ome.tif" in said(bench, Concern.SERIOUS)
    results.select(0).result()
    assert len(results.state.review.table) > 50
    assert results.state.layer == Layer.RAW
    assert "model is damaged" in said(bench, Concern.SERIOUS)


def test_a_folder_that_is_no_session_or_too_new_is_refused(session):
    with pytest.raises(FileError, match="not a session"):
        acqlive.open_session(session / "stacks")
    (session / "session.json").write_text(json.dumps({"format_version": 3}))
    with pytest.raises(FileError, match="version 3"):
        acqlive.open_session(session)


@pytest.mark.thorough
def test_the_kept_cluster_is_reused_and_replaced_when_it_has_died():
    before, cluster = set(psutil.Process().children(recursive=True)), KeptCluster()
    try:
        first = cluster.address()
        assert cluster.address() == first
        members = set(psutil.Process().children(recursive=True)) - before
        for member in members:
            member.kill()
        wait_for(lambda: not _answers(first))
        assert cluster.address() != first
    finally:
        cluster.close()
