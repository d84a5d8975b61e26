"""Set up, on the left: the configuration, the light, the detector and the field."""

from collections.abc import Callable, Sequence
from functools import partial

from PyQt6.QtWidgets import QComboBox, QFormLayout

from acqlive.control.microscope import MicroscopeControl
from acqlive.control.microscope_state import Activity
from acqlive.gui.setup.live_view import LiveView
from acqlive.gui.setup.roles_dialog import RolesDialog
from acqlive.gui.widgets import theme
from acqlive.gui.widgets.dialogs import choose_path
from acqlive.gui.widgets.inputs import Choice, button
from acqlive.gui.widgets.knob_field import KnobField
from acqlive.gui.widgets.layout import Label, SidePanel, box, column, form, row
from acqlive.gui.widgets.numbers import Number, OptionalNumber
from acqlive_devices import Role
from acqlive_devices.readout import Readout
from acqlive_devices.sim.simulation import SAMPLES

BUILT_IN = ["sim", *(f"sim:{name}" for name in SAMPLES if name != "glass"), "demo"]
KNOBS = (Role.LASER, Role.PINHOLE, Role.GAIN, Role.OFFSET)


class DevicePanel(SidePanel):
    def __init__(
        self,
        control: MicroscopeControl,
        live_view: LiveView,
        recent_configs: Sequence[str],
        calibrate: Callable[[], object],
        rehearse: Callable[[], object],
        browse_properties: Callable[[], object],
    ) -> None:
        super().__init__()
        self._control = control
        self._live_view = live_view
        self.config = QComboBox()
        self.config.setEditable(True)
        self.config.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.config.addItems(dict.fromkeys([*recent_configs, *BUILT_IN]))
        self.config.setToolTip(
            "“sim” is a simulated confocal. “demo” is Micro-Manager's demo. For your microscope, choose its .cfg file."
        )
        self.load = button("Load", lambda: control.load(self.config.currentText().strip().strip('"')), primary=True)
        browse = button("Browse…", lambda: choose_path(self, "Configuration", self._browsed, "Configuration (*.cfg)"))
        self.roles = button(
            "Roles…",
            lambda: RolesDialog(self, control).open(),
            tip="Choose which device sets the laser power, the gain and so on, and which shutters control light",
        )
        self.rehearse = button("Rehearse…", rehearse, tip="Test the camera, the shutter, the stage and the detector")
        self.properties = button("Properties…", browse_properties, tip="See and change every device's properties")
        choosing = row(self.config, browse, self.load, grow=self.config)
        self._configuration = box("Configuration", column(choosing, row(self.roles, self.properties, self.rehearse)))

        self.knobs = {role: KnobField(partial(control.set_knob, role)) for role in KNOBS}
        self.exposure = Number("ms", 0.001, 600_000, 3, 5, control.set_exposure)
        self.bit_depth = Choice({}, control.state_bit_depth)
        self.bit_depth.setToolTip("The number of bits that the detector really uses. This does not change the camera.")
        self.auto_gain = button(
            "Set gain and offset",
            control.auto_gain,
            "F3",
            "Adjust both at the shallow end, with at most ten frames. The laser power does not change.",
            primary=True,
        )
        lines = [(role.words.capitalize(), field) for role, field in self.knobs.items()]
        self.shutters = Label(wrap=True)
        self._light_form = form(*lines[:2], ("Exposure", self.exposure), ("Shutters", self.shutters))
        light = box("Light", self._light_form)
        detector = box("Detector", column(form(*lines[2:], ("Bit depth", self.bit_depth)), self.auto_gain))

        self.pitch = OptionalNumber("µm", "", control.give_pitch, positive=True)
        self.field = Label()
        self.crop = button("Crop…", self._crop, tip="Drag the rectangle on the image, then apply it.")
        self.calibrate = button("Calibrate…", calibrate, tip="Measure the pixel pitch from a test slide (F9)")
        self.whole = button("Full field", self._uncrop)
        field = box(
            "Field",
            column(form(("Pixel pitch", self.pitch), ("Size", self.field)), row(self.crop, self.whole, self.calibrate)),
        )
        self.presets: dict[str, Choice] = {}
        self._preset_form: QFormLayout = form()
        self._preset_box = box("Presets", self._preset_form)
        self._needing_devices = [light, detector, field, self._preset_box, self.roles, self.properties, self.rehearse]
        self.fill(column(self._configuration, light, detector, field, self._preset_box, None, spacing=4))

    def refresh(self) -> None:
        state = self._control.state
        readout = state.readout
        self._configuration.setEnabled(state.activity.free or state.activity is Activity.UNLOADED)
        for part in self._needing_devices:
            part.setEnabled(state.activity.free)
        for role, field in self.knobs.items():
            field.display(readout.readings.get(role) if readout else None)
        self._show_presets(readout)
        shutters = [f"{label}: {'open' if is_open else 'closed'}" for label, is_open in state.light.shutters.items()]
        self._light_form.setRowVisible(self.shutters, len(shutters) > 1 or bool(state.light.unexplained))
        self.shutters.say("\n".join(shutters) if state.activity.free else "See the top of the window.")
        self.pitch.display(state.given_pitch_um)
        self.crop.setText("Apply" if self._live_view.crop.isVisible() else "Crop…")
        if not readout:
            return
        self.auto_gain.setEnabled(Role.GAIN in readout.roles)
        self.exposure.display(readout.exposure_ms)
        own = "From the camera" if readout.stated_bit_depth else f"{readout.bit_depth} bits, from the camera"
        self.bit_depth.offer({own: None} | {f"{bits} bits (0-{2**bits - 1})": bits for bits in range(8, 17)})
        self.bit_depth.display(readout.stated_bit_depth)
        source = "calibrated" if state.scale and state.scale.pitch else "as configured"
        self.pitch.setPlaceholderText(f"{state.scale.pitch_x_um:.5g} µm, {source}" if state.scale else "unknown, in µm")
        _, _, width, height = readout.roi
        down = state.given_pitch_um or (state.scale.pitch_y_um if state.scale else 0)
        extent = f"\n{width * state.pitch_um:.4g} x {height * down:.4g} µm" if state.pitch_um else ""
        self.field.say(f"{width} x {height} pixels{extent}", theme.TEXT)

    def _show_presets(self, readout: Readout | None) -> None:
        groups = readout.presets if readout else {}
        if groups.keys() != self.presets.keys():
            while self._preset_form.rowCount():
                self._preset_form.removeRow(0)
            self.presets = {group: Choice({}, partial(self._control.set_preset, group)) for group in groups}
            for group, choice in self.presets.items():
                self._preset_form.addRow(Label(group if len(group) < 19 else f"{group[:17]}…"), choice)
        self._preset_box.setVisible(bool(groups))
        for group, choice in self.presets.items():
            choice.offer({name: name for name in groups[group].names})
            choice.display(groups[group].current)

    def _browsed(self, path: str) -> None:
        self.config.setCurrentText(path)
        self._control.load(path)

    def _crop(self) -> None:
        if self._live_view.crop.isVisible() and (roi := self._live_view.end_crop()):
            self._control.set_roi(roi)
        elif not self._live_view.begin_crop():
            self._control.messages.warn("There is no image to crop. Press Live or Snap first.")

    def _uncrop(self) -> None:
        self._live_view.end_crop()
        self._control.set_roi(None)
