"""The joint fit against the simulator's truth."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from acqlive_analysis import AnalysisError, LocateSettings, locate
from acqlive_analysis.refinement.joint import fit
from acqlive_analysis.refinement.joint.model.psf import CENTRE_WINDOW
from acqlive_analysis.stack import Stack
from acqlive_analysis.table import COVARIANCE_COLUMNS, positions
from acqlive_devices.sim import Simulation
from acqlive_devices.sim.optics import confocal_psf
from cases import cases
from halves import compare_halves, share_inside
from scenes import SCENES, Scene, render, render_scene, score, score_scene

# The RMS error (lateral, axial) allowed, in nm: a fifth above that in docs/benchmarks.md.
ALLOWED = {
    "glass": (2.3, 3.5),
    "glass-poor": (10.1, 18.8),
    "crystal": (3.0, 4.4),
    "gel": (3.7, 5.4),
    "dilute": (2.6, 3.5),
    "core-shell": (3.5, 5.6),
    "dark": (2.3, 3.1),
    "low-na": (5.4, 10.3),
}
WIDE = (50, 192, 192)


def run(rendered, stack=None, diameter=None, **more):
    chosen = LocateSettings(diameter or rendered.diameter, dark=rendered.dark, **more)
    return locate(rendered.stack if stack is None else stack, rendered.voxel, chosen)


@cache
def fitted(name):
    return run(render(name))


def assert_sound(found, allowed):
    """Every sphere found, none false, within the allowed error, and with ellipsoids that hold what they claim."""
    chance = found["spheres"] ** -0.5  # two standard errors of a share
    assert found["recall"] >= 0.998
    assert found["false"] == 0
    assert found["edge_recall"] >= 0.97
    assert found["rms_xy"] < allowed[0]
    assert found["rms_z"] < allowed[1]
    assert abs(found["radius_bias"]) < 5
    assert 0.60 - chance < found["inside_68"] < 0.76 + chance
    assert found["inside_95"] > 0.90 - chance / 2


def pinned_centre_nm(name, width):
    """Where the fit puts the centre of the simulator's true PSF, from its centroid, which the truth goes by."""
    scene, z = SCENES[name], np.arange(-65, 66) * 0.04
    optics = Simulation(**scene.sample)
    depth = scene.shallow_um + scene.step_um * WIDE[0] / 2
    psf = confocal_psf(z, optics.numerical_aperture, optics.sample_index, depth, scene.pinhole_airy)
    profile = psf @ (np.arange(psf.shape[1]) + 0.5)
    centre = centroid = np.average(z, weights=profile)
    for _ in range(30):
        centre = np.average(z, weights=profile * np.exp(-0.5 * ((z - centre) / (CENTRE_WINDOW * width)) ** 2))
    return 1e3 * (centre - centroid)


@pytest.mark.parametrize(
    "name", cases(["glass", "glass-poor"], ["dilute", "dark", "crystal", "gel", "core-shell", "low-na"])
)
def test_positions_radii_ellipsoids_and_verdict(name):
    rendered = render(name, WIDE)
    result = run(rendered)
    table, found = result.table, score_scene(result.table, rendered)
    assert result.findings == []
    assert_sound(found, ALLOWED[name])
    assert found["offset_z"] == pytest.approx(pinned_centre_nm(name, result._fit.psf.widths[1]), abs=20)
    assert found["radius_scatter"] < 15
    assert table["chi2"].median() == pytest.approx(1, abs=0.08)
    assert table[["radius", "brightness", *COVARIANCE_COLUMNS]].notna().all(axis=None)
    assert found["radius_scatter"] == pytest.approx(
        1e3 * table["radius_error"][table["flags"] == ""].median(), rel=0.35
    )


@pytest.mark.thorough
def test_the_short_cuts_for_large_stacks_cost_no_accuracy(monkeypatch):
    monkeypatch.setattr(fit, "MANY_VOXELS", 0)
    monkeypatch.setattr(fit, "PSF_SPHERES", 400)
    rendered = render("glass", WIDE)
    assert_sound(score_scene(run(rendered).table, rendered), ALLOWED["glass"])


def test_brightness_is_the_dye_times_the_light():
    rendered, table = render("glass"), fitted("glass").table
    table = table[table["flags"] == ""]
    nearest = np.linalg.norm(positions(table)[:, None] - positions(rendered.truth), axis=2).argmin(axis=1)
    z, y, x = positions(table).T
    smooth = np.column_stack([np.ones(len(z)), z, y, x, y * y, x * x])
    ratio = np.log(table["brightness"].to_numpy() / rendered.truth["dye"].to_numpy()[nearest])
    assert np.std(ratio - smooth @ np.linalg.lstsq(smooth, ratio)[0]) < 0.01  # the dye itself differs by 0.05


@pytest.mark.parametrize("name", cases(["glass"], ["dark"]))
def test_the_model_explains_the_stack_down_to_its_noise(name):
    result, stack = fitted(name), render(name).stack
    assert result.model() + result.residual() == pytest.approx(stack, abs=0.01)
    assert result.residual().std() == pytest.approx(np.diff(result.residual(), axis=0).std() / np.sqrt(2), rel=0.01)
    assert ndimage.uniform_filter(result.residual(), 5)[5:-5].std() < 1.15 * result.residual().std() / 5**1.5


def test_only_the_joint_method_has_a_model():
    with pytest.raises(AnalysisError, match="Only the joint"):
        run(render("dilute"), method="centroid").model()


