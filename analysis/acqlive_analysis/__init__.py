"""Arrays in, results out: particle coordinates and their errors, after Jenkins & Egelhaaf (2008).

Arrays are (z, y, x). Lengths are µm, from the centre of voxel (0, 0, 0).
"""

from acqlive_analysis.ellipsoid import Ellipsoids, ellipsoids
from acqlive_analysis.errors import AnalysisError
from acqlive_analysis.exposure.histogram import Histogram
from acqlive_analysis.locating import Located, locate
from acqlive_analysis.quality.assessment import Quality
from acqlive_analysis.quality.finding import Finding
from acqlive_analysis.refinement.chi2_lattice import ProbabilityMap
from acqlive_analysis.settings import Detector, LocateSettings, Method
from acqlive_analysis.suggesting import Suggestion

__all__ = [
    "AnalysisError",
    "Detector",
    "Ellipsoids",
    "Finding",
    "Histogram",
    "LocateSettings",
    "Located",
    "Method",
    "ProbabilityMap",
    "Quality",
    "Suggestion",
    "ellipsoids",
    "locate",
]
