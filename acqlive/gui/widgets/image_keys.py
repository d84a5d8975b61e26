"""What explains an image: a colour key and a scale bar; and a small map of values."""

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import QRectF, Qt
from PyQt6.QtGui import QColor, QPainter
from PyQt6.QtWidgets import QWidget

from acqlive.gui.widgets import theme
from acqlive.gui.widgets.amounts import round_length
from acqlive.gui.widgets.layout import Label, row
from acqlive.gui.widgets.plots import CompactPlot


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


class Map(CompactPlot):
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
