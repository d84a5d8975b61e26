"""Follow the spheres of one series. A new stack costs the same, however many came before it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from acqlive.results.tracks.configuration import Configuration
from acqlive.results.tracks.links.linking import Links, NoLinks, bridge, link
from acqlive.results.tracks.motion.dynamics import Totals
from acqlive.results.tracks.motion.flow import Forecast, Step
from acqlive.results.tracks.motion.lags import Lag, stacks_back
from acqlive.results.tracks.motion.paths import Displacements, Paths
from acqlive.results.tracks.motion.profile import Profile
from acqlive.results.tracks.motion.sums import summed
from acqlive.results.tracks.shelf import Shelf
from acqlive_analysis import AnalysisError, Region
from acqlive_analysis.quality.plain import Values, listed

STATES_KEPT = 10  # A stack that returns later than so many of its successors has all sums made anew.


@dataclass(frozen=True)
class Choices:
    """The user's, as `acqlive.track` takes them."""

    interval: float | None = None
    search_range: float | None = None
    keep_flow: bool = False
    q: tuple[float, ...] = ()
    region: Region = field(default_factory=Region)

    def __post_init__(self) -> None:
        given = [("The interval must be a positive time in seconds", self.interval)]
        given += [("The search range must be a positive length in µm", self.search_range)]
        for what, value in (*given, *(("q must be a positive wave number in 1/µm", each) for each in self.q)):
            if value is not None and not 0 < value < math.inf:
                raise AnalysisError(f"{what}, not {value:g}.")

    def wave_numbers(self, diameter: float) -> tuple[float, ...]:
        """By default that of the spheres' diameter, its half and its double."""
        return self.q or tuple(factor * 2 * math.pi / diameter for factor in (1, 0.5, 2))


@dataclass(frozen=True)
class TimePoint:
    index: int
    """The stack's."""
    key: int
    """Of its configuration on the shelf."""
    when: float
    """In seconds, or in intervals if the stacks have no times."""


@dataclass(frozen=True)
class Break:
    """Two stacks that follow each other, and could not be linked."""

    before: TimePoint
    after: TimePoint
    why: NoLinks

    @property
    def duration(self) -> float:
        return self.after.when - self.before.when


@dataclass(frozen=True)
class Place:
    """A stack that has been taken in."""

    point: TimePoint
    links: Links | None
    """From the one before. None where a chain of links begins."""
    following: tuple[TimePoint, Links | None] | None
    """The next, as far as it was known. It helps to tell what is flow."""
    in_chain: int
    paths: int
    """Their key on the shelf."""
    numbers: np.ndarray
    drift: Values
    held: Values


@dataclass(frozen=True)
class _State:
    """After some stack."""

    totals: Totals = field(default_factory=Totals)
    forecast: Forecast = field(default_factory=Forecast.of_no_flow)
    drift: np.ndarray = field(default_factory=lambda: np.zeros(3))
    particles: int = 0
    found_again: int = 0
    """Of the lost spheres, one stack later."""


