"""Roles and their knobs, the live stream, and a scan that pauses or ramps."""

import threading
import time
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymmcore_plus.experimental.unicore import GenericDevice

from acqlive_devices import Knob, MicroscopeError, Ramp, Reading, Role, ScanPlan
from acqlive_devices.configuration import demo_folder
from acqlive_devices.live import LiveStream, snap
from acqlive_devices.microscope import Microscope
from acqlive_devices.readout import Readout
from acqlive_devices.role_guessing import role_candidates
from acqlive_devices.sim import SimulatedConfocal, Simulation

SMALL = Simulation(pixels=(48, 48), depth_um=12)
PLAN = ScanPlan(2, 4, 0.2)


@pytest.fixture
def microscope():
    with Microscope(SMALL) as microscope:
        microscope.core.setExposure(2)
        yield microscope


@pytest.fixture
def frames(monkeypatch):
    """The focus, shutter and laser power at each frame."""
    seen, real = [], SimulatedConfocal.frame
    monkeypatch.setattr(
        SimulatedConfocal,
        "frame",
        lambda self: (seen.append((self.position_um, self.shutter_open, self.laser_percent)), real(self))[1],
    )
    return seen


def add_device(core, label, **properties):
    device = GenericDevice()
    for name, settings in properties.items():
        device.register_property(name, **{"default_value": 1.0} | settings)
    core.loadPyDevice(label, device)
    core.initializeDevice(label)


def guesses(core):
    return {role: [str(knob) for knob in knobs] for role, knobs in role_candidates(core).items()}


def test_roles_are_guessed_from_the_names_that_real_adapters_use(microscope):
    core = microscope.core
    assert microscope.knobs.roles[Role.LASER] == Knob("Laser", "Power", "%")
    core.unloadDevice("Laser")
    add_device(
        core, "OBIS", **{"Maximum Laser Power": {}, "PowerReadback": {"is_read_only": True}, "PowerSetpoint": {}}
    )
    add_device(core, "DCC1", C1_EnableGainHV={}, C1_GainHV={})
    add_device(core, "VT-iSIM", **{"Pinhole Size (um)": {}})
    add_device(core, "OSc-LSM", **{"LSM-ZoomFactor": {}, "Galvo offset": {}})
    found = role_candidates(core)
    assert [found[role] for role in (Role.LASER, Role.GAIN, Role.OFFSET, Role.PINHOLE, Role.ZOOM)] == [
        [Knob("OBIS", "PowerSetpoint")],
        [Knob("DCC1", "C1_GainHV")],
        [Knob("Camera", "Offset")],
        [Knob("VT-iSIM", "Pinhole Size (um)", "µm")],
        [Knob("OSc-LSM", "LSM-ZoomFactor")],
    ]
    add_device(core, "Vortran", DigitalPeakPowerSetting={}, PowerSetting={})
    add_device(core, "Cobolt", Power={})
    assert guesses(core)[Role.LASER] == ["OBIS: PowerSetpoint", "Vortran: PowerSetting", "Cobolt: Power"]


def test_with_several_laser_lines_the_role_stays_empty_until_one_is_chosen():
    with Microscope(replace(SMALL, quirks=("laser-lines",))) as microscope:
        knobs = microscope.knobs
        with pytest.raises(MicroscopeError, match="could be any of Laser: Power 488, Laser: Power 405"):
            knobs.set("laser", 10)
        knobs.assign("laser", knobs.doubtful[Role.LASER][0])
        knobs.set("laser", 10)
        assert microscope.simulator.laser_percent == 10
        assert not knobs.doubtful


def test_a_turret_is_the_objective_only_if_it_holds_objectives():
    with Microscope(replace(SMALL, quirks=("turrets",))) as microscope:
        core = microscope.core
        core.unloadDevice("Objective")
        assert Role.OBJECTIVE not in guesses(core)
        add_device(core, "Turret", Label={"default_value": "60X oil", "allowed_values": ("10X", "60X oil")})
        assert guesses(core)[Role.OBJECTIVE] == ["Turret: Label"]


@pytest.mark.skipif(demo_folder() is None, reason="no demo adapters for this platform")
def test_the_demo_configuration_is_read_and_no_role_can_move_its_focus():
    with Microscope("demo") as microscope:
        readout = Readout.of(microscope)
        assert set(readout.roles) == {Role.GAIN, Role.OFFSET, Role.OBJECTIVE}
        assert readout.focus_direction == 0
        assert readout.presets["Objective"].current == "10X"
        microscope.knobs.set("gain", 2.4)
        assert microscope.knobs.read("gain").value == 2
        with pytest.raises(MicroscopeError, match="no property Z: Position"):
            microscope.knobs.assign("offset", Knob("Z", "Position"))


def test_a_knob_keeps_to_the_devices_limits_and_the_users(microscope):
    knobs = microscope.knobs
    knobs.assign(Role.LASER, Knob("Laser", "Power", "%", highest=30))
    knobs.set(Role.LASER, 30)
    for value in (30.1, -1, float("nan")):
        with pytest.raises(MicroscopeError):
            knobs.set(Role.LASER, value)
    assert microscope.simulator.laser_percent == 30
    knobs.assign(Role.PINHOLE, None)
    with pytest.raises(MicroscopeError, match="No device property is known to be the pinhole"):
        knobs.read(Role.PINHOLE)
    with pytest.raises(MicroscopeError, match="lower limit must be below the upper"):
        Knob("Laser", "Power", lowest=5, highest=5)


