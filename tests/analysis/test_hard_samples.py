"""Mixtures, emulsions, shells, heavy blur and wrong diameters, against the simulator's truth."""

from functools import cache

import numpy as np
import pytest
from scipy.spatial import cKDTree

import acqlive
from acqlive_analysis import AnalysisError, LocateSettings, locate
from acqlive_analysis.quality.structure import in_box, radial_distribution
from acqlive_analysis.table import positions
from cases import cases
from scenes import render, score_scene

# The RMS error (lateral, axial) allowed, in nm: 5 / 7 for good optics, as for a glass of the smaller spheres.
ALLOWED = dict.fromkeys(["binary", "ternary", "emulsion", "shell", "cover-slip"], (5, 7)) | {"blurred": (7, 14)}


@cache
def located(name, **more):
    scene = render(name)
    return locate(scene.stack, scene.voxel, LocateSettings(**{"diameter": scene.diameter, "dark": scene.dark} | more))


def scored(name, **more):
    return score_scene(located(name, **more).table, render(name))


def verdict(result):
    return {finding.kind: finding.text for finding in result.findings}


def true_spheres(name, margin):
    """Those in the box that the volume fraction is taken in, and the corners of that box."""
    scene = render(name)
    low, high = np.full(3, margin), np.subtract(scene.stack.shape, 1) * scene.voxel - margin
    inside = scene.truth[in_box(positions(scene.truth), low, high)]
    return inside.assign(share=4 / 3 * np.pi * inside["hard_radius"] ** 3 / np.prod(high - low)), low, high


@pytest.mark.parametrize("name", cases(["binary"], ["emulsion", "blurred", "shell", "cover-slip", "ternary"]))
def test_every_sphere_is_found_once_with_an_ellipsoid_that_holds(name):
    found = scored(name)
    chance = found["spheres"] ** -0.5
    assert found["recall"] == 1
    assert found["false"] == 0
    assert found["wrong_species"] == 0
    assert found["rms_xy"] < ALLOWED[name][0]
    assert found["rms_z"] < ALLOWED[name][1]
    assert abs(found["radius_bias"]) < 10
    assert 0.60 - chance < found["inside_68"] < 0.76 + chance
    assert not {"diameter", "overlap", "rogues", "missed"} & set(verdict(located(name)))


def test_a_mixture_has_each_species_count_volume_fraction_and_partial_correlations():
    quality, table = located("binary").quality, located("binary").table
    truth, low, high = true_spheres("binary", table["radius"].median())
    assert [each.particles for each in quality.species] == np.bincount(table["species"]).tolist()
    assert [each.fitted_diameter_um for each in quality.species] == pytest.approx([1.7, 2.5], rel=0.015)
    shares = [each.volume_fraction for each in quality.species]
    assert shares == pytest.approx(truth.groupby("species")["share"].sum().tolist(), rel=0.04)
    assert sum(shares) == pytest.approx(quality.volume_fraction, rel=1e-4)
    peaks = {name: each.peak_um for name, each in quality.partial_pair_correlations.items()}
    assert peaks == pytest.approx({"0-0": 1.7, "0-1": 2.1, "1-1": 2.5}, rel=0.06)
    small, large = (positions(truth[truth["species"] == number]) for number in (0, 1))
    cross = quality.partial_pair_correlations["0-1"]
    assert cross.peak_height == pytest.approx(
        radial_distribution(small, low, high, 3, 2.1 / 50, large)[1].max(), rel=0.1
    )


def test_species_are_numbered_as_they_were_given():
    table = located("binary", diameter=(2.5, 1.7), method="centroid").table
    truth = render("binary").truth
    own = truth["species"].to_numpy()[cKDTree(positions(truth)).query(positions(table))[1]]
    assert np.mean((table["species"] == 1 - own)[table["flags"] == ""]) > 0.98


