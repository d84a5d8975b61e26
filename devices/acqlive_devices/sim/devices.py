"""The simulated confocal's stages, shutter and camera, as devices for Micro-Manager's core."""

import math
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
    XYStageDevice,
)

from acqlive_devices.sim import simulation
from acqlive_devices.sim.confocal import SimulatedConfocal

NOSEPIECE_UM = 3000.0


def add_knob(device: Device, name: str, confocal: SimulatedConfocal, attribute: str, **bounds: Any) -> None:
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
        self._motor_um = self._last_plain_move_um = confocal.position_um
        self._on_its_way: tuple[float, float] | None = None
        """Where to, and when it will be there."""

    def set_position_um(self, val: float) -> None:
        if self._confocal.is_due("stage"):
            raise RuntimeError("the stage does not answer")
        model = self._confocal.simulation
        lowest, highest = model.focus_range_um or (-math.inf, math.inf)
        position_um = min(max(float(val), lowest), highest)
        if not self._armed:
            self._last_plain_move_um = position_um
        self.catch_up()
        self._on_its_way = position_um, time.monotonic() + model.settling_s
        self.catch_up()

    def catch_up(self) -> None:
        """End the move in hand, if its time is over."""
        if (move := self._on_its_way) and time.monotonic() >= move[1]:
            confocal = self._confocal
            play_um = confocal.simulation.backlash_um / 2
            self._motor_um = move[0]
            confocal.position_um = min(max(confocal.position_um, move[0] - play_um), move[0] + play_um)
            self._on_its_way = None

    def get_position_um(self) -> float:
        self.catch_up()
        model = self._confocal.simulation
        if "open-loop" in model.quirks:
            return self._last_plain_move_um
        return self._motor_um if model.backlash_um else self._confocal.position_um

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
        confocal = self._confocal
        fallen_out = confocal.is_due("trigger") or confocal.has_struck("trigger")
        if (armed := self._armed) and not (fallen_out or "no-trigger-cable" in confocal.simulation.quirks):
            self.set_position_um(next(armed))
        self.catch_up()

    def home(self) -> None:
        self.set_position_um(0.0)

    def stop(self) -> None:
        self.stop_sequence()

    def set_origin(self) -> None:
        raise NotImplementedError("The simulated stage has its origin fixed at the cover slip.")


class Nosepiece(StageDevice):
    """A second focus drive, which stands at millimetres. It carries the piezo, but the image ignores it."""

    position_um = NOSEPIECE_UM

    def set_position_um(self, val: float) -> None:
        self.position_um = float(val)

    def get_position_um(self) -> float:
        return self.position_um

    def home(self) -> None:
        self.position_um = 0.0

    def stop(self) -> None:
        """It is never on its way."""

    def set_origin(self) -> None:
        self.position_um = 0.0


class XYStage(XYStageDevice):
    """It carries the sample. The slides stay where they are."""

    def __init__(self, confocal: SimulatedConfocal) -> None:
        super().__init__()
        self._confocal = confocal

    def set_position_um(self, x: float, y: float) -> None:
        if self._confocal.has_struck("xy-stage"):
            raise RuntimeError("the XY stage does not answer")
        self._confocal.xy_um = float(x), float(y)

    def get_position_um(self) -> tuple[float, float]:
        return self._confocal.xy_um

    def home(self) -> None:
        self.set_position_um(0, 0)

    def stop(self) -> None:
        """It is never on its way."""

    def set_origin_x(self) -> None:
        raise NotImplementedError("The simulated stage has its origin fixed.")

    set_origin_y = set_origin_x


class Filter(GenericDevice):
    """It chooses the dye that is excited and seen."""

    def __init__(self, confocal: SimulatedConfocal) -> None:
        super().__init__()

        def turn(_: Device, colour: str) -> None:
            if not confocal.has_struck("filter"):
                confocal.colour = colour

        colours = tuple(dict.fromkeys(confocal.simulation.colours))
        self.register_property("Colour", getter=lambda _: confocal.colour, setter=turn, allowed_values=colours)


class Shutter(ShutterDevice):
    """The laser's shutter."""

    def __init__(self, confocal: SimulatedConfocal) -> None:
        super().__init__()
        self._confocal = confocal
        self._has_refused = False

    def get_open(self) -> bool:
        return self._confocal.shutter_open

    def set_open(self, open: bool) -> None:
        if self._confocal.has_struck("shutter") and not (open or self._has_refused):
            self._has_refused = True
            raise RuntimeError("the shutter does not answer")
        self._confocal.shutter_open = bool(open)


class Camera(SimpleCameraDevice):
    """The scan head and its photomultiplier. A frame takes at least its exposure."""

    def __init__(self, confocal: SimulatedConfocal, focus: Focus) -> None:
        self._confocal = confocal
        self._focus = focus
        super().__init__()
        add_knob(self, "Gain", confocal, "gain_v", limits=(300, 1100))
        add_knob(self, "Offset", confocal, "offset_percent", limits=(-25, 25))
        add_knob(self, "BitDepth", confocal, "bit_depth", allowed_values=(8, 10, 12, 14, 16))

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
            self._confocal.unblocked.wait(simulation.HANG_S)
        if self._confocal.is_due("block"):
            self._confocal.unblocked.wait()
        done = time.perf_counter() + self._confocal.exposure_ms / 1000
        self._focus.trigger()
        buffer[:] = self._confocal.frame()
        time.sleep(max(done - time.perf_counter(), 0))
        return {}
