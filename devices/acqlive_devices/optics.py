"""What a core says of how it images. Nothing here sets anything."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from pymmcore_plus import CMMCorePlus, DeviceType

from acqlive_devices import presets
from acqlive_devices.roles import Knob, Role


def optics_of(
    core: CMMCorePlus,
    roles: Mapping[Role, Knob],
    stated_objective: str | None,
    read: Callable[[CMMCorePlus, str, str], Any] = presets.read,
) -> dict[str, str]:
    """Whatever is known of the settings that the pixel pitch depends on."""
    camera = core.getCameraDevice()
    known = {
        str(role): str(read(core, knob.device, knob.name))
        for role in (Role.OBJECTIVE, Role.ZOOM)
        if (knob := roles.get(role))
    }
    if stated_objective and "objective" not in known:
        known["objective"] = stated_objective
    if (factor := core.getMagnificationFactor()) != 1 or core.getLoadedDevicesOfType(DeviceType.Magnifier):
        known["magnifier"] = f"{factor:.4g}"
    if camera:
        known["camera"] = camera
        for name in core.getDevicePropertyNames(camera):
            if name == "Binning" or "resolution" in name.lower():  # a scan head's pixels to a line
                known[name.lower()] = str(read(core, camera, name))
    return known


def bit_depth_of(core: CMMCorePlus, stated: int | None) -> int:
    """The bits that the detector fills. The user's word comes first, and then the camera's property."""
    if stated:
        return min(stated, 8 * core.getBytesPerPixel())
    with suppress(RuntimeError, KeyError, ValueError):
        bits = int(core.getProperty(core.getCameraDevice(), "BitDepth"))
        if 0 < bits <= 8 * core.getBytesPerPixel():
            return bits
    return core.getImageBitDepth()
