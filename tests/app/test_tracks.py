"""Tracks against the simulator's true paths. Most tables are made from the truth, which takes no fit."""

import json
import shutil
from contextlib import closing
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import acqlive
from acqlive import FileError, Simulation
from acqlive.files.table_file import table_to_csv
from acqlive.results.tracks import follower
from acqlive.results.tracks.charts import track_charts
from acqlive.results.tracks.figures import of_the_scatter
from acqlive.results.tracks.tracker import Tracker
from tracks import NOISE_UM, imaged, score, tabled

FIELD = {"pixels": (128, 128), "depth_um": 15}
FLUID = Simulation(volume_fraction=0.4, **FIELD)
GLASS = Simulation(**FIELD)
LEAST_RIGHT = 0.995


def tracked(series, **choices):
    return acqlive.track(series.folder, warn=lambda _: None, **choices)


def kinds(tracks):
    return [finding.kind for finding in tracks.findings]


def gaussian(size_um):
    return lambda rng, shape: rng.normal(0, size_um, shape)


def assert_true_to(series, tracks, lags=3):
    found = score(series, tracks)
    assert min(found["right"], found["made"]) >= LEAST_RIGHT
    assert found["msd"][:lags] == pytest.approx(1, abs=0.05)


def edit_table(series, index, change):
    path = series.folder / f"particles/{index:04d}.csv"
    path.write_bytes(table_to_csv(change(acqlive.read_table(path))))


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return tabled(FLUID, tmp_path_factory.mktemp("fluid"), 0.15)


@pytest.fixture
def fluid(original, tmp_path):
    return replace(original, folder=shutil.copytree(original.folder, tmp_path / "run"))


