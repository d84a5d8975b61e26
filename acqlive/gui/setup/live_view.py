"""The newest frame, with its clipped pixels marked, and the display's own contrast."""

import math
from collections.abc import Callable

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import QEvent, QPointF, Qt
from PyQt6.QtGui import QColor
from PyQt6.QtWidgets import QWidget

from acqlive.control.calibration import CalibrationState
from acqlive.control.microscope import MicroscopeControl
from acqlive.control.microscope_state import Activity
from acqlive.control.preview import FLOOR, SATURATED, Preview
from acqlive.gui.widgets import theme
from acqlive.gui.widgets.image_keys import ScaleBar
from acqlive.gui.widgets.inputs import check_box, slider
from acqlive.gui.widgets.layout import Label, box, column, row
from acqlive_devices.readout import Roi

_HINTS = {
    Activity.UNLOADED: "Choose a configuration, and press Load.",
    Activity.LOADING: "Loading…",
    Activity.IDLE: "Press Live (F2) to open the shutter and see the sample.",
}


def _colour_table() -> np.ndarray:
    table = np.repeat(np.linspace(-1, 236, 256).clip(0).astype(np.uint8)[:, None], 3, axis=1)  # short of glaring white
    table[FLOOR], table[SATURATED] = (QColor(colour).getRgb()[:3] for colour in (theme.FLOOR, theme.SATURATED))
    return table


