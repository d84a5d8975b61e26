"""Presets as lists of settings, so that each setting can be looked at before it is applied."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from pymmcore_plus import CMMCorePlus, DeviceType, PropertyType

from acqlive_devices.errors import MicroscopeError

CORE = "Core"
DEFAULT_DEVICES = ("Camera", "Shutter", "Focus", "XYStage")  # the core's own properties that name a device
ROUNDING = 0.01  # of a number or of its range: a device rounds to the values that it can take


class Setting(NamedTuple):
    device: str
    name: str
    value: Any

    def __str__(self) -> str:
        return f"{self.device}: {self.name}"


def settings_of(core: CMMCorePlus, group: str, preset: str) -> list[Setting]:
    if not core.isConfigDefined(group, preset):
        if group in (groups := core.getAvailableConfigGroups()):
            choices = f"That group has: {', '.join(core.getAvailableConfigs(group))}"
        else:
            choices = f"That group does not exist. The groups are: {', '.join(groups) or 'none'}"
        raise MicroscopeError(f"The configuration has no preset {preset!r} in the group {group!r}. {choices}.")
    return [Setting(*setting) for setting in core.getConfigData(group, preset)]


def all_settings(core: CMMCorePlus) -> Iterator[Setting]:
    for group in core.getAvailableConfigGroups():
        for preset in core.getAvailableConfigs(group):
            yield from settings_of(core, group, preset)


def read(core: CMMCorePlus, device: str, name: str) -> Any:
    """The core's own properties do not know of Python devices, but its methods do."""
    if device == CORE and name in DEFAULT_DEVICES:
        return getattr(core, f"get{name}Device")()
    return core.getProperty(device, name)


def last_known(core: CMMCorePlus, device: str, name: str) -> Any:
    """From the core's cache, which answers even while the device does not."""
    if device != CORE:
        with suppress(KeyError, RuntimeError):
            return core.getPropertyFromCache(device, name)
    return read(core, device, name)


def write(core: CMMCorePlus, setting: Setting) -> None:
    """It waits for that device alone: another may stay busy for good."""
    device, name, value = setting
    if device == CORE and name in DEFAULT_DEVICES:
        getattr(core, f"set{name}Device")(value)
    else:
        core.setProperty(device, name, value)
        _note_if_write_only(core, setting)
        core.waitForDevice(device)


def _note_if_write_only(core: CMMCorePlus, setting: Setting) -> None:
    """A Python device's property that has a setter and no getter would report its default for ever."""
    python_devices: Any = getattr(core, "_pydevices", ())
    if setting.device in python_devices:
        controller = python_devices[setting.device]._prop_controllers_[setting.name]
        if controller.fget is None:
            controller.property.last_value = controller.validate(setting.value)


def is_same(one: object, other: object) -> bool:
    """Whether two values are equal, as text or as numbers."""
    try:
        return float(str(one)) == float(str(other))
    except ValueError:
        return str(one) == str(other)


def agrees(core: CMMCorePlus, setting: Setting, found: object) -> bool:
    """Whether a device that reports this value has taken the setting."""
    device, name, wanted = setting
    if is_same(found, wanted):
        return True
    if device == CORE or core.getPropertyType(device, name) != PropertyType.Float:
        return False
    span = 0.0
    if core.hasPropertyLimits(device, name):
        span = core.getPropertyUpperLimit(device, name) - core.getPropertyLowerLimit(device, name)
    try:
        return math.isclose(float(str(found)), float(wanted), rel_tol=ROUNDING, abs_tol=ROUNDING**2 * span)
    except ValueError:
        return False


def opens_or_closes(core: CMMCorePlus, device: str, name: str) -> bool:
    """Whether this property is a shutter's state."""
    is_state = re.fullmatch(r"state|open|on/?off", name, re.IGNORECASE)
    return bool(is_state) and core.getDeviceType(device) == DeviceType.Shutter


def moves_a_stage(core: CMMCorePlus, device: str, name: str) -> bool:
    """Whether this property is the position of a stage, or of an analogue output that drives one."""
    if core.getDeviceType(device) in (DeviceType.Stage, DeviceType.XYStage):
        return bool(re.search("pos", name, re.IGNORECASE))
    return device in stage_drivers(core) and bool(re.search("volt|pos", name, re.IGNORECASE))


def stage_drivers(core: CMMCorePlus) -> set[str]:
    """The devices that a stage names in its properties, as a piezo does its analogue output."""
    named = set()
    for device in core.getLoadedDevices():
        if core.getDeviceType(device) in (DeviceType.Stage, DeviceType.XYStage):
            names = [name for name in core.getDevicePropertyNames(device) if "device" in name.lower()]
            named |= {str(last_known(core, device, name)) for name in names}
    return named


def naming_properties(core: CMMCorePlus, device: str) -> list[str]:
    """Those by which a Multi Shutter or a Multi Camera names the devices that it stands for."""
    others = set(core.getLoadedDevicesOfType(core.getDeviceType(device))) - {device}
    names = [name for name in core.getDevicePropertyNames(device) if not core.isPropertyReadOnly(device, name)]
    return [name for name in names if others & set(map(str, core.getAllowedPropertyValues(device, name)))]
