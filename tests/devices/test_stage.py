"""Focus stages as real ones are: without a trigger cable, without a sensor, slow, short, or far away."""

import threading
from dataclasses import replace
from itertools import cycle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from acqlive_devices import MicroscopeError, ScanPlan, motion, stage
from acqlive_devices.microscope import Microscope
from acqlive_devices.sim import SimulatedConfocal, Simulation
from acqlive_devices.sim.devices import Focus

SMALL = Simulation(pixels=(48, 48), depth_um=12)
PLAN = ScanPlan(2, 4, 0.2)
DOWNWARDS = list(PLAN.positions_um[::-1])


@pytest.fixture
def depths(monkeypatch):
    """Where the focus truly was at each frame."""
    seen = []
    frame = SimulatedConfocal.frame
    monkeypatch.setattr(SimulatedConfocal, "frame", lambda self: (seen.append(self.position_um), frame(self))[1])
    monkeypatch.setattr(motion, "ARRIVAL_S", 0)
    return seen


def test_a_stage_that_only_says_it_can_be_sequenced_is_stepped(depths):
    with Microscope(replace(SMALL, quirks=("no-trigger-cable",))) as microscope:
        assert "step by step until a rehearsal" in microscope.check(PLAN)[0]
        (stack,) = microscope.scan(PLAN)
    assert stack.complete
    assert not stack.sequenced
    assert depths == DOWNWARDS


def test_the_user_can_switch_sequences_off():
    with Microscope(SMALL) as microscope:
        microscope.set_up_stage(sequence="off")
        assert not next(microscope.scan(PLAN)).sequenced
        with pytest.raises(MicroscopeError, match="auto, on or off"):
            microscope.set_up_stage(sequence="yes")


@pytest.mark.parametrize("open_loop", [(), ("open-loop",)], ids=["sensor", "no sensor"])
@pytest.mark.parametrize("cable_out_at", [1, 11 + 6])
def test_a_sequence_that_the_stage_does_not_follow_is_marked_and_stepped_through_anew(depths, open_loop, cable_out_at):
    with Microscope(replace(SMALL, quirks=open_loop, fault="trigger", fault_frame=cable_out_at)) as microscope:
        microscope.set_up_stage(sequence="on")
        *sound, spoilt, first, second = microscope.scan(replace(PLAN, stacks=2 + (cable_out_at > 11)))
        assert microscope.stage_setup.follows_sequence is False
    assert [stack.complete and stack.sequenced for stack in sound] == [True] * (cable_out_at > 11)
    assert len(spoilt.planes) == 11
    assert not spoilt.complete
    assert np.isnan(spoilt.positions_um).all()
    assert "trigger cable" in spoilt.fault
    assert [(stack.complete, stack.sequenced) for stack in (first, second)] == [(True, False)] * 2
    assert depths[-22:] == DOWNWARDS * 2


def test_a_stage_that_steps_after_each_frame_is_seen_to_follow(depths, monkeypatch):
    def start_sequence(focus):
        focus._armed = cycle(focus._loaded)
        focus.set_position_um(next(focus._armed))

    monkeypatch.setattr(Focus, "start_sequence", start_sequence)
    with Microscope(SMALL) as microscope:
        focus = microscope.core._pydevices["Focus"]
        trigger = focus.trigger
        frame = SimulatedConfocal.frame
        monkeypatch.setattr(focus, "trigger", lambda: None)
        monkeypatch.setattr(SimulatedConfocal, "frame", lambda self: (frame(self), trigger())[0])
        (stack,) = microscope.scan(PLAN)
    assert stack.complete
    assert depths == DOWNWARDS


def test_a_stack_longer_than_the_stages_memory_is_sequenced_in_parts(depths, monkeypatch):
    monkeypatch.setattr(Focus, "get_sequence_max_length", lambda _: 6)
    with Microscope(SMALL) as microscope:
        (stack,) = microscope.scan(PLAN)
    assert stack.complete
    assert stack.sequenced
    assert depths == DOWNWARDS


