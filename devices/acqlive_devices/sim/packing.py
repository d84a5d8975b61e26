"""Arrangements of hard spheres in a box that is periodic in y and x and has walls in z. Lengths are µm."""

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from acqlive_devices.sim.compiled import compiled
from acqlive_devices.sim.jamming import jam
from acqlive_devices.sim.simulation import NUCLEUS_DIAMETERS, Simulation

CLUSTER = 20  # spheres, which come first
NUCLEUS_SPACING = 1.08  # diameters between neighbours, which makes a volume fraction of 0.59
NUCLEUS_CAGE = 0.02  # diameters: the RMS distance of a sphere from its site along each axis, without collisions
SWOLLEN_FRACTION = 0.54  # to which the fluid around a nucleus is swollen at first
NUCLEUS_TILT = (0.3, 0.5, 0.2)  # a rotation vector, in radians
OVERLAP_TOLERANCE = 1e-3  # of a radius; spheres are pushed apart as if they were this much larger


def arrange(
    simulation: Simulation, box: np.ndarray, rng: np.random.Generator, corner: np.ndarray | float = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Centres (z, y, x), radii and species of spheres that do not overlap. The box begins at `corner` in the field."""
    sizes = np.divide(simulation.diameters_um, 2)
    breadth = np.log(simulation.size_range) / 2
    radius = sizes.mean()
    # A wall keeps centres a radius away, which costs about half a radius of well-filled depth.
    volume = (box[0] - radius) * box[1] * box[2]
    mean_cube = np.mean(sizes**3) * (np.sinh(3 * breadth) / (3 * breadth) if breadth else 1)
    count = round(simulation.phi * volume / (4 / 3 * np.pi * mean_cube * (1 + 3 * simulation.polydispersity**2)))
    if simulation.arrangement == "jammed":
        # Spheres that are pressed against the walls lose only a third of a radius at each.
        return _jammed(simulation, box, rng, round(count * (box[0] - 2 / 3 * radius) / (box[0] - radius)))
    if simulation.arrangement.endswith("crystal") and count:
        sites = _hexagonal_layers if simulation.arrangement == "crystal" else _square_layers
        centres = sites(box, radius, volume / count)
        centres += rng.normal(0, 0.06 * radius, centres.shape)
    else:
        centres = rng.uniform([radius, 0, 0], box - [radius, 0, 0], (count, 3))
    if simulation.arrangement == "nucleus":
        return _around_nucleus(simulation, centres, box, rng, corner)
    if simulation.arrangement == "cluster":
        centres = np.vstack([np.zeros((CLUSTER, 3)), centres])
    radii, species = _radii(simulation, len(centres), rng)
    if simulation.arrangement == "gel":
        _aggregate(centres, radii, box, rng.integers(2**31))
    elif simulation.arrangement == "cluster":
        centres[:CLUSTER] = _middle(simulation) - corner + _compact(radii[:CLUSTER], rng)
    return separate(centres, radii, box), radii, species


def _middle(simulation: Simulation) -> np.ndarray:
    """Of the depth and of the field."""
    return np.array([simulation.depth_um, *np.multiply(simulation.pixels, simulation.true_pitch_um)]) / 2


def nucleus_sites(simulation: Simulation) -> np.ndarray:
    """The lattice sites of the crystallite in the field, if there is one. Its spheres come first."""
    if simulation.arrangement != "nucleus":
        return np.empty((0, 3))
    # Face-centred cubic: the points of a cubic grid whose indices have an even sum. Neighbours are √2 apart.
    grid = np.indices((13, 13, 13)).reshape(3, -1).T - 6
    sites = grid[grid.sum(axis=1) % 2 == 0] * NUCLEUS_SPACING / np.sqrt(2)
    sites = sites[np.linalg.norm(sites, axis=1) < NUCLEUS_DIAMETERS / 2]
    return _middle(simulation) + simulation.diameter_um * Rotation.from_rotvec(NUCLEUS_TILT).apply(sites)


def _around_nucleus(
    simulation: Simulation, fluid: np.ndarray, box: np.ndarray, rng: np.random.Generator, corner: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Put the crystallite in place of the fluid's spheres there."""
    sites = nucleus_sites(simulation) - corner
    # Each site stands for the volume spacing³ / √2.
    reach = NUCLEUS_SPACING * simulation.diameter_um * (len(sites) / np.sqrt(2) / (4 / 3 * np.pi)) ** (1 / 3)
    crystal = rng.normal(sites, NUCLEUS_CAGE * simulation.diameter_um)
    centres = np.vstack([crystal, fluid[np.linalg.norm(fluid - sites.mean(axis=0), axis=1) > reach]])
    radii, species = _radii(simulation, len(centres), rng)
    # Random spheres that were only just pushed apart form clumps and voids, which a fluid in equilibrium lacks.
    # Spheres that are swollen for a while spread evenly.
    swollen = radii * np.clip(SWOLLEN_FRACTION / max(simulation.phi, 0.4), 1, None) ** (1 / 3)
    swollen[: len(sites)] = radii[: len(sites)]
    for size in [swollen] * 4 + [radii] * 2:  # the fluid dents the crystallite less each time
        centres[: len(sites)] = crystal
        centres = separate(centres, size, box)
    return centres, radii, species


def _radii(simulation: Simulation, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Each sphere's radius and species."""
    sizes = np.divide(simulation.diameters_um, 2)
    species = np.arange(count) % len(sizes)
    radii = sizes[species] * (1 + simulation.polydispersity * rng.standard_normal(count).clip(-3, 3))
    if breadth := np.log(simulation.size_range) / 2:
        radii *= np.exp(rng.uniform(-breadth, breadth, count))
    return radii, species


def _jammed(
    simulation: Simulation, box: np.ndarray, rng: np.random.Generator, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mixtures and thin samples jam at another volume fraction. The count is then corrected, to keep the diameter."""
    for _ in range(3):
        wanted, species = _radii(simulation, max(count, 1), rng)
        centres, radii = jam(rng.uniform(0, box, (len(wanted), 3)), wanted, box)
        swollen = radii[0] / wanted[0]
        if abs(swollen - 1) < 0.008:
            break
        count = round(count * swollen**3)
    return centres, radii, species


def _compact(radii: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each sphere sticks to an earlier one, at the innermost of many free places."""
    centres = np.zeros((len(radii), 3))
    for new in range(1, len(radii)):
        parents = rng.integers(new, size=2000)
        ways = rng.standard_normal((len(parents), 3))
        bonds = (radii[parents] + radii[new]) * (1 + 1.5 * OVERLAP_TOLERANCE) / np.linalg.norm(ways, axis=1)
        places = centres[parents] + bonds[:, None] * ways
        free = places[(np.linalg.norm(places[:, None] - centres[:new], axis=2) > radii[:new] + radii[new]).all(axis=1)]
        centres[new] = free[np.linalg.norm(free, axis=1).argmin()]
    return centres


def _hexagonal_layers(box: np.ndarray, radius: float, volume_each: float) -> np.ndarray:
    """Close-packed layers in ABC order, lying on the cover slip and strained a little to fit the box."""
    spacing = (np.sqrt(2) * volume_each) ** (1 / 3)
    columns = max(round(box[2] / spacing), 1)
    rows = 2 * max(round(box[1] / (np.sqrt(3) * spacing)), 1)
    rise = max(volume_each * columns * rows / (box[1] * box[2]), np.sqrt(2 / 3) * 2.05 * radius)
    layer, row, column = np.indices((int((box[0] - 2.2 * radius) / rise) + 1, rows, columns)).reshape(3, -1)
    y = row + (layer % 3) / 3
    x = column + (row + layer % 3) / 2
    return np.column_stack([1.1 * radius + layer * rise, y * box[1] / rows, x * box[2] / columns])


def _square_layers(box: np.ndarray, radius: float, volume_each: float) -> np.ndarray:
    """The same face-centred lattice on its (100) face, as it grows on a template. Each layer sits deep in the last."""
    spacing = (np.sqrt(2) * volume_each) ** (1 / 3)
    rows, columns = (max(min(round(side / spacing), int(side / (2.05 * radius))), 1) for side in box[1:])
    rise = max(volume_each * columns * rows / (box[1] * box[2]), 2.05 * radius / np.sqrt(2))
    layer, row, column = np.indices((int((box[0] - 2.2 * radius) / rise) + 1, rows, columns)).reshape(3, -1)
    y = row + layer % 2 / 2
    x = column + layer % 2 / 2
    return np.column_stack([1.1 * radius + layer * rise, y * box[1] / rows, x * box[2] / columns])


@compiled
def _aggregate(centres: np.ndarray, radii: np.ndarray, box: np.ndarray, seed: int) -> None:
    """Grow branched strands: most spheres stick to one of the last few, and the rest start a new strand."""
    np.random.seed(seed)  # noqa: NPY002 - numba's generator is private to this thread
    z = centres[:, 0].copy()
    y = centres[:, 1].copy()
    x = centres[:, 2].copy()
    for new in range(1, len(radii)):
        for attempt in range(200):
            draw = np.random.random(5)  # noqa: NPY002
            if attempt >= 20 or draw[0] < 0.03:
                z[new] = draw[1] * box[0]
                y[new] = draw[2] * box[1]
                x[new] = draw[3] * box[2]
            else:
                parent = new - 1 - int(draw[1] * min(new, 6))
                bond = (radii[new] + radii[parent]) * (1 + 1.5 * OVERLAP_TOLERANCE)
                rise = 2 * draw[2] - 1
                turn = 2 * np.pi * draw[3]
                z[new] = z[parent] + bond * rise
                y[new] = (y[parent] + bond * np.sqrt(1 - rise**2) * np.sin(turn)) % box[1]
                x[new] = (x[parent] + bond * np.sqrt(1 - rise**2) * np.cos(turn)) % box[2]
            clashes = 0
            for old in range(new):
                dy = abs(y[new] - y[old])
                dx = abs(x[new] - x[old])
                squared = (z[new] - z[old]) ** 2 + min(dy, box[1] - dy) ** 2 + min(dx, box[2] - dx) ** 2
                clashes += squared < (radii[new] + radii[old]) ** 2
            if clashes == 0 and radii[new] < z[new] < box[0] - radii[new]:
                break
        centres[new, 0] = z[new]
        centres[new, 1] = y[new]
        centres[new, 2] = x[new]


def separate(centres: np.ndarray, radii: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Move spheres, about as little as will do, until none overlaps another or a wall."""
    if not len(radii):
        return centres
    centres, velocity = centres.copy(), np.zeros_like(centres)
    skin = 0.6 * radii.mean()
    period = np.array([4 * box[0], box[1], box[2]])  # in z, too long to matter
    for _ in range(200):
        centres[:, 1:] %= box[1:]
        tree = cKDTree(centres % period % period, boxsize=period, balanced_tree=False)
        pairs = tree.query_pairs(2 * radii.max() + skin, output_type="ndarray")
        if _push_apart(centres, velocity, radii, pairs, box, skin):
            break
    return centres


@compiled
def _push_apart(
    centres: np.ndarray, velocity: np.ndarray, radii: np.ndarray, pairs: np.ndarray, box: np.ndarray, skin: float
) -> bool:
    """Damped motion under springs at the overlaps. True if none was left while `pairs` was still fresh."""
    start = centres.copy()
    push = np.zeros_like(centres)
    for _ in range(100):
        worst = 0.0
        push[:] = 0.0
        for pair in range(len(pairs)):
            i = pairs[pair, 0]
            j = pairs[pair, 1]
            dz = centres[i, 0] - centres[j, 0]
            dy = centres[i, 1] - centres[j, 1]
            dx = centres[i, 2] - centres[j, 2]
            dy = dy - box[1] * np.rint(dy / box[1])
            dx = dx - box[2] * np.rint(dx / box[2])
            contact = (radii[i] + radii[j]) * (1 + OVERLAP_TOLERANCE)
            squared = dz * dz + dy * dy + dx * dx
            if squared < contact * contact:
                strain = contact / np.sqrt(squared + 1e-12) - 1
                worst = max(worst, strain)
                strain = min(strain, 1.0)
                for axis, gap in enumerate((dz, dy, dx)):
                    push[i, axis] += strain * gap
                    push[j, axis] -= strain * gap
        travelled = 0.0
        for i in range(len(radii)):
            clear = radii[i] * (1 + OVERLAP_TOLERANCE)
            wall = max(clear - centres[i, 0], 0.0) - max(centres[i, 0] + clear - box[0], 0.0)
            push[i, 0] += wall
            worst = max(worst, abs(wall) / radii[i])
            for axis in range(3):
                travelled = max(travelled, abs(centres[i, axis] - start[i, axis]))
        if worst < OVERLAP_TOLERANCE:
            return travelled < skin / 4
        if travelled > skin:
            return False
        for i in range(len(radii)):
            for axis in range(3):
                velocity[i, axis] = 0.88 * velocity[i, axis] + 0.3 * push[i, axis]
                centres[i, axis] += velocity[i, axis]
    return False
