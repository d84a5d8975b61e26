"""The fit's state is whole after every step, in whatever order the steps come."""

from copy import deepcopy
from dataclasses import replace
from operator import attrgetter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from acqlive_analysis.refinement.joint.model.start import Start
from acqlive_analysis.refinement.joint.model.voxels import Voxels
from acqlive_analysis.refinement.joint.steps.corrections import with_corrections
from acqlive_analysis.refinement.joint.steps.false_spheres import drop_false
from acqlive_analysis.refinement.joint.steps.first_state import first_state
from acqlive_analysis.refinement.joint.steps.iteration import iterate, with_smooth_parts
from acqlive_analysis.refinement.joint.steps.missing_spheres import add_missing
from acqlive_analysis.refinement.joint.steps.optics import better_optics
from acqlive_analysis.refinement.joint.steps.spheres import sweep
from acqlive_analysis.stack import Stack
from acqlive_analysis.table import positions
from scenes import render


def begun():
    """From the true spheres, of which a few are left out."""
    rendered = render("glass", (24, 48, 48))
    stack = Stack.from_array(rendered.stack, rendered.voxel)
    centres = positions(rendered.truth)[np.arange(len(rendered.truth)) % 9 > 0]
    start = Start(centres, np.ones(len(centres)), np.ones(1))
    state = first_state(stack, start.inside(np.zeros(3), np.subtract(stack.shape, 1) * stack.voxel, 0.5))
    return iterate(state)[0]


def sheared(state):
    corrections = state.model.corrections
    return state.with_model(with_corrections(state.model, corrections.with_shear(corrections.shear + 0.03)))


STEPS = {
    "sweep": sweep,
    "add": lambda state: add_missing(state)[0],
    "drop": lambda state: drop_false(state)[0],
    "smooth parts": lambda state: with_smooth_parts(state, state.model),
    "optics": lambda state: state.with_model(better_optics(state, 20_000)[0]),
    "shear": sheared,
    "other pixels": lambda state: state.with_model(
        state.model.of_stack(replace(state.model.stack, stride=3 - state.model.stack.stride))
    ),
}


@settings(max_examples=12)
@given(st.lists(st.sampled_from(list(STEPS)), min_size=1, max_size=4))
def test_the_residual_is_that_of_the_model_and_no_step_changes_an_earlier_model(names):
    state = begun()
    for _ in range(3):  # the first steps are too long to be linear,
        state, _ = iterate(state)
    state = state.with_model(state.model)  # and their sweeps are rough
    for name in names:
        model, copy = state.model, deepcopy(state.model)
        state = STEPS[name](state)
        for part in ("spheres", "fields.background", "fields.illumination", "psf.weights"):
            assert np.array_equal(attrgetter(part)(model), attrgetter(part)(copy))
        afresh = Voxels(state.model.stack)
        afresh.compare(state.model, state.templates)
        known = afresh.weight > 0
        assert np.std((state.voxels.residual - afresh.residual)[known]) < 0.1 * np.std(afresh.residual[known])


@pytest.mark.parametrize("name", STEPS)
def test_a_state_that_a_step_has_used_up_cannot_be_read_by_mistake(name):
    state = begun()
    STEPS[name](state)
    with pytest.raises(AttributeError):
        state.voxels.residual.sum()
