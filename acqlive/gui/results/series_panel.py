"""The stacks' figures against time, and g(r) of the one on show."""

import numpy as np
import pyqtgraph as pg

from acqlive.files.time_series import TimeSeries
from acqlive.gui.widgets import theme
from acqlive.gui.widgets.layout import SidePanel, box, column
from acqlive.gui.widgets.plots import Plot, legend
from acqlive.results.review import Review

FEW = 60  # stacks, up to which each gets a dot


class SeriesPanel(SidePanel):
    def __init__(self) -> None:
        super().__init__()
        count = Plot("", "Particles", 80)
        fraction = Plot("", "Volume (%)", 80)
        self._errors = errors = Plot("Time (s)", "Error (nm)", 110)
        legend(errors)
        self._plots = count, fraction, errors
        self.curves = {
            "particles": self._curve(count, theme.ACCENT),
            "volume_fraction": self._curve(fraction, theme.ACCENT),
            "error_xy_um": self._curve(errors, theme.ACCENT, "x, y"),
            "error_z_um": self._curve(errors, theme.MILD, "z"),
        }
        self._markers = [widget.addLine(x=0, pen=pg.mkPen(theme.LINE), z=-1) for widget in self._plots]
        self._structure = Plot("r (µm)", "g(r)", 120)
        self._structure.addLine(y=1, pen=pg.mkPen(theme.LINE))
        self.pair_correlation = self._structure.plot(pen=pg.mkPen(theme.ACCENT, width=2), antialias=True)
        series = box("Particle count, volume fraction and median error", column(*self._plots, spacing=0))
        layout = column(series, box("Pair correlation of the selected stack", column(self._structure)), spacing=3)
        layout.setStretch(0, 2)
        layout.setStretch(1, 1)
        self.fill(layout)

    @staticmethod
    def _curve(widget: pg.PlotWidget, colour: str, name: str | None = None) -> pg.PlotDataItem:
        return widget.plot(pen=colour, name=name, symbolSize=6, symbolPen=None, symbolBrush=colour, connect="finite")

    def show_series(self, series: TimeSeries | None, selected: int | None) -> None:
        moments = series.moments if series else []
        results = [moment.result for moment in moments]
        timed = all(moment.time_s is not None for moment in moments)
        when = np.array([moment.when for moment in moments], float)
        self._errors.setLabel("bottom", x_name := "Time (s)" if timed else "Time point")
        for widget in self._plots:
            widget.x_name = x_name
        values = {}
        for (name, curve), unit in zip(self.curves.items(), (1, 100, 1e3, 1e3), strict=True):
            values[name] = unit * np.array([getattr(result, name) for result in results], float)
            known = np.isfinite(values[name])
            curve.setData(when[known], values[name][known], symbol="o" if len(when) <= FEW else None)
        # A range of at least a few percent keeps the noise of a steady sample from looking like a trend.
        for widget, name in zip(self._plots, ("particles", "volume_fraction"), strict=False):
            if (known := values[name][np.isfinite(values[name])]).size:
                widget.setYRange(0.97 * known.min(), 1.03 * known.max() or 1)
        self._errors.setYRange(0, 1.8 * np.nanmax([0.1, *values["error_xy_um"], *values["error_z_um"]]), padding=0)
        now = [moment for moment, result in zip(when, results, strict=True) if result.index == selected]
        for widget, marker in zip(self._plots, self._markers, strict=True):
            widget.setXRange(0, max(when.max(initial=0), 1), padding=0.05)
            marker.setVisible(bool(now))
            marker.setValue(now[0] if now else 0)

    def show_structure(self, review: Review | None) -> None:
        pairs = review.quality.pair_correlation if review and review.quality else None
        self.pair_correlation.setData(*((pairs.r_um, pairs.g) if pairs else ([], [])))
