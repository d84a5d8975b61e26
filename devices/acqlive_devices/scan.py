"""Take one z-stack, stepped or as a hardware sequence.

It calls the core itself. The MDA engine of pymmcore-plus would wait for every device at every plane, only log a
camera's error, and leave the shutter open after one. The scan runs on a thread that can be left behind, as a device
may never answer.
"""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from threading import Event, Lock

import numpy as np
import psutil
from pymmcore_plus import CMMCorePlus

from acqlive_devices import live, stage
from acqlive_devices.deadline import Watchdog, within
from acqlive_devices.errors import MicroscopeError, NotFollowedError, ShutterError, SilentDeviceError
from acqlive_devices.live import WHO as CAMERA
from acqlive_devices.plan import ScanPlan
from acqlive_devices.rig import Rig
from acqlive_devices.scanned import ScannedStack

PlaneCallback = Callable[[int, np.ndarray], None]
"""Called on the scanning thread with a plane's index in the stored stack, and its image."""

SPARE_FRAMES = 4  # in the circular buffer
LAST_FRAME_S = 0.05
CHECKING_SETTLE_S = 0.1  # before the frame that checks a sequence


class _InterruptedError(Exception):
    """Unwinds the scan when the user stops or pauses it."""


class StopAndPause:
    """How another thread stops a scan, or holds it for as long as `pause` is set."""

    def __init__(self, cancel: Event, pause: Event) -> None:
        self.cancel = cancel
        self.pause = pause
        self._lock = Lock()
        self._waiting = False

    @property
    def requested(self) -> bool:
        return self.cancel.is_set() or self.pause.is_set()

    @property
    def is_at_rest(self) -> bool:
        """Whether the scan waits in a pause. It then calls no device until `pause` is cleared or `cancel` is set."""
        with self._lock:
            return self._waiting and self.pause.is_set() and not self.cancel.is_set()

    def wait_out_pause(self) -> float:
        """Returns its length in seconds."""
        if not self._has_to_wait():
            return 0.0
        started = time.perf_counter()
        while self._has_to_wait():
            self.cancel.wait(0.02)
        return time.perf_counter() - started

    def _has_to_wait(self) -> bool:
        with self._lock:
            self._waiting = self.pause.is_set() and not self.cancel.is_set()
            return self._waiting


