"""Rigs as they really are: several shutters and cameras, presets that do too much, slow stages, and focus locks."""

import time
from dataclasses import replace

import numpy as np
import pytest
from pymmcore_plus.experimental.unicore import GenericDevice
from useq import Channel

from acqlive_devices import MicroscopeError, Ramp, ScanPlan, configuration, motion, pixel_size
from acqlive_devices.channels import Channels
from acqlive_devices.live import snap
from acqlive_devices.microscope import Microscope
from acqlive_devices.sim import SimulatedConfocal, Simulation
from acqlive_devices.sim.devices import Focus

SMALL = Simulation(pixels=(48, 48), depth_um=12, sequenceable=False)
PLAN = ScanPlan(2, 3, 0.2)
DOWNWARDS = list(PLAN.positions_um[::-1])
DEMO = """Device,Cam,DemoCamera,DCam
Device,Z,DemoCamera,DStage
Device,A,DemoCamera,DShutter
Device,B,DemoCamera,DShutter
Device,Lasers,DemoCamera,DWheel
{devices}
Property,Core,Initialize,1
Property,Core,Camera,Cam
Property,Core,Focus,Z
Property,Core,Shutter,A
Property,Cam,OnCameraCCDXSize,64
Property,Cam,OnCameraCCDYSize,64
"""
needs_adapters = pytest.mark.skipif(configuration.demo_folder() is None, reason="no demo adapters for this platform")


@pytest.fixture
def rig(tmp_path):
    """`rig(*lines, devices=...)` loads Micro-Manager's demo devices with these further lines. It notes its warnings."""
    loaded = []

    def load(*lines, devices=""):
        (path := tmp_path / "rig.cfg").write_text(DEMO.format(devices=devices) + "\n".join(lines))
        loaded.append(microscope := Microscope(path))
        microscope.warn = (told := []).append
        return microscope, told

    yield load
    for microscope in loaded:
        microscope.close()


@pytest.fixture
def depths(monkeypatch):
    """Where the focus truly was at each frame."""
    seen = []
    frame = SimulatedConfocal.frame
    monkeypatch.setattr(SimulatedConfocal, "frame", lambda self: (seen.append(self.position_um), frame(self))[1])
    return seen


def during_a_stack(microscope, look, plan=PLAN):
    seen = []
    (stack,) = microscope.scan(plan, on_plane=lambda *_: seen.append(look()))
    assert (stack.fault, stack.complete) == (None, True)
    return seen


def open_shutters(microscope):
    return {label for label in "AB" if microscope.core.getShutterOpen(label)}


def at_release(monkeypatch, look):
    """What is seen just before the devices are unloaded."""
    seen = []
    from acqlive_devices.microscope import release

    monkeypatch.setattr("acqlive_devices.microscope.release", lambda core: (seen.append(look()), release(core)))
    return seen


@needs_adapters
def test_the_shutters_of_a_multi_shutter_are_closed_though_startup_opened_them(rig):
    microscope, _ = rig(
        "Property,Core,Shutter,Both",
        *(f"ConfigGroup,System,Startup,Both,Physical Shutter {number},{label}" for number, label in ("1A", "2B")),
        *(f"ConfigGroup,System,Startup,{label},State,1" for label in "AB"),
        devices="Device,Both,Utilities,Multi Shutter",
    )
    assert open_shutters(microscope) == set()
    assert during_a_stack(microscope, lambda: open_shutters(microscope))[0] == {"A", "B"}
    assert open_shutters(microscope) == set()
    microscope.core.setShutterOpen("B", True)
    assert not microscope.core.getShutterOpen("Both")
    assert microscope.light.state().is_on


@needs_adapters
def test_a_second_shutter_that_is_open_is_told_of_before_the_run_and_at_the_exit(rig):
    microscope, told = rig("ConfigGroup,System,Startup,B,State,1")
    assert microscope.light.state().shutters == {"A": False, "B": True}
    assert "'B' is open" in microscope.check(PLAN)[0]
    microscope.close()
    assert "'B' is open" in told[0]


