"""Track a session's stacks, in whatever order they have returned."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from acqlive.errors import FileError
from acqlive.files.by_channel import ByChannel
from acqlive.files.saved_stack import SavedStack
from acqlive.files.stack_result import StackResult
from acqlive.files.time_series import TimeSeries, series_of
from acqlive.remedies import Text
from acqlive.results.tracks.configuration import Configuration, box_around, scan_s
from acqlive.results.tracks.follower import Choices, Follower, TimePoint
from acqlive.results.tracks.outcome import Tracks
from acqlive.results.tracks.shelf import Shelf
from acqlive.results.tracks.summary import Followed, summary
from acqlive.results.usable import usable_table
from acqlive_analysis import LocateSettings
from acqlive_analysis.table import positions

TRAIL = 10  # stacks


@dataclass(frozen=True)
class _Read:
    given: SavedStack
    usable: SavedStack
    """With the time that its scan took; or without its result, if its table cannot be used."""
    stamp: Hashable = None
    """Of the table."""
    key: int = -1
    """Of its configuration on the shelf."""


class Tracker:
    """Call `update` whenever there are more results, and `close` at the end. `warn` is told of damaged tables."""

    def __init__(self, settings: LocateSettings | ByChannel, warn: Callable[[str], object] = lambda _: None) -> None:
        self._analysis = ByChannel.given(settings)
        self._warn = warn
        self._shelf = Shelf()
        self._read: dict[int, _Read] = {}
        self._followers: dict[Hashable, Follower] = {}

    def update(self, stacks: Sequence[SavedStack], choices: Choices = Choices()) -> Tracks:  # noqa: B008 - it is frozen
        """The tracks through those of these stacks that have a table."""
        choices = replace(choices, q=choices.wave_numbers(float(np.mean(self._analysis.usual.diameters))))
        found = series_of(map(self._usable, stacks), choices.interval)
        by_name = {(series.position, series.channel): series for series in found if series.moments[1:]}
        self._followers = {name: self._followers.get(name) or Follower(self._shelf) for name in by_name}
        return summary([self._follow(self._followers[name], each, choices) for name, each in by_name.items()], choices)

    def distances(self, index: int, since_first: bool) -> np.ndarray | None:
        """How far each sphere of a stack has moved by itself, since the stack before or since the first.

        The first stack looks ahead instead, to the second or the last. NaN for a sphere that is not in both.
        """
        follower, here, others = self._chain(index)
        if not (follower and others):
            return None
        return np.linalg.norm(follower.way(here, others[-1 if since_first else 0], own=True), axis=1)

    def trails(self, index: int) -> np.ndarray | None:
        """(sphere, stack, 3): where each sphere of a stack was in the last ones, from its own place and without drift.

        The first stack looks ahead instead. Where a sphere was not found, it stays at its place in the nearer stack.
        """
        follower, here, others = self._chain(index)
        if not (follower and others):
            return None
        points = [np.zeros((len(follower.places[here].numbers), 3))]
        for other in others[:TRAIL]:
            way = follower.way(here, other, own=False)
            points.append(np.where(np.isnan(way), points[-1], way))
        return np.stack(points, axis=1)

    def _chain(self, index: int) -> tuple[Follower | None, int, range]:
        """A stack's follower, its place there, and the places that it is linked back to, or else ahead to."""
        for follower in self._followers.values():
            places = follower.places
            for here in (number for number, place in enumerate(places) if place.point.index == index):
                if back := places[here].in_chain:
                    return follower, here, range(here - 1, here - back - 1, -1)
                ends = (number for number in range(here + 1, len(places)) if not places[number].links)
                return follower, here, range(here + 1, next(ends, len(places)))
        return None, 0, range(0)

    def stop(self) -> None:
        """From any thread: `update` then raises `StoppedError`."""
        self._shelf.stop()

    def close(self) -> None:
        self._shelf.close()

    def _follow(self, follower: Follower, series: TimeSeries, choices: Choices) -> Followed:
        follower.update([TimePoint(m.index, self._read[m.index].key, m.when) for m in series.moments], choices)
        results = [moment.result for moment in series.moments]
        unusable = [stack.index for stack in series.stacks if self._read[stack.index].given.result and not stack.result]
        shortest_scan_s = min(result.scan_s or 0 for result in results)
        return Followed(
            follower, series.position, series.channel, series.interval_s, shortest_scan_s, results, unusable
        )

    def _usable(self, stack: SavedStack) -> SavedStack:
        """A table is read once, and again only if it has changed when its stack comes with a new result."""
        before = self._read.get(stack.index)
        if not (before and before.given is stack):
            self._read[stack.index] = self._shelved(stack, before)
        return self._read[stack.index].usable

    def _shelved(self, stack: SavedStack, before: _Read | None) -> _Read:
        self._shelf.check()
        result = stack.result
        if not (result and result.table_path and result.table_path.exists()):
            return _Read(stack, replace(stack, result=None))
        status = result.table_path.stat()
        stamp = status.st_size, status.st_mtime_ns
        if before and before.stamp == stamp and before.usable.result:
            return _Read(stack, _with_scan(stack, result, before.usable.result.scan_s), stamp, before.key)
        settings = self._analysis.of(stack.channel)
        try:
            table = usable_table(result, settings, self._warn)
        except FileError as error:
            self._warn(Text(error))
            return _Read(stack, replace(stack, result=None))
        if result.quality:
            box = np.array([np.zeros(3), result.quality.size_um], float)
        else:
            box = box_around(positions(table), max(settings.diameters))
        held = result.stage.held_um if result.stage else None
        key = self._shelf.put(Configuration.of(table, settings.diameter, box, held or (0, 0, 0)))
        return _Read(stack, _with_scan(stack, result, scan_s(table)), stamp, key)


def _with_scan(stack: SavedStack, result: StackResult, seconds: float | None) -> SavedStack:
    return replace(stack, result=replace(result, scan_s=seconds))
