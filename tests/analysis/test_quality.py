"""Each test of accuracy against a case whose answer is known."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull, Voronoi

import acqlive
from acqlive_analysis import Located, LocateSettings, locate
from acqlive_analysis.quality.pairs import best_fitted, overlapping, pair_correlation
from acqlive_analysis.quality.pixel_bias import pixel_bias
from acqlive_analysis.quality.reconstruction import Canvas, Viewpoint, reconstruct
from acqlive_analysis.quality.rogues import find_rogues
from acqlive_analysis.quality.sections import Spheres
from acqlive_analysis.quality.verdict import bleaching
from acqlive_analysis.quality.voronoi import voronoi_cells
from acqlive_analysis.table import flagged, particle_table, positions
from scenes import Scene, render, render_scene

ORIGIN = np.zeros(3)


def fcc(cells=7, spacing=2.1):
    """Its nearest neighbours are `spacing` apart."""
    points = np.indices([2 * cells] * 3).reshape(3, -1).T
    return points[points.sum(axis=1) % 2 == 0] * spacing / np.sqrt(2)


def kinds(located):
    return [finding.kind for finding in located.findings]


@pytest.fixture(scope="module")
def glass():
    scene = render("glass")
    return acqlive.analyse(scene.stack, scene.diameter, scene.voxel)


def with_table(located, table):
    return Located(table.reset_index(drop=True), located.settings, located.stack)


def test_an_ideal_gas_in_a_thin_box_has_no_structure_and_no_peak():
    size = np.array([8.0, 40, 40])
    found = pair_correlation(np.random.default_rng(0).random((8000, 3)) * size, ORIGIN, size, 2)
    assert np.mean(np.reshape(found.g[30:], (-1, 20)), axis=1) == pytest.approx(1, abs=0.03)
    assert found.peak_height is None
    assert found.onset_um is None


def test_errors_lower_the_first_peak_and_bring_its_onset_forward():
    points, rng = fcc(), np.random.default_rng(0)
    sharp, blurred = (
        pair_correlation(points + rng.normal(0, error, points.shape), ORIGIN, points.max(axis=0), 2)
        for error in (0.03, 0.09)
    )
    for found, error in ((sharp, 0.03), (blurred, 0.09)):
        width, density = np.sqrt(2 * error**2 + 0.04**2 / 12), np.sqrt(2) / 2.1**3
        assert found.peak_um == pytest.approx(2.1, abs=0.05)
        assert found.peak_height == pytest.approx(
            12 / (4 * np.pi * 2.1**2 * density * np.sqrt(2 * np.pi) * width), rel=0.12
        )
        assert found.onset_um == pytest.approx(2.1 - np.sqrt(2 * np.log(20)) * width, abs=0.04)


def test_the_particles_with_the_best_chi2_give_the_higher_peak():
    points, rng = fcc(), np.random.default_rng(0)
    chi2 = rng.uniform(1, 2, len(points))
    found = points + rng.normal(0, 1, points.shape) * np.where(chi2 < 1.5, 0.03, 0.15)[:, None]
    peaks = [
        pair_correlation(each, ORIGIN, points.max(axis=0), 2).peak_height for each in (found, found[best_fitted(chi2)])
    ]
    assert peaks[1] > 1.6 * peaks[0]
    assert not best_fitted(np.full(5, np.nan)).any()


def test_pixel_bias_is_measured_and_chance_and_layers_are_not_taken_for_it():
    rng = np.random.default_rng(0)
    true = rng.uniform(0, 80, 5000)
    planted = pixel_bias(true - 0.008 * np.sin(2 * np.pi * true / 0.16), 0.16)
    assert planted.p_value < 1e-10
    assert planted.shift_um == pytest.approx(0.008, rel=0.25)
    chances = [pixel_bias(rng.uniform(0, 80, 500), 0.16).p_value for _ in range(100)]
    assert 0.3 < np.median(chances) < 0.75
    assert min(chances) > 0.001
    layers = [
        pixel_bias(rng.integers(0, 6, 5000) * spacing + rng.normal(0, 0.03, 5000), 0.2) for spacing in (1.6, 1.71, 1.83)
    ]
    assert min(each.p_value for each in layers) > 1e-5
    assert pixel_bias(true[:10], 0.16) is None


def test_planted_rogues_are_found_in_a_cloud_that_dims_with_depth():
    rng = np.random.default_rng(0)
    centres = rng.uniform(0, 40, (2000, 3))
    mass, rg2 = np.exp(rng.normal(0, 0.1, 2000) - centres[:, 0] / 15), np.exp(rng.normal(0, 0.03, 2000))
    mass[:5] *= 0.25
    rg2[5:10] *= 1.5
    judged = np.arange(2000) != 0
    assert np.flatnonzero(find_rogues(centres, mass, rg2, judged)).tolist() == list(range(1, 10))


@given(st.integers(0, 1000))
def test_cell_volumes_are_those_of_the_voronoi_polyhedra(seed):
    points = np.random.default_rng(seed).random((120, 3))
    volumes, diagram = voronoi_cells(points, np.full(120, 1e-3), ORIGIN, np.ones(3)).volumes, Voronoi(points)
    for volume, region in zip(volumes, diagram.point_region, strict=True):
        corners = diagram.vertices[diagram.regions[region]]
        inside = -1 not in diagram.regions[region] and ((corners > 0) & (corners < 1)).all()
        assert volume == pytest.approx(ConvexHull(corners).volume if inside else np.nan, rel=1e-4, nan_ok=True)


def test_a_perfect_lattice_has_its_volume_fraction_in_every_cell_and_a_missing_sphere_is_marked():
    points = fcc()
    gone = np.argsort(np.linalg.norm(points - 9, axis=1))[[0, 150]]
    kept = np.delete(points, gone, axis=0)
    cells = voronoi_cells(kept, np.ones(len(kept)), ORIGIN, points.max(axis=0))
    known = np.isfinite(cells.volumes)
    assert 500 < known.sum() < len(kept)
    assert np.median(cells.volumes[known]) == pytest.approx(2.1**3 / np.sqrt(2), rel=1e-4)
    assert cells.volumes[known] == pytest.approx(2.1**3 / np.sqrt(2), rel=1e-3)
    assert sorted(cells.holes.round(2).tolist()) == sorted(points[gone].round(2).tolist())
    assert np.isnan(voronoi_cells(kept * [0, 1, 1], np.ones(len(kept)), ORIGIN, np.ones(3)).volumes).all()


def test_overlap_allows_for_the_errors():
    centres = np.array([[0, 0, 0], [0, 0, 1.6], [9, 0, 0], [9, 0, 1.6], [20, 0, 0], [20, 0, 1.98]])
    matrices = np.eye(3) * np.array([1e-6, 1e-6, 0.01, 0.01, 1e-6, 1e-6])[:, None, None]
    spheres = Spheres.of(particle_table(centres, {"radius": np.ones(6)}, {}, matrices), 2)
    assert overlapping(spheres, True).tolist() == [True, True, False, False, False, False]


def test_the_reconstruction_puts_the_nearer_sphere_in_front():
    centres, colours = np.array([[5.0, 0, 0], [0, 0, 0]]), np.array([[255, 0, 0], [0, 0, 255]])
    from_above = reconstruct(centres, np.ones(2), colours, 140, Viewpoint(0, 0))
    assert from_above[70, 70, 0] == 0
    assert from_above[70, 70, 2] > 100
    assert np.count_nonzero(from_above[..., 3]) == pytest.approx(np.pi * 20**2, rel=0.03)
    from_the_side = reconstruct(centres, np.ones(2), colours, 140, Viewpoint(0, 90))
    assert min(from_the_side[20, 70, 2], from_the_side[120, 70, 0]) > 100


def test_an_ellipsoid_is_drawn_along_its_axes_and_a_cut_shows_the_inside():
    white = np.full((1, 3), 255)
    turn = np.array([[1, 0, 0], [0, 1, -1], [0, 1, 1]]) / [1, np.sqrt(2), np.sqrt(2)]
    canvas = Canvas(np.zeros(3), 10, 200, Viewpoint(0, 0))
    canvas.ellipsoids(np.zeros((1, 3)), (turn @ np.diag([4.0, 9, 1]) @ turn.T)[None], white)
    covered = np.argwhere(canvas.image[..., 3]) / 20
    assert np.cov(covered.T) == pytest.approx(np.array([[5, 4], [4, 5]]) / 4, rel=0.02)

    for tilt_deg, place, radius in ((0, 1.6, 1.2), (0, -1.6, 2), (180, -1.6, 1.2), (0, 2.5, 0)):
        canvas = Canvas(np.zeros(3), 10, 200, Viewpoint(0, tilt_deg), cut=(0, place))
        canvas.spheres(np.zeros((1, 3)), np.array([2.0]), white)
        assert np.count_nonzero(canvas.image[..., 3]) == pytest.approx(np.pi * (20 * radius) ** 2, rel=0.02)


def test_a_line_passes_behind_a_sphere_or_before_it():
    canvas = Canvas(np.zeros(3), 10, 200, Viewpoint(0, 0))
    canvas.spheres(np.zeros((1, 3)), np.array([2.0]), np.array([[0, 0, 255]]))
    canvas.lines(np.array([[3, 0, -9], [-3, 1, -9]]), np.array([[3, 0, 9], [-3, 1, 9]]), (255, 0, 0))
    assert np.count_nonzero(canvas.image[120, :, 0]) == 200
    assert np.count_nonzero(canvas.image[100, :, 0]) == pytest.approx(120, abs=2)


def test_the_figures_of_a_glass_match_its_truth(glass):
    scene, quality = render("glass"), glass.quality
    assert (quality.volume_fraction, quality.local_volume.volume_fraction) == pytest.approx((0.6, 0.6), abs=0.025)
    assert (quality.pair_correlation.peak_um, quality.median_radius_um) == pytest.approx((2, 1), abs=0.05)
    noise = glass.residual()[20:30].std()
    assert quality.depth.snr[2] == pytest.approx(np.sqrt(scene.stack[20:30].var() / noise**2 - 1), rel=0.1)


def test_faults_planted_in_the_table_each_get_their_finding(glass):
    table = glass.table
    inner = np.flatnonzero((np.abs(positions(table) - [4.9, 10.2, 10.2]) < [2.4, 7.5, 7.5]).all(axis=1))[::25]
    thinned = with_table(glass, table.drop(inner))
    holes = np.array(thinned.quality.missed_um)
    assert kinds(thinned) == ["missed"]
    assert len(holes) >= len(inner) - 1
    assert np.linalg.norm(holes[:, None] - positions(table)[inner], axis=2).min(axis=1).max() < 0.6
    assert kinds(with_table(glass, table.assign(x=(table["x"] / 0.16).round() * 0.16))) == ["pixel_bias"]
    assert "overlap" in kinds(with_table(glass, table.assign(z=0.7 * table["z"])))
    assert kinds(with_table(glass, table.assign(flags=table["flags"] + "+unconverged"))) == ["unconverged"]
    assert kinds(with_table(glass, table.iloc[:0])) == ["empty"]
    assert kinds(with_table(glass, table.assign(cov_zz=0.01))) == ["noisy"]


def test_faults_planted_in_the_image_each_get_their_finding():
    scene = render("glass")

    def analysed(stack, voxel=scene.voxel):
        return acqlive.analyse(stack, 2, voxel, method="ssf")

    assert kinds(analysed((scene.stack * 1.7).clip(0, 4095).astype(np.uint16))) == ["saturated"]
    assert kinds(analysed((scene.stack.astype(int) - 700).clip(0).astype(np.uint16))) == ["at_floor"]
    assert "sampling" in kinds(analysed(scene.stack[:, ::3, ::3], (0.2, 0.48, 0.48)))

    dilute = render("dilute", (50, 256, 256))
    dirty, places = dilute.stack.astype(float), positions(acqlive.locate(dilute.stack, 2, dilute.voxel, method="ssf"))
    chosen = places[(np.abs(places - [5, 20, 20]) < [2, 16, 16]).all(axis=1)][:4]
    for z, y, x in np.rint(chosen / dilute.voxel).astype(int):
        dirty[z - 8 : z + 9, y - 8 : y + 9, x - 8 : x + 9] *= 6
    located = analysed(dirty)
    apart = np.linalg.norm(positions(located.table[flagged(located.table, "rogue")])[:, None] - chosen, axis=2)
    assert apart.min(axis=0).max() < 0.2
    assert apart.min(axis=1).max() < 3  # the bright box also spoils a sphere that it reaches
    assert "rogues" in kinds(located)


@pytest.mark.thorough
def test_twelve_bits_recorded_as_sixteen_get_their_flags_and_their_finding():
    scene = render("dilute")
    clipped = (scene.stack * 2).clip(0, 4095)
    true, claimed = (locate(clipped, scene.voxel, LocateSettings(2), bit_depth=bits) for bits in (12, 16))
    assert flagged(claimed.table, "saturated").mean() > 0.5
    assert "saturated" in kinds(claimed)
    assert claimed.table.equals(true.table)


@pytest.mark.thorough
def test_the_verdict_names_the_depth_at_which_the_error_has_doubled():
    scene = render_scene(Scene({"attenuation_um": 12}), (120, 72, 72))
    located = acqlive.analyse(scene.stack, 2, scene.voxel)
    (finding,) = located.findings
    depth = float(finding.text.split("z = ")[1].split()[0])
    inner = located.table[located.table["flags"] == ""]
    there, on_top = (np.sqrt(inner["cov_zz"][(inner["z"] - z).abs() < 1.2].median()) for z in (depth, 3))
    assert there / on_top == pytest.approx(2, rel=0.2)
    assert finding.text.endswith("Scan less deep, or increase the laser power with depth.")


def test_bleaching_is_the_loss_of_brightness_since_the_first_stack(glass):
    first, stack = glass.quality, render("glass").stack
    faded = acqlive.analyse(0.7 * stack, 2, (0.2, 0.16, 0.16)).quality
    assert "faded by 30 %" in bleaching(first, faded)[0].text
    assert bleaching(first, replace(first, brightness=0.95 * first.brightness)) == []
