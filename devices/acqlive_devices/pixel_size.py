"""Micro-Manager's pixel-size configuration: what it says, and how a calibration joins it."""

import math
import re
import zlib
from collections.abc import Sequence
from contextlib import suppress

from pymmcore_plus import CMMCorePlus, DeviceType

from acqlive_devices import presets
from acqlive_devices.roles import Knob

OURS = "0-acqlive-"  # the core takes the first preset that matches, and this sorts first


def _magnified(core: CMMCorePlus) -> float:
    """What the core multiplies a preset's size by."""
    binning = re.match(r"\d+", str(core.getProperty(core.getCameraDevice(), "Binning")))
    return int(binning[0] if binning else 1) / core.getMagnificationFactor()


def pixel_size_um(core: CMMCorePlus, calibrated: bool = True) -> float | None:
    """For the present objective and binning. Without `calibrated`, acqlive's own presets do not count."""
    if (pitch := core.getPixelSizeUm()) and (calibrated or not core.getCurrentPixelSizeConfig().startswith(OURS)):
        return pitch
    # The core does not match a preset against the properties of Python devices.
    for preset in sorted(core.getAvailablePixelSizeConfigs()):
        with suppress(RuntimeError, KeyError):
            wanted = list(core.getPixelSizeConfigData(preset)) if calibrated or not preset.startswith(OURS) else []
            if wanted and all(str(presets.read(core, device, name)) == value for device, name, value in wanted):
                return core.getPixelSizeUmByID(preset) * _magnified(core) or None
    return None


def withdraw(core: CMMCorePlus) -> None:
    """Remove every preset that `hand_over` has made."""
    for preset in core.getAvailablePixelSizeConfigs():
        if preset.startswith(OURS):
            core.deletePixelSizeConfig(preset)


def hand_over(core: CMMCorePlus, keys: Sequence[Knob], pitch_y: float, pitch_x: float, skew_deg: float) -> list[str]:
    """Define a preset for the present values of `keys`, the binning and the camera. Returns the `.cfg` lines for it.

    The core's single size is the geometric mean of the two; its affine transform has them apart.
    """
    where = [*((knob.device, knob.name) for knob in keys), (core.getCameraDevice(), "Binning")]
    if len(core.getLoadedDevicesOfType(DeviceType.Camera)) > 1:
        where.append((presets.CORE, "Camera"))
    settings = [(device, name, str(presets.read(core, device, name))) for device, name in where]
    preset = f"{OURS}{zlib.crc32(repr(settings).encode()):08x}"
    scale = _magnified(core)
    skew = math.radians(skew_deg)
    size = math.sqrt(pitch_x * pitch_y) / scale
    affine = [pitch_x / scale, pitch_y * math.sin(skew) / scale, 0, 0, pitch_y * math.cos(skew) / scale, 0]
    # The configuration's own transform says how the camera lies on the stage, which no slide can.
    withdraw(core)
    a, b, _, c, d, _ = core.getPixelSizeAffine()
    if (lengths := (math.hypot(a, c), math.hypot(b, d)))[0] and lengths[1]:
        xx, xy, _, _, yy, _ = affine
        a, c = (a / lengths[0], c / lengths[0])
        b, d = (b / lengths[1], d / lengths[1])
        affine = [a * xx, a * xy + b * yy, 0, c * xx, c * xy + d * yy, 0]
    for setting in settings:
        core.definePixelSizeConfig(preset, *setting)
    core.setPixelSizeUm(preset, size)
    core.setPixelSizeAffine(preset, [float(value) for value in affine])
    return [
        *(f"ConfigPixelSize,{preset},{','.join(setting)}" for setting in settings),
        f"PixelSize_um,{preset},{size:.7g}",
        f"PixelSizeAffine,{preset},{','.join(f'{value:.7g}' for value in affine)}",
    ]
