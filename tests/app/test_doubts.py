"""What the user is told of a doubtful request or result, and the figures that a stack cannot give."""

import numpy as np
import pytest
import tifffile

import acqlive
from acqlive.files.voxel_doubt import voxel_doubt
from acqlive.results.figures import headline, quality_figures
from acqlive_analysis.quality.sections import Spheres
from scenes import render

SHAPE = (40, 80, 80)
VOXEL = (0.2, 0.16, 0.16)


@pytest.mark.parametrize(
    ("given", "recorded", "words"),
    [
        ((0.16, 0.16, 0.4), (None, None, None), "you may mean 0.4 0.16 0.16"),
        ((0.19, 0.22, 0.3), (0.3, 0.22, 0.19), "seems to be in the order x, y, z"),
        ((0.3, 0.16, 0.16), (0.2, 0.16, 0.16), "the file records 0.2 0.16 0.16"),
        ((0.3, 0.2, 0.2), (None, 0.16, 0.16), "the file records ? 0.16 0.16"),
    ],
)
def test_a_doubtful_voxel_size_is_named(given, recorded, words):
    assert words in voxel_doubt(np.array(given), recorded)


@pytest.mark.parametrize(
    ("given", "recorded"),
    [
        (VOXEL, (None, 0.1605, 0.1605)),
        ((0.2,) * 3, (None,) * 3),
        ((0.14, 0.14, 0.23),) * 2,
        ((0.3, 0.22, 0.19), (None,) * 3),
    ],
)
def test_a_sound_voxel_size_is_not(given, recorded):
    assert voxel_doubt(np.array(given), recorded) is None


def test_python_warns_of_a_voxel_size_that_contradicts_the_file(tmp_path):
    sizes = {f"PhysicalSize{axis}": size for axis, size in zip("ZYX", VOXEL, strict=True)}
    tifffile.imwrite(tmp_path / "a.ome.tif", render("glass", SHAPE).stack, metadata={"axes": "ZYX", **sizes})
    with pytest.warns(UserWarning, match="the file records 0.2 0.16 0.16"):
        acqlive.locate(tmp_path / "a.ome.tif", 2, (0.21, 0.16, 0.16), method="centroid")


@pytest.mark.parametrize("way", ["array", "file", "saved"])
def test_python_warns_of_a_table_that_is_in_doubt(way, tmp_path):
    stack = render("glass", SHAPE).stack.astype(np.float32)
    stack[11] = np.nan
    np.save(tmp_path / "a.npy", stack)
    out = tmp_path / "a.csv" if way == "saved" else None
    with pytest.warns(UserWarning, match="Plane 11 is blank"):
        acqlive.locate(tmp_path / "a.npy" if way == "file" else stack, 2, VOXEL, out=out, method="centroid")


def test_a_monolayer_has_no_volume_fraction_and_no_count_of_holes(tmp_path):
    np.save(tmp_path / "a.npy", render("square-crystal", SHAPE).stack[6:12])
    acqlive.locate(tmp_path / "a.npy", 2, VOXEL, out=tmp_path / "out")
    result = acqlive.open_session(tmp_path / "out").stacks[0].result
    assert result.particles > 25
    assert result.volume_fraction is None
    assert "%" not in headline(result)
    assert "too thin" in quality_figures(result)["Volume fraction"]
    assert "too few particles away from the edges" in quality_figures(result)["Likely missed particles"]


def test_one_drop_has_no_volume_fraction():
    drop = Spheres(np.full((1, 3), 8.0), np.array([5.0]), np.zeros((1, 3, 3)))
    assert np.isnan(drop.volume_fraction(np.full(3, 16.0)))
    assert drop.why_no_volume_fraction(np.full(3, 16.0)) == "the stack is too small"


@pytest.mark.parametrize("depth", [6.1, 7.0, 7.9, 9.3])
def test_the_volume_fraction_of_a_crystal_hardly_depends_on_where_its_layers_are_cut(depth):
    centres = 2.0 * np.indices((7, 12, 12)).reshape(3, -1).T
    cubic = Spheres(centres, np.ones(len(centres)), np.zeros((len(centres), 3, 3)))
    assert cubic.volume_fraction(np.array([depth, 20, 20])) == pytest.approx(np.pi / 6, abs=0.03)
