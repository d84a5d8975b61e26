"""Frames for looking at, not for keeping."""

import time
from contextlib import ExitStack
from weakref import WeakKeyDictionary

import numpy as np
from pymmcore_plus import CMMCorePlus

from acqlive_devices.deadline import patience_s, within
from acqlive_devices.errors import MicroscopeError
from acqlive_devices.rig import Rig

WHO = "the camera"
_last_frames: WeakKeyDictionary[CMMCorePlus, np.ndarray] = WeakKeyDictionary()


def snap(microscope: Rig, dark: bool = False) -> np.ndarray:
    """One frame, with the light on for that frame alone; or, if it is to be `dark`, off."""
    core = microscope.core
    exposure_s = within(core, WHO, core.getExposure) / 1000
    with microscope.light.held(on=not dark):
        within(core, WHO, core.snapImage, exposure_s)
    return within(core, WHO, lambda: _read_frame(core))[0]


def snap_frame(core: CMMCorePlus) -> tuple[np.ndarray, bool]:
    """One frame in the light as it is, and whether it is only a copy of the one before."""
    core.snapImage()
    return _read_frame(core)


def _read_frame(core: CMMCorePlus) -> tuple[np.ndarray, bool]:
    """Only ever after a snap: a camera in software trigger mode would wait for one."""
    frame = np.array(core.getImage())
    before = _last_frames.get(core)
    _last_frames[core] = frame
    return frame, before is not None and np.array_equal(frame, before) and bool(np.ptp(frame))


class LiveStream:
    """The camera running freely, with the light on from now until `close`."""

    def __init__(self, microscope: Rig) -> None:
        self._core = core = microscope.core
        exposure_s = within(core, WHO, core.getExposure) / 1000
        self._timeout_s = patience_s() + exposure_s
        self._last: np.ndarray | None = None
        self._frames = 0
        self._first_at = 0.0
        self._last_at = time.perf_counter()
        with ExitStack() as undo:
            undo.enter_context(microscope.light.held(on=True))
            within(core, WHO, lambda: core.startContinuousSequenceAcquisition(0))
            undo.callback(within, core, WHO, core.stopSequenceAcquisition, exposure_s)
            undo.callback(microscope.light.off)  # first of all: a slow scan head finishes its frame before it stops
            self._undo = undo.pop_all()

    def newest(self) -> tuple[np.ndarray, np.ndarray | None] | None:
        """The newest frame and the one just before it; None if there is nothing new. Older frames are dropped."""
        core = self._core
        before = None
        now = time.perf_counter()
        running = core.isSequenceRunning()
        if not (waiting := core.getRemainingImageCount()):
            if not running or now - self._last_at > self._timeout_s:
                raise MicroscopeError(
                    "The camera has stopped sending frames. Check the camera, and start the live view again."
                )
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
