from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import cKDTree

from acqlive_devices import MicroscopeError
from acqlive_devices.microscope import Microscope
from acqlive_devices.sim import SimulatedConfocal, Simulation
from acqlive_devices.sim.packing import nucleus_sites


def confocal(**sample):
    return SimulatedConfocal(Simulation(**{"pixels": (96, 96), "depth_um": 20, "bleaching_per_s": 0} | sample))


def gaps(sample):
    pairs = cKDTree(sample.centres).query_pairs(2.2 * sample.radii.max(), output_type="ndarray")
    return np.linalg.norm(np.subtract(*sample.centres[pairs.T]), axis=1) - sample.radii[pairs].sum(axis=1)


def lone_sphere(centre, radius=1.0, **sample):
    lone = confocal(arrangement="dilute", polydispersity=0, diameter_um=2 * radius, attenuation_um=np.inf, **sample)
    lone.sample.centres[:] = [1000, 0, 0]
    lone.sample.centres[0], lone.sample.dye[0] = centre, 1
    return lone


@pytest.mark.parametrize(("arrangement", "phi"), [("glass", 0.6), ("crystal", 0.55), ("gel", 0.2), ("dilute", 0.02)])
def test_spheres_are_hard_and_fill_their_share(arrangement, phi):
    sample = confocal(arrangement=arrangement, pixels=(200, 200), depth_um=30).sample
    assert gaps(sample).min() > -1e-3
    assert (sample.centres[:, 0] - sample.radii).min() > -1e-3
    middle = ((sample.centres > [4, 0, 0]) & (sample.centres < [26, 32, 32])).all(axis=1)
    tolerance = 0.04 if phi > 0.5 else 0.2
    assert np.sum(4 / 3 * np.pi * sample.radii[middle] ** 3) / (22 * 32 * 32) == pytest.approx(phi, rel=tolerance)
    assert sample.radii.std() == pytest.approx(0.04, rel=0.2)


def test_a_gel_is_bonded():
    sample = confocal(arrangement="gel").sample
    assert np.sum(gaps(sample) < 0.01) > 0.7 * len(sample.radii)


@pytest.mark.parametrize("sizes", [{}, {"diameter_um": 1.7, "other_diameters_um": (2.5,), "pixels": (64, 64)}])
def test_jammed_spheres_touch_six_others_and_keep_their_diameter(sizes):
    jammed = confocal(arrangement="jammed", **sizes)
    truth, box = jammed.truth(), jammed.sample._box
    centres, radii = truth[["z", "y", "x"]].to_numpy(), truth.hard_radius.to_numpy()
    i, j = np.triu_indices(len(radii), 1)
    bonds = centres[i] - centres[j]
    bonds[:, 1:] -= box[1:] * np.rint(bonds[:, 1:] / box[1:])
    gap = np.linalg.norm(bonds, axis=1) - radii[i] - radii[j]
    to_wall = np.minimum(centres[:, 0], box[0] - centres[:, 0]) - radii
    assert min(gap.min(), to_wall.min()) > -2e-4

    def contacts(within_um):
        return np.bincount(np.r_[i[gap < within_um], j[gap < within_um]], minlength=len(radii))

    held = contacts(0) + (to_wall < 0) >= 4
    assert held.mean() > 0.85
    # Maxwell's count: as many contacts as degrees of freedom.
    assert np.sum(held[i] & held[j] & (gap < 0)) + np.sum(to_wall < 0) == pytest.approx(3 * held.sum(), rel=0.02)
    bulk = held & (to_wall > 2)
    assert contacts(1e-3)[bulk].mean() == pytest.approx(6, abs=0.25)
    near, further = (np.sum(held[i] & held[j] & (gap > 0) & (gap < limit)) for limit in (0.01, 0.1))
    assert np.log10(further / near) == pytest.approx(0.6, abs=0.12)  # the power law of near contacts
    assert 2 * radii.mean() == pytest.approx(np.mean(jammed.simulation.diameters_um), rel=0.01)


@pytest.mark.parametrize(
    "given", [{"volume_fraction": 0.6}, {"diffusion_um2_s": 0.01}, {"step_between_stacks_um": 0.1}]
)
def test_jammed_spheres_refuse_a_volume_fraction_and_diffusion(given):
    with pytest.raises(MicroscopeError, match=f"Do not give {next(iter(given))}"):
        Simulation("jammed", **given)


