"""The whole path, by mouse and keyboard."""

import json
import threading
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
from PyQt6.QtCore import QPoint, QPointF, Qt
from PyQt6.QtTest import QTest
from PyQt6.QtWidgets import QApplication, QDialog, QLabel

import acqlive
from acqlive import Role, Simulation
from acqlive.control.microscope_state import Activity, End
from acqlive.control.run import Phase
from acqlive.control.workbench import Workbench
from acqlive.files.preferences import LastRun, read_preferences
from acqlive.files.stack_reader import open_stack
from acqlive.gui.main_window import Step
from acqlive.gui.widgets import theme
from acqlive.results.review import Layer
from acqlive.runs.batch import Batch
from acqlive_analysis.table import positions
from acqlive_devices.configuration import demo_folder
from acqlive_devices.sim import SimulatedConfocal
from driving import (
    SMALL,
    answer,
    assert_fits,
    choose,
    click,
    dialog,
    errors,
    field,
    give_path,
    load_small,
    open_path,
    press,
    shows,
    type_in,
    until,
)
from scenes import render


def test_the_whole_path_on_the_simulator(window, hold_scan, pause_begun, tmp_path):
    bench, confocal, page = window.workbench, load_small(window), window.results
    pause_asked = threading.Event()
    hold_scan(4, until=pause_asked.is_set)
    assert "acqlive" in window.windowTitle()

    click(window.focus.live)
    until(lambda: "Shutter open" in window.shutter.text())
    type_in(window.focus.step, "2,0")
    press(window, "PgDown")
    until(lambda: window.focus.position.text() == "2.00 µm")
    press(window, "F7")
    type_in(window.devices.knobs[Role.GAIN].number, "700")
    type_in(window.devices.knobs[Role.OFFSET].number, "-20")
    until(
        lambda: (
            "Lower the gain" in window.histogram.advice.text() and "Raise the offset" in window.histogram.advice.text()
        )
    )
    assert min(shows(window.live_view.canvas, theme.SATURATED), shows(window.live_view.canvas, theme.FLOOR)) > 0.002
    window.live_view.white.setValue(30)
    assert confocal.gain_v == 700
    bar, view = window.live_view.scale_bar, window.live_view.view
    assert bar.length_px * view.viewPixelSize()[0] * 0.16 == pytest.approx(
        float(bar.text.removesuffix(" µm")), rel=0.01
    )
    press(window, "F3")
    until(lambda: "of the range is used, with" in window.messages.news.text())
    until(lambda: window.devices.knobs[Role.GAIN].number.value() == confocal.gain_v != 700)
    figures = window.histogram.figures.values
    until(lambda: figures["SNR"].text().endswith(": 1") and figures["Particle peak"].text().startswith("level"))
    assert "12.5 pixels per diameter" in window.histogram.sampling.text()
    assert_fits(window)

    press(window, "Ctrl+2")
    until(lambda: "Mark the shallow and the deep end" in window.progress.doubts.text())
    type_in(window.plan.ends[End.DEEP], "8")
    choose(window.plan.ramp.role, "Laser power")
    type_in(window.plan.ramp.ends["deep"], "22")
    type_in(window.plan.folder, str(tmp_path / "run"))
    QTest.keyClicks(window.plan.note, "<b>batch 7</b>")
    until(lambda: window.progress.figures.values["Stacks"].text() == "1, of 31 planes each")
    assert_fits(window)
    type_in(window.plan.schedule.stacks, "2", enter=False)
    press(window, "F5")
    until(lambda: len(bench.run.state.progress.planes) > 1)
    press(window, "Esc")
    until(lambda: "Resume" in window.progress.pause.text())
    pause_asked.set()
    until(pause_begun.is_set)
    until(lambda: "closed" in window.shutter.text())
    press(window, "F6")
    until(lambda: window.progress.analysis_bar.text() == "2 of 2 stacks" == window.progress.scan_bar.text())
    assert len(window.progress.mean.getData()[0]) == 31
    record = json.loads((tmp_path / "run/session.json").read_text())
    assert record["note"] == "<b>batch 7</b>"
    assert record["plan"]["ramp"]["deep"] == 22
    assert not confocal.shutter_open
    assert window.plan.folder.text() == str(tmp_path / "run-2")
    assert "The scan was paused for" in acqlive.open_session(tmp_path / "run").stacks[0].result.verdict

    press(window, "Ctrl+3")
    until(lambda: page.summary.text().startswith("Stack 1:"))
    table = acqlive.read_table(tmp_path / "run/particles/0001.csv")
    until(lambda: page.series.pair_correlation.getData()[1] is not None)
    assert len(page.series.curves["particles"].getData()[0]) == 2
    assert page.series.pair_correlation.getData()[1].max() > 3
    assert f"magnified {page.view.magnification.value():g} times" in page.view.key.text()
    assert "<b>batch 7</b>" in page.stacks.about.text()
    assert all(label.textFormat() is Qt.TextFormat.PlainText for label in window.findChildren(QLabel) if label.text())
    for view in page.view.slices.slices:
        # The sphere that the slice cuts most nearly through its centre, well inside the stack.
        centres, plane = positions(table), (page.view.slices.point * [0.2, 0.16, 0.16])[view.normal]
        row = int((np.abs(centres[:, view.normal] - plane) + 9 * (table["flags"] != "")).argmin())
        at = view.mapViewToScene(QPointF(centres[row, view.across], centres[row, view.down]))
        QTest.mouseClick(page.view.slices.viewport(), Qt.MouseButton.LeftButton, pos=page.view.slices.mapFromScene(at))
        until(lambda: page.particle.figures.values["x"].text().startswith(f"{table['x'][row]:.4f} µm"))  # noqa: B023
        for each in page.view.slices.slices:  # all three are now on it, and draw it where it is
            assert np.mean(each.ring.getData(), axis=1) == pytest.approx(
                centres[row, [each.across, each.down]], abs=0.05
            )
            pixel = each.own.image.mapFromView(QPointF(*centres[row, [each.across, each.down]])).toPoint()
            x, y = pixel.x(), pixel.y()
            assert each.own.image.image[y - 1 : y + 1, x - 1 : x + 1].mean() > each.own.image.image.mean()
            assert len(each.own.ellipses.curves) == len(each.own.outlines.curves) > 10
    assert "nm" in page.particle.ellipsoid.values["Longest"].text()
    assert min(len(curve.getData()[0]) for curve in page.particle.probability.values()) > 20
    press(window, "+")
    assert page.view.slices.xz.viewRange()[0] == pytest.approx(page.view.slices.xy.viewRange()[0])
    assert page.view.slices.yz.viewPixelSize() == pytest.approx(page.view.slices.xy.viewPixelSize(), rel=0.02)
    press(window, "D")
    until(lambda: page.view.layers[Layer.RESIDUAL].isChecked() and abs(page.view.slices.xy.own.image.image.mean()) < 20)
    focus = confocal.position_um
    plane = page.view.slices.point[0]
    press(window, "PgDown")
    assert confocal.position_um == focus
    assert page.view.slices.point[0] == plane + 1
    assert page.verdict.text() == acqlive.open_session(tmp_path / "run").stacks[1].result.verdict
    page.tabs.setCurrentWidget(page.quality)
    for index in range(8):
        choose(page.quality.choice, page.quality.choice.itemText(index))
        assert page.quality.plot.listDataItems()
    press(window, "V")
    picture = until(lambda: page.view.solid.picture is not None and [page.view.solid.picture])[0]
    QTest.mousePress(page.view.solid, Qt.MouseButton.LeftButton, pos=QPoint(50, 50))
    QTest.mouseMove(page.view.solid, QPoint(120, 80))
    QTest.mouseRelease(page.view.solid, Qt.MouseButton.LeftButton)
    until(lambda: not np.array_equal(page.view.solid.picture, picture))
    press(window, "P")
    until(lambda: page.summary.text().startswith("Stack 0:"))
    assert "The scan was paused for" in page.verdict.text()
    assert_fits(window)
    click(page.stacks.report)
    until((tmp_path / "run/report.html").exists)
    assert "The scan was paused for" in (tmp_path / "run/report.html").read_text("utf-8")
    assert errors(window) == []


