"""The field for one role: a number within its limits, or a list, as the device has it."""

import math
from collections.abc import Callable
from dataclasses import replace

from PyQt6.QtWidgets import QWidget

from acqlive.gui.widgets import theme
from acqlive.gui.widgets.amounts import round_length
from acqlive.gui.widgets.inputs import Choice
from acqlive.gui.widgets.layout import Label, row
from acqlive.gui.widgets.numbers import Number
from acqlive_devices import Reading

UNKNOWN_UNIT = "a.u."


def fit_to_knob(field: Number, reading: Reading) -> None:
    """Give a field the knob's unit and limits, and steps of about a hundredth of its range."""
    step = round_length((reading.highest - reading.lowest) / 60) if reading.bounded else 1.0
    decimals = 0 if reading.integer else max(2 - math.floor(math.log10(step)), 2)
    low = max(reading.lowest, -1e9)
    high = min(reading.highest, 1e9)
    field.configure(reading.unit or UNKNOWN_UNIT, low, high, decimals, max(step, reading.integer))


class KnobField(QWidget):
    def __init__(self, turned: Callable[[float | str], object]) -> None:
        super().__init__()
        self._kind: Reading | None = None
        self.number = Number("", 0, 1, 0, 1, turned)
        self.choice = Choice({}, turned)
        self._text = Label(colour=theme.DIM)
        self.setLayout(row(self.number, self.choice, self._text))
        self.display(None)

    def display(self, reading: Reading | None) -> None:
        # A value that was set elsewhere may lie outside the user's limits, and must be shown as it is.
        if reading and not isinstance(reading.value, str):
            low = min(reading.lowest, reading.value)
            high = max(reading.highest, reading.value)
            reading = replace(reading, lowest=low, highest=high)
        listed = bool(reading and reading.choices)
        numeric = bool(reading and not listed and not isinstance(reading.value, str))
        self.choice.setVisible(listed)
        self.number.setVisible(numeric)
        self._text.setVisible(not listed and not numeric)
        if reading is None:
            self._text.say("no device")
        elif listed:
            values = [each if isinstance(reading.value, str) else float(each) for each in reading.choices]
            self.choice.offer({reading.amount(value): value for value in values})
            self.choice.display(reading.value)
        elif numeric:
            if (kind := replace(reading, value=0)) != self._kind:
                self._kind = kind
                fit_to_knob(self.number, reading)
            self.number.display(float(reading.value))
        else:
            self._text.say(str(reading.value))
