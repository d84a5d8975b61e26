"""Take one z-stack through Micro-Manager's MDA engine.

The runner reports a failed snap, a camera that dies and a handler that raises all as "completed", and
can leave the shutter open. So the planes are collected and counted here, and the shutter is ours. It runs on a thread
that can be left behind, as a device may never answer.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from threading import Event

import numpy as np
import psutil
from pymmcore_plus import CMMCorePlus
from pymmcore_plus.core import SequencedEvent
from pymmcore_plus.mda import MDAEngine
from pymmcore_plus.metadata import FrameMetaV1
from useq import MDAEvent, MDASequence, ZAbsolutePositions

from acqlive_devices import stage
from acqlive_devices.deadline import Watchdog, within
from acqlive_devices.errors import MicroscopeError, NotFollowedError, ShutterError, SilentDeviceError
from acqlive_devices.knobs import Knobs
from acqlive_devices.live import WHO as CAMERA
from acqlive_devices.plan import ScanPlan
from acqlive_devices.scanned import ScannedStack
from acqlive_devices.shutter import close_shutter, ensure_dark, shutter_held

Payload = tuple[np.ndarray, MDAEvent, FrameMetaV1]
PlaneCallback = Callable[[int, np.ndarray], None]
"""Called on the scanning thread with a plane's index in the stored stack, and its image."""

NEVER_S = 1e9  # the engine's own time limit: the watchdog keeps ours
SPARE_FRAMES = 4  # in the circular buffer
CHECKING_SETTLE_S = 0.1  # before the frame that checks a sequence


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


@dataclass(frozen=True)
class Rig:
    """The devices of a scan, and how the focus is driven."""

    core: CMMCorePlus
    knobs: Knobs
    sequenced: bool
    settle_s: float
    check: Callable[[], None]
    """It raises if the microscope is no longer as it was when the series began."""
    approach: Callable[[], object]
    """It makes ready for the move to the first plane, or to the next after a pause."""
    warn: Callable[[str], object]


