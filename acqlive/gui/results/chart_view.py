"""One of the results' charts, drawn in the window."""

from itertools import cycle

import pyqtgraph as pg
from PyQt6.QtWidgets import QWidget

from acqlive.gui.widgets import theme
from acqlive.gui.widgets.layout import column
from acqlive.gui.widgets.plots import legend, plot
from acqlive.results.charts import Chart, Style

COLOURS = (theme.ACCENT, theme.MILD, theme.GOOD, theme.SERIOUS, theme.TEXT, theme.DIM)


class ChartView(QWidget):
    def __init__(self, least_height: int) -> None:
        super().__init__()
        self.plot = plot("x", "y", least_height)
        legend(self.plot, columns=3)
        self.setLayout(column(self.plot))

    def show_chart(self, chart: Chart | None) -> None:
        self.plot.clear()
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
        self.plot.setYRange(*chart.y_range(headroom=0.25), padding=0.02)
