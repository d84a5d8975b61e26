"""A picture of the spheres where they were found (§5.1), drawn without a graphics card."""

from dataclasses import dataclass
from itertools import combinations, product
from typing import Annotated

import numba
import numpy as np
from numpy.typing import ArrayLike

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


class Canvas:
    """A square RGBA picture, with the shallow end on top. What is nearer hides what is further.

    Places are (z, y, x) in µm, and colours are RGB from 0 to 255. A `cut` is an axis and a place along it: all that
    lies before that plane is taken away from the bodies.
    """

    def __init__(
        self,
        middle: np.ndarray,
        width_um: float,
        size_px: int,
        viewpoint: Viewpoint,
        cut: tuple[int, float] | None = None,
    ) -> None:
        self.image = np.zeros((size_px, size_px, 4), np.uint8)
        self.width_um = width_um / viewpoint.zoom
        self._nearest = np.full((size_px, size_px), np.inf)
        self._middle = middle
        self._rotation = viewpoint.rotation
        self._px_per_um = size_px / self.width_um
        self._plane = np.array([1, 0, 0, -np.inf])  # its normal, which points away from the eye, and its height on that
        if cut:
            axis, place = cut
            normal = self._rotation[:, axis] * (1 if self._rotation[0, axis] >= 0 else -1)
            self._plane = np.append(normal, normal @ self._seen(np.full(3, place)))

    def spheres(self, centres: np.ndarray, radii: np.ndarray, colours: np.ndarray) -> None:
        self.ellipsoids(centres, radii[:, None, None] ** 2 * np.eye(3), colours)

    def ellipsoids(self, centres: np.ndarray, shapes: np.ndarray, colours: np.ndarray) -> None:
        """The eigenvalues of each of the `shapes` are its squared semi-axes. None is drawn smaller than a pixel."""
        seen = self._seen(centres)
        order = np.argsort(seen[:, 0])  # the nearest first, which spares shading what they hide
        shapes = self._px_per_um**2 * self._rotation @ shapes[order] @ self._rotation.T + 0.5 * np.eye(3)
        reaches = np.sqrt(np.einsum("nii->ni", shapes))
        bodies = np.hstack([seen[order], reaches, np.linalg.inv(shapes).reshape(-1, 9), colours[order]])
        _draw(self.image, self._nearest, np.ascontiguousarray(bodies), self._plane)

    def lines(self, starts: np.ndarray, ends: np.ndarray, colours: ArrayLike) -> None:
        """One pixel wide."""
        first, last = self._seen(starts), self._seen(ends)
        counts = np.abs(last - first)[:, 1:].max(axis=1, initial=0).astype(int) + 2
        line = np.repeat(np.arange(len(counts)), counts)
        along = (np.arange(len(line)) - (np.cumsum(counts) - counts)[line]) / (counts - 1)[line]
        points = first[line] + along[:, None] * (last - first)[line]
        inside = np.flatnonzero(((points[:, 1:] >= 0) & (points[:, 1:] < len(self.image))).all(axis=1))
        y, x = points[inside, 1:].astype(int).T
        np.minimum.at(self._nearest, (y, x), points[inside, 0])
        front = points[inside, 0] <= self._nearest[y, x]
        self.image[y[front], x[front], :3] = np.broadcast_to(colours, first.shape)[line[inside[front]]]
        self.image[y[front], x[front], 3] = 255

    def edges(self, box: np.ndarray, colour: ArrayLike) -> None:
        corners = np.array(list(product(*box.T)))
        pairs = [(one, other) for one, other in combinations(range(8), 2) if (one ^ other).bit_count() == 1]
        starts, ends = corners[np.transpose(pairs)]
        self.lines(starts, ends, colour)

    def is_cut_away(self, places: np.ndarray) -> np.ndarray:
        return self._seen(places) @ self._plane[:3] < self._plane[3]

    def _seen(self, places: np.ndarray) -> np.ndarray:
        """Away, down and across, in pixels."""
        return np.einsum("ij,...j->...i", self._rotation, places - self._middle) * self._px_per_um + len(self.image) / 2


def reconstruct(
    centres: np.ndarray, radii: np.ndarray, colours: np.ndarray, size_px: int, viewpoint: Viewpoint | None = None
) -> np.ndarray:
    """An RGBA image of at least one sphere."""
    middle = (centres.min(axis=0) + centres.max(axis=0)) / 2
    width_um = 2 * float((np.linalg.norm(centres - middle, axis=1) + radii).max())  # the same from every side
    canvas = Canvas(middle, width_um, size_px, viewpoint or Viewpoint())
    canvas.spheres(centres, radii, colours)
    return canvas.image


@kernel
def _draw(image: Picture, nearest: Doubles2D, bodies: Doubles2D, plane: Doubles1D) -> None:
    """Each body has its centre, its reach along each axis, the matrix Q of its surface dᵀQ d = 1, and its colour."""
    size = len(image)
    for body in bodies:
        away, down, across = body[0], body[1], body[2]
        for y in range(max(int(down - body[4]), 0), min(int(down + body[4]) + 1, size)):
            for x in range(max(int(across - body[5]), 0), min(int(across + body[5]) + 1, size)):
                if away - body[3] >= nearest[y, x]:
                    continue
                v, u = y + 0.5 - down, x + 0.5 - across
                middle = -(body[7] * v + body[8] * u) / body[6]
                half_squared = middle**2 + (1 - body[10] * v * v - 2 * body[11] * u * v - body[14] * u * u) / body[6]
                if half_squared <= 0:
                    continue
                w = middle - np.sqrt(half_squared)
                on_the_plane = (plane[3] - plane[1] * (y + 0.5) - plane[2] * (x + 0.5)) / max(plane[0], 1e-9) - away
                if on_the_plane > 2 * middle - w or away + max(w, on_the_plane) >= nearest[y, x]:
                    continue
                nearest[y, x] = away + max(w, on_the_plane)
                light = 0.85
                if w > on_the_plane:
                    along_w = body[6] * w + body[7] * v + body[8] * u
                    along_v = body[9] * w + body[10] * v + body[11] * u
                    along_u = body[12] * w + body[13] * v + body[14] * u
                    facing = -(0.77 * along_w + 0.45 * along_v + 0.45 * along_u)
                    facing /= np.sqrt(along_w**2 + along_v**2 + along_u**2)
                    haze = 0.45 * min(max(away / size, 0), 1)
                    light = min(1.2 * (0.2 + 0.8 * max(facing, 0)) * (1 - haze), 1.0)
                for channel in range(3):
                    image[y, x, channel] = light * body[15 + channel]
                image[y, x, 3] = 255
