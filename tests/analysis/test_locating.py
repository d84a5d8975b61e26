"""The methods against the simulator's truth."""

from functools import cache

import numpy as np
import pytest
from scipy import ndimage, stats

from acqlive_analysis import AnalysisError, LocateSettings, Method, locate
from acqlive_analysis.table import COLUMNS, flagged, positions
from cases import cases
from scenes import Scene, render, render_scene, score_scene

VOXEL = (0.2, 0.16, 0.16)


@cache
def located(scene, method):
    rendered = render(scene)
    return locate(rendered.stack, rendered.voxel, LocateSettings(rendered.diameter, method, rendered.dark))


def figures(scene, method):
    return score_scene(located(scene, method).table, render(scene))


@pytest.mark.parametrize("method", Method)
@pytest.mark.parametrize("scene", cases(["glass", "dilute"], ["dark", "crystal", "gel"]))
def test_every_method_finds_the_spheres_within_a_third_of_a_voxel(scene, method):
    found = figures(scene, method)
    assert found["recall"] >= 0.99
    assert found["false"] == 0
    assert found["edge_recall"] >= 0.9
    assert found["rms_xy"] < 160 / 3
    assert found["rms_z"] < 200 / 3
    assert tuple(located(scene, method).table.columns) == COLUMNS


@pytest.mark.parametrize("scene", ["glass", "glass-poor", "gel", "dark"])
def test_ssf_refinement_beats_the_centroid(scene):
    ssf, centroid = figures(scene, "ssf"), figures(scene, "centroid")
    assert ssf["rms_xy"] < centroid["rms_xy"]
    assert ssf["rms_z"] < centroid["rms_z"]


@pytest.mark.parametrize("scene", ["glass", "gel", "dark"])
def test_ssf_errors_are_within_a_factor_of_one_and_a_half_of_the_truth(scene):
    table, found = located(scene, "ssf").table, figures(scene, "ssf")
    claimed = 1e3 * np.sqrt(table[table["flags"] == ""][["cov_xx", "cov_zz"]].mean().to_numpy())
    assert np.log(claimed / [found["rms_xy"], found["rms_z"]]) == pytest.approx(0, abs=np.log(1.5))


@pytest.mark.parametrize("method", ["centroid", "ssf"])
def test_positions_do_not_lean_towards_whole_voxels(method):
    table = located("glass", method).table
    fractions = positions(table[table["flags"] == ""]) / VOXEL % 1
    assert stats.chisquare(np.histogram(fractions, 8, (0, 1))[0]).pvalue > 0.001


def test_the_papers_bound_overstates_the_error_and_grows_in_a_poor_image():
    good, poor = (located(scene, "ssf").table.median(numeric_only=True) for scene in ("glass", "glass-poor"))
    assert 5 * np.sqrt(good["cov_xx"]) < good["paper_bound_x"] < good["paper_bound_z"] < 0.5
    assert poor["paper_bound_x"] > 1.5 * good["paper_bound_x"]


def test_the_probability_map_is_centred_on_the_particle_and_matches_its_bound():
    result = located("glass", "ssf")
    row = result.table.index[result.table["flags"] == ""][100]
    particle, surface = result.table.loc[row], result.probability_map(row)
    z, y, x = np.unravel_index(surface.chi2.argmin(), surface.chi2.shape)
    assert (surface.z[z], surface.y[y], surface.x[x]) == pytest.approx(tuple(particle[["z", "y", "x"]]), abs=0.03)
    likely = surface.x[surface.probability[z, y] < 0.683]
    assert np.ptp(likely) / 2 == pytest.approx(particle["paper_bound_x"], rel=0.3)
    assert (surface.probability < 2 * stats.norm.cdf(1) - 1).sum() == (surface.chi2 < 2).sum()


@pytest.mark.parametrize("scene", ["glass", "dark"])
def test_an_ssf_from_one_stack_serves_another(scene):
    other = render(scene, seed=1)
    settings = LocateSettings(2, "ssf", other.dark, ssf=located(scene, "ssf").ssf)
    found = score_scene(locate(other.stack, VOXEL, settings).table, other)
    assert found["recall"] == 1
    assert found["rms_xy"] < 1.3 * figures(scene, "ssf")["rms_xy"]


@pytest.mark.parametrize("method", ["ssf", "joint"])
def test_a_misshapen_sphere_has_the_worst_chi2(method):
    stack, table = render("crystal").stack.copy(), located("crystal", "ssf").table
    target = positions(table[table["flags"] == ""])[150]
    z, y, x = np.rint(target / VOXEL).astype(int)
    stack[z - 2 : z + 3, y + 2 : y + 6, x - 4 : x + 4] //= 3
    table = locate(stack, VOXEL, LocateSettings(2, method)).table
    worst = table["chi2"][~flagged(table, "edge")].idxmax()
    assert positions(table)[worst] == pytest.approx(target, abs=0.3)
    assert method == "ssf" or flagged(table, "rogue")[worst]


