"""Split a stack that is too large for one fit into overlapping blocks, and join their tables."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from acqlive_analysis.errors import AnalysisError
from acqlive_analysis.kernels.robust import robust_spread
from acqlive_analysis.settings import Diameters
from acqlive_analysis.table import positions

MOST_VOXELS = 64_000_000  # in one fit, which then takes about 1.5 GB
LONGEST_SIDE = 16_384  # of a stack, in voxels
LARGEST = 2**33  # voxels in all
OVERLAP = np.array([3.0, 2.0, 2.0])  # diameters to each side of a seam, beyond which a face no longer disturbs the fit
SAME = 0.25  # diameters: two blocks' centres this close are one sphere
OUTLYING = 3.4  # standard deviations: a sphere that two blocks disagree on by more says nothing of their zeros of z
RIDGE = (0.03, 1, 1)  # spheres' worth, for a zero's constant, slope and bend: a gap seen at one depth is a constant


@dataclass(frozen=True)
class Block:
    region: tuple[slice, ...]
    """The voxels that are fitted."""
    core: tuple[tuple[float, float], ...]
    """Those that it speaks for, as bounds in voxels. They are infinite at the stack's own faces."""

    @property
    def corner(self) -> np.ndarray:
        return np.array([each.start for each in self.region])


def check_size(shape: Sequence[int]) -> None:
    if max(shape) > LONGEST_SIDE or math.prod(shape) > LARGEST:
        raise AnalysisError(
            f"A stack of {' x '.join(map(str, shape))} voxels is too large. The limits are {LONGEST_SIDE} voxels per "
            f"side and {LARGEST:.2g} voxels in total. Crop the stack, or check that its axes are read correctly."
        )


def split(shape: Sequence[int], voxel: np.ndarray, diameter: Diameters, most_voxels: int | None = None) -> list[Block]:
    """As few blocks as will do. Depth is split less readily, so that a block learns how the PSF changes with it."""
    check_size(shape)
    sizes = np.array(shape)
    margins = np.ceil(OVERLAP * np.max(diameter) / voxel).astype(int)
    counts = np.ones(3, int)

    def widest() -> np.ndarray:
        return np.minimum(-(-sizes // counts) + margins * np.minimum(counts - 1, 2), sizes)

    while widest().prod() > (most_voxels or MOST_VOXELS):
        worthwhile = sizes / (counts + 1) >= 2 * margins
        if not worthwhile.any():
            break
        counts[np.argmax(sizes / counts / margins * worthwhile * [0.7, 1, 1])] += 1
    axes = []
    for size, count, margin in zip(shape, counts, margins.tolist(), strict=True):
        seams = pairwise(np.linspace(0, size, count + 1).round().astype(int).tolist())
        axes.append(
            [
                (
                    slice(max(low - margin, 0), min(high + margin, size)),
                    (low - 0.5 if low else -np.inf, high - 0.5 if high < size else np.inf),
                )
                for low, high in seams
            ]
        )
    return [Block(*zip(*each, strict=True)) for each in product(*axes)]


def join(
    blocks: Sequence[Block], tables: Sequence[pd.DataFrame], voxel: np.ndarray, diameter: Diameters
) -> pd.DataFrame:
    """One table from the blocks' own. A sphere on a seam is in it once, whichever side each block puts it on."""
    moved = []
    depths = []
    diameter = float(np.min(diameter))
    for number, (block, table) in enumerate(zip(blocks, tables, strict=True)):
        centres = positions(table) + block.corner * voxel
        low, high = np.transpose(block.core) * voxel
        depth = np.minimum(centres - low, high - centres).min(axis=1)  # inside its core
        near = depth > -diameter
        moved.append(table.assign(z=centres[:, 0], y=centres[:, 1], x=centres[:, 2], block=number)[near])
        depths.append(depth[near])
    table = pd.concat(moved, ignore_index=True)
    depth = np.concatenate(depths)
    owner = table.pop("block").to_numpy()
    at_seam = np.flatnonzero(depth < diameter * (1 + SAME))
    first, second = at_seam[cKDTree(positions(table)[at_seam]).query_pairs(SAME * diameter, output_type="ndarray")].T
    across_a_seam = owner[first] != owner[second]
    first = first[across_a_seam]
    second = second[across_a_seam]
    table["z"] -= _offsets(table["z"].to_numpy(), owner, first, second, len(blocks))
    kept = depth >= 0
    kept[first] = kept[second] = True
    kept[np.where(depth[first] < depth[second], first, second)] = False
    kept &= depth > -SAME * diameter
    return table[kept].sort_values("z", kind="stable", ignore_index=True)


def _offsets(z: np.ndarray, owner: np.ndarray, first: np.ndarray, second: np.ndarray, blocks: int) -> np.ndarray:
    """Each block learns its own PSF, and so its own zero of z. The spheres that they share tell how these differ."""
    if len(first) < 10:
        return np.zeros(len(z))
    gaps = z[first] - z[second]
    seams = [owner[first], owner[second]]  # each has its own gap, however far that is from the others'
    deviations = gaps - pd.Series(gaps).groupby(seams).transform("median").to_numpy()
    sound = np.abs(deviations) <= OUTLYING * robust_spread(deviations) + 1e-3
    terms = np.polynomial.legendre.legvander(2 * (z - z.min()) / (np.ptp(z) + 1e-9) - 1, 2)
    design = np.zeros((sound.sum(), blocks, terms.shape[1]), np.float32)
    for rows, sign in ((first[sound], 1), (second[sound], -1)):
        design[np.arange(len(rows)), owner[rows]] = sign * terms[rows]
    flat = design.reshape(len(design), -1)
    # The ridge holds the blocks' mean where it is, and a block that shares few spheres too.
    ridge = np.diag(np.tile(RIDGE, blocks))
    solution = np.linalg.solve(flat.T @ flat + ridge, flat.T @ gaps[sound]).reshape(blocks, -1)
    return np.sum(solution[owner] * terms, axis=1)
