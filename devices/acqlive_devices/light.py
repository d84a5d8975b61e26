"""The light on the sample: the shutters that let it through, and the preset that switches the lasers off.

Neither autoshutter nor a shutter's own word can be trusted. A Multi Shutter reports its last command, whatever its
shutters do, and a preset can open a shutter or put another in its place.
"""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from pymmcore_plus import CMMCorePlus, DeviceType

from acqlive_devices import presets
from acqlive_devices.deadline import within
from acqlive_devices.errors import MicroscopeError, ShutterError, SilentDeviceError
from acqlive_devices.light_setup import LightSetup, ShutterUse
from acqlive_devices.presets import Setting

WHO = "the shutter"
TRIES = 3


@dataclass(frozen=True)
class LightState:
    """What the devices say at one moment."""

    is_on: bool = False
    """Whether any light that acqlive switches is on."""
    shutters: Mapping[str, bool] = field(default_factory=dict)
    """Whether each is open."""
    unexplained: tuple[str, ...] = ()
    """The open shutters of which nobody has said whether they make light."""

    @property
    def warnings(self) -> list[str]:
        return [
            f"The shutter {shutter!r} is open, and acqlive does not close it. If this shutter lets light reach the "
            "sample, change its use under Roles in the window (in Python, with microscope.set_up_light)."
            for shutter in self.unexplained
        ]


