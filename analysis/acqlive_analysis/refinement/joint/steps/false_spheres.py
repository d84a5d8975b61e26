"""Drop the spheres that the image does not bear out."""

import numpy as np

from acqlive_analysis.detection.overlaps import shared_volume
from acqlive_analysis.kernels.close_pairs import close_pairs
from acqlive_analysis.refinement.joint.kernels.one_sphere import RADIUS
from acqlive_analysis.refinement.joint.model.model import REPORTED_DEPTH
from acqlive_analysis.refinement.joint.model.population import FAINTEST, Population
from acqlive_analysis.refinement.joint.model.score import EVIDENCE
from acqlive_analysis.refinement.joint.model.state import NothingLeftError, State
from acqlive_analysis.refinement.joint.steps.spheres import without

PLAIN_EVIDENCE = 8 * EVIDENCE  # for a faint sphere, which also has to lie in the stack
MOST_OVERLAP = 0.19  # of its volume: a hard sphere does not lie deeper in others, even if it is misfitted
UNDETECTED_STRICTNESS = 4  # times less overlap for one that no detector saw: a sphere that moves fits better as two
SPECK_BRIGHTNESS = 2  # of its species', together with
SPECK_RADIUS = 0.5  # of the smallest species': a speck of dirt, or a piece of a shell
OUTSIDE_DEPTH = -0.3  # radii: a sphere further out only stands in for stray light


def drop_false(state: State, outside_too: bool = True) -> tuple[State, np.ndarray]:
    """Also returns those spheres."""
    model = state.model
    depth = model.depth_inside(model.spheres)
    false = false_spheres(model.spheres, model.figures, model.population, depth, model.correlation.voxels)
    false &= outside_too | model.is_reported(model.spheres)
    if false.all():
        raise NothingLeftError
    gone = model.spheres[false]
    dim = gone[_too_dim(gone, model.figures[false], model.population, depth[false])]
    state = state.remembering(too_dim=np.concatenate([state.history.too_dim, model.in_image(dim)]))
    return without(state, false), gone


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
    false |= figures["evidence"] < EVIDENCE / leniency(depth / radii, correlated_voxels)
    false |= (brightness < population.faint) & ~_plainly_spheres(figures, depth)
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


def _too_dim(spheres: np.ndarray, figures: np.ndarray, population: Population, depth: np.ndarray) -> np.ndarray:
    """Which are false for their faintness alone. The user is told of them."""
    faint = population.relative_brightness(spheres) < FAINTEST
    return faint & _plainly_spheres(figures, depth) & (depth > spheres[:, RADIUS])


def _plainly_spheres(figures: np.ndarray, depth: np.ndarray) -> np.ndarray:
    return (figures["evidence"] > PLAIN_EVIDENCE) & (depth > 0)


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


def leniency(depth: np.ndarray, correlated_voxels: float) -> np.ndarray:
    """How many times less evidence will do for spheres that lie so many radii inside the stack.

    Correlated noise lowers all weights as if a feature were wide, which is too harsh on the small cap of a sphere
    outside. It is not reported, and to leave it out would disturb those that are.
    """
    return np.where(depth < REPORTED_DEPTH, correlated_voxels, 1.0)
