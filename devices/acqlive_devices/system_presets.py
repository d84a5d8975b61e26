"""The presets with which a configuration switches its lasers on and off, and letting go of the devices."""

import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import pymmcore
from pymmcore_plus import CMMCorePlus, DeviceType

from acqlive_devices import presets
from acqlive_devices.deadline import is_blocked, within
from acqlive_devices.errors import ShutterError, SilentDeviceError
from acqlive_devices.light import Light
from acqlive_devices.presets import Setting

GROUP = "System"
STARTUP = "Startup"
SHUTDOWN = "Shutdown"
NOTABLE_MOVE_UM = 0.1  # above any sensor's noise


def start_up(core: CMMCorePlus) -> None:
    if core.isConfigDefined(GROUP, STARTUP):
        core.setConfig(GROUP, STARTUP)
        core.waitForConfig(GROUP, STARTUP)
        core.updateSystemStateCache()


def shut_down(core: CMMCorePlus, light: Light, warn: Callable[[str], object]) -> None:
    """Apply the Shutdown preset, which the core itself does only at a reset, and look at what it has done.

    It goes one setting at a time, so that a device that fails or hangs keeps no laser on.
    """
    if not core.isConfigDefined(GROUP, SHUTDOWN):
        return
    settings = presets.settings_of(core, GROUP, SHUTDOWN)
    settings = [setting for setting in settings if not light.is_shutter_state(setting)]  # those are closed, and stay so
    before_um = _focus_positions(core)
    failed = [setting for setting in settings if _fault_of(core, setting)]
    # As in the core, a setting gets a second try after the others, which it may depend on.
    if faults := [fault for setting in failed if (fault := _fault_of(core, setting))]:
        raise ShutterError(
            f"THE LASER MAY BE ON: the Shutdown preset could not set {'; '.join(faults)}. Switch it off by hand."
        )
    is_on = False
    with suppress(Exception):  # it may have switched the shutter's controller off
        is_on = light.state().is_on
    if is_on:
        light.off()
        warn("The Shutdown preset switched the light on. acqlive switched the light off again. Correct that preset.")
    for label, now_um in _focus_positions(core).items():
        if abs(now_um - before_um.get(label, now_um)) > NOTABLE_MOVE_UM:
            warn(f"The Shutdown preset has moved {label} from {before_um[label]:.1f} to {now_um:.1f} µm.")


def stage_settings_at_shutdown(core: CMMCorePlus) -> list[Setting]:
    """Those of the Shutdown preset that move a stage."""
    settings = presets.settings_of(core, GROUP, SHUTDOWN) if core.isConfigDefined(GROUP, SHUTDOWN) else []
    return [setting for setting in settings if presets.moves_a_stage(core, *setting[:2])]


def _focus_positions(core: CMMCorePlus) -> dict[str, float]:
    """Of the stages that answer. None is asked once a device hangs, as that would only keep the lasers on."""
    positions = {}
    for label in () if is_blocked(core) else core.getLoadedDevicesOfType(DeviceType.Stage):
        with suppress(Exception):
            positions[str(label)] = within(core, "the stage", partial(core.getPosition, label))
    return positions


def _fault_of(core: CMMCorePlus, setting: Setting) -> str | None:
    try:
        within(core, "the device", partial(presets.write, core, setting))
    except SilentDeviceError:
        return f"{setting} to {setting.value} (it does not answer)"
    except Exception as error:
        return f"{setting} to {setting.value} ({error})"
    return None


def release(core: CMMCorePlus) -> None:
    """Unload the devices, and leave the core safe to outlive the interpreter."""
    # A notification that reaches Python from the core's own thread during exit aborts the process.
    pymmcore.CMMCore.registerCallback(core, None)
    with suppress(SilentDeviceError):
        within(core, "a device", core.unloadAllDevices)
        return
    # At exit, pymmcore-plus would wait for the blocked device once more, and for good.
    for reference in weakref.getweakrefs(core):
        if isinstance(finalizer := getattr(reference, "__callback__", None), weakref.finalize):
            finalizer.detach()
