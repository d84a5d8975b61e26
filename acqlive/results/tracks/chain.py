"""Stacks that are linked one to the next, with the number of the particle in each row."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from acqlive.files.time_series import Moment
from acqlive.results.tracks.configuration import Configuration
from acqlive.results.tracks.displacements import Displacements
from acqlive.results.tracks.linking import Links

EVERY_LAG_UP_TO = 10  # intervals; from there on they are spread evenly in their logarithm
LAGS_PER_DECADE = 8
MOST_DISPLACEMENTS = 200_000  # at one lag, which give its mean square to 0.2 %
FEWEST_ORIGINS = 5
LEAST_KEPT = 0.85  # of the tracks, once spheres travel far enough to leave the stack

Loader = Callable[[int], Configuration]
"""From a stack's index."""


@dataclass
class Chain:
    moments: list[Moment]
    links: list[Links] = field(default_factory=list)
    particles: list[np.ndarray] = field(default_factory=list)
    """For each moment, a number for each row of its table."""

    @cached_property
    def drift(self) -> np.ndarray:
        """(moment, 3): how far the sample has gone since the first, in µm. Ask once all links are there."""
        return np.cumsum([np.zeros(3), *(links.drift.shift for links in self.links)], axis=0)

    def pairs(self, lag: int) -> list[tuple[int, int]]:
        """The places in the chain that lie so many intervals apart."""
        place_of = {moment.slot: place for place, moment in enumerate(self.moments)}
        return [(place, place_of[slot + lag]) for slot, place in place_of.items() if slot + lag in place_of]

    def displacements(self, start: int, end: int, load: Loader) -> Displacements | None:
        first = self.moments[start]
        last = self.moments[end]
        lag_s = np.nan if first.time_s is None or last.time_s is None else last.time_s - first.time_s
        drift = self.drift[end] - self.drift[start]
        stacks = load(first.index), load(last.index)
        return Displacements.between(stacks, (self.particles[start], self.particles[end]), drift, lag_s)


def by_lag(chains: list[Chain], load: Loader) -> Iterator[tuple[int, Displacements]]:
    """From the shortest lag, in intervals, for as long as the tracks that are left can stand for all.

    Fast spheres are the first to leave the stack, so beyond that the mean squared displacement would be too low.
    """
    longest = max(chain.moments[-1].slot - chain.moments[0].slot for chain in chains)
    spheres = max(len(chain.particles[0]) for chain in chains)
    origins = max(MOST_DISPLACEMENTS // max(spheres, 1), FEWEST_ORIGINS)
    any_told = False
    for lag in _lags(longest):
        pairs = [(chain, *pair) for chain in chains for pair in chain.pairs(lag)]
        # Two displacements that share over nine tenths of their time tell little more than one.
        pairs = pairs[:: max(1 + len(pairs) // (origins + 1), lag // 10)]
        if not (pooled := Displacements.pooled(chain.displacements(start, end, load) for chain, start, end in pairs)):
            continue
        radius = load(pairs[0][0].moments[0].index).radius
        if any_told and pooled.kept < LEAST_KEPT and pooled.msd.max() > (radius / 2) ** 2:
            return
        any_told = True
        yield lag, pooled


def _lags(longest: int) -> list[int]:
    decades = np.log10(max(longest / EVERY_LAG_UP_TO, 1))
    spread = EVERY_LAG_UP_TO * 10 ** np.arange(0, decades + 1e-9, 1 / LAGS_PER_DECADE)
    return sorted({*range(1, min(longest, EVERY_LAG_UP_TO) + 1), *(round(lag) for lag in spread if lag <= longest)})
