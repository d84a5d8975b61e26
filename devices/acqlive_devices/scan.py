"""Take one z-stack through Micro-Manager's MDA engine.

The runner reports a failed snap, a camera that dies and a handler that raises all as "completed", and
can leave the shutter open. So the planes are collected and counted here, and the shutter is ours.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from threading import Event

import numpy as np
from pymmcore_plus import CMMCorePlus
from pymmcore_plus.core import SequencedEvent
from pymmcore_plus.mda import MDAEngine
from pymmcore_plus.metadata import FrameMetaV1
from useq import MDAEvent, MDASequence, ZAbsolutePositions

from acqlive_devices.deadline import within
from acqlive_devices.errors import MicroscopeError
from acqlive_devices.knobs import Knobs
from acqlive_devices.plan import ScanPlan
from acqlive_devices.scanned import ScannedStack
from acqlive_devices.shutter import close_shutter, open_shutter

Payload = tuple[np.ndarray, MDAEvent, FrameMetaV1]
PlaneCallback = Callable[[int, np.ndarray], None]
"""Called on the scanning thread with a plane's index in the stored stack, and its image."""

FRAME_TIMEOUT_S = 20.0  # on top of the exposure: a slow scan head takes seconds and reports no exposure
HALT_TIMEOUT_S = 10.0


class _InterruptedError(Exception):
    """Unwinds the runner when the user stops or pauses the scan."""


@dataclass(frozen=True)
class StopAndPause:
    """How another thread stops a scan, or holds it for as long as `pause` is set."""

    cancel: Event
    pause: Event

    @property
    def requested(self) -> bool:
        return self.cancel.is_set() or self.pause.is_set()

    def wait_out_pause(self) -> float:
        """Returns its length in seconds."""
        if not self.pause.is_set():
            return 0.0
        started = time.perf_counter()
        while self.pause.is_set() and not self.cancel.wait(0.02):
            pass
        return time.perf_counter() - started


class _StackEngine(MDAEngine):
    """An engine that keeps the planes of one stack, and raises where the stock one only logs."""

    def __init__(
        self,
        core: CMMCorePlus,
        knobs: Knobs,
        plan: ScanPlan,
        origin: float,
        stop_and_pause: StopAndPause,
        on_plane: PlaneCallback | None,
    ) -> None:
        self._timeout_s = timeout_s = FRAME_TIMEOUT_S + core.getExposure() / 1000
        # Restoring the initial state would send the focus back to where it was, which may be out of range.
        super().__init__(core, restore_initial_state=False, timeout_base=timeout_s, timeout_first_frame=timeout_s)
        self.use_hardware_sequencing = plan.ramp is None  # a ramp sets its knob between planes
        self._order = plan.scan_order
        self._origin = origin
        self._stop_and_pause = stop_and_pause
        self._on_plane = on_plane
        self._knobs = knobs
        self._ramp = plan.ramp
        self._planes = np.empty((0, 0, 0), np.uint8)
        self._times_s = np.zeros(len(self._order))
        self._positions_um = np.array(plan.positions_um)
        self._sequenced = False
        self._taken = 0

    @property
    def remaining_um(self) -> list[float]:
        """The focus positions that are still to be visited, in order."""
        return [float(self._positions_um[row]) for row in self._order[self._taken :]]

    def follow_ramp(self) -> None:
        """Set the ramped knob for the next plane."""
        if self._ramp:
            self._knobs.set(self._ramp.role, self._ramp.at(self._order[self._taken] / (len(self._order) - 1)))

    def stack(self, error: Exception | None, paused_s: float) -> ScannedStack:
        rows = sorted(self._order[: self._taken])
        kept = slice(rows[0], rows[-1] + 1) if rows else slice(0)
        fault = None
        if error:
            fault = f"The scan failed {self.progress()}: {str(error).rstrip('.') or type(error).__name__}."
        return ScannedStack(
            self._planes[kept],
            self._times_s[kept],
            self._positions_um[kept],
            len(self._order),
            self._sequenced,
            fault,
            paused_s,
            error,
        )

    def progress(self) -> str:
        """Where the scan has got to, for a message."""
        if self._taken == len(self._order):
            return "after the last plane"
        position = self._positions_um[self._order[self._taken]]
        return f"at plane {self._taken + 1} of {len(self._order)} in scan order (focus {position:g} µm)"

    def setup_event(self, event: MDAEvent) -> None:
        if self._stop_and_pause.requested:
            raise _InterruptedError
        self.follow_ramp()
        if isinstance(event, SequencedEvent):
            # A sequenced stage waits for the camera's first trigger, so it has to be in place beforehand.
            self._set_event_z(event.events[0])
            self.mmcore.waitForSystem()
        super().setup_event(event)

    def exec_event(self, event: MDAEvent) -> Iterator[Payload | None]:
        if isinstance(event, SequencedEvent):
            try:
                yield from self._take_sequence(event)
            except Exception:
                close_shutter(self.mmcore)  # now: the runner's tidying up can hang on a camera that hangs
                raise
            return
        before = self._taken
        started = time.perf_counter()
        frames = super().exec_event(event)
        for payload in within(
            self._timeout_s, lambda: list(frames), f"the camera sent nothing for {self._timeout_s:.0f} s"
        ):
            if payload:
                self._keep(payload[0], (started + time.perf_counter()) / 2, self.mmcore.getPosition())
            yield payload
        if self._taken == before:
            raise MicroscopeError("the camera gave no image")

    def _take_sequence(self, event: SequencedEvent) -> Iterator[Payload | None]:
        core = self.mmcore
        before = self._taken
        started = time.perf_counter()
        self._sequenced = True
        interrupted = False
        half_exposure_s = core.getExposure() / 2000
        for payload in super().exec_event(event):
            if payload:
                # Frames can wait in the buffer, so the camera's clock is better than the time of arrival.
                elapsed_s = float(payload[2].get("camera_metadata", {}).get("ElapsedTime-ms", "nan")) / 1000
                now = time.perf_counter()
                self._keep(
                    payload[0], (started + elapsed_s if 0 < elapsed_s <= now - started else now) - half_exposure_s
                )
                yield payload
            elif core.getRemainingImageCount():
                # The engine gives up on a last frame that arrives between its looks at buffer and camera.
                self._keep(core.popNextImage(), time.perf_counter() - half_exposure_s)
            if self._stop_and_pause.requested and core.isSequenceRunning():
                interrupted = True
                core.stopSequenceAcquisition()  # and go on, to empty the buffer
        if (missing := len(event.events) - (self._taken - before)) == 0:
            return
        if interrupted:
            raise _InterruptedError
        waits = np.diff(self._times_s[list(self._order[before : self._taken])])
        where = (
            "In a hardware sequence the gap may lie at any earlier plane, so the recorded focus positions are in doubt"
        )
        if len(waits) > 2 and waits.max() > 1.6 * np.median(waits):
            lost = before + int(waits.argmax()) + 2
            where = f"By the frames' times, plane {lost} was lost, and the later ones' focus positions are in doubt"
        raise MicroscopeError(f"the camera delivered {missing} frame(s) too few. {where}")

    def _keep(self, image: np.ndarray, when: float, position_um: float | None = None) -> None:
        if self._taken == 0:
            self._planes = np.empty((len(self._order), *image.shape), image.dtype)
        row = self._order[self._taken]
        np.copyto(self._planes[row], image, casting="no")
        self._times_s[row] = when - self._origin
        if position_um is not None:
            self._positions_um[row] = position_um
        self._taken += 1
        if self._on_plane:
            self._on_plane(row, self._planes[row])