@pytest.mark.skipif(demo_folder() is None, reason="no demo adapters for this platform")
def test_the_whole_path_on_the_demo_configuration(window, tmp_path):
    microscope = window.workbench.microscope
    window.devices.config.setCurrentText("demo")
    click(window.devices.load)
    answer(dialog(window, "Which way is deeper"), "smaller")
    until(lambda: microscope.state.readout.focus_direction == -1)
    click(window.devices.roles)
    roles = dialog(window, "Roles")
    choose(roles.lines[Role.LASER].property, "Camera: TestProperty2")
    type_in(roles.lines[Role.LASER].highest, "ten")
    answer(roles, "Apply")
    assert "“ten” is not a number" in roles.complaint.text()
    type_in(roles.lines[Role.LASER].highest, "10")
    answer(roles, "Apply")
    until(lambda: window.devices.knobs[Role.LASER].number.maximum() == 10)

    click(window.devices.load)  # again: nothing is asked, and the role is kept
    until(lambda: sum("Loaded" in message.text for message in window.workbench.messages.all) == 2)
    press(window, "F2")
    until(lambda: microscope.preview)
    assert microscope.state.readout.roles[Role.LASER].highest == 10
    assert not any(each.isVisible() for each in window.findChildren(QDialog))
    choose(window.devices.presets["Objective"], "40X")
    choose(window.devices.bit_depth, "14 bits (0-16383)")
    until(
        lambda: (
            (shown := microscope.preview) and shown.histogram.top == 16383 and window.live_view.image.image is not None
        )
    )
    click(window.devices.crop)
    window.live_view.crop.setSize((80, 64))
    click(window.devices.crop)
    until(lambda: window.devices.field.text().startswith("80 x 64 pixels\n20 x 16 µm"))
    assert_fits(window)

    press(window, "F7")
    type_in(window.focus.step, "3")
    click(window.focus.deeper)
    until(lambda: window.focus.position.text() == "-3.00 µm")
    press(window, "F8")
    press(window, "Ctrl+2")
    until(lambda: window.plan.ends[End.DEEP].text() == "-3 µm")
    type_in(window.plan.folder, str(tmp_path / "run"))
    click(window.progress.start)
    until(lambda: window.workbench.run.state.phase is Phase.ENDED)
    press(window, "Ctrl+3")
    until(lambda: window.results.summary.text().startswith("Stack 0:"))
    file = acqlive.open_session(tmp_path / "run").stacks[0].open()
    assert file.shape_zyx == (16, 64, 80)
    assert file.metadata.voxel_um == (0.2, 0.25, 0.25)
    assert file.metadata.bit_depth == 14
    assert not microscope.microscope.core.getShutterOpen()
    assert errors(window) == []


