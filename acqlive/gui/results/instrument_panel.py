"""What the spheres on show tell of the microscope: the error budget, the flaws, and the planes' shifts."""

from acqlive.calibration.from_spheres import check_same_objective, factor_from_spheres
from acqlive.control.base import Done
from acqlive.control.workbench import Workbench
from acqlive.errors import USER_ERRORS
from acqlive.gui.results.chart_view import ChartView
from acqlive.gui.widgets import theme
from acqlive.gui.widgets.dialogs import ask
from acqlive.gui.widgets.inputs import button
from acqlive.gui.widgets.layout import Figures, Label, SidePanel, box, column, row
from acqlive.remedies import Text, for_the_window
from acqlive.results.charts import shifts_chart
from acqlive.results.instrument_figures import (
    BUDGET_NAMES,
    INSTRUMENT_NAMES,
    budget_figures,
    instrument_figures,
    what_to_change,
)
from acqlive.results.review import Review
from acqlive_devices import MicroscopeError


class InstrumentPanel(SidePanel):
    def __init__(self, workbench: Workbench) -> None:
        super().__init__()
        self._workbench = workbench
        self._calibration = calibration = workbench.calibration
        results = workbench.results
        self._is_measured = False
        self._against_the_stack: str | None = None
        self.why_not = Label(colour=theme.DIM, wrap=True)
        self._finding: Done | None = None
        self.budget = Figures(BUDGET_NAMES)
        self.advice = Label(colour=theme.DIM, wrap=True)
        self.flaws = Figures(INSTRUMENT_NAMES)
        self.keep = button(
            "Save this axial factor…",
            lambda: setattr(self, "_finding", calibration.axial_from_spheres(results.state.path)),
            tip=(
                "Save it as a calibration, for later runs with this objective. Stacks with other findings are left out."
            ),
        )
        self.apply = button(
            "Analyse with this factor",
            results.analyse_with_axial_factor,
            tip="Analyse these stacks again, into a new folder, with the axial factor of the selected stack.",
        )
        self.chart = ChartView(120)
        shifts = box("Shift of each plane", column(self.chart))
        self.fill(
            column(
                box("Error budget", column(self.budget, self.advice, spacing=3)),
                box("The microscope", column(self.flaws, row(self.keep, self.apply), self.why_not, spacing=3)),
                shifts,
                grow=shifts,
                spacing=3,
            )
        )
        self.show_review(None)

    def refresh(self) -> None:
        """Once the factor of the whole session has been found, it is shown before it is saved."""
        why_not = (self._against_the_stack or self._against_the_microscope()) if self._is_measured else None
        self.keep.setEnabled(self._is_measured and not why_not)
        self.why_not.say(why_not or "")
        self.why_not.setVisible(bool(why_not))
        if not (self._finding and self._finding.done()):
            return
        self._finding = None
        if found := self._calibration.state.axial:
            text = " ".join([f"The axial factor is {found.record.factor}.", *map(for_the_window, found.record.notes)])
            ask(self, "Save this axial factor?", text, {"Save and use": self._calibration.save_axial}, "Cancel")

    def show_review(self, review: Review | None) -> None:
        result = review.stack.result if review else None
        quality = review.quality if review else None
        for figures, texts in ((self.budget, budget_figures(result)), (self.flaws, instrument_figures(result))):
            for name, text in texts.items():
                figures.say(name, text)
        self.advice.say(what_to_change(result) or "These values are measured only by the joint fit.")
        self._is_measured = bool(quality and quality.instrument and quality.instrument.axial_factor)
        self.apply.setEnabled(self._is_measured)
        self._against_the_stack = None
        try:
            if review and self._is_measured:
                factor_from_spheres([review.stack])
        except USER_ERRORS as error:
            self._against_the_stack = Text(error)
        self.refresh()
        self.chart.show_chart(shifts_chart(quality) if quality else None)

    def _against_the_microscope(self) -> str | None:
        state = self._workbench.microscope.state
        if not state.readout:
            return "To save the axial factor, first load the configuration of the microscope under Set up."
        if not state.activity.free:
            return f"The axial factor cannot be saved while {state.activity.value}."
        if not (objective := state.readout.optics.get("objective")):
            return "To save the axial factor, first name the objective under “Calibrate…”."
        try:
            check_same_objective(self._workbench.results.state.objective, objective)
        except MicroscopeError as error:
            return str(error)
        return None
