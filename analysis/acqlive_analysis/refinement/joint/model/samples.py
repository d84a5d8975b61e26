"""Parts of the voxels that stand for them all."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from acqlive_analysis.refinement.joint.kernels.one_sphere import X, Y
from acqlive_analysis.refinement.joint.model.model import Model
from acqlive_analysis.refinement.joint.model.start import most_central
from acqlive_analysis.refinement.joint.model.state import State

SAMPLE_VOXELS = 150_000  # they tell a variance to 0.4 %, and a correlation to 0.003

Columns = tuple[np.ndarray, np.ndarray]
"""Pixels (y, x)."""


class Sample(NamedTuple):
    """Some columns of the stack, as (column, plane) in grey levels."""

    grey: np.ndarray
    residual: np.ndarray
    weight: np.ndarray

    @classmethod
    def of(cls, state: State, columns: Columns) -> "Sample":
        fields, voxels = state.model.fields, state.voxels
        light = fields.in_columns(fields.illumination, *columns)
        grey, residual, weight = (
            image[columns][:, : light.shape[1]] for image in (voxels.grey, voxels.residual, voxels.weight)
        )
        return cls(grey, residual * light, weight / light**2)

    @property
    def whitened(self) -> np.ndarray:
        """The residual over its standard deviation."""
        return self.residual * np.sqrt(self.weight)


def columns_near_spheres(model: Model, reach_um: float, voxels: int = SAMPLE_VOXELS) -> Columns:
    """With about this many voxels, no further than `reach_um` from a typical sphere's surface. Always the same draw."""
    stack = model.stack
    rng = np.random.default_rng(0)
    pixels = stack.shape[1] * stack.shape[2]
    count = max(voxels // stack.shape[0], 200)
    drawn = np.array(np.unravel_index(rng.choice(pixels, min(12 * count, pixels), replace=False), stack.shape[1:]))
    reach = model.radius + reach_um
    tree = cKDTree(model.spheres[:, [Y, X]], balanced_tree=False)
    near = np.zeros(0, bool)
    while near.sum() < count and len(near) < drawn.shape[1]:
        points = drawn[:, len(near) :][:, :count].T * stack.voxel[1:]
        near = np.append(near, tree.query(points, distance_upper_bound=reach)[0] < reach)
    chosen = np.argsort(~near, kind="stable")[: max(min(near.sum(), count), 50)]
    y, x = drawn[:, chosen[np.lexsort(drawn[::-1, chosen])]]
    return y, x


def even_columns(model: Model, voxels: int = SAMPLE_VOXELS) -> Columns:
    """On a grid over the whole field, with about this many voxels. None lies in the last row or column."""
    _, height, width = model.stack.shape
    step = int(np.sqrt(model.stack.size / voxels)) + 1
    y, x = np.mgrid[: height - 1 : step, : width - 1 : step]
    return y.ravel(), x.ravel()


def middle_box(model: Model) -> tuple[slice, slice, slice]:
    """Voxels (y, x, z) that lie side by side, in the middle of the spheres."""
    planes, *size = model.stack.shape
    middle = np.rint(most_central(model.spheres[:, [Y, X]]) / model.stack.voxel[1:]).astype(int)
    side = max(int(np.sqrt(SAMPLE_VOXELS / planes)), 24)
    first = np.minimum(middle - side // 2, np.subtract(size, side)).clip(0)
    rows, columns = map(slice, first, np.minimum(first + side, size))
    return rows, columns, slice(planes)
