"""The joint fit's kernels against plain statements of the same mathematics."""

from dataclasses import replace
from functools import cache, partial

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

from acqlive_analysis.refinement.instrument.corrected_stack import CorrectedStack
from acqlive_analysis.refinement.instrument.corrections import Corrections
from acqlive_analysis.refinement.joint.errors.covariance import covariances
from acqlive_analysis.refinement.joint.kernels import one_sphere
from acqlive_analysis.refinement.joint.kernels.coupling import couplings_of
from acqlive_analysis.refinement.joint.kernels.footprint import lay_footprint, new_footprint
from acqlive_analysis.refinement.joint.kernels.slicing import slices_of
from acqlive_analysis.refinement.joint.kernels.sweep import Prior, improve, new_figures, normals, render_all
from acqlive_analysis.refinement.joint.kernels.voxel_passes import censored
from acqlive_analysis.refinement.joint.model.correlation import Correlation
from acqlive_analysis.refinement.joint.model.fields import Fields
from acqlive_analysis.refinement.joint.model.model import Model
from acqlive_analysis.refinement.joint.model.noise import Noise
from acqlive_analysis.refinement.joint.model.population import Population
from acqlive_analysis.refinement.joint.model.psf import PSF
from acqlive_analysis.refinement.joint.model.score import squares_in
from acqlive_analysis.refinement.joint.model.sphere_image import discs_for, tabulate
from acqlive_analysis.refinement.joint.model.start import Start
from acqlive_analysis.refinement.joint.model.state import State, Tables
from acqlive_analysis.refinement.joint.model.voxels import Voxels, blank
from acqlive_analysis.refinement.joint.steps.background import refit_background
from acqlive_analysis.refinement.joint.steps.illumination import brightness_trend
from acqlive_analysis.refinement.joint.steps.psf_equations import PsfEquations
from acqlive_analysis.stack import Stack

SHAPE, VOXEL = (27, 40, 44), np.array([0.2, 0.16, 0.15])
SIZE = (np.array(SHAPE) - 1) * VOXEL
LOOSE = Prior(np.zeros(5), np.full(5, 1e-6), np.array([-9, -9, -9, 0.7, 0.1]), np.array([99, 99, 99, 1.3, 9]))
MIDDLE = np.array([2.63, 3.1, 3.2, 1, 1])

# Anywhere in the stack, or cut by its faces.
spheres = st.tuples(*(st.floats(-0.5, size + 0.5) for size in SIZE), st.floats(0.8, 1.2), st.floats(0.5, 2)).map(
    np.array
)


@cache
def skewed_psf():
    """One that is wider and more skewed in the last plane than in the first."""
    psf = PSF.flexible(0.13, 0.3, knots=2)
    psf.weights[1] *= 0.8
    psf.weights[1, 2, 8] += 0.2
    return psf


@cache
def templates():
    return tabulate(skewed_psf(), discs_for(skewed_psf(), VOXEL, 0.7, 1.3), VOXEL, SHAPE[0], 1.0)


def state_of(some, grey=None, residual=None, weight=None, tabulated=None):
    """With these spheres under the skewed PSF, and any residual and weights."""
    some = np.array(some, float)
    stack = Stack.from_array(np.zeros(SHAPE) if grey is None else grey, VOXEL)
    stack = CorrectedStack(stack, Corrections.none(SHAPE, VOXEL))
    voxels = Voxels(stack)
    voxels.residual += 0 if residual is None else residual
    voxels.weight += 0 if weight is None else weight
    figures = new_figures(len(some))
    tabulated = tabulated or templates()
    figures["curvature"] = normals(voxels.residual, voxels.weight, some, tabulated)[:, :, :5]
    population = replace(Population.of(some, np.ones(1), 1, fitted=False), scatter=np.full((1, 5), 1e3))
    smooth = Fields.flat(SHAPE, VOXEL, 2.0), Noise.even(1, SHAPE[0]), Correlation()
    model = Model(stack, some, figures, population, skewed_psf(), 0.0, *smooth)
    start = Start(some[:, :3], some[:, 3], np.ones(1), psf_known=True)
    return State(model, voxels, Tables(discs_for(skewed_psf(), VOXEL, 0.7, 1.3), tabulated), start)


def untruncated():
    """Templates whose slopes reach as far as their light."""
    return templates()._replace(core=templates().reach)


def rendered(*some):
    image = blank(SHAPE)
    render_all(image, np.array(some, float), templates())
    return image


def jacobian(sphere):
    return np.array([(rendered(sphere + step) - rendered(sphere - step)).ravel() / 0.002 for step in 0.001 * np.eye(5)])


