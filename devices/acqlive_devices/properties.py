"""Every device's properties, to look at and to change. Those that could move the focus or open a shutter are locked."""

import math
from dataclasses import dataclass
from functools import partial

from pymmcore_plus import CMMCorePlus, DeviceType, PropertyType

from acqlive_devices import presets
from acqlive_devices.deadline import within
from acqlive_devices.errors import MicroscopeError, SilentDeviceError
from acqlive_devices.microscope import Microscope
from acqlive_devices.role_guessing import MOVERS
from acqlive_devices.roles import Role


@dataclass(frozen=True)
class DeviceProperty:
    device: str
    name: str
    value: str
    choices: tuple[str, ...] = ()
    limits: tuple[float, float] | None = None
    """Infinite for a number that has none, and None for text."""
    integer: bool = False
    locked: str = ""
    """Why it cannot be changed here."""


def read_properties(microscope: Microscope) -> list[DeviceProperty]:
    """Without the core's own, which belong in the configuration file. One that cannot be read says so."""
    core = microscope.core
    drivers = presets.stage_drivers(core)
    found = []
    for device in (each for each in core.getLoadedDevices() if core.getDeviceType(each) != DeviceType.Core):
        for name in core.getDevicePropertyNames(device):
            try:
                found.append(within(core, device, partial(_read, microscope, device, name, drivers)))
            except SilentDeviceError:
                raise
            except Exception as error:
                found.append(DeviceProperty(device, name, "", locked=f"This property cannot be read: {error}"))
    return found


def set_property(microscope: Microscope, device: str, name: str, value: str) -> None:
    """A knob keeps within the user's limits. Micro-Manager would read "1,5" as 1, so a number is checked first."""
    known = _read(microscope, device, name, presets.stage_drivers(microscope.core))
    if known.locked:
        raise MicroscopeError(f"{device}: {name} is not changed. {known.locked}")
    if known.choices and value not in known.choices:
        raise MicroscopeError(f"{device}: {name} cannot be “{value}”. Choose one of {', '.join(known.choices)}.")
    if known.limits and not known.choices:
        value = _checked_number(known, known.limits, value)
    for role, knob in microscope.knobs.roles.items():
        if (knob.device, knob.name) == (device, name) and role not in (Role.OBJECTIVE, Role.ZOOM):
            microscope.knobs.set(role, value)
            return
    try:
        microscope.light.write(presets.Setting(device, name, value))
    except Exception as error:
        raise MicroscopeError(f"Cannot set {device}: {name} to “{value}”: {error}") from error


def _checked_number(known: DeviceProperty, limits: tuple[float, float], text: str) -> str:
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        number = math.nan
    if not math.isfinite(number) or (known.integer and not number.is_integer()):
        kind = "a whole number" if known.integer else "a number"
        raise MicroscopeError(f"{known.device}: {known.name} must be {kind} without a unit, not “{text}”.")
    if not limits[0] <= number <= limits[1]:
        raise MicroscopeError(
            f"{known.device}: {known.name} must be between {limits[0]:g} and {limits[1]:g}, not {text}."
        )
    return str(int(number) if known.integer else number)


def _read(microscope: Microscope, device: str, name: str, drivers: set[str]) -> DeviceProperty:
    core = microscope.core
    kind = core.getPropertyType(device, name)
    limits = (-math.inf, math.inf) if kind in (PropertyType.Integer, PropertyType.Float) else None
    if core.hasPropertyLimits(device, name):
        limits = core.getPropertyLowerLimit(device, name), core.getPropertyUpperLimit(device, name)
    choices = tuple(map(str, core.getAllowedPropertyValues(device, name)))
    value = str(microscope.light.read(device, name))
    integer = kind == PropertyType.Integer
    return DeviceProperty(device, name, value, choices, limits, integer, _why_locked(core, device, name, drivers))


def _why_locked(core: CMMCorePlus, device: str, name: str, drivers: set[str]) -> str:
    kind = core.getDeviceType(device)
    if core.isPropertyReadOnly(device, name):
        return "This property is read-only."
    if core.isPropertyPreInit(device, name):
        return "This property is set in the configuration file, when the device is loaded."
    if kind in MOVERS or device in drivers:
        return "Changing this property could move the focus or the sample past the limits."
    if presets.opens_or_closes(core, device, name):
        return "Changing this property could leave the light on. Use the buttons “Live” and “Light off” instead."
    return ""
