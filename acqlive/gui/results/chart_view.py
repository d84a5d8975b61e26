"""One of the results' charts, drawn in the window."""

import math
from itertools import cycle

import numpy as np
import pyqtgraph as pg
from PyQt6.QtWidgets import QWidget

from acqlive.gui.widgets import theme
from acqlive.gui.widgets.layout import column
from acqlive.gui.widgets.plots import legend, plot
from acqlive.results.charts import Chart, Style

COLOURS = (theme.ACCENT, theme.MILD, theme.GOOD, theme.SERIOUS, theme.TEXT, theme.DIM)
LEGEND_PX = 32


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
        logarithmic = bool(chart and chart.logarithmic and chart.curves)
        self.plot.setRange(xRange=(0, 1), yRange=(0, 1))
        self.plot.setLogMode(logarithmic, logarithmic)
        for side in ("bottom", "left"):
            self.plot.getAxis(side).setTicks(None)
        if not (chart and chart.curves):
            return
        for place, (curve, colour) in enumerate(zip(chart.curves, cycle(COLOURS))):
            pens = {Style.DOTS: None, Style.DASHES: pg.mkPen(colour, dash=[5, 4])}
            pen = pens.get(curve.style, pg.mkPen(colour))
            size = {Style.MARKED_LINE: 6, Style.DOTS: 8 if curve.name == "rogue" else 2}.get(curve.style, 0)
            marks = {"symbol": "o", "symbolSize": size, "symbolPen": None, "symbolBrush": colour} if size else {}
            item = self.plot.plot(curve.x, curve.y, name=curve.name or None, pen=pen, **marks)
            if curve.style is not Style.DOTS:
                item.setZValue(len(chart.curves) - place)  # of two that coincide, the first is seen
        self.plot.enableAutoRange()
        ends = chart.y_range(
            headroom=max(0.25, LEGEND_PX / max(self.plot.getViewBox().height() - LEGEND_PX, LEGEND_PX))
        )
        self.plot.setYRange(*(np.log10(ends) if logarithmic else ends), padding=0.02)
        if logarithmic:
            across = np.concatenate([curve.x for curve in chart.curves])
            self.plot.getAxis("bottom").setTicks([_round_ticks(across.min(), across.max())])
            self.plot.getAxis("left").setTicks([_round_ticks(*ends)])


def _round_ticks(low: float, high: float) -> list[tuple[float, str]]:
    """For a logarithmic axis, whose own labels crowd each other."""
    steps = (1, 2, 5) if high < 200 * low else (1,)
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    values = [step * 10.0**power for power in powers for step in steps]
    return [
        (math.log10(value), f"{value:g}" if value >= 0.01 else f"{value:.0e}".replace("e-0", "e-")) for value in values
    ]