def test_a_stack_file_is_analysed_without_a_microscope(window, tmp_path):
    page = window.results
    tifffile.imwrite(tmp_path / "<i>ü & co.tif", render("dilute").stack)
    open_path(window, "Ctrl+Shift+O", tmp_path / "<i>ü & co.tif")
    question = dialog(window, "About this file")
    answer(question, "Open")
    assert "all three axes" in question.complaint.text()
    for axis, size in zip("zyx", ("0.2", "0,16", "0.16 um"), strict=True):
        type_in(question.voxel[axis], size)
    answer(question, "Open")
    until(lambda: page.summary.text() == "Stack 0 has not been analysed.")
    press(window, "Ctrl+R")
    settings = dialog(window, "Analyse")
    type_in(settings.fields.diameter, "200")
    answer(settings, "Analyse")
    assert "are both in µm" in settings.complaint.text()
    type_in(settings.fields.diameter, "2")
    choose(field(settings, "method"), "Centroid")
    answer(settings, "Analyse")
    until(lambda: "particles" in page.summary.text())
    assert not page.view.layers[Layer.MODEL].isEnabled()
    assert len(page.view.slices.xy.own.outlines.curves) > len(page.view.slices.xy.own.ellipses.curves) == 0

    (tmp_path / "empty").mkdir()
    open_path(window, "Ctrl+O", tmp_path / "empty")
    until(lambda: "is not a session" in window.messages.error.text())
    click(window.messages.dismiss)
    open_path(window, "Ctrl+O", tmp_path / "<i>ü & co-analysis")
    until(lambda: page.stacks.about.text() == "Centroid, 2 µm" and "particles" in page.summary.text())
    assert window.shutter.text() == "No microscope"


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_device_error_is_shown_and_the_window_lives_on(window, monkeypatch):
    confocal = load_small(window)
    with monkeypatch.context() as patch:
        patch.setattr(SimulatedConfocal, "frame", lambda _: 1 / 0)
        press(window, "F2")
        until(lambda: "stopped sending frames" in window.messages.error.text() and not confocal.shutter_open)
    press(window, "F2")
    until(lambda: window.live_view.image.image is not None)
    window.go_to(Step.RESULTS)  # and nothing bleaches out of sight
    until(lambda: window.workbench.microscope.state.activity is Activity.IDLE and not confocal.shutter_open)


