"""From the lattices in one or more images to the pitch along x and y, the skew, and their change across the field.

With G the metric that turns pixels into µm², each family's wave vector k obeys kᵀG⁻¹k = 1/period², and the two of a
square grid k₁ᵀG⁻¹k₂ = 0. These are linear in G⁻¹. Where they are too few, loose assumptions stand in, and whatever
then rests on an assumption is reported as unknown.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from acqlive_analysis.calibration.distortion import Distortion
from acqlive_analysis.calibration.lattice import NOT_SQUARE, Family, Lattice, find_lattice
from acqlive_analysis.errors import AnalysisError

NODES = 17
# How far from square and from upright a scanner's pixels may be, if nothing is known of it.
ASPECT_UNCERTAINTY = 0.2
SKEW_UNCERTAINTY = math.radians(0.3)
MOST_ASSUMED = 0.005  # a pitch that the assumptions leave more unsure than this is not reported
MOST_SKEW_DEG = 6.0
COVERAGE = 0.7  # of the field, for its distortion to be removable


@dataclass(frozen=True)
class Pitch:
    """What a slide says. A value that it cannot give is None, and `notes` say why. Errors are standard deviations."""

    period_um: float
    pitch_x_um: float | None
    pitch_y_um: float | None
    pitch_x_error_um: float | None
    pitch_y_error_um: float | None
    skew_deg: float | None
    """How far the y axis leans towards +x."""
    skew_error_deg: float | None
    rotation_deg: float
    """Of the first image's lines from its axes, anticlockwise as displayed, within ±45°."""
    at_px: tuple[float, float]
    """(y, x): where the pitch holds. The middle of the field, if the target covers it."""
    map_x: np.ndarray = field(repr=False)
    map_y: np.ndarray = field(repr=False)
    """The pitch in µm at even nodes from the first pixel to the last; NaN where it was not measured."""
    distortion: Distortion | None = field(repr=False)
    notes: tuple[str, ...]
    lattices: tuple[Lattice, ...] = field(repr=False)

    @property
    def complete(self) -> bool:
        return self.pitch_x_um is not None and self.pitch_y_um is not None

    @property
    def variation(self) -> float | None:
        """The most that the pitch differs anywhere from the stated one, as a share of it."""
        pairs = ((self.map_x, self.pitch_x_um), (self.map_y, self.pitch_y_um))
        return max(
            (
                float(np.nanmax(np.abs(values / pitch - 1)))
                for values, pitch in pairs
                if pitch and np.isfinite(values).any()
            ),
            default=None,
        )

    def deviations(self) -> tuple[dict[str, np.ndarray], float]:
        """For each measured axis, the map in percent off the stated pitch; and a round reach for its colours."""
        maps = {"x": (self.map_x, self.pitch_x_um), "y": (self.map_y, self.pitch_y_um)}
        found = {axis: 100 * (values / stated - 1) for axis, (values, stated) in maps.items() if stated}
        return found, float(f"{max(100 * (self.variation or 0), 0.1):.2g}")


def check_period(period_um: float) -> None:
    if not (isinstance(period_um, int | float | np.number) and 0 < period_um < math.inf):
        raise AnalysisError(f"The period must be a positive length in µm, not {period_um!r}.")


def measure_pitch(images: Sequence[ArrayLike], period_um: float, square_pixels: bool = False) -> Pitch:
    """From images of one target, all at one setting. `period_um` is from one line, tick or dot to the very next."""
    check_period(period_um)
    if len(shapes := {np.shape(image) for image in images}) != 1:
        raise AnalysisError(
            f"The images have the sizes {sorted(shapes)}. Give images of one size, taken at one setting."
        )
    return pitch_of([find_lattice(image) for image in images], period_um, square_pixels)


