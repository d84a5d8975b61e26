"""A fault gets the name of its true cause, and a stack that is in doubt offers no calibration."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import cKDTree

from acqlive_analysis import LocateSettings, locate
from acqlive_analysis.errors import Remedy
from acqlive_analysis.quality.fit_findings import of_the_planes
from acqlive_analysis.quality.instrument_findings import of_the_z_step
from acqlive_analysis.quality.planes import check_planes
from acqlive_analysis.refinement.instrument.estimate import Estimate
from acqlive_analysis.refinement.instrument.plane_shifts import SHOWS, _likeliest_parts, _Likelihood
from acqlive_analysis.stack import Stack
from acqlive_analysis.table import flagged, positions
from acqlive_devices.sim import SimulatedConfocal, Simulation
from cases import cases
from scenes import Scene, render, render_scene, score

SHAPE = (40, 96, 96)
VOXEL = (0.2, 0.16, 0.16)
DEPTHS = 3 + 0.2 * np.arange(SHAPE[0])


def kinds(located):
    return [finding.kind for finding in located.findings]


def scanned(move, depths=DEPTHS, **sample):
    """`move(centres, plane)` is called before each plane. The truth is each sphere's mean place while planes cut it."""
    confocal = SimulatedConfocal(Simulation(pixels=SHAPE[1:], depth_um=17, **sample))
    confocal.gain_v = 550.0
    truths, planes = [], []
    for plane, depth in enumerate(depths):
        move(confocal.sample.centres, plane)
        truths.append(confocal.sample.centres.copy())
        planes.append(confocal.stack([depth])[0])
    apart = np.abs(depths[:, None] - truths[0][:, 0])
    cuts = (apart < 1) | (apart == apart.min(axis=0))
    confocal.sample.centres[:] = np.einsum("ps,psa->sa", cuts / cuts.sum(axis=0), truths)
    return locate(np.array(planes), VOXEL, LocateSettings(2)), confocal.truth(depths[0])


def flowing(rate, shake_um=0):
    """`rate` is the shear for each plane."""

    def flow(centres, _):
        centres[:, 2] += rate * (centres[:, 0] - DEPTHS.mean())

    located, truth = scanned(flow, shake_um=(0, shake_um, shake_um))
    return located, score(located.table, truth, SHAPE, VOXEL)


def test_a_shear_flow_is_named_and_each_sphere_is_given_at_its_own_time():
    located, figures = flowing(0.003)
    assert kinds(located) == ["flow"]
    assert located.quality.corrected.instant_plane is None
    assert located.image_table is located.table
    assert located.quality.instrument.shake_um[2] < 0.006
    assert figures["rms_xy"] < 3
    assert 0.55 < figures["inside_68"] < 0.9


@pytest.mark.thorough
def test_a_flow_and_a_vibration_are_told_apart():
    located, figures = flowing(0.009, 0.015)
    assert "flow" in kinds(located)
    assert located.quality.instrument.shake_um[2] == pytest.approx(0.015, abs=0.006)
    assert figures["rms_xy"] < 12


@pytest.mark.thorough
def test_a_flow_that_could_be_a_wandering_stage_is_not_named_but_widens_the_ellipsoids():
    located, figures = flowing(0.003, 0.015)
    assert kinds(located) == []
    assert 0.55 < figures["inside_68"] < 0.9


def test_a_knock_is_named_as_a_jump_and_not_as_vibration():
    def knock(centres, plane):
        centres[:, 1] += 0.12 * (plane == 17)

    located, _ = scanned(knock)
    (finding,) = located.findings
    assert finding.kind == "bad_plane"
    assert "between planes 16 and 17" in finding.text
    assert located.quality.instrument.jumps_um == pytest.approx([0.12], abs=0.015)
    assert max(located.quality.instrument.shake_um) < 0.004


@pytest.mark.thorough
def test_a_stage_that_stalls_offers_no_axial_factor():
    located, _ = scanned(lambda *_: None, np.insert(DEPTHS[:-5], 20, [DEPTHS[20]] * 5))
    assert "bad_plane" in kinds(located)
    assert not any(finding.remedy for finding in located.findings)


def parts_of(shifts_um, error_um=0.002):
    """Of the shifts along one axis, if each plane's is measured with that error."""
    measured = shifts_um + np.random.default_rng(0).normal(0, error_um, len(shifts_um))
    likelihood = _Likelihood(np.eye(len(measured)) / error_um**2, measured / error_um**2)
    line = np.vander(np.linspace(-1, 1, len(measured)), 2)
    _, for_a_bend, jumps = _likeliest_parts(likelihood.allowing_for(line @ line.T), 1.0, 0.2)
    return for_a_bend > SHOWS, jumps


