"""Put the simulated devices into a core, as a configuration file would."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pymmcore_plus.experimental.unicore import Device, GenericDevice, UniMMCore

from acqlive_devices.narrow_paths import drop_unopenable_log
from acqlive_devices.roles import Knob, Role
from acqlive_devices.signals import plain_signals
from acqlive_devices.sim.confocal import SimulatedConfocal
from acqlive_devices.sim.devices import Camera, Filter, Focus, Nosepiece, Shutter, XYStage, add_knob
from acqlive_devices.sim.slide import GAP, NO_SLIDE, TARGETS
from acqlive_devices.system_presets import GROUP, SHUTDOWN, STARTUP

STAGE_GROUP = "On stage"
_UNITS = {Role.LASER: "%", Role.GAIN: "V", Role.OFFSET: "%", Role.PINHOLE: "Airy units"}
_LIGHTS = {"Gentle": (8, 1.5), "Standard": (20, 1), "Sharp": (40, 0.7)}
_MOUNTS = {
    "Sample": (NO_SLIDE, 0),
    "10 µm grid": ("Grid", 4),
    "10 µm dots": ("Dots", -12),
    "10 µm grating": ("Grating", 0.3),
    "10 µm grating turned": ("Grating", 89.6),
    "10 µm gap": (GAP, 0),
}


class _Core(UniMMCore):
    """It stands in for an autofocus and a magnifier, which cannot be Python devices."""

    def __init__(self, confocal: SimulatedConfocal) -> None:
        self._confocal = confocal
        super().__init__(mm_path=".")  # no adapters are needed, so none is looked for

    def getAutoFocusDevice(self) -> Any:
        return "Autofocus" if self._confocal.simulation.fault == "autofocus" else ""

    def isContinuousFocusEnabled(self) -> bool:
        return self._confocal.has_struck("autofocus")

    def isContinuousFocusLocked(self) -> bool:
        return self.isContinuousFocusEnabled()

    def getMagnificationFactor(self) -> float:
        return self._confocal.magnification


def with_units(candidates: Mapping[Role, list[Knob]]) -> dict[Role, list[Knob]]:
    """The names of the simulator's properties do not give them."""
    return {role: [replace(knob, unit=_UNITS.get(role, "")) for knob in knobs] for role, knobs in candidates.items()}


def load_simulator(confocal: SimulatedConfocal) -> UniMMCore:
    """A core whose devices are the parts of `confocal`."""
    quirks = confocal.simulation.quirks
    power = "Power 488" if "laser-lines" in quirks else "Power"
    lens = f"NA {confocal.simulation.numerical_aperture:g} oil"
    focus = Focus(confocal)
    devices: dict[str, Device] = {"Camera": Camera(confocal, focus), "Focus": focus, "Shutter": Shutter(confocal)}
    devices["XY"] = XYStage(confocal)
    devices |= {label: GenericDevice() for label in ("Laser", "Pinhole", "Objective", "Slide")}
    add_knob(devices["Laser"], power, confocal, "laser_percent", limits=(0, 100))
    add_knob(devices["Pinhole"], "Diameter", confocal, "pinhole_airy", limits=(0.3, 4))
    add_knob(devices["Slide"], "Target", confocal, "slide", allowed_values=TARGETS)
    add_knob(devices["Slide"], "Size", confocal, "slide_size_um", limits=(0.1, 1000))
    add_knob(devices["Slide"], "Rotation", confocal, "slide_rotation_deg", limits=(-180, 180))
    devices["Objective"].register_property("Label", default_value=lens, is_read_only=True)
    drop_unopenable_log()
    with plain_signals():
        core = _Core(confocal)
    presets = _add_quirks(core, devices, confocal)
    if colours := confocal.simulation.colours:
        devices["Filter"] = Filter(confocal)
        presets += [("Channel", colour, "Filter", "Colour", colour) for colour in colours]
    for label, device in devices.items():
        core.loadPyDevice(label, device)
    core.initializeAllDevices()
    core.setCameraDevice("Camera")
    core.setFocusDevice("Focus")
    core.setXYStageDevice("XY")
    core.setShutterDevice("Shutter")
    for preset, (percent, pinhole_airy) in _LIGHTS.items():
        core.defineConfig("Light", preset, "Laser", power, str(float(percent)))
        core.defineConfig("Light", preset, "Pinhole", "Diameter", str(float(pinhole_airy)))
    for preset, (target, rotation_deg) in _MOUNTS.items():
        core.defineConfig(STAGE_GROUP, preset, "Slide", "Target", target)
        core.defineConfig(STAGE_GROUP, preset, "Slide", "Rotation", str(float(rotation_deg)))
    for setting in presets:
        core.defineConfig(*setting)
    core.definePixelSizeConfig("Simulated", "Objective", "Label", lens)
    core.setPixelSizeUm("Simulated", confocal.simulation.pitch_um)
    return core


def _add_quirks(
    core: UniMMCore, devices: dict[str, Device], confocal: SimulatedConfocal
) -> list[tuple[str, str, str, str, str]]:
    """Add their devices and properties, and return their presets' settings."""
    quirks = confocal.simulation.quirks
    presets = []

    def add_switch(label: str, name: str, attribute: str) -> None:
        devices[label].register_property(
            name,
            getter=lambda _: "On" if getattr(confocal, attribute) else "Off",
            setter=lambda _, value: setattr(confocal, attribute, value == "On"),
            allowed_values=("Off", "On"),
        )

    if "startup-light" in quirks:
        confocal.laser_on = False
        add_switch("Laser", "Output", "laser_on")
        add_switch("Shutter", "Open", "shutter_open")
        presets += [(GROUP, STARTUP, "Laser", "Output", "On"), (GROUP, STARTUP, "Shutter", "Open", "On")]
        presets += [(GROUP, SHUTDOWN, "Laser", "Output", "Off")]
    if "laser-lines" in quirks:
        for line in (405, 561):
            devices["Laser"].register_property(f"Power {line}", default_value=0.0, limits=(0, 100))
    if "turrets" in quirks:
        for label, states in (("IL-Turret", ("GFP", "TRITC")), ("CondenserTurret", ("BF", "Ph2 40x"))):
            devices[label] = GenericDevice()
            devices[label].register_property("Label", default_value=states[0], allowed_values=states)
    if "magnifier" in quirks:
        devices["Magnifier"] = GenericDevice()
        add_knob(devices["Magnifier"], "Factor", confocal, "magnification", limits=(1, 2))
        presets += [("Magnifier", f"{factor:g}x", "Magnifier", "Factor", str(factor)) for factor in (1.0, 1.6)]
    if "nosepiece" in quirks:
        devices["Nosepiece"] = Nosepiece()
        devices["Stand"] = GenericDevice()
        devices["Stand"].register_property(
            "Drive",
            getter=lambda _: core.getFocusDevice() or "Focus",
            setter=lambda _, label: core.setFocusDevice(label),
            allowed_values=("Focus", "Nosepiece"),
        )
        presets += [("Focus drive", "Piezo", "Stand", "Drive", "Focus")]
        presets += [("Focus drive", "Nosepiece", "Stand", "Drive", "Nosepiece")]
    return presets
