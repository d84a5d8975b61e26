"""The devices package's public names, within reach of `__init__.pyi`, which can only point into this package."""

from acqlive_devices import *  # noqa: F403
from acqlive_devices.sim import *  # noqa: F403
