"""Acquire, on the right: what the run will cost, its buttons, and how it is going."""

import time
from collections.abc import Callable

import numpy as np
import pyqtgraph as pg
from PyQt6.QtWidgets import QProgressBar

from acqlive.control.microscope import MicroscopeControl
from acqlive.control.outlook import Outlook
from acqlive.control.progress import Progress
from acqlive.control.run import Phase, RunControl
from acqlive.gui.widgets import theme
from acqlive.gui.widgets.amounts import NONE
from acqlive.gui.widgets.inputs import button, with_key
from acqlive.gui.widgets.layout import AdviceList, Figures, Label, Provisional, SidePanel, Verdict, box, column, row
from acqlive.gui.widgets.plots import Plot, legend
from acqlive_analysis.exposure.advice import Advice, Concern
from acqlive_analysis.quality.plain import amount_of_bytes, duration

DEPTH = "Depth below the shallow end (µm)"
OUTLOOK_S = 0.4
PLOT_S = 0.1


class ProgressPanel(SidePanel):
    def __init__(self, microscope: MicroscopeControl, run: RunControl, refusal: Callable[[], str | None]) -> None:
        """While there is a `refusal` of a field, no run starts."""
        super().__init__()
        self._refusal = refusal
        self._microscope = microscope
        self._run = run
        self._outlook_due = self._plot_due = 0.0
        self._plotted: Progress | None = None
        self.figures = Figures(("Stacks", "Focus range", "XY range", "One round", "Duration", "Disk space"))
        self.doubts = AdviceList(3)
        self.start = button("Start", lambda: refusal() or run.start(), "F5", primary=True)
        self.pause = button(
            "Pause", self._toggle_pause, "F6", "Close the shutter after the current plane. You can then focus."
        )
        self.stop = button("Stop", run.stop, "Shift+F5", "End the run. All planes taken so far are saved.")
        self.verdict = Verdict()
        self.first_look = Provisional()
        self.scan_bar = QProgressBar()
        self.analysis_bar = QProgressBar()
        self.scan_text = Label(wrap=True)
        self.analysis_text = Label(wrap=True)
        bars = row(
            box("Scan", column(self.scan_bar, self.scan_text, spacing=3)),
            box("Analysis", column(self.analysis_bar, self.analysis_text, spacing=3)),
        )
        for index in (0, 1):
            bars.setStretch(index, 1)

        self._brightness = Plot("", "Grey level (%)", 100, x_name=DEPTH)
        self._brightness.setMouseEnabled(y=False)
        self._brightness.setYRange(0, 122, padding=0)
        self._brightness.getAxis("left").setTicks([[(level, str(level)) for level in (0, 25, 50, 75, 100)]])
        legend(self._brightness)
        self.mean = self._brightness.plot(pen=pg.mkPen(theme.ACCENT, width=2), name="mean")
        self.brightest = self._brightness.plot(pen=pg.mkPen(theme.MILD, width=2), name="brightest")
        self._saturation = Plot(DEPTH, "Saturated (%)", 100)
        self.saturated = self._saturation.plot(pen=pg.mkPen(theme.SERIOUS, width=2))
        depth = box(
            "Brightness against depth, in the newest stack", column(self._brightness, self._saturation, spacing=0)
        )
        outlook = box("Plan of the run", column(self.figures, self.doubts, spacing=3))
        buttons = row(self.start, self.pause, self.stop)
        self.fill(column(outlook, buttons, bars, self.verdict, self.first_look, depth, grow=depth))

    def refresh(self) -> None:
        state = self._run.state
        now = time.monotonic()
        running = state.phase.holds_microscope
        if now > self._outlook_due and not running:
            self._outlook_due = now + OUTLOOK_S
            self._run.update_outlook()
        self._show_outlook(state.outlook, running)
        self.start.setEnabled(self._microscope.state.activity.free and not running and not self._refusal())
        for widget in (self.pause, self.stop):
            widget.setEnabled(state.phase in (Phase.SCANNING, Phase.PAUSED))
        self.pause.setText(with_key("Resume" if state.phase is Phase.PAUSED else "Pause", "F6"))
        self._show_progress(state.phase, state.progress)
        if state.progress is not self._plotted and now > self._plot_due:
            self._plotted = state.progress
            self._plot_due = now + PLOT_S
            self._plot(state.progress)

    def _toggle_pause(self) -> None:
        (self._run.resume if self._run.state.phase is Phase.PAUSED else self._run.pause)()

    def _show_outlook(self, outlook: Outlook, running: bool) -> None:
        doubts = [Advice(text, Concern.MILD) for text in outlook.warnings]
        self.doubts.say([Advice(outlook.refusal, Concern.MILD)] if outlook.refusal and not running else doubts)
        self.figures.show_only(_in_words(outlook))

    def _show_progress(self, phase: Phase, progress: Progress) -> None:
        stacks = progress.stacks
        last = progress.planes[-1] if progress.planes else None
        # In thousandths: a bar counts in 32 bits.
        self.scan_bar.setRange(0, 1000)
        self.scan_bar.setValue(int(1000 * (progress.in_hand + last.taken / last.planned) / stacks) if last else 0)
        self.scan_bar.setFormat(f"{progress.saved} of {stacks} stacks" if stacks else "")
        self.analysis_bar.setRange(0, max(progress.to_analyse, 1))
        self.analysis_bar.setValue(progress.analysed + progress.failed)
        self.analysis_bar.setFormat(f"{progress.analysed} of {progress.to_analyse} stacks" if stacks else "")
        where = f"plane {last.taken} of {last.planned}" if last else "starting"
        texts = {
            Phase.NONE: "Not started",
            Phase.SCANNING: "Waiting for the next stack" if last and last.taken == last.planned else where.capitalize(),
            Phase.PAUSED: f"Paused, {where}",
            Phase.STOPPING: "Stopping",
        }
        visit = progress.visit
        if phase is Phase.SCANNING and visit and progress.experiment and progress.experiment.visits[1:]:
            texts[phase] += f"\n{', '.join(filter(None, [f'Position {visit.position}', visit.channel_name]))}"
        if phase is Phase.SCANNING and (left_s := progress.remaining_s(time.monotonic())) is not None:
            texts[phase] += f"\n{duration(left_s)} left"
        ended = "Finished" if progress.saved == stacks else "Ended early"
        self.scan_text.say(texts.get(phase, ended), theme.MILD if phase is Phase.PAUSED else theme.TEXT)
        self.verdict.judge(progress.newest, f"Stack {progress.newest.index}: " if progress.newest else "")
        self.first_look.show_look(progress.first_look)
        failed = f", {progress.failed} failed" if progress.failed else ""
        backlog = f"\n{duration(progress.backlog_s)} left" if progress.backlog_s else ""
        self.analysis_text.say(
            f"{progress.waiting} in the queue{failed}{backlog}", theme.SERIOUS if failed else theme.TEXT
        )

    def _plot(self, progress: Progress) -> None:
        if not progress.visit:
            return
        plan = progress.visit.scan
        rows = plan.scan_order
        values = [(rows[each.taken - 1], each.mean, each.brightest, each.saturated) for each in progress.planes]
        row_numbers, *shares = np.reshape(values, (-1, 4)).T
        for curve, share in zip((self.mean, self.brightest, self.saturated), shares, strict=True):
            curve.setData(plan.step_um * row_numbers, 100 * share)
        for widget in (self._brightness, self._saturation):
            widget.setXRange(0, abs(plan.deep_um - plan.shallow_um), padding=0.01)
        self._saturation.setYRange(0, 100 * np.nanmax([0.001, *shares[2]]), padding=0.08)


def _in_words(outlook: Outlook) -> dict[str, str]:
    if not ((estimate := outlook.estimate) and (experiment := outlook.experiment)):
        return dict.fromkeys(("Stacks", "Focus range", "Duration", "Disk space"), NONE)
    free = "" if outlook.free_bytes is None else f", of {amount_of_bytes(outlook.free_bytes)} free"
    texts = {
        "Stacks": f"{estimate.stacks}, of {estimate.planes} planes each",
        "Focus range": "from {:g} to {:g} µm".format(*outlook.focus_range_um),
        "Duration": f"at least {duration(estimate.total_s)} ({duration(estimate.stack_s)} per stack)",
        "Disk space": f"{amount_of_bytes(estimate.total_bytes)}{free}",
    }
    if outlook.xy_range_um:
        (left, top), (right, bottom) = outlook.xy_range_um
        texts["XY range"] = f"x {left:.0f} to {right:.0f}, y {top:.0f} to {bottom:.0f} µm"
    if experiment.visits[1:]:
        fits = ", which fits the interval" if estimate.interval_s and not estimate.overrun else ""
        texts["One round"] = f"at least {duration(estimate.round_s)}{fits}"
    return texts