def test_the_nucleus_is_a_tilted_face_centred_ball_in_the_middle():
    simulation = Simulation.named("nucleus")
    sites = nucleus_sites(simulation)
    assert sites.mean(axis=0) == pytest.approx([11.5, 20.5, 20.5], abs=0.3)
    bonds = sites - sites.mean(axis=0)
    bonds = bonds[np.linalg.norm(bonds, axis=1).argsort()]
    assert np.linalg.norm(bonds[1:19], axis=1) == pytest.approx([2.16] * 12 + [2.16 * np.sqrt(2)] * 6)
    assert cKDTree(bonds).query(-bonds)[0].max() < 1e-9  # hexagonal close packing has no centre of inversion
    cosines = abs(bonds[1:19]) / np.linalg.norm(bonds[1:19], axis=1, keepdims=True)
    assert np.degrees(np.arccos(cosines.max())) > 10  # from any row of spheres to any axis
    assert (len(sites), np.linalg.norm(bonds[-1])) == (201, pytest.approx(2.16 * np.sqrt(10)))  # ten whole shells


@pytest.mark.parametrize("motion", [{"step_between_stacks_um": 0.1}, {"diffusion_um2_s": 0.05}])
def test_the_nucleus_lasts_and_its_spheres_move_less_than_the_fluids(motion):
    simulation = Simulation("nucleus", pixels=(128, 128), depth_um=20, **motion)
    sample, sites = SimulatedConfocal(simulation).sample, nucleus_sites(simulation)
    start = sample.centres.copy()
    for _ in range(8):
        assert gaps(sample).min() > -1e-3
        sample.diffuse_between_stacks()
        for _ in range(5):
            sample.diffuse(0.02)
    squares = np.sum((sample.centres - start) ** 2, axis=1)
    assert np.median(squares[len(sites) :]) > 4 * np.median(squares[: len(sites)])
    assert np.median(np.linalg.norm(sample.centres[: len(sites)] - sites, axis=1)) < 0.15
    fluid = sample.radii[len(sites) :]
    room = (sample._box[0] - 1) * sample._box[1:].prod() - len(sites) * 2.16**3 / np.sqrt(2)
    assert np.sum(4 / 3 * np.pi * fluid**3) / room == pytest.approx(0.5, rel=0.03)


@pytest.mark.parametrize("bad", [{"depth_um": 15}, {"pixels": (96, 256)}, {"diameter_um": 4}])
def test_a_nucleus_that_does_not_fit_is_refused(bad):
    with pytest.raises(MicroscopeError, match="nucleus needs a depth and a field"):
        replace(Simulation.named("nucleus"), **bad)


def test_spheres_step_between_stacks_and_stand_still_within_one():
    free = confocal(arrangement="dilute", step_between_stacks_um=0.2, pixels=(300, 300), depth_um=30)
    start = free.sample.centres.copy()
    free.stack([5, 6])
    free.frame()  # in the dark
    assert np.array_equal(free.sample.centres, start)
    free.stack([5, 6, 7])
    moves = free.sample.centres - start
    assert moves[(abs(moves) < 5).all(axis=1)].std() == pytest.approx(0.2, rel=0.08)


