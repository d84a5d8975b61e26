"""What the window has to ask of a microscope: before a long move, and once after a configuration has loaded."""

from functools import partial

from PyQt6.QtWidgets import QApplication, QWidget

from acqlive.control.microscope_state import Activity
from acqlive.control.workbench import Workbench
from acqlive.gui.setup.properties_dialog import PropertiesDialog
from acqlive.gui.setup.rehearsal_dialog import RehearsalDialog
from acqlive.gui.setup.roles_dialog import DIRECTIONS, RolesDialog
from acqlive.gui.widgets.dialogs import ask
from acqlive_devices.readout import Readout


class Questions:
    """One at a time, and each once for each load."""

    def __init__(self, window: QWidget, workbench: Workbench) -> None:
        self._window = window
        self._workbench = workbench
        self._microscope = workbench.microscope
        self._asked: set[str] = set()

    def rehearse(self) -> None:
        self._asked.add("rehearsal")
        if not any(dialog.isVisible() for dialog in self._window.findChildren(RehearsalDialog)):
            RehearsalDialog(self._window, self._workbench.rehearsal).show()

    def browse_properties(self) -> None:
        if not any(dialog.isVisible() for dialog in self._window.findChildren(PropertiesDialog)):
            PropertiesDialog(self._window, self._workbench.devices, self._microscope).show()

    def refresh(self) -> None:
        state = self._microscope.state
        if not (readout := state.readout) or state.activity is Activity.LOADING:
            self._asked.clear()
        elif move := state.long_move:
            self._microscope.forget_long_move()
            text = f"{move.text} Make sure that the objective cannot touch the slide."
            ask(self._window, "Make this long move?", text, {"Move": move.go_ahead}, "Cancel")
        elif not state.activity.free or QApplication.activeModalWidget():
            return
        elif not readout.focus_direction and self._is_new(f"direction of {readout.focus_stage}"):
            self._ask_direction(readout)
        elif readout.doubtful_roles and self._is_new("roles"):
            self._ask_roles(readout)
        elif state.light.unexplained and self._is_new(f"shutters {state.light.unexplained}"):
            text = f"These shutters are open, and acqlive does not close them: {', '.join(state.light.unexplained)}."
            ask(self._window, "Which shutters control light?", text, {"Choose…": self._choose_roles}, "Later")
        elif state.unrehearsed and readout.focus_direction and self._is_new("rehearsal"):
            text = (
                "This configuration is new to acqlive. "
                "A short rehearsal tests the camera, the shutter and the focus stage."
            )
            ask(self._window, "Rehearse first?", text, {"Rehearse…": self.rehearse}, "Later")

    def _is_new(self, question: str) -> bool:
        new = question not in self._asked
        self._asked.add(question)
        return new

    def _ask_direction(self, readout: Readout) -> None:
        text = (
            f"The focus stage {readout.focus_stage} does not report which "
            "way leads deeper into the sample, away from the "
            "cover slip. acqlive moves nothing until it knows. "
            "Your answer is saved, and you can change it under “Roles…”."
        )
        answers = {label: partial(self._microscope.state_focus_direction, sign) for label, sign in DIRECTIONS.items()}
        ask(self._window, "Which way is deeper?", text, answers, "Later")

    def _ask_roles(self, readout: Readout) -> None:
        doubts = [
            f"The {role.words} could be any of:" + "".join(f"\n    {knob}" for knob in knobs)
            for role, knobs in readout.doubtful_roles.items()
        ]
        text = "\n\n".join([*doubts, "acqlive changes none of them until you have chosen."])
        ask(self._window, "Which device is which?", text, {"Choose…": self._choose_roles}, "Later")

    def _choose_roles(self) -> None:
        RolesDialog(self._window, self._microscope).open()
