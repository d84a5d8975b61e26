"""A dialog shuts out the window's Light off button and its key, so it gets both of its own while the light is on."""

from collections.abc import Callable

from PyQt6.QtGui import QKeySequence, QShortcut
from PyQt6.QtWidgets import QApplication, QDialog, QWidget

from acqlive.gui.widgets import theme
from acqlive.gui.widgets.inputs import button
from acqlive.gui.widgets.layout import Label, row


class LightSwitch(QWidget):
    def __init__(self, light_off: Callable[[], object]) -> None:
        super().__init__()
        self.button = button("Light off", light_off, "Esc")
        layout = row(Label("●  The light is on", theme.SERIOUS), None, self.button)
        layout.setContentsMargins(12, 6, 12, 0)
        self.setLayout(layout)
        # It sleeps while this is hidden, and Esc then closes the dialog as usual.
        QShortcut(QKeySequence("Esc"), self).activated.connect(light_off)


def offer_light_switch(light_is_on: bool, light_off: Callable[[], object]) -> None:
    """In the dialog that has the keys, if there is one."""
    dialog = QApplication.activeModalWidget() or QApplication.activeWindow()
    if not (isinstance(dialog, QDialog) and (layout := dialog.layout())):
        return
    if light_is_on and not layout.menuBar():
        layout.setMenuBar(LightSwitch(light_off))
    if (switch := layout.menuBar()) and switch.isVisible() != light_is_on:
        switch.setVisible(light_is_on)
        layout.invalidate()
