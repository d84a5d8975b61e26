"""The calibrations that were saved for the present optics, of which any can be used again."""

from PyQt6.QtCore import QTimer
from PyQt6.QtWidgets import QListWidget, QWidget

from acqlive.calibration.records import AxialCalibration, Calibration, PitchCalibration
from acqlive.control.workbench import Workbench
from acqlive.gui.widgets import theme
from acqlive.gui.widgets.dialogs import FormDialog
from acqlive.gui.widgets.layout import Label, column

REFRESH_MS = 100


class SavedCalibrations(FormDialog):
    """`kind` is "pitch" or "axial"."""

    def __init__(self, parent: QWidget, workbench: Workbench, kind: str) -> None:
        super().__init__(parent, "Saved calibrations")
        self._workbench = workbench
        self._kind = kind
        self._records: list[Calibration] = []
        self.list = QListWidget()
        self._about = Label("Reading the calibrations…", theme.DIM, wrap=True)
        self.fill(column(self._about, self.list, grow=self.list), "Use this one")
        self.resize(640, 300)
        self._listing = workbench.calibration.list_earlier()
        self._timer = QTimer(self)
        self._timer.timeout.connect(self._show)
        self._timer.start(REFRESH_MS)

    def carry_out(self) -> None:
        if not self.list.selectedItems():
            raise ValueError("Select a calibration in the list.")
        self._workbench.calibration.go_back_to(self._records[self.list.currentRow()])

    def _show(self) -> None:
        if not self._listing.done():
            return
        self._timer.stop()
        scale = self._workbench.microscope.state.scale
        in_use = getattr(scale, self._kind, None)
        for record in self._workbench.calibration.state.earlier:
            if record.kind == self._kind and (words := in_words(record)):
                self._records.append(record)
                self.list.addItem(words + "  (in use)" * bool(in_use and in_use.folder == record.folder))
        found = "These are valid for the present optics. None is ever deleted."
        self._about.say(found if self._records else "No calibration has been saved for the present optics.")


def in_words(record: Calibration) -> str | None:
    """None for one that no run can use."""
    when = f"{record.date.astimezone():%Y-%m-%d %H:%M}"
    if isinstance(record, PitchCalibration) and record.complete:
        pitches = f"x {record.pitch_x_um:.6g} µm, y {record.pitch_y_um:.6g} µm"
        return f"{when}: {pitches}, from a period of {record.period_um:g} µm"
    return f"{when}: {record.factor}" if isinstance(record, AxialCalibration) else None
