"""Whole experiments on the simulator: positions, channels, schedules and tiles."""

import json
import time
import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import useq
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import cKDTree

import acqlive
from acqlive import FileError, LocateSettings, Microscope, MicroscopeError, Session, Simulation
from acqlive.files.stage_position import StagePosition
from acqlive.results.stitching import Tile, stitch
from acqlive.runs.plans.plan_files import read_sequence
from acqlive.runs.rehearsal import Rehearsal
from acqlive_analysis.table import flagged, particle_table, positions
from acqlive_devices import motion, scanner
from acqlive_devices.sim import SimulatedConfocal

DIAMETERS = {"green": 2.0, "red": 1.4}
DYES = Simulation(
    other_diameters_um=(1.4,),
    colours=tuple(DIAMETERS),
    volume_fraction=0.4,
    pixels=(64, 64),
    depth_um=10,
    width_um=30,
    stage_turn_deg=92,
    stage_mirrored=True,
)
PLACES = [{"x": 1, "y": 2, "z": 2}, {"x": -6, "y": 4, "z": 2.5}]
PLAN = useq.MDASequence(
    time_plan={"interval": 0, "loops": 2},
    stage_positions=PLACES,
    channels=[{"config": "green", "exposure": 10}, {"config": "red", "exposure": 25, "z_offset": 0.2}],
    z_plan={"above": 5, "below": 0, "step": 0.25},
)
pytestmark = pytest.mark.filterwarnings("ignore:The stage's axes are not calibrated", "ignore:The stacks form 4 series")
KEYS = [(position, channel, time) for time in (0, 1) for position in (0, 1) for channel in DIAMETERS]


@pytest.fixture
def frames(monkeypatch):
    """What the simulator was set to at each frame."""
    seen = []
    frame = SimulatedConfocal.frame

    def noted(confocal):
        names = ("position_um", "xy_um", "colour", "exposure_ms", "laser_percent")
        seen.append({name: getattr(confocal, name) for name in names})
        return frame(confocal)

    monkeypatch.setattr(SimulatedConfocal, "frame", noted)
    return seen


def keys(stacks):
    return [(stack.position, stack.channel, stack.time_point) for stack in stacks]


def quickly(config, out, scheduler, **choices):
    choices = {"mda": PLAN, "diameter": DIAMETERS, "method": "centroid"} | choices
    return acqlive.acquire(config, out=out, scheduler=scheduler, **choices)


def test_each_position_and_channel_is_taken_as_planned_and_its_spheres_are_found(frames, scheduler, tmp_path):
    with Microscope(DYES) as microscope:
        confocal = microscope.simulator
        results = quickly(microscope, tmp_path, scheduler, method="joint", ramp_laser={"red": (20, 30)})
        assert (confocal.colour, confocal.exposure_ms, confocal.laser_percent) == ("green", 20, 20)
        assert keys(results) == KEYS
        for result, first in zip(results, frames[::21], strict=True):
            place = PLACES[result.position]
            is_red = result.channel == "red"
            shallow_um = place["z"] + 0.2 * is_red
            wanted = shallow_um + 5, (place["x"], place["y"]), result.channel, *((25, 30) if is_red else (10, 20))
            assert tuple(first.values()) == wanted
            assert (result.stage.x_um, result.stage.y_um) == (place["x"], place["y"])
            confocal.xy_um = first["xy_um"]
            truth = confocal.truth(shallow_um)
            true = positions(truth[truth["species"] == is_red])
            whole = true[np.minimum(true, np.array(result.quality.size_um) - true).min(axis=1) > 1]
            assert len(whole) > 5
            assert cKDTree(positions(result.table)).query(whole)[0].max() < 0.1
    session = acqlive.open_session(tmp_path)
    assert {name: settings.diameter for name, settings in session.channel_settings.items()} == DIAMETERS
    assert [(series.position, series.channel) for series in acqlive.track(tmp_path).series] == [
        key[:2] for key in KEYS[:4]
    ]


