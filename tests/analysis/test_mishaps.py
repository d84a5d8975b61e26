"""Stacks as people have them: retouched, cut, mislabelled. Each gets its spheres, or a finding that names the cause."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import cKDTree

from acqlive_analysis import AnalysisError, LocateSettings, locate
from acqlive_analysis.refinement.joint.model.correlation import Correlation
from acqlive_analysis.table import flagged, positions
from scenes import Scene, render, render_scene, score_scene
from varied import FILTERS, deconvolved

SHAPE = (40, 80, 80)
thorough = pytest.mark.thorough


def glass():
    return render("glass", SHAPE)


@cache
def fluid():
    return render_scene(Scene({"volume_fraction": 0.25}), SHAPE)


def analysed(rendered, stack=None, **settings):
    chosen = LocateSettings(**{"diameter": rendered.diameter, "dark": rendered.dark} | settings)
    return locate(rendered.stack if stack is None else stack, rendered.voxel, chosen)


def kinds(located):
    return [finding.kind for finding in located.findings]


def assert_right(located, rendered, least_inside=0.55):
    figures = score_scene(located.table, rendered)
    assert figures["recall"] == 1
    assert figures["false"] == 0
    assert figures["inside_68"] > least_inside - figures["spheres"] ** -0.5


@pytest.mark.parametrize(
    "name",
    ["smoothed", "deconvolved", pytest.param("median", marks=thorough), pytest.param("subtracted", marks=thorough)],
)
def test_a_retouched_stack_keeps_its_spheres_and_honest_ellipsoids(name):
    located = analysed(glass(), FILTERS[name](glass().stack.astype(np.float32)))
    assert_right(located, glass())
    assert kinds(located) == []
    assert located.table["chi2"].median() == pytest.approx(1.1, abs=0.3)
    assert (located.quality.evidence.correlated_voxels > 2) == (name != "subtracted")


@thorough
def test_a_drift_that_deconvolution_overstates_has_an_error_to_match_and_is_doubted():
    speed, scan_s = 0.6, 0.02 * (SHAPE[0] - 1)
    drifting = render_scene(Scene({"drift_um_s": (0, speed)}), SHAPE)
    located = analysed(drifting, deconvolved(drifting.stack.astype(np.float32)))
    told = located.quality.instrument
    assert told.drift_um[1] == pytest.approx(-speed * scan_s, abs=2.5 * told.drift_um_error[1])
    assert kinds(located) == ["misfit"]


@pytest.mark.parametrize("widths", [(0, 0, 0), (1, 1, 0), (1.5, 1.5, 0), (1, 1, 1), (0, 1, 0)])
def test_the_correlation_of_smoothed_noise_is_measured_beside_a_misfit(widths):
    rng = np.random.default_rng(0)
    noise = ndimage.gaussian_filter(rng.standard_normal((64, 64, 40)), widths, mode="wrap")
    misfit = ndimage.gaussian_filter(rng.standard_normal(noise.shape), 4, mode="wrap")
    expected = np.prod([2 * np.sqrt(np.pi) * width or 1 for width in widths])
    assert Correlation.of(noise / noise.std() + misfit / misfit.std()).voxels == pytest.approx(expected, rel=0.15)


def test_noise_that_is_correlated_along_z_alone_is_not_taken_for_a_deconvolution():
    assert not Correlation(next_plane=0.6).deconvolved
    assert Correlation(next_plane=0.7, next_row=0.55, next_column=0.55).deconvolved


@pytest.mark.thorough
def test_smoothed_noise_holds_no_spheres():
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(100, 10, (32, 64, 64)), 1.5)
    assert kinds(analysed(glass(), noise)) == ["empty"]


@pytest.mark.thorough
def test_a_crystal_with_flat_layers_on_the_cover_slip():
    crystal = render("square-crystal", (44, 96, 96))
    located = analysed(crystal)
    assert_right(located, crystal)
    assert score_scene(located.table, crystal)["rms_z"] < 10
    assert located.quality.apart_um is None
    assert kinds(located) == []


def with_some_dimmed(share):
    """Every fourth sphere of the fluid's model gets this share of its light, and all get new noise."""
    model = analysed(fluid()).image_model
    spheres = model.spheres.copy()
    spheres[::4, 4] *= share
    image = replace(model, spheres=spheres).image()
    return image + np.random.default_rng(0).normal(0, 0.01 * np.ptp(image), image.shape)


@pytest.mark.thorough
def test_spheres_a_fifth_as_bright_are_found():
    assert_right(analysed(fluid(), with_some_dimmed(0.2)), fluid(), least_inside=0)


@thorough
def test_spheres_that_are_dropped_as_dim_are_told_of():
    located = analysed(fluid(), with_some_dimmed(0.09))
    assert score_scene(located.table, fluid())["recall"] < 0.9
    assert "dim" in kinds(located)