def empty_stacks():
    rng, shape = np.random.default_rng(0), (30, 96, 96)
    _, y, x = np.indices(shape)
    lamp = 2000 * np.exp(-((y - 30) ** 2 + (x - 70) ** 2) / (2 * 70**2))
    hot = rng.poisson(3, shape)
    hot[tuple(rng.integers(0, shape, (12, 3)).T)] = 4000
    slip = render_scene(Scene({"dark": True, "volume_fraction": 0}, shallow_um=-3), shape).stack
    return {
        "constant": np.full(shape, 7, np.uint8),
        "few photons": rng.poisson(0.05, shape),
        "stripes": rng.normal(10, 3, shape) + 2 * (x % 3),
        "hot pixels": hot,
        "correlated noise": ndimage.gaussian_filter(rng.normal(100, 9, shape), (0, 0.7, 1)),
        "uneven dye": rng.poisson(lamp),
        "cover slip": slip,
    }


@pytest.mark.parametrize("dark", [False, True])
@pytest.mark.thorough
def test_an_empty_stack_has_no_ghosts(dark):
    tables = {name: locate(stack, VOXEL, LocateSettings(2, dark=dark)).table for name, stack in empty_stacks().items()}
    assert {name: len(table) for name, table in tables.items() if len(table)} == {}
    assert tuple(tables["constant"].columns) == COLUMNS


@pytest.mark.parametrize("method", Method)
def test_a_lone_sphere_is_located(method):
    grid = np.indices((30, 40, 44)).T * VOXEL - [2.93, 3.3, 3.41]
    ball = ndimage.gaussian_filter(np.clip((1 - np.linalg.norm(grid, axis=-1).T) / 0.2 + 0.5, 0, 1), (1.5, 0.8, 0.8))
    table = locate(np.random.default_rng(0).poisson(20 + 400 * ball), VOXEL, LocateSettings(2, method)).table
    assert positions(table) == pytest.approx(np.array([[2.93, 3.3, 3.41]]), abs=0.03)
    assert not (table["cov_zz"] < 0.0005**2).any()


def test_cut_and_saturated_spheres_are_flagged():
    rendered = render("dilute")
    stack = (rendered.stack.astype(float) * np.where(np.arange(128) < 64, 3, 1)).clip(0, 4095).astype(np.uint16)
    table = locate(stack, VOXEL, LocateSettings(2, "centroid")).table
    inside = table[~table["flags"].str.contains("edge")]
    assert inside["z"].between(1, 8.8).all()
    assert len(inside) < len(table)
    assert set(inside["flags"][inside["x"] < 9]) == {"saturated"}
    assert set(inside["flags"][inside["x"] > 11.5]) == {""}


@pytest.mark.parametrize(
    "override",
    [
        {"noise_length": 1},
        {"background": (11, 13, 13)},
        {"separation": 12},
        {"extent": 7},
        {"threshold": 0.5},
        {"global_threshold": 0.7},
    ],
    ids=lambda override: next(iter(override)),
)
def test_each_of_the_papers_parameters_takes_effect(override):
    table = locate(render("glass").stack, VOXEL, LocateSettings(2, "centroid", **override)).table
    assert len(table) > 10
    assert not table[["x", "y", "z"]].equals(located("glass", "centroid").table[["x", "y", "z"]])


@pytest.mark.parametrize(
    ("stack", "voxel", "settings", "message"),
    [
        (np.zeros((20, 20)), 0.2, {}, "three axes"),
        (np.zeros((1, 20, 20)), 0.2, {}, "single plane"),
        (np.zeros((20, 20, 3)), 0.2, {}, "colour"),
        (np.full((9, 9, 9), np.nan), 0.2, {}, "Every voxel is NaN"),
        (np.zeros((9, 9, 9)), (0.2, 0.1), {}, "voxel size"),
        (np.zeros((9, 9, 9)), (-0.2, 0.1, 0.1), {}, "voxel size"),
        (np.zeros((9, 9, 9)), 160, {}, "are both in µm"),
        (np.zeros((9, 9, 9)), 0.2, {"diameter": 2000}, "are both in µm"),
        (np.zeros((9, 9, 9)), 0.2, {"diameter": -2}, "diameter"),
        (np.zeros((9, 9, 9)), 0.2, {"method": "magic"}, "centroid"),
        (np.zeros((9, 9, 9)), 0.2, {"threshold": 50}, "fraction"),
        (np.zeros((9, 9, 9)), 0.2, {"method": "ssf", "ssf": np.ones((4, 5, 5))}, "odd sizes"),
        (np.zeros((9, 9, 9)), 0.2, {"method": "centroid", "ssf": np.ones((5, 5, 5))}, "ssf method only"),
        (np.zeros((9, 9, 9)), 0.2, {"psf": np.ones((5, 5, 5))}, "PSF is uniform"),
    ],
)
def test_bad_input_names_its_cause(stack, voxel, settings, message):
    with pytest.raises(AnalysisError, match=message):
        locate(stack, voxel, LocateSettings(**{"diameter": 2} | settings))
