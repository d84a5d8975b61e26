"""Improve the spheres one by one, against the residual that they share."""

import numpy as np
from scipy.spatial import cKDTree

from acqlive_analysis.kernels.threads import thread_count
from acqlive_analysis.refinement.joint.kernels.one_sphere import RADIUS
from acqlive_analysis.refinement.joint.kernels.sweep import improve, new_figures, render_all
from acqlive_analysis.refinement.joint.model.model import Model
from acqlive_analysis.refinement.joint.model.population import PLAINLY_LIT
from acqlive_analysis.refinement.joint.model.state import State

SETTLED = 1.0  # a sphere whose step lowers χ² by less is well within its error
ROUGH_REACH = 1.5  # of the reach of a sphere's slopes
ROUGH_STEP = 3  # times the longest step that is otherwise taken as linear
OVERGROWN = 1.25  # of its usual radius, for a dim sphere
HELD_SIZE = 1.1  # of that radius: what it may keep


def sweep(state: State, chosen: np.ndarray | None = None, rough: bool = False, relaxation: float = 1.0) -> State:
    """One step for each chosen sphere; by default for all.

    A rough sweep leaves the spheres' far tails in the residual where they were, and takes longer steps as linear.
    It is twice as fast while the spheres still move far. The next iteration works out the residual exactly.
    """
    model, voxels, templates = state.model, state.voxels, state.templates
    if rough:
        lateral, up, down = (ROUGH_REACH * reach for reach in templates.core)
        templates = templates._replace(reach=(lateral, up, down), linear_step=ROUGH_STEP * templates.linear_step)
    chosen = np.arange(len(model.spheres)) if chosen is None else chosen
    spheres, figures = model.spheres.copy(), model.figures.copy()
    figures["largest"][chosen] = _largest_radii(model, chosen)
    species = model.population.species(spheres[chosen])
    for number, prior in enumerate(state.priors):
        own = chosen[species == number]
        improve(voxels.residual, voxels.weight, spheres, figures, own, templates, prior, relaxation)
    return state.with_spheres(spheres, figures)


def settle(state: State, sweeps: int, tolerance: float = SETTLED, rough: bool = False) -> State:
    """Sweep the spheres whose last step has lowered χ² by more than `tolerance`, up to so many times."""
    for _ in range(sweeps):
        if not (moving := state.model.figures["gain"] > tolerance).any():
            break
        state = sweep(state, np.flatnonzero(moving), rough)
    return state


def with_more(state: State, new: np.ndarray, rough: bool) -> State:
    model = state.model
    render_all(state.voxels.residual, new, state.templates, sign=-1)
    figures = np.concatenate([model.figures, new_figures(len(new))])
    state = state.with_spheres(np.concatenate([model.spheres, new]), figures)
    return _unsettled_near(sweep(state, np.arange(len(model.spheres), len(figures)), rough), new)


def without(state: State, dropped: np.ndarray) -> State:
    model = state.model
    gone = model.spheres[dropped]
    render_all(state.voxels.residual, gone, state.templates, sign=1)
    return _unsettled_near(state.with_spheres(model.spheres[~dropped], model.figures[~dropped]), gone)


def _unsettled_near(state: State, changed: np.ndarray) -> State:
    """The neighbours of spheres that have come or gone need another step."""
    if not len(changed):
        return state
    spheres, figures = state.model.spheres, state.model.figures.copy()
    reach = spheres[:, RADIUS] + state.templates.core[0]
    distance, nearest = cKDTree(changed[:, :3]).query(
        spheres[:, :3], distance_upper_bound=reach.max() + changed[:, RADIUS].max(), workers=thread_count()
    )
    figures["gain"][distance < reach + changed[nearest % len(changed), RADIUS]] = 1e30
    return state.with_spheres(spheres, figures)


def _largest_radii(model: Model, chosen: np.ndarray) -> np.ndarray:
    """A sphere that turns dim as it grows is covering for missing ones. From then on it is held to its size.

    Not so one outside the stack, which may be the cap of a large sphere.
    """
    population, spheres = model.population, model.spheres[chosen]
    first, largest = (model.figures[name][chosen] for name in ("first_radius", "largest"))
    usual = np.maximum(first, population.means[population.species(spheres), RADIUS])
    dim = population.relative_brightness(spheres) < PLAINLY_LIT
    overgrown = dim & (spheres[:, RADIUS] > OVERGROWN * usual)
    return np.select([model.depth_inside(spheres) < 0, overgrown], [np.inf, HELD_SIZE * usual], largest)
