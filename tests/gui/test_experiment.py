"""A whole experiment in the window alone, and what the window says of the light."""

import json
import threading
from dataclasses import replace

import pandas as pd
import pytest
from PyQt6.QtWidgets import QTableWidget

import acqlive
from acqlive import Simulation
from acqlive.control.microscope_state import Activity, End
from acqlive.control.run import Phase
from acqlive_devices.configuration import demo_folder
from acqlive_devices.sim import SimulatedConfocal
from driving import answer, assert_fits, choose, click, dialog, errors, give_path, load_small, press, type_in, until

DYES = Simulation(
    other_diameters_um=(1.4,),
    colours=("green", "red"),
    volume_fraction=0.4,
    pixels=(80, 80),
    depth_um=10,
    width_um=30,
    stage_turn_deg=92,
)


@pytest.fixture
def confocal(window):
    """It is loaded, and its stack is marked."""
    microscope = window.workbench.microscope
    microscope.load(DYES).result()
    microscope.set_end(End.SHALLOW, 2)
    microscope.set_end(End.DEEP, 7)
    press(window, "Ctrl+2")
    return microscope.microscope.simulator


def focus_on(window, position):
    type_in(window.focus.target, position)
    click(window.focus.go)
    until(lambda: window.workbench.microscope.state.position_um == float(position))


def open_positions(window):
    click(window.plan.positions)
    return dialog(window, "Positions")


def listed(positions):
    table = positions.findChild(QTableWidget)
    return [[table.item(line, place).text() for place in range(5)] for line in range(table.rowCount())]


@pytest.mark.thorough
def test_two_places_in_two_dyes_are_set_up_run_looked_at_and_joined(window, confocal, tmp_path):
    bench = window.workbench
    focus_on(window, "2")
    positions = open_positions(window)
    click(positions.mark)
    until(lambda: len(listed(positions)) == 1)
    type_in(window.focus.xy_step, "7")
    click(window.focus.xy_buttons["x+"])
    focus_on(window, "2.5")
    click(positions.mark)
    until(lambda: listed(positions)[1:] == [["", "7.00", "0.00", "2.50", "7.50"]])
    positions.close()

    click(window.plan.channels)
    channels = dialog(window, "Channels")
    for _ in range(2):
        click(channels.add)
    red = channels.channels[1]
    type_in(red.exposure, "30")
    type_in(red.offset, "0.2")
    type_in(red.diameter, "1.4")
    choose(red.ramp.role, "Laser power")
    type_in(red.ramp.ends["deep"], "24")
    answer(channels, "Use")
    choose(window.plan.schedule.timing, "List of times")
    type_in(window.plan.schedule.times, "0, 0.5 s")
    type_in(window.plan.folder, str(tmp_path / "run"))
    figures = window.progress.figures.values
    until(lambda: figures["Stacks"].text() == "8, of 26 planes each" and window.progress.doubts.text())
    assert (figures["Focus range"].text(), figures["XY range"].text()) == ("from 2 to 7.7 µm", "x 0 to 7, y 0 to 0 µm")
    assert "is longer than the interval" in window.progress.doubts.text()
    assert_fits(window)

    click(window.progress.start)
    until(lambda: bench.run.state.phase is Phase.ENDED)
    session = acqlive.open_session(tmp_path / "run")
    assert [(each.result.stage.x_um, each.channel) for each in session.stacks] == 2 * [
        (x, channel) for x in (0, 7) for channel in ("green", "red")
    ]
    assert [settings.diameter for settings in session.channel_settings.values()] == [2, 1.4]
    taken = session.record["experiment"]["channels"]["red"]
    assert (taken["exposure_ms"], taken["z_offset_um"], taken["ramp"]["deep"]) == (30, 0.2, 24)

    press(window, "Ctrl+3")
    page = window.results
    until(lambda: page.stacks.list.count() == 8)
    choose(page.stacks.channel, "green")
    until(lambda: page.stacks.list.count() == 4 and (review := bench.results.state.review) and review.stack.index == 6)
    assert "position 1, green, time point 1" in page.stacks.list.currentItem().text()
    click(page.stacks.together)
    until(lambda: "Red: channel “red”." in page.view.key.text())
    assert [review.stack.index for review in bench.results.state.companions] == [7]
    assert len(page.view.slices.xy.others[0].outlines.curves) > 3
    assert_fits(window)

    press(window, "F9")
    window.calibration.turn_to("stage")
    click(window.calibration.measure_stage)
    until(lambda: "Mirrored: no" in window.calibration_result.stage.text())
    press(window, "Ctrl+3")
    click(page.stacks.export)
    export = dialog(window, "Export")
    for box in (export.stitch, export.charts):
        box.click()
    answer(export, "Export")
    until(lambda: "Wrote" in window.messages.news.text() or errors(window))
    joined = pd.read_csv(next((tmp_path / "run/export").glob("*stitched*.csv")))
    assert 0 < len(joined) < sum(stack.result.particles for stack in session.stacks)

    bench.results.analyse(replace(bench.results.state.settings, method="centroid"), tmp_path / "again")
    until(lambda: not bench.results.state.analysing)
    again = acqlive.open_session(tmp_path / "again").channel_settings
    assert [(each.diameter, each.method) for each in again.values()] == [(2, "centroid"), (1.4, "joint")]
    assert errors(window) == []


