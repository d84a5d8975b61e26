"""One particle: its coordinates, its error ellipsoid, and the paper's χ² and probability around it."""

import math

import numpy as np
import pyqtgraph as pg

from acqlive.gui.widgets import theme
from acqlive.gui.widgets.amounts import NONE, nanometres
from acqlive.gui.widgets.layout import Figures, Label, SidePanel, box, column
from acqlive.gui.widgets.plots import legend, plot
from acqlive.results.review import Particle
from acqlive_analysis.ellipsoid import ONE_SIGMA

AXIS_COLOURS = {"x": theme.ACCENT, "y": theme.GOOD, "z": theme.MILD}
SEMI_AXES = ("Longest", "Middle", "Shortest")
CAVEAT = "From one mean sphere, without neighbours. The paper's bound (dashed) overstates the error."


class ParticlePanel(SidePanel):
    def __init__(self) -> None:
        super().__init__()
        self.figures = Figures(("x", "y", "z", "Radius", "Species", "Reduced χ²", "Flags"))
        self.ellipsoid = Figures(SEMI_AXES)
        self._box = box("", self.figures)
        chi2 = plot("", "χ² / min χ²")
        probability = plot("Distance from the centre (nm)", "Probability (%)")
        probability.setYRange(0, 100, padding=0.04)
        probability.setXLink(chi2)
        chi2.setLimits(yMin=0.5)
        legend(chi2, columns=3, corner=(70, 1))
        self.chi2, self.probability = (
            {axis: widget.plot(pen=pg.mkPen(colour, width=2), name=axis) for axis, colour in AXIS_COLOURS.items()}
            for widget in (chi2, probability)
        )
        for widget, bound in ((chi2, 2), (probability, 100 * ONE_SIGMA)):
            widget.addLine(y=bound, pen=pg.mkPen(theme.DIM, dash=[4, 4]))
        cuts = box("The paper's cuts", column(chi2, probability, Label(CAVEAT, theme.DIM, wrap=True), spacing=1))
        layout = column(self._box, box("Semi-axes of the 68.3 % ellipsoid", self.ellipsoid), cuts, grow=cuts, spacing=3)
        self.fill(layout)
        self.show_particle(None)

    def show_particle(self, particle: Particle | None) -> None:
        self._box.setTitle(f"Row {particle.row} of the table" if particle else "Click a particle in the slices")
        self.figures.clear()
        self.ellipsoid.clear()
        for curve in (*self.chi2.values(), *self.probability.values()):
            curve.setData([], [])
        if not particle:
            return
        values = particle.values
        for axis, (coordinates, chi2, probability) in particle.cuts.items():
            self.figures.say(axis, _with_error(values[axis], math.sqrt(values[f"cov_{axis}{axis}"])))
            self.chi2[axis].setData(1e3 * (coordinates - values[axis]), chi2)
            self.probability[axis].setData(1e3 * (coordinates - values[axis]), 100 * probability)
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


def _with_error(length_um: float, error_um: float) -> str:
    if not math.isfinite(length_um):
        return NONE
    text = f"{length_um:.4f} µm"
    return f"{text}  ± {nanometres(error_um)}" if math.isfinite(error_um) else text
