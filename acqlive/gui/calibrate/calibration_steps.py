"""Calibrate, on the left: the steps, from the slide to a saved pitch; the axial factor; and the stage's axes."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from PyQt6.QtWidgets import QLineEdit, QTabWidget

from acqlive.calibration.lookup import why_suspect
from acqlive.control.microscope_state import Activity
from acqlive.control.workbench import Workbench
from acqlive.gui.calibrate.saved_calibrations import SavedCalibrations, in_words
from acqlive.gui.widgets import theme
from acqlive.gui.widgets.dialogs import ask, choose_path
from acqlive.gui.widgets.inputs import Choice, button, check_box
from acqlive.gui.widgets.layout import Label, SidePanel, box, column, form, holder, row
from acqlive.gui.widgets.numbers import Number
from acqlive_analysis.calibration.index_model import IndexModel
from acqlive_devices import Role
from acqlive_devices.sim.loading import STAGE_GROUP

KINDS = ("pitch", "axial", "stage")
SLIDE_FILES = "Images (*.tif *.tiff *.png *.jpg *.jpeg *.bmp)"


def _hint(text: str) -> Label:
    return Label(text, theme.DIM, wrap=True)


class CalibrationSteps(SidePanel):
    def __init__(self, workbench: Workbench, leave: Callable[[], object]) -> None:
        super().__init__()
        self._microscope, self._control = microscope, control = workbench.microscope, workbench.calibration
        self._workbench = workbench
        self._aperture: float | None = None
        self.objective = QLineEdit()
        self.objective.setPlaceholderText("with its zoom, as in 63x zoom 2")
        self.objective.editingFinished.connect(lambda: microscope.state_objective(self.objective.text()))
        self.stage = Choice({}, partial(microscope.set_preset, STAGE_GROUP))
        self._optics = form(("Objective", self.objective), (STAGE_GROUP, self.stage))

        self.period = Number("µm", 0.01, 100_000, 4, 1, self._restate)
        self.period.display(10)
        self.square = check_box("The pixels are square, as on a camera", self._restate)
        self.measure = button("Measure", self._measure, primary=True, uses=[self.period])
        self.from_file = button(
            "From a file…",
            lambda: choose_path(self, "Open a slide", self._measure_file, SLIDE_FILES),
            uses=[self.period],
        )
        self.add = button("Add an image, turned by 90°", partial(self._measure, add=True), uses=[self.period])
        self.save = button("Save and use", self._save, primary=True, uses=[self.period])
        self.saved = button("Saved calibrations…", self._show_saved, tip="Go back to an earlier calibration")
        self.forget = button("Stop using…", self._forget, tip="Stop using the calibration of the present optics")
        first = _hint("Put a grid, a grating or a stage micrometer on the stage. Press Live, and focus on it.")
        period = _hint("The period is the distance from one line, tick or dot to the next.")
        check = _hint("One orange line must lie on each line of the slide.")
        pitch = column(
            box("1  Focus on the slide", column(first)),
            box(
                "2  Measure",
                column(form(("Period", self.period)), period, self.square, row(self.measure, self.from_file), self.add),
            ),
            box("3  Check the fit", column(check, self.save)),
            None,
        )

        def drop(_: object) -> None:
            control.drop_axial()

        self.gap = Number("µm", 0.5, 5000, 3, 1, drop)
        self.gap.display(10)
        self.scan = button(
            "Scan",
            lambda: control.axial_from_gap(self.gap.value(), workbench.run.state.request.step_um),
            uses=[self.gap],
        )
        self.indices = [Number("", 1, 2, 4, 0.01, drop) for _ in range(2)] + [Number("", 0.05, 1.7, 3, 0.05, drop)]
        for field, usual in zip(self.indices, (1.518, 1.49, 1.4), strict=True):
            field.display(usual)
        self.model = Choice({model.capitalize(): model for model in IndexModel}, drop)
        self.compute = button(
            "Calculate",
            lambda: control.axial_from_indices(*self._index_values(), self.model.value()),
            uses=self.indices,
        )
        self.save_axial = button("Save and use", control.save_axial, primary=True, uses=[self.gap, *self.indices])
        gap = _hint(
            "Fill a gap or step with your solvent. "
            "Press F7 with the focus on its shallow side, and F8 on its deep side."
        )
        names = ("Immersion index", "Sample index", "Aperture (NA)")
        axial = column(
            box("Measure it in a gap", column(gap, form(("Height", self.gap)), self.scan)),
            box(
                "Or calculate it from the refractive indices",
                column(form(*zip(names, self.indices, strict=True), ("Model", self.model)), self.compute),
            ),
            box("Check the factor", column(self.save_axial)),
            None,
        )
        self.measure_stage = button("Move and measure", control.measure_stage, primary=True)
        why = _hint("To join tiles, acqlive needs the angle between the XY stage and the camera.")
        how = _hint(
            "Focus on a sample at rest. The stage moves by up to a fifth of the field along each axis, and "
            "then back. Eight frames are taken."
        )
        stage = column(box("Test moves", column(why, how, self.measure_stage)), None)
        self.tabs = QTabWidget()
        self.tabs.setDocumentMode(True)
        self.tabs.addTab(holder(pitch), "Pixel pitch")
        self.tabs.addTab(holder(axial), "Axial factor")
        self.tabs.addTab(holder(stage), "Stage")
        self.back = button("Back to Set up", leave)
        self.fill(column(self.back, self._optics, self.tabs, row(self.saved, self.forget), grow=self.tabs))

    @property
    def kind(self) -> str:
        """Of the calibration on show."""
        return KINDS[self.tabs.currentIndex()]

    def turn_to(self, kind: str) -> None:
        self.tabs.setCurrentIndex(KINDS.index(kind))

    def refresh(self) -> None:
        state = self._microscope.state
        calibration = self._control.state
        readout = state.readout
        free = state.activity.free
        scale = state.scale
        self._optics.setRowVisible(self.objective, bool(readout and Role.OBJECTIVE not in readout.roles))
        mounts = readout.presets.get(STAGE_GROUP) if readout else None
        self._optics.setRowVisible(self.stage, bool(mounts))
        if mounts:
            self.stage.offer({name: name for name in mounts.names})
            self.stage.display(mounts.current)
        if not self.objective.hasFocus():
            self.objective.setText(readout.optics.get("objective", "") if readout else "")
        if readout and readout.numerical_aperture and readout.numerical_aperture != self._aperture:
            self._aperture = readout.numerical_aperture
            self.indices[2].display(self._aperture)
        for widget in (self.objective, self.stage, self.measure, self.scan, self.compute):
            widget.setEnabled(free)
        record = calibration.measured.record if calibration.measured else None
        self.from_file.setEnabled(free or state.activity is Activity.UNLOADED)
        self.add.setEnabled(free and record is not None and record.skew_deg is None)
        self.save.setEnabled(bool(free and record and record.complete and record.setting and not calibration.saved))
        self.save_axial.setEnabled(bool(free and calibration.axial and not calibration.axial_saved))
        self.measure_stage.setEnabled(bool(free and readout and readout.xy_stage))
        self.saved.setEnabled(free and self.kind != "stage")
        self.forget.setEnabled(bool(self.saved.isEnabled() and getattr(scale, self.kind, None)))

    def _save(self) -> None:
        measured = self._control.state.measured
        scale = self._microscope.state.scale
        if measured and (doubt := why_suspect(measured.record, scale.pitch if scale else None)):
            ask(self, "Save this pixel pitch?", doubt, {"Save and use anyway": self._control.save}, "Cancel")
        else:
            self._control.save()

    def _show_saved(self) -> None:
        SavedCalibrations(self, self._workbench, self.kind).open()

    def _forget(self) -> None:
        if not (record := getattr(self._microscope.state.scale, self.kind, None)):
            return
        instead = "Micro-Manager's pixel size" if self.kind == "pitch" else "an axial factor of 1"
        text = (
            f"This calibration is in use:\n{in_words(record)}\n\nWithout a calibration, runs use {instead}. "
            "No calibration is deleted, so you can choose it again later."
        )
        answers: dict[str, Callable[[], object]] = {
            "Use an earlier one…": self._show_saved,
            "Use no calibration": partial(self._control.forget, self.kind),
        }
        ask(self, "Stop using this calibration?", text, answers, "Cancel")

    def _index_values(self) -> tuple[float, float, float]:
        immersion, sample, aperture = (field.value() for field in self.indices)
        return immersion, sample, aperture

    def _restate(self, _: object) -> None:
        self._control.restate(self.period.value(), self.square.isChecked())

    def _measure(self, add: bool = False) -> None:
        self._control.measure(self.period.value(), self.square.isChecked(), add)

    def _measure_file(self, path: str) -> None:
        """It completes the last image if that gave only one pitch."""
        last = self._control.state.measured
        self._control.measure(
            self.period.value(), self.square.isChecked(), bool(last and not last.record.complete), Path(path)
        )
