"""Lists, buttons and other inputs. They report only what the user did."""

import math
import re
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from PyQt6.QtCore import Qt
from PyQt6.QtGui import QAction, QKeySequence, QWheelEvent
from PyQt6.QtWidgets import QCheckBox, QComboBox, QLineEdit, QMenu, QPushButton, QSlider, QWidget

from acqlive.gui.widgets.numbers import SETTLING_S, finish_typing, nothing, refusal_in


class Lengths(QLineEdit):
    """Any number of lengths in µm, set apart by spaces or semicolons. A comma between digits is a decimal point."""

    def __init__(self, empty: str) -> None:
        super().__init__()
        self.setPlaceholderText(empty)

    def value(self) -> tuple[float, ...]:
        words = re.sub(r"[µμu]m|;|,(?!\d)", " ", self.text()).replace(",", ".").split()
        try:
            return tuple(map(float, words))
        except ValueError:
            raise ValueError(f"“{self.text()}” is not a list of lengths in µm, such as “1.5; 2.25”.") from None

    def display(self, values: Sequence[float]) -> None:
        self.setText("; ".join(f"{value:g} µm" for value in values))


class Choice(QComboBox):
    """One of some values, each shown by its label."""

    def __init__(self, options: Mapping[str, Any], chosen: Callable[[Any], object] = nothing) -> None:
        super().__init__()
        self._options: dict[str, Any] = {}
        self._chosen_at = -math.inf
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        self.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.setMinimumContentsLength(6)
        self.offer(options)
        self.activated.connect(lambda _: setattr(self, "_chosen_at", time.monotonic()))
        self.activated.connect(lambda _: chosen(self.value()))

    def offer(self, options: Mapping[str, Any]) -> None:
        if options != self._options:
            self._options = dict(options)
            self.clear()
            self.addItems(self._options)

    def value(self) -> Any:
        return self._options.get(self.currentText())

    def display(self, value: Any) -> None:
        """A value that is not on offer leaves it blank."""
        values = list(self._options.values())
        view = self.view()
        if not (view and view.isVisible()) and time.monotonic() > self._chosen_at + SETTLING_S:
            self.setCurrentIndex(values.index(value) if value in values else -1)

    def wheelEvent(self, event: QWheelEvent | None) -> None:
        """Scrolling must not change the objective."""
        if event:
            event.ignore()


def button(
    text: str,
    clicked: Callable[[], object],
    key: str = "",
    tip: str = "",
    primary: bool = False,
    uses: Sequence[QWidget] = (),
) -> QPushButton:
    """`key` is only named here; the main window's table of shortcuts makes it work.

    It does nothing while a field that it `uses` has refused its text.
    """
    widget = QPushButton(with_key(text, key))
    widget.setProperty("primary", primary)
    widget.setToolTip(tip)
    widget.setAutoDefault(False)
    widget.clicked.connect(finish_typing)
    widget.clicked.connect(lambda: refusal_in(*uses) or clicked())
    return widget


def add_action(menu: QMenu, text: str, triggered: Callable[[], object], key: str = "") -> QAction:
    action = QAction(text, menu)
    action.setShortcut(QKeySequence(key))
    action.setAutoRepeat(False)
    action.triggered.connect(lambda: triggered())
    menu.addAction(action)
    return action


def with_key(text: str, key: str) -> str:
    return f"{text}  ({QKeySequence(key).toString(QKeySequence.SequenceFormat.NativeText)})" if key else text


def check_box(text: str, clicked: Callable[[bool], object] = nothing, checked: bool = False) -> QCheckBox:
    widget = QCheckBox(text)
    widget.setChecked(checked)
    widget.clicked.connect(clicked)
    return widget


def slider(low: int, high: int, value: int, moved: Callable[[int], object]) -> QSlider:
    widget = QSlider(Qt.Orientation.Horizontal)
    widget.setRange(low, high)
    widget.setValue(value)
    widget.valueChanged.connect(moved)
    return widget
