"""The analysis package's public names, within reach of `__init__.pyi`, which can only point into this package."""

from acqlive_analysis import *  # noqa: F403
