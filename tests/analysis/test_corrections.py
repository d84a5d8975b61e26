"""Taking flaws out of a stack, and putting them back into its model."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from acqlive_analysis.quality.fit_findings import doubts
from acqlive_analysis.quality.instrument import doubtful_shear
from acqlive_analysis.refinement.instrument.corrected_stack import MISSING, CorrectedStack, as_recorded
from acqlive_analysis.refinement.instrument.corrections import Corrections
from acqlive_analysis.refinement.instrument.estimate import Estimate
from acqlive_analysis.refinement.instrument.measured import Measured
from acqlive_analysis.refinement.instrument.resampling import shifted
from acqlive_analysis.refinement.instrument.shape import Shape, is_on_its_way
from acqlive_analysis.refinement.instrument.shear import Shear, crystal_order
from acqlive_analysis.refinement.instrument.stripes import NO_MARGIN, Stripes, measure_stripes
from acqlive_analysis.refinement.joint.model.voxels import blank
from acqlive_analysis.stack import Stack

SHAPE, VOXEL = (14, 40, 47), np.array([0.2, 0.16, 0.15])
NONE = Corrections.none(SHAPE, VOXEL)


@st.composite
def corrections(draw):
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    shaken = replace(NONE, shifts_um=rng.normal(0, draw(st.floats(0, 0.02)), (SHAPE[0], 3)))
    smear = draw(st.floats(-0.5, 0.5))
    return replace(
        shaken.with_shear(np.array(draw(st.tuples(st.floats(-0.3, 0.3), st.floats(-0.3, 0.3))))),
        line_shift_px=draw(st.floats(-1.5, 1.5)),
        smear=(smear, smear * draw(st.sampled_from([1, -1]))),
        stripes=Stripes(np.array([[0.4, 0.1]]), 5 * np.exp(6j * rng.random((SHAPE[0], 1))), 0.2, 0.005),
        axial_factor=draw(st.floats(0.8, 1.2)),
    )


def blob(flaws):
    """In the fit's frame, at one place in the sample."""
    places = flaws.to_sample(np.indices(flaws.fit_shape).reshape(3, -1).T * flaws.fit_voxel)
    distances = np.linalg.norm(places - [1.3, 3.1, 3.4], axis=1).reshape(flaws.fit_shape)
    return (100 + 100 * np.exp(-0.5 * (distances / 0.45) ** 2)).astype(np.float32)


def filled(recorded, flaws, stride=1, **stack):
    corrected = CorrectedStack(replace(Stack.from_array(recorded, VOXEL), **stack), flaws, stride)
    grey, scratch = blank(corrected.shape), blank(corrected.shape)
    sides = np.zeros(grey.shape, np.int8)
    corrected.fill(grey, sides, scratch)
    assert not scratch.any()
    return (np.moveaxis(each, 2, 0)[: SHAPE[0]] for each in (grey, sides))


@given(corrections())
def test_correcting_undoes_what_the_microscope_did(flaws):
    grey, sides = filled(as_recorded(blob(flaws), flaws), flaws, saturation=np.inf)
    assert np.abs(grey - blob(flaws))[2:-2, 10:-10, 10:-10].max() < 4
    assert ((sides != MISSING).sum(axis=(1, 2)) == SHAPE[1] * SHAPE[2]).all()  # no pixel is lost


@given(corrections())
def test_a_point_lies_in_the_image_where_its_plane_shows_it(flaws):
    flaws = replace(flaws, smear=(0, 0), stripes=None)
    light = as_recorded(blob(flaws), flaws) - 100
    centroid = np.tensordot(np.indices(SHAPE), light, 3) / light.sum() * VOXEL
    assert flaws.to_image(flaws.to_fit(np.array([[1.3, 3.1, 3.4]])))[0] == pytest.approx(centroid, abs=0.015)


@given(st.floats(-3, 3), st.sampled_from([0, 1]))
def test_a_shift_leaves_noise_white_and_as_strong(by, axis):
    noise = np.random.default_rng(0).standard_normal((150, 160)).astype(np.float32)
    moved = np.moveaxis(shifted(noise, axis, by, noise.shape[axis]), axis, 0)[4:-4]
    assert moved.var() == pytest.approx(1, abs=0.04)
    assert abs(np.mean(moved[1:] * moved[:-1])) < 0.03