def pitch_of(lattices: Sequence[Lattice], period_um: float, square_pixels: bool = False) -> Pitch:
    middle = (np.array(lattices[0].shape) - 1) / 2
    notes = []
    places = [middle if lattice.covers(middle) else lattice.marks.mean(axis=0) for lattice in lattices]
    if any(place is not middle for place in places):
        notes.append("The pattern does not cover the middle of the field, so the pixel pitch is measured off-centre.")
    values, measured, assumed = _solve(lattices, places, period_um, square_pixels)
    errors = np.hypot(measured, assumed)
    skew_deg = math.degrees(values[2])
    if abs(skew_deg) > MOST_SKEW_DEG:
        raise AnalysisError(NOT_SQUARE)
    y, x = (float(values[axis]) if assumed[axis] < MOST_ASSUMED * values[axis] else None for axis in (0, 1))
    has_skew = assumed[2] < SKEW_UNCERTAINTY / 3 and not (
        square_pixels and all(len(each.families) == 1 for each in lattices)
    )
    wave = lattices[0].families[0].phase.gradient(places[0]) / values[:2]
    rotation = (45 - math.degrees(math.atan2(wave[0], wave[1]))) % 90 - 45
    notes += _limits(x, y, has_skew, rotation, assumed[:2] > measured[:2])
    nodes = np.stack(np.meshgrid(*(np.linspace(0, size - 1, NODES) for size in lattices[0].shape), indexing="ij"), -1)
    families = [
        (lattice, family, place) for lattice, place in zip(lattices, places, strict=True) for family in lattice.families
    ]
    maps, distortion = _across_the_field(families, nodes, values[:2], values[2] * has_skew)
    return Pitch(
        float(period_um),
        x,
        y,
        float(errors[1]) if x else None,
        float(errors[0]) if y else None,
        skew_deg if has_skew else None,
        math.degrees(errors[2]) if has_skew else None,
        rotation,
        (float(places[0][0]), float(places[0][1])),
        maps[1] if x else maps[1] * np.nan,
        maps[0] if y else maps[0] * np.nan,
        distortion if x and y else None,
        tuple(notes),
        tuple(lattices),
    )


