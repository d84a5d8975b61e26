"""Switch between the channels of a run, in the dark, and read each back."""

import math
import time
from collections.abc import Sequence

from useq import Channel

from acqlive_devices import motion, presets
from acqlive_devices.deadline import within
from acqlive_devices.errors import MicroscopeError, ShutterError
from acqlive_devices.presets import Setting
from acqlive_devices.rig import Rig
from acqlive_devices.roles import Role

EXPOSURE_ROUNDING = 0.1  # a camera takes whole lines, and a spinning disc whole sectors


def checked_settings(microscope: Rig, channel: Channel) -> list[Setting]:
    """Those of its preset. One that would move anything past what the run announces is refused."""
    core = microscope.core
    objective = microscope.knobs.roles.get(Role.OBJECTIVE)
    settings = presets.settings_of(core, channel.group, channel.config)
    for setting in settings:
        is_stage = setting.device == presets.CORE and setting.name in ("Focus", "XYStage")
        is_objective = objective is not None and setting.device == objective.device
        if presets.moves_a_stage(core, *setting[:2]):
            fault = "moves a stage. Remove that setting from the preset, and give the channel a focus offset"
        elif (is_stage or is_objective) and not presets.is_same(presets.read(core, *setting[:2]), setting.value):
            fault = (
                f"changes the {'stage' if is_stage else 'objective'} in use. Make that change before the run instead"
            )
        else:
            continue
        raise MicroscopeError(f"The channel {channel.config} sets {setting}, which {fault}.")
    return settings


class Channels:
    """What only some of their presets set is put back for the others, so that no channel depends on the one before."""

    def __init__(self, microscope: Rig, channels: Sequence[Channel]) -> None:
        self._microscope = microscope
        self._core = microscope.core
        self._light = microscope.light
        self._channels = {channel.config: channel for channel in channels}
        self._own = {channel.config: checked_settings(microscope, channel) for channel in channels}
        self._light.ensure_off()
        touched = dict.fromkeys(setting[:2] for own in self._own.values() for setting in own)
        self._before = [Setting(*where, self._read(*where)) for where in touched]
        self._knobs: dict[str, dict[Role, float]] = {}
        self._exposure_before: dict[str, float] = {}
        """Of each camera whose exposure is a channel's own just now."""

    def switch(self, name: str) -> None:
        own = self._own[name]
        others = [before for before in self._before if all(before[:2] != setting[:2] for setting in own)]
        try:
            self._set([*others, *own])
            for setting in own:
                self._read_back(setting)
            if exposure_ms := self._channels[name].exposure:
                within(self._core, "the camera", lambda: self._expose(exposure_ms))
            for role, value in self._knobs.get(name, {}).items():
                self._microscope.knobs.set(role, value)
        except ShutterError:
            raise
        except Exception as error:
            raise MicroscopeError(f"The channel {name} could not be set. {str(error).rstrip('.')}.") from error

    def keep_knobs(self, name: str, values: dict[Role, float]) -> None:
        """These are set whenever that channel is."""
        self._knobs[name] = values

    def restore(self) -> None:
        """Put back what the channels have changed."""
        if self._channels:
            self._set(self._before)

    def _set(self, settings: list[Setting]) -> None:
        while self._exposure_before:
            within(self._core, "the camera", lambda: self._core.setExposure(self._exposure_before.popitem()[1]))
        self._light.apply(settings)

    def _expose(self, exposure_ms: float) -> None:
        core = self._core
        self._exposure_before[core.getCameraDevice()] = core.getExposure()
        core.setExposure(exposure_ms)
        if not math.isclose(taken_ms := core.getExposure(), exposure_ms, rel_tol=EXPOSURE_ROUNDING):
            raise MicroscopeError(f"The camera reports an exposure of {taken_ms:g} ms, and not {exposure_ms:g} ms")

    def _read(self, device: str, name: str) -> object:
        return within(self._core, f"the device {device}", lambda: self._light.read(device, name))

    def _read_back(self, setting: Setting) -> None:
        """A filter wheel too may say that it is not busy while it turns."""
        last_chance = time.monotonic() + motion.ARRIVAL_S
        while not self._light.is_shutter_state(setting):
            late = time.monotonic() > last_chance
            if presets.agrees(self._core, setting, found := self._read(*setting[:2])):
                return
            if late:
                raise MicroscopeError(f"{setting} reports {found}, and not {setting.value}. Check that device")
            time.sleep(0.02)
