"""Which spheres touch: each near pair's gap with its error, and the probability that the gap is 0."""

from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

from acqlive_analysis.kernels.close_pairs import close_pairs
from acqlive_analysis.structure.gap_model import GapModel, Gaps, first_guess, fit, fit_weights
from acqlive_analysis.structure.gaps import (
    LONGEST_WINDOW,
    SHARED_ERROR,
    gaps_of,
    priors_of,
    reach_of_pairs,
    smallest_gaps,
)
from acqlive_analysis.structure.packing import Packing

# These lengths are in diameters.
LISTED = 0.1  # a pair with a wider gap is listed only if it may touch
LARGEST_ERROR = 0.015  # a peak of the gaps that is wider may as well be that of neighbours in a cage
LARGEST_ERROR_IF_CROWDED = 0.005
DEEPEST_OVERLAP = 0.5
CROWDED = 7  # contacts a sphere. Rigid spheres have 6 at most, unless they are equal and on a lattice
LATTICE = 5.5  # contacts a sphere, from which a peak of the gaps can be that of a lattice
MOST_UNRESOLVED = np.log(2)  # neighbours that nearly touch: half the spheres then have one
MOST_OVERLAPPING = 0.15  # the share of the contacts that may overlap by over three errors
FEWEST_AT_THE_EDGE = 40  # pairs: the terms of the offset could line up fewer by chance
RESOLVED = 2  # errors


class Obstacle(StrEnum):
    """Why contacts cannot be told."""

    NO_RADII = "no_radii"
    TOO_FEW = "too_few"
    TOO_UNSURE = "unsure_contacts"
    OVERLAPPING = "overlapping"


@dataclass(frozen=True)
class Pairs:
    """Lengths are µm."""

    first: np.ndarray
    second: np.ndarray
    """Their rows."""
    gaps: np.ndarray
    errors: np.ndarray
    probabilities: np.ndarray


@dataclass(frozen=True)
class Contacts:
    pairs: Pairs
    expected: np.ndarray
    """For each sphere, the sum of its pairs' probabilities. NaN where an unseen sphere could touch it."""
    variances: np.ndarray
    why_none: Obstacle | None = None
    """Why all probabilities are NaN."""
    mean: float = np.nan
    mean_error: float = np.nan
    gap_error_um: float = np.nan
    """A typical pair's, as the lower edge of the gaps shows it."""
    edge_um: float = np.nan
    """Where that edge lies in the measured gaps. NaN if too few pairs are near it."""
    edge_is_contact: bool = True
    """If so, it has been taken off the gaps."""


def contacts_of(packing: Packing) -> Contacts:
    if len(packing) < 2 or not packing.has_radii:
        return _without_pairs(packing, Obstacle.TOO_FEW if len(packing) < 2 else Obstacle.NO_RADII)
    smallest = smallest_gaps(packing)
    if np.median(smallest.measured) < -DEEPEST_OVERLAP:  # as with radii in a wrong unit, when all pairs would be near
        return _without_pairs(packing, Obstacle.OVERLAPPING)
    priors = priors_of(packing)
    guess = first_guess(smallest, priors)
    first, second = close_pairs(packing.centres, reach_of_pairs(packing, guess)).T
    first, second = np.minimum(first, second), np.maximum(first, second)
    gaps = gaps_of(packing, first, second)
    in_the_region = packing.chosen[first] | packing.chosen[second]
    trusted = gaps[in_the_region & packing.sound[first] & packing.sound[second]]

    def as_measured() -> Contacts:
        """No offset is taken off. What it could be goes into each pair's error."""
        widened = replace(gaps, errors=np.hypot(gaps.errors, SHARED_ERROR))
        return _counted(packing, first, second, widened, fit_weights(widened[in_the_region], LONGEST_WINDOW))

    model = fit(trusted, guess, priors)
    if np.sum(np.abs(model.corrected(trusted)) < RESOLVED * model.width * trusted.errors) < FEWEST_AT_THE_EDGE:
        return as_measured()
    edge_um = packing.diameter * float(model.coefficients[0])
    found = replace(_counted(packing, first, second, gaps, model), edge_um=edge_um)
    is_near_0 = abs(edge_um) < max(RESOLVED * SHARED_ERROR * packing.diameter, found.gap_error_um)
    if np.std(packing.radii[packing.sound]) < found.gap_error_um and found.mean > LATTICE:
        touch = abs(edge_um) < RESOLVED * found.gap_error_um  # a lattice has a sharp peak at any gap
    else:
        touch = is_near_0 or found.mean > 3 * found.mean_error  # undyed shells move the peak
    if touch and not found.why_none:
        return found
    plain = replace(as_measured(), edge_um=edge_um, edge_is_contact=False)
    if is_near_0:
        error_um = found.gap_error_um if found.why_none else plain.gap_error_um
        return _untold(replace(plain, gap_error_um=error_um), Obstacle.TOO_UNSURE)
    return _untold(plain, Obstacle.OVERLAPPING) if edge_um < 0 else plain


