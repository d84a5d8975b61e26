from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, special

from acqlive_analysis import AnalysisError
from acqlive_analysis.calibration.axial import factor_from_indices, factor_from_stack
from acqlive_analysis.calibration.distortion import Distortion
from acqlive_analysis.calibration.pitch import measure_pitch
from acqlive_analysis.table import covariances, particle_table, positions
from scenes import render
from slides import KINDS, PERIOD_UM, Slide, errors_of, random_slide, render_slide, true_positions

AIM = 0.0005
SMALL = Slide(shape=(200, 240), pitch=(0.55, 0.5))
Y, X = np.mgrid[:300, :300] - 150.0


def measure(*slides, **options):
    return measure_pitch([render_slide(slide) for slide in slides], PERIOD_UM, **options)


def noisy(pattern, blur=1.2):
    return ndimage.gaussian_filter(pattern.astype(float), blur) + np.random.default_rng(0).normal(
        0, 0.02, pattern.shape
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.thorough
def test_every_kind_of_slide_comes_out_within_the_aim_and_its_stated_uncertainty(kind):
    errors = [errors_of(random_slide(kind, seed)) for seed in range(500, 505)]
    assert {len(each) for each in errors} == {2 if kind in ("grid", "dots") else 1}
    relative, sigmas = np.abs(np.concatenate(errors)).T
    assert relative.max() < AIM
    assert sigmas.max() < 3


@settings(max_examples=8)
@given(st.floats(-180, 180), st.floats(-2, 2), st.sampled_from(["grid", "dots"]))
def test_a_lattice_gives_pitches_skew_and_rotation_however_it_lies(rotation, skew, kind):
    found = measure(replace(SMALL, kind=kind, rotation=rotation, skew=skew, specks=1))
    assert (found.pitch_y_um, found.pitch_x_um) == pytest.approx(SMALL.pitch, rel=AIM)
    assert found.skew_deg == pytest.approx(skew, abs=0.03)
    assert abs((found.rotation_deg - rotation + 45) % 90 - 45) < 0.05 + abs(skew)


def test_a_grating_gives_one_pitch_and_its_turned_image_the_other():
    upright, turned = (replace(SMALL, kind="grating", rotation=angle) for angle in (1.5, 88))
    alone = measure(upright)
    assert alone.pitch_y_um is None
    assert alone.skew_deg is None
    assert alone.distortion is None
    assert not alone.complete
    assert np.isnan(alone.map_y).all()
    assert "cannot give the pixel pitch along y" in alone.notes[0]
    both = measure(upright, turned)
    assert (both.pitch_y_um, both.pitch_x_um) == pytest.approx(SMALL.pitch, rel=AIM)
    assert both.skew_deg is None
    assert both.distortion is not None
    with pytest.raises(AnalysisError, match=r"differ in pixel pitch|contradict"):
        measure(SMALL, replace(SMALL, pitch=(0.6, 0.6)))


def test_a_tilted_grating_owns_up_to_what_it_cannot_know():
    slight = measure(replace(SMALL, kind="grating", rotation=6))
    assert AIM < abs(slight.pitch_x_um / 0.5 - 1) < slight.pitch_x_error_um / 0.5
    oblique = replace(SMALL, kind="grating", rotation=30, pitch=(0.5, 0.5))
    assert measure(oblique).pitch_x_um is None
    assert measure(oblique).pitch_y_um is None
    square = measure(oblique, square_pixels=True)
    assert (square.pitch_y_um, square.pitch_x_um) == pytest.approx((0.5, 0.5), rel=AIM)


def ruling(period, width=0.2, tilt=0.004):
    u = (X + tilt * Y) / period
    return np.rint(u), np.abs(u - np.rint(u)), width / 2


@pytest.mark.parametrize("name", ["hairlines", "double edges", "long ticks", "every other tick", "bold fifths"])
def test_no_harmonic_is_taken_for_the_period(name):
    period = {"hairlines": 41.3, "double edges": 36.3, "bold fifths": 12.3}.get(name, 8.1)
    number, distance, half = ruling(period)
    pattern = {
        "hairlines": distance < 0.02,
        "double edges": np.abs(distance - 0.21) < 0.03,
        "long ticks": (distance < half) & (np.abs(Y) < 10 * (1 + 2 * (number % 5 == 0) + 2 * (number % 10 == 0))),
        "every other tick": (distance < half) & (np.abs(Y) < 20 * (1 + (number % 2 == 0))),
        "bold fifths": distance < half * (1 + 1.5 * (number % 5 == 0)),
    }[name]
    assert measure_pitch([noisy(pattern, 1.7)], period).pitch_x_um == pytest.approx(1, rel=0.003)


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("blank", "blank"),
        ("noise", "No regular pattern"),
        ("ramp", "No regular pattern"),
        ("blobs", "No regular pattern"),
        ("glass", "No regular pattern"),
        ("three lines", "Too few periods"),
        ("hexagonal", "not at right angles"),
        ("stack", r"must be a \(y, x\) array"),
    ],
)
def test_what_is_no_slide_gets_a_reason_and_no_number(name, reason):
    image = {
        "blank": lambda: np.full((100, 100), 7),
        "noise": lambda: noisy(0 * X),
        "ramp": lambda: noisy(X / 100),
        "blobs": lambda: ndimage.gaussian_filter(noisy(0 * X), 6),
        "glass": lambda: render("glass").stack[25],
        "three lines": lambda: noisy((ruling(20)[1] < 0.1) & (np.abs(X) < 30)),
        "hexagonal": lambda: noisy(
            sum(np.cos((X * np.cos(a) + Y * np.sin(a)) / 3) for a in np.radians([0, 60, 120])) > 1
        ),
        "stack": lambda: np.zeros((30, 30, 30)),
    }[name]()
    with pytest.raises(AnalysisError, match=reason):
        measure_pitch([image], 10)


