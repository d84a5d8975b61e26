"""The structure of the stack on show, and how it has changed through its series."""

from dataclasses import replace

from acqlive.control.structure import StructureControl, StructureState
from acqlive.control.tracks import TracksState
from acqlive.files.time_series import TimeSeries
from acqlive.gui.results.chart_view import ChartView
from acqlive.gui.widgets import theme
from acqlive.gui.widgets.inputs import Choice
from acqlive.gui.widgets.layout import Figures, Label, SidePanel, box, column, row
from acqlive.gui.widgets.numbers import Number
from acqlive.remedies import advice
from acqlive.results.charts import Chart
from acqlive.results.structure.charts import growth_charts
from acqlive.results.structure.figures import NAMES, structure_figures
from acqlive.results.structure.outcome import OF_A_SESSION, is_a_fault
from acqlive_analysis.structure.order import MOST_NEIGHBOURS


class StructurePanel(SidePanel):
    def __init__(self, control: StructureControl) -> None:
        super().__init__()
        self._charts: dict[str, Chart] = {}
        self._control = control
        self.doubts = Label(colour=theme.MILD, wrap=True)
        self.notes = Label(colour=theme.DIM, wrap=True)
        self.figures = Figures(NAMES)
        self.least_bonds = Number("", 1, MOST_NEIGHBOURS, 0, 1, self._change_test)
        self.neighbours = Number("", 1, MOST_NEIGHBOURS, 0, 1, self._change_test)
        self.least_product = Number("", -0.99, 0.99, 2, 0.05, self._change_test)
        test = column(
            row("at least", self.least_bonds, "of", self.neighbours, "neighbours", None),
            row("have a q₆ product above", self.least_product, None),
            spacing=3,
        )
        self.chart = ChartView(200)
        self.choice = Choice({}, lambda _: self._draw())
        self._box = box("", column(self.doubts, self.figures, self.notes, spacing=3))
        parts = self._box, row(self.choice), self.chart, box("A particle is crystalline if", test)
        self.fill(column(*parts, spacing=3, grow=self.chart))
        self.show_state(StructureState(), TracksState(), None)

    def show_state(self, state: StructureState, tracked: TracksState, series: TimeSeries | None) -> None:
        """Any interval that the user has given for the tracks holds here too."""
        self._box.setTitle(
            f"Selected stack ({state.waiting} others are still being measured)" if state.waiting else "Selected stack"
        )
        for name in ("neighbours", "least_bonds", "least_product"):
            getattr(self, name).display(getattr(state.choices.test, name))
        shown = state.measured.figures if state.measured else None
        self.figures.show_only(structure_figures(shown))
        findings = [
            *(shown.findings if shown else ()),
            *(f for f in state.structure.findings if f.kind in OF_A_SESSION),
        ]
        for label, faults in ((self.doubts, True), (self.notes, False)):
            label.say(advice(*(each for each in findings if is_a_fault(each) is faults)))
            label.setVisible(bool(label.text()))
        indices = {stack.index for stack in series.stacks} if series else set()
        stacks = [stack for stack in state.structure.stacks if stack.index in indices]
        if tracked.interval_s:
            stacks = [replace(stack, time_s=stack.time_point * tracked.interval_s) for stack in stacks]
        growth = growth_charts(stacks)
        if not stacks:
            growth = [replace(chart, why_empty="This chart appears once a stack is analysed.") for chart in growth]
        self._charts = {chart.title: chart for chart in (*growth, *state.charts)}
        if state.charts or not self.choice.count():  # the choice stays while the next stack is measured
            chosen = self.choice.value()
            self.choice.offer({title: title for title in self._charts})
            self.choice.setCurrentText(chosen or "")
        self._draw()

    def _change_test(self, _: float) -> None:
        self._control.change_test(
            int(self.neighbours.value()), int(self.least_bonds.value()), self.least_product.value()
        )

    def _draw(self) -> None:
        self.chart.show_chart(self._charts.get(self.choice.value()))
