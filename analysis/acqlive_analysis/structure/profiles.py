"""The volume fraction against depth, and the structure factor."""

import numpy as np
from scipy.fft import next_fast_len, rfftn

from acqlive_analysis.quality.structure import in_box
from acqlive_analysis.structure.packing import Packing

STEPS_PER_DIAMETER = 20
MOST_DEPTHS = 1000
CELLS_PER_DIAMETER = 6
MOST_CELLS = 3_000_000  # beyond which a column in the middle stands for the stack
HIGHEST_Q = 0.8  # of the grid's limit. Above it, higher wave numbers would fold back into S(q)
Q_STEP = 0.2  # times 1 / diameter, unless the box is too small to tell such steps apart
THINNEST = 2.5  # diameters
FEWEST_SPHERES = 50


def volume_fractions(packing: Packing) -> tuple[np.ndarray, np.ndarray]:
    """Depths in the table's coordinates, and the share of the plane at each that lies inside spheres.

    The spheres with their centres in a column stand for that column. Their weight falls to 0 over a diameter at its
    sides, or a crystal's row would count wholly or not at all. Near a face, unseen spheres would add to the share.
    """
    if not (len(packing) and packing.has_radii):
        return np.empty(0), np.empty(0)
    low, high = packing.chosen_box(np.array([np.quantile(packing.radii, 0.99), *[packing.diameter / 2] * 2]))
    if (high - low <= [0, packing.diameter, packing.diameter]).any():
        return np.empty(0), np.empty(0)
    step = max(packing.diameter / STEPS_PER_DIAMETER, (high[0] - low[0]) / MOST_DEPTHS)
    depths = np.arange(low[0], high[0], step)
    inside = np.minimum(packing.centres - low, high - packing.centres)[:, 1:]
    weights = np.prod((inside / packing.diameter + 0.5).clip(0, 1), axis=1)
    order = np.argsort(packing.centres[:, 0])
    z, radii, weights = packing.centres[order, 0], packing.radii[order], weights[order]
    starts, stops = np.searchsorted(z, [depths - packing.radii.max(), depths + packing.radii.max()])
    areas = [
        np.pi * np.sum(weights[start:stop] * np.maximum(radii[start:stop] ** 2 - (z[start:stop] - depth) ** 2, 0))
        for depth, start, stop in zip(depths, starts, stops, strict=True)
    ]
    return depths / packing.scale[0], np.divide(areas, np.prod((high - low)[1:]))


def structure_factor(packing: Packing) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """q in 1/µm, S(q) of the centres as a mean over all directions, and its standard error.

    Sharp faces would scatter far more than the sample does at low q. So each centre gets a weight that falls smoothly
    to 0 at the faces, and the mean density is taken off with the same weights.
    """
    nothing = np.empty(0), np.empty(0), np.empty(0)
    if len(packing) < FEWEST_SPHERES or not packing.diameter:
        return nothing
    low, high = packing.chosen_box()
    sides = high - low
    cell = packing.diameter / CELLS_PER_DIAMETER
    while sides.prod() > MOST_CELLS * cell**3:
        sides = np.minimum(sides, 0.97 * sides.max())
    places = (packing.centres - (low + high - sides) / 2) / cell
    places = places[in_box(places, 0, sides / cell)]
    if len(places) < FEWEST_SPHERES or sides.min() < THINNEST * packing.diameter:
        return nothing

    shape = [next_fast_len(int(side) + 2, real=True) for side in sides / cell]
    weights = _taper(places / (sides / cell)).prod(axis=1)
    z, y, x = tapers = [_taper(np.arange(count) * cell / side) for count, side in zip(shape, sides, strict=True)]
    density = _on_a_grid(places, weights, shape)
    density -= np.float32(weights.sum() / (z.sum() * y.sum() * x.sum())) * z[:, None, None] * np.outer(y, x)
    transform = rfftn(density)

    # Sharing a centre among eight cells damps the pairs' part by sinc⁴, and each centre's own by 1 − ⅔ sin².
    periods = [np.fft.fftfreq(shape[0]), np.fft.fftfreq(shape[1]), np.fft.rfftfreq(shape[2])]  # in a cell
    wanted = [np.flatnonzero(np.abs(each) < HIGHEST_Q / 2) for each in periods]
    waves = np.ix_(*(each[rows].astype(np.float32) for each, rows in zip(periods, wanted, strict=True)))
    power = np.abs(transform[np.ix_(*wanted)]) ** 2 / np.float32(weights @ weights)
    own_z, own_y, own_x = (1 - np.sin(np.float32(np.pi) * each) ** 2 * np.float32(2 / 3) for each in waves)
    damped_z, damped_y, damped_x = (np.sinc(each) ** 4 for each in waves)
    values = 1 + (power - own_z * own_y * own_x) / (damped_z * damped_y * damped_x)

    step = max(Q_STEP / packing.diameter, np.pi / sides.max())
    q = np.float32(2 * np.pi / cell) * np.sqrt(waves[0] ** 2 + waves[1] ** 2 + waves[2] ** 2)
    shells = (q / np.float32(step)).astype(int).ravel()
    once = np.broadcast_to(np.where(waves[2] == 0, 0.5, 1), q.shape).ravel()  # there q and −q are both in the grid
    counts, sums_of_q, sums, squares = (
        np.bincount(shells, once * each)[: int(HIGHEST_Q * np.pi / cell / step)]
        for each in (1, q.ravel(), values.ravel(), values.ravel() ** 2)
    )
    told = (counts > 2) & (sums_of_q > counts * 2 * np.pi / np.median(sides))
    counts, means = counts[told], sums[told] / counts[told]
    # The weights make neighbouring wave vectors alike, so that fewer of them are independent.
    independent = counts / np.prod([len(each) * np.sum(each**4) / np.sum(each**2) ** 2 for each in tapers])
    spreads = np.sqrt(np.maximum(squares[told] / counts - means**2, means**2))
    return sums_of_q[told] / counts, means, spreads / np.sqrt(independent)


def _taper(fractions: np.ndarray) -> np.ndarray:
    """1 in the middle half of the box, and falling as sin² to 0 at its faces."""
    return np.sin(2 * np.pi * np.minimum(fractions, 1 - fractions).clip(0, 0.25)).astype(np.float32) ** 2


def _on_a_grid(places: np.ndarray, weights: np.ndarray, shape: list[int]) -> np.ndarray:
    """Each weight is shared among the eight nearest points."""
    grid = np.zeros(shape, np.float32)
    below = places.astype(int)
    for corner in np.ndindex(2, 2, 2):
        shares = np.prod(1 - np.abs(below + corner - places), axis=1)
        np.add.at(grid.ravel(), np.ravel_multi_index(tuple((below + corner).T), shape), np.float32(weights * shares))
    return grid
