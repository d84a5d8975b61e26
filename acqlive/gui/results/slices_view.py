"""Three linked slices through one point of a stack, at one scale, with the spheres drawn over them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import QEvent, QPointF, QRectF, Qt
from PyQt6.QtGui import QPainter, QResizeEvent
from PyQt6.QtWidgets import QGraphicsSceneWheelEvent
from pyqtgraph.GraphicsScene.mouseEvents import MouseClickEvent, MouseDragEvent

from acqlive.gui.results.look import Look
from acqlive.gui.results.overlay import Overlay
from acqlive.gui.results.tints import TINTS
from acqlive.gui.widgets import theme
from acqlive.gui.widgets.image_keys import ScaleBar
from acqlive_analysis import Region
from acqlive_analysis.quality.sections import Section

Z, Y, X = range(3)
GAP_PX = 6
NEARLY_ALL = 0.9  # of an axis: a region that is drawn so long has no range along it
DOUBTFUL, MISSED = "#ffffff", "#ff5cf4"
_CROSS = 0.7 * np.array([[-1, -1], [1, 1], [0, 0], [-1, 1], [1, -1]]).repeat([8, 4, 4, 4, 5], axis=0)
# Under the spheres the image is dimmed, so that their colours stand out.
GREYS, DIM_GREYS = (np.repeat(np.linspace(0, top, 256).astype(np.uint8)[:, None], 3, axis=1) for top in (225, 135))


class _Drawing:
    """One channel's image and spheres, in one slice."""

    def __init__(self, view: "Slice") -> None:
        self._view = view
        self.image = pg.ImageItem(axisOrder="row-major")
        self.image.setZValue(-1)
        self.outlines = Overlay()
        self.ellipses = Overlay(bold=True)
        self.trails = Overlay(bold=True, smooth=False)
        self._items = self.image, self.outlines, self.ellipses, self.trails
        for item in self._items:
            view.addItem(item, ignoreBounds=True)

    def draw(self, look: Look, place_um: float) -> Section:
        view = self._view
        review = look.review
        voxel = review.voxel
        index = round(place_um / voxel[view.normal])
        self.image.setVisible(index < review.raw.shape[view.normal])  # another camera may have a smaller field
        plane = review.slice(look.layer, view.normal, min(index, review.raw.shape[view.normal] - 1))
        greys = GREYS if look.shares is None else DIM_GREYS
        self.image.setImage(
            np.ascontiguousarray(plane.T if view.turned else plane, np.float32),
            levels=look.levels,
            lut=(greys / 255 * TINTS[look.tint]).astype(np.uint8) if look.tint else greys,
        )
        extent = voxel * review.raw.shape
        self.image.setRect(
            QRectF(-voxel[view.across] / 2, -voxel[view.down] / 2, extent[view.across], extent[view.down])
        )
        section = review.spheres.section(view.normal, place_um, look.magnification)
        shown = look.shown[section.rows]
        rows = section.rows[shown]
        drawn = {self.outlines: section.outlines[shown], self.ellipses: section.ellipses[shown]}
        if look.trails is not None:  # they take the place of the ellipses, which would hide them
            points = review.spheres.centres[rows, None] + look.trails[rows]
            drawn = {self.outlines: drawn[self.outlines], self.trails: np.delete(points, view.normal, axis=2)}
        for overlay in (self.outlines, self.ellipses, self.trails):
            overlay.setVisible(look.shares is not None and overlay in drawn)
        for overlay, curves in drawn.items():
            overlay.set_plain(TINTS[look.tint] if look.tint else theme.OFF if look.is_coloured else theme.TEXT)
            if look.shares is not None:
                shares = np.full(len(curves), np.nan) if look.tint else look.shares[rows]
                overlay.set_curves(view.on_screen(curves), shares)
        return section

    def hide(self) -> None:
        for item in self._items:
            item.hide()


