"""Experiments whose flow and own motion are known: the MSD, the flow, the populations, and what a paper needs."""

from contextlib import closing
from dataclasses import replace
from itertools import count

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import acqlive
from acqlive import Simulation
from acqlive.results.tracks import follower
from acqlive.results.tracks.charts import track_charts
from acqlive.results.tracks.figures import track_figures
from acqlive.results.tracks.motion.lags import Lag, pooled, stacks_back
from acqlive.results.tracks.motion.sums import Sums
from acqlive.results.tracks.tracker import Tracker
from motions import EXPERIMENTS, FLUID, Experiment, along_x, run
from tracks import NOISE_UM

SMALL = (10.0, 22.0, 22.0)
CAGED = Experiment(Simulation(), cage_um=(0.03, 0.03, 0.03), size_um=SMALL)


@pytest.fixture
def tried(tmp_path):
    folders = (tmp_path / str(number) for number in count())

    def truth_and_tracks(experiment, seed=1, **choices):
        truth = run(EXPERIMENTS.get(experiment, experiment), next(folders), seed)
        return truth, acqlive.track(truth.folder, warn=lambda _: None, **choices)

    return truth_and_tracks


def kinds(tracks):
    return [finding.kind for finding in tracks.findings]


def chart(tracks, title):
    return next(each for each in track_charts(tracks) if each.title == title)


def assert_own_msd(truth, tracks, lags=4, within=0.05):
    assert tracks.msd_um2[:lags] == pytest.approx(truth.msd(tracks.lag_s[:lags]), rel=within)
    assert len(tracks.msd_um2) >= lags


