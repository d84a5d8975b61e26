"""The axial factor from spheres that touch: with the right one, their gaps are alike in every direction."""

import math

import numpy as np
from scipy.ndimage import gaussian_filter1d

from acqlive_analysis.kernels.close_pairs import close_pairs
from acqlive_analysis.quality.sections import Spheres
from acqlive_analysis.refinement.instrument.estimate import Estimate

REACH = 0.06  # of the factor, to each side of that by shape, or four of its errors
WIDEST_REACH = 0.2
FACTORS = 61
GAPS = np.linspace(-0.1, 0.1, 201)  # of the contact distance
LEAST_BLUR = 0.002  # likewise
TOUCHING = 0.02  # likewise: in a crystal whose spheres are further apart, a strain would pass for a factor
FEWEST_CONTACTS = 40
STANDS_OUT = 3  # times the gaps' mean density
MOST_PAIRS = 20_000
GROUPS = 16  # of pairs, which are drawn afresh so many times for the error:
DRAWS = 32
TABLE_STRETCH = 0.003  # aberration that grows with depth stretches the table by about so much, and the gaps with it
BIAS = 0.5  # of a gap's error: pairs that nearly touch pull on the less precise ones, which lie along z


def factor_from_contacts(spheres: Spheres, by_shape: Estimate) -> Estimate | None:
    """From hard spheres that no face cuts. None unless many of them touch, in all directions."""
    reach = min(max(REACH, 4 * by_shape.error), WIDEST_REACH)
    factors = by_shape.value * (1 + np.linspace(-reach, reach, FACTORS))
    pairs = close_pairs(spheres.centres * [factors[0], 1, 1], spheres.radii * (1 + GAPS[-1]))
    if len(pairs) < FEWEST_CONTACTS:
        return None
    one, other = pairs[:: 1 + len(pairs) // MOST_PAIRS].T
    contact = spheres.radii[one] + spheres.radii[other]
    dz, dy, dx = (spheres.centres[one] - spheres.centres[other]).T / contact
    gap_error = float(np.median(spheres.errors[one] / contact))
    blur = max(gap_error, LEAST_BLUR) / (GAPS[1] - GAPS[0])

    groups = np.argsort(np.argsort(spheres.centres[one, 0])) * GROUPS // len(one)
    gaps = np.sqrt((factors[:, None] * dz) ** 2 + dy**2 + dx**2) - 1
    bins = np.searchsorted(GAPS, gaps) + (len(GAPS) + 1) * (groups + GROUPS * np.arange(FACTORS)[:, None])
    counts = np.bincount(bins.ravel(), minlength=FACTORS * GROUPS * (len(GAPS) + 1)).reshape(FACTORS, GROUPS, -1)
    density = gaussian_filter1d(counts[..., 1:-1].astype(float), blur, mode="constant")

    draws = np.random.default_rng(0).multinomial(GROUPS, np.full(GROUPS, 1 / GROUPS), DRAWS)
    sharpness = np.sum((np.vstack([np.ones(GROUPS), draws]) @ density) ** 2, axis=2)
    best = sharpness[:, 0].argmax()
    at_best = density[best].sum(axis=0)
    contacts = at_best.max() * np.sqrt(2 * np.pi) * blur
    touch = abs(GAPS[at_best.argmax()]) < TOUCHING and at_best.max() > STANDS_OUT * at_best.mean()
    if not (touch and contacts >= FEWEST_CONTACTS and 0 < best < FACTORS - 1):
        return None
    value, *drawn = (_peak(factors, each) for each in sharpness.T)
    return Estimate(value, math.hypot(np.std(drawn), TABLE_STRETCH, BIAS * gap_error))


def _peak(positions: np.ndarray, heights: np.ndarray) -> float:
    """By a parabola through the highest three."""
    top = int(np.clip(heights.argmax(), 1, len(heights) - 2))
    before, here, after = heights[top - 1 : top + 2]
    offset = np.clip((after - before) / (2 * (2 * here - before - after) + 1e-30), -1, 1)
    return float(positions[top] + offset * (positions[1] - positions[0]))