@pytest.mark.thorough
def test_a_sessions_own_plan_takes_the_same_stacks_again(frames, scheduler, tmp_path):
    quickly(DYES, tmp_path / "first", scheduler, ramp_laser={"red": (20, 30)})
    first = frames.copy()
    frames.clear()
    saved = useq.MDASequence.from_file(tmp_path / "first/plan.useq.json")
    assert [event.z_pos for event in saved] == pytest.approx([frame["position_um"] for frame in first])
    quickly(DYES, tmp_path / "second", scheduler, mda=tmp_path / "first")
    assert frames == first


def test_every_move_is_announced_and_every_change_is_made_in_the_dark(monkeypatch, scheduler, tmp_path):
    changes = []

    def noted(confocal, name, value):
        if name in ("xy_um", "colour", "position_um") and getattr(confocal, name, value) != value:
            changes.append((name, value, confocal.shutter_open))
        object.__setattr__(confocal, name, value)

    with Microscope(DYES) as microscope:
        microscope.set_up_stage(run_up_um=0.5)
        monkeypatch.setattr(SimulatedConfocal, "__setattr__", noted, raising=False)
        session = Session(microscope, PLAN, {"green": LocateSettings(2, "centroid")}, tmp_path, scheduler=scheduler)
        assert changes == []
        with session:
            assert {result.channel for result in session.results()} == {"green"}
    said = " ".join(session.announcement)
    assert "between 2 and 8.2 µm" in said
    assert "x from -6 to 1 µm, and y from 2 to 4 µm" in said
    assert "red (not analysed)" in said
    focus = [value for name, value, _ in changes if name == "position_um"]
    assert (min(focus), max(focus)) == (2, 8.2)
    assert {value for name, value, _ in changes if name == "xy_um"} == {(1, 2), (-6, 4)}
    assert not any(lit for name, _, lit in changes if name != "position_um")
    assert session.estimate.total_bytes == 8 * 21 * 64 * 64 * 2
    assert session.estimate.total_s == pytest.approx(4 * 21 * 0.035)
    assert acqlive.resume(tmp_path, scheduler) == []


@pytest.mark.parametrize(
    ("fault", "words", "kept"),
    [("xy-stage", "XY stage failed on its way to x = -6.0", 2), ("filter", "Colour reports green, and not red", 1)],
)
def test_a_failed_move_or_preset_ends_the_run_and_keeps_its_stacks(
    monkeypatch, scheduler, tmp_path, fault, words, kept
):
    monkeypatch.setattr(motion, "ARRIVAL_S", 0)
    with Microscope(replace(DYES, fault=fault, fault_frame=10)) as microscope, warnings.catch_warnings(action="ignore"):
        with pytest.raises(MicroscopeError, match=words):
            quickly(microscope, tmp_path, scheduler)
        assert (microscope.simulator.shutter_open, microscope.simulator.frames) == (False, 21 * kept)
    stacks = acqlive.open_session(tmp_path).stacks
    assert keys(stacks) == KEYS[:kept]
    assert all(stack.result.particles for stack in stacks)


@pytest.mark.parametrize(
    ("plan", "words"),
    [
        ({"channels": ["green", "blue"]}, "no preset 'blue'"),
        ({"stage_positions": [{"x": 1, "y": 2}]}, "no z to start from"),
        ({"axis_order": "tpzc"}, "z is not the fastest axis"),
        ({"metadata": {"acqlive": {"channels": {"red": {"ramp_laser": (20, 200)}}}}}, "In the channel red"),
    ],
)
def test_a_plan_that_cannot_be_taken_is_refused_before_anything_moves(scheduler, tmp_path, plan, words):
    with Microscope(DYES) as microscope:
        with pytest.raises(MicroscopeError, match=words):
            quickly(microscope, tmp_path / "run", scheduler, mda=PLAN.replace(**plan), diameter=2)
        confocal = microscope.simulator
        assert (confocal.position_um, confocal.xy_um, confocal.frames, confocal.colour) == (0, (0, 0), 0, "green")
    assert not (tmp_path / "run/session.json").exists()


def test_resume_analyses_each_channel_with_its_own_settings(scheduler, tmp_path):
    before = quickly(DYES, tmp_path, scheduler)
    tables = [result.table for result in before]
    for result in before[2:4]:
        for path in result.table_path.parent.parent.glob(f"*/{result.index:04d}.*"):
            if not path.name.endswith(".ome.tif"):
                path.unlink()
    resumed = sorted(acqlive.resume(tmp_path, scheduler), key=lambda result: result.index)
    assert keys(resumed) == KEYS[2:4]
    for result in resumed:
        pd.testing.assert_frame_equal(result.table, tables[result.index])
        assert result.stage == before[result.index].stage