@pytest.mark.parametrize(("memory", "most_false"), [(0, 0), (0.5, 1), (1, 1)])
def test_vibration_is_seldom_taken_for_a_flow_or_a_jump(memory, most_false):
    kicks = np.random.default_rng(0).normal(0, 0.015, (100, 50))
    found = [parts_of(np.convolve(each, memory ** np.arange(50))[:50]) for each in kicks]
    assert len(found) - found.count((False, [])) <= most_false


@given(st.integers(0, 10_000), st.integers(6, 44))
def test_a_bend_and_a_jump_are_told_apart_under_vibration(seed, plane):
    shake = np.random.default_rng(seed).normal(0, 0.01, 50)
    assert parts_of(shake + 0.2 * np.linspace(-1, 1, 50) ** 2) == (True, [])
    assert parts_of(shake + 0.2 * (np.arange(50) >= plane)) == (False, [plane])


def planes_of(stack):
    return check_planes(Stack.from_array(stack, VOXEL), 2)


@pytest.mark.parametrize("name", ["glass", "glass-poor", "dark"])
@pytest.mark.parametrize("count", [2, 5])
def test_stacks_end_to_end_are_told_with_the_axes_that_read_them(name, count):
    stack = render(name, SHAPE).stack
    (finding,) = of_the_planes(planes_of(np.concatenate([stack[:30]] * count)))
    assert (finding.kind, finding.remedy) == ("not_a_stack", Remedy("axes", f"t{count}z"))


@pytest.mark.parametrize("how", ["sideways", "in depth"])
def test_a_single_seam_is_a_bad_plane(how):
    stack = render("glass", SHAPE).stack
    later = np.roll(stack[13:], 7, axis=2) if how == "sideways" else stack[19:]
    checks = planes_of(np.concatenate([stack[:13], later]))
    assert (checks.seams, checks.stacks) == ([13], 1)
    assert [finding.kind for finding in of_the_planes(checks)] == ["bad_plane"]


@cache
def dilute():
    rendered = render_scene(Scene({"volume_fraction": 0.1}), (44, 128, 128))
    return locate(rendered.stack, VOXEL, LocateSettings(2)).image_model


@pytest.mark.parametrize("offsets", cases([(-0.7, 0.7)], [(-0.9, -0.45, 0, 0.45, 0.9)]), ids=["dimers", "rods"])
def test_bodies_that_are_no_spheres_are_flagged_and_tell_nothing_of_the_microscope(offsets):
    model = dilute()
    rng = np.random.default_rng(0)
    is_long = np.arange(len(model.spheres)) % 5 == 0
    axes = rng.normal(0, [2, 1, 1], (len(is_long), 3))  # mostly along z, as a wrong z step would stretch them
    axes = np.pad(is_long[:, None] * axes / np.linalg.norm(axes, axis=1, keepdims=True), ((0, 0), (0, 2)))
    image = np.max([replace(model, spheres=model.spheres + offset * axes).image() for offset in offsets], axis=0)
    located = locate(image + rng.normal(0, 0.05 * np.ptp(image), image.shape), VOXEL, LocateSettings(2))

    inner = located.table[~flagged(located.table, "edge")]
    of_a_long_one = is_long[cKDTree(model.spheres[:, :3]).query(positions(inner))[1]]
    assert flagged(inner, "rogue")[of_a_long_one].all()
    # A body that has been drawn out may reach into a neighbour, which is then a part of it.
    ends = np.concatenate([(model.spheres + offset * axes)[is_long, :3] for offset in offsets])
    apart = cKDTree(ends).query(positions(inner))[0] > 2
    assert apart[~of_a_long_one].mean() > 0.5
    assert not flagged(inner, "rogue")[apart].any()
    assert "rogues" in kinds(located)
    assert not {"axial_scale", "motion", "flow", "bad_plane"} & set(kinds(located))
    assert located.quality.instrument.axial_factor == pytest.approx(1, abs=0.01)
    assert located.quality.corrected.taken_off == []


def test_a_stack_in_doubt_tells_only_of_a_gross_error_of_the_z_step_and_offers_nothing():
    assert [each.remedy for each in of_the_z_step(Estimate(0.976, 0.006), False)] == [Remedy("axial_factor", 0.976)]
    assert list(of_the_z_step(Estimate(0.976, 0.006), True)) == []
    (finding,) = of_the_z_step(Estimate(0.9, 0.006), True)
    assert (finding.kind, finding.remedy) == ("axial_scale", None)
