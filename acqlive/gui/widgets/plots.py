"""Plots that zoom, and save their data."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pyqtgraph as pg
from PyQt6.QtCore import QBuffer, QIODevice, QSize, Qt
from PyQt6.QtGui import QContextMenuEvent, QTextOption
from PyQt6.QtWidgets import QMenu, QWidget

from acqlive.errors import FileError
from acqlive.files.atomic import write_whole
from acqlive.gui.widgets import theme
from acqlive.gui.widgets.dialogs import ask, choose_new_file
from acqlive.gui.widgets.inputs import add_action
from acqlive.results.chart_table import csv_of
from acqlive.results.charts import Chart, chart_of, curve_of

HOW_TO_USE = "Scroll to zoom, drag to move, and double-click to reset. Right-click to save the data."
TICKS_PX = 32
ONE_LINE_PX = 22
TITLE_OVERHANG_PX = 10  # into the plot's margins


class CompactPlot(pg.PlotWidget):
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


class ZoomBox(pg.ViewBox):
    """Once the user has zoomed, new data no longer move the view. A double click goes back to their range."""

    def __init__(self) -> None:
        self._before_zoom: dict | None = None
        self._by_hand = False
        self._put_off: dict[tuple[bool, bool], dict[str, Any]] = {}
        """The last range that the program has asked for meanwhile, by its axes."""
        super().__init__(enableMenu=False)

    @property
    def is_zoomed(self) -> bool:
        return self._before_zoom is not None

    def reset_zoom(self) -> None:
        if before := self._before_zoom:
            self._before_zoom = None
            x_range, y_range = before["viewRange"]
            self.setRange(xRange=x_range, yRange=y_range if self.mouseEnabled()[1] else None, padding=0)
            self.enableAutoRange(x=before["autoRange"][0], y=before["autoRange"][1])
            while self._put_off:
                self.setRange(**self._put_off.pop(next(iter(self._put_off))))

    def setRange(self, rect: Any = None, xRange: Any = None, yRange: Any = None, **more: Any) -> None:
        ranges = {"rect": rect, "xRange": xRange, "yRange": yRange, **more}
        only_a_fixed_axis = rect is None and xRange is None and not self.mouseEnabled()[1]
        if self.is_zoomed and not (self._by_hand or only_a_fixed_axis):
            self._put_off[xRange is None, yRange is None] = ranges
        else:
            super().setRange(**ranges)

    def wheelEvent(self, ev: Any, axis: int | None = None) -> None:
        with self._moved_by_hand():
            super().wheelEvent(ev, axis)

    def mouseDragEvent(self, ev: Any, axis: int | None = None) -> None:
        if ev.button() == Qt.MouseButton.LeftButton:
            with self._moved_by_hand():
                super().mouseDragEvent(ev, axis)

    def mouseClickEvent(self, ev: Any) -> None:
        if ev.double():
            self.reset_zoom()

    @contextmanager
    def _moved_by_hand(self) -> Iterator[None]:
        self._before_zoom = self._before_zoom or self.getState()
        self._by_hand = True
        try:
            yield
        finally:
            self._by_hand = False


class Plot(CompactPlot):
    """It zooms, and its menu saves its data. The labels are ours: pyqtgraph reads them as HTML.

    `x_name` is for a plot that shares the label of its x axis with the one below it.
    """

    def __init__(self, x_label: str, y_label: str, least_height: int = 90, x_name: str = "") -> None:
        zoom = ZoomBox()
        super().__init__(enableMenu=False, viewBox=zoom, axisItems={side: _Axis(side) for side in ("bottom", "left")})
        self.zoom = zoom
        self.x_name = x_name
        self.chart: Callable[[], Chart | None] = self._of_the_curves
        """What is saved."""
        self.setMinimumHeight(least_height)
        self.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.setToolTip(HOW_TO_USE)
        self.hideButtons()
        self.getPlotItem().setContentsMargins(2, 6, 10, 3)
        for side, label in (("bottom", x_label), ("left", y_label)):
            axis = self.getAxis(side)
            axis.enableAutoSIPrefix(False)
            axis.setStyle(maxTickLevel=1, maxTextLevel=1, hideOverlappingLabels=False if side == "left" else 20)
            axis.setTickDensity(0.6)
            if label:
                axis.setLabel(label)

    def contextMenuEvent(self, event: QContextMenuEvent | None) -> None:
        """It saves the plot of this moment, however long the choice of a name takes."""
        menu = QMenu(self)
        menu.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        add_action(menu, "Reset the zoom", self.zoom.reset_zoom).setEnabled(self.zoom.is_zoomed)
        if (chart := self.chart()) and chart.curves:
            add_action(menu, "Save the data…", partial(self._save, "plot.csv", csv_of(chart)))
            add_action(menu, "Save the picture…", partial(self._save, "plot.png", picture_of(self)))
        if event:
            menu.popup(event.globalPos())

    def _of_the_curves(self) -> Chart:
        items = [(item.name() or "", *item.getOriginalDataset()) for item in self.listDataItems()]
        curves = (curve_of(name, x, y) for name, x, y in items if x is not None)
        return chart_of("", self.getAxis("bottom").labelText or self.x_name, self.getAxis("left").labelText, *curves)

    def _save(self, name: str, content: bytes) -> None:
        def write(path: str) -> None:
            try:
                write_whole(Path(path), content, overwrite=True)
            except FileError as error:
                ask(self, "The plot was not saved", str(error), {}, "Close")

        choose_new_file(self, "Save the plot", write, name)


def picture_of(widget: QWidget) -> bytes:
    """As PNG."""
    picture = QBuffer()
    picture.open(QIODevice.OpenModeFlag.WriteOnly)
    widget.grab().save(picture, "PNG")
    return picture.data().data()


def legend(widget: pg.PlotWidget, columns: int = 2, corner: tuple[int, int] = (-2, 1)) -> pg.LegendItem:
    item = widget.addLegend(offset=corner, colCount=columns, labelTextColor=theme.TEXT, verSpacing=-8, horSpacing=6)
    item.setAcceptedMouseButtons(Qt.MouseButton.NoButton)
    return item