class Slice(pg.ViewBox):
    """The plane across `normal`, with `across` running to the right and `down` running down."""

    def __init__(self, normal: int, across: int, down: int) -> None:
        super().__init__(invertY=True, enableMenu=False, defaultPadding=0, border=theme.LINE)
        self.normal = normal
        self.across = across
        self.down = down
        self.turned = across < down
        self.disableAutoRange()
        pen = pg.mkPen((255, 255, 255, 80))
        self.lines = {
            axis: pg.InfiniteLine(angle=angle, movable=True, pen=pen, hoverPen=theme.TEXT)
            for axis, angle in ((across, 90), (down, 0))
        }
        for line in self.lines.values():
            self.addItem(line, ignoreBounds=True)
        self.own = _Drawing(self)
        self.others: list[_Drawing] = []
        self.doubtful = Overlay(bold=True, plain=DOUBTFUL)
        self.missed = Overlay(bold=True, plain=MISSED)
        self.ring = pg.PlotCurveItem(pen=pg.mkPen("w", width=2), antialias=True)
        self.region = pg.PlotCurveItem(pen=pg.mkPen(theme.MILD, width=2))
        for item in (self.doubtful, self.missed, self.ring, self.region):
            self.addItem(item, ignoreBounds=True)
        self.title = pg.TextItem(
            "".join(sorted("zyx"[axis] for axis in (across, down))), theme.TEXT, fill=(0, 0, 0, 170)
        )
        self.title.setParentItem(self)
        self._drawn: tuple = ()
        self.drags: Callable[[np.ndarray], object] | None = None
        """If it is set, dragging draws a rectangle. It gets the lowest corner (across, down) and the highest."""

    def mouseDragEvent(self, event: MouseDragEvent, axis: int | None = None) -> None:
        if not (self.drags and event.button() == Qt.MouseButton.LeftButton):
            super().mouseDragEvent(event, axis)
            return
        event.accept()
        ends = (self.mapSceneToView(each) for each in (event.buttonDownScenePos(), event.scenePos()))
        corners = np.sort([(end.x(), end.y()) for end in ends], axis=0)
        self._draw_rectangle(corners)
        if event.isFinish():
            self._drawn = ()
            self.drags(corners)

    def _draw_rectangle(self, corners: np.ndarray) -> None:
        self.region.setData(corners[[0, 1, 1, 0, 0], 0], corners[[0, 0, 1, 1, 0], 1])
        self.region.show()

    def on_screen(self, curves: np.ndarray) -> np.ndarray:
        """From the order of the stack's axes to (across, down)."""
        return curves if self.turned else curves[..., ::-1]

    def draw(self, look: Look, cursor: np.ndarray) -> None:
        review = look.review
        for axis, line in self.lines.items():
            line.setValue(cursor[axis] * review.voxel[axis])
        if (drawn := (look, cursor[self.normal])) == self._drawn:
            return
        self._drawn = drawn
        place_um = cursor[self.normal] * review.voxel[self.normal]
        section = self.own.draw(look, place_um)
        self._draw_others(look.others, place_um)
        self._draw_rectangle(look.region_box[:, [self.across, self.down]])
        self.region.setVisible(bool(look.region))
        for overlay, marked in ((self.doubtful, review.doubtful), (self.missed, review.missed)):
            curves = marked.section(self.normal, place_um).outlines
            if overlay is self.doubtful:
                curves = curves[:, :-1].mean(axis=1, keepdims=True) + np.ptp(curves, axis=1, keepdims=True) / 2 * _CROSS
            overlay.setVisible(look.shares is not None)
            overlay.set_curves(self.on_screen(curves), np.full(len(curves), np.nan))
        self.ring.setData(*self.on_screen(section.outlines[section.rows == look.picked]).reshape(-1, 2).T)

    def _draw_others(self, looks: tuple[Look, ...], place_um: float) -> None:
        while len(self.others) < len(looks):
            self.others.append(_Drawing(self))
            self.others[-1].image.setCompositionMode(QPainter.CompositionMode.CompositionMode_Plus)
        for drawing, look in zip(self.others, looks, strict=False):
            drawing.draw(look, place_um)
        for drawing in self.others[len(looks) :]:
            drawing.hide()


