"""Frames for looking at, not for keeping."""

import time
from contextlib import ExitStack

import numpy as np
from pymmcore_plus import CMMCorePlus

from acqlive_devices.deadline import patience_s, within
from acqlive_devices.errors import MicroscopeError
from acqlive_devices.shutter import close_shutter, shutter_held

WHO = "the camera"


def snap(core: CMMCorePlus, dark: bool = False) -> np.ndarray:
    """One frame, with the shutter open for that frame alone; or, if it is to be `dark`, closed."""
    exposure_s = within(core, WHO, core.getExposure) / 1000
    with shutter_held(core, open=not dark):
        within(core, WHO, core.snapImage, exposure_s)
    return np.array(within(core, WHO, core.getImage))


class LiveStream:
    """The camera running freely, with the shutter open from now until `close`."""

    def __init__(self, core: CMMCorePlus) -> None:
        self._core = core
        exposure_s = within(core, WHO, core.getExposure) / 1000
        self._timeout_s = patience_s() + exposure_s
        self._last: np.ndarray | None = None
        self._frames = 0
        self._first_at = 0.0
        self._last_at = time.perf_counter()
        with ExitStack() as undo:
            undo.enter_context(shutter_held(core, open=True))
            within(core, WHO, lambda: core.startContinuousSequenceAcquisition(0))
            undo.callback(within, core, WHO, core.stopSequenceAcquisition, exposure_s)
            undo.callback(close_shutter, core)  # first of all: a slow scan head finishes its frame before it stops
            self._undo = undo.pop_all()

    def newest(self) -> tuple[np.ndarray, np.ndarray | None] | None:
        """The newest frame and the one just before it; None if there is nothing new. Older frames are dropped."""
        core = self._core
        before = None
        now = time.perf_counter()
        running = core.isSequenceRunning()
        if not (waiting := core.getRemainingImageCount()):
            if not running or now - self._last_at > self._timeout_s:
                raise MicroscopeError("The camera has stopped sending frames. Check it, and go live again.")
            return None
        for _ in range(waiting):
            before = self._last
            self._last = np.array(core.popNextImage())
        self._frames = self._frames + waiting if self._first_at else 0
        self._last_at = now
        self._first_at = self._first_at or now
        assert self._last is not None
        return self._last, before

    @property
    def frame_s(self) -> float | None:
        """The mean time from one frame to the next, once there have been a few."""
        return (self._last_at - self._first_at) / self._frames if self._frames >= 3 else None

    def close(self) -> None:
        self._undo.close()
