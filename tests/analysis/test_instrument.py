"""The spheres measure the microscope, and their ellipsoids hold on a flawed one."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.spatial import cKDTree

from acqlive_analysis import LocateSettings, locate
from acqlive_analysis.quality.contacts import factor_from_contacts
from acqlive_analysis.quality.instrument import instrument_of
from acqlive_analysis.quality.sections import Spheres
from acqlive_analysis.refinement.instrument.estimate import Estimate
from acqlive_analysis.refinement.joint import fit
from acqlive_analysis.refinement.joint.model.image_model import ImageModel
from acqlive_analysis.table import covariances, flagged, positions
from acqlive_devices.sim import SimulatedConfocal, Simulation
from cases import cases
from scenes import FLAWS, Scene, render, render_scene, scan, score, score_scene

SHAPE = (40, 96, 96)
SCAN_S = 39 * 0.02
CORRECTED = {
    "spinning-disc": {"shake", "stripes"},
    "point-scanner": {"drift", "shake", "line_shift", "smear"},
}


@cache
def analysed(name, **settings):
    rendered = render(name, SHAPE)
    return locate(rendered.stack, rendered.voxel, LocateSettings(2, **settings))


def kinds(located):
    return [finding.kind for finding in located.findings]


@pytest.mark.parametrize(
    "name",
    cases(
        ["point-scanner", "spinning-disc", "rattling"],
        ["lopsided", "soft-corners"],
    ),
)
def test_each_flaw_is_measured_and_the_ellipsoids_hold(name):
    true, located = Simulation(**FLAWS[name]), analysed(name)
    told, figures = located.quality.instrument, score_scene(located.table, render(name, SHAPE))
    assert (figures["recall"], figures["false"]) == (1, 0)
    assert figures["shear"] < 0.002
    assert abs(figures["radius_bias"]) < 3
    assert figures["inside_68"] > 0.55
    if name in CORRECTED:
        assert set(located.quality.corrected.taken_off) >= CORRECTED[name]
        assert figures["rms_xy"] < 2.8
        assert figures["rms_z"] < 4.5
    else:
        assert located.quality.corrected.taken_off == []

    assert abs(told.axial_factor - true.axial_factor) < min(3 * told.axial_factor_error, 0.01)
    # The scan runs from the last stored plane to the first.
    travel = -SCAN_S * np.array(true.drift_um_s)
    assert told.drift_um == pytest.approx(travel, abs=3 * max(told.drift_um_error) + 2 * max(true.shake_um))
    assert told.shake_um == pytest.approx(true.shake_um, rel=0.35)
    assert told.line_shift_px == pytest.approx(true.line_shift_px, abs=0.03)
    assert located.quality.corrected.smear == pytest.approx(true.smear, abs=0.03)
    assert told.motion_um == pytest.approx(0.8 * true.rattle_um, abs=0.005)
    assert kinds(located) == ["axial_scale"] * (true.axial_factor != 1) + ["motion"] * (true.rattle_um > 0)
    assert figures["inside_68"] < 0.85


def test_a_good_microscope_gets_no_correction_and_no_note():
    located = analysed("glass")
    assert located.quality.corrected.taken_off == located.notes == kinds(located) == []
    assert located.quality.corrected.instant_plane is None
    assert located.image_table is located.table
    assert located.quality.error_budget.shares["photons"] > 0.6


def test_a_wrong_z_step_stays_in_the_table_and_is_told_with_the_true_volume_fraction():
    located, quality = analysed("point-scanner"), analysed("point-scanner").quality
    assert abs(score_scene(located.table, render("point-scanner", SHAPE))["stretch_z"]) < 0.005
    assert quality.true_volume_fraction == pytest.approx(0.6, abs=0.02)
    assert quality.volume_fraction == pytest.approx(0.94 * quality.true_volume_fraction, abs=0.003)
    assert f"{100 * quality.true_volume_fraction:.1f} %" in located.findings[0].text
    assert quality.error_budget.shared_scale == pytest.approx(0.06, abs=0.005)
    assert quality.overlapping == 0


def test_the_model_shows_the_stack_as_it_was_recorded():
    for name in ("point-scanner", "spinning-disc"):
        located = analysed(name)
        assert located.residual().std() < 1.1 * analysed("glass").residual().std()
        stored = ImageModel.from_bytes(located.image_model.to_bytes())
        assert np.abs(stored.image() - located.model()).max() < 0.1 * located.residual().std()


def test_uncorrected_coordinates_are_the_images_and_the_flaws_are_still_measured():
    corrected, left_in = analysed("point-scanner"), analysed("point-scanner", uncorrected=True)
    assert left_in.quality.corrected.taken_off == []
    assert left_in.notes[0].startswith("Measured, but not corrected: a drift during the scan of")
    assert left_in.quality.instrument.drift_um == pytest.approx(corrected.quality.instrument.drift_um, rel=0.25)
    assert left_in.quality.error_budget.shared_shear > 5 * corrected.quality.error_budget.shared_shear
    inner = positions(left_in.table)[~flagged(left_in.table, "edge")]
    in_image, in_sample = (cKDTree(positions(each)) for each in (corrected.image_table, corrected.table))
    offsets = inner - in_image.data[in_image.query(inner)[1]]
    assert offsets.std(axis=0).max() < 0.012
    assert (inner - in_sample.data[in_sample.query(inner)[1]]).std(axis=0).max() > 0.025


def test_a_sphere_in_a_wider_cage_gets_a_wider_ellipsoid():
    located, truth = analysed("rattling"), render("rattling", SHAPE).truth
    inner = located.table[~flagged(located.table, "edge")]
    cages = truth["cage"].to_numpy()[cKDTree(positions(truth)).query(positions(inner))[1]]
    assert np.corrcoef(cages, np.sqrt(inner["cov_xx"]))[0, 1] > 0.5
    assert "More light will not help" in located.findings[0].text
    assert located.quality.error_budget.shares["motion"] > 0.7


@pytest.mark.parametrize("name", ["point-scanner", "rattling"])
def test_the_budget_adds_up_to_the_typical_error(name):
    located = analysed(name)
    budget = located.quality.error_budget
    parts = [budget.photons_um, budget.motion_um, budget.instrument_um, budget.misfit_um]
    variances = np.einsum("nii->ni", covariances(located.table[~flagged(located.table, "edge")]))
    assert np.linalg.norm(parts, axis=0) == pytest.approx(np.sqrt(np.median(variances, axis=0)), rel=0.1)


@pytest.mark.thorough
def test_a_sheared_crystal_does_not_pass_for_drift():
    confocal = SimulatedConfocal(Simulation("crystal", pixels=SHAPE[1:], depth_um=16, polydispersity=0.02))
    centres = confocal.sample.centres
    centres[:, 2] += 0.08 * (centres[:, 0] - 7)
    stack, truth = scan(confocal, 3 + 0.2 * np.arange(SHAPE[0]))
    located = locate(stack, (0.2, 0.16, 0.16), LocateSettings(2))
    assert located.quality.corrected.taken_off == []
    assert located.quality.instrument.drift_um == [0, 0]
    assert score(located.table, truth, SHAPE, (0.2, 0.16, 0.16))["shear"] < 0.001
    assert "axial_scale" not in kinds(located)


@pytest.mark.thorough
def test_the_layer_beyond_a_crystals_last_does_not_pull_on_it():
    rendered = render_scene(Scene({"arrangement": "square-crystal", "polydispersity": 0.02}, shallow_um=1.9), SHAPE)
    table = locate(rendered.stack, rendered.voxel, LocateSettings(2)).table
    table = table[table["x"].between(1, 14) & table["y"].between(1, 14) & table["z"].between(0, 7.8)]
    true = positions(rendered.truth)
    errors = table["z"] - true[cKDTree(true).query(positions(table))[1], 0]
    assert np.ptp(errors.groupby((table["z"] / 0.5).round()).median()) < 0.03


@pytest.mark.thorough
def test_the_short_cuts_for_large_stacks_keep_the_corrections(monkeypatch):
    monkeypatch.setattr(fit, "MANY_VOXELS", 0)
    monkeypatch.setattr(fit, "PSF_SPHERES", 150)
    rendered = render_scene(Scene(FLAWS["point-scanner"] | {"stripes": 0.05}), (40, 160, 160))
    located = locate(rendered.stack, rendered.voxel, LocateSettings(2))
    figures = score_scene(located.table, rendered)
    assert len(located.quality.corrected.taken_off) == 5
    assert figures["recall"] == 1
    assert figures["rms_xy"] < 3
    assert figures["inside_68"] > 0.55


def glass(factor, error_um=0.003):
    """The simulator's true spheres, with z in a wrong step."""
    truth = render("glass", SHAPE).truth
    centres = positions(truth) / [factor, 1, 1] + np.random.default_rng(0).normal(0, error_um, (len(truth), 3))
    return Spheres(centres, truth["radius"].to_numpy(), np.tile(error_um**2 * np.eye(3), (len(truth), 1, 1)))


@pytest.mark.parametrize("factor", [0.9, 1.0, 1.07])
def test_contacts_give_the_axial_factor(factor):
    found = factor_from_contacts(glass(factor), Estimate(1.03 * factor, 0.01))
    assert found.value == pytest.approx(factor, abs=0.001)


def test_spheres_that_do_not_touch_give_none():
    spheres = glass(1.0)
    assert factor_from_contacts(replace(spheres, radii=0.95 * spheres.radii), Estimate(1, 0.01)) is None


def test_the_error_says_when_shape_and_contacts_disagree_or_blur_hides_the_shape():
    def told(by_shape, spheres):
        return instrument_of(replace(analysed("glass")._fit.measured, axial_factor=by_shape), spheres, 8)

    assert told(Estimate(1.001, 0.004), glass(1.0)).axial_factor_error < 0.003
    disagreeing = told(Estimate(0.99, 0.004), glass(1.04))
    assert disagreeing.axial_factor_error > 0.015
    assert not disagreeing.z_step_is_off
    apart = replace(glass(1.0), radii=0.5 * glass(1.0).radii)
    assert told(Estimate(1.1, 0.15), apart).axial_factor is None
