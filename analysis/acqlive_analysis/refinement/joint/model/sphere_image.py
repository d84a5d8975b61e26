"""The image of a sphere under the PSF, tabulated for the kernels.

A sphere is sliced into discs. The lateral blur of a disc is known in closed form, and the axial blur is then
a sum over the slices: one matrix product gives the image for every radius, distance from the axis and height.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.special import chndtr

from acqlive_analysis.kernels.lanes import LANES
from acqlive_analysis.kernels.threads import each, in_chunks
from acqlive_analysis.refinement.joint.kernels.templates import Templates
from acqlive_analysis.refinement.joint.model.psf import LATERAL_CUT, PSF

FAINT = 8e-4  # of a sphere's peak: fainter light is left to the background
CORE = 0.04  # of the steepest slope: farther out, a voxel says next to nothing about the sphere
LINEAR_STEP = 0.15  # of the PSF's width: over this, the image changes linearly to about 1 % of the contrast
RHO_STEP = 1.25  # steps of the radius
TABULATED_AT_ONCE = 16  # radii, and distances from the axis


@dataclass(frozen=True)
class Discs:
    """Spheres as slices: laterally blurred discs, `z_step` apart. It holds the half from the equator up."""

    slices: np.ndarray
    """(radius, ρ, height, lateral Gaussian), with the last axis padded to a whole vector."""
    lateral: np.ndarray
    smallest: float
    radius_step: float
    rho_step: float
    z_step: float
    per_plane: int
    hollow: float
    made_for: tuple[np.ndarray, float, float]
    """The voxel, and the range of radii."""

    def hold_for(self, psf: PSF, voxel: np.ndarray, smallest: float, largest: float, hollow: float) -> bool:
        """Whether they were made for this PSF's basis, this z step and this core, and cover these radii."""
        covered = (
            self.smallest <= max(smallest, self.radius_step)
            and largest <= self.smallest + (len(self.slices) - 1) * self.radius_step
        )
        same_step = self.z_step == voxel[0] / self.per_plane
        return covered and same_step and hollow == self.hollow and np.array_equal(self.lateral, psf.lateral)

    def with_core(self, psf: PSF, hollow: float) -> "Discs":
        """The same, for spheres with another core."""
        return discs_for(psf, *self.made_for, hollow)

    def coarser(self, stride: int) -> "Discs":
        """At every `stride`th ρ. That serves a thinned stack, where the profiles take longer than the voxels do."""
        return replace(self, slices=self.slices[:, ::stride], rho_step=stride * self.rho_step)

    @property
    def blur(self) -> float:
        """The axial variance that sharing a slice between two heights adds."""
        return self.z_step**2 / 6


