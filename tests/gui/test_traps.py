"""What a new user once fell for, and what users of other imaging programs reach for."""

import json
import shutil

import numpy as np
import pandas as pd
import pyqtgraph as pg
import pytest
import tifffile
from PyQt6.QtCore import QPoint, QPointF, Qt, QUrl
from PyQt6.QtGui import QContextMenuEvent, QWheelEvent
from PyQt6.QtTest import QTest
from PyQt6.QtWidgets import QApplication, QMenu

import acqlive
from acqlive import Simulation
from acqlive.control.microscope_state import Activity, End
from acqlive.control.run import Phase
from acqlive.control.workbench import Workbench
from acqlive.gui.main_window import MainWindow, Step
from acqlive.gui.widgets import theme
from acqlive_analysis.exposure.advice import Concern
from acqlive_devices.errors import ShutterError, SilentDeviceError
from driving import (
    answer,
    assert_fits,
    choose,
    choose_in_menu,
    click,
    dialog,
    errors,
    give_path,
    load_small,
    press,
    shows,
    type_in,
    until,
)


@pytest.fixture(scope="module")
def original(tmp_path_factory, scheduler):
    folder = tmp_path_factory.mktemp("original") / "run"
    sample = Simulation(pixels=(112, 112), depth_um=14)
    acqlive.acquire(sample, shallow=3, deep=11, step=0.2, diameter=2, stacks=3, out=folder, scheduler=scheduler)
    return folder


@pytest.fixture
def session(original, tmp_path):
    return shutil.copytree(original, tmp_path / "earlier")


def show(window, session):
    window.open_session(session)
    until(lambda: (review := window.workbench.results.state.review) and session in review.stack.path.parents)
    return window.results


def plan_a_run(window, folder):
    confocal = load_small(window)
    window.go_to(Step.ACQUIRE)
    for field, text in zip((*window.plan.ends.values(), window.plan.folder), ("2", "8", str(folder)), strict=True):
        type_in(field, text)
    return confocal


def pause_in_the_stack(window, hold_scan, hold_sequence):
    run = window.workbench.run
    hold_scan(6, until=lambda: run.state.phase is Phase.PAUSED)
    hold_sequence(10)
    click(window.progress.start)
    until(lambda: len(run.state.progress.planes) > 3)
    click(window.progress.pause)
    until(lambda: window.workbench.microscope.state.activity is Activity.PAUSED)


@pytest.mark.parametrize("then", ["Tab", "Start", "F5"])
def test_a_refused_value_stays_in_sight_with_its_reason_and_blocks_start(window, tmp_path, then):
    plan_a_run(window, tmp_path / "run")
    type_in(window.plan.step, "250", enter=then == "Tab")
    if then == "Start":
        click(window.progress.start)
    else:
        press(window, "F5")
    until(lambda: window.messages.refusal.isVisible() and not window.progress.start.isEnabled())
    assert window.messages.refusal.text().startswith("Z step: “250” is outside the range from 0.005 µm to 100 µm.")
    QTest.qWait(600)
    assert window.plan.step.text() == "250"
    assert shows(window.plan.step, theme.REFUSED) > 0.5
    assert window.workbench.run.state.phase is Phase.NONE
    assert_fits(window)
    type_in(window.plan.step, "250 nm")
    click(window.progress.start)
    until(lambda: window.workbench.run.state.progress.saved)
    assert acqlive.open_session(tmp_path / "run").record["plan"]["step_um"] == 0.25
    assert not window.messages.refusal.isVisible()


@pytest.mark.parametrize(("name", "text"), [("exposure", "20 µm"), ("pitch", "0.16x")])
def test_a_refused_value_on_the_other_page_blocks_start_too(window, tmp_path, name, text):
    plan_a_run(window, tmp_path / "run")
    window.go_to(Step.SET_UP)
    field = getattr(window.devices, name)
    type_in(field, text.replace("µ", "u"))
    press(window, "F5")
    until(lambda: name in window.messages.refusal.text().lower())
    assert window.step is Step.ACQUIRE
    assert window.workbench.run.state.phase is Phase.NONE


