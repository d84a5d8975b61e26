"""From the series that have been followed to their `Tracks`, each by itself and all together."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from operator import add

import numpy as np

from acqlive.files.stack_key import Channel, series_name
from acqlive.files.stack_result import StackResult
from acqlive.results.tracks import findings
from acqlive.results.tracks.follower import Choices, Follower
from acqlive.results.tracks.motion.dynamics import dynamics
from acqlive.results.tracks.outcome import Tracks
from acqlive_analysis.quality.plain import number

SAME_INTERVAL = 0.1


@dataclass(frozen=True)
class Followed:
    """One series."""

    follower: Follower
    position: int
    channel: Channel
    interval_s: float | None
    """The usual one. None if its stacks have no times."""
    scan_s: float = 0.0
    results: Sequence[StackResult] = ()
    unusable: Sequence[int] = ()
    """The stacks whose tables cannot be read."""


class _Numbers(Mapping[int, np.ndarray]):
    """Each series counts its particles from 0. Those of the earlier series are added when a stack is asked for."""

    def __init__(self, parts: dict[int, tuple[np.ndarray, int]]) -> None:
        self.parts = parts

    def __getitem__(self, index: int) -> np.ndarray:
        numbers, first = self.parts[index]
        return numbers + first

    def __iter__(self) -> Iterator[int]:
        return iter(self.parts)

    def __len__(self) -> int:
        return len(self.parts)


def with_plain_numbers(tracks: Tracks) -> Tracks:
    return replace(tracks, particles=dict(tracks.particles), series=tuple(map(with_plain_numbers, tracks.series)))


def summary(followed: Sequence[Followed], choices: Choices) -> Tracks:
    if not followed:
        return Tracks()
    firsts = np.cumsum([0, *(each.follower.state.particles for each in followed)]).tolist()
    apart = [_tracks([each], [first], choices) for each, first in zip(followed, firsts, strict=False)]
    named = zip(apart, followed, strict=True)
    series = tuple(replace(own, position=each.position, channel=each.channel) for own, each in named)
    return replace(_tracks(followed, firsts, choices) if followed[1:] else apart[0], series=series)


def _tracks(followed: Sequence[Followed], firsts: Sequence[int], choices: Choices) -> Tracks:
    """Other colours are other spheres, and other intervals are other experiments, so those are not averaged."""
    first = max(followed, key=lambda each: bool(each.follower.state.totals.lags))
    alike = [
        each
        for each in followed
        if each.channel == first.channel
        and math.isclose(each.interval_s or 0, first.interval_s or 0, rel_tol=SAME_INTERVAL)
    ]
    totals = reduce(add, (each.follower.state.totals for each in alike))
    numbered = [(place, start) for each, start in zip(followed, firsts, strict=False) for place in each.follower.places]
    links = [place.links for place, _ in numbered if place.links]
    timed = all(each.interval_s for each in followed)
    steps = [one.point.when - last.point.when for (last, _), (one, _) in pairwise(numbered) if one.links]
    breaks = [one for each in followed for one in each.follower.breaks]
    scan_s = min(each.scan_s for each in followed)
    of_breaks, suggested_s = findings.of_the_breaks(breaks, links, max(steps, default=0), scan_s, timed)
    tracks = Tracks(
        lag_s=[] if first.interval_s else None,
        stacks=[place.point.index for place, _ in numbered],
        times_s=[place.point.when for place, _ in numbered] if timed else None,
        drift_um=[place.drift for place, _ in numbered],
        stage_um=[place.held for place, _ in numbered],
        search_range_um=number(np.median([each.search_range for each in links])) if links else None,
        links=sum(each.expected - each.lost for each in links),
        lost=sum(each.lost for each in links),
        wrong_links=round(sum(each.wrong for each in links), 1),
        suggested_interval_s=suggested_s,
        particles=_Numbers({place.point.index: (place.numbers, start) for place, start in numbered}),
        keep_flow=choices.keep_flow,
        region=choices.region,
    )
    tracks = replace(tracks, **dynamics(totals, first.follower.first, np.array(choices.q), first.interval_s))
    found_again = sum(each.follower.state.found_again for each in followed)
    left_out = sorted(index for each in followed for index in (*each.unusable, *each.follower.left_out))
    used = [result for each in followed for result in each.results if result.index not in left_out]
    return replace(
        tracks,
        findings=(
            *of_breaks,
            *(findings.of_the_region(choices.region) if links and not tracks.msd_um2 else ()),
            *(findings.of_the_links(tracks, links, found_again) if tracks.msd_um2 else ()),
            *(findings.of_the_motion(tracks) if tracks.msd_um2 else ()),
            *findings.of_the_stacks(used, left_out),
            *findings.of_the_series(len(followed), [series_name(each.position, each.channel) for each in alike]),
        ),
    )
