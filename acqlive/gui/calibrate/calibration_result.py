"""Calibrate, on the right: what the slide says, its maps, and what is in use."""

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import QRectF

from acqlive.control.calibration import CalibrationControl, CalibrationState
from acqlive.control.microscope import MicroscopeControl
from acqlive.gui.widgets import theme
from acqlive.gui.widgets.amounts import NONE
from acqlive.gui.widgets.layout import Figures, Label, SidePanel, box, column, row
from acqlive.gui.widgets.plots import ColourKey, Map

NAMES = ("Pitch along x", "Pitch along y", "Rotation", "Skew", "Across the field")
DIVERGING = pg.ColorMap([0, 0.5, 1], ["#3f9bff", "#2a2d32", "#ff6a3d"])


class CalibrationResult(SidePanel):
    def __init__(self, microscope: MicroscopeControl, control: CalibrationControl) -> None:
        super().__init__()
        self._microscope = microscope
        self._control = control
        self._shown = CalibrationState()
        self.figures = Figures(NAMES)
        self.notes = Label(colour=theme.MILD, wrap=True)
        self.in_use = Label(wrap=True)
        self.maps = {axis: Map(f"along {axis}", DIVERGING) for axis in "xy"}
        self.key = ColourKey(DIVERGING)
        maps = column(*self.maps.values(), row(None, self.key, None))
        self._maps = box("The pitch across the field", maps)
        measured = box("This slide", column(self.figures, self.notes))
        self.fill(column(measured, self._maps, box("In use", column(self.in_use)), grow=self._maps))
        self.key.hide()

    def refresh(self) -> None:
        state = self._microscope.state
        if state.given_pitch_um:
            self.in_use.say(f"The pitch that you gave: {state.given_pitch_um:g} µm.")
        elif scale := state.scale:
            self.in_use.say(f"x {scale.pitch_x_um:.6g} µm, y {scale.pitch_y_um:.6g} µm. {scale.describe()}")
        else:
            self.in_use.say("No pitch is known for these optics.")
        if self._control.state.measured is self._shown.measured:
            return
        self._shown = self._control.state
        measured = self._shown.measured
        figures = measured.record.figures() if measured else {}
        for name in NAMES:
            self.figures.say(name, figures.get(name, NONE))
        self.notes.say("\n".join(measured.record.notes) if measured else "")
        maps, reach = measured.pitch.deviations() if measured else ({}, 1.0)
        height, width = measured.images[0].shape if measured else (1, 1)
        for axis, view in self.maps.items():
            view.show_values(maps.get(axis, np.full((1, 1), np.nan)), (-reach, reach), QRectF(0, 0, width, height))
        self.key.say(f"-{reach:g} %", f"+{reach:g} %")
        self.key.setVisible(bool(maps))
