"""The fields of the next run that both Set up and Acquire show."""

from PyQt6.QtWidgets import QCheckBox

from acqlive.control.run import RunControl
from acqlive.gui.widgets.inputs import check_box
from acqlive.gui.widgets.numbers import Number


def diameter_field(run: RunControl) -> Number:
    """That of the first species."""

    def edited(diameter: float) -> None:
        run.edit_settings(diameter=(diameter, *run.state.request.settings.diameters[1:]))

    return Number("µm", 0.05, 200, 3, 0.1, edited)


def step_field(run: RunControl) -> Number:
    return Number("µm", 0.005, 100, 4, 0.01, lambda step: run.edit(step_um=step))


def dark_field(run: RunControl) -> QCheckBox:
    field = check_box("Dark", lambda dark: run.edit_settings(dark=dark))
    field.setToolTip("Tick this if the particles are dark, in a dyed solvent.")
    return field
