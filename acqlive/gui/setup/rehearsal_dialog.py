"""Ask before a rehearsal, and show its answers as they come."""

from PyQt6.QtCore import Qt, QTimer
from PyQt6.QtWidgets import QDialog, QGridLayout, QWidget

from acqlive.control.rehearsal import RehearsalControl
from acqlive.gui.widgets import theme
from acqlive.gui.widgets.inputs import button
from acqlive.gui.widgets.layout import Label, SidePanel, column, row
from acqlive.runs.checks import Check, Health
from acqlive.runs.rehearsal import WHAT_IT_DOES

COLOURS = {Health.OK: theme.GOOD, Health.NOTE: theme.MILD, Health.FAULT: theme.SERIOUS}
REFRESH_MS = 100


class RehearsalDialog(QDialog):
    """It leaves the window usable, so that the user can focus first. Closing it stops the rehearsal."""

    def __init__(self, parent: QWidget, control: RehearsalControl) -> None:
        super().__init__(parent)
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.setWindowTitle("Rehearsal")
        self._control = control
        self._before = control.state
        self._shown: tuple[Check, ...] = ()
        self._grid = QGridLayout()
        self._grid.setColumnStretch(2, 1)
        self._grid.setHorizontalSpacing(14)
        answers = SidePanel()
        answers.fill(column(self._grid, None))
        self.status = Label(colour=theme.DIM, wrap=True)
        self.status.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.start = button("Rehearse", control.start, primary=True)
        self.leave = button("Close", self.close)
        layout = column(
            Label(WHAT_IT_DOES, wrap=True), answers, self.status, row(None, self.start, self.leave), grow=answers
        )
        layout.setContentsMargins(12, 12, 12, 12)
        self.setLayout(layout)
        self.resize(760, 460)
        self.finished.connect(lambda _: control.stop())
        timer = QTimer(self)
        timer.timeout.connect(self.refresh)
        timer.start(REFRESH_MS)

    def refresh(self) -> None:
        state = self._control.state
        if state is self._before:  # perhaps of another configuration
            return
        self.start.setEnabled(not state.running)
        self.leave.setText("Stop" if state.running else "Close")
        written = f"The results are saved in {state.path}. If you ask for help, send that file." if state.path else ""
        self.status.say("Testing… The first analysis can take a minute or two." if state.running else written)
        if state.checks != self._shown:
            self._show(state.checks)

    def _show(self, checks: tuple[Check, ...]) -> None:
        self._shown = checks
        while (item := self._grid.takeAt(0)) and (label := item.widget()):
            label.hide()
            label.deleteLater()
        for line, check in enumerate(checks):
            cells = Label(check.health, COLOURS[check.health]), Label(check.subject), Label(check.text, wrap=True)
            for place, cell in enumerate(cells):
                cell.setAlignment(Qt.AlignmentFlag.AlignTop)
                self._grid.addWidget(cell, line, place)
