"""The sphere spread function: the image of one sphere, measured from the stack (Jenkins & Egelhaaf, §7.1)."""

from dataclasses import dataclass
from functools import reduce
from operator import iadd

import numpy as np

from acqlive_analysis.errors import AnalysisError
from acqlive_analysis.kernels.threads import in_chunks
from acqlive_analysis.stack import Stack

MOST_SPHERES = 600  # more would not make the mean any better
FEW_SPHERES = 30
SOFT_EDGE = 0.35  # of the window: voxels that enter and leave it abruptly would make χ² rough


@dataclass(frozen=True)
class SSF:
    """An image centred on its middle voxel, and the weight 1/σ² that χ² gives each voxel (0 outside the window)."""

    image: np.ndarray
    weight: np.ndarray

    @property
    def half(self) -> np.ndarray:
        return np.array(self.image.shape) // 2

    def likelihood_scale(self, extent: np.ndarray) -> float:
        """The factor that puts the χ² of two SSFs on one scale, by the likelihood of Gaussian errors.

        An SSF that expects neighbours in part of its window weighs that part less, and would otherwise fit anything.
        """
        seen = self.weight > 0
        window = _window(self.image.shape, extent)[seen]
        precision = self.weight[seen] / window
        return float(np.average(precision, weights=window) / np.exp(np.average(np.log(precision), weights=window)))


def _window(shape: tuple[int, ...], extent: np.ndarray) -> np.ndarray:
    offsets = np.indices(shape).T - np.array(shape) // 2
    distance = np.sqrt(np.sum((offsets / (extent / 2 + 0.5)) ** 2, axis=-1)).T
    return (np.sin(np.pi / 2 * np.clip((1 - distance) / SOFT_EDGE, 0, 1)) ** 2).astype(np.float32)


def supplied_ssf(image: np.ndarray, extent: np.ndarray, sign: int) -> SSF:
    """A user's SSF, cut down to the window."""
    margins = np.maximum(np.array(image.shape) // 2 - (extent / 2 + 1.5).astype(int), 0)
    cut = image[tuple(slice(margin, size - margin) for margin, size in zip(margins, image.shape, strict=True))]
    return SSF((sign * cut).astype(np.float32), _window(cut.shape, extent))


def measure_ssf(stack: Stack, centres: np.ndarray, extent: np.ndarray) -> SSF:
    """The mean image around `centres` (in voxels).

    Each image is first shifted by its sub-voxel offset, which spares the mean the paper's broadening.
    Voxels that neighbours often intrude on vary more from sphere to sphere, and get less weight.
    """
    half = (extent / 2 + 1.5).astype(int)
    whole = ((centres >= half + 2) & (centres <= np.array(stack.shape) - half - 3)).all(axis=1)
    chosen = centres[whole] if whole.sum() >= min(FEW_SPHERES, len(centres) / 2) else centres
    most = int(np.clip(2e7 / np.prod(2 * half + 5), FEW_SPHERES, MOST_SPHERES))
    chosen = chosen[:: -(-len(chosen) // most)]
    parts = in_chunks(lambda start, stop: _centred_patches(stack, chosen[start:stop], half), len(chosen), size=16)
    images = np.concatenate(parts)
    if len(images) < FEW_SPHERES:
        # Mirror images keep a sphere's own noise from being most of the SSF that it is then fitted to.
        images = np.concatenate([images, images[:, :, ::-1], images[..., ::-1], images[:, :, ::-1, ::-1]])
    seen = np.isfinite(images)
    count = seen.sum(axis=0)
    if not (count * _window(count.shape, extent)).any():
        raise AnalysisError("The stack is too thin to measure an SSF. Take more planes, or use another method.")
    images = np.where(seen, images, 0)
    mean = images.sum(axis=0) / count.clip(1)
    mean[count == 0] = mean[count > 0].min(initial=mean.max())
    weight = _window(mean.shape, extent) * (count > 0)
    if len(chosen) >= FEW_SPHERES and seen.all():
        inside = weight > 0
        design = np.column_stack([np.ones(inside.sum()), mean[inside] - mean[inside].mean()])
        rows = images[:, inside].astype(float)
        scatter = np.var(rows - rows @ np.linalg.pinv(design).T @ design.T, axis=0) + 1e-6 * np.ptp(mean) ** 2
        weight[inside] *= scatter.mean() / scatter
    return SSF(mean.astype(np.float32), weight)


def _centred_patches(stack: Stack, centres: np.ndarray, half: np.ndarray) -> np.ndarray:
    """Patches resampled by Catmull-Rom interpolation so that each centre falls on the middle voxel.

    They are NaN outside the stack.
    """
    corner = np.floor(centres).astype(int)
    near = stack.around(corner, np.indices(tuple(2 * half + 5)).reshape(3, -1).T - half - 2)
    near.values[near.cut] += np.where(near.seen, 0, np.nan)
    patches = (near.values + near.levels[:, None]).reshape(-1, *(2 * half + 5))
    for axis in range(3):
        t = (centres - corner)[:, axis, None, None, None].astype(np.float32)
        taps = (t * (t * (2 - t) - 1), t * t * (3 * t - 5) + 2, t * (t * (4 - 3 * t) + 1), t * t * (t - 1))
        along = np.moveaxis(patches, axis + 1, 1)
        size = 2 * half[axis] + 1
        shifted = reduce(iadd, (tap / 2 * along[:, 1 + i : 1 + i + size] for i, tap in enumerate(taps)))
        patches = np.moveaxis(shifted, 1, axis + 1)
    return patches
