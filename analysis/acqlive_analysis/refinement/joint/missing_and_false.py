"""Who is in the model: spheres that the residual says are missing, and spheres that are false."""

import numpy as np
from scipy.spatial import cKDTree

from acqlive_analysis.detection.maxima import local_maxima
from acqlive_analysis.detection.overlaps import apart, close_pairs, shared_volume
from acqlive_analysis.kernels.bandpass import smooth
from acqlive_analysis.kernels.robust import robust_spread
from acqlive_analysis.kernels.threads import in_chunks, kernel
from acqlive_analysis.refinement.joint.fit_data import Canvas
from acqlive_analysis.refinement.joint.one_sphere import BRIGHTNESS, RADIUS
from acqlive_analysis.refinement.joint.population import Population
from acqlive_analysis.refinement.joint.sweep import normals
from acqlive_analysis.refinement.joint.templates import Templates

EVIDENCE = 25.0  # the χ² that a sphere has to explain
FAINTEST, PLAIN = 0.25, 0.6  # of the typical brightness
SHARED = 0.19  # of its volume: a hard sphere does not lie deeper in others, even if it is misfitted


def missing_spheres(
    canvas: Canvas,
    spheres: np.ndarray,
    templates: Templates,
    population: Population,
    earlier: np.ndarray,
    hollow: float,
) -> np.ndarray:
    """New spheres at the peaks of the residual, each of the size that explains most.

    Where two of the `earlier` ones have not lasted, the residual is a misfit, and no third is tried.
    """
    tree = cKDTree(spheres[:, :3], balanced_tree=False)
    # A scrap of misfit looks like a faint, small sphere, and a few missing ones like a faint, large one. So one of an
    # unusual size has to show plainly.
    least = np.where(np.isin(population.trials[:, 0], population.means[:, RADIUS]), FAINTEST, PLAIN)
    tried = [
        _try_size(canvas, spheres, tree, templates, hollow, *kind)
        for kind in np.column_stack([population.trials, least])
    ]
    trials, gain = (np.concatenate(each) for each in zip(*tried, strict=True))
    fresh = cKDTree(earlier[:, :3]).query(trials[:, :3], [2])[0][:, 0] > 0.6 * trials[:, RADIUS]
    trials, gain = trials[fresh], gain[fresh]
    return trials[apart(trials[:, :3], trials[:, RADIUS], gain, 0.65)]