class _StackEngine(MDAEngine):
    """An engine that keeps the planes of one stack, and raises where the stock one only logs."""

    def __init__(
        self, rig: Rig, plan: ScanPlan, origin: float, stop_and_pause: StopAndPause, on_plane: PlaneCallback | None
    ) -> None:
        core = rig.core
        # Restoring the initial state would send the focus back to where it was, which may be out of range.
        super().__init__(core, restore_initial_state=False, timeout_base=NEVER_S, timeout_first_frame=NEVER_S)
        self.use_hardware_sequencing = rig.sequenced
        self._exposure_s = within(core, CAMERA, core.getExposure) / 1000
        self.watchdog = Watchdog(core, stage.WHO, self._exposure_s + rig.settle_s)
        self.abandoned = False
        """Set once the watchdog has given up. If the device answers after all, nothing more is done."""
        self._rig = rig
        self._order = plan.scan_order
        self._step_um = plan.step_um
        self._origin = origin
        self._stop_and_pause = stop_and_pause
        self._on_plane = on_plane
        self._ramp = plan.ramp
        self._planes = np.empty((0, 0, 0), np.uint8)
        self._times_s = np.zeros(len(self._order))
        self._positions_um = np.array(plan.positions_um)
        self._sequenced = False
        self._in_place = True
        self._taken = 0
        self._reported_at_start_um = 0.0
        self._last_snap: np.ndarray | None = None
        self._repeats = False

    @property
    def remaining_um(self) -> list[float]:
        """The focus positions that are still to be visited, in order."""
        return [float(self._positions_um[row]) for row in self._order[self._taken :]]

    def follow_ramp(self) -> None:
        """Set the ramped knob for the next plane."""
        if self._ramp:
            self._rig.knobs.set(self._ramp.role, self._ramp.at(self._order[self._taken] / (len(self._order) - 1)))

    def stop_if_asked(self) -> None:
        if self.abandoned or self._stop_and_pause.requested:
            raise _InterruptedError

    def stack(self, error: Exception | None, paused_s: float) -> ScannedStack:
        rows = sorted(self._order[: self._taken])
        kept = slice(rows[0], rows[-1] + 1) if rows else slice(0)
        fault = None
        if isinstance(error, NotFollowedError):
            fault = str(error)
        elif error:
            fault = f"The scan failed {self.progress()}: {str(error).rstrip('.') or type(error).__name__}."
        positions_um = self._positions_um[kept] if self._in_place else np.full(len(rows), np.nan)
        return ScannedStack(
            self._planes[kept],
            self._times_s[kept],
            positions_um,
            len(self._order),
            self._sequenced,
            fault,
            paused_s,
            error,
            self._in_place,
        )

    def progress(self) -> str:
        """Where the scan has got to, for a message."""
        if self._taken == len(self._order):
            return "after the last plane"
        position = self._positions_um[self._order[self._taken]]
        return f"at plane {self._taken + 1} of {len(self._order)} in scan order (focus {position:g} µm)"

    def setup_event(self, event: MDAEvent) -> None:
        self.stop_if_asked()
        self.watchdog.wait_for(stage.WHO)
        self.follow_ramp()
        if not isinstance(event, SequencedEvent):
            super().setup_event(event)
            time.sleep(self._rig.settle_s)
            return
        # A sequenced stage waits for the camera's first trigger, so it has to be in place beforehand.
        stage.move(self.mmcore, event.z_sequence[0], self._rig.settle_s)
        self._reported_at_start_um = self.mmcore.getPosition()
        # One that steps after each frame would wrap round to its first position, and seem never to have moved.
        super().setup_event(event.model_copy(update={"z_sequence": (*event.z_sequence, event.z_sequence[-1])}))

    def exec_event(self, event: MDAEvent) -> Iterator[Payload | None]:
        self.watchdog.wait_for(CAMERA)
        if isinstance(event, SequencedEvent):
            try:
                yield from self._take_sequence(event)
            except Exception:
                close_shutter(self.mmcore)  # now: the runner's tidying up can take a while
                raise
            return
        started = time.perf_counter()
        payload = self._snap(event)
        self._keep(payload[0], (started + time.perf_counter()) / 2, self.mmcore.getPosition())
        yield payload

    def _snap(self, event: MDAEvent) -> Payload:
        """A camera that has lost a frame hands out the one before. It is asked again, unless it always repeats."""
        if self._last_snap is None:
            with suppress(RuntimeError, IndexError):
                self._last_snap = self.mmcore.getImage()
        for _ in range(2):
            if not (payloads := list(filter(None, super().exec_event(event)))):
                raise MicroscopeError("the camera gave no image")
            image = payloads[0][0]
            repeated = self._last_snap is not None and np.array_equal(image, self._last_snap) and np.ptp(image) > 0
            if self._repeats or not repeated:
                break
            self.watchdog.wait_for(CAMERA)
        else:
            self._repeats = True
        self._last_snap = image
        return payloads[0]

    def _take_sequence(self, event: SequencedEvent) -> Iterator[Payload | None]:
        core = self.mmcore
        before = self._taken
        started = time.perf_counter()
        self._sequenced = True
        interrupted = False
        half_exposure_s = self._exposure_s / 2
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
            self._verify(self._order[before : self._taken], steps_off=0.5)
            return
        if interrupted:
            if not self._stop_and_pause.cancel.is_set():
                self._verify(self._order[before : self._taken], steps_off=2.5)  # a stop can cost a triggered frame
            raise _InterruptedError
        waits = np.diff(self._times_s[list(self._order[before : self._taken])])
        where = (
            "In a hardware sequence the gap may lie at any earlier plane, so the recorded focus positions are in doubt"
        )
        if len(waits) > 2 and waits.max() > 1.6 * np.median(waits):
            lost = before + int(waits.argmax()) + 2
            where = f"By the frames' times, plane {lost} was lost, and the later ones' focus positions are in doubt"
        frames = "1 frame" if missing == 1 else f"{missing} frames"
        raise MicroscopeError(f"the camera delivered {frames} too few. {where}")

    def _verify(self, rows: range, steps_off: float) -> None:
        """Raise unless the stage has followed the sequence that took these rows, to within so many steps."""
        core = self.mmcore
        self.watchdog.wait_for(stage.WHO)
        wanted = self._positions_um[rows[-1]] - self._positions_um[rows[0]]
        tolerance = max(steps_off * self._step_um, stage.TRAVEL_ERROR * abs(wanted))
        travel = core.getPosition() - self._reported_at_start_um
        if abs(travel - wanted) <= tolerance:
            return
        if abs(travel) > self._step_um / 2:
            followed = stage.arrives(core, self._reported_at_start_um + wanted, tolerance)
        else:  # one that is driven by a voltage reports only its last plain move, so the images have to tell
            followed = self._images_show_travel(rows)
        if not followed:
            self._in_place = False
            raise NotFollowedError(
                f"The focus stage did not follow the hardware sequence: it reports {abs(travel):.2f} of the "
                f"{abs(wanted):.2f} µm, so the planes' depths are unknown. Check the trigger cable from the camera."
            )

    def _images_show_travel(self, rows: range) -> bool:
        """It costs one more frame."""
        core = self.mmcore
        planes = [self._planes[row] for row in rows]
        last = stage.last_telling(planes)
        core.stopStageSequence(core.getFocusDevice())
        stage.move(core, float(self._positions_um[rows[last]]), max(self._rig.settle_s, CHECKING_SETTLE_S))
        self.watchdog.wait_for(CAMERA)
        core.snapImage()
        stepped = core.getImage()
        stage.move(core, float(self._positions_um[rows[-1]]))
        return stage.leads_up_to(planes[: last + 1], stepped)

    def _keep(self, image: np.ndarray, when: float, position_um: float | None = None) -> None:
        if self.abandoned:
            raise _InterruptedError
        if self._taken == 0:
            self._planes = np.empty((len(self._order), *image.shape), image.dtype)
        row = self._order[self._taken]
        np.copyto(self._planes[row], image, casting="no")
        self._times_s[row] = when - self._origin
        if position_um is not None:
            self._positions_um[row] = position_um
        self._taken += 1
        with self.watchdog.not_counting():
            if self._on_plane:
                self._on_plane(row, self._planes[row])


