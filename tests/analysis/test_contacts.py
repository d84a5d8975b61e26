"""Which spheres touch, against the simulator's truth."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import acqlive
from acqlive import Region, Simulation
from acqlive_analysis.structure.clusters import Clusters
from acqlive_analysis.structure.gap_model import _densities
from acqlive_analysis.structure.measuring import measure
from acqlive_analysis.structure.order import CrystalTest
from acqlive_analysis.structure.packing import Packing
from acqlive_analysis.table import flagged
from acqlive_devices.sim.packing import arrange
from scenes import render, render_scene
from structures import SAMPLES, contacts_in, lattice, table_of, true_contacts

BOND_UM = {"gel": 0.004, "jammed": 0.001}  # the simulator leaves its bonds so far open


@cache
def sample(arrangement, box=(24, 30, 30), **more):
    centres, radii, _ = arrange(Simulation(arrangement, **more), np.array(box, float), np.random.default_rng(8))
    return centres, radii, true_contacts(centres, radii, BOND_UM.get(arrangement, 0))


def measured(table, diameter=None, **region):
    table = table.sort_values("mass", ignore_index=True)
    return measure(Packing.of(table, diameter, region=Region(**region)), CrystalTest())


def kinds(found):
    return [finding.kind for finding in found.figures.findings]


def assert_right(found, true, least_right):
    figures, counted = found.figures, found.spheres["contacts"].dropna()
    assert len(counted) > 0.3 * len(true)
    assert abs(figures.mean_contacts - true[counted.index].mean()) < figures.mean_contacts_error < 0.3
    assert np.mean(counted == true[counted.index]) >= least_right


def test_each_shape_of_the_gaps_is_a_density():
    gaps, step = np.linspace(-8, 100, 5401, retstep=True)
    assert _densities(gaps, np.ones_like(gaps), 100).sum(axis=0) * step == pytest.approx(np.ones(5), abs=0.002)


@pytest.mark.parametrize(("error", "least_right"), [(np.nan, 0.995), (0.002, 0.93), (0.005, 0.88)])
def test_the_contacts_of_a_gel_are_counted(error, least_right):
    centres, radii, true = sample("gel")
    found = measured(table_of(centres, radii, error))
    assert_right(found, true, least_right)
    assert kinds(found) == []


def test_the_contacts_of_a_jammed_packing_are_counted_and_span_it():
    centres, radii, true = sample("jammed", (20, 24, 24))
    found = measured(table_of(centres, radii, 0.0015))
    assert_right(found, true, 0.55)
    assert found.figures.spans == {"z": 1, "y": 1, "x": 1}
    assert found.figures.cluster_sizes[0] > 0.95 * len(true)


def test_the_gaps_errors_and_the_probabilities_hold_what_they_claim():
    centres, radii, _ = sample("jammed", (20, 24, 24))
    pairs = measured(table_of(centres, radii, 0.0015)).pairs
    first, second = pairs["first"], pairs["second"]
    true = np.linalg.norm(centres[first] - centres[second], axis=1) - radii[first] - radii[second]
    assert np.mean(np.abs(pairs["gap"] - true) < pairs["gap_error"]) == pytest.approx(0.683, abs=0.04)
    classes = pd.cut(pairs["probability"], [-1, 0.1, 0.5, 0.9, 1])
    shares = (
        pairs.assign(touch=true < BOND_UM["jammed"]).groupby(classes, observed=True)[["probability", "touch"]].mean()
    )
    assert shares["touch"].to_numpy() == pytest.approx(shares["probability"].to_numpy(), abs=0.12)


@pytest.mark.parametrize(
    ("dye", "z_scale", "told"),
    [
        (lambda r: r + 0.03, 1, []),
        (lambda r: r - 0.01, 1.04, []),
        (lambda r: r - 0.2, 1, ["shells"]),
        (lambda r: 0.6 * r, 1, ["shells"]),
    ],
    ids=["all radii too large", "a wrong z step", "equal shells", "shells in proportion"],
)
def test_an_error_that_all_spheres_share_is_measured_and_taken_off(dye, z_scale, told):
    centres, radii, true = sample("gel")
    found = measured(table_of(centres * [z_scale, 1, 1], dye(radii), 0.002))
    assert_right(found, true, 0.93)
    assert kinds(found) == told
    if z_scale == 1:
        assert found.figures.gap_offset_um == pytest.approx(2 * np.mean(radii - dye(radii)) + 0.003, abs=0.004)


def test_errors_that_are_stated_too_small_are_widened():
    centres, radii, true = sample("gel")
    table = table_of(centres, radii, 0.005)
    table[["cov_xx", "cov_yy", "cov_zz"]] /= 9
    found = measured(table.assign(radius_error=table["radius_error"] / 3))
    assert_right(found, true, 0.88)
    assert found.figures.gap_error_um == pytest.approx(0.01, rel=0.15)


@pytest.mark.parametrize("arrangement", ["gel", "jammed"])
@pytest.mark.parametrize("fault", ["large errors", "large errors that are not stated", "no radii"])
def test_it_says_when_the_errors_are_too_large(arrangement, fault):
    centres, radii, _ = sample(arrangement, (20, 24, 24))
    table = table_of(centres, radii, 0.002 if fault == "no radii" else 0.025)
    if fault != "large errors":
        table[["cov_xx", "radius_error", "radius" if fault == "no radii" else "cov_yy"]] = np.nan
    found = measured(table, 2.0)
    assert "unsure_contacts" in kinds(found)
    assert found.figures.mean_contacts is None
    assert found.spheres[["contacts", "cluster"]].isna().all().all()
    assert found.pairs["probability"].isna().all()
    assert found.pairs["gap"].notna().sum() > 100


def test_soft_spheres_that_are_pressed_together_get_no_count():
    centres, radii, _ = sample("glass")
    found = measured(table_of(centres, radii * np.random.default_rng(0).uniform(1, 1.12, len(radii)), 0.002))
    assert found.figures.mean_contacts is None


def test_a_dilute_fluid_has_no_contacts_but_for_its_few_pairs():
    rng = np.random.default_rng(9)
    centres = rng.uniform(0, 60, (700, 3))
    centres = centres[true_contacts(centres, np.ones(700), 0) == 0]
    assert measured(table_of(centres, 1.0, 0.003)).figures.mean_contacts < 0.02
    alone = np.flatnonzero(
        (true_contacts(centres, np.ones(len(centres)), 2.5) == 0) & (np.abs(centres - 30) < 24).all(1)
    )
    found = measured(table_of(np.vstack([centres, centres[alone[:12]] + [0, 1.2, 1.6]]), 1.0, 0.003))
    assert (found.spheres["contacts"][alone[:12]] == 1).all()
    assert (found.spheres["cluster_size"][alone[:12]] == 2).all()
    assert found.figures.spans == {"z": 0, "y": 0, "x": 0}


@pytest.mark.parametrize(("spacing", "contacts"), [(1, 12), (1.005, None), (1.1, 0), (1.6, 0)])
@pytest.mark.parametrize("error", [np.nan, 0.001])
def test_the_spheres_of_a_lattice_touch_only_if_they_have_no_gap(spacing, contacts, error):
    assert measured(table_of(spacing * lattice("fcc", 9), 0.5, error)).figures.mean_contacts == (
        None if contacts is None else pytest.approx(contacts, abs=0.01)
    )


def test_a_count_is_given_only_where_no_unseen_sphere_could_touch():
    centres, radii, true = sample("gel")
    kept = (np.abs(centres - 14) < 9).all(axis=1)
    spheres = measured(table_of(centres[kept], radii[kept])).spheres
    given = spheres["contacts"].notna()
    assert 0.3 < given.mean() < 0.6
    assert np.array_equal(spheres["contacts"][given], true[kept][given])


def test_a_strand_spans_only_the_axis_that_it_runs_along_and_only_unbroken():
    corners = np.indices((2, 2, 2)).reshape(3, -1).T * 20.0
    strand = np.column_stack([np.full(11, 10), np.full(11, 10), np.arange(0, 21, 2)])
    assert measured(table_of(np.vstack([corners, strand]), 1.0, 0.002)).figures.spans == {"z": 0, "y": 0, "x": 1}
    broken = table_of(np.vstack([corners, np.delete(strand, 7, axis=0)]), 1.0, 0.002)
    assert measured(broken).figures.spans["x"] == 0
    assert measured(broken, x=(1, 11), z=(8, 12)).figures.spans == {"z": None, "y": 0, "x": 1}


def test_clusters_are_numbered_by_size_and_have_a_size_only_if_they_are_whole():
    members = np.array([1, 1, 1, 1, 1, 1, 1, 0], bool)
    clusters = Clusters.of(members, np.array([0, 2, 3, 6]), np.array([1, 3, 4, 7]), np.arange(8) == 1)
    assert clusters.numbers[:7].tolist() == [1, 1, 0, 0, 0, 2, 3]
    assert np.array_equal(clusters.size_of_each, [np.nan, np.nan, 3, 3, 3, 1, np.nan, np.nan], equal_nan=True)


@pytest.mark.parametrize(
    "name",
    [
        "gel",
        "jammed",
        *(pytest.param(name, marks=pytest.mark.thorough) for name in ("gel, undyed shells", "gel, z step 7 % off")),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_mean_of_an_imaged_sample_is_within_its_error(name):
    figures, counts = contacts_in(name, 1, (60, 128, 128))
    assert abs(figures.mean_contacts - counts["true"].mean()) < figures.mean_contacts_error < 0.3
    assert np.mean(counts["found"] == counts["true"]) > np.mean(counts["cut-off"] == counts["true"]) + 0.2


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_coarse_centres_of_the_centroid_method_give_no_contacts():
    rendered = render_scene(SAMPLES["gel"], (70, 144, 144), 3)
    located = acqlive.analyse(rendered.stack, rendered.diameter, rendered.voxel, method="centroid")
    found = measure(Packing.of(located.table, rendered.diameter, located.quality), CrystalTest())
    assert (found.figures.mean_contacts, kinds(found)) == (None, ["unsure_contacts"])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_missing_voxels_count_as_a_face():
    rendered = render("glass")
    stack = rendered.stack.astype(np.float32)
    stack[..., :28] = np.nan
    located = acqlive.analyse(stack, rendered.diameter, rendered.voxel)
    found = measure(Packing.of(located.table, 2, located.quality), CrystalTest())
    judged = located.table[found.spheres["q6"].notna()]
    assert len(judged) > 30
    assert judged["x"].min() > 28 * 0.16 + 1.8
    assert not flagged(judged, "edge").any()
    assert np.mean(found.figures.volume_fraction) == pytest.approx(0.6, abs=0.03)