def test_positions_are_laid_reordered_revisited_saved_and_loaded(window, confocal, tmp_path):
    focus_on(window, "3")
    positions = open_positions(window)
    type_in(positions.rows, "1")
    type_in(positions.overlap, "25")
    click(positions.grid)
    tiles = until(lambda: listed(positions))
    assert [tile[1:] for tile in tiles] == [[x, "0.00", "3.00", "8.00"] for x in ("-4.80", "4.80")]
    positions.table.selectRow(1)
    click(positions.up)
    until(lambda: listed(positions) == tiles[::-1])
    focus_on(window, "6")
    click(positions.go)
    until(lambda: (confocal.xy_um, confocal.position_um) == ((4.8, 0), 3))
    click(positions.save)
    give_path(window, "Save the list", tmp_path / "places.json")
    positions.table.selectAll()
    click(positions.remove)
    until(lambda: listed(positions) == [])
    click(positions.load)
    give_path(window, "Open a list", tmp_path / "places.json")
    until(lambda: listed(positions) == tiles[::-1])
    assert errors(window) == []


def test_a_position_far_away_is_asked_about_and_one_past_the_focus_limits_is_refused(window, confocal, tmp_path):
    bench = window.workbench
    (path := tmp_path / "far.json").write_text(json.dumps([{"x": 9000, "y": 0, "z": 48}]))
    bench.positions.load(path).result()
    until(lambda: "53 µm is outside the focus limits" in window.progress.doubts.text())
    bench.positions.edit(0, z=3)
    bench.run.edit(folder=str(tmp_path / "run"))
    click(window.progress.start)
    question = dialog(window, "Make this long move?")
    assert "The XY stage will move by 9.0 mm" in question.text()
    answer(question, "Cancel")
    assert (confocal.xy_um, confocal.frames) == ((0, 0), 0)


def test_a_cluster_is_picked_with_the_cross_and_held_within_the_range_that_is_announced(window, tmp_path):
    bench = window.workbench
    bench.microscope.load(
        Simulation("cluster", pixels=(128, 128), depth_um=14, drift_um_s=(0, 1), width_um=40)
    ).result()
    bench.microscope.set_end(End.SHALLOW, 2)
    bench.microscope.set_end(End.DEEP, 12)
    bench.run.edit(stacks=4, step_um=0.4, folder=str(tmp_path / "run"), settings=acqlive.LocateSettings(2, "centroid"))
    bench.microscope.snap().result()
    press(window, "Ctrl+2")
    until(window.plan.hold.hold.isEnabled)
    window.plan.hold.hold.click()
    type_in(window.plan.hold.travel, "60")
    until(lambda: "outside the focus limits" in window.progress.doubts.text())
    type_in(window.plan.hold.travel, "3")
    choose(window.plan.hold.followed, "The cluster under the cross")
    figures = window.progress.figures.values
    until(lambda: window.live_view.cross.isVisible() and figures["Focus range"].text() == "from -1 to 15 µm")
    assert figures["XY range"].text() == "x -3 to 3, y -3 to 3 µm"
    window.live_view.cross.setPos(70, 60)
    window.live_view.cross.sigPositionChangeFinished.emit(window.live_view.cross)
    assert_fits(window)
    click(window.progress.start)
    until(lambda: bench.run.state.phase is Phase.ENDED)
    session = acqlive.open_session(tmp_path / "run")
    assert session.record["experiment"]["hold"] == {"travel_um": 3, "cluster": True, "cluster_at": [9.6, 11.2]}
    assert session.stacks[-1].result.stage.held_um == pytest.approx((0, 0, 1.7), abs=0.3)


@pytest.mark.parametrize("job", ["snap", "gain", "rehearsal"])
def test_the_window_says_that_the_shutter_is_open_whenever_a_frame_is_taken(window, monkeypatch, job):
    load_small(window)
    bench = window.workbench
    seen = threading.Event()
    frame = SimulatedConfocal.frame
    monkeypatch.setattr(SimulatedConfocal, "frame", lambda confocal: (seen.wait(), frame(confocal))[1])
    until(lambda: window.shutter.text().endswith("Shutter closed"))
    {"snap": bench.microscope.snap, "gain": bench.microscope.auto_gain, "rehearsal": bench.rehearsal.start}[job]()
    try:
        until(lambda: window.shutter.text().endswith("Shutter open"))
    finally:
        seen.set()
    press(window, "Esc")
    until(lambda: bench.microscope.state.activity is Activity.IDLE and window.shutter.text().endswith("Shutter closed"))


@pytest.mark.skipif(demo_folder() is None, reason="no demo adapters for this platform")
def test_a_second_shutter_is_shown_and_asked_about_and_the_answer_is_remembered(window, tmp_path):
    devices = {"Cam": "DCam", "Z": "DStage", "Laser": "DShutter", "<b>Lamp": "DShutter"}
    lines = [f"Device,{label},DemoCamera,{name}" for label, name in devices.items()] + ["Property,Core,Initialize,1"]
    lines += [f"Property,Core,{role}" for role in ("Camera,Cam", "Focus,Z", "Shutter,Laser")]
    (path := tmp_path / "rig.cfg").write_text("\n".join([*lines, "FocusDirection,Z,1", "Property,<b>Lamp,State,1"]))
    window.load(str(path))
    question = dialog(window, "Which shutters control light?")
    until(lambda: "<b>Lamp: open" in window.devices.shutters.text())
    assert window.shutter.text().endswith("Another shutter is open")
    answer(question, "Choose")
    roles = dialog(window, "Roles")
    choose(roles.light.shutters["<b>Lamp"], "Keep it closed (it controls light)")
    type_in(roles.run_up, "1.5")
    answer(roles, "Apply")
    until(lambda: "<b>Lamp: closed" in window.devices.shutters.text())
    with acqlive.open_microscope(path) as microscope:
        assert not microscope.core.getShutterOpen("<b>Lamp")
        assert microscope.stage_setup.run_up_um == 1.5
