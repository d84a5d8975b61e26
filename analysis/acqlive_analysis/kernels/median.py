"""The median filter against single-pixel noise (Jenkins & Egelhaaf, §4.1)."""

import numpy as np
from scipy.ndimage import median_filter

from acqlive_analysis.kernels.threads import each

OUTLYING = 4.0  # standard deviations from the median around a voxel


def median_filtered(stack: np.ndarray, size: int) -> np.ndarray:
    """Each pixel becomes the median of the `size` x `size` pixels around it in its plane."""
    dtype = stack.dtype if stack.dtype.kind in "ui" else np.float32
    return np.array(each(lambda plane: median_filter(plane.astype(dtype), size, mode="mirror"), stack))


def without_spikes(stack: np.ndarray, filtered: np.ndarray) -> np.ndarray:
    """The stack with only its outlying voxels taken from the `filtered` one.

    This is what the fits see. The filter itself would round off the spheres' edges, and correlate the noise.
    """
    every = np.s_[:, :: 1 + stack.size // 500_000]
    levels = filtered[every].astype(float).ravel()
    gaps = np.abs(stack[every].astype(float).ravel() - levels)
    # Noise grows with the level. In each band, the 80th percentile is 1.28 standard deviations, and ignores spikes.
    low, high = np.quantile(levels, [0.001, 0.999])
    bands = np.digitize(levels, np.linspace(low, high, 9)[1:-1])
    used = np.unique(bands)
    at = [np.median(levels[bands == band]) for band in used]
    deviations = np.array([np.quantile(gaps[bands == band], 0.8) / 1.28 for band in used])
    # Where light is scarce most gaps are 0, and one photon is no spike.
    deviations = deviations.clip(np.quantile(gaps[gaps > 0], 0.1) if gaps.any() else 0)

    def mend(z: int) -> np.ndarray:
        outlying = np.abs(stack[z].astype(np.float32) - filtered[z]) > OUTLYING * np.interp(filtered[z], at, deviations)
        return np.where(outlying, filtered[z], stack[z])

    return np.array(each(mend, range(len(stack))))
