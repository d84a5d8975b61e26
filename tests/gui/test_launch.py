"""The commands that open the window, as real processes."""

import os
import signal
import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest
from PyQt6.QtTest import QTest

from acqlive.gui import obstacles
from waiting import LONGEST_WAIT_S, wait_for, wait_for_the_end_of

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="displays and signals differ elsewhere")
COMMAND = [sys.executable, "-m", "acqlive"]


@pytest.fixture
def no_display(monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)


@pytest.mark.thorough
def test_the_demo_starts_by_itself_and_a_signal_closes_the_window_cleanly(tmp_path):
    command, environment = (
        [*COMMAND, "demo", "--stacks=99", "--out", tmp_path],
        os.environ | {"QT_QPA_PLATFORM": "offscreen"},
    )
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as process:
        try:
            wait_for(lambda: (tmp_path / "stacks/0000.ome.tif").exists() or process.poll() is not None)
            children = psutil.Process(process.pid).children(recursive=True)
        finally:
            process.send_signal(signal.SIGTERM)
        _, errors = process.communicate(timeout=LONGEST_WAIT_S)
    assert process.returncode == 0
    assert "Traceback" not in errors
    wait_for_the_end_of(children)


def test_without_a_display_the_window_is_refused_in_one_line(no_display):
    done = subprocess.run(COMMAND, capture_output=True, text=True, timeout=LONGEST_WAIT_S)
    assert done.returncode == 1
    assert len(done.stderr.splitlines()) == 1
    assert "no display" in done.stderr


def test_missing_system_libraries_are_named_by_their_packages(monkeypatch):
    monkeypatch.setattr(obstacles, "PROBE", "import os; os.abort()")
    monkeypatch.setattr(obstacles, "_loads", lambda name: name not in ("libEGL.so.1", "libxcb-cursor.so.0"))
    assert "`sudo apt install libegl1 libxcb-cursor0`" in obstacles.find_obstacle().text


def test_a_platform_that_qt_cannot_start_is_an_obstacle_and_no_crash(monkeypatch):
    assert obstacles.find_obstacle() is None
    monkeypatch.setenv("QT_QPA_PLATFORM", "nonesuch")
    monkeypatch.setattr(obstacles, "_loads", lambda _: True)
    assert "nonesuch" in obstacles.find_obstacle().text


def test_the_window_shows_how_far_the_compilation_has_got_until_that_ends(window, monkeypatch):
    wait_for(window.compiling.isHidden, lambda: QTest.qWait(10))
    monkeypatch.setattr(window.workbench, "compilation", SimpleNamespace(done=7, total=27, has_ended=lambda: False))
    wait_for(window.compiling.isVisible, lambda: QTest.qWait(10))
    assert window.compiling.text() == "Compiling the analysis: 7 of 27"
    assert window.minimumSizeHint().width() <= 1358
