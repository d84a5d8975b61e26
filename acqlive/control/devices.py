"""What is done by hand at the microscope, beside focusing: device properties, the XY stage, and saving a frame."""

from dataclasses import dataclass
from pathlib import Path

from acqlive.control.base import Control, Done, finished
from acqlive.control.messages import Messages
from acqlive.control.microscope import MicroscopeControl
from acqlive.control.preview import Preview
from acqlive.files.stack_writer import write_frame
from acqlive_devices import MicroscopeError, xy_stage
from acqlive_devices.errors import SilentDeviceError
from acqlive_devices.microscope import Microscope
from acqlive_devices.properties import DeviceProperty, read_properties, set_property


@dataclass(frozen=True)
class DevicesState:
    properties: tuple[DeviceProperty, ...] = ()
    """As they were when last asked for."""
    complaint: str = ""
    """Why the last change of one was refused."""


class DevicesControl(Control[DevicesState]):
    def __init__(self, messages: Messages, microscope: MicroscopeControl) -> None:
        super().__init__(DevicesState(), messages)
        self._microscope = microscope
        self._stepping = finished()

    def read_properties(self) -> Done:
        def job(microscope: Microscope) -> None:
            self._update(properties=tuple(read_properties(microscope)))

        return self._microscope.request(job, brief=False)

    def set_property(self, device: str, name: str, value: str) -> Done:
        """All are read again, as one can change another."""

        def job(microscope: Microscope) -> None:
            try:
                set_property(microscope, device, name, value)
            except SilentDeviceError:
                raise
            except MicroscopeError as error:
                self._update(complaint=str(error))

        self._update(complaint="")
        self._microscope.reconfigure(job)
        return self.read_properties()

    def step_xy(self, x_um: float, y_um: float) -> Done:
        """While the stage moves, further steps are dropped, not queued."""
        if self._stepping.done():
            self._stepping = self._microscope.request(lambda scope: xy_stage.step(scope.core, x_um, y_um), brief=False)
        return self._stepping

    def save_frame(self, preview: Preview, path: Path) -> Done:
        """With its grey levels as they were recorded. The user has agreed to replace a file of that name."""
        state = self._microscope.state
        pitches = (state.scale.pitch_y_um, state.scale.pitch_x_um) if state.scale else None
        if state.given_pitch_um:
            pitches = (state.given_pitch_um, state.given_pitch_um)

        def job() -> None:
            write_frame(path, preview.frame, pitches, preview.histogram.top.bit_length(), preview.settings)
            self.messages.tell(f"Wrote {path}")

        return self._submit(job)
