"""Match the spheres of two stacks, while learning how they have moved.

Sphere i of the earlier stack is sphere j of the later with the odds

    w = p(|r_j − r_i − u(r_i)|) · L(a_i, a_j) · (1 − q_i) / (q_i · n q_j)

against i being lost and j being new. u is the common motion, p the distribution of the steps, L the likeness of the
radii, n the number density, and q the chance to have no partner, which is large near a face. Each iteration turns the
odds into probabilities, as no sphere has two partners, and fits u, p, L and q to those. So a match that starts where
the sample rests spreads into the parts that flow. While it spreads, u is kept stiff: a field that can bend would bend
to chance partners there.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from acqlive.results.tracks.configuration import Configuration, depth_of
from acqlive.results.tracks.fields import TERMS, Field, NormalEquations, models_for, terms
from acqlive.results.tracks.links.radii import Likeness
from acqlive.results.tracks.links.step_sizes import StepSizes

UNLINKED = -1
CANDIDATES = 8  # the nearest spheres
WIDEST_STEP = 0.4  # spacings, along one axis
MOST_ITERATIONS = 40
STIFF_ITERATIONS = 8  # at most, before u may have more terms
SETTLED = 0.03  # the change in an iteration, in steps
LEAST_LOST = 0.002  # q is at least this
UNTRUSTED_LOST = 0.1  # or this, for a sphere that is cut or badly fitted
MOST_LOST = 0.95  # and at most this
SURE_AT_A_FACE = 3  # the odds of a cut sphere's link, against none
COST_OF_A_TERM = 12  # in χ², for its three coefficients
MOST_FITTED = 3000  # spheres, for the common motion
MESSAGES = 8  # rounds of belief propagation


@dataclass(frozen=True)
class Matching:
    """Arrays have a value for each row of the earlier stack. Lengths are µm."""

    partners: np.ndarray
    """The row in the later stack, or `UNLINKED`."""
    field: Field
    """The common motion. It has what is cooperative too."""
    likeness: Likeness
    widths: np.ndarray
    """The step along one axis to expect of such a sphere."""
    step: float
    """The typical one along one axis, beside the common motion."""
    doubts: np.ndarray
    """The chance that another partner is the right one."""
    expected: np.ndarray
    """Whether it is whole, and should be in the later stack too."""
    evidence: np.ndarray
    """For those that should: the logarithm of the odds that it has moved so, against two unrelated stacks."""

    @property
    def linked(self) -> np.ndarray:
        """The rows that were expected, and have a partner."""
        return np.flatnonzero(self.expected & (self.partners != UNLINKED))


def match(before: Configuration, after: Configuration, missed: np.ndarray, reach: float, start: Field) -> Matching:
    """`start` is a guess of the common motion, and `reach` the longest step beside that.

    `missed` are the places of spheres that the earlier stack has overlooked. One that comes back must not be taken for
    the long jump of a neighbour.
    """
    rows = np.arange(len(before))
    field = start
    moved = start.carry(before.centres) - before.centres
    moved_back = start.at(after.centres)
    noise = np.nan_to_num(np.sqrt(np.median(np.einsum("nii->n", before.covariances)) / 3))
    sizes = StepSizes.between(max(noise, 1e-3 * before.radius), WIDEST_STEP * before.spacing)
    likeness = Likeness(before, after)
    most_terms = TERMS if start.coefficients[1:].any() else 2
    lost = 0.05
    step = np.inf
    density = 1 / before.spacing**3
    for iteration in range(MOST_ITERATIONS):
        places = before.centres + moved
        distances, candidates = after.tree.query(places, min(CANDIDATES, len(after)))
        expected = before.trusted & after.holds(places)
        bins = sizes.bins(distances)
        if not iteration:
            likeness = _first_likeness(likeness, distances[:, 0], candidates[:, 0])
        odds = sizes.densities[bins] * likeness.odds(rows[:, None], candidates) / density
        odds *= distances <= reach
        evidence = np.log(odds[expected].sum(axis=1) + LEAST_LOST)
        ends = _chance_of_none(before, after, places, lost, step)
        begins = _chance_of_none(after, before, after.centres - moved_back, lost, step)
        apart, returning = after.tree.query(field.carry(missed))
        # The odds that it is that sphere again, which has made two steps since it was seen.
        begins[returning] += sizes.densities[sizes.bins(apart / np.sqrt(2))] / np.sqrt(8) / density
        odds *= ((1 - ends) / ends)[:, None] / begins[candidates]
        chances = _chances(odds, candidates, len(after))
        partners = _most_likely(chances, candidates, before.trusted)

        weights = chances * (before.trusted & (ends < MOST_LOST))[:, None]
        if not (sure := np.flatnonzero((partners != UNLINKED) & weights.any(axis=1))).size:
            break
        sizes = sizes.fitted(bins, weights)
        likeness = likeness.fitted(sure, partners[sure])
        lost = max(1 - chances[expected].sum() / max(expected.sum(), 1), LEAST_LOST)
        last_step, step = step, float(np.sqrt(np.average(distances**2, weights=weights) / 3))
        precisions = weights / sizes.variances[bins]
        fits = _fits(before, after.centres[candidates] - before.centres[:, None], precisions)
        field = Field(next(fit for count, fit in fits if count <= most_terms), before.box)
        moved_before, moved = moved, field.at(before.centres + moved / 2)
        moved_back = field.at(after.centres - moved_back / 2)
        change = np.sqrt(np.mean((moved - moved_before)[sure] ** 2)) + abs(step - last_step)
        is_settled = change <= SETTLED * max(step, sizes.widths[0])
        if is_settled and fits[0][0] <= most_terms:
            break
        if is_settled or (iteration + 1) % STIFF_ITERATIONS == 0:
            most_terms *= 3
    lengths = np.linalg.norm(after.centres[partners] - before.centres - moved, axis=1)
    widths = np.sqrt(sizes.variances[sizes.bins(lengths)])
    doubts = _doubts(odds, candidates, partners, len(after))
    return Matching(partners, field, likeness, widths, step, doubts, expected, evidence)


def _first_likeness(likeness: Likeness, distances: np.ndarray, nearest: np.ndarray) -> Likeness:
    """From the pairs that lie closest, which are the likeliest to be right."""
    rows = np.flatnonzero(likeness.before.trusted)
    rows = rows[distances[rows] <= np.median(distances[rows])]
    return likeness.fitted(rows, nearest[rows])


def _chance_of_none(
    own: Configuration, other: Configuration, places: np.ndarray, lost: float, step: float
) -> np.ndarray:
    """For each of a stack's spheres, which should be at these places in the other: the chance that it is not there."""
    inside = np.minimum(places - other.found_box[0], other.found_box[1] - places).min(axis=1)
    beyond = ndtr(-inside / np.clip(step, own.radius / 3, max(own.radius, own.spacing) / 3))
    return np.maximum(lost + beyond, UNTRUSTED_LOST * ~own.trusted).clip(max=MOST_LOST)


