"""Tables from other programs are tracked in the units that they state, and no unit is assumed."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import acqlive
from acqlive import FileError, Remedy
from acqlive.results.tracks.charts import track_charts
from acqlive.results.tracks.figures import track_figures
from motions import EXPERIMENTS, FLUID, Experiment, run

VOXEL = (0.25, 0.1, 0.1)


@pytest.fixture(scope="module")
def truth(tmp_path_factory):
    return run(Experiment(FLUID, times_s=(0, 10, 20, 40), size_um=(10, 24, 24)), tmp_path_factory.mktemp("fluid"))


@pytest.fixture
def table(truth):
    """Away from the origin, with frames from 1 and a gap."""
    parts = [
        each.assign(frame=1 + int(time) // 10, t=time) for each, time in zip(truth.tables, truth.times_s, strict=True)
    ]
    table = pd.concat(parts, ignore_index=True)[["frame", "t", "x", "y", "z"]]
    return table.assign(x=table["x"] - 500, z=table["z"] + 40)


def tracked(table, **choices):
    return acqlive.track(table, warn=lambda _: None, **choices)


def assert_true(tracks, truth):
    assert tracks.lag_s == [10, 20, 30, 40]
    assert tracks.msd_um2 == pytest.approx(truth.msd(tracks.lag_s), rel=0.06)


def test_a_dataframe_is_tracked_in_any_order_of_rows_and_is_not_changed(table, truth):
    table = table.sample(frac=1, random_state=1).assign(note="=mine", particle=7)
    before = table.copy()
    tracks = tracked(table, unit="um", time_unit="s")
    assert_true(tracks, truth)
    assert table.equals(before)
    assert [finding.kind for finding in tracks.findings] == ["no_ellipsoids"]
    assert tracks.table[["x", "note"]].to_numpy().tolist() == table[["x", "note"]].to_numpy().tolist()
    assert set(tracks.table["particle_as_given"]) == {7}
    assert tracks.table.groupby("particle")["x"].std().max() < 0.5
    assert (tracks.stacks, tracks.table_path) == ([1, 2, 3, 5], None)


@pytest.mark.parametrize(
    ("headings", "length", "time", "choices"),
    [
        (["Frame", "Time (ms)", "X (nm)", "Y (nm)", "Z (nm)"], 1e3, 1e3, {}),
        (["frame", "t_min", "x_um", "y_um", "z_um"], 1, 1 / 60, {}),
        (["frame", "time [s]", "xum", "yum", "zum"], 1, 1, {}),
        (["frame", "t / s", "Position X [µm]", "Position Y [µm]", "Position Z [µm]"], 1, 1, {"unit": "micron"}),
        (["frame", "t", "x", "y", "z"], 1e-3, 1 / 3600, {"unit": "mm", "time_unit": "h"}),
        (["frame", "t", "x", "y", "z"], 1 / np.array(VOXEL[::-1]), 99, {"voxel": VOXEL, "interval": 10}),
    ],
)
@pytest.mark.parametrize("form", [{}, {"sep": ";", "decimal": ",", "encoding": "cp1252"}], ids=["plain", "European"])
def test_units_are_read_from_the_headings_or_given(table, truth, tmp_path, headings, length, time, choices, form):
    table[["x", "y", "z"]] *= length
    table["t"] *= time
    table.set_axis(headings, axis=1).to_csv(tmp_path / "t.csv", index=False, **form)
    assert_true(tracked(tmp_path / "t.csv", **choices), truth)


def test_the_layouts_of_trackpy_trackmate_and_numpy_are_read(table, truth, tmp_path):
    in_pixels = table.assign(xum=table["x"], yum=table["y"], zum=table["z"], x=table["x"] / 0.1).set_index("frame")
    assert_true(tracked(in_pixels, interval=10), truth)
    headings = "FRAME,POSITION_T,POSITION_X,POSITION_Y,POSITION_Z\nFrame,T,X,Y,Z\n,(sec),(micron),(micron),(micron)\n"
    (tmp_path / "spots.csv").write_text(headings + table.to_csv(index=False, header=False, lineterminator="\n"))
    assert_true(tracked(tmp_path / "spots.csv"), truth)
    np.savetxt(tmp_path / "t.txt", table, header="frame t x y z")
    assert_true(tracked(tmp_path / "t.txt", unit="um", interval=10), truth)


def test_a_table_of_acqlives_own_needs_no_unit_and_keeps_its_ellipsoids_and_series(truth):
    own = acqlive.read_table(acqlive.export(truth.folder, overwrite=True))
    tracks = tracked(own)
    assert_true(tracks, truth)
    assert tracks.noise_floor_um2 == pytest.approx(tracked(truth.folder).noise_floor_um2, rel=0.1)
    both = tracked(pd.concat([own.assign(position=0), own.assign(position=3)]))
    assert [(each.position, each.msd_um2) for each in both.series] == [(0, tracks.msd_um2), (3, tracks.msd_um2)]
    assert both.table.groupby("particle")["position"].nunique().max() == 1


@pytest.mark.parametrize(
    "name", ["stuck layer, sheared", "monolayer", "settling onto a sediment", "gel, a quarter free"]
)
def test_bare_coordinates_give_the_msd_though_nothing_says_where_the_faces_are(name, tmp_path):
    truth = run(EXPERIMENTS[name], tmp_path)
    table = pd.concat([each.query("flags == ''").assign(frame=n) for n, each in enumerate(truth.tables)])
    tracks = tracked(table[["frame", "x", "y", "z"]], unit="um", interval=10)
    assert tracks.msd_um2[:2] == pytest.approx(truth.msd(tracks.lag_s[:2]), rel=0.06)
    assert [finding.kind for finding in tracks.findings] == ["no_ellipsoids"]
    assert tracks.drift_um[-1] == pytest.approx([0, 0, 0], abs=0.06)


@pytest.mark.filterwarnings("error")
@settings(max_examples=40)
@given(
    counts=st.lists(st.integers(1, 45), min_size=2, max_size=4),
    sides=st.tuples(*[st.sampled_from([0, 1, 30])] * 2),
    step=st.sampled_from([0, 0.01, 0.3, 20]),
    choices=st.sampled_from([{}, {"search_range": 0.1}, {"search_range": 50}, {"keep_flow": True}]),
    sized=st.booleans(),
)
def test_any_small_table_gets_an_msd_or_a_finding_and_no_particle_twice(counts, sides, step, choices, sized):
    rng = np.random.default_rng(sum(counts))
    sides = np.array([*sides, 30])
    paths = rng.uniform(0, sides, (45, 3)) + np.cumsum(rng.normal(0, step * (sides > 0), (4, 45, 3)), axis=0)
    radii = {"radius": rng.uniform(0.1, 0.2, 45)} if sized else {}
    frames = [pd.DataFrame(paths[n], columns=list("zyx")).assign(frame=n, **radii) for n in range(4)]
    table = pd.concat(frame[:count] for frame, count in zip(frames, [counts[0] + 1, *counts[1:]], strict=False))
    tracks = tracked(table, unit="um", interval=1, **choices)
    assert tracks.msd_um2 or {"too_few", "too_far"} & {finding.kind for finding in tracks.findings}
    assert not tracks.table.duplicated(["frame", "particle"]).any()
    json.dumps(tracks.record(), allow_nan=False)
    assert track_figures(tracks)
    assert all(chart.why_empty or np.isfinite(chart.y_range(0.3)).all() for chart in track_charts(tracks))


def test_a_table_in_one_plane_is_a_monolayer():
    rng = np.random.default_rng(1)
    paths = rng.uniform(0, 100, (400, 2)) + np.cumsum(rng.normal(0, 0.1, (8, 400, 2)), axis=0)
    table = pd.DataFrame(paths.reshape(-1, 2), columns=["x", "y"]).assign(z=0, frame=np.repeat(np.arange(8), 400))
    assert tracked(table, unit="um", interval=1).diffusion_um2_s == pytest.approx(0.005, rel=0.1)


@pytest.mark.parametrize(
    ("change", "choices", "words", "remedy"),
    [
        (lambda t: t, {"interval": 10}, "unit of x .* is not known", Remedy("unit", "um")),
        (lambda t: t, {"unit": "um"}, "unit of the time", Remedy("time_unit", "s")),
        (lambda t: t.drop(columns="t"), {"unit": "um"}, "no column t", Remedy("interval")),
        (lambda t: t.rename(columns={"x": "x (px)"}), {"interval": 1}, "in pixels", Remedy("voxel", ("Z", "Y", "X"))),
        (lambda t: t.rename(columns={"x": "x (nm)"}), {"unit": "um", "interval": 1}, "in nm, and not in um", None),
        (lambda t: t.rename(columns={"x": "x (inch)"}), {"interval": 1}, "its heading says inch", None),
        (
            lambda t: t.assign(t=5),
            {"unit": "um", "time_unit": "s"},
            "times in the table do not increase",
            Remedy("interval"),
        ),
        (lambda t: t.drop(columns="z"), {}, "no column z", None),
        (lambda t: t.assign(y=t["y"].mask(t.index == 4)), {}, "row 5 has no y", None),
        (lambda t: t.assign(frame=1), {"unit": "um", "interval": 1}, "needs at least two frames", None),
        (lambda t: pd.concat([t, t[:1]]), {"unit": "um", "interval": 1}, "same position", None),
    ],
)
def test_what_is_missing_or_wrong_is_asked_for(table, change, choices, words, remedy):
    with pytest.raises(FileError, match=words) as raised:
        tracked(change(table), **choices)
    assert raised.value.remedy == remedy


@pytest.mark.parametrize("cell", ["n/a", "inf", "x"])
def test_a_first_row_without_a_coordinate_is_not_taken_for_a_heading(table, tmp_path, cell):
    table.assign(x=[cell, *table["x"][1:]]).to_csv(tmp_path / "t.csv", index=False)
    with pytest.raises(FileError, match="row 1"):
        tracked(tmp_path / "t.csv", unit="um", interval=10)


def test_the_command_tracks_a_table_and_writes_only_what_is_asked_for(table, truth, tmp_path, command, capsys):
    table.assign(**{"=my, note": "@a"}).to_csv(tmp_path / "t.csv", index=False)
    assert command("track t.csv --interval 10") == 1
    assert "--unit um" in capsys.readouterr().err
    assert command("track t.csv --unit um --time-unit s --json") == 0
    assert json.loads(capsys.readouterr().out)["lag_s"] == [10, 20, 30, 40]
    assert [path.name for path in tmp_path.glob("*.*")] == ["t.csv"]
    assert command("track t.csv --unit um --interval 10 --out linked.csv") == 0
    linked = pd.read_csv(tmp_path / "linked.csv")
    assert set(linked["'=my, note"]) == {"'@a"}
    assert linked["x"].to_numpy() == pytest.approx(table["x"].to_numpy())
    assert command("track t.csv --unit um --interval 10 --out t.csv") == 1
    assert command("track t.csv --unit um --interval 10 --out t.csv --overwrite") == 1
    assert "particle" not in pd.read_csv(tmp_path / "t.csv")
