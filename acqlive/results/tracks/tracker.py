"""Link a session's stacks, in whatever order they have returned. No two are linked twice."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from acqlive.errors import FileError, StoppedError
from acqlive.files.saved_stack import SavedStack
from acqlive.files.stack_result import StackResult
from acqlive.files.time_series import Moment, TimeSeries, series_of
from acqlive.remedies import Text
from acqlive.results.tracks import remarks
from acqlive.results.tracks.chain import Chain
from acqlive.results.tracks.configuration import Configuration
from acqlive.results.tracks.drift import FEWEST_SPHERES, Drift
from acqlive.results.tracks.dynamics import dynamics
from acqlive.results.tracks.linking import UNLINKED, Links, NoLinks, bridge, link
from acqlive.results.tracks.outcome import Tracks
from acqlive.results.tracks.remarks import Break
from acqlive.results.usable import usable_table
from acqlive_analysis import AnalysisError, LocateSettings
from acqlive_analysis.table import positions

SAME_INTERVAL = 0.1
IN_MEMORY = 16  # stacks. The others wait in a temporary folder, so that a night's run does not fill the memory.


@dataclass(frozen=True)
class _Shelved:
    """A stack's configuration on disk."""

    stamp: Hashable
    """Of the table that it was made from."""
    path: Path
    rows: int
    scan_s: float


@dataclass(frozen=True)
class _Linked:
    series: TimeSeries
    chains: list[Chain]
    breaks: list[Break]
    left_out: list[int]


