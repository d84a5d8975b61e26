"""Add the spheres that the residual asks for."""

import numpy as np
from scipy.spatial import cKDTree

from acqlive_analysis.detection.maxima import local_maxima
from acqlive_analysis.detection.overlaps import apart
from acqlive_analysis.kernels.bandpass import CHUNK_VOXELS, gaussian, smooth
from acqlive_analysis.kernels.robust import robust_spread
from acqlive_analysis.kernels.threads import in_chunks
from acqlive_analysis.refinement.joint.kernels.one_sphere import BRIGHTNESS, RADIUS, X, Y
from acqlive_analysis.refinement.joint.kernels.sweep import normals
from acqlive_analysis.refinement.joint.kernels.voxel_passes import sum_in_cells
from acqlive_analysis.refinement.joint.model.population import FAINT, FAINTEST, PLAINLY_LIT
from acqlive_analysis.refinement.joint.model.score import EVIDENCE
from acqlive_analysis.refinement.joint.model.state import State
from acqlive_analysis.refinement.joint.steps.false_spheres import PLAIN_EVIDENCE, leniency
from acqlive_analysis.refinement.joint.steps.spheres import HELD_SIZE, with_more

NEW_EVIDENCE = 2 * EVIDENCE  # with a margin, so that it is not dropped again at once
FAINTEST_TRIED = FAINTEST / 2  # one below `FAINTEST` does not stay, but is tried so that the user can be told of it
ABOVE_MISFIT = 4  # standard deviations of the smoothed residual, which exceed the noise's if spheres move
SAME_TRIAL = 0.6  # radii from an earlier trial
AT_A_FACE = 0.35  # radii: a peak this near may be the cap of a sphere outside
OUTSIDE_STEPS = np.linspace(0, 1.05, 4)  # how far out that sphere is tried, in radii with half the blur
LEAST_DISTANCE = 0.45  # of the contact distance: a neighbour may have grown over the place of its like
LEAST_OUTSIDE = 0.6  # likewise, outside a face: one that is nearer only takes over the light of a sphere that is cut
ALONE = 0.8  # of the contact distance, for new ones: a peak of the residual is only roughly at a sphere's centre
MUCH_LARGER = 1.5  # radii: but nothing lies inside a sphere that is so much larger


def add_missing(state: State, rough: bool = False) -> tuple[State, np.ndarray]:
    """At the peaks of the residual, each of the size that explains most. Also returns them.

    Where two earlier ones have not lasted, the residual is a misfit, and no third is tried.
    """
    model, tried = state.model, state.history.tried
    population = model.population
    tree = cKDTree(model.spheres[:, :3], balanced_tree=False)
    # A scrap of misfit looks like a faint, small sphere, and a few missing ones like a faint, large one. So one of an
    # unusual size has to show plainly.
    usual_size = np.isin(population.trials[:, 0], population.means[:, RADIUS])
    faintest = np.where(usual_size, FAINTEST_TRIED, PLAINLY_LIT)
    by_size = [_try_size(state, tree, *kind) for kind in np.column_stack([population.trials, faintest])]
    trials, gain = (np.concatenate(each) for each in zip(*by_size, strict=True))
    to_second_earlier = cKDTree(tried[:, :3]).query(model.in_image(trials)[:, :3], [2])[0][:, 0]
    fresh = to_second_earlier > SAME_TRIAL * trials[:, RADIUS]
    trials = trials[fresh]
    new = trials[apart(trials[:, :3], trials[:, RADIUS], gain[fresh], ALONE)]
    return with_more(state.remembering(tried=np.concatenate([tried, model.in_image(new)])), new, rough), new


def _try_size(
    state: State, tree: cKDTree, radius: float, usual: float, faintest: float
) -> tuple[np.ndarray, np.ndarray]:
    """Spheres of this radius, with at least the `faintest` share of the `usual` brightness, and the gain of each.

    A faint one has to stand alone, and a very faint one also to lie in the stack and gain much.

    For a sphere's image T at unit brightness, the weights W and the residual r, a brightness b lowers χ² by

        gain = b (2 TᵀWr - b TᵀWT),  which is largest at b = TᵀWr / TᵀWT.
    """
    model, voxels = state.model, state.voxels
    spheres = model.spheres
    peak_numbers, centres = _places_to_try(state, radius)
    inside = model.stack.clearance(centres).min(axis=1) > 0
    free = _has_room(centres, radius, spheres, tree, np.where(inside, LEAST_DISTANCE, LEAST_OUTSIDE))
    peak_numbers = peak_numbers[free]
    centres = centres[free]
    trials = np.column_stack([centres, np.full(len(centres), radius), np.ones(len(centres))])
    power, projection = normals(voxels.residual, voxels.weight, trials, state.templates)[:, BRIGHTNESS, BRIGHTNESS:].T
    # Neighbours have grown to cover for a missing sphere, so it shows at less than its true brightness.
    shown = projection / (power + 1e-30)
    faint = shown < FAINT * usual
    brightness = np.minimum(shown, usual)
    gain = brightness * (2 * projection - brightness * power)
    trials[:, BRIGHTNESS] = brightness
    depth = model.stack.clearance(centres).min(axis=1)
    gain[(shown < model.population.faint * usual) & ~((depth > 0) & (gain > PLAIN_EVIDENCE))] = 0
    gain[faint & ~stand_alone(trials, spheres, tree)] = 0
    needed = NEW_EVIDENCE / leniency(depth / radius, model.correlation.voxels)
    by_peak_and_gain = np.lexsort((-gain, peak_numbers))
    best = by_peak_and_gain[np.diff(peak_numbers[by_peak_and_gain], prepend=-1) > 0]
    best = best[(gain[best] > needed[best]) & (projection[best] > faintest * usual * power[best])]
    return trials[best], gain[best]


