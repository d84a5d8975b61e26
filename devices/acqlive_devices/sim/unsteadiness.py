"""What moves between one frame and the next: the sample drifts, the table shakes, and spheres rattle in their cages."""

import numpy as np

from acqlive_devices.sim.simulation import Simulation

SHAKE_DECAY_S = 0.012
RATTLE_DECAY_S = 0.04
CAGE_SPREAD = 0.35  # of the logarithm of a cage's size


class Unsteadiness:
    """Displacements are (z, y, x) in µm."""

    def __init__(self, simulation: Simulation, spheres: int, rng: np.random.Generator) -> None:
        self._simulation = simulation
        self._rng = rng
        self.seconds = 0.0
        """The sample's clock, which runs while frames are exposed."""
        cages = rng.lognormal(-(CAGE_SPREAD**2), CAGE_SPREAD, (spheres, 1))  # with a mean square of 1
        self.cages_um = simulation.rattle_um * cages
        """How far each sphere rattles along one axis, as a root mean square."""
        self.shake = np.multiply(simulation.shake_um, rng.standard_normal(3))
        self.rattle = self.cages_um * rng.standard_normal((spheres, 3))

    def drift_at(self, seconds: float) -> np.ndarray:
        return np.array([self._simulation.focus_drift_um_s, *self._simulation.drift_um_s]) * seconds

    @property
    def displacements(self) -> np.ndarray:
        """Of each sphere, now."""
        return self.drift_at(self.seconds) + self.shake + self.rattle

    def advance(self, seconds: float) -> None:
        self.seconds += seconds
        self.shake = self._relaxed(self.shake, np.array(self._simulation.shake_um), seconds / SHAKE_DECAY_S)
        if self._simulation.rattle_um:
            self.rattle = self._relaxed(self.rattle, self.cages_um, seconds / RATTLE_DECAY_S)

    def _relaxed(self, displacement: np.ndarray, size: np.ndarray, decays: float) -> np.ndarray:
        """A step of Brownian motion in a harmonic well."""
        kept = np.exp(-decays)
        return kept * displacement + size * np.sqrt(1 - kept**2) * self._rng.standard_normal(displacement.shape)
