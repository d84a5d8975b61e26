"""From a start to the first state: on a small stack or a part of the field, and later on the whole of a large one."""

from dataclasses import replace
from functools import partial

import numpy as np

from acqlive_analysis.detection.species import classify, medians
from acqlive_analysis.kernels import memory
from acqlive_analysis.refinement.instrument.corrected_stack import CorrectedStack
from acqlive_analysis.refinement.instrument.corrections import Corrections
from acqlive_analysis.refinement.joint.kernels.one_sphere import RADIUS, X, Y, Z
from acqlive_analysis.refinement.joint.kernels.sweep import new_figures, render_all
from acqlive_analysis.refinement.joint.kernels.templates import Templates
from acqlive_analysis.refinement.joint.model.correlation import Correlation
from acqlive_analysis.refinement.joint.model.fields import Fields
from acqlive_analysis.refinement.joint.model.model import Model
from acqlive_analysis.refinement.joint.model.noise import Noise
from acqlive_analysis.refinement.joint.model.population import Population
from acqlive_analysis.refinement.joint.model.psf import PSF, Box
from acqlive_analysis.refinement.joint.model.samples import columns_near_spheres
from acqlive_analysis.refinement.joint.model.start import Start
from acqlive_analysis.refinement.joint.model.state import State, evaluated, tables_for
from acqlive_analysis.refinement.joint.model.voxels import Refit, Voxels
from acqlive_analysis.refinement.joint.steps.background import refit_background
from acqlive_analysis.refinement.joint.steps.spheres import SETTLED
from acqlive_analysis.stack import Stack

FIRST_LATERAL_WIDTH = 0.13  # of a radius: an oil objective's PSF on spheres of 2 µm
FIRST_ELONGATION = 2.5  # the axial width of a confocal's PSF over its lateral one
NARROWEST_PSF = 0.7  # voxels: a narrower start would give the spheres' edges no slope to follow


def first_state(stack: Stack, start: Start) -> State:
    """Without a PSF, it has a Gaussian that is typical for spheres of this size."""
    lateral = max(FIRST_LATERAL_WIDTH * float(np.median(start.radii)), NARROWEST_PSF * stack.voxel[1:].min())
    psf = start.psf or PSF.round(lateral, max(FIRST_ELONGATION * lateral, NARROWEST_PSF * stack.voxel[0]))
    corrections = Corrections.none(stack.shape, stack.voxel)
    if start.carried:
        corrections = replace(start.carried.corrections, shape=stack.shape)
    model = _first_model(CorrectedStack(stack, corrections), start, psf, start.hollow)
    tables = tables_for(model)
    voxels = Voxels(model.stack)
    model = _with_first_levels(model, voxels, tables.templates)
    refit: Refit | None = partial(refit_background, grow=False)
    if start.carried and not start.warm:  # a detector's rough centres would mislead a refit
        model = replace(model, fields=model.fields.like(start.carried.fields, model.fields.flicker))
        refit = None
    return State(evaluated(model, voxels, tables, refit), voxels, tables, start)


def on_whole_field(state: State, stack: Stack, start: Start, part: Box, stride: int) -> Model:
    """All spheres of the `start`, with what the `state` has learned on a part; in every `stride`th row and column."""
    learned = state.model
    # Stripes are measured anew, as their phases go by the corner of the field.
    corrections = replace(learned.corrections, shape=stack.shape, stripes=None)
    if not start.warm:  # a detector's radii are all too large or too small, by a share that each species has shown
        species = classify(start.radii, start.given)
        growth = learned.population.means[:, RADIUS] / medians(start.radii, species, start.given)
        start = replace(start, radii=start.radii * growth[species])
    model = _first_model(CorrectedStack(stack, corrections, stride), start, learned.psf, learned.hollow)
    fields = model.fields.like(start.carried.fields, learned.fields.flicker) if start.carried else model.fields
    if not start.warm:
        levels = learned.fields.levels_at(np.array(learned.fields.shape[1:]) // 2)
        fields = fields.with_levels(*levels, at=_middle(part, model))
    return replace(model, fields=fields, noise=learned.noise, correlation=learned.correlation, shape=learned.shape)


def first_state_on_whole_field(state: State, model: Model, part: Box) -> State:
    """The spheres are not yet in their places, and would mislead a refit of an earlier stack's background."""
    refit = None if state.start.carried else partial(refit_background, grow=False, anchor=_middle(part, model))
    return state.with_model(model, refit)


def _middle(part: Box, model: Model) -> np.ndarray:
    """As a pixel (y, x) of the whole field's model."""
    return (np.mean(part, axis=0) + model.corrections.margins[0, 1:]) / model.stack.stride


def _first_model(stack: CorrectedStack, start: Start, psf: PSF, hollow: float) -> Model:
    """With an even illumination, and no background."""
    corrections = stack.corrections
    centres = start.centres if start.warm else start.centres - corrections.displacements(start.centres[:, Z])
    brightness = start.warm.brightness if start.warm else np.ones(len(centres))
    spheres = np.column_stack([corrections.to_fit(centres), start.radii, brightness])
    # In strips, so that spheres which are close in the list are close in memory.
    spheres = spheres[np.lexsort((spheres[:, X], spheres[:, Y] // (2 * np.median(start.radii))))]
    figures = new_figures(len(spheres), spheres[:, RADIUS])
    if start.warm:  # they are near rest, and a detector would see those inside
        figures["gain"] = SETTLED
        figures["first_radius"] *= stack.clearance(spheres[:, :3]).min(axis=1) > 0
    population = Population.of(spheres, start.given, float(np.quantile(start.radii, 0.98)), fitted=False)
    fields = Fields.flat(stack.shape, stack.voxel, 2 * start.given.mean())
    noise = Noise.even(1.0, stack.shape[0])
    return Model(stack, spheres, figures, population, psf, hollow, fields, noise, Correlation()).with_population()


def _with_first_levels(model: Model, voxels: Voxels, templates: Templates) -> Model:
    """Background, illumination and noise, from a regression of some columns on the spheres' light."""
    planes = model.stack.shape[0]
    columns = columns_near_spheres(model, templates.reach[0])
    render_all(voxels.residual, model.spheres, templates)
    light, grey = (image[columns][:, :planes].astype(float) for image in (voxels.residual, voxels.grey))
    memory.clear(voxels.residual)
    spread_of_light = light - light.mean(axis=0)
    spread_of_grey = grey - grey.mean(axis=0)
    contrast = np.sum(spread_of_light * spread_of_grey) / (np.sum(spread_of_light**2) + 1e-30)
    contrast = max(contrast, 0.05 * spread_of_grey.std())
    variance = np.var(spread_of_grey - contrast * spread_of_light) + 1e-6 * contrast**2
    # Spheres that are yet to be found only add light, so the dimmer columns tell the background best.
    background = np.quantile(grey - contrast * light, 0.1, axis=0)
    return replace(model, fields=model.fields.with_levels(background, contrast), noise=Noise.even(variance, planes))
