"""A run at the microscope: scan, save, and analyse each stack while the next is taken."""

import os
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import asdict, replace
from functools import partial
from itertools import count
from queue import Empty, SimpleQueue
from typing import Self

import numpy as np
from useq import MDASequence

from acqlive.errors import FileError, describe
from acqlive.events import Event, Notice, StackSaved
from acqlive.files.atomic import write_whole
from acqlive.files.journal import Journal
from acqlive.files.saved_stack import SavedStack, acquired_stack
from acqlive.files.session_folder import SessionFolder
from acqlive.files.stack_result import StackResult, Unsaved, failure
from acqlive.files.stack_writer import write_stack
from acqlive.pipeline.analysis_queue import AnalysisQueue
from acqlive.pipeline.cluster_workers import ClusterWorkers
from acqlive.pipeline.first_looks import with_first_looks
from acqlive.pipeline.local_cluster import Scheduler
from acqlive.pipeline.task import Task
from acqlive.pipeline.waits import Waits
from acqlive.remedies import Remedy, Text
from acqlive.runs.auto_gain import GainAndOffset
from acqlive.runs.estimate import free_bytes, stacks_that_fit
from acqlive.runs.holding import Holder
from acqlive.runs.opening import remember_stage
from acqlive.runs.plans import plan_files
from acqlive.runs.plans.experiment import Step
from acqlive.runs.plans.extras import with_hold
from acqlive.runs.plans.sequences import sequence_of
from acqlive.runs.preparation import Preparation
from acqlive.runs.saving import save_or_rescue
from acqlive.runs.scan_news import ScanNews, remarks
from acqlive_analysis import LocateSettings
from acqlive_analysis.quality.plain import duration
from acqlive_devices import MicroscopeError, ScannedStack, ScanPlan
from acqlive_devices.channels import Channels
from acqlive_devices.deadline import is_blocked
from acqlive_devices.microscope import Microscope
from acqlive_devices.scanner import Scanner
from acqlive_devices.xy_stage import XY

Place = tuple[XY | None, tuple[float, ...] | None]
"""Where the XY stage is, and how far the view has been moved to hold the sample."""


