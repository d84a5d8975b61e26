"""Which sphere of one stack is which in the next. trackpy decides, within a range that the two stacks suggest."""

import threading
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from acqlive.results.tracks.configuration import Configuration
from acqlive.results.tracks.drift import FEWEST_SPHERES, Drift, find_shift
from acqlive_analysis.kernels.robust import robust_spread

UNLINKED = -1
MEDIAN_DISTANCE = 1.538  # of a Gaussian step in three dimensions, in standard deviations along one axis
LONGEST_STEP = 0.13  # spacings, along one axis: beyond it, wrong and lost links lower the MSD by several per cent
UNMEASURABLE_STEP = 0.22  # from about here on the nearest sphere is mostly another, and the step may be any
RANGE_IN_STEPS = 6
WIDEST_RANGE = 0.75  # spacings
UNAMBIGUOUS = 0.5  # spacings
RADIUS_WEIGHT = 0.7  # of a radius against a coordinate, each in units of its own scatter: radii have longer tails
MOST_UNLIKE = 6  # standard errors between the radii of one sphere
FEWEST_TO_COMPARE = 50  # radii
MOST_LOST = 0.3  # of the spheres: more, and the two stacks do not show the same ones

_trackpy_lock = threading.Lock()  # it numbers its tracks with one counter for all threads


class Obstacle(Enum):
    TOO_FEW = auto()
    TOO_FAR = auto()


@dataclass(frozen=True)
class Links:
    """Between two stacks. Lengths are µm."""

    partners: np.ndarray
    """For each row of the earlier stack, its row in the later one, or `UNLINKED`."""
    drift: Drift
    step: float
    """The typical displacement along one axis, without the drift."""
    spacing: float
    search_range: float
    radius_scatter: float
    expected: int
    """How many of the earlier spheres should be in the later stack too."""
    lost: int
    """Those of them that have no partner."""


@dataclass(frozen=True)
class NoLinks:
    obstacle: Obstacle
    step: float = np.nan
    """At least: the nearest sphere may well be another."""
    spacing: float = np.nan


def link(before: Configuration, after: Configuration, search_range: float | None = None) -> Links | NoLinks:
    """A sphere keeps its radius, so that is a fourth coordinate. A given `search_range` is used come what may."""
    if min(before.trusted.sum(), len(after)) < FEWEST_SPHERES:
        return NoLinks(Obstacle.TOO_FEW)
    shift = find_shift(before, after)
    expected = np.flatnonzero(before.trusted & after.holds(before.centres + shift))
    if len(expected) < FEWEST_SPHERES:
        return NoLinks(Obstacle.TOO_FEW)
    origins = before.centres[expected]
    nearest = after.tree.query(origins + shift)[1]
    drift = Drift.fit(origins[:, 0], after.centres[nearest] - origins)
    step = float(np.median(after.tree.query(drift.carry(origins))[0])) / MEDIAN_DISTANCE
    spacing = before.spacing
    if step > LONGEST_STEP * spacing and not search_range:
        return NoLinks(Obstacle.TOO_FAR, step, spacing)
    # No other sphere can be within a radius, and a range that is too short would cut off the rare long jumps.
    reach = search_range or min(max(RANGE_IN_STEPS * step, before.radius), WIDEST_RANGE * spacing)
    radius_scatter = float(robust_spread(after.radii[nearest] - before.radii[expected]))
    if _are_strangers(before, expected, radius_scatter) and not search_range:
        return NoLinks(Obstacle.TOO_FAR, UNMEASURABLE_STEP * spacing, spacing)
    weight = RADIUS_WEIGHT * step / max(radius_scatter, 1e-3 * before.radius)
    carried = drift.carry(before.centres)
    partners = _by_trackpy(
        np.column_stack([carried, weight * before.radii]), np.column_stack([after.centres, weight * after.radii]), reach
    )
    # The radius of a sphere that a face cuts is a guess, so those that are left go by their places alone.
    left = np.flatnonzero(partners == UNLINKED)
    free = np.setdiff1d(np.arange(len(after)), partners)
    rows, found = match(before, left, carried, after, free, min(reach, UNAMBIGUOUS * spacing), radius_scatter)
    partners[rows] = found
    lost = int(np.sum(partners[expected] == UNLINKED))
    linked = expected[partners[expected] != UNLINKED]
    if len(linked) < FEWEST_SPHERES or (lost > MOST_LOST * len(expected) and not search_range):
        return NoLinks(Obstacle.TOO_FAR, max(step, LONGEST_STEP * spacing), spacing)
    drift = Drift.fit(before.centres[linked, 0], after.centres[partners[linked]] - before.centres[linked])
    return Links(partners, drift, step, spacing, reach, radius_scatter, len(expected), lost)


def _are_strangers(before: Configuration, rows: np.ndarray, radius_scatter: float) -> bool:
    """Whether the partners' radii differ as those of any two spheres do. One crystal lies well on any other."""
    radii = before.radii[rows]
    any_two = np.sqrt(2) * robust_spread(radii - np.median(radii))
    telling = len(rows) >= FEWEST_TO_COMPARE and any_two > MOST_UNLIKE * np.median(before.radius_errors[rows]) > 0
    return bool(telling and radius_scatter > 0.75 * any_two)


def bridge(first: Configuration, third: Configuration, onward: Links, further: Links) -> tuple[np.ndarray, np.ndarray]:
    """The rows, in the first stack and in the third, of whole spheres that were missed in the one between."""
    ended = np.flatnonzero((onward.partners == UNLINKED) & first.trusted)
    begun = np.setdiff1d(np.flatnonzero(third.trusted), further.partners)
    carried = further.drift.carry(onward.drift.carry(first.centres))
    reach = min(onward.search_range, UNAMBIGUOUS * onward.spacing)
    return match(first, ended, carried, third, begun, reach, onward.radius_scatter)


def match(
    before: Configuration,
    rows: np.ndarray,
    carried: np.ndarray,
    after: Configuration,
    candidates: np.ndarray,
    reach: float,
    radius_scatter: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Those of these rows that have a partner of their own size among the candidates, and the partners' rows."""
    partners = _by_trackpy(carried[rows], after.centres[candidates], reach)
    rows = rows[partners != UNLINKED]
    found = candidates[partners[partners != UNLINKED]]
    errors = np.sqrt(radius_scatter**2 + before.radius_errors[rows] ** 2 + after.radius_errors[found] ** 2)
    alike = np.abs(after.radii[found] - before.radii[rows]) <= MOST_UNLIKE * errors
    return rows[alike], found[alike]


def _by_trackpy(before: np.ndarray, after: np.ndarray, reach: float) -> np.ndarray:
    """For each point, its partner. Where too many compete, trackpy shortens the range for those alone."""
    from trackpy.linking.linking import Linker  # it is slow to import

    partners = np.full(len(before), UNLINKED, np.int32)
    if not (len(before) and len(after)):
        return partners
    with _trackpy_lock:
        linker = Linker(reach, adaptive_stop=1e-6 * reach, adaptive_step=0.9, link_strategy="recursive")
        linker.init_level(before, 0)
        row_of = {track: row for row, track in enumerate(linker.particle_ids)}
        linker.next_level(after, 1)
        for row, track in enumerate(linker.particle_ids):
            if track in row_of:
                partners[row_of[track]] = row
    return partners