def test_closing_during_a_run_asks_first_and_keeps_the_data(window, tmp_path):
    confocal, run = load_small(window), window.workbench.run
    window.workbench.microscope.set_end(End.SHALLOW, 1)
    window.workbench.microscope.set_end(End.DEEP, 11)
    run.edit(step_um=0.002, settings=acqlive.LocateSettings(0.7), folder=str(tmp_path))
    press(window, "F5")
    until(lambda: run.state.progress.planes)
    window.close()
    QTest.keyClick(dialog(window, "Close acqlive"), Qt.Key.Key_Return)
    taken = len(run.state.progress.planes)
    until(lambda: len(run.state.progress.planes) > taken + 3)
    window.close()
    answer(dialog(window, "Close acqlive"), "Stop and close")
    until(lambda: not window.isVisible())
    assert not confocal.shutter_open
    assert len(tifffile.imread(tmp_path / "stacks/0000.partial.ome.tif")) == len(run.state.progress.planes)


def test_the_guided_calibration_with_a_grating_and_its_turned_image(window):
    microscope, steps, result = window.workbench.microscope, window.calibration, window.calibration_result
    simulation = Simulation(arrangement="dilute", pixels=(400, 400), depth_um=6, pitch_error=(0.01, 0.02))
    microscope.load(simulation).result()
    click(window.devices.calibrate)
    until(lambda: steps.stage.currentText() == "Sample")
    choose(steps.stage, "10 µm grating")
    press(window, "F2")
    click(steps.measure)
    until(lambda: result.figures.values["Pitch along y"].text() == "not measurable")
    assert not steps.save.isEnabled()
    assert not microscope.microscope.simulator.shutter_open
    until(window.live_view.lattice.isVisible)
    choose(steps.stage, "10 µm grating turned")
    click(steps.add)
    until(steps.save.isEnabled)
    for period, pitch in (("20", "0.326"), ("10", "0.163")):  # the pitch on show, and so the saved one, follows it
        type_in(steps.period, period)
        until(lambda: result.figures.values["Period"].text() == f"{period} µm")  # noqa: B023
        assert result.figures.values["Pitch along x"].text().startswith(pitch)
    click(steps.save)
    until(lambda: "Pixel pitch calibrated on" in result.in_use.text())
    assert "+2.0 % along x" in result.notes.text()
    assert_fits(window)
    steps.tabs.setCurrentIndex(1)
    click(steps.compute)
    until(lambda: result.factor.isVisible() and "not saved yet" in result.factor.text())
    assert not microscope.state.scale.axial
    click(steps.save_axial)
    until(lambda: "Diel model" in result.in_use.text())
    assert_fits(window)
    click(steps.back)
    until(lambda: window.devices.pitch.placeholderText().endswith("calibrated"))
    scale = microscope.state.scale
    assert (scale.pitch_y_um, scale.pitch_x_um) == pytest.approx(simulation.true_pitch_um, rel=0.0005)
    press(window, "Ctrl+2")
    until(window.plan.undistort.isEnabled)
    QTest.keyClick(window.plan.undistort, Qt.Key.Key_Space)
    until(lambda: read_preferences().last_run.undistort)
    with closing(Workbench()) as next_day:
        assert next_day.run.state.request.undistort
    assert errors(window) == []


