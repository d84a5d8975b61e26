"""How the image and the errors change with depth, in slabs about a diameter thick."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from acqlive_analysis.quality.plain import Values, listed
from acqlive_analysis.stack import Stack

MOST_SLABS = 40
FEWEST_PARTICLES = 8
PATCH = 256  # pixels: the middle of each plane stands for its SNR


@dataclass(frozen=True)
class DepthProfile:
    z_um: Values
    """The middle of each slab."""
    saturated: Values
    at_floor: Values
    """Shares of the voxels."""
    snr: Values
    """The paper's σ_signal / σ_noise, with the noise from differences between neighbouring pixels."""
    peak: Values
    """This and the errors are medians over the particles that no face cuts."""
    error_xy_um: Values
    error_z_um: Values


def plane_sums(stack: Stack) -> np.ndarray:
    """For each plane: its voxels, those saturated, those at the floor, and the variances of its levels and its noise.

    They add up over the parts of a plane. Second differences along both y and x leave next to nothing of a blurred
    image, and 36 times its noise.
    """
    top, left = (max(size // 2 - PATCH // 2, 0) for size in stack.shape[1:])
    sums = []
    for plane in stack.recorded:
        clipped = [
            np.count_nonzero(plane == limit) if np.isfinite(limit) else 0 for limit in (stack.saturation, stack.floor)
        ]
        patch = plane[top : top + PATCH, left : left + PATCH].astype(np.float32)
        sums.append([plane.size, *clipped, patch.var(), np.mean(np.square(np.diff(np.diff(patch, 2, axis=0), 2))) / 36])
    return np.array(sums, float)


def depth_profile(
    sums: np.ndarray, step_um: float, table: pd.DataFrame, diameter: float, inner: np.ndarray
) -> DepthProfile:
    slabs = np.array_split(
        np.arange(len(sums)), int(np.clip(len(sums) * step_um / diameter, 1, min(MOST_SLABS, len(sums))))
    )
    slab_of = np.searchsorted([slab[0] - 0.5 for slab in slabs[1:]], table["z"].to_numpy() / step_um)
    rows = []
    for index, slab in enumerate(slabs):
        voxels, saturated, at_floor, variance, noise = sums[slab].sum(axis=0)
        own = table[inner & (slab_of == index)]
        medians = [own["peak"], np.sqrt((own["cov_xx"] + own["cov_yy"]) / 2), np.sqrt(own["cov_zz"])]
        enough = [each.median() if each.count() >= FEWEST_PARTICLES else np.nan for each in medians]
        snr = np.sqrt(max(variance / noise - 1, 0)) if noise > 0 else np.nan
        rows.append([slab.mean() * step_um, saturated / voxels, at_floor / voxels, snr, *enough])
    return DepthProfile(*map(listed, np.transpose(rows)))
