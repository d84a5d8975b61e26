"""Spheres that span very many voxels are located in a binned copy of the stack, which holds all their light."""

from dataclasses import replace

import numpy as np
import pandas as pd

from acqlive_analysis.kernels.threads import each
from acqlive_analysis.refinement.instrument.corrections import Corrections
from acqlive_analysis.refinement.joint.model.psf import hats
from acqlive_analysis.refinement.joint.result import JointFit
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

    def summed(values: np.ndarray) -> np.ndarray:
        """One axis at a time, which is far quicker than all at once."""
        result = np.empty(counts, np.float32)

        def fill(z: int) -> None:
            plane = values[z * bins[0] : (z + 1) * bins[0]].sum(axis=0, dtype=np.float32)
            rows = sum(plane[k : bins[1] * counts[1] : bins[1]] for k in range(bins[1]))
            result[z] = sum(rows[:, k : bins[2] * counts[2] : bins[2]] for k in range(bins[2]))  # type: ignore[index]

        each(fill, range(counts[0]))
        return result

    recorded = summed(stack.recorded)
    recorded /= np.float32(bins.prod())
    missing = None if stack.missing is None else summed(stack.missing) > 0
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
        fit = _unbinned_fit(fit, stack, first_centre)
    return table, replace(refined, ssfs={}, fit=fit)


def _unbinned_fit(fit: JointFit, stack: Stack, first_centre: np.ndarray) -> JointFit:
    """Binning has mixed the rows, so of the corrections only those of whole planes carry over."""
    before = fit.corrections
    planes = before.shape[0]
    depth = (np.arange(stack.shape[0]) * stack.voxel[0] - first_centre[0]) / ((planes - 1) * before.voxel[0])
    to_planes = hats(depth, planes).T
    corrections = Corrections(
        stack.shape, stack.voxel, to_planes.T @ before.shifts_um, axial_factor=before.axial_factor
    )
    fields = replace(
        fit.fields,
        background=fit.fields.background @ to_planes,
        illumination=fit.fields.illumination @ to_planes,
        flicker=fit.fields.flicker @ to_planes,
        shape=corrections.fit_shape,
        voxel=corrections.fit_voxel,
    )
    spheres = fit.spheres.copy()
    spheres[:, :3] = corrections.to_fit(before.to_sample(spheres[:, :3]) + first_centre)
    measured = replace(fit.measured, shifts=to_planes.T @ fit.measured.shifts, line_shift_px=None)
    return replace(fit, spheres=spheres, fields=fields, templates=None, corrections=corrections, measured=measured)
