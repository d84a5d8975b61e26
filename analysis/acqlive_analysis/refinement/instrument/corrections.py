"""The corrections of one stack, and the three sets of coordinates that they link.

- In the *image*, a sphere lies where the stack shows it.
- In the *sample*, it lies where it was in the middle of the scan. z still goes by the step in use. This is the table.
- In the *fit*, z goes by the true step, so that spheres are round, and the origin is the corner of a frame that is
  wide enough to hold every plane after it has been moved back.

All are (z, y, x) in µm.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d

from acqlive_analysis.refinement.instrument.stripes import Stripes

SPHERE_PLANES = 2.0  # the standard deviation of the planes that tell of a sphere, where its size is not known


@dataclass(frozen=True)
class Corrections:
    shape: tuple[int, ...]
    """Of the stack as it was recorded."""
    voxel: np.ndarray
    """As it was given."""
    shifts_um: np.ndarray
    """(plane, 3): how far each plane shows the sample displaced, by drift, vibration and uneven focus steps."""
    line_shift_px: float = 0.0
    """How far the image in odd rows lies to the right of that in even rows."""
    smear: tuple[float, float] = (0.0, 0.0)
    """In even and in odd rows: the share of each pixel that is carried into the next; negative if to the left."""
    stripes: Stripes | None = None
    axial_factor: float = 1.0
    """The true z step over the one in use."""

    @classmethod
    def none(cls, shape: tuple[int, ...], voxel: np.ndarray) -> "Corrections":
        return cls(shape, voxel, np.zeros((shape[0], 3)))

    @property
    def change_voxels(self) -> bool:
        """Whether there is more to correct than the z step."""
        return bool(self.shifts_um.any() or self.line_shift_px or any(self.smear) or self.stripes)

    def same_voxels_as(self, other: "Corrections") -> bool:
        rows_alike = (self.line_shift_px, self.smear) == (other.line_shift_px, other.smear)
        return rows_alike and self.stripes is other.stripes and np.array_equal(self.shifts_um, other.shifts_um)

    @cached_property
    def margins(self) -> np.ndarray:
        """(2, 3): the voxels that the fit's frame adds before and after each axis."""
        pixels = np.rint(self.shifts_um / self.voxel).astype(int) * [0, 1, 1]
        return np.array([pixels.max(axis=0), -pixels.min(axis=0)]).clip(0)

    @property
    def fit_shape(self) -> tuple[int, ...]:
        return tuple((self.shape + self.margins.sum(axis=0)).tolist())

    @property
    def fit_voxel(self) -> np.ndarray:
        return self.voxel * self.scale

    @property
    def scale(self) -> np.ndarray:
        """A length (z, y, x) in the fit, over the same in the sample."""
        return np.array([self.axial_factor, 1, 1])

    def to_fit(self, in_sample: np.ndarray) -> np.ndarray:
        return (in_sample + self.margins[0] * self.voxel) * self.scale

    def to_sample(self, in_fit: np.ndarray) -> np.ndarray:
        return in_fit / self.scale - self.margins[0] * self.voxel

    def displacements(self, z: np.ndarray, width: float = SPHERE_PLANES) -> np.ndarray:
        """How far (z, y, x) the image shows spheres at these depths from where they lie in the sample."""
        return displacements(self.shifts_um, z / self.voxel[0], width)

    def to_image(self, in_fit: np.ndarray) -> np.ndarray:
        in_sample = self.to_sample(in_fit)
        return in_sample + self.displacements(in_sample[:, 0])

    @property
    def shear(self) -> np.ndarray:
        """The drift among the shifts: (y, x) in µm, for each µm of depth in the fit."""
        return self._depths @ self.shifts_um[:, 1:] / (self._depths @ self._depths)

    def with_shear(self, shear: np.ndarray) -> "Corrections":
        shifts = self.shifts_um + np.outer(self._depths, np.append(0, shear - self.shear))
        return replace(self, shifts_um=shifts.round(9))  # so that no shear leaves exactly 0

    @property
    def _depths(self) -> np.ndarray:
        """Of the planes in the fit, from the middle one."""
        return (np.arange(self.shape[0]) - (self.shape[0] - 1) / 2) * self.fit_voxel[0]

    @property
    def delays_px(self) -> np.ndarray:
        """How far to the right the smear moves the image, in even and in odd rows."""
        return np.divide(self.smear, 1 - np.abs(self.smear))


def displacements(shifts_um: np.ndarray, planes: np.ndarray, width: float = SPHERE_PLANES) -> np.ndarray:
    """The mean of the shifts (plane, 3) around these fractional planes, under a Gaussian of `width` planes."""
    if not shifts_um.any():
        return np.zeros((3, len(planes))).T
    smooth = gaussian_filter1d(shifts_um, width, axis=0, mode="nearest")
    return np.array([np.interp(planes, np.arange(len(smooth)), along) for along in smooth.T]).T
