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


def is_whole(spheres):
    return np.minimum(spheres[:, :3], SIZE_UM - spheres[:, :3]).min(axis=1) > 1


def mean_factors(misfit, felt_if_cut=1):
    """Of probes that feel white noise of unit variance, and this misfit."""
    rng = np.random.default_rng(0)
    offsets = rng.standard_normal((PROBES, 3))
    offsets /= np.linalg.norm(offsets, axis=1, keepdims=True)
    spheres = np.column_stack([SIZE_UM * rng.random((PROBES, 3)), np.ones((PROBES, 2))])
    felt = np.where(is_whole(spheres), 1, felt_if_cut)
    pulls = rng.standard_normal((PROBES, 3)) + felt[:, None] * misfit(offsets)
    fields = SimpleNamespace(size_um=SIZE_UM)
    model = SimpleNamespace(fields=fields, correlation=Correlation(), is_whole=is_whole)
    centres = spheres[:, :3]
    return variance_factors(model, pulls, np.ones_like(pulls), centres + offsets / 2, spheres, centres).mean(axis=0)


@pytest.mark.parametrize("felt_if_cut", [1, 0.3])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_misfit_that_all_spheres_share_leaves_the_variance_as_it_is(fault, felt_if_cut):
    assert mean_factors(FAULTS[fault], felt_if_cut) == pytest.approx(1, abs=0.1)


def test_a_misfit_that_differs_between_spheres_adds_its_variance():
    rng = np.random.default_rng(1)
    assert mean_factors(lambda offsets: 2 * rng.standard_normal(offsets.shape)) == pytest.approx(5, rel=0.1)
