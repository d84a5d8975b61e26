import threading
from dataclasses import replace

import numpy as np
import pytest

from acqlive_devices import MicroscopeError, ScanPlan
from acqlive_devices.microscope import Microscope
from acqlive_devices.sim import SimulatedConfocal, Simulation
from acqlive_devices.sim.devices import Camera, Focus, Shutter

SMALL = Simulation(pixels=(48, 48), depth_um=12)
PLAN = ScanPlan(2, 4, 0.2)


@pytest.fixture(params=[True, False], ids=["sequenced", "stepped"])
def microscope(request):
    with Microscope(replace(SMALL, sequenceable=request.param)) as microscope:
        microscope.core.setExposure(2)
        yield microscope


def spy(monkeypatch, owner, method, fail_at=None):
    """Record the arguments of a device's method, and make one call of it raise."""
    calls, real = [], getattr(owner, method)

    def recorded(self, *arguments):
        calls.append(arguments[0] if arguments else (self.position_um, self.shutter_open))
        if len(calls) == fail_at:
            raise RuntimeError("the cable fell out")
        return real(self, *arguments)

    monkeypatch.setattr(owner, method, recorded)
    return calls


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("sequenced", [True, False])
@pytest.mark.parametrize("order", ["deep-to-shallow", "shallow-to-deep"])
def test_stacks_are_stored_shallowest_first_whatever_the_scan(monkeypatch, direction, sequenced, order):
    plan = ScanPlan(2 * direction, 4 * direction, 0.2, order=order)
    frames = spy(monkeypatch, SimulatedConfocal, "frame")
    with Microscope(replace(SMALL, focus_direction=direction, sequenceable=sequenced)) as microscope:
        assert microscope.check(plan) == []
        (stack,) = microscope.scan(plan)
        expected = [microscope.simulator.light(depth) for depth in np.linspace(2, 4, 11)]
    step = -1 if order == "deep-to-shallow" else 1
    assert frames == [(position, True) for position in plan.positions_um[::step]]
    assert stack.complete
    assert stack.sequenced == sequenced
    assert tuple(stack.positions_um) == plan.positions_um
    assert (step * np.diff(stack.times_s) > 0).all()
    likeness = np.corrcoef(stack.planes.reshape(11, -1), np.reshape(expected, (11, -1)))[:11, 11:]
    assert likeness.argmax(axis=1).tolist() == list(range(11))


def test_deep_to_shallow_gives_the_flatter_brightness_profile():
    def unevenness(order):
        with Microscope(Simulation(pixels=(128, 128), bleaching_per_s=0.2)) as microscope:
            microscope.core.setProperty("Laser", "Power", 100)
            microscope.core.setProperty("Camera", "Gain", 440)
            (stack,) = microscope.scan(ScanPlan(4, 24, 0.4, order=order))
        profile = stack.planes.mean(axis=(1, 2))
        return profile.std() / profile.mean()

    assert unevenness("deep-to-shallow") < 0.6 * unevenness("shallow-to-deep")


def test_the_focus_never_leaves_the_range_not_even_to_go_back(monkeypatch, microscope):
    microscope.core.setPosition(-50)
    moves = spy(monkeypatch, Focus, "set_position_um")
    stacks = list(microscope.scan(ScanPlan(0, 10, 6, stacks=2)))
    assert [len(stack.planes) for stack in stacks] == [2, 2]
    assert set(moves) == {0, 6}


def test_the_shutter_opens_once_a_stack_and_is_closed_between(monkeypatch, microscope):
    switches = spy(monkeypatch, Shutter, "set_open")
    for _ in microscope.scan(replace(PLAN, stacks=3)):
        assert not microscope.simulator.shutter_open
    assert switches == [True, False] * 3
    assert microscope.core.getAutoShutter()


def test_stacks_keep_to_the_interval(microscope):
    starts = [stack.times_s.min() for stack in microscope.scan(replace(PLAN, stacks=3, interval_s=0.4))]
    assert (np.array(starts) >= [0, 0.4, 0.8]).all()