def random_weights(seed=0):
    weight = blank(SHAPE)
    weight[..., : SHAPE[0]] = np.random.default_rng(seed).uniform(0.5, 1.5, (*SHAPE[1:], SHAPE[0]))
    return weight


def assert_alike(found, expected, rows, columns, tolerance):
    """Entries of JᵀWJ, each against the size that its row and column give it."""
    assert (found - expected) / np.sqrt(np.outer(rows, columns)) == pytest.approx(0, abs=tolerance)


def test_a_painted_sphere_is_a_ball_convolved_with_the_psf():
    centre, radius, fine = np.array([2.53, 3.1, 3.27]), 1.07, 3
    grid = np.indices(np.multiply(SHAPE, fine)).T * VOXEL / fine - centre
    ball = np.clip((radius - np.linalg.norm(grid, axis=-1).T) / 0.06 + 0.5, 0, 1)
    first, last = (
        signal.fftconvolve(ball, skewed_psf().image(VOXEL / fine, end), "same")[::fine, ::fine, ::fine]
        for end in (0, 1)
    )
    expected = 0.8 * (first + np.linspace(0, 1, SHAPE[0])[:, None, None] * (last - first))
    assert np.moveaxis(rendered([*centre, radius, 0.8]), 2, 0)[: SHAPE[0]] == pytest.approx(expected, abs=0.006)


@given(st.integers(0, 1000), st.integers(1, 300))
def test_spheres_painted_by_tiles_add_up_to_their_single_images(seed, count):
    rng, shape = np.random.default_rng(seed), (SHAPE[0], 150, 150)
    many = rng.uniform([0, -0.5, -0.5, 0.8, 0.5], [SIZE[0], 24, 23, 1.2, 2], (count, 5))
    together, singly = blank(shape), blank(shape)
    render_all(together, many, templates())
    for sphere in many:
        render_all(singly, sphere[None], templates())
    assert abs(together - singly).max() < 1e-4


def test_the_coarser_table_of_a_thinned_stack_paints_nearly_the_same_sphere():
    coarser = tabulate(skewed_psf(), discs_for(skewed_psf(), VOXEL, 0.7, 1.3).coarser(2), VOXEL, SHAPE[0], 1.0)
    image = blank(SHAPE)
    render_all(image, MIDDLE[None], coarser)
    # Twice the step gives four times the error of interpolation, so three times the full table's lies between them.
    assert 0 < abs(image - rendered(MIDDLE)).max() < 3 * 0.006


@given(spheres)
def test_normal_equations_are_those_of_the_painted_image(sphere):
    slopes, weight = jacobian(sphere), random_weights()
    residual = rendered(sphere + np.array([0.05, -0.04, 0.03, 0.02, 0.1])) - rendered(sphere)
    full = np.vstack([slopes, residual.ravel()])
    expected = full * weight.ravel() @ full.T
    found = normals(residual, weight, sphere[None], templates())[0]
    assert_alike(found, expected[:5], np.diag(expected)[:5], np.diag(expected), 0.06)


@given(st.tuples(*[st.floats(-1, 1)] * 3).filter(lambda direction: np.linalg.norm(direction) > 0.3))
def test_the_coupling_of_two_spheres_is_the_overlap_of_their_slopes(direction):
    offset = np.append(direction / np.linalg.norm(direction), [0.05, 0.2])
    one, other, weight = np.append(SIZE / 2, [1, 1]) + offset, np.append(SIZE / 2, [1, 1]) - offset, random_weights()
    found = couplings_of(np.array([[0, 1]]), np.array([one, other]), weight, untruncated(), 1)
    mine, theirs = jacobian(one), jacobian(other)
    assert_alike(found[0], mine * weight.ravel() @ theirs.T, np.sum(mine**2, axis=1), np.sum(theirs**2, axis=1), 0.02)


@numba.njit
def take_linear_step(residual, templates, sphere, step):
    profile, footprint = one_sphere.new_profile(templates), new_footprint(templates)
    window = one_sphere.interpolate_profile(profile, templates, sphere, templates.reach)
    columns = lay_footprint(footprint, residual, templates, sphere[1], sphere[2], window[2])
    one_sphere.apply_linear_step(residual, profile, window, footprint, columns, sphere[4], step)


@given(spheres)
def test_a_linear_step_changes_the_residual_as_repainting_would(sphere):
    step, residual = np.array([0.01, -0.01, 0.008, 0.006, 0.01]), blank(SHAPE)
    take_linear_step(residual, templates(), sphere, step)
    expected = rendered(sphere) - rendered(sphere + step)
    assert np.linalg.norm(residual - expected) < 0.15 * np.linalg.norm(expected)