def scan_stack(
    core: CMMCorePlus,
    knobs: Knobs,
    plan: ScanPlan,
    origin: float,
    stop_and_pause: StopAndPause,
    on_plane: PlaneCallback | None = None,
) -> ScannedStack:
    """Scan once, and return whatever was taken: a device's error comes back as the stack's `fault`.

    Times count from `origin`, a reading of `time.perf_counter`.
    """
    engine = _StackEngine(core, knobs, plan, origin, stop_and_pause, on_plane)
    previous = core.mda.set_engine(engine)
    cause = None
    paused_s = 0.0
    try:
        with ExitStack() as afterwards:
            if plan.ramp:
                afterwards.enter_context(knobs.restored(plan.ramp.role))
            while engine.remaining_um and not stop_and_pause.cancel.is_set():
                _scan_on(core, engine)
                if engine.remaining_um:
                    waited_s = stop_and_pause.wait_out_pause()
                    if len(engine.remaining_um) < len(plan.positions_um):  # a pause before the first plane is no gap
                        paused_s += waited_s
    except Exception as error:
        cause = error
    finally:
        if previous and not core.mda.is_running():
            core.mda.set_engine(previous)
    return engine.stack(cause, paused_s)


def _scan_on(core: CMMCorePlus, engine: _StackEngine) -> None:
    """Take the planes that remain, or those up to an interruption. The shutter is closed afterwards."""
    visits = engine.remaining_um
    try:
        core.setPosition(visits[0])  # the long move, made in the dark
        core.waitForDevice(core.getFocusDevice())
        engine.follow_ramp()
        with open_shutter(core):
            core.mda.run(MDASequence(z_plan=ZAbsolutePositions(absolute=visits)))
    except _InterruptedError:
        return
    finally:
        with suppress(TimeoutError):
            within(HALT_TIMEOUT_S, lambda: _halt(core), "")
    if engine.remaining_um:
        raise MicroscopeError("Micro-Manager ended the scan early")


def _halt(core: CMMCorePlus) -> None:
    """Stop a sequence that an error left running. A device that has just failed may refuse."""
    with suppress(Exception):
        if core.isSequenceRunning():
            core.stopSequenceAcquisition()
    with suppress(Exception):
        if core.isStageSequenceable(core.getFocusDevice()):
            core.stopStageSequence(core.getFocusDevice())
