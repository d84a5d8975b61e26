"""Arrays in, results out: particle coordinates and their errors, after Jenkins & Egelhaaf (2008).

Arrays are (z, y, x). Lengths are µm, from the centre of voxel (0, 0, 0).
"""

from acqlive_analysis.ellipsoid import Ellipsoids, ellipsoids
from acqlive_analysis.errors import AnalysisError
from acqlive_analysis.locating import Located, locate
from acqlive_analysis.settings import Detector, LocateSettings, Method

__all__ = ["AnalysisError", "Detector", "Ellipsoids", "LocateSettings", "Located", "Method", "ellipsoids", "locate"]
