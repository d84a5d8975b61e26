"""A jammed packing of frictionless spheres, in a box that is periodic in y and x and has walls in z. Lengths are µm.

The spheres are springs of unit stiffness. All radii swell by one factor s, under a constant load. The enthalpy is

    H = Σ overlap² / 2 - load s,    load = 2 δ (3 Σ radius),

summed over the pairs and the walls. At its minimum the forces on every sphere balance. With 3 contacts for each
sphere, their mean overlap is δ. So hard spheres are the limit of small δ, and δ is lowered in steps.
"""

import numpy as np
from scipy.spatial import cKDTree

from acqlive_devices.sim.compiled import compiled

STAGES = ((1e-2, 2000), (2e-3, 4000), (5e-4, 6000), (1.2e-4, 8000), (2.4e-5, 200_000))
"""δ over the mean radius, and the most steps. Only the last stage has to reach the minimum."""
IMBALANCE = 3e-3  # the RMS net force on a sphere at the minimum, over the mean force of a contact
STEP = 0.25  # displacement over force; it must be below 2 over the stiffness of the stiffest mode, which is about 7
STEERING = 0.02  # the share of the velocity that each step turns towards the force


def jam(centres: np.ndarray, radii: np.ndarray, box: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centres and radii of the jammed packing that these spheres reach. They may overlap at first."""
    centres, radii = centres.copy(), radii.copy()
    for overlap, steps in STAGES:
        velocity, swelling = np.zeros_like(centres), np.zeros(1)
        delta, skin = radii.mean() * overlap, radii.mean() * (0.1 + 3 * np.sqrt(overlap))
        while steps:
            centres[:, 1:] %= box[1:]
            pairs, shifts = _near_pairs(centres, radii, box, skin)
            steps = _descend(centres, radii, velocity, swelling, pairs, shifts, box[0], delta, skin, steps)
    centres[:, 1:] %= box[1:]
    return centres, radii


def _near_pairs(centres: np.ndarray, radii: np.ndarray, box: np.ndarray, skin: float) -> tuple[np.ndarray, np.ndarray]:
    """The pairs with a gap below `skin`, and for each the shift that brings the second sphere next to the first."""
    period = np.array([4 * box[0], box[1], box[2]])  # in z, too long to matter
    tree = cKDTree(centres % period % period, boxsize=period, balanced_tree=False)
    pairs = tree.query_pairs(2 * radii.max() + skin, output_type="ndarray")
    bonds = centres[pairs[:, 0]] - centres[pairs[:, 1]]
    shifts = period * np.rint(bonds / period)
    near = np.linalg.norm(bonds - shifts, axis=1) < radii[pairs].sum(axis=1) + skin
    return pairs[near].astype(np.uint32), shifts[near]


@compiled
def _descend(
    centres: np.ndarray,
    radii: np.ndarray,
    velocity: np.ndarray,
    swelling: np.ndarray,
    pairs: np.ndarray,
    shifts: np.ndarray,
    depth: float,
    delta: float,
    skin: float,
    steps: int,
) -> int:
    """Descend H with inertia, until `pairs` may be stale. Returns the steps that are left, or 0 at the minimum."""
    start, first_radius = centres.copy(), radii[0]
    force = np.zeros_like(centres)
    for step in range(steps):
        force[:] = 0.0
        load = 6 * delta * radii.sum()
        excess = load  # -dH/ds
        for pair in range(len(pairs)):
            i = pairs[pair, 0]
            j = pairs[pair, 1]
            dz = centres[i, 0] - centres[j, 0]
            dy = centres[i, 1] - centres[j, 1] - shifts[pair, 1]
            dx = centres[i, 2] - centres[j, 2] - shifts[pair, 2]
            distance = np.sqrt(dz * dz + dy * dy + dx * dx + 1e-24)
            overlap = max(radii[i] + radii[j] - distance, 0.0)
            excess -= overlap * (radii[i] + radii[j])
            for axis, part in enumerate((dz, dy, dx)):
                force[i, axis] += overlap / distance * part
                force[j, axis] -= overlap / distance * part
        power = forces = speeds = travelled = 0.0
        for i in range(len(radii)):
            below = max(radii[i] - centres[i, 0], 0.0)
            above = max(centres[i, 0] + radii[i] - depth, 0.0)
            force[i, 0] += below - above
            excess -= (below + above) * radii[i]
            squared = 0.0
            for axis in range(3):
                power += force[i, axis] * velocity[i, axis]
                forces += force[i, axis] ** 2
                speeds += velocity[i, axis] ** 2
                squared += (centres[i, axis] - start[i, axis]) ** 2
            travelled = max(travelled, squared)
        if np.sqrt(travelled) + radii.max() * abs(1 - first_radius / radii[0]) > skin / 2:
            return steps - step
        if forces < len(radii) * (IMBALANCE * delta) ** 2 and abs(excess) < 0.01 * load:
            return 0
        uphill = power + excess * swelling[0] < 0
        kept, turned = (0.0, 0.0) if uphill else (1 - STEERING, STEERING * np.sqrt(speeds / (forces + 1e-300)))
        for i in range(len(radii)):
            for axis in range(3):
                velocity[i, axis] = kept * velocity[i, axis] + (turned + STEP) * force[i, axis]
                centres[i, axis] += velocity[i, axis]
        stiffness = 12 * len(radii) * radii.mean() ** 2  # d²H/ds², for 3 contacts a sphere
        swelling[0] = kept * swelling[0] + STEP * excess / stiffness
        radii *= 1 + swelling[0]
    return 0
