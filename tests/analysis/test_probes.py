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


def mean_factors(misfit):
    """Of probes that feel white noise of unit variance, and this misfit."""
    rng = np.random.default_rng(0)
    offsets = rng.standard_normal((PROBES, 3))
    offsets /= np.linalg.norm(offsets, axis=1, keepdims=True)
    places = SIZE_UM * rng.random((PROBES, 3))
    pulls = rng.standard_normal((PROBES, 3)) + misfit(offsets)
    model = SimpleNamespace(fields=SimpleNamespace(size_um=SIZE_UM), correlation=Correlation())
    return variance_factors(model, pulls, np.ones_like(pulls), places, offsets, places).mean(axis=0)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_misfit_that_all_spheres_share_leaves_the_variance_as_it_is(fault):
    assert mean_factors(FAULTS[fault]) == pytest.approx(1, abs=0.1)


def test_a_misfit_that_differs_between_spheres_adds_its_variance():
    rng = np.random.default_rng(1)
    assert mean_factors(lambda offsets: 2 * rng.standard_normal(offsets.shape)) == pytest.approx(5, rel=0.1)