def test_a_field_undoes_and_redoes_what_was_entered(window, tmp_path):
    plan_a_run(window, tmp_path / "run")
    bench = window.workbench
    for field, value in (
        (window.plan.step, lambda: bench.run.state.request.step_um),
        (window.plan.ends[End.DEEP], lambda: bench.microscope.state.deep_um),
    ):
        first = value()
        for text in ("3", "4", "wrong"):
            type_in(field, text)
        field.setFocus()
        for key, expected in (("Ctrl+Z", 4), ("Ctrl+Z", 3), ("Ctrl+Z", first), ("Ctrl+Shift+Z", 3)):
            press(window, key)
            assert (value(), field.text(), field.refusal) == (expected, f"{expected:g} µm", None)
        choose_in_menu(window, "Edit", "Undo")
        assert value() == first


def test_a_suspect_pitch_is_asked_about_and_an_earlier_calibration_can_be_used_again(window):
    window.workbench.microscope.load(Simulation(pixels=(400, 400), depth_um=6, pitch_error=(0.008, 0.013))).result()
    steps = window.calibration

    def pitch():
        window.workbench.microscope.settled().result()
        return window.workbench.microscope.state.pitch_um

    window.calibrate()
    choose(steps.stage, "10 µm grid")
    click(steps.measure)
    click(steps.save)
    until(lambda: pitch() != 0.16)
    good = pitch()
    assert good == pytest.approx(0.16 * 1.013, rel=1e-3)
    until(lambda: "+1.3 % along x" in window.calibration_result.notes.text())
    assert window.calibration_result.notes._colour == theme.DIM
    assert [each.text for each in window.workbench.messages.all if each.concern is not Concern.NONE] == []

    type_in(steps.period, "20")
    until(lambda: (measured := window.workbench.calibration.state.measured) and measured.record.period_um == 20)
    click(steps.save)
    question = dialog(window, "Save this pixel pitch?")
    assert "+102.6 % along x" in question.text()
    answer(question, "Cancel")
    assert pitch() == good
    click(steps.save)
    answer(dialog(window, "Save this pixel pitch?"), "anyway")
    until(lambda: pitch() == pytest.approx(2 * good))

    click(steps.forget)
    answer(dialog(window, "Stop using"), "Use an earlier one")
    saved = dialog(window, "Saved calibrations")
    until(lambda: saved.list.count() == 2)
    assert saved.list.item(0).text().endswith("20 µm  (in use)")
    saved.list.setCurrentRow(1)
    answer(saved, "Use this one")
    until(lambda: pitch() == good)

    click(steps.forget)
    answer(dialog(window, "Stop using"), "Use no calibration")
    until(lambda: pitch() == 0.16)
    click(steps.saved)
    saved = dialog(window, "Saved calibrations")
    until(lambda: saved.list.count() == 2)
    saved.list.setCurrentRow(1)
    answer(saved, "Use this one")
    until(lambda: pitch() == good)
    assert errors(window) == []


def test_an_export_says_how_many_stacks_it_leaves_out(window, session):
    for path in (session / "particles").glob("000[01].*"):
        path.unlink()
    click(show(window, session).stacks.export)
    assert "only 1 of 3 stacks" in dialog(window, "Export").extent.text()


def test_the_status_and_the_errors_of_a_run_do_not_stand_above_another_session(window, session, tmp_path):
    plan_a_run(window, tmp_path / "run")
    click(window.progress.start)
    until(lambda: "Ended" in window.status.text() and not window.workbench.busy)
    window.workbench.messages.fail("The stage has failed.")
    until(window.messages.error.isVisible)
    show(window, session)
    until(lambda: not (window.messages.error.isVisible() or window.status.text()))
    assert window.messages.news.text() == ""
    assert "1 error" in window.messages.log.text()
    window.workbench.messages.fail(ShutterError("THE LASER MAY BE ON."))
    show(window, tmp_path / "run")
    window.messages.refresh()
    assert "LASER" in window.messages.error.text()