@needs_adapters
@pytest.mark.parametrize(
    ("use", "in_a_stack", "otherwise"), [("imaging", "AB", ""), ("closed", "A", ""), ("untouched", "AB", "B")]
)
def test_a_second_shutter_is_driven_as_the_user_says(rig, monkeypatch, use, in_a_stack, otherwise):
    microscope, told = rig("ConfigGroup,System,Startup,B,State,1")
    microscope.set_up_light({"B": use})
    assert (open_shutters(microscope), microscope.check(PLAN)) == (set(otherwise), [])
    assert during_a_stack(microscope, lambda: open_shutters(microscope))[0] == set(in_a_stack)
    at_the_exit = at_release(monkeypatch, lambda: open_shutters(microscope))
    microscope.close()
    assert (at_the_exit, told) == ([set(otherwise)], [])


@needs_adapters
def test_lasers_that_are_switched_by_preset_are_on_only_while_frames_are_taken(rig, monkeypatch):
    presets = [f"ConfigGroup,Laser,{name},Lasers,State,{state}" for state, name in enumerate(("Off", "488", "561"))]
    microscope, _ = rig(*presets, "ConfigGroup,System,Startup,Lasers,State,1")

    def line():
        return microscope.core.getState("Lasers")

    microscope.set_up_light(dark_preset=("Laser", "Off"))
    assert (line(), microscope.light.present_preset("Laser")) == (0, "488")
    assert set(during_a_stack(microscope, line)) == {1}
    Channels(microscope, [Channel(group="Laser", config="561")]).switch("561")
    assert line() == 0
    assert set(during_a_stack(microscope, line)) == {2}
    at_the_exit = at_release(monkeypatch, line)
    microscope.close()
    assert at_the_exit == [0]


@needs_adapters
def test_a_channel_that_chooses_and_opens_another_shutter_is_switched_in_the_dark(rig):
    microscope, _ = rig("ConfigGroup,Channel,red,Core,Shutter,B", "ConfigGroup,Channel,red,B,State,1")
    channels = Channels(microscope, [Channel(config="red")])
    channels.switch("red")
    assert open_shutters(microscope) == set()
    assert during_a_stack(microscope, lambda: open_shutters(microscope))[0] == {"B"}
    channels.restore()
    assert (microscope.core.getShutterDevice(), open_shutters(microscope)) == ("A", set())


@needs_adapters
def test_a_shutdown_preset_leaves_no_shutter_open_and_its_move_is_told_before_and_after(rig, monkeypatch):
    microscope, told = rig("ConfigGroup,System,Shutdown,A,State,1", "ConfigGroup,System,Shutdown,Z,Position,80")
    assert "that stage moves when the microscope is closed" in microscope.check(PLAN)[0]
    at_the_exit = at_release(monkeypatch, lambda: open_shutters(microscope))
    microscope.close()
    assert at_the_exit == [set()]
    assert told == ["The Shutdown preset has moved Z from 0.0 to 80.0 µm."]


def test_light_that_a_shutdown_preset_switches_on_by_another_device_is_put_out():
    microscope = Microscope(SMALL)
    microscope.warn = (told := []).append
    controller = GenericDevice()
    controller.register_property("Park", default_value="", setter=lambda *_: microscope.core.setShutterOpen(True))
    microscope.core.loadPyDevice("Controller", controller)
    microscope.core.initializeDevice("Controller")
    microscope.core.defineConfig("System", "Shutdown", "Controller", "Park", "Yes")
    microscope.close()
    assert not microscope.simulator.shutter_open
    assert "preset switched the light on" in told[0]


def test_no_image_is_read_before_one_is_snapped(monkeypatch):
    """In software trigger mode, an Andor camera would wait 10 s for it, with the light on."""
    calls = []
    with Microscope(SMALL) as microscope:
        for name in ("snapImage", "getImage"):
            real = getattr(microscope.core, name)
            monkeypatch.setattr(microscope.core, name, lambda name=name, real=real: (calls.append(name), real())[1])
        list(microscope.scan(replace(PLAN, stacks=2)))
        snap(microscope)
    assert calls == ["snapImage", "getImage"] * 13