def test_a_seed_repeats_and_another_differs():
    first, again, other = (confocal(seed=seed).stack([5, 6]) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_the_image_of_a_sphere_is_centred_on_the_truth_and_holds_its_dye():
    centre, depths = np.array([8.03, 7.61, 7.57]), np.arange(3.5, 12.5, 0.2)
    lone, empty = lone_sphere(centre), lone_sphere([1000, 0, 0])
    flat = empty.light(10) / empty.light(10).max()
    image = np.array([(lone.light(depth) - empty.light(depth)) / flat for depth in depths])
    grid = np.array(np.meshgrid(depths, *[np.arange(96) * 0.16] * 2, indexing="ij"))
    assert np.sum(grid * image, axis=(1, 2, 3)) / image.sum() == pytest.approx(centre, abs=0.001)
    assert image.sum() * 0.2 * 0.16**2 == pytest.approx(4 / 3 * np.pi, rel=0.03)


def test_aberration_dims_a_small_sphere_with_depth():
    shallow, deep = (lone_sphere([z, 8, 8], 0.2, sample_index=1.42).light(z).max() for z in (1, 19))
    assert deep < 0.7 * shallow


def test_light_falls_with_depth_and_ends_at_the_cover_slip():
    dyed = confocal(dark=True, volume_fraction=0, attenuation_um=20, sample_index=1.518)
    glass, shallow, deep = (dyed.light(depth).mean() for depth in (-4, 4, 14))
    assert deep / shallow == pytest.approx(np.exp(-0.5), rel=0.01)
    assert glass < 0.06 * shallow


def test_a_wider_pinhole_gives_more_light_and_more_axial_blur():
    lone = lone_sphere([8, 8, 8])
    seen = []
    for lone.pinhole_airy in (0.5, 3.0):
        seen.append([lone.light(depth)[50, 50] - lone.light(depth)[50, 85] for depth in (8, 9.6)])
    (narrow, narrow_blur), (wide, wide_blur) = seen
    assert wide > 2 * narrow
    assert wide_blur / wide > 2 * narrow_blur / narrow


def test_bleaching_accumulates_with_dose_at_every_depth():
    fading = confocal(bleaching_per_s=5.0)
    fresh, depth = fading.sample.dye.copy(), fading.sample.centres[:, 0]
    fading.frame()
    assert np.array_equal(fading.sample.dye, fresh)  # the shutter was closed
    fading.stack([5])
    once = np.log(fresh / fading.sample.dye)
    assert once[abs(depth - 5) < 0.3].mean() > 1.5 * once[depth > 12].mean() > 0.3 * once.max()
    fading.laser_percent *= 2
    fading.stack([5])
    assert np.log(fresh / fading.sample.dye) == pytest.approx(3 * once)


def test_diffusion_follows_einstein_and_keeps_spheres_apart():
    free = confocal(arrangement="dilute", diffusion_um2_s=0.05, pixels=(300, 300))
    dense = confocal(volume_fraction=0.5, diffusion_um2_s=0.05)
    start = free.sample.centres.copy()
    for _ in range(10):
        free.sample.diffuse(0.1)
        dense.sample.diffuse(0.1)
    moves = free.sample.centres - start
    assert np.mean(moves[(abs(moves) < 5).all(axis=1)] ** 2) == pytest.approx(2 * 0.05, rel=0.15)
    assert gaps(dense.sample).min() > -1e-3


@pytest.fixture
def dye():
    """The core of a simulator that looks at plain dye."""
    with Microscope(Simulation(dark=True, volume_fraction=0, pixels=(128, 128), bleaching_per_s=0)) as microscope:
        microscope.core.setPosition(5)
        microscope.core.setAutoShutter(False)
        microscope.core.setShutterOpen(True)
        microscope.core.setExposure(5)
        yield microscope


def signal_and_noise(core):
    first, second = (core.snap().astype(float) for _ in range(2))
    return first.mean() - 4095 * core.getProperty("Camera", "Offset") / 100, (first - second).std() / np.sqrt(2)


def test_laser_power_improves_the_snr_and_gain_does_not(dye):
    signal, noise = signal_and_noise(dye.core)
    dye.core.setProperty("Laser", "Power", 80)
    assert signal_and_noise(dye.core) == pytest.approx((4 * signal, 2 * noise), rel=0.04)
    dye.core.setProperty("Laser", "Power", "20")
    dye.core.setProperty("Camera", "Gain", 600 * 2 ** (1 / 6))
    assert signal_and_noise(dye.core) == pytest.approx((2 * signal, 2 * noise), rel=0.04)


def test_a_closed_shutter_leaves_the_offset_and_read_noise(dye):
    dye.core.setShutterOpen(False)
    dye.core.setProperty("Camera", "Offset", 10)
    frame = dye.core.snap()
    assert (frame.mean(), frame.std()) == pytest.approx((409.5, 16.4), rel=0.03)
    dye.core.setProperty("Camera", "Offset", -5)
    assert dye.core.snap().max() == 0


@pytest.mark.parametrize(("bits", "dtype"), [(8, np.uint8), ("12", np.uint16), (16, np.uint16)])
def test_the_detector_clips_at_its_bit_depth(dye, bits, dtype):
    dye.core.setProperty("Camera", "BitDepth", bits)
    dye.core.setProperty("Camera", "Gain", 1100)
    frame = dye.core.snap()
    assert frame.dtype == dtype
    assert frame.min() == 2 ** int(bits) - 1
    assert dye.bit_depth == int(bits)


@pytest.mark.parametrize("bad", [{"arrangement": "foam"}, {"volume_fraction": 0.7}, {"diameter_um": 2000}])
def test_an_impossible_sample_is_refused(bad):
    with pytest.raises(MicroscopeError, match="simulator"):
        Simulation(**bad)