@pytest.mark.thorough
def test_a_folder_is_watched_and_reported_on(window, tmp_path):
    page = window.results
    window.go_to(Step.RESULTS)
    click(page.stacks.watch)
    give_path(window, "Open a folder to watch", tmp_path)
    settings = dialog(window, "Watch")
    for axis, size in zip("zyx", ("0.2", "0.16", "0.16"), strict=True):
        type_in(settings.voxel[axis], size)
    answer(settings, "Watch")
    until(lambda: "No stack has arrived" in page.summary.text())
    np.save(tmp_path / "too bright.npy", (render("dilute").stack * 2).clip(0, 4095))
    until(lambda: "saturated" in page.verdict.text() and "Lower the gain" in page.verdict.text())
    assert_fits(window)
    click(page.stacks.report)
    until((tmp_path / "acqlive-analysis/report.html").exists)
    click(page.stacks.analyse)
    until(lambda: not window.workbench.busy)
    assert errors(window) == []


def test_analysing_again_does_not_impose_the_shown_stacks_voxel(window, tmp_path):
    voxels = [(0.2, 0.16, 0.16), (0.25, 0.18, 0.18)]
    np.save(tmp_path / "a.npy", render("dilute").stack[:, :48, :48])
    files = [open_stack(tmp_path / "a.npy", voxel=voxel) for voxel in voxels]
    list(Batch(files, acqlive.LocateSettings(2, "centroid"), tmp_path / "first").run())
    window.go_to(Step.RESULTS)
    window.workbench.results.open(tmp_path / "first")
    click(window.results.stacks.analyse)
    answer(dialog(window, "Analyse"), "Analyse")
    until(lambda: not window.workbench.busy)
    assert [stack.voxel_um for stack in acqlive.open_session(tmp_path / "first-2").stacks] == voxels


@pytest.mark.thorough
def test_a_mixture_is_suggested_analysed_and_kept_for_the_next_run(window, tmp_path):
    page, run = window.results, window.workbench.run
    window.go_to(Step.ACQUIRE)
    click(window.plan.more)
    particles = dialog(window, "Particles")
    click(particles.fields.suggest)
    until(lambda: "no stack to measure" in particles.fields.suggestion.text())
    type_in(particles.fields.others, "2,5 big")
    answer(particles, "Use")
    assert "not a list of lengths" in particles.complaint.text()
    type_in(particles.fields.others, "2,5")
    type_in(field(particles, "hard_diameter"), "2.2; 2.7 um")
    type_in(field(particles, "hollow"), "80")
    choose(field(particles, "detector"), "Hough transform")
    choose(field(particles, "median"), "3 x 3 pixels")
    answer(particles, "Use")
    chosen = acqlive.LocateSettings((2, 2.5), hard_diameter=(2.2, 2.7), hollow=0.8, detector="hough", median=3)
    assert run.state.request.settings == chosen
    assert LastRun.of(acqlive.ScanPlan(0, 1, 0.2), chosen, tmp_path).settings == acqlive.LocateSettings(
        (2, 2.5), hard_diameter=(2.2, 2.7)
    )
    until(lambda: "hard 2.2 and 2.7 µm" in window.plan.brief.text())
    window.activateWindow()
    until(window.isActiveWindow)
    type_in(window.plan.diameter, "2.3")
    until(lambda: "less than the dyed diameter" in window.messages.error.text() and window.plan.diameter.value() == 2)
    assert_fits(window)

    run.edit(settings=acqlive.LocateSettings(5, dark=True))
    np.save(tmp_path / "mixed.npy", render("binary").stack[:36, :96, :96])
    window.go_to(Step.RESULTS)
    window.workbench.results.open(tmp_path / "mixed.npy", voxel=(0.2, 0.16, 0.16))
    click(page.stacks.analyse)
    settings = dialog(window, "Analyse")
    assert settings.height() <= 700
    click(settings.fields.suggest)
    until(lambda: "bright particles have a diameter" in settings.fields.suggestion.text())
    assert settings.fields.value().diameter == pytest.approx((1.7, 2.5), rel=0.04)
    answer(settings, "Analyse")
    until(lambda: page.summary.text().count(" with diameter ") == 2)
    page.tabs.setCurrentWidget(page.quality)
    choose(page.quality.choice, "Partial pair correlations")
    assert [curve.name() for curve in page.quality.plot.listDataItems()] == ["0-0", "0-1", "1-1"]
    assert_fits(window)


