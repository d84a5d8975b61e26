"""Passes over all spheres: rendering them, and improving each in turn against the shared residual."""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import numba
import numpy as np

from acqlive_analysis.kernels.declaring import Doubles1D, Doubles2D, Doubles3D, Integers1D, Singles3D, inlined, kernel
from acqlive_analysis.kernels.threads import each, in_chunks, thread_count
from acqlive_analysis.refinement.joint.kernels.footprint import lay_footprint, new_footprint
from acqlive_analysis.refinement.joint.kernels.one_sphere import (
    BRIGHTNESS,
    RADIUS,
    X,
    Y,
    Z,
    apply_linear_step,
    interpolate_profile,
    new_profile,
    normal_equations,
    render,
)
from acqlive_analysis.refinement.joint.kernels.templates import Templates

MAX_STEPS = 4  # for one sphere in one sweep
LONGEST_STEP = 0.25  # of a radius: over a longer one, the slopes no longer hold
LINEAR_BRIGHTNESS = 0.1  # a larger change of it is not taken as linear together with a move
FAR_STEP = 4  # times the longest linear step: after a longer one, a sphere takes another at once
BATCHES_PER_THREAD = 12  # so that the threads finish at nearly the same time
FEWEST_IN_BATCH = 12  # spheres
ROUNDING = 1e-5  # added to the diagonal of sums that were made in float32

_NUMBERS = ("gain", "evidence", "largest", "first_radius", "other_body", "squares", "voxels")
_FIGURE = np.dtype([*((name, float) for name in _NUMBERS), ("curvature", float, (5, 5))], align=True)
Figures = Annotated[np.ndarray, numba.typeof(np.empty(0, _FIGURE))]


class Prior(NamedTuple):
    """What the population says about one sphere. It matters only where the image says little, as at a face."""

    mean: Doubles1D
    precision: Doubles1D
    """For each of the five parameters. A position has no mean: its precision only damps a step."""
    lowest: Doubles1D
    highest: Doubles1D


def new_figures(count: int, first_radius: np.ndarray | float = 0.0) -> np.ndarray:
    """For each sphere, as of its last step: the `gain` in χ², the `evidence` (how much χ² would rise without the
    sphere), and its `curvature` JᵀWJ. These start as infinite, as does the `largest` radius that it may take.
    The `first_radius` is 0 unless a detector saw it. `other_body` is 1 if it has turned out to be no sphere.
    `squares` is Σ W r² over the `voxels` in and around it, as of the last look for such bodies."""
    figures = np.full(count, np.inf, _FIGURE)
    figures["first_radius"] = first_radius
    figures["other_body"] = 0
    return figures