def touching():
    return np.array([[1.7, 3.0, 2.2, 1.0, 1.0], [3.6, 3.1, 2.4, 0.9, 1.2], [2.4, 3.2, 4.15, 1.05, 0.9]])


def test_sweeps_recover_touching_spheres():
    truth = touching()
    guess = truth + np.random.default_rng(0).normal(0, 0.08, truth.shape)
    residual, figures = rendered(*truth) - rendered(*guess), new_figures(3)
    for _ in range(3):
        for _ in range(3):
            improve(residual, random_weights(), guess, figures, np.arange(3), templates(), LOOSE)
        residual = rendered(*truth) - rendered(*guess)
    assert guess == pytest.approx(truth, abs=2e-4)


def test_a_covariance_is_the_block_of_the_inverse_hessian():
    model, weight = touching(), random_weights()
    state = state_of(model, weight=weight, tabulated=untruncated())
    curvature = state.model.figures["curvature"]
    found, excess = covariances(state, np.arange(3))
    slopes = np.vstack([jacobian(sphere) for sphere in model])
    inverse = np.linalg.inv(slopes * weight.ravel() @ slopes.T)
    for i in range(3):
        expected = inverse[5 * i : 5 * i + 5, 5 * i : 5 * i + 5]
        assert_alike(found[i], expected, np.diag(expected), np.diag(expected), 0.04)
    assert (excess == 1).all()
    assert found[0, 0, 0] > 1.04 * np.linalg.inv(curvature[0])[0, 0]


def test_a_refit_recovers_the_background_and_weighs_by_the_noise():
    z, y, x = np.indices(SHAPE)
    background, light = 50 + 30 * (z > 4) + 0.2 * y - 0.1 * x, np.moveaxis(rendered(*touching()), 2, 0)[: SHAPE[0]]
    state = state_of(touching(), grey=background + 100 * light)
    model, voxels = state.model, state.voxels
    model = replace(model, fields=model.fields.with_levels(0, 100), noise=Noise(4.0, 0.5, 4.0, np.ones(SHAPE[0])))
    for _ in range(4):
        model = voxels.compare(model, templates(), partial(refit_background, grow=False))
    illumination = model.fields.image(model.fields.illumination)
    assert model.fields.image(model.fields.background) == pytest.approx(background, abs=0.3)
    assert voxels.residual[..., : SHAPE[0]] == pytest.approx(0, abs=0.02)
    expected = illumination**2 / (4 + 0.5 * (background + 100 * light))
    assert np.moveaxis(voxels.weight, 2, 0)[: SHAPE[0]] == pytest.approx(expected, rel=0.02)
    assert not voxels.weight[..., SHAPE[0] :].any()


@given(st.floats(-2, 6))
def test_a_clipped_voxel_follows_the_truncated_normal(shortfall):
    mean, variance = stats.truncnorm(shortfall, np.inf).stats()
    assert censored(shortfall) == pytest.approx((mean, 1 - variance), rel=1e-4)


def test_noise_is_learned_against_level_and_depth():
    rng = np.random.default_rng(0)
    level, by_plane = rng.uniform(0, 200, (3000, 30)), np.linspace(0.7, 1.3, 30)
    residual = rng.standard_normal(level.shape) * np.sqrt((9 + 0.8 * level) * by_plane)
    noise = Noise.learn(level, residual, np.ones(level.shape, bool), least=0)
    assert noise.variance(np.array([[20], [180]]), slice(None)) == pytest.approx(
        np.outer([25, 153], by_plane), rel=0.08
    )


def test_the_illumination_follows_a_trend_and_not_chance():
    rng = np.random.default_rng(0)
    points, grid = rng.random((1500, 3)), np.indices((20, 9, 9)) / np.array([19, 8, 8])[:, None, None, None]

    def trend(z, y, x):
        return 300 * np.exp(-1.5 * z - 0.4 * ((y - 0.4) ** 2 + (x - 0.5) ** 2))

    brightness = trend(*points.T) * rng.lognormal(0, 0.05, len(points))
    brightness[:20] *= 5  # dust
    found = brightness_trend(points, brightness, np.array([8, 20, 20]), 3)
    assert found.on_grid((20, 9, 9)) == pytest.approx(trend(*grid), rel=0.025)


