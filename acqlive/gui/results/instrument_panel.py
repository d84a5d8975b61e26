"""What the spheres on show tell of the microscope: the error budget, the flaws, and the planes' shifts."""

from acqlive.control.base import Done
from acqlive.control.calibration import CalibrationControl
from acqlive.control.results import ResultsControl
from acqlive.gui.results.chart_view import ChartView
from acqlive.gui.widgets import theme
from acqlive.gui.widgets.dialogs import ask
from acqlive.gui.widgets.inputs import button
from acqlive.gui.widgets.layout import Figures, Label, SidePanel, box, column, row
from acqlive.remedies import for_the_window
from acqlive.results.charts import shifts_chart
from acqlive.results.instrument_figures import (
    BUDGET_NAMES,
    INSTRUMENT_NAMES,
    budget_figures,
    instrument_figures,
    what_to_change,
)
from acqlive.results.review import Review
from acqlive_analysis.quality.instrument_findings import against_calibrating


class InstrumentPanel(SidePanel):
    def __init__(self, results: ResultsControl, calibration: CalibrationControl) -> None:
        super().__init__()
        self._calibration = calibration
        self._finding: Done | None = None
        self.budget = Figures(BUDGET_NAMES)
        self.advice = Label(colour=theme.DIM, wrap=True)
        self.flaws = Figures(INSTRUMENT_NAMES)
        self.keep = button(
            "Keep the factor…",
            lambda: setattr(self, "_finding", calibration.axial_from_spheres(results.state.path)),
            tip="As a calibration, for later runs with this objective. Only stacks without other faults count",
        )
        self.apply = button(
            "Analyse with it",
            results.analyse_with_axial_factor,
            tip="Analyse these stacks again, into a new folder, with the z step that the one on show has measured",
        )
        self.chart = ChartView(120)
        shifts = box("Planes' shifts", column(self.chart))
        self.fill(
            column(
                box("Error budget", column(self.budget, self.advice, spacing=3)),
                box("The microscope", column(self.flaws, row(self.keep, self.apply), spacing=3)),
                shifts,
                grow=shifts,
                spacing=3,
            )
        )
        self.show_review(None)

    def refresh(self) -> None:
        """Once the factor of the whole session has been found, it is shown before it is saved."""
        if not (self._finding and self._finding.done()):
            return
        self._finding = None
        if found := self._calibration.state.axial:
            text = " ".join([f"The axial factor is {found.record.factor}.", *map(for_the_window, found.record.notes)])
            ask(self, "Keep this axial factor?", text, {"Save and use": self._calibration.save_axial}, "Cancel")

    def show_review(self, review: Review | None) -> None:
        result = review.stack.result if review else None
        quality = review.quality if review else None
        for figures, texts in ((self.budget, budget_figures(result)), (self.flaws, instrument_figures(result))):
            for name, text in texts.items():
                figures.say(name, text)
        self.advice.say(what_to_change(result) or "Only the joint fit measures these.")
        is_measured = bool(quality and quality.instrument and quality.instrument.axial_factor)
        self.apply.setEnabled(is_measured)
        in_doubt = result and quality and against_calibrating(result.findings, quality.evidence)
        self.keep.setEnabled(is_measured and not in_doubt)
        self.chart.show_chart(shifts_chart(quality) if quality else None)
