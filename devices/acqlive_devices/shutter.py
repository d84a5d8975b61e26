"""The shutter, which neither autoshutter nor the MDA runner can be trusted to close."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from pymmcore_plus import CMMCorePlus

from acqlive_devices.deadline import within
from acqlive_devices.errors import ShutterError, SilentDeviceError

WHO = "the shutter"


def _switch(core: CMMCorePlus, shutter: str, open: bool) -> None:
    core.setShutterOpen(open)
    core.waitForDevice(shutter)


def close_shutter(core: CMMCorePlus) -> None:
    """Close the shutter, trying again if the device refuses."""
    if not (shutter := core.getShutterDevice()):
        return

    def closes() -> bool:
        _switch(core, shutter, False)
        return not core.getShutterOpen()

    cause = "it still reports open"
    for _ in range(3):
        try:
            if within(core, WHO, closes):
                return
        except SilentDeviceError:
            cause = "it does not answer"
            break
        except Exception as error:
            cause = str(error)
        time.sleep(0.05)
    raise ShutterError(f"THE LASER MAY BE ON: the shutter {shutter!r} did not close ({cause}). Close it by hand.")


def ensure_dark(core: CMMCorePlus) -> None:
    """Close the shutter if a preset or a hand has opened it."""
    if is_open(core):
        close_shutter(core)


def is_open(core: CMMCorePlus) -> bool:
    """False if there is none."""
    return within(core, WHO, lambda: bool(core.getShutterDevice()) and core.getShutterOpen())


@contextmanager
def shutter_held(core: CMMCorePlus, open: bool) -> Iterator[None]:
    """Afterwards it is closed. Autoshutter would cycle it at every plane, and never opens a Python shutter."""
    automatic = core.getAutoShutter()
    core.setAutoShutter(False)
    try:
        if shutter := core.getShutterDevice():
            within(core, WHO, lambda: _switch(core, shutter, open))
        yield
    finally:
        close_shutter(core)
        core.setAutoShutter(automatic)
