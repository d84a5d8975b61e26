"""What is in a stack about which nothing is known: the spheres' diameters, and whether they are dark."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from acqlive_analysis.detection.hough import strongest_spheres
from acqlive_analysis.detection.species import classify, size_groups
from acqlive_analysis.detection.survey import most_detailed_part
from acqlive_analysis.errors import AnalysisError
from acqlive_analysis.locating import Located, locate
from acqlive_analysis.settings import LARGEST_DIAMETER, SMALLEST_DIAMETER, LocateSettings
from acqlive_analysis.stack import Stack
from acqlive_analysis.table import flagged

RADII_PX = (3.0, 6.0, 12.0, 24.0)  # each stands for those within `REACH` of it
REACH = np.array([0.6, 1.7])
EXTENT = np.array([5.0, 7.0, 7.0])  # diameters: the part of the stack that is fitted
LEAST = np.array([36, 96, 96])  # voxels, so that it holds enough spheres if they are small and far apart
ENOUGH = (256, 512, 512)  # voxels
EXPLAINED = 0.5  # of the image's variance beyond the noise: a fit that explains less has found no spheres
CONVINCING = 0.95  # one that explains so much needs no rival


@dataclass(frozen=True)
class Suggestion:
    """What the spheres in a stack are like, as `acqlive.suggest` has measured them.

    Attributes
    ----------
    diameters : tuple of float
        Of the dyed part, in µm: one for each size that stands apart.
    dark : bool
        Whether they are dark, in a dyed solvent.
    hollow : float
        The share of their diameter that is an undyed core; 0 for solid spheres.
    spheres : int
        How many were measured.
    range_um : tuple[float, float]
        From the 10th to the 90th percentile of their diameters, in µm.
    """

    diameters: tuple[float, ...]
    dark: bool
    hollow: float
    spheres: int
    range_um: tuple[float, float]

    def describe(self) -> str:
        """Put it in words.

        Returns
        -------
        str
            One sentence.
        """
        kind = "dark particles" if self.dark else "shell-dyed particles" if self.hollow else "bright particles"
        sizes = " and ".join(f"{diameter:g}" for diameter in self.diameters)
        spread = " (most are between {:.3g} and {:.3g} µm)".format(*self.range_um) if len(self.diameters) == 1 else ""
        return f"{self.spheres} {kind} have a diameter of {sizes} µm{spread}."


def region_to_read(shape: Sequence[int]) -> tuple[slice, ...]:
    """The middle of a very large stack is enough."""
    return tuple(
        slice(max(size - most, 0) // 2, min((size + most) // 2, size)) for size, most in zip(shape, ENOUGH, strict=True)
    )


def suggest(array: ArrayLike, voxel: ArrayLike, *, bit_depth: int | None = None) -> Suggestion:
    """The Hough transform gives a rough size, and the joint fit of a small part the exact one.

    Unless that fit is convincing, the other of bright and dark is tried too: the gaps between spheres, and the cores
    of shells, look like spheres of the other kind.
    """
    stack = Stack.from_array(array, voxel, False, bit_depth)
    radius, looks_dark = _rough_radius(stack)
    part = most_detailed_part(stack, np.maximum(EXTENT * 2 * radius, LEAST * stack.voxel))
    best = _fit(part, 2 * radius, looks_dark, bit_depth)
    if _unexplained(best) > 1 - CONVINCING:
        best = min(best, _fit(part, 2 * radius, not looks_dark, bit_depth), key=_unexplained)
    if _unexplained(best) > 1 - EXPLAINED:
        raise AnalysisError("No particles were detected in this stack. Check the voxel size, or give the diameter.")
    whole = best.table[~flagged(best.table, "edge")]
    diameters = 2 * (whole if len(whole) else best.table)["radius"].to_numpy()
    groups = size_groups(diameters)
    low, high = np.quantile(diameters, [0.1, 0.9]).tolist()
    # A group that is next to nothing by volume is debris, or scraps of the spheres that a face cuts.
    volumes = np.bincount(classify(diameters, groups), diameters**3, len(groups))
    sizes = tuple(float(f"{size:.3g}") for size in groups[volumes > 0.02 * volumes.sum()])
    return Suggestion(sizes, best.settings.dark, round(best.hollow, 2), len(diameters), (low, high))


def _rough_radius(stack: Stack) -> tuple[float, bool]:
    """That of the spheres or cavities which explain the largest share of the volume, and whether it is the cavities."""
    best = 0.0
    radius = RADII_PX[1] * stack.voxel[1:].max()
    dark = False
    for tried in np.multiply(RADII_PX, stack.voxel[1:].max()):
        part = most_detailed_part(stack, np.array([6, 12, 12]) * tried)
        for side, found in enumerate(strongest_spheres(part, *(REACH * tried))):
            if (evidence := found.evidence / part.recorded.size) > best:
                weights = found.shares**2 * found.radii**2
                radius = np.quantile(found.radii, 0.5, weights=weights, method="inverted_cdf")
                best = evidence
                dark = bool(side)
    return float(radius), dark


def _fit(part: Stack, diameter: float, dark: bool, bit_depth: int | None) -> Located:
    least = np.max(SMALLEST_DIAMETER * part.voxel)
    most = LARGEST_DIAMETER * part.voxel.min()
    settings = LocateSettings(float(np.clip(diameter, 1.001 * least, 0.999 * most)), dark=dark)
    return locate(part.recorded, part.voxel, settings, bit_depth=bit_depth)


def _unexplained(located: Located) -> float:
    if not located.has_model or located.table.empty:
        return np.inf
    stack = located.stack
    noise = stack.noise[0] ** 2
    variance = float(np.mean(stack.grey.var(axis=(1, 2))))
    return (float(np.var(located.residual())) - noise) / max(variance - noise, 1e-3 * variance)
