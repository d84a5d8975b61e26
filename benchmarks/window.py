"""How smooth the window stays: `python benchmarks/window.py`, on a real or a virtual screen.

The live view is measured on Micro-Manager's demo camera, alone and then beside the analysis of full-size stacks.
A stall is the longest wait of a timer that asks to be served every 2 ms.
"""

import itertools
import os
import tempfile
import time
from pathlib import Path

import numpy as np
from PyQt6.QtCore import QEvent, QEventLoop, QObject, Qt, QTimer
from PyQt6.QtWidgets import QApplication

from acqlive import LocateSettings
from acqlive.control.microscope_state import Activity, End
from acqlive.control.run import Phase
from acqlive.control.workbench import Workbench
from acqlive.gui.app import prepare
from acqlive.gui.main_window import MainWindow, Step
from acqlive.results.review import Layer

STACKS = 4


class Paints(QObject):
    """Counts the paints of a widget that show a new frame."""

    def __init__(self, widget, frame_number):
        super().__init__()
        self.frames, self._frame_number = set(), frame_number
        widget.installEventFilter(self)

    def eventFilter(self, _, event):
        if event.type() == QEvent.Type.Paint:
            self.frames.add(self._frame_number())
        return False


def measure(window, name, until, act=None):
    """Run the event loop until `until(seconds so far)`, calling `act` five times a second. Returns frames/s."""
    views = (window.live_view.canvas, window.histogram.plot)
    counters = [Paints(view.viewport(), lambda: window.live_view.frames_shown) for view in views]
    loop, beats, timer, actor = QEventLoop(), [time.perf_counter()], QTimer(), QTimer()
    timer.setTimerType(Qt.TimerType.PreciseTimer)
    timer.timeout.connect(lambda: (beats.append(time.perf_counter()), until(beats[-1] - beats[0]) and loop.quit()))
    timer.start(2)
    if act:
        actor.timeout.connect(act)
        actor.start(200)
    loop.exec()
    timer.stop()
    actor.stop()
    seconds = beats[-1] - beats[0]
    rate = min(len(counter.frames) for counter in counters) / seconds
    live = window.workbench.microscope.state.activity is Activity.LIVE
    stall = 1e3 * np.diff(beats).max()
    print(f"{name:44} {seconds:5.1f} s   longest stall {stall:3.0f} ms" + f"   {rate:.0f} frames/s" * live, flush=True)
    return rate


def main(folder):
    app = QApplication([])
    prepare(app)
    bench = Workbench()
    microscope, run, results, window = bench.microscope, bench.run, bench.results, MainWindow(bench)
    window.resize(1366, 728)
    window.show()
    measure(window, "Opening", lambda seconds: seconds > 1)
    try:
        loaded = microscope.load("sim")
        measure(window, "Loading the simulator", lambda _: loaded.done())
        microscope.set_end(End.SHALLOW, 3)
        microscope.set_end(End.DEEP, 22.8)
        run.edit(stacks=STACKS, folder=str(folder / "run"))
        window.go_to(Step.ACQUIRE)
        run.start()
        measure(window, "A run of 100 x 512 x 512, under Acquire", lambda _: run.state.progress.analysed)
        QTimer.singleShot(50, lambda: window.go_to(Step.RESULTS))  # so that it is measured too
        page, turns = window.results, itertools.count()

        def browse():
            turn, review = next(turns), results.state.review
            page.view.slices.step(1 if turn % 40 < 20 else -1)
            if review and turn % 10 == 0:
                results.set_layer(list(Layer)[turn // 10 % 3])
            if review and turn % 10 == 5 and len(review.table):
                results.pick(turn * 97 % len(review.table), review)
                results.follow(True)
            page.view.slices.zoom(1.5 if turn % 8 < 4 else 1 / 1.5)

        measure(window, "The same, browsing under Results", lambda s: s > 12 and run.state.phase is Phase.ENDED, browse)

        window.go_to(Step.SET_UP)
        microscope.load("demo").result()
        microscope.state_focus_direction(1).result()
        microscope.go_live().result()
        alone = measure(window, "Live at 512 x 512", lambda seconds: seconds > 8)
        results.analyse(LocateSettings(2), folder / "again")
        beside = measure(window, "Live at 512 x 512, beside the analysis", lambda _: not results.state.analysing)
        print(f"Frames/s beside the analysis / alone: {beside / alone:.2f}")
        print(*(message.text for message in bench.messages.all if message.concern), sep="\n")
    finally:
        bench.close()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["ACQLIVE_HOME"] = scratch
        main(Path(scratch))
