"""What poor optics and electronics do to a plane. Lengths are µm."""

from collections.abc import Callable

import numpy as np

from acqlive_devices.sim.simulation import Simulation

Imager = Callable[[np.ndarray], np.ndarray]
"""The plane (y, x) that shows the spheres displaced by (z, y, x)."""

LOPSIDED_PLACES = np.array([[-3, -0.6, -1.1], [0, -0.4, 0.6], [3, 1.0, 0.5]])  # on a bent and slanting line
SOFT_PLACES = np.array([[2.5, 1, 1], [2.5, -1, -1], [-2.5, 1, -1], [-2.5, -1, 1]])  # a tetrahedron, long along z
STRIPES_PERIOD_PX = 17.0
STRIPES_CENTRE = (-9.0, 2.5)  # (y, x) in fields: the bands are arcs around the disc's axis
DISC_TURNS_S = 83.1


def through_poor_optics(simulation: Simulation, image: Imager) -> np.ndarray:
    """A PSF that is spread over several places gives the mean of the planes that each of them would."""

    def in_line(shift: np.ndarray) -> np.ndarray:
        if not simulation.line_shift_px:
            return image(shift)
        half = np.array([0, 0, simulation.line_shift_px / 2 * simulation.true_pitch_um[1]])
        plane = image(shift - half)
        plane[1::2] = image(shift + half)[1::2]
        return plane

    def lopsided(shift: np.ndarray) -> np.ndarray:
        if not simulation.lopsided_um:
            return in_line(shift)
        return np.mean([in_line(shift + simulation.lopsided_um * place) for place in LOPSIDED_PLACES], axis=0)

    plane = lopsided(np.zeros(3))
    if simulation.soft_corners_um:
        soft = np.mean([lopsided(simulation.soft_corners_um * place) for place in SOFT_PLACES], axis=0)
        y, x = (np.linspace(-1, 1, size, dtype=np.float32) for size in plane.shape)
        plane += (soft - plane) * (y[:, None] ** 2 + x**2) / 2
    return plane


def striped(simulation: Simulation, light: np.ndarray, seconds: float) -> np.ndarray:
    """By a spinning disc whose turns do not fit the exposure."""
    if not simulation.stripes:
        return light
    y, x = (
        np.arange(size) - centre * max(light.shape) for size, centre in zip(light.shape, STRIPES_CENTRE, strict=True)
    )
    periods = np.hypot(y[:, None], x) / STRIPES_PERIOD_PX + DISC_TURNS_S * seconds
    return light * (1 + simulation.stripes * np.cos(2 * np.pi * periods))


def smeared(simulation: Simulation, level: np.ndarray) -> np.ndarray:
    """By an amplifier that is too slow for the pixel clock."""
    if not simulation.smear:
        return level
    pixels = np.arange(level.shape[1])
    since = np.subtract.outer(pixels, pixels)
    response = np.tril(simulation.smear ** np.abs(since))
    return (level @ (response / response.sum(axis=1, keepdims=True)).T).astype(np.float32)
