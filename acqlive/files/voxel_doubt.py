"""Whether a voxel size that the user gives is likely to be a slip."""

from collections.abc import Sequence

import numpy as np

AGREES = 0.01  # a pitch that was calibrated or rounded differs from the file's by less
UNLIKE = 0.1  # pixels are square to better than this, on all but a few scanners


def voxel_doubt(given: np.ndarray, recorded: Sequence[float | None] = (None, None, None)) -> str | None:
    """Both are (z, y, x) in µm. The file may not have `recorded` every axis."""
    own = np.array(recorded, float)
    stated = f"The voxel size {_listed(given)} µm"
    contradicted = np.abs(given / own - 1) > AGREES
    z, y, x = given
    pixels_unlike = abs(x / y - 1) > UNLIKE and abs(z / y - 1) < AGREES and not np.allclose(given, own, rtol=AGREES)
    if pixels_unlike or (contradicted.any() and np.allclose(given[::-1], own, rtol=AGREES)):
        return (
            f"{stated} seems to be in the order x, y, z. acqlive reads it as z, y, x, so you may mean "
            f"{_listed(given[::-1])}."
        )
    if contradicted.any():
        return (
            f"{stated} (z, y, x) is used, but the file records {_listed(own)}. To use the file's voxel size, do not "
            "give a voxel size."
        )
    return None


def _listed(sizes: np.ndarray) -> str:
    return " ".join("?" if np.isnan(size) else f"{size:.4g}" for size in sizes)
