"""A fault in the shape of all spheres alike moves none of them, and must not widen their ellipsoids."""

from types import SimpleNamespace

import numpy as np
import pytest

from acqlive_analysis.refinement.joint.errors.probes import variance_factors
from acqlive_analysis.refinement.joint.model.correlation import Correlation

PROBES = 2000
SIZE_UM = np.array([10.0, 20.0, 20.0])
FAULTS = {
    "a halo": lambda offsets: 3 * offsets,
    "astigmatism": lambda offsets: offsets * [0, 3, -3],
    "coma": lambda offsets: offsets * 4 * offsets[:, [2]],
}


def factors(misfit, misfit_if_cut=None):
    """(probe, axis) for probes that feel white noise of unit variance and this misfit, and which of them are cut."""
    rng = np.random.default_rng(0)
    offsets = rng.standard_normal((PROBES, 3))
    offsets /= np.linalg.norm(offsets, axis=1, keepdims=True)
    spheres = np.column_stack([SIZE_UM * rng.random((PROBES, 3)), np.ones((PROBES, 2))])
    cut = depth_inside(spheres) < 1
    pulls = rng.standard_normal((PROBES, 3)) + misfit(offsets)
    if misfit_if_cut:
        pulls[cut] += misfit_if_cut(offsets[cut])
    model = SimpleNamespace(
        fields=SimpleNamespace(size_um=SIZE_UM), correlation=Correlation(), depth_inside=depth_inside
    )
    probes = spheres + np.pad(offsets / 2, [(0, 0), (0, 2)])
    return variance_factors(model, pulls, np.ones_like(pulls), probes, spheres, spheres), cut


def mean_factors(misfit):
    return factors(misfit)[0].mean(axis=0)


def depth_inside(spheres):
    return np.minimum(spheres[:, :3], SIZE_UM - spheres[:, :3]).min(axis=1)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_misfit_that_all_spheres_share_leaves_the_variance_as_it_is(fault):
    assert mean_factors(FAULTS[fault]) == pytest.approx(1, abs=0.1)


def test_a_misfit_that_differs_between_spheres_adds_its_variance():
    rng = np.random.default_rng(1)
    assert mean_factors(lambda offsets: 2 * rng.standard_normal(offsets.shape)) == pytest.approx(5, rel=0.1)


def test_a_misfit_at_the_faces_widens_only_the_ellipsoids_of_the_spheres_that_they_cut():
    rng = np.random.default_rng(1)
    found, cut = factors(FAULTS["coma"], lambda offsets: 1.5 * rng.standard_normal(offsets.shape))
    assert found[~cut].mean() == pytest.approx(1, abs=0.15)
    assert found[cut].mean() == pytest.approx(3.25, rel=0.15)
