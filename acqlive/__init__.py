"""Confocal z-stacks of colloids, with particle coordinates and error ellipsoids while you acquire.

Start with `locate` for stacks that you have, and with `acquire` at the microscope. Lengths are µm, times are seconds,
and arrays and triples are (z, y, x).
"""

from importlib.metadata import version as _version

import lazy_loader as _lazy_loader

__version__ = _version("acqlive")

# The public names are listed in __init__.pyi. Each is imported when first used, so that a worker of the cluster
# never loads Micro-Manager.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
