"""How far one image of a sample is shifted against another."""

from functools import reduce

import numpy as np
import scipy  # its `signal` is loaded when first used
from scipy import ndimage

DETAIL_PX = 1.0
LEAST_POWER = 0.7  # of what a part of that size usually has
UNEVENNESS = 0.08  # of the field: light that varies more slowly belongs to the microscope, and does not move


def image_shift(before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, float]:
    """The shift (y, x) in pixels, of at most half the field; and the correlation of the parts that then overlap."""
    correlation, _ = correlations(_detail(before), _detail(after))
    peak = np.add(np.unravel_index(correlation[1:-1, 1:-1].argmax(), np.subtract(correlation.shape, 2)), 1)
    place, height = summit(correlation, peak)
    return place - np.array(correlation.shape) // 2, height


def correlations(before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each shift: the correlation of the parts that then overlap, and their share. The middle entry is no shift."""
    powers = [before**2, after**2]
    shares = []
    for axis, size in enumerate(before.shape):
        shift, place = np.ogrid[-(size // 2) : size - size // 2, :size]
        for side, sign in enumerate((1, -1)):
            overlaps = ((place + sign * shift >= 0) & (place + sign * shift < size)).astype(before.dtype)
            powers[side] = np.moveaxis(np.tensordot(overlaps, powers[side], (1, axis)), 0, axis)
        shares.append(overlaps.mean(axis=1))
    share = reduce(np.multiply.outer, shares)
    # Parts that happen to be nearly empty would correlate well by chance.
    one, other = (np.maximum(power, LEAST_POWER * share * power.max()) for power in powers)
    return scipy.signal.correlate(after, before, mode="same", method="fft") / np.sqrt((one * other).clip(1e-30)), share


def summit(values: np.ndarray, peak: np.ndarray) -> tuple[np.ndarray, float]:
    """The place and the height of a maximum, between the samples around this one."""
    place = peak.astype(float)
    height = middle = float(values[tuple(peak)])
    for axis, step in enumerate(np.eye(len(peak), dtype=int)):
        before, after = float(values[tuple(peak - step)]), float(values[tuple(peak + step)])
        place[axis] += (offset := vertex(before, middle, after))
        height += offset * (after - before) / 4
    return place, height


def vertex(before: float, peak: float, after: float) -> float:
    """Where the parabola through three values is highest, in steps from the middle one."""
    curvature = 2 * peak - before - after
    return float(np.clip((after - before) / (2 * curvature), -0.5, 0.5)) if curvature > 0 else 0.0


def _detail(image: np.ndarray) -> np.ndarray:
    fine = ndimage.gaussian_filter(image.astype(float), DETAIL_PX)
    return fine - ndimage.gaussian_filter(fine, UNEVENNESS * min(image.shape))
