"""Which stacks form a series, in what order and at what times."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from acqlive.files.saved_stack import SavedStack
from acqlive.files.stack_key import Channel, series_name
from acqlive.files.stack_result import StackResult


@dataclass(frozen=True)
class Moment:
    """A stack's place in its series."""

    result: StackResult
    slot: int
    """How many usual intervals have gone by. A missing stack leaves its slot empty."""
    time_s: float | None

    @property
    def index(self) -> int:
        return self.result.index

    @property
    def when(self) -> float:
        """For a chart."""
        return self.slot if self.time_s is None else self.time_s


@dataclass(frozen=True)
class TimeSeries:
    """One position in one channel."""

    position: int
    channel: Channel
    stacks: list[SavedStack]
    moments: list[Moment]
    """Of those that have been analysed, earliest first. Either all have a time, or none."""
    interval_s: float | None
    """The usual one."""

    @property
    def name(self) -> str:
        return series_name(self.position, self.channel)


def series_of(stacks: Iterable[SavedStack], interval_s: float | None = None) -> list[TimeSeries]:
    """The series that these stacks form. A given `interval_s` replaces their own times.

    Files that say nothing of their place, and are each alone in their series, are taken for one series as they stand.
    """
    # A watched file that changed was analysed again, and its later result stands.
    latest = {(stack.path, stack.series, stack.frame): stack for stack in stacks}.values()
    alone = len({stack.key.series for stack in latest}) == len(latest) and not any(map(_is_placed, latest))
    groups: dict[Hashable, list[SavedStack]] = defaultdict(list)
    for stack in latest:
        groups[stack.channel if alone else stack.key.series].append(stack)
    found = [_in_order(sorted(group, key=lambda stack: stack.order), interval_s) for group in groups.values()]
    return sorted(found, key=lambda series: series.position)


def series_with(index: int | None, all_series: Iterable[TimeSeries]) -> TimeSeries | None:
    return next((series for series in all_series if any(stack.index == index for stack in series.stacks)), None)


def _is_placed(stack: SavedStack) -> bool:
    """A Leica project gains a series for each stack that is taken, wherever the stage is."""
    return not stack.source or (stack.source.stated_position is not None and stack.path.suffix.lower() != ".lif")


def _in_order(stacks: list[SavedStack], interval_s: float | None) -> TimeSeries:
    slots = _counted_slots(stacks)
    analysed = [(stack, result) for stack in stacks if (result := stack.result) and not result.error]
    moments = [Moment(result, slots[stack.index], None) for stack, result in analysed]
    usual_s = None
    if analysed and _share_a_clock(*zip(*analysed, strict=True)):
        results = sorted((result for _, result in analysed), key=lambda result: result.time_s or 0)
        steps = np.diff([result.time_s or 0 for result in results])
        usual_s = float(np.quantile(steps, 0.5, method="lower")) if len(steps) else None
        gone_by = np.cumsum([0, *np.rint(steps / (usual_s or 1)).clip(1)])
        moments = [Moment(result, int(slot), result.time_s) for result, slot in zip(results, gone_by, strict=True)]
    if interval_s:
        moments = [Moment(each.result, each.slot, each.slot * interval_s) for each in moments]
    return TimeSeries(stacks[0].position, stacks[0].channel, stacks, moments, interval_s or usual_s)


def _share_a_clock(stacks: Sequence[SavedStack], results: Sequence[StackResult]) -> bool:
    """They do not if they overlap in time, as when each file's clock starts anew."""
    times = np.array([result.time_s for result in results], float)
    from_names = {bool(stack.source and stack.source.time_s is not None) for stack in stacks}
    scan_s = min(result.scan_s or 0 for result in results)
    return len(from_names) == 1 and bool(np.isfinite(times).all() and (np.diff(np.sort(times)) > scan_s / 2).all())


def _counted_slots(stacks: list[SavedStack]) -> dict[int, int]:
    """By index. The gaps in a counter are missing stacks, but those in a time of day such as 1450, 1500 are not."""
    slots = np.arange(len(stacks))
    for column in zip(*(stack.order for stack in stacks), strict=False):
        steps = np.diff(column)
        step = steps.min() if len(steps) else 0
        counts = step > 0 and (column[0] <= step or (step == 1 and np.median(steps) < 2))
        if counts and np.allclose(steps / step, np.rint(steps / step)):
            slots = np.rint(np.subtract(column, column[0]) / step)
    return {stack.index: int(slot) for stack, slot in zip(stacks, slots, strict=True)}