@pytest.mark.parametrize("padding", [0, pytest.param(np.nan, marks=thorough)])
@pytest.mark.thorough
def test_the_borders_from_registration_are_missing_and_flag_the_spheres_that_they_cut(padding):
    stack = glass().stack.astype(np.float32)
    widths = 6 + np.arange(len(stack)) // 5  # the sample has drifted
    for plane, width in zip(stack, widths, strict=True):
        plane[:, :width] = plane[-5:] = padding
    located = analysed(glass(), stack)
    table = located.table
    whole = analysed(glass()).table
    clear = ~flagged(table, "edge")
    border_um = np.interp(table["z"] / 0.2, np.arange(len(stack)), widths) * 0.16
    assert (table["x"] - border_um)[clear].min() > 0.7
    assert (table["x"] - border_um).min() > -0.3
    assert clear.sum() > 40
    assert cKDTree(positions(whole)).query(positions(table)[clear])[0].max() < 0.03
    assert kinds(located) == []
    assert not located.residual()[:, :, :6].any()
    assert located.quality.volume_fraction == pytest.approx(0.6, abs=0.025)


def test_the_zeros_of_a_drawn_or_a_photon_counted_stack_are_measurements():
    z, y, x = np.ogrid[:20, :40, :40]
    drawn = 100.0 * ((z - 10) ** 2 + (y - 20) ** 2 + (x - 20) ** 2 < 36)
    for stack in (drawn, np.random.default_rng(0).poisson(drawn / 20 + 0.1)):
        assert locate(stack, 0.2, LocateSettings(2.4)).stack.missing is None


def test_a_black_plane_is_named_and_left_out():
    stack = glass().stack.copy()
    stack[17] = 0
    located = analysed(glass(), stack)
    assert_right(located, glass())
    assert kinds(located) == ["bad_plane"]
    assert located.findings[0].text.startswith("Plane 17 is blank")


@pytest.mark.thorough
def test_a_forgotten_dark_is_named():
    assert kinds(analysed(render("dark", (32, 64, 64)), dark=False)) == ["polarity"]


@thorough
@pytest.mark.parametrize("method", ["joint", "centroid"])
def test_a_needless_dark_is_named(method):
    assert kinds(analysed(fluid(), dark=True, method=method)) == ["polarity"]


@thorough
def test_what_is_no_sphere_is_a_misfit_and_more_light_is_not_advised():
    rng = np.random.default_rng(0)
    sponge = ndimage.gaussian_filter(1.0 * (ndimage.gaussian_filter(rng.standard_normal((32, 64, 64)), 3) > 0), 1)
    located = analysed(glass(), rng.poisson(20 + 200 * sponge))
    assert {"misfit", "empty"} & set(kinds(located))
    assert "light" not in " ".join(finding.text for finding in located.findings)


@pytest.mark.thorough
def test_spheres_over_a_hundred_pixels_across_are_binned():
    rng = np.random.default_rng(0)
    voxel = np.array([1.0, 0.16, 0.16])
    centres = np.array([[15.3, 14.2, 13.1], [17.9, 29.4, 30.6]])
    z, y, x = (axis * step for axis, step in zip(np.ogrid[:34, :280, :280], voxel, strict=True))
    distances = [np.sqrt((z - at[0]) ** 2 + (y - at[1]) ** 2 + (x - at[2]) ** 2) for at in centres]
    stack = rng.poisson(10 + sum(100 / (1 + np.exp((distance - 9) / 0.35)) for distance in distances))
    located = locate(stack, voxel, LocateSettings(18))
    assert positions(located.table) == pytest.approx(centres, abs=0.03)
    assert located.table["radius"].to_numpy() == pytest.approx(9, abs=0.1)
    assert located.residual().std() == pytest.approx(np.sqrt(stack.mean()), rel=0.1)
    with pytest.raises(AnalysisError, match="remove the settings that depend on the voxel size: separation"):
        locate(stack, voxel, LocateSettings(18, separation=20))


def test_beads_below_the_resolution_are_located_with_the_diameter_that_is_advised():
    rng = np.random.default_rng(0)
    voxel = np.array([0.2, 0.1, 0.1])
    centres = np.indices((2, 3, 3)).reshape(3, -1).T * [2.4, 1.8, 1.8] + rng.uniform(1.3, 1.7, (18, 3))
    grid = np.moveaxis(np.indices((28, 68, 68)), 0, -1) * voxel
    light = sum(np.exp(-0.5 * np.sum(((grid - at) / [0.28, 0.11, 0.11]) ** 2, axis=-1)) for at in centres)
    stack = rng.poisson(5 + 300 * light)
    with pytest.raises(AnalysisError, match=r"give the full width of their image instead, such as 0\.7 µm"):
        locate(stack, voxel, LocateSettings(0.1))
    found = positions(locate(stack, voxel, LocateSettings(0.7)).table)
    assert len(found) == len(centres)
    assert cKDTree(found).query(centres)[0].max() < 0.02
