"""One particle: its coordinates, its error ellipsoid, and χ² and the probability around it."""

import math

import numpy as np
import pyqtgraph as pg

from acqlive.gui.widgets import theme
from acqlive.gui.widgets.amounts import NONE, nanometres
from acqlive.gui.widgets.inputs import Choice
from acqlive.gui.widgets.layout import Figures, Label, SidePanel, box, column
from acqlive.gui.widgets.plots import Plot, legend
from acqlive.results.review import Particle
from acqlive_analysis.settings import ONE_SIGMA

DISTANCE = "Distance from the fitted centre (nm)"
SEMI_AXES = ("Longest", "Middle", "Shortest")
CONFIDENCE = "The confidence is the probability that the true centre is closer than this distance, so it starts at 0."
OWN = f"{CONFIDENCE} The dashed lines mark one standard deviation."
PAPER = f"{CONFIDENCE} This older estimate ignores the neighbours, and its bound (dashed) is far too wide."


class ParticlePanel(SidePanel):
    def __init__(self) -> None:
        super().__init__()
        self.figures = Figures(("x", "y", "z", "Radius", "Species", "Reduced χ²", "Flags"))
        self.ellipsoid = Figures(SEMI_AXES)
        self._box = box("", self.figures)
        self._particle: Particle | None = None
        self.source = Choice(
            {"Covariance of this fit": False, "Estimate of Jenkins & Egelhaaf (2008)": True}, lambda _: self._draw()
        )
        self.caveat = Label(colour=theme.DIM, wrap=True)
        self._chi2_plot = chi2 = Plot("", "χ²", 70, x_name=DISTANCE)
        self.confidence_plot = probability = Plot(DISTANCE, "Confidence (%)")
        probability.setYRange(0, 100, padding=0.04)
        legend(probability, columns=1, corner=(-2, -1))
        self.chi2, self.probability = (
            {axis: widget.plot(pen=pg.mkPen(colour, width=2), name=axis) for axis, colour in theme.AXES.items()}
            for widget in (chi2, probability)
        )
        self._bound = chi2.addLine(y=1, pen=pg.mkPen(theme.DIM, dash=[4, 4]))
        probability.addLine(y=100 * ONE_SIGMA, pen=pg.mkPen(theme.DIM, dash=[4, 4]))
        cuts = box("Uncertainty along each axis", column(self.source, chi2, probability, self.caveat, spacing=1))
        layout = column(self._box, box("Semi-axes of the 68.3 % ellipsoid", self.ellipsoid), cuts, grow=cuts, spacing=3)
        self.fill(layout)
        self.show_particle(None)

    def show_particle(self, particle: Particle | None) -> None:
        self._box.setTitle(f"Row {particle.row} of the table" if particle else "Click a particle in the slices")
        self.figures.clear()
        self.ellipsoid.clear()
        self._particle = particle
        self._draw()
        if not particle:
            return
        values = particle.values
        for axis in "xyz":
            self.figures.say(axis, _with_error(values[axis], math.sqrt(values[f"cov_{axis}{axis}"])))
        self.figures.say("Radius", _with_error(values["radius"], values["radius_error"]))
        species = f"{values['species']}"
        if values["hard_radius"] > np.nan_to_num(values["radius"]):
            species += f", hard radius {values['hard_radius']:.3f} µm"
        self.figures.say("Species", species)
        self.figures.say("Reduced χ²", f"{values['chi2']:.2f}" if np.isfinite(values["chi2"]) else NONE)
        self.figures.say(
            "Flags", values["flags"].replace("+", ", ") or "none", theme.MILD if values["flags"] else theme.TEXT
        )
        lengths = particle.ellipsoid.semi_axes[0]
        directions = particle.ellipsoid.directions[0].T
        for name, length, direction in zip(SEMI_AXES, lengths, directions, strict=True):
            if np.isfinite(length):
                nearest = int(np.abs(direction).argmax())
                tilt = np.degrees(np.arccos(min(abs(direction[nearest]), 1)))
                self.ellipsoid.say(name, f"{nanometres(length)}, at {tilt:.0f}° to {'zyx'[nearest]}")

    def _draw(self) -> None:
        """A method that gives no covariance has only the paper's curves."""
        particle = self._particle
        of_paper = self.source.value() or bool(particle and not particle.own_cuts)
        self.source.setEnabled(bool(particle and particle.own_cuts))
        self.caveat.say(PAPER if of_paper else OWN)
        self._chi2_plot.setLabel("left", "χ² / min χ²" if of_paper else "Δχ²")
        self._bound.setValue(2 if of_paper else 1)
        for widget in (self._chi2_plot, self.confidence_plot):
            widget.zoom.reset_zoom()
        for curve in (*self.chi2.values(), *self.probability.values()):
            curve.setData([], [])
        if particle:
            for axis, (coordinates, chi2, probability) in (particle.cuts if of_paper else particle.own_cuts).items():
                offsets_nm = 1e3 * (coordinates - particle.values[axis])
                self.chi2[axis].setData(offsets_nm, chi2)
                self.probability[axis].setData(offsets_nm, 100 * probability)


def _with_error(length_um: float, error_um: float) -> str:
    if not math.isfinite(length_um):
        return NONE
    text = f"{length_um:.4f} µm"
    return f"{text}  ± {nanometres(error_um)}" if math.isfinite(error_um) else text
