"""Many curves over an image, each coloured by a value."""

from itertools import pairwise

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import QLineF, QRectF, Qt
from PyQt6.QtGui import QPainter
from pyqtgraph.Qt.internals import PrimitiveArray

from acqlive.gui.widgets import theme
from acqlive.results.colouring import STOPS

COLOURS = pg.ColorMap(STOPS, ["#22b8ff", "#27d84b", "#ffc400", "#ff3d5a"])  # all stand out on grey
SHADES = 12
FEW = 250  # curves in view: more are drawn plainly, or they would hold the window up


class Overlay(pg.GraphicsObject):
    """The curves in view that share a shade are drawn in one call, with no more points than their size calls for.

    All pens are one pixel wide, as Qt draws wider ones far slower. A `bold` curve is drawn thrice.
    One without a value has the `plain` colour. Points are left out only of curves that are `smooth`.
    """

    def __init__(self, bold: bool = False, plain: str = theme.TEXT, smooth: bool = True) -> None:
        super().__init__()
        self.setAcceptedMouseButtons(Qt.MouseButton.NoButton)
        self._bold = bold
        self._smooth = smooth
        self._few = True
        self._bounds = QRectF()
        self._pens = [pg.mkPen(colour) for colour in (*COLOURS.map(np.linspace(0, 1, SHADES), "qcolor"), plain)]
        self.set_curves(np.empty((0, 1, 2)), np.empty(0))

    def set_curves(self, curves: np.ndarray, shares: np.ndarray) -> None:
        """`curves` is (curve, point, horizontal and vertical). `shares` run from 0 to 1, or are NaN if unknown."""
        known = np.isfinite(curves[:, 0]).all(axis=1)
        self.curves = curves[known]
        shares = shares[known]
        self._shades = np.where(np.isnan(shares), SHADES, np.rint(shares.clip(0, 1) * (SHADES - 1))).astype(int)
        by_point = np.ascontiguousarray(self.curves.transpose(1, 0, 2))  # along which numpy reduces fastest
        self._low = by_point.min(axis=0)
        self._high = by_point.max(axis=0)
        self._lines: dict[int, PrimitiveArray] = {}
        self._made_for: list = []
        self.prepareGeometryChange()
        corner = self._low.min(axis=0, initial=0) - 1
        self._bounds = QRectF(*corner, *(self._high.max(axis=0, initial=0) + 1 - corner))
        self.update()

    def set_plain(self, colour: str | tuple[int, int, int]) -> None:
        self._pens[SHADES] = pg.mkPen(colour)

    def boundingRect(self) -> QRectF:
        return self._bounds

    def paint(self, painter: QPainter, *_: object) -> None:
        view = self.getViewBox()
        pixel = np.ptp(view.viewRange()[0]) / max(view.width(), 1)
        if (seen := [view.viewRange(), pixel]) != self._made_for:
            self._made_for = seen
            self._make_lines(np.array(view.viewRange()), pixel)
        painter.setRenderHint(QPainter.RenderHint.Antialiasing, self._few)
        for shift in ((-0.3, -0.3), (0.6, 0), (0, 0.6)) if self._bold and self._few else ((0, 0),):
            painter.translate(pixel * shift[0], pixel * shift[1])
            for shade, lines in self._lines.items():
                painter.setPen(self._pens[shade])
                painter.drawLines(*lines.drawargs())

    def _make_lines(self, ranges: np.ndarray, pixel: float) -> None:
        rows = np.flatnonzero(((self._high > ranges[:, 0]) & (self._low < ranges[:, 1])).all(axis=1))
        self._lines = {}
        self._few = len(rows) <= FEW
        if not len(rows):
            return
        across_px = np.median(self._high[rows] - self._low[rows]) / pixel
        exact = self._few or not self._smooth
        every = 1 if across_px > 24 or exact else 2 if across_px > 8 else 4 if across_px > 3 else 8
        # Each call of numpy lets another thread in, and has to wait for it. So all shades share the few that there are.
        rows = rows[np.argsort(self._shades[rows], kind="stable")]
        points = self.curves[rows, ::every]
        ends = np.concatenate([points[:, :-1], points[:, 1:]], axis=2).astype(float, order="C", copy=False)
        firsts = np.searchsorted(self._shades[rows], np.arange(SHADES + 2)).tolist()
        for shade, (first, stop) in enumerate(pairwise(firsts)):
            if stop > first:
                lines = self._lines[shade] = PrimitiveArray(QLineF, 4)
                lines.resize((stop - first) * ends.shape[1])
                lines.ndarray().data.cast("B")[:] = ends[first:stop].data.cast("B")