@pytest.mark.thorough
def test_the_psf_is_learned_with_its_change_in_depth():
    result = run(render_scene(Scene({"sample_index": 1.42}, shallow_um=1), (80, 128, 128)))
    shallow, deep = result.psf(z=2), result.psf(z=14)
    assert (shallow.sum(), deep.sum()) == pytest.approx((1, 1), abs=0.15)
    assert deep.max() < 0.8 * shallow.max()


def test_a_measured_psf_can_be_supplied():
    rendered = render("glass")
    profile, (y, x) = confocal_psf(np.arange(-13, 15) * 0.2, 1.35, 1.49, 8, 1), np.mgrid[-10:11, -11:11] * 0.16
    bead = (
        100
        + 5000
        * np.array([np.interp(np.hypot(y, x), (np.arange(160) + 0.5) * 0.0125, row) for row in profile])
        / profile.max()
    )
    result = run(rendered, psf=bead)
    assert_sound(score_scene(result.table, rendered), ALLOWED["glass"])
    assert np.array_equal(result.psf(z=0), result.psf(z=9))


def alike(centres, radius):
    return fit.Start(centres, np.full(len(centres), radius), np.array([radius]))


@pytest.mark.thorough
def test_missed_spheres_are_found_and_false_ones_dropped():
    rendered, rng = render("gel"), np.random.default_rng(0)
    starts = positions(fitted("gel").table)
    starts = np.concatenate([starts[rng.random(len(starts)) > 0.15], rng.uniform(0, [9.8, 20, 20], (60, 3))])
    outcome = fit.fit_jointly(Stack.from_array(rendered.stack, rendered.voxel), alike(starts, 0.8))
    table = pd.DataFrame(outcome.spheres[:, :4], columns=["z", "y", "x", "radius"]).assign(
        **dict.fromkeys(COVARIANCE_COLUMNS, np.nan)
    )
    found = score_scene(table, rendered)
    assert found["recall"] == 1
    assert found["false"] == 0
    assert found["rms_z"] < ALLOWED["gel"][1]


def test_candidates_in_pure_noise_all_go():
    noise = np.random.default_rng(0).poisson(50, (30, 64, 64))
    starts = np.random.default_rng(1).uniform(1, [5, 9, 9], (20, 3))
    assert fit.fit_jointly(Stack.from_array(noise, (0.2, 0.16, 0.16)), alike(starts, 1.0)) is None


def spoil(stack, how):
    rng = np.random.default_rng(0)
    if how == "saturated":
        return np.minimum(stack * (4095 / np.quantile(stack, 0.7)), 4095).astype(np.uint16)
    if how == "floored":
        return (stack - np.quantile(stack, 0.15)).clip(0).astype(np.uint16)
    if how == "flickering":
        return stack * rng.normal(1, 0.02, (len(stack), 1, 1))
    return stack + ndimage.gaussian_filter(rng.normal(0, 600, stack.shape), (0, 0.5, 1.5))


@pytest.mark.parametrize("how", cases(["saturated"], ["floored", "flickering"]))
def test_clipping_and_flicker_cost_little(how):
    rendered = render("glass")
    assert_sound(score_scene(run(rendered, spoil(rendered.stack, how)).table, rendered), ALLOWED["glass"])


@pytest.mark.thorough
def test_correlated_noise_widens_the_ellipsoids_as_much_as_the_errors():
    rendered = render("glass", WIDE)
    found = score_scene(run(rendered, spoil(rendered.stack, "correlated")).table, rendered)
    assert found["rms_xy"] > 1.7 * score_scene(fitted("glass").table, render("glass"))["rms_xy"]
    assert_sound(found, (10, 16))


@pytest.mark.parametrize("dark", [False, True])
@pytest.mark.thorough
def test_a_cover_slip_in_the_stack_holds_no_ghosts(dark):
    rendered = render_scene(Scene({"dark": dark, "volume_fraction": 0.45}, shallow_um=-3), WIDE)
    table = run(rendered).table
    assert table["z"].min() > 3.8
    assert_sound(score_scene(table, rendered), ALLOWED["glass"])


@pytest.mark.thorough
def test_two_halves_of_the_voxels_agree_within_their_errors():
    rendered = render("gel", WIDE)
    differences, claimed = compare_halves(rendered.stack, rendered.diameter, np.array(rendered.voxel), False, axis=1)
    assert len(differences) > 500
    assert 0.6 < share_inside(differences, claimed) < 0.85


@pytest.mark.parametrize("share", cases([1.15], [0.85]))
def test_a_diameter_that_is_off_gives_the_same_spheres(share):
    rendered = render("glass")
    other = score(run(rendered, diameter=2 * share).table, fitted("glass").table, rendered.stack.shape, rendered.voxel)
    assert other["recall"] == 1
    assert max(other["rms_xy"], other["rms_z"], abs(other["radius_bias"])) < 1


@settings(max_examples=6)
@given(st.tuples(st.integers(2, 30), st.integers(5, 60), st.integers(5, 60)), st.floats(1, 4), st.booleans())
@pytest.mark.thorough
def test_any_crop_diameter_and_contrast_gives_finite_positive_errors(shape, diameter, dark):
    crop = render("glass").stack[tuple(map(slice, shape))]
    table = locate(crop, (0.2, 0.16, 0.16), LocateSettings(diameter, dark=dark)).table
    assert np.isfinite(table[["x", "y", "z", "radius", "chi2", *COVARIANCE_COLUMNS]]).all(axis=None)
    assert (table[["cov_xx", "cov_yy", "cov_zz"]] > 0).all(axis=None)
