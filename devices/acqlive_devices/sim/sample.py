"""The simulated sample: spheres that diffuse and dye that fades."""

import math

import numpy as np

from acqlive_devices.sim.optics import LATERAL_REACH_UM
from acqlive_devices.sim.packing import CLUSTER, NUCLEUS_CAGE, arrange, nucleus_sites, separate
from acqlive_devices.sim.simulation import Simulation

DYE_SPREAD = 0.05  # between spheres
FOCAL_ZONE_UM = 1.0
LONGEST_STEP = 0.025  # diameters along each axis; longer steps are divided, so that collisions are not missed


class Sample:
    """Hard spheres on a cover slip. `centres` are (depth, y, x) in µm, from the first pixel at the slip."""

    def __init__(self, simulation: Simulation, rng: np.random.Generator) -> None:
        self._simulation = simulation
        self._rng = rng
        # The box wraps round out of sight of the camera.
        margin = simulation.largest_um + LATERAL_REACH_UM
        self._corner = np.array([0, -margin, -margin])
        field = np.multiply(simulation.pixels, simulation.true_pitch_um) * (1 + abs(simulation.barrel))
        self._box = np.array([simulation.depth_um, *np.maximum(field + 2 * margin, simulation.width_um or 0)])
        centres, self.radii, self.species = arrange(simulation, self._box, rng, self._corner)
        self.centres = centres + self._corner
        self._sites = nucleus_sites(simulation)
        self.dyed_radii = self.radii * simulation.dyed_fraction
        self.dye = 1 + DYE_SPREAD * rng.standard_normal(len(self.radii))
        if simulation.other_dyes:
            self.dye *= np.array([1, *simulation.other_dyes])[self.species]
        self.solvent_dye = 1.0

    def has_colour(self, colour: str) -> np.ndarray:
        """For each sphere, whether it shows in that channel."""
        colours = np.array(self._simulation.colours)
        return colours[self.species] == colour if colours.size else np.ones(len(self.species), bool)

    def displaced(self, by: np.ndarray) -> np.ndarray:
        """The centres, moved by (z, y, x). What leaves the box at one side comes in at the other."""
        if not by.any():
            return self.centres
        centres = self.centres + by
        centres[:, 1:] = (centres - self._corner)[:, 1:] % self._box[1:] + self._corner[1:]
        return centres

    def diffuse(self, seconds: float) -> None:
        """A Brownian step."""
        if self._simulation.diffusion_um2_s:
            self._step(np.sqrt(2 * self._simulation.diffusion_um2_s * seconds))
        if diffusion := self._simulation.cluster_diffusion_um2_s:  # it passes through the other spheres
            self.centres[:CLUSTER] += self._rng.normal(0, np.sqrt(2 * diffusion * seconds), 3)

    def diffuse_between_stacks(self) -> None:
        """The motion while the shutter was closed."""
        step_um = self._simulation.step_between_stacks_um
        parts = math.ceil((step_um / (LONGEST_STEP * self._simulation.diameter_um)) ** 2)
        for _ in range(parts):
            self._step(step_um / np.sqrt(parts))

    def _step(self, rms_um: float) -> None:
        """Along each axis. The spheres of a crystallite move in harmonic wells about their sites."""
        steps = self._rng.normal(0, rms_um, self.centres.shape)
        if held := len(self._sites):
            cage_um = NUCLEUS_CAGE * self._simulation.diameter_um
            kept = np.exp(-0.5 * (rms_um / cage_um) ** 2)
            steps[:held] *= cage_um * np.sqrt(1 - kept**2) / rms_um
            steps[:held] += (1 - kept) * (self._sites - self.centres[:held])
        self.move(steps)

    def move(self, steps: np.ndarray) -> None:
        """Each sphere by its own (z, y, x), with the collisions that this causes undone."""
        if steps.any():
            self.centres = separate(self.centres - self._corner + steps, self.radii, self._box) + self._corner

    def bleach(self, focus_um: float, full_power_s: float, colour: str = "") -> None:
        """Fade the dye of that colour by one frame's dose.

        All the light of a scanned frame crosses every plane, so every depth fades. The focal zone, where
        the light is most intense, fades twice as fast. Dye in the solvent mixes, and fades evenly.
        """
        dose = self._simulation.bleaching_per_s * full_power_s
        depth = self.centres[:, 0]
        arriving = np.exp(-depth / (2 * self._simulation.attenuation_um))  # half the loss is on the way in
        arriving *= self.has_colour(colour)
        self.dye *= np.exp(-dose * arriving * (1 + np.exp(-0.5 * ((depth - focus_um) / FOCAL_ZONE_UM) ** 2)))
        self.solvent_dye *= np.exp(-dose)
