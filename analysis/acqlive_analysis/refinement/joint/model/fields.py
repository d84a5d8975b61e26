"""The smooth parts of the model: the background and the illumination.

Both are held at lateral nodes about a diameter apart, for every plane, and are linear between nodes.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import map_coordinates

from acqlive_analysis.refinement.joint.kernels.voxel_passes import between_nodes
from acqlive_analysis.refinement.joint.model.psf import hats

NODE_SPACING = 1.3  # diameters: each node then has a sphere's worth of voxels in every plane


@dataclass(frozen=True)
class Fields:
    background: np.ndarray
    """(node y, node x, plane), in grey levels. It may change abruptly with depth, as at a cover slip."""
    illumination: np.ndarray
    """The grey level of solid dye at unit brightness, likewise."""
    flicker: np.ndarray
    """The factor in the illumination that changes from one plane to the next."""
    shape: tuple[int, ...]
    voxel: np.ndarray
    diameter: float

    @classmethod
    def flat(cls, shape: tuple[int, ...], voxel: np.ndarray, diameter: float) -> "Fields":
        nodes = np.maximum(np.rint(voxel[1:] * shape[1:] / (NODE_SPACING * diameter)).astype(int), 2) + 1
        return cls(np.zeros((*nodes, shape[0])), np.ones((*nodes, shape[0])), np.ones(shape[0]), shape, voxel, diameter)

    def levels_at(self, pixel: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The background and the steady illumination in each plane, at a pixel (y, x)."""
        y, x = np.reshape(pixel, (2, 1))
        return self.in_columns(self.background, y, x)[0], self.in_columns(self.steady, y, x)[0]

    def with_levels(self, background: np.ndarray, illumination: np.ndarray, at: ArrayLike = (0, 0)) -> "Fields":
        """With these levels `at` a pixel. They change across the field as before."""
        background_now, illumination_now = self.levels_at(at)
        return replace(
            self,
            background=self.background - background_now + background,
            illumination=self.illumination / illumination_now * illumination,
        )

    def even_as_at(self, pixel: ArrayLike) -> "Fields":
        """With the levels of this pixel all over the field."""
        return Fields.flat(self.shape, self.voxel, self.diameter).with_levels(*self.levels_at(pixel))

    def like(self, other: "Fields", flicker: np.ndarray) -> "Fields":
        """On these nodes: the background and the steady illumination of a field of about this size."""
        *nodes, planes = self.background.shape
        y, x = (np.indices(nodes).reshape(2, -1).T * np.subtract(other.shape[1:], 1) / np.subtract(nodes, 1)).T
        background, steady = (
            other.in_columns(field, y, x).reshape(*nodes, planes) for field in (other.background, other.steady)
        )
        return replace(self, background=background, illumination=steady * flicker, flicker=flicker)

    @property
    def size_um(self) -> np.ndarray:
        return (np.array(self.shape) - 1) * self.voxel

    def in_columns(self, field: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """A field in the columns at pixels (y, x), as (column, plane)."""
        down, right = (
            pixel / (size - 1) * (nodes - 1)
            for pixel, size, nodes in zip((y, x), self.shape[1:], field.shape, strict=False)
        )
        return between_nodes(np.ascontiguousarray(field, float), down, right)

    def at(self, field: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """A field at points (z, y, x) in µm; constant beyond the faces."""
        position = (centres / self.size_um)[:, [1, 2, 0]] * (np.array(field.shape) - 1)
        return map_coordinates(field, position.T, order=1, mode="nearest")

    def image(self, field: np.ndarray) -> np.ndarray:
        """A field at every voxel, as (z, y, x)."""
        down, right = (
            hats(np.linspace(0, 1, size), nodes).astype(np.float32)
            for size, nodes in zip(self.shape[1:], field.shape, strict=False)
        )
        return down @ np.moveaxis(field, 2, 0).astype(np.float32) @ right.T

    def parabolas(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The terms (column, term) of a plane's own background, at pixels (y, x)."""
        down, right = (2 * pixel / size - 1 for pixel, size in zip((y, x), self.shape[1:], strict=True))
        most_down, most_right = self.degrees
        powers = product(range(most_down + 1), range(most_right + 1))
        return np.column_stack([down**i * right**j for i, j in powers if i + j <= 2])

    @property
    def degrees(self) -> list[int]:
        """Of the background along y and x. A narrow field has too few spheres to tell it from their light."""
        return np.clip(self.size_um[1:] / self.diameter / 3, 1, 3).astype(int).tolist()

    @property
    def steady(self) -> np.ndarray:
        """The illumination without its flicker."""
        return self.illumination / self.flicker