@pytest.mark.parametrize("detector", ["auto", "maxima"])
def test_with_ssf_each_species_has_its_own_and_chi2_selects(detector):
    result, found = (
        located("binary", method="ssf", detector=detector),
        scored("binary", method="ssf", detector=detector),
    )
    assert found["wrong_species"] < 0.01
    assert found["rms_xy"] < scored("binary", method="centroid", detector="maxima")["rms_xy"] / 2
    widths = [
        np.sum((row := ssf[len(ssf) // 2, ssf.shape[1] // 2]) > (row.max() + row.min()) / 2)
        for ssf in map(result.ssf_of, (0, 1))
    ]
    assert 0.16 * np.array(widths) == pytest.approx([1.7, 2.5], rel=0.25)


@pytest.mark.thorough
def test_an_emulsion_is_fitted_from_half_to_twice_the_diameter():
    radii = located("emulsion").table.query("flags == ''")["radius"]
    assert radii.min() < 0.53
    assert radii.max() > 1.85
    assert scored("emulsion")["radius_scatter"] < 5


@pytest.mark.thorough
def test_the_hard_diameter_sets_the_volume_fraction_and_the_overlaps():
    dyed, hard = located("core-shell"), located("core-shell", hard_diameter=1.5)
    assert hard.table[["x", "y", "z", "radius"]].equals(dyed.table[["x", "y", "z", "radius"]])
    assert hard.quality.volume_fraction == pytest.approx(true_spheres("core-shell", 0.75)[0]["share"].sum(), rel=0.03)
    assert dyed.quality.volume_fraction == pytest.approx(hard.quality.volume_fraction / 8, rel=0.1)
    assert dyed.quality.apart_um == pytest.approx(1.5, rel=0.06)
    assert hard.quality.apart_um is None
    assert verdict(hard) == {}
    assert "hard diameter" in verdict(located("core-shell", hard_diameter=2.4, method="centroid"))["overlap"]


@pytest.mark.thorough
def test_a_shell_is_measured_and_one_too_thin_for_that_can_be_given():
    assert located("shell").hollow == pytest.approx(0.8, abs=0.03)
    found = scored("thin-shell", hollow=0.93)
    assert found["recall"] == 1
    assert found["false"] == 0
    assert abs(found["radius_bias"]) < 10


@pytest.mark.thorough
def test_the_caps_of_large_shells_at_the_faces_are_not_covered_with_small_ones():
    rendered = render("shell-emulsion", (50, 192, 192))
    found = score_scene(locate(rendered.stack, rendered.voxel, LocateSettings(rendered.diameter)).table, rendered)
    assert found["recall"] > 0.99
    assert found["rms_z"] < 5


@pytest.mark.thorough
def test_thin_shells_give_one_particle_each_also_at_the_faces():
    found = scored("thin-shell")
    assert found["recall"] == 1
    assert found["false"] == 0
    assert found["edge_recall"] > 0.97


@pytest.mark.parametrize(
    ("name", "winner"),
    [
        ("glass", "maxima"),
        ("blurred", "wiener"),
        ("shell", "hough"),
        ("emulsion", "hough"),
    ],
)
@pytest.mark.thorough
def test_the_detector_that_is_chosen_finds_the_most(name, winner):
    recall = {}
    for detector in ("maxima", "wiener", "hough"):
        scene, table = render(name), located(name, method="centroid", detector=detector).table
        whole = in_box(positions(scene.truth), 1, np.subtract(scene.stack.shape, 1) * scene.voxel - 1)
        recall[detector] = np.mean(cKDTree(positions(table)).query(positions(scene.truth)[whole])[0] < 0.5)
    assert located(name, method="centroid").detector == winner
    assert recall[winner] > max(0.98, max(recall.values()) - 0.005)
    assert name == "glass" or recall["maxima"] < 0.97


@pytest.mark.thorough
def test_the_median_filter_takes_out_single_pixel_noise():
    plain, filtered = scored("speckled"), scored("speckled", median=3)
    assert filtered["recall"] == 1
    assert filtered["false"] == 0
    assert filtered["rms_xy"] < 0.9 * plain["rms_xy"]
    assert 0.58 < filtered["inside_68"] < 0.78


@pytest.mark.thorough
def test_a_wrong_diameter_is_named_with_the_right_one():
    scene = render("dilute")
    with pytest.warns(UserWarning, match=r"given as 2\.3 µm have a measured diameter of (1\.9|2)"):
        result = acqlive.analyse(scene.stack, 2.3, scene.voxel)
    assert "diameter" in verdict(result)
    assert "No particle has a diameter near 3 µm" in verdict(located("dilute", diameter=(2, 3)))["diameter"]


@pytest.mark.thorough
def test_a_mixture_given_as_one_size_is_fitted_and_named():
    assert scored("binary", diameter=2)["recall"] == 1
    assert "Give one diameter for each" in verdict(located("binary", diameter=2))["diameter"]


@pytest.mark.parametrize("name", cases(["dark"], ["shell", "binary"]))
def test_the_diameters_and_the_kind_of_sphere_are_suggested(name):
    scene = render(name)
    found = acqlive.suggest(scene.stack, scene.voxel)
    assert found.diameters == pytest.approx(np.ravel(scene.diameter), rel=0.03)
    assert found.dark == scene.dark
    assert (found.hollow > 0) == (name == "shell")


def test_nothing_is_suggested_for_noise():
    with pytest.raises(AnalysisError, match="No particles were detected"):
        acqlive.suggest(np.random.default_rng(0).poisson(20, (30, 64, 64)), 0.2)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"diameter": (2, 2.01)}, "too similar"),
        ({"diameter": ()}, "positive length"),
        ({"diameter": "2"}, "positive length"),
        ({"diameter": (1, 2), "hard_diameter": 3}, "one hard diameter for each"),
        ({"hard_diameter": 1.5}, "less than the dyed"),
        ({"hollow": 80}, "fraction of the diameter"),
        ({"median": 4}, "3, 5 or 7"),
        ({"detector": "magic"}, "hough"),
        ({"diameter": (1, 2), "method": "ssf", "ssf": np.eye(3) * np.ones((3, 3, 3))}, "one species"),
    ],
)
def test_bad_settings_name_their_cause(settings, message):
    with pytest.raises(AnalysisError, match=message):
        LocateSettings(**{"diameter": 2} | settings)


def test_a_stack_too_thin_for_an_ssf_is_refused():
    with pytest.raises(AnalysisError, match="too thin to measure an SSF"):
        locate(render("binary").stack[:2], (0.2, 0.16, 0.16), LocateSettings((1.7, 2.5), "ssf", detector="maxima"))


@pytest.mark.parametrize("method", ["centroid", "ssf"])
def test_without_the_joint_fit_too_the_cover_slip_holds_no_dark_ghosts(method):
    found = scored("cover-slip", method=method)
    assert found["recall"] == 1
    assert found["false"] == 0
