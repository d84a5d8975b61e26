"""A microscope behind Micro-Manager's core: real, demo or simulated, all driven alike."""

import atexit
import os
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from threading import Event
from typing import Any, Self

from pymmcore_plus import CMMCorePlus

from acqlive_devices.configuration import load_demo, load_file, release
from acqlive_devices.errors import MicroscopeError
from acqlive_devices.knobs import Knobs
from acqlive_devices.pixel_size import pixel_size_um
from acqlive_devices.plan import ScanPlan
from acqlive_devices.role_guessing import guess_roles
from acqlive_devices.roles import Role
from acqlive_devices.scan import PlaneCallback, StopAndPause, scan_stack
from acqlive_devices.scanned import ScannedStack
from acqlive_devices.shutter import close_shutter
from acqlive_devices.sim.confocal import SimulatedConfocal
from acqlive_devices.sim.devices import ROLES, load_simulator
from acqlive_devices.sim.simulation import Simulation

Config = str | os.PathLike[str] | Simulation
"""`sim`, `sim:SAMPLE`, `demo`, the path of a `.cfg`, or a `Simulation`."""


class Microscope:
    """A loaded Micro-Manager configuration. Use it in a `with` block, or call `close`.

    Its roles are guesses. `acqlive.open_microscope` gives one with the roles and limits that were chosen in the window.

    Parameters
    ----------
    config : str, path or Simulation
        The path of a `.cfg`, "demo" for Micro-Manager's demo devices, or "sim" or "sim:SAMPLE" for the simulator.

    Attributes
    ----------
    core : CMMCorePlus
        The pymmcore-plus core, for exposure, presets and any other device property.
    knobs : Knobs
        It reads and sets laser power, gain, offset and pinhole by their roles.
    simulator : SimulatedConfocal or None
        It holds the truth, if this is the simulated microscope.

    Raises
    ------
    MicroscopeError
        If the configuration does not load.

    Examples
    --------
    >>> with acqlive.Microscope("sim") as microscope:
    ...     microscope.core.setExposure(30)
    ...     microscope.knobs.set("laser", 10)
    """

    def __init__(self, config: Config) -> None:
        if isinstance(config, str) and config.partition(":")[0] == "sim":
            config = Simulation.named(config.partition(":")[2] or "glass")
        self.simulator: SimulatedConfocal | None = None
        self.core: CMMCorePlus
        if isinstance(config, Simulation):
            self.name = "sim"
            self.simulator = SimulatedConfocal(config)
            self.core = load_simulator(self.simulator)
        else:
            self.name = os.fspath(config)
            self.core = load_demo() if config == "demo" else load_file(Path(config))
        atexit.register(self.close)
        self.knobs = Knobs(self.core, ROLES if self.simulator else guess_roles(self.core))
        self.stated_bit_depth: int | None = None
        """The user's word on the detector's bits, for a camera that reports them wrongly."""
        self.stated_focus_direction = 0
        """The user's word on `focus_direction`; 0 leaves it to the stage."""
        self.stated_objective: str | None = None
        """The user's name for the objective and zoom in use, where no device reports them."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the shutter and let go of the devices."""
        atexit.unregister(self.close)
        try:
            close_shutter(self.core)
        finally:
            release(self.core)

    @property
    def pitch_um(self) -> float | None:
        """The pixel pitch that Micro-Manager has for the present objective and binning, if it has one."""
        return pixel_size_um(self.core)

    @property
    def nominal_pitch_um(self) -> float | None:
        """The same, but for any calibration that acqlive has handed over."""
        return pixel_size_um(self.core, calibrated=False)

    @property
    def bit_depth(self) -> int:
        """The bits that the detector fills, which may be fewer than its pixels hold."""
        core = self.core
        if self.stated_bit_depth:
            return min(self.stated_bit_depth, 8 * core.getBytesPerPixel())
        with suppress(RuntimeError, KeyError, ValueError):
            bits = int(core.getProperty(core.getCameraDevice(), "BitDepth"))
            if 0 < bits <= 8 * core.getBytesPerPixel():
                return bits
        return core.getImageBitDepth()

    @property
    def focus_direction(self) -> int:
        """+1 if a larger stage position is deeper in the sample, -1 if it is shallower, 0 if nobody has said."""
        stage = self.core.getFocusDevice()
        return self.stated_focus_direction or (int(self.core.getFocusDirection(stage)) if stage else 0)

    @property
    def optics(self) -> dict[str, str]:
        """Whatever is known of the settings that the pixel pitch depends on: objective, zoom, binning and the like."""
        core = self.core
        camera = self.core.getCameraDevice()
        known = {
            str(role): str(core.getProperty(knob.device, knob.name))
            for role in (Role.OBJECTIVE, Role.ZOOM)
            if (knob := self.knobs.roles.get(role))
        }
        if self.stated_objective and "objective" not in known:
            known["objective"] = self.stated_objective
        if camera:
            known["camera"] = camera
            for name in core.getDevicePropertyNames(camera):
                if name == "Binning" or "resolution" in name.lower():  # a scan head's pixels to a line
                    known[name.lower()] = str(core.getProperty(camera, name))
        if self.simulator:  # simulations differ as microscopes do
            model = self.simulator.simulation
            known["scanner"] = f"{model.pixels} {model.pitch_error} {model.barrel} {model.axial_factor}"
        return known

    @property
    def frame_shape(self) -> tuple[int, int]:
        """The camera's frame (y, x), in pixels."""
        return self.core.getImageHeight(), self.core.getImageWidth()

    def describe(self) -> dict[str, Any]:
        """The devices and their properties, for the record.

        Returns
        -------
        dict
            Plain values for JSON.
        """
        core = self.core
        properties: dict[str, dict[str, str]] = {}
        for device in core.getLoadedDevices():
            for name in core.getDevicePropertyNames(device):
                with suppress(Exception):  # one unreadable property is no reason to refuse a run
                    properties.setdefault(device, {})[name] = str(core.getProperty(device, name))
        return {
            "config": self.name,
            "camera": core.getCameraDevice(),
            "focus": core.getFocusDevice(),
            "shutter": core.getShutterDevice(),
            "exposure_ms": core.getExposure(),
            "roi": list(core.getROI()),
            "bit_depth": self.bit_depth,
            "roles": {role: asdict(knob) for role, knob in self.knobs.roles.items()},
            "properties": properties,
        }

    def check_devices(self) -> None:
        """Refuse a configuration that cannot take a z-stack."""
        core = self.core
        for role, device in (("Camera", core.getCameraDevice()), ("Focus", core.getFocusDevice())):
            if not device:
                raise MicroscopeError(
                    f"{self.name} has no {role.lower()} device. Add the line `Property,Core,{role},<label>` to it."
                )
        if core.getNumberOfComponents() > 1 or core.getNumberOfCameraChannels() > 1:
            raise MicroscopeError("The camera gives colour or several channels. Set it to one grey channel.")

    def check(self, plan: ScanPlan) -> list[str]:
        """Refuse a plan that this microscope cannot scan. Nothing moves.

        Parameters
        ----------
        plan : ScanPlan
            What is to be scanned.

        Returns
        -------
        list of str
            Warnings that do not stand in its way.

        Raises
        ------
        MicroscopeError
            If a device is lacking, a ramp passes its limits, or continuous autofocus is on.
        """
        core = self.core
        self.check_devices()
        if plan.ramp:
            self.knobs.check(plan.ramp.role, plan.ramp.shallow)
            self.knobs.check(plan.ramp.role, plan.ramp.deep)
        if core.getAutoFocusDevice() and core.isContinuousFocusEnabled():
            raise MicroscopeError("Continuous autofocus is on, and would move the focus during a scan. Switch it off.")
        warnings = []
        if not core.getShutterDevice():
            warnings.append(f"{self.name} has no shutter, so acqlive cannot switch the light off between stacks.")
        if self.focus_direction == -plan.direction:
            warnings.append(
                f"The focus stage says that {plan.shallow_um:g} µm is deeper than {plan.deep_um:g} µm. The scan "
                "follows your shallow and deep; if they are swapped, z in the results is mirrored."
            )
        return warnings

    def move_focus(self, position_um: float) -> None:
        """Move the focus stage, and wait for it.

        Parameters
        ----------
        position_um : float
            Its absolute position, in µm. No limit is checked.
        """
        self.core.setPosition(position_um)
        self.core.waitForDevice(self.core.getFocusDevice())

    def scan(
        self,
        plan: ScanPlan,
        *,
        cancel: Event | None = None,
        pause: Event | None = None,
        on_plane: PlaneCallback | None = None,
        origin: float | None = None,
    ) -> Iterator[ScannedStack]:
        """Take the stacks of a plan, without saving or analysing them. A fault or a cancel ends the series.

        Parameters
        ----------
        plan : ScanPlan
            What to scan.
        cancel : threading.Event, optional
            Once it is set, the scan ends after the plane in hand.
        pause : threading.Event, optional
            While it is set, the scan waits with the shutter closed, after the plane in hand.
        on_plane : callable, optional
            It is called on the scanning thread with each plane's index in the stored stack, and its image.
        origin : float, optional
            The reading of `time.perf_counter` that times count from, in seconds; by default the first stack's start.

        Yields
        ------
        ScannedStack
            Each stack, with the shutter closed.
        """
        self.check(plan)
        stop_and_pause = StopAndPause(cancel or Event(), pause or Event())
        due = time.perf_counter()
        origin = due if origin is None else origin
        for _ in range(plan.stacks):
            stop_and_pause.cancel.wait(max(due - time.perf_counter(), 0))
            due += stop_and_pause.wait_out_pause()
            if stop_and_pause.cancel.is_set():
                return
            stack = scan_stack(self.core, self.knobs, plan, origin, stop_and_pause, on_plane)
            yield stack
            if stack.fault or not stack.complete:
                return
            # After an overrun the next stack starts at once, and the later ones do not hurry to catch up.
            due = max(due + plan.interval_s, time.perf_counter())
