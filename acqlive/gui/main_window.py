"""The window: three steps, the shutter's state, the keys, and a safe way out."""

import sys
import threading
import time
from enum import IntEnum
from functools import partial
from pathlib import Path

from PyQt6.QtCore import Qt, QTimer
from PyQt6.QtGui import QCloseEvent
from PyQt6.QtWidgets import QAbstractButton, QMainWindow, QProgressBar, QStackedWidget, QTabBar

from acqlive.control.microscope_state import Activity, End, MicroscopeState
from acqlive.control.request import Followed
from acqlive.control.run import Phase
from acqlive.control.workbench import Workbench
from acqlive.files.window_state import read_window_state, remember_panel_widths
from acqlive.gui.acquire.plan_form import PlanForm
from acqlive.gui.acquire.progress_panel import ProgressPanel
from acqlive.gui.calibrate.calibration_result import CalibrationResult
from acqlive.gui.calibrate.calibration_steps import CalibrationSteps
from acqlive.gui.menus import Menus, bind_keys
from acqlive.gui.message_bar import MessageBar
from acqlive.gui.results.results_page import ResultsPage
from acqlive.gui.setup.device_panel import DevicePanel
from acqlive.gui.setup.focus_strip import FocusStrip
from acqlive.gui.setup.histogram_panel import HistogramPanel
from acqlive.gui.setup.live_view import LiveView
from acqlive.gui.setup.questions import Questions
from acqlive.gui.widgets import theme
from acqlive.gui.widgets.dialogs import ask
from acqlive.gui.widgets.inputs import button
from acqlive.gui.widgets.layout import Label, Panels, column, holder, row
from acqlive.gui.widgets.light_switch import offer_light_switch
from acqlive.gui.widgets.numbers import finish_typing, refusal_in
from acqlive.remedies import Remedy
from acqlive_analysis.exposure.advice import Concern
from acqlive_analysis.quality.plain import duration
from acqlive_devices import ScanPlan

TICK_MS = 16  # images follow every tick
FORM_TICKS = 4  # and forms only one in so many
FLASH_S = 0.4  # the light is shown as on for so much longer, or a single frame's would never be seen


class Step(IntEnum):
    SET_UP = 0
    ACQUIRE = 1
    RESULTS = 2


STEP_NAMES = ("Set up", "Acquire", "Results")


