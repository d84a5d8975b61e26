"""Flaws of a point scanner's rows: a shift between odd and even ones, and the smear of a slow amplifier."""

import numpy as np

from acqlive_analysis.refinement.instrument.corrections import Corrections
from acqlive_analysis.refinement.instrument.estimate import Estimate
from acqlive_analysis.refinement.instrument.slices import Slices

FEWEST_SPHERES = 3
LEAST_SMEAR = 0.06  # a weaker correlation of the noise is within what misfit and chance give
MOST_SMEAR = 0.7  # undoing more would chiefly amplify the noise that comes after the amplifier
FILTERED = 0.15  # a correlation between rows as well, which no amplifier makes
SKEW_SHOWS = 5  # standard errors


def line_shift(slices: Slices, taken_off: Corrections) -> Estimate | None:
    """How far the image in odd rows lies to the right of that in even rows, in pixels."""
    if len(slices) < FEWEST_SPHERES:
        return None
    seen = _parity_left(taken_off)[np.minimum(slices.planes, taken_off.shape[0] - 1)]
    pulls = np.sum(seen * slices.odd_row_pull, axis=1)
    curvatures = np.sum(seen**2 * slices.axes[2].curvature, axis=1)
    curvature = curvatures.sum() + 1e-30
    half = pulls.sum() / curvature
    scatter = np.sum((pulls - half * curvatures) ** 2) * len(pulls) / (len(pulls) - 1)
    error = np.sqrt(max(scatter, curvature / len(pulls))) / curvature
    pitch = taken_off.voxel[2]
    return Estimate(float(taken_off.line_shift_px + 2 * half / pitch), float(2 * error / pitch))


def smear(level: np.ndarray, residual: np.ndarray, top: int, taken_off: Corrections) -> tuple[float, float]:
    """For even and odd rows. From a box (y, x, z) of the model and the weighed residual, which begins at row `top`.

    Its size is the noise's correlation along the rows. Only a skew of the spheres' edges shows that it is a smear and
    not a filter, and which way it runs: a bidirectional scan smears its rows in opposite directions.
    """
    if residual.shape[2] < 4 or min(residual.shape[:2]) < 8:
        return taken_off.smear
    noise = np.diff(residual, 3)  # along z, which leaves little of any misfit
    variance = np.mean(noise**2) + 1e-30
    across = np.mean(noise[1:] * noise[:-1]) / variance
    along = np.mean(noise[:, 1:] * noise[:, :-1]) / variance - across
    directions = np.sign(taken_off.smear)
    if not directions.any() and along > LEAST_SMEAR and across < FILTERED:
        directions = _directions(level, residual, top, taken_off)
    even, odd = directions * np.clip(abs(taken_off.smear[0]) + along, 0, MOST_SMEAR)
    return float(even), float(odd)


def _directions(level: np.ndarray, residual: np.ndarray, top: int, taken_off: Corrections) -> np.ndarray:
    """+1 for a smear to the right, in even and in odd rows. It adds a negative multiple of the third derivative."""
    first = (level[:, 3:-1] - level[:, 1:-3]) / 2
    third = (level[:, 4:] - level[:, :-4]) / 2 - 2 * first
    third -= first * np.sum(first * third) / (np.sum(first**2) + 1e-30)  # the rest is a move of the spheres
    products = -third * residual[:, 2:-2]
    by_row = products.sum(axis=1)
    error = np.sqrt(np.sum(by_row**2)) + 1e-30
    odd = 2 * ((top + np.arange(len(level))) % 2) - 1
    alike = by_row.sum() / error
    opposite = odd @ by_row @ _parity_left(taken_off) / error
    if max(abs(alike), abs(opposite)) < SKEW_SHOWS:
        return np.zeros(2)
    return np.sign([alike, alike] if abs(alike) > abs(opposite) else [-opposite, opposite])


def _parity_left(corrections: Corrections) -> np.ndarray:
    """For each plane, how much of a difference between odd and even rows is left after it has been moved along y."""
    return np.cos(np.pi * (corrections.shifts_um[:, 1] / corrections.voxel[1] - corrections.margins[0, 1]))
