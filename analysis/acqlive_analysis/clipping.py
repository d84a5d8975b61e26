"""Where a detector has cut its signal off. The live histogram and the analysis of a stack both go by this."""

import numpy as np

NEIGHBOURING_LEVELS = 5  # the brightest level is compared with so many of the next lower ones that occur
NEAR_TOP = 0.1  # of the range: in a noisy image those lie this close, unless all that is bright has been cut off
NOISY_LEVELS = 50  # an image with fewer levels in all, and none near the top, is drawn or flat
PILE_UP = 4  # times as many pixels as at any of those: noise alone makes the brightest level the rarest
FEWEST_PILED = 10  # pixels on top of that, which chance does not give to a single level


def saturation_level(pixels: np.ndarray, bit_depth: int | None = None) -> float | None:
    """The grey level at which the detector clips, or None if no pixel has reached it.

    A recorded `bit_depth` is only a guide, as many detectors fill 12 bits and claim 16. So pixels that pile up at
    their highest level count as clipped whatever it says.
    """
    brightest = float(pixels.max())
    if bit_depth and brightest < 2**bit_depth:
        at_full_scale = brightest == 2**bit_depth - 1
    else:
        at_full_scale = _is_all_ones(brightest)
    return brightest if at_full_scale or _piles_up(pixels, brightest) else None


def is_floored(pixels: np.ndarray) -> bool:
    """Whether pixels pile up at 0 from a smooth spread of levels. The zeros of a photon counter are true values."""
    sample = pixels[:, :: 1 + pixels.size // 500_000]
    counts = np.bincount(np.minimum(sample, 7).astype(int).ravel(), minlength=8)
    piled = counts[0] > 3 * counts[1:4].mean() + 50
    # Photon counts that are mostly 0 die away within a few levels.
    smooth = counts[4:7].sum() > 0.5 * counts[1:4].sum() > 0
    return bool(piled and smooth)


def _is_all_ones(level: float) -> bool:
    """In binary, and of 8 bits or more."""
    return level >= 255 and level.is_integer() and int(level + 1).bit_count() == 1


def _piles_up(pixels: np.ndarray, brightest: float) -> bool:
    at_top = np.count_nonzero(pixels == pixels.dtype.type(brightest))
    if at_top <= FEWEST_PILED:
        return False
    grey_range = max(abs(brightest), brightest - float(pixels.min()))
    _, counts = np.unique(pixels[pixels >= brightest - NEAR_TOP * grey_range], return_counts=True)
    below = counts[:-1][-NEIGHBOURING_LEVELS:]
    gap_below = len(below) < NEIGHBOURING_LEVELS and not _is_all_ones(brightest)
    if gap_below and len(np.unique(pixels[:, :: 1 + pixels.size // 500_000])) < NOISY_LEVELS:
        return False
    return bool(at_top > FEWEST_PILED + PILE_UP * below.max(initial=0))