@pytest.mark.thorough
def test_a_wrong_z_step_is_shown_kept_and_applied(window, tmp_path):
    bench, page = window.workbench, window.results
    flawed = Simulation(pixels=(72, 72), depth_um=12, axial_factor=0.93, drift_um_s=(0.3, -0.4))
    rendered = SimulatedConfocal(flawed).stack(np.arange(2, 9, 0.2))
    sizes = {"PhysicalSizeZ": 0.2, "PhysicalSizeY": 0.16, "PhysicalSizeX": 0.16}
    tifffile.imwrite(tmp_path / "a.ome.tif", rendered, metadata={"axes": "ZYX", **sizes})
    with pytest.warns(UserWarning, match="The true z step is 0.9"):
        acqlive.locate(tmp_path / "a.ome.tif", 2, out=tmp_path / "found")
    window.go_to(Step.RESULTS)
    bench.results.open(tmp_path / "found")
    page.tabs.setCurrentWidget(page.instrument)
    until(lambda: page.instrument.flaws.values["Axial factor"].text().startswith("0.9"))
    assert page.verdict.text().startswith("The true z step is 0.9")
    assert page.notes.text().startswith("Corrected: a drift")
    assert "nm in x, y" in page.instrument.budget.values["Photon noise"].text()
    assert len(page.instrument.chart.plot.listDataItems()) == 3
    assert_fits(window)

    assert "first load the configuration" in page.instrument.why_not.text()
    bench.microscope.load(flawed).result()
    click(page.instrument.keep)
    question = dialog(window, "Save this axial factor")
    assert "The axial factor is 0.9" in question.text()
    assert not bench.microscope.state.scale.axial
    answer(question, "Save and use")
    scale = until(lambda: (scale := bench.microscope.state.scale) and scale.axial and scale)
    assert scale.axial_factor == pytest.approx(0.93, abs=0.01)

    click(page.instrument.apply)
    until(lambda: page.verdict.text() == "No fault found.")
    assert bench.results.state.review.voxel[0] == pytest.approx(0.2 * scale.axial_factor)
    assert not errors(window)


def test_a_long_move_is_asked_about_and_another_stage_drops_the_marks(window, tmp_path):
    microscope = window.workbench.microscope
    microscope.load(replace(SMALL, quirks=("nosepiece",))).result()
    confocal = microscope.microscope.simulator
    microscope.set_limits(-400, 400)
    microscope.set_end(End.SHALLOW, 300)
    microscope.set_end(End.DEEP, 303)
    window.workbench.run.edit(folder=str(tmp_path / "run"))
    for key in ("F3", "F5"):
        press(window, key)
        question = dialog(window, "Make this long move")
        assert "300 µm, from 0.0 to 300.0 µm, towards the sample" in question.text()
        answer(question, "Cancel")
    assert (confocal.position_um, confocal.frames) == (0, 0)
    click(window.plan.go_to[End.SHALLOW])
    answer(dialog(window, "Make this long move"), "Move")
    until(lambda: confocal.position_um == 300)

    microscope.set_preset("Focus drive", "Nosepiece").result()
    state = microscope.state
    assert (state.shallow_um, state.deep_um, state.limits_um) == (None, None, (2950, 3050))
    assert "Nosepiece does not report which way" in dialog(window, "Which way is deeper").text()
    assert errors(window) == []


