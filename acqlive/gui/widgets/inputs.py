"""Fields that show their units, report only what the user did, and are not overwritten under the user's hands."""

import math
import re
import time
from collections.abc import Callable, Mapping, Sequence
from html import escape
from typing import Any

from PyQt6.QtCore import QLocale, QSignalBlocker, QSize, Qt
from PyQt6.QtGui import QKeySequence, QValidator, QWheelEvent
from PyQt6.QtWidgets import (
    QApplication,
    QCheckBox,
    QComboBox,
    QDoubleSpinBox,
    QLineEdit,
    QPushButton,
    QSlider,
    QToolTip,
)

from acqlive.gui.widgets.quantities import quantity

FEWEST_DECIMALS = 4  # of a field that is not for whole numbers: a tenth of a nanometre, in µm
SETTLING_S = 0.4  # for a device to take a value in, before its read-back replaces what the user entered


def _nothing(_: object) -> None:
    pass


def _mark(field: QLineEdit, invalid: bool) -> None:
    field.setProperty("invalid", invalid)
    if style := field.style():
        style.polish(field)


class Number(QDoubleSpinBox):
    """It takes a decimal point or a comma, and any unit of its kind, and reports when the typing is done.

    Qt would drop each keystroke that does not fit, and so turn 150 into 15. Here all of them stay. If the whole cannot
    be taken as it stands, the old value comes back in red, and `refusal` says why.
    """

    def __init__(
        self,
        unit: str,
        low: float,
        high: float,
        decimals: int,
        step: float,
        edited: Callable[[float], object] = _nothing,
    ) -> None:
        super().__init__()
        self._edited_at = -math.inf
        self.unit = unit
        self.refusal: str | None = None
        locale: QLocale = QLocale.c()
        locale.setNumberOptions(QLocale.NumberOption.OmitGroupSeparator)
        self.setLocale(locale)
        self.setKeyboardTracking(False)
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        self.setMinimumWidth(self.fontMetrics().horizontalAdvance("000.0 µm") + 28)
        self.configure(unit, low, high, decimals, step)
        self.valueChanged.connect(lambda _: setattr(self, "_edited_at", time.monotonic()))
        self.valueChanged.connect(lambda _: self._refuse(None))
        self.valueChanged.connect(edited)
        if line := self.lineEdit():
            line.textEdited.connect(lambda _: self._refuse(None))

    def configure(self, unit: str, low: float, high: float, decimals: int, step: float) -> None:
        with QSignalBlocker(self):
            self.unit = unit
            self.setDecimals(max(decimals, FEWEST_DECIMALS) if decimals else 0)
            self.setRange(low, high)
            self.setSingleStep(step)

    def display(self, value: float) -> None:
        line = self.lineEdit()
        typing = self.hasFocus() and line is not None and line.isModified()
        if not typing and time.monotonic() > self._edited_at + SETTLING_S and value != self.value():
            with QSignalBlocker(self):
                self.setValue(value)

    def sizeHint(self) -> QSize:
        """Qt's own would make room for the longest number that the limits allow."""
        return QSize(self.minimumWidth(), super().sizeHint().height())

    minimumSizeHint = sizeHint

    def textFromValue(self, value: float) -> str:
        text = super().textFromValue(value)
        return f"{text.rstrip('0').rstrip('.') if '.' in text else text} {self.unit}".rstrip()

    def valueFromText(self, text: str | None) -> float:
        return self.value() if self._fault(text or "") else quantity(text or "", self.unit)

    def validate(self, text: str | None, position: int) -> tuple[QValidator.State, str, int]:
        state = QValidator.State.Intermediate if self._fault(text or "") else QValidator.State.Acceptable
        return state, text or "", position

    def fixup(self, text: str | None) -> str:
        """Qt calls it when the typing is done, and the text is not acceptable."""
        self._refuse(self._fault(text or ""))
        return text or ""

    def _fault(self, text: str) -> str | None:
        try:
            value = quantity(text, self.unit)
        except ValueError as error:
            return str(error)
        if not self.minimum() <= value <= self.maximum():
            ends = (self.textFromValue(end) for end in (self.minimum(), self.maximum()))
            return f"“{text.strip()}” is outside {' to '.join(ends)}."
        if round(value, self.decimals()) != value:
            return f"“{text.strip()}” is finer than steps of {self.textFromValue(10 ** -self.decimals())}."
        return None

    def _refuse(self, why: str | None) -> None:
        if why != self.refusal and (line := self.lineEdit()):
            self.refusal = why
            _mark(line, invalid=bool(why))
        if why:
            place = self.mapToGlobal(self.rect().bottomLeft())
            QToolTip.showText(place, f"<p>{escape(why)} It stays at {escape(self.textFromValue(self.value()))}.</p>")

    def wheelEvent(self, event: QWheelEvent | None) -> None:
        """Scrolling past the laser power must not change it."""
        if self.hasFocus():
            super().wheelEvent(event)
        elif event:
            event.ignore()


class OptionalNumber(QLineEdit):
    """A number that may be left empty. Text that is no such number turns red, and counts as empty."""

    def __init__(
        self, unit: str, empty: str, edited: Callable[[float | None], object] = _nothing, positive: bool = False
    ) -> None:
        super().__init__()
        self.unit = unit
        self._edited = edited
        self._positive = positive
        self._shown: float | None = None
        self.setPlaceholderText(empty)
        self.editingFinished.connect(self.commit)

    @property
    def valid(self) -> bool:
        return not self.text().strip() or self.value() is not None

    def value(self) -> float | None:
        try:
            value = quantity(self.text(), self.unit)
        except ValueError:
            return None
        return value if value > 0 or not self._positive else None

    def display(self, value: float | None) -> None:
        if value != self._shown and not (self.hasFocus() and self.isModified()):
            self._show(value)

    def commit(self) -> None:
        if self.isModified():
            self.setModified(False)
            if self.valid:
                self._show(self.value())
            else:
                self._shown = None
                _mark(self, invalid=True)
            self._edited(self._shown)

    def _show(self, value: float | None) -> None:
        self._shown = value
        self.setText("" if value is None else f"{value:.9g} {self.unit}".rstrip())
        _mark(self, invalid=False)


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

    def __init__(self, options: Mapping[str, Any], chosen: Callable[[Any], object] = _nothing) -> None:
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
    text: str, clicked: Callable[[], object], key: str = "", tip: str = "", primary: bool = False
) -> QPushButton:
    """`key` is only named here; the main window's table of shortcuts makes it work."""
    widget = QPushButton(with_key(text, key))
    widget.setProperty("primary", primary)
    widget.setToolTip(tip)
    widget.setAutoDefault(False)
    widget.clicked.connect(finish_typing)
    widget.clicked.connect(lambda: clicked())
    return widget


def with_key(text: str, key: str) -> str:
    return f"{text}  ({QKeySequence(key).toString(QKeySequence.SequenceFormat.NativeText)})" if key else text


def check_box(text: str, clicked: Callable[[bool], object] = _nothing, checked: bool = False) -> QCheckBox:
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


def finish_typing() -> None:
    """Take in a number that is typed but not yet entered, before an action goes by the old one."""
    match QApplication.focusWidget():
        case Number() as field:
            field.interpretText()
        case OptionalNumber() as optional:
            optional.commit()