def test_the_slope_of_the_illumination_errs_by_as_much_as_it_says():
    rng = np.random.default_rng(0)
    lengths = np.array([5, 8, 8])
    places = np.indices((9, 9, 9)).reshape(3, -1).T / 8
    squares = []
    for _ in range(60):
        points = rng.random((60, 3))
        vignette = rng.normal(0, 0.4)
        logarithm = -0.2 * points[:, 0] - vignette * np.sum((points[:, 1:] - 0.5) ** 2, axis=1)
        found = brightness_trend(points, np.exp(rng.normal(logarithm, 0.1)), lengths, 1)
        slopes = np.stack(np.gradient(np.log(found.on_grid((9, 9, 9))), 1 / 8, edge_order=2), axis=-1).reshape(-1, 3)
        true = np.column_stack([np.full(len(places), -0.2), -2 * vignette * (places[:, 1:] - 0.5)])
        squares.append(np.mean(((slopes - true) / found.slope_errors(places)) ** 2))
    assert 0.6 < np.mean(squares) < 1.5


@pytest.mark.parametrize("seed", range(10))
def test_many_dim_spheres_do_not_bend_an_even_illumination(seed):
    rng = np.random.default_rng(seed)
    brightness = 300 * rng.lognormal(0, 0.003, 35)
    brightness[:12] /= 5
    trend = brightness_trend(rng.random((35, 3)), brightness, np.array([5, 8, 8]), 2).on_grid((7, 7, 7))
    assert trend == pytest.approx(300, rel=0.02)


@given(spheres)
def test_chi2_is_the_sum_of_weighted_squares_within_a_sphere(sphere):
    weight, residual = random_weights(1), random_weights(2) - 1
    squares = np.moveaxis(residual**2 * weight, 2, 0)[: SHAPE[0]]
    inside = 1.15 * sphere[3] > np.linalg.norm(np.indices(SHAPE).T * VOXEL - sphere[:3], axis=-1).T
    found = squares_in(state_of([MIDDLE], residual=residual, weight=weight), sphere[None])
    assert np.ravel(found) == pytest.approx([squares[inside].sum(), inside.sum()], rel=0.02)


def step_towards(image):
    """The PSF's equations for one sphere, whose true `image` is another."""
    state = state_of([MIDDLE], residual=image - rendered(MIDDLE), weight=1e5 * (random_weights() > 0))
    return PsfEquations(state, tuple(np.indices(SHAPE[1:]).reshape(2, -1)))


def test_a_step_of_the_psf_finds_the_common_height_and_growth():
    step = step_towards(rendered(MIDDLE + np.array([0.02, 0, 0, -0.01, 0]))).solve(np.zeros(3))
    assert step.shift_um.mean() == pytest.approx(0.02, abs=0.003)  # one sphere hardly tells the two knots apart
    assert step.growth_um.mean() == pytest.approx(-0.01, abs=0.002)


def test_a_step_of_the_psf_finds_the_spheres_stretch():
    voxel, psf = VOXEL / [1.03, 1, 1], skewed_psf().stretched(1 / 1.03)
    image = blank(SHAPE)
    squeezed = tabulate(psf, discs_for(psf, voxel, 0.7, 1.3), voxel, SHAPE[0], 1.0)
    render_all(image, MIDDLE[None] / [1.03, 1, 1, 1, 1], squeezed)
    assert step_towards(image).measure_shape()[0] == pytest.approx([0.03, 0, 0], abs=0.003)


def test_a_step_of_the_psf_finds_the_spheres_shear():
    image = blank(SHAPE)
    for plane in range(SHAPE[0]):
        image[..., plane] = rendered(MIDDLE + np.array([0, 0.02, -0.01, 0, 0]) * (plane * VOXEL[0] - MIDDLE[0]))[
            ..., plane
        ]
    assert step_towards(image).measure_shape()[0] == pytest.approx([0, 0.02, -0.01], abs=0.002)


@given(spheres)
def test_the_slices_of_a_sphere_add_up_to_its_normal_equations(sphere):
    residual, weight = random_weights(2) - 1, random_weights(1)
    normal = normals(residual, weight, sphere[None], templates())[0]
    z, y, x = slices_of(residual, weight, sphere[None], templates()).axes
    sums = [z.curvature, z.cross, z.twin_curvature, y.curvature + x.curvature]
    expected = [normal[0, 0], normal[0, 3], normal[3, 3], normal[1, 1] + normal[2, 2]]
    assert np.sum(sums, axis=(1, 2)) == pytest.approx(expected, rel=0.01, abs=0.01 * normal[3, 3] + 1e-3)
    pulls = np.sum([z.pull, y.pull, x.pull, z.twin_pull], axis=(1, 2))
    assert pulls == pytest.approx(normal[:4, 5], abs=0.1 * np.sqrt(normal[3, 3]) + 1e-3)