def _without_pairs(packing: Packing, why: Obstacle) -> Contacts:
    unknown = np.full(len(packing), np.nan)
    return Contacts(Pairs(np.empty(0, int), np.empty(0, int), *np.empty((3, 0))), unknown, unknown, why)


def _counted(packing: Packing, first: np.ndarray, second: np.ndarray, gaps: Gaps, model: GapModel) -> Contacts:
    diameter = packing.diameter
    probabilities = model.probabilities(gaps)
    corrected = model.corrected(gaps)
    listed = (corrected < LISTED) | (probabilities > 1e-3)
    typical = model.typical_error
    gaps, first, second = gaps[listed], first[listed], second[listed]
    errors = np.sqrt((model.width * gaps.errors) ** 2 + model.offset_variances(gaps))
    pairs = Pairs(first, second, diameter * corrected[listed], diameter * errors, probabilities[listed])

    def for_each_sphere(values: np.ndarray) -> np.ndarray:
        return np.bincount(first, values, len(packing)) + np.bincount(second, values, len(packing))

    largest = packing.radii[packing.sound].max() if packing.sound.any() else packing.radii.max()
    reach = packing.radii + largest + diameter * (model.coefficients[0] + RESOLVED * typical)
    judged = packing.sound & (packing.clearance > reach)
    expected = np.where(judged, for_each_sphere(pairs.probabilities), np.nan)
    variances = np.where(judged, for_each_sphere(pairs.probabilities * (1 - pairs.probabilities)), np.nan)
    found = Contacts(pairs, expected, variances, gap_error_um=diameter * typical)

    counted = judged & packing.chosen
    rows = counted if counted.any() else packing.chosen  # too thin a stack can still show that nothing can be told

    def for_a_sphere(values: np.ndarray) -> float:
        return float(for_each_sphere(values)[rows].sum() / max(rows.sum(), 1))

    touching = for_a_sphere(pairs.probabilities)
    unresolved = for_a_sphere((1 - pairs.probabilities) * (corrected[listed] < RESOLVED * typical))
    if unresolved > MOST_UNRESOLVED or typical > (LARGEST_ERROR_IF_CROWDED if touching > CROWDED else LARGEST_ERROR):
        return _untold(found, Obstacle.TOO_UNSURE)
    if for_a_sphere(1.0 * (pairs.gaps < -3 * pairs.errors)) > max(MOST_OVERLAPPING * touching, 0.05):
        return _untold(found, Obstacle.OVERLAPPING)
    if counted.sum() < 2:
        return found
    # A large sphere is judged in a smaller part of the stack, and so stands for more (Miles and Lantuéjoul).
    inset = reach[counted, None] * np.array([[[1]], [[-1]]]) + packing.box[:, None]
    low, high = packing.region.corners * packing.scale
    weights = 1 / np.prod(np.minimum(inset[1], high) - np.maximum(inset[0], low), axis=1).clip(1e-12)
    weights = weights.clip(max=4 * np.median(weights))
    weights /= weights.sum()
    mean = float(weights @ expected[counted])
    # Two spheres share each contact, which doubles the variance of their mean. One more contact is always possible.
    sampling = 2 * weights**2 @ ((expected[counted] - mean) ** 2 + variances[counted]) + weights.max() ** 2
    # Pairs that nearly touch look like contacts with a slightly other offset. Half of them may be counted wrongly.
    return replace(found, mean=mean, mean_error=float(np.sqrt(sampling + (unresolved / 2) ** 2)))


def _untold(found: Contacts, why: Obstacle) -> Contacts:
    pairs = replace(found.pairs, probabilities=np.full(len(found.pairs.gaps), np.nan))
    unknown = np.full(len(found.expected), np.nan)
    return replace(
        found, pairs=pairs, expected=unknown, variances=unknown, why_none=why, mean=np.nan, mean_error=np.nan
    )
