"""Which stacks of a session follow each other, and how far apart in time."""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from acqlive.files.saved_session import SavedStack


@dataclass(frozen=True)
class Moment:
    """A stack's place in its series."""

    index: int
    slot: int
    """How many usual intervals have gone by. A missing stack leaves its slot empty."""
    time_s: float | None


def in_series(
    stacks: Sequence[SavedStack], scans_s: Mapping[int, float], interval_s: float | None = None
) -> list[list[Moment]]:
    """Each time series in order, such as one for each stage position. Either all moments have a time, or none.

    `scans_s` has the stacks that can be used, by index, with the time that each took to scan. A given `interval_s`
    replaces the files' own times.
    """
    groups = [group for group in _grouped(stacks) if sum(stack.index in scans_s for stack in group) > 1]
    clocks = [_own_times(group, scans_s) for group in groups]
    if groups and all(clocks):
        usual_s = float(np.median(np.concatenate([np.diff(list(times.values())) for times in clocks])))
        series = [_by_times(times, usual_s) for times in clocks]
    else:
        series = [_by_names(group, scans_s) for group in groups]
    if interval_s:
        return [[Moment(each.index, each.slot, each.slot * interval_s) for each in moments] for moments in series]
    return series


def _grouped(stacks: Sequence[SavedStack]) -> list[list[SavedStack]]:
    """A file with several time points is a series of its own. Files with one each form a series together."""
    # A watched file that changed was analysed again, and its later result stands.
    latest = {(stack.path, stack.series, stack.time_point): stack for stack in stacks}
    time_points = Counter((path, series) for path, series, _ in latest)
    groups: dict[Hashable, list[SavedStack]] = defaultdict(list)
    for (path, series, _), stack in latest.items():
        groups[series, path if time_points[path, series] > 1 else None].append(stack)
    if all(len(group) == 1 for group in groups.values()):  # a project file that has gained a series for each stack
        return [list(latest.values())]
    return list(groups.values())


def _own_times(group: list[SavedStack], scans_s: Mapping[int, float]) -> dict[int, float]:
    """By index, earliest first. Empty if the stacks overlap in time, as when each file's clock starts anew."""
    known = {stack.index: stack.result.time_s for stack in group if stack.index in scans_s and stack.result}
    times = dict(sorted(((index, time) for index, time in known.items() if time is not None), key=lambda pair: pair[1]))
    shortest_scan_s = min(scans_s[index] for index in known)
    if len(times) < len(known) or np.diff(list(times.values())).min() <= shortest_scan_s / 2:
        return {}
    return times


def _by_times(times: dict[int, float], usual_s: float) -> list[Moment]:
    steps = np.rint(np.diff(list(times.values())) / usual_s).clip(1)
    slots = np.concatenate([[0], np.cumsum(steps)]).astype(int).tolist()
    return [Moment(index, slot, time) for (index, time), slot in zip(times.items(), slots, strict=True)]


def _by_names(group: list[SavedStack], scans_s: Mapping[int, float]) -> list[Moment]:
    """In the order of the numbers in their names, so that t10 comes after t9."""
    ordered = sorted(group, key=_numbers)
    slots = np.arange(len(ordered))
    if len({len(_numbers(stack)) for stack in ordered}) == 1:
        for column in zip(*map(_numbers, ordered), strict=True):
            steps = np.diff(np.array(column, float))
            if steps.min() == 1 and np.median(steps) < 2:  # a counter, whose gaps are missing stacks
                slots = np.concatenate([[0], np.cumsum(steps)]).astype(int)
    return [
        Moment(stack.index, int(slot), None)
        for stack, slot in zip(ordered, slots, strict=True)
        if stack.index in scans_s
    ]


def _numbers(stack: SavedStack) -> tuple[int, ...]:
    return *map(int, re.findall(r"[0-9]+", str(stack.path))), stack.series or 0, stack.time_point