def scan_stack(
    rig: Rig, plan: ScanPlan, origin: float, stop_and_pause: StopAndPause, on_plane: PlaneCallback | None = None
) -> ScannedStack:
    """Scan once, and return whatever was taken: a device's error comes back as the stack's `fault`.

    Times count from `origin`, a reading of `time.perf_counter`.
    """
    core = rig.core
    engine = _StackEngine(rig, plan, origin, stop_and_pause, on_plane)
    previous = core.mda.set_engine(engine)
    cause = None
    paused_s = 0.0
    try:
        with ExitStack() as afterwards:
            if plan.ramp:
                afterwards.enter_context(rig.knobs.restored(plan.ramp.role))
            if rig.sequenced:
                within(core, CAMERA, lambda: _make_room_for(core, len(plan.positions_um)))
            while engine.remaining_um and not stop_and_pause.cancel.is_set():
                rig.check()
                ensure_dark(core)
                rig.approach()
                _scan_watched(rig, engine, stop_and_pause.cancel)
                if engine.remaining_um:
                    waited_s = stop_and_pause.wait_out_pause()
                    if len(engine.remaining_um) < len(plan.positions_um):  # a pause before the first plane is no gap
                        paused_s += waited_s
            rig.check()
    except Exception as error:
        cause = error
    finally:
        if previous and not core.mda.is_running():
            core.mda.set_engine(previous)
    return engine.stack(cause, paused_s)


def _make_room_for(core: CMMCorePlus, planes: int) -> None:
    """Let the circular buffer hold a whole stack, as far as memory allows. A fast camera then cannot outrun us."""
    present_mb = core.getCircularBufferMemoryFootprint()
    wanted_mb = (planes + SPARE_FRAMES) * core.getImageBufferSize() // 2**20 + 1
    # The stack itself needs as much again.
    wanted_mb = min(wanted_mb, psutil.virtual_memory().available // 2**20 // 3)
    if wanted_mb > present_mb:
        try:
            core.setCircularBufferMemoryFootprint(wanted_mb)
        except (RuntimeError, MemoryError):
            core.setCircularBufferMemoryFootprint(present_mb)


def _scan_watched(rig: Rig, engine: _StackEngine, cancel: Event) -> None:
    """Take the planes that remain, or those up to an interruption. The shutter is closed afterwards."""
    try:
        engine.watchdog.run(lambda: _scan_on(rig, engine), cancel, rig.warn)
    except SilentDeviceError as silence:
        engine.abandoned = True
        try:
            close_shutter(rig.core)
        except ShutterError as error:
            raise ShutterError(f"{error} {silence}") from silence
        raise
    finally:
        with suppress(SilentDeviceError):
            within(rig.core, CAMERA, lambda: _halt(rig.core))


def _scan_on(rig: Rig, engine: _StackEngine) -> None:
    core = rig.core
    visits = engine.remaining_um
    with suppress(_InterruptedError):
        engine.stop_if_asked()
        engine.watchdog.wait_for(stage.WHO)
        stage.move(core, visits[0], rig.settle_s)  # the long move, made in the dark
        # A sequence ends with its last position once more.
        at_once = core.getStageSequenceMaxLength(core.getFocusDevice()) - 1 if rig.sequenced else len(visits)
        engine.follow_ramp()
        engine.stop_if_asked()
        with shutter_held(core, open=True):
            for first in range(0, len(visits), at_once):
                core.mda.run(MDASequence(z_plan=ZAbsolutePositions(absolute=visits[first : first + at_once])))
                if len(engine.remaining_um) > max(len(visits) - first - at_once, 0):
                    raise MicroscopeError("Micro-Manager ended the scan early")


def _halt(core: CMMCorePlus) -> None:
    """Stop a sequence that an error left running. A device that has just failed may refuse."""
    with suppress(Exception):
        if core.isSequenceRunning():
            core.stopSequenceAcquisition()
    with suppress(Exception):
        if core.isStageSequenceable(core.getFocusDevice()):
            core.stopStageSequence(core.getFocusDevice())
