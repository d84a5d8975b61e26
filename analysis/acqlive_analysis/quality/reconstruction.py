"""A picture of the spheres where they were found (§5.1), drawn without a graphics card."""

from dataclasses import dataclass
from typing import Annotated

import numba
import numpy as np

from acqlive_analysis.kernels.declaring import Doubles1D, Doubles2D, kernel

Picture = Annotated[np.ndarray, numba.uint8[:, :, ::1]]


@dataclass(frozen=True)
class Viewpoint:
    """At no tilt the view is down the z axis, as in an xy slice; at 90° it is from the side."""

    turn_deg: float = 30
    tilt_deg: float = 55
    zoom: float = 1

    @property
    def rotation(self) -> np.ndarray:
        """From (z, y, x) to away, down and across the picture."""
        turn, tilt = np.radians([self.turn_deg, self.tilt_deg])
        about_z = np.array([[1, 0, 0], [0, np.cos(turn), np.sin(turn)], [0, -np.sin(turn), np.cos(turn)]])
        about_x = np.array([[np.cos(tilt), -np.sin(tilt), 0], [np.sin(tilt), np.cos(tilt), 0], [0, 0, 1]])
        return about_x @ about_z


def width_um(centres: np.ndarray, radii: np.ndarray) -> float:
    """Of the picture of these spheres, unzoomed. It is the same from every side."""
    return 2 * float((np.linalg.norm(_offsets(centres), axis=1) + radii).max())


def _offsets(centres: np.ndarray) -> np.ndarray:
    return centres - (centres.min(axis=0) + centres.max(axis=0)) / 2


def reconstruct(
    centres: np.ndarray, radii: np.ndarray, colours: np.ndarray, size_px: int, viewpoint: Viewpoint | None = None
) -> np.ndarray:
    """An RGBA image, with the shallow end on top. `colours` are (sphere, 3), from 0 to 255."""
    viewpoint = viewpoint or Viewpoint()
    image = np.zeros((size_px, size_px, 4), np.uint8)
    if not len(centres):
        return image
    scale = viewpoint.zoom * size_px / width_um(centres, radii)
    seen = np.einsum("ij,nj->ni", viewpoint.rotation, _offsets(centres)) * scale + size_px / 2
    order = np.argsort(seen[:, 0])  # the nearest first, which spares shading what they hide
    _draw(image, np.full(image.shape[:2], np.inf), seen[order], radii[order] * scale, colours[order].astype(float))
    return image


@kernel
def _draw(image: Picture, nearest: Doubles2D, centres: Doubles2D, radii: Doubles1D, colours: Doubles2D) -> None:
    size = len(image)
    for i in range(len(radii)):
        away, down, across, radius = centres[i, 0], centres[i, 1], centres[i, 2], max(radii[i], 0.75)
        for y in range(max(int(down - radius), 0), min(int(down + radius) + 1, size)):
            for x in range(max(int(across - radius), 0), min(int(across + radius) + 1, size)):
                v, u = (y + 0.5 - down) / radius, (x + 0.5 - across) / radius
                if u * u + v * v >= 1 or away - radius >= nearest[y, x]:
                    continue
                w = np.sqrt(1 - u * u - v * v)
                if away - radius * w < nearest[y, x]:
                    nearest[y, x] = away - radius * w
                    haze = 0.45 * min(max(away / size, 0), 1)
                    light = (0.2 + 0.8 * max(0.77 * w - 0.45 * u - 0.45 * v, 0)) * (1 - haze)
                    for channel in range(3):
                        image[y, x, channel] = min(1.2 * light, 1.0) * colours[i, channel]
                    image[y, x, 3] = 255
