"""Where each column of voxels lies from a sphere's axis.

That takes a root and a division. They are worked out for all of a sphere's columns first, several at a time, so that
the loops over its voxels do not have to wait for them.
"""

from typing import NamedTuple

import numpy as np

from acqlive_analysis.kernels.boxes import span
from acqlive_analysis.kernels.declaring import inlined
from acqlive_analysis.refinement.joint.kernels.templates import Templates


class Footprint(NamedTuple):
    """One entry for each column. All but the first are as `locate_column` gives them."""

    starts: np.ndarray
    """The column's flat position in an image that is stored (y, x, z)."""
    rows: np.ndarray
    shares: np.ndarray
    to_y: np.ndarray
    to_x: np.ndarray


@inlined
def new_footprint(templates: Templates) -> Footprint:
    """Room for the widest sphere."""
    width = 2 * templates.table.shape[3] * templates.rho_step
    most = int(width / templates.voxel[1] + 2) * int(width / templates.voxel[2] + 2)
    shares, to_y, to_x = np.empty(most, np.float32), np.empty(most, np.float32), np.empty(most, np.float32)
    return Footprint(np.empty(most, np.int64), np.empty(most, np.int32), shares, to_y, to_x)


@inlined
def lay_footprint(
    footprint: Footprint, image: np.ndarray, templates: Templates, cy: float, cx: float, lateral: float
) -> int:
    """Fill it with the image's columns that lie within `lateral` of the axis, and return their number."""
    voxel = templates.voxel
    height, width, length = image.shape
    count = 0
    for y in range(*span(cy / voxel[1], lateral / voxel[1], height)):
        for x in range(*chord(cy, cx, lateral, y, voxel, width)):
            put_column(footprint, count, (y * width + x) * length, y * voxel[1] - cy, x * voxel[2] - cx)
            count += 1
    locate_columns(footprint, count, templates.rho_step)
    return count


@inlined
def put_column(footprint: Footprint, number: int, start: int, dy: float, dx: float) -> None:
    """One at (dy, dx) from the axis. `locate_columns` has to follow."""
    n = np.uint64(number)  # unsigned, it needs no test for an index from the end
    footprint.starts[n] = start
    footprint.to_y[n] = dy
    footprint.to_x[n] = dx


@inlined
def locate_columns(footprint: Footprint, count: int, rho_step: float) -> None:
    _, rows, shares, to_y, to_x = footprint
    for n in range(count):
        rows[n], shares[n], to_y[n], to_x[n] = locate_column(to_y[n], to_x[n], rho_step)


@inlined
def chord(
    cy: float, cx: float, lateral: float, y: int, voxel: tuple[float, float, float], size: int
) -> tuple[int, int]:
    """The columns of row `y` that lie within `lateral` of a sphere's axis."""
    left = lateral * lateral - (y * voxel[1] - cy) ** 2
    return span(cx / voxel[2], np.sqrt(left) / voxel[2], size) if left > 0 else (0, 0)


@inlined
def locate_column(dy: float, dx: float, rho_step: float) -> tuple[int, float, float, float]:
    """For a column at (dy, dx) from the axis: the profile's row, the share of the next row, and how a difference
    between the two becomes the slope by the sphere's y and x."""
    rho = np.sqrt(np.float32(dy * dy + dx * dx)) + np.float32(1e-9)
    rows = rho * np.float32(1 / rho_step)
    row, scale = int(rows), np.float32(-1 / rho_step) / rho
    return row, rows - np.float32(row), np.float32(dy) * scale, np.float32(dx) * scale
