"""One of the results' charts, drawn in the window."""

import math

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QWidget

from acqlive.gui.widgets import theme
from acqlive.gui.widgets.layout import Label, column
from acqlive.gui.widgets.plots import Plot, legend
from acqlive.results.charts import Chart, Style

COLOURS = (theme.ACCENT, theme.MILD, theme.GOOD, theme.SERIOUS, theme.TEXT, theme.DIM)
LEGEND_PX = 32
LEGEND_ROW_PX = 16
LEGEND_COLUMNS = 3


class ChartView(QWidget):
    def __init__(self, least_height: int) -> None:
        super().__init__()
        self.plot = Plot("x", "y", least_height)
        self._chart: Chart | None = None
        self.plot.chart = lambda: self._chart
        self.plot.zoom.sigRangeChanged.connect(lambda *_: self._set_ticks())
        legend(self.plot, columns=LEGEND_COLUMNS)
        self.why_empty = Label(colour=theme.DIM, wrap=True)
        self.why_empty.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.why_empty.setMinimumHeight(least_height)
        self.why_empty.hide()
        self.setLayout(column(self.plot, self.why_empty))

    def show_chart(self, chart: Chart | None) -> None:
        if _axes_of(chart) != _axes_of(self._chart):
            self.plot.zoom.reset_zoom()
        self._chart = None
        self.plot.clear()
        self.plot.setLabel("bottom", chart.x_label if chart else "")
        self.plot.setLabel("left", chart.y_label if chart else "")
        self.why_empty.say(chart.why_empty if chart and not chart.curves else "", theme.DIM)
        self.why_empty.setVisible(bool(self.why_empty.text()))
        self.plot.setVisible(not self.why_empty.text())
        log_x, log_y = (chart.log_x, chart.log_y) if chart and chart.curves else (False, False)
        if not self.plot.zoom.is_zoomed:
            self.plot.setRange(xRange=(0, 1), yRange=(0, 1))
            self.plot.setLogMode(log_x, log_y)
        for side in ("bottom", "left"):
            self.plot.getAxis(side).setTicks(None)
        if not (chart and chart.curves):
            return
        for place, curve in enumerate(chart.curves):
            colour = COLOURS[(place if curve.like is None else curve.like) % len(COLOURS)]
            pens = {Style.DOTS: None, Style.UPPER_BOUNDS: None, Style.DASHES: pg.mkPen(colour, dash=[5, 4])}
            pen = pens.get(curve.style, pg.mkPen(colour))
            size = {Style.MARKED_LINE: 5, Style.UPPER_BOUNDS: 9, Style.DOTS: 8 if curve.name == "irregular" else 2}.get(
                curve.style, 0
            )
            symbol = "t" if curve.style is Style.UPPER_BOUNDS else "o"
            if curve.errors is not None:
                self.plot.plot(np.repeat(curve.x, 2), np.ravel(chart.bars(curve), "F"), pen=colour, connect="pairs")
            marks = {"symbol": symbol, "symbolSize": size, "symbolPen": None, "symbolBrush": colour} if size else {}
            item = self.plot.plot(curve.x, curve.y, name=curve.name or None, pen=pen, **marks)
            if curve.style is not Style.DOTS:
                item.setZValue(len(chart.curves) - place)  # of two that coincide, the first is seen
        self._chart = chart
        if not self.plot.zoom.is_zoomed:
            self.plot.enableAutoRange()
        legend_px = LEGEND_PX + LEGEND_ROW_PX * ((len(chart.curves) - 1) // LEGEND_COLUMNS)
        ends = chart.y_range(max(0.25, legend_px / max(self.plot.getViewBox().height() - legend_px, legend_px)))
        self.plot.setYRange(*(np.log10(ends) if log_y else ends), padding=0.02)
        self._set_ticks()

    def _set_ticks(self) -> None:
        if chart := self._chart:
            sides = zip(("bottom", "left"), (chart.log_x, chart.log_y), self.plot.viewRange(), strict=True)
            for side, is_logarithmic, ends in sides:
                if is_logarithmic:
                    self.plot.getAxis(side).setTicks([_round_ticks(*10 ** np.clip(ends, -100, 100))])


def _axes_of(chart: Chart | None) -> tuple | None:
    """A zoom is kept for as long as these stay the same."""
    return (chart.title, chart.x_label, chart.log_x, chart.log_y) if chart and chart.curves else None


def _round_ticks(low: float, high: float) -> list[tuple[float, str]]:
    """For a logarithmic axis, whose own labels crowd each other."""
    steps = range(1, 10) if high < 5 * low else (1, 2, 5) if high < 100 * low else (1,)
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    values = [step * 10.0**power for power in powers[:: 1 + len(powers) // 7] for step in steps]
    return [
        (math.log10(value), f"{value:g}" if value >= 0.01 else f"{value:.0e}".replace("e-0", "e-")) for value in values
    ]
