"""Which spheres belong in the model: those that the residual says are missing, and those that are false."""

import numpy as np
from scipy.spatial import cKDTree

from acqlive_analysis.detection.maxima import local_maxima
from acqlive_analysis.detection.overlaps import apart, shared_volume
from acqlive_analysis.kernels.bandpass import gaussian, smooth
from acqlive_analysis.kernels.close_pairs import close_pairs
from acqlive_analysis.kernels.robust import robust_spread
from acqlive_analysis.kernels.threads import in_chunks, kernel
from acqlive_analysis.refinement.joint.fit_data import FitData
from acqlive_analysis.refinement.joint.one_sphere import BRIGHTNESS, RADIUS, X, Y
from acqlive_analysis.refinement.joint.population import FAINT, FAINTEST, Population
from acqlive_analysis.refinement.joint.sweep import normals
from acqlive_analysis.refinement.joint.templates import Templates

EVIDENCE = 25.0  # the χ² that a sphere has to explain: five standard deviations
PLAIN_EVIDENCE = 8 * EVIDENCE  # for a faint sphere, which also has to lie in the stack and have
PLAIN_SIZE = 1.25  # a radius within this factor of its species'
PLAINLY_LIT = 0.6  # of that brightness: a dimmer sphere may be standing in for several, or for a part of one
REPORTED_DEPTH = -0.5  # radii inside the nearest face: a centre further out is too poorly known to be reported

# For adding a sphere:
NEW_EVIDENCE = 2 * EVIDENCE  # with a margin, so that it is not dropped again at once
NEW_BRIGHTNESS = FAINT * 1.2  # the least that it starts with, likewise
FAINTEST_TRIED = FAINTEST / 2  # one below `FAINTEST` does not stay, but is tried so that the user can be told of it
ABOVE_MISFIT = 4  # standard deviations of the smoothed residual, which exceed the noise's if spheres move
SAME_TRIAL = 0.6  # radii from an earlier trial
TRIALS_APART = 0.65  # of their contact distance
AT_A_FACE = 0.35  # radii: a peak this near may be the cap of a sphere outside
OUTSIDE_STEPS = np.linspace(0, 1.05, 4)  # how far out that sphere is tried, in radii with half the blur
LEAST_DISTANCE = 0.45  # of the contact distance: a neighbour may have grown over the place of its like
ALONE = 0.8  # of the contact distance, for a faint one: its peak in the residual is only roughly at its centre
MUCH_LARGER = 1.5  # radii: but nothing lies inside a sphere that is so much larger

# For dropping one:
MOST_OVERLAP = 0.19  # of its volume: a hard sphere does not lie deeper in others, even if it is misfitted
UNDETECTED_STRICTNESS = 4  # times less overlap for one that no detector saw: a sphere that moves fits better as two
SPECK_BRIGHTNESS = 2  # of its species', together with
SPECK_RADIUS = 0.5  # of the smallest species': a speck of dirt, or a piece of a shell
OUTSIDE_DEPTH = -0.3  # radii: a sphere further out only stands in for stray light
OVERGROWN = 1.25  # of its usual radius, for a dim sphere
HELD_SIZE = 1.1  # of that radius: what it may keep