def test_barrel_distortion_shows_in_the_map_and_can_be_removed():
    slide = Slide(barrel=0.02, skew=0.7, rotation=10, pitch=(0.4, 0.38))
    found, voxel = measure(slide), np.array([0.2, 0.4, 0.38])
    assert (found.pitch_y_um, found.pitch_x_um) == pytest.approx(slide.pitch, rel=AIM)
    assert found.map_x[8, 1] / found.map_x[8, 8] - 1 == pytest.approx(3 * 0.02 * (223.6 / 324.9) ** 2, rel=0.05)
    pixels = np.random.default_rng(0).uniform(20, (380, 490), (200, 2))
    table = particle_table(np.column_stack([np.arange(200), pixels]) * voxel, {}, {})
    true = np.column_stack(true_positions(slide, *pixels.T))
    assert np.std(positions(table)[:, 1:] - true, axis=0).max() > 0.3
    assert np.std(positions(found.distortion.remove(table, voxel))[:, 1:] - true, axis=0).max() < 0.012
    assert measure(replace(slide, fill=0.5)).distortion is None


@given(st.integers(0, 1000))
def test_covariances_follow_the_coordinates_and_the_way_back_is_exact(seed):
    rng, voxel, nodes = np.random.default_rng(seed), np.array([0.3, 0.2, 0.1]), np.linspace(0, 99, 5)
    distortion = Distortion.from_record(Distortion(nodes, nodes, rng.normal(0, 0.7, (5, 5, 2))).record())
    centre, root = rng.uniform(2, 97, 3) * voxel, rng.normal(0, 1e-4, (3, 3))
    points = np.vstack([centre, centre + root.T])  # their offsets' outer products sum to the covariance
    table = particle_table(points, {"mass": np.arange(4.0)}, {}, np.tile(root @ root.T, (4, 1, 1))).sort_values("mass")
    moved = distortion.remove(table, voxel)
    offsets = positions(moved)[1:] - positions(moved)[0]
    assert covariances(moved)[0] == pytest.approx(offsets.T @ offsets, abs=1e-11)
    assert positions(distortion.restore(moved, voxel)) == pytest.approx(positions(table), abs=1e-8)
    cropped = distortion.cropped(10, 20).remove(table.assign(y=table["y"] - 2, x=table["x"] - 2), voxel)
    assert np.ptp(positions(cropped) - positions(moved), axis=0) == pytest.approx(0, abs=1e-9)


def test_the_index_models_give_the_published_figures():
    factors = [factor_from_indices(1.518, 1.49, 1.4, model) for model in ("paraxial", "diel", "lyakin")]
    assert [each.factor for each in factors] == pytest.approx([0.982, 0.977, 0.961], abs=0.0006)
    assert factor_from_indices(1.4, 1.4, 1.2).factor == pytest.approx(1)
    with pytest.raises(AnalysisError, match="numerical aperture"):
        factor_from_indices(1.0, 1.33, 1.4)


@pytest.mark.parametrize("kind", ["dyed gap", "dark gap", "two faces", "step", "dyed step"])
def test_a_gap_or_a_step_gives_the_axial_factor(kind):
    z, y, x = np.ogrid[:90, :32, :32]
    z, travel = 0.2 * z - 4 - 0.01 * x + 0.005 * y, 10 / 0.94  # the slide is tilted

    def edge(at):
        return special.ndtr((z - at) / 0.3)

    def face(at):
        return np.exp(-0.5 * ((z - at) / 0.3) ** 2)

    light = {
        "dyed gap": (edge(0) - edge(travel)) * np.exp(-z / 40),
        "dark gap": 1 - edge(0) + edge(travel),
        "two faces": face(0) + 0.5 * face(travel),
        "step": face(travel * (x >= 14)),
        "dyed step": 1 - edge(travel * (y >= 20)),
    }[kind]
    stack = np.random.default_rng(0).poisson(5 + 100 * light)
    found = factor_from_stack(stack, 0.2, 10)
    assert found.source in kind.replace("two faces", "gap")
    assert found.measured
    assert abs(found.factor - 0.94) < found.error < 0.005
    with pytest.raises(AnalysisError, match="Check the height"):
        factor_from_stack(stack, 0.2, 25)
    with pytest.raises(AnalysisError, match="No gap or step"):
        factor_from_stack(stack[:45], 0.2, 10)