class MainWindow(QMainWindow):
    def __init__(self, workbench: Workbench) -> None:
        super().__init__()
        self.workbench = workbench
        microscope = workbench.microscope
        run = workbench.run
        self._ticks = 0
        self._questions = Questions(self, workbench)
        self._to_results = False
        self._closer: threading.Thread | None = None
        self._closed = False
        self._told = 0
        self.live_view = LiveView(microscope, lambda picked: run.edit(picked=picked))
        self.focus = FocusStrip(workbench)
        self.devices = DevicePanel(
            microscope,
            self.live_view,
            workbench.recent_configs,
            self.calibrate,
            self._questions.rehearse,
            self._questions.browse_properties,
        )
        self.calibration = CalibrationSteps(workbench, partial(self._enter, Step.SET_UP))
        self.calibration_result = CalibrationResult(microscope, workbench.calibration, lambda: self.calibration.kind)
        self._calibrating = False
        self.histogram = HistogramPanel(microscope, run)
        self.plan = PlanForm(workbench)
        self.progress = ProgressPanel(microscope, run, self._refusal)
        self.results = ResultsPage(workbench)
        self.messages = MessageBar(
            workbench.messages,
            {"calibrate": lambda remedy: self.calibrate(str(remedy.value or "pitch")), "resume": self._resume},
        )
        self.status = Label(colour=theme.DIM)
        self.compiling = QProgressBar()
        self.shutter = Label()
        self.steps = QTabBar()
        self._lay_out()
        self.menus = Menus(self, self._refresh_hidden)
        self._fill_menus()
        self._pages.setCurrentWidget(self.results)
        self.grab()  # its first paint is slow, and would otherwise come in the middle of a run
        self._enter(Step.SET_UP)
        self._timer = QTimer(self)
        self._timer.setTimerType(Qt.TimerType.PreciseTimer)
        self._timer.timeout.connect(self._tick)
        self._timer.start(TICK_MS)

    @property
    def step(self) -> Step:
        return Step(self.steps.currentIndex())

    def go_to(self, step: Step) -> None:
        self.steps.setCurrentIndex(step)

    def load(self, config: str) -> None:
        self.devices.config.setCurrentText(config)
        self.workbench.microscope.load(config)

    def open_session(self, folder: Path) -> None:
        self.workbench.results.open(folder)
        self.go_to(Step.RESULTS)

    def run_demo(self, plan: ScanPlan, folder: Path) -> None:
        """The window turns to the results when the first one returns."""
        self.devices.config.setCurrentText("sim")
        self.workbench.run_demo(plan, folder)
        self.go_to(Step.ACQUIRE)
        self._to_results = True

    def calibrate(self, kind: str | None = None) -> None:
        """A side path from Set up."""
        self.calibration.turn_to(kind or self.calibration.kind)
        self.go_to(Step.SET_UP)
        self._calibrating = True
        self._left.setCurrentWidget(self.calibration)
        self._right.setCurrentWidget(self.calibration_result)
        self._refresh_forms()

    def light_off(self) -> None:
        self.workbench.run.pause()
        self.workbench.microscope.light_off()

    def close_now(self) -> None:
        """Without asking. The window stays up until the shutter is closed and the last planes are saved."""
        if not self._closer:
            self._told = len(self.workbench.messages.all)
            self.workbench.messages.tell("Closing the shutter, and saving the last planes…")
            for part in (self._pages, self.menuWidget()):
                if part:
                    part.setEnabled(False)
            remember_panel_widths({name: each.chosen for name, each in self.panels.items() if each.chosen})
            self._closer = threading.Thread(target=self.workbench.close, name="acqlive-closing")
            self._closer.start()

    def closeEvent(self, event: QCloseEvent | None) -> None:
        if event:
            event.setAccepted(self._closed)
        if self._closer:
            return
        if not self.workbench.busy:
            self.close_now()
            return
        doing = (
            "A run is in progress" if self.workbench.run.state.phase.holds_microscope else "Stacks are being analysed"
        )
        text = (
            f"{doing}. Closing stops it and closes the shutter. All planes taken so far are saved. "
            "To analyse the remaining stacks later, open the session under Results and press Resume."
        )
        ask(self, "Close acqlive?", text, {"Stop and close": self.close_now}, "Do not close")

    def _resume(self, remedy: Remedy) -> None:
        self.go_to(Step.RESULTS)
        self.workbench.results.resume(Path(remedy.value) if isinstance(remedy.value, str) else None)

    def _lay_out(self) -> None:
        self.steps.setObjectName("steps")
        self.steps.setDrawBase(False)
        self.steps.setUsesScrollButtons(False)
        for step in Step:
            self.steps.addTab(f"{step + 1}  {STEP_NAMES[step]}")
        self.steps.currentChanged.connect(lambda index: self._enter(Step(index)))
        self._left = QStackedWidget()
        self._right = QStackedWidget()
        self._pages = QStackedWidget()
        letter = self.fontMetrics().horizontalAdvance("0")
        for side, panels in (
            (self._left, (self.devices, self.plan, self.calibration)),
            (self._right, (self.histogram, self.progress, self.calibration_result)),
        ):
            for panel in panels:
                side.addWidget(panel)
        centre = holder(column(self.live_view, self.focus, grow=self.live_view))
        self.panels = {"microscope": Panels(self._left, centre, self._right, (40, 50)), "results": self.results.panels}
        for name, widths in read_window_state().panel_widths.items():
            if name in self.panels:
                self.panels[name].choose(widths)
        self._pages.addWidget(self.panels["microscope"])
        self._pages.addWidget(self.results)
        self.shutter.setMinimumWidth(18 * letter)
        self.shutter.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.compiling.setFormat("Compiling the analysis: %v of %m")
        self.compiling.setToolTip("This happens once, after the installation. You can set up and acquire meanwhile.")
        self.compiling.setFixedWidth(30 * letter)
        light_off = button("Light off", self.light_off, "Esc")
        top = row(self.steps, None, self.compiling, self.status, self.shutter, light_off)
        layout = column(top, self._pages, self.messages, grow=self._pages)
        layout.setContentsMargins(8, 0, 8, 4)
        self.setCentralWidget(holder(layout))
        self.setWindowTitle("acqlive")
        room = screen.availableSize() if (screen := self.screen()) else self.size()
        self.resize(min(room.width() - 8, 1600), min(room.height() - 40, 900))

    def _fill_menus(self) -> None:
        menus = self.menus
        stacks = self.results.stacks

        def press(title: str, text: str, key: str, widget: QAbstractButton, *steps: Step) -> None:
            menus.add(title, text, partial(self._press, widget, *steps), key, widget)

        press("&File", "&Open a session…", "Ctrl+O", stacks.open_session, Step.RESULTS)
        press("&File", "Open a &stack file…", "Ctrl+Shift+O", stacks.open_file, Step.RESULTS)
        menus.add_recent("&File", self.open_session)
        press("&File", "&Watch a folder…", "", stacks.watch, Step.RESULTS)
        menus.add_line("&File")
        press("&File", "&Analyse…", "Ctrl+R", stacks.analyse, Step.RESULTS)
        press("&File", "&Export…", "", stacks.export, Step.RESULTS)
        press("&File", "Write a re&port", "", stacks.report, Step.RESULTS)
        menus.add_line("&File")
        menus.add("&File", "&Quit", self.close, "Ctrl+Q")
        menus.add_edit()
        for step in Step:
            menus.add("&View", STEP_NAMES[step], partial(self.go_to, step), f"Ctrl+{step + 1}")
        menus.add_line("&View")
        press("&View", "&Logarithmic histogram", "F4", self.histogram.logarithmic)
        menus.add("&View", "&Reset the panel widths", self._reset_panels)
        menus.add("&Microscope", "Light &off", self.light_off, "Esc")
        press("&Microscope", "&Live on or off", "F2", self.focus.live, Step.SET_UP, Step.ACQUIRE)
        press("&Microscope", "Set &gain and offset", "F3", self.devices.auto_gain, Step.SET_UP, Step.ACQUIRE)
        press("&Microscope", "Mark the s&hallow end", "F7", self.plan.marks[End.SHALLOW])
        press("&Microscope", "Mark the &deep end", "F8", self.plan.marks[End.DEEP])
        menus.add("&Microscope", "&Calibrate…", self.calibrate, "F9")
        menus.add_line("&Microscope")
        press("&Microscope", "&Start the run", "F5", self.progress.start, Step.ACQUIRE)
        press("&Microscope", "&Pause or resume", "F6", self.progress.pause)
        press("&Microscope", "S&top the run", "Shift+F5", self.progress.stop)
        menus.add_help()
        bind_keys(self.focus, {"PgUp": self.focus.shallower.click, "PgDown": self.focus.deeper.click})
        bind_keys(self.results, self.results.keys())

    def _reset_panels(self) -> None:
        for each in self.panels.values():
            each.choose(None)

    def _refresh_hidden(self) -> None:
        """A hidden panel does not know what is possible now."""
        for panel in (self.devices, self.plan, self.progress, self.focus):
            panel.refresh()
        if self.step is not Step.RESULTS:
            self.results.stacks.show_state(self.workbench.results.state)

    def _refusal(self) -> str | None:
        """Of a field that a run goes by, on either page."""
        return refusal_in(self.plan, self.devices, self.histogram, self.focus.lowest, self.focus.highest)

    def _press(self, widget: QAbstractButton, *steps: Step) -> None:
        """Press a button, first turning to its step unless the window is on one of `steps`."""
        finish_typing()
        if steps and self.step not in steps:
            self.go_to(steps[0])
        self._refresh_hidden()
        widget.click()

    def _enter(self, step: Step) -> None:
        self._to_results = self._calibrating = False
        self._pages.setCurrentIndex(step is Step.RESULTS)
        activity = self.workbench.microscope.state.activity
        if step is not Step.RESULTS:
            self._left.setCurrentIndex(step)
            self._right.setCurrentIndex(step)
        elif activity.is_live or activity in (Activity.ADJUSTING, Activity.CALIBRATING):
            self.workbench.microscope.light_off()  # the sample must not bleach where nobody sees it
        self._refresh_forms()
        self.repaint()  # at once: reading the tables, which begins now, would make it take thrice as long
        self.workbench.results.watch(step is Step.RESULTS)

    def _tick(self) -> None:
        self._ticks += 1
        if self.step is not Step.RESULTS:
            self.live_view.refresh()
        if self.step is Step.SET_UP and not self._calibrating:
            self.histogram.refresh()
        if self._ticks % FORM_TICKS == 0:
            self._refresh_forms()
            if self._closer and not self._closer.is_alive():
                self._finish_closing()

    def _refresh_forms(self) -> None:
        shown: dict[Step, tuple] = {
            Step.SET_UP: (self.devices, self.focus),
            Step.ACQUIRE: (self.plan, self.progress, self.focus),
        }
        if self._calibrating:
            shown[Step.SET_UP] = (self.calibration, self.calibration_result, self.focus)
        still = self._calibrating and self.workbench.microscope.state.activity is not Activity.LIVE
        self.live_view.show_slide(self.workbench.calibration.state if still else None)
        run = self.workbench.run.state
        picks = run.request.holds and run.request.followed is Followed.PICKED and not run.phase.holds_microscope
        self.live_view.show_cross(run.request.picked if picks and self.step is Step.ACQUIRE else None)
        for panel in shown.get(self.step, (self.results,)):
            panel.refresh()
        self.messages.refresh()
        in_sight = refusal_in(self._pages)
        self.messages.show_refusal(in_sight or (self._refusal() if self.step is Step.ACQUIRE else None))
        self._show_status()
        self._show_compilation()
        if not self._closer:
            self._questions.refresh()
        if self._to_results and self.workbench.run.state.progress.analysed:
            self.go_to(Step.RESULTS)
            self.results.show_the_structure()

    def _show_status(self) -> None:
        state = self.workbench.microscope.state
        run = self.workbench.run.state
        self.shutter.say(*_light_in_words(state))
        # Between two stacks the shutter is closed, but is about to open.
        offer_light_switch(state.shutter_open or run.phase is Phase.SCANNING, self.light_off)
        progress = run.progress
        counts = f": {progress.saved} of {progress.stacks} stacks saved, {progress.analysed} analysed"
        left_s = progress.remaining_s(time.monotonic()) if run.phase is Phase.SCANNING else None
        left = "" if left_s is None else f", {duration(left_s)} left"
        results = self.workbench.results.state
        if results.analysing and not run.phase.holds_microscope:
            self.status.say(results.doing)
        elif not (progress.folder and (results.path == progress.folder or self.workbench.run.busy)):
            self.status.say("")  # the run is over, and another session is open
        else:
            which = "" if results.path == progress.folder else f"Run “{progress.folder.name[-20:]}”. "
            self.status.say(f"{which}{run.phase.value}{counts}{left}")
        self.setWindowTitle(f"acqlive - {Path(state.readout.name).name}" if state.readout else "acqlive")

    def _show_compilation(self) -> None:
        compilation = self.workbench.compilation
        self.compiling.setVisible(not compilation.has_ended())
        self.compiling.setMaximum(max(compilation.total, 1))
        self.compiling.setValue(compilation.done)

    def _finish_closing(self) -> None:
        self._timer.stop()
        self._closed = True
        errors = [each.text for each in self.workbench.messages.all[self._told :] if each.concern is Concern.SERIOUS]
        if errors and self.isVisible():
            print(*errors, sep="\n", file=sys.stderr)
            ask(self, "Errors while closing", "\n\n".join(errors), {}, "Close").finished.connect(self.close)
        else:
            self.close()


def _light_in_words(state: MicroscopeState) -> tuple[str, str]:
    """With their colour."""
    if not state.readout:
        return "No microscope", theme.DIM
    if not state.readout.can_switch_light:
        return "No shutter", theme.MILD
    if state.shutter_open or time.monotonic() < state.dark_since + FLASH_S:
        return "●  Shutter open", theme.SERIOUS
    if state.light.unexplained:
        return "●  Another shutter is open", theme.MILD
    return "○  Shutter closed", theme.DIM
