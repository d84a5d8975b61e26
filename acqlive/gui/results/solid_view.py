"""The 3D reconstruction, which dragging turns."""

from collections.abc import Callable

import numpy as np
from PyQt6.QtCore import QPointF, QRectF, Qt
from PyQt6.QtGui import QColor, QImage, QMouseEvent, QPainter, QPaintEvent
from PyQt6.QtWidgets import QWidget

from acqlive.gui.widgets import theme


class SolidView(QWidget):
    """`turned` is called whenever the picture has to be made anew."""

    def __init__(self, turned: Callable[[], object]) -> None:
        super().__init__()
        self._turned = turned
        self._grip = QPointF()
        self.turn_deg = 30.0
        self.tilt_deg = 55.0
        self.picture: np.ndarray | None = None
        self.setCursor(Qt.CursorShape.OpenHandCursor)

    @property
    def size_px(self) -> int:
        return round(min(self.width(), self.height()) * self.devicePixelRatioF())

    def show_picture(self, picture: np.ndarray | None) -> None:
        if picture is not self.picture:
            self.picture = picture
            self.update()

    def mousePressEvent(self, event: QMouseEvent | None) -> None:
        self._grip = event.position() if event else self._grip

    def mouseMoveEvent(self, event: QMouseEvent | None) -> None:
        if event:
            moved = event.position() - self._grip
            self._grip = event.position()
            self.turn_deg -= moved.x() / 2
            self.tilt_deg = min(max(self.tilt_deg - moved.y() / 2, 0), 180)
            self._turned()

    def paintEvent(self, _: QPaintEvent | None) -> None:
        with QPainter(self) as painter:
            painter.fillRect(self.rect(), QColor(theme.WELL))
            if (picture := self.picture) is not None:
                side = min(self.width(), self.height())
                image = QImage(picture.tobytes(), len(picture), len(picture), QImage.Format.Format_RGBA8888)
                painter.drawImage(
                    QRectF((self.width() - side) / 2, (self.height() - side) / 2, side, side), image.copy()
                )
            painter.setPen(QColor(theme.DIM))
            painter.drawText(
                self.rect().adjusted(8, 8, -8, -8),
                Qt.AlignmentFlag.AlignBottom,
                "Drag to turn it. Spheres that a face cuts are left out.",
            )
