"""Fields for numbers. They show their units, report only what the user did, and are not overwritten during typing.

A text that a field cannot take stays in it, in red, until the user corrects it. `refusal_in` finds such a field.
"""

import math
import time
from collections.abc import Callable
from html import escape
from typing import Generic, TypeVar

from PyQt6.QtCore import QLocale, QSignalBlocker, QSize, Qt
from PyQt6.QtGui import QKeyEvent, QKeySequence, QValidator, QWheelEvent
from PyQt6.QtWidgets import QApplication, QDoubleSpinBox, QLineEdit, QWidget

from acqlive.gui.widgets import theme
from acqlive.gui.widgets.quantities import quantity

FEWEST_DECIMALS = 4  # of a field that is not for whole numbers: a tenth of a nanometre, in µm
SETTLING_S = 0.4  # for a device to take a value in, before its read-back replaces what the user entered
Value = TypeVar("Value")


def nothing(_: object) -> None:
    pass


class History(Generic[Value]):
    """The values that the user has replaced in one field. Qt's own undo forgets them as soon as one is entered."""

    def __init__(self) -> None:
        self._past: list[Value] = []
        self._future: list[Value] = []
        self._stepping = False

    def add(self, replaced: Value) -> None:
        if not self._stepping:
            self._past.append(replaced)
            self._future.clear()

    def step(self, back: bool, present: Value, enter: Callable[[Value], object]) -> None:
        source, target = (self._past, self._future) if back else (self._future, self._past)
        if source:
            target.append(present)
            self._stepping = True
            try:
                enter(source.pop())
            finally:
                self._stepping = False


def _show_refusal(field: QLineEdit, why: str | None) -> None:
    field.setStyleSheet(f"QLineEdit {{ background: {theme.REFUSED}; color: white; }}" if why else "")
    field.setToolTip(f"<p>{escape(why)}</p>" if why else "")


def _takes_undo(field: "Number | OptionalNumber", event: QKeyEvent | None) -> bool:
    for key, action in ((QKeySequence.StandardKey.Undo, field.undo), (QKeySequence.StandardKey.Redo, field.redo)):
        if event and event.matches(key):
            action()
            return True
    return False


class Number(QDoubleSpinBox):
    """It takes a decimal point or a comma, and any unit of its kind, and reports when the typing is done.

    Qt would drop each keystroke that does not fit, and so turn 150 into 15. Here all of them stay. While there is a
    `refusal`, `value` is still the old one.
    """

    def __init__(
        self,
        unit: str,
        low: float,
        high: float,
        decimals: int,
        step: float,
        edited: Callable[[float], object] = nothing,
    ) -> None:
        super().__init__()
        self._edited_at = -math.inf
        self.unit = unit
        self.refusal: str | None = None
        self._refused_text = ""
        self._history = History[float]()
        self._line: QLineEdit = self.lineEdit()  # type: ignore[assignment]
        locale: QLocale = QLocale.c()
        locale.setNumberOptions(QLocale.NumberOption.OmitGroupSeparator)
        self.setLocale(locale)
        self.setKeyboardTracking(False)
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        self.setMinimumWidth(self.fontMetrics().horizontalAdvance("000.0 µm") + 28)
        self.configure(unit, low, high, decimals, step)
        self.valueChanged.connect(self._note_change)
        self.valueChanged.connect(edited)
        self._line.textEdited.connect(lambda _: self._refuse(None))

    def configure(self, unit: str, low: float, high: float, decimals: int, step: float) -> None:
        """The earlier values were those of another quantity."""
        self._refuse(None)
        self._history = History()
        with QSignalBlocker(self):
            self.unit = unit
            self.setDecimals(max(decimals, FEWEST_DECIMALS) if decimals else 0)
            self.setRange(low, high)
            self.setSingleStep(step)
        self._last = self.value()

    def display(self, value: float) -> None:
        typing = self.hasFocus() and self._line.isModified()
        if not typing and time.monotonic() > self._edited_at + SETTLING_S and value != self.value():
            with QSignalBlocker(self):
                super().setValue(value)
            self._last = self.value()

    def setValue(self, value: float) -> None:
        self._refuse(None)
        super().setValue(value)

    def stepBy(self, steps: int) -> None:
        if self.refusal:
            self.setValue(self.value())
        super().stepBy(steps)

    def undo(self) -> None:
        """A text that has not been taken goes first."""
        if self.text() != self._in_words(self.value()):
            self.setValue(self.value())
        else:
            self._history.step(True, self.value(), self.setValue)

    def redo(self) -> None:
        self._history.step(False, self.value(), self.setValue)

    def keyPressEvent(self, event: QKeyEvent | None) -> None:
        if not _takes_undo(self, event):
            super().keyPressEvent(event)

    def sizeHint(self) -> QSize:
        """Qt's own would make room for the longest number that the limits allow."""
        return QSize(self.minimumWidth(), super().sizeHint().height())

    minimumSizeHint = sizeHint

    def textFromValue(self, value: float) -> str:
        return self._refused_text if self.refusal else self._in_words(value)

    def valueFromText(self, text: str | None) -> float:
        return self.value() if self._fault(text or "") else quantity(text or "", self.unit)

    def validate(self, text: str | None, position: int) -> tuple[QValidator.State, str, int]:
        state = QValidator.State.Intermediate if self._fault(text or "") else QValidator.State.Acceptable
        return state, text or "", position

    def fixup(self, text: str | None) -> str:
        """Qt calls it when the typing is done, and the text is not acceptable."""
        self._refused_text = text or ""
        self._refuse(self._fault(self._refused_text))
        return self._refused_text

    def _in_words(self, value: float) -> str:
        text = super().textFromValue(value)
        return f"{text.rstrip('0').rstrip('.') if '.' in text else text} {self.unit}".rstrip()

    def _fault(self, text: str) -> str | None:
        try:
            value = quantity(text, self.unit)
        except ValueError as error:
            return str(error)
        if not self.minimum() <= value <= self.maximum():
            low, high = map(self._in_words, (self.minimum(), self.maximum()))
            return f"“{text.strip()}” is outside the range from {low} to {high}."
        if round(value, self.decimals()) != value:
            return f"“{text.strip()}” is not a multiple of {self._in_words(10 ** -self.decimals())}."
        return None

    def _note_change(self, value: float) -> None:
        self._edited_at = time.monotonic()
        self._history.add(self._last)
        self._last = value

    def _refuse(self, why: str | None) -> None:
        if why != self.refusal:
            self.refusal = why
            _show_refusal(self._line, why)

    def wheelEvent(self, event: QWheelEvent | None) -> None:
        """Scrolling past the laser power must not change it."""
        if self.hasFocus():
            super().wheelEvent(event)
        elif event:
            event.ignore()