def _try_size(
    canvas: Canvas,
    spheres: np.ndarray,
    tree: cKDTree,
    templates: Templates,
    hollow: float,
    radius: float,
    usual: float,
    faintest: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Spheres of this radius, and the fall in χ² that each would bring. Near a face, one outside is tried too.

    They have at least the `faintest` share of the `usual` brightness.
    """
    peaks, clear = _residual_peaks(canvas, radius, hollow)
    size, voxel = canvas.fields.size_um, canvas.stack.voxel
    near = 0.35 * radius + voxel
    outward = ((peaks > size - near) * 1.0 - (peaks < near)) * (radius + np.array(templates.core)[[1, 0, 0]] / 2)
    depths = np.linspace(0, 1.05, 4)
    tried = np.where(depths == 0, clear[:, None], outward.any(axis=1, keepdims=True))
    origin = np.nonzero(tried)[0]
    centres = (peaks[:, None] + depths[:, None] * outward[:, None])[tried]
    distance, nearest = tree.query(centres, list(range(1, min(4, tree.n) + 1)))
    others = spheres[nearest, RADIUS]
    # A neighbour may have swollen over the place of its like. But nothing small lies inside a much larger sphere.
    room = np.where(others > 1.5 * radius, others + 0.2 * radius, 0.45 * (radius + np.minimum(others, 1.1 * radius)))
    free = (distance > room).all(axis=1)
    origin, centres = origin[free], centres[free]
    trials = np.column_stack([centres, np.full(len(centres), radius), np.ones(len(centres))])
    power, overlap = normals(canvas.residual, canvas.weight, trials, templates)[:, 4, 4:].T
    # Neighbours have swollen to cover for a missing sphere, so it shows at less than its true brightness.
    brightness = (overlap / (power + 1e-30)).clip(FAINTEST * 1.2 * usual, usual)
    gain = brightness * (2 * overlap - brightness * power)
    trials[:, BRIGHTNESS] = brightness
    best = np.lexsort((-gain, origin))
    best = best[np.diff(origin[best], prepend=-1) > 0]
    best = best[(gain[best] > 2 * EVIDENCE) & (overlap[best] > faintest * usual * power[best])]
    return trials[best], gain[best]


def _residual_peaks(canvas: Canvas, radius: float, hollow: float) -> tuple[np.ndarray, np.ndarray]:
    """Where the residual, smoothed over half a radius, stands out from the noise, in µm; and which of those peaks also
    stand out from the misfit that is everywhere, as when spheres move."""
    voxel, shape = canvas.stack.voxel, np.array(canvas.stack.shape)
    cell = np.maximum(np.rint(radius / 3 / voxel).astype(int), 1)
    sums = np.zeros((2, *(-(-shape // cell))[[1, 2, 0]]), np.float32)
    in_chunks(_bin, sums.shape[1], sums, canvas.residual, canvas.weight, cell, canvas.planes)
    # A shell has its peak in the middle only under a Gaussian wider than 0.58 of its radius.
    widths = ((0.4 + 0.4 * hollow**3) * radius / (cell * voxel))[[1, 2, 0]]
    bells = [np.exp(-0.5 * (np.arange(-int(2.5 * width + 1), int(2.5 * width + 2)) / width) ** 2) for width in widths]
    significance = smooth(sums[0], bells) / np.sqrt(smooth(sums[1], [bell**2 for bell in bells]) + np.float32(1e-30))
    misfit = robust_spread(significance.ravel()[:: 1 + significance.size // 50_000])
    peaks = local_maxima(significance, np.maximum(1.5 * widths, 1), 0.9 * np.sqrt(EVIDENCE))
    clear = significance[tuple(peaks.T)] > 4 * misfit
    return np.minimum((peaks[:, [2, 0, 1]] + 0.5) * cell - 0.5, shape - 1) * voxel, clear


@kernel
def _bin(
    start: int, stop: int, sums: np.ndarray, residual: np.ndarray, weight: np.ndarray, cell: np.ndarray, planes: int
) -> None:
    pulls, weights = np.empty(planes, np.float32), np.empty(planes, np.float32)
    for i in range(start, stop):
        for j in range(sums.shape[2]):
            pulls[:], weights[:] = 0, 0
            for y in range(i * cell[1], min((i + 1) * cell[1], residual.shape[0])):
                for x in range(j * cell[2], min((j + 1) * cell[2], residual.shape[1])):
                    for z in range(planes):
                        pulls[z] += weight[y, x, z] * residual[y, x, z]
                        weights[z] += weight[y, x, z]
            for k in range(sums.shape[3]):
                for z in range(k * cell[0], min((k + 1) * cell[0], planes)):
                    sums[0, i, j, k] += pulls[z]
                    sums[1, i, j, k] += weights[z]


def largest_radii(spheres: np.ndarray, figures: np.ndarray, population: Population, depth: np.ndarray) -> np.ndarray:
    """A sphere that turns dim as it swells is covering for missing ones. From then on it is held to its size.

    Not so one outside the stack, which may be the cap of a large sphere.
    """
    usual = np.maximum(figures["first_radius"], population.means[population.species(spheres), RADIUS])
    swollen = (population.relative_brightness(spheres) < PLAIN) & (spheres[:, RADIUS] > 1.25 * usual)
    return np.select([depth < 0, swollen], [np.inf, 1.1 * usual], figures["largest"])


def false_spheres(spheres: np.ndarray, figures: np.ndarray, population: Population, depth: np.ndarray) -> np.ndarray:
    """A mask of the spheres that are faint, tiny, unsupported by the image, or the lesser half of a double.

    `depth` is how far each centre lies inside the stack. Spheres outside it only stand in for stray light: they may
    overlap each other, and their brightness says little.
    """
    evidence, brightness = figures["evidence"], population.relative_brightness(spheres)
    false = (brightness < FAINTEST) | (spheres[:, RADIUS] < population.smallest) | (evidence < EVIDENCE)
    # A speck, or a piece of a shell.
    false |= (brightness > 2) & (spheres[:, RADIUS] < 0.5 * population.means[:, RADIUS].min())
    pairs = close_pairs(spheres[:, :3], 0.9 * spheres[:, RADIUS])
    pairs = pairs[(depth[pairs] > -0.5 * spheres[pairs, RADIUS]).any(axis=1) & ~false[pairs].any(axis=1)]
    own, other = np.concatenate([pairs, pairs[:, ::-1]]).T
    # What patches up a misfit, or stands for several spheres, is dim too: the dimmer, the less it may overlap.
    allowed = SHARED * brightness.clip(max=1) ** 2
    # A sphere that moves or is squashed fits better as two. So one that no detector saw must, once at rest, have room.
    allowed[(figures["first_radius"] == 0) & (figures["gain"] < EVIDENCE) & (depth > 0.5 * spheres[:, RADIUS])] /= 4
    # Neither holds for the stand-ins, nor against them.
    stands_in = depth < -0.3 * spheres[:, RADIUS]
    offence = shared_volume(spheres[:, :3], spheres[:, RADIUS], own, other)
    offence /= np.where(stands_in[own] | stands_in[other], SHARED, allowed[own])
    # Of two that are about as guilty, the one that explains less goes.
    doubt = evidence.clip(EVIDENCE, 1e30) ** -0.25
    while True:
        guilt = np.bincount(own, offence * ~(false[own] | false[other]), len(spheres))
        rank = np.where(guilt > 1, guilt * doubt, 0)
        if not rank.any():
            return false
        worst = rank > 0
        worst[own[(rank[other] > rank[own]) | ((rank[other] == rank[own]) & (other < own))]] = False
        false |= worst
