"""The presets with which a configuration switches its lasers on and off, and letting go of the devices."""

import weakref
from contextlib import suppress

import pymmcore
from pymmcore_plus import CMMCorePlus

from acqlive_devices.deadline import within
from acqlive_devices.errors import ShutterError, SilentDeviceError

GROUP = "System"
STARTUP = "Startup"
SHUTDOWN = "Shutdown"


def start_up(core: CMMCorePlus) -> None:
    if core.isConfigDefined(GROUP, STARTUP):
        core.setConfig(GROUP, STARTUP)
        core.waitForSystem()
        core.updateSystemStateCache()


def shut_down(core: CMMCorePlus) -> None:
    """Apply the Shutdown preset, which the core itself does only at a reset.

    It goes one setting at a time, so that a device that fails or hangs keeps no laser on.
    """
    if not core.isConfigDefined(GROUP, SHUTDOWN):
        return
    settings = [(device, name, value) for device, name, value in core.getConfigData(GROUP, SHUTDOWN)]
    failed = [setting for setting in settings if _fault_of(core, *setting)]
    # As in the core, a setting gets a second try after the others, which it may depend on.
    if faults := [fault for setting in failed if (fault := _fault_of(core, *setting))]:
        raise ShutterError(
            f"THE LASER MAY BE ON: the Shutdown preset could not set {'; '.join(faults)}. Switch it off by hand."
        )


def _fault_of(core: CMMCorePlus, device: str, name: str, value: str) -> str | None:
    def apply() -> None:
        core.setProperty(device, name, value)
        core.waitForDevice(device)

    try:
        within(core, "the device", apply)
    except SilentDeviceError:
        return f"{device}: {name} to {value} (it does not answer)"
    except Exception as error:
        return f"{device}: {name} to {value} ({error})"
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
