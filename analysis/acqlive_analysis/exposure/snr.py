"""The signal-to-noise ratio from two images of one scene (Jenkins & Egelhaaf, §2.4)."""

import math

import numpy as np

LEAST_RISE = 0.05  # of the noise


def correlation(first: np.ndarray, second: np.ndarray) -> float:
    """The normalised correlation r; 0 if either image is flat."""
    a, b = (np.subtract(image, image.mean(), dtype=np.float32) for image in (first, second))
    # Row by row, so that float32 loses nothing to a long sum.
    ab, aa, bb = (float(np.einsum("...i,...i->...", u, v).sum(dtype=float)) for u, v in ((a, b), (a, a), (b, b)))
    return ab / math.sqrt(aa * bb) if aa and bb else 0.0


def snr(first: np.ndarray, second: np.ndarray) -> float:
    """√(r / (1 - r)): the signal's standard deviation over the noise's. Motion between the two counts as noise."""
    r = max(correlation(first, second), 0)
    return math.sqrt(r / (1 - r)) if r < 1 else math.inf


def shows_light(frame: np.ndarray, dark: np.ndarray) -> bool:
    """Whether a frame holds anything that one taken with the shutter closed lacks.

    A camera's own pattern is in both. Its level wanders, so a rise must not be tiny against the noise.
    """
    difference = np.subtract(frame, dark, dtype=np.float32)
    least_rise = difference.std() * max(LEAST_RISE, 6 / math.sqrt(difference.size))
    return bool(difference.mean() > least_rise) or shows_structure(difference)


def shows_structure(frame: np.ndarray) -> bool:
    """Whether a frame holds more than noise: are small patches correlated with those two rows further down?

    The gap is there because a detector's bandwidth correlates the noise of neighbouring pixels.
    """
    rows = frame.shape[0] // 4
    columns = frame.shape[1] // 4
    if rows < 2 or columns < 1:
        return True  # too small to judge
    patches = frame[: 4 * rows, : 4 * columns].reshape(rows, 4, columns, 4)[:, :3].mean(axis=(1, 3))
    return correlation(patches[1:], patches[:-1]) > 5 / math.sqrt(patches.size)
