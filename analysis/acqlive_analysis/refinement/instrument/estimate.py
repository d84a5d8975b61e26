"""A measured value with its standard error."""

from typing import NamedTuple


class Estimate(NamedTuple):
    value: float
    error: float
