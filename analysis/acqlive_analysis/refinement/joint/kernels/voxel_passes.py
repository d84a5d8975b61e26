"""Passes over all voxels, which are stored (y, x, z)."""

import math
from typing import Annotated

import numba
import numpy as np

from acqlive_analysis.kernels.boxes import span
from acqlive_analysis.kernels.declaring import (
    Doubles1D,
    Doubles2D,
    Doubles3D,
    Integers1D,
    Singles1D,
    Singles3D,
    Singles4D,
    inlined,
    kernel,
)
from acqlive_analysis.kernels.lanes import LANES, exceeds, larger, load, prefetch, spread, store, total
from acqlive_analysis.refinement.instrument.corrected_stack import MISSING
from acqlive_analysis.refinement.joint.kernels.footprint import chord
from acqlive_analysis.refinement.joint.kernels.one_sphere import RADIUS

CHI2_REACH = 1.15  # radii: a sphere's χ² takes in its blurred edge
NO_LEVEL = -1e31  # below any grey level
Sides = Annotated[np.ndarray, numba.int8[:, :, ::1]]


@kernel
def between_nodes(field: Doubles3D, down: Doubles1D, right: Doubles1D) -> np.ndarray:
    """(point, plane): a field at these fractional nodes, and constant beyond the outermost."""
    result = np.empty((len(down), field.shape[2]))
    for n in range(len(down)):
        i, j = min(max(int(down[n]), 0), len(field) - 2), min(max(int(right[n]), 0), field.shape[1] - 2)
        lower, later = min(max(down[n] - i, 0.0), 1.0), min(max(right[n] - j, 0.0), 1.0)
        for z in range(field.shape[2]):
            above = field[i, j, z] + later * (field[i, j + 1, z] - field[i, j, z])
            below = field[i + 1, j, z] + later * (field[i + 1, j + 1, z] - field[i + 1, j, z])
            result[n, z] = above + lower * (below - above)
    return result


@kernel
def copy_planes(
    start: int,
    stop: int,
    values: Singles4D,
    grey: Singles3D,
    residual: Singles3D,
    weight: Singles3D,
    illumination: Singles3D,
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
def sum_squares(
    start: int,
    stop: int,
    sums: Doubles2D,
    residual: Singles3D,
    weight: Singles3D,
    spheres: Doubles2D,
    voxel: Doubles1D,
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


@inlined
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
def sum_products(
    start: int,
    stop: int,
    sums: Singles4D,
    grey: Singles3D,
    light: Singles3D,
    radius_slope: Singles3D,
    nodes: Singles4D,
    precision: Singles1D,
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
def weigh(
    start: int,
    stop: int,
    grey: Singles3D,
    light: Singles3D,
    radius_slope: Singles3D,
    nodes: Singles4D,
    precision: Singles1D,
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
def censor(
    start: int,
    stop: int,
    grey: Singles3D,
    image: Singles3D,
    weight: Singles3D,
    clipped: Sides,
    limits: tuple[float, float],
    weighed: bool,
    planes: int,
    nodes: Singles4D,
    precision: Singles1D,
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


@inlined
def censored(shortfall: float) -> tuple[float, float]:
    """For a voxel known only to pass a limit that lies `shortfall` standard deviations beyond the model:

    its expected residual in standard deviations, and the share of a whole voxel's information that it holds.
    For a shortfall s, these are λ = φ(s) / (1 - Φ(s)) and λ (λ - s).
    """
    shortfall = min(max(shortfall, -8.0), 25.0)
    expected = math.sqrt(2 / math.pi) * math.exp(-0.5 * shortfall**2) / math.erfc(shortfall / math.sqrt(2))
    return expected, min(max(expected * (expected - shortfall), 0.01), 1.0)


@kernel
def sum_in_cells(
    start: int, stop: int, sums: Singles4D, residual: Singles3D, weight: Singles3D, cell: Integers1D, planes: int
) -> None:
    """Fill `sums` (2, y, x, z) with Σ W r and Σ W over each `cell` (z, y, x) of voxels."""
    (height, width, length), deep = residual.shape, cell[0]
    pulls, weights = np.zeros(planes + deep + LANES, np.float32), np.zeros(planes + deep + LANES, np.float32)
    for i in range(start, stop):
        for j in range(sums.shape[2]):
            for z in range(0, planes, LANES):  # beyond the last plane, the weights are 0
                pull_at = weight_at = spread(0)
                for y in range(i * cell[1], min((i + 1) * cell[1], height)):
                    for x in range(j * cell[2], min((j + 1) * cell[2], width)):
                        at = (y * width + x) * length + z
                        pull_at += load(weight, at) * load(residual, at)
                        weight_at += load(weight, at)
                store(pulls, z, pull_at)
                store(weights, z, weight_at)
            for k in range(sums.shape[3]):
                pull = total_weight = np.float32(0)
                for z in range(k * deep, (k + 1) * deep):
                    pull += pulls[np.uint64(z)]  # unsigned, it needs no test for an index from the end
                    total_weight += weights[np.uint64(z)]
                sums[0, i, j, k], sums[1, i, j, k] = pull, total_weight
