"""Link two stacks, and say how sure the links are; or say why they cannot be linked."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial

import numpy as np
from scipy.spatial import cKDTree

from acqlive.results.tracks.configuration import FEWEST_SPHERES, Configuration
from acqlive.results.tracks.fields import Field
from acqlive.results.tracks.links.matching import UNLINKED, Matching, match
from acqlive.results.tracks.links.radii import UNLIKE, Likeness
from acqlive.results.tracks.links.shifts import likely_shifts

LONGEST_STEP = 1.25  # spacings, beside the common motion: a jump to a neighbour's place is within it
CHAINS = 2  # all wrong links over those by a swap, as true paths show. The rest are longer chains of exchanges
MOST_WRONG = 0.08  # of the links: more, and none is made
MOST_LOST = 0.3  # of the spheres: more, and the two stacks do not show the same ones
CONFIRMED = 0.02  # of the links are wrong or lost, at most, where no other shift is tried
SHIFTS_TRIED = 3
CLEARLY = 4  # standard errors, by which a far shift has to fit better than the near one
UNMEASURABLE_STEP = 0.22  # spacings along one axis: from here on the nearest sphere is mostly another


class Obstacle(Enum):
    TOO_FEW = auto()
    TOO_FAR = auto()


@dataclass(frozen=True, eq=False)
class Links:
    """Between two stacks. Lengths are µm."""

    partners: np.ndarray
    """For each row of the earlier stack, its row in the later one, or `UNLINKED`."""
    widths: np.ndarray
    """For each of those rows, the step along one axis that such a sphere makes. Stuck ones have a short one."""
    field: Field
    """The common motion. It has what is cooperative too."""
    step: float
    """The typical displacement along one axis, beside that."""
    spacing: float
    search_range: float
    missed: np.ndarray
    """Where in the later stack the spheres without a partner should have been."""
    radius_excess: float
    expected: int
    """How many of the earlier spheres should be in the later stack too."""
    lost: int
    """Those of them that have no partner."""
    wrong: float
    """How many of the others are likely to have the wrong one."""
    has_a_rival: bool = False
    """Whether another shift fits as well, as in a perfect crystal."""
    moved: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(3))
    """How far the view was moved between the two. The `field` is that in the image, and so lacks it."""


@dataclass(frozen=True)
class NoLinks:
    obstacle: Obstacle
    step: float = np.nan
    """At least: the nearest sphere may well be another."""
    spacing: float = np.nan


def link(
    before: Configuration, after: Configuration, earlier: Links | None, longer: float, search_range: float | None
) -> Links | NoLinks:
    """`earlier` are the links of the step before, and this one takes `longer` times as long.

    With a `search_range`, the stacks are linked come what may.
    """
    if min(before.trusted.sum(), after.trusted.sum()) < FEWEST_SPHERES:
        return NoLinks(Obstacle.TOO_FEW)
    reach = search_range or LONGEST_STEP * before.spacing
    starting_at = partial(match, before, after, earlier.missed if earlier else np.empty((0, 3)), reach)
    moved = after.held - before.held
    guess = earlier.field.shifted(earlier.moved).scaled(longer).shifted(-moved) if earlier else None
    best, has_a_rival = _best_match(before, after, guess, starting_at)
    expected = int(best.expected.sum())
    linked = len(best.linked)
    if expected < FEWEST_SPHERES:
        return NoLinks(Obstacle.TOO_FEW)
    spacing = before.spacing
    if linked < FEWEST_SPHERES or not (search_range or _is_usable(best)):
        is_measured = np.isfinite(best.step) and _lost(best) <= MOST_LOST and not _are_strangers(best)
        at_least = np.fmax(np.nan_to_num(best.step, posinf=0), UNMEASURABLE_STEP * spacing)
        return NoLinks(Obstacle.TOO_FAR, best.step if is_measured else float(at_least), spacing)
    unlinked = best.field.carry(before.centres[best.partners == UNLINKED])
    return Links(
        best.partners,
        best.widths.astype(np.float16),
        best.field,
        best.step,
        spacing,
        reach,
        unlinked[after.finds(unlinked)],
        best.likeness.excess,
        expected,
        expected - linked,
        _wrong(best) * linked,
        has_a_rival,
        moved,
    )


def _best_match(
    before: Configuration, after: Configuration, guess: Field | None, starting_at: Callable[[Field], Matching]
) -> tuple[Matching, bool]:
    """From the guess, from rest, and from the likeliest shifts. An earlier one stands unless a later is clearly better.

    It also tells whether a different one fits as well.
    """
    rest = Field.uniform(at_rest := before.held - after.held, before.box)
    matches = [starting_at(guess or rest)]
    if _is_confirmed(matches[0]):
        return matches[0], False
    if guess and (_wrong(matches[0]) + _lost(matches[0]) > CONFIRMED or not _starts_at(matches[0], at_rest)):
        matches.append(starting_at(rest))
    for shift in likely_shifts(before, after)[:SHIFTS_TRIED]:
        if not any(_is_confirmed(each) or _starts_at(each, shift) for each in matches):
            matches.append(starting_at(Field.uniform(shift, before.box)))
    best = matches[0]
    for other in matches[1:]:
        best = other if _lead(other, best) > (CLEARLY if _is_usable(best) else 0) else best
    rivals = [each for each in matches if np.sum((each.partners != best.partners)[best.linked]) > len(best.linked) / 2]
    return best, any(_is_usable(each) and _lead(best, each) < CLEARLY for each in rivals)


def _starts_at(found: Matching, shift: np.ndarray) -> bool:
    """Whether a start from that shift would come to the same: it is the common motion of many spheres."""
    before = found.likeness.before
    apart = np.linalg.norm(found.field.at(before.centres[:: 1 + len(before) // 200]) - shift, axis=1)
    return bool(np.mean(apart < before.spacing / 4) > 0.25)


def _lead(one: Matching, other: Matching) -> float:
    """By how many standard errors the first fits better, sphere for sphere."""
    counts = len(one.evidence), len(other.evidence)
    if min(counts) < max(FEWEST_SPHERES, max(counts) / 4):
        return np.inf if counts[0] > counts[1] else -np.inf
    error = np.sqrt(one.evidence.var() / counts[0] + other.evidence.var() / counts[1])
    return float((one.evidence.mean() - other.evidence.mean()) / max(error, 1e-9))


def _lost(found: Matching) -> float:
    return 1 - len(found.linked) / max(found.expected.sum(), 1)


def _strangers(found: Matching, likeness: Likeness) -> float | None:
    rows = found.linked[found.likeness.after.trusted[found.partners[found.linked]]]
    return likeness.strangers(rows, found.partners[rows])


def _wrong(found: Matching) -> float:
    """The share of the links, by their ambiguity and by their radii."""
    if not len(found.linked):
        return 1.0
    return min(CHAINS * float(found.doubts[found.linked].mean()) + (_strangers(found, found.likeness) or 0), 1.0)


def _is_usable(found: Matching) -> bool:
    """Where the nearest sphere is mostly another, a wrong match may look sure. Only the radii can tell."""
    is_far = found.step > UNMEASURABLE_STEP * found.likeness.before.spacing
    if is_far and _strangers(found, found.likeness) is None:
        return False
    return _wrong(found) <= MOST_WRONG and _lost(found) <= MOST_LOST and not _are_strangers(found)


def _is_confirmed(found: Matching) -> bool:
    """Whether the radii show that these are the same spheres."""
    return _strangers(found, found.likeness) is not None and _wrong(found) + _lost(found) <= CONFIRMED


def _are_strangers(found: Matching) -> bool:
    """Whether the partners' radii differ as those of any two spheres do. One crystal lies well on any other."""
    as_claimed = replace(found.likeness, excess=0.0)
    before = as_claimed.before
    # Radii that are all alike may scatter by a few times their stated errors, and prove nothing.
    differ = before.radii[before.trusted].std() > UNLIKE * np.median(before.radius_errors[before.trusted]) > 0
    return bool(differ and (_strangers(found, as_claimed) or 0) > 0.75)


def bridge(first: Configuration, third: Configuration, onward: Links, further: Links) -> tuple[np.ndarray, np.ndarray]:
    """The rows, in the first stack and in the third, of whole spheres that were missed in the one between.

    Within half a spacing of where it should be, a sphere of its size can be no other.
    """
    ended = np.flatnonzero((onward.partners == UNLINKED) & first.trusted)
    begun = np.setdiff1d(np.flatnonzero(third.trusted), further.partners)
    if not (len(ended) and len(begun)):
        return ended[:0], begun[:0]
    distances, nearest = cKDTree(third.centres[begun]).query(
        further.field.carry(onward.field.carry(first.centres[ended]))
    )
    alike = Likeness(first, third, excess=onward.radius_excess).odds(ended, begun[nearest]) > 0.02
    order = np.argsort(distances, kind="stable")
    order = order[(alike & (distances < onward.spacing / 2))[order]]
    order = order[np.unique(nearest[order], return_index=True)[1]]
    return ended[order], begun[nearest[order]]
