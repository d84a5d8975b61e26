"""Say which device property is the laser power, the gain and so on, how the light is switched, and the stage driven."""

from PyQt6.QtWidgets import QGridLayout, QLineEdit, QWidget

from acqlive.control.microscope import MicroscopeControl
from acqlive.control.microscope_state import MicroscopeState
from acqlive.gui.widgets import theme
from acqlive.gui.widgets.dialogs import FormDialog
from acqlive.gui.widgets.inputs import Choice
from acqlive.gui.widgets.layout import Label, box, column, form, row
from acqlive.gui.widgets.numbers import Number, OptionalNumber
from acqlive_devices import FocusLock, Knob, Role, Sequencing, ShutterUse
from acqlive_devices.light_setup import LightSetup
from acqlive_devices.stage import LONGEST_RUN_UP_UM, LONGEST_SETTLING_S, run_up_for

DIRECTIONS = {"A larger position is deeper": 1, "A smaller position is deeper": -1}
SEQUENCES = {
    "Only after a successful rehearsal": Sequencing.AUTO,
    "Whenever the stage supports it": Sequencing.ON,
    "Never: step from plane to plane": Sequencing.OFF,
}
FOCUS_LOCKS = {
    "Do not start a run": FocusLock.REFUSE,
    "Leave it on (the scan does not affect it)": FocusLock.KEEP,
    "Switch it off during each stack": FocusLock.SUSPEND,
}
SHUTTER_USES = {
    "As in the configuration": None,
    "Open it for imaging": ShutterUse.IMAGING,
    "Keep it closed (it controls light)": ShutterUse.CLOSED,
    "Ignore it (it controls no light)": ShutterUse.UNTOUCHED,
}
WATCHED = (Role.OBJECTIVE, Role.ZOOM)
EXPLANATION = (
    "acqlive first guesses these roles from the names of the devices. It never sets a value outside your limits, but "
    "one of your presets may do so. Objective and zoom are only read, to detect when the pixel pitch changes. Your "
    "choices are saved for this configuration."
)


class _Line:
    def __init__(self, options: dict[str, tuple[str, str] | None], knob: Knob | None) -> None:
        self.unit = QLineEdit(knob.unit if knob else "")
        self.lowest, self.highest = (OptionalNumber("", "automatic") for _ in range(2))
        self.property = Choice(options, lambda _: self._forget())
        self.property.setMinimumContentsLength(30)
        self.property.setMaxVisibleItems(20)
        self.property.display((knob.device, knob.name) if knob else None)
        self.lowest.display(knob.lowest if knob else None)
        self.highest.display(knob.highest if knob else None)
        self._was = self.property.value()

    def _forget(self) -> None:
        """One property's unit and limits mean nothing for another."""
        if self.property.value() != self._was:
            self._was = self.property.value()
            for field in (self.unit, self.lowest, self.highest):
                field.clear()

    def knob(self) -> Knob | None:
        if not (where := self.property.value()):
            return None
        return Knob(where[0], where[1], self.unit.text().strip(), self.lowest.value(), self.highest.value())


class _LightFields:
    def __init__(self, state: MicroscopeState) -> None:
        assert state.readout
        self.was = state.readout.light_setup
        self.shutters = {label: Choice(SHUTTER_USES) for label in state.light.shutters}
        for label, choice in self.shutters.items():
            choice.setMinimumContentsLength(24)
            choice.display(self.was.shutters.get(label))
        presets = [(group, name) for group, each in state.readout.presets.items() for name in each.names]
        self.dark_preset = Choice({"None": None} | {": ".join(preset): preset for preset in presets})
        self.dark_preset.display(self.was.dark_preset)
        self.dark_preset.setToolTip("If presets switch your lasers, choose the preset that switches them all off.")
        self.form = form(*self.shutters.items(), ("Dark preset", self.dark_preset))

    def value(self) -> LightSetup:
        uses = {label: choice.value() for label, choice in self.shutters.items() if choice.value()}
        return LightSetup(uses, self.dark_preset.value())


class RolesDialog(FormDialog):
    def __init__(self, parent: QWidget, control: MicroscopeControl) -> None:
        super().__init__(parent, "Roles")
        self._control = control
        state = control.state
        assert state.readout
        self.lines = {}
        for role in Role:
            likely = [(knob.device, knob.name) for knob in state.readout.doubtful_roles.get(role, ())]
            options = {f"{device}: {name}": (device, name) for device, name in (*likely, *state.properties)}
            self.lines[role] = _Line({"None": None} | options, state.readout.roles.get(role))
        grid = QGridLayout()
        for index, title in enumerate(("Device property", "Unit", "Lowest", "Highest"), 1):
            grid.addWidget(Label(title, theme.DIM), 0, index)
        for index, (role, line) in enumerate(self.lines.items(), 1):
            grid.addWidget(Label(role.words.capitalize()), index, 0)
            grid.addWidget(line.property, index, 1)
            for place, field in enumerate(() if role in WATCHED else (line.unit, line.lowest, line.highest), 2):
                field.setFixedWidth(90)
                grid.addWidget(field, index, place)
        self._direction_was = state.readout.focus_direction
        self.direction = Choice(DIRECTIONS)
        self.direction.setPlaceholderText("Not known yet")
        self.direction.display(self._direction_was)
        self._setup_was = state.readout.stage_setup
        self.sequence = Choice(SEQUENCES)
        self.sequence.display(self._setup_was.sequence)
        self.sequence.setToolTip("In a hardware sequence the camera's trigger moves the stage, which needs a cable.")
        self.settle = Number("ms", 0, 1e3 * LONGEST_SETTLING_S, 0, 5)
        self.settle.display(1e3 * self._setup_was.settle_s)
        self.settle.setToolTip("The time to wait after each z step.")
        self.sequence.setMinimumContentsLength(32)
        self.run_up = Number("µm", 0, LONGEST_RUN_UP_UM, 2, 0.1)
        self.run_up.display(self._setup_was.run_up_um)
        self.run_up.setToolTip("The focus approaches the first plane from this distance, to remove backlash.")
        backlash_um = self._setup_was.backlash_um
        advised = f"{run_up_for(backlash_um):g} µm is advised" if backlash_um else ""
        self.focus_lock = Choice(FOCUS_LOCKS)
        self.focus_lock.display(self._setup_was.focus_lock)
        self.focus_lock.setToolTip("For the last two choices, the focus lock and the scan must use different drives.")
        stage = form(
            ("Direction", self.direction),
            ("Hardware sequence", self.sequence),
            ("Settling time", self.settle),
            ("Run-up", row(self.run_up, advised, grow=self.run_up)),
            ("If a focus lock is on", self.focus_lock),
        )
        self.light = _LightFields(state)
        explanation = Label(EXPLANATION, theme.DIM, wrap=True)
        self.fill(
            column(grid, row(box("Focus stage", stage), box("Shutters", self.light.form)), explanation, spacing=12),
            "Apply",
        )

    def carry_out(self) -> None:
        self._control.assign_roles({role: line.knob() for role, line in self.lines.items()})
        if (direction := self.direction.value()) and direction != self._direction_was:
            self._control.state_focus_direction(direction)
        chosen = {"sequence": self.sequence.value(), "settle_s": self.settle.value() / 1e3}
        chosen |= {"run_up_um": self.run_up.value(), "focus_lock": self.focus_lock.value()}
        if changes := {name: value for name, value in chosen.items() if value != getattr(self._setup_was, name)}:
            self._control.set_up_stage(**changes)
        if (light := self.light.value()) != self.light.was:
            self._control.set_up_light(light)
