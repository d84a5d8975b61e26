"""The schedule of the joint fit.

A round refits the noise, the illumination and the background, improves every sphere in turn, drops false spheres
and adds missing ones. While the PSF is being learned, each round begins with a step for it.
A sphere's gain is the fall in χ² at its last step.
"""

from dataclasses import replace

import numpy as np

from acqlive_analysis.refinement.joint.model import SETTLED, Model, NothingLeftError, Start
from acqlive_analysis.refinement.joint.one_sphere import RADIUS
from acqlive_analysis.refinement.joint.psf import PSF
from acqlive_analysis.refinement.joint.result import JointFit, with_errors
from acqlive_analysis.stack import Stack

MANY_VOXELS = 6_000_000  # a smaller stack is not worth the short cuts
PSF_SPHERES = 800  # the PSF of a large stack is learned on so many: their noise then moves it too little to matter
SPARSE_RADIUS = 3.0  # pixels that a radius keeps when a large stack is thinned out
PSF_STEP_VOXELS = 200_000  # for one step of the flexible PSF; a quarter of them serve for two widths or a core
MOST_PSF_STEPS = 8
MOST_ROUNDS = 6

FIRST_LATERAL_WIDTH = 0.13  # of a radius: an oil objective's PSF on spheres of 2 µm
FIRST_ELONGATION = 2.5  # the axial width of a confocal's PSF over its lateral one
NARROWEST_PSF = 0.7  # voxels: a narrower start would give the spheres' edges no slope to follow
WIDTHS_SETTLED = 0.25  # a change of the widths that the flexible basis can take in by itself
DIAMETERS_PER_KNOT = 4  # of depth: aberration changes the PSF slowly
SPHERES_PER_KNOT = 60  # with fewer, a knot would follow their noise
MOST_KNOTS = 5

FAR_GAIN = 10  # a sphere that gains more is still several of its errors from rest, and rough sweeps will do
FEW_CHANGED = 0.001  # of the spheres: when fewer come or go inside the stack, the count has settled
FEW_ADDED = 0.015  # the same for their net growth, which is mostly outside the faces


def fit_jointly(stack: Stack, start: Start, measured_psf: np.ndarray | None) -> JointFit | None:
    """Fit from these candidates. None if the image bears none of them out."""
    psf = None if measured_psf is None else PSF.from_image(measured_psf, stack.voxel)
    try:
        if len(start.radii) < 2 * PSF_SPHERES or stack.recorded.size < MANY_VOXELS:
            model = _learn(stack, start, psf)
            _converge(model)
        else:
            model = _fit_large(stack, start, psf)
        _come_to_rest(model)
    except NothingLeftError:
        return None
    return with_errors(model)


def _fit_large(stack: Stack, start: Start, psf: PSF | None) -> Model:
    """Learn on a part of the field, converge on a part of the pixels, and only then take in all the voxels."""
    pitch = stack.voxel[1:]
    low, high = _middle_of_the_sample(stack, start)
    inside = ((start.centres[:, 1:] >= low * pitch) & (start.centres[:, 1:] <= (high - 1) * pitch)).all(axis=1)
    part = replace(stack, recorded=stack.recorded[:, low[0] : high[0], low[1] : high[1]])
    start_in_part = replace(start, centres=start.centres[inside] - [0, *(low * pitch)], radii=start.radii[inside])
    model = _learn(part, start_in_part, psf)

    stride = max(int(np.quantile(start.radii, 0.05) / pitch.max() / SPARSE_RADIUS), 1)
    sparse = replace(stack, recorded=stack.recorded[:, ::stride, ::stride], voxel=stack.voxel * [1, stride, stride])
    model.extend_to_field(sparse, start, anchor=(low + high) / 2 / stride)
    _begin(model)
    _converge(model, count_checked_later=stride > 1)
    if stride > 1:
        model.use_all_pixels(stack)
        _, count_changing = _round(model)  # its gain is only the noise that the other pixels average out
        if count_changing:
            _converge(model)
    return model