def missing_spheres(
    data: FitData,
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
    usual_size = np.isin(population.trials[:, 0], population.means[:, RADIUS])
    faintest = np.where(usual_size, FAINTEST_TRIED, PLAINLY_LIT)
    tried = [
        _try_size(data, spheres, tree, templates, hollow, population.faint, *kind)
        for kind in np.column_stack([population.trials, faintest])
    ]
    trials, gain = (np.concatenate(each) for each in zip(*tried, strict=True))
    to_second_earlier = cKDTree(earlier[:, :3]).query(trials[:, :3], [2])[0][:, 0]
    fresh = to_second_earlier > SAME_TRIAL * trials[:, RADIUS]
    trials = trials[fresh]
    return trials[apart(trials[:, :3], trials[:, RADIUS], gain[fresh], TRIALS_APART)]


def _try_size(
    data: FitData,
    spheres: np.ndarray,
    tree: cKDTree,
    templates: Templates,
    hollow: float,
    doubtful: float,
    radius: float,
    usual: float,
    faintest: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Spheres of this radius, with at least the `faintest` share of the `usual` brightness, and the gain of each.

    A faint one has to stand alone, and one below the `doubtful` share also to lie in the stack and gain much.

    For a sphere's image T at unit brightness, the weights W and the residual r, a brightness b lowers χ² by

        gain = b (2 TᵀWr - b TᵀWT),  which is largest at b = TᵀWr / TᵀWT.
    """
    peak_numbers, centres = _places_to_try(data, templates, radius, hollow)
    free = _has_room(centres, radius, spheres, tree)
    peak_numbers = peak_numbers[free]
    centres = centres[free]
    trials = np.column_stack([centres, np.full(len(centres), radius), np.ones(len(centres))])
    power, projection = normals(data.residual, data.weight, trials, templates)[:, BRIGHTNESS, BRIGHTNESS:].T
    # Neighbours have grown to cover for a missing sphere, so it shows at less than its true brightness.
    shown = projection / (power + 1e-30)
    faint = shown < FAINT * usual
    brightness = np.where(faint, shown, shown.clip(NEW_BRIGHTNESS * usual, usual))
    gain = brightness * (2 * projection - brightness * power)
    trials[:, BRIGHTNESS] = brightness
    depth = data.stack.clearance(centres).min(axis=1)
    gain[(shown < doubtful * usual) & ~((depth > 0) & (gain > PLAIN_EVIDENCE))] = 0
    gain[faint & ~stand_alone(trials, spheres, tree)] = 0
    needed = NEW_EVIDENCE / _leniency(depth / radius, data.correlation.voxels)
    by_peak_and_gain = np.lexsort((-gain, peak_numbers))
    best = by_peak_and_gain[np.diff(peak_numbers[by_peak_and_gain], prepend=-1) > 0]
    best = best[(gain[best] > needed[best]) & (projection[best] > faintest * usual * power[best])]
    return trials[best], gain[best]


def _leniency(depth: np.ndarray, correlated_voxels: float) -> np.ndarray:
    """How many times less evidence will do for spheres that lie so many radii inside the stack.

    Correlated noise lowers all weights as if a feature were wide, which is too harsh on the small cap of a sphere
    outside. It is not reported, and to leave it out would disturb those that are.
    """
    return np.where(depth < REPORTED_DEPTH, correlated_voxels, 1.0)


def _places_to_try(data: FitData, templates: Templates, radius: float, hollow: float) -> tuple[np.ndarray, np.ndarray]:
    """The number of a peak of the residual, and a centre for it. Near a face, centres outside are tried too."""
    peaks, above_misfit = _residual_peaks(data, radius, hollow)
    near = AT_A_FACE * radius + data.stack.voxel
    at_low, at_high = (inside < near for inside in data.stack.to_faces(peaks))
    for axis in (Y, X):  # a missing border is a face too
        step = near * np.eye(3)[axis]
        at_high[:, axis] |= data.stack.in_border(peaks + step)
        at_low[:, axis] |= data.stack.in_border(peaks - step)
    side = at_high * 1.0 - at_low
    outward = side * (radius + np.array(templates.core)[[1, 0, 0]] / 2)
    tried = np.where(OUTSIDE_STEPS == 0, above_misfit[:, None], outward.any(axis=1, keepdims=True))
    centres = peaks[:, None] + OUTSIDE_STEPS[:, None] * outward[:, None]
    return np.nonzero(tried)[0], centres[tried]


def _has_room(centres: np.ndarray, radius: float, spheres: np.ndarray, tree: cKDTree) -> np.ndarray:
    """Whether the four nearest spheres leave room for another at each centre."""
    distance, nearest = tree.query(centres, list(range(1, min(4, tree.n) + 1)))
    others = spheres[nearest, RADIUS]
    beside_larger = others + 0.2 * radius
    beside_its_like = LEAST_DISTANCE * (radius + np.minimum(others, HELD_SIZE * radius))
    return (distance > np.where(others > MUCH_LARGER * radius, beside_larger, beside_its_like)).all(axis=1)


def stand_alone(these: np.ndarray, spheres: np.ndarray, tree: cKDTree) -> np.ndarray:
    """Which of `these` hardly reach into any of the `spheres`, whose centres are in the `tree`."""
    distance, nearest = tree.query(these[:, :3], list(range(1, min(4, tree.n) + 1)))
    return (distance > ALONE * (these[:, [RADIUS]] + spheres[nearest, RADIUS])).all(axis=1)


def _residual_peaks(data: FitData, radius: float, hollow: float) -> tuple[np.ndarray, np.ndarray]:
    """Where the residual stands out from the noise, in µm; and whether it stands out from the general misfit too.

    Under a Gaussian g of about half a radius, the significance is Σ g W r / √(Σ g² W).
    """
    voxel = data.stack.voxel
    shape = np.array(data.stack.shape)
    cell = np.maximum(np.rint(radius / 3 / voxel).astype(int), 1)
    sums = np.zeros((2, *(-(-shape // cell))[[1, 2, 0]]), np.float32)
    in_chunks(_bin, sums.shape[1], sums, data.residual, data.weight, cell, data.planes)
    # A shell has its peak in the middle only under a Gaussian wider than 0.58 of its radius.
    widths = ((0.4 + 0.4 * hollow**3) * radius / (cell * voxel))[[1, 2, 0]]
    taps = [gaussian(width) for width in widths]
    significance = smooth(sums[0], taps) / np.sqrt(smooth(sums[1], [each**2 for each in taps]) + np.float32(1e-30))
    misfit = robust_spread(significance.ravel()[:: 1 + significance.size // 50_000])
    # The Gaussian is not the sphere's own image, and so shows a little less than its evidence.
    least = 0.9 * np.sqrt(EVIDENCE)
    peaks = local_maxima(significance, np.maximum(1.5 * widths, 1), least / np.sqrt(data.correlation.voxels))
    above_misfit = significance[tuple(peaks.T)] > max(ABOVE_MISFIT * misfit, least)
    return np.minimum((peaks[:, [2, 0, 1]] + 0.5) * cell - 0.5, shape - 1) * voxel, above_misfit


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
    """A sphere that turns dim as it grows is covering for missing ones. From then on it is held to its size.

    Not so one outside the stack, which may be the cap of a large sphere.
    """
    usual = np.maximum(figures["first_radius"], population.means[population.species(spheres), RADIUS])
    dim = population.relative_brightness(spheres) < PLAINLY_LIT
    overgrown = dim & (spheres[:, RADIUS] > OVERGROWN * usual)
    return np.select([depth < 0, overgrown], [np.inf, HELD_SIZE * usual], figures["largest"])


def false_spheres(
    spheres: np.ndarray, figures: np.ndarray, population: Population, depth: np.ndarray, correlated_voxels: float = 1.0
) -> np.ndarray:
    """A mask of the spheres that are faint, tiny, unsupported by the image, or the lesser half of a double.

    `depth` is how far each centre lies inside the stack. Spheres outside it only stand in for stray light: they may
    overlap each other, and their brightness says little.
    """
    radii = spheres[:, RADIUS]
    brightness = population.relative_brightness(spheres)
    false = (brightness < FAINTEST) | (radii < population.smallest)
    false |= figures["evidence"] < EVIDENCE / _leniency(depth / radii, correlated_voxels)
    false |= (brightness < population.faint) & ~_plainly_spheres(spheres, figures, population, depth)
    false |= (brightness > SPECK_BRIGHTNESS) & (radii < SPECK_RADIUS * population.means[:, RADIUS].min())

    pairs = close_pairs(spheres[:, :3], 0.9 * radii)  # those that barely touch share nothing worth counting
    reported = depth > REPORTED_DEPTH * radii
    pairs = pairs[reported[pairs].any(axis=1) & ~false[pairs].any(axis=1)]
    own, other = np.concatenate([pairs, pairs[:, ::-1]]).T

    # What patches up a misfit, or stands for several spheres, is dim too: the dimmer, the less it may overlap.
    allowed = MOST_OVERLAP * brightness.clip(max=1) ** 2
    undetected = figures["first_radius"] == 0
    at_rest = figures["gain"] < EVIDENCE
    allowed[undetected & at_rest & (depth > 0.5 * radii)] /= UNDETECTED_STRICTNESS
    # Neither holds for a sphere outside, nor against one.
    outside = depth < OUTSIDE_DEPTH * radii
    allowed_in_pair = np.where(outside[own] | outside[other], MOST_OVERLAP, allowed[own])
    overlap = shared_volume(spheres[:, :3], radii, own, other) / allowed_in_pair
    return _drop_overlapping(false, own, other, overlap, figures["evidence"])


def too_dim(spheres: np.ndarray, figures: np.ndarray, population: Population, depth: np.ndarray) -> np.ndarray:
    """Which are false for their faintness alone. The user is told of them."""
    faint = population.relative_brightness(spheres) < FAINTEST
    return faint & _plainly_spheres(spheres, figures, population, depth) & (depth > spheres[:, RADIUS])


def _plainly_spheres(spheres: np.ndarray, figures: np.ndarray, population: Population, depth: np.ndarray) -> np.ndarray:
    size = spheres[:, RADIUS] / population.means[population.species(spheres), RADIUS]
    return (figures["evidence"] > PLAIN_EVIDENCE) & (np.abs(np.log(size)) < np.log(PLAIN_SIZE)) & (depth > 0)


def _drop_overlapping(
    false: np.ndarray, own: np.ndarray, other: np.ndarray, overlap: np.ndarray, evidence: np.ndarray
) -> np.ndarray:
    """Add to the mask `false` until no sphere overlaps the rest by more than it may.

    Sphere `own` lies in sphere `other` by `overlap` times what it is allowed. Of neighbours that are over their
    limit, the one with the largest Σ overlap / evidence^¼ goes first, which may leave enough room for the others.
    """
    weakness = evidence.clip(EVIDENCE, 1e30) ** -0.25
    while True:
        both_remain = ~(false[own] | false[other])
        total_overlap = np.bincount(own, overlap * both_remain, len(false))
        priority = np.where(total_overlap > 1, total_overlap * weakness, 0)
        if not priority.any():
            return false
        tied = priority[other] == priority[own]
        other_goes_first = (priority[other] > priority[own]) | (tied & (other < own))
        dropped = priority > 0
        dropped[own[other_goes_first]] = False
        false |= dropped
