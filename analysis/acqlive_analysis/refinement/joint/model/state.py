"""A model together with its residual and its weights."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from acqlive_analysis.refinement.joint.kernels.one_sphere import RADIUS
from acqlive_analysis.refinement.joint.kernels.sweep import Prior
from acqlive_analysis.refinement.joint.kernels.templates import Templates
from acqlive_analysis.refinement.joint.model.model import Model
from acqlive_analysis.refinement.joint.model.sphere_image import Discs, discs_for, tabulate
from acqlive_analysis.refinement.joint.model.start import Start
from acqlive_analysis.refinement.joint.model.voxels import Refit, Voxels


class NothingLeftError(Exception):
    """Every sphere has turned out to be false."""


class Tables(NamedTuple):
    """The image of a sphere, for the PSF of a model and for all radii that its spheres may take before the next."""

    discs: Discs
    templates: Templates


@dataclass(frozen=True)
class History:
    """What earlier iterations have shown. Spheres are kept as they lie in the image, where no correction moves them."""

    tried: np.ndarray = field(default_factory=lambda: np.empty((0, 5)))
    """The spheres that have been added."""
    too_dim: np.ndarray = field(default_factory=lambda: np.empty((0, 5)))
    """Those that were dropped for their faintness alone."""
    best: Model | None = None
    best_score: float = np.inf


@dataclass(frozen=True)
class State:
    """It is always whole: `voxels` hold the residual and the weights of `model`.

    A step changes the residual to first order. `with_model` works it out anew, as every iteration does.
    A step that returns a state takes those arrays from the one that it was given, which cannot be used again.
    """

    model: Model
    voxels: Voxels
    tables: Tables
    start: Start
    history: History = field(default_factory=History)

    @property
    def templates(self) -> Templates:
        return self.tables.templates

    @property
    def priors(self) -> list[Prior]:
        """What the population says of a sphere of each species."""
        population, templates = self.model.population, self.templates
        outside = population.trials[:, 0].max() + np.array(templates.reach)[[1, 0, 0]]
        lowest = np.array([*-outside, templates.smallest, 0.05])  # a brightness that low is false anyway
        highest = np.array([*(self.model.fields.size_um + outside), templates.largest, 50])
        return [Prior(*each, lowest, highest) for each in zip(population.means, population.scatter**-2, strict=True)]

    def with_model(self, model: Model, refit: Refit | None = None) -> "State":
        """The state of any other model of this stack, or of another part of it."""
        tables = tables_for(model, self)
        voxels = self.voxels.handed_on(model.stack)
        return replace(self, model=evaluated(model, voxels, tables, refit), voxels=voxels, tables=tables)

    def with_spheres(self, spheres: np.ndarray, figures: np.ndarray) -> "State":
        """For a step that has changed some spheres, and the residual with them."""
        model = replace(self.model, spheres=spheres, figures=figures)
        return replace(self, model=model, voxels=self.voxels.handed_on(model.stack))

    def remembering(self, **history: object) -> "State":
        return replace(self, history=replace(self.history, **history))  # type: ignore[arg-type]


def evaluated(model: Model, voxels: Voxels, tables: Tables, refit: Refit | None) -> Model:
    spheres = model.spheres.copy()
    spheres[:, RADIUS] = spheres[:, RADIUS].clip(tables.templates.smallest, tables.templates.largest)
    return voxels.compare(replace(model, spheres=spheres), tables.templates, refit)


def tables_for(model: Model, before: State | None = None) -> Tables:
    """As much as still holds is taken from the state `before`."""
    population, stack = model.population, model.stack
    # The spheres outside are only stand-ins, and have to make do with the sizes of those inside.
    radii = model.spheres[model.depth_inside(model.spheres) > 0, RADIUS]
    radii = np.append(radii.clip(0.9 * population.smallest, population.largest), population.trials[:, 0])
    # With room for the radii to change.
    smallest, largest = 0.9 * min(radii.min(), 0.85 * model.radius), 1.06 * max(radii.max(), 1.15 * model.radius)
    if not (before and before.tables.discs.hold_for(model.psf, stack.voxel, smallest, largest, model.hollow)):
        discs = discs_for(model.psf, stack.voxel, 0.85 * smallest, 1.08 * largest, model.hollow)
    elif model.psf is before.model.psf and np.array_equal(stack.voxel, before.model.stack.voxel):
        return before.tables
    else:
        discs = before.tables.discs
    return Tables(discs, tabulate(model.psf, discs.coarser(stack.stride), stack.voxel, stack.shape[0], model.radius))
