"""Whether coordinates lean towards whole voxels (§5.3)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

FEWEST = 30
BINS = 10
_OTHER_PERIODS = np.concatenate([np.linspace(0.75, 0.96, 24), np.linspace(1.04, 1.3, 24)])


@dataclass(frozen=True)
class PixelBias:
    counts: list[int]
    """Of the fractional parts, in even bins from 0 to 1."""
    p_value: float
    """The chance of so uneven a spread without any bias."""
    shift_um: float
    """The largest displacement that would explain it."""


def pixel_bias(coordinates_um: np.ndarray, pitch_um: float) -> PixelBias | None:
    """Rayleigh's test on the first two harmonics of the fractional parts.

    Particles in layers or rows share their fractional parts without any bias. They do so at other periods than the
    voxel's too, which is how the test's scale is set.
    """
    if (count := len(coordinates_um)) < FEWEST:
        return None
    turns = coordinates_um / pitch_um / np.append(1, _OTHER_PERIODS)[:, None]
    angles = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    powers = []
    amplitudes = []
    for harmonic in (1, 2):
        own, *others = np.sum([wave(harmonic * angles).mean(axis=1, dtype=float) ** 2 for wave in (np.cos, np.sin)], 0)
        # Chance alone gives a mean of 1 / count, and as the largest of so many about 4.5 times that.
        chance = max(1 / count, np.mean(others), max(others) / 4.5)
        powers.append(2 * own / chance)
        amplitudes.append(np.sqrt(max(own - chance, 0)) / harmonic)
    counts, _ = np.histogram(coordinates_um / pitch_um % 1, BINS, (0, 1))
    return PixelBias(counts.tolist(), float(chdtrc(4, sum(powers))), float(sum(amplitudes) * pitch_um / np.pi))