@pytest.mark.parametrize(
    ("when", "due_s"),
    [
        ({"times": "10 min, 1 h, 3 h"}, [600, 3600, 10800]),
        ({"stacks": 4, "interval": 1000, "until": 7000}, [0, 1000, 3000, 7000]),
    ],
)
def test_each_stack_of_an_uneven_schedule_is_taken_when_it_is_due(monkeypatch, scheduler, tmp_path, when, due_s):
    due = []
    skipped_s = []
    wait = scanner.Scanner.wait

    def skip_the_wait(self, interval_s, **named):
        skipped_s.append(interval_s or 0)
        going_on = wait(self, interval_s, **named)
        due.append(self._turn - self._origin)
        return going_on

    clock = SimpleNamespace(perf_counter=lambda: time.perf_counter() + sum(skipped_s), sleep=time.sleep)
    monkeypatch.setattr(scanner, "time", clock)
    monkeypatch.setattr(scanner.Scanner, "wait", skip_the_wait)
    results = quickly(DYES, tmp_path, scheduler, mda=None, shallow=2, deep=5, step=0.25, diameter=2, **when)
    assert len(results) == len(due_s)
    assert np.diff(due) == pytest.approx(np.diff(due_s))
    assert due[0] >= due_s[0]


def test_the_command_runs_a_plan_from_a_file_and_says_first_what_it_will_do(command, capsys, scheduler, tmp_path):
    (tmp_path / "night.yaml").write_text(PLAN.replace(time_plan={"interval": 0.1, "loops": 2}).yaml())
    options = f"--diameter green=2 --diameter red=1.4 --method centroid --scheduler {scheduler}"
    assert command(f"acquire --config sim --mda night.yaml {options} --out run", DYES) in (0, None)
    said = " ".join("".join(capsys.readouterr()).split())
    for words in ("8 stacks of 21 x 64 x 64", "2 positions", "2 channels: green, red", "longer than the interval"):
        assert words in said
    session = acqlive.open_session(tmp_path / "run")
    assert keys(session.stacks) == KEYS
    assert session.channel_settings["red"] == LocateSettings(1.4, "centroid")
    assert json.loads((tmp_path / "run/session.json").read_text())["experiment"]["channels"]["red"]["exposure_ms"] == 25
    assert read_sequence(tmp_path / "run").sizes["p"] == 2


@pytest.mark.parametrize(("turn_deg", "mirrored"), [(0, False), (92, True), (-151, False)])
def test_test_moves_show_how_the_stage_lies_against_the_camera(turn_deg, mirrored):
    sample = replace(DYES, pixels=(96, 96), stage_turn_deg=turn_deg, stage_mirrored=mirrored)
    with Microscope(sample) as microscope:
        confocal = microscope.simulator
        microscope.move_focus(4)
        record = acqlive.calibrate_stage(microscope)
        assert (confocal.xy_um, confocal.shutter_open) == ((0, 0), False)
        confocal.xy_um = (3, 1)
        assert np.array(record.axes) @ confocal._carried()[1:] == pytest.approx([-1, -3], abs=0.02)


def test_test_moves_of_a_stage_that_does_not_carry_the_sample_are_refused(monkeypatch):
    monkeypatch.setattr(SimulatedConfocal, "_carried", lambda _: np.zeros(3))
    with Microscope(DYES) as microscope:
        microscope.move_focus(4)
        with pytest.raises(MicroscopeError, match="do not follow the XY stage"):
            acqlive.calibrate_stage(microscope)


