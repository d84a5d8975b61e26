"""From colours and palettes back to the grey levels that they stand for."""

import numpy as np

ROUNDING = 1.5  # grey levels, between a colour's parts and their proportion
SMOOTH_STEP = 24  # of 255: a look-up table for display changes by less from most entries to the next


def is_grey(colours: np.ndarray) -> bool:
    """Colours are (red, green, blue) along the first axis, here and below."""
    return np.array_equal(colours[0], colours[1]) and np.array_equal(colours[0], colours[2])


def of_one_hue(colours: np.ndarray) -> np.ndarray | None:
    """The levels of an image in shades of one colour, as a channel is exported. None if it has several."""
    colours = colours[:3]
    levels = colours.max(axis=0)
    hue = colours.reshape(3, -1)[:, levels.argmax()] / (levels.max() or 1)
    fits = all(np.abs(part - share * levels).max() <= ROUNDING for part, share in zip(colours, hue, strict=True))
    return levels if fits else None


def through_palette(indices: np.ndarray, palette: np.ndarray) -> np.ndarray | None:
    """The levels of an image with a palette (3, entry). None if its colours are no scale of brightness.

    A look-up table for display leaves the indices as they were recorded. An adaptive palette has any order.
    """
    palette = (palette // 256 if palette.max() > 255 else palette).astype(int)
    steps = np.diff(palette, axis=1)
    if (steps >= 0).all():
        return indices
    used = np.flatnonzero(np.bincount(indices.ravel()))
    # The first and the last entry may be marks for clipped pixels.
    if (steps[:, 1:-1] >= 0).all() and steps[:, 1:-1].any():
        return indices
    if of_one_hue(palette[:, used]) is not None:
        return palette.max(axis=0).astype(np.uint8)[indices]
    return indices if np.quantile(np.abs(steps).max(axis=0), 0.95) < SMOOTH_STEP else None


def white_as_most(pixels: np.ndarray, bits: int) -> np.ndarray:
    """For an image that stores white as 0."""
    if pixels.dtype.kind == "u":
        return (2**bits - 1) - pixels
    return -pixels if pixels.dtype.kind == "f" else ~pixels