def _by_tiles(
    function: Callable, spheres: np.ndarray, chosen: np.ndarray, largest: float, templates: Templates, *arguments: Any
) -> None:
    """Call `function(indices, ...)` for each lateral tile, in four rounds in which no two tiles touch the same voxel.

    No sphere's surface may get farther than `largest` from where its centre is now.
    The order within a tile is fixed, so the result does not depend on the number of threads.
    """
    if not len(chosen):
        return
    side = 2 * (largest + templates.reach[0]) + max(templates.voxel[1:])
    y = spheres[chosen, Y]
    x = spheres[chosen, X]
    row = (y // side).astype(int)
    column = (x // side).astype(int)
    colour = row % 2 * 2 + column % 2
    order = np.lexsort((x, y // (side / 4), column, row, colour))  # along strips, so that columns stay in the cache
    new_tile = np.append(True, (np.diff(row[order]) | np.diff(column[order])) != 0)
    for turn in range(4):
        mine = colour[order] == turn
        if mine.any():
            batches = _batches(chosen[order[mine]], np.flatnonzero(new_tile[mine]))
            each(lambda indices: function(indices, spheres, templates, *arguments), batches)


def _batches(indices: np.ndarray, starts: np.ndarray) -> list[np.ndarray]:
    """Runs of whole tiles, which begin at `starts`, with the longest first. A small tile is not worth a call."""
    size = max(len(indices) // (BATCHES_PER_THREAD * thread_count()), FEWEST_IN_BATCH)
    cuts = starts[1:][np.diff(starts // size) > 0]
    return sorted(np.split(indices, cuts), key=len, reverse=True)


def render_all(
    image: np.ndarray, spheres: np.ndarray, templates: Templates, sign: int = 1, radius_slope: np.ndarray | None = None
) -> None:
    """Add the spheres' light times `sign` to `image`, and its slope by their radii to `radius_slope`."""
    slopes = np.empty((0, 0, 0), np.float32) if radius_slope is None else radius_slope
    _by_tiles(
        _render, spheres, np.arange(len(spheres)), spheres[:, RADIUS].max(initial=0), templates, image, sign, slopes
    )


@kernel
def _render(
    indices: Integers1D,
    spheres: Doubles2D,
    templates: Templates,
    image: Singles3D,
    sign: int,
    radius_slope: Singles3D,
) -> None:
    profile, footprint = new_profile(templates), new_footprint(templates)
    for i in indices:
        sphere = spheres[i]
        window = interpolate_profile(profile, templates, sphere, templates.reach)
        columns = lay_footprint(footprint, image, templates, sphere[Y], sphere[X], window[2])
        render(image, profile, window, footprint, columns, 0, sign * sphere[BRIGHTNESS])
        if radius_slope.size:
            core = min(sphere[RADIUS] + templates.core[0], window[2])
            columns = lay_footprint(footprint, image, templates, sphere[Y], sphere[X], core)
            render(radius_slope, profile, window, footprint, columns, 1, sign * sphere[BRIGHTNESS])


def improve(
    residual: np.ndarray,
    weight: np.ndarray,
    spheres: np.ndarray,
    figures: np.ndarray,
    chosen: np.ndarray,
    templates: Templates,
    prior: Prior,
    relaxation: float = 1.0,
) -> None:
    """Gauss-Newton steps, times the `relaxation`, for the chosen spheres. They and their `figures` change in place."""
    _by_tiles(
        _improve,
        spheres,
        chosen,
        (1 + 2 * LONGEST_STEP) * templates.largest,
        templates,
        residual,
        weight,
        prior,
        figures,
        relaxation,
    )


@kernel
def _improve(
    indices: Integers1D,
    spheres: Doubles2D,
    templates: Templates,
    residual: Singles3D,
    weight: Singles3D,
    prior: Prior,
    figures: Figures,
    relaxation: float,
) -> None:
    profile, footprint = new_profile(templates), new_footprint(templates)
    normal, step = np.empty((5, 6)), np.empty(5)
    for i in indices:
        sphere, travelled = spheres[i], 0.0
        for _ in range(MAX_STEPS):
            window = interpolate_profile(profile, templates, sphere, templates.core)
            columns = lay_footprint(footprint, residual, templates, sphere[Y], sphere[X], window[2])
            normal_equations(normal, residual, weight, profile, window, footprint, columns, sphere[BRIGHTNESS])
            for k in range(25):
                figures[i].curvature[k // 5, k % 5] = normal[k // 5, k % 5]
            # Taking out an image T of brightness b would raise χ² by b (b TᵀWT + 2 TᵀWr).
            figures[i].evidence = sphere[BRIGHTNESS] * (sphere[BRIGHTNESS] * normal[4, 4] + 2 * normal[4, 5])
            figures[i].gain = _bounded_step(step, normal, sphere, prior, figures[i].largest, relaxation)
            sideways = max(abs(step[Y]), abs(step[X]))
            small = (
                max(sideways, abs(step[Z]) / 2, abs(step[RADIUS])) < templates.linear_step
                and abs(step[BRIGHTNESS]) < LINEAR_BRIGHTNESS
            )
            if small:
                apply_linear_step(residual, profile, window, footprint, columns, sphere[BRIGHTNESS], step)
            for sign in (1, -1):  # out with the old image, and in with the new
                if not small:
                    window = interpolate_profile(profile, templates, sphere, templates.reach)
                    columns = lay_footprint(footprint, residual, templates, sphere[Y], sphere[X], window[2])
                    render(residual, profile, window, footprint, columns, 0, sign * sphere[BRIGHTNESS])
                if sign == 1:
                    for k in range(5):
                        sphere[k] += step[k]
            travelled += sideways
            # A first step is mostly enough, as the neighbours have yet to move. Going far would leave the tile.
            if (
                max(sideways, abs(step[Z]) / 2) < FAR_STEP * templates.linear_step
                or travelled > LONGEST_STEP * sphere[RADIUS]
            ):
                break


@inlined
def _bounded_step(
    step: np.ndarray, normal: np.ndarray, sphere: np.ndarray, prior: Prior, largest: float, relaxation: float
) -> float:
    """Solve the normal equations with the prior, within bounds. Returns the expected fall in χ².

    With the prior's precision P:  (JᵀWJ + P) step = JᵀWr + P (mean - sphere).
    """
    for k in range(5):
        normal[k, k] += prior.precision[k] + ROUNDING * normal[k, k]
        if k >= RADIUS:
            normal[k, 5] += prior.precision[k] * (prior.mean[k] - sphere[k])
    if not _cholesky(normal, 5):
        step.fill(0.0)
        return 0.0
    for k in range(5):
        step[k] = normal[k, 5]
        for j in range(k):
            step[k] -= normal[k, j] * step[j]
        step[k] /= normal[k, k]
    overshoot = 1 / relaxation
    for k in range(4, -1, -1):
        for j in range(k + 1, 5):
            step[k] -= normal[j, k] * step[j]
        step[k] /= normal[k, k]
        overshoot = max(overshoot, abs(step[k]) / (LONGEST_STEP * (sphere[RADIUS] if k < BRIGHTNESS else 2.0)))
    gain = 0.0
    for k in range(5):
        highest = min(prior.highest[k], largest) if k == RADIUS else prior.highest[k]
        step[k] = max(min(sphere[k] + step[k] / overshoot, highest), prior.lowest[k]) - sphere[k]
        gain += step[k] * normal[k, 5]
    return abs(gain) / relaxation


@inlined
def _cholesky(matrix: np.ndarray, size: int) -> bool:
    """Factorise the leading block in place, into its lower triangle. False if it is not positive definite."""
    for i in range(size):
        row = matrix[i]
        for j in range(i + 1):
            other, rest = matrix[j], row[j]
            for k in range(j):
                rest -= row[k] * other[k]
            if j == i and not rest > 0:
                return False
            row[j] = rest / other[j] if j < i else np.sqrt(rest)
    return True


def normals(residual: np.ndarray, weight: np.ndarray, spheres: np.ndarray, templates: Templates) -> np.ndarray:
    """The normal equations (sphere, 5, 6) of any spheres, whether or not they are in the model. Nothing changes."""
    result = np.empty((len(spheres), 5, 6))
    in_chunks(_normals, len(spheres), result, residual, weight, np.ascontiguousarray(spheres), templates)
    return result


@kernel
def _normals(
    start: int,
    stop: int,
    result: Doubles3D,
    residual: Singles3D,
    weight: Singles3D,
    spheres: Doubles2D,
    templates: Templates,
) -> None:
    profile, footprint = new_profile(templates), new_footprint(templates)
    for i in range(start, stop):
        window = interpolate_profile(profile, templates, spheres[i], templates.core)
        columns = lay_footprint(footprint, residual, templates, spheres[i, Y], spheres[i, X], window[2])
        normal_equations(result[i], residual, weight, profile, window, footprint, columns, spheres[i, BRIGHTNESS])