def _solve(
    lattices: Sequence[Lattice], places: Sequence[np.ndarray], period: float, square_pixels: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(pitch y, pitch x, skew), and their standard deviations from the measurement and from the assumptions."""
    waves = [[family.phase.gradient(at) for family in each.families] for each, at in zip(lattices, places, strict=True)]
    spreads = [
        [family.wave_covariance(at) for family in each.families] for each, at in zip(lattices, places, strict=True)
    ]
    unit = float(np.hypot(*waves[0][0]))  # in which G⁻¹ is near 1
    inverse = np.eye(2)
    for _ in range(3):
        rows = []
        targets = []
        blocks = []
        for own, spread in zip(waves, spreads, strict=True):
            pairs = [(0, 0), (1, 1), (0, 1)][: 2 * len(own) - 1]
            slopes = []
            for i, j in pairs:
                a = own[i] / unit
                b = own[j] / unit
                slope = np.zeros((len(own), 2))
                rows.append([a[0] * b[0], a[1] * b[1], a[0] * b[1] + a[1] * b[0]])
                targets.append(float(i == j))
                slope[i] += inverse @ b / unit
                slope[j] += inverse @ a / unit
                slopes.append(slope.ravel())
            blocks.append(np.array(slopes) @ block_diag(*spread) @ np.transpose(slopes))
        count = len(rows)
        has_grid = any(len(own) == 2 for own in waves)
        assumptions = [
            ([1, -1, 0], 1e-7 if square_pixels else 2 * ASPECT_UNCERTAINTY),
            ([0, 0, 1], 1e-7 if square_pixels else SKEW_UNCERTAINTY),
        ]
        for row, uncertainty in [] if has_grid else assumptions:
            rows.append(row)
            targets.append(0.0)
            blocks.append([[(uncertainty * np.trace(inverse) / 2) ** 2]])
        root = np.linalg.cholesky(block_diag(*blocks))
        design = np.linalg.solve(root, rows)
        gain = np.linalg.pinv(design, rcond=1e-12)
        solution = gain @ np.linalg.solve(root, targets)
        inverse = np.array([solution[[0, 2]], solution[[2, 1]]])
        if min(solution[:2]) <= 0 or np.linalg.det(inverse) <= 0:
            raise AnalysisError("The images contradict each other. Give images of the same slide at the same setting.")
    misfit = np.linalg.solve(root, targets) - design @ solution
    discord = math.sqrt(max(misfit @ misfit / max(len(rows) - 3, 1), 1))
    if discord > 5 and np.abs(np.array(rows) @ solution - targets)[:count].max() > 0.02:
        raise AnalysisError(
            "The images differ in pixel pitch by more than 1 %. Give images of the same slide at the same setting."
        )

    def physical(entries: np.ndarray) -> np.ndarray:
        metric = np.linalg.inv([entries[[0, 2]], entries[[2, 1]]]) * (unit * period) ** 2
        pitches = np.sqrt(np.diagonal(metric))
        return np.append(pitches, np.arcsin(metric[0, 1] / pitches.prod()))

    values = physical(solution)
    effects = np.column_stack([(physical(solution + 1e-6 * step) - values) / 1e-6 for step in np.eye(3)]) @ gain
    return values, discord * np.linalg.norm(effects[:, :count], axis=1), np.linalg.norm(effects[:, count:], axis=1)


def _limits(x: float | None, y: float | None, has_skew: bool, rotation: float, mostly_assumed: np.ndarray) -> list[str]:
    mend = "Add an image with the slide turned by 90°, or state that the pixels are square."
    notes = []
    if x is None and y is None:
        notes.append(
            f"Lines at {abs(rotation):.0f}° to the axes cannot give the pixel pitch along x or along y. Turn the slide "
            "until the lines run along an axis, or state that the pixels are square."
        )
    elif x is None or y is None:
        notes.append(f"Lines along {'y' if x else 'x'} cannot give the pixel pitch along {'y' if x else 'x'}. {mend}")
    if (x and mostly_assumed[1]) or (y and mostly_assumed[0]):
        notes.append(
            f"The lines are tilted by {abs(rotation):.1f}°, which causes most of the uncertainty. Straighten the slide."
        )
    if not has_skew:
        notes.append(
            "Lines alone cannot separate the skew of the axes from the pixel pitch. To measure the skew, use a square "
            "grid or a dot grid."
        )
    return notes


def _across_the_field(
    families: list[tuple[Lattice, Family, np.ndarray]], nodes: np.ndarray, pitches: np.ndarray, skew: float
) -> tuple[np.ndarray, Distortion | None]:
    """Maps of the y and the x pitch, and the distortion if the target shows enough of it."""
    waves = np.array([family.phase.gradient(at) for _, family, at in families])
    covered = [np.where(lattice.covers(nodes), 1.0, np.nan) for lattice, _, _ in families]
    normals = waves / np.hypot(*waves.T)[:, None]
    pair = max(combinations(range(len(waves)), 2), key=lambda rows: abs(np.linalg.det(normals[[*rows]])), default=None)
    if pair is None or abs(np.linalg.det(normals[[*pair]])) < 0.5:
        stretch = families[0][1].phase.gradient(nodes) @ waves[0] / (waves[0] @ waves[0])
        return pitches[:, None, None] * stretch * covered[0], None
    chosen = [families[row] for row in pair]
    to_pixels = np.linalg.inv(waves[[*pair]])
    to_um = np.array([[np.cos(skew), 0], [np.sin(skew), 1]]) * pitches
    jacobians = to_um @ to_pixels @ np.stack([family.phase.gradient(nodes) for _, family, _ in chosen], axis=-2)
    maps = np.moveaxis(np.linalg.norm(jacobians, axis=-2), -1, 0)
    own = np.abs(normals[[*pair]]).argmax(axis=0)  # the family that says most of each axis
    maps *= [covered[pair[index]] for index in own]
    if np.isfinite(covered[pair[0]] * covered[pair[1]]).mean() < COVERAGE:
        return maps, None
    true = np.stack([family.phase(nodes) for _, family, _ in chosen], axis=-1) @ (to_um @ to_pixels).T / pitches
    return maps, Distortion(nodes[:, 0, 0], nodes[0, :, 1], true - true[0, 0] - nodes)
