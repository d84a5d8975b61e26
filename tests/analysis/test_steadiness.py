"""The fit keeps its spheres: however it is asked, from a wrong first guess, and when a step goes astray."""

from dataclasses import replace
from functools import cache
from itertools import count

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import cKDTree

from acqlive_analysis import AnalysisError, LocateSettings, locate
from acqlive_analysis.detection import detecting
from acqlive_analysis.refinement import refining
from acqlive_analysis.refinement.joint import fit
from acqlive_analysis.refinement.joint.steps import false_spheres
from acqlive_analysis.table import positions
from scenes import render, score_scene

SHAPE = (36, 64, 64)


@cache
def plain():
    rendered = render("glass", SHAPE)
    return locate(rendered.stack, rendered.voxel, LocateSettings(2)).table


@settings(max_examples=3)
@given(
    crop=st.tuples(*[st.integers(0, 3)] * 3),
    flips=st.tuples(*[st.booleans()] * 3),
    scale=st.floats(-6, 4),
    offset=st.floats(-1, 3),
    diameter=st.floats(1.8, 2.2),
)
@pytest.mark.thorough
def test_cropping_flipping_rescaling_or_another_diameter_leaves_the_spheres(crop, flips, scale, offset, diameter):
    rendered = render("glass", SHAPE)
    voxel = np.array(rendered.voxel)
    size = (np.array(SHAPE) - 1) * voxel
    stack = np.flip(rendered.stack, np.flatnonzero(flips))[tuple(slice(first, None) for first in crop)]
    found = positions(locate((stack + 1000 * offset) * 10**scale, voxel, LocateSettings(diameter)).table)
    found = np.where(flips, size - (found + crop * voxel), found + crop * voxel)
    for these, those in ((found, positions(plain())), (positions(plain()), found)):
        inside = these[np.minimum(these, size - these).min(axis=1) > 1.7]
        assert len(inside) > 10
        assert cKDTree(those).query(inside)[0].max() < 0.03


def test_a_step_that_spoils_the_fit_is_undone(monkeypatch):
    better_optics = fit.better_optics
    steps = count(1)

    def go_astray(*given):
        model, significance = better_optics(*given)
        if next(steps) >= 4:
            model = replace(model, psf=replace(model.psf, weights=model.psf.weights[:, ::-1]))
        return model, significance

    monkeypatch.setattr(fit, "better_optics", go_astray)
    rendered = render("glass", SHAPE)
    figures = score_scene(locate(rendered.stack, rendered.voxel, LocateSettings(2)).table, rendered)
    assert next(steps) > 4
    assert figures["recall"] == 1
    assert figures["rms_z"] < 15


def test_the_psf_is_still_learned_after_a_first_step_that_goes_too_far(monkeypatch):
    better_optics = fit.better_optics
    spoiled = []

    def go_astray_once(*given):
        model, significance = better_optics(*given)
        if model.psf.offsets.any() and not spoiled:
            spoiled.append(model)
            model = replace(model, psf=replace(model.psf, weights=model.psf.weights[:, ::-1]))
        return model, significance

    monkeypatch.setattr(fit, "better_optics", go_astray_once)
    rendered = render("glass", SHAPE)
    located = locate(rendered.stack, rendered.voxel, LocateSettings(2))
    assert spoiled
    assert located._fit.psf.offsets.any()
    assert score_scene(located.table, rendered)["rms_z"] < 3.5


@pytest.mark.parametrize("method", ["joint", "centroid"])
@pytest.mark.thorough
def test_a_survey_that_takes_solid_spheres_for_shells_is_overruled(monkeypatch, method):
    survey = detecting.survey
    monkeypatch.setattr(detecting, "survey", lambda *given: replace(survey(*given), hollow=0.75, edge=-0.6))
    rendered = render("glass", SHAPE)
    located = locate(rendered.stack, rendered.voxel, LocateSettings(2, method))
    assert score_scene(located.table, rendered)["recall"] == 1
    assert located.hollow < 0.3


def test_a_hole_that_is_left_at_the_end_does_not_spread(monkeypatch):
    come_to_rest = fit._come_to_rest
    truly_false = false_spheres.false_spheres

    def with_one_false_each_time(state):
        def and_the_next(spheres, *given):
            false = truly_false(spheres, *given)
            false[np.linalg.norm(spheres[:, :3] - [3.5, 5, 5], axis=1).argmin()] = True
            return false

        monkeypatch.setattr(false_spheres, "false_spheres", and_the_next)
        return come_to_rest(state)

    expected = len(plain())
    monkeypatch.setattr(fit, "_come_to_rest", with_one_false_each_time)
    rendered = render("glass", SHAPE)
    located = locate(rendered.stack, rendered.voxel, LocateSettings(2))
    assert located.has_model
    assert len(located.table) >= expected - 3


def test_a_joint_fit_that_fails_gives_the_next_best_table_and_says_so(monkeypatch):
    monkeypatch.setattr(refining, "fit_jointly", lambda *_: None)
    rendered = render("glass", SHAPE)
    located = locate(rendered.stack, rendered.voxel, LocateSettings(2))
    assert score_scene(located.table, rendered)["recall"] == 1
    assert located.table["cov_zz"].notna().all()
    assert [finding.kind for finding in located.findings] == ["misfit"]
    assert "from SSF refinement" in located.findings[0].text
    with pytest.raises(AnalysisError, match="joint fit failed"):
        located.model()
