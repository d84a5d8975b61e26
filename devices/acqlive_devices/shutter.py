"""The shutter, which neither autoshutter nor the MDA runner can be trusted to close."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from pymmcore_plus import CMMCorePlus

from acqlive_devices.errors import ShutterError


def close_shutter(core: CMMCorePlus) -> None:
    """Close the shutter, trying again if the device refuses."""
    if not (shutter := core.getShutterDevice()):
        return
    cause = "it still reports open"
    for _ in range(3):
        try:
            core.setShutterOpen(False)
            core.waitForDevice(shutter)
            if not core.getShutterOpen():
                return
        except Exception as error:
            cause = str(error)
        time.sleep(0.05)
    raise ShutterError(f"THE LASER MAY BE ON: the shutter {shutter!r} did not close ({cause}). Close it by hand.")


@contextmanager
def open_shutter(core: CMMCorePlus) -> Iterator[None]:
    """Hold the shutter open. Autoshutter would cycle it at every plane, and never opens a Python shutter."""
    automatic = core.getAutoShutter()
    core.setAutoShutter(False)
    try:
        if shutter := core.getShutterDevice():
            core.setShutterOpen(True)
            core.waitForDevice(shutter)
        yield
    finally:
        close_shutter(core)
        core.setAutoShutter(automatic)
