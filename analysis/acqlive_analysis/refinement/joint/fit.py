"""The schedule of the joint fit.

A round refits the noise, the illumination and the background, improves every sphere in turn, drops false spheres
and adds missing ones. While the PSF is being learned, each round begins with a lesson for it.
"""

from dataclasses import replace

import numpy as np

from acqlive_analysis.refinement.joint.model import SETTLED, Model, NothingLeftError, Start
from acqlive_analysis.refinement.joint.one_sphere import RADIUS
from acqlive_analysis.refinement.joint.psf import PSF
from acqlive_analysis.refinement.joint.result import JointFit, conclude
from acqlive_analysis.stack import Stack

MANY_VOXELS = 6_000_000  # a smaller stack is not worth the short cuts
TEACHERS = 800  # the spheres that the PSF of a large stack is learned on
SPARSE_RADIUS = 3.0  # pixels that a radius keeps when a large stack is thinned out
LESSON_VOXELS = 200_000
MOST_LESSONS, MOST_ROUNDS = 8, 6


def fit_jointly(stack: Stack, start: Start, measured_psf: np.ndarray | None) -> JointFit | None:
    """Fit from these candidates. None if the image bears none of them out."""
    psf = None if measured_psf is None else PSF.from_image(measured_psf, stack.voxel)
    try:
        if len(start.radii) < 2 * TEACHERS or stack.recorded.size < MANY_VOXELS:
            model = _learn(stack, start, psf)
            _converge(model)
        else:
            model = _fit_large(stack, start, psf)
        _polish(model)
    except NothingLeftError:
        return None
    return conclude(model)


def _fit_large(stack: Stack, start: Start, psf: PSF | None) -> Model:
    """Learn on a part of the field, converge on a part of the pixels, and only then take in all the voxels."""
    pitch, lateral = stack.voxel[1:], start.centres[:, 1:]
    stride = max(int(np.quantile(start.radii, 0.05) / pitch.max() / SPARSE_RADIUS), 1)
    # The candidate nearest the middle of them all is in the sample, whatever shape that has.
    middle = lateral[np.argmin(np.abs(lateral - np.median(lateral, axis=0)).max(axis=1))]
    half = max(np.partition(np.abs(lateral - middle).max(axis=1), TEACHERS)[TEACHERS], 8 * start.given.max())
    low = np.rint((middle - half) / pitch).astype(int).clip(0)
    high = np.minimum(np.rint((middle + half) / pitch).astype(int) + 1, stack.shape[1:])
    inside = ((lateral >= low * pitch) & (lateral <= (high - 1) * pitch)).all(axis=1)
    part = replace(stack, recorded=stack.recorded[:, low[0] : high[0], low[1] : high[1]])

    model = _learn(
        part, replace(start, centres=start.centres[inside] - [0, *(low * pitch)], radii=start.radii[inside]), psf
    )
    sparse = replace(stack, recorded=stack.recorded[:, ::stride, ::stride], voxel=stack.voxel * [1, stride, stride])
    model.widen(sparse, start, anchor=(low + high) / 2 / stride)
    _begin(model)
    _converge(model, census_follows=stride > 1)
    if stride > 1:
        model.sharpen(stack)
        _, restless = _round(model)  # its gain is only the noise that the other pixels average out
        if restless:
            _converge(model)
    return model


def _learn(stack: Stack, start: Start, measured: PSF | None) -> Model:
    """First the PSF's two widths, which set the scale of the flexible basis; then its shape at each depth."""
    if measured:
        model = Model(stack, start, measured)
        _begin(model)
        for _ in range(0 if start.hollow_known else MOST_LESSONS // 2):
            model.learn_psf(LESSON_VOXELS // 4, core_alone=True)
            _round(model)
        _converge(model)
        return model
    radius = float(np.median(start.radii))
    lateral = max(0.13 * radius, 0.7 * stack.voxel[1:].min())
    model = Model(stack, start, PSF.round(lateral, max(2.5 * lateral, 0.7 * stack.voxel[0])))
    _begin(model)
    for _ in range(MOST_LESSONS):
        before = model.psf.widths
        model.learn_psf(LESSON_VOXELS // 4)
        _round(model)
        if np.allclose(model.psf.widths, before, rtol=0.25):
            break
    # A PSF that changes with depth needs spheres at many depths to show it.
    depth = np.ptp(np.quantile(model.spheres[:, 0], [0.05, 0.95])) / (2 * radius)
    knots = 1 + int(min(1 + depth / 4 if depth > 2 else 0, len(start.radii) / 60, 4))
    model.psf = PSF.flexible(*model.psf.widths, knots)
    model.forget_trials()
    model.renew()
    for lesson in range(MOST_LESSONS):
        significance = model.learn_psf(LESSON_VOXELS)
        _round(model)
        if significance < 1 and lesson >= 2:
            break
    return model


def _begin(model: Model) -> None:
    """Centroids are tens of nanometres off, and most of the spheres that a face cuts are missing."""
    model.sweep(rough=True)
    model.add_missing(rough=True)
    model.settle(2, tolerance=100, rough=True)
    model.add_missing(rough=True)


def _round(model: Model, census: bool = True) -> tuple[float, bool]:
    """Renew everything once. Returns the typical sphere's gain in χ², and whether spheres still come and go."""
    rough = bool(np.median(model.last_gain) > 10)
    model.renew()
    model.sweep(rough=rough)
    gain, before = float(np.median(model.last_gain)), len(model.spheres)
    changes = np.concatenate([model.drop_false(), model.add_missing(rough)]) if census else model.spheres[:0]
    model.settle(2, tolerance=10, rough=rough)
    model.settle(4, tolerance=30 * max(gain, 3), rough=rough)  # a newcomer needs a while to make room for itself
    inside, growth = np.sum(model.depth_inside(changes) > 0.3 * changes[:, RADIUS]), len(model.spheres) - before
    return np.inf if rough else gain, bool(inside > 0.001 * before or growth > 0.015 * before)


def _converge(model: Model, census_follows: bool = False) -> None:
    restless = True
    model.forget_trials()
    for _ in range(MOST_ROUNDS):
        gain, restless = _round(model, census=restless or not census_follows)
        if gain < SETTLED and not restless:
            break


def _polish(model: Model) -> None:
    """Let the last spheres come to rest."""
    model.settle(3, 2 * SETTLED)
    while len(model.drop_false(outside_too=False)):  # nothing would fill their holes now
        model.settle(3, 2 * SETTLED)
    model.settle(10, 2 * SETTLED)
