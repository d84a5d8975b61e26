"""What pairs of centres say: the first peak of g(r) (§5.4), and spheres that overlap."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from acqlive_analysis.kernels.close_pairs import close_pairs
from acqlive_analysis.quality.plain import Values, listed, number
from acqlive_analysis.quality.sections import Spheres
from acqlive_analysis.quality.structure import in_box, radial_distribution

FEWEST = 20
ONSET = 0.05  # of the first peak's height


@dataclass(frozen=True)
class PairCorrelation:
    """For hard spheres, a higher peak and a later onset mean more precise coordinates."""

    particles: int
    r_um: Values
    g: Values
    peak_height: float | None
    peak_um: float | None
    onset_um: float | None
    """Where g(r) last rises through a twentieth of the peak."""


def pair_correlation(
    centres: np.ndarray, low: np.ndarray, high: np.ndarray, diameter: float, others: np.ndarray | None = None
) -> PairCorrelation | None:
    """In the box between two corners, out to three diameters. None if it is too thin, or holds too few.

    With `others`, only the pairs of one from each set count.
    """
    counts = [int(in_box(each, low, high).sum()) for each in (centres, others) if each is not None]
    count = sum(counts)
    reach = min(3 * diameter, 0.9 * (high - low).min())
    if min(counts) < FEWEST or reach < 1.3 * diameter:
        return None
    # The bins are the same for all but small samples, so that two peaks' heights can be compared.
    r, g = radial_distribution(centres, low, high, reach, diameter / (50 if count >= 200 else 20), others)
    possible = count * count / 2 if others is None else np.prod(counts)
    contacts = possible / np.prod(high - low) * 4 * np.pi * r**2 * (r[1] - r[0])  # pairs in a bin, in an ideal gas
    top = int(np.argmax(g - 2 * np.sqrt(g / contacts)))
    if (g[top] - 1) * np.sqrt(contacts[top]) < 4 or top in (0, len(r) - 1):
        return PairCorrelation(count, listed(r), listed(g), None, None, None)
    below = np.flatnonzero(g[:top] < ONSET * g[top])
    onset = np.interp(ONSET * g[top], g[below[-1] :][:2], r[below[-1] :][:2]) if len(below) else np.nan
    return PairCorrelation(count, listed(r), listed(g), number(g[top]), number(r[top]), number(onset))


def partial_correlations(
    centres: np.ndarray, species: np.ndarray, low: np.ndarray, high: np.ndarray, diameters: Sequence[float]
) -> dict[str, PairCorrelation | None]:
    """For each pair of a mixture's species, such as "0-1"."""
    return {
        f"{one}-{other}": pair_correlation(
            centres[species == one],
            low,
            high,
            (diameters[one] + diameters[other]) / 2,
            None if one == other else centres[species == other],
        )
        for one, other in combinations_with_replacement(range(len(diameters)), 2)
        if len(diameters) > 1
    }


def best_fitted(chi2: np.ndarray, share: float = 0.5) -> np.ndarray:
    """Which particles have the lowest χ² (§7.4); none if the method has no χ²."""
    known = np.isfinite(chi2)
    return known & (chi2 <= np.quantile(chi2[known], share)) if known.any() else known


def overlapping(spheres: Spheres, radii_fitted: bool) -> np.ndarray:
    """Which spheres reach into another by more than their errors, and a little softness or spread in size, allow."""
    found = np.zeros(len(spheres.radii), bool)
    if len(found) > 1:
        first, second = close_pairs(spheres.centres, spheres.radii).T
        gaps = np.linalg.norm(spheres.centres[first] - spheres.centres[second], axis=1)
        uncertainty = np.nan_to_num(np.hypot(spheres.errors[first], spheres.errors[second]))
        close = gaps + 2 * uncertainty < (0.9 if radii_fitted else 0.7) * (spheres.radii[first] + spheres.radii[second])
        found[first[close]] = found[second[close]] = True
    return found
