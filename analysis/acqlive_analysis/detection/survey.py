"""A quick look at a small part of the stack: how large its spheres are, how alike, how hollow and how blurred."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import map_coordinates, uniform_filter
from scipy.spatial import cKDTree

from acqlive_analysis.detection.hough import Found, strongest_spheres
from acqlive_analysis.detection.species import classify
from acqlive_analysis.detection.wiener import axial_blur
from acqlive_analysis.stack import Stack

EXTENT = np.array([4.5, 6.0, 6.0])  # diameters (z, y, x): a box with about a hundred spheres of a dense sample
WIDE = np.array([0.42, 2.3])  # the radii to look for, as factors of the given ones: a little past half and twice
NARROW = np.array([0.7, 1.35])  # the same, once the spheres are known to have about the given radii
UNLIKE = 1.3  # the factor between two radii at which one filter no longer serves both
DIP = 0.12  # of a sphere's contrast: a centre that is this much dimmer than the rim is hollow
SURE_DIP = 3  # standard errors by which it has to be so
LEAST_HOLLOW = 0.3  # of the diameter: a smaller core is under 3 % of the volume, and shows no dip
THIN = 0.75  # the share that a shell is taken to be hollow, when blur hides how thin it is
_SHELLS = np.linspace(0, 2, 41)  # radii
_TURNS = np.linspace(0, 2 * np.pi, 8, endpoint=False)


@dataclass(frozen=True)
class Survey:
    radii: np.ndarray
    """Of the clearest spheres, in µm. Blur makes them up to a fifth too small."""
    hollow: float
    """The share of the radius that looks undyed; 0 for solid spheres."""
    blur_um: float
    """Along z, beyond the lateral blur."""
    edge: float = 1.0
    """Where the clearest edge lies, in radii. It is negative for the inner edge of a shell."""
    spacing_um: float = 0.0
    """Between the centres of close neighbours."""

    def agrees_with(self, given: np.ndarray) -> bool:
        """Whether the spheres have about the `given` radii, and no others."""
        if not len(self.radii):
            return True
        # By volume, as blur makes small ghosts, and a few large spheres matter more than a few small ones.
        ratios = self.radii / given[classify(self.radii, given)]
        small, typical, large = np.quantile(ratios, [0.1, 0.5, 0.9], weights=self.radii**3, method="inverted_cdf")
        return bool(large < UNLIKE * small and 1 / UNLIKE < typical < UNLIKE)

    def radii_to_try(self, given: np.ndarray) -> np.ndarray:
        """The smallest and the largest."""
        if not (len(self.radii) and self.agrees_with(given)):
            return WIDE * [given.min(), given.max()]
        ratio = np.average(self.radii / given[classify(self.radii, given)], weights=self.radii**3)
        return ratio * NARROW * [given.min(), given.max()]


def survey(stack: Stack, radii: np.ndarray) -> Survey:
    """`radii` are those that the spheres are said to have."""
    part = most_detailed_part(stack, part_size(radii))
    bright, cavities = strongest_spheres(part, *(WIDE * [radii.min(), radii.max()]))
    # Where shells touch, their outer edges are hidden, and it is their dark cores that show.
    blur_um = axial_blur(part, float(radii.mean()))
    if cavities.evidence > bright.evidence:
        outer = _rim(part, cavities) * 2 / (1 + THIN)
        return Survey(outer * cavities.radii, THIN, blur_um, -1 / outer)
    return Survey(bright.radii, _hollow(part, bright), blur_um, spacing_um=_spacing(bright.centres))


def part_size(radii: np.ndarray) -> np.ndarray:
    """That of the surveyed part (z, y, x), in µm."""
    return EXTENT * 2 * np.sqrt(radii.min() * radii.max())


def most_detailed_part(stack: Stack, size_um: np.ndarray) -> Stack:
    return stack.cut(most_detailed_box(stack, size_um))


def most_detailed_box(stack: Stack, size_um: np.ndarray) -> tuple[slice, ...]:
    """The box of this size in which the grey level varies most over short distances, as it does among spheres."""
    size = np.minimum(np.maximum(size_um / stack.voxel, 24).astype(int), stack.shape)
    step = np.maximum(size // [8, 16, 16], 1)
    coarse = stack.part(tuple(slice(None, None, each) for each in step))
    # The root keeps a speck of bright dirt from outweighing a box full of spheres.
    detail = np.sqrt(np.abs(coarse - uniform_filter(coarse, (1, 5, 5))))
    middle = np.unravel_index(uniform_filter(detail, size // step, mode="constant").argmax(), coarse.shape)
    low = np.clip(np.multiply(middle, step) - size // 2, 0, stack.shape - size)
    return tuple(map(slice, low, low + size))


def _spacing(centres: np.ndarray) -> float:
    return float(np.quantile(cKDTree(centres).query(centres, 2)[0][:, 1], 0.2)) if len(centres) > 1 else 0.0


def _rim(stack: Stack, cavities: Found) -> float:
    """How far out the wall of a cavity is brightest, in its radii."""
    profile = cavities.radii**3 @ _profiles(stack, cavities.centres, cavities.radii)
    falling = (_SHELLS > 1) & (np.gradient(profile) <= 0)
    return float(_SHELLS[falling.argmax()]) if falling.any() else 1.5


def _hollow(stack: Stack, spheres: Found) -> float:
    """Where the spheres' mean profile rises to its rim, in radii; 0 unless their centres are clearly dimmer."""
    if not len(spheres.radii):
        return 0.0
    profiles = _profiles(stack, spheres.centres, spheres.radii)
    weights = spheres.radii**2 / np.sum(spheres.radii**2)
    profile = (weights @ profiles)[_SHELLS <= 1.5]
    rim = profile[: np.searchsorted(_SHELLS, 1.05)].argmax()
    dips = profiles[:, rim] - profiles[:, _SHELLS <= 0.2].mean(axis=1)
    uncertainty = max(dips.std(), stack.noise[0] / 2) * np.linalg.norm(weights)
    if weights @ dips <= max(DIP * (profile[rim] - profile[rim:].min()), SURE_DIP * uncertainty):
        return 0.0
    return float(np.clip(_SHELLS[np.gradient(profile)[: rim + 1].argmax()], LEAST_HOLLOW, THIN))


def _profiles(stack: Stack, centres: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """(sphere, shell): the mean grey level on circles around each sphere's equator, where the blur is least."""
    heights, shells, turns = np.meshgrid([-0.15, 0, 0.15], _SHELLS, _TURNS, indexing="ij")
    circles = np.stack([heights, shells * np.sin(turns), shells * np.cos(turns)], axis=-1)
    points = (centres[:, None] + radii[:, None, None] * circles.reshape(-1, 3)) / stack.voxel
    levels = map_coordinates(stack.grey, np.moveaxis(points, 2, 0), order=1, mode="nearest")
    return levels.reshape(-1, *heights.shape).mean(axis=(1, 3))
