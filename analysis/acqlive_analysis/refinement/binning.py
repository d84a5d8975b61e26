"""Spheres that span very many voxels are located in a binned copy of the stack, which holds all their light."""

from dataclasses import replace

import numpy as np
import pandas as pd

from acqlive_analysis.refinement.joint.psf import hats
from acqlive_analysis.refinement.refining import Refined
from acqlive_analysis.settings import LARGEST_DIAMETER, LocateSettings
from acqlive_analysis.stack import Stack

BINNED_DIAMETER = 24  # voxels: more add nothing, as the blur then spans several
ALIASING = 0.003  # binned voxels: with so much light, the error that sampling a sharp edge makes exceeds the noise's


def binning(stack: Stack, settings: LocateSettings) -> np.ndarray:
    """How many voxels (z, y, x) become one."""
    smallest = min(settings.diameters) / stack.voxel
    largest = max(settings.diameters) / stack.voxel
    if (largest <= LARGEST_DIAMETER).all():
        return np.ones(3, int)
    bins = np.maximum(smallest // BINNED_DIAMETER, np.ceil(largest / LARGEST_DIAMETER)).astype(int)
    return np.minimum(bins, np.array(stack.shape) // 5).clip(1)


def binned(stack: Stack, bins: np.ndarray) -> Stack:
    """The mean of each `bins` (z, y, x) of voxels. Those left over at the far faces are dropped."""
    if (bins == 1).all():
        return stack
    counts = np.array(stack.shape) // bins

    def grouped(values: np.ndarray) -> np.ndarray:
        return values[tuple(map(slice, counts * bins))].reshape(np.column_stack([counts, bins]).ravel())

    recorded = grouped(stack.recorded).mean(axis=(1, 3, 5), dtype=np.float32)
    missing = None if stack.missing is None else grouped(stack.missing).max(axis=(1, 3, 5))
    return replace(stack, recorded=recorded, voxel=stack.voxel * bins, missing=missing)


def unbinned(table: pd.DataFrame, refined: Refined, stack: Stack, bins: np.ndarray) -> tuple[pd.DataFrame, Refined]:
    """The table and the model of the binned copy, as they lie in the `stack` itself."""
    if (bins == 1).all():
        return table, refined
    first_centre = (bins - 1) / 2 * stack.voxel
    table = table.assign(mass=table["mass"] * bins.prod())
    table[["z", "y", "x"]] += first_centre
    table[["cov_zz", "cov_yy", "cov_xx"]] += (ALIASING * stack.voxel * bins) ** 2
    if fit := refined.fit:
        fields = fit.fields
        depth = (np.arange(stack.shape[0]) * stack.voxel[0] - first_centre[0]) / fields.size_um[0]
        to_planes = hats(depth, fields.shape[0]).T
        fields = replace(
            fields,
            background=fields.background @ to_planes,
            illumination=fields.illumination @ to_planes,
            flicker=fields.flicker @ to_planes,
            shape=stack.shape,
            voxel=stack.voxel,
        )
        fit = replace(fit, spheres=fit.spheres + np.append(first_centre, [0, 0]), fields=fields, templates=None)
    return table, replace(refined, ssfs={}, fit=fit)
