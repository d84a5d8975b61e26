"""The outcome of the joint fit: the model, and each sphere's errors."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from acqlive_analysis.detection.overlaps import distinct
from acqlive_analysis.kernels.robust import robust_spread
from acqlive_analysis.refinement.joint.covariance import covariances
from acqlive_analysis.refinement.joint.fields import Fields
from acqlive_analysis.refinement.joint.illumination import slope_errors
from acqlive_analysis.refinement.joint.missing_and_false import stand_alone
from acqlive_analysis.refinement.joint.model import Model
from acqlive_analysis.refinement.joint.one_sphere import BRIGHTNESS
from acqlive_analysis.refinement.joint.psf import PSF
from acqlive_analysis.refinement.joint.templates import Templates

AT_REST = 5.0  # a last gain in χ² of one for each parameter
BEYOND_CHANCE = 3  # standard deviations of the spheres' χ²
CHI2_VOXELS = 150_000  # for the noise that χ² is measured against


@dataclass(frozen=True)
class JointFit:
    """The fitted model. Spheres are rows of (z, y, x, radius, brightness), the last relative to the illumination."""

    spheres: np.ndarray
    """All of them, also those outside the stack whose light reaches in."""
    reported: np.ndarray
    """The rows that go into the table. The next four arrays have one entry for each."""
    covariances: np.ndarray
    chi2: np.ndarray
    converged: np.ndarray
    excess: np.ndarray
    """(reported, 3): how many times the variance along (z, y, x) exceeds that from independent noise alone."""
    psf: PSF
    fields: Fields
    templates: Templates | None
    hollow: float
    """The share of each radius that is an undyed core."""
    unexplained: float
    """The share of the image's structure that is still in the residual."""
    correlated_voxels: float
    dropped_as_dim: int

    @property
    def contrast(self) -> np.ndarray:
        """The grey level of solid dye where each reported sphere is, at unit brightness."""
        return self.fields.at(self.fields.steady, self.spheres[self.reported, :3]) / (1 - self.hollow**3)


def with_errors(model: Model) -> JointFit | None:
    """None if no sphere lies within the stack."""
    spheres = model.spheres
    data = model.data
    reported = np.flatnonzero(model.within(spheres))
    if not len(reported):
        return None
    matrices, excess = covariances(data, spheres, model.figures["curvature"], reported, model.templates, model.prior)
    correlation = data.measure_correlation(model.middle_pixel())
    chi2 = data.chi2(spheres[reported], model.columns(CHI2_VOXELS), correlation.next_plane)
    excess = excess * data.correlation.voxels
    gain = model.last_gain[reported]
    converged = gain <= AT_REST
    # A sphere that is still on its way is about as far off as its last step was long.
    unfinished = ~converged * np.minimum(gain, 1e4) / AT_REST
    matrices *= (1 + _own_misfit(model, chi2) / excess.mean(axis=1) + unfinished)[:, None, None]
    matrices[:, [0, 1, 2], [0, 1, 2]] += _pull_of_illumination(model, reported) ** 2
    return JointFit(
        spheres,
        reported,
        matrices,
        chi2,
        converged,
        excess,
        model.psf,
        data.fields,
        model.templates,
        model.hollow,
        unexplained=model.unexplained(),
        correlated_voxels=correlation.voxels,
        dropped_as_dim=_count_dim(model),
    )


def _count_dim(model: Model) -> int:
    """The places where a sphere was dropped as too dim, and no other has taken its room since."""
    dim = model.dropped_as_dim
    dim = dim[stand_alone(dim, model.spheres, cKDTree(model.spheres[:, :3]))]
    return int(distinct(dim[:, :3], model.radius, dim[:, BRIGHTNESS]).sum())


def _own_misfit(model: Model, chi2: np.ndarray) -> np.ndarray:
    """The variance, relative to that from noise, of a sphere that fits worse than chance allows.

    At worst its misfit is as smooth as the PSF, and averages out only between volumes of that size. So its
    excess χ² is multiplied by the voxels in such a volume, (4π)^(3/2) σ_lateral² σ_axial.
    """
    typical = np.median(chi2)
    lateral, axial = model.psf.widths
    beyond_chance = (chi2 - typical - BEYOND_CHANCE * robust_spread(chi2 - typical)).clip(0) / (typical + 1e-30)
    return beyond_chance * max((4 * np.pi) ** 1.5 * lateral**2 * axial / model.data.stack.voxel.prod(), 1)


def _pull_of_illumination(model: Model, reported: np.ndarray) -> np.ndarray:
    """How far (z, y, x) the uncertain slope of the illumination can move each sphere. It matters when they are few.

    By parts, a slope s of its logarithm moves an image T by s ΣT² / (2 ΣT'²).
    """
    diagonal = np.einsum("nii->ni", model.figures["curvature"][reported])
    power = diagonal[:, [BRIGHTNESS]] * model.spheres[reported, BRIGHTNESS, None] ** 2
    slopes = slope_errors(
        model.population.relative_brightness(model.trusted()), model.data.fields.size_um, 2 * model.radius
    )
    return slopes * power / (2 * (diagonal[:, :3] + model.prior.precision[reported, :3]))
