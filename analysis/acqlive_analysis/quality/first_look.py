"""A stack's rough count and the faults of its image, in a small part of the time that its fit takes."""

import math

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from acqlive_analysis.detection.detecting import detect
from acqlive_analysis.quality.assessment import Observed
from acqlive_analysis.quality.depth import depth_profile, plane_sums
from acqlive_analysis.quality.finding import Finding
from acqlive_analysis.quality.fit_findings import of_the_planes
from acqlive_analysis.quality.planes import check_planes
from acqlive_analysis.quality.verdict import of_the_image
from acqlive_analysis.refinement.binning import binned, binning
from acqlive_analysis.settings import LocateSettings
from acqlive_analysis.stack import Stack
from acqlive_analysis.table import COLUMNS

COUNTED_VOXELS = 5_000_000  # in the middle of the field: they stand for the rest,
FEWEST_COUNTED = 300  # if they hold so many spheres
FEWEST_PIXELS = 64  # along a side of a part of the field


def observe_image(stack: Stack, settings: LocateSettings) -> Observed:
    """What the voxels show without any fit."""
    planes = check_planes(stack, max(settings.diameters))
    border = stack.share_in_border(np.mean(settings.hard_diameters) / 2 / stack.voxel)
    return Observed(plane_sums(stack), None, 0.0, planes, None, None, border)


def first_look(
    array: ArrayLike, voxel: ArrayLike, settings: LocateSettings, bit_depth: int | None = None
) -> tuple[int, list[Finding]]:
    """The count is that of the detector's candidates. The findings are among those that the fit will give."""
    stack = Stack.from_array(array, voxel, settings.dark, bit_depth)
    seen = observe_image(stack, settings)
    nothing = pd.DataFrame(columns=COLUMNS, dtype=float)
    depth = depth_profile(
        seen.plane_sums, stack.voxel[0], nothing, float(np.mean(settings.diameters)), np.zeros(0, bool)
    )
    sampling = min(settings.diameters) / stack.voxel
    return _count(stack, settings), [*of_the_planes(seen.planes), *of_the_image(depth, sampling)]


def middle_column(shape: tuple[int, ...], voxels: int) -> tuple[slice, ...]:
    """Through all planes, with about this many voxels."""
    planes, *sides = shape
    share = math.sqrt(voxels / math.prod(shape))
    margins = [max(side - max(round(share * side), FEWEST_PIXELS), 0) // 2 for side in sides]
    return slice(0, planes), *(slice(margin, side - margin) for margin, side in zip(margins, sides, strict=True))


def _count(stack: Stack, settings: LocateSettings) -> int:
    stack = binned(stack, binning(stack, settings))
    part = stack.cut(middle_column(stack.shape, COUNTED_VOXELS))
    count = len(detect(part, settings).radii)
    if count < FEWEST_COUNTED and part.shape != stack.shape:
        return len(detect(stack, settings).radii)
    return round(count * stack.recorded.size / part.recorded.size)
