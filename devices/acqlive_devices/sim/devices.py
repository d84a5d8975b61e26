"""The simulated confocal as devices in Micro-Manager's core."""

import time
from collections.abc import Callable, Iterator, Mapping
from itertools import count, cycle
from typing import Any

import numpy as np
from pymmcore_plus import FocusDirection
from pymmcore_plus.experimental.unicore import (
    Device,
    GenericDevice,
    ShutterDevice,
    SimpleCameraDevice,
    StageDevice,
    UniMMCore,
)

from acqlive_devices.roles import Knob, Role
from acqlive_devices.sim import simulation
from acqlive_devices.sim.confocal import SimulatedConfocal
from acqlive_devices.sim.slide import GAP, NO_SLIDE, TARGETS

ROLES = {
    Role.LASER: Knob("Laser", "Power", "%"),
    Role.GAIN: Knob("Camera", "Gain", "V"),
    Role.OFFSET: Knob("Camera", "Offset", "%"),
    Role.PINHOLE: Knob("Pinhole", "Diameter", "Airy units"),
    Role.OBJECTIVE: Knob("Objective", "Label"),
}
STAGE_GROUP = "On stage"
_MOUNTS = {
    "Sample": (NO_SLIDE, 0),
    "10 µm grid": ("Grid", 4),
    "10 µm dots": ("Dots", -12),
    "10 µm grating": ("Grating", 0.3),
    "10 µm grating turned": ("Grating", 89.6),
    "10 µm gap": (GAP, 0),
}


def _add_knob(device: Device, name: str, confocal: SimulatedConfocal, attribute: str, **bounds: Any) -> None:
    """Offer an attribute of the confocal as a device property."""
    kind = type(getattr(confocal, attribute))
    device.register_property(
        name,
        property_type=kind,
        getter=lambda _: getattr(confocal, attribute),
        setter=lambda _, value: setattr(confocal, attribute, kind(value)),
        **bounds,
    )


class Focus(StageDevice):
    """A piezo stage. During a hardware sequence it steps at each of the camera's triggers."""

    def __init__(self, confocal: SimulatedConfocal) -> None:
        super().__init__()
        self._confocal = confocal
        self._loaded: tuple[float, ...] = ()
        self._armed: Iterator[float] | None = None

    def set_position_um(self, val: float) -> None:
        if self._confocal.is_due("stage"):
            raise RuntimeError("the stage does not answer")
        self._confocal.position_um = float(val)

    def get_position_um(self) -> float:
        return self._confocal.position_um

    def get_focus_direction(self) -> FocusDirection:
        return FocusDirection(self._confocal.simulation.focus_direction)

    def get_sequence_max_length(self) -> int:
        return 4096 if self._confocal.simulation.sequenceable else 0

    def send_sequence(self, sequence: tuple[float, ...]) -> None:
        self._loaded = sequence

    def start_sequence(self) -> None:
        self._armed = cycle(self._loaded)

    def stop_sequence(self) -> None:
        self._armed = None

    def trigger(self) -> None:
        if armed := self._armed:
            self.set_position_um(next(armed))

    def home(self) -> None:
        self.set_position_um(0.0)

    def stop(self) -> None:
        self.stop_sequence()

    def set_origin(self) -> None:
        raise NotImplementedError("The simulated stage has its origin fixed at the cover slip.")


class Shutter(ShutterDevice):
    """The laser's shutter."""

    def __init__(self, confocal: SimulatedConfocal) -> None:
        super().__init__()
        self._confocal = confocal

    def get_open(self) -> bool:
        return self._confocal.shutter_open

    def set_open(self, open: bool) -> None:
        self._confocal.shutter_open = bool(open)


