"""The stacks on show: those of the run in hand, of a past session, or of a file. It needs no microscope."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from acqlive.calibration.from_spheres import objective_of
from acqlive.control.analysis_jobs import (
    OWN_VOXEL,
    Job,
    Voxel,
    VoxelChange,
    analyse_again,
    opened_with,
    resume_session,
    watch_folder,
)
from acqlive.control.base import Control, Done, finished
from acqlive.control.following import news_of
from acqlive.control.messages import Messages
from acqlive.control.results_state import Question, ResultsState, Solid
from acqlive.errors import ChoiceError, NoStackError
from acqlive.events import FirstLook, Notice
from acqlive.files.axes import Relabelling
from acqlive.files.by_channel import ByChannel
from acqlive.files.formats.kinds import files_of
from acqlive.files.parts import list_parts
from acqlive.files.saved_session import SavedSession, open_session
from acqlive.files.saved_stack import SavedStack, acquired_stack, each_frame, stack_in_file
from acqlive.files.session_folder import SessionFolder, unused_name
from acqlive.files.sources import source_of, with_keys
from acqlive.files.stack_key import Channel
from acqlive.files.stack_reader import open_stack
from acqlive.files.stack_result import StackResult
from acqlive.files.window_state import remember_session
from acqlive.pipeline.local_cluster import Scheduler
from acqlive.remedies import Remedy, Text
from acqlive.results.review import Layer, Review
from acqlive.runs.locating import suggest_for
from acqlive.runs.watching import Refusal, WatchOptions
from acqlive_analysis import AnalysisError, LocateSettings, Region
from acqlive_analysis.quality.plain import counted
from acqlive_analysis.suggesting import Suggestion


class ResultsControl(Control[ResultsState]):
    def __init__(self, messages: Messages, scheduler: Scheduler) -> None:
        super().__init__(ResultsState(), messages)
        self._scheduler = scheduler
        self.on_show = True
        self.followers: list[Callable[[], object]] = []
        """They are called on this control's thread, after the stacks, the one on show or the region has changed."""
        self._expected: set[Path] = set()
        self._wanted_layer = Layer.RAW
        self._wanted_row: int | None = None
        self._failed: SavedStack | None = None
        self._analysis_thread: threading.Thread | None = None
        self._abandon = threading.Event()
        self._closing = threading.Event()
        self._wanted_solid: Callable[[], Solid] | None = None

    def open(
        self,
        path: Path,
        channel: int | None = None,
        series: int | None = None,
        voxel: Voxel | None = None,
        axes: str | None = None,
    ) -> Done:
        """A session folder, a stack file, or a folder of planes."""
        path = path.expanduser()

        def again(error: ChoiceError, value: Any) -> Done:
            given: dict[str, Any] = {"channel": channel, "series": series, "voxel": voxel, "axes": axes}
            return self.open(path, **given | {error.option: value})

        def job() -> None:
            if not self._expected:  # a run's messages stay while it goes on
                self.messages.begin_topic()
            if path.name == "session.json" or (path.is_dir() and not files_of(path)):
                self._open_session(path)
                return
            try:
                file = open_stack(path, channel, series, voxel, axes=axes)
                sources = each_frame(with_keys([source_of(file)]))
            except NoStackError as error:
                if not error.remedy:
                    raise
                self._ask_axes(path, voxel)
                return
            except ChoiceError as error:
                self._update(question=Question.about_choice(path, error, partial(again, error)))
                return
            stacks = [stack_in_file(index, source, path) for index, source in enumerate(sources)]
            stem = path.name if path.is_dir() else path.stem.removesuffix(".ome")
            beside = unused_name(path.with_name(f"{stem}-analysis"))
            self._replace(ResultsState(path, stacks=tuple(stacks), selected=0, next_folder=beside))

        return self._submit(job)

    def _open_session(self, path: Path) -> None:
        """If another process is writing it, its stacks are shown as they arrive."""
        folder = SessionFolder(path.parent if path.name == "session.json" else path)
        is_foreign = folder.path not in self._expected and folder.is_being_written()
        session = open_session(path)
        self.show(replace(session, warnings=()) if is_foreign else session)  # what is unfinished is not damaged
        if is_foreign:
            self.expect(folder.path, True)
            threading.Thread(target=self._follow_writer, args=(session,), name="acqlive-following", daemon=True).start()

    def _follow_writer(self, session: SavedSession) -> None:
        with self.messages.catching():
            for news in news_of(session, self._closing):
                with self._lock:
                    if self.state.path == session.path:
                        self._update(analysis=news.analysis)
                for stack in news.stacks:
                    self.add(session.path, stack)
        self.expect(session.path, False)

    def name_axes(self) -> Done:
        """Ask for other axes for the file of the selected stack."""
        stack = self.state.stack
        return self._submit(lambda: self._ask_axes(stack.path, _given_voxel(stack))) if stack else finished()

    def _ask_axes(self, path: Path, voxel: Voxel | None) -> None:
        part = max(list_parts(path), key=lambda part: bool(part.readings))
        labels = tuple(f"{named}: {meaning}" for named, meaning in part.readings.items())

        def answer(axes: Any) -> Done:
            Relabelling.of(axes, part.whole, path.name)  # a mistake is the asker's to show
            return self.open(path, voxel=voxel, axes=axes)

        stored = f"The file is stored as {part.whole.axes} {part.whole.shape}. {part.whole.how_read}".strip()
        self._update(question=Question(path, "axes", answer, labels, about=stored))

    def show(self, session: SavedSession) -> None:
        for warning in session.warnings:
            self.messages.warn(warning)
        analysed = [stack.index for stack in session.stacks if stack.result and not stack.result.error]
        selected = max(analysed, default=session.stacks[0].index if session.stacks else None)
        is_analysis = "watched" in session.record or any(
            session.path not in stack.path.parents for stack in session.stacks
        )
        free = unused_name(session.path if is_analysis else session.path / "analysis")
        state = ResultsState(session.path, session.analysis, session.note, session.stacks, selected, next_folder=free)
        self._replace(replace(state, damaged=bool(session.warnings), objective=objective_of(session.record)))
        self._submit(lambda: remember_session(session.path))

    def set_note(self, folder: Path, note: str) -> None:
        with self._lock:
            if self.state.path == folder:
                self._update(note=note)

    def expect(self, folder: Path, more: bool) -> None:
        """Say whether results are on their way to a session."""
        with self._lock:
            self._expected = self._expected | {folder} if more else self._expected - {folder}
            self._update(pending=self.state.path in self._expected)

    def add(self, folder: Path, stack: SavedStack | StackResult) -> None:
        """A new stack, or a new result for one. It is passed over unless its folder is the one on show."""
        with self._lock:
            state = self.state
            stacks = {each.index: each for each in state.stacks}
            if state.path != folder:
                return
            if isinstance(result := stack, StackResult):
                known = stacks.get(result.index) or acquired_stack(result.index, result.stack_path, result.key)
                stack = replace(known, result=result)
            assert isinstance(stack, SavedStack)
            stacks[stack.index] = stack
            newer = state.following and stack.result is not None and not stack.result.error and state.lists(stack)
            newer &= stack.index >= max(
                (each.index for each in state.listed if each.result and not each.result.error), default=0
            )
            selected = stack.index if newer or state.selected is None else state.selected
            self._update(stacks=tuple(stacks[index] for index in sorted(stacks)), selected=selected, refusal="")
            if stack.result:
                replaced = state.first_look and state.first_look.index <= stack.index
                self._update(first_look=None if replaced else state.first_look, pace_s=stack.result.pace_s)
        self._submit(self._load_wanted)

    def foretell(self, folder: Path, look: FirstLook) -> None:
        with self._lock:
            if self.state.path == folder:
                self._update(first_look=look)

    def watch(self, watched: bool) -> Done:
        """While nobody looks, no stack is loaded."""
        self.on_show = watched
        return self._submit(self._load_wanted)

    def select(self, index: int) -> Done:
        with self._lock:
            analysed = [stack.index for stack in self.state.listed if stack.result]
            self._update(selected=index, following=index >= max(analysed, default=0))
        return self._submit(self._load_wanted)

    def follow(self, following: bool) -> Done:
        analysed = [stack.index for stack in self.state.listed if stack.result]
        self._update(following=following)
        return self.select(max(analysed)) if following and analysed else finished()

    def list_only(self, position: int | None, channel: Channel) -> Done:
        """None is all. The stack on show gives way to the listed one that is most like it."""
        with self._lock:
            self._update(only_position=position, only_channel=channel)
            if (shown := self.state.stack) and self.state.listed:
                self._update(selected=min(self.state.listed, key=partial(_unlikeness, shown)).index)
        return self._submit(self._load_wanted)

    def show_together(self, together: bool) -> Done:
        """All channels of the stack on show, or that one alone."""
        self._update(together=together)
        return self._submit(self._load_wanted)

    def set_region(self, region: Region) -> Done:
        self._update(region=region)
        return self._submit(self._load_wanted)

    def set_layer(self, layer: Layer) -> Done:
        self._wanted_layer = layer
        return self._submit(self._load_wanted)

    def pick(self, row: int | None, review: Review) -> Done:
        """A row of that review's table. New results do not take the particle away while it is looked at."""
        self._wanted_row = row

        def job() -> None:
            if review is self.state.review and row == self._wanted_row:
                with self._working():
                    self._update(particle=None if row is None else review.particle(row))

        if row is not None:
            self._update(following=False)
        return self._submit(job)

    def analyse(self, settings: LocateSettings, folder: Path, voxel: VoxelChange = OWN_VOXEL) -> None:
        """Analyse the stacks on show again, into a new folder, and show that. Other channels keep their settings."""
        state = self.state
        if stack := state.stack:
            analysis = state.analysis.changed(stack.channel, settings) if state.analysis else ByChannel(settings)
            self._start(partial(analyse_again, state.stacks, analysis, folder, voxel, self._scheduler))
        else:
            self.messages.warn("No stack is open. Open a session or a stack file first.")

    def analyse_with_axial_factor(self) -> None:
        """Likewise, with each z step times the factor that the stack on show has measured."""
        state = self.state
        instrument = state.review.quality.instrument if state.review and state.review.quality else None
        if not (instrument and instrument.axial_factor and state.analysis and state.next_folder):
            self.messages.warn("The selected stack has no measured axial factor. Analyse it with the joint fit.")
            return
        job = partial(analyse_again, state.stacks, state.analysis, state.next_folder, OWN_VOXEL, self._scheduler)
        self._start(partial(job, axial_factor=instrument.axial_factor))

    def watch_folder(self, watched: Path, settings: LocateSettings, folder: Path, options: WatchOptions) -> None:
        """Analyse and show each stack that appears in a folder, until `stop_analysis`.

        If the first file lacks its voxel size or has several channels, that is asked, and the watch starts anew.
        """

        def again(option: str, value: Any) -> Done:
            def job() -> None:
                self._end_analysis()
                self.watch_folder(watched, settings, folder, replace(options, **{option: value}))

            return self._submit(job)

        def refused(refusal: Refusal) -> None:
            error = refusal.error
            question = None
            if isinstance(error, ChoiceError) and error.option != "series":
                question = Question.about_choice(refusal.path, error, partial(again, error.option))
            first = not (self.state.stacks or self.state.question)
            self._update(refusal=refusal.text, question=question if first else self.state.question)

        self._start(partial(watch_folder, watched, settings, folder, options, self._scheduler), refused)

    def resume(self, folder: Path | None = None) -> None:
        """Salvage and analyse what a session lacks; by default the one on show."""
        if folder := folder or self.state.path:
            self._start(partial(resume_session, folder, self._scheduler))

    def follow_remedy(self, remedy: Remedy) -> None:
        """Analyse the stacks on show again, or open their file with other axes, as a finding advises."""
        if remedy.name == "axial_factor":
            self.analyse_with_axial_factor()
        elif remedy.name == "axes":
            if stack := self.state.stack:
                self.open(stack.path, voxel=_given_voxel(stack), axes=str(remedy.value))
        elif self.state.settings and self.state.next_folder:
            self.analyse(replace(self.state.settings, **{remedy.name: remedy.value}), self.state.next_folder)  # type: ignore[arg-type]

    def stop_analysis(self) -> None:
        self._abandon.set()

    def suggest(self, voxel: VoxelChange = OWN_VOXEL) -> Future[Suggestion]:
        """Measure the spheres in the selected stack. Unlike other requests, its errors are the caller's to show."""

        def job() -> Suggestion:
            if not (stack := self.state.stack):
                raise AnalysisError("There is no stack to measure. Take one, or open one under Results.")
            with self._working():
                return suggest_for(opened_with(stack, voxel), stack.frame)

        return self._worker.submit(job)

    def draw_solid(self, review: Review, draw: Callable[[], Solid]) -> Done:
        """The review on show, in 3D. Of several requests that wait, only the last is drawn."""
        self._wanted_solid = draw

        def job() -> None:
            if draw is self._wanted_solid and review is self.state.review:
                self._update(solid=draw())

        return self._submit(job)

    def close(self) -> None:
        self.on_show = False
        self._closing.set()
        self._end_analysis()
        super().close()
        self._end_analysis()  # one of the last requests may have started another

    def _end_analysis(self) -> None:
        self.stop_analysis()
        if self._analysis_thread:
            self._analysis_thread.join()

    def _replace(self, state: ResultsState) -> None:
        with self._lock:
            going_on = {"analysing": self.state.analysing, "watching": self.state.watching}
            self.state = replace(state, pending=state.path in self._expected, **going_on)  # type: ignore[arg-type]
            self._failed = None
        self._submit(self._load_wanted)

    def _load_wanted(self) -> None:
        """Load what is wanted now. Whatever was wanted in between is passed over."""
        try:
            self._load_selected()
        finally:
            for follower in self.followers:
                follower()

    def _load_selected(self) -> None:
        state = self.state
        stack = state.stack
        if not self.on_show or stack is None or stack is self._failed:
            return
        review = state.review if state.review and state.review.stack is stack else None
        layer = self._wanted_layer
        others = state.other_channels(stack) if state.together else []
        if review and layer is state.layer and list(map(id, others)) == [id(each.stack) for each in state.companions]:
            return
        with self._working():
            try:
                review = review or _review(stack, state)
            except Exception:
                self._failed = stack
                self._update(review=None, particle=None, companions=())  # the last stack must not pass for this one
                raise
            companions = []
            for other in others:
                with self.messages.catching():
                    companions.append(_review(other, state))
            self._publish(state, review, layer, tuple(companions))

    @contextmanager
    def _working(self) -> Iterator[None]:
        self._update(working=True)
        try:
            yield
        finally:
            self._update(working=False)

    def _publish(self, state: ResultsState, review: Review, layer: Layer, companions: tuple[Review, ...]) -> None:
        self._failed = None
        shown = Layer.RAW
        if layer is not Layer.RAW and review.has_model:
            with self.messages.catching():
                review.load_model()
                shown = layer
        if review is not state.review and review.warning:
            self.messages.warn(review.warning)
        with self._lock:
            if self.state.path == state.path:
                particle = self.state.particle if review is state.review else None
                self._update(review=review, layer=shown, particle=particle, companions=companions)

    def _start(self, job: Callable[[threading.Event], Job], refused: Callable[[Refusal], None] | None = None) -> None:
        """Only a watch has files `refused`."""
        with self._lock:
            if self.state.analysing:
                self.messages.warn("Another analysis is in progress. Stop it first.")
                return
            if not self._expected:
                self.messages.begin_topic()
            self._abandon = threading.Event()
            self._update(analysing=True, watching=refused is not None)
            self._analysis_thread = threading.Thread(
                target=self._follow, args=(job(self._abandon), refused), name="acqlive-reanalysis"
            )
            self._analysis_thread.start()

    def _follow(self, job: Job, refused: Callable[[Refusal], None] | None) -> None:
        folder = Path()
        analysed = 0
        with self.messages.catching():
            for event in job:
                if isinstance(event, SavedSession):
                    folder = event.path
                    self.expect(folder, True)
                    self.show(event)
                elif isinstance(event, Notice):
                    self.messages.notice(event)
                    if refused and isinstance(event, Refusal) and self.state.path == folder:
                        refused(event)
                elif isinstance(event, FirstLook):
                    self.foretell(folder, event)
                elif not (result := event if isinstance(event, StackResult) else event.result):
                    self.add(folder, event)
                elif not result.stopped:
                    self.add(folder, event)
                    analysed += not result.error
                    if result.error:
                        self.messages.fail(Text(f"Stack {event.index} was not analysed. ", result.error))
            self.messages.tell(f"{counted(analysed, 'stack')} analysed, in {folder}")
        self.expect(folder, False)
        self._update(analysing=False, watching=False, refusal="")


def _review(stack: SavedStack, state: ResultsState) -> Review:
    """One that is loaded already is used again."""
    loaded = next((each for each in (state.review, *state.companions) if each and each.stack is stack), None)
    return loaded or Review(stack, state.analysis.of(stack.channel) if state.analysis else None)


def _given_voxel(stack: SavedStack) -> Voxel | None:
    return stack.source.voxel_um if stack.source else None


def _unlikeness(one: SavedStack, other: SavedStack) -> tuple:
    return one.position != other.position, one.channel != other.channel, abs(one.time_point - other.time_point)
