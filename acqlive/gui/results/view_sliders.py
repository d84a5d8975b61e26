"""Under the slices: the plane, the stack, and the display's contrast."""

from collections.abc import Callable

from PyQt6.QtCore import QSignalBlocker
from PyQt6.QtWidgets import QGridLayout, QSlider, QWidget

from acqlive.gui.widgets import theme
from acqlive.gui.widgets.inputs import slider
from acqlive.gui.widgets.layout import Label

STEPS = 100  # from the usual black to the usual white


class ViewSliders(QWidget):
    def __init__(
        self, to_plane: Callable[[int], object], to_stack: Callable[[int], object], redraw: Callable[[], object]
    ) -> None:
        super().__init__()
        self.plane = slider(0, 0, 0, to_plane)
        self.stack = slider(0, 0, 0, to_stack)
        self.black = slider(-STEPS // 2, STEPS - 1, 0, lambda _: redraw())
        self.white = slider(1, 3 * STEPS // 2, STEPS, lambda _: redraw())
        self._values: dict[QSlider, Label] = {}
        grid = QGridLayout()
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setVerticalSpacing(0)
        places = {"Plane": (self.plane, 0, 0), "Stack": (self.stack, 1, 0)}
        places |= {"Black": (self.black, 0, 3), "White": (self.white, 1, 3)}
        for name, (widget, line, first) in places.items():
            self._values[widget] = value = Label()
            value.setFixedWidth(self.fontMetrics().horizontalAdvance("000000000" if first == 0 else "-000000"))
            for place, part in enumerate((Label(name, theme.DIM), widget, value), first):
                grid.addWidget(part, line, place)
        self.setLayout(grid)

    def levels(self, usual: tuple[float, float]) -> tuple[float, float]:
        """The grey levels to show as black and white."""
        low, high = usual
        black = self.black.value()
        white = max(self.white.value(), black + 1)
        levels = low + (high - low) * black / STEPS, low + (high - low) * white / STEPS
        for widget, level in zip((self.black, self.white), levels, strict=True):
            self._values[widget].say(f"{level:.0f}" if high - low >= 50 else f"{level:.3g}")
        return levels

    def show_place(self, widget: QSlider, place: int, count: int, text: str) -> None:
        """Of the `plane` or the `stack`."""
        if not widget.isSliderDown():
            with QSignalBlocker(widget):
                widget.setRange(0, max(count - 1, 0))
                widget.setValue(place)
        widget.setEnabled(count > 1)
        self._values[widget].say(text if count else "")
