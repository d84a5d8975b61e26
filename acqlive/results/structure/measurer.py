"""Measure the structure of a session's stacks, each once."""

import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

import pandas as pd

import acqlive_analysis.structure
from acqlive.errors import FileError
from acqlive.files.atomic import checksum
from acqlive.files.by_channel import ByChannel
from acqlive.files.saved_stack import SavedStack
from acqlive.files.stack_result import StackResult
from acqlive.files.time_series import Moment, TimeSeries, series_of
from acqlive.results.figures import stacks_in_words
from acqlive.results.structure.choices import Choices
from acqlive.results.structure.outcome import Structure, findings_of
from acqlive.results.usable import doubts_about, usable_table
from acqlive_analysis import Finding, StackStructure
from acqlive_analysis.structure.measuring import Measured

Known = dict[int, tuple[int, StackStructure]]
"""By a stack's index: a checksum of all that its figures rest on, and those figures."""


class Measurer:
    """`known` are the figures of an earlier occasion. Those that still hold are not measured again."""

    def __init__(self, analysis: ByChannel, choices: Choices, known: Mapping[int, tuple[int, StackStructure]] = {}):
        self.choices = choices
        self.known: Known = dict(known)
        self.analysis = analysis
        self._seen: dict[int, tuple[StackResult, StackStructure | None]] = {}
        """The figures of each result that has been taken in. None if its table cannot be used."""

    def table_of(self, result: StackResult) -> pd.DataFrame:
        return usable_table(result, self.analysis.of(result.channel))

    def measure(self, result: StackResult, table: pd.DataFrame) -> Measured:
        diameters = self.analysis.of(result.channel).hard_diameters
        measured = self.choices.measure(table, result.channel, diameters, result.quality)
        self.known[result.index] = self._digest(result), measured.figures
        self._seen[result.index] = result, measured.figures
        return measured

    def waiting(self, stacks: Iterable[SavedStack]) -> list[StackResult]:
        """The results that have not been taken in."""
        results = (stack.result for stack in stacks if stack.result and stack.result.table_path)
        return [each for each in results if self._seen.get(each.index, (None,))[0] is not each]

    def take_in(self, result: StackResult) -> None:
        digest, figures = self.known.get(result.index, (None, None))
        try:
            if digest != self._digest(result):
                figures = self.measure(result, self.table_of(result)).figures
        except (FileError, OSError):
            figures = None
        self._seen[result.index] = result, figures

    def structure(self, stacks: Sequence[SavedStack], interval_s: float | None = None) -> Structure:
        """Of the stacks that have been taken in."""
        moments = [(series, each) for series in series_of(stacks, interval_s) for each in series.moments]
        found = {index: figures for index, (_, figures) in self._seen.items()}
        used = [(series, each, figures) for series, each in moments if (figures := found.get(each.index))]
        placed = tuple(_placed(*each) for each in used)
        waiting = {each.index for each in self.waiting(stacks)}
        unusable = [each.index for _, each in moments if not found.get(each.index) and each.index not in waiting]
        findings = *findings_of(placed), *_of_the_session(stacks, [each.result for _, each, _ in used], unusable)
        return Structure(placed, self.choices.region, findings)

    def _digest(self, result: StackResult) -> int:
        assert result.table_path
        rests_on = self.choices, self.analysis.of(result.channel).hard_diameters, result.particles, _code()
        return zlib.crc32(repr(rests_on).encode(), checksum(result.table_path))


def _placed(series: TimeSeries, moment: Moment, figures: StackStructure) -> StackStructure:
    key = {"position": series.position, "channel": series.channel, "time_point": moment.slot}
    return replace(figures, index=moment.index, time_s=moment.time_s, **key)  # type: ignore[arg-type]


@cache
def _code() -> list[int]:
    """So that an upgrade measures anew."""
    return [checksum(path) for path in sorted(Path(acqlive_analysis.structure.__file__).parent.glob("*.py"))]


def _of_the_session(stacks: Sequence[SavedStack], used: list[StackResult], unusable: list[int]) -> Iterator[Finding]:
    if len({stack.channel for stack in stacks if not stack.saved_only}) > 1:
        fault = "Each channel is measured separately, so a particle in another channel does not count as a neighbour"
        yield Finding("other_channels", f"{fault}. In a mixture, the contacts and the order apply to one species only.")
    if unusable:
        fault = f"The structure leaves out {stacks_in_words(sorted(unusable))}, where the particle table cannot be used"
        yield Finding("left_out", f"{fault}. See the report for the cause.")
    # The spheres measure the true z step, and the structure goes by that.
    yield from doubts_about(used, "the structure", also=("missed", "flow", "overlap"), but=("axial_scale",))
