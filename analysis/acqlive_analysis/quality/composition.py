"""What a sample is made of: how many spheres of each species, how large, and whether that is what was said."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from acqlive_analysis.detection.species import size_groups
from acqlive_analysis.quality.plain import Values, listed, number
from acqlive_analysis.quality.sections import Spheres
from acqlive_analysis.table import flagged, species_of

OFF = 0.1  # of the given diameter
FEWEST_SIZES = 10  # for a polydispersity


@dataclass(frozen=True)
class Species:
    diameter_um: float
    """As given."""
    particles: int
    volume_fraction: float | None
    fitted_diameter_um: float | None
    """The median over those that no face cuts."""
    fitted_range_um: Values
    """From the 10th to the 90th percentile."""
    groups_um: Values
    """The median of each distinct size among them. There should be one."""
    polydispersity: float | None = None
    """The standard deviation of their diameters over the mean, without what their errors add."""


def composition(
    table: pd.DataFrame, diameters: Sequence[float], size_um: np.ndarray | None = None, border: float = 0.0
) -> list[Species]:
    """Without the stack's size, there are no volume fractions. `border` is the share of it that is missing."""
    found = []
    hard = Spheres.of(table, diameters, hard=True)
    sound = ~flagged(table, "edge") & table["radius"].notna()
    for index, given in enumerate(diameters):
        own = species_of(table) == index
        fitted = 2 * table["radius"][own & sound].to_numpy()
        low, middle, high = np.quantile(fitted, [0.1, 0.5, 0.9]) if len(fitted) else np.full(3, np.nan)
        share = None if size_um is None else number(hard.volume_fraction(size_um, own) / (1 - border))
        sizes = number(middle), listed([low, high]), listed(size_groups(fitted))
        polydispersity = _polydispersity(table[own & sound & ~flagged(table, "rogue")])
        found.append(Species(given, int(own.sum()), share, *sizes, polydispersity))
    return found


def _polydispersity(spheres: pd.DataFrame) -> float | None:
    if len(spheres) < FEWEST_SIZES:
        return None
    variance = spheres["radius"].var() - np.mean(spheres["radius_error"].fillna(0) ** 2)
    return number(np.sqrt(max(variance, 0)) / spheres["radius"].mean())


def contradictions(species: Sequence[Species]) -> list[str]:
    """Where the fitted radii do not bear out the given diameters, and what to give instead."""
    found = []
    for each in species:
        given = each.diameter_um
        fitted = each.fitted_diameter_um
        low, high = each.fitted_range_um
        if len(each.groups_um) > 1:
            sizes = " and ".join(f"{size:.3g}" for size in each.groups_um)
            fault = f"The particles given as {given:g} µm have separate sizes of {sizes} µm"
            found.append(f"{fault}. Give one diameter for each size.")
        elif fitted and low and high and abs(fitted / given - 1) > OFF and not low <= given <= high:
            mend = "Check the voxel size, or give the measured diameter"
            found.append(f"The particles given as {given:g} µm have a measured diameter of {fitted:.3g} µm. {mend}.")
        elif not each.particles and any(other.particles for other in species):
            found.append(f"No particle has a diameter near {given:g} µm. Check that diameter, or remove it.")
    return found