def in_steps(velocity):
    """A flow that changes: `velocity(centres, step)`. The simulation asks ten times for each stack."""
    calls = count()
    return lambda centres: velocity(centres, next(calls) // 10)


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_the_msd_is_that_of_the_own_motion(tried, name):
    truth, tracks = tried(name)
    assert_own_msd(truth, tracks)
    assert kinds(tracks) == (["ageing"] if name == "ageing" else [])
    flows = EXPERIMENTS[name].flow is not np.zeros_like
    assert (tracks.shear_rate_per_s is not None) == flows
    assert (tracks.populations is not None) == any(word in name for word in ("stuck", "free", "sediment"))


@pytest.mark.parametrize(
    "velocity",
    [
        lambda centres, step: along_x(0.01 * centres[:, 0] * (-1) ** step),
        lambda centres, step: along_x(0.01 * centres[:, 0] * (step == 3)),
        lambda centres, step: (2 < step < 6) * EXPERIMENTS["channel"].flow(centres),
        lambda centres, _: along_x(0.08 * centres[:, 0]),
        lambda centres, _: along_x(0.15 * (1 - (centres[:, 0] / 6.5 - 1) ** 2) * (1 - (centres[:, 1] / 18 - 1) ** 2)),
    ],
    ids=["oscillating shear", "one step of shear", "a pump that starts and stops", "four diameters a step", "a duct"],
)
def test_flows_that_change_or_are_fast_are_taken_off_too(tried, velocity):
    assert_own_msd(*tried(Experiment(FLUID, flow=in_steps(velocity))), lags=3)


@pytest.mark.thorough
def test_a_flow_too_slow_for_one_step_does_not_pile_up_in_a_long_run(tried):
    """It is a tenth of the rattling in a step, and would double the MSD at the last lags."""
    slow = replace(CAGED, times_s=tuple(range(129)), flow=lambda c: along_x(0.006 * (1 - (c[:, 0] / 5 - 1) ** 2)))
    truth, tracks = tried(slow)
    assert tracks.lag_s[-1] == 128
    assert tracks.msd_um2 == pytest.approx(truth.msd(tracks.lag_s), rel=0.15)


def test_two_stacks_cannot_tell_a_curved_flow_from_cooperative_motion_and_say_so(tried):
    assert kinds(tried(replace(EXPERIMENTS["channel"], times_s=(0, 10)))[1]) == ["two_stacks"]
    assert_own_msd(*tried(replace(EXPERIMENTS["channel"], times_s=(0, 10, 20))), lags=2)
    assert kinds(tried(replace(EXPERIMENTS["shear"], times_s=(0, 1)))[1]) == []


def test_the_shear_rate_is_a_result_and_the_flow_can_be_left_in(tried):
    _, tracks = tried("shear")
    assert tracks.shear_rate_per_s == pytest.approx([0, 0.1], abs=4 * max(tracks.shear_rate_error_per_s))
    assert max(tracks.shear_rate_error_per_s) < 0.001
    assert "curved" not in track_figures(tracks)["Shear rate"]
    x = chart(tracks, "Flow against depth").curves[0]
    assert (np.abs(x.y - 0.1 * x.x) < 4 * x.errors).all()
    truth, kept = tried("shear", keep_flow=True)
    depths = pd.concat(truth.tables).query("flags == ''")["z"]
    assert kept.msd_um2[0] - tracks.msd_um2[0] == pytest.approx(0.1**2 * depths.var(), rel=0.05)
    assert (kept.shear_rate_per_s, kinds(kept)) == (tracks.shear_rate_per_s, [])


def test_the_shear_rate_leaves_out_a_stuck_layer_and_other_flows_are_named(tried):
    tracks = tried("stuck layer, sheared")[1]
    assert tracks.shear_rate_per_s[1] == pytest.approx(0.01, abs=3 * tracks.shear_rate_error_per_s[1])
    assert tracks.drift_um[-1] == pytest.approx([0, 0, 0], abs=0.01)
    assert "curved" in track_figures(tried("channel")[1])["Shear rate"]
    across = tried("shear across the field")[1]
    assert across.flow.gradient_per_s[2][1] == pytest.approx(0.004, rel=0.02)
    assert track_figures(across)["Shear in the xy plane"].endswith("(x velocity along y)")


def test_settling_is_measured_against_the_sediment_and_without_one_may_be_a_drift(tried):
    tracks = tried(replace(EXPERIMENTS["settling onto a sediment"], drift_um_s=(0.01, 0, 0)))[1]
    assert tracks.settling_speed_um_s == pytest.approx(0.05, rel=0.03)
    assert "focus" not in track_figures(tracks)["Settling speed"]
    assert "or the focus drifts" in track_figures(tried("fluid")[1])["Settling speed"]
    assert tried("channel")[1].settling_speed_um_s is None


@pytest.mark.parametrize(("name", "diffusion"), [("stuck layer", 0.0005), ("gel, a quarter free", 0.004)])
def test_two_populations_get_their_share_and_the_mobile_their_own_msd(tried, name, diffusion):
    truth, tracks = tried(name)
    steps = truth.displacements(10)
    mobile = steps.any(axis=1)
    assert tracks.populations.arrested_share == pytest.approx(1 - mobile.mean(), abs=0.02)
    assert tracks.populations.mobile_msd_um2[0] == pytest.approx(3 * np.mean(steps[mobile] ** 2), rel=0.04)
    assert abs(tracks.populations.arrested_msd_um2[0]) < tracks.noise_floor_um2
    assert tracks.diffusion_um2_s == pytest.approx(diffusion, abs=3 * tracks.diffusion_error_um2_s)


def test_spheres_that_jump_now_and_then_are_one_population():
    rng = np.random.default_rng(1)
    sites = 3.0 * np.indices((5, 12, 12)).reshape(3, -1).T + rng.uniform(0, 0.5, (720, 3))
    jumps = np.cumsum(rng.normal(0, 0.25, (12, 720, 3)) * (rng.random((12, 720, 1)) < 0.04), axis=0)
    tracks = of_paths(sites + jumps + rng.normal(0, 0.01, jumps.shape), interval=1)
    assert tracks.populations is None
    assert tracks.non_gaussian[0] > 10


def test_a_monolayer_gets_its_diffusion_in_the_plane_and_keeps_its_motion_along_z(tried):
    _, tracks = tried("monolayer")
    assert tracks.monolayer
    assert tracks.diffusion_um2_s == pytest.approx(0.0005, abs=3 * tracks.diffusion_error_um2_s)
    assert tracks.msd_by_axis_um2["z"][0] == pytest.approx(2 * 0.08**2, rel=0.1)
    assert not tried("stuck layer")[1].monolayer


def test_a_drifting_crystal_is_linked_by_its_radii_and_a_perfect_one_says_that_it_cannot_be(tried):
    _, tracks = tried("drifting crystal")
    assert tracks.drift_um[-1] == pytest.approx([0, 70 * 0.072, 70 * 0.096], abs=0.02)
    grid = np.indices((8, 16, 16)).reshape(3, -1).T
    sites = 1.5 * grid[grid.sum(axis=1) % 2 == 0]
    paths = sites + np.random.default_rng(1).normal(0, 0.05, (3, *sites.shape))
    assert "lattice" in kinds(of_paths(paths, interval=1))


def test_growing_intervals_give_true_lags_and_gaussian_steps(tried):
    _, tracks = tried("growing intervals")
    assert tracks.lag_s[:8] == [1, 2, 3, 4, 6, 7, 8, 12]
    assert np.abs(tracks.non_gaussian).max() < 0.1


def test_intervals_that_grow_too_long_are_named(tried):
    _, tracks = tried(Experiment(FLUID, 0.001, times_s=(0, 1, 3, 10, 30, 4000), size_um=SMALL))
    assert (kinds(tracks), tracks.suggested_interval_s, tracks.lag_s[-1]) == (["too_far"], 20, 30)


@given(st.lists(st.floats(1, 30), min_size=1, max_size=25))
def test_no_lag_pools_times_that_differ_by_a_tenth(times):
    one = Sums(*[np.ones(1)] * 11)
    lags = pooled((), [Lag(time, time, time, one, 1) for time in times])
    assert sum(lag.histograms for lag in lags) == len(times)
    assert all(lag.shortest - 1e-9 <= lag.mean <= lag.longest + 1e-9 < 1.1 * lag.shortest + 1e-8 for lag in lags)


def test_an_ageing_sample_has_its_msd_by_waiting_time(tried):
    _, tracks = tried("ageing")
    first, *_, last = tracks.by_waiting_time
    assert (first.waiting_time_s, last.waiting_time_s) == ([0, 0], [30, 60])
    assert first.msd_um2[0] == pytest.approx(6 * 0.002 * 10 / (1 + 10 / 20), rel=0.08)
    assert last.msd_um2[0] == pytest.approx(np.mean(6 * 0.002 * 10 / (1 + np.arange(40, 80, 10) / 20)), rel=0.05)


def of_paths(paths, t=None, **choices):
    """From (frame, sphere, 3), as a table."""
    table = pd.DataFrame(paths.reshape(-1, 3), columns=list("zyx"))
    table["frame"] = np.repeat(np.arange(len(paths)), paths.shape[1])
    if t is not None:
        table = table.assign(t_s=t.ravel(), radius=1.0)
    return acqlive.track(table, unit="um", warn=lambda _: None, **choices)


def test_spheres_that_swim_are_not_taken_for_diffusing():
    rng = np.random.default_rng(1)
    paths = rng.uniform(0, [30, 60, 60], (500, 3)) + np.arange(6)[:, None, None] * rng.normal(0, 0.1, (500, 3))
    tracks = of_paths(paths, interval=1)
    assert ("directed" in kinds(tracks), tracks.diffusion_um2_s) == (True, None)
    assert tracks.msd_um2[3] == pytest.approx(3 * 0.4**2, rel=0.1)


def test_the_blur_of_a_scan_is_corrected():
    """A scan of 24 planes takes 1 s, and 8 of them cut a sphere."""
    rng = np.random.default_rng(1)
    diffusion = 0.001
    sites = rng.uniform(0, [4, 300, 300], (6000, 3))
    fine = np.cumsum(rng.normal(0, np.sqrt(2 * diffusion / 24), (6 * 24, 6000, 3)), axis=0).reshape(6, 24, 6000, 3)
    first_plane = np.rint(4 * sites[:, 0]).astype(int)
    cuts = (np.arange(24)[:, None] >= first_plane) & (np.arange(24)[:, None] < first_plane + 8)
    paths = sites + np.einsum("tpni,pn->tni", fine, cuts / 8)
    tracks = of_paths(paths, t=np.arange(6)[:, None] + (paths[..., 0] + 1) / 6)
    assert tracks.msd_um2[0] == pytest.approx(6 * diffusion * (1 - 1 / 9), rel=0.02)
    assert tracks.unblurred_msd_um2[:2] == pytest.approx([6 * diffusion, 12 * diffusion], rel=0.02)
    assert track_charts(tracks)[0].curves[0].y[0] == tracks.unblurred_msd_um2[0]


def test_the_scattering_function_and_its_relaxation_time_are_those_of_diffusion(tried):
    _, tracks = tried(Experiment(FLUID, 0.002), q=[4, 1])
    near, far = tracks.scattering
    assert (np.abs(near.values - np.exp(-16 * 0.002 * np.array(tracks.lag_s))) < 4 * np.array(near.errors)).all()
    assert near.relaxation_time_s == pytest.approx(1 / (16 * 0.002), abs=3 * near.relaxation_time_error_s)
    assert near.relaxation_time_error_s < 2
    assert far.relaxation_time_s is None


def test_the_noise_is_taken_out_of_the_scattering_function_and_of_van_hoves(tried):
    """The noise would add a half to the variance of a lateral step."""
    step = 2 * NOISE_UM[1]
    _, tracks = tried(Experiment(Simulation(), step**2 / 20), q=200)
    assert tracks.scattering[0].values[0] == pytest.approx(np.exp(-((200 * step) ** 2) / 2), abs=0.015)
    found = tracks.van_hove[0]
    near = np.array(found.displacement_um) < 2.5 * step
    expected = norm.pdf(np.array(found.displacement_um)[near], scale=step)
    assert np.array(found.density_per_um)[near] == pytest.approx(expected, rel=0.15)
    assert found.raw_density_per_um[0] < 0.88 * found.density_per_um[0]


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["fluid", "cooperative"])
def test_the_errors_are_the_scatter_between_experiments(tried, name):
    found = [tried(replace(EXPERIMENTS[name], size_um=(10, 30, 30)), seed)[1] for seed in range(24)]
    figures = [
        [(tracks.msd_um2[2], tracks.msd_error_um2[2]) for tracks in found],
        [(tracks.non_gaussian[0], tracks.non_gaussian_error[0]) for tracks in found],
        [(tracks.scattering[0].values[2], tracks.scattering[0].errors[2]) for tracks in found],
        [(tracks.diffusion_um2_s, tracks.diffusion_error_um2_s) for tracks in found],
    ]
    for values, errors in np.swapaxes(figures, 1, 2):
        assert 0.65 < values.std(ddof=1) / errors.mean() < 1.5


