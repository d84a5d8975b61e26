"""A run at the microscope: scan, save, and analyse each stack while the next is taken."""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import asdict
from itertools import count
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Self

import numpy as np
import psutil

from acqlive.calibration.lookup import scale_for
from acqlive.errors import FileError, describe
from acqlive.events import Event, Notice, PlaneTaken, StackResult, StackSaved
from acqlive.files.atomic import make_folder
from acqlive.files.home import home
from acqlive.files.journal import Journal
from acqlive.files.session_folder import SessionFolder
from acqlive.files.stack_writer import write_stack
from acqlive.pipeline.analysis_queue import AnalysisQueue, Scheduler
from acqlive.pipeline.bleaching import Fading
from acqlive.pipeline.task import Outcome
from acqlive.runs.auto_gain import GainAndOffset, check_knobs, set_gain_and_offset
from acqlive.runs.estimate import free_bytes, nearest_existing, stacks_that_fit
from acqlive_analysis import AnalysisError, LocateSettings
from acqlive_analysis.blocks import check_size
from acqlive_analysis.exposure.histogram import Histogram
from acqlive_devices import MicroscopeError, Role, ScannedStack, ScanPlan
from acqlive_devices.microscope import Microscope


class Session:
    """Making one checks the request, and neither moves nor writes anything. `start`, or a `with` block, runs it.

    The scan has a thread of its own, so a slow reader of `events` or `results` holds nothing up.
    Leaving the block waits for the run to end; leaving it by an exception stops the scan first.
    With `auto_gain`, gain and offset are set at the shallowest plane before the first stack.
    A saved calibration of the optics in use sets the scale, unless `pitch` or `axial_factor` overrides it.
    """

    def __init__(
        self,
        microscope: Microscope,
        plan: ScanPlan,
        settings: LocateSettings,
        out: str | os.PathLike[str],
        *,
        pitch: float | None = None,
        scheduler: Scheduler = None,
        auto_gain: bool = False,
        note: str = "",
        axial_factor: float | None = None,
        undistort: bool = False,
    ) -> None:
        self.microscope, self.plan, self.settings, self.folder = microscope, plan, settings, SessionFolder(out)
        self._scheduler, self._auto_gain, self._note = scheduler, auto_gain, note
        self.gain_and_offset: GainAndOffset | None = None
        self.newest_plane: np.ndarray | None = None
        self.scan_ended = threading.Event()
        """Set once the microscope is free again, which may be long before the analysis ends."""
        self._events: SimpleQueue[Event] = SimpleQueue()
        self._cancel, self._pause, self._ended = threading.Event(), threading.Event(), threading.Event()
        self._queue: AnalysisQueue | None = None
        self._timings: dict[int, dict[str, float]] = {}
        self._fault: Exception | None = None
        self._fading = Fading()
        self._warned: set[str] = set()
        self._unlogged: list[str] | None = []
        for warning in microscope.check(plan):
            self._tell(warning)
        if auto_gain:
            check_knobs(microscope)
            if plan.ramp and plan.ramp.role is Role.GAIN:
                raise MicroscopeError("A gain ramp sets the gain itself. Leave out either it or the automatic gain.")
        self.scale = scale_for(microscope, pitch, axial_factor, undistort)
        self.pitch_um = self.scale.pitch_x_um
        for warning in self.scale.warnings:
            self._tell(warning)
        self.folder.check_unused()
        try:
            settings.windows(np.array(self.scale.voxel_um(plan.step_um)))
        except AnalysisError as error:
            self._tell(f"The stacks will be saved, but their analysis will fail. {error}")
        self._stack_bytes = len(plan.positions_um) * microscope.core.getImageBufferSize()
        self._check_room()

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        if error_type:
            self.stop()
        try:
            self._wait_for_end()
        except KeyboardInterrupt:
            # The first Ctrl-C lets the analysis finish. A second does not, but the stack in hand is still saved.
            self.stop(abandon_analysis=error_type is KeyboardInterrupt)
            self.__exit__(KeyboardInterrupt)
            raise
        if not error_type:
            self._raise_fault()

    def start(self) -> None:
        if self._queue:
            raise RuntimeError("A session runs once. Make a new one.")
        queue = AnalysisQueue(self.settings, self._scheduler, self._deliver, newest_first=True, tell=self._tell)
        try:
            if self._auto_gain:
                self._set_gain_and_offset()
            record = {
                "note": self._note,
                "plan": asdict(self.plan),
                "devices": self.microscope.describe(),
                "calibration": self.scale.record(),
            }
            self._started, origin = time.time(), time.perf_counter()
            self.folder.create(self._started, self.settings, record)
        except BaseException:
            queue.close()
            self.folder.close()
            raise
        early, self._unlogged = self._unlogged or [], None
        for text in early:
            self.folder.log(text)
        self._queue = queue
        threading.Thread(target=self._run, args=(queue, origin), name="acqlive-scan").start()

    def stop(self, abandon_analysis: bool = False) -> None:
        """End the scan after the plane in hand, and keep what was taken. It returns at once, from any thread."""
        self._cancel.set()
        if abandon_analysis and self._queue:
            self._queue.abandon()

    def pause(self) -> None:
        """Close the shutter after the plane in hand, and wait for `resume`. The analysis goes on."""
        self._pause.set()

    def resume(self) -> None:
        self._pause.clear()

    def events(self) -> Iterator[Event]:
        """Everything that happens, until the run has ended. If a fault ended it, that is raised last."""
        if self._queue is None:
            raise RuntimeError("Start the session first, with `start()` or a `with` block.")
        while not (self._ended.is_set() and self._events.empty()):
            try:
                yield self._events.get(timeout=0.1)  # on Windows, Ctrl-C cannot break into an endless wait
            except Empty:
                continue
        self._raise_fault()

    def results(self) -> Iterator[StackResult]:
        """Each stack's result as it returns."""
        return (event for event in self.events() if isinstance(event, StackResult))

    def _set_gain_and_offset(self) -> None:
        knobs = self.microscope.knobs
        with ExitStack() as afterwards:
            if ramp := self.plan.ramp:  # the light has to be that of the shallowest plane
                afterwards.enter_context(knobs.restored(ramp.role))
                knobs.set(ramp.role, ramp.shallow)
            self.gain_and_offset = set_gain_and_offset(self.microscope, self.plan.shallow_um, cancel=self._cancel)
        if not self.gain_and_offset.reached:
            self._tell(self.gain_and_offset.message)

    def _tell(self, text: str) -> None:
        self._events.put(Notice(text))
        (self.folder.log if self._unlogged is None else self._unlogged.append)(text)

    def _wait_for_end(self) -> None:
        while not self._ended.wait(0.1):
            pass

    def _raise_fault(self) -> None:
        fault, self._fault = self._fault, None
        if fault:
            raise fault

    def _check_room(self) -> None:
        existing, planes = nearest_existing(self.folder.path), len(self.plan.positions_um)
        check_size((planes, *self.microscope.frame_shape))
        if 2 * self._stack_bytes > (memory := psutil.virtual_memory().total):
            raise MicroscopeError(
                f"Two stacks of {self._stack_bytes / 1e9:.1f} GB do not fit this computer's {memory / 1e9:.0f} GB "
                "of memory. Take fewer planes, or a smaller field."
            )
        if not os.access(existing, os.W_OK):
            raise FileError(f"{existing} is read-only. Choose another folder.")
        if (fit := stacks_that_fit(free_bytes(existing), self._stack_bytes)) < self.plan.stacks:
            raise FileError(
                f"{existing} has room for {fit} of the {self.plan.stacks} stack(s) of "
                f"{self._stack_bytes / 1e6:.0f} MB. Take fewer, or choose another disk."
            )

    def _run(self, queue: AnalysisQueue, origin: float) -> None:
        positions, counter = self.plan.positions_um, count()
        journals: dict[int, Journal] = {}

        def on_plane(row: int, plane: np.ndarray) -> None:
            index, before = divmod(next(counter), len(positions))
            if not before:
                journals[index] = Journal(self.folder.journal_path(index), self.plan, self.scale, bit_depth)
            journals[index].add(row, time.perf_counter() - origin, plane)
            self.newest_plane = plane
            self._events.put(PlaneTaken(index, before + 1, len(positions), positions[row], *_levels(plane, bit_depth)))

        try:
            bit_depth = self.microscope.bit_depth
            stacks = self.microscope.scan(
                self.plan, cancel=self._cancel, pause=self._pause, on_plane=on_plane, origin=origin
            )
            for index, stack in enumerate(stacks):
                if len(stack.planes):
                    path = self._save(index, stack, bit_depth, journals.pop(index))
                    self._events.put(StackSaved(index, path, len(stack.planes), stack.planned))
                    self.folder.log(f"Stack {index}: saved, with {len(stack.planes)} of {stack.planned} planes.")
                    self._review(index, stack)
                if stack.complete:
                    first, last = self._started + stack.times_s.min(), self._started + stack.times_s.max()
                    self._timings[index] = {"first_plane": first, "last_plane": last, "saved": time.time()}
                    queue.submit(index, path)
                if stack.fault:
                    raise MicroscopeError(f"The run ended at stack {index}. {stack.fault} What was taken is kept.")
                if index + 1 < self.plan.stacks and not stacks_that_fit(
                    free_bytes(self.folder.path), self._stack_bytes
                ):
                    raise FileError(
                        f"The disk is full, so the run has ended after stack {index}. Every stack is intact."
                    )
        except Exception as error:
            self._fault = error
            # The error is raised only after the analysis, and it may be about the laser.
            (self._tell if self._timings else self.folder.log)(describe(error))
        finally:
            self.newest_plane = None if self.newest_plane is None else self.newest_plane.copy()  # lets the stack go
            self.folder.log("The scan was stopped." if self._cancel.is_set() else "The scan has ended.")
            self.scan_ended.set()
            queue.close()
            self.folder.close()
            self._ended.set()

    def _save(self, index: int, stack: ScannedStack, bit_depth: int, journal: Journal) -> Path:
        path = self.folder.stack_path(index, stack.complete)
        journal.close()
        try:
            write_stack(path, stack, self.plan, self.scale, bit_depth)
        except FileError as error:
            # The stack cannot be taken again, so try the one other place that is ours.
            rescue = home() / "rescued" / f"{self._started:.0f}-{path.name}"
            try:
                make_folder(rescue.parent)
                write_stack(rescue, stack, self.plan, self.scale, bit_depth)
            except FileError:
                fate = "can be salvaged by `acqlive resume`" if journal.path.exists() else "is lost"
                raise FileError(f"{error} Stack {index} {fate}; the earlier ones are intact.") from error
            raise FileError(f"{error} The run has ended, and stack {index} was saved as {rescue} instead.") from error
        journal.discard()
        return path

    def _review(self, index: int, stack: ScannedStack) -> None:
        """Point out, once a run, an overrun or a stage that does not keep to the step; and every pause in a stack."""
        warnings = {}
        if stack.paused_s:
            warnings[f"pause {index}"] = (
                f"Stack {index} was paused for {stack.paused_s:.1f} s. If the particles moved meanwhile, distrust "
                "those near that plane."
            )
        if 0 < self.plan.interval_s < (took := np.ptp(stack.times_s) - stack.paused_s) and self.plan.stacks > 1:
            warnings["overrun"] = (
                f"Stack {index} took {took:.1f} s, more than the interval of {self.plan.interval_s:g} s. "
                "Stacks now follow each other at once; the recorded times are the true ones."
            )
        if stack.complete and (off := np.ptp(stack.positions_um - self.plan.positions_um)) > self.plan.step_um / 2:
            warnings["stage"] = (
                f"In stack {index} the focus stage reported positions up to {off:.2f} µm off the even steps that z "
                "assumes. Check that it can make so small a step, and has time to settle."
            )
        for kind in warnings.keys() - self._warned:
            self._warned.add(kind)
            self._tell(warnings[kind])

    def _deliver(self, index: int, outcome: Outcome) -> None:
        outcome = self._fading.judge(index, outcome)
        self._events.put(self.folder.store(index, self.folder.stack_path(index), outcome, self._timings.pop(index)))


def _levels(plane: np.ndarray, bit_depth: int) -> tuple[float, ...]:
    """The figures of `PlaneTaken`; none for a pixel type that has no detector range."""
    with suppress(AnalysisError):
        histogram = Histogram.of(plane, bit_depth)
        return histogram.mean / histogram.ceiling, histogram.ends[1], histogram.saturated
    return ()
