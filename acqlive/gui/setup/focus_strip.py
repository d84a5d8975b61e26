"""Under the image: the live switch and single frames, the focus, and the XY stage."""

from functools import partial
from pathlib import Path

from PyQt6.QtWidgets import QWidget

from acqlive.control.microscope_state import Activity
from acqlive.control.workbench import Workbench
from acqlive.gui.widgets import theme
from acqlive.gui.widgets.amounts import NONE
from acqlive.gui.widgets.dialogs import choose_new_file
from acqlive.gui.widgets.inputs import button, with_key
from acqlive.gui.widgets.layout import Label, column, holder, row
from acqlive.gui.widgets.numbers import Number, OptionalNumber, refusal_in
from acqlive_devices.xy_stage import LONGEST_STEP_UM

XY_STEPS = {"x−": (-1, 0), "x+": (1, 0), "y−": (0, -1), "y+": (0, 1)}


class FocusStrip(QWidget):
    def __init__(self, workbench: Workbench) -> None:
        super().__init__()
        self._workbench = workbench
        self._control = control = workbench.microscope
        width_of = self.fontMetrics().horizontalAdvance
        self.live = button(
            "Live",
            self._toggle_live,
            "F2",
            "Open the shutter and show the image. Press again to close it.",
            primary=True,
        )
        self.live.setMinimumWidth(width_of(with_key("Stop live", "F2")) + 26)
        self.snap = button("Snap", control.snap, tip="Take one frame. The shutter opens only for that frame.")
        self.save = button(
            "Save…", self._save, tip="Save this frame as OME-TIFF, with its time, position and settings."
        )

        self.position = Label()
        self.position.setStyleSheet("font-weight: bold")
        self.position.setMinimumWidth(width_of("-00000.00 µm") + 12)
        self.step = step = Number("µm", 0.01, 100, 2, 0.1)
        self.step.display(0.5)
        self.step.setAccessibleName("Focus step")
        self.target = OptionalNumber("µm", "z in µm")
        self.target.setFixedWidth(width_of("-00000.00 µm"))
        self.target.returnPressed.connect(self._go)
        self.go = button("Go", self._go, tip="Move the focus to this stage position")
        self.lowest = Number("µm", -1e6, 1e6, 2, 1, lambda low: control.set_limits(low, control.state.limits_um[1]))
        self.highest = Number("µm", -1e6, 1e6, 2, 1, lambda high: control.set_limits(control.state.limits_um[0], high))
        for limit in (self.lowest, self.highest):
            limit.setMinimumWidth(width_of("-00000 µm") + 32)
            limit.setAccessibleName("Focus limits")
            limit.setToolTip("acqlive moves the focus between these two stage positions only.")
        needed = step, self.lowest, self.highest
        self.shallower = button("Shallower", lambda: control.step_focus(-step.value()), "PgUp", uses=needed)
        self.deeper = button("Deeper", lambda: control.step_focus(step.value()), "PgDown", uses=needed)

        self.xy_position = Label(colour=theme.DIM)
        self.xy_step = Number("µm", 0.1, LONGEST_STEP_UM, 2, 5)
        self.xy_step.display(20)
        self.xy_step.setAccessibleName("XY step")
        self.xy_buttons = {
            name: button(
                name, partial(self._step_xy, *way), tip="One step along this axis of the XY stage", uses=[self.xy_step]
            )
            for name, way in XY_STEPS.items()
        }
        for widget in self.xy_buttons.values():
            widget.setFixedWidth(width_of("x+") + 20)
        self._xy = holder(row(self.xy_position, *self.xy_buttons.values(), self.xy_step, spacing=2))
        self._needing_devices = [
            *(self.live, self.snap, self.shallower, self.deeper, self.step),
            *(self.target, self.go, self.lowest, self.highest),
        ]
        self.setLayout(
            column(
                row(self.live, self.snap, self.save, None, self._xy, spacing=4),
                row("Focus", self.position, None, self.shallower, self.deeper, "by", self.step),
                row("Go to", self.target, self.go, None, "Focus limits", self.lowest, "to", self.highest),
                spacing=4,
            )
        )

    def refresh(self) -> None:
        state = self._control.state
        for widget in self._needing_devices:
            widget.setEnabled(state.activity.can_focus)
        self._xy.setEnabled(state.activity.free)
        self.save.setEnabled(self._control.preview is not None)
        self.live.setText(with_key("Stop live" if state.activity.is_live else "Live", "F2"))
        position_um = state.position_um
        xy_um = state.xy_um
        if state.activity is Activity.SCANNING:  # the scan alone may talk to the stages
            progress = self._workbench.run.state.progress
            position_um = progress.planes[-1].position_um if progress.planes else None
            xy_um = (progress.planes and progress.visit and progress.visit.xy_um) or xy_um
        self.position.say(NONE if position_um is None else f"{position_um:.2f} µm")
        self._xy.setVisible(state.xy_um is not None)
        self.xy_position.say("{:.0f}, {:.0f} µm ".format(*xy_um or (0, 0)))
        self.lowest.display(state.limits_um[0])
        self.highest.display(state.limits_um[1])

    def _toggle_live(self) -> None:
        (self._control.light_off if self._control.state.activity.is_live else self._control.go_live)()

    def _go(self) -> None:
        if refusal_in(self.lowest, self.highest):  # the limits in force are not those that the user sees
            return
        if (position_um := self.target.value()) is None:
            self._control.messages.warn(f"“{self.target.text()}” is not a position in µm, so the focus does not move.")
        else:
            self._control.go_to(position_um)

    def _step_xy(self, x: int, y: int) -> None:
        self._workbench.devices.step_xy(x * self.xy_step.value(), y * self.xy_step.value())

    def _save(self) -> None:
        """It is the frame of this moment, however long the choice of a name takes."""
        if preview := self._control.preview:
            save = self._workbench.devices.save_frame
            choose_new_file(self, "Save the frame", lambda path: save(preview, Path(path)), "frame.ome.tif")