class Session:
    """A run at the microscope, which saves each stack and analyses it while the next is taken.

    Making one checks the request, and neither moves nor writes anything. `start`, or a `with` block, runs it. The scan
    has a thread of its own, so a slow reader of `events` or `results` holds nothing up. Leaving the block waits for the
    run to end; leaving it by an exception stops the scan first.

    Parameters
    ----------
    microscope : Microscope
        With its exposure, laser power and gain as you want them.
    plan : ScanPlan or useq.MDASequence
        What to scan. A sequence can have several positions and channels, and uneven times.
    settings : LocateSettings, or a mapping of them
        How to analyse it: all alike, or each channel by its name. A channel that is left out is only saved.
    out : str or path
        The session folder. One that holds a session already is refused.
    pitch : float, optional
        The pixel pitch in µm; by default as calibrated for these optics, or else Micro-Manager's.
    scheduler : str, optional
        The address of a Dask cluster, in place of a local one.
    auto_gain : bool, default False
        First set gain and offset at the shallowest plane; for each channel, at the first position.
    note : str, optional
        Kept in `session.json`.
    axial_factor : float, optional
        True depth over the stage's travel; by default as calibrated, or else 1.
    undistort : bool, default False
        Remove the calibrated distortion from the coordinates.
    close_microscope : bool, default False
        Close it as soon as the scan has ended, so that its Shutdown preset does not wait for the analysis.
    first_looks : bool, default False
        Have `events` also yield a preliminary `FirstLook` at each stack, within about a second of its last plane.
    confirmed : bool, default False
        The user has agreed to the way to the first stack. A long move then starts without its warning and its wait.
    hold : float, optional
        Keep the same spheres in view, by moving the XY stage and the scan's range between stacks. It is the most
        travel that is allowed along each axis, in µm. Before the first move sideways, eight test frames are taken.
    cluster : bool, default False
        Hold the largest cluster, and not the sample as a whole.
    cluster_at : (y, x), optional
        Hold the cluster that lies there in the first stack, in µm.

    Attributes
    ----------
    plan : ScanPlan
        As given. Of a sequence, the stack of its first position and channel.
    estimate : Estimate
        The run's duration and disk space, and whether a round fits its interval.
    announcement : list of str
        The same in words, with the range that each stage keeps to.

    Raises
    ------
    MicroscopeError
        If the microscope cannot scan the plan, or the pitch is unknown.
    AnalysisError
        If the diameter spans too few or too many voxels.
    FileError
        If the folder is in use, or its disk is too small.

    Examples
    --------
    >>> plan = acqlive.ScanPlan(shallow_um=2, deep_um=8, step_um=0.2, stacks=3)
    >>> with acqlive.open_microscope("sim") as microscope:
    ...     with acqlive.Session(microscope, plan, acqlive.LocateSettings(2), "run2") as session:
    ...         for result in session.results():
    ...             if result.findings:
    ...                 session.stop()
    """

    def __init__(
        self,
        microscope: Microscope,
        plan: ScanPlan | MDASequence,
        settings: LocateSettings | Mapping[str, LocateSettings],
        out: str | os.PathLike[str],
        *,
        pitch: float | None = None,
        scheduler: Scheduler = None,
        auto_gain: bool = False,
        note: str = "",
        axial_factor: float | None = None,
        undistort: bool = False,
        close_microscope: bool = False,
        first_looks: bool = False,
        confirmed: bool = False,
        hold: float | None = None,
        cluster: bool = False,
        cluster_at: tuple[float, float] | None = None,
    ) -> None:
        self.microscope = microscope
        self.folder = SessionFolder(out)
        self._scheduler = scheduler
        self._auto_gain = auto_gain
        self._note = note
        self._close_microscope = close_microscope
        self._first_looks = first_looks
        self._confirmed = confirmed
        self._stacks = 0
        self._whole_stacks = 0
        self._round_began_s = 0.0
        self.gain_and_offset: GainAndOffset | None = None
        """Of the first channel, once `auto_gain` has set them."""
        self.newest_plane: np.ndarray | None = None
        self.newest_bit_depth = 16
        self.interrupted_scan: ScanPlan | None = None
        """The plan of the last stack, if that has only some of its planes."""
        self._scanner: Scanner | None = None
        self.scan_ended = threading.Event()
        """Set once the microscope is free again, which may be long before the analysis ends."""
        self._events: SimpleQueue[Event] = SimpleQueue()
        self._cancel = threading.Event()
        self._pause = threading.Event()
        self._ended = threading.Event()
        self._abandon = threading.Event()
        self._saved: SimpleQueue[tuple[SavedStack, dict[str, float]]] = SimpleQueue()
        """The whole stacks, with their timings, on their way from the scan to the analysis."""
        self._waits = Waits()
        self._expected: str | None = None
        self._running = False
        self._fault: Exception | None = None
        self._warned: set[str] = set()
        self._unlogged: list[str] | None = []
        scale = {"pitch": pitch, "axial_factor": axial_factor, "undistort": undistort}
        sequence = with_hold(sequence_of(plan) if isinstance(plan, ScanPlan) else plan, hold, cluster, cluster_at)
        self._prepared = Preparation(microscope, sequence, settings, scale, auto_gain, self._tell_once)
        self.experiment = self._prepared.experiment
        self._xy_targets_um = self.experiment.xy_targets_um
        self.analysis = self._prepared.analysis
        self.settings = self.analysis.usual
        schedule = self.experiment.schedule
        interval_s = next(schedule.intervals_s(), 0.0) if schedule.is_even else 0.0
        first = replace(self.experiment.visits[0].scan, stacks=schedule.time_points, interval_s=interval_s)
        self.plan = plan if isinstance(plan, ScanPlan) else first
        self.folder.check_unused()
        self._take_stock()

    def _take_stock(self) -> None:
        """Again once the channels have been tried, as each may have a camera and an exposure of its own."""
        self.scale = next(iter(self._prepared.imaging.values())).scale
        self.pitch_um = self.scale.pitch_x_um
        self.estimate = self._prepared.check_room(self.folder.path)
        self.announcement = self._prepared.announcement()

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
        """Claim the folder and begin the scan. It returns once that is under way."""
        if self._running:
            raise RuntimeError("A session runs once. Make a new one.")
        workers = ClusterWorkers(self._scheduler, self.settings, self._abandon)
        try:
            self._set_up()
            record = {
                "note": self._note,
                "plan": asdict(self.plan),
                "experiment": self._prepared.record(),
                "devices": self.microscope.describe(),
                "calibration": self.scale.record(),
            }
            sequence = plan_files.sequence_to_json(self.experiment.sequence)
            self._started = time.time()
            origin = time.perf_counter()
            self.folder.create(self._started, self.analysis, **record)
            write_whole(self.folder.path / plan_files.NAME, sequence, overwrite=True)
        except BaseException:
            workers.close()
            self.folder.close()
            raise
        early = self._unlogged or []
        self._unlogged = None
        for text in early:
            self.folder.log(text)
        self._running = True
        threading.Thread(target=self._analyse, args=(workers,), name="acqlive-analysis").start()
        threading.Thread(target=self._scan, args=(origin,), name="acqlive-scan").start()
        threading.Thread(target=self._tell_of_waits, args=(workers,), name="acqlive-waits", daemon=True).start()

    def stop(self, abandon_analysis: bool = False) -> None:
        """End the scan after the plane in hand, and keep what was taken. It returns at once, from any thread.

        Parameters
        ----------
        abandon_analysis : bool, default False
            Also give up on the stacks that are not analysed yet. `acqlive.resume` can do them later.
        """
        self._cancel.set()
        if abandon_analysis:
            self._abandon.set()

    def pause(self) -> None:
        """Close the shutter after the plane in hand, and wait for `resume`. The analysis goes on."""
        self._pause.set()
        self._expect(self._expected)

    def resume(self) -> None:
        """Go on after a `pause`, from the next plane."""
        self._pause.clear()
        self._expect(self._expected)

    @property
    def is_at_rest(self) -> bool:
        """Whether a `pause` has taken effect. Until `resume` or `stop`, you may then move the focus and take frames."""
        return bool(self._scanner and self._scanner.is_at_rest)

    def set_note(self, note: str) -> None:
        """Replace the note in `session.json`, also while the run goes on.

        Parameters
        ----------
        note : str
            The whole new text.
        """
        if self._running and note != self._note:
            self.folder.amend(note=note)
        self._note = note

    def events(self) -> Iterator[Event]:
        """Everything that happens, until the run has ended. If a fault ended it, that is raised last.

        Yields
        ------
        PlaneTaken, StackSaved, StackResult, Notice or FirstLook
            Each as it happens.
        """
        if not self._running:
            raise RuntimeError("Start the session first, with `start()` or a `with` block.")
        while not (self._ended.is_set() and self._events.empty()):
            try:
                yield self._events.get(timeout=0.1)  # on Windows, Ctrl-C cannot break into an endless wait
            except Empty:
                continue
        self._raise_fault()

    def results(self) -> Iterator[StackResult]:
        """The results alone, until the run has ended.

        Yields
        ------
        StackResult
            Each as it returns. When the analysis is far behind, the newest stack goes first.
        """
        return (event for event in self.events() if isinstance(event, StackResult))

    def _set_up(self) -> None:
        """The channels are tried before any stage moves."""
        self._channels = Channels(self.microscope, self.experiment.channels)
        try:
            self._prepared.try_channels(self._channels)
            self._take_stock()
        finally:
            self._restore_channels()
        if overrun := self.estimate.overrun:
            self._tell(overrun)
        if self._auto_gain:
            with self.microscope.scanner(self.experiment.scans, cancel=self._cancel) as scanner, ExitStack() as after:
                after.callback(self._restore_channels)
                self.gain_and_offset = next(iter(self._prepared.set_gains(self._channels, scanner).values()), None)

    def _restore_channels(self) -> None:
        """The microscope is left as it was found. A failure here must not hide the one that has ended the run."""
        if not is_blocked(self.microscope.core):
            try:
                self._channels.restore()
            except MicroscopeError as error:
                self._tell_once(f"The devices could not be reset to their settings from before the run. {error}")

    def _tell_once(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            self._tell(text)

    def _tell(self, text: str) -> None:
        self._events.put(Notice(text))
        if self._unlogged is None:
            self.folder.log(text)
        else:
            self._unlogged.append(text)

    def _tell_of_waits(self, workers: ClusterWorkers) -> None:
        """On a thread of its own, as any of the others may be the one that is held up."""
        while not self._ended.wait(0.2):
            for waiting in (*self._waits.overdue(), *workers.waits.overdue()):
                self._events.put(waiting)
                self.folder.log(waiting.text)

    def _expect(self, what: str | None) -> None:
        """The scan has made progress, and goes on to wait for this."""
        self._expected = what
        paused = self._pause.is_set() and not (self._cancel.is_set() or self.scan_ended.is_set())
        self._waits.begin("scan", "you to resume it, as it is paused" if paused else what)

    def _wait_for_end(self) -> None:
        while not self._ended.wait(0.1):
            pass

    def _raise_fault(self) -> None:
        fault = self._fault
        self._fault = None
        if fault:
            raise fault

    def _scan(self, origin: float) -> None:
        try:
            with ExitStack() as afterwards:
                if self._close_microscope:
                    afterwards.callback(self.microscope.close)
                    afterwards.callback(self._expect, "the microscope to close")
                self._expect("the microscope to answer")
                afterwards.callback(self._restore_channels)
                news = afterwards.enter_context(closing(ScanNews(self._events.put)))
                try:
                    self._take_steps(origin, news)
                except Exception as error:
                    news.then(partial(self._end_by, error))
        except Exception as error:
            self._end_by(error)
        finally:
            self.newest_plane = None if self.newest_plane is None else self.newest_plane.copy()  # lets the stack go
            self.folder.log("The scan was stopped." if self._cancel.is_set() else "The scan has ended.")
            self.scan_ended.set()
            self._expect(None)

    def _end_by(self, error: Exception) -> None:
        # The error is raised only after the analysis, and it may be about the laser.
        if self._whole_stacks or self._fault:
            self._tell(describe(error))
        else:
            self.folder.log(describe(error))
        self._fault = self._fault or error

    def _take_steps(self, origin: float, news: ScanNews) -> None:
        """The loop over the steps of the experiment."""
        experiment = self.experiment
        told_of_interval = False
        prepared = self._prepared
        says = self._tell_once, self.folder.log
        holder = experiment.hold and Holder(
            self.microscope, experiment, self.analysis, prepared.imaging, self.estimate.round_s, *says
        )
        with self.microscope.scanner(
            experiment.scans, cancel=self._cancel, pause=self._pause, origin=origin
        ) as scanner:
            self._scanner = scanner
            scanner.moves_confirmed = self._confirmed
            for step in map(holder.moved, experiment.steps()) if holder else experiment.steps():
                if self._stacks and not self._cancel.is_set():
                    self._check_room()
                # An interval is waited for at every time point, and told once.
                due = f"time point {step.time_point}, as the interval is {duration(step.after_s or 0)}"
                self._expect(due if step.after_s and not told_of_interval else None)
                told_of_interval |= bool(step.after_s)
                if not scanner.wait(step.after_s, catch_up=step.time_point > 0 and not experiment.schedule.is_even):
                    return
                xy_um = self._go_to(scanner, step)
                place = xy_um, holder.held_um(step, xy_um) if holder else None
                stack = self._take(scanner, step, place, origin, news)
                if stack.retaken:
                    with suppress(FileError):
                        remember_stage(self.microscope, asked=False, follows_sequence=False)
                    self._check_room()
                    stack = self._take(scanner, step, place, origin, news)
                if stack.fault:
                    raise self._ended_at(self._stacks - 1, stack.fault, len(stack.planes)) from stack.cause
                if holder and place[1]:
                    self._expect(f"the test moves, after stack {self._stacks - 1}")
                    with self._ending_the_run():
                        holder.see(step, stack, place[1], scanner)

    def _go_to(self, scanner: Scanner, step: Step) -> XY | None:
        """Move to the step's position and switch to its channel, in the dark. Returns where the XY stage is."""
        visit = step.visit
        self._expect(f"the stages and the presets, before stack {self._stacks}")
        with self._ending_the_run():
            xy_um = scanner.move_to(visit.xy_um, visit.scan, self._xy_targets_um)
            if visit.channel_name and not self._cancel.is_set():
                self._channels.switch(visit.channel_name)
                scanner.expect_optics(self._prepared.imaging[visit.channel_name].optics)
        return xy_um

    @contextmanager
    def _ending_the_run(self) -> Iterator[None]:
        """For what may fail between two stacks."""
        try:
            yield
        except Exception as error:
            cause = str(error).rstrip(".") or type(error).__name__
            raise self._ended_at(self._stacks, f"{cause[0].upper()}{cause[1:]}.", 0) from error

    @staticmethod
    def _ended_at(index: int, fault: str, planes: int) -> MicroscopeError:
        return MicroscopeError(
            f"The run ended at stack {index}. {fault}{' All planes taken so far are saved.' * bool(index or planes)}"
        )

    def _check_room(self) -> None:
        if not stacks_that_fit(free_bytes(self.folder.path), self.estimate.stack_bytes):
            last = self._stacks - 1
            raise FileError(f"The disk is full, so the run has ended after stack {last}. Every stack is intact.")

    def _take(self, scanner: Scanner, step: Step, place: Place, origin: float, news: ScanNews) -> ScannedStack:
        """Scan one stack, and save what there is of it."""
        index = self._stacks
        self._stacks += 1
        plan = step.visit.scan
        imaging = self._prepared.imaging[step.visit.channel_name]
        label = plan, imaging.scale, imaging.bit_depth, step.key, *place
        journal = Journal(self.folder.journal_path(index), *label)
        positions_um = plan.positions_um
        taken = count(1)
        planes = f"the microscope, to give the next plane of stack {index}"
        disk = f"the disk, to save stack {index}"

        def on_plane(row: int, plane: np.ndarray) -> None:
            self._expect(disk)
            journal.add(row, time.perf_counter() - origin, plane)
            self._expect(planes)
            self.newest_bit_depth = imaging.bit_depth
            self.newest_plane = plane
            news.plane(index, next(taken), len(positions_um), positions_um[row], plane, imaging.bit_depth)

        self._expect(planes)
        stack = scanner.take(plan, on_plane)
        if len(stack.planes):
            self.interrupted_scan = None if stack.complete or stack.fault else plan
            self._expect(disk)
            saved_only = not self.analysis.analyses(step.key.channel)
            path = self.folder.stack_path(index, stack.complete)
            saved = acquired_stack(index, path, step.key, stack.complete, saved_only)
            save_or_rescue(saved, journal, self._started, lambda path: write_stack(path, stack, *label))
            self._pass_on(saved, stack, step, news)
        return stack

    def _pass_on(self, saved: SavedStack, stack: ScannedStack, step: Step, news: ScanNews) -> None:
        """Tell of a stack that is saved, and hand it to the analysis if it is whole."""
        index = saved.index
        self.folder.log(f"Stack {index}: saved, with {len(stack.planes)} of {stack.planned} planes.")
        key = vars(saved.key) | {"saved_only": saved.saved_only}
        event = StackSaved(index, saved.path, len(stack.planes), stack.planned, stack.in_place, **key)
        news.then(partial(self._events.put, event))
        if step.after_s is not None:
            self._round_began_s = stack.times_s.min()
        self._round_began_s += stack.paused_s
        for kind, text in remarks(index, stack, step, stack.times_s.max() - self._round_began_s).items():
            if kind not in self._warned:
                self._warned.add(kind)
                news.then(partial(self._tell, text))
        if stack.complete and not saved.saved_only:
            self._whole_stacks += 1
            first = self._started + stack.times_s.min()
            last = self._started + stack.times_s.max()
            timings = {"first_plane": first, "last_plane": last, "saved": time.time()}
            news.then(partial(self._saved.put, (saved, timings)))

    def _analyse(self, workers: ClusterWorkers) -> None:
        try:
            with closing(workers):
                queue = AnalysisQueue(workers, self.folder, live=True)
                tasks = self._tasks()
                source = with_first_looks(tasks, queue) if self._first_looks else tasks
                for event in queue.run(source):
                    self._events.put(event)
        except Exception as error:  # the scan goes on all the same
            mend = (
                "). The stacks are still saved. Analyse them later with ",
                Remedy("resume", str(self.folder.path)),
                ".",
            )
            self._tell(Text("The analysis has failed (", describe(error), *mend))
            self.scan_ended.wait()
            self._fault = self._fault or error
        finally:
            self.folder.close()
            self._ended.set()

    def _tasks(self) -> Iterator[Task | StackResult | None]:
        while not (self.scan_ended.is_set() and self._saved.empty()):
            if self._saved.empty():
                yield None
                continue
            stack, timings = self._saved.get()
            try:
                file = stack.open()
            except FileError as error:
                yield self.folder.store(Unsaved(failure(stack.index, stack.path, stack.key, error), timings=timings))
            else:
                yield Task(stack, file, self.analysis.of(stack.channel), timings)
