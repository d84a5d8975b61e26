"""The keyboard shortcuts, as the user is told them."""

from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QDialog, QWidget

from acqlive.gui.widgets import theme
from acqlive.gui.widgets.layout import Label, box, column, form

ANYWHERE = {
    "Ctrl+1, 2, 3": "Set up, Acquire, Results",
    "Esc": "Light off: ends the live view, or pauses a run",
    "F2": "Live, on or off",
    "F3": "Set gain and offset",
    "F4": "Linear or logarithmic histogram",
    "PgUp, PgDown": "Focus shallower, deeper",
    "F7, F8": "Mark shallow, mark deep",
    "F5, F6, Shift+F5": "Start, pause or resume, stop",
    "F9": "Calibrate",
    "Ctrl+O": "Open a session; with Shift, a stack file",
    "Ctrl+R": "Analyse again",
    "Ctrl+Z": "Undo in a field",
    "F1, Shift+F1": "This list; the manual",
    "Ctrl+Q": "Quit",
}
IN_RESULTS = {
    "PgUp, PgDown": "Slice shallower, deeper. The focus does not move",
    "R, M, D": "Raw, model, residual (the difference)",
    "S": "Particle outlines, on or off",
    "H, T": "Hide the fluid; draw the tracks",
    "L": "Play the series, or stop",
    "V": "The 3D view, or the slices",
    "N, P": "Next stack, previous stack",
    "+, -, 0": "Zoom in, out, and to the whole stack",
}


def show_keys(parent: QWidget) -> None:
    dialog = QDialog(parent)
    dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
    dialog.setWindowTitle("Keyboard shortcuts")
    lists = (
        box(title, form(*((key, Label(text, theme.DIM)) for key, text in keys.items())))
        for title, keys in (("Anywhere", ANYWHERE), ("In Results", IN_RESULTS))
    )
    layout = column(*lists, "On an image or a plot: scroll to zoom, drag to move, and double-click to reset.")
    layout.setContentsMargins(12, 12, 12, 12)
    dialog.setLayout(layout)
    dialog.open()
