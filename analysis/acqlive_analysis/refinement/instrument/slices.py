"""What each plane says about each sphere that it cuts.

With J the slope of a sphere's image by one of its coordinates, W the weights and r the residual, a plane pulls on
the sphere by JᵀWr, and holds it with the curvature JᵀWJ. Their ratio is how far that plane shows the sphere displaced.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

HEIGHT_BIN = 0.2  # radii
WIDEST_NOISE = 0.3  # radii: beyond this, exp(-m² width² / 2) no longer gives the pull on cos mθ
FEWEST_IN_GROUP = 5  # spheres: the mean of fewer would take away much of what is their own


class Along(NamedTuple):
    """The sums (sphere, slice) for one axis. The twin is another change of the image, which could pass for a move."""

    curvature: np.ndarray
    pull: np.ndarray
    cross: np.ndarray
    twin_curvature: np.ndarray
    twin_pull: np.ndarray


@dataclass(frozen=True)
class Slices:
    """Each array is (sphere, slice). A slice that lies beyond the sphere, or beyond the stack, has no curvature."""

    planes: np.ndarray
    heights: np.ndarray
    """Of the plane above the sphere's centre, in radii."""
    axes: tuple[Along, Along, Along]
    """(z, y, x). The twin of z is the radius. Those of y and x are what a tilted PSF does: the slope by z as well."""
    trefoil_pulls: tuple[np.ndarray, np.ndarray]
    """On a change of the outline by cos 3θ and sin 3θ. Noise and misfit pull on these as on y and x; motion not."""
    odd_row_pull: np.ndarray
    """Along x, in the odd rows less the even ones."""

    def __len__(self) -> int:
        return len(self.planes)

    def with_noise_width(self, width: float) -> "Slices":
        """For noise that was smoothed over this many radii, which weakens its pull on the finer trefoil."""
        first, second = (pull * np.exp(4 * min(width, WIDEST_NOISE) ** 2) for pull in self.trefoil_pulls)
        return replace(self, trefoil_pulls=(first, second))

    def own_part(self, pull: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        """A pull, less what the spheres in a plane share, what all share at a height, and each sphere's own mean."""
        bins = np.rint((self.heights - self.heights.min()) / HEIGHT_BIN).astype(int)
        for groups in (self.planes, bins):
            pulls, curvatures, squares = (
                np.bincount(groups.ravel(), values.ravel()) for values in (pull, curvature, curvature**2)
            )
            many = curvatures**2 > FEWEST_IN_GROUP * squares
            pull = pull - curvature * (many * pulls / (curvatures + 1e-30))[groups]
        return pull - curvature * (pull.sum(axis=1) / (curvature.sum(axis=1) + 1e-30))[:, None]

    def by_plane(self, values: np.ndarray, planes: int) -> np.ndarray:
        """As (sphere, plane of the stack)."""
        spread_out = np.zeros((len(self), planes + self.planes.shape[1]))
        np.put_along_axis(spread_out, self.planes, values, axis=1)
        return spread_out[:, :planes]