def test_an_msd_below_the_noise_is_an_upper_bound_and_empty_charts_say_why(tried, command, capsys):
    truth, tracks = tried(Experiment(Simulation(), 0.0, size_um=SMALL))
    assert all(
        tracks.noise_floor_um2 * 0.8 < bound < tracks.noise_floor_um2 * 1.3 for bound in tracks.msd_upper_bound_um2
    )
    assert track_figures(tracks)["MSD at the shortest lag"].startswith("under ")
    assert [curve.name for curve in track_charts(tracks)[0].curves] == ["upper bound", "noise floor"]
    empty = [each for each in track_charts(tracks) if not each.curves]
    assert [each.why_empty for each in empty] == ["The particles move less than the errors of their coordinates."] * 3
    assert command(f"track {truth.folder.relative_to(truth.folder.parents[1]).as_posix()}") == 0
    assert capsys.readouterr().out.count(" < ") == len(tracks.lag_s)
    assert empty[0].why_empty in acqlive.report(truth.folder).read_text("utf-8")


def test_the_charts_are_written_with_their_errors(tried, tmp_path):
    _, tracks = tried("stuck layer", charts=tmp_path / "charts")
    numbers = pd.read_csv(tmp_path / "charts/mean-squared-displacement.csv").query("curve == 'mobile'")
    assert numbers["MSD (µm²)"].tolist() == tracks.populations.mobile_msd_um2
    assert numbers["Standard error"].tolist() == tracks.populations.mobile_msd_error_um2
    assert len(list((tmp_path / "charts").glob("*.svg"))) == len(track_charts(tracks))
    with pytest.raises(acqlive.FileError, match="exists already"):
        tried("stuck layer", charts=tmp_path / "charts")