class Light:
    """While it is off, a setting that would switch it on is only noted. It is applied when the light comes on."""

    def __init__(self, core: CMMCorePlus) -> None:
        self._core = core
        self.on_switch: Callable[[bool], object] = lambda _: None
        """It is called before the light comes on, and after it has gone off."""
        self._lit = False
        self._when_lit: dict[tuple[str, str], Any] = {}
        self._members: list[tuple[str, str]] = []
        self._selectable: set[str] = set()
        self._dark: list[Setting] = []
        self.setup = LightSetup()

    def set_up(self, setup: LightSetup) -> None:
        """Look at the configuration anew. Nothing is switched."""
        core = self._core
        shutters = self.shutters
        if unknown := [label for label in setup.shutters if label not in shutters]:
            raise MicroscopeError(
                f"This configuration has no shutter {unknown[0]!r}. Its shutters are: {', '.join(shutters) or 'none'}."
            )
        dark = presets.settings_of(core, *setup.dark_preset) if setup.dark_preset else []
        if wrong := [each for each in dark if presets.moves_a_stage(core, *each[:2])]:
            raise MicroscopeError(f"The dark preset sets {wrong[0]}, which moves a stage. Choose another preset.")
        self._members = [(label, name) for label in shutters for name in presets.naming_properties(core, label)]
        choosers = {(presets.CORE, "Shutter"), *self._members}
        self._selectable |= {each.value for each in presets.all_settings(core) if each[:2] in choosers}
        self._dark = [each for each in dark if each.device != presets.CORE]
        self.setup = setup
        self._when_lit = {where: value for where, value in self._when_lit.items() if self._waits_for_light(*where)}

    @property
    def shutters(self) -> tuple[str, ...]:
        """All that the configuration has."""
        return tuple(self._core.getLoadedDevicesOfType(DeviceType.Shutter))

    @property
    def can_switch(self) -> bool:
        return bool(self._opened or self._dark)

    @property
    def _opened(self) -> list[str]:
        """The shutters that are open for imaging."""
        uses = {self._core.getShutterDevice(): ShutterUse.IMAGING, **self.setup.shutters}
        return [label for label, use in uses.items() if label and use is ShutterUse.IMAGING]

    @property
    def _closed(self) -> list[str]:
        """Those that are closed in the dark: also any that a preset can choose, or a Multi Shutter stands for."""
        self._selectable.add(self._core.getShutterDevice())
        self._selectable |= {str(presets.last_known(self._core, *member)) for member in self._members}
        uses = dict.fromkeys(self._selectable, ShutterUse.CLOSED) | dict(self.setup.shutters)
        others = [label for label in self.shutters if uses.get(label) not in (None, ShutterUse.UNTOUCHED)]
        return list(dict.fromkeys([*self._opened, *others]))

    def state(self) -> LightState:
        def look() -> LightState:
            shutters = {label: bool(self._core.getShutterOpen(label)) for label in self.shutters}
            explained = {*self._closed, *self.setup.shutters, *(each.device for each in self._dark)}
            is_on = any(shutters[label] for label in self._closed) or not all(map(self._holds, self._dark))
            return LightState(
                is_on, shutters, tuple(each for each in shutters if shutters[each] and each not in explained)
            )

        return within(self._core, WHO, look)

    def ensure_off(self) -> None:
        """Switch it off if a preset or a hand has switched it on."""
        if self.state().is_on:
            self.off()

    def off(self) -> None:
        """A device that refuses is asked again, and holds up no other."""
        self._lit = False
        faults = [
            f"the shutter {label!r} did not close ({cause}). Close it by hand."
            for label in self._closed
            if (cause := self._why_not(partial(self._closes, label), "it still reports that it is open"))
        ]
        self._why_not(self._notes_lit_values, "")
        faults += [
            f"the dark preset could not set {each} to {each.value} ({cause}). Switch it off by hand."
            for each in self._dark
            if (cause := self._why_not(partial(self._darkens, each), "it reports another value"))
        ]
        if faults:
            raise ShutterError(f"THE LASER MAY BE ON: {' Also, '.join(faults)}")
        self.on_switch(False)

    @contextmanager
    def held(self, on: bool) -> Iterator[None]:
        """Afterwards it is off. Autoshutter would cycle the shutter at every plane, and never opens a Python one."""
        core = self._core
        automatic = core.getAutoShutter()
        core.setAutoShutter(False)
        try:
            if on:
                self.on_switch(True)
                within(core, WHO, self._switch_on)
            else:
                self.off()
            yield
        finally:
            self.off()
            core.setAutoShutter(automatic)

    def read(self, device: str, name: str) -> Any:
        """A property's value, as it is while the light is on."""
        if not self._lit and (device, name) in self._when_lit:
            return self._when_lit[device, name]
        return presets.read(self._core, device, name)

    def write(self, setting: Setting) -> None:
        if self.is_shutter_state(setting) and setting.device in self._opened:
            return  # it is open while the light is on, whatever a preset says
        if waits := self._waits_for_light(*setting[:2]):
            self._when_lit[setting[:2]] = setting.value
        if self._lit or not waits:
            presets.write(self._core, setting)

    def apply(self, settings: Sequence[Setting]) -> None:
        """Apply a preset in the dark. As in the core, a setting gets a second try after those that it may depend on."""
        self.ensure_off()
        try:
            failed = [setting for setting in settings if self._error_of(setting)]
            for setting in failed:
                if error := self._error_of(setting):
                    raise MicroscopeError(f"Cannot set {setting} to {setting.value}: {error}") from error
        finally:
            self.ensure_off()

    def is_shutter_state(self, setting: Setting) -> bool:
        """Whether it would open or close a shutter that acqlive switches."""
        return setting.device in self._closed and presets.opens_or_closes(self._core, *setting[:2])

    def present_preset(self, group: str) -> str:
        """Empty if the devices match none. It asks no device."""
        core = self._core

        def holds(setting: Setting) -> bool:
            device, name, value = setting
            if (device, name) in self._when_lit:
                return presets.is_same(self._when_lit[device, name], value)
            return self.is_shutter_state(setting) or presets.is_same(presets.last_known(core, device, name), value)

        names = core.getAvailableConfigs(group)
        return next((name for name in names if all(map(holds, presets.settings_of(core, group, name)))), "")

    def _waits_for_light(self, device: str, name: str) -> bool:
        return any(each[:2] == (device, name) for each in self._dark) or self.is_shutter_state(
            Setting(device, name, "")
        )

    def _error_of(self, setting: Setting) -> Exception | None:
        try:
            within(self._core, f"the device {setting.device}", partial(self.write, setting))
        except SilentDeviceError:
            raise
        except Exception as error:
            return error
        return None

    def _switch_on(self) -> None:
        self._lit = True
        opened = self._opened
        for (device, name), value in list(self._when_lit.items()):
            if not (device in opened and presets.opens_or_closes(self._core, device, name)):
                presets.write(self._core, Setting(device, name, value))
        for label in opened:
            self._core.setShutterOpen(label, True)
            self._core.waitForDevice(label)

    def _closes(self, label: str) -> bool:
        self._core.setShutterOpen(label, False)
        self._core.waitForDevice(label)
        return not self._core.getShutterOpen(label)

    def _notes_lit_values(self) -> bool:
        """Whoever has switched the lasers on, that is how they are to come on again."""
        if not all(map(self._holds, self._dark)):
            self._when_lit |= {each[:2]: presets.read(self._core, *each[:2]) for each in self._dark}
        return True

    def _darkens(self, setting: Setting) -> bool:
        presets.write(self._core, setting)
        return self._holds(setting)

    def _holds(self, setting: Setting) -> bool:
        return presets.agrees(self._core, setting, presets.read(self._core, *setting[:2]))

    def _why_not(self, succeeds: Callable[[], bool], otherwise: str) -> str | None:
        cause = otherwise
        for _ in range(TRIES):
            try:
                if within(self._core, WHO, succeeds):
                    return None
            except SilentDeviceError:
                return "it does not answer"
            except Exception as error:
                cause = str(error)
            time.sleep(0.05)
        return cause