@pytest.fixture
def two_cameras(rig):
    presets = [f"ConfigGroup,Port,{port},Core,Camera,{label}" for port, label in (("left", "Cam"), ("right", "Other"))]
    microscope, _ = rig(*presets, devices="Device,Other,DemoCamera,DCam")
    return microscope, Channels(microscope, [Channel(group="Port", config=port) for port in ("left", "right")])


@needs_adapters
def test_a_gain_ramp_turns_the_camera_that_a_preset_has_chosen(two_cameras):
    microscope, channels = two_cameras
    channels.switch("right")

    def gains():
        return [float(microscope.core.getProperty(camera, "Gain")) for camera in ("Cam", "Other")]

    idle, in_use = np.transpose(during_a_stack(microscope, gains, replace(PLAN, ramp=Ramp("gain", 0, 5))))
    assert (set(idle), in_use.tolist()) == ({0}, [5, 4, 3, 2, 1, 0])


@needs_adapters
def test_a_pixel_size_that_is_handed_over_holds_for_one_camera(two_cameras):
    microscope, channels = two_cameras
    lines = pixel_size.hand_over(microscope.core, [], 0.11, 0.11, 0)
    assert any(line.endswith("Core,Camera,Cam") for line in lines)
    assert microscope.pitch_um == pytest.approx(0.11)
    channels.switch("right")
    assert microscope.pitch_um is None


def lag(monkeypatch, step_um, says_busy):
    """The simulated focus then comes nearer by one step each time that it is asked where it is."""
    targets = []
    move = Focus.set_position_um

    def position(focus):
        here = focus._confocal.position_um
        move(focus, np.clip(targets[-1] if targets else here, here - step_um, here + step_um))
        return focus._confocal.position_um

    monkeypatch.setattr(Focus, "set_position_um", lambda _, position_um: targets.append(position_um))
    monkeypatch.setattr(Focus, "get_position_um", position)
    if says_busy:
        monkeypatch.setattr(Focus, "busy", lambda focus: bool(targets) and focus._confocal.position_um != targets[-1])


def test_every_stack_waits_for_a_stage_that_is_never_busy(monkeypatch, depths):
    plan = ScanPlan(2, 9, 0.5, stacks=3)
    lag(monkeypatch, 0.5, says_busy=False)
    with Microscope(SMALL) as microscope:
        assert all(stack.complete for stack in microscope.scan(plan))
    assert depths == pytest.approx(3 * list(plan.positions_um[::-1]))


def test_a_stack_is_not_taken_if_the_stage_has_not_come_back(monkeypatch, depths):
    monkeypatch.setattr(motion, "ARRIVAL_S", 0)
    with Microscope(SMALL) as microscope:
        stacks = microscope.scan(replace(PLAN, stacks=2))
        assert next(stacks).complete
        monkeypatch.setattr(Focus, "set_position_um", lambda *_: None)
        assert "has stopped at 2.00 µm" in next(stacks).fault
    assert depths == DOWNWARDS


def test_a_move_may_take_longer_than_the_cores_timeout(monkeypatch, depths):
    lag(monkeypatch, 0.05, says_busy=True)
    with Microscope(SMALL) as microscope:
        microscope.core.setTimeoutMs(20)
        started = time.monotonic()
        microscope.move_focus(8)
        assert time.monotonic() - started > 0.02
        (stack,) = microscope.scan(PLAN)
    assert stack.complete
    assert depths == pytest.approx(DOWNWARDS)


def test_a_device_that_stays_busy_holds_up_no_stack_and_no_channel():
    class Busy(GenericDevice):
        def busy(self):
            return True

    with Microscope(SMALL) as microscope:
        microscope.core.loadPyDevice("Heater", Busy())
        microscope.core.initializeDevice("Heater")
        microscope.core.setTimeoutMs(20)
        Channels(microscope, [Channel(group="Light", config="Sharp")]).switch("Sharp")
        assert [stack.complete for stack in microscope.scan(replace(PLAN, stacks=2))] == [True, True]