def discs_for(psf: PSF, voxel: np.ndarray, smallest: float, largest: float, hollow: float = 0.0) -> Discs:
    """Discs for at least this range of radii. A `hollow` sphere holds as much dye as a solid one, all in its shell."""
    step = float(psf.lateral[1]) / 3
    last = int(largest / step) + 2
    per_plane = int(np.ceil(voxel[0] / min(0.7 * psf.axial.min(), largest / 6)))
    radii = np.arange(max(int(smallest / step), 1), last + 1) * step
    lateral = psf.lateral
    z_step = float(voxel[0]) / per_plane
    rho_step = RHO_STEP * step
    rho = np.arange(0, radii[-1] + LATERAL_CUT * lateral.max() + 3 * rho_step, rho_step)
    disc_radii = np.arange(last + 2) * step
    blocks = -(-len(disc_radii) // TABULATED_AT_ONCE), -(-len(rho) // TABULATED_AT_ONCE)
    widths = (lateral / step).round(9).tolist()
    blurred = np.stack(each(lambda width: _blurred_discs(width, *blocks), widths), axis=2)
    blurred = blurred[: len(disc_radii), : len(rho)]
    # Cut each sphere into thin slices, and share each between the nearest heights and disc radii.
    heights = int(radii[-1] / z_step) + 2
    sines = np.linspace(0, 1, 401)[1::2]
    thickness = np.zeros((len(radii), heights, len(disc_radii)))
    for scale, sign in ((1, 1), (hollow, -1)) if hollow else ((1, 1),):  # a shell is a sphere less its core
        height, up = np.divmod(np.outer(scale * radii, sines) / z_step, 1)
        disc, out = np.divmod(np.outer(scale * radii, np.sqrt(1 - sines**2)) / step, 1)
        dye = sign * scale * radii[:, None] / len(sines) / (1 - hollow**3)
        for i, axial_share in enumerate((1 - up, up)):
            for j, radial_share in enumerate((1 - out, out)):
                index = (np.arange(len(radii))[:, None], height.astype(int) + i, disc.astype(int) + j)
                np.add.at(thickness, index, axial_share * radial_share * dye)
    slices = np.zeros((len(radii), len(rho), heights, LANES), np.float32)
    slices[..., : len(lateral)] = np.tensordot(thickness, blurred, 1).transpose(0, 2, 1, 3)
    slices[np.abs(slices) < 1e-12] = 0  # denormal numbers are slow
    return Discs(
        slices, lateral, float(radii[0]), step, rho_step, z_step, per_plane, hollow, (voxel, smallest, largest)
    )


@lru_cache(maxsize=64)
def _blurred_discs(width: float, radius_blocks: int, rho_blocks: int) -> np.ndarray:
    """(radius, ρ): the share of a Gaussian that falls within a disc, which is a non-central χ² probability.

    Lengths are in steps of the radius. The table is then the same for PSFs of any width, and seldom has to be made.
    """
    radii, rho = (np.arange(blocks * TABULATED_AT_ONCE) for blocks in (radius_blocks, rho_blocks))
    return chndtr((radii[:, None] / width) ** 2, 2, (RHO_STEP * rho / width) ** 2)


def tabulate(psf: PSF, discs: Discs, voxel: np.ndarray, planes: int, typical_radius: float) -> Templates:
    radii, rhos, heights, _ = discs.slices.shape
    lateral_width, axial_width = psf.widths
    phases = int(np.clip(np.ceil(8 * voxel[0] / axial_width), 2, 24))
    middle = int((heights * discs.z_step + psf.extent[1]) / voxel[0]) + 2
    dz = (np.arange(2 * middle + 1 + LANES) - middle - np.arange(phases + 1)[:, None] / phases) * voxel[0]
    height = np.arange(heights)[:, None, None] * discs.z_step
    both_halves = psf.along(dz - height, discs.blur) + psf.along(dz + height, discs.blur)
    axial = np.einsum("hpzk,njk->nphjz", both_halves, psf.weights, optimize=True).astype(np.float32)
    axial[axial < 1e-12] = 0
    slices = discs.slices[..., : len(psf.lateral)].reshape(radii, 1, rhos, -1)
    axial = np.ascontiguousarray(axial).reshape(len(psf.weights), 1, phases + 1, slices.shape[-1], -1)
    table = np.empty((len(psf.weights), radii, phases + 1, rhos, dz.shape[1]), np.float32)
    in_chunks(lambda start, stop: np.matmul(slices[start:stop], axial, out=table[:, start:stop]), radii, size=8)

    row = int(np.clip(np.rint((typical_radius - discs.smallest) / discs.radius_step), 0, radii - 2))
    image = table[:, row, 0].max(axis=0)
    radius_slope = np.diff(table[:, row : row + 2, 0], axis=1).mean(axis=(0, 1))

    def beyond_surface(mask: np.ndarray) -> tuple[float, float, float]:
        rho = np.flatnonzero(mask.any(axis=1)) * discs.rho_step
        z = dz[0, mask.any(axis=0)]
        lateral, up, down = np.maximum(np.array([rho[-1], -z[0], z[-1]]) - typical_radius, voxel[[1, 0, 0]])
        return float(lateral), float(up), float(down)

    shares = np.zeros((len(psf.weights), planes + 2 * LANES), np.float32)
    shares[:, :planes] = psf.shares(np.linspace(0, 1, planes)).T
    return Templates(
        table=table,
        shares=shares,
        middle=middle,
        smallest=discs.smallest,
        radius_step=discs.radius_step,
        rho_step=discs.rho_step,
        voxel=(float(voxel[0]), float(voxel[1]), float(voxel[2])),
        planes=planes,
        reach=beyond_surface(image > FAINT * image.max()),
        core=beyond_surface(radius_slope > CORE * radius_slope.max()),
        linear_step=LINEAR_STEP * min(lateral_width, axial_width),
    )
