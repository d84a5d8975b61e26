"""The image of a sphere under the PSF, as the kernels read it."""

from typing import NamedTuple

from acqlive_analysis.kernels.declaring import Singles2D, Singles5D


class Templates(NamedTuple):
    """Lengths are µm. Reaches are measured from the sphere's surface, as (lateral, upward, downward)."""

    table: Singles5D
    """(knot, radius, phase, ρ, plane), for a centre `phase / phases` of a step beyond plane `middle`."""
    shares: Singles2D
    """(knot, plane of the stack)"""
    middle: int
    smallest: float
    radius_step: float
    rho_step: float
    voxel: tuple[float, float, float]
    planes: int
    reach: tuple[float, float, float]
    core: tuple[float, float, float]
    linear_step: float
    """A move this small changes the image linearly."""

    @property
    def largest(self) -> float:
        return self.smallest + (self.table.shape[1] - 1.001) * self.radius_step
