"""A picture of the spheres where they were found (§5.1), drawn without a graphics card."""

import numpy as np

from acqlive_analysis.kernels.threads import kernel


def reconstruct(
    centres: np.ndarray,
    radii: np.ndarray,
    colours: np.ndarray,
    size_px: int,
    turn_deg: float = 30,
    tilt_deg: float = 55,
) -> np.ndarray:
    """An RGBA image, with the shallow end on top. `colours` are (sphere, 3), from 0 to 255.

    At no tilt the view is down the z axis, as in an xy slice; at 90° it is from the side.
    """
    image = np.zeros((size_px, size_px, 4), np.uint8)
    if not len(centres):
        return image
    turn, tilt = np.radians([turn_deg, tilt_deg])
    about_z = np.array([[1, 0, 0], [0, np.cos(turn), np.sin(turn)], [0, -np.sin(turn), np.cos(turn)]])
    about_x = np.array([[np.cos(tilt), -np.sin(tilt), 0], [np.sin(tilt), np.cos(tilt), 0], [0, 0, 1]])
    offsets = centres - (centres.min(axis=0) + centres.max(axis=0)) / 2
    scale = size_px / 2 / (np.linalg.norm(offsets, axis=1) + radii).max()  # the same from every side
    seen = np.einsum("ij,nj->ni", about_x @ about_z, offsets) * scale + size_px / 2
    order = np.argsort(seen[:, 0])  # the nearest first, which spares shading what they hide
    _draw(image, np.full(image.shape[:2], np.inf), seen[order], radii[order] * scale, colours[order].astype(float))
    return image


@kernel
def _draw(image: np.ndarray, nearest: np.ndarray, centres: np.ndarray, radii: np.ndarray, colours: np.ndarray) -> None:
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
                    light = (0.2 + 0.8 * max(0.77 * w - 0.45 * u - 0.45 * v, 0)) * (1 - 0.45 * away / size)
                    for channel in range(3):
                        image[y, x, channel] = min(1.2 * light, 1.0) * colours[i, channel]
                    image[y, x, 3] = 255
