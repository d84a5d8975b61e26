import json
import threading
from itertools import product

import numpy as np
import pytest
import tifffile

import acqlive
from acqlive import Knob, Microscope, MicroscopeError, Ramp, Simulation, set_gain_and_offset
from acqlive_devices.configuration import demo_folder
from acqlive_devices.live import snap
from acqlive_devices.sim import SimulatedConfocal

SAMPLE = {"pixels": (256, 256), "depth_um": 8}


@pytest.fixture
def microscope():
    with Microscope(Simulation(**SAMPLE)) as microscope:
        yield microscope


def fills_the_range(frame, top):
    low, high = np.quantile(frame, [0.0005, 0.9995])
    return (high - low) / top >= 0.8 and max(np.mean(frame == 0), np.mean(frame == top)) < 0.0005


@pytest.mark.parametrize("sample", [{}, {"arrangement": "dilute"}, {"arrangement": "gel"}, {"dark": True}], ids=str)
def test_from_any_start_ten_frames_fill_the_range(sample):
    rng = np.random.default_rng(1)
    starts = [*product((300, 1100), (-25, 25)), *rng.uniform((300, -25), (1100, 25), (5, 2))]
    with Microscope(Simulation(**SAMPLE | sample)) as microscope:
        confocal = microscope.simulator
        for confocal.gain_v, confocal.offset_percent in starts:
            confocal.laser_percent = power = float(rng.choice([4, 20, 100]))
            confocal.bit_depth, powers = int(rng.choice([8, 12, 16])), []
            result = set_gain_and_offset(microscope, 3, on_frame=lambda _: powers.append(confocal.laser_percent))  # noqa: B023
            assert result.reached
            assert confocal.position_um == 3
            assert not confocal.shutter_open
            assert result.frames == len(powers) <= 10
            assert {*powers, confocal.laser_percent} == {power}
            assert confocal.gain_v == result.gain
            assert confocal.offset_percent == result.offset
            assert fills_the_range(snap(microscope), 2**confocal.bit_depth - 1)


def test_it_keeps_to_the_users_limit_and_says_that_light_is_lacking(microscope):
    microscope.knobs.assign("gain", Knob("Camera", "Gain", "V", highest=650))
    microscope.knobs.set("laser", 2)
    gains = []
    result = set_gain_and_offset(microscope, 3, on_frame=lambda _: gains.append(microscope.simulator.gain_v))
    assert not result.reached
    assert max(gains) == 650
    assert microscope.simulator.laser_percent == 2
    assert "gain is at its limit" in result.message


def test_without_an_offset_the_gain_alone_is_set(microscope):
    microscope.knobs.assign("offset", None)
    microscope.knobs.set("gain", 900)
    result = set_gain_and_offset(microscope, 3)
    assert result.reached
    assert result.offset is None
    assert microscope.simulator.offset_percent == 3


@pytest.mark.parametrize("why", ["dark", "cancelled", "fault"])
def test_the_knobs_are_put_back_when_nothing_can_be_learned(microscope, monkeypatch, why):
    confocal, cancel = microscope.simulator, threading.Event()
    confocal.gain_v, confocal.laser_percent = 320.0, 0.0 if why == "dark" else 20.0
    upset = {"cancelled": cancel.set, "fault": lambda: monkeypatch.setattr(SimulatedConfocal, "light", None)}
    on_frame = lambda _: confocal.gain_v > 320 and upset.get(why, lambda: None)()  # noqa: E731
    if why == "fault":
        with pytest.raises(TypeError):
            set_gain_and_offset(microscope, 3, on_frame=on_frame)
    else:
        result = set_gain_and_offset(microscope, 3, cancel=cancel, on_frame=on_frame)
        assert not result.reached
        assert "were not changed" in result.message
    assert confocal.gain_v == 320
    assert confocal.offset_percent == 3
    assert not confocal.shutter_open


@pytest.mark.parametrize("offset", [3, -25])
@pytest.mark.parametrize("pattern", [0, 40], ids=["even", "a pattern of its own"])
def test_without_light_the_gain_never_rises(microscope, monkeypatch, offset, pattern):
    confocal = microscope.simulator
    confocal.laser_on, confocal.offset_percent = False, float(offset)
    gains = []
    frame = SimulatedConfocal.frame
    columns = (pattern * (1 + np.sin(np.arange(256) / 9))).astype(np.uint16)
    monkeypatch.setattr(SimulatedConfocal, "frame", lambda self: (gains.append(self.gain_v), frame(self) + columns)[1])
    result = set_gain_and_offset(microscope, 3)
    assert max(gains) == 600
    assert "No particles" in result.message
    assert (confocal.gain_v, confocal.offset_percent) == (600, offset)


@pytest.mark.skipif(demo_folder() is None, reason="no demo adapters for this platform")
def test_a_gain_that_does_nothing_or_has_no_limits_is_pointed_out():
    with Microscope("demo") as microscope:
        assert "does not change with the gain" in set_gain_and_offset(microscope).message
        assert microscope.knobs.read("gain").value == 0
        microscope.knobs.assign("gain", Knob("Camera", "Offset"))
        with pytest.raises(MicroscopeError, match="states no limits"):
            set_gain_and_offset(microscope)


def test_acquire_sets_them_under_the_light_of_the_shallowest_plane(microscope, scheduler, tmp_path):
    microscope.knobs.set("gain", 1000)
    request = {"shallow": 3, "deep": 4, "step": 0.2, "diameter": 2, "scheduler": scheduler, "auto_gain": True}
    (result,) = acqlive.acquire(
        microscope, out=tmp_path, ramp=Ramp("laser", 8, 8.1), note="<b>", method="centroid", **request
    )
    assert fills_the_range(tifffile.imread(result.stack_path)[0], 4095)
    record = json.loads((tmp_path / "session.json").read_text())
    assert float(record["devices"]["properties"]["Camera"]["Gain"]) == microscope.simulator.gain_v
    assert record["note"] == "<b>"
    assert record["plan"]["ramp"] == {"role": "laser", "shallow": 8, "deep": 8.1}
    assert microscope.simulator.laser_percent == 20
    with pytest.raises(MicroscopeError, match="gain ramp"):
        acqlive.acquire(microscope, out=tmp_path / "other", ramp=Ramp("gain", 500, 600), **request)