@pytest.mark.thorough
def test_tiles_export_as_one_set_of_particles_in_the_stages_frame(command, scheduler, tmp_path):
    sample = replace(DYES, pixels=(96, 96))
    grid = {"grid_plan": {"rows": 2, "columns": 2, "overlap": 35}, "stage_positions": PLACES[:1], "time_plan": None}
    truth = SimulatedConfocal(sample).truth(2)
    with Microscope(sample) as microscope, pytest.warns(UserWarning, match="`acqlive.calibrate_stage`"):
        quickly(
            microscope,
            tmp_path / "run",
            scheduler,
            mda=PLAN.replace(channels=["green"], **grid),
            diameter=2,
            method="joint",
        )
    with pytest.raises(FileError, match="cannot be joined"):
        acqlive.export(tmp_path / "run", "csv", stitch=True)
    with Microscope(sample) as microscope:
        microscope.move_focus(4)
        axes = np.array(acqlive.calibrate_stage(microscope).axes)
    assert command("export run --format csv --stitch --out tiles.csv") in (0, None)
    table = pd.read_csv(tmp_path / "tiles.csv")
    assert set(table["position"]) == {0, 1, 2, 3}
    assert not cKDTree(positions(table)).query_pairs(1.0)
    true = positions(truth[truth["species"] == 0])
    repeats = np.array([[0, y, x] for y in (-30, 0, 30) for x in (-30, 0, 30)])
    true = (true + repeats[:, None]).reshape(-1, 3)
    true[:, 1:] = (true[:, 1:] - 95 * 0.16 / 2) @ axes.T
    inside = true[(np.abs(true - [2.5, 2, 1]) < [1.5, 10.5, 10.5]).all(axis=1)]
    assert len(inside) > 50
    assert cKDTree(positions(table)).query(inside)[0].max() < 0.1
    assert cKDTree(true).query(positions(table[~flagged(table, "edge")]))[0].max() < 0.1


@given(st.integers(0, 10**6), st.floats(-180, 180), st.booleans(), st.floats(0, 0.8))
def test_each_sphere_of_overlapping_tiles_is_kept_once_though_the_stage_is_inexact(seed, angle, mirrored, stage_error):
    rng = np.random.default_rng(seed)
    sites = 2.0 * np.mgrid[0:5, -14:15, -14:15].reshape(3, -1).T
    spheres = (sites + rng.uniform(-0.45, 0.45, sites.shape))[rng.random(len(sites)) < 0.7]
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    axes = np.array([[cos, -sin], [sin, cos]]) * [1, -1 if mirrored else 1]
    size = np.array([8.0, 20, 20])
    tiles = []
    seen = np.zeros(len(spheres), bool)
    for position, middle in enumerate([(-6, -6), (-6, 6), (6, 6), (6, -6)]):
        own = np.column_stack([spheres[:, 0], (spheres[:, 1:] - middle) @ axes + 10])
        seen |= (inside := ((own > 0) & (own < size)).all(axis=1))
        y, x = middle + rng.uniform(-stage_error, stage_error, 2)
        table = particle_table(own[inside] + rng.normal(0, 0.01, own[inside].shape), {}, {})
        tiles.append(Tile.placed(position, table, size, StagePosition(x_um=x, y_um=y, focus_um=0, depth_um=0), axes, 0))
    joined = stitch(tiles, 1.1)
    found = positions(joined.table)
    assert (len(found), joined.unregistered) == (seen.sum(), [])
    assert cKDTree(spheres).query(found - found.mean(axis=0) + spheres[seen].mean(axis=0))[0].max() < 0.07


@pytest.mark.thorough
def test_backlash_is_named_by_the_verdict_measured_by_a_rehearsal_and_taken_up_by_a_run_up(scheduler, tmp_path):
    scan = {"mda": None, "shallow": 2, "deep": 8, "step": 0.2, "diameter": 2}
    sample = Simulation(pixels=(80, 80), depth_um=12, backlash_um=0.6)
    with Microscope(sample) as microscope:
        (result,) = quickly(microscope, tmp_path / "without", scheduler, **scan)
        assert "Planes 27, 28, 29, 30 are each at the same depth" in result.verdict
        microscope.move_focus(5)
        checks = {check.subject: check.text for check in Rehearsal(microscope).at_the_microscope()}
        assert microscope.stage_setup.backlash_um == pytest.approx(0.6, abs=0.05)
        assert "Set a run-up of" in checks["Backlash"]
    with acqlive.open_microscope(sample) as microscope:
        assert "µm of backlash" in microscope.check(acqlive.ScanPlan(2, 8, 0.2))[0]
        (result,) = quickly(microscope, tmp_path / "with", scheduler, run_up=1, **scan)
    assert "bad_plane" not in [finding.kind for finding in result.findings]
