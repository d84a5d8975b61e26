"""The pieces that the plots and images share."""

from typing import Any

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import QRectF, QSize, Qt
from PyQt6.QtGui import QColor, QPainter, QTextOption
from PyQt6.QtWidgets import QWidget

from acqlive.gui.widgets import theme
from acqlive.gui.widgets.amounts import round_length
from acqlive.gui.widgets.layout import Label, row

TICKS_PX = 32
ONE_LINE_PX = 22
TITLE_OVERHANG_PX = 10  # into the plot's margins


class _Plot(pg.PlotWidget):
    def sizeHint(self) -> QSize:
        """It takes the room that is left, and asks for none that would make its panel scroll."""
        return self.minimumSize()


class _Axis(pg.AxisItem):
    """A title that is longer than its axis is wrapped, where pyqtgraph would cut it off."""

    def __init__(self, side: str) -> None:
        super().__init__(side)
        centred = QTextOption(Qt.AlignmentFlag.AlignCenter)
        centred.setWrapMode(QTextOption.WrapMode.WordWrap)
        self.label.document().setDefaultTextOption(centred)

    def setLabel(self, *text: str, **style: Any) -> None:
        super().setLabel(*text, **style)
        self.resizeEvent()

    def resizeEvent(self, ev: object = None) -> None:
        if self.label and self.orientation == "left":
            self.label.setTextWidth(max(self.size().height(), 1) + TITLE_OVERHANG_PX)
            width = TICKS_PX + max(self.label.boundingRect().height(), ONE_LINE_PX)
            if width != self.fixedWidth:
                self.setWidth(width)
        super().resizeEvent(ev)


def plot(x_label: str, y_label: str, least_height: int = 90) -> pg.PlotWidget:
    """A plot that the mouse leaves as it is. The labels are ours: pyqtgraph reads them as HTML."""
    widget = _Plot(enableMenu=False, axisItems={side: _Axis(side) for side in ("bottom", "left")})
    widget.setMinimumHeight(least_height)
    widget.setFocusPolicy(Qt.FocusPolicy.NoFocus)
    widget.setMouseEnabled(False, False)
    widget.hideButtons()
    widget.getPlotItem().setContentsMargins(2, 6, 10, 3)
    for side, label in (("bottom", x_label), ("left", y_label)):
        axis = widget.getAxis(side)
        axis.enableAutoSIPrefix(False)
        axis.setStyle(maxTickLevel=1, maxTextLevel=1, hideOverlappingLabels=False if side == "left" else 20)
        axis.setTickDensity(0.6)
        if label:
            axis.setLabel(label)
    return widget


def legend(widget: pg.PlotWidget, columns: int = 2, corner: tuple[int, int] = (-2, 1)) -> pg.LegendItem:
    item = widget.addLegend(offset=corner, colCount=columns, labelTextColor=theme.TEXT, verSpacing=-8, horSpacing=6)
    item.setAcceptedMouseButtons(Qt.MouseButton.NoButton)
    return item


class ColourKey(QWidget):
    """A colour scale, with a label at either end."""

    def __init__(self, colours: pg.ColorMap) -> None:
        super().__init__()
        self._low = Label()
        self._high = Label()
        bar = QWidget()
        stops = zip(*colours.getStops(colours.QCOLOR), strict=True)
        bar.setFixedSize(110, 9)
        bar.setStyleSheet(
            f"background: qlineargradient(x1:0, x2:1, {', '.join(f'stop:{at} {each.name()}' for at, each in stops)})"
        )
        self.setLayout(row(self._low, bar, self._high))

    def say(self, low: str, high: str) -> None:
        self._low.say(low)
        self._high.say(high)


class Map(_Plot):
    """Values over the field, in colours. NaN is left blank."""

    def __init__(self, title: str, colours: pg.ColorMap) -> None:
        super().__init__(enableMenu=False, title=title)
        self.setMinimumSize(80, 110)
        self.image = pg.ImageItem(axisOrder="row-major", lut=colours.getLookupTable())
        self.addItem(self.image)
        self.getPlotItem().showAxes(False)
        self.setMouseEnabled(False, False)
        self.hideButtons()
        self.setAspectLocked()
        self.invertY()

    def show_values(self, values: np.ndarray, levels: tuple[float, float], field: QRectF) -> None:
        self.image.setImage(values, levels=levels, rect=field)


class ScaleBar(pg.GraphicsWidget):
    """A bar of a round length in the corner of a view. It follows the zoom."""

    def __init__(self, view: pg.ViewBox) -> None:
        super().__init__(view)
        self._view = view
        self._scale = 1.0
        self._unit = "µm"
        self._bar_px = 0.0
        self.text = ""
        self.setZValue(100)
        self.setAcceptedMouseButtons(Qt.MouseButton.NoButton)
        view.sigRangeChanged.connect(self._fit)
        view.sigResized.connect(self._fit)

    def set_scale(self, per_view_unit: float, unit: str) -> None:
        if (per_view_unit, unit) != (self._scale, self._unit):
            self._scale = per_view_unit
            self._unit = unit
            self._fit()

    @property
    def length_px(self) -> float:
        return self._bar_px

    def _fit(self, *_: object) -> None:
        left, right = self._view.viewRange()[0]
        width = self._view.width()
        if width > 0 and right > left:
            per_px = (right - left) * self._scale / width
            length = round_length(min(width / 3, 150) * per_px)
            self.text = f"{length:g} {self._unit}"
            self._bar_px = length / per_px
            self.setGeometry(QRectF(8, self._view.height() - 40, max(self._bar_px, 64) + 12, 32))
            self.update()

    def paint(self, painter: QPainter, *_: object) -> None:
        width = self.size().width()
        painter.fillRect(QRectF(0, 0, width, 32), QColor(0, 0, 0, 170))
        painter.fillRect(QRectF((width - self._bar_px) / 2, 23, self._bar_px, 4), QColor(theme.TEXT))
        painter.setPen(QColor(theme.TEXT))
        painter.drawText(QRectF(0, 2, width, 20), Qt.AlignmentFlag.AlignCenter, self.text)
