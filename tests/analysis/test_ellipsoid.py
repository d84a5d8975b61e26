import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from acqlive_analysis import AnalysisError, ellipsoids
from acqlive_analysis.quality.structure import radial_distribution
from acqlive_analysis.table import covariances, particle_table


def table_of(matrices):
    return particle_table(np.zeros((len(matrices), 3)), {}, {}, np.array(matrices))


def test_columns_name_the_right_entries():
    row = table_of([[[1, 2, 3], [2, 4, 5], [3, 5, 6]]]).iloc[0]
    assert [row[f"cov_{axes}"] for axes in ("zz", "yz", "xz", "yy", "xy", "xx")] == [1, 2, 3, 4, 5, 6]


@given(st.integers(0, 999), st.floats(0.05, 0.99))
def test_an_ellipsoid_holds_the_share_it_claims(seed, level):
    rng = np.random.default_rng(seed)
    root = rng.normal(0, 0.01, (3, 3))
    table = table_of([root @ root.T] * 4000)
    shapes = ellipsoids(table, level)
    assert shapes.contain(rng.standard_normal((4000, 3)) @ root.T).mean() == pytest.approx(level, abs=0.035)
    assert np.linalg.det(shapes.directions[0]) == pytest.approx(1)
    assert covariances(table)[0] == pytest.approx(root @ root.T)


def test_the_one_sigma_ellipsoid_lies_at_3_53_with_its_longest_axis_first():
    shapes = ellipsoids(table_of([np.diag([1.0, 9.0, 4.0]), np.full((3, 3), np.nan)]))
    assert shapes.semi_axes[0] ** 2 == pytest.approx(3.53 * np.array([9, 4, 1]), rel=2e-3)
    assert abs(shapes.directions[0, :, 0]) == pytest.approx([0, 1, 0])
    assert np.isnan(shapes.semi_axes[1]).all()


def test_a_level_in_per_cent_is_refused():
    with pytest.raises(AnalysisError, match="between 0 and 1"):
        ellipsoids(table_of([np.eye(3)]), 95)


def test_g_of_r_is_one_for_an_ideal_gas_in_a_thin_box():
    gas = np.random.default_rng(0).uniform(0, [6, 30, 30], (6000, 3))
    r, g = radial_distribution(gas, np.zeros(3), [6, 30, 30], reach=4, bin_width=0.5)
    assert g[r > 1] == pytest.approx(1, abs=0.03)