def _places_to_try(state: State, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """The number of a peak of the residual, and a centre for it. Near a face, centres outside are tried too."""
    model = state.model
    peaks, above_misfit = _residual_peaks(state, radius)
    near = AT_A_FACE * radius + model.stack.voxel
    at_low, at_high = (inside < near for inside in model.stack.to_faces(peaks))
    for axis in (Y, X):  # a missing border is a face too
        step = near * np.eye(3)[axis]
        at_high[:, axis] |= model.stack.in_border(peaks + step)
        at_low[:, axis] |= model.stack.in_border(peaks - step)
    side = at_high * 1.0 - at_low
    outward = side * (radius + np.array(state.templates.core)[[1, 0, 0]] / 2)
    tried = np.where(OUTSIDE_STEPS == 0, above_misfit[:, None], outward.any(axis=1, keepdims=True))
    centres = peaks[:, None] + OUTSIDE_STEPS[:, None] * outward[:, None]
    return np.nonzero(tried)[0], centres[tried]


def _has_room(centres: np.ndarray, radius: float, spheres: np.ndarray, tree: cKDTree, least: np.ndarray) -> np.ndarray:
    """Whether the four nearest spheres leave room for another at each centre: its `least` share of contact."""
    distance, nearest = tree.query(centres, list(range(1, min(4, tree.n) + 1)))
    others = spheres[nearest, RADIUS]
    beside_larger = others + 0.2 * radius
    beside_its_like = least[:, None] * (radius + np.minimum(others, HELD_SIZE * radius))
    return (distance > np.where(others > MUCH_LARGER * radius, beside_larger, beside_its_like)).all(axis=1)


def stand_alone(these: np.ndarray, spheres: np.ndarray, tree: cKDTree) -> np.ndarray:
    """Which of `these` hardly reach into any of the `spheres`, whose centres are in the `tree`."""
    distance, nearest = tree.query(these[:, :3], list(range(1, min(4, tree.n) + 1)))
    return (distance > ALONE * (these[:, [RADIUS]] + spheres[nearest, RADIUS])).all(axis=1)


def _residual_peaks(state: State, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """Where the residual stands out from the noise, in µm; and whether it stands out from the general misfit too.

    Under a Gaussian g of about half a radius, the significance is Σ g W r / √(Σ g² W).
    """
    model = state.model
    voxel = model.stack.voxel
    shape = np.array(model.stack.shape)
    cell = np.maximum(np.rint(radius / 3 / voxel).astype(int), 1)
    sums = np.empty((2, *(-(-shape // cell))[[1, 2, 0]]), np.float32)
    in_chunks(sum_in_cells, sums.shape[1], sums, state.voxels.residual, state.voxels.weight, cell, int(shape[0]))
    # A shell has its peak in the middle only under a Gaussian wider than 0.58 of its radius.
    widths = ((0.4 + 0.4 * model.hollow**3) * radius / (cell * voxel))[[1, 2, 0]]
    taps = [gaussian(width) for width in widths]
    significance = smooth(sums[0], taps)
    variance = smooth(sums[1], [each**2 for each in taps], out=sums[0])

    def divide(start: int, stop: int) -> None:
        significance[start:stop] /= np.sqrt(variance[start:stop] + np.float32(1e-30))

    in_chunks(divide, len(variance), size=1 + CHUNK_VOXELS // variance[0].size)
    misfit = robust_spread(significance.ravel()[:: 1 + significance.size // 50_000])
    # The Gaussian is not the sphere's own image, and so shows a little less than its evidence.
    least = 0.9 * np.sqrt(EVIDENCE)
    peaks = local_maxima(significance, np.maximum(1.5 * widths, 1), least / np.sqrt(model.correlation.voxels))
    above_misfit = significance[tuple(peaks.T)] > max(ABOVE_MISFIT * misfit, least)
    return np.minimum((peaks[:, [2, 0, 1]] + 0.5) * cell - 0.5, shape - 1) * voxel, above_misfit