def _middle_of_the_sample(stack: Stack, start: Start) -> tuple[np.ndarray, np.ndarray]:
    """The corners (y, x), in pixels, of a square that holds `PSF_SPHERES` and is at least eight diameters wide."""
    pitch = stack.voxel[1:]
    lateral = start.centres[:, 1:]
    # The candidate nearest the middle of them all is in the sample, whatever shape that has.
    middle = lateral[np.argmin(np.abs(lateral - np.median(lateral, axis=0)).max(axis=1))]
    distances = np.abs(lateral - middle).max(axis=1)
    half = max(np.partition(distances, PSF_SPHERES)[PSF_SPHERES], 8 * start.given.max())
    low = np.rint((middle - half) / pitch).astype(int).clip(0)
    high = np.minimum(np.rint((middle + half) / pitch).astype(int) + 1, stack.shape[1:])
    return low, high


def _learn(stack: Stack, start: Start, measured: PSF | None) -> Model:
    """First the PSF's two widths, which set the scale of the flexible basis; then its shape at each depth."""
    if measured:
        model = Model(stack, start, measured)
        _begin(model)
        for _ in range(0 if start.hollow_known else MOST_PSF_STEPS // 2):
            model.learn_psf(PSF_STEP_VOXELS // 4, core_alone=True)
            _round(model)
        _converge(model)
        return model
    radius = float(np.median(start.radii))
    lateral = max(FIRST_LATERAL_WIDTH * radius, NARROWEST_PSF * stack.voxel[1:].min())
    axial = max(FIRST_ELONGATION * lateral, NARROWEST_PSF * stack.voxel[0])
    model = Model(stack, start, PSF.round(lateral, axial))
    _begin(model)
    for _ in range(MOST_PSF_STEPS):
        before = model.psf.widths
        model.learn_psf(PSF_STEP_VOXELS // 4)
        _round(model)
        if np.allclose(model.psf.widths, before, rtol=WIDTHS_SETTLED):
            break
    diameters_deep = np.ptp(np.quantile(model.spheres[:, 0], [0.05, 0.95])) / (2 * radius)
    model.psf = PSF.flexible(*model.psf.widths, _knots(diameters_deep, len(start.radii)))
    model.forget_trials()
    model.renew()
    for step in range(MOST_PSF_STEPS):
        significance = model.learn_psf(PSF_STEP_VOXELS)
        _round(model)
        if significance < 1 and step >= 2:  # the step gained no more than noise would
            break
    return model


def _knots(diameters_deep: float, spheres: int) -> int:
    """A PSF that changes with depth needs many spheres to show it, in more than two layers."""
    if diameters_deep <= 2:
        return 1
    return 1 + int(min(1 + diameters_deep / DIAMETERS_PER_KNOT, spheres / SPHERES_PER_KNOT, MOST_KNOTS - 1))


def _begin(model: Model) -> None:
    """Centroids are tens of nanometres off, and most of the spheres that a face cuts are missing."""
    model.sweep(rough=True)
    model.add_missing(rough=True)
    model.settle(2, tolerance=10 * FAR_GAIN, rough=True)
    model.add_missing(rough=True)


def _round(model: Model, add_and_drop: bool = True) -> tuple[float, bool]:
    """Renew everything once. Returns the typical sphere's gain, and whether spheres still come and go."""
    rough = bool(np.median(model.last_gain) > FAR_GAIN)
    model.renew()
    model.sweep(rough=rough)
    gain = float(np.median(model.last_gain))
    before = len(model.spheres)
    changed = np.concatenate([model.drop_false(), model.add_missing(rough)]) if add_and_drop else model.spheres[:0]
    model.settle(2, tolerance=FAR_GAIN, rough=rough)
    # A new sphere gains far more than the typical one, and needs a while to make room for itself.
    model.settle(4, tolerance=30 * max(gain, 3), rough=rough)
    changed_inside = np.sum(model.depth_inside(changed) > 0.3 * changed[:, RADIUS])
    added = len(model.spheres) - before
    count_changing = bool(changed_inside > FEW_CHANGED * before or added > FEW_ADDED * before)
    return np.inf if rough else gain, count_changing


def _converge(model: Model, count_checked_later: bool = False) -> None:
    count_changing = True
    model.forget_trials()
    for _ in range(MOST_ROUNDS):
        gain, count_changing = _round(model, add_and_drop=count_changing or not count_checked_later)
        if gain < SETTLED and not count_changing:
            break


def _come_to_rest(model: Model) -> None:
    model.settle(3, 2 * SETTLED)
    while len(model.drop_false(outside_too=False)):  # nothing would fill their holes now
        model.settle(3, 2 * SETTLED)
    model.settle(10, 2 * SETTLED)
