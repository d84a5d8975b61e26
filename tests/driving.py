"""The window's user: a mouse and a keyboard."""

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import Qt
from PyQt6.QtGui import QColor, QKeySequence
from PyQt6.QtTest import QTest
from PyQt6.QtWidgets import QApplication, QDialog, QFileDialog, QLineEdit, QPushButton, QScrollArea

from acqlive import Simulation
from acqlive_analysis.exposure.advice import Concern
from waiting import wait_for

SMALL = Simulation(pixels=(96, 96), depth_um=12)


def until(condition):
    return wait_for(condition, lambda: QTest.qWait(10))


def press(window, keys):
    window.activateWindow()
    until(window.isActiveWindow)
    QTest.keySequence(QApplication.focusWidget() or window, QKeySequence(keys))


def click(widget):
    until(lambda: widget.isVisible() and widget.isEnabled())
    QTest.mouseClick(widget, Qt.MouseButton.LeftButton)


def type_in(field, text, enter=True):
    until(lambda: field.isVisible() and field.isEnabled())
    field.window().activateWindow()
    until(field.window().isActiveWindow)
    field.setFocus()
    field.selectAll()
    QTest.keyClicks(field, text)
    if enter:
        QTest.keyClick(field, Qt.Key.Key_Tab)


def choose(choice, text):
    until(lambda: choice.isEnabled() and choice.findText(text) >= 0)
    choice.setCurrentText(text)
    choice.activated.emit(choice.currentIndex())


def dialog(window, title):
    return until(
        lambda: next(
            (each for each in window.findChildren(QDialog) if each.isVisible() and title in each.windowTitle()), None
        )
    )


def answer(box, text):
    click(next(button for button in box.findChildren(QPushButton) if text in button.text()))


def open_path(window, keys, path):
    press(window, keys)
    give_path(window, "Open a", path)


def give_path(window, title, path):
    chooser = dialog(window, title)
    assert isinstance(chooser, QFileDialog)
    chooser.findChild(QLineEdit, "fileNameEdit").setText(str(path))
    chooser.accept()


def field(dialog, name):
    return dialog.fields.by_name[name].widgets[0]


def shows(widget, colour):
    image = widget.grab().toImage()
    pixels = np.frombuffer(image.constBits().asstring(image.sizeInBytes()), np.uint32)
    return np.mean(pixels == QColor(colour).rgba())


def errors(window):
    return [message.text for message in window.workbench.messages.all if message.concern is Concern.SERIOUS]


def assert_fits(window):
    """Nothing forces the window past a 1366 x 768 screen, and no panel or axis title is cut off."""
    QTest.qWait(100)
    assert window.width() <= 1366
    assert window.height() <= 700
    for panel in window.findChildren(QScrollArea):
        assert not panel.isVisible() or panel.widget().width() <= panel.viewport().width()
    assert cut_titles(window) == []


def cut_titles(window):
    cut = []
    for plot in (each for each in window.findChildren(pg.PlotWidget) if each.isVisible()):
        for axis in map(plot.getAxis, ("left", "bottom")):
            margin = axis.label.document().documentMargin()
            letters = axis.label.mapRectToScene(axis.label.boundingRect().adjusted(margin, margin, -margin, -margin))
            if (
                axis.labelText
                and axis.label.isVisible()
                and not plot.sceneRect().adjusted(-2, -2, 2, 2).contains(letters)
            ):
                cut.append(axis.labelText)
    return cut


def load_small(window):
    window.workbench.microscope.load(SMALL).result()
    return window.workbench.microscope.microscope.simulator


def choose_in_menu(window, *texts):
    menu = window.menuBar()
    for text in texts:
        action = next(each for each in menu.actions() if text in each.text().replace("&", ""))
        if menu := action.menu():
            menu.aboutToShow.emit()
    assert action.isEnabled()
    action.trigger()