class Camera(SimpleCameraDevice):
    """The scan head and its photomultiplier. A frame takes at least its exposure."""

    def __init__(self, confocal: SimulatedConfocal, focus: Focus) -> None:
        self._confocal = confocal
        self._focus = focus
        super().__init__()
        _add_knob(self, "Gain", confocal, "gain_v", limits=(300, 1100))
        _add_knob(self, "Offset", confocal, "offset_percent", limits=(-25, 25))
        _add_knob(self, "BitDepth", confocal, "bit_depth", allowed_values=(8, 10, 12, 14, 16))

    def set_property_value(self, prop_name: str, value: Any) -> None:
        # Micro-Manager's values are often text, which the check of allowed values does not convert.
        super().set_property_value(prop_name, int(value) if prop_name == "BitDepth" else value)

    def get_exposure(self) -> float:
        return self._confocal.exposure_ms

    def set_exposure(self, exposure: float) -> None:
        if not 0 < float(exposure) <= 60_000:
            raise ValueError(f"The exposure must be above 0 and at most 60000 ms, not {exposure}.")
        self._confocal.exposure_ms = float(exposure)

    def sensor_shape(self) -> tuple[int, int]:
        return self._confocal.simulation.pixels

    def dtype(self) -> type[np.unsignedinteger]:
        return self._confocal.dtype

    def start_sequence(self, n: int | None, get_buffer: Callable) -> Iterator[Mapping]:
        frames = super().start_sequence(n, get_buffer)
        for _ in count() if n is None else range(n):
            if self._confocal.is_due("drop"):
                self.snap(np.empty(self.sensor_shape(), self.dtype()))  # it is scanned, and never arrives
            else:
                yield next(frames)

    def snap(self, buffer: np.ndarray) -> Mapping:
        if self._confocal.is_due("hang"):
            time.sleep(simulation.HANG_S)
        done = time.perf_counter() + self._confocal.exposure_ms / 1000
        self._focus.trigger()
        buffer[:] = self._confocal.frame()
        time.sleep(max(done - time.perf_counter(), 0))
        return {}


def load_simulator(confocal: SimulatedConfocal) -> UniMMCore:
    """A core whose devices are the parts of `confocal`."""
    focus = Focus(confocal)
    laser = GenericDevice()
    pinhole = GenericDevice()
    objective = GenericDevice()
    _add_knob(laser, "Power", confocal, "laser_percent", limits=(0, 100))
    _add_knob(pinhole, "Diameter", confocal, "pinhole_airy", limits=(0.3, 4))
    slide = GenericDevice()
    _add_knob(slide, "Target", confocal, "slide", allowed_values=TARGETS)
    _add_knob(slide, "Size", confocal, "slide_size_um", limits=(0.1, 1000))
    _add_knob(slide, "Rotation", confocal, "slide_rotation_deg", limits=(-180, 180))
    lens = f"NA {confocal.simulation.numerical_aperture:g} oil"
    objective.register_property("Label", default_value=lens, is_read_only=True)
    devices = {"Camera": Camera(confocal, focus), "Focus": focus, "Shutter": Shutter(confocal)}
    core = UniMMCore(mm_path=".")  # no adapters are needed, so none is looked for
    for label, device in (
        devices | {"Laser": laser, "Pinhole": pinhole, "Objective": objective, "Slide": slide}
    ).items():
        core.loadPyDevice(label, device)
    core.initializeAllDevices()
    core.setCameraDevice("Camera")
    core.setFocusDevice("Focus")
    core.setShutterDevice("Shutter")
    for preset, (power, pinhole_airy) in {"Gentle": (8, 1.5), "Standard": (20, 1), "Sharp": (40, 0.7)}.items():
        core.defineConfig("Light", preset, "Laser", "Power", str(float(power)))
        core.defineConfig("Light", preset, "Pinhole", "Diameter", str(float(pinhole_airy)))
    for preset, (target, rotation_deg) in _MOUNTS.items():
        core.defineConfig(STAGE_GROUP, preset, "Slide", "Target", target)
        core.defineConfig(STAGE_GROUP, preset, "Slide", "Rotation", str(float(rotation_deg)))
    core.definePixelSizeConfig("Simulated", "Objective", "Label", lens)
    core.setPixelSizeUm("Simulated", confocal.simulation.pitch_um)
    return core
