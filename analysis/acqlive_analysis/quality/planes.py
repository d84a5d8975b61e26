"""Whether the planes follow on from each other as those of a z-stack do."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.ndimage import gaussian_filter1d

from acqlive_analysis.stack import Stack

PATCH = 10  # diameters: the middle of each plane stands for it
DETAIL = (0.12, 0.8)  # diameters: the two Gaussians whose difference keeps the spheres, without noise or uneven light
ALIKE = 0.5  # a correlation between two planes that shows structure, and not noise
OUT_OF_LINE = 3  # times as far from both its neighbours, in squares, as they are from each other and as is usual
FEATURELESS = 0.2  # of both its neighbours' structure: a plane with less has had no light
STILL = (30, 10)  # for three planes and for more: the next step over the spread of their distances from each other
LEAST_STEP = (0.5, 0.1)  # that step has to add this share of the noise, and this share of what a large one adds
MOST_CHANNELS = 4
INTERLEAVED = 0.5  # if the same channel's next plane is nearer than this share of the way to the very next
UNCHANGING = 0.75  # of the correlation between neighbouring planes: a z-stack falls far below it within a diameter
LONGEST_LAG = (1.0, 2.5)  # diameters: a stack has to be deep enough for the first, and none beyond the second is tried


@dataclass(frozen=True)
class PlaneChecks:
    """What is amiss with the order of a stack's planes. They are numbered from 0, as stored.

    Attributes
    ----------
    blank : list of int
        Planes of one level throughout, which the analysis has left out.
    repeated : list of int
        Those that are a copy of the one before.
    out_of_line : list of int
        Those that are unlike both their neighbours, which are like each other.
    channels : int
        More than 1 if so many channels seem to take turns.
    unchanging : bool
        Whether the same spheres show at every depth, as in one plane against time.
    unmoved : list of int
        Three or more in a row that differ only by noise, as if the focus had stood still.
    seams : list of int
        Those that do not follow on from the one before, although the planes on each side follow on from each other.
    count : int
        How many planes there are.
    """

    blank: list[int] = field(default_factory=list)
    repeated: list[int] = field(default_factory=list)
    out_of_line: list[int] = field(default_factory=list)
    channels: int = 1
    unchanging: bool = False
    unmoved: list[int] = field(default_factory=list)
    seams: list[int] = field(default_factory=list)
    count: int = field(default=0, compare=False)

    @property
    def stacks(self) -> int:
        """More than 1 if the seams cut it into so many equal stacks. In a dim stack, some seams may not show."""
        planes = math.gcd(self.count, *self.seams)
        return (
            self.count // planes if self.seams and planes > 2 and 2 * len(self.seams) >= self.count / planes - 1 else 1
        )


def check_planes(stack: Stack, diameter: float) -> PlaneChecks:
    blank = [] if stack.missing is None else np.flatnonzero(stack.missing.all(axis=(1, 2))).tolist()
    half = np.maximum(PATCH / 2 * diameter / stack.voxel[1:], 32).astype(int)
    middle = np.array(stack.shape[1:]) // 2
    patch = stack.part((slice(None), *map(slice, (middle - half).clip(0), middle + half)))
    detail = _detail(patch, diameter / stack.voxel[1:])
    products = detail @ detail.T
    channels = _channels(products)
    repeated = [z for z in _repeated(patch) if z not in blank and z - 1 not in blank]
    told = {*blank, *repeated}  # the step from such a plane to the next is large too
    return PlaneChecks(
        blank=blank,
        repeated=repeated,
        out_of_line=_out_of_line(products) if channels == 1 else [],
        channels=channels,
        unchanging=_is_unchanging(products, diameter / stack.voxel[0]),
        unmoved=_unmoved(products) if channels == 1 and not repeated else [],
        seams=[z for z in _seams(products) if not told & {z - 1, z}] if channels == 1 else [],
        count=len(patch),
    )


def of_all_blocks(checks: Sequence[PlaneChecks], first_planes: Sequence[int]) -> PlaneChecks:
    """For the whole stack, from its blocks' checks and the plane at which each begins."""

    def planes(name: str) -> list[int]:
        blocks = zip(checks, first_planes, strict=True)
        return sorted({int(first + z) for block, first in blocks for z in getattr(block, name)})

    return PlaneChecks(
        blank=planes("blank"),
        repeated=planes("repeated"),
        out_of_line=planes("out_of_line"),
        channels=max(block.channels for block in checks),
        unchanging=any(block.unchanging for block in checks),
        unmoved=planes("unmoved"),
        seams=planes("seams"),
        count=int(max(first + block.count for block, first in zip(checks, first_planes, strict=True))),
    )


