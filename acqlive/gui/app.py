"""Open the window, and run it until it is closed."""

import gc
import signal
import sys
from itertools import count
from pathlib import Path

from PyQt6.QtCore import QTimer
from PyQt6.QtWidgets import QApplication
from threadpoolctl import threadpool_limits

from acqlive.control.workbench import Workbench
from acqlive.gui.main_window import MainWindow
from acqlive.gui.widgets.theme import apply_theme
from acqlive_analysis.kernels.threads import limit_threads, thread_count
from acqlive_devices import ScanPlan
from acqlive_devices.exits import ENDING_SIGNALS


def prepare(app: QApplication) -> None:
    """The theme, and an interpreter in which other threads neither hold the window up nor pull it down."""
    apply_theme(app)
    sys.setswitchinterval(0.0002)  # one repaint asks for the GIL hundreds of times
    limit_threads(max(thread_count() - 1, 1))
    threadpool_limits(1, "blas")  # its idle threads would spin, and starve the window
    # A Qt object crashes the process if the collector happens to free it on another thread.
    gc.collect()
    gc.freeze()  # and what has been imported is not worth searching again
    gc.disable()
    collector = QTimer(app)
    turns = count(1)
    collector.timeout.connect(lambda: gc.collect(1 if next(turns) % 40 else 2))
    collector.start(250)


def run_window(
    config: str | None = None,
    demo: tuple[ScanPlan, Path] | None = None,
    scheduler: str | None = None,
    session: Path | None = None,
) -> int:
    """With a `config`, it is loaded at once; with a `demo` plan and folder, that starts.

    A `session` is shown under Results. Returns the exit code.
    """
    app = QApplication(["acqlive"])
    prepare(app)
    workbench = Workbench(scheduler)
    try:
        # PyQt aborts on an error that nobody catches, which would leave the shutter as it is.
        sys.excepthook = lambda _kind, error, _trace: workbench.messages.fail_by_bug(error)
        window = MainWindow(workbench)
        for number in (signal.SIGINT, *ENDING_SIGNALS):
            signal.signal(number, lambda *_: window.close_now())
        window.show()
        if demo:
            window.run_demo(*demo)
        elif config:
            window.load(config)
        if session:
            window.open_session(session)
        return app.exec()
    finally:
        sys.excepthook = sys.__excepthook__
        workbench.close()
