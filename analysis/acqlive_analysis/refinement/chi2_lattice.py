"""SSF refinement: χ² on a lattice of whole-voxel shifts, and its minimum (Jenkins & Egelhaaf, §7.2 and §7.4)."""

from dataclasses import dataclass

import numpy as np
import scipy  # its `interpolate` is loaded when first used
from scipy import special

from acqlive_analysis.kernels.threads import in_chunks
from acqlive_analysis.refinement.ssf import SSF
from acqlive_analysis.stack import Stack, chunk_size

_FINE = np.linspace(-1, 1, 201)  # the paper's hundredth of a voxel
_CROSS = np.array([[0, 0, 0], *(step * axis for axis in np.eye(3, dtype=int) for step in (-2, -1, 1, 2))])
_CUTS = np.array([[1, 2, 0, 3, 4], [5, 6, 0, 7, 8], [9, 10, 0, 11, 12]])  # rows of _CROSS along z, y and x
_OUT_OF_SIGHT = 1e30  # χ² where too little of the window is in the stack to judge by
_QUARTIC = np.linalg.inv(np.vander(np.arange(-2, 3), increasing=True))


def minimise_chi2(
    stack: Stack, ssf: SSF, starts: np.ndarray, reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Move each start to the minimum of χ² within `reach` voxels of it.

    The lattice is walked downhill, and only the five points along each axis that the interpolation needs
    are computed at each stop.

    Returns
    -------
    centres : ndarray
        In voxels. Where no minimum was found, it is the start.
    misfit : ndarray
        The weighted mean squared residual there, in grey levels squared.
    paper_bound : ndarray
        How many voxels χ² takes to double along each axis, √(2 χ² / χ²''). NaN where no minimum was found.
    """
    first = np.rint(starts).astype(int)
    nearest = first.copy()
    cuts = np.empty((len(starts), 3, 5))
    walking = np.arange(len(starts))
    while len(walking):
        values = chi2_at(stack, ssf, nearest[walking], _CROSS)
        cuts[walking] = values[:, _CUTS]
        moves = np.where((np.abs((nearest - first)[walking, None] + _CROSS) <= reach).all(axis=2), values, np.inf)
        # The margin is above rounding error, so that the walk cannot go round in circles.
        downhill = moves.min(axis=1) < values[:, 0] - 1e-4 * np.abs(values).max(
            axis=1, where=values < _OUT_OF_SIGHT, initial=0
        )
        walking = walking[downhill]
        nearest[walking] += _CROSS[moves[downhill].argmin(axis=1)]
    shift, lowest, curvature = interpolate_minimum(cuts)
    at_voxel = cuts[:, 0, 2]
    converged = ((np.abs(shift) < 1) & (curvature > 0) & (cuts.max(axis=2) < _OUT_OF_SIGHT)).all(axis=1)
    misfit = np.maximum(at_voxel - converged * (at_voxel[:, None] - lowest).sum(axis=1), 0)
    bound = np.sqrt(2 * misfit[:, None] / np.where(converged[:, None], curvature, np.nan))
    return np.where(converged[:, None], nearest + shift, starts), misfit, bound


def interpolate_minimum(cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Position, value and second derivative at the minimum of the quartic through five values at -2 ... 2."""
    coefficients = cuts @ _QUARTIC.T
    shift = _FINE[(coefficients @ np.vander(_FINE, 5, increasing=True).T).argmin(axis=-1)]
    c0, c1, c2, c3, c4 = np.moveaxis(coefficients, -1, 0)
    curvature = 2 * c2 + shift * (6 * c3 + 12 * c4 * shift)
    slope = c1 + shift * (2 * c2 + shift * (3 * c3 + 4 * c4 * shift))
    # One Newton step frees the result from the grid of hundredths.
    shift = shift - np.divide(slope, curvature, out=np.zeros_like(slope), where=curvature > 0).clip(-0.01, 0.01)
    return shift, c0 + shift * (c1 + shift * (c2 + shift * (c3 + shift * c4))), curvature


def chi2_at(stack: Stack, ssf: SSF, centres: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """The weighted mean squared residual for each whole-voxel centre, moved by each of `shifts`.

    At each shift the SSF is scaled and offset by least squares, which noise disturbs less than the paper's
    matching of peak heights. Voxels outside the stack are left out.
    """
    image = ssf.image - np.average(ssf.image, weights=ssf.weight)
    window = np.argwhere(ssf.weight > 0)
    reach = np.abs(shifts).max(axis=0)
    box = np.array(image.shape) + 2 * reach
    used, slots = np.unique(np.ravel_multi_index(tuple((window[:, None] + shifts + reach).T), box), return_inverse=True)
    offsets = np.column_stack(np.unravel_index(used, box)) - box // 2
    # Weight times 1, SSF and SSF², laid out once for each shift: every sum is then part of a matrix product.
    layout = np.zeros((len(offsets), 3, len(shifts)), np.float32)
    weight = ssf.weight[tuple(window.T)]
    template = image[tuple(window.T)]
    for power in range(3):
        layout[slots.reshape(len(shifts), -1), power, np.arange(len(shifts))[:, None]] = weight * template**power
    powers = layout.reshape(len(offsets), -1)
    result = np.empty((len(centres), len(shifts)))

    def fill(start: int, stop: int) -> None:
        near = stack.around(centres[start:stop], offsets)
        w, ws, wss = np.split(near.sum_seen(powers), 3, axis=1)
        wi, wis = np.split(near.values @ powers[:, : 2 * len(shifts)], 2, axis=1)
        wii = np.square(near.values, out=near.values) @ powers[:, : len(shifts)]
        out_of_sight = w < 0.05 * weight.sum()
        w = w + 1e-30
        explained = (wis - wi * ws / w).clip(0) ** 2 / (wss - ws * ws / w).clip(1e-30)
        result[start:stop] = np.where(out_of_sight, _OUT_OF_SIGHT, (wii - wi * (wi / w) - explained) / w)

    in_chunks(fill, len(centres), size=chunk_size(offsets))
    return result


@dataclass(frozen=True)
class ProbabilityMap:
    """χ² around one particle, and the paper's reading of it.

    Attributes
    ----------
    z : ndarray
        The grid's coordinates along z, in µm.
    y : ndarray
        Likewise along y.
    x : ndarray
        Likewise along x.
    chi2 : ndarray
        χ² / min χ², as (z, y, x).
    """

    z: np.ndarray
    y: np.ndarray
    x: np.ndarray
    chi2: np.ndarray

    @property
    def probability(self) -> np.ndarray:
        """The paper's cumulative probability that the centre is nearer the minimum: 0.683 where χ² has doubled."""
        return _probability(self.chi2)

    def cuts(self) -> dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The lines through the minimum.

        Returns
        -------
        dict
            For "z", "y" and "x": the coordinates in µm, χ² and the probability.
        """
        best = np.unravel_index(self.chi2.argmin(), self.chi2.shape)
        lines: dict[str, tuple] = {
            name: (*best[:axis], slice(None), *best[axis + 1 :]) for axis, name in enumerate("zyx")
        }
        return {
            name: (getattr(self, name), self.chi2[line], _probability(self.chi2[line])) for name, line in lines.items()
        }


def _probability(chi2: np.ndarray) -> np.ndarray:
    return special.gammainc(0.5, (chi2 - 1) / 2)


def probability_map(stack: Stack, ssf: SSF, centre_um: np.ndarray, reach: int, subdivide: int) -> ProbabilityMap:
    """The χ² lattice within `reach` voxels of a centre, interpolated to `subdivide` points a voxel."""
    nearest = np.rint(centre_um / stack.voxel).astype(int)
    lattice = np.indices([2 * reach + 1] * 3) - reach
    surface = chi2_at(stack, ssf, nearest + lattice.reshape(3, -1).T, np.zeros((1, 3), int)).reshape(lattice.shape[1:])
    surface = np.minimum(surface, surface[surface < _OUT_OF_SIGHT].max())
    fine = np.linspace(-reach, reach, 2 * reach * subdivide + 1)
    for axis in range(3):
        surface = scipy.interpolate.CubicSpline(np.arange(-reach, reach + 1), surface, axis=axis)(fine)
    surface = surface.clip(1e-9 * surface.max())
    z, y, x = (nearest[:, None] + fine) * stack.voxel[:, None]
    return ProbabilityMap(z, y, x, surface / surface.min())