def test_a_drifting_fluid_has_its_true_links_drift_and_msd(fluid):
    tracks = tracked(fluid)
    assert_true_to(fluid, tracks)
    assert tracks.findings == ()
    assert tracks.lag_s == [10, 20, 30, 40, 50]
    assert tracks.drift_um[-1] == pytest.approx([0.25, 1.5, -2], abs=0.08)
    assert tracks.scatter is None
    assert np.sum(list(tracks.msd_by_axis_um2.values()), axis=0) == pytest.approx(tracks.msd_um2, rel=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("diffusion", [0.002, 0])
def test_from_images_the_links_and_the_msd_are_true_and_an_arrested_sample_bears_out_the_ellipsoids(
    diffusion, tmp_path
):
    sample = replace(FLUID, pixels=(96, 96), diffusion_um2_s=diffusion, drift_um_s=(0.05, -0.08), seed=5)
    series = imaged(sample, tmp_path, stacks=3, planes=44, wait_s=6)
    tracks = tracked(series)
    if diffusion:
        assert_true_to(series, tracks, lags=2)
    else:
        assert score(series, tracks)["right"] >= LEAST_RIGHT
        assert 0.75 < tracks.scatter.ratio < 1.25
        assert abs(tracks.msd_um2[0]) < tracks.noise_floor_um2 / 2


@pytest.mark.parametrize(
    "sample",
    [Simulation("crystal", **FIELD), Simulation("crystal", polydispersity=0, **FIELD), Simulation("gel", **FIELD)],
    ids=["crystal", "crystal of one size", "gel"],
)
def test_a_jump_of_several_diameters_is_drift(sample, tmp_path):
    series = tabled(sample, tmp_path, 0, stacks=2, drift_um=(1, -4, 3), steps=gaussian(0.08))
    tracks = tracked(series)
    assert tracks.drift_um[1] == pytest.approx([1, -4, 3], abs=0.03)
    assert score(series, tracks)["right"] == 1


def test_the_noise_floor_is_that_of_the_ellipsoids_and_is_taken_off(tmp_path):
    """The spheres move no more than their errors, so that half of the raw MSD is noise.

    Nothing drifts, or some would end at a face, where their ellipsoids are larger.
    """
    series = tabled(GLASS, tmp_path, 0, drift_um=(0, 0, 0), steps=gaussian(0.004))
    tracks = tracked(series)
    assert tracks.noise_floor_um2 == pytest.approx(2 * np.sum(NOISE_UM**2), rel=0.05)
    assert tracks.msd_um2[0] == pytest.approx(3 * 0.004**2, abs=3 * tracks.msd_error_um2[0])
    assert tracks.raw_msd_um2[0] == pytest.approx(tracks.msd_um2[0] + tracks.noise_floor_um2, rel=1e-3)
    assert tracks.non_gaussian[2] == pytest.approx(0, abs=0.1)
    floor = track_charts(tracks)[0].curves[-1]
    assert (floor.name, set(floor.y)) == ("noise floor", {tracks.noise_floor_um2})


def test_only_free_diffusion_is_given_a_coefficient(fluid, tmp_path):
    free = tracked(tabled(GLASS, tmp_path / "free", 0, steps=gaussian(0.06)))
    assert free.diffusion_um2_s == pytest.approx(0.06**2 / 2 / 10, rel=0.1)
    colliding = tracked(fluid)
    assert colliding.msd_um2[3] < 0.85 * 4 * colliding.msd_um2[0]
    assert colliding.diffusion_um2_s is None


def test_fast_and_slow_spheres_give_their_non_gaussian_parameter(tmp_path):
    def steps(rng, shape):
        return rng.normal(0, 1, shape) * np.where(np.arange(shape[0]) % 5, 0.03, 0.12)[:, None]

    series = tabled(GLASS, tmp_path, 0, steps=steps)
    tracks = tracked(series)
    variances = np.array([0.03] * 4 + [0.12]) ** 2
    assert tracks.non_gaussian[0] == pytest.approx(np.mean(variances**2) / variances.mean() ** 2 - 1, rel=0.15)
    assert_true_to(series, tracks)


@pytest.mark.parametrize(("claimed", "words"), [(1, "agrees with"), (0.5, "too small"), (2, "are larger")])
def test_an_arrested_sample_tests_the_ellipsoids(claimed, words, tmp_path):
    series = tabled(GLASS, tmp_path, 0, stacks=4, drift_um=(0, 0.05, 0.02))
    for index in range(4):
        edit_table(series, index, lambda table: table.assign(**(claimed**2 * table.filter(like="cov_"))))
    scatter = tracked(series).scatter
    assert scatter.ratio == pytest.approx(1 / claimed, rel=0.06)
    assert words in of_the_scatter(scatter)
    assert (abs(scatter.inside_68 - 0.683) < 0.04) == (claimed == 1)


def test_the_radii_link_steps_that_distance_alone_cannot(tmp_path):
    series = tabled(FLUID, tmp_path / "sized", 0.42, stacks=3)
    assert_true_to(series, tracked(series), lags=1)
    for index in range(3):
        edit_table(series, index, lambda table: table.assign(radius=np.nan, radius_error=np.nan))
    assert tracked(series).wrong_links > 5 * tracked(tabled(FLUID, tmp_path / "again", 0.42, stacks=3)).wrong_links


@pytest.mark.parametrize(("polydispersity", "step_um"), [(0.04, 0.6), (0.01, 0.5)])
def test_links_that_are_unsure_are_told_of_with_about_their_true_share(polydispersity, step_um, tmp_path):
    series = tabled(replace(FLUID, polydispersity=polydispersity, pixels=(192, 192)), tmp_path, step_um, stacks=3)
    tracks = tracked(series)
    assert "unsure_links" in kinds(tracks)
    assert 0.5 < tracks.wrong_links / tracks.links / (1 - score(series, tracks, of_whole_spheres=True)["right"]) < 2


@pytest.mark.parametrize("step_um", [0.8, 1.0])
def test_stacks_too_far_apart_are_refused_with_an_interval_that_does(step_um, tmp_path):
    refused = tracked(tabled(FLUID, tmp_path / "slow", step_um, stacks=3))
    assert (kinds(refused), refused.msd_um2, refused.table_path) == (["too_far"], [], None)
    assert f"an interval of {refused.suggested_interval_s:g} s" in refused.findings[0].text
    faster = tabled(FLUID, tmp_path / "fast", step_um * np.sqrt(refused.suggested_interval_s / 10), stacks=3)
    assert_true_to(faster, tracked(faster), lags=1)


@pytest.mark.parametrize("arrangement", ["glass", "crystal"])
def test_another_sample_is_not_linked(arrangement, tmp_path):
    one, other = (tabled(Simulation(arrangement, seed=seed, **FIELD), tmp_path / str(seed), 0, 2) for seed in (1, 2))
    edit_table(one, 1, lambda _: acqlive.read_table(other.folder / "particles/0001.csv"))
    assert "do not show the same particles" in tracked(one).findings[0].text


@pytest.mark.parametrize("polydispersity", [0, 0.02])
def test_radii_that_err_by_more_than_they_state_do_not_spoil_sure_links(polydispersity, tmp_path):
    """All are off by three times their errors, and one in two hundred by 100 nm."""
    series = tabled(replace(GLASS, polydispersity=polydispersity), tmp_path, 0, stacks=3, steps=gaussian(0.03))
    rng = np.random.default_rng(1)

    def spoilt(table):
        errors = rng.normal(0, 3 * table["radius_error"]) + 0.1 * (rng.random(len(table)) < 0.005)
        return table.assign(radius=table["radius"] + errors)

    for index in range(3):
        edit_table(series, index, spoilt)
    tracks = tracked(series)
    assert tracks.findings == ()
    assert_true_to(series, tracks, lags=2)


def test_spheres_that_are_too_fast_among_slow_ones_are_told_of(tmp_path):
    def steps(rng, shape):
        return rng.normal(0, 1, shape) * np.where(np.arange(shape[0]) % 8, 0.02, 3)[:, None]

    assert kinds(tracked(tabled(replace(FLUID, volume_fraction=0.2), tmp_path, 0, 3, steps=steps))) == ["lost"]


@pytest.mark.parametrize("mishap", ["missing", "empty", "damaged"])
def test_a_missing_or_bad_stack_is_passed_over(fluid, mishap):
    if mishap == "missing":
        for path in fluid.folder.glob("particles/0002.*"):
            path.unlink()
    elif mishap == "empty":
        edit_table(fluid, 2, lambda table: table[:0])
    else:
        (fluid.folder / "particles/0002.csv").write_text("spoilt")
    tracks = tracked(fluid)
    assert tracks.stacks == [0, 1, 3, 4, 5]
    assert tracks.lag_s == [10, 20, 30, 40, 50]
    assert kinds(tracks) == ([] if mishap == "missing" else ["left_out"])
    assert_true_to(fluid, tracks)


def test_a_sphere_that_one_stack_missed_keeps_its_number(fluid):
    whole = tracked(fluid).table.query("flags == ''").groupby("particle").filter(lambda rows: len(rows) == 6)
    gone = whole.query("frame == 2").iloc[0]
    edit_table(fluid, 2, lambda table: table[table["x"] != gone["x"]])
    table = tracked(fluid).table
    assert list(table[table["particle"] == gone["particle"]]["frame"]) == [0, 1, 3, 4, 5]


@settings(max_examples=4)
@given(order=st.permutations(range(4)))
def test_the_order_in_which_stacks_return_does_not_matter(original, order):
    session = acqlive.open_session(original.folder)
    stacks = [replace(stack, result=None) for stack in session.stacks[:4]]
    with closing(Tracker(session.settings)) as live, closing(Tracker(session.settings)) as at_once:
        for index in order:
            stacks[index] = session.stacks[index]
            tracks = live.update(stacks)
        expected = at_once.update(stacks)
    assert tracks == expected
    assert all(np.array_equal(tracks.particles[index], expected.particles[index]) for index in range(4))


def test_a_new_stack_is_linked_to_its_neighbour_alone(original, monkeypatch):
    session = acqlive.open_session(original.folder)
    link = follower.link
    calls = []
    monkeypatch.setattr(follower, "link", lambda *pair: calls.append(None) or link(*pair))
    with closing(Tracker(session.settings)) as tracker:
        for count in range(1, 5):
            tracker.update(session.stacks[:count])
    assert len(calls) == 3


def test_without_times_the_lags_count_stacks_until_an_interval_is_given(fluid):
    for path in fluid.folder.glob("particles/*.json"):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"time_s": None}))
    tracks = tracked(fluid)
    assert (tracks.lag_s, tracks.lag_stacks[:2], kinds(tracks)) == (None, [1, 2], ["no_times"])
    assert tracked(fluid, interval=3).lag_s[:2] == [3, 6]