def test_saving_the_axial_factor_is_offered_only_where_it_can_work(window, session, tmp_path):
    page = show(window, session)
    page.tabs.setCurrentWidget(panel := page.instrument)
    until(lambda: "load the configuration" in panel.why_not.text())
    assert not panel.keep.isEnabled()
    load_small(window)
    until(panel.keep.isEnabled)

    tifffile.imwrite(tmp_path / "plain.tif", tifffile.imread(session / "stacks/0000.ome.tif"), metadata=None)
    acqlive.locate(tmp_path / "plain.tif", diameter=2, voxel=(0.2, 0.16, 0.16), out=tmp_path / "plain")
    window.open_session(tmp_path / "plain")
    until(lambda: "does not record the z step" in panel.why_not.text())
    assert panel.apply.isEnabled()
    assert not panel.keep.isEnabled()


def test_naming_the_axes_does_not_ask_for_the_voxel_size_again(window, tmp_path):
    tifffile.imwrite(tmp_path / "plain.tif", np.random.default_rng(0).integers(9, 99, (20, 40, 40), np.uint8))
    results = window.workbench.results
    window.open_session(tmp_path / "plain.tif")
    question = dialog(window, "About this file")
    for field in question.voxel.values():
        type_in(field, "0.2")
    answer(question, "Open")
    click(window.results.stacks.axes)
    question = dialog(window, "About this file")
    question.axes.setCurrentText("t2z")
    answer(question, "Open")
    until(lambda: len(results.state.stacks) == 2 and results.state.review)
    assert results.state.review.voxel.tolist() == [0.2] * 3
    assert results.state.question is None


def test_the_curve_that_is_0_at_the_fitted_centre_is_named_and_explained(window, session):
    page = show(window, session)
    page.tabs.setCurrentWidget(panel := page.particle)
    window.workbench.results.pick(60, window.workbench.results.state.review)
    offsets, values = until(lambda: (data := panel.probability["x"].getData())[0] is not None and data)
    assert values[np.abs(offsets).argmin()] == pytest.approx(0, abs=1)
    assert panel.confidence_plot.getAxis("left").labelText == "Confidence (%)"
    assert "the true centre is closer than this distance, so it starts at 0" in panel.caveat.text()


def test_a_saved_snap_records_the_settings_the_place_and_the_time_of_its_frame(window, tmp_path):
    load_small(window)
    control = window.workbench.microscope
    control.set_exposure(35)
    control.set_knob(acqlive.Role.LASER, 12)
    control.go_to(4)
    window.workbench.devices.step_xy(20, 0).result()
    control.snap().result()
    taken = control.preview.settings.time
    control.set_knob(acqlive.Role.LASER, 50)
    control.go_to(6).result()
    click(window.focus.save)
    give_path(window, "Save the frame", tmp_path / "snap.ome.tif")
    until((tmp_path / "snap.ome.tif").exists)
    with tifffile.TiffFile(tmp_path / "snap.ome.tif") as file:
        ome = tifffile.xml2dict(file.ome_metadata)["OME"]
    plane = ome["Image"]["Pixels"]["Plane"]
    assert [plane[name] for name in ("ExposureTime", "PositionZ", "PositionX", "PositionY")] == [35, 4, 20, 0]
    assert ome["Image"]["AcquisitionDate"] == taken.isoformat(timespec="milliseconds")
    notes = {each["K"]: each["value"] for each in ome["StructuredAnnotations"]["MapAnnotation"]["Value"]["M"]}
    assert (notes["laser"], notes["gain"]) == ("12 %", "600 V")


