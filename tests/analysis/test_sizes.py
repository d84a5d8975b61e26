"""The parts behind mixtures and detectors, against plain numpy and their invariants."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from acqlive_analysis.detection.hough import TOLERANCE, find_edges, vote
from acqlive_analysis.detection.overlaps import apart, shared_volume
from acqlive_analysis.detection.species import classify, hard_radii, size_groups
from acqlive_analysis.kernels.close_pairs import close_pairs
from acqlive_analysis.kernels.median import median_filtered, without_spikes
from acqlive_analysis.quality.structure import radial_distribution
from acqlive_analysis.stack import Stack

seeds = st.integers(0, 10_000).map(np.random.default_rng)


@given(seeds, st.integers(0, 60), st.floats(0, 1))
def test_close_pairs_are_all_that_overlap_and_those_kept_apart_do_not(rng, count, spread):
    centres, radii = rng.uniform(0, 10, (count, 3)), rng.lognormal(0, spread, count)
    touching = np.triu(cdist(centres, centres) < radii + radii[:, None], 1)
    assert sorted(np.sort(close_pairs(centres, radii)).tolist()) == np.argwhere(touching).tolist()
    kept = apart(centres, radii, merit := rng.random(count), share=1)
    assert not touching[np.ix_(kept, kept)].any()
    assert ((touching | touching.T) & kept & (merit > merit[:, None])).any(axis=1).tolist() == (~kept).tolist()


def test_close_pairs_are_found_far_from_the_others_and_refused_without_a_centre():
    centres = np.array([[0, 0, 0], [0, 0, 0], [1e9, 0, 0], [1e9, 1, 0], [5, 5, 5.0]])
    assert sorted(np.sort(close_pairs(centres, np.ones(5))).tolist()) == [[0, 1], [2, 3]]
    centres[4, 0] = np.nan
    with pytest.raises(ValueError, match="must have a finite centre"):
        close_pairs(centres, np.ones(5))


@given(seeds, st.floats(0.3, 3), st.floats(0, 4))
def test_shared_volume_is_that_of_random_points(rng, radius, distance):
    points = rng.uniform(-1, 1, (40_000, 3))
    within = np.linalg.norm(points[np.linalg.norm(points, axis=1) < 1] - [distance, 0, 0], axis=1) < radius
    share = shared_volume(np.array([[0, 0, 0], [distance, 0, 0]]), np.array([1, radius]), [0], [1])
    assert share[0] == pytest.approx(within.mean(), abs=0.015)


@given(seeds, st.floats(0.87, 1.15), st.floats(0.1, 0.9), st.floats(1.4, 2))
def test_species_are_told_apart_though_all_the_given_sizes_are_off(rng, off, share, ratio):
    species, true = (rng.random(400) < share).astype(int), np.array([ratio, 1.0])
    radii = true[species] * rng.lognormal(0, 0.03, 400)
    assert classify(radii, off * true).tolist() == species.tolist()
    assert size_groups(radii) == pytest.approx(true[::-1], rel=0.02)
    hard = hard_radii(radii, species, [3, 2], np.ones(400, bool))
    assert [np.median(hard[species == number]) for number in (0, 1)] == pytest.approx([3, 2])


@given(seeds, st.integers(50, 2000))
def test_one_spread_of_sizes_is_one_group(rng, count):
    for sizes in (rng.lognormal(0, 0.05, count), rng.lognormal(0, 0.3, count), 4 ** rng.random(count)):
        assert len(size_groups(sizes)) == 1


@given(seeds)
def test_the_partial_correlations_add_up_to_the_whole(rng):
    one, other = rng.uniform(0, 10, (70, 3)), rng.uniform(0, 10, (50, 3))

    def pairs(centres, possible, others=None):
        return possible * radial_distribution(centres, np.zeros(3), np.full(3, 10), 4, 0.5, others)[1]

    parts = pairs(one, 70 * 69 / 2) + pairs(other, 50 * 49 / 2) + pairs(one, 70 * 50, other)
    assert parts == pytest.approx(pairs(np.concatenate([one, other]), 120 * 119 / 2))


@given(seeds, st.floats(1.2, 2))
def test_a_balls_edges_make_up_its_surface_and_vote_for_its_centre(rng, radius):
    voxel, centre = np.array([0.2, 0.16, 0.16]), rng.uniform(2.8, 3.2, 3)
    distance = np.linalg.norm(np.indices((32, 40, 40)).T * voxel - centre, axis=-1).T
    stack = Stack.from_array(100 / (1 + np.exp((distance - radius) / 0.1)), voxel)
    edges = find_edges(stack, 0.15)
    assert np.median(np.linalg.norm(edges[:, :3] + radius * edges[:, 3:6] - centre, axis=1)) < 0.08
    assert edges[:, 6].sum() == pytest.approx(4 * np.pi * radius**2, rel=0.25)
    votes = vote(edges, stack, radius)
    peak = np.unravel_index(votes.shares.argmax(), votes.shares.shape)
    assert (np.abs(peak - centre / votes.cell_um) < 0.7).all()
    # The peak's height depends on where the centre lies in its cell. Its volume is a Gaussian's of unit height.
    unit = np.prod(np.sqrt(2 * np.pi) * TOLERANCE * radius / votes.cell_um)
    assert votes.shares.sum() / unit == pytest.approx(edges[:, 6].sum() / (4 * np.pi * radius**2), rel=0.01)


def test_only_the_spikes_are_taken_from_the_median():
    rng = np.random.default_rng(0)
    clean = rng.poisson(100 + 50 * np.sin(np.arange(80) / 5), (6, 80, 80)).astype(np.uint16)
    struck = rng.random(clean.shape) < 0.01
    stack = np.where(struck, 4000, clean).astype(np.uint16)
    mended = without_spikes(stack, median_filtered(stack, 3))
    assert mended.max() < 250
    assert np.mean(mended[~struck] == clean[~struck]) > 0.998
