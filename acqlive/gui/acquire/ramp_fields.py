"""The fields of a ramp: which knob, and its values at the two ends of the stack."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from PyQt6.QtWidgets import QWidget

from acqlive.gui.widgets.inputs import Choice
from acqlive.gui.widgets.knob_field import fit_to_knob
from acqlive.gui.widgets.layout import column, form, holder
from acqlive.gui.widgets.numbers import Number
from acqlive_devices import Knob, Ramp, Reading, Role
from acqlive_devices.readout import Readout


class RampFields(QWidget):
    """`edited` gets the ramp, and the knob that its values were chosen for."""

    def __init__(self, edited: Callable[[Ramp | None, Knob | None], object]) -> None:
        super().__init__()
        self._edited = edited
        self._ramp: Ramp | None = None
        self._readout: Readout | None = None
        self._fitted: Reading | None = None
        self.role = Choice({}, self._choose)
        self.role.setToolTip("The laser power or the gain can rise with depth, to compensate for the loss of light.")
        self.ends = {name: Number("", 0, 1, 0, 1, partial(self._edit, name)) for name in ("shallow", "deep")}
        self._values = holder(form(*((f"At {name} end", field) for name, field in self.ends.items())))
        self.setLayout(column(self.role, self._values, spacing=4))

    def display(self, ramp: Ramp | None, readout: Readout | None) -> None:
        self._ramp = ramp
        self._readout = readout
        readings = readout.readings if readout else {}
        roles = [role for role in (Role.LASER, Role.GAIN) if role in readings]
        self.role.offer({"None": None} | {role.words.capitalize(): role for role in roles})
        self.role.display(ramp.role if ramp else None)
        reading = replace(readings[ramp.role], value=0) if ramp and ramp.role in readings else None
        self._values.setVisible(bool(reading))
        for name, field in self.ends.items() if reading else ():
            if reading and reading != self._fitted:
                fit_to_knob(field, reading)
            field.display(getattr(ramp, name))
        self._fitted = reading

    def _choose(self, role: Role | None) -> None:
        """It starts level, at the knob's present value: only the user raises the light."""
        now = self._readout.readings[role].value if self._readout and role else ""
        self._change(None if isinstance(now, str) or not role else Ramp(role, now, now))

    def _edit(self, name: str, value: float) -> None:
        if self._ramp:
            self._change(replace(self._ramp, **{name: value}))  # type: ignore[arg-type]

    def _change(self, ramp: Ramp | None) -> None:
        self.display(ramp, self._readout)
        self._edited(ramp, self._readout.roles[ramp.role] if ramp and self._readout else None)
