"""The only part of acqlive that runs on the host's runner: copy each frame, queue it, and let nothing escape."""

import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from queue import SimpleQueue
from typing import Any

import numpy as np
from pymmcore_plus import CMMCorePlus
from useq import MDAEvent

from acqlive.runs.listening.borrowed_core import CoreState
from acqlive.runs.listening.messages import RunEnded, Skipped
from acqlive_analysis.quality.plain import counted

BYTES_BESIDE_PIXELS = 4000  # for a frame's event and metadata
SPARE_FRAMES = 16


@dataclass(frozen=True)
class Started:
    sequence: object
    summary: Mapping[str, Any]
    state: CoreState


@dataclass(frozen=True)
class Taken:
    pixels: np.ndarray
    event: MDAEvent
    metadata: Mapping[str, Any]
    burst: tuple[int, int] | None
    run_started: float
    arrived: float
    """Both by `time.perf_counter`."""


class Tap:
    """`queue` gets what happens, and None at the end. Whoever takes a frame out of it calls `sent`."""

    def __init__(
        self, core: CMMCorePlus, read_core: Callable[[], CoreState], most_bytes: int, tell: Callable[[str], object]
    ) -> None:
        self.queue: SimpleQueue[Started | Taken | Skipped | RunEnded | None] = SimpleQueue()
        self._core = core
        self._read_core = read_core
        self._most_bytes = most_bytes
        self._tell = tell
        self._lock = threading.RLock()
        self._waiting_bytes = 0
        self._spare: deque[np.ndarray] = deque(maxlen=SPARE_FRAMES)
        """Memory that has been used before. A copy into new memory takes several times as long."""
        self._run_started: float | None = None
        self._bursts = 0
        self._burst: tuple[int, int] | None = None
        self._skipped = 0
        self._first_skipped = self._last_skipped = ""
        self._is_connected = True
        slots: dict[str, Callable[..., None]] = {
            "sequenceStarted": self._start,
            "eventStarted": self._begin_event,
            "frameReady": self._take,
            "sequenceFinished": self._finish,
        }
        self._slots = {name: self._guarded(slot) for name, slot in slots.items()}
        for name, slot in self._slots.items():
            _connect(getattr(core.mda.events, name), slot)

    def sent(self, taken: Taken) -> None:
        with self._lock:
            self._waiting_bytes -= taken.pixels.nbytes + BYTES_BESIDE_PIXELS
            self._spare.append(taken.pixels)

    def close(self) -> None:
        """From any thread."""
        with self._lock:
            if not self._is_connected:
                return
            self._is_connected = False
            self._end_run(is_whole=False)
            self.queue.put(None)
        for name, slot in self._slots.items():
            with suppress(Exception):  # Qt may have deleted the signal's object
                getattr(self._core.mda.events, name).disconnect(slot)

    def _guarded(self, slot: Callable[..., None]) -> Callable[..., None]:
        def guarded(*given: object) -> None:
            try:
                with self._lock:
                    if self._is_connected:
                        slot(*given)
            except Exception as error:
                self._tell(f"acqlive missed a part of this run ({type(error).__name__}: {error}).")

        return guarded

    def _start(self, sequence: object, summary: Mapping[str, Any] | None = None) -> None:
        self._end_run(is_whole=False)
        self.queue.put(Started(sequence, summary or {}, self._read_core()))
        self._run_started = time.perf_counter()

    def _begin_event(self, event: MDAEvent) -> None:
        self._bursts += 1
        frames = len(getattr(event, "events", ()))
        self._burst = (self._bursts, frames) if frames else None

    def _take(self, image: np.ndarray, event: MDAEvent, metadata: Mapping[str, Any] | None = None) -> None:
        arrived = time.perf_counter()
        if self._run_started is None:
            self._tell(
                "A run started before acqlive began to listen, so that run is not analysed. The next run will be "
                "analysed."
            )
            return
        # Once the queue is full, it has to empty by half. Otherwise every stack would lack a plane.
        if self._waiting_bytes > self._most_bytes / (2 if self._skipped else 1):
            self._last_skipped = ", ".join(f"{axis}={number}" for axis, number in event.index.items())
            if not self._skipped:
                self._first_skipped = self._last_skipped
                self._tell("The disk is too slow for the camera, so acqlive skips frames. The run continues.")
            self._skipped += 1
            return
        self._report_skipped()
        pixels = self._spare.pop() if self._spare else np.empty(0)
        if (pixels.shape, pixels.dtype) != (image.shape, image.dtype):
            pixels = np.empty(image.shape, image.dtype)
        pixels[...] = image
        self.queue.put(Taken(pixels, event, dict(metadata or {}), self._burst, self._run_started, arrived))
        self._waiting_bytes += image.nbytes + BYTES_BESIDE_PIXELS

    def _finish(self, _sequence: object) -> None:
        self._end_run(is_whole=str(self._core.mda.status.finish_reason).lower().endswith("completed"))

    def _end_run(self, is_whole: bool) -> None:
        if self._run_started is not None:
            self._report_skipped()
            self.queue.put(RunEnded(is_whole))
        self._run_started = None

    def _report_skipped(self) -> None:
        if self._skipped:
            which = f", from ({self._first_skipped}) to ({self._last_skipped})" if self._last_skipped else ""
            self.queue.put(Skipped(f"acqlive skipped {counted(self._skipped, 'frame')}{which}."))
        self._skipped = 0


def _connect(signal: Any, slot: Callable[..., None]) -> None:
    """Qt would queue the frames for its own thread, without a limit, and after the host may have changed them."""
    if type(signal).__module__.startswith("psygnal"):
        signal.connect(slot)
    else:
        signal.connect(slot, sys.modules["qtpy.QtCore"].Qt.ConnectionType.DirectConnection)
