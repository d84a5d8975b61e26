"""A fit that starts from the stack before: as good as one from nothing, and never from what no longer holds."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from acqlive_analysis import LocateSettings, locate
from acqlive_analysis.locating import as_start
from acqlive_analysis.refinement import searching
from acqlive_analysis.refinement.joint import fit
from acqlive_analysis.refinement.joint.warm_start import as_compared
from scenes import FLAWED_SCENES, SCENES, render_series, score_scene
from series import DRIFT_UM, STEP_UM, apart, fit_in_turn, steps

SHAPE = (40, 96, 96)
SETTINGS = LocateSettings(2)


def stacks(count, step_um=STEP_UM, drift_um=DRIFT_UM, scene=SCENES["glass"], shape=SHAPE, seed=3):
    return list(islice(render_series(scene, shape, seed, step_um, drift_um), count))


@pytest.fixture(scope="module")
def series():
    return stacks(3)


@pytest.fixture(scope="module")
def onward(series):
    return list(fit_in_turn(series))


def assert_as_from_nothing(located, rendered):
    afresh = locate(rendered.stack, rendered.voxel, located.settings)
    assert located.quality.evidence.carried_on
    assert np.sqrt(np.mean(apart(located.table, afresh.table) ** 2)) < 0.5
    assert located.table["cov_xx"].median() == pytest.approx(afresh.table["cov_xx"].median(), rel=0.2)
    assert [each.kind for each in located.findings] == [each.kind for each in afresh.findings]
    found = score_scene(located.table, rendered)
    assert (found["recall"], found["false"], found["edge_recall"]) == (1, 0, 1)


def test_a_table_agrees_with_the_one_from_nothing(series, onward):
    assert not onward[0].quality.evidence.carried_on
    assert_as_from_nothing(onward[2], series[2])


def test_the_start_does_not_pull_spheres_that_barely_move(series, onward):
    """A pull would shorten the steps, and with them the noise that the ellipsoids say they have."""
    found, true = steps(series, [each.table for each in onward])
    assert np.sum(found * true) / np.sum(true**2) == pytest.approx(1, abs=0.1)
    whole = onward[2].table.query("flags == ''")
    floor = 2 * whole[["cov_xx", "cov_yy", "cov_zz"]].sum(axis=1).mean()
    assert 3 * np.mean(found**2) - floor == pytest.approx(3 * np.mean(true**2), rel=0.2)


@pytest.fixture
def no_cold_fit(monkeypatch):
    """The fit from nothing that follows a failed warm start is not under test."""
    monkeypatch.setattr(
        "acqlive_analysis.refinement.refining.fit_jointly",
        lambda stack, start: start.warm and fit.fit_jointly(stack, start),
    )
    monkeypatch.setattr("acqlive_analysis.refinement.trials.try_fit", lambda *_: None)


@pytest.mark.parametrize(
    ("change", "why"),
    [
        (lambda stack: stack * 1.25, "grey levels"),
        (lambda stack: stack + 400, "grey levels"),
        (lambda stack: stack[:, :80], "different size"),
        (lambda stack: np.full_like(stack, 100), "the field has changed"),
    ],
    ids=["gain", "offset", "a crop", "no light"],
)
def test_what_no_longer_holds_is_noticed(series, onward, no_cold_fit, change, why):
    evidence = locate(change(series[1].stack), series[1].voxel, SETTINGS, start_from=onward[0])._evidence
    assert not evidence.carried_on
    assert why in evidence.why_afresh


@pytest.mark.parametrize(
    ("other", "why"),
    [
        (lambda: stacks(2, step_um=0.5)[1], "moved far"),
        pytest.param(lambda: stacks(1, seed=4)[0], "the field has changed", marks=pytest.mark.thorough),
        pytest.param(lambda: stacks(2, drift_um=(0, 0, 1.9))[1], "has drifted by 1.9 µm", marks=pytest.mark.thorough),
    ],
    ids=["fast spheres", "another field", "a jump"],
)
def test_spheres_that_are_elsewhere_are_searched_for_anew_with_the_earlier_optics(onward, monkeypatch, other, why):
    rendered = other()
    with monkeypatch.context() as patch:
        patch.delattr(fit, "_learn_widths")
        located = locate(rendered.stack, rendered.voxel, SETTINGS, start_from=onward[0])
    assert why in located.quality.evidence.why_searched_anew
    assert_as_from_nothing(located, rendered)


def test_neither_a_damaged_start_nor_that_of_another_psf_is_used(series, onward, no_cold_fit):
    earlier = as_start(onward[0])
    damaged = replace(earlier, model=replace(earlier.model, spheres=np.nan * earlier.model.spheres))
    assert "stack failed" in locate(series[1].stack, series[1].voxel, SETTINGS, start_from=damaged)._evidence.why_afresh
    one, other = (as_compared(LocateSettings(2, psf=onward[0].psf(z))) for z in (1, 6))
    assert one != other


@pytest.mark.thorough
def test_a_fresh_start_is_the_fit_from_nothing_and_says_why(series, onward):
    first = series[0]
    again = locate(first.stack, first.voxel, SETTINGS, start_from=replace(onward[1], settings=LocateSettings(2.1)))
    assert again.table.equals(onward[0].table)
    assert again.notes == ["This stack was fitted without a warm start, because the settings have changed."]


@pytest.mark.thorough
@pytest.mark.parametrize(
    "motion",
    [{}, {"step_um": 0.08, "drift_um": (0.1, 0.4, -0.3)}, {"step_um": 0.5}],
    ids=["hardly moving", "moving and drifting", "a fluid"],
)
def test_a_large_field_is_carried_on_too(monkeypatch, motion):
    monkeypatch.setattr(fit, "MANY_VOXELS", 0)
    monkeypatch.setattr(searching, "MANY_VOXELS", 0)
    monkeypatch.setattr(fit, "PSF_SPHERES", 250)
    series = stacks(2, shape=(36, 150, 150), **motion)
    assert_as_from_nothing(list(fit_in_turn(series))[1], series[1])


@pytest.mark.thorough
def test_each_stacks_own_shake_is_measured():
    series = stacks(2, scene=FLAWED_SCENES["shaking"])
    first, second = fit_in_turn(series)
    assert_as_from_nothing(second, series[1])
    shifts = [each.image_model.corrections.shifts_um[:, 2] for each in (first, second)]
    assert abs(np.corrcoef(shifts)[0, 1]) < 0.6
    assert shifts[1].std() == pytest.approx(0.02, rel=0.4)
