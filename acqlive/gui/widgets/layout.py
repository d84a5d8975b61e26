"""Labels and boxes, in few words. Text in a label is never read as markup."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from html import escape

from PyQt6.QtCore import QSize, Qt
from PyQt6.QtGui import QColor, QPalette, QResizeEvent
from PyQt6.QtWidgets import (
    QBoxLayout,
    QFormLayout,
    QFrame,
    QGridLayout,
    QGroupBox,
    QHBoxLayout,
    QLabel,
    QLayout,
    QScrollArea,
    QSizePolicy,
    QSplitter,
    QVBoxLayout,
    QWidget,
)

from acqlive.events import FirstLook
from acqlive.files.stack_result import StackResult
from acqlive.gui.widgets import theme
from acqlive.gui.widgets.amounts import NONE
from acqlive.remedies import for_the_window
from acqlive_analysis.exposure.advice import Advice

SMALL_SCREEN_PX = 1366
Part = QWidget | QLayout | str | None
"""In a row or a column, text is a label and None is a stretch."""


class Label(QLabel):
    def __init__(self, text: str = "", colour: str = theme.TEXT, wrap: bool = False) -> None:
        super().__init__()
        self._colour = ""
        self.setTextFormat(Qt.TextFormat.PlainText)
        if wrap:  # and a long path must not widen the window
            policy = QSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
            self.setSizePolicy(policy)
            self.setWordWrap(True)
        self.say(text, colour)

    def say(self, text: str, colour: str | None = None) -> None:
        self.setText(for_the_window(text))
        if colour and colour != self._colour:
            self._colour = colour
            palette = self.palette()
            for group in (QPalette.ColorGroup.Active, QPalette.ColorGroup.Inactive):
                palette.setColor(group, QPalette.ColorRole.WindowText, QColor(colour))
            self.setPalette(palette)


class AdviceList(QWidget):
    """A few lines of advice, coloured by their gravity."""

    def __init__(self, most: int) -> None:
        super().__init__()
        self._labels = [Label(wrap=True) for _ in range(most)]
        self.setLayout(column(*self._labels, None, spacing=3))

    def say(self, advice: Sequence[Advice]) -> None:
        for index, label in enumerate(self._labels):
            label.setVisible(index < len(advice))
            if index < len(advice):
                label.say(advice[index].text, theme.CONCERN[advice[index].concern])

    def text(self) -> str:
        return "\n".join(label.text() for label in self._labels if not label.isHidden())


class Verdict(Label):
    """A stack's verdict. A long one is cut short, and told in full when pointed at."""

    def __init__(self) -> None:
        super().__init__(wrap=True)

    def judge(self, result: StackResult | None, prefix: str = "") -> None:
        found = result.findings if result else ()
        texts = [each.text for each in found]
        text = " ".join(texts[:2])
        if len(found) > 2:
            text += f" Point here to read {len(found) - 2} more."
        verdict = result.verdict if result else None
        self.say(f"{prefix}{text or verdict}" if verdict else "", theme.MILD if found else theme.GOOD)
        self.setToolTip("".join(f"<p>{escape(each)}</p>" for each in texts))
        self.setVisible(bool(verdict))


class Provisional(Label):
    """The first look at a stack whose fit is not done. It is never green: only a fit can find a stack good."""

    def __init__(self) -> None:
        super().__init__(wrap=True)
        self.hide()

    def show_look(self, look: FirstLook | None) -> None:
        self.setVisible(bool(look))
        if look:
            text = replace(look, findings=look.findings[:2]).text
            self.say(f"Stack {look.index}, preliminary: {text}", theme.MILD if look.findings else theme.DIM)


