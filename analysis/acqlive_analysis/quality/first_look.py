"""A stack's rough count and the faults of its image, in a small part of the time that its fit takes."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from acqlive_analysis.detection.detecting import detect
from acqlive_analysis.quality.assessment import Observed
from acqlive_analysis.quality.depth import depth_profile, plane_sums
from acqlive_analysis.quality.doubts import of_the_planes
from acqlive_analysis.quality.finding import Finding
from acqlive_analysis.quality.planes import check_planes
from acqlive_analysis.quality.verdict import of_the_image
from acqlive_analysis.refinement.binning import binned
from acqlive_analysis.settings import LocateSettings
from acqlive_analysis.stack import Stack
from acqlive_analysis.table import COLUMNS

COARSE_DIAMETER = 5  # voxels: enough to tell touching spheres apart


def observe_image(stack: Stack, settings: LocateSettings) -> Observed:
    """What the voxels show without any fit."""
    planes = check_planes(stack, max(settings.diameters))
    border = stack.share_in_border(np.mean(settings.hard_diameters) / 2 / stack.voxel)
    return Observed(plane_sums(stack), None, 0.0, planes, None, None, border)


def first_look(
    array: ArrayLike, voxel: ArrayLike, settings: LocateSettings, bit_depth: int | None = None
) -> tuple[int, list[Finding]]:
    """The count is that of the candidates in a binned copy. The findings are among those that the fit will give."""
    stack = Stack.from_array(array, voxel, settings.dark, bit_depth)
    seen = observe_image(stack, settings)
    nothing = pd.DataFrame(columns=COLUMNS, dtype=float)
    depth = depth_profile(
        seen.plane_sums, stack.voxel[0], nothing, float(np.mean(settings.diameters)), np.zeros(0, bool)
    )
    sampling = min(settings.diameters) / stack.voxel
    bins = np.minimum(sampling // COARSE_DIAMETER, np.array(stack.shape) // 5).astype(int).clip(1)
    plain = LocateSettings(settings.diameter, dark=settings.dark, hollow=settings.hollow)  # the rest count in voxels
    candidates = detect(binned(stack, bins), plain)
    return len(candidates.radii), [*of_the_planes(seen.planes), *of_the_image(depth, sampling)]
