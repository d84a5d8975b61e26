"""Link a session's stacks, in whatever order they have returned. No two are linked twice."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from acqlive.errors import FileError, StoppedError
from acqlive.files.saved_session import SavedStack
from acqlive.files.stack_result import StackResult
from acqlive.results.tracks import remarks
from acqlive.results.tracks.chain import Chain
from acqlive.results.tracks.configuration import Configuration
from acqlive.results.tracks.drift import FEWEST_SPHERES, Drift
from acqlive.results.tracks.dynamics import dynamics
from acqlive.results.tracks.linking import UNLINKED, Links, NoLinks, bridge, link
from acqlive.results.tracks.outcome import Tracks
from acqlive.results.tracks.remarks import Break
from acqlive.results.tracks.timing import Moment, in_series
from acqlive.results.usable import usable_table
from acqlive_analysis import AnalysisError, LocateSettings
from acqlive_analysis.table import positions

IN_MEMORY = 16  # stacks. The others wait in a temporary folder, so that a night's run does not fill the memory.


@dataclass(frozen=True)
class _Shelved:
    """A stack's configuration on disk."""

    stamp: Hashable
    """Of the table that it was made from."""
    path: Path
    rows: int
    scan_s: float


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
        used = {stack.index: stack for stack in stacks if stack.result and self._shelve(stack.result)}
        scans_s = {index: self._shelved[index].scan_s for index in used}
        series = in_series(stacks, scans_s, interval_s)
        left_out = [stack.index for stack in stacks if stack.result and stack.index not in used]
        breaks: list[Break] = []
        self._chains = [chain for moments in series for chain in self._chained(moments, breaks, left_out)]
        if not self._chains:
            return Tracks()
        self._number_particles()
        tracks = dynamics(self._chains, self._load)
        linked = [links for chain in self._chains for links in chain.links]
        of_breaks, suggested_s = remarks.of_the_breaks(breaks, linked, min(scans_s.values()))
        of_stacks = remarks.of_the_stacks([used[index] for index in tracks.stacks], sorted(left_out), len(series))
        findings = (*of_breaks, *remarks.of_the_tracks(tracks), *of_stacks)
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

    def _shelve(self, result: StackResult) -> bool:
        """Whether it has a table that can be used."""
        if self._stopped:
            raise StoppedError
        if not (result.table_path and result.table_path.exists()):
            return False
        status = result.table_path.stat()
        stamp = status.st_size, status.st_mtime_ns
        if before := self._shelved.get(result.index):
            if before.stamp == stamp:
                return True
            self._forget(result.index)
        try:
            table = usable_table(result, self._settings, self._warn)
        except FileError as error:
            self._warn(str(error))
            return False
        size = result.quality.size_um if result.quality else positions(table).max(axis=0, initial=0)
        path = Path(self._folder.name) / f"{result.index}.npz"
        Configuration.of(table, self._settings.diameter, np.array(size, float)).save(path)
        times = table["t_plane"].fillna(table["t"]).dropna()
        self._shelved[result.index] = _Shelved(stamp, path, len(table), float(np.ptp(times)) if len(times) else 0.0)
        return True

    def _forget(self, index: int) -> None:
        del self._shelved[index]
        self._read.cache_clear()
        self._links = {stacks: links for stacks, links in self._links.items() if index not in stacks}
        self._bridges = {stacks: rows for stacks, rows in self._bridges.items() if index not in stacks}

    def _link(self, before: Moment, after: Moment) -> Links | NoLinks:
        if (pair := (before.index, after.index)) not in self._links:
            self._links[pair] = link(self._load(before.index), self._load(after.index), self._search_range)
        return self._links[pair]

    def _chained(self, moments: list[Moment], breaks: list[Break], left_out: list[int]) -> list[Chain]:
        """One bad stack is passed over, and added to `left_out`. Anything worse is added to `breaks`."""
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
        return chains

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
