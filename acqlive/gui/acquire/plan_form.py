"""Acquire, on the left: what to scan, and where to keep it."""

from functools import partial
from pathlib import Path

from PyQt6.QtWidgets import QLineEdit, QPlainTextEdit, QSizePolicy

from acqlive.control.microscope_state import End
from acqlive.control.workbench import Workbench
from acqlive.gui.acquire.channels_dialog import ChannelsDialog
from acqlive.gui.acquire.hold_fields import HoldFields
from acqlive.gui.acquire.positions_dialog import PositionsDialog
from acqlive.gui.acquire.ramp_fields import RampFields
from acqlive.gui.acquire.schedule_fields import ScheduleFields
from acqlive.gui.widgets import theme
from acqlive.gui.widgets.analysis_dialog import ParticlesDialog
from acqlive.gui.widgets.dialogs import choose_path
from acqlive.gui.widgets.inputs import Choice, button, check_box
from acqlive.gui.widgets.layout import Label, SidePanel, box, column, form, holder, row
from acqlive.gui.widgets.numbers import OptionalNumber
from acqlive.gui.widgets.run_fields import dark_field, diameter_field, step_field
from acqlive.gui.widgets.setting_fields import choices_of
from acqlive.gui.widgets.settings_form import in_brief
from acqlive_analysis.quality.plain import counted
from acqlive_analysis.settings import OPTIONS
from acqlive_devices import ScanOrder

ORDERS = {order.replace("-", " ").capitalize(): order for order in ScanOrder}


class PlanForm(SidePanel):
    def __init__(self, workbench: Workbench) -> None:
        super().__init__()
        self._workbench = workbench
        self._microscope = microscope = workbench.microscope
        self._run = run = workbench.run
        self.ends = {end: OptionalNumber("µm", "not marked", partial(microscope.set_end, end)) for end in End}
        self.marks = {
            end: button("Mark", partial(microscope.mark, end), key) for end, key in zip(End, ("F7", "F8"), strict=True)
        }
        self.go_to = {end: button("Go", partial(self._go_to, end), tip="Move the focus there") for end in End}
        self.step = step_field(run)
        self.order = Choice(ORDERS, lambda order: run.edit(order=order))
        self.order.setToolTip("Deep to shallow is usually better: the dim, deep planes are taken before they bleach.")
        ends = [
            (end.name.capitalize(), row(self.ends[end], self.marks[end], self.go_to[end], spacing=4)) for end in End
        ]
        self.ramp = RampFields(lambda ramp, knob: run.edit(ramp=ramp, ramp_knob=knob))
        self._scan_form = form(*ends, ("Z step", self.step), ("Order", self.order), ("Ramp", self.ramp))
        scan = box("Stack", self._scan_form)

        self.schedule = ScheduleFields(run)
        self.hold = HoldFields(run)
        self.positions = button("", self._show_positions, tip="Mark several positions, or add a grid of tiles")
        self.channels = button(
            "", lambda: ChannelsDialog(self, workbench).open(), tip="Take a stack in each of several channels"
        )
        experiment = box(
            "Experiment", column(row(self.positions, self.channels), self.schedule.form, self.hold.layout, spacing=4)
        )

        self.diameter = diameter_field(run)
        self.dark = dark_field(run)
        self.method = Choice(choices_of(OPTIONS["method"]), lambda method: run.edit_settings(method=method))
        self.undistort = check_box("Remove the measured distortion", run.choose_undistort)
        self.undistort.setToolTip(
            "Correct the coordinates and the ellipsoids. This needs a calibration with a grid that fills the field."
        )
        self.more = button(
            "More…",
            lambda: ParticlesDialog(
                self, run.state.request.settings, lambda new: run.edit(settings=new), run.results
            ).open(),
            tip="Mixtures, shells, detectors, and a suggestion for the diameter",
        )
        self.brief = Label(colour=theme.DIM, wrap=True)
        usual = form(
            ("Diameter", row(self.diameter, self.dark, grow=self.diameter)),
            ("Method", row(self.method, self.more, grow=self.method)),
        )
        self._usual = holder(usual)
        sample = box("Particles", column(self._usual, self.brief, self.undistort))

        self.folder = QLineEdit()
        self.note = QPlainTextEdit()
        self.folder.textEdited.connect(lambda folder: run.edit(folder=folder))
        self.note.setPlaceholderText("A note on the sample. You can also write it during the run.")
        self.note.setTabChangesFocus(True)
        self.note.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Ignored)  # it takes what room is left
        self.note.setMinimumHeight(2 * self.fontMetrics().lineSpacing())
        self.note.textChanged.connect(lambda: run.edit_note(self.note.toPlainText()))
        browse = button("…", lambda: choose_path(self, "Choose where the session folder is made", self._browsed))
        where = holder(row(self.folder, browse))
        session = box("Session folder", column(where, self.note, grow=self.note))
        self._boxes = scan, experiment, sample, where
        self.fill(column(scan, experiment, sample, session, spacing=4, grow=session))

    def refresh(self) -> None:
        state = self._microscope.state
        request = self._run.state.request
        for part in self._boxes:
            part.setEnabled(not self._run.state.phase.holds_microscope)
        for end, field in self.ends.items():
            field.display(position := getattr(state, end))
            self.marks[end].setEnabled(state.activity.free)
            self.go_to[end].setEnabled(state.activity.free and position is not None)
        self.step.display(request.step_um)
        self.order.display(request.order)
        self.schedule.refresh()
        self.hold.refresh()
        self.positions.setText(f"{counted(len(state.positions), 'position') if state.positions else 'Positions'}…")
        self.positions.setEnabled(bool(state.readout and state.readout.xy_stage))
        self.channels.setText(f"{counted(len(request.channels), 'channel') if request.channels else 'Channels'}…")
        self.channels.setEnabled(bool(request.channels or (state.readout and state.readout.presets)))
        self._usual.setVisible(not request.channels)
        self._scan_form.setRowVisible(self.ramp, not request.channels)
        self.ramp.display(request.ramp, state.readout)
        self.diameter.display(request.settings.diameters[0])
        own = [
            f"{each.preset}: {in_brief(each.settings) if each.settings else 'not analysed'}"
            for each in request.channels
        ]
        self.brief.say(brief := "\n".join(own) or in_brief(request.settings))
        self.brief.setVisible(brief.removesuffix(", dark") != f"{request.settings.diameters[0]:g} µm")
        self.dark.setChecked(request.settings.dark)
        self.method.display(request.settings.method)
        self.undistort.setEnabled(state.knows_distortion)
        self.undistort.setChecked(request.undistort and state.knows_distortion)
        if self.folder.text() != request.folder:
            self.folder.setText(request.folder)

    def _show_positions(self) -> None:
        shown = [dialog for dialog in self.findChildren(PositionsDialog) if dialog.isVisible()]
        dialog = shown[0] if shown else PositionsDialog(self, self._workbench)
        dialog.show()
        dialog.raise_()

    def _go_to(self, end: End) -> None:
        if (position := getattr(self._microscope.state, end)) is not None:
            self._microscope.go_to(position)

    def _browsed(self, parent: str) -> None:
        self._run.edit(folder=str(Path(parent) / Path(self.folder.text()).name))
