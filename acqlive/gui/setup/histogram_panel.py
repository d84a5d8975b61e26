"""Set up, on the right: how the frame fills the detector's range, and what to do about it."""

import math
import time

import numpy as np
import pyqtgraph as pg
from PyQt6.QtWidgets import QGraphicsPathItem

from acqlive.control.microscope import MicroscopeControl
from acqlive.control.preview import Preview
from acqlive.control.run import RunControl
from acqlive.gui.widgets import theme
from acqlive.gui.widgets.amounts import NONE
from acqlive.gui.widgets.inputs import check_box
from acqlive.gui.widgets.layout import AdviceList, Figures, SidePanel, box, column, row
from acqlive.gui.widgets.plots import Plot
from acqlive.gui.widgets.run_fields import dark_field, diameter_field, step_field
from acqlive.results.charts import Chart, chart_of, curve_of
from acqlive_analysis.exposure.advice import ENOUGH_RANGE, sampling_advice
from acqlive_analysis.exposure.histogram import TOLERATED
from acqlive_analysis.quality.plain import percent

TEXT_S = 0.25  # numbers that change faster cannot be read
NAMES = ("Saturated", "Solvent peak", "Clipped at 0", "Particle peak", "Range used", "Contrast", "SNR", "Frame rate")


class HistogramPanel(SidePanel):
    def __init__(self, microscope: MicroscopeControl, run: RunControl) -> None:
        super().__init__()
        self._microscope = microscope
        self._run = run
        self._drawn: Preview | None = None
        self._axes: tuple = ()
        self._text_due = 0.0
        self.plot = Plot("Grey level", "Pixels (%)", 150)
        self.plot.disableAutoRange()
        self.plot.setMouseEnabled(y=False)
        self.plot.chart = self._chart
        self.plot.zoom.sigXRangeChanged.connect(lambda *_: self._mark_levels())
        self.curve = QGraphicsPathItem()  # pyqtgraph's filled curve takes several times as long to paint
        self.curve.setBrush(pg.mkBrush("#35627d"))
        self.curve.setPen(pg.mkPen(None))
        self._clipped = pg.BarGraphItem(
            x=[0, 1], height=[0, 0], width=1, brushes=[theme.FLOOR, theme.SATURATED], pen=pg.mkPen(None)
        )
        self._peaks = [
            pg.InfiniteLine(pen=pg.mkPen(theme.OFF), label=name, labelOpts={"position": height, "color": theme.TEXT})
            for name, height in (("solvent", 0.95), ("particles", 0.85))
        ]
        for item in (self.curve, self._clipped, *self._peaks):
            self.plot.addItem(item)
            item.hide()
        self.logarithmic = check_box("Logarithmic  (F4)", lambda _: self._draw(), checked=True)
        self.figures = Figures(NAMES, pairs=2)
        self.advice = AdviceList(3)
        self.sampling = AdviceList(2)
        self.advice.setMinimumHeight(5 * self.fontMetrics().lineSpacing())
        self.diameter = diameter_field(run)
        self.step = step_field(run)
        self.dark = dark_field(run)
        levels = column(self.plot, row(None, self.logarithmic), self.figures, grow=self.plot, spacing=3)
        histogram = box("Histogram of all pixels", levels)
        sampling = column(row("Diameter", self.diameter, "Z step", self.step, self.dark), self.sampling)
        self.fill(column(histogram, box("Advice", column(self.advice)), box("Sampling", sampling), grow=histogram))

    def refresh(self) -> None:
        if self._microscope.preview is not self._drawn:
            self._drawn = self._microscope.preview
            self._draw()
        if time.monotonic() > self._text_due:
            self._text_due = time.monotonic() + TEXT_S
            self._write()

    def _draw(self) -> None:
        for item in (self.curve, self._clipped):
            item.setVisible(bool(self._drawn))
        if not self._drawn:
            return
        histogram = self._drawn.histogram
        edges, counts = histogram.binned()
        total = int(histogram.counts.sum())
        logarithmic = self.logarithmic.isChecked()
        shares = np.append(counts / total, [histogram.at_floor, histogram.saturated])
        # A single pixel has to show, so the logarithmic axis starts half a decade below it.
        heights = np.log10((shares * total * 3).clip(1)) if logarithmic else 100 * shares
        self.curve.setPath(pg.arrayToQPath(edges.repeat(2), np.pad(heights[:-2].repeat(2), 1), finiteCheck=False))
        self._clipped.setOpts(x=[0, histogram.ceiling], height=heights[-2:], width=histogram.top / 70)
        tallest = math.log10(3 * total) if logarithmic else 1.2 * 2 ** math.ceil(math.log2(heights[:-2].max()))
        if (axes := (histogram.top, tallest, logarithmic)) != self._axes:
            self._axes = axes
            self.plot.setXRange(-0.015 * histogram.top, 1.05 * histogram.top, padding=0)
            self.plot.setYRange(0, tallest, padding=0)
            self._mark_levels()
            decades = [(tallest - down, f"{100 / 10**down:g}") for down in range(int(tallest) + 1)]
            self.plot.getAxis("left").setTicks([decades] if logarithmic else None)

    def _mark_levels(self) -> None:
        top = self._drawn.histogram.top if self._drawn else 1
        marks = [min(quarter * (top + 1) // 4, top) for quarter in range(5)]
        self.plot.getAxis("bottom").setTicks(None if self.plot.zoom.is_zoomed else [[(at, str(at)) for at in marks]])

    def _chart(self) -> Chart | None:
        if not self._drawn:
            return None
        counts = self._drawn.histogram.counts
        return chart_of("", "Grey level", "Pixels", curve_of("", np.arange(len(counts)), counts))

    def _write(self) -> None:
        state = self._microscope.state
        request = self._run.state.request
        preview = self._drawn
        self.diameter.display(request.settings.diameters[0])
        self.step.display(request.step_um)
        self.dark.setChecked(request.settings.dark)
        aperture = state.readout.numerical_aperture if state.readout else None
        sampling = sampling_advice(min(request.settings.diameters), state.pitch_um, request.step_um, aperture)
        self.sampling.say(sampling if state.readout else [])
        self.advice.say(preview.advice if preview else [])
        peaks = preview.histogram.peaks(request.settings.dark) if preview else None
        for line, level in zip(self._peaks, (peaks.solvent, peaks.particles) if peaks else (None, None), strict=True):
            line.setVisible(level is not None)
            line.setValue(level or 0)
        if not preview:
            self.figures.clear()
            return
        say = self.figures.say
        histogram = preview.histogram
        for name, share in (("Saturated", histogram.saturated), ("Clipped at 0", histogram.at_floor)):
            say(name, percent(share), theme.SERIOUS if share >= TOLERATED else theme.TEXT)
        say(
            "Range used",
            percent(histogram.range_used),
            theme.MILD if histogram.range_used < ENOUGH_RANGE else theme.TEXT,
        )
        say("Solvent peak", f"level {peaks.solvent:.0f}" if peaks else NONE)
        say("Particle peak", f"level {peaks.particles:.0f}" if peaks else NONE)
        say("Contrast", f"{100 * peaks.contrast:.0f} %" if peaks and peaks.contrast is not None else NONE)
        say("SNR", NONE if preview.snr is None or math.isinf(preview.snr) else f"{preview.snr:.1f} : 1")
        say("Frame rate", f"{1 / state.frame_s:.3g} /s" if state.frame_s and state.activity.is_live else NONE)