@pytest.mark.thorough
def test_a_new_configuration_is_asked_about_and_rehearsed(window, monkeypatch, home):
    monkeypatch.setattr("acqlive.runs.opening.is_unrehearsed", lambda _: True)  # as a file would be
    monkeypatch.setattr("acqlive.runs.device_tests.WATCH_S", 0)
    microscope = window.workbench.microscope
    microscope.load(replace(SMALL, pixels=(64, 64), quirks=("laser-lines", "no-trigger-cable")))
    answer(dialog(window, "Which device is which"), "Choose")
    roles = dialog(window, "Roles")
    choose(roles.lines[Role.LASER].property, "Laser: Power 488")
    type_in(roles.settle, "4")
    answer(roles, "Apply")
    until(lambda: microscope.state.readout.stage_setup.settle_s == 0.004)
    answer(dialog(window, "Rehearse first"), "Rehearse")
    rehearsal = dialog(window, "Rehearsal")
    assert microscope.microscope.simulator.frames == 0
    click(rehearsal.start)
    until(lambda: str(home) in rehearsal.status.text())
    QTest.qWait(50)  # new labels are shown at the next turn of the event loop
    shown = [label.text() for label in rehearsal.findChildren(QLabel) if label.isVisible()]
    assert (shown.count("ok"), shown.count("note")) == (9, 1)
    assert microscope.state.readout.stage_setup.follows_sequence is False
    assert microscope.state.readout.readings[Role.LASER].value == 20
    assert microscope.state.position_um == 0
    assert errors(window) == []


def test_a_files_axes_are_asked_for_and_can_be_named_anew(window, tmp_path):
    planes = np.random.default_rng(0).integers(0, 255, (12, 20, 24), np.uint8)
    metadata = {"axes": "TYX", "unit": "um", "spacing": 0.2}
    tifffile.imwrite(tmp_path / "a.tif", planes, imagej=True, metadata=metadata, resolution=(6, 6))
    results = window.workbench.results
    window.go_to(Step.RESULTS)
    results.open(tmp_path / "a.tif")
    question = dialog(window, "About this file")
    assert question.axes.currentText() == "z: 12 planes"
    answer(question, "Open")
    until(lambda: results.state.stacks)
    click(window.results.stacks.axes)
    question = dialog(window, "About this file")
    question.axes.setCurrentText("t5z")
    answer(question, "Open")
    assert "cannot be divided" in question.complaint.text()
    question.axes.setCurrentText("t3z")
    answer(question, "Open")
    until(lambda: len(results.state.stacks) == 3)
    assert np.array_equal(results.state.stacks[2].open().read(2), planes[8:])
    assert errors(window) == []


@pytest.mark.parametrize("by", ["key", "button"])
def test_the_light_can_be_put_out_while_a_dialog_is_open(window, by):
    confocal = load_small(window)
    press(window, "F2")
    until(lambda: confocal.shutter_open)
    click(window.devices.roles)
    roles = dialog(window, "Roles")
    switch = until(roles.layout().menuBar)
    press(roles, "Esc") if by == "key" else click(switch.button)
    until(lambda: not confocal.shutter_open and not switch.isVisible())
    assert roles.isVisible()
    press(roles, "Esc")
    until(lambda: not QApplication.activeModalWidget())


def test_the_view_fits_the_frame_again_once_a_larger_slide_is_hidden(window):
    view = window.live_view
    window.workbench.microscope.load(Simulation(arrangement="dilute", pixels=(64, 64), depth_um=6)).result()
    click(window.focus.snap)
    until(lambda: view.image.image is not None)
    view.show_slide(SimpleNamespace(measured=SimpleNamespace(images=[np.eye(256)]), lines=[np.zeros((2, 2))]))
    assert view.view.viewRange()[1][1] >= 256
    view.show_slide(None)
    assert view.view.viewRange()[1][1] < 128
