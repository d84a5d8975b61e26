"""Acquire, on the left: what to scan, and where to keep it."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from PyQt6.QtWidgets import QLineEdit, QPlainTextEdit

from acqlive.control.microscope import MicroscopeControl
from acqlive.control.microscope_state import End
from acqlive.control.run import RunControl
from acqlive.gui.widgets import theme
from acqlive.gui.widgets.analysis_dialog import ParticlesDialog
from acqlive.gui.widgets.dialogs import choose_path
from acqlive.gui.widgets.inputs import Choice, Number, OptionalNumber, button, check_box
from acqlive.gui.widgets.knob_field import fit_to_knob
from acqlive.gui.widgets.layout import Label, SidePanel, box, column, form, row
from acqlive.gui.widgets.run_fields import diameter_field, step_field
from acqlive.gui.widgets.setting_fields import choices_of
from acqlive.gui.widgets.settings_form import in_brief
from acqlive_analysis.settings import OPTIONS
from acqlive_devices import Reading, Role, ScanOrder

ORDERS = {order.replace("-", " ").capitalize(): order for order in ScanOrder}


class PlanForm(SidePanel):
    def __init__(self, microscope: MicroscopeControl, run: RunControl) -> None:
        super().__init__()
        self._microscope = microscope
        self._run = run
        self.ends = {end: OptionalNumber("µm", "not marked", partial(microscope.set_end, end)) for end in End}
        self.marks = {
            end: button("Mark", partial(microscope.mark, end), key) for end, key in zip(End, ("F7", "F8"), strict=True)
        }
        self.go_to = {end: button("Go", partial(self._go_to, end), tip="Move the focus there") for end in End}
        self.step = step_field(run)
        self.order = Choice(ORDERS, lambda order: run.edit(order=order))
        self.order.setToolTip("From deep to shallow, bleaching offsets the loss of light with depth.")
        self.stacks = Number("", 1, 1_000_000, 0, 1, lambda stacks: run.edit(stacks=int(stacks)))
        self.interval = Number("s", 0, 1e6, 2, 1, lambda interval: run.edit(interval_s=interval))
        self.interval.setToolTip("From the start of one stack to the start of the next.")
        ends = [
            (end.name.capitalize(), row(self.ends[end], self.marks[end], self.go_to[end], spacing=4)) for end in End
        ]
        series = row(self.stacks, "every", self.interval)
        scan = box("Scan", form(*ends, ("Step", self.step), ("Order", self.order), ("Stacks", series)))

        self.ramp = Choice({}, run.choose_ramp)
        self._ramped: Reading | None = None
        self.ramp_ends = {name: Number("", 0, 1, 0, 1, partial(self._edit_ramp, name)) for name in ("shallow", "deep")}
        self._ramp_form = form(
            ("Ramp", self.ramp), *((f"At {name} end", field) for name, field in self.ramp_ends.items())
        )

        self.diameter = diameter_field(run)
        self.dark = check_box("Dark", lambda dark: run.edit_settings(dark=dark))
        self.method = Choice(choices_of(OPTIONS["method"]), lambda method: run.edit_settings(method=method))
        self.undistort = check_box("Remove the measured distortion", run.choose_undistort)
        self.undistort.setToolTip("From coordinates and ellipsoids. It needs a calibration that fills the field.")
        self.more = button(
            "More…",
            lambda: ParticlesDialog(self, run, run.results).open(),
            tip="Mixtures, shells, detectors, and a suggestion for the diameter",
        )
        self.brief = Label(colour=theme.DIM, wrap=True)
        usual = form(
            ("Diameter", row(self.diameter, self.dark, grow=self.diameter)),
            ("Method", row(self.method, self.more, grow=self.method)),
        )
        sample = box("Particles", column(usual, self.brief, self.undistort))

        self.folder = QLineEdit()
        self.note = QPlainTextEdit()
        self.folder.textEdited.connect(lambda folder: run.edit(folder=folder))
        self.note.setPlaceholderText("A note on the sample, kept with the session")
        self.note.setTabChangesFocus(True)
        self.note.setMinimumHeight(2 * self.fontMetrics().lineSpacing())
        self.note.textChanged.connect(lambda: run.edit(note=self.note.toPlainText()))
        browse = button("…", lambda: choose_path(self, "Where to make the session's folder", self._browsed))
        session = box("Session folder", column(row(self.folder, browse), self.note))
        self._boxes = scan, box("Light against depth", self._ramp_form), sample, session
        self.fill(column(*self._boxes, spacing=4, grow=session))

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
        self.stacks.display(request.stacks)
        self.interval.display(request.interval_s)
        self.diameter.display(request.settings.diameters[0])
        self.brief.say(brief := in_brief(request.settings))
        self.brief.setVisible(brief.removesuffix(", dark") != f"{request.settings.diameters[0]:g} µm")
        self.dark.setChecked(request.settings.dark)
        self.method.display(request.settings.method)
        self.undistort.setEnabled(state.knows_distortion)
        self.undistort.setChecked(request.undistort and state.knows_distortion)
        if self.folder.text() != request.folder:
            self.folder.setText(request.folder)
        self._show_ramp(dict(state.readout.readings) if state.readout else {})

    def _show_ramp(self, readings: dict[Role, Reading]) -> None:
        ramp = self._run.state.request.ramp
        roles = [role for role in (Role.LASER, Role.GAIN) if role in readings]
        self.ramp.offer({"None": None} | {role.words.capitalize(): role for role in roles})
        self.ramp.display(ramp.role if ramp else None)
        reading = replace(readings[ramp.role], value=0) if ramp and ramp.role in readings else None
        for name, field in self.ramp_ends.items():
            self._ramp_form.setRowVisible(field, bool(reading))
            if reading and reading != self._ramped:
                fit_to_knob(field, reading)
            if reading:
                field.display(getattr(ramp, name))
        self._ramped = reading

    def _edit_ramp(self, name: str, value: float) -> None:
        if ramp := self._run.state.request.ramp:
            self._run.edit(ramp=replace(ramp, **{name: value}))  # type: ignore[arg-type]

    def _go_to(self, end: End) -> None:
        if (position := getattr(self._microscope.state, end)) is not None:
            self._microscope.go_to(position)

    def _browsed(self, parent: str) -> None:
        self._run.edit(folder=str(Path(parent) / Path(self.folder.text()).name))