@given(st.floats(-1e3, 1e3), st.floats(-50, 50), st.floats(1, 100), st.booleans())
def test_the_nearest_value_is_within_the_limits(value, lowest, span, integer):
    nearest = Reading(0, "", lowest, lowest + span, integer=integer).nearest(value)
    assert lowest <= nearest <= lowest + span
    assert nearest.is_integer() or not integer


@pytest.mark.parametrize(
    ("label", "aperture"), [("NA 1.35 oil", 1.35), ("63x/1.40", 1.4), ("60X 1.2NA W", 1.2), ("10X", None)]
)
def test_the_aperture_is_read_from_the_objectives_label(microscope, label, aperture):
    assert replace(Readout.of(microscope), optics={"objective": label}).numerical_aperture == aperture


def test_live_gives_the_newest_two_frames_and_holds_the_shutter_open_only_meanwhile(microscope, monkeypatch):
    numbers = iter(range(1, 60_000))
    monkeypatch.setattr(SimulatedConfocal, "frame", lambda _: np.full(SMALL.pixels, next(numbers), np.uint16))
    stream = LiveStream(microscope)
    while microscope.core.getRemainingImageCount() < 5:
        time.sleep(0.005)
    newest, before = stream.newest()
    assert newest[0, 0] == before[0, 0] + 1 >= 5
    assert microscope.simulator.shutter_open
    stream.close()
    assert not microscope.simulator.shutter_open
    assert not microscope.core.isSequenceRunning()


def test_a_snap_opens_the_shutter_for_its_frame_alone(microscope, frames):
    assert snap(microscope).shape == SMALL.pixels
    assert frames[0][1]
    assert not microscope.simulator.shutter_open


@pytest.mark.parametrize("sequenced", [True, False])
@pytest.mark.parametrize("then", ["resume", "cancel"])
def test_a_pause_closes_the_shutter_and_loses_no_plane(frames, hold_sequence, pause_begun, sequenced, then):
    hold_sequence(6)
    pause, cancel, taken = threading.Event(), threading.Event(), []
    shutter_in_the_pause = []
    with Microscope(replace(SMALL, sequenceable=sequenced)) as microscope:
        confocal = microscope.simulator

        def user():
            pause_begun.wait()
            shutter_in_the_pause.append(confocal.shutter_open)
            confocal.position_um = 9.0  # a hand on the focus knob
            time.sleep(0.3)
            (pause.clear if then == "resume" else cancel.set)()

        threading.Thread(target=user, daemon=True).start()
        on_plane = lambda row, _: (taken.append(row), len(taken) == 3 and pause.set())  # noqa: E731
        (stack,) = microscope.scan(PLAN, pause=pause, cancel=cancel, on_plane=on_plane)
        assert not confocal.shutter_open
        expected = [confocal.light(depth) for depth in stack.positions_um]
    assert stack.fault is None
    assert stack.complete == (then == "resume")
    assert stack.paused_s > 0.2
    assert shutter_in_the_pause == [False]
    assert all(2 <= position <= 4 for position, *_ in frames)
    assert taken == list(range(10, 10 - len(taken), -1))
    count = len(taken)
    likeness = np.corrcoef(stack.planes.reshape(count, -1), np.reshape(expected, (count, -1)))[:count, count:]
    assert likeness.argmax(axis=1).tolist() == list(range(count))


@given(st.floats(-10, 100), st.floats(-10, 100), st.floats(0, 1))
def test_a_ramp_stays_between_its_ends(shallow, deep, depth):
    ramp = Ramp("laser", shallow, deep)
    assert min(shallow, deep) <= ramp.at(depth) <= max(shallow, deep)
    assert (ramp.at(0), ramp.at(1)) == pytest.approx((shallow, deep))


def test_a_laser_ramp_evens_out_the_depth_and_is_undone(frames):
    def fall(ramp):
        with Microscope(replace(SMALL, pixels=(96, 96), depth_um=24, attenuation_um=15)) as microscope:
            microscope.core.setExposure(10)
            (stack,) = microscope.scan(ScanPlan(3, 18, 1, ramp=ramp))
            assert microscope.simulator.laser_percent == 20
        levels = stack.planes.mean(axis=(1, 2)) - 0.03 * 4095
        return levels[-4:].mean() / levels[:4].mean()

    assert fall(Ramp(Role.LASER, 10, 10 * np.e)) == pytest.approx(1, abs=0.15)
    assert [power for *_, power in frames] == pytest.approx(10 * np.exp(np.linspace(1, 0, 16)))
    assert fall(None) < 0.55


def test_a_ramp_past_the_limits_is_refused_and_one_that_fails_ends_the_stack(microscope, frames, monkeypatch):
    microscope.knobs.assign(Role.LASER, Knob("Laser", "Power", highest=40))
    with pytest.raises(MicroscopeError, match="between 0 and 40"):
        next(microscope.scan(replace(PLAN, ramp=Ramp(Role.LASER, 10, 41))))
    assert not frames
    real = microscope.core.setProperty
    monkeypatch.setattr(microscope.core, "setProperty", lambda *given: real(*given) if given[2] >= 20 else 1 / 0)
    (stack,) = microscope.scan(replace(PLAN, ramp=Ramp(Role.LASER, 10, 40)))
    assert "Cannot set the laser power" in stack.fault
    assert not stack.complete
    assert not microscope.simulator.shutter_open
    assert microscope.simulator.laser_percent == 20
