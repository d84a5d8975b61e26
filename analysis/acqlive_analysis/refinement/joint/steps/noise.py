"""Measure the noise in the residual."""

import numpy as np

from acqlive_analysis.refinement.joint.model.correlation import Correlation
from acqlive_analysis.refinement.joint.model.noise import Noise
from acqlive_analysis.refinement.joint.model.samples import Sample, columns_near_spheres, middle_box
from acqlive_analysis.refinement.joint.model.state import State
from acqlive_analysis.refinement.joint.steps.other_bodies import clear_of_other_bodies

CLEAR_OF_LIMITS = 2.5  # standard deviations: nearer a detector's limit, the noise is cut off and would seem too small


def measure_noise(state: State) -> Noise:
    model = state.model
    columns = columns_near_spheres(model, state.templates.reach[0])
    grey, residual, weight = Sample.of(state, columns)
    level = grey - residual
    margin = CLEAR_OF_LIMITS * np.sqrt(model.noise.variance(level, slice(None)))
    lowest, highest = model.stack.limits
    usable = (
        (level - margin > lowest) & (level + margin < highest) & (weight > 0) & clear_of_other_bodies(model, columns)
    )
    if usable.sum() <= 100:
        return model.noise
    least = 1e-6 * float(np.median(model.fields.illumination)) ** 2
    return Noise.learn(level, residual, usable, least)


def measure_correlation(state: State) -> Correlation:
    box = middle_box(state.model)
    return Correlation.of(state.voxels.residual[box] * np.sqrt(state.voxels.weight[box]))
