"""Guess from their names which device properties play which role."""

import re
from collections.abc import Iterator

from pymmcore_plus import CMMCorePlus, DeviceType

from acqlive_devices.roles import Knob, Role

# An autofocus has a gain and an offset too, and its offset moves the focus.
MOVERS = (DeviceType.Core, DeviceType.Stage, DeviceType.XYStage, DeviceType.AutoFocus, DeviceType.Galvo)
_NOT_A_LEVEL = r"state|status|read|max|min(?!g)|limit|enable|on/?off|mode|auto|switch|delay|clear|unit|range|peak"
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
    Role.OBJECTIVE: [r"(objective|nosepiece).*: label$", r"turret.*: label$"],
    Role.ZOOM: [r": .*zoom", r"(zoom|optovar|magnif|tube.?lens).*: label$"],
}
_OTHER_TURRETS = r"filter|dichroic|cube|condenser|reflector|optovar|magnif|tube|\bIL\b"
_UNITS = {"um": "µm", "µm": "µm", "mw": "mW", "w": "W", "%": "%", "v": "V", "mv": "mV", "db": "dB", "au": "Airy units"}


def properties(core: CMMCorePlus) -> Iterator[tuple[str, str]]:
    """Every (device, property) that could play a role. None of them moves the focus."""
    for device in core.getLoadedDevices():
        if core.getDeviceType(device) not in MOVERS:
            for name in core.getDevicePropertyNames(device):
                if not core.isPropertyPreInit(device, name):
                    yield device, name


def role_candidates(core: CMMCorePlus, camera: str | None = None) -> dict[Role, list[Knob]]:
    """For each role, the properties that fit it equally well with that camera, or else with the one in use.

    A role that nothing fits is left out.
    """
    camera = re.escape(camera or core.getCameraDevice())
    known = [(device, name) for device, name in properties(core) if not re.search(_NOT_A_LEVEL, name, re.IGNORECASE)]
    found = {}
    for role, patterns in _PATTERNS.items():
        best: list[Knob] = []
        for pattern in patterns:
            # Lasers of different makes have different names for their power, and any of them may be the one in use.
            devices_taken = {knob.device for knob in best}
            if role is Role.LASER or not best:
                best += [
                    Knob(device, name, _unit(name))
                    for device, name in known
                    if re.search(pattern.replace("CAMERA", camera), f"{device}: {name}", re.IGNORECASE)
                    and device not in devices_taken
                    and _can_play(core, role, device, name)
                ]
        if best:
            found[role] = best
    return found


def _can_play(core: CMMCorePlus, role: Role, device: str, name: str) -> bool:
    if role is Role.OBJECTIVE and not re.search("objective|nosepiece", device, re.IGNORECASE):
        labels = [str(label) for label in core.getAllowedPropertyValues(device, name)]
        magnifies = any(re.search(r"\b[1-9]\d{1,2} ?x", label, re.IGNORECASE) for label in labels)
        return magnifies and not re.search(_OTHER_TURRETS, device, re.IGNORECASE)
    if role in (Role.OBJECTIVE, Role.ZOOM):  # these are read, and never set
        return True
    return _is_adjustable(core, device, name, words_too=role is Role.PINHOLE)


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
