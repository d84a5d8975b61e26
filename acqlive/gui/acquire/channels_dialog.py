"""The channels of the next run. Each is a preset, with its own exposure, focus offset, ramp and analysis."""

from collections.abc import Callable
from dataclasses import replace

from PyQt6.QtWidgets import QGroupBox, QWidget

from acqlive.control.request import ChannelRequest
from acqlive.control.results import ResultsControl
from acqlive.control.workbench import Workbench
from acqlive.gui.acquire.ramp_fields import RampFields
from acqlive.gui.widgets import theme
from acqlive.gui.widgets.analysis_dialog import ParticlesDialog
from acqlive.gui.widgets.dialogs import FormDialog
from acqlive.gui.widgets.inputs import Choice, button, check_box
from acqlive.gui.widgets.layout import Label, SidePanel, column, form, row
from acqlive.gui.widgets.numbers import Number, OptionalNumber
from acqlive.gui.widgets.settings_form import in_brief
from acqlive_analysis import LocateSettings
from acqlive_devices import Knob, Ramp
from acqlive_devices.readout import Readout

EXPLANATION = (
    "At each position, one stack is taken in each channel, in this order. The shutter is closed while a preset is "
    "applied. With an empty list, the run uses the present settings of the microscope."
)


class ChannelFields(QGroupBox):
    def __init__(
        self,
        channel: ChannelRequest,
        usual: LocateSettings,
        readout: Readout | None,
        results: ResultsControl,
        remove: Callable[["ChannelFields"], object],
    ) -> None:
        super().__init__()
        self._channel = channel
        self._settings = channel.settings or usual
        own = channel.group, channel.preset
        self.preset = Choice({": ".join(each): each for each in (*_presets(readout), own)})
        self.preset.setMinimumContentsLength(18)
        self.preset.display(own)
        self.exposure = OptionalNumber("ms", "unchanged", positive=True)
        self.exposure.display(channel.exposure_ms)
        self.offset = Number("µm", -100, 100, 3, 0.1)
        self.offset.display(channel.z_offset_um)
        self.offset.setToolTip("This distance is added to every focus position of this channel.")
        self.ramp = RampFields(self._set_ramp)
        self.ramp.display(channel.ramp, readout)
        self.analyse = check_box("Analyse", lambda _: self._show_settings(), checked=bool(channel.settings))
        self.diameter = Number("µm", 0.05, 200, 3, 0.1)
        self.more = button("More…", lambda: ParticlesDialog(self, self._present(), self._set_settings, results).open())
        self.brief = Label(colour=theme.DIM, wrap=True)
        self.remove = button("Remove", lambda: remove(self))
        imaging = form(("Preset", self.preset), ("Exposure", self.exposure), ("Focus offset", self.offset))
        particles = column(
            row(self.analyse, None, self.remove), row("Diameter", self.diameter, self.more), self.brief, None, spacing=4
        )
        layout = row(imaging, form(("Ramp", self.ramp)), particles, spacing=16)
        for place in range(3):
            layout.setStretch(place, 1)
        layout.setContentsMargins(8, 8, 8, 8)
        self.setLayout(layout)
        self._set_settings(self._settings)

    def value(self) -> ChannelRequest:
        group, preset = self.preset.value()
        return replace(
            self._channel,
            group=group,
            preset=preset,
            settings=self._present() if self.analyse.isChecked() else None,
            exposure_ms=self.exposure.value(),
            z_offset_um=self.offset.value(),
        )

    def _present(self) -> LocateSettings:
        return replace(self._settings, diameter=(self.diameter.value(), *self._settings.diameters[1:]))

    def _set_ramp(self, ramp: Ramp | None, knob: Knob | None) -> None:
        self._channel = replace(self._channel, ramp=ramp, ramp_knob=knob)

    def _set_settings(self, settings: LocateSettings) -> None:
        self._settings = settings
        self.diameter.setValue(settings.diameters[0])
        self._show_settings()

    def _show_settings(self) -> None:
        for widget in (self.diameter, self.more):
            widget.setEnabled(self.analyse.isChecked())
        besides = in_brief(self._settings).removeprefix(f"{self._settings.diameters[0]:g} µm").lstrip(", ")
        self.brief.say(besides if self.analyse.isChecked() else "The stacks of this channel are only saved.")


class ChannelsDialog(FormDialog):
    def __init__(self, parent: QWidget, workbench: Workbench) -> None:
        super().__init__(parent, "Channels")
        self._workbench = workbench
        self._readout = workbench.microscope.state.readout
        self.channels: list[ChannelFields] = []
        self._list = column()
        panel = SidePanel()
        panel.fill(column(self._list, None))
        self.add = button("Add a channel", self._add_next)
        self.add.setEnabled(bool(_presets(self._readout)))
        for channel in workbench.run.state.request.channels:
            self._add(channel)
        self.fill(column(Label(EXPLANATION, theme.DIM, wrap=True), panel, row(self.add, None), grow=panel), "Use")
        self.resize(900, 460)

    def carry_out(self) -> None:
        channels = tuple(fields.value() for fields in self.channels)
        names = [channel.preset for channel in channels]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"Two channels are named {twice[0]}. Choose another preset for one of them.")
        self._workbench.run.edit(channels=channels)

    def _add_next(self) -> None:
        """The next preset of the group in use; at first, of a group that is named like channels."""
        chosen = [fields.preset.value() for fields in self.channels]

        def rank(preset: tuple[str, str]) -> tuple[bool, ...]:
            in_use = any(preset[0] == group for group, _ in chosen)
            return preset in chosen, not in_use, "channel" not in preset[0].lower()

        group, name = min(_presets(self._readout), key=rank)
        self._add(ChannelRequest(group, name, self._workbench.run.state.request.settings))

    def _add(self, channel: ChannelRequest) -> None:
        usual = self._workbench.run.state.request.settings
        self.channels.append(ChannelFields(channel, usual, self._readout, self._workbench.results, self._remove))
        self._list.addWidget(self.channels[-1])

    def _remove(self, fields: ChannelFields) -> None:
        self.channels.remove(fields)
        fields.hide()
        fields.deleteLater()


def _presets(readout: Readout | None) -> list[tuple[str, str]]:
    return [(group, name) for group, each in readout.presets.items() for name in each.names] if readout else []
