"""A standard deviation that a few outliers do not move."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

_PER_MEDIAN = 1.4826  # a Gaussian's standard deviation over the median size of its deviations, 1 / Φ⁻¹(3/4)


def robust_spread(deviations: ArrayLike) -> Any:
    """The standard deviation of Gaussian `deviations` from 0, by their median size; of a table, for each column."""
    return _PER_MEDIAN * np.median(np.abs(deviations), axis=0)
