"""Bond order and crystallites, against freud and perfect lattices; and the profiles."""

import freud
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from acqlive import AnalysisError, Region
from acqlive_analysis.structure.measuring import measure
from acqlive_analysis.structure.order import PARAMETERS, CrystalTest
from acqlive_analysis.structure.packing import Packing
from acqlive_analysis.structure.profiles import structure_factor, volume_fractions
from structures import by_freud, lattice, table_of


def measured(centres, test=CrystalTest(), radii=0.5, **region):  # noqa: B008 - it is frozen
    """With the spheres in the order of `centres`."""
    table = table_of(centres, radii).sort_values("mass", ignore_index=True)
    return measure(Packing.of(table, region=Region(**region), neighbours=test.neighbours), test)


@pytest.fixture(scope="module")
def half_molten():
    """A crystal whose spheres are displaced ever further along x."""
    centres = lattice("fcc", 14)
    melting = np.interp(centres[:, 2:], [5, 9], [0.04, 0.25])
    return centres + melting * np.random.default_rng(1).standard_normal(centres.shape)


@pytest.mark.parametrize(
    ("name", "neighbours", "q4", "q6", "w6"),
    [
        ("fcc", 12, 0.19094, 0.57452, -0.01316),
        ("hcp", 12, 0.09722, 0.48476, -0.01244),
        ("bcc", 14, 0.03637, 0.51069, 0.01316),
    ],
)
def test_a_perfect_lattice_has_its_known_values_however_it_is_turned(name, neighbours, q4, q6, w6):
    centres = Rotation.random(rng=np.random.default_rng(2)).apply(lattice(name, 20) - 8)
    found = measured(centres[np.abs(centres).max(axis=1) < 4.5], CrystalTest(neighbours))
    for column, value in zip(PARAMETERS, 2 * (q4, q6, w6), strict=True):
        known = found.spheres[column].dropna()
        assert len(known) > 50
        assert known.to_numpy() == pytest.approx(value, abs=3e-5)
    assert found.figures.crystalline_fraction == 1
    assert set(found.spheres["lattice"].dropna()) == {name}
    assert (found.figures.crystallites, found.figures.largest_crystallite_is_whole) == (1, False)


def test_the_order_and_the_crystalline_spheres_are_those_of_freud(half_molten):
    packing = Packing.of(table_of(half_molten))
    spheres = measure(packing, CrystalTest()).spheres
    theirs = by_freud(packing)
    for name in PARAMETERS:
        known = spheres[name].notna()
        assert known.sum() > 300
        assert spheres[name][known].to_numpy() == pytest.approx(theirs[name][known], abs=1e-4)

    system = freud.box.Box.cube(100), packing.centres
    solid = freud.order.SolidLiquid(6, 0.7, 7).compute(system, {"num_neighbors": 12}).num_connections >= 7
    judged = spheres["crystalline"].notna()
    assert 0.3 < solid[judged].mean() < 0.7
    assert np.array_equal(spheres["crystalline"][judged], solid[judged])


@pytest.mark.parametrize("name", ["fcc", "hcp", "bcc"])
def test_a_thermal_crystal_is_named_rightly(name):
    centres = lattice(name)
    lattices = measured(centres + np.random.default_rng(3).normal(0, 0.06, centres.shape)).figures.lattices
    assert lattices[name] > 0.9 * sum(lattices.values()) > 200
    assert lattices[name] + lattices["other"] == sum(lattices.values())


def test_each_layer_of_a_random_stacking_has_its_own_lattice():
    stacking = np.array([0, 1, 2, 0, 1, 0, 2, 0, 2, 1, 2, 0, 2, 0, 2, 1, 0, 2])
    centres = lattice("", 10, stacking)
    names = measured(centres + np.random.default_rng(4).normal(0, 0.03, centres.shape)).spheres["lattice"]
    expected = np.where(np.roll(stacking, 1) == np.roll(stacking, -1), "hcp", "fcc").repeat(len(centres) // 18)
    assert names.notna().sum() > 300
    assert np.array_equal(names.dropna(), expected[names.notna()])


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.lists(st.floats(0, 2.5), min_size=6, max_size=6))
def test_no_value_that_is_given_changes_when_the_spheres_beyond_the_faces_are_seen(half_molten, cuts):
    low, high = half_molten.min(axis=0) + cuts[:3], half_molten.max(axis=0) - cuts[3:]
    kept = ((half_molten > low) & (half_molten < high)).all(axis=1)
    part = measured(half_molten[kept]).spheres
    whole = measured(half_molten).spheres[kept].reset_index(drop=True)
    assert part["crystalline"].notna().mean() > 0.2
    for name in (*PARAMETERS, "crystalline", "lattice", "crystallite_size"):
        given = part[name].notna()
        pd.testing.assert_series_equal(part[name][given], whole[name][given], atol=2e-5)


