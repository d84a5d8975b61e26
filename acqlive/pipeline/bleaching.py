"""Bleaching, which no single stack can show."""

from collections.abc import Hashable
from dataclasses import replace

from acqlive.pipeline.task import Analysed, Outcome
from acqlive_analysis.quality.assessment import Quality
from acqlive_analysis.quality.verdict import bleaching


class Fading:
    """Compares each stack with the earliest of its series that has returned."""

    def __init__(self) -> None:
        self._first: dict[Hashable, tuple[int, Quality]] = {}

    def note(self, index: int, quality: Quality, series: Hashable = None) -> None:
        if quality.brightness and (series not in self._first or index < self._first[series][0]):
            self._first[series] = index, quality

    def judge(self, index: int, outcome: Outcome, series: Hashable = None) -> Outcome:
        if not (isinstance(outcome, Analysed) and outcome.quality and outcome.quality.brightness):
            return outcome
        self.note(index, outcome.quality, series)
        return replace(outcome, findings=(*outcome.findings, *bleaching(self._first[series][1], outcome.quality)))