class Tracker:
    """Call `update` whenever there are more results, and `close` at the end. `warn` is told of damaged tables."""

    def __init__(
        self,
        settings: LocateSettings,
        search_range: float | None = None,
        warn: Callable[[str], object] = lambda _: None,
    ) -> None:
        if search_range is not None and not 0 < search_range < math.inf:
            raise AnalysisError(f"The search range is a length in µm, and cannot be {search_range:g}.")
        self._settings = settings
        self._search_range = search_range
        self._warn = warn
        self._folder = TemporaryDirectory(prefix="acqlive-tracks-", ignore_cleanup_errors=True)
        self._read = lru_cache(IN_MEMORY)(Configuration.load)
        self._shelved: dict[int, _Shelved] = {}
        self._links: dict[tuple[int, ...], Links | NoLinks] = {}
        self._bridges: dict[tuple[int, ...], tuple[np.ndarray, np.ndarray]] = {}
        self._chains: list[Chain] = []
        self._stopped = False

    def update(self, stacks: Sequence[SavedStack], interval_s: float | None = None) -> Tracks:
        """The tracks through those of these stacks that have a table."""
        if interval_s is not None and not 0 < interval_s < math.inf:
            raise AnalysisError(f"The interval is a time in seconds, and cannot be {interval_s:g}.")
        usable = [replace(stack, result=self._shelve(stack.result)) for stack in stacks]
        unusable = {stack.index for stack, own in zip(stacks, usable, strict=True) if stack.result and not own.result}
        linked = [self._chained(series, unusable) for series in series_of(usable, interval_s) if series.moments[1:]]
        self._chains = [chain for each in linked for chain in each.chains]
        if not linked:
            return Tracks()
        self._number_particles()
        apart = [self._tracks([each]) for each in linked]
        named = zip(apart, (each.series for each in linked), strict=True)
        series = tuple(replace(own, position=each.position, channel=each.channel) for own, each in named)
        return replace(self._tracks(linked) if linked[1:] else apart[0], series=series)

    def _tracks(self, linked: list[_Linked]) -> Tracks:
        """Other colours are other spheres, and other intervals are other lags, so those are not averaged."""
        first = max(linked, key=lambda each: any(chain.links for chain in each.chains)).series
        alike = [
            each
            for each in linked
            if each.series.channel == first.channel
            and math.isclose(each.series.interval_s or 0, first.interval_s or 0, rel_tol=SAME_INTERVAL)
        ]
        averaged = [chain for each in alike for chain in each.chains]
        tracks = dynamics([each.chains for each in linked], averaged, self._load)
        used = [moment.result for each in linked for chain in each.chains for moment in chain.moments]
        of_breaks, suggested_s = remarks.of_the_breaks(
            [one for each in linked for one in each.breaks],
            [links for each in linked for chain in each.chains for links in chain.links],
            min(result.scan_s or 0 for result in used),
        )
        findings = (
            *of_breaks,
            *remarks.of_the_tracks(tracks),
            *remarks.of_the_stacks(used, sorted(index for each in linked for index in each.left_out)),
            *remarks.of_the_series(len(linked), [each.series.name for each in alike]),
        )
        return replace(tracks, findings=findings, suggested_interval_s=suggested_s)

    def distances(self, index: int, since_first: bool) -> np.ndarray | None:
        """How far each sphere of a stack is from its place in the stack before, or in the first, without the drift.

        The first stack looks ahead instead, to the second or the last. NaN for a sphere that is not in both.
        """
        for chain in self._chains:
            indices = [moment.index for moment in chain.moments]
            if index not in indices or not chain.links:
                continue
            here = indices.index(index)
            ahead, behind = (len(indices) - 1, 0) if since_first else (1, here - 1)
            there = behind if here else ahead
            _, rows, others = np.intersect1d(chain.particles[here], chain.particles[there], return_indices=True)
            own = self._load(index)
            vectors = self._load(indices[there]).centres[others] - own.centres[rows]
            if (trusted := own.trusted[rows]).sum() < FEWEST_SPHERES:
                return None
            depths = own.centres[rows, 0]
            drift = Drift.fit(depths[trusted], vectors[trusted])
            distances = np.full(len(own), np.nan)
            distances[rows] = np.linalg.norm(vectors - drift.at(depths), axis=1)
            return distances
        return None

    def stop(self) -> None:
        """From any thread: `update` then raises `StoppedError`."""
        self._stopped = True

    def close(self) -> None:
        self._folder.cleanup()

    def _load(self, index: int) -> Configuration:
        if self._stopped:
            raise StoppedError
        return self._read(self._shelved[index].path)

    def _shelve(self, result: StackResult | None) -> StackResult | None:
        """The result with the time that its scan took; None unless it has a table that can be used."""
        if self._stopped:
            raise StoppedError
        if not (result and result.table_path and result.table_path.exists()):
            return None
        status = result.table_path.stat()
        stamp = status.st_size, status.st_mtime_ns
        if before := self._shelved.get(result.index):
            if before.stamp == stamp:
                return replace(result, scan_s=before.scan_s)
            self._forget(result.index)
        try:
            table = usable_table(result, self._settings, self._warn)
        except FileError as error:
            self._warn(Text(error))
            return None
        size = result.quality.size_um if result.quality else positions(table).max(axis=0, initial=0)
        path = Path(self._folder.name) / f"{result.index}.npz"
        Configuration.of(table, self._settings.diameter, np.array(size, float)).save(path)
        times = table["t_plane"].fillna(table["t"]).dropna()
        self._shelved[result.index] = _Shelved(stamp, path, len(table), float(np.ptp(times)) if len(times) else 0.0)
        return replace(result, scan_s=self._shelved[result.index].scan_s)

    def _forget(self, index: int) -> None:
        del self._shelved[index]
        self._read.cache_clear()
        self._links = {stacks: links for stacks, links in self._links.items() if index not in stacks}
        self._bridges = {stacks: rows for stacks, rows in self._bridges.items() if index not in stacks}

    def _link(self, before: Moment, after: Moment) -> Links | NoLinks:
        if (pair := (before.index, after.index)) not in self._links:
            self._links[pair] = link(self._load(before.index), self._load(after.index), self._search_range)
        return self._links[pair]

    def _chained(self, series: TimeSeries, unusable: set[int]) -> _Linked:
        """One bad stack is left out. Anything worse is a break."""
        moments = series.moments
        left_out = [stack.index for stack in series.stacks if stack.index in unusable]
        breaks = []
        chains = [Chain([moments[0]])]
        for moment, following in zip(moments[1:], [*moments[2:], None], strict=True):
            last = chains[-1].moments[-1]
            links = self._link(last, moment)
            if isinstance(links, Links):
                chains[-1].moments.append(moment)
                chains[-1].links.append(links)
            elif following and isinstance(self._link(last, following), Links):
                left_out.append(moment.index)
            else:
                breaks.append(Break(last, moment, links))
                chains.append(Chain([moment]))
        return _Linked(series, chains, breaks, left_out)

    def _number_particles(self) -> None:
        """From 0, in the order in which they first appear."""
        count = 0
        for chain in self._chains:
            for place, moment in enumerate(chain.moments):
                numbers = np.full(self._shelved[moment.index].rows, UNLINKED, np.int32)
                if place:
                    partners = chain.links[place - 1].partners
                    numbers[partners[partners != UNLINKED]] = chain.particles[-1][partners != UNLINKED]
                if place > 1:
                    rows, found = self._bridge(chain, place)
                    numbers[found] = chain.particles[-2][rows]
                new = np.flatnonzero(numbers == UNLINKED)
                numbers[new] = count + np.arange(len(new))
                count += len(new)
                chain.particles.append(numbers)

    def _bridge(self, chain: Chain, place: int) -> tuple[np.ndarray, np.ndarray]:
        three = tuple(moment.index for moment in chain.moments[place - 2 : place + 1])
        if three not in self._bridges:
            self._bridges[three] = bridge(self._load(three[0]), self._load(three[2]), *chain.links[place - 2 : place])
        return self._bridges[three]