class LiveView(QWidget):
    def __init__(self, control: MicroscopeControl, picked: Callable[[tuple[float, float]], object]) -> None:
        """`picked` gets the place (y, x) to which the cross has been dragged, as shares of the field."""
        super().__init__()
        self._picked = picked
        self._control = control
        self._preview: Preview | None = None
        self.frames_shown = 0
        self.canvas = pg.GraphicsView()
        self.canvas.setFocusPolicy(Qt.FocusPolicy.ClickFocus)
        self.view = pg.ViewBox(lockAspect=True, invertY=True, enableMenu=False, defaultPadding=0)
        self.canvas.setCentralItem(self.view)
        self.image = pg.ImageItem(axisOrder="row-major", lut=_colour_table())
        self.view.addItem(self.image)
        self.slide = pg.ImageItem(axisOrder="row-major")
        self.lattice = pg.PlotCurveItem(pen=pg.mkPen("#ff7a2f"), connect="finite", antialias=True)
        self._evidence: CalibrationState | None = None
        self.view.addItem(self.slide)
        self.view.addItem(self.lattice, ignoreBounds=True)
        self.scale_bar = ScaleBar(self.view)
        self.crop = pg.RectROI((0, 0), (1, 1), pen=theme.MILD, scaleSnap=True, translateSnap=True, sideScalers=True)
        self.view.addItem(self.crop, ignoreBounds=True)
        self.crop.hide()
        self.cross = pg.TargetItem(size=22, pen=pg.mkPen(theme.MILD, width=2), label="Drag this cross onto the cluster")
        self.cross.sigPositionChangeFinished.connect(self._report_cross)
        self.view.addItem(self.cross, ignoreBounds=True)
        self.cross.hide()
        self.canvas.scene().sigMouseClicked.connect(lambda event: self._show_all() if event.double() else None)
        self.pixel = pg.TextItem(color=theme.TEXT, fill=(0, 0, 0, 170))
        self.pixel.setParentItem(self.view)  # so it stays in the corner
        self.pixel.hide()
        self._pointer: QPointF | None = None
        self.canvas.scene().sigMouseMoved.connect(self._point_at)
        self._hint = Label(colour=theme.DIM)
        self._hint.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.canvas.setLayout(column(self._hint))

        self.black = slider(0, 100, 0, lambda _: self._draw())
        self.white = slider(0, 100, 100, lambda _: self._draw())
        self._range = Label(colour=theme.DIM)
        self._range.setFixedWidth(self.fontMetrics().horizontalAdvance("100-100 % "))
        self.stretch = check_box("Auto", lambda _: self._draw())
        keys = Label("■ saturated", theme.SATURATED), Label("■ 0", "#5b8aff")
        display = box(
            "Display contrast (the saved data do not change)",
            row("Black", self.black, "White", self.white, self._range, self.stretch, *keys),
        )
        display.setProperty("display", True)
        self.setLayout(column(self.canvas, display, grow=self.canvas, spacing=4))
        self._draw()

    def refresh(self) -> None:
        state = self._control.state
        preview = self._control.preview
        self._hint.say("" if preview else _HINTS.get(state.activity, ""))
        self._hint.setVisible(not (preview or self._evidence))
        self.scale_bar.setVisible(bool(preview) and not self._evidence)
        self.scale_bar.set_scale(state.pitch_um or 1.0, "µm" if state.pitch_um else "pixels")
        if preview is not self._preview:
            resized = not (preview and self._preview and preview.roi == self._preview.roi)
            self._preview = preview
            self.frames_shown += 1
            self._draw()
            self._show_pixel()
            if resized:
                self.crop.hide()  # it was drawn on another region
                self._show_all()

    def leaveEvent(self, event: QEvent | None) -> None:
        self._point_at(None)

    def _point_at(self, place: QPointF | None) -> None:
        self._pointer = place
        self._show_pixel()

    def _show_pixel(self) -> None:
        """The recorded grey level under the pointer, whatever the display's contrast."""
        measured = self._evidence.measured if self._evidence else None
        frame = measured.images[-1] if measured else self._preview.frame if self._preview else None
        text = ""
        if frame is not None and self._pointer is not None:
            place = self.view.mapSceneToView(self._pointer)
            y, x = math.floor(place.y()), math.floor(place.x())
            if 0 <= y < frame.shape[0] and 0 <= x < frame.shape[1]:
                text = f"Pixel x {x}, y {y}: grey level {frame[y, x]:g}"
        self.pixel.setText(text)
        self.pixel.setVisible(bool(text))

    def show_slide(self, evidence: CalibrationState | None) -> None:
        """A slide's image with its fitted lattice, in place of the newest frame; None goes back to that."""
        evidence = evidence if evidence and evidence.measured else None
        if evidence is self._evidence:
            return
        self._evidence = evidence
        self.image.setVisible(not evidence)
        for item in (self.slide, self.lattice):
            item.setVisible(bool(evidence))
        if evidence and evidence.measured:
            image = evidence.measured.images[-1]
            low, high = np.quantile(image[:: 1 + image.size // 300_000], [0.002, 0.998])
            self.slide.setImage(image, levels=(low, low + 2 * (high - low)))  # dim, so that the lines stand out
            y, x = np.concatenate([np.vstack([line + 0.5, [np.nan] * 2]) for line in evidence.lines]).T
            self.lattice.setData(x, y, connect="finite")
        self._show_all()

    def _show_all(self) -> None:
        self.view.enableAutoRange()
        self.view.updateAutoRange()  # if that was on already, pyqtgraph does not notice that an item has been hidden

    def show_cross(self, shares: tuple[float, float] | None) -> None:
        self.cross.setVisible(bool(shares and self._preview))
        if shares and self._preview and not self.cross.moving:
            self.cross.setPos(*np.multiply(shares, self._preview.frame.shape)[::-1])

    def _report_cross(self) -> None:
        if self._preview:
            y, x = (
                np.divide([self.cross.pos().y(), self.cross.pos().x()], self._preview.frame.shape).clip(0, 1).tolist()
            )
            self._picked((y, x))

    def begin_crop(self) -> bool:
        """Show a rectangle to drag, if there is a frame to draw it on."""
        if self._preview:
            height, width = self._preview.frame.shape
            self.crop.maxBounds = self.image.boundingRect()
            self.crop.setSize((width // 2, height // 2))
            self.crop.setPos((width // 4, height // 4))
            self.crop.show()
        return bool(self._preview)

    def end_crop(self) -> Roi | None:
        """The rectangle, in the camera's pixels. None if the frame under it has gone."""
        self.crop.hide()
        x, y, width, height = (round(value) for value in (*self.crop.pos(), *self.crop.size()))
        if not self._preview:
            return None
        return self._preview.roi[0] + x, self._preview.roi[1] + y, width, height

    def _draw(self) -> None:
        black = self.black.value() / 100
        white = self.white.value() / 100
        if self._preview and self.stretch.isChecked():
            histogram = self._preview.histogram
            black, white = (end * histogram.ceiling / histogram.top for end in histogram.ends)
        for end in (self.black, self.white):
            end.setEnabled(not self.stretch.isChecked())
        self._range.say(f"{100 * black:.0f}-{100 * white:.0f} %")
        if self._preview:
            self.image.setImage(self._preview.shades(black, white), autoLevels=False)
        else:
            self.image.clear()
