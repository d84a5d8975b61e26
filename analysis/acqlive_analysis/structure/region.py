"""A part of a stack: a box, or a range of depths."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from acqlive_analysis.errors import AnalysisError

Range = tuple[float, float]


@dataclass(frozen=True)
class Region:
    """A box in a table's coordinates. A sphere is in it if its centre is.

    Parameters
    ----------
    z, y, x : (float, float), optional
        From where to where it reaches along that axis, in µm. By default through the whole stack.

    Examples
    --------
    >>> near_the_glass = acqlive.Region(z=(0, 6))
    """

    z: Range | None = None
    y: Range | None = None
    x: Range | None = None

    def __post_init__(self) -> None:
        for axis, given in self._ranges.items():
            try:
                low, high = map(float, () if isinstance(given, str) else given)
            except (TypeError, ValueError):
                raise AnalysisError(f"The range of {axis} must be two numbers in µm, not {given!r}.") from None
            if not -math.inf < low < high < math.inf:
                fault = f"The range of {axis} cannot run from {low:g} to {high:g} µm."
                raise AnalysisError(f"{fault} Give two finite numbers, the smaller one first.")
            object.__setattr__(self, axis, (low, high))

    def __bool__(self) -> bool:
        return bool(self._ranges)

    def __str__(self) -> str:
        parts = [f"{axis} from {low:g} to {high:g} µm" for axis, (low, high) in self._ranges.items()]
        return ", ".join(parts) or "the whole stack"

    @property
    def _ranges(self) -> dict[str, Range]:
        return {axis: given for axis in "zyx" if (given := getattr(self, axis)) is not None}

    @property
    def corners(self) -> np.ndarray:
        """The lowest corner (z, y, x) and the highest. They are infinite along an axis without a range."""
        return np.array([getattr(self, axis) or (-np.inf, np.inf) for axis in "zyx"]).T


GivenRegion = Region | Mapping[str, Sequence[float] | None] | None


def region_of(given: GivenRegion) -> Region:
    if isinstance(given, Region):
        return given
    if not (isinstance(given, Mapping | None) and set(given or ()) <= set("zyx")):
        raise AnalysisError(f"A region must give ranges of z, y or x in µm, such as {{'z': (2, 10)}}, not {given!r}.")
    return Region(**given or {})  # type: ignore[arg-type]


def overlap(box: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Each is a lowest and a highest corner. Along an axis where they share nothing, both corners are equal."""
    low = np.maximum(box[0], other[0])
    return np.array([low, np.maximum(np.minimum(box[1], other[1]), low)])