def test_in_a_pause_the_user_writes_a_note_and_focuses_and_the_stack_is_still_right(
    window, hold_scan, hold_sequence, tmp_path
):
    confocal = plan_a_run(window, tmp_path / "run")
    control = window.workbench.microscope
    pause_in_the_stack(window, hold_scan, hold_sequence)
    type_in(window.plan.note, "A bubble at the left", enter=False)
    type_in(window.focus.target, "10")
    click(window.focus.go)
    until(lambda: confocal.position_um == 10)
    click(window.focus.live)
    until(lambda: confocal.shutter_open and control.preview.settings.focus_um == 10)
    assert not any(
        each.isEnabled() for each in (window.plan.step, window.focus.xy_buttons["x+"], window.progress.start)
    )
    press(window, "Esc")
    until(lambda: not confocal.shutter_open)
    click(window.focus.live)
    until(lambda: confocal.shutter_open)
    click(window.progress.pause)
    until(lambda: window.workbench.run.state.progress.saved and control.state.activity is Activity.IDLE)
    assert not confocal.shutter_open
    with tifffile.TiffFile(tmp_path / "run/stacks/0000.ome.tif") as file:
        planes = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]["Plane"]
    assert [plane["PositionZ"] for plane in planes] == pytest.approx(np.arange(2, 8.1, 0.2))
    window.workbench.run.settled().result()
    assert acqlive.open_session(tmp_path / "run").note == "A bubble at the left"
    type_in(window.plan.note, "The next sample", enter=False)
    window.workbench.run.settled().result()
    assert acqlive.open_session(tmp_path / "run").note == "A bubble at the left"
    assert errors(window) == []


def test_the_focus_is_free_in_a_pause_between_two_time_points_and_closing_then_ends_the_live_view(window, tmp_path):
    confocal = plan_a_run(window, tmp_path / "run")
    type_in(window.plan.schedule.stacks, "2")
    type_in(window.plan.schedule.interval, "5 h")
    click(window.progress.start)
    until(lambda: window.workbench.run.state.progress.saved)
    click(window.progress.pause)
    click(window.focus.live)
    until(lambda: confocal.shutter_open)
    window.close_now()
    until(lambda: not window.isVisible())
    assert not confocal.shutter_open


def test_a_device_that_falls_silent_in_a_pause_ends_the_run_and_the_microscope_loads_again(
    window, hold_scan, hold_sequence, tmp_path, monkeypatch
):
    plan_a_run(window, tmp_path / "run")
    pause_in_the_stack(window, hold_scan, hold_sequence)
    control = window.workbench.microscope

    def silent():
        raise SilentDeviceError("The focus stage does not answer.")

    with monkeypatch.context() as patch:
        patch.setattr(control.microscope.light, "state", silent)
        until(lambda: window.workbench.run.state.phase is Phase.ENDED and control.state.activity is Activity.UNLOADED)
    assert (tmp_path / "run/stacks/0000.partial.ome.tif").exists()
    load_small(window)
    assert control.state.readout


def test_after_stop_the_focus_is_at_the_shallow_end(window, hold_scan, hold_sequence, tmp_path):
    confocal = plan_a_run(window, tmp_path / "run")
    pause_in_the_stack(window, hold_scan, hold_sequence)
    assert 3 < confocal.position_um < 8
    click(window.progress.stop)
    until(lambda: window.workbench.microscope.state.activity is Activity.IDLE)
    assert (confocal.position_um, confocal.shutter_open) == (2, False)
    assert (tmp_path / "run/stacks/0000.partial.ome.tif").exists()


def test_the_menu_has_the_recent_sessions_and_the_panels_keep_their_widths(window, session, scheduler, home):
    page = show(window, session)
    page.tabs.setCurrentWidget(page.table)
    until(page.table.model().rowCount)
    assert page.table.horizontalHeader().length() <= page.table.viewport().width()
    before = page.tabs.width()
    page.panels.moveSplitter(page.panels.handle(1).x() + 30, 1)
    page.panels.moveSplitter(10_000, 2)
    assert_fits(window)
    assert page.tabs.tabBar().sizeHint().width() <= page.tabs.width() < before
    widths = page.panels.sizes()
    window.close_now()
    until(lambda: not window.isVisible())

    later = MainWindow(Workbench(scheduler))
    later.resize(window.size())
    later.show()
    choose_in_menu(later, "File", "Recent sessions", "earlier")
    until(lambda: later.workbench.results.state.path == session and later.step is Step.RESULTS)
    assert later.results.panels.sizes() == widths
    choose_in_menu(later, "View", "Reset the panel widths")
    assert later.results.tabs.width() == before
    later.close_now()
    until(lambda: not later.isVisible())
    later.deleteLater()
    assert json.loads((home / "window.json").read_text())["panel_widths"] == {}