@pytest.mark.parametrize("sequenced", [True, False])
@pytest.mark.parametrize("reach", [(0, 3.5), (2.5, 9), (5, 9)])
def test_ends_that_the_stage_stops_short_of_are_found_before_any_light(depths, sequenced, reach):
    with Microscope(replace(SMALL, focus_range_um=reach, sequenceable=sequenced)) as microscope:
        (stack,) = microscope.scan(PLAN)
    assert "Choose shallow and deep positions within its range" in stack.fault
    assert depths == []


def test_ends_beyond_a_stated_range_are_refused_without_a_move():
    with Microscope(SMALL) as microscope:
        microscope.core._pydevices["Focus"].register_property("Position (um)", default_value=0.0, limits=(0, 100))
        assert microscope.check(ScanPlan(90, 100, 1)) == []
        with pytest.raises(MicroscopeError, match="focus stage is 0 to 100"):
            microscope.check(ScanPlan(90, 110, 1))


def test_a_stage_that_is_never_busy_gets_its_settling_time(depths):
    with Microscope(replace(SMALL, settling_s=0.03, sequenceable=False)) as microscope:
        microscope.set_up_stage(settle_s=0.05)
        next(microscope.scan(PLAN))
        with pytest.raises(MicroscopeError, match=r"settling time must be between .* seconds"):
            microscope.set_up_stage(settle_s=30)
    assert depths == DOWNWARDS


@pytest.mark.parametrize(("direction", "way"), [(1, "towards the sample"), (-1, "away from the sample")])
def test_a_long_move_is_announced_in_time_to_stop_it(direction, way):
    cancel = threading.Event()
    told = []
    with Microscope(replace(SMALL, focus_direction=direction)) as microscope:
        microscope.move_focus(-288)
        microscope.warn = lambda text: (told.append(text), cancel.set())
        stacks = list(microscope.scan(PLAN, cancel=cancel))
        assert microscope.position_um == -288
    assert [len(stack.planes) for stack in stacks] == [0]
    assert told == [
        f"The focus will move by 290 µm, from -288.0 to 2.0 µm, {way}. It starts in 5 s, unless you stop it."
    ]


@given(st.floats(-1e4, 1e4), st.floats(-20, 20), st.integers(1, 200), st.sampled_from([0.1, 0.2, -0.25, 0.3]))
def test_a_plan_counted_from_the_present_focus_keeps_its_planes_and_is_no_long_move(here, shallow, steps, step):
    plan = ScanPlan(shallow, shallow + steps * step, abs(step))
    moved = plan.shifted(here)
    assert np.array(moved.positions_um) - here == pytest.approx(plan.positions_um, abs=1e-3)
    assert stage.long_move(here, (moved.shallow_um, moved.deep_um), 1) is None


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("autofocus", "autofocus is on"),
        ("stage", "no longer the focus stage"),
        ("magnifier", "pixel pitch is no longer valid"),
    ],
)
def test_a_change_between_stacks_ends_the_series_before_the_next_move(depths, change, message):
    simulation = replace(SMALL, quirks=("nosepiece", "magnifier"), fault="autofocus", fault_frame=99)
    with Microscope(simulation) as microscope:
        stacks = microscope.scan(replace(PLAN, stacks=3))
        assert next(stacks).fault is None
        if change == "autofocus":
            microscope.simulator.frames = 99
        else:
            microscope.core.setConfig(
                *{"stage": ("Focus drive", "Nosepiece"), "magnifier": ("Magnifier", "1.6x")}[change]
            )
        (last,) = stacks
        assert microscope.core.getPosition("Nosepiece") == 3000
    assert message in last.fault
    assert depths == DOWNWARDS


def test_what_is_known_of_one_stage_does_not_pass_to_another():
    with Microscope(replace(SMALL, quirks=("nosepiece",))) as microscope:
        microscope.stated_focus_direction = -1
        microscope.core.setConfig("Focus drive", "Nosepiece")
        assert microscope.focus_direction == 0
        microscope.core.setConfig("Focus drive", "Piezo")
        assert microscope.focus_direction == -1
