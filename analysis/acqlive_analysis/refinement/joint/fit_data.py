"""The voxels of the fit: the data, the residual and the weights, and the passes that renew them.

Residual and weights are in units of the illumination, so the spheres' kernels need not know of it.
Where the noise is correlated, the weights are lowered by as much, so that χ² still counts independent values.
"""

from typing import NamedTuple

import numpy as np

from acqlive_analysis.kernels import memory
from acqlive_analysis.kernels.boxes import span
from acqlive_analysis.kernels.lanes import LANES, exceeds, larger, load, prefetch, spread, store, total
from acqlive_analysis.kernels.threads import in_chunks, kernel
from acqlive_analysis.refinement.instrument.corrected_stack import MISSING, CorrectedStack
from acqlive_analysis.refinement.joint.correlation import Correlation
from acqlive_analysis.refinement.joint.fields import Fields
from acqlive_analysis.refinement.joint.footprint import chord
from acqlive_analysis.refinement.joint.noise import Noise, censored
from acqlive_analysis.refinement.joint.one_sphere import BRIGHTNESS, RADIUS
from acqlive_analysis.refinement.joint.sweep import render_all
from acqlive_analysis.refinement.joint.templates import Templates

CLEAR_OF_LIMITS = 2.5  # standard deviations: nearer a detector's limit, the noise is cut off and would seem too small
CHI2_REACH = 1.15  # radii: a sphere's χ² takes in its blurred edge
CORRELATION_VOXELS = 150_000  # they tell a correlation to better than 0.01
NO_LEVEL = -1e31  # below any grey level
_PAIRS = np.array([[0, 1, 2, 3], [1, 4, 5, 6], [2, 5, 7, 8]])  # where `_sum_products` keeps each product


class Levels(NamedTuple):
    """Background and illumination by plane, and the noise: enough to start a fit from."""

    background: np.ndarray
    illumination: np.ndarray
    noise: Noise


def padded(shape: tuple[int, ...]) -> tuple[int, ...]:
    """As (y, x, z), with room for a vector that starts in the last plane."""
    return shape[1], shape[2], shape[0] + LANES - 1


def blank(shape: tuple[int, ...]) -> np.ndarray:
    return memory.clear(memory.empty(padded(shape)))


