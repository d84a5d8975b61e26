"""Whether a window can open here. Qt aborts the process where it cannot, so this does not import it."""

import ctypes
import os
import subprocess
import sys
from dataclasses import dataclass

# Each library that Qt's wheels leave to the system, and the Debian or Ubuntu package that has it.
ALWAYS_NEEDED = {
    "libEGL.so.1": "libegl1",
    "libGL.so.1": "libgl1",
    "libglib-2.0.so.0": "libglib2.0-0",
    "libdbus-1.so.3": "libdbus-1-3",
    "libfontconfig.so.1": "libfontconfig1",
    "libxkbcommon.so.0": "libxkbcommon0",
}
NEEDED_ON_X11 = {
    "libxkbcommon-x11.so.0": "libxkbcommon-x11-0",
    "libxcb-cursor.so.0": "libxcb-cursor0",
    "libxcb-icccm.so.4": "libxcb-icccm4",
    "libxcb-image.so.0": "libxcb-image0",
    "libxcb-keysyms.so.1": "libxcb-keysyms1",
    "libxcb-randr.so.0": "libxcb-randr0",
    "libxcb-render-util.so.0": "libxcb-render-util0",
    "libxcb-shape.so.0": "libxcb-shape0",
    "libxcb-xkb.so.1": "libxcb-xkb1",
}
PROBE = "from PyQt6.QtWidgets import QApplication; QApplication([])"


@dataclass(frozen=True)
class Obstacle:
    text: str
    has_display: bool = True


def find_obstacle() -> Obstacle | None:
    """None if the window can open."""
    linux = sys.platform not in ("win32", "darwin")
    if linux and not any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"))):
        return Obstacle("There is no display for the window.", has_display=False)
    probe = subprocess.run([sys.executable, "-P", "-c", PROBE], capture_output=True, text=True, errors="replace")
    if probe.returncode == 0:
        return None
    if linux and (
        missing := [package for name, package in (ALWAYS_NEEDED | NEEDED_ON_X11).items() if not _loads(name)]
    ):
        return Obstacle(
            "Qt needs system libraries that are missing. On Debian or Ubuntu, install them with "
            f"`sudo apt install {' '.join(missing)}`."
        )
    lines = probe.stderr.strip().splitlines() or [f"exit code {probe.returncode}"]
    if lines[0].startswith("Traceback"):
        return Obstacle(f"Qt cannot be loaded ({lines[-1]}). `pip install --force-reinstall PyQt6` may repair it.")
    return Obstacle(f"Qt cannot open a window ({lines[0]}). Check the display.")


def _loads(library: str) -> bool:
    try:
        ctypes.CDLL(library)
    except OSError:
        return False
    return True