def test_a_cancel_keeps_the_planes_taken_and_closes_the_shutter(microscope, hold_sequence):
    hold_sequence(9)
    cancel, plan = threading.Event(), ScanPlan(0, 10, 0.05, stacks=3)
    (stack,) = microscope.scan(plan, cancel=cancel, on_plane=lambda plane, _: plane == 197 and cancel.set())
    assert not stack.complete
    assert stack.fault is None
    assert not microscope.simulator.shutter_open
    assert len(stack.planes) >= 4
    assert tuple(stack.positions_um) == plan.positions_um[-len(stack.planes) :]
    assert next(microscope.scan(PLAN)).complete


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
@pytest.mark.parametrize(("device", "method"), [(Camera, "snap"), (Focus, "set_position_um")])
def test_a_device_error_ends_the_series_with_an_incomplete_stack(monkeypatch, microscope, device, method):
    spy(monkeypatch, device, method, fail_at=6)
    (stack,) = microscope.scan(replace(PLAN, stacks=3))
    assert not stack.complete
    assert f"at plane {len(stack.planes) + 1} of 11" in stack.fault
    assert not microscope.simulator.shutter_open
    assert next(microscope.scan(PLAN)).complete


def test_a_frame_dropped_within_a_sequence_is_not_passed_off(monkeypatch):
    real = Camera.start_sequence
    monkeypatch.setattr(Camera, "start_sequence", lambda self, count, buffer: real(self, count - 1, buffer))
    with Microscope(SMALL) as microscope:
        (stack,) = microscope.scan(PLAN)
    assert len(stack.planes) == 10
    assert not stack.complete
    assert "focus positions may be wrong" in stack.fault


@pytest.mark.parametrize("lost", [5, 12], ids=["within a stack", "the first of the next"])
def test_a_stepped_frame_that_is_lost_is_taken_again_and_not_filled_with_the_one_before(lost):
    with Microscope(replace(SMALL, sequenceable=False, fault="drop", fault_frame=lost)) as microscope:
        planes = np.concatenate([stack.planes for stack in microscope.scan(replace(PLAN, stacks=2))])
        assert microscope.simulator.frames == 23
    assert len(np.unique(planes, axis=0)) == 22


def test_a_last_frame_that_lands_as_the_camera_stops_is_kept(monkeypatch):
    with Microscope(SMALL) as microscope:
        core = microscope.core
        count, running, looks = core.getRemainingImageCount, core.isSequenceRunning, []

        def late_count():
            while running():
                pass
            looks.append(count())
            return 0 if looks.count(1) == 1 else count()

        monkeypatch.setattr(core, "getRemainingImageCount", late_count)
        (stack,) = microscope.scan(PLAN)
    assert stack.complete
    assert stack.fault is None


def test_a_callback_that_raises_is_a_fault(microscope):
    (stack,) = microscope.scan(PLAN, on_plane=lambda *_: 1 / 0)
    assert "division by zero" in stack.fault
    assert not microscope.simulator.shutter_open


def test_a_shutter_that_refuses_once_is_asked_again(monkeypatch, microscope):
    spy(monkeypatch, Shutter, "set_open", fail_at=2)
    (stack,) = microscope.scan(PLAN)
    assert stack.fault is None
    assert not microscope.simulator.shutter_open


def test_a_stuck_shutter_is_shouted_about_and_the_stack_is_kept(microscope):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Shutter, "get_open", lambda _: microscope.simulator.frames > 0)
        (stack,) = microscope.scan(replace(PLAN, stacks=2))
    assert stack.complete
    assert "THE LASER MAY BE ON" in stack.fault


def test_ends_that_contradict_the_stage_get_a_warning(microscope):
    assert "mirrored" in microscope.check(ScanPlan(4, 2, 0.2))[0]


def test_a_configuration_without_a_camera_is_refused(microscope):
    microscope.core.setCameraDevice("")
    with pytest.raises(MicroscopeError, match="no camera"):
        microscope.check(PLAN)