def test_a_method_without_ellipsoids_has_no_noise_floor_and_says_so(fluid):
    for index in range(6):
        edit_table(fluid, index, lambda table: table.assign(**(np.nan * table.filter(regex="cov_|radius"))))
    tracks = tracked(fluid)
    assert (tracks.noise_floor_um2, kinds(tracks)) == (None, ["no_ellipsoids"])
    assert_true_to(fluid, tracks)


def test_the_command_prints_json_and_never_replaces_a_table_that_was_edited(fluid, command, capsys):
    assert command("track run --json") == 0
    printed = json.loads(capsys.readouterr().out)
    assert len(printed["lag_s"]) == len(printed["msd_um2"]) == 5
    assert 0 < printed["noise_floor_um2"] < printed["msd_um2"][0]
    assert command("track run") == 0
    assert "MSD (µm²)" in capsys.readouterr().out
    with (fluid.folder / "tracks.csv").open("a") as file:
        file.write("my note\n")
    assert command("track run") == 1
    assert "exists already" in capsys.readouterr().err
    assert command("track run --out other.csv") == 0
    assert (fluid.folder / "tracks.csv").read_text().endswith("my note\n")


def test_the_command_fails_if_nothing_can_be_linked(tmp_path, command, capsys):
    tabled(FLUID, tmp_path, 1.5, stacks=2)
    assert command("track session --json") == 1
    printed = capsys.readouterr()
    assert json.loads(printed.out)["msd_um2"] == []
    assert "too far apart" in printed.err
    (tmp_path / "session/particles/0001.csv").unlink()
    with pytest.raises(FileError, match="needs two stacks"):
        acqlive.track(tmp_path / "session")


