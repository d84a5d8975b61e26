"""What is done by hand under Set up, and what the window says during a run."""

import threading
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from PyQt6.QtCore import Qt

from acqlive import Knob, Role
from acqlive.control.microscope_state import Activity, End
from acqlive.control.run import Phase
from acqlive_devices.configuration import demo_folder
from driving import SMALL, click, dialog, errors, give_path, load_small, press, type_in, until


def test_a_typed_amount_reaches_the_hardware_as_it_was_meant_or_not_at_all(window):
    confocal = load_small(window)
    type_in(window.focus.step, "200 nm")
    click(window.focus.deeper)
    until(lambda: window.focus.position.text() == "0.20 µm")
    laser = window.devices.knobs[Role.LASER].number
    type_in(laser, "150")
    assert "150" in laser.refusal
    type_in(window.devices.exposure, "0.1 s")
    until(lambda: confocal.exposure_ms == 100)
    assert window.workbench.microscope.state.readout.readings[Role.LASER].value == 20
    press(window, "Ctrl+2")
    type_in(window.plan.schedule.stacks, "2")
    type_in(window.plan.schedule.interval, "2 min")
    assert window.workbench.run.state.request.interval_s == 120


def test_the_focus_goes_to_a_typed_position_within_its_limits_and_the_xy_stage_steps(window):
    confocal, focus = load_small(window), window.focus
    messages = window.workbench.messages
    type_in(focus.target, "3500 nm")
    click(focus.go)
    until(lambda: confocal.position_um == 3.5)
    for typed in ("400", "3 s"):
        told = len(messages.all)
        type_in(focus.target, typed)
        click(focus.go)
        until(lambda: len(messages.all) > told)  # noqa: B023
        assert confocal.position_um == 3.5
    type_in(focus.xy_step, "5")
    click(focus.xy_buttons["x+"])
    until(lambda: focus.xy_position.text().strip() == "5, 0 µm")
    assert window.workbench.microscope.microscope.core.getXYPosition() == pytest.approx([5, 0])


def test_a_snap_is_one_frame_and_is_saved_as_it_was_recorded(window, tmp_path):
    confocal, microscope = load_small(window), window.workbench.microscope
    click(window.focus.snap)
    frame = until(lambda: microscope.preview).frame
    until(lambda: microscope.state.activity is Activity.IDLE)
    assert (confocal.frames, confocal.shutter_open) == (1, False)
    window.live_view.white.setValue(30)
    click(window.focus.save)
    give_path(window, "Save the frame", tmp_path / "grün.ome.tif")
    until((tmp_path / "grün.ome.tif").exists)
    with tifffile.TiffFile(tmp_path / "grün.ome.tif") as file:
        assert np.array_equal(file.asarray(), frame)
        assert 'PhysicalSizeX="0.16"' in file.ome_metadata


def test_cropping_twice_with_live_stopped_takes_the_region_that_was_drawn(window):
    load_small(window)
    microscope = window.workbench.microscope
    click(window.focus.snap)
    whole = until(lambda: microscope.preview).frame
    for corner, side, roi in (((20, 10), 60, (20, 10, 60, 60)), ((8, 4), 32, (28, 14, 32, 32))):
        until(lambda: window.live_view.image.image is not None and len(window.live_view.image.image) > side)  # noqa: B023
        click(window.devices.crop)
        window.live_view.crop.setPos(corner)
        window.live_view.crop.setSize((side, side))
        click(window.devices.crop)
        until(lambda: microscope.state.readout.roi[2] == side == len(window.live_view.image.image))  # noqa: B023
        assert microscope.state.readout.roi == roi
    assert np.array_equal(microscope.preview.frame, whole[14:46, 28:60])


def browse(window):
    click(window.devices.properties)
    browser = dialog(window, "Device properties")
    until(browser.list.topLevelItemCount)
    return browser


def pick(browser, device, name):
    browser.search.setText(f"{device} {name}")
    lines = browser.list.findItems(name, Qt.MatchFlag.MatchExactly, 1)
    line = next(each for each in lines if each.text(0) == device)
    assert not line.isHidden()
    browser.list.setCurrentItem(line)
    browser.refresh()
    return line


def test_a_property_is_found_and_changed_but_keeps_within_the_users_limits(window):
    confocal, microscope = load_small(window), window.workbench.microscope
    microscope.request(lambda scope: scope.knobs.assign("laser", Knob("Laser", "Power", highest=40))).result()
    browser = browse(window)
    line = pick(browser, "Camera", "Gain")
    type_in(browser.text, "712,5")
    click(browser.set)
    until(lambda: line.text(2).startswith("712.5") and window.devices.knobs[Role.GAIN].number.value() > 712)
    for name, typed, why in (("Gain", "7 kV", "without a unit"), ("Gain", "5000", "between"), ("Power", "90", "40")):
        pick(browser, "Laser" if name == "Power" else "Camera", name)
        type_in(browser.text, typed)
        click(browser.set)
        until(lambda: why in browser.complaint.text())  # noqa: B023
    assert (confocal.gain_v, microscope.state.readout.readings[Role.LASER].value) == (712.5, 20)


@pytest.mark.skipif(demo_folder() is None, reason="no demo adapters for this platform")
def test_no_property_moves_the_focus_or_opens_the_shutter(window):
    bench = window.workbench
    bench.microscope.load("demo").result()
    bench.microscope.state_focus_direction(1).result()
    core = bench.microscope.microscope.core
    browser = browse(window)
    for device, name, why in (
        (core.getFocusDevice(), "Position", "focus"),
        (core.getShutterDevice(), "State", "light"),
    ):
        pick(browser, device, name)
        assert why in browser.about.text()
        assert not browser.set.isEnabled()
        bench.devices.set_property(device, name, "1").result()
        assert why in bench.devices.state.complaint
    assert (core.getPosition(), core.getShutterOpen()) == (0, False)


def test_a_run_shows_its_focus_and_the_time_that_is_left(window, hold_scan, tmp_path):
    bench = window.workbench
    bench.microscope.load(replace(SMALL, pixels=(48, 48))).result()
    bench.microscope.set_end(End.SHALLOW, 2)
    bench.microscope.set_end(End.DEEP, 6)
    bench.run.edit(folder=str(tmp_path / "run"), stacks=2, interval_s=7200)
    seen = threading.Event()
    hold_scan(12, until=seen.is_set)
    press(window, "F5")
    until(lambda: window.focus.position.text() == "4.00 µm" and " left" in window.progress.scan_text.text())
    assert bench.run.state.progress.remaining_s(bench.run.state.progress.arrivals[0]) > 7200
    assert window.status.text().endswith(" left")
    bench.run.stop()
    seen.set()
    until(lambda: bench.run.state.phase is Phase.ENDED)
    assert errors(window) == []
