"""Find the bodies that are no spheres, such as rods and fused dimers, and leave them out of what all share."""

import numpy as np
from scipy.spatial import cKDTree

from acqlive_analysis.kernels.close_pairs import close_pairs
from acqlive_analysis.kernels.robust import robust_spread
from acqlive_analysis.refinement.joint.kernels.one_sphere import RADIUS
from acqlive_analysis.refinement.joint.model.model import Model
from acqlive_analysis.refinement.joint.model.samples import Columns
from acqlive_analysis.refinement.joint.model.score import squares_in
from acqlive_analysis.refinement.joint.model.state import State

FAR_OUT = 12  # standard deviations of the spheres' χ², whose tail is long if they move
LEAST_MISFIT = 0.02  # of the sum of squares of a body's own image
FUSED = 0.85  # of the contact distance: spheres that move during the scan do not seem to come nearer
REACH = 1.6  # radii: the ends of a rod lie outside the sphere that stands for it


def marking_other_bodies(state: State) -> State:
    """Such a body is fitted as one sphere that leaves much of it unexplained, or as several that overlap."""
    model = state.model
    spheres, figures = model.spheres, model.figures.copy()
    inside = model.depth_inside(spheres) > 0
    figures["squares"], figures["voxels"] = squares, counts = squares_in(state, spheres)
    if not inside.any():
        return state.with_spheres(spheres, figures)
    chi2 = squares / counts.clip(1)
    excess = chi2 - np.median(chi2[inside])
    notable = np.maximum(FAR_OUT * robust_spread(excess[inside]), LEAST_MISFIT * figures["evidence"] / counts.clip(1))
    other = excess > notable
    touching = close_pairs(spheres[:, :3], spheres[:, RADIUS])
    one, another = spheres[touching[:, 0]], spheres[touching[:, 1]]
    fused = touching[np.linalg.norm((one - another)[:, :3], axis=1) < FUSED * (one + another)[:, RADIUS]]
    # Two spheres that stand for one body have half of its misfit each.
    pairs = np.concatenate([fused, touching[(excess > notable / 2)[touching].all(axis=1)]])
    other[pairs[inside[pairs].all(axis=1)]] = True
    figures["other_body"] = other & inside
    return state.with_spheres(spheres, figures)


def _left_out(model: Model) -> np.ndarray:
    """None, if they are most of the sample: there is then nothing else to learn from."""
    other = model.figures["other_body"] > 0
    return model.spheres[other & (2 * other.sum() < np.sum(model.depth_inside(model.spheres) > 0))]


def near_other_bodies(model: Model) -> np.ndarray:
    """Which spheres are such bodies, or may touch one."""
    near = np.zeros(len(model.spheres), bool)
    if len(bodies := _left_out(model)):
        tree = cKDTree(model.spheres[:, :3], balanced_tree=False)
        near[np.concatenate(tree.query_ball_point(bodies[:, :3], REACH * bodies[:, RADIUS] + model.radius))] = True
    return near


def clear_of_other_bodies(model: Model, columns: Columns) -> np.ndarray:
    """(column, plane): which voxels hold none of their light."""
    voxel = model.stack.voxel
    y, x = columns * voxel[1:, None]
    z = np.arange(model.stack.shape[0]) * voxel[0]
    clear = np.ones((len(y), len(z)), bool)
    for cz, cy, cx, radius, _ in _left_out(model):
        room = (REACH * radius) ** 2 - (y - cy) ** 2 - (x - cx) ** 2
        clear[room > 0] &= (z - cz) ** 2 > room[room > 0, None]
    return clear
