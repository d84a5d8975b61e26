"""All that is fitted, as values that do not change."""

from dataclasses import dataclass, replace

import numpy as np

from acqlive_analysis.refinement.instrument.corrected_stack import CorrectedStack
from acqlive_analysis.refinement.instrument.corrections import Corrections
from acqlive_analysis.refinement.instrument.shape import Shape
from acqlive_analysis.refinement.instrument.shear import crystal_order
from acqlive_analysis.refinement.joint.kernels.one_sphere import RADIUS
from acqlive_analysis.refinement.joint.model.correlation import Correlation
from acqlive_analysis.refinement.joint.model.fields import Fields
from acqlive_analysis.refinement.joint.model.noise import Noise
from acqlive_analysis.refinement.joint.model.population import Population
from acqlive_analysis.refinement.joint.model.psf import PSF

REPORTED_DEPTH = -0.5  # radii inside the nearest face: a centre further out is too poorly known to be reported
CLEAR_OF_FACES = (1.8, 0.7, 0.7)  # radii (z, y, x), for a trusted sphere: blur reaches far in z


@dataclass(frozen=True)
class Model:
    """Lengths are µm, in the fit's coordinates. `instrument/corrections.py` tells how those differ from the image's."""

    stack: CorrectedStack
    """The voxels that it describes, and what has been taken out of them."""
    spheres: np.ndarray
    """Rows of (z, y, x, radius, brightness)."""
    figures: np.ndarray
    """What each sphere's last step has shown: see `new_figures`."""
    population: Population
    psf: PSF
    hollow: float
    """The share of each radius that is an undyed core."""
    fields: Fields
    noise: Noise
    correlation: Correlation
    shape: Shape | None = None
    """The spheres' stretch and shear, as the last step of the PSF has measured them."""

    @property
    def corrections(self) -> Corrections:
        return self.stack.corrections

    @property
    def radius(self) -> float:
        """That of a typical sphere."""
        return self.population.radius

    @property
    def noise_width_um(self) -> float:
        """Over how far the noise has been smoothed sideways."""
        return float(self.correlation.lateral_width * self.stack.voxel[1:].mean())

    def depth_inside(self, spheres: np.ndarray) -> np.ndarray:
        """How far each centre lies inside the nearest face. One in a missing border counts as outside."""
        depth = self.stack.clearance(spheres[:, :3]).min(axis=1)
        return np.where(self.stack.in_border(spheres[:, :3]), -spheres[:, RADIUS], depth)

    def is_reported(self, spheres: np.ndarray) -> np.ndarray:
        """Which spheres are in the stack, or reach into it by more than half their radius."""
        return self.depth_inside(spheres) > REPORTED_DEPTH * spheres[:, RADIUS]

    def is_whole(self, spheres: np.ndarray) -> np.ndarray:
        """Which spheres no face cuts."""
        return self.depth_inside(spheres) > spheres[:, RADIUS]

    def in_image(self, spheres: np.ndarray) -> np.ndarray:
        """With their centres where the recorded stack shows them."""
        return np.column_stack([self.corrections.to_image(spheres[:, :3]), spheres[:, RADIUS:]])

    def crystal_order(self) -> float:
        return crystal_order(self.spheres[:, :3], self.radius)

    def trusted(self) -> np.ndarray:
        """The spheres that speak for the population: those well clear of the faces, as far as that leaves enough."""
        centres = self.spheres[:, :3]
        clearance = self.stack.clearance(centres) / CLEAR_OF_FACES
        # What is left of a large sphere at a face can pass for several small ones.
        inside = clearance.min(axis=1) / self.spheres[:, RADIUS].clip(0.75 * self.population.large_candidate)
        inside[self.stack.in_border(centres)] = -np.inf
        fewest = max(min(len(inside), 8), len(inside) // 4)
        enough = np.sort(inside)[-fewest]
        return self.spheres[inside >= min(enough, 1)]

    def of_stack(self, stack: CorrectedStack) -> "Model":
        """For the same field with other corrections, or in more of its pixels."""
        return replace(self, stack=stack, fields=replace(self.fields, shape=stack.shape, voxel=stack.voxel))

    def with_population(self) -> "Model":
        """With that of its present spheres."""
        fitted = not np.isinf(self.figures["gain"]).all()
        return replace(self, population=self.population.like(self.trusted(), fitted))
