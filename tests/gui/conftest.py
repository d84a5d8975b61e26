import gc

import pytest
from PyQt6.QtTest import QTest

from acqlive.control.workbench import Workbench
from acqlive.gui.main_window import MainWindow
from acqlive.gui.widgets.theme import apply_theme
from waiting import wait_for


@pytest.fixture
def window(qapp, qtbot, scheduler):
    """The real window, at the size that a 1366 x 768 screen leaves."""
    apply_theme(qapp)
    gc.disable()  # as in the app: Qt's objects must not be collected on another thread
    window = MainWindow(Workbench(scheduler))
    window.resize(1358, 700)
    with qtbot.waitActive(window):
        window.show()
        window.activateWindow()
    yield window
    window.close_now()
    wait_for(lambda: not window.isVisible(), lambda: QTest.qWait(10))
    window.deleteLater()
    QTest.qWait(10)
    gc.enable()
    gc.collect()