def test_two_crystallites_in_a_fluid_are_counted_apart_and_a_region_has_only_its_own():
    centres = lattice("fcc", 26)
    centres = centres[(centres[:, 0] < 13) & (centres[:, 1] < 13)]
    distances = np.linalg.norm(centres[:, None] - [[6.5, 6.5, 7], [6.5, 6.5, 19]], axis=2)
    in_a_crystal = (distances < [3.2, 2.4]).any(axis=1)
    centres += np.where(in_a_crystal, 0.02, 0.3)[:, None] * np.random.default_rng(5).standard_normal(centres.shape)
    found = measured(centres)
    sizes = found.spheres.groupby("crystallite")["crystallite_size"].first()
    assert found.figures.largest_crystallite_is_whole
    assert found.figures.largest_crystallite == sizes[0] > 2 * sizes[1] > 30
    assert (centres[found.spheres["crystallite"] == 0, 2] < 11).all()

    right = measured(centres, x=(13, 99))
    assert right.figures.largest_crystallite == sizes[1]
    assert right.spheres["q6"][centres[:, 2] < 13].isna().all()
    pd.testing.assert_series_equal(right.spheres["q6"][right.chosen], found.spheres["q6"][right.chosen])
    cut = measured(centres, x=(7, 13))
    assert cut.figures.largest_crystallite < 0.7 * sizes[0]
    assert not cut.figures.largest_crystallite_is_whole
    assert measured(centres, CrystalTest(12, 12, 0.95)).figures.largest_crystallite < 0.5 * sizes[0]


@pytest.mark.parametrize("count", [0, 1, 2, 5, 13, 14])
def test_a_few_spheres_give_no_order(count):
    found = measured(np.random.default_rng(count).uniform(0, 9, (count, 3)))
    assert len(found.spheres) == count
    assert found.spheres["crystalline"].isna().all()
    assert found.figures.crystalline_fraction is None
    assert found.figures.findings


@pytest.mark.parametrize("arguments", [(0, 1, 0.7), (12.5, 7, 0.7), (6, 7, 0.7), (12, 7, 1), (12, 7, np.nan)])
def test_an_impossible_test_is_refused(arguments):
    with pytest.raises(AnalysisError):
        CrystalTest(*arguments)


def test_the_profile_shows_layers_and_the_front_of_a_sediment():
    crystal = lattice("fcc", 24)
    packing = Packing.of(table_of(np.vstack([crystal[crystal[:, 0] < 8], [[16, 10, 10]]])))
    depths, fractions = volume_fractions(packing)
    assert depths[0] == pytest.approx(0.5)  # an unseen layer could reach so far
    assert np.interp(4 * np.sqrt(2 / 3), depths, fractions) == pytest.approx(np.pi / np.sqrt(12), rel=0.04)
    three_layers = (depths > 2) & (depths < 2 + np.sqrt(6))
    assert fractions[three_layers].mean() == pytest.approx(np.pi / np.sqrt(18), rel=0.04)
    assert depths[(fractions > 0.01)].max() == pytest.approx(9 * np.sqrt(2 / 3) + 0.5, abs=0.06)
    assert volume_fractions(Packing.of(table_of(crystal), region=Region(z=(3, 5))))[0][[0, -1]] == pytest.approx(
        [3, 5], abs=0.06
    )


def test_the_structure_factor_of_an_ideal_gas_is_1_within_its_errors():
    centres = np.random.default_rng(6).uniform(0, [10, 24, 30], (6000, 3))
    q, values, errors = structure_factor(Packing.of(table_of(centres)))
    assert (q[0], q[-1]) == pytest.approx((0.4, 15), abs=0.3)
    assert 0.5 < np.sqrt(np.mean(((values - 1) / errors) ** 2)) < 1.4
    assert values[q > 5].mean() == pytest.approx(1, abs=0.01)


def test_the_structure_factor_of_dimers_is_that_of_freud_which_knows_that_their_box_is_periodic():
    rng = np.random.default_rng(7)
    firsts = rng.uniform(0, 36, (1000, 3))
    centres = np.vstack([firsts, firsts + Rotation.random(1000, rng=rng).apply([2, 0, 0])]) % 36
    q, values, errors = structure_factor(Packing.of(table_of(centres, 1.0)))
    theirs = freud.diffraction.StaticStructureFactorDirect(20, 7.2, 1.2).compute((freud.box.Box.cube(36), centres - 18))
    for reference in (np.interp(q, theirs.bin_centers, theirs.S_k), 1 + np.sinc(2 * q / np.pi)):
        assert np.sqrt(np.mean(((values - reference) / errors)[(q > 1.4) & (q < 7)] ** 2)) < 1.3
    assert np.sqrt(np.mean(((values - 1) / errors) ** 2)) > 2


def test_bragg_peaks_lie_where_the_lattice_puts_them():
    table = table_of(lattice("bcc", 14))
    q, values, _ = structure_factor(Packing.of(table))
    assert q[values.argmax()] == pytest.approx(np.sqrt(6) * np.pi, abs=0.15)
    assert values[(q > 1) & (q < 6)].max() < 0.02


@pytest.mark.parametrize("name", ["fcc", "hcp", "bcc", "cubic"])
def test_a_crystal_with_a_wall_or_a_free_surface_gets_no_wrong_lattice(name):
    centres = np.indices((10, 10, 10)).reshape(3, -1).T if name == "cubic" else lattice(name, 8)
    centres = centres + np.random.default_rng(2).normal(0, 0.03, centres.shape)
    far_corners = [[-9, -9, -9], [30, 30, 30]]  # so that the whole surface is seen, and judged
    found = measured(np.vstack([centres, far_corners])).spheres["lattice"]
    assert set(found.dropna()) == {name, "other"} - {"cubic"}


@pytest.mark.parametrize("cells", [8, 9, 11])
def test_the_volume_fraction_of_a_crystal_does_not_depend_on_where_its_rows_end(cells):
    figures = measured(lattice("fcc", cells)).figures
    whole_layers = np.array(figures.depth_um) < figures.depth_um[0] + 6 * np.sqrt(2 / 3)
    assert np.mean(np.array(figures.volume_fraction)[whole_layers]) == pytest.approx(np.pi / np.sqrt(18), rel=0.015)
