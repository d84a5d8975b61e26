"""A plan as the steps of an experiment, each of which takes one stack."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, zip_longest

import numpy as np
from useq import Channel, MDASequence

from acqlive.files.stack_key import StackKey
from acqlive.runs.plans.schedule import Schedule
from acqlive_devices import ScanPlan
from acqlive_devices.xy_stage import XY


@dataclass(frozen=True)
class Visit:
    """One position in one channel. Each time point of it is a stack."""

    position: int
    xy_um: XY | None
    """None leaves the XY stage where it is."""
    channel: Channel | None
    scan: ScanPlan
    """With the position's focus and the channel's offset."""

    @property
    def channel_name(self) -> str | None:
        return self.channel.config if self.channel else None

    @property
    def every(self) -> int:
        """It is taken at each time point that is a multiple of this."""
        return self.channel.acquire_every if self.channel else 1

    @cached_property
    def planes(self) -> int:
        return len(self.scan.positions_um)


@dataclass(frozen=True)
class Step:
    visit: Visit
    time_point: int
    after_s: float | None
    """If it begins a round, the time from the start of the round before. Otherwise None."""
    round_s: float | None
    """From the start of its round to that of the next; None in the last."""

    @property
    def key(self) -> StackKey:
        return StackKey(self.visit.position, self.visit.channel_name, self.time_point)


@dataclass(frozen=True)
class Hold:
    """How the sample is kept in view."""

    travel_um: float
    """The most that each stage may go from its planned position, along each axis."""
    cluster: bool = False
    cluster_at: tuple[float, float] | None = None
    """(y, x) in the image, in µm. None is the largest cluster."""


@dataclass(frozen=True)
class Experiment:
    """A round takes the stacks of one time point."""

    rounds: tuple[tuple[Visit, ...], ...]
    """Usually one. If the positions or channels come before time, each goes through the whole schedule in turn."""
    schedule: Schedule
    sequence: MDASequence
    """The same, with nothing left for the microscope to fill in."""
    warnings: tuple[str, ...] = ()
    hold: Hold | None = None

    @cached_property
    def visits(self) -> tuple[Visit, ...]:
        return tuple(chain.from_iterable(self.rounds))

    @property
    def channels(self) -> tuple[Channel, ...]:
        return self.sequence.channels

    @property
    def positions(self) -> int:
        return len({visit.position for visit in self.visits})

    @property
    def xy_targets_um(self) -> list[XY]:
        return list(dict.fromkeys(visit.xy_um for visit in self.visits if visit.xy_um))

    @property
    def scans(self) -> list[ScanPlan]:
        """With the furthest that holding the sample may shift each."""
        return self.reach_of(self.visits)

    def reach_of(self, visits: Iterable[Visit]) -> list[ScanPlan]:
        scans = list(dict.fromkeys(visit.scan for visit in visits))
        shifts_um = (-self.hold.travel_um, self.hold.travel_um) if self.hold else ()
        return [*scans, *(scan.shifted(by_um) for scan in scans for by_um in shifts_um)]

    def xy_range_um(self, here: XY | None) -> tuple[XY, XY] | None:
        """The lowest and the highest (x, y) that the XY stage may go to. None if it stays where it is."""
        if not (targets := self.xy_targets_um or ([here] if here and self.hold else [])):
            return None
        travel_um = self.hold.travel_um if self.hold else 0
        return tuple(np.min(targets, axis=0) - travel_um), tuple(np.max(targets, axis=0) + travel_um)

    @cached_property
    def stacks(self) -> int:
        return sum(map(self.stacks_of, self.visits))

    def stacks_of(self, visit: Visit) -> int:
        return -(-self.schedule.time_points // visit.every)

    def steps(self) -> Iterator[Step]:
        for visits in self.rounds:
            waited_s = self.schedule.delay_s
            for time_point, round_s in zip_longest(range(self.schedule.time_points), self.schedule.intervals_s()):
                due = [visit for visit in visits if time_point % visit.every == 0]
                for number, visit in enumerate(due):
                    yield Step(visit, time_point, None if number else waited_s, round_s)
                waited_s = (round_s or 0) + (0 if due else waited_s)

    def duration_s(self, stack_s: Callable[[Visit], float]) -> float:
        """From the start to the last plane, if each stack takes so long."""
        return sum(self.rest_s(visits, 0, stack_s) + self.schedule.delay_s for visits in self.rounds)

    def rest_s(self, visits: tuple[Visit, ...], time_point: int, stack_s: Callable[[Visit], float]) -> float:
        """From the start of that time point of one round, to its last plane of the last time point."""
        period = math.lcm(*{visit.every for visit in visits})
        residues = np.arange(min(period, self.schedule.time_points))
        rounds_s = sum((residues % visit.every == 0) * stack_s(visit) for visit in visits) + np.zeros(len(residues))
        waiting_s = scanning_s = both_s = 0.0
        first = 0
        for interval_s, count in self.schedule.phases:
            begin = max(first, time_point)
            first += count
            if begin < first:
                how_many = (first - 1 - residues) // period - (begin - 1 - residues) // period
                waiting_s += interval_s * (first - begin)
                scanning_s += float(how_many @ rounds_s)
                both_s += float(how_many @ np.maximum(rounds_s, interval_s))
        return (both_s if self.schedule.is_even else max(waiting_s, scanning_s)) + float(rounds_s[first % period])
