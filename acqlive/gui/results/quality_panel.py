"""The paper's tests of the stack on show: their figures, and any one of their charts."""

from itertools import cycle

import pyqtgraph as pg

from acqlive.files.stack_result import StackResult
from acqlive.gui.widgets import theme
from acqlive.gui.widgets.inputs import Choice
from acqlive.gui.widgets.layout import Figures, SidePanel, box, column
from acqlive.gui.widgets.plots import legend, plot
from acqlive.results.charts import Chart, Style, series_charts
from acqlive.results.figures import NAMES, quality_figures
from acqlive.results.review import Review

COLOURS = (theme.ACCENT, theme.MILD, theme.GOOD, theme.SERIOUS, theme.TEXT, theme.DIM)


class QualityPanel(SidePanel):
    def __init__(self) -> None:
        super().__init__()
        self._charts: dict[str, Chart] = {}
        self.figures = Figures(NAMES)
        self.choice = Choice({}, lambda _: self._draw())
        self.plot = plot("x", "y", 160)
        legend(self.plot, columns=3)
        chart = box("Chart", column(self.choice, self.plot))
        self.fill(column(box("The stack on show", self.figures), chart, grow=chart, spacing=3))
        self._draw()

    def show_review(self, review: Review | None, results: list[StackResult]) -> None:
        for name, text in quality_figures(review.stack.result if review else None).items():
            self.figures.say(name, text)
        charts = [*review.charts, series_charts(results)[-1]] if review and review.charts else []
        self._charts = {chart.title: chart for chart in charts}
        if self._charts:
            chosen = self.choice.value()
            self.choice.offer({title: title for title in self._charts})
            self.choice.setCurrentText(chosen or "")
        self._draw()

    def _draw(self) -> None:
        self.plot.clear()
        chart = self._charts.get(self.choice.value())
        self.plot.setLabel("bottom", chart.x_label if chart else "")
        self.plot.setLabel("left", chart.y_label if chart else "")
        if not (chart and chart.curves):
            return
        for curve, colour in zip(chart.curves, cycle(COLOURS)):
            pen = None if curve.style is Style.DOTS else pg.mkPen(colour)
            size = {Style.LINE: 0, Style.MARKED_LINE: 6, Style.DOTS: 8 if curve.name == "rogue" else 2}[curve.style]
            marks = {"symbol": "o", "symbolSize": size, "symbolPen": None, "symbolBrush": colour} if size else {}
            self.plot.plot(curve.x, curve.y, name=curve.name or None, pen=pen, **marks)
        self.plot.enableAutoRange()
        if chart.from_zero:
            self.plot.setYRange(0, 1.25 * max(curve.y.max() for curve in chart.curves) or 1, padding=0.02)