def _detail(patch: np.ndarray, diameter_px: np.ndarray) -> np.ndarray:
    """(plane, pixel): what is about as large as a sphere."""
    step = np.maximum((DETAIL[0] * diameter_px).astype(int), 1)
    fine = _blurred(patch, DETAIL[0] * diameter_px)[:, :: step[0], :: step[1]]
    detail = fine - _blurred(fine, DETAIL[1] * diameter_px / step)
    return detail.reshape(len(detail), -1).astype(float)


def _blurred(planes: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """A Gaussian filter within each plane. For so wide a filter, two matrices are the quickest."""
    down, right = (
        gaussian_filter1d(np.eye(size, dtype=np.float32), width, axis=0)
        for size, width in zip(planes.shape[1:], widths, strict=True)
    )
    return down @ planes @ right.T


def _distances(products: np.ndarray, lag: int) -> np.ndarray:
    """The squared distance from each plane to the one that is `lag` further on."""
    power = np.diagonal(products)
    return power[lag:] + power[:-lag] - 2 * np.diagonal(products, lag)


def _correlation(products: np.ndarray, lag: int) -> float:
    power = np.diagonal(products)
    return float(np.diagonal(products, lag).sum() / (np.sum(power[lag:] + power[:-lag]) / 2 + 1e-30))


def _repeated(patch: np.ndarray) -> list[int]:
    """Noise never repeats itself. A plane that is mostly one level has too little of it to tell."""
    copies = np.flatnonzero((patch[1:] == patch[:-1]).all(axis=(1, 2))) + 1
    return [z for z in copies.tolist() if np.mean(patch[z, :, 1:] != patch[z, :, :-1]) > 0.5]


def _out_of_line(products: np.ndarray) -> list[int]:
    if len(products) < 5:
        return []
    steps = _distances(products, 1)
    bar = OUT_OF_LINE * np.maximum(_distances(products, 2), np.median(steps))
    displaced = np.minimum(steps[1:], steps[:-1]) > bar
    power = np.diagonal(products)
    neighbours_alike = np.diagonal(products, 2) > ALIKE * np.sqrt(power[2:] * power[:-2])
    unlit = neighbours_alike & (power[1:-1] < FEATURELESS * np.minimum(power[2:], power[:-2]))
    return (np.flatnonzero(displaced | unlit) + 1).tolist()


def _seams(products: np.ndarray) -> list[int]:
    """The PSF blurs every true change over more than one step, however abrupt it is in the sample."""
    if len(products) < 6:
        return []
    steps = _distances(products, 1)
    bar = OUT_OF_LINE * np.maximum(np.maximum(steps[:-2], steps[2:]), np.median(steps))
    return (np.flatnonzero(steps[1:-1] > bar) + 2).tolist()


def _unmoved(products: np.ndarray) -> list[int]:
    """The planes about the middle of a crystal's layer are alike too. But those to either side mirror each other."""
    planes = len(products)
    if planes < 6:
        return []
    power = np.diagonal(products)
    distances = power[:, None] + power - 2 * products
    steps = np.diagonal(distances, 1)
    large_step = np.quantile(np.diagonal(distances, 2) - steps[1:], 0.9) / 3  # it grows as the square of the way
    found: set[int] = set()
    for first in range(planes - 2):
        for last in range(first + 2, planes):
            ways_out = [steps[step] for step in (first - 1, last) if 0 <= step < planes - 1]
            if not ways_out or (first and distances[first, last] > steps[first - 1]):
                break
            if min(ways_out) < distances[first, last]:
                continue
            within = distances[first : last + 1, first : last + 1][np.triu_indices(last - first + 1, 1)]
            noise = within.mean()
            least = max(STILL[last - first > 2] * np.ptp(within), LEAST_STEP[0] * noise, LEAST_STEP[1] * large_step)
            has_structure = noise < 2 * (1 - ALIKE) * power[first : last + 1].mean()
            mirrored = len(ways_out) == 2 and distances[first - 1, last + 1] < min(ways_out)
            if min(ways_out) - noise > least and has_structure and not mirrored:
                found.update(range(first, last + 1))
    return sorted(found)


def _channels(products: np.ndarray) -> int:
    for channels in range(2, min(MOST_CHANNELS, len(products) // 4) + 1):
        if np.mean(_distances(products, channels)) < INTERLEAVED * np.mean(_distances(products, 1)):
            return channels
    return 1


def _is_unchanging(products: np.ndarray, diameter_in_planes: float) -> bool:
    shortest, longest = np.multiply(LONGEST_LAG, diameter_in_planes)
    last = int(min(longest, 0.75 * len(products)))
    if last < max(shortest, 2) or (neighbours := _correlation(products, 1)) < ALIKE:
        return False
    return all(_correlation(products, lag) > UNCHANGING * neighbours for lag in range(2, last + 1))
