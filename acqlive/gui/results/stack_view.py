"""Results, in the middle: the stack on show as slices or in 3D, with the tools that say how it is drawn."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from PyQt6.QtWidgets import QStackedWidget

from acqlive.control.results_state import ResultsState
from acqlive.control.workbench import Workbench
from acqlive.gui.results.look import Look
from acqlive.gui.results.overlay import COLOURS
from acqlive.gui.results.player import Player
from acqlive.gui.results.slices_view import SlicesView
from acqlive.gui.results.solid_picture import solid_of
from acqlive.gui.results.solid_view import SolidView
from acqlive.gui.results.tints import tints_of
from acqlive.gui.results.view_sliders import ViewSliders
from acqlive.gui.widgets import theme
from acqlive.gui.widgets.amounts import nanometres
from acqlive.gui.widgets.image_keys import ColourKey
from acqlive.gui.widgets.inputs import Choice, button, check_box, slider
from acqlive.gui.widgets.layout import Label, column, holder, row
from acqlive.gui.widgets.numbers import Number
from acqlive.results.colouring import (
    OF_THE_STRUCTURE,
    OF_THE_TRACKS,
    Colouring,
    ColourScale,
    scale_of_distances,
    scale_of_the_structure,
)
from acqlive.results.review import Layer, Review
from acqlive_analysis import Region
from acqlive_analysis.structure.measuring import Measured

SCALE_WORDS: dict[Colouring, Callable[[float], str]] = {
    Colouring.ERROR: nanometres,
    Colouring.CHI2: "χ² {:.2f}".format,
    Colouring.DIAMETER: "{:.2f} µm".format,
    Colouring.STEP: nanometres,
    Colouring.DISPLACEMENT: nanometres,
}
IN_3D = "Drag to turn, and scroll to zoom. Particles at the edge of the stack are hidden."
CUT_STEPS = 200


@dataclass(frozen=True, eq=False)
class Known:
    """What the tracks and the structure say of the spheres on show, so far."""

    distances: dict[Colouring, np.ndarray] = field(default_factory=dict)
    trails: np.ndarray | None = None
    measured: Measured | None = None
    is_complete: bool = False


class StackView:
    """The page lays out `tools`, `views` and `foot`. `clicked` gets a point (z, y, x) in µm."""

    def __init__(self, workbench: Workbench, clicked: Callable[[np.ndarray], object]) -> None:
        self._results = results = workbench.results
        self._state = ResultsState()
        self._known = Known()
        self._magnified_for: tuple = ()
        self._look: Look | None = None
        self.slices = SlicesView(clicked, self._show_plane, results.set_region)
        self.solid = SolidView(self._draw_solid)
        self.views = QStackedWidget()
        self.views.addWidget(self.slices)
        self.views.addWidget(self.solid)
        self.layers = {
            layer: button(layer.value, partial(self._choose, layer), tip=f"Key: {layer.key}") for layer in Layer
        }
        self.in_3d = button("3D", self._redraw, tip="Key: V")
        for widget in (*self.layers.values(), self.in_3d):
            widget.setCheckable(True)
        self.overlay = check_box("Outlines", lambda _: self._redraw(), checked=True)
        self.overlay.setToolTip("Key: S")
        self.colouring = Choice({each.value: each for each in Colouring}, lambda _: self._redraw())
        self.colouring.setMinimumContentsLength(9)
        self.colouring.setMaxVisibleItems(len(Colouring))
        self.colouring.setToolTip(
            "“last step” is the distance from the previous stack. “displacement” is from the first stack."
        )
        self.magnification = Number("×", 1, 10_000, 0, 10, lambda _: self._redraw())
        self.hide_fluid = check_box("Hide fluid", lambda _: self._redraw())
        self.hide_fluid.setToolTip("Show only the particles that are known to be crystalline. Key: H")
        self.tracks = check_box("Tracks", workbench.tracks.show_trails)
        self.tracks.setToolTip("The path of each particle in the last stacks, without the drift between stacks. Key: T")
        self.region = check_box("Region", self._toggle_region)
        self.region.setToolTip("Restrict the structure and the dynamics to a box, or to a range of depths.")
        self.ellipsoids = check_box("Ellipsoids", lambda _: self._redraw())
        self.ellipsoids.setToolTip("Draw the magnified error ellipsoid in place of each particle.")
        self.cut = Choice({"No cut": None, "Cut at x": 2, "Cut at y": 1, "Cut at z": 0}, lambda _: self._redraw())
        self.cut_place = slider(0, CUT_STEPS, CUT_STEPS // 2, lambda _: self._redraw())
        self.cut_place.setMinimumWidth(self.cut_place.fontMetrics().horizontalAdvance(16 * "0"))
        self._solid_tools = holder(row(self.ellipsoids, self.cut, self.cut_place, grow=self.cut_place))
        self.player = Player(results, lambda: self._state.review if self._known.is_complete else None)
        self.sliders = ViewSliders(self.slices.to_plane, self._to_stack, self._redraw)
        self.key = Label(colour=theme.DIM, wrap=True)
        self.scale = ColourKey(COLOURS)
        spheres = self.overlay, "Colour", self.colouring, "Ellipses", self.magnification
        self.tools = column(
            row(*self.layers.values(), self.in_3d, None, *spheres, spacing=4),
            row(self.player.button, self.hide_fluid, self.tracks, self.region, self._solid_tools, None),
            spacing=3,
        )
        self.foot = column(self.sliders, row(self.key, self.scale, grow=self.key), spacing=2)
        self._redraw()

    def show_state(self, state: ResultsState, known: Known) -> None:
        before = self._state
        self.player.show_state(state)
        if self.player.button.isChecked() and state.review is not before.review and not known.is_complete:
            return  # or the spheres would flash grey with each stack
        changed = state.review is not before.review or state.layer is not before.layer
        changed |= state.particle is not before.particle or state.companions != before.companions
        changed |= state.region != before.region
        changed |= any(getattr(known, each) is not getattr(self._known, each) for each in ("trails", "measured"))
        changed |= list(map(id, known.distances.values())) != list(map(id, self._known.distances.values()))
        self._state = state
        self._known = known
        if state.path != before.path:  # or the next sample could look empty
            self.hide_fluid.setChecked(False)
            self.in_3d.setChecked(self.in_3d.isChecked() and state.analysis is not None)
        if state.region or state.path != before.path:
            self.region.setChecked(bool(state.region))
        if changed:
            self._redraw()
        self._show_layers()
        self.solid.show_solid(state.solid if state.review else None)
        indices = [stack.index for stack in state.listed]
        place = indices.index(state.selected) if state.selected in indices else 0
        time_s = result.time_s if indices and (result := state.listed[place].result) else None
        when = "" if time_s is None else f", {time_s:.{int(time_s < 100)}f} s"
        self.sliders.show_place(self.sliders.stack, place, len(indices), f"{state.selected}{when}")

    def zoom(self, factor: float) -> None:
        (self.solid if self.in_3d.isChecked() else self.slices).zoom(factor)

    def fit(self) -> None:
        (self.solid if self.in_3d.isChecked() else self.slices).fit()

    def _toggle_region(self, _: bool) -> None:
        self._results.set_region(Region())
        self._redraw()

    def _to_stack(self, place: int) -> None:
        if place < len(self._state.listed):
            self._results.select(self._state.listed[place].index)

    def _show_plane(self) -> None:
        planes = len(self._state.review.raw) if self._state.review else 0
        plane = int(self.slices.point[0])
        self.sliders.show_place(self.sliders.plane, plane, planes, str(plane))

    def _choose(self, layer: Layer) -> None:
        self._results.set_layer(layer)
        self._show_layers()

    def _show_layers(self) -> None:
        review = self._state.review
        for layer, widget in self.layers.items():
            widget.setEnabled(review is not None and (layer is Layer.RAW or review.has_model))
            widget.setChecked(layer is self._state.layer)

    def _cut(self, review: Review) -> tuple[int, float] | None:
        axis = self.cut.value()
        return None if axis is None else (axis, review.size_um[axis] * self.cut_place.value() / CUT_STEPS)

    def _draw_solid(self) -> None:
        if (look := self._look) and self.in_3d.isChecked():
            how = self.ellipsoids.isChecked(), self._cut(look.review), self.solid.size_px, self.solid.wanted
            self._results.draw_solid(look.review, partial(solid_of, look, *how))

    def _tints(self) -> dict[Review, str]:
        """Of the review on show and then its companions; empty if it has none."""
        state = self._state
        if not (state.review and state.companions):
            return {}
        by_channel = tints_of(list(dict.fromkeys(stack.channel for stack in state.stacks)))
        return {each: by_channel[each.stack.channel] for each in (state.review, *state.companions)}

    def _colour_scale(self, review: Review) -> ColourScale | None:
        colouring = self.colouring.value()
        if colouring in OF_THE_TRACKS:
            return scale_of_distances(self._known.distances.get(colouring))
        if colouring in OF_THE_STRUCTURE:
            return scale_of_the_structure(colouring, self._known.measured.spheres) if self._known.measured else None
        return review.colour_scale(colouring)

    def _redraw(self) -> None:
        review = self._state.review
        tints = self._tints()
        scale = self._colour_scale(review) if review and self.overlay.isChecked() and not tints else None
        for widget in (self.colouring, self.hide_fluid):
            widget.setEnabled(not tints)
        self.scale.setVisible(bool(scale and scale.ends))
        if scale and scale.ends:
            self.scale.say(*map(SCALE_WORDS.get(self.colouring.value(), "{:g}".format), scale.ends))
        self.views.setCurrentWidget(self.solid if self.in_3d.isChecked() else self.slices)
        self.sliders.setVisible(bool(review))
        self._solid_tools.setVisible(self.in_3d.isChecked())
        self.cut_place.setEnabled(self.cut.value() is not None)
        self.slices.let_draw_region(self.region.isChecked())
        self._look = self._look_of(review, scale, tints) if review else None
        self.slices.show_look(self._look)
        self._draw_solid()
        channels = [f"{tint.capitalize()}: channel “{each.stack.channel}”." for each, tint in tints.items()]
        self.key.say(" ".join([*channels, scale.key if scale else "", *self._key()]).strip())

    def _look_of(self, review: Review, scale: ColourScale | None, tints: dict[Review, str]) -> Look:
        state = self._state
        shares = None
        if self.overlay.isChecked():
            shares = scale.shares if scale else np.full(len(review.table), np.nan)
        magnification = self._magnification(review)
        others = [
            Look(each, Layer.RAW, self.sliders.levels(each.levels(Layer.RAW)), shares, magnification, None, tint)
            for each, tint in list(tints.items())[1:]
        ]
        levels = self.sliders.levels(review.levels(state.layer))
        picked = state.particle.row if state.particle else None
        look = Look(review, state.layer, levels, shares, magnification, picked, tints.get(review), tuple(others))
        if self.hide_fluid.isChecked() and not tints:
            measured = self._known.measured
            hidden = measured.spheres["crystalline"].to_numpy() != 1 if measured else np.ones(len(review.table), bool)
            look = replace(look, hidden=hidden)
        elif scale and self.in_3d.isChecked():  # those that are not judged lie at the faces, and would hide the rest
            look = replace(look, hidden=scale.unjudged)
        return replace(look, trails=self._known.trails, region=state.region)

    def _key(self) -> list[str]:
        if not (look := self._look):
            return []
        review = look.review
        in_3d = self.in_3d.isChecked()
        key = []
        if self._known.measured and len(review.table) and not look.shown.any():
            what = "known to be crystalline" if self.hide_fluid.isChecked() else "classified"
            key.append(f"No particle is {what}, so all are hidden.")
        if self.magnification.isEnabled() and (self.ellipsoids.isChecked() if in_3d else look.trails is None):
            key.append(
                f"{'Ellipsoids' if in_3d else 'Ellipses'}: 68.3 % error, magnified {look.magnification:g} times."
            )
        if in_3d:
            cut = self._cut(review)
            return [*key, f"Cut at {'zyx'[cut[0]]} = {cut[1]:.1f} µm." if cut else IN_3D]
        if len(review.doubtful.radii):
            key.append("Cross: irregular or overlapping particle.")
        if len(review.missed.radii):
            key.append("Magenta: a particle may be missing.")
        return key

    def _magnification(self, review: Review) -> float:
        """One that suits a session's first result stays, so that its stacks can be compared."""
        known = bool(np.isfinite(review.spheres.errors).any())
        for widget in (self.magnification, self.ellipsoids):
            widget.setEnabled(known)
        self.ellipsoids.setChecked(known and self.ellipsoids.isChecked())
        if known and self._magnified_for != (self._state.path,):
            self._magnified_for = (self._state.path,)
            self.magnification.display(review.spheres.fitting_magnification)
        return self.magnification.value()