class SlicesView(pg.GraphicsView):
    """`clicked` gets a point (z, y, x) in µm. `point` is the voxel that the three slices share.

    `drawn` is called whenever that may have moved. `region_drawn` gets each region that the user draws.
    """

    def __init__(
        self,
        clicked: Callable[[np.ndarray], object],
        drawn: Callable[[], object],
        region_drawn: Callable[[Region], object],
    ) -> None:
        self._look: Look | None = None
        super().__init__()
        self._clicked = clicked
        self._on_drawn = drawn
        self._region_drawn = region_drawn
        self._pointed: QPointF | None = None
        self.point = np.zeros(3, int)
        self.setFocusPolicy(Qt.FocusPolicy.ClickFocus)
        self.xy, self.xz, self.yz = self.slices = Slice(Z, X, Y), Slice(Y, X, Z), Slice(X, Z, Y)
        for view in self.slices:
            self.scene().addItem(view)
            view.hide()
            for axis, line in view.lines.items():
                line.sigDragged.connect(partial(self._dragged, axis))
        for side in (self.xz, self.yz):
            side.setMouseEnabled(False, False)
            side.wheelEvent = self._wheel_on_side
        self.xy.sigRangeChanged.connect(lambda *_: self._align_sides(centre=True))
        self.scale_bar = ScaleBar(self.xy)
        self.caption = pg.TextItem(color=theme.DIM)
        self.scene().addItem(self.caption)
        self.scene().sigMouseClicked.connect(self._on_click)
        self.scene().sigMouseMoved.connect(self._point_at)

    def show_look(self, look: Look | None) -> None:
        """A stack of the same size keeps the zoom and the point, so that a series can be stepped through."""
        before = self._look
        self._look = look
        for item in (*self.slices, self.caption):
            item.setVisible(look is not None)
        if look and not (
            before
            and np.array_equal(before.review.size_um, look.review.size_um)
            and before.review.raw.shape == look.review.raw.shape
        ):
            self.point = np.array(look.review.raw.shape) // 2
            self.fit()
        self._draw()

    def let_draw_region(self, draws: bool) -> None:
        """Or else dragging moves the view."""
        self.setCursor(Qt.CursorShape.CrossCursor if draws else Qt.CursorShape.ArrowCursor)
        for view in self.slices:
            view.drags = partial(self._rectangle_drawn, view) if draws else None

    def _rectangle_drawn(self, view: Slice, corners: np.ndarray) -> None:
        """It sets the ranges along that slice's two axes, and leaves the third as it is."""
        if not self._look:
            return
        ranges: dict[str, tuple[float, float] | None] = {}
        for axis, ends in zip((view.across, view.down), corners.T, strict=True):
            size = self._look.review.size_um[axis]
            low, high = ends.clip(0, size).round(1).tolist()
            ranges["zyx"[axis]] = (low, high) if 0 < high - low < NEARLY_ALL * size else None
        self._region_drawn(replace(self._look.region, **ranges))
        self._draw()

    def move_to(self, point_um: np.ndarray) -> None:
        if self._look:
            review = self._look.review
            self.point = np.rint(point_um / review.voxel).astype(int).clip(0, np.subtract(review.raw.shape, 1))
            self._draw()

    def step(self, planes: int) -> None:
        if self._look:
            self.move_to((self.point + np.array([planes, 0, 0])) * self._look.review.voxel)

    def to_plane(self, plane: int) -> None:
        self.step(plane - self.point[Z])

    def zoom(self, factor: float) -> None:
        """Towards the shared point."""
        if self._look:
            _, y, x = self.point * self._look.review.voxel
            self.xy.scaleBy((1 / factor, 1 / factor), center=QPointF(x, y))

    def fit(self) -> None:
        """Show the whole stack."""
        self._lay_out(keep_zoom=False)

    def resizeEvent(self, event: QResizeEvent | None) -> None:
        super().resizeEvent(event)
        self._lay_out(keep_zoom=True)

    def _lay_out(self, keep_zoom: bool) -> None:
        if not self._look:
            return
        voxel = self._look.review.voxel
        seen = np.array(self.xy.viewRange())
        depth, height, width = voxel * self._look.review.raw.shape
        room = np.maximum(np.array([self.width(), self.height()]) - GAP_PX - 2, 200)
        side = float(np.clip(depth * min(room / (np.array([width, height]) + depth)), 110, 0.45 * room.min()))
        main = room - side
        middle = (np.array([width, height]) - voxel[[X, Y]]) / 2
        px_per_um = min(main / [width, height])
        if keep_zoom and (np.ptp(seen, axis=1) < 0.99 * np.array([width, height])).any():
            middle = seen.mean(axis=1)
            px_per_um = self.xy.width() / np.ptp(seen[0])
        self.xy.setAspectLocked(False)
        self.xy.setGeometry(QRectF(1, 1, *main))
        self.xz.setGeometry(QRectF(1, 1 + main[1] + GAP_PX, main[0], side))
        self.yz.setGeometry(QRectF(1 + main[0] + GAP_PX, 1, side, main[1]))
        self.caption.setPos(*(main + GAP_PX))
        half = main / px_per_um / 2
        self.xy.setRange(QRectF(*(middle - half), *(2 * half)), padding=0)
        self.xy.setAspectLocked(True)
        self._align_sides(centre=True)

    def _draw(self) -> None:
        if self._look:
            for view in self.slices:
                view.draw(self._look, self.point)
            self._align_sides(centre=False)
            self._point_at(self._pointed)
            self._on_drawn()

    def leaveEvent(self, event: QEvent | None) -> None:
        super().leaveEvent(event)
        self._point_at(None)

    def _point_at(self, place: QPointF | None) -> None:
        """Tell the voxel under the cursor, or else the one that the slices share."""
        self._pointed = place
        if not self._look:
            return
        review = self._look.review
        voxel = self.point
        if place is not None and (point := self._in_stack(place)) is not None:
            under = np.rint(point / review.voxel).astype(int)
            voxel = under if ((under >= 0) & (under < review.raw.shape)).all() else voxel
        z, y, x = voxel * review.voxel
        level = review.level_at(self._look.layer, voxel)
        self.caption.setText(f"x  {x:.2f} µm\ny  {y:.2f} µm\nz  {z:.2f} µm\nlevel  {level:.5g}")

    def _in_stack(self, place: QPointF) -> np.ndarray | None:
        """The point (z, y, x) in µm that lies at this place in the scene, if a slice does."""
        view = next((view for view in self.slices if view.sceneBoundingRect().contains(place)), None)
        if not (self._look and view):
            return None
        point = self.point * self._look.review.voxel
        at = view.mapSceneToView(place)
        point[view.across] = at.x()
        point[view.down] = at.y()
        return point

    def _align_sides(self, centre: bool) -> None:
        """The side views share the main view's ranges and scale, and keep the shared point in sight."""
        if not self._look:
            return
        across, down = self.xy.viewRange()
        deepest = self._look.review.size_um[Z]
        z = self.point[Z] * self._look.review.voxel[Z]
        top, bottom = self.xz.viewRange()[1]
        if centre or not top < z < bottom:
            half = (across[1] - across[0]) / max(self.xy.width(), 1) * self.xz.height() / 2
            middle = deepest / 2 if 2 * half >= deepest else np.clip(z, 0.9 * half, deepest - 0.9 * half)
            self.xz.setRange(xRange=across, yRange=(middle - half, middle + half), padding=0)
            self.yz.setRange(xRange=(middle - half, middle + half), yRange=down, padding=0)

    def _dragged(self, axis: int, line: pg.InfiniteLine) -> None:
        if self._look:
            point = self.point * self._look.review.voxel
            point[axis] = line.value()
            self.move_to(point)

    def _wheel_on_side(self, event: QGraphicsSceneWheelEvent) -> None:
        self.zoom(1.002 ** event.delta())

    def _on_click(self, event: MouseClickEvent) -> None:
        if (point := self._in_stack(event.scenePos())) is None:
            return
        if event.double():
            self.fit()
        else:
            self._clicked(point)
