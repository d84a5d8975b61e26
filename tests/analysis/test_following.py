"""Where the sample has gone, from the voxels alone."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from acqlive_analysis.following.cluster import Cluster
from acqlive_analysis.following.coarse import UnknownShiftError
from acqlive_analysis.following.whole_sample import WholeSample
from acqlive_devices.sim import SimulatedConfocal, Simulation
from acqlive_devices.sim.packing import CLUSTER

VOXEL = np.array([0.25, 0.16, 0.16])
DEPTHS = 4 + 0.25 * np.arange(32)
STILL = np.zeros(3)


def microscope(arrangement="glass", pixels=96, **sample):
    return SimulatedConfocal(Simulation(arrangement, pixels=(pixels, pixels), depth_um=16, **sample))


def stack_after(confocal, shift):
    """With the sample so far from its first place."""
    confocal.xy_um = shift[2], shift[1]
    return confocal.stack(DEPTHS - shift[0])


@pytest.mark.parametrize(
    "sample",
    [
        {},
        {"arrangement": "gel"},
        {"arrangement": "dilute", "volume_fraction": 0.03},
        {"dark": True, "volume_fraction": 0.5},
        {"hollow_fraction": 0.8},
        {"speckle": 0.005, "stripes": 0.05, "shake_um": (0.01, 0.015, 0.015)},
        {"rattle_um": 0.15, "volume_fraction": 0.5},
    ],
)
def test_the_shift_of_a_sample_is_found_though_it_exceeds_a_diameter(sample):
    confocal = microscope(**sample)
    follower = WholeSample(2.0)
    for shift in ((0, 0, 0), (0.13, -0.07, 0.3), (-1.1, 2.6, -3.3)):
        assert follower.shift_um(stack_after(confocal, shift), VOXEL) == pytest.approx(shift, abs=0.08)


def test_a_sample_that_slowly_rearranges_is_followed_from_one_reference_to_the_next():
    confocal = microscope(volume_fraction=0.4)
    follower = WholeSample(2.0)
    rng = np.random.default_rng(0)
    for step in range(12):
        found = follower.shift_um(stack_after(confocal, shift := np.array([0.1, 0.3, -0.2]) * step), VOXEL)
        confocal.sample.move(rng.normal(0, 0.25, confocal.sample.centres.shape))
    assert found == pytest.approx(shift, abs=0.4)


@pytest.mark.parametrize("seed", range(4))
def test_a_fluid_that_has_decorrelated_tells_no_shift(seed):
    follower = WholeSample(2.0)
    follower.shift_um(microscope(volume_fraction=0.1 + 0.1 * seed, seed=seed).stack(DEPTHS), VOXEL)
    with pytest.raises(UnknownShiftError, match="as in a fluid"):
        follower.shift_um(microscope(volume_fraction=0.1 + 0.1 * seed, seed=9).stack(DEPTHS), VOXEL)


@cache
def crystal(arrangement, polydispersity):
    confocal = microscope(arrangement, polydispersity=polydispersity, bleaching_per_s=0)
    return confocal, confocal.stack(DEPTHS)


@given(st.sampled_from(["crystal", "square-crystal"]), st.sampled_from([0, 0.04]), st.floats(-3, 3), st.floats(-3, 3))
def test_a_crystal_is_never_followed_to_other_lattice_sites(arrangement, polydispersity, y, x):
    confocal, first = crystal(arrangement, polydispersity)
    follower = WholeSample(2.0)
    follower.shift_um(first, VOXEL)
    try:
        outcome = follower.shift_um(stack_after(confocal, (0, y, x)), VOXEL) == pytest.approx((0, y, x), abs=0.1)
    except UnknownShiftError as error:
        outcome = "fit equally well, as can happen in a crystal" in str(error)
    assert outcome


def test_a_blank_stack_tells_no_shift_and_the_sample_is_found_again_after_it():
    confocal = microscope()
    follower = WholeSample(2.0)
    follower.shift_um(stack_after(confocal, STILL), VOXEL)
    confocal.laser_on = False
    with pytest.raises(UnknownShiftError, match="shows no particles"):
        follower.shift_um(stack_after(confocal, STILL), VOXEL)
    with pytest.raises(UnknownShiftError, match="no cluster is clearly visible"):
        Cluster(2.0, False).shift_um(stack_after(confocal, STILL), VOXEL, STILL)
    confocal.laser_on = True
    assert follower.shift_um(stack_after(confocal, (0.5, 1, 0)), VOXEL) == pytest.approx((0.5, 1, 0), abs=0.05)


def two_clusters(**sample):
    """Of 20 and of 6 spheres. The small one's centre is at y = 4, x = 5 µm."""
    confocal = microscope("cluster", 160, volume_fraction=0.003, **sample)
    centres = confocal.sample.centres
    centres[CLUSTER:] = -3.4
    centres[CLUSTER : CLUSTER + 6] = [8, 4, 5] + 1.42 * np.vstack([np.eye(3), -np.eye(3)])
    return confocal, centres


@pytest.mark.parametrize("dark", [False, True])
@pytest.mark.parametrize(("at_um", "rows"), [(None, slice(CLUSTER)), ((4.5, 6), slice(CLUSTER, CLUSTER + 6))])
def test_the_largest_or_the_picked_cluster_is_followed_and_not_the_other(at_um, rows, dark):
    confocal, centres = two_clusters(dark=dark)
    follower = Cluster(2.0, dark, at_um)
    depths = 2 + 0.25 * np.arange(48)
    follower.shift_um(confocal.stack(depths), VOXEL, STILL)
    centres[rows] += (0.6, 1.5, -1.2)
    assert follower.shift_um(confocal.stack(depths), VOXEL, STILL) == pytest.approx((0.6, 1.5, -1.2), abs=0.2)


def test_a_cluster_is_followed_while_its_spheres_are_exchanged():
    confocal, centres = two_clusters()
    follower = Cluster(2.0, False)
    depths = 2 + 0.25 * np.arange(48)
    first = centres[:CLUSTER].mean(axis=0)
    own = list(range(CLUSTER))
    for step in range(4):
        shift = follower.shift_um(confocal.stack(depths), VOXEL, STILL)
        assert shift == pytest.approx(centres[own].mean(axis=0) - first, abs=0.3)
        centres[own.pop(int(centres[own, 2].argmin()))] = -3.4
        centres[CLUSTER + step] = centres[own[int(centres[own, 2].argmax())]] + (0, 0, 2)
        own.append(CLUSTER + step)


def test_no_cluster_is_followed_where_there_is_none():
    with pytest.raises(UnknownShiftError, match=r"no cluster at x = 23\.0, y = 23\.0"):
        Cluster(2.0, False, (23, 23)).shift_um(two_clusters()[0].stack(DEPTHS), VOXEL, STILL)
    with pytest.raises(UnknownShiftError, match=r"clearly visible|whole field"):
        Cluster(2.0, False).shift_um(microscope().stack(DEPTHS), VOXEL, STILL)