def _chances(odds: np.ndarray, candidates: np.ndarray, count: int) -> np.ndarray:
    """The probability of each link, by belief propagation."""
    odds = odds.clip(max=1e12)
    offered = odds
    for _ in range(MESSAGES):
        claims = odds / (1 + (offered.sum(axis=1, keepdims=True) - offered))
        offered = odds / (1 + (np.bincount(candidates.ravel(), claims.ravel(), count)[candidates] - claims))
    return offered / (1 + offered.sum(axis=1, keepdims=True))


def _most_likely(chances: np.ndarray, candidates: np.ndarray, trusted: np.ndarray) -> np.ndarray:
    """Each sphere's best partner, if that is likelier than none. Of two that want the same, the likelier gets it.

    At a face, one sphere often leaves as another enters. No MSD starts there, so it is better to end a doubtful track.
    """
    best = chances.max(axis=1)
    wanted = candidates[np.arange(len(best)), chances.argmax(axis=1)]
    rows = np.flatnonzero(best > np.where(trusted, 1, SURE_AT_A_FACE) * (1 - chances.sum(axis=1)))
    rows = rows[np.argsort(-best[rows], kind="stable")]
    rows = rows[np.unique(wanted[rows], return_index=True)[1]]
    partners = np.full(len(best), UNLINKED, np.int32)
    partners[rows] = wanted[rows]
    return partners


def _fits(before: Configuration, steps: np.ndarray, precisions: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Each model's number of terms and its coefficients, the best first. Each sphere has a step for each candidate."""
    weights = precisions.sum(axis=1)
    rows = np.flatnonzero(weights)
    rows = rows[:: 1 + len(rows) // MOST_FITTED]
    means = np.einsum("nk,nki->ni", precisions[rows], steps[rows]) / weights[rows, None]
    design = terms(before.centres[rows] + means / 2, before.box)
    equations = NormalEquations.of(design, means, weights[rows], depth_of(before.box))
    fits = [(len(model), equations.solve(model)) for model in models_for(len(rows))]
    return sorted(fits, key=lambda fit: COST_OF_A_TERM * fit[0] - equations.gain(fit[1]))


def _doubts(odds: np.ndarray, candidates: np.ndarray, partners: np.ndarray, count: int) -> np.ndarray:
    """From the odds of giving a sphere another of its candidates, whose owner then takes this one's or a free one."""
    rows = np.flatnonzero(partners != UNLINKED)
    owners = np.full(count, UNLINKED)
    owners[partners[rows]] = rows
    chosen = candidates == partners[:, None]
    own = np.where(partners == UNLINKED, 1, (odds * chosen).sum(axis=1))
    otherwise = 1 + (odds * (owners[candidates] == UNLINKED)).sum(axis=1)
    rivals = owners[candidates]
    swapped = (odds[rivals] * (candidates[rivals] == partners[:, None, None])).sum(axis=2)
    for_the_rival = np.where(rivals == UNLINKED, 1, (swapped + otherwise[rivals]) / own[rivals])
    others = (odds * ~chosen * for_the_rival).sum(axis=1)
    return others / (own + others)
