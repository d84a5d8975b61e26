"""The simulated test slide. Its patterns run through a thick, dyed glass, and so are in focus at any depth."""

from functools import lru_cache

import numpy as np
from scipy.special import erf

from acqlive_devices.sim.scanner import places_of
from acqlive_devices.sim.simulation import Simulation

NO_SLIDE = "None"
GAP = "Gap"
TARGETS = (NO_SLIDE, "Grid", "Dots", "Grating", GAP)
BLUR_UM = 0.15


@lru_cache(maxsize=1)
def pattern(simulation: Simulation, target: str, period_um: float, rotation_deg: float) -> np.ndarray:
    """Its light, as a share of solid dye's."""
    places = places_of(simulation, np.moveaxis(np.indices(simulation.pixels), 0, -1))
    turn = np.radians(rotation_deg)
    blur = np.hypot(BLUR_UM, 0.4 * simulation.pitch_um)
    along = places @ np.array([[-np.sin(turn), np.cos(turn)], [np.cos(turn), np.sin(turn)]]).T
    u, v = np.moveaxis((along + 0.2 * period_um) % period_um - period_um / 2, -1, 0)

    def within(distance: np.ndarray, reach: float) -> np.ndarray:
        return (erf((reach - distance) / (blur * 2**0.5)) + erf((reach + distance) / (blur * 2**0.5))) / 2

    lines = within(u, 0.08 * period_um)
    if target == "Grid":
        lines = np.maximum(lines, within(v, 0.08 * period_um))
    return (0.05 + 0.85 * (within(np.hypot(u, v), 0.15 * period_um) if target == "Dots" else lines)).astype(np.float32)
