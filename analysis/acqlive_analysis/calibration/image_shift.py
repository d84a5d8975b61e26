"""How far one image of a sample is shifted against another."""

import numpy as np
from scipy import ndimage, signal

DETAIL_PX = 1.0
UNEVENNESS = 0.08  # of the field: light that varies more slowly belongs to the microscope, and does not move


def image_shift(before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, float]:
    """The shift (y, x) in pixels, of at most half the field; and the correlation of the parts that then overlap."""
    one, other = _detail(before), _detail(after)
    ones = np.ones_like(one)

    def summed(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return signal.correlate(right, left, mode="same", method="fft")

    power = summed(one**2, ones) * summed(ones, other**2)
    correlation = summed(one, other) / np.sqrt(power.clip(1e-30))
    peak = np.add(np.unravel_index(correlation[1:-1, 1:-1].argmax(), np.subtract(correlation.shape, 2)), 1)
    y, x = peak
    between = [vertex(*correlation[y - 1 : y + 2, x]), vertex(*correlation[y, x - 1 : x + 2])]
    return peak + between - np.array(correlation.shape) // 2, float(correlation[y, x])


def vertex(before: float, peak: float, after: float) -> float:
    """Where the parabola through three values is highest, in steps from the middle one."""
    curvature = 2 * peak - before - after
    return float(np.clip((after - before) / (2 * curvature), -0.5, 0.5)) if curvature > 0 else 0.0


def _detail(image: np.ndarray) -> np.ndarray:
    fine = ndimage.gaussian_filter(image.astype(float), DETAIL_PX)
    return fine - ndimage.gaussian_filter(fine, UNEVENNESS * min(image.shape))