class OptionalNumber(QLineEdit):
    """A number that may be left empty. While there is a `refusal`, it counts as empty."""

    def __init__(
        self, unit: str, empty: str, edited: Callable[[float | None], object] = nothing, positive: bool = False
    ) -> None:
        super().__init__()
        self.unit = unit
        self.refusal: str | None = None
        self._edited = edited
        self._positive = positive
        self._shown: float | None = None
        self._history = History[float | None]()
        self.setPlaceholderText(empty)
        self.editingFinished.connect(self.interpretText)

    def value(self) -> float | None:
        return None if self._fault() or not self.text().strip() else quantity(self.text(), self.unit)

    def display(self, value: float | None) -> None:
        if value != self._shown and not (self.hasFocus() and self.isModified()):
            self._show(value)

    def clear(self) -> None:
        self._show(None)

    def interpretText(self) -> None:
        """Take in what has been typed."""
        if not self.isModified():
            return
        self.setModified(False)
        if not self.refusal and (self._fault() or self.value() != self._shown):
            self._history.add(self._shown)
        if why := self._fault():
            self._shown = None
            self._refuse(why)
            self._edited(None)
        else:
            self._enter(self.value())

    def undo(self) -> None:
        """A text that has not been taken goes first."""
        if self.isModified() and not self.refusal:
            self._show(self._shown)
        else:
            self._history.step(True, self._shown, self._enter)

    def redo(self) -> None:
        self._history.step(False, self._shown, self._enter)

    def keyPressEvent(self, event: QKeyEvent | None) -> None:
        if not _takes_undo(self, event):
            super().keyPressEvent(event)

    def _fault(self) -> str | None:
        try:
            if self.text().strip() and quantity(self.text(), self.unit) <= 0 and self._positive:
                return f"“{self.text().strip()}” is not above 0."
        except ValueError as error:
            return str(error)
        return None

    def _enter(self, value: float | None) -> None:
        self._show(value)
        self._edited(value)

    def _show(self, value: float | None) -> None:
        self._shown = value
        self.setText("" if value is None else f"{value:.9g} {self.unit}".rstrip())
        self._refuse(None)

    def _refuse(self, why: str | None) -> None:
        if why != self.refusal:
            self.refusal = why
            _show_refusal(self, why)


def finish_typing() -> None:
    """Take in a number that is typed but not yet entered, before an action goes by the old one."""
    if isinstance(field := QApplication.focusWidget(), Number | OptionalNumber):
        field.interpretText()


def numbers_in(part: QWidget) -> list[Number | OptionalNumber]:
    return [
        each
        for each in (part, *part.findChildren((Number, OptionalNumber)))
        if isinstance(each, Number | OptionalNumber)
    ]


def refusal_in(*parts: QWidget) -> str | None:
    """The name of the first of their fields that has refused its text, and why. Fields that are not in use pass."""
    for part in parts:
        for field in numbers_in(part):
            if field.refusal and (field is part or field.isVisibleTo(part)) and field.isEnabled():
                return f"{_name_of(field)}: {field.refusal} Correct the red field.".removeprefix(": ")
    return None


def _name_of(widget: QWidget | None) -> str:
    return "" if widget is None else widget.accessibleName() or _name_of(widget.parentWidget())
