"""The paper's tests of the stack on show: their figures, and any one of their charts."""

from acqlive.files.time_series import TimeSeries
from acqlive.gui.results.chart_view import ChartView
from acqlive.gui.widgets.inputs import Choice
from acqlive.gui.widgets.layout import Figures, SidePanel, box, column
from acqlive.results.charts import Chart, series_charts
from acqlive.results.figures import NAMES, quality_figures
from acqlive.results.review import Review


class QualityPanel(SidePanel):
    def __init__(self) -> None:
        super().__init__()
        self._charts: dict[str, Chart] = {}
        self.figures = Figures(NAMES)
        self.choice = Choice({}, lambda _: self._draw())
        self._view = ChartView(160)
        self.plot = self._view.plot
        chart = box("Chart", column(self.choice, self._view))
        self.fill(column(box("Selected stack", self.figures), chart, grow=chart, spacing=3))
        self._draw()

    def show_review(self, review: Review | None, series: TimeSeries | None) -> None:
        for name, text in quality_figures(review.stack.result if review else None).items():
            self.figures.say(name, text)
        charts = [*review.charts, series_charts(series)[-1]] if review and review.charts and series else []
        self._charts = {chart.title: chart for chart in charts}
        if self._charts:
            chosen = self.choice.value()
            self.choice.offer({title: title for title in self._charts})
            self.choice.setCurrentText(chosen or "")
        self._draw()

    def _draw(self) -> None:
        self._view.show_chart(self._charts.get(self.choice.value()))
