"""Arrays in, results out: particle coordinates and their errors, after Jenkins & Egelhaaf (2008).

Arrays are (z, y, x). Lengths are µm, from the centre of voxel (0, 0, 0).
"""

import lazy_loader as _lazy_loader

# The public names are listed in __init__.pyi. Each is imported when first used, so that the settings alone, which
# `acqlive --help` needs, do not load numba, SciPy and pandas.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
