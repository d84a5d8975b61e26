"""Results: the list of stacks, the slices, and the plots."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from PyQt6.QtCore import QTimer
from PyQt6.QtWidgets import QStackedWidget, QTabWidget, QWidget

from acqlive.control.calibration import CalibrationControl
from acqlive.control.results import Question, ResultsControl, ResultsState
from acqlive.control.run import RunControl
from acqlive.gui.results.instrument_panel import InstrumentPanel
from acqlive.gui.results.overlay import COLOURS
from acqlive.gui.results.particle_panel import ParticlePanel
from acqlive.gui.results.quality_panel import QualityPanel
from acqlive.gui.results.series_panel import SeriesPanel
from acqlive.gui.results.slices_view import Look, SlicesView
from acqlive.gui.results.solid_view import SolidView
from acqlive.gui.results.stack_list import StackList
from acqlive.gui.widgets import theme
from acqlive.gui.widgets.amounts import nanometres
from acqlive.gui.widgets.dialogs import FileQuestion
from acqlive.gui.widgets.inputs import Choice, Number, button, check_box
from acqlive.gui.widgets.layout import Label, Verdict, column, row
from acqlive.gui.widgets.plots import ColourKey
from acqlive.results.figures import headline
from acqlive.results.review import Colouring, Layer, Review

SCALE_WORDS: dict[Colouring, Callable[[float], str]] = {
    Colouring.ERROR: nanometres,
    Colouring.CHI2: "χ² {:.2f}".format,
    Colouring.DIAMETER: "{:.2f} µm".format,
}


class ResultsPage(QWidget):
    def __init__(self, results: ResultsControl, run: RunControl, calibration: CalibrationControl) -> None:
        super().__init__()
        self._results = results
        self._shown = ResultsState(following=False)
        self._asked: Question | None = None
        self._magnified_for: tuple = ()
        self.stacks = StackList(results, run)
        self.slices = SlicesView(self._clicked)
        self.series = SeriesPanel()
        self.particle = ParticlePanel()
        self.tabs = QTabWidget()
        self.tabs.addTab(self.series, "Series")
        self.quality = QualityPanel()
        self.verdict = Verdict()
        self.solid = SolidView(self._draw_solid)
        self.tabs.addTab(self.quality, "Quality")
        self.instrument = InstrumentPanel(results, calibration)
        self.notes = Label(colour=theme.DIM, wrap=True)
        self.tabs.addTab(self.instrument, "Instrument")
        self.tabs.addTab(self.particle, "Particle")
        self.tabs.currentChanged.connect(lambda _: self._plot())
        self._shares: np.ndarray | None = None
        self._views = QStackedWidget()
        self.in_3d = button("3D", self._redraw, tip="Key: V")
        self.in_3d.setCheckable(True)
        self._views.addWidget(self.slices)
        self._views.addWidget(self.solid)
        self.tabs.setDocumentMode(True)
        self._plot_timer = QTimer(self)  # the plots follow the slices a moment later: both at once would be a stall
        self._plot_timer.setSingleShot(True)
        self._plot_timer.setInterval(90)
        self._plot_timer.timeout.connect(self._plot)

        self.layers = {
            layer: button(layer.value, partial(self._choose, layer), tip=f"Key: {layer.key}") for layer in Layer
        }
        for widget in self.layers.values():
            widget.setCheckable(True)
        self.overlay = check_box("Spheres", lambda _: self._redraw(), checked=True)
        self.overlay.setToolTip("Key: S")
        self.colouring = Choice({each.value: each for each in Colouring}, lambda _: self._redraw())
        self.magnification = Number("×", 1, 10_000, 0, 10, lambda _: self._redraw())
        self.summary = Label(wrap=True)
        self.key = Label(colour=theme.DIM, wrap=True)
        self._scale = ColourKey(COLOURS)
        tools = row(
            *self.layers.values(), self.in_3d, None, self.overlay, "by", self.colouring, " Ellipses", self.magnification
        )
        key = row(self.key, self._scale, grow=self.key)
        centre = column(tools, self.summary, self.verdict, self.notes, self._views, key, grow=self._views, spacing=4)
        letter = self.fontMetrics().horizontalAdvance("0")
        self.stacks.setFixedWidth(28 * letter)
        self.tabs.setFixedWidth(44 * letter)
        self.setLayout(row(self.stacks, centre, self.tabs, grow=centre, spacing=10))
        self._redraw()

    def refresh(self) -> None:
        state = self._results.state
        before = self._shown
        if state is before:
            return
        self._shown = state
        self.stacks.show_state(state)
        if state.question and state.question is not self._asked:
            self._asked = state.question
            FileQuestion(self, state.question).open()
        if state.stacks is not before.stacks or state.selected != before.selected or state.review is not before.review:
            self._plot_timer.start()
        if state.particle is not before.particle:
            self.particle.show_particle(state.particle)
        if (state.review, state.layer) != (before.review, before.layer) or state.particle is not before.particle:
            self._redraw()
        self._show_layers(state)
        self._summarise(state)
        result = state.review.stack.result if state.review else None
        self.verdict.judge(result)
        self.notes.say(" ".join(result.notes if result else ()))
        self.notes.setVisible(bool(self.notes.text()))
        self.solid.show_picture(state.solid if state.review else None)

    def _plot(self) -> None:
        state = self._shown
        if self.tabs.currentWidget() is self.series:
            self.series.show_series(state.stacks, state.selected)
            self.series.show_structure(state.review)
        elif self.tabs.currentWidget() is self.quality:
            self.quality.show_review(state.review, [stack.result for stack in state.stacks if stack.result])
        elif self.tabs.currentWidget() is self.instrument:
            self.instrument.show_review(state.review)

    def _draw_solid(self) -> None:
        if (review := self._shown.review) and self.in_3d.isChecked():
            shares = self._shares
            if shares is None or np.isnan(shares).all():  # by depth, for want of anything else
                shares = review.spheres.centres[:, 0] / review.size_um[0]
            colours = COLOURS.getLookupTable(nPts=64)[(63 * np.nan_to_num(shares).clip(0, 1)).astype(int), :3]
            self._results.draw_solid(review, colours, self.solid.size_px, self.solid.turn_deg, self.solid.tilt_deg)

    def _choose(self, layer: Layer) -> None:
        self._results.set_layer(layer)
        self._show_layers(self._shown)

    def _show_layers(self, state: ResultsState) -> None:
        for layer, widget in self.layers.items():
            widget.setEnabled(state.review is not None and (layer is Layer.RAW or state.review.has_model))
            widget.setChecked(layer is state.layer)

    def _summarise(self, state: ResultsState) -> None:
        if not state.review:
            idle = "Each stack appears here as it returns. A past session or a stack file needs no microscope."
            idle = "Watching. No stack has arrived yet." if state.watching else idle
            self.summary.say("Loading…" if state.working else idle, theme.DIM)
            return
        stack = state.review.stack
        loading = "  Loading…" if state.working else ""
        if not (result := stack.result):
            self.summary.say(f"Stack {stack.index} has not been analysed.{loading}", theme.DIM)
        elif result.error:
            self.summary.say(f"Stack {stack.index}: {result.error}", theme.SERIOUS)
        else:
            text = headline(replace(result, particles=len(state.review.table)))
            self.summary.say(f"Stack {stack.index}: {text}{loading}", theme.TEXT)

    def _redraw(self) -> None:
        state = self._shown
        review = state.review
        shares = None
        colouring = self.colouring.value()
        scale = review.colour_scale(colouring) if review else None
        self._scale.setVisible(bool(scale) and self.overlay.isChecked())
        self._views.setCurrentWidget(self.solid if self.in_3d.isChecked() else self.slices)
        if not review:
            self.slices.show_look(None)
            self.key.say("")
            return
        if self.overlay.isChecked():
            shares = scale.shares if scale else np.full(len(review.table), np.nan)
        if scale:
            self._scale.say(*map(SCALE_WORDS[colouring], (scale.low, scale.high)))
        magnification = self._magnification(review, state)
        self._shares = shares
        self._draw_solid()
        self.slices.show_look(
            Look(review, state.layer, shares, magnification, state.particle.row if state.particle else None)
        )
        key = []
        if self.magnification.isEnabled():
            key.append(f"Ellipses: 68.3 % error, magnified {magnification:g} times.")
        if state.layer is Layer.RESIDUAL:
            key.append(f"Grey: ±{review.levels(Layer.RESIDUAL)[1]:.3g} levels.")
        if len(review.doubtful.radii):
            key.append("Cross: rogue or overlapping.")
        if len(review.missed.radii):
            key.append("Magenta: likely missed.")
        self.key.say("" if self.in_3d.isChecked() else " ".join(key))

    def _magnification(self, review: Review, state: ResultsState) -> float:
        """One that suits a session's first result stays, so that its stacks can be compared."""
        known = bool(np.isfinite(review.spheres.errors).any())
        self.magnification.setEnabled(known)
        if known and self._magnified_for != (state.path,):
            self._magnified_for = (state.path,)
            self.magnification.display(review.spheres.fitting_magnification)
        return self.magnification.value()

    def _clicked(self, point: np.ndarray) -> None:
        if not (review := self._shown.review):
            return
        found = review.spheres.at(point)
        self.slices.move_to(point if found is None else review.spheres.centres[found])
        self._results.pick(found, review)
        if found is not None:
            self.tabs.setCurrentWidget(self.particle)
