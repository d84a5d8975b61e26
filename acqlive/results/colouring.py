"""What the spheres can be coloured by, and where each then lies on the colour scale."""

from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np
import pandas as pd

from acqlive_analysis.structure.order import LATTICES

BLUE, GREEN, YELLOW, RED = STOPS = (0.0, 0.35, 0.7, 1.0)
"""Where these colours lie on the scale."""


class Colouring(StrEnum):
    """Those of the structure are named after their columns."""

    ERROR = "error"
    CHI2 = "χ²"
    DIAMETER = "diameter"
    STEP = "last step"
    DISPLACEMENT = "displacement"
    CRYSTALLINE = "crystalline"
    LATTICE = "lattice"
    CRYSTALLITE = "crystallite"
    Q4 = "q₄"
    Q6 = "q₆"
    W6 = "w₆"
    Q4_AVERAGED = "averaged q₄"
    Q6_AVERAGED = "averaged q₆"
    W6_AVERAGED = "averaged w₆"
    CONTACTS = "contacts"
    CLUSTER = "cluster"


OF_THE_TRACKS = (Colouring.STEP, Colouring.DISPLACEMENT)
OF_THE_STRUCTURE = tuple(Colouring)[tuple(Colouring).index(Colouring.CRYSTALLINE) :]
# Fixed, so that the stacks of a series can be compared. Each reaches from a fluid to a perfect fcc crystal, or beyond.
_RANGES = {
    Colouring.Q4: (0.05, 0.25),
    Colouring.Q6: (0.2, 0.58),
    Colouring.W6: (-0.17, 0.1),
    Colouring.Q4_AVERAGED: (0.0, 0.2),
    Colouring.Q6_AVERAGED: (0.1, 0.58),
    Colouring.W6_AVERAGED: (-0.05, 0.05),
}


@dataclass(frozen=True)
class ColourScale:
    shares: np.ndarray
    """Each sphere's place, from 0 to 1. NaN if it has no value."""
    ends: tuple[float, float] | None = None
    """The values there. None if each colour stands for a kind of sphere."""
    key: str = ""
    """What the colours mean, as far as the ends do not say."""
    unjudged: np.ndarray | None = None
    """For the structure: whether each sphere lacks its value, as those near a face do."""

    @classmethod
    def between(cls, values: np.ndarray, low: float, high: float, key: str = "") -> "ColourScale":
        return cls((values - low) / (high - low), (float(low), float(high)), key)


def scale_of_the_fit(colouring: Colouring, values: np.ndarray) -> ColourScale | None:
    """None if the method gives no such values. It is wide enough that a stack of equally good spheres looks so."""
    if not (known := values[values > 0]).size:
        return None
    if colouring is Colouring.DIAMETER:
        low, high = np.quantile(known, [0.01, 0.99]) * [0.95, 1.05]
    else:
        low, high = np.median(known) * np.array((0.6, 3) if colouring is Colouring.ERROR else (0.8, 1.8))
    return ColourScale.between(values, low, high)


def scale_of_distances(distances: np.ndarray | None) -> ColourScale | None:
    """From 0 to what all but the furthest few have moved."""
    if distances is None or not (known := distances[distances > 0]).size:
        return None
    key = "Grey: not linked." * bool(np.isnan(distances).any())
    return ColourScale.between(distances, 0, float(np.quantile(known, 0.95)), key)


def scale_of_the_structure(colouring: Colouring, spheres: pd.DataFrame) -> ColourScale:
    own = spheres[colouring.name.lower()]
    is_fluid = spheres["crystalline"].to_numpy() == 0
    if colouring is Colouring.LATTICE:
        shares = own.map(dict(zip(LATTICES, (RED, YELLOW, GREEN, np.nan), strict=True))).to_numpy(float)
        key = "Red: fcc. Yellow: hcp. Green: bcc. Blue: fluid. Grey: other, or not classified."
        return ColourScale(np.where(is_fluid, BLUE, shares), None, key, spheres["crystalline"].isna().to_numpy())
    values = own.to_numpy(float)
    scale = ColourScale(values, key="Red: crystalline. Blue: fluid.")
    if colouring is Colouring.CRYSTALLITE:
        shares = np.where(is_fluid, BLUE, _by_number(values, GREEN))
        scale = ColourScale(
            shares, key="Red: the largest crystallite. Green to yellow: other crystallites. Blue: fluid."
        )
    elif colouring is Colouring.CLUSTER:
        scale = ColourScale(_by_number(values, BLUE), key="Red: the largest cluster. Other colours: other clusters.")
    elif colouring is not Colouring.CRYSTALLINE:
        low, high = _RANGES.get(colouring, (0, np.max(values, initial=4, where=np.isfinite(values))))
        scale = ColourScale.between(values, low, high)
    grey = "not classified" if colouring in (Colouring.CRYSTALLINE, Colouring.CRYSTALLITE) else "not determined"
    return replace(scale, key=f"{scale.key} Grey: {grey}.".lstrip(), unjudged=np.isnan(scale.shares))


def _by_number(numbers: np.ndarray, lowest: float) -> np.ndarray:
    """Cluster 0 is red. Steps of the golden ratio give the others colours that are unlike from one to the next."""
    return np.where(numbers == 0, RED, lowest + (YELLOW - lowest) * (0.618 * numbers % 1))
