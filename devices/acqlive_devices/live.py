"""Frames for looking at, not for keeping."""

import time
from contextlib import ExitStack

import numpy as np
from pymmcore_plus import CMMCorePlus

from acqlive_devices.deadline import within
from acqlive_devices.errors import MicroscopeError
from acqlive_devices.scan import FRAME_TIMEOUT_S
from acqlive_devices.shutter import close_shutter, open_shutter


def snap(core: CMMCorePlus) -> np.ndarray:
    """One frame, with the shutter open for that frame alone."""
    with open_shutter(core):
        within(FRAME_TIMEOUT_S + core.getExposure() / 1000, core.snapImage, "The camera sent no frame. Check it.")
    return np.array(core.getImage())


class LiveStream:
    """The camera running freely, with the shutter open from now until `close`."""

    def __init__(self, core: CMMCorePlus) -> None:
        self._core = core
        self._timeout_s = FRAME_TIMEOUT_S + core.getExposure() / 1000
        self._last: np.ndarray | None = None
        self._frames = 0
        self._first_at = 0.0
        self._last_at = time.perf_counter()
        with ExitStack() as undo:
            undo.enter_context(open_shutter(core))
            core.startContinuousSequenceAcquisition(0)
            undo.callback(core.stopSequenceAcquisition)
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
