"""The three-point parabolic and Gaussian estimators (Jenkins & Egelhaaf, §4.2.1)."""

import numpy as np


def three_point(filtered: np.ndarray, peaks: np.ndarray, gaussian: bool) -> np.ndarray:
    """Centres in voxels, from each peak and its two neighbours along each axis.

    A peak in a face of the stack lacks a neighbour, and stays at the whole voxel along that axis.
    Where a neighbour is not positive and so has no logarithm, the parabola stands in for the Gaussian.
    """
    centres = peaks.astype(float)
    for axis, step in enumerate(np.eye(3, dtype=int)):
        inner = (peaks[:, axis] > 0) & (peaks[:, axis] < filtered.shape[axis] - 1)
        levels = np.array([filtered[tuple((peaks[inner] + side * step).T)] for side in (-1, 0, 1)], float)
        if gaussian:
            np.log(levels, out=levels, where=(levels > 0).all(axis=0))
        before, at, after = levels
        curvature = 2 * before - 4 * at + 2 * after
        centres[inner, axis] += np.divide(before - after, curvature, out=np.zeros_like(at), where=curvature < 0)
    return centres
