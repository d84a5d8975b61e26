"""The fit's large arrays: the grey levels, the residual and the weights.

They are stored (y, x, z). Residual and weights are in units of the illumination, so the spheres' kernels need not know
of it. Where the noise is correlated, the weights are lowered by as much, so that χ² still counts independent values.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from acqlive_analysis.kernels import memory
from acqlive_analysis.kernels.lanes import LANES
from acqlive_analysis.kernels.threads import in_chunks
from acqlive_analysis.refinement.instrument.corrected_stack import CorrectedStack
from acqlive_analysis.refinement.joint.kernels.one_sphere import BRIGHTNESS, RADIUS
from acqlive_analysis.refinement.joint.kernels.sweep import render_all
from acqlive_analysis.refinement.joint.kernels.templates import Templates
from acqlive_analysis.refinement.joint.kernels.voxel_passes import censor, sum_products, weigh
from acqlive_analysis.refinement.joint.model.fields import Fields
from acqlive_analysis.refinement.joint.model.model import Model

_PAIRS = np.array([[0, 1, 2, 3], [1, 4, 5, 6], [2, 5, 7, 8]])  # where `sum_products` keeps each product


class SmoothStep(NamedTuple):
    """New fields, and how all spheres change with them. Both changes are given at the fields' nodes."""

    fields: Fields
    gain: np.ndarray
    """The factor for their brightness."""
    growth_um: np.ndarray


Refit = Callable[[Model, np.ndarray], SmoothStep]
"""It gets (3, 4, node y, node x, plane): the weighted sums of products of (1, light, radius slope) with
(1, light, radius slope, residual), in units of the illumination."""


def padded(shape: tuple[int, ...]) -> tuple[int, ...]:
    """As (y, x, z), with room for a vector that starts in the last plane."""
    return shape[1], shape[2], shape[0] + LANES - 1


def blank(shape: tuple[int, ...]) -> np.ndarray:
    return memory.clear(memory.empty(padded(shape)))


class Voxels:
    """They are too large to copy. So they have one owner, and `handed_on` leaves this object empty."""

    stack: CorrectedStack
    grey: np.ndarray
    residual: np.ndarray
    weight: np.ndarray
    _clipped: np.ndarray | None

    def __init__(self, stack: CorrectedStack) -> None:
        self.stack = stack
        self.grey, self.residual, self.weight = (blank(stack.shape) for _ in range(3))
        self._clipped = np.zeros(self.grey.shape, np.int8) if stack.has_gaps else None
        self._is_blank = True
        stack.fill(self.grey, self._clipped, scratch=self.weight)

    def handed_on(self, stack: CorrectedStack) -> "Voxels":
        """The same arrays if they hold that stack's grey levels, and otherwise new ones in their place."""
        before = self.stack
        taken = object.__new__(Voxels)
        taken.__dict__, self.__dict__ = self.__dict__, {}
        if stack.has_pixels_of(before) and stack.corrections.same_voxels_as(before.corrections):
            return taken
        del taken  # before the new ones take its memory
        return Voxels(stack)

    def compare(self, model: Model, templates: Templates, refit: Refit | None = None) -> Model:
        """Work out the model's residual and weights. Returns the model that they belong to.

        A `refit` of the smooth parts happens on the way, as it needs the same pass over all spheres.
        """
        if not self._is_blank:
            memory.clear(self.residual)
            memory.clear(self.weight)
        self._is_blank = False
        light, radius_slope = self.residual, self.weight  # until `weigh` turns them into those
        render_all(light, model.spheres, templates, radius_slope=radius_slope if refit else None)
        self._stand_in_for_clipped(model, weighed=False)
        gain, growth = np.ones_like(model.fields.background), np.zeros_like(model.fields.background)
        if refit:
            sums = np.zeros((*gain.shape[:2], 9, light.shape[2]), np.float32)
            in_chunks(sum_products, len(sums), sums, self.grey, light, radius_slope, *self._smooth_parts(model))
            fields, gain, growth = refit(model, np.moveaxis(sums[..., : gain.shape[2]], 2, 0)[_PAIRS])
            spheres = model.spheres.copy()
            spheres[:, RADIUS] += fields.at(growth, spheres[:, :3])
            spheres[:, BRIGHTNESS] *= fields.at(gain, spheres[:, :3])
            model = replace(model, spheres=spheres, fields=fields)
        in_chunks(weigh, len(light), self.grey, light, radius_slope, *self._smooth_parts(model, gain, growth))
        self._stand_in_for_clipped(model, weighed=True)
        return model

    def _smooth_parts(self, model: Model, *changes: np.ndarray) -> tuple[np.ndarray, np.ndarray, tuple[float, ...]]:
        """For the kernels: background, illumination and any changes at the nodes; the planes' precision; the noise."""
        fields, noise = model.fields, model.noise
        *nodes, planes = fields.background.shape
        parts = np.ones((*nodes, 2 + len(changes), self.grey.shape[2]), np.float32)
        for part, field in enumerate((fields.background, fields.illumination, *changes)):
            parts[:, :, part, :planes] = field
        precision = np.zeros(self.grey.shape[2], np.float32)
        precision[:planes] = 1 / (noise.by_plane * model.correlation.voxels)
        return parts, precision, (float(noise.intercept), float(noise.slope), float(noise.floor))

    def _stand_in_for_clipped(self, model: Model, weighed: bool) -> None:
        if self._clipped is not None:
            voxels = (self.grey, self.residual, self.weight, self._clipped)
            stack = model.stack
            parts, precision, noise = self._smooth_parts(model)
            precision *= model.correlation.voxels  # it is one voxel's own noise that takes it past a limit
            in_chunks(censor, len(self.grey), *voxels, stack.limits, weighed, stack.shape[0], parts, precision, noise)
