"""Start, pause and stop a run, and follow how far it has got."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import partial
from pathlib import Path
from typing import Any

from acqlive.control.base import Control, Done, finished
from acqlive.control.messages import Messages
from acqlive.control.microscope import MicroscopeControl
from acqlive.control.microscope_state import Activity
from acqlive.control.outlook import Outlook, outlook
from acqlive.control.progress import Progress
from acqlive.control.request import Request
from acqlive.control.results import ResultsControl
from acqlive.events import Event, FirstLook, Notice, StackSaved
from acqlive.files.preferences import LastRun, remember
from acqlive.files.saved_session import SavedSession
from acqlive.files.saved_stack import acquired_stack
from acqlive.files.session_folder import unused_name
from acqlive.files.stack_key import StackKey
from acqlive.files.stack_result import StackResult
from acqlive.pipeline.local_cluster import Scheduler
from acqlive.remedies import Text
from acqlive.runs.session import Session
from acqlive_analysis import AnalysisError
from acqlive_analysis.quality.plain import counted
from acqlive_devices import FocusLock, focus_lock
from acqlive_devices.microscope import Microscope

PREVIEW_S = 0.04


class Phase(Enum):
    NONE = "No run yet"
    SCANNING = "Scanning"
    PAUSED = "Paused"
    STOPPING = "Stopping"
    ANALYSING = "Scan finished, analysing"
    ENDED = "Ended"

    @property
    def holds_microscope(self) -> bool:
        return self in (Phase.SCANNING, Phase.PAUSED, Phase.STOPPING)


@dataclass(frozen=True)
class RunState:
    request: Request
    """For the next run."""
    phase: Phase = Phase.NONE
    progress: Progress = field(default_factory=Progress)
    outlook: Outlook = field(default_factory=Outlook)


class RunControl(Control[RunState]):
    """A new run may start while the last one's stacks are still being analysed. The state follows the newest."""

    def __init__(
        self,
        messages: Messages,
        microscope: MicroscopeControl,
        results: ResultsControl,
        scheduler: Scheduler,
        request: Request,
    ) -> None:
        super().__init__(RunState(request), messages)
        self._microscope = microscope
        self.results = results
        self._scheduler = scheduler
        self._session: Session | None = None
        self._followers: dict[Session, threading.Thread] = {}
        self._updating_outlook = finished()
        self._told: set[tuple[Path, str]] = set()
        self._scanned = finished()
        self._after_pause: Callable[[], object] | None = None
        """Set while the user has the microscope in a pause. It goes on with the run."""
        self._ending_pause = self._closing = False

    @property
    def busy(self) -> bool:
        """Whether any run is still scanning or being analysed."""
        return self.state.phase.holds_microscope or bool(self._followers)

    def edit(self, **changes: Any) -> None:
        """Change fields of the request."""
        with self._lock:
            self._update(request=replace(self.state.request, **changes))
        self.update_outlook()

    def edit_settings(self, **changes: Any) -> None:
        """Change fields of the request's `LocateSettings`. A change that contradicts the others is refused."""
        with self.messages.catching():
            self.edit(settings=replace(self.state.request.settings, **changes))

    def edit_note(self, note: str) -> None:
        """During a scan it is also that of the session in progress."""

        def save(session: Session, text: str) -> None:
            if self.state.request.note == text or not self.state.phase.holds_microscope:  # or a newer text follows
                session.set_note(text)
                self.results.set_note(session.folder.path, text)

        with self._lock:
            self._update(request=replace(self.state.request, note=note))
            if self._session and self.state.phase.holds_microscope:
                self._submit(partial(save, self._session, note))

    def choose_undistort(self, undistort: bool) -> Done:
        """It is remembered at once, run or no run."""
        self.edit(undistort=undistort)
        return self._submit(lambda: remember(lambda stored: setattr(stored.last_run, "undistort", undistort), False))

    def update_outlook(self) -> Done:
        """Bring the outlook up to date."""
        with self._lock:
            if (
                self._updating_outlook.done() or self._updating_outlook.running()
            ):  # one that still waits will see all there is
                self._updating_outlook = self._submit(
                    lambda: self._update(outlook=outlook(self.state.request, self._microscope.state))
                )
            return self._updating_outlook

    def start(self, remembered: bool = True, confirmed: bool = False) -> Done:
        """Ends with the scan. If it is `remembered`, the next window offers its choices again.

        A long move to the first stack has to be `confirmed`.
        """
        with self._lock, self.messages.catching():
            request = self.state.request
            microscope = self._microscope.state
            experiment = request.experiment(microscope)
            first = experiment.visits[0]
            ends = first.scan.shallow_um, first.scan.deep_um
            go_ahead = partial(self.start, remembered, True)
            if not confirmed and self._microscope.asks_first(ends, go_ahead, experiment.xy_targets_um[:1]):
                return finished()
            before = self.state.phase
            scan = partial(self._scan, request, before, remembered, confirmed)
            if not microscope.activity.free:
                return self._microscope.take_over(Activity.SCANNING, scan)  # which refuses, and says why
            self.messages.begin_topic()
            self._session = None
            self._update(phase=Phase.SCANNING)
            scanned: Done = Future()
            self._scanned = scanned
            self._microscope.take_over(Activity.SCANNING, scan).add_done_callback(partial(self._job_ended, scanned))
            return scanned
        return finished()

    def pause(self) -> None:
        self._change_phase(Phase.PAUSED, Phase.SCANNING)

    def resume(self) -> None:
        self._change_phase(Phase.SCANNING, Phase.PAUSED)

    def stop(self) -> None:
        """What was taken is kept, and the whole stacks are still analysed."""
        self._change_phase(Phase.STOPPING, Phase.SCANNING, Phase.PAUSED)

    def close(self) -> None:
        """Stop the scan, wait until its last planes are on disk, and give up on the analysis."""
        self._closing = True
        self.stop()
        self._microscope.settled().result()
        for session, follower in list(self._followers.items()):
            session.stop(abandon_analysis=True)
            follower.join()
        super().close()

    def _change_phase(self, new: Phase, *old: Phase) -> None:
        with self._lock:
            if self.state.phase in old:
                self._update(phase=new)
                self._apply_phase()

    def _job_ended(self, scanned: Done, _: Done) -> None:
        if not self._after_pause:
            scanned.set_result(None)

    def _apply_phase(self) -> None:
        if self._after_pause:  # any live view has to end before the scan may call a device
            if not self._ending_pause:
                self._ending_pause = True
                ended = self._microscope.end_pause(self._after_pause)
                ended.add_done_callback(partial(self._job_ended, self._scanned))
        elif session := self._session:
            actions = {Phase.SCANNING: session.resume, Phase.PAUSED: session.pause, Phase.STOPPING: session.stop}
            actions[self.state.phase]()

    def _scan(self, request: Request, before: Phase, remembered: bool, confirmed: bool, microscope: Microscope) -> None:
        """On the microscope's thread."""
        try:
            state = self._microscope.fresh_state()
            experiment = request.experiment(state)  # a preset that was still waiting may have changed the focus stage
            session = Session(
                microscope,
                experiment.sequence,
                request.analysis,
                request.folder,
                pitch=state.given_pitch_um,
                undistort=request.undistort and state.knows_distortion,
                scheduler=self._scheduler,
                note=self.state.request.note,
                first_looks=True,
                confirmed=confirmed,
            )
            with self._lock:
                self._session = session
                self._apply_phase()  # the user may have been quicker than the start
            session.start()
        except BaseException:
            with self._lock:
                self._session = None
                self._update(phase=Phase.NONE if before is Phase.NONE else Phase.ENDED)
            raise
        folder = session.folder.path
        self._update(progress=Progress(session.experiment, session.analysis, folder))
        self.results.expect(folder, True)
        self.results.show(
            SavedSession(folder, session.settings, (), request.note, channel_settings=session.analysis.own)
        )
        self._followers[session] = threading.Thread(target=self._follow, args=(session,), name="acqlive-events")
        self._followers[session].start()
        if remembered:
            last_run = LastRun.of(request.scan(state), request.settings, folder, request.undistort)
            self._submit(lambda: remember(lambda preferences: setattr(preferences, "last_run", last_run), asked=False))
        self._watch_scan(session, request)

    def _watch_scan(self, session: Session, request: Request) -> None:
        """On the microscope's thread, until the scan ends or rests in a pause."""
        with self._lock:
            self._after_pause = None
            self._ending_pause = False
            self._apply_phase()
        shown = session.newest_plane
        while not session.scan_ended.wait(PREVIEW_S):
            with suppress(Exception):  # the scan reports its own faults, and goes on without a preview
                if (plane := session.newest_plane) is not None and plane is not shown:
                    self._microscope.show(plane, session.newest_bit_depth)
                    shown = plane
            with self._lock:
                if self.state.phase is Phase.PAUSED and session.is_at_rest:
                    self._after_pause = partial(self._watch_scan, session, request)
                    self._microscope.begin_pause()
                    self.messages.tell(
                        "The run is paused. You can focus and use Live. Resume returns to the planned plane."
                    )
                    return
        with suppress(AnalysisError):
            if session.newest_plane is not None and self._microscope.microscope:
                self._microscope.show(session.newest_plane, session.newest_bit_depth)
        with self.messages.catching():
            self._leave_the_stack(session)
        with self._lock:
            phase = Phase.ANALYSING if session in self._followers else Phase.ENDED
            self._update(phase=phase)
        if self.state.request.folder == request.folder:
            self.edit(folder=str(unused_name(session.folder.path)))

    def _leave_the_stack(self, session: Session) -> None:
        """After Stop, the focus goes to the shallow end. Where it was before the run may be outside the range."""
        microscope = session.microscope
        if not (plan := session.interrupted_scan) or microscope is not self._microscope.microscope or self._closing:
            return
        if microscope.stage_setup.focus_lock is FocusLock.SUSPEND and focus_lock.is_on(microscope.core):
            return  # the scan has put it back where the lock needs it
        microscope.move_focus(plan.shallow_um)
        self.messages.tell(f"The run is stopped. The focus is at the shallow end of the stack, {plan.shallow_um:g} µm.")

    def _follow(self, session: Session) -> None:
        folder = session.folder.path
        progress = Progress(session.experiment, session.analysis, folder)
        with self.messages.catching():
            for event in session.events():
                progress = progress.after(event)
                if session is self._session:
                    self._update(progress=progress)
                self._pass_on(folder, event)
            self.messages.tell(
                f"{counted(progress.saved, 'stack')} saved and {progress.analysed} analysed, in {folder}"
            )
        self.results.expect(folder, False)
        with self._lock:
            del self._followers[session]
            if session is self._session and self._after_pause:  # the microscope was closed in a pause
                self.stop()
            if session is self._session and self.state.phase is Phase.ANALYSING:
                self._update(phase=Phase.ENDED)

    def _pass_on(self, folder: Path, event: Event) -> None:
        match event:
            case StackSaved():
                key = StackKey(event.position, event.channel, event.time_point)
                self.results.add(folder, acquired_stack(event.index, event.path, key, event.complete, event.saved_only))
                if event.in_place and not event.complete:
                    self.messages.warn(
                        f"Stack {event.index} has only {event.planes} of its {event.planned} planes. "
                        "It is saved, but not analysed."
                    )
            case StackResult():
                self.results.add(folder, event)
                if news := [each.text for each in event.findings if (folder, each.kind) not in self._told]:
                    self._told |= {(folder, each.kind) for each in event.findings}
                    self.messages.warn(f"Stack {event.index}: {' '.join(news)}")
                if event.error and not event.stopped:
                    self.messages.fail(Text(f"Stack {event.index} is saved, but was not analysed. ", event.error))
            case FirstLook():
                self.results.foretell(folder, event)
            case Notice():
                self.messages.notice(event)
