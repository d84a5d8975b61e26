"""However a program ends, the shutter closes and the Shutdown preset runs."""

import signal
import subprocess
import sys
import threading
from dataclasses import replace

import pytest
from pymmcore_plus.experimental.unicore import GenericDevice

from acqlive_devices import MicroscopeError, ScanPlan, configuration, deadline, exits
from acqlive_devices.microscope import Microscope
from acqlive_devices.sim import Simulation
from acqlive_devices.sim.devices import Focus, Shutter
from waiting import LONGEST_WAIT_S

LIT = Simulation(pixels=(48, 48), depth_um=12, quirks=("startup-light",))
PLAN = ScanPlan(2, 4, 0.2)
CONFIG = """Device,Cam,DemoCamera,DCam
Device,Z,DemoCamera,DStage
Device,Lamp,DemoCamera,DWheel
Property,Core,Initialize,1
Property,Core,Camera,Cam
Property,Core,Focus,Z
ConfigGroup,System,Startup,Lamp,State,1
ConfigGroup,System,Shutdown,Lamp,State,0
"""
needs_adapters = pytest.mark.skipif(configuration.demo_folder() is None, reason="no demo adapters for this platform")
switched = []


class Laser(GenericDevice):
    def __init__(self):
        super().__init__()
        self.register_property("Output", default_value="Off", setter=lambda _, value: switched.append(value))
        self.register_property("Broken", default_value="", setter=lambda *_: 1 / 0)


def python_laser(tmp_path, *more):
    switched.clear()
    lines = [
        f"#py pyDevice,Laser,{__name__},Laser",
        CONFIG,
        "#py ConfigGroup,System,Startup,Laser,Output,On",
        *more,
        "#py ConfigGroup,System,Shutdown,Laser,Output,Off",
    ]
    (path := tmp_path / "scope.cfg").write_text("\n".join(lines))
    return path


def test_startup_lights_the_laser_the_shutter_is_closed_for_every_long_move_and_shutdown_ends_it(monkeypatch):
    light_at_moves = []
    move = Focus.set_position_um
    with Microscope(LIT) as microscope:
        confocal = microscope.simulator
        monkeypatch.setattr(
            Focus, "set_position_um", lambda *given: (light_at_moves.append(confocal.shutter_open), move(*given))
        )
        assert confocal.laser_on
        assert not confocal.shutter_open
        microscope.core.setConfig("System", "Startup")
        next(microscope.scan(PLAN))
    assert light_at_moves[:3] == [False] * 3
    assert not confocal.laser_on
    microscope.close()  # a second time does no harm


@needs_adapters
def test_both_presets_reach_a_device_of_an_adapter(tmp_path, monkeypatch):
    (tmp_path / "scope.cfg").write_text(CONFIG)
    at_release = []
    microscope = Microscope(tmp_path / "scope.cfg")
    core = microscope.core
    unload = core.unloadAllDevices
    monkeypatch.setattr(core, "unloadAllDevices", lambda: (at_release.append(core.getState("Lamp")), unload()))
    assert core.getState("Lamp") == 1
    microscope.close()
    assert at_release == [0]


@needs_adapters
def test_shutdown_runs_when_startup_fails_halfway(tmp_path):
    with pytest.raises(MicroscopeError, match="Startup preset"):
        Microscope(python_laser(tmp_path, "#py ConfigGroup,System,Startup,Laser,Broken,1"))
    assert switched[-2:] == ["On", "Off"]


@needs_adapters
def test_a_shutdown_setting_that_fails_is_shouted_about_and_holds_up_no_other(tmp_path):
    microscope = Microscope(python_laser(tmp_path, "#py ConfigGroup,System,Shutdown,Laser,Broken,1"))
    with pytest.raises(MicroscopeError, match=r"THE LASER MAY BE ON.*Laser: Broken"):
        microscope.close()
    assert switched[-2:] == ["On", "Off"]


def test_closing_a_windows_console_stops_the_scan_and_puts_the_light_out(monkeypatch):
    raised = []
    monkeypatch.setattr(exits, "CONSOLE_GRACE_S", 0)
    monkeypatch.setattr(signal, "raise_signal", raised.append)
    with Microscope(LIT) as microscope:
        assert not exits.on_console_event(0)  # Ctrl-C
        assert microscope.simulator.laser_on
        (stack,) = microscope.scan(
            replace(PLAN, stacks=3), on_plane=lambda row, _: row == 7 and exits.on_console_event(2)
        )
        assert not microscope.simulator.laser_on
        assert not microscope.simulator.shutter_open
    assert len(stack.planes) == 4
    assert raised == [signal.SIGINT]


def test_a_camera_that_blocks_is_given_up_on_with_its_planes_kept_and_the_light_out(give_up_on):
    with Microscope(replace(LIT, fault="block", fault_frame=4)) as microscope:
        confocal = microscope.simulator
        give_up_on(confocal, 3)
        (stack,) = microscope.scan(PLAN)
        assert not confocal.shutter_open
    assert not confocal.laser_on
    assert len(stack.planes) == 3
    assert "camera has not answered" in stack.fault


def test_a_shutter_that_never_answers_is_shouted_about(monkeypatch):
    answer = threading.Event()
    microscope = Microscope(LIT)
    monkeypatch.setattr(Shutter, "set_open", lambda *_: answer.wait())
    stuck = ("the shutter", "a device")
    monkeypatch.setattr(deadline.Watchdog, "allowed_s", lambda self, stopping: 0 if self.who in stuck else 1e3)
    with pytest.raises(MicroscopeError, match=r"THE LASER MAY BE ON.*does not answer"):
        microscope.close()
    answer.set()
    assert not microscope.simulator.laser_on


def test_a_stop_shortens_the_wait_and_a_slow_device_is_told_of(monkeypatch):
    clock = iter(range(0, 10**6, 2))
    monkeypatch.setenv(deadline.PATIENCE, "20")
    monkeypatch.setattr(deadline, "monotonic", lambda: next(clock))
    monkeypatch.setattr(deadline, "POLL_S", 0.001)
    stop, never = threading.Event(), threading.Event()
    told = []
    with pytest.raises(MicroscopeError, match="The camera has not answered for 8 s"):
        deadline.Watchdog(never, "the camera").run(never.wait, stop, lambda text: (told.append(text), stop.set()))
    never.set()
    assert told == ["The camera has not answered for 6 s. acqlive stops waiting after 20 s."]


SCRIPT = """
import atexit, os, signal, sys, threading, time
from acqlive_devices import ScanPlan, deadline
from acqlive_devices.microscope import Microscope
from acqlive_devices.sim import Simulation

atexit.register(lambda: print(confocal.laser_on, confocal.shutter_open))
faults = {"quirks": ("startup-light",), "fault": "block", "fault_frame": 3}
microscope = Microscope(Simulation(pixels=(32, 32), depth_um=6, **faults))
confocal = microscope.simulator

def terminate():
    while confocal.frames < 2:
        time.sleep(0.01)
    os.kill(os.getpid(), signal.SIGTERM)

def allowed_s(watchdog, stopping):
    return 0 if stopping or (watchdog.who == "a device" and confocal.frames) else 600

deadline.Watchdog.allowed_s = allowed_s
threading.Thread(target=terminate, daemon=True).start()
list(microscope.scan(ScanPlan(2, 4, 0.2)))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="this signal is POSIX")
@pytest.mark.thorough
def test_a_script_without_a_with_block_ends_dark_on_sigterm_though_its_camera_blocks():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, timeout=LONGEST_WAIT_S)
    assert done.stdout == "False False\n"
    assert done.returncode != 0
