"""Results, in the middle: the stack on show as slices or in 3D, with the tools that say how it is drawn."""

from collections.abc import Callable
from functools import partial

import numpy as np
from PyQt6.QtWidgets import QStackedWidget

from acqlive.control.results import ResultsControl
from acqlive.control.results_state import ResultsState
from acqlive.gui.results.overlay import COLOURS
from acqlive.gui.results.slices_view import Look, SlicesView
from acqlive.gui.results.solid_view import SolidView
from acqlive.gui.results.tints import TINTS, tints_of
from acqlive.gui.results.view_sliders import ViewSliders
from acqlive.gui.widgets import theme
from acqlive.gui.widgets.amounts import nanometres
from acqlive.gui.widgets.inputs import Choice, Number, button, check_box
from acqlive.gui.widgets.layout import Label, column, row
from acqlive.gui.widgets.plots import ColourKey
from acqlive.results.review import Colouring, ColourScale, Layer, Review

SCALE_WORDS: dict[Colouring, Callable[[float], str]] = {
    Colouring.ERROR: nanometres,
    Colouring.CHI2: "χ² {:.2f}".format,
    Colouring.DIAMETER: "{:.2f} µm".format,
    Colouring.STEP: nanometres,
    Colouring.DISPLACEMENT: nanometres,
}
IN_3D = "Drag to turn it, and scroll to zoom. Spheres that a face cuts are left out."


class StackView:
    """The page lays out `tools`, `views` and `foot`. `clicked` gets a point (z, y, x) in µm."""

    def __init__(self, results: ResultsControl, clicked: Callable[[np.ndarray], object]) -> None:
        self._results = results
        self._state = ResultsState()
        self._distances: dict[Colouring, np.ndarray] = {}
        self._magnified_for: tuple = ()
        self._shares: np.ndarray | None = None
        self.slices = SlicesView(clicked, self._show_plane)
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
        self.overlay = check_box("Spheres", lambda _: self._redraw(), checked=True)
        self.overlay.setToolTip("Key: S")
        self.colouring = Choice({each.value: each for each in Colouring}, lambda _: self._redraw())
        self.colouring.setMinimumContentsLength(9)
        self.colouring.setToolTip("The last step is from the stack before, and the displacement from the first.")
        self.magnification = Number("×", 1, 10_000, 0, 10, lambda _: self._redraw())
        self.sliders = ViewSliders(self.slices.to_plane, self._to_stack, self._redraw)
        self.key = Label(colour=theme.DIM, wrap=True)
        self.scale = ColourKey(COLOURS)
        spheres = self.overlay, "by", self.colouring, " Ellipses", self.magnification
        self.tools = row(*self.layers.values(), self.in_3d, None, *spheres, spacing=4)
        self.foot = column(self.sliders, row(self.key, self.scale, grow=self.key), spacing=2)
        self._redraw()

    def show_state(self, state: ResultsState, distances: dict[Colouring, np.ndarray]) -> None:
        """`distances` are how far the spheres of its review have moved, as far as that is known."""
        before = self._state
        changed = state.review is not before.review or state.layer is not before.layer
        changed |= state.particle is not before.particle or distances is not self._distances
        changed |= state.companions != before.companions
        self._state = state
        self._distances = distances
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

    def _draw_solid(self) -> None:
        if not ((review := self._state.review) and self.in_3d.isChecked()):
            return
        if tints := self._tints():
            colours = np.repeat([TINTS[tint] for tint in tints.values()], [len(each.table) for each in tints], axis=0)
        else:
            shares = self._shares
            if shares is None or np.isnan(shares).all():  # by depth, for want of anything else
                shares = review.spheres.centres[:, 0] / review.size_um[0]
            colours = COLOURS.getLookupTable(nPts=64)[(63 * np.nan_to_num(shares).clip(0, 1)).astype(int), :3]
            colours[np.isnan(shares)] = 130
        self._results.draw_solid([review, *self._state.companions], colours, self.solid.size_px, self.solid.wanted)

    def _tints(self) -> dict[Review, str]:
        """Of the review on show and then its companions; empty if it has none."""
        state = self._state
        if not (state.review and state.companions):
            return {}
        by_channel = tints_of(list(dict.fromkeys(stack.channel for stack in state.stacks)))
        return {each: by_channel[each.stack.channel] for each in (state.review, *state.companions)}

    def _redraw(self) -> None:
        state = self._state
        review = state.review
        colouring = self.colouring.value()
        scale = (
            (review.colour_scale(colouring) or ColourScale.of_distances(self._distances.get(colouring)))
            if review
            else None
        )
        tints = self._tints()
        self.colouring.setEnabled(not tints)
        self.scale.setVisible(bool(scale) and self.overlay.isChecked() and not tints)
        self.views.setCurrentWidget(self.solid if self.in_3d.isChecked() else self.slices)
        self.sliders.setVisible(bool(review))
        if not review:
            self.slices.show_look(None)
            self.key.say("")
            return
        self._shares = None
        if self.overlay.isChecked():
            self._shares = scale.shares if scale else np.full(len(review.table), np.nan)
        if scale:
            self.scale.say(*map(SCALE_WORDS[colouring], (scale.low, scale.high)))
        magnification = self._magnification(review)
        levels = self.sliders.levels(review.levels(state.layer))
        picked = state.particle.row if state.particle else None
        self._draw_solid()
        others = [
            Look(each, Layer.RAW, self.sliders.levels(each.levels(Layer.RAW)), self._shares, magnification, None, tint)
            for each, tint in list(tints.items())[1:]
        ]
        self.slices.show_look(
            Look(review, state.layer, levels, self._shares, magnification, picked, tints.get(review), tuple(others))
        )
        key = [IN_3D] if self.in_3d.isChecked() else self._key(review, magnification)
        unlinked = self._shares is not None and np.isnan(self._shares).any()
        if tints:
            key.insert(0, " ".join(f"In {tint}: channel {each.stack.channel}." for each, tint in tints.items()))
        elif unlinked and colouring in (Colouring.STEP, Colouring.DISPLACEMENT):
            key.append("Grey: not linked.")
        self.key.say(" ".join(key))

    def _key(self, review: Review, magnification: float) -> list[str]:
        key = []
        if self.magnification.isEnabled():
            key.append(f"Ellipses: 68.3 % error, magnified {magnification:g} times.")
        if len(review.doubtful.radii):
            key.append("Cross: rogue or overlapping.")
        if len(review.missed.radii):
            key.append("Magenta: likely missed.")
        return key

    def _magnification(self, review: Review) -> float:
        """One that suits a session's first result stays, so that its stacks can be compared."""
        known = bool(np.isfinite(review.spheres.errors).any())
        self.magnification.setEnabled(known)
        if known and self._magnified_for != (self._state.path,):
            self._magnified_for = (self._state.path,)
            self.magnification.display(review.spheres.fitting_magnification)
        return self.magnification.value()
