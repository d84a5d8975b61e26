"""The 3D reconstruction, which dragging turns and the wheel zooms."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from PyQt6.QtCore import QPointF, QRectF, Qt
from PyQt6.QtGui import QColor, QImage, QMouseEvent, QPainter, QPaintEvent, QPen, QWheelEvent
from PyQt6.QtWidgets import QWidget

from acqlive.control.results_state import Solid
from acqlive.gui.widgets import theme
from acqlive.gui.widgets.amounts import round_length
from acqlive_analysis.quality.reconstruction import Viewpoint

MOST_ZOOM = 20
ARROW_PX = 55  # at most


class SolidView(QWidget):
    """`turned` is called whenever the picture has to be made anew."""

    def __init__(self, turned: Callable[[], object]) -> None:
        super().__init__()
        self._turned = turned
        self._grip = QPointF()
        self.viewpoint = Viewpoint()
        self.solid: Solid | None = None
        self.setCursor(Qt.CursorShape.OpenHandCursor)

    @property
    def picture(self) -> np.ndarray | None:
        return self.solid.picture if self.solid else None

    @property
    def size_px(self) -> int:
        return round(self._side * self.devicePixelRatioF())

    @property
    def wanted(self) -> Viewpoint:
        """For the picture, which is a square that covers the view. Unzoomed, the sample fits the shorter side."""
        return replace(self.viewpoint, zoom=self.viewpoint.zoom * min(self.width(), self.height()) / self._side)

    @property
    def _side(self) -> int:
        return max(self.width(), self.height())

    def show_solid(self, solid: Solid | None) -> None:
        if solid is not self.solid:
            self.solid = solid
            self.update()

    def zoom(self, factor: float) -> None:
        self._look_from(replace(self.viewpoint, zoom=min(max(self.viewpoint.zoom * factor, 1), MOST_ZOOM)))

    def fit(self) -> None:
        self._look_from(Viewpoint())

    def axes(self) -> tuple[float, dict[str, QPointF]]:
        """A round length in µm, and how far that reaches on the screen along each of the sample's axes."""
        assert self.solid
        px_per_um = self._side / self.solid.width_um
        length_um = round_length(ARROW_PX / px_per_um)
        _, down, across = length_um * px_per_um * self.solid.viewpoint.rotation
        return length_um, {name: QPointF(across[axis], down[axis]) for axis, name in enumerate("zyx")}

    def _look_from(self, viewpoint: Viewpoint) -> None:
        self.viewpoint = viewpoint
        self._turned()

    def mousePressEvent(self, event: QMouseEvent | None) -> None:
        self._grip = event.position() if event else self._grip

    def mouseDoubleClickEvent(self, _: QMouseEvent | None) -> None:
        self.fit()

    def mouseMoveEvent(self, event: QMouseEvent | None) -> None:
        if event:
            moved = event.position() - self._grip
            self._grip = event.position()
            turn_deg = self.viewpoint.turn_deg - moved.x() / 2
            tilt_deg = min(max(self.viewpoint.tilt_deg - moved.y() / 2, 0), 180)
            self._look_from(replace(self.viewpoint, turn_deg=turn_deg, tilt_deg=tilt_deg))

    def wheelEvent(self, event: QWheelEvent | None) -> None:
        if event:
            self.zoom(1.002 ** event.angleDelta().y())

    def paintEvent(self, _: QPaintEvent | None) -> None:
        with QPainter(self) as painter:
            painter.fillRect(self.rect(), QColor(theme.WELL))
            if (picture := self.picture) is not None:
                side = self._side
                image = QImage(picture.tobytes(), len(picture), len(picture), QImage.Format.Format_RGBA8888)
                painter.drawImage(
                    QRectF((self.width() - side) / 2, (self.height() - side) / 2, side, side), image.copy()
                )
                self._paint_axes(painter)

    def _paint_axes(self, painter: QPainter) -> None:
        length_um, reaches = self.axes()
        half = ARROW_PX + 16
        origin = QPointF(half, self.height() - half - 14)
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        painter.fillRect(QRectF(0, self.height() - 2 * half, 2 * half, 2 * half), QColor(15, 16, 18, 170))
        for name, reach in reaches.items():
            painter.setPen(QPen(QColor(theme.AXES[name]), 2))
            painter.drawLine(origin, origin + reach)
            beyond = origin + reach * (1 + 9 / max(np.hypot(reach.x(), reach.y()), 1))
            painter.drawText(QRectF(beyond.x() - 8, beyond.y() - 9, 16, 18), Qt.AlignmentFlag.AlignCenter, name)
        painter.setPen(QColor(theme.DIM))
        painter.drawText(QPointF(6, self.height() - 6), f"Length of each axis: {length_um:g} µm")