def test_the_manual_opens_with_its_pictures_and_its_links_lead_to_their_pages(window):
    choose_in_menu(window, "Help", "Manual")
    manual = dialog(window, "The manual")
    assert manual.text.toPlainText().startswith("Tutorial")
    document = manual.text.document()
    assert document.resource(document.ResourceType.ImageResource.value, QUrl("pictures/set-up.png")).width() > 500
    manual.follow(QUrl("glossary.md"))
    assert manual.text.toPlainText().startswith("Glossary")


def scroll(plot, notches=3):
    middle = QPointF(plot.viewport().rect().center())
    nothing = Qt.MouseButton.NoButton, Qt.KeyboardModifier.NoModifier, Qt.ScrollPhase.NoScrollPhase, False
    place = QPointF(plot.viewport().mapToGlobal(middle))
    QApplication.sendEvent(plot.viewport(), QWheelEvent(middle, place, QPoint(), QPoint(0, 120 * notches), *nothing))


def save_data(window, plot, path):
    QApplication.sendEvent(plot.viewport(), QContextMenuEvent(QContextMenuEvent.Reason.Mouse, QPoint(80, 40), QPoint()))
    menu = next(each for each in plot.findChildren(QMenu) if each.isVisible())
    next(action for action in menu.actions() if "data" in action.text()).trigger()
    menu.close()
    give_path(window, "Save the plot", path)
    until(path.exists)
    return pd.read_csv(path)


def test_a_plot_zooms_stays_zoomed_when_new_data_come_and_saves_its_data(window, session, tmp_path):
    page = show(window, session)
    until(lambda: page.series.curves["particles"].getData()[0] is not None)
    counts = save_data(window, page.series.findChild(pg.PlotWidget), tmp_path / "counts.csv")
    assert counts["Particles"].tolist() == [stack.result.particles for stack in acqlive.open_session(session).stacks]
    assert "Time (s)" in counts

    page.tabs.setCurrentWidget(page.quality)
    choose(page.quality.choice, "Pair correlation")
    plot = page.quality.plot
    QTest.qWait(200)
    whole = np.ptp(plot.viewRange()[0])
    scroll(plot)
    zoomed = plot.viewRange()
    assert np.ptp(zoomed[0]) < 0.7 * whole
    press(window, "P")
    until(lambda: window.workbench.results.state.review.stack.index == 1)
    QTest.qWait(400)
    assert plot.viewRange() == zoomed
    saved = save_data(window, plot, tmp_path / "g.csv").query("curve == curve[0]")
    assert saved["g(r)"].tolist() == pytest.approx(window.workbench.results.state.review.quality.pair_correlation.g)
    QTest.mouseDClick(plot.viewport(), Qt.MouseButton.LeftButton)
    QTest.mouseRelease(plot.viewport(), Qt.MouseButton.LeftButton)
    until(lambda: np.ptp(plot.viewRange()[0]) == pytest.approx(whole, rel=0.02))


def test_live_gives_the_grey_level_under_the_pointer_and_its_histogram_saves_every_level(window, tmp_path):
    load_small(window)
    window.workbench.microscope.snap().result()
    view = window.live_view
    until(lambda: view.image.image is not None)
    QTest.qWait(100)
    QTest.mouseMove(view.canvas.viewport(), view.canvas.mapFromScene(view.view.mapViewToScene(QPointF(30.5, 70.5))))
    until(view.pixel.isVisible)
    frame = window.workbench.microscope.preview.frame
    assert view.pixel.toPlainText() == f"Pixel x 30, y 70: grey level {frame[70, 30]}"
    saved = save_data(window, window.histogram.plot, tmp_path / "histogram.csv")
    assert np.array_equal(saved["Pixels"][: frame.max() + 1], np.bincount(frame.ravel()))