def test_every_export_carries_the_particle_numbers(fluid):
    gsd = pytest.importorskip("gsd.hoomd")
    assert "particle" not in pd.read_csv(acqlive.export(fluid.folder))
    table = tracked(fluid).table
    assert not table.duplicated(["frame", "particle"]).any()
    last = table.query("frame == 5")["particle"].tolist()
    paths = {
        name: acqlive.export(fluid.folder, name, overwrite=True) for name in ("csv", "parquet", "xyz", "gsd", "napari")
    }
    assert pd.read_csv(paths["csv"])["particle"].equals(table["particle"])
    assert pd.read_parquet(paths["parquet"])["particle"].equals(table["particle"])
    assert pd.read_csv(paths["napari"] / "0005.csv")["particle"].tolist() == last
    rows = [line.split() for line in paths["xyz"].read_text().splitlines()[-len(last) :]]
    assert [(int(row[0]) - 1, int(row[-1])) for row in rows] == list(zip(last, last, strict=True))
    with gsd.open(paths["gsd"]) as trajectory:
        assert trajectory[5].log["particles/particle"].tolist() == last


def test_the_report_has_the_dynamics(fluid):
    page = acqlive.report(fluid.folder).read_text("utf-8")
    titles = "Mean squared displacement", "Non-Gaussian parameter", "Drift between stacks"
    assert all(f'alt="{title}"' in page for title in titles)
