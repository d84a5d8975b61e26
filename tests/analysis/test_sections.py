import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import acqlive
from acqlive_analysis import AnalysisError, Located, LocateSettings, ellipsoids
from acqlive_analysis.quality.sections import Spheres
from acqlive_analysis.refinement.joint.model.image_model import ImageModel
from acqlive_analysis.table import particle_table, positions
from scenes import render


def table_of(centres, radius=1.0, covariance=None):
    centres = np.array(centres, float).reshape(-1, 3)
    matrices = None if covariance is None else np.tile(covariance, (len(centres), 1, 1))
    return particle_table(centres, {"radius": np.full(len(centres), radius)}, {}, matrices)


@given(st.integers(0, 2), st.integers(0, 1000), st.floats(-0.99, 0.99))
def test_a_section_cuts_the_sphere_and_shows_the_shadow_of_its_ellipsoid(axis, seed, offset):
    root, centre = np.random.default_rng(seed).normal(0, 0.004, (3, 3)), np.array([5.0, 6, 7])
    table, others = table_of([centre, centre + 9], covariance=root @ root.T), np.delete(np.arange(3), axis)
    section = Spheres.of(table, 2).section(axis, centre[axis] + offset, magnification=50)
    assert section.rows.tolist() == [0]
    assert np.linalg.norm(section.outlines[0] - centre[others], axis=1) == pytest.approx(np.sqrt(1 - offset**2))
    shape = ellipsoids(table.iloc[:1])
    axes = (shape.directions[0] * shape.semi_axes[0])[others]  # maps the unit ball on to the shadow
    points = (section.ellipses[0] - centre[others]) / 50
    assert np.einsum("pi,ij,pj->p", points, np.linalg.inv(axes @ axes.T), points) == pytest.approx(1, rel=1e-4)


def test_a_table_without_radii_or_covariances_still_has_outlines():
    spheres = Spheres.of(table_of([[3, 3, 3]], radius=np.nan), diameter=3)
    section = spheres.section(0, 3)
    assert np.ptp(section.outlines[0], axis=0) == pytest.approx([3, 3])
    assert np.isnan(section.ellipses).all()
    assert spheres.at(np.array([3, 4, 4])) == 0
    assert spheres.at(np.array([3, 5, 5])) is None
    assert spheres.fitting_magnification == 1


def test_the_volume_fraction_of_a_cubic_lattice():
    centres = 2.0 * np.indices((9, 9, 9)).reshape(3, -1).T
    assert Spheres.of(table_of(centres), 2).volume_fraction(np.full(3, 16.0)) == pytest.approx(np.pi / 6)
    assert Spheres.of(table_of([]), 2).volume_fraction(np.full(3, 16.0)) == 0


@pytest.mark.parametrize("name", ["glass", "dark"])
def test_a_stored_model_and_table_give_back_the_image_and_the_cuts(name):
    scene = render(name, (36, 64, 64))
    located = acqlive.analyse(scene.stack, scene.diameter, scene.voxel, dark=scene.dark)
    stored = located.image_model.to_bytes()
    assert np.abs(ImageModel.from_bytes(stored).image() - located.model()).max() < 0.1 * located.residual().std()
    with pytest.raises(AnalysisError, match="damaged"):
        ImageModel.from_bytes(stored[:-100])

    again = Located.from_table(located.table, scene.stack, scene.voxel, LocateSettings(2, dark=scene.dark))
    row = int(np.linalg.norm(positions(located.table) - [3.5, 5, 5], axis=1).argmin())
    for axis, (coordinates, chi2, probability) in again.probability_map(row).cuts().items():
        assert coordinates[chi2.argmin()] == pytest.approx(located.table[axis][row], abs=0.08)
        assert chi2.min() == 1
        assert probability.min() == 0
        assert chi2[0] > 1.5 < chi2[-1]