class Figures(QGridLayout):
    """Named values, in pairs of columns."""

    def __init__(self, names: Sequence[str], pairs: int = 1) -> None:
        super().__init__()
        self.values = {name: Label(NONE, wrap=pairs == 1) for name in names}
        self._names = {name: Label(name, theme.DIM) for name in names}
        for label in (*self._names.values(), *self.values.values()):
            label.setAlignment(Qt.AlignmentFlag.AlignTop)
        self.setVerticalSpacing(3)
        self.setHorizontalSpacing(10)
        for index, (name, value) in enumerate(self.values.items()):
            line, pair = divmod(index, pairs)
            value.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
            value.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
            self.addWidget(self._names[name], line, 2 * pair)
            self.addWidget(value, line, 2 * pair + 1)
            self.setColumnStretch(2 * pair + 1, 1)

    def say(self, name: str, text: str, colour: str = theme.TEXT) -> None:
        self.values[name].say(text, colour)

    def show_only(self, texts: Mapping[str, str | None]) -> None:
        """A name without a text takes no room."""
        for name, value in self.values.items():
            value.say(texts.get(name) or NONE)
            for label in (self._names[name], value):
                label.setVisible(bool(texts.get(name)))

    def clear(self) -> None:
        for name in self.values:
            self.say(name, NONE)


def _filled(layout: QBoxLayout, parts: Sequence[Part], spacing: int, grow: Part) -> QBoxLayout:
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(spacing)
    for before, part in zip((None, *parts), parts, strict=False):
        if isinstance(before, str) and isinstance(part, QWidget) and not part.accessibleName():
            part.setAccessibleName(before.strip())
        if part is None:
            layout.addStretch(1)
        elif isinstance(part, QLayout):
            layout.addLayout(part, int(part is grow))
        else:
            layout.addWidget(Label(part, theme.DIM) if isinstance(part, str) else part, int(part is grow))
    return layout


def row(*parts: Part, spacing: int = 6, grow: Part = None) -> QBoxLayout:
    return _filled(QHBoxLayout(), parts, spacing, grow)


def column(*parts: Part, spacing: int = 6, grow: Part = None) -> QBoxLayout:
    return _filled(QVBoxLayout(), parts, spacing, grow)


def form(*lines: tuple[str, QWidget | QLayout]) -> QFormLayout:
    layout = QFormLayout()
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setVerticalSpacing(4)
    layout.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
    for name, field in lines:
        layout.addRow(Label(name), field)
        if first := item.widget() if isinstance(field, QLayout) and (item := field.itemAt(0)) else field:
            first.setProperty("accessibleName", name)
    return layout


def box(title: str, layout: QLayout) -> QGroupBox:
    widget = QGroupBox(title)
    layout.setContentsMargins(8, 4, 8, 7)
    widget.setLayout(layout)
    return widget


def holder(layout: QLayout) -> QWidget:
    widget = QWidget()
    widget.setLayout(layout)
    return widget


class SidePanel(QScrollArea):
    """It scrolls if the screen is too low for it."""

    def minimumSizeHint(self) -> QSize:
        """Nothing in it may be cut off at the side."""
        content, bar = self.widget(), self.verticalScrollBar()
        width = content.minimumSizeHint().width() + bar.sizeHint().width() if content and bar else 0
        return QSize(width, super().minimumSizeHint().height())

    def fill(self, layout: QLayout) -> None:
        self.setWidget(holder(layout))
        self.setWidgetResizable(True)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)


class Panels(QSplitter):
    """A view between two panels, whose widths the user can drag. `letters` are their usual widths."""

    def __init__(self, left: QWidget, middle: QWidget, right: QWidget, letters: tuple[int, int]) -> None:
        super().__init__()
        self._usual = tuple(each * self.fontMetrics().horizontalAdvance("0") for each in letters)
        self.setChildrenCollapsible(False)
        self.setHandleWidth(2)  # the theme adds a margin
        for place, part in enumerate((left, middle, right)):
            self.addWidget(part)
            self.setStretchFactor(place, int(part is middle))
        self.chosen: tuple[int, int] | None = None
        """The widths of the two panels, once the user has dragged one."""
        self.splitterMoved.connect(lambda *_: setattr(self, "chosen", (self.sizes()[0], self.sizes()[2])))

    def choose(self, widths: tuple[int, int] | None) -> None:
        """None gives the usual ones, which grow a little on a wide screen."""
        self.chosen = widths
        room = self.width() - 2 * self.handleWidth()
        left, right = widths or (round(each * min(max(room / SMALL_SCREEN_PX, 1), 1.25)) for each in self._usual)
        self.setSizes([left, max(room - left - right, 1), right])

    def resizeEvent(self, event: QResizeEvent | None) -> None:
        super().resizeEvent(event)
        self.choose(self.chosen)