class Follower:
    def __init__(self, shelf: Shelf) -> None:
        self._shelf = shelf
        self._choices = Choices()
        self._links: dict[tuple, Links | NoLinks] = {}
        self._states: dict[int, _State] = {}
        """By the number of stacks that they hold."""
        self.state = _State()
        self.places: list[Place] = []
        self.breaks: list[Break] = []
        self.left_out: list[int] = []

    @property
    def first(self) -> Configuration:
        """Of the first stack that is linked."""
        place = next((place for place in self.places if place.following and place.following[1]), self.places[0])
        return self._in_the_region(place.point)

    def update(self, points: Sequence[TimePoint], choices: Choices) -> None:
        """With all the stacks so far, in the order of time. `choices.q` has the wave numbers."""
        chained = self._chained(points, choices.search_range)
        wanted = list(zip(chained, [*chained[1:], None], strict=True))
        same = 0
        for place, (own, following) in zip(self.places if choices == self._choices else (), wanted, strict=False):
            if (place.point, place.links) != own or place.following != following:
                break
            same += 1
        same = same if same in self._states else 0
        for place in self.places[same:]:
            self._shelf.remove(place.paths)
        del self.places[same:]
        self._choices = choices
        self._states = {count: state for count, state in self._states.items() if count <= same}
        self.state = self._states.get(same, _State())
        steps = lru_cache(2)(self._step)  # each is needed twice
        for (point, links), following in wanted[same:]:
            self._take_in(point, links, following, steps)
            self._states[len(self.places)] = self.state
            self._states.pop(len(self.places) - STATES_KEPT, None)

    def displacements(self, start: int, end: int) -> Displacements | None:
        """Between two of the `places`."""
        ends = self.places[start], self.places[end]
        things = [self._shelf.get(key) for place in ends for key in (place.point.key, place.paths)]
        return Displacements.between(things[0], things[2], things[1], things[3])

    def way(self, start: int, end: int, own: bool) -> np.ndarray:
        """For each sphere at one of the `places`, the vector to itself at another. NaN if it is not there.

        The drift is taken off; for its `own` way, the flow too.
        """
        vectors = np.full((len(self.places[start].numbers), 3), np.nan)
        if moved := self.displacements(*sorted((start, end))):
            rows, sign = (moved.starts, 1) if start < end else (moved.ends, -1)
            vectors[rows] = sign * (moved.own if own else moved.with_flow)
        return vectors

    def _chained(self, points: Sequence[TimePoint], search_range: float | None) -> list[tuple[TimePoint, Links | None]]:
        """Each with its links from the one before. One bad stack is left out, and anything worse is a break."""
        chained: list[tuple[TimePoint, Links | None]] = [(points[0], None)]
        used = {}

        def from_the_last(point: TimePoint) -> Links | NoLinks:
            last, earlier = chained[-1]
            ratio = round((point.when - last.when) / (last.when - chained[-2][0].when), 2) if earlier else 0
            key = last.key, point.key, earlier, ratio, search_range
            if key not in self._links:
                stacks = self._shelf.get(last.key), self._shelf.get(point.key)
                self._links[key] = link(*stacks, earlier, ratio, search_range)
            used[key] = self._links[key]
            return used[key]

        self.breaks = []
        self.left_out = []
        for point, following in zip(points[1:], [*points[2:], None], strict=True):
            links = from_the_last(point)
            if isinstance(links, Links):
                chained.append((point, links))
            elif following and isinstance(from_the_last(following), Links):
                self.left_out.append(point.index)
            else:
                self.breaks.append(Break(chained[-1][0], point, links))
                chained.append((point, None))
        self._links = used
        return chained

    def _in_the_region(self, point: TimePoint) -> Configuration:
        stack: Configuration = self._shelf.get(point.key)
        return replace(stack, region=self._choices.region) if self._choices.region else stack

    def _step(self, before: TimePoint, after: TimePoint, links: Links) -> Step:
        stacks = self._shelf.get(before.key), self._shelf.get(after.key)
        return Step.of(*stacks, links, after.when - before.when, self.first.box)

    def _take_in(
        self,
        point: TimePoint,
        links: Links | None,
        following: tuple[TimePoint, Links | None] | None,
        steps: Callable[[TimePoint, TimePoint, Links], Step],
    ) -> None:
        state = self.state
        stack: Configuration = self._shelf.get(point.key)
        paths = Paths.unlinked(len(stack))
        held = stack.held - self._shelf.get(self.places[0].point.key).held if self.places else np.zeros(3)
        if links:
            last = self.places[-1]
            step = steps(last.point, point, links)
            forecast = state.forecast.including(step)
            ahead = steps(point, following[0], following[1]) if following and following[1] else None
            own = forecast.own_steps(step, ahead)
            paths.extend(step.partners, self._shelf.get(last.paths), step.rows, own, 1 / step.weights)
            paths.steady_flow[step.partners] = forecast.steady_flow(step)
            found_again = state.found_again + (self._bridge(paths, stack, last.links, links) if last.links else 0)
            totals = state.totals + Totals(profile=Profile.of(step, own, self._in_the_region(last.point), self.first))
            state = _State(totals, forecast, state.drift + step.drift, state.particles, found_again)
        else:
            moved = held - np.array(self.places[-1].held) if self.places else 0
            state = replace(state, forecast=Forecast.of_no_flow(), drift=state.drift + moved)
        state = replace(state, particles=paths.number_the_new(state.particles))
        in_chain = self.places[-1].in_chain + 1 if links else 0
        key = self._shelf.put(paths)
        self.places.append(
            Place(point, links, following, in_chain, key, paths.numbers, listed(state.drift), listed(held))
        )
        for back in stacks_back(in_chain):
            state = replace(state, totals=state.totals + self._totals_over(back))
        self.state = state

    def _bridge(self, paths: Paths, stack: Configuration, onward: Links, further: Links) -> int:
        """A sphere that the stack before has missed keeps its number. Returns how many there are."""
        earlier = self.places[-2]
        first: Configuration = self._shelf.get(earlier.point.key)
        rows, found = bridge(first, stack, onward, further)
        own = stack.centres[found] - further.field.carry(onward.field.carry(first.centres[rows]))
        variances = np.maximum(onward.step**2 + further.step**2, np.mean(own**2, axis=1)) + 1e-12
        paths.extend(found, self._shelf.get(earlier.paths), rows, own, variances)
        return len(rows)

    def _totals_over(self, back: int) -> Totals:
        """From so many stacks back to the last."""
        start, end = self.places[-1 - back].point, self.places[-1].point
        stacks = self._in_the_region(start), self._shelf.get(end.key)
        moved = self.displacements(-1 - back, -1)
        sums = moved and summed(moved, *stacks, np.array(self._choices.q), self._choices.keep_flow)
        if not sums:
            return Totals()
        time = end.when - start.when
        lags = (Lag(time, time, time, sums[0].in_period(len(self.places) // back), sums[1]),)
        origin = self.places[0].point.when
        waited = start.when - origin
        octave = int(math.log2(1.5 + waited / (self.places[1].point.when - origin)))
        return Totals(lags, {octave: (waited, waited, lags)})