@needs_adapters
def test_the_offset_of_an_autofocus_is_refused_as_the_focus_stage(rig):
    microscope, _ = rig("Property,Core,Focus,TIPFSOffset", devices="Device,TIPFSOffset,DemoCamera,DStage")
    with pytest.raises(MicroscopeError, match="TIPFSOffset is the offset of an autofocus"):
        next(microscope.scan(PLAN))
    assert microscope.position_um == 0


@needs_adapters
@pytest.mark.parametrize(("choice", "locked_in_a_stack"), [("keep", True), ("suspend", False)])
def test_a_piezo_scans_beside_a_focus_lock_if_the_user_allows_it(rig, choice, locked_in_a_stack):
    microscope, _ = rig("Property,Core,AutoFocus,Lock", devices="Device,Lock,DemoCamera,DAutoFocus")
    core = microscope.core
    microscope.move_focus(1)
    core.enableContinuousFocus(True)
    with pytest.raises(MicroscopeError, match="`keep` or `suspend`"):
        microscope.check(PLAN)
    microscope.set_up_stage(focus_lock=choice)
    assert microscope.focus_range_um([PLAN]) == pytest.approx((2 if locked_in_a_stack else 1, 3))
    assert set(during_a_stack(microscope, core.isContinuousFocusEnabled)) == {locked_in_a_stack}
    assert core.isContinuousFocusEnabled()
    assert microscope.position_um == pytest.approx(2 if locked_in_a_stack else 1)


def test_a_run_up_takes_up_backlash_in_the_dark_and_counts_as_part_of_the_range(monkeypatch, depths):
    moves = []
    move = Focus.set_position_um
    with Microscope(replace(SMALL, backlash_um=0.6)) as microscope:
        list(microscope.scan(PLAN))
        assert np.diff(depths) == pytest.approx([0, 0, 0, -0.2, -0.2])
        depths.clear()
        microscope.set_up_stage(run_up_um=0.9)
        assert microscope.focus_range_um([PLAN]) == (2, 3.9)
        lit = microscope.core.getShutterOpen
        monkeypatch.setattr(Focus, "set_position_um", lambda *given: (moves.append((given[1], lit())), move(*given)))
        list(microscope.scan(replace(PLAN, stacks=2)))
    assert np.diff(np.reshape(depths, (2, -1))) == pytest.approx(np.full((2, 5), -0.2))
    assert (min(moves)[0], max(moves)) == (2, (3.9, False))


@pytest.mark.parametrize("sequenced", [False, True])
@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_camera_that_raises_is_quoted(monkeypatch, sequenced):
    frame = SimulatedConfocal.frame

    def overheat(confocal):
        if confocal.frames == 3:
            raise RuntimeError("DRV_TEMPERATURE_DRIFT (20040)")
        return frame(confocal)

    monkeypatch.setattr(SimulatedConfocal, "frame", overheat)
    with Microscope(replace(SMALL, sequenceable=sequenced)) as microscope:
        (stack,) = microscope.scan(PLAN)
        assert not microscope.simulator.shutter_open
    assert (len(stack.planes), stack.sequenced) == (3, sequenced)
    assert "DRV_TEMPERATURE_DRIFT (20040)" in stack.fault


def test_a_property_that_can_only_be_written_is_taken_at_its_word():
    turned = []
    wheel = GenericDevice()
    wheel.register_property("Dye", default_value="green", setter=lambda _, dye: turned.append(dye))
    with Microscope(SMALL) as microscope:
        microscope.core.loadPyDevice("Wheel", wheel)
        microscope.core.initializeDevice("Wheel")
        microscope.core.defineConfig("Channel", "red", "Wheel", "Dye", "red")
        channels = Channels(microscope, [Channel(config="red")])
        channels.switch("red")
        channels.restore()
    assert turned == ["red", "green"]
