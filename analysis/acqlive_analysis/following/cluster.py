"""Follow one cluster by the centre of its volume, while it turns and while its spheres come and go."""

import numpy as np
from scipy import ndimage

from acqlive_analysis.following.coarse import UnknownShiftError, coarse

STANDS_OUT = 6  # times the noise
SURFACE = 0.4  # of a sphere's brightness
SAME_VOLUME = 2  # a factor by which a cluster may grow or shrink between two stacks
CLEARLY = 2  # times as far as the nearest, for any other cluster that could be the same
PICKED_WITHIN = 2  # diameters of the place that the user has given


class Cluster:
    """The largest of the first stack, or the one that is nearest to the place (y, x) `at_um`."""

    def __init__(self, diameter: float, dark: bool, at_um: tuple[float, float] | None = None) -> None:
        self._diameter = diameter
        self._sign = -1 if dark else 1
        self._at_um = at_um
        self._first_um: np.ndarray | None = None
        self._last_um = np.zeros(3)
        self._volume = 0.0

    def shift_um(self, planes: np.ndarray, voxel_um: np.ndarray, moved_um: np.ndarray) -> np.ndarray:
        """How far (z, y, x) it lies from its first place in the image. Raises `UnknownShiftError`.

        `moved_um` is how far it is expected to have moved in the image, since the stack before.
        """
        self._last_um = self._last_um + moved_um
        image, size_um = coarse(planes, voxel_um, self._diameter)
        labels = self._labelled(self._sign * image)
        voxels = np.argwhere(labels)
        numbers = labels[tuple(voxels.T)] - 1
        places_um = voxels * size_um + (size_um - voxel_um) / 2
        volumes = np.bincount(numbers)
        centres_um = np.column_stack([np.bincount(numbers, axis) / volumes for axis in places_um.T])
        chosen = self._same(volumes, centres_um) if self._volume else self._picked(volumes, numbers, places_um)
        own = voxels[numbers == chosen]
        spans = (own.min(axis=0) == 0) & (own.max(axis=0) == np.subtract(labels.shape, 1))
        if spans[1:].any():
            raise UnknownShiftError("the cluster reaches across the whole field. Hold the whole sample instead")
        self._volume = volumes[chosen]
        self._last_um = centres_um[chosen]
        if self._first_um is None:
            self._first_um = self._last_um
        return np.where(spans, 0, self._last_um - self._first_um)

    def _labelled(self, image: np.ndarray) -> np.ndarray:
        """Each cluster's voxels have its number, from 1. A plane's own median takes off a dyed cover slip too."""
        smooth = ndimage.gaussian_filter(image, 0.7)
        smooth -= np.median(smooth, axis=(1, 2), keepdims=True)
        bright = smooth[smooth > STANDS_OUT * 1.48 * np.median(np.abs(smooth))]
        if bright.size < 8:
            raise UnknownShiftError("no cluster is clearly visible. Check the laser and the focus")
        inside = smooth > max(SURFACE * np.quantile(bright, 0.9), bright.min())
        return inside * ndimage.label(ndimage.binary_dilation(inside))[0]  # spheres that touch are then joined

    def _picked(self, volumes: np.ndarray, numbers: np.ndarray, places_um: np.ndarray) -> int:
        if self._at_um is None:
            return int(volumes.argmax())
        # A single sphere above or below the cluster is not what was meant, so of those at that place it is the largest.
        apart_um = np.linalg.norm(places_um[:, 1:] - self._at_um, axis=1)
        if apart_um.min() > PICKED_WITHIN * self._diameter:
            y, x = self._at_um
            raise UnknownShiftError(f"there is no cluster at x = {x:.1f}, y = {y:.1f} µm in the image")
        there = np.unique(numbers[apart_um <= apart_um.min() + self._diameter / 2])
        return int(there[volumes[there].argmax()])

    def _same(self, volumes: np.ndarray, centres_um: np.ndarray) -> int:
        """One that has merged or split is still known by its place."""
        apart_um = np.linalg.norm(centres_um - self._last_um, axis=1)
        ratios = volumes / self._volume
        is_alike = (ratios > 1 / SAME_VOLUME) & (ratios < SAME_VOLUME)
        if not is_alike.any():
            is_alike = (apart_um < self._diameter * np.cbrt(np.maximum(volumes, self._volume) / 30)) & (ratios > 0.25)
        candidates = np.flatnonzero(is_alike)[np.argsort(apart_um[is_alike])]
        if not len(candidates):
            raise UnknownShiftError("the cluster was not found again")
        if len(candidates) > 1 and apart_um[candidates[1]] < CLEARLY * apart_um[candidates[0]]:
            raise UnknownShiftError("two clusters both match the followed cluster. Try a shorter interval")
        return int(candidates[0])
