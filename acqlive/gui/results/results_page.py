"""Results: the list of stacks, the stack on show, and the tabs of figures and plots."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from PyQt6.QtCore import QTimer
from PyQt6.QtWidgets import QTabWidget, QWidget

from acqlive.control.results_state import Question, ResultsState
from acqlive.control.structure import StructureState
from acqlive.control.tracks import TracksState
from acqlive.control.workbench import Workbench
from acqlive.files.time_series import series_of, series_with
from acqlive.gui.results.dynamics_panel import DynamicsPanel
from acqlive.gui.results.export_dialog import ExportDialog
from acqlive.gui.results.instrument_panel import InstrumentPanel
from acqlive.gui.results.particle_panel import ParticlePanel
from acqlive.gui.results.particle_table import ParticleTable
from acqlive.gui.results.quality_panel import QualityPanel
from acqlive.gui.results.region_fields import RegionFields
from acqlive.gui.results.series_panel import SeriesPanel
from acqlive.gui.results.stack_list import StackList
from acqlive.gui.results.stack_view import Known, StackView
from acqlive.gui.results.structure_panel import StructurePanel
from acqlive.gui.widgets import theme
from acqlive.gui.widgets.dialogs import FileQuestion
from acqlive.gui.widgets.inputs import button
from acqlive.gui.widgets.layout import Label, Panels, Verdict, column, holder, row
from acqlive.remedies import Remedy, Text, advice
from acqlive.results.colouring import Colouring
from acqlive.results.figures import headline
from acqlive.results.review import Layer


class ResultsPage(QWidget):
    def __init__(self, workbench: Workbench) -> None:
        super().__init__()
        self._workbench = workbench
        self._results = workbench.results
        self._shown = ResultsState(following=False)
        self._tracked = TracksState()
        self._structured = StructureState()
        self._asked: Question | None = None
        self.stacks = StackList(workbench, self._export)
        self.view = StackView(workbench, self._clicked)
        self.summary = Label(wrap=True)
        self.verdict = Verdict()
        self._remedy = Remedy("")
        self.mend = button("Analyse again as advised", lambda: self._results.follow_remedy(self._remedy))
        self.mend.hide()
        self.notes = Label(colour=theme.DIM, wrap=True)
        self.series = SeriesPanel()
        self.dynamics = DynamicsPanel(workbench.tracks)
        self.structure = StructurePanel(workbench.structure)
        self.region = RegionFields(self._results)
        self.region.hide()
        self.view.region.toggled.connect(self.region.setVisible)
        self.quality = QualityPanel()
        self.instrument = InstrumentPanel(workbench)
        self.particle = ParticlePanel()
        self.table = ParticleTable(self._go_to_row)
        self.place = Label(colour=theme.ACCENT, wrap=True)
        self.tabs = QTabWidget()
        self.tabs.setObjectName("results")
        self.tabs.setDocumentMode(True)
        for name in ("series", "dynamics", "structure", "quality", "instrument", "particle", "table"):
            self.tabs.addTab(getattr(self, name), name.capitalize())
        self.tabs.currentChanged.connect(lambda _: self._plot())
        self._plot_timer = QTimer(self)  # the plots follow the slices a moment later: both at once would be a stall
        self._plot_timer.setSingleShot(True)
        self._plot_timer.setInterval(90)
        self._plot_timer.timeout.connect(self._plot)
        view = self.view
        above = view.tools, self.summary, row(self.verdict, self.mend, grow=self.verdict), self.notes
        centre = column(*above, view.views, view.foot, grow=view.views, spacing=4)
        self.tabs.setUsesScrollButtons(False)
        side = column(self.place, self.region, self.tabs, grow=self.tabs)
        self.panels = Panels(self.stacks, holder(centre), holder(side), (28, 62))
        self.setLayout(row(self.panels))

    def keys(self) -> dict[str, Callable[[], object]]:
        view = self.view
        return {
            **{layer.key: view.layers[layer].click for layer in Layer},
            **{key: partial(view.slices.step, planes) for key, planes in (("PgUp", -1), ("PgDown", 1))},
            **{key: partial(self.stacks.step, stacks) for key, stacks in (("P", -1), ("N", 1))},
            **{key: partial(view.zoom, factor) for key, factor in (("+", 1.5), ("=", 1.5), ("-", 1 / 1.5))},
            "0": view.fit,
            "V": view.in_3d.click,
            "S": view.overlay.click,
            "H": view.hide_fluid.click,
            "T": view.tracks.click,
            "L": view.player.button.click,
        }

    def refresh(self) -> None:
        state = self._results.state
        tracked = self._workbench.tracks.state
        structured = self._workbench.structure.state
        before = self._shown
        self.stacks.refresh()
        self.instrument.refresh()
        if state is before and tracked is self._tracked and structured is self._structured:
            return
        news = state.stacks is not before.stacks or state.selected != before.selected
        news |= state.review is not before.review or tracked is not self._tracked
        # While a night's stacks are measured one after another, a timer that starts anew would never run out.
        news |= structured is not self._structured and not self._plot_timer.isActive()
        self._shown = state
        self._structured = structured
        self._tracked = tracked
        if news:
            self._plot_timer.start()
        self.stacks.show_state(state)
        if state.question and state.question is not self._asked:
            self._asked = state.question
            FileQuestion(self, state.question).open()
        if state.particle is not before.particle:
            self.particle.show_particle(state.particle)
            self.table.mark(state.particle.row if state.particle else None)
        self.view.show_state(state, self._known)
        self.region.show_region(state.region)
        self.summary.say(*_summary(state))
        result = state.review.stack.result if state.review else None
        self.verdict.judge(result)
        remedy = advice(*result.findings).remedy if result and not state.analysing else None
        self._remedy = remedy or self._remedy
        self.mend.setVisible(bool(remedy))
        self.notes.say(" ".join(result.notes if result else ()))
        self.notes.setVisible(bool(self.notes.text()))

    def show_the_structure(self) -> None:
        self.tabs.setCurrentWidget(self.structure)
        self.view.colouring.display(Colouring.Q6_AVERAGED)

    @property
    def _tracks(self) -> TracksState:
        """Another session's must not pass for this one's."""
        return self._tracked if self._tracked.path == self._shown.path else TracksState()

    @property
    def _structure(self) -> StructureState:
        """Likewise; and another stack's must not pass for that of the one on show."""
        state = self._structured if self._structured.path == self._shown.path else StructureState()
        return state if state.review is self._shown.review else replace(state, measured=None, charts=())

    @property
    def _known(self) -> Known:
        review = self._shown.review
        tracked = self._tracked if self._tracked.review is review else TracksState()
        is_complete = tracked.review is review and self._structured.review is review
        return Known(tracked.distances, tracked.trails, self._structure.measured, is_complete)

    def _plot(self) -> None:
        state = self._shown
        tab = self.tabs.currentWidget()
        all_series = series_of(state.stacks)
        series = series_with(state.selected, all_series)
        self.place.say(f"Series: {series.name}" if series and all_series[1:] else "")
        self.place.setVisible(bool(self.place.text()))
        if tab is self.series:
            self.series.show_series(series, state.selected)
            self.series.show_structure(state.review)
        elif tab is self.dynamics:
            self.dynamics.show_state(self._tracks, series)
        elif tab is self.structure:
            self.structure.show_state(self._structure, self._tracks, series)
        elif tab is self.quality:
            self.quality.show_review(state.review, series)
        elif tab is self.instrument:
            self.instrument.show_review(state.review)
        elif tab is self.table:
            particles = self._tracks.tracks.particles.get(state.review.stack.index) if state.review else None
            self.table.show_review(state.review, particles, self._known.distances.get(Colouring.STEP))

    def _clicked(self, point: np.ndarray) -> None:
        if not (review := self._shown.review):
            return
        found = review.spheres.at(point)
        self.view.slices.move_to(point if found is None else review.spheres.centres[found])
        self._results.pick(found, review)
        if found is not None and self.tabs.currentWidget() is not self.table:
            self.tabs.setCurrentWidget(self.particle)

    def _go_to_row(self, found: int) -> None:
        if (review := self._shown.review) and review is self.table.review:
            self.view.slices.move_to(review.spheres.centres[found])
            self._results.pick(found, review)

    def _export(self) -> None:
        if session := self._shown.path:
            has_tracks = bool(self._tracks.tracks.msd_um2)
            ExportDialog(self, self._workbench.writing, session, self._shown.stacks, has_tracks, self.view.views).open()


def _summary(state: ResultsState) -> tuple[str, str]:
    """Of the stack on show, with its colour."""
    if not state.review:
        if state.working:
            return "Loading…", theme.DIM
        if state.refusal:
            return Text("Watching. ", state.refusal), theme.MILD
        if state.watching:
            return "Watching. No stack has arrived yet.", theme.DIM
        return (
            "Results appear here during a run. You can also open a session or a stack file, without a microscope.",
            theme.DIM,
        )
    stack = state.review.stack
    loading = "  Loading…" if state.working else ""
    if not (result := stack.result):
        fate = (
            "is being analysed…"
            if state.pending and stack.complete and not stack.saved_only
            else "has not been analysed."
        )
        return f"Stack {stack.index} {fate}{loading}", theme.DIM
    if result.error:
        return Text(f"Stack {stack.index}: ", result.error), theme.SERIOUS
    return f"Stack {stack.index}: {headline(replace(result, particles=len(state.review.table)))}{loading}", theme.TEXT
