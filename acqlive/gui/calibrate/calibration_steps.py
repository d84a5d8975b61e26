"""Calibrate, on the left: the steps, from the slide to a saved pitch; the axial factor; and the stage's axes."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from PyQt6.QtWidgets import QLineEdit, QTabWidget

from acqlive.control.microscope_state import Activity
from acqlive.control.workbench import Workbench
from acqlive.gui.widgets import theme
from acqlive.gui.widgets.dialogs import choose_path
from acqlive.gui.widgets.inputs import Choice, Number, button, check_box
from acqlive.gui.widgets.layout import Label, SidePanel, box, column, form, holder, row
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
        self._aperture: float | None = None
        self.objective = QLineEdit()
        self.objective.setPlaceholderText("and zoom, such as 63x zoom 2")
        self.objective.editingFinished.connect(lambda: microscope.state_objective(self.objective.text()))
        self.stage = Choice({}, partial(microscope.set_preset, STAGE_GROUP))
        self._optics = form(("Objective", self.objective), (STAGE_GROUP, self.stage))

        self.period = Number("µm", 0.01, 100_000, 4, 1, self._restate)
        self.period.display(10)
        self.square = check_box("The pixels are square, as on a camera", self._restate)
        self.measure = button("Measure", self._measure, primary=True)
        self.from_file = button(
            "From a file…", lambda: choose_path(self, "Open a slide", self._measure_file, SLIDE_FILES)
        )
        self.add = button("Add it, turned by 90°", partial(self._measure, add=True))
        self.save = button("Save and use", control.save, primary=True)
        self.forget = button("Forget the saved pitch", partial(control.forget, "pitch"))
        first = _hint("Put a grid, a grating or a stage micrometer on the stage. Go live, and focus on it.")
        period = _hint("The period is from one line, tick or dot to the very next.")
        check = _hint("The orange lines have to lie on the slide's, one on each.")
        pitch = column(
            box("1  Focus on the slide", column(first)),
            box(
                "2  Measure",
                column(form(("Period", self.period)), period, self.square, row(self.measure, self.from_file), self.add),
            ),
            box("3  Check the fit", column(check, self.save)),
            self.forget,
            None,
        )

        def drop(_: object) -> None:
            control.drop_axial()

        self.gap = Number("µm", 0.5, 5000, 3, 1, drop)
        self.gap.display(10)
        self.scan = button(
            "Scan", lambda: control.axial_from_gap(self.gap.value(), workbench.run.state.request.step_um)
        )
        self.indices = [Number("", 1, 2, 4, 0.01, drop) for _ in range(2)] + [Number("", 0.05, 1.7, 3, 0.05, drop)]
        for field, usual in zip(self.indices, (1.518, 1.49, 1.4), strict=True):
            field.display(usual)
        self.model = Choice({model.capitalize(): model for model in IndexModel}, drop)
        self.compute = button(
            "Work it out", lambda: control.axial_from_indices(*self._index_values(), self.model.value())
        )
        self.save_axial = button("Save and use", control.save_axial, primary=True)
        self.forget_axial = button("Forget the saved factor", partial(control.forget, "axial"))
        gap = _hint("Fill a gap or step with your solvent. Mark one end to either side of it, with F7 and F8.")
        names = ("Immersion index", "Sample index", "Aperture (NA)")
        axial = column(
            box("Measure it", column(gap, form(("Height", self.gap)), self.scan)),
            box(
                "Or else, from the indices",
                column(form(*zip(names, self.indices, strict=True), ("Model", self.model)), self.compute),
            ),
            box("Check the factor", column(self.save_axial)),
            self.forget_axial,
            None,
        )
        self.measure_stage = button("Move and measure", control.measure_stage, primary=True)
        why = _hint("Joining tiles needs to know how the XY stage's axes lie against the camera's.")
        how = _hint(
            "Focus on a sample that stands still. The stage moves by up to a fifth of the field along each axis, and "
            "then back. Eight frames are taken."
        )
        stage = column(box("Test moves", column(why, how, self.measure_stage)), None)
        self.tabs = QTabWidget()
        self.tabs.setDocumentMode(True)
        self.tabs.addTab(holder(pitch), "Pixel pitch")
        self.tabs.addTab(holder(axial), "Axial factor")
        self.tabs.addTab(holder(stage), "Stage")
        self.back = button("Back to Set up", leave)
        self.fill(column(self.back, self._optics, self.tabs, grow=self.tabs))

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
        self.forget.setEnabled(bool(free and scale and scale.pitch))
        self.forget_axial.setEnabled(bool(free and scale and scale.axial))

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