class StackScan:
    """The scan of one stack, with the planes so far. Times count from `origin`, a reading of `time.perf_counter`."""

    def __init__(
        self,
        microscope: Rig,
        plan: ScanPlan,
        sequenced: bool,
        origin: float,
        stop_and_pause: StopAndPause,
        on_plane: PlaneCallback | None,
    ) -> None:
        self._microscope = microscope
        self._core = core = microscope.core
        self._plan = plan
        self._sequenced = sequenced
        self._origin = origin
        self._stop_and_pause = stop_and_pause
        self._on_plane = on_plane
        self._settle_s = microscope.stage_setup.settle_s
        self._exposure_s = within(core, CAMERA, core.getExposure) / 1000
        self._watchdog = Watchdog(core, stage.WHO, self._exposure_s + self._settle_s)
        self._abandoned = False
        """Set once the watchdog has given up. If the device answers after all, nothing more is done."""
        self._order = plan.scan_order
        self._targets_um = plan.positions_um
        self._planes = np.empty((0, 0, 0), np.uint8)
        self._times_s = np.zeros(len(self._order))
        self._positions_um = np.array(self._targets_um)
        self._taken = 0
        self._paused_s = 0.0
        self._in_place = True
        self._camera_repeats = False

    def run(self, check: Callable[[], None], approach: Callable[[float], None]) -> None:
        """`check` raises if the microscope has changed. `approach` brings the focus to a plane, in the dark."""
        if self._sequenced:
            within(self._core, CAMERA, lambda: _make_room_for(self._core, len(self._order)))
        while self._remaining and not self._stop_and_pause.cancel.is_set():
            check()
            self._microscope.light.ensure_off()
            approach(self._targets_um[self._remaining[0]])
            self._scan_watched()
            if self._remaining:
                waited_s = self._stop_and_pause.wait_out_pause()
                self._paused_s += waited_s if self._taken else 0  # a pause before the first plane is no gap
        check()

    def stack(self, error: Exception | None) -> ScannedStack:
        """Whatever was taken. The error that has ended the scan becomes its `fault`."""
        rows = sorted(self._order[: self._taken])
        kept = slice(rows[0], rows[-1] + 1) if rows else slice(0)
        fault = None
        if isinstance(error, NotFollowedError):
            fault = str(error)
        elif error:
            fault = f"The scan failed {self._progress()}: {str(error).rstrip('.') or type(error).__name__}."
        positions_um = self._positions_um[kept] if self._in_place else np.full(len(rows), np.nan)
        return ScannedStack(
            self._planes[kept],
            self._times_s[kept],
            positions_um,
            len(self._order),
            self._sequenced,
            fault,
            self._paused_s,
            error,
            self._in_place,
        )

    @property
    def _remaining(self) -> range:
        """The rows that are still to be taken, in order."""
        return self._order[self._taken :]

    def _progress(self) -> str:
        if not self._remaining:
            return "after the last plane"
        position = self._targets_um[self._remaining[0]]
        return f"at plane {self._taken + 1} of {len(self._order)} in scan order (focus {position:g} µm)"

    def _scan_watched(self) -> None:
        """Take the planes that remain, or those up to an interruption. The light is off afterwards."""
        try:
            self._watchdog.run(self._scan_on, self._stop_and_pause.cancel, self._microscope.warn)
        except SilentDeviceError as silence:
            self._abandoned = True
            try:
                self._microscope.light.off()
            except ShutterError as error:
                raise ShutterError(f"{error} {silence}") from silence
            raise
        finally:
            with suppress(SilentDeviceError):
                within(self._core, CAMERA, lambda: _halt(self._core))

    def _scan_on(self) -> None:
        with suppress(_InterruptedError):
            self._stop_if_asked()
            _halt(self._core)
            self._follow_ramp()
            self._stop_if_asked()
            with self._microscope.light.held(on=True):
                if self._sequenced:
                    self._take_sequences()
                else:
                    self._step_through()

    def _stop_if_asked(self) -> None:
        if self._abandoned or self._stop_and_pause.requested:
            raise _InterruptedError

    def _follow_ramp(self) -> None:
        """Set the ramped knob for the next plane."""
        if ramp := self._plan.ramp:
            self._microscope.knobs.set(ramp.role, ramp.at(self._remaining[0] / (len(self._order) - 1)))

    def _step_through(self) -> None:
        """The focus is at the next plane already."""
        core = self._core
        tolerance_um = self._plan.step_um / 2
        while True:
            row = self._remaining[0]
            started = time.perf_counter()
            image = self._snap()
            middle = (started + time.perf_counter()) / 2
            self._keep(image, middle, reported_um := core.getPosition())
            if not self._remaining:
                return
            self._stop_if_asked()
            self._watchdog.wait_for(stage.WHO)
            self._follow_ramp()
            core.setPosition(target_um := self._targets_um[self._remaining[0]])
            # One that cannot make so small a step is waited for once. Its recorded positions tell the rest.
            if not stage.arrives(core, reported_um + target_um - self._targets_um[row], tolerance_um):
                tolerance_um = math.inf
            time.sleep(self._settle_s)

    def _snap(self) -> np.ndarray:
        """A camera that has lost a frame hands out the one before. It is asked again, unless it always repeats."""
        for _ in range(2):
            self._watchdog.wait_for(CAMERA)
            image, repeated = live.snap_frame(self._core)
            if self._camera_repeats or not repeated:
                return image
        self._camera_repeats = True
        return image

    def _take_sequences(self) -> None:
        core = self._core
        label = core.getFocusDevice()
        at_once = core.getStageSequenceMaxLength(label) - 1
        while rows := self._remaining[:at_once]:
            self._stop_if_asked()
            self._watchdog.wait_for(stage.WHO)
            targets_um = [self._targets_um[row] for row in rows]
            # A sequenced stage waits for the camera's first trigger, so it has to be in place beforehand.
            stage.move(core, targets_um[0], self._settle_s)
            if len(rows) == 1:
                self._step_through()
                return
            start_um = core.getPosition()
            # One that steps after each frame would wrap round to its first position, and seem never to have moved.
            core.loadStageSequence(label, [*targets_um, targets_um[-1]])
            core.startStageSequence(label)
            self._take_sequence(len(rows), start_um)
            core.stopStageSequence(label)

    def _take_sequence(self, frames: int, start_um: float) -> None:
        before = self._taken
        interrupted = self._collect(frames)
        rows = self._order[before : self._taken]
        if len(rows) == frames:
            self._verify(rows, start_um, steps_off=0.5)
            return
        if interrupted:
            if not self._stop_and_pause.cancel.is_set():
                self._verify(rows, start_um, steps_off=2.5)  # a stop can cost a triggered frame
            raise _InterruptedError
        waits = np.diff(self._times_s[list(rows)])
        where = "In a hardware sequence, any plane may be the lost one, so the recorded focus positions may be wrong"
        if len(waits) > 2 and waits.max() > 1.6 * np.median(waits):
            lost = before + int(waits.argmax()) + 2
            where = f"By the frames' times, plane {lost} was lost, so the later focus positions may be wrong"
        if frames - len(rows) == 1:
            raise MicroscopeError(f"the camera delivered 1 frame too few. {where}")
        raise MicroscopeError(f"the camera delivered {frames - len(rows)} frames too few{self._complaint()}. {where}")

    def _complaint(self) -> str:
        """The core does not pass on why a sequence has broken off. So the camera is asked for a frame, in the dark."""
        self._microscope.light.off()
        self._watchdog.wait_for(CAMERA)
        try:
            live.snap_frame(self._core)
        except Exception as error:
            return f", and now says: {str(error).rstrip('.') or type(error).__name__}"
        return ""

    def _collect(self, frames: int) -> bool:
        """Run the camera, and keep its frames. Returns whether it was stopped for the user."""
        core = self._core
        self._watchdog.wait_for(CAMERA)
        all_taken = self._taken + frames
        interrupted = False
        started = time.perf_counter()
        core.startSequenceAcquisition(frames, 0, True)
        looked_again = False
        while not self._abandoned:
            running = core.isSequenceRunning()
            if self._taken < all_taken and core.getRemainingImageCount():
                image, metadata = core.popNextImageAndMD()
                # Frames can wait in the buffer, so the camera's clock is better than the time of arrival.
                elapsed_s = float(dict(metadata).get("ElapsedTime-ms", "nan")) / 1000
                now = time.perf_counter()
                self._keep(
                    image, (started + elapsed_s if 0 < elapsed_s <= now - started else now) - self._exposure_s / 2
                )
                if self._stop_and_pause.requested and core.isSequenceRunning():
                    interrupted = True
                    core.stopSequenceAcquisition()  # and go on, to empty the buffer
            elif running:
                time.sleep(0.001)
            elif self._taken == all_taken or looked_again:
                return interrupted
            elif core.isBufferOverflowed():
                raise MicroscopeError("the camera's frames came faster than they could be saved. Take fewer planes")
            else:  # the last frame may arrive just after the camera has stopped
                looked_again = True
                time.sleep(LAST_FRAME_S)
        raise _InterruptedError

    def _verify(self, rows: range, start_um: float, steps_off: float) -> None:
        """Raise unless the stage has followed the sequence that took these rows, to within so many steps."""
        core = self._core
        step_um = self._plan.step_um
        self._watchdog.wait_for(stage.WHO)
        wanted = self._targets_um[rows[-1]] - self._targets_um[rows[0]]
        tolerance = max(steps_off * step_um, stage.TRAVEL_ERROR * abs(wanted))
        travel = core.getPosition() - start_um
        if abs(travel - wanted) <= tolerance:
            return
        if abs(travel) > step_um / 2:
            followed = stage.arrives(core, start_um + wanted, tolerance)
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
        core = self._core
        planes = [self._planes[row] for row in rows]
        last = stage.last_telling(planes)
        core.stopStageSequence(core.getFocusDevice())
        stage.move(core, self._targets_um[rows[last]], max(self._settle_s, CHECKING_SETTLE_S))
        self._watchdog.wait_for(CAMERA)
        stepped, _ = live.snap_frame(core)
        stage.move(core, self._targets_um[rows[-1]])
        return stage.leads_up_to(planes[: last + 1], stepped)

    def _keep(self, image: np.ndarray, when: float, position_um: float | None = None) -> None:
        if self._abandoned:
            raise _InterruptedError
        if self._taken == 0:
            self._planes = np.empty((len(self._order), *image.shape), image.dtype)
        row = self._remaining[0]
        np.copyto(self._planes[row], image, casting="no")
        self._times_s[row] = when - self._origin
        if position_um is not None:
            self._positions_um[row] = position_um
        self._taken += 1
        with self._watchdog.not_counting():
            if self._on_plane:
                self._on_plane(row, self._planes[row])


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


def _halt(core: CMMCorePlus) -> None:
    """Stop any sequence that is running. A device that has just failed may refuse."""
    with suppress(Exception):
        if core.isSequenceRunning():
            core.stopSequenceAcquisition()
    with suppress(Exception):
        if core.isStageSequenceable(core.getFocusDevice()):
            core.stopStageSequence(core.getFocusDevice())
