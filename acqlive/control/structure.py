"""The structure of the stacks on show, kept up to date as results return."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from acqlive.control.base import Derived, Done
from acqlive.control.messages import Messages
from acqlive.control.results import ResultsControl
from acqlive.control.results_state import ResultsState
from acqlive.errors import FileError
from acqlive.results.charts import Chart
from acqlive.results.review import Review
from acqlive.results.structure.charts import structure_charts
from acqlive.results.structure.choices import Choices
from acqlive.results.structure.measurer import Measurer
from acqlive.results.structure.outcome import Structure
from acqlive.results.structure.structuring import Kept, kept_in
from acqlive_analysis.structure.measuring import Measured
from acqlive_analysis.structure.order import CrystalTest


@dataclass(frozen=True)
class StructureState:
    path: Path | None = None
    """Of the session that the rest is about."""
    choices: Choices = field(default_factory=Choices)
    structure: Structure = field(default_factory=Structure)
    waiting: int = 0
    """How many stacks are not in that yet."""
    review: Review | None = None
    measured: Measured | None = field(default=None, compare=False)
    charts: tuple[Chart, ...] = field(default=(), compare=False)
    """Both are of that review, if it has a table."""


class StructureControl(Derived[StructureState]):
    """It measures one stack at a time, so that the one on show never waits for a night's others."""

    def __init__(self, messages: Messages, results: ResultsControl) -> None:
        super().__init__(StructureState(), messages)
        self._results = results
        self._kept = Kept()
        self._test = CrystalTest()
        self._measurer: Measurer | None = None
        results.followers.append(self.update)

    def change_test(self, neighbours: int, least_bonds: int, least_product: float) -> Done:
        def job() -> None:
            self._test = CrystalTest(neighbours, least_bonds, least_product)
            self.update()

        return self._submit(job)

    def _update_wanted(self) -> None:
        results = self._results.state
        if results.path != self.state.path:
            self._kept = (results.path and kept_in(results.path)) or Kept()
            self._test = self._kept.given.test
        choices = replace(self._kept.given, test=self._test, region=results.region)
        if (results.path, choices) != (self.state.path, self.state.choices):
            self._measurer = None
            self.state = StructureState(results.path, choices)
        if not (results.analysis and self._results.on_show):
            self._update(review=results.review, measured=None, charts=())
            return
        self._measurer = measurer = self._measurer or Measurer(results.analysis, choices, self._kept.known)
        measurer.analysis = results.analysis  # another program's run tells its channels as they come
        if results.review is not self.state.review:
            self._show(measurer, results)
        elif waiting := measurer.waiting(results.stacks):
            measurer.take_in(waiting[-1])
        left = len(measurer.waiting(results.stacks))
        self._update(structure=measurer.structure(results.stacks), waiting=left)
        if left:
            self.update()

    def _show(self, measurer: Measurer, results: ResultsState) -> None:
        review = results.review
        measured = None
        try:
            if review and (result := review.stack.result) and result.table_path:
                table = measurer.table_of(result)
                measured = measurer.measure(result, table) if len(table) == len(review.table) else None
        except FileError:  # the review has said so
            pass
        finally:
            self._update(review=review, measured=measured, charts=tuple(structure_charts(measured) if measured else ()))