class FitData:
    def __init__(self, stack: CorrectedStack, diameter: float) -> None:
        self.stack = stack
        self.planes = stack.shape[0]
        self.grey, self.residual, self.weight = (blank(stack.shape) for _ in range(3))
        self._untouched = True

        self._limits = stack.limits
        self._clipped = np.zeros(self.grey.shape, np.int8) if stack.has_gaps else None
        stack.fill(self.grey, self._clipped, scratch=self.weight)
        self.fields = Fields.flat(stack.shape, stack.voxel, diameter)
        self.noise = Noise.even(1.0, self.planes)
        self.correlation = Correlation()

    def slab(self, start: int, stop: int) -> np.ndarray:
        """The model, the residual and the weights in these planes, as (3, plane, y, x) in grey levels."""
        illumination = self.fields.image(self.fields.illumination[..., start:stop])
        values = np.empty((3, *illumination.shape), np.float32)
        in_chunks(_turn, len(self.grey), values, self.grey, self.residual, self.weight, illumination, start)
        return values

    @property
    def levels(self) -> Levels:
        """Those in the middle of the field."""
        fields = self.fields
        middle = np.array(self.stack.shape[1:])[:, None] // 2
        background, steady = (fields.in_columns(field, *middle)[0] for field in (fields.background, fields.steady))
        return Levels(background, steady, self.noise)

    @levels.setter
    def levels(self, levels: Levels) -> None:
        self.fields.background[:], self.fields.illumination[:], self.noise = levels

    def guess_levels(self, spheres: np.ndarray, templates: Templates, columns: tuple[np.ndarray, np.ndarray]) -> Levels:
        """From a regression of some columns on the spheres' light."""
        self._untouched = False
        render_all(memory.clear(self.residual), spheres, templates)
        light, grey = (image[columns][:, : self.planes].astype(float) for image in (self.residual, self.grey))
        spread_of_light = light - light.mean(axis=0)
        spread_of_grey = grey - grey.mean(axis=0)
        contrast = np.sum(spread_of_light * spread_of_grey) / (np.sum(spread_of_light**2) + 1e-30)
        contrast = max(contrast, 0.05 * spread_of_grey.std())
        variance = np.var(spread_of_grey - contrast * spread_of_light) + 1e-6 * contrast**2
        # Spheres that are yet to be found only add light, so the dimmer columns tell the background best.
        background = np.quantile(grey - contrast * light, 0.1, axis=0)
        return Levels(background, np.full(self.planes, contrast), Noise.even(variance, self.planes))

    def renew(
        self, spheres: np.ndarray, templates: Templates, radius_step: float, anchor: np.ndarray | None = None
    ) -> None:
        """Render the spheres afresh, refit the background, and work out residual and weights.

        The spheres' brightness and radii take part in that refit, the radii by at most `radius_step`.
        """
        fields = self.fields
        light, radius_slope = self._render(spheres, templates, with_slope=True)
        sums = np.zeros((*fields.background.shape[:2], 9, light.shape[2]), np.float32)
        in_chunks(_sum_products, len(sums), sums, self.grey, light, radius_slope, *self._smooth_parts())
        gain, growth = fields.refit(np.moveaxis(sums[..., : self.planes], 2, 0)[_PAIRS], radius_step, anchor)
        spheres[:, RADIUS] += fields.at(growth, spheres[:, :3])
        spheres[:, BRIGHTNESS] *= fields.at(gain, spheres[:, :3])
        self._weigh(gain, growth)

    def take_as_it_is(self, spheres: np.ndarray, templates: Templates) -> None:
        """Likewise without the refit, which spheres that are far from their places would mislead."""
        self._render(spheres, templates, with_slope=False)
        self._weigh(np.ones_like(self.fields.background), np.zeros_like(self.fields.background))

    def _render(self, spheres: np.ndarray, templates: Templates, with_slope: bool) -> tuple[np.ndarray, np.ndarray]:
        """The light and its slope by the radii, in the buffers that then become the residual and the weights."""
        if not self._untouched:
            memory.clear(self.residual)
            memory.clear(self.weight)
        self._untouched = False
        render_all(self.residual, spheres, templates, radius_slope=self.weight if with_slope else None)
        self._stand_in_for_clipped(weighed=False)
        return self.residual, self.weight

    def _weigh(self, gain: np.ndarray, growth: np.ndarray) -> None:
        in_chunks(_weigh, len(self.grey), self.grey, self.residual, self.weight, *self._smooth_parts(gain, growth))
        self._stand_in_for_clipped(weighed=True)

    def learn_noise(self, columns: tuple[np.ndarray, np.ndarray]) -> None:
        """From the residual in these columns. The weights follow at the next `renew`."""
        illumination = self.fields.in_columns(self.fields.illumination, *columns)
        grey = self.grey[columns][:, : self.planes]
        residual = self.residual[columns][:, : self.planes] * illumination
        level = grey - residual
        margin = CLEAR_OF_LIMITS * np.sqrt(self.noise.variance(level, slice(None)))
        usable = (level - margin > self._limits[0]) & (level + margin < self._limits[1])
        usable &= self.weight[columns][:, : self.planes] > 0
        if usable.sum() > 100:  # at first there are no weights yet
            least = 1e-6 * float(np.median(illumination)) ** 2
            self.noise = Noise.learn(level, residual, usable, least, floored=self.stack.raw.floor == 0)

    def learn_correlation(self, around: np.ndarray) -> None:
        """From the residual in a box around the pixel (y, x). The weights follow at the next `renew`."""
        if self.weight[..., 0].any() or self.weight[..., self.planes // 2].any():
            self.correlation = self.measure_correlation(around)

    def measure_correlation(self, around: np.ndarray) -> Correlation:
        box = self.box_around(around)
        return Correlation.of(self.residual[box] * np.sqrt(self.weight[box]))

    @property
    def noise_width_um(self) -> float:
        """Over how far the noise has been smoothed sideways."""
        return float(self.correlation.lateral_width * self.stack.voxel[1:].mean())

    def box_around(self, pixel: np.ndarray) -> tuple[slice, slice, slice]:
        """One (y, x, z) that holds enough voxels to tell how the noise is correlated."""
        side = max(int(np.sqrt(CORRELATION_VOXELS / self.planes)), 24)
        first = np.minimum(pixel - side // 2, np.subtract(self.stack.shape[1:], side)).clip(0)
        rows, columns = map(slice, first, np.minimum(first + side, self.stack.shape[1:]))
        return rows, columns, slice(self.planes)

    def chi2(self, spheres: np.ndarray, columns: tuple[np.ndarray, np.ndarray], next_plane: float = 0.0) -> np.ndarray:
        """Reduced χ² within each sphere and a little around it.

        The weights were learned from the residual, misfit and all. What differs between neighbouring planes of
        these columns is noise alone, and χ² is measured against that, so that a poor model does not come out at 1.
        With the noise's correlation ρ to the `next_plane`:

            χ² = Σ W r² / (voxels - 5) / (½ mean of (Δ √W r)² / (1 - ρ))
        """
        root = np.sqrt(self.weight[columns][:, : self.planes])
        whitened = self.residual[columns][:, : self.planes] * root
        differences = np.diff(whitened)[root[:, 1:] * root[:, :-1] > 0]
        noise = np.sum(differences**2) / max(differences.size, 1) / 2 / (1 - next_plane)
        if next_plane:  # deconvolved noise is less smooth than its ρ implies, and there is no more than the residual
            noise = min(noise, np.sum(whitened**2) / np.count_nonzero(root))
        sums = np.zeros((len(spheres), 2))
        in_chunks(_sum_squares, len(spheres), sums, self.residual, self.weight, spheres, self.stack.voxel, self.planes)
        return sums[:, 0] / np.maximum(sums[:, 1] - 5, 1) / (noise + 1e-30)

    def _smooth_parts(self, *changes: np.ndarray) -> tuple[np.ndarray, np.ndarray, tuple[float, float, float]]:
        """For the kernels: background, illumination and any changes at the nodes; the planes' precision; the noise."""
        nodes = np.ones((*self.fields.background.shape[:2], 2 + len(changes), self.grey.shape[2]), np.float32)
        for part, field in enumerate((self.fields.background, self.fields.illumination, *changes)):
            nodes[:, :, part, : self.planes] = field
        precision = np.zeros(self.grey.shape[2], np.float32)
        precision[: self.planes] = 1 / (self.noise.by_plane * self.correlation.voxels)
        return nodes, precision, (float(self.noise.intercept), float(self.noise.slope), float(self.noise.floor))

    def _stand_in_for_clipped(self, weighed: bool) -> None:
        if self._clipped is not None:
            voxels = (self.grey, self.residual, self.weight, self._clipped)
            nodes, precision, noise = self._smooth_parts()
            precision *= self.correlation.voxels  # it is one voxel's own noise that takes it past a limit
            in_chunks(_censor, len(self.grey), *voxels, self._limits, weighed, self.planes, nodes, precision, noise)


@kernel
def _turn(
    start: int,
    stop: int,
    values: np.ndarray,
    grey: np.ndarray,
    residual: np.ndarray,
    weight: np.ndarray,
    illumination: np.ndarray,
    first: int,
) -> None:
    for y in range(start, stop):
        for z in range(len(illumination)):
            for x in range(grey.shape[1]):
                light = illumination[z, y, x]
                values[1, z, y, x] = light * residual[y, x, first + z]
                values[0, z, y, x] = grey[y, x, first + z] - values[1, z, y, x]
                values[2, z, y, x] = weight[y, x, first + z] / (light * light)


@kernel
def _sum_squares(
    start: int,
    stop: int,
    sums: np.ndarray,
    residual: np.ndarray,
    weight: np.ndarray,
    spheres: np.ndarray,
    voxel: np.ndarray,
    planes: int,
) -> None:
    heights = np.empty(residual.shape[2] + LANES, np.float32)
    next_row = residual.shape[1] * residual.shape[2] + LANES // 2
    for i in range(start, stop):
        cz, cy, cx, reach = spheres[i, 0], spheres[i, 1], spheres[i, 2], CHI2_REACH * spheres[i, RADIUS]
        first, last = span(cz / voxel[0], reach / voxel[0], planes)
        for z in range(first, max(last, first) + LANES):
            heights[min(z, len(heights) - 1)] = (z * voxel[0] - cz) ** 2 if z < last else np.inf
        squares = count = spread(0)
        for y in range(*span(cy / voxel[1], reach / voxel[1], residual.shape[0])):
            for x in range(*chord(cy, cx, reach, y, (voxel[0], voxel[1], voxel[2]), residual.shape[1])):
                left = reach**2 - (y * voxel[1] - cy) ** 2 - (x * voxel[2] - cx) ** 2
                at = (y * residual.shape[1] + x) * residual.shape[2]
                for z in range(first, last, LANES):
                    inside, error = exceeds(left, load(heights, z)), load(residual, at + z)
                    w = inside * load(weight, at + z)
                    prefetch(residual, at + z + next_row)
                    prefetch(weight, at + z + next_row)
                    squares, count = squares + w * error * error, count + exceeds(w, spread(0))
        sums[i, 0], sums[i, 1] = total(squares), total(count)


@kernel
def _blend_nodes(row: np.ndarray, nodes: np.ndarray, position: float) -> None:
    """The nodes of a row of pixels that lies at `position` among the rows of nodes."""
    above = min(int(position), len(nodes) - 2)
    share, upper, lower, flat = (
        np.float32(position - above),
        nodes[above].ravel(),
        nodes[above + 1].ravel(),
        row.ravel(),
    )
    for i in range(len(flat)):
        flat[i] = upper[i] + share * (lower[i] - upper[i])


@kernel
def _sum_products(
    start: int,
    stop: int,
    sums: np.ndarray,
    grey: np.ndarray,
    light: np.ndarray,
    radius_slope: np.ndarray,
    nodes: np.ndarray,
    precision: np.ndarray,
    noise: tuple[float, float, float],
) -> None:
    """Add each voxel's weighted products of 1, light, radius slope and residual to its nearest node."""
    height, width, length = grey.shape
    row, per_y, per_x = np.empty_like(nodes[0]), (len(nodes) - 1) / (height - 1), (nodes.shape[1] - 1) / (width - 1)
    for y in range(height):
        node_y = int(y * per_y + 0.5)
        if node_y < start or node_y >= stop:
            continue
        _blend_nodes(row, nodes, y * per_y)
        for x in range(width):
            left = min(int(x * per_x), len(row) - 2)
            share, at, cell = (
                spread(x * per_x - left),
                (y * width + x) * length,
                node_y * len(row) + int(x * per_x + 0.5),
            )
            for z in range(0, length - LANES + 1, LANES):
                i = 2 * left * length + z
                background, illumination = load(row, i), load(row, i + length)
                background += share * (load(row, i + 2 * length) - background)
                illumination += share * (load(row, i + 3 * length) - illumination)
                own_light, slope = load(light, at + z), load(radius_slope, at + z)
                level = background + illumination * own_light
                per_grey = illumination * load(precision, z) / larger(noise[0] + noise[1] * level, noise[2])
                per_grey = per_grey * exceeds(load(grey, at + z), spread(NO_LEVEL / 2))
                w, error = per_grey * illumination, per_grey * (load(grey, at + z) - level)
                i = 9 * cell * length + z
                wl, ws = w * own_light, w * slope
                for product in (
                    w,
                    wl,
                    ws,
                    error,
                    wl * own_light,
                    wl * slope,
                    error * own_light,
                    ws * slope,
                    error * slope,
                ):
                    store(sums, i, load(sums, i) + product)
                    i += length


@kernel
def _weigh(
    start: int,
    stop: int,
    grey: np.ndarray,
    light: np.ndarray,
    radius_slope: np.ndarray,
    nodes: np.ndarray,
    precision: np.ndarray,
    noise: tuple[float, float, float],
) -> None:
    """Turn `light` into the residual and `radius_slope` into the weights.

    level = background + illumination x gain x (light + growth x radius slope)
    residual = (grey - level) / illumination
    weight = illumination² / variance(level)
    """
    height, width, length = grey.shape
    row, per_y, per_x = np.empty_like(nodes[0]), (len(nodes) - 1) / (height - 1), (nodes.shape[1] - 1) / (width - 1)
    for y in range(start, stop):
        _blend_nodes(row, nodes, y * per_y)
        for x in range(width):
            left = min(int(x * per_x), len(row) - 2)
            share, at = spread(x * per_x - left), (y * width + x) * length
            for z in range(0, length - LANES + 1, LANES):
                i = 4 * left * length + z
                background, illumination = load(row, i), load(row, i + length)
                gain, growth = load(row, i + 2 * length), load(row, i + 3 * length)
                background += share * (load(row, i + 4 * length) - background)
                illumination += share * (load(row, i + 5 * length) - illumination)
                gain += share * (load(row, i + 6 * length) - gain)
                growth += share * (load(row, i + 7 * length) - growth)
                level = background + illumination * gain * (load(light, at + z) + growth * load(radius_slope, at + z))
                store(light, at + z, (load(grey, at + z) - level) / illumination)
                store(
                    radius_slope,
                    at + z,
                    illumination * illumination * load(precision, z) / larger(noise[0] + noise[1] * level, noise[2]),
                )


@kernel
def _censor(
    start: int,
    stop: int,
    grey: np.ndarray,
    image: np.ndarray,
    weight: np.ndarray,
    clipped: np.ndarray,
    limits: tuple[float, float],
    weighed: bool,
    planes: int,
    nodes: np.ndarray,
    precision: np.ndarray,
    noise: tuple[float, float, float],
) -> None:
    """Give each clipped voxel a value that pulls on the fit as the knowledge "at least the limit" does.

    Before weighing, `image` is the spheres' light, and the value is the expected one. Afterwards `image` is the
    residual, and the weight is lowered to the curvature of the true likelihood.
    A missing voxel gets no weight, which `NO_LEVEL` tells to the sums that are made before weighing.
    """
    height, width, _ = grey.shape
    row, per_y, per_x = np.empty_like(nodes[0]), (len(nodes) - 1) / (height - 1), (nodes.shape[1] - 1) / (width - 1)
    for y in range(start, stop):
        _blend_nodes(row, nodes, y * per_y)
        for x in range(width):
            left = min(int(x * per_x), len(row) - 2)
            share = x * per_x - left
            for z in range(planes):
                side = clipped[y, x, z]
                if side == 0:
                    continue
                background = row[left, 0, z] + share * (row[left + 1, 0, z] - row[left, 0, z])
                illumination = row[left, 1, z] + share * (row[left + 1, 1, z] - row[left, 1, z])
                level = (
                    grey[y, x, z] - illumination * image[y, x, z]
                    if weighed
                    else background + illumination * image[y, x, z]
                )
                if side == MISSING:
                    grey[y, x, z] = background if weighed else NO_LEVEL
                    if weighed:
                        image[y, x, z] = weight[y, x, z] = 0.0
                    continue
                deviation = side * np.sqrt(max(noise[0] + noise[1] * level, noise[2]) / precision[z])
                expected, information = censored((limits[(side + 1) // 2] - level) / deviation)
                excess = expected * deviation / (information if weighed else 1.0)
                grey[y, x, z] = level + excess
                if weighed:
                    image[y, x, z] = excess / illumination
                    weight[y, x, z] *= information
