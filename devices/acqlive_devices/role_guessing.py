"""Guess from their names which device properties play which role."""

import re
from collections.abc import Iterator

from pymmcore_plus import CMMCorePlus, DeviceType

from acqlive_devices.roles import Knob, Role

# An autofocus has a gain and an offset too, and its offset moves the focus.
_MOVERS = (DeviceType.Core, DeviceType.Stage, DeviceType.XYStage, DeviceType.AutoFocus, DeviceType.Galvo)
_NOT_A_LEVEL = r"state|status|read|max|min(?!g)|limit|enable|on/?off|mode|auto|switch|delay|clear|unit|range"
_DETECTOR = r"(pmt|detector|dcc|hyd)"

# Searched for in "device: property", best first. CAMERA stands for the default camera.
_PATTERNS = {
    Role.LASER: [
        r": .*power.?set",
        r"laser.*(power|intensity|emission)",
        r"(aotf|aom|\d{3}).*(power|intensity|emission)",
        r": .*power",
    ],
    Role.GAIN: [
        r": .*gain.?hv",
        rf"{_DETECTOR}.*(gain|voltage|hv)",
        r"^CAMERA: (em|multiplier).?gain",
        r"^CAMERA: gain",
        r"^CAMERA: .*gain",
    ],
    Role.OFFSET: [rf"{_DETECTOR}.*(offset|black.?level)", r"^CAMERA: (offset(?!.?[xy])|black.?level)"],
    Role.PINHOLE: [r": .*pinhole.?(size|diam)", r"pinhole.*: .*(size|diam)", r"pinhole.*: label$", r": pinhole$"],
    Role.OBJECTIVE: [r"(objective|nosepiece).*: label$", r"^(?!.*(filter|dichroic|cube)).*turret.*: label$"],
    Role.ZOOM: [r": .*zoom", r"(zoom|optovar|magnif|tube.?lens).*: label$"],
}
_UNITS = {"um": "µm", "µm": "µm", "mw": "mW", "w": "W", "%": "%", "v": "V", "mv": "mV", "db": "dB", "au": "Airy units"}


def properties(core: CMMCorePlus) -> Iterator[tuple[str, str]]:
    """Every (device, property) that could play a role. None of them moves the focus."""
    for device in core.getLoadedDevices():
        if core.getDeviceType(device) not in _MOVERS:
            for name in core.getDevicePropertyNames(device):
                if not core.isPropertyPreInit(device, name):
                    yield device, name


def guess_roles(core: CMMCorePlus) -> dict[Role, Knob]:
    """A role that nothing fits is left out."""
    camera = core.getCameraDevice()
    known = list(properties(core))
    found = {}
    for role, patterns in _PATTERNS.items():
        watched = role in (Role.OBJECTIVE, Role.ZOOM)  # these are read, and never set
        matches = (
            Knob(device, name, _unit(name))
            for pattern in patterns
            for device, name in known
            if re.search(pattern.replace("CAMERA", re.escape(camera)), f"{device}: {name}", re.IGNORECASE)
            and not re.search(_NOT_A_LEVEL, name, re.IGNORECASE)
            and (watched or _is_adjustable(core, device, name, words_too=role is Role.PINHOLE))
        )
        if knob := next(matches, None):
            found[role] = knob
    return found


def _is_adjustable(core: CMMCorePlus, device: str, name: str, words_too: bool) -> bool:
    try:
        if not words_too:
            float(core.getProperty(device, name))
        return not core.isPropertyReadOnly(device, name)
    except (ValueError, TypeError, RuntimeError):
        return False


def _unit(name: str) -> str:
    stated = re.search(r"[(\[]\s*([^)\]]+?)\s*[)\]]", name)
    return _UNITS.get(stated[1].lower(), "") if stated else ""
