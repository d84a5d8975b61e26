"""Results, on the left: open a session or a file, choose a stack, analyse again."""

from collections.abc import Callable
from html import escape
from pathlib import Path

from PyQt6.QtCore import QSignalBlocker, Qt
from PyQt6.QtGui import QColor
from PyQt6.QtWidgets import QListWidget, QListWidgetItem, QProgressBar, QWidget

from acqlive.control.results_state import ResultsState
from acqlive.control.workbench import Workbench
from acqlive.files.formats.kinds import STACK_SUFFIXES
from acqlive.files.saved_stack import SavedStack
from acqlive.files.stack_key import series_name, several_series
from acqlive.gui.widgets import theme
from acqlive.gui.widgets.analysis_dialog import AnalysisDialog, WatchDialog
from acqlive.gui.widgets.dialogs import choose_path
from acqlive.gui.widgets.inputs import Choice, button, check_box, with_key
from acqlive.gui.widgets.layout import Label, Provisional, column, row
from acqlive.gui.widgets.settings_form import in_brief
from acqlive_analysis.settings import OPTIONS

STACK_FILES = f"Stacks ({' '.join(f'*{suffix}' for suffix in STACK_SUFFIXES)})"


class StackList(QWidget):
    def __init__(self, workbench: Workbench, export: Callable[[], object]) -> None:
        super().__init__()
        self._results = results = workbench.results
        self._run = run = workbench.run
        self._writing = workbench.writing
        self._manner = (False, False)
        self._known: tuple[SavedStack, ...] = ()
        self._several = False
        self._listed: tuple[SavedStack, ...] = ()
        self.open_session = button(
            "Session…",
            lambda: choose_path(self, "Open a session", self._open),
            tip="Open a session, or a folder of numbered planes (Ctrl+O)",
        )
        self.open_file = button(
            "Stack file…", lambda: choose_path(self, "Open a stack", self._open, STACK_FILES), tip="Ctrl+Shift+O"
        )
        self.back = button("Back to the last run", lambda: self._open(str(run.state.progress.folder)))
        self.name = Label(wrap=True)
        self.about = Label(colour=theme.DIM, wrap=True)
        self.list = QListWidget()
        self.list.setUniformItemSizes(True)
        self.list.setTextElideMode(Qt.TextElideMode.ElideMiddle)  # a file's number is at its end
        self.list.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.list.currentRowChanged.connect(lambda line: line >= 0 and results.select(self._listed[line].index))
        self.position = Choice({}, lambda position: results.list_only(position, results.state.only_channel))
        self.channel = Choice({}, lambda channel: results.list_only(results.state.only_position, channel))
        self.together = check_box("Show the channels together", results.show_together)
        for widget in (self.position, self.channel, self.together):
            widget.hide()
        self.follow = check_box("Show the newest stack", results.follow)
        self.analyse = button("Analyse again…", self._analyse, "Ctrl+R", primary=True)
        self.watch = button(
            "Watch…", self._choose_watched, tip="Analyse each stack that other software saves in a folder"
        )
        self.report = button("Report", workbench.writing.report, tip="Write an HTML page about this session")
        self.export = button("Export…", export, tip="Write tables, tracks, charts and a picture")
        self.resume = button(
            "Resume", results.resume, tip="Recover an unfinished stack, and analyse all stacks that have no result"
        )
        self.busy = QProgressBar()
        self.busy.setRange(0, 0)  # it moves to and fro
        self.busy.setFixedHeight(6)
        self.doing = Label(colour=theme.ACCENT, wrap=True)
        self.first_look = Provisional()
        self.axes = button("Axes…", results.name_axes, tip="Choose which axes of this file are z, time and channel")
        about = self.back, self.name, self.about, self.axes
        writing = row(self.watch, self.report, self.export, spacing=3)
        parts = (
            writing,
            *about,
            row(self.position, self.channel, spacing=3),
            self.together,
            self.list,
            self.first_look,
            self.doing,
            self.busy,
            self.follow,
            self.resume,
            self.analyse,
        )
        self.setLayout(column(row("Open", self.open_session, self.open_file), *parts, grow=self.list))

    def refresh(self) -> None:
        doing = self._writing.state.doing or self._results.state.doing
        self.doing.say(doing)
        for widget in (self.doing, self.busy):
            widget.setVisible(bool(doing))

    def show_state(self, state: ResultsState) -> None:
        self.name.say(
            "/".join(state.path.parts[-1 - state.path.name.startswith("analysis") :])
            if state.path
            else "Nothing is open."
        )
        about = state.note if len(state.note) < 160 else f"{state.note[:160]}…"
        if settings := state.settings:
            method = OPTIONS["method"].choices[settings.method]
            about = f"{method}, {in_brief(settings)}\n{about}"
        self.about.say(about.strip())
        self.back.setVisible(self._run.state.progress.folder not in (None, state.path))
        self.axes.setVisible(bool(state.stacks) and state.path not in state.stacks[0].path.parents)
        self.follow.setChecked(state.following)
        self.first_look.show_look(state.first_look if state.pending else None)
        self.watch.setEnabled(not state.analysing)
        self.report.setEnabled(state.settings is not None)
        self.export.setEnabled(any(stack.result and stack.result.table_path for stack in state.stacks))
        self.resume.setVisible(state.can_resume and not state.analysing)
        if state.analysing:
            text = "Stop watching" if state.watching else "Stop analysing"
        else:
            text = "Analyse again…" if state.settings else "Analyse…"
        self.analyse.setText(with_key(text, "Ctrl+R"))
        self.analyse.setEnabled(state.analysing or state.review is not None)
        with QSignalBlocker(self.list):
            self._offer_series(state)
            self._list(state)
            indices = [stack.index for stack in state.listed]
            self.list.setCurrentRow(indices.index(state.selected) if state.selected in indices else -1)

    def step(self, stacks: int) -> None:
        if self._listed:
            self.list.setCurrentRow(min(max(self.list.currentRow() + stacks, 0), len(self._listed) - 1))

    def _offer_series(self, state: ResultsState) -> None:
        if state.stacks is not self._known:
            self._known = state.stacks
            self._several = several_series(stack.key for stack in state.stacks)
            positions = sorted({stack.position for stack in state.stacks})
            channels = dict.fromkeys(stack.channel for stack in state.stacks if stack.channel is not None)
            self.position.offer({"All positions": None} | {f"Position {each}": each for each in positions})
            self.channel.offer({"All channels": None} | {str(each): each for each in channels})
            self.position.setVisible(len(positions) > 1)
            for widget in (self.channel, self.together):
                widget.setVisible(len(channels) > 1)
        self.position.display(state.only_position)
        self.channel.display(state.only_channel)
        self.together.setChecked(state.together)

    def _list(self, state: ResultsState) -> None:
        """Only the lines that have changed are touched: a night's run has thousands."""
        stacks = state.listed
        anew = (state.pending, self._several) != self._manner
        self._manner = state.pending, self._several
        while self.list.count() > len(stacks):
            self.list.takeItem(len(stacks))
        for line, stack in enumerate(stacks):
            if line >= len(self._listed):
                self.list.addItem(QListWidgetItem())
            changed = anew or line >= len(self._listed) or stack is not self._listed[line]
            if changed and (item := self.list.item(line)):
                text, colour = _summary(stack, state.pending)
                about = [_key(stack)] * self._several + ([_source(stack)] if stack.source else [])
                item.setText("\u2028".join([f"Stack {stack.index}: {text}", *about]))
                place = f"{series_name(*stack.key.series)}, time point {stack.time_point}"
                item.setToolTip(f"<p>{escape(str(stack.path))}</p><p>{escape(place)}</p>")
                item.setForeground(QColor(colour))
        self._listed = stacks

    def _open(self, path: str) -> None:
        self._results.open(Path(path))

    def _choose_watched(self) -> None:
        settings = self._results.state.settings or self._run.state.request.settings
        choose_path(
            self, "Open a folder to watch", lambda path: WatchDialog(self, self._results, settings, Path(path)).open()
        )

    def _analyse(self) -> None:
        if self._results.state.analysing:
            self._results.stop_analysis()
        elif self._results.state.review:
            AnalysisDialog(self, self._results, self._run.state.request.settings).open()


def _key(stack: SavedStack) -> str:
    channel = "" if stack.channel is None else f", {stack.channel}"
    return f"  position {stack.position}{channel}, time point {stack.time_point}"


def _source(stack: SavedStack) -> str:
    within = {"series": stack.series, "time point": stack.frame}
    return ", ".join([stack.path.name, *(f"{name} {number}" for name, number in within.items() if number)])


def _summary(stack: SavedStack, pending: bool) -> tuple[str, str]:
    if not stack.result and stack.complete and pending and not stack.saved_only:
        return "in the queue…", theme.ACCENT
    if not stack.result:
        return ("not analysed", theme.DIM) if stack.complete else ("incomplete", theme.MILD)
    if stack.result.error:
        return "no result", theme.SERIOUS
    count = "analysed" if stack.result.particles is None else f"{stack.result.particles} particles"
    if stack.complete and stack.result.findings:
        return f"{count}  ⚠", theme.MILD
    return (count, theme.TEXT) if stack.complete else (f"{count}, incomplete", theme.MILD)