def test_saturated_and_missing_voxels_move_with_their_plane():
    flaws = replace(NONE, shifts_um=np.outer(np.arange(SHAPE[0]) == 5, [0, 2.1 * VOXEL[1], 0]))
    recorded, missing = np.full(SHAPE, 9.0), np.zeros(SHAPE, bool)
    recorded[4:6, 20:24, 10:14] = 50
    missing[4:6, 30:34, 10:14] = True
    _, sides = filled(recorded, flaws, saturation=50, missing=missing)
    assert np.flatnonzero(sides[4, :, 11] == 1).tolist() == [22, 23, 24, 25]  # the frame begins two rows earlier
    assert np.flatnonzero(sides[5, :, 11] == 1).tolist() == [20, 21, 22, 23]
    assert np.flatnonzero(sides[5, :, 11] == MISSING).tolist() == [30, 31, 32, 33, 40, 41]


@given(corrections())
def test_a_thinned_stack_is_corrected_before_it_is_thinned(flaws):
    recorded = np.random.default_rng(0).normal(100, 10, SHAPE)
    assert next(filled(recorded, flaws, stride=2)) == pytest.approx(next(filled(recorded, flaws))[:, ::2, ::2])


@pytest.mark.parametrize(("constant", "proportional"), [(1, 0), (-0.2, 0.01)], ids=["hum", "disc"])
def test_stripes_are_found_whether_they_add_to_the_light_or_scale_it(constant, proportional):
    rng = np.random.default_rng(0)
    level = rng.uniform(40, 200, (16, 64, 70))
    true = Stripes(np.array([[0.31, -0.07]]), 6 * np.exp(6j * rng.random((16, 1))), constant, proportional)
    bands = np.array([true.added(plane, number, NO_MARGIN) for number, plane in enumerate(level)]) - level
    noise, weight, centres = rng.normal(0, 5, level.shape), np.ones((64, 70)), rng.uniform(0, 16, (99, 3)) * [1, 4, 4]

    def measure(residual, known=None):
        return measure_stripes(
            lambda *ends: np.array(np.broadcast_arrays(level, residual, weight))[:, slice(*ends)],
            16,
            centres,
            NO_MARGIN,
            known,
        )

    def left_by(found):
        return np.array([found.removed(plane, n, NO_MARGIN) for n, plane in enumerate(level + bands)]) - level

    first = measure(bands + noise)
    assert left_by(measure(left_by(first) + noise, first)).std() < 0.08 * bands.std()
    assert measure(noise) is None


def test_only_a_dense_lattice_counts_as_a_crystal():
    rng = np.random.default_rng(0)
    cubic = np.indices((12, 12, 12)).reshape(3, -1).T
    face_centred = 1.5 * cubic[cubic.sum(axis=1) % 2 == 0] + rng.normal(0, 0.05, (864, 3))
    assert crystal_order(face_centred, 1.0) == 1
    assert crystal_order(3 * face_centred, 1.0) == 0
    assert crystal_order(rng.uniform(0, 18, (864, 3)), 1.0) < 0.1


@pytest.mark.parametrize(
    ("shear", "error", "taken_off", "left"),
    [
        (0.008, 0.003, (), 0.0064),  # suspected, and left in
        (0.02, 0.005, ("drift",), 0.0071),  # taken off, but not known well
        (0.02, 0.001, ("drift",), None),
        (0.02, 0.001, (), None),  # left in on request, which is a note
        (0.005, 0.002, (), None),  # suspected, but slight
        (0.005, 0.005, (), None),  # no sign of one
        (0.005, 0.012, (), 0.0125),  # no sign of one, but a large one would not show
    ],
)
def test_a_drift_that_cannot_be_told_well_puts_the_table_in_doubt(shear, error, taken_off, left):
    found = Shear(np.array([0, shear]), np.full(2, error))
    measured = Measured(None, found, None, None, None, None, np.zeros((2, 3)), 0, 0, taken_off)
    assert doubtful_shear(measured) == pytest.approx(left, abs=1e-4)
    observed = SimpleNamespace(planes=None, evidence=None, measured=measured)
    assert [finding.kind for finding in doubts(observed, 100, None)] == ["misfit"] * bool(left)


@pytest.mark.parametrize(
    ("shears", "on_its_way"),
    [([0], True), ([0, 2, 4, 6, 8], True), ([0, 8, 8.1], False), ([0, 8, 6, 8], True), ([0, 8, 6, 8, 6], False)],
    ids=["one step", "creeping", "settled", "two turns", "back and forth"],
)
def test_the_shear_is_followed_until_it_settles_or_goes_back_and_forth(shears, on_its_way):
    shapes = [Shape(Estimate(1, 0.01), Shear(np.array([shear, 0]), np.ones(2)), 0.0) for shear in shears]
    assert is_on_its_way(shapes, 0) == on_its_way
