"""Calibrate, on the right: what the slide says, the axial factor, or the stage's axes; and what is in use."""

from collections.abc import Callable

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import QRectF

from acqlive.calibration.calibrating import MeasuredAxial
from acqlive.calibration.lookup import why_suspect
from acqlive.calibration.records import StageCalibration
from acqlive.control.calibration import CalibrationControl, CalibrationState
from acqlive.control.microscope import MicroscopeControl
from acqlive.gui.widgets import theme
from acqlive.gui.widgets.amounts import NONE
from acqlive.gui.widgets.image_keys import ColourKey, Map
from acqlive.gui.widgets.layout import Figures, Label, SidePanel, box, column, row
from acqlive.gui.widgets.plots import Plot
from acqlive.remedies import for_the_window

NAMES = ("Period", "Pitch along x", "Pitch along y", "Rotation", "Skew", "Across the field")
DIVERGING = pg.ColorMap([0, 0.5, 1], ["#3f9bff", "#2a2d32", "#ff6a3d"])


class CalibrationResult(SidePanel):
    def __init__(self, microscope: MicroscopeControl, control: CalibrationControl, kind: Callable[[], str]) -> None:
        super().__init__()
        self._microscope = microscope
        self._control = control
        self._kind = kind
        self._shown = CalibrationState()
        self._axial_shown: MeasuredAxial | None = None
        self.figures = Figures(NAMES)
        self.notes = Label(colour=theme.MILD, wrap=True)
        self.in_use = Label(wrap=True)
        self.maps = {axis: Map(f"along {axis}", DIVERGING) for axis in "xy"}
        self.key = ColourKey(DIVERGING)
        maps = column(*self.maps.values(), row(None, self.key, None))
        self._maps = box("Variation of the pixel pitch across the field", maps)
        self._slide = box("This slide", column(self.figures, self.notes))
        self.factor = Label(wrap=True)
        self._profile = Plot("Stage travel (µm)", "Mean grey level", 140)
        self.profile = self._profile.plot(pen=pg.mkPen(theme.ACCENT, width=2))
        self._axial = box("This axial factor", column(self.factor, self._profile, None))
        self.stage = Label(wrap=True)
        self._stage = box("Axes of the XY stage", column(self.stage, None))
        layout = column(self._slide, self._maps, self._axial, self._stage, box("In use", column(self.in_use)))
        for place in (1, 2, 3):
            layout.setStretch(place, 1)
        self.fill(layout)
        self.key.hide()

    def refresh(self) -> None:
        state = self._microscope.state
        if state.given_pitch_um:
            self.in_use.say(f"The pixel pitch that you typed: {state.given_pitch_um:g} µm.")
        elif scale := state.scale:
            self.in_use.say(f"x {scale.pitch_x_um:.6g} µm, y {scale.pitch_y_um:.6g} µm. {scale.describe()}")
        else:
            self.in_use.say("No pixel pitch is known for these optics.")
        parts = {self._slide: "pitch", self._maps: "pitch", self._axial: "axial", self._stage: "stage"}
        for part, kind in parts.items():
            part.setVisible(kind == self._kind())
        self._show_stage(state.scale.stage if state.scale else None)
        self._show_axial(self._control.state)
        if self._control.state.measured is not self._shown.measured:
            self._show_slide()

    def _show_stage(self, record: StageCalibration | None) -> None:
        if not record:
            self.stage.say("The axes have not been measured for this camera.", theme.DIM)
            return
        figures = [f"{name}: {text}" for name, text in record.figures().items()]
        self.stage.say("\n".join([*figures, *record.notes, f"Measured on {record.day}, and in use."]), theme.TEXT)

    def _show_axial(self, state: CalibrationState) -> None:
        found = state.axial
        self._profile.setVisible(bool(found and found.voxels is not None))
        if not found:
            self.factor.say("Scan a gap, or calculate the factor from the refractive indices.", theme.DIM)
            return
        fate = "It is saved." if state.axial_saved else "It is not saved yet."
        self.factor.say(
            "\n\n".join([f"{found.record.factor}.", *map(for_the_window, found.record.notes), fate]), theme.TEXT
        )
        if found is not self._axial_shown and found.voxels is not None:
            levels = found.voxels[:, :: 1 + found.voxels.shape[1] // 64].mean(axis=(1, 2))
            self.profile.setData(found.record.given["step_um"] * np.arange(len(levels)), levels)
        self._axial_shown = found

    def _show_slide(self) -> None:
        self._shown = self._control.state
        measured = self._shown.measured
        figures = {"Period": f"{measured.record.period_um:g} µm", **measured.record.figures()} if measured else {}
        for name in NAMES:
            self.figures.say(name, figures.get(name, NONE))
        is_good = measured and measured.record.complete and not why_suspect(measured.record)
        self.notes.say("\n".join(measured.record.notes) if measured else "", theme.DIM if is_good else theme.MILD)
        maps, reach = measured.pitch.deviations() if measured else ({}, 1.0)
        height, width = measured.images[0].shape if measured else (1, 1)
        for axis, view in self.maps.items():
            view.show_values(maps.get(axis, np.full((1, 1), np.nan)), (-reach, reach), QRectF(0, 0, width, height))
        self.key.say(f"-{reach:g} %", f"+{reach:g} %")
        self.key.setVisible(bool(maps))
