"""Under the image: the live switch, and the focus."""

from PyQt6.QtWidgets import QWidget

from acqlive.control.microscope import MicroscopeControl
from acqlive.control.microscope_state import Activity
from acqlive.gui.widgets.amounts import NONE
from acqlive.gui.widgets.inputs import Number, button, with_key
from acqlive.gui.widgets.layout import Label, column, row


class FocusStrip(QWidget):
    def __init__(self, control: MicroscopeControl) -> None:
        super().__init__()
        self._control = control
        self.live = button("Live", self._toggle_live, "F2", "Opens the shutter. Stopping closes it.", primary=True)
        self.live.setMinimumWidth(self.fontMetrics().horizontalAdvance(with_key("Stop live", "F2")) + 26)
        self.position = Label()
        self.position.setStyleSheet("font-weight: bold")
        self.position.setMinimumWidth(self.fontMetrics().horizontalAdvance("-00000.00 µm") + 12)
        self.shallower = button("Shallower", lambda: control.step_focus(-self.step.value()), "PgUp")
        self.deeper = button("Deeper", lambda: control.step_focus(self.step.value()), "PgDown")
        self.step = Number("µm", 0.01, 100, 2, 0.1)
        self.step.display(0.5)
        self.lowest = Number("µm", -1e6, 1e6, 2, 1, lambda low: control.set_limits(low, control.state.limits_um[1]))
        self.highest = Number("µm", -1e6, 1e6, 2, 1, lambda high: control.set_limits(control.state.limits_um[0], high))
        for limit in (self.lowest, self.highest):
            limit.setMinimumWidth(self.fontMetrics().horizontalAdvance("-00000 µm") + 32)
            limit.setToolTip("acqlive moves the focus between these two stage positions only.")
        self.setLayout(
            column(
                row(self.live, None, "Focus", self.position, self.shallower, self.deeper),
                row(None, "Step", self.step, "  Focus limits", self.lowest, "to", self.highest),
                spacing=4,
            )
        )

    def refresh(self) -> None:
        state = self._control.state
        self.setEnabled(state.activity.free)
        self.live.setText(with_key("Stop live" if state.activity is Activity.LIVE else "Live", "F2"))
        known = state.position_um is not None and state.activity is not Activity.SCANNING
        self.position.say(f"{state.position_um:.2f} µm" if known else NONE)
        self.lowest.display(state.limits_um[0])
        self.highest.display(state.limits_um[1])

    def _toggle_live(self) -> None:
        (self._control.light_off if self._control.state.activity is Activity.LIVE else self._control.go_live)()
