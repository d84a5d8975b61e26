"""Each compiled kernel against a plain statement of the same mathematics."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, signal

from acqlive_analysis.detection.centroid import centroids, characterise
from acqlive_analysis.detection.maxima import local_maxima
from acqlive_analysis.detection.overlaps import distinct
from acqlive_analysis.detection.three_point import three_point
from acqlive_analysis.kernels import memory
from acqlive_analysis.kernels.bandpass import bandpass, smooth
from acqlive_analysis.kernels.threads import each, together
from acqlive_analysis.refinement.chi2_lattice import chi2_at, interpolate_minimum
from acqlive_analysis.refinement.ssf import supplied_ssf
from acqlive_analysis.stack import Stack

seeds = st.integers(0, 2**32 - 1)
offsets = st.tuples(*[st.floats(-0.45, 0.45)] * 3)


def triples(low, high):
    return st.tuples(*[st.integers(low, high)] * 3)


def from_centre(offset=(0, 0, 0), size=21):
    return np.indices([size] * 3) - (size // 2 + np.array(offset))[:, None, None, None]


def blob(offset, widths=(2.0, 1.5, 1.5)):
    return np.exp(-0.5 * np.sum((from_centre(offset).T / widths).T ** 2, axis=0)).astype(np.float32)


@given(seeds, triples(2, 14), triples(2, 6), st.floats(0.5, 1.2))
def test_bandpass_is_the_papers_kernel_on_the_papers_padding(seed, shape, w, length):
    stack = np.random.default_rng(seed).uniform(0, 100, shape) + 30 * np.arange(shape[0])[:, None, None]
    means = np.pad(stack.mean(axis=(1, 2)), w[0], mode="edge")
    padded = means[:, None, None] + np.zeros(np.add(shape, 2 * np.array(w)))
    padded[tuple(slice(margin, -margin) for margin in w)] = stack
    bell = np.exp(-np.sum(np.mgrid[tuple(slice(-n, n + 1) for n in w)] ** 2, axis=0) / (4 * length**2))
    kernel = (bell / bell.sum() - 1 / bell.size) / (np.sum(bell**2) / bell.sum() - bell.sum() / bell.size)
    assert bandpass(stack, length, w) == pytest.approx(signal.fftconvolve(padded, kernel, "valid"), abs=0.02)


@pytest.mark.parametrize("w", [4, 7, 10])
def test_bandpass_keeps_a_matched_spots_height_for_any_w(w):
    assert bandpass(50 + blob((0, 0, 0), [np.sqrt(2)] * 3), 1, w).max() == pytest.approx(1, abs=1e-3)


@given(seeds, st.tuples(st.integers(2, 9), st.integers(2, 9), st.integers(2, 40)), triples(2, 4))
def test_local_maxima_are_those_of_a_maximum_filter(seed, shape, separation):
    image = np.random.default_rng(seed).permutation(np.prod(shape)).reshape(shape).astype(np.float32)
    grid = from_centre(size=9)
    footprint = (np.sum((grid.T / separation).T ** 2, axis=0) <= 1) | (abs(grid).max(axis=0) <= 1)
    brightest = ndimage.maximum_filter(image, footprint=footprint, mode="constant")
    expected = np.argwhere((image == brightest) & (image > 3))
    assert np.array_equal(local_maxima(image, np.array(separation, float), 3), expected)


def test_a_flat_top_is_one_maximum():
    assert len(local_maxima(np.minimum(blob((0, 0, 0)), 0.7), np.full(3, 3.0), 0)) == 1


def test_of_close_centres_the_best_survives_and_does_not_act_through_the_dead():
    centres = np.array([[0, 0, 0], [0, 0, 0.8], [0, 0, 1.6], [5, 0, 0]])
    assert distinct(centres, 1.0, np.array([3, 2, 1, 0])).tolist() == [True, False, True, True]


@given(offsets)
def test_estimators_recover_a_sub_voxel_offset(offset):
    peak, truth = np.full((1, 3), 10), 10 + np.array([offset])
    parabola = (500 - np.sum(from_centre(offset) ** 2, axis=0)).astype(np.float32)
    assert three_point(parabola, peak, gaussian=False) == pytest.approx(truth, abs=1e-3)
    assert three_point(blob(offset), peak, gaussian=True) == pytest.approx(truth, abs=1e-3)
    assert centroids(blob(offset), peak, np.full(3, 11.0), 0.1) == pytest.approx(truth, abs=0.015)


@given(offsets, st.floats(0, 0.6))
def test_moments_are_those_of_the_voxels_above_the_threshold(offset, threshold):
    image, voxel, grid = blob(offset, (2, 1.5, 2.5)), np.array([0.2, 0.1, 0.15]), from_centre(offset)
    weight = image * (image > threshold * image.max()) * (np.sum(grid**2, axis=0) <= 6.27**2)
    z, y, x = (grid.T * voxel).T
    lateral = np.linalg.eigvalsh([[np.sum(weight * a * b) for a in (y, x)] for b in (y, x)])
    expected = {
        "mass": weight.sum(),
        "peak": image.max(),
        "rg2": np.average(z**2 + y**2 + x**2, weights=weight),
        "ecc": np.ptp(lateral) / lateral.sum(),
    }
    found = characterise(image, 10 + np.array([offset]), np.full(3, 12.54), threshold, voxel)
    assert {name: values[0] for name, values in found.items()} == pytest.approx(expected, rel=1e-4)


@given(seeds, triples(1, 19), triples(-1, 1))
def test_chi2_is_the_weighted_residual_of_the_scaled_ssf(seed, centre, shift):
    image = 1000 + 20 * blob((0, 0, 0), (5, 5, 5)) + np.random.default_rng(seed).normal(0, 1, (21, 21, 21))
    stack, ssf = Stack.from_array(image, 1), supplied_ssf(blob((0, 0, 0)), np.full(3, 7.0), 1)
    corner = np.add(centre, shift) - ssf.half + 20
    patch = np.pad(image, 20, constant_values=np.nan)[tuple(map(slice, corner, corner + ssf.image.shape))]
    seen = np.isfinite(patch)
    weight, template, patch = ssf.weight[seen], ssf.image[seen], patch[seen]
    slope = max(np.polyfit(template, patch, 1, w=np.sqrt(weight))[0], 0)
    expected = np.cov(patch - slope * template, aweights=weight, bias=True)
    assert chi2_at(stack, ssf, np.array([centre]), np.array([shift]))[0, 0] == pytest.approx(expected, rel=1e-3)


@given(st.floats(-0.8, 0.8), st.floats(0.5, 9))
def test_the_minimum_of_a_quartic_is_found_exactly(at, curvature):
    away = np.arange(-2, 3) - at
    found = interpolate_minimum(7 + curvature / 2 * away**2 + 0.02 * away**3 + 0.1 * away**4)
    assert found == pytest.approx((at, 7, curvature), abs=0.01)
    assert found[0] == pytest.approx(at, abs=1e-4)


@pytest.mark.parametrize(("taps", "volume"), [([1.0], 1), ([0.5**0.5] * 2, 2)])
def test_noise_and_its_correlation_are_measured_under_a_smooth_signal(taps, volume):
    noise = ndimage.convolve1d(np.random.default_rng(0).normal(0, 3, (30, 60, 60)), taps, axis=2)
    signal = 100 * np.sin(np.indices(noise.shape).sum(axis=0) / 9)
    assert Stack.from_array(noise + signal, 1).noise == pytest.approx((3, volume), rel=0.1)


@given(seeds, triples(1, 45), triples(0, 5))
def test_a_separable_filter_has_zeros_outside(seed, shape, reaches):
    rng = np.random.default_rng(seed)
    image = expected = rng.random((min(shape[0], 6), *shape[1:]), np.float32)
    taps = [rng.random(2 * reach + 1) for reach in reaches]
    for axis, along in enumerate(taps):
        expected = ndimage.correlate1d(expected, along, axis, mode="constant")
    assert np.allclose(smooth(image, taps), expected, rtol=1e-4)


def test_jobs_that_share_out_jobs_of_their_own_end_in_order_and_pass_on_an_error():
    nested = each(lambda row: each(lambda column: together(lambda: row, lambda: column), range(5)), range(7))
    assert nested == [[[row, column] for column in range(5)] for row in range(7)]
    with pytest.raises(ZeroDivisionError):
        together(lambda: 1, lambda: 1 / 0)


def test_memory_is_reused_only_when_no_view_of_it_is_left():
    shape = (4, memory.FEWEST_VALUES // 4)
    with memory.recycling():
        view = memory.empty(shape)[1:].T
        address = view.base.ctypes.data
        other = memory.empty(shape)
        assert not np.shares_memory(other, view)
        del view
        assert memory.empty(shape).ctypes.data == address
    assert memory._spare == []
