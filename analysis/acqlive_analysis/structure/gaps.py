"""The gaps between near spheres, their errors, and the errors that many of them share. Lengths are in diameters."""

import numpy as np

from acqlive_analysis.structure.gap_model import LEAST_ERROR, GapModel, Gaps, Priors
from acqlive_analysis.structure.packing import Packing

SHARED_ERROR = 0.01  # of the sum of two radii, where the gaps cannot measure it
LONGEST_WINDOW = 0.25


def reach_of_pairs(packing: Packing, guess: GapModel) -> np.ndarray:
    """Radii at which two spheres overlap if their gap can be in the window. No shell is thicker than two diameters."""
    return packing.radii + packing.diameter * (np.clip(guess.coefficients[0], 0, 4) + LONGEST_WINDOW) / 2


def smallest_gaps(packing: Packing) -> Gaps:
    """Of a sample of the sound spheres."""
    distances, others = packing.nearest
    usable = packing.sound & packing.chosen
    rows = np.flatnonzero(usable if usable.any() else np.ones(len(packing), bool))
    rows = rows[:: 1 + len(rows) // 2000]
    return gaps_of(packing, rows, others[rows, np.argmin(distances[rows] - packing.radii[others[rows]], axis=1)])


def gaps_of(packing: Packing, first: np.ndarray, second: np.ndarray) -> Gaps:
    """`priors_of` has the size of each term of the offset."""
    diameter = packing.diameter
    bonds = packing.centres[second] - packing.centres[first]
    distances = np.linalg.norm(bonds, axis=1)
    z, y, x = directions = bonds.T / np.maximum(distances, 1e-30)
    sums = packing.radii[first] + packing.radii[second]
    covariances = packing.covariances[first] + packing.covariances[second]
    variances = np.einsum("in,nij,jn->n", directions, covariances, directions)
    variances += packing.radius_variances[first] + packing.radius_variances[second]
    # A sphere without an ellipsoid gets a wide one. If none has one, the width of the edge sets all errors.
    errors = np.nan_to_num(np.sqrt(variances.clip(0)) / diameter, nan=SHARED_ERROR).clip(LEAST_ERROR)
    depths = (packing.centres[first, 0] + bonds[:, 0] / 2 - packing.box[:, 0].mean()) / _depth(packing)
    strains = distances / diameter * np.array([z * z, y * y - x * x, z * y, z * x, y * x])
    kinds = np.unique(packing.species)[1:, None]
    shares = np.mean(packing.species == kinds, axis=1)[:, None]
    by_species = (packing.species[first] == kinds) - 2 * shares + (packing.species[second] == kinds)
    by_size = (sums - 2 * packing.radii.mean()) / diameter
    terms = np.vstack([np.ones(len(sums)), by_size, *strains, depths, depths * z * z, by_species])
    return Gaps((distances - sums) / diameter, errors, np.ascontiguousarray(terms.T))


def _depth(packing: Packing) -> float:
    return max(float(np.ptp(packing.box[:, 0])), packing.diameter)


def priors_of(packing: Packing) -> Priors:
    further_species = len(np.unique(packing.species)) - 1
    spreads = [
        10.0,  # the error of all radii, and an undyed shell
        0.5,  # a shell that is thicker on larger spheres
        0.05,  # the z step
        *[0.02] * 4,  # unequal pitches, and shear
        *[0.01] * 2,  # aberration, which changes the radii and the z scale with depth
        *[0.05] * further_species,  # their own shells
    ]
    lowest = np.full(len(spreads), -np.inf)
    lowest[1] = -0.1  # at -1 the distance would not follow the radii at all, as on a lattice
    stated = bool(np.isfinite(packing.covariances).all(axis=(1, 2)).mean() > 0.5)
    widths = (0.5, 1e4) if stated else (LEAST_ERROR / SHARED_ERROR, 10)
    return Priors(np.array(spreads), lowest, widths, stated, LONGEST_WINDOW)