@pytest.mark.parametrize("spacing", [2.2, 4])
def test_a_neighbour_that_returns_is_not_taken_for_a_jump(spacing):
    rng = np.random.default_rng(1)
    paths = (
        spacing * np.indices((5, 8, 8)).reshape(3, -1).T
        + rng.uniform(0, 0.4, (320, 3))
        + rng.normal(0, 0.005, (4, 320, 3))
    )
    table = pd.DataFrame(paths.reshape(-1, 3), columns=list("zyx")).assign(frame=np.repeat(np.arange(4), 320))
    missed = [320 + 155, 2 * 320 + 156]
    tracks = acqlive.track(table.drop(missed), unit="um", interval=1, warn=lambda _: None)
    assert tracks.table["particle"].nunique() == 320
    assert tracks.msd_um2[0] == pytest.approx(6 * 0.005**2, rel=0.1)


@pytest.mark.thorough
def test_a_new_stack_costs_no_more_as_the_run_goes_on_and_gives_what_tracking_at_once_does(tmp_path, monkeypatch):
    truth = run(Experiment(FLUID, times_s=tuple(range(49)), size_um=(7, 14, 14)), tmp_path)
    session = acqlive.open_session(truth.folder)
    summed = follower.summed
    calls = []
    monkeypatch.setattr(follower, "summed", lambda *given: calls.append(None) or summed(*given))
    stacks = [replace(stack, result=None) for stack in session.stacks]
    made = []
    with closing(Tracker(session.settings)) as live, closing(Tracker(session.settings)) as at_once:
        for index in [*range(44), 46, 44, 45, 47, 48]:
            stacks[index] = session.stacks[index]
            tracks = live.update(stacks)
            made.append(len(calls))
        assert tracks == at_once.update(stacks)
    assert made[43] - made[27] <= 2 * 15 * 16
    assert np.mean([len(list(stacks_back(place))) for place in range(9000, 10_024)]) <= 15
