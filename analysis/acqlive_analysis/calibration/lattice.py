"""Find the lattice of a test slide in its image."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import spatial, special

from acqlive_analysis.calibration.marks import Marks, measure_marks
from acqlive_analysis.calibration.phase import DEGREES, Phase, PhaseFit, fit_phase
from acqlive_analysis.calibration.spectrum import HIGHEST, Spectrum, blur
from acqlive_analysis.calibration.tracing import binned, trace
from acqlive_analysis.errors import AnalysisError

FEWEST_LINES = 5
MOST_SCATTER = 0.035  # periods. A colloidal crystal or a fabric is rougher than a ruling
MOST_PIXELS = 700_000  # a larger image is binned,
ENOUGH_PERIOD_PX = 14  # as far as it keeps a period of this
NOT_SQUARE = "The rows of this pattern are not at right angles. Use a square grid of lines or dots, or a line grating."
FINEST_PX = 0.01  # what the pixels' own graininess leaves unsure of a line's place


@dataclass(frozen=True)
class Family:
    """One set of parallel lines."""

    phase: Phase
    fit: PhaseFit
    richer: PhaseFit
    """With more terms than the marks call for. How far it differs is counted as error."""
    points: np.ndarray
    lines: np.ndarray
    """Which line each point is on."""

    @property
    def periods(self) -> int:
        return int(np.ptp(self.lines[self.fit.weights > 0]))

    def wave_covariance(self, at: np.ndarray) -> np.ndarray:
        """Of the phase's gradient at a point.

        The marks of one line share its ruling error, so whole lines are left out in turn (a jackknife); and likewise
        whole patches, which share their light and dirt. The larger of the two counts.
        """
        fit = self.fit
        slope = self.phase.slope_design(at)
        design = self.phase.design(self.points)
        low = self.points.min(axis=0)
        span = np.ptp(self.points, axis=0) + 1e-6
        patches = ((self.points - low) / span * 5).astype(int) @ [5, 1]
        estimates = [slope @ _jackknife(design, fit, groups) @ slope.T for groups in (self.lines, patches)]
        wave = self.phase.gradient(at)
        from_higher_degree = self.richer.phase.gradient(at) - self.phase.gradient(at)
        normal = wave / np.hypot(*wave)
        grain = (FINEST_PX * (wave @ wave) / self.periods) ** 2 * np.eye(2)
        return (
            max(estimates, key=lambda matrix: normal @ matrix @ normal)
            + np.outer(from_higher_degree, from_higher_degree)
            + grain
        )


@dataclass(frozen=True)
class Lattice:
    shape: tuple[int, ...]
    families: tuple[Family, ...]

    @property
    def marks(self) -> np.ndarray:
        """The points that the fit rests on."""
        return self.families[0].points[np.all([family.fit.weights > 0 for family in self.families], axis=0)]

    def covers(self, points: np.ndarray) -> np.ndarray:
        """Whether each point lies among the marks, or within a little of them."""
        reach = max(0.6 / np.hypot(*family.phase.gradient(self.marks.mean(axis=0))) for family in self.families)
        around = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) * max(reach, max(self.shape) / 40)
        edges = spatial.ConvexHull((self.marks[:, None] + around).reshape(-1, 2)).equations
        return (points @ edges[:, :2].T + edges[:, 2] <= 0).all(axis=-1)

    def lines(self) -> list[np.ndarray]:
        """Each fitted line as a row of points, for drawing."""
        curves = []
        for family in self.families:
            kept = family.fit.weights > 0
            phase = family.phase
            for number in np.unique(family.lines[kept]):
                own = family.points[kept & (family.lines == number)]
                wave = phase.gradient(own.mean(axis=0))
                along = np.array([-wave[1], wave[0]]) / np.hypot(*wave)
                reach = (own - own.mean(axis=0)) @ along
                beyond = max(0.4 / np.hypot(*wave), 8)
                curve = own.mean(axis=0) + np.linspace(reach.min() - beyond, reach.max() + beyond, 25)[:, None] * along
                for _ in range(4):  # Newton's method, across the line
                    slope = phase.gradient(curve)
                    curve -= slope * ((phase(curve) - number) / np.sum(slope**2, axis=1))[:, None]
                curves.append(curve)
        return curves


class _NoLatticeError(Exception):
    """One proposal has come to nothing. The text, if any, is a reason that the user should hear."""


def find_lattice(image: ArrayLike) -> Lattice:
    """Of a line grating, a stage micrometer, a square grid or a dot grid; bright or dark, at any rotation."""
    grey = _checked(image)
    coarse = int(np.sqrt(grey.size / MOST_PIXELS)) + 1
    reasons: list[str] = []
    # A fine ruling is lost in a binned image, and would leave its long ticks to be taken for the period.
    for waves in Spectrum(grey).proposals():
        period = min(1 / np.hypot(*wave) for wave in waves)
        binning = max(min(coarse, int(period / ENOUGH_PERIOD_PX)), 1)
        try:
            families = [
                _rescaled(each, binning) for each in _follow(binned(grey, binning), [wave * binning for wave in waves])
            ]
            if len(families) == 1 and (times := _subdivision(grey, families[0])):
                families = _follow(grey, [times * families[0].phase.gradient(families[0].points.mean(axis=0))])
        except _NoLatticeError as error:
            reasons += error.args
            if error.args and len(waves) == 1:  # whatever is weaker than this pattern is a harmonic of it
                break
            continue
        return Lattice(grey.shape, tuple(families))
    raise AnalysisError(
        reasons[0]
        if reasons
        else "No regular pattern with enough periods was found. The image has to show a grating, a grid or a "
        f"micrometer scale, in focus, with at least {FEWEST_LINES} lines that are 3 pixels or more apart."
    )


def _checked(image: ArrayLike) -> np.ndarray:
    given = np.asarray(image)
    if given.ndim != 2 or given.dtype.kind not in "uifb" or min(given.shape) < 24:
        raise AnalysisError(
            f"The image of the slide must be a (y, x) array of numbers, at least 24 x 24 pixels, not {given.shape}."
        )
    if not np.isfinite(given).all():
        raise AnalysisError("The image contains NaNs or infinite values. Crop the image to remove them.")
    grey = given.astype(float)
    if np.ptp(grey) == 0:
        raise AnalysisError("The image is blank, so it shows no regular pattern. Check the light and the focus.")
    low, high = np.quantile(grey[:: 1 + grey.size // 1_000_000], [0.0005, 0.9995])  # hot pixels go
    low, high = (low - (high - low), high + (high - low)) if high > low else (grey.min(), grey.max())
    return ((grey.clip(low, high) - low) / (high - low)).astype(np.float32)


def _follow(image: np.ndarray, waves: list[np.ndarray], may_halve: bool = True) -> list[Family]:
    traces = [found for wave in waves if (found := trace(image, wave))]
    if len(traces) < len(waves):
        raise _NoLatticeError
    phases = [phase for phase, _ in traces]
    seen = traces[0][1]
    if len(traces) == 2:
        reach = 1 / np.hypot(*waves[0])
        seen = seen[spatial.cKDTree(traces[1][1]).query(seen)[0] < reach]
        if len(seen) < 0.3 * len(traces[0][1]):
            raise _NoLatticeError
    # The rarer shade is the marks', and belongs in the middle of a cell.
    detail = _around(image - blur(image, 1 / np.hypot(*waves[0])), seen, 0.5 / np.hypot(*waves[0]))
    if np.mean((detail - detail.mean()) ** 3) < 0:
        phases = [phase.shifted(0.5) for phase in phases]
    count = 0
    for turn in range(6):  # each turn can reach a little further out
        marks = _marks(image, phases, seen)
        families = [_fit_family(marks, index, phase) for index, phase in enumerate(phases)]
        phases = [family.phase for family in families]
        seen = marks.points[families[0].fit.weights > 0]
        if turn and len(marks) < 1.05 * count:
            break
        count = len(marks)
    if may_halve and any(paired := [_is_paired(family) for family in families]):
        return _follow(image, [wave / (1 + twice) for wave, twice in zip(waves, paired, strict=True)], may_halve=False)
    _judge(families, marks)
    return families


def _marks(image: np.ndarray, phases: list[Phase], seen: np.ndarray) -> Marks:
    if not (marks := measure_marks(image, phases, seen)):
        raise _NoLatticeError
    return marks


def _around(image: np.ndarray, points: np.ndarray, reach: float) -> np.ndarray:
    drawn = np.random.default_rng(0).uniform(-reach, reach, (1 + 50_000 // len(points), *points.shape)) + points
    return image[tuple(drawn.reshape(-1, 2).astype(int).clip(0, np.subtract(image.shape, 1)).T)]


def _fit_family(marks: Marks, index: int, rough: Phase) -> Family:
    """The lowest degree that the marks do not speak against."""
    points = marks.points
    values = marks.phases[:, index]
    lines = marks.cells[:, index]
    wave = rough.gradient(points.mean(axis=0))
    counts = (len(np.unique(marks.cells[marks.weights > 0.1, axis])) for axis in (index, 1 - index))
    across, along = (1 if count < 5 else 2 if count < 6 else 3 if count < 8 else 5 for count in counts)
    models = [Phase.over(points, wave, degree, (across, along)) for degree in DEGREES]
    models = [model for model in models if 2.5 * len(model.powers) <= np.sum(marks.weights > 0.01)] or models[:1]
    if len(np.unique(lines)) < 2 or len(np.unique(marks.cells[:, 1 - index])) < 2:
        raise _NoLatticeError
    richest = fit_phase(models[-1], points, values, marks.weights, least_scatter=0.02 * np.hypot(*wave))
    weights = richest.weights
    fits = [fit_phase(model, points, values, weights) for model in models]
    squares = [weights @ fit.residuals**2 for fit in fits]
    by_line = np.bincount(lines - lines.min(), np.sqrt(weights) * fits[-1].residuals)
    spare = max(len(np.unique(lines[weights > 0.01])) - models[-1].powers[:, 0].max() - 1, 1) / len(by_line)
    shared = max(by_line @ by_line / spare / (squares[-1] + 1e-300), 1)  # how many marks count as one
    variance = shared * squares[-1] / max(np.sum(weights > 0.01) - len(models[-1].powers), 1)
    variance += (FINEST_PX * np.hypot(*wave)) ** 2 * len(marks) / len(by_line)
    price = 6 + 24 / (spare * len(by_line))  # of a term, in χ². Few lines leave the variance itself unsure
    costs = [
        square / (variance + 1e-300) + price * len(model.powers) for square, model in zip(squares, models, strict=True)
    ]
    chosen = int(np.argmin(costs))
    # Sharp lines along an axis beat against the pixels, by some hundredths of one. Only a quintic can follow that.
    if chosen == 3 and (squares[2] - squares[3]) / weights.sum() < (4 * FINEST_PX * np.hypot(*wave)) ** 2:
        chosen = int(np.argmin(costs[:3]))
    return Family(fits[chosen].phase, fits[chosen], fits[min(max(chosen + 1, 2), len(fits) - 1)], points, lines)


def _is_paired(family: Family) -> bool:
    """Whether the lines come in pairs, as the two edges of one broad line do."""
    sign = 1 - 2 * (family.lines % 2)
    fit = family.fit
    zigzag = abs(np.average(sign * fit.residuals, weights=fit.weights))
    pixel = np.hypot(*family.phase.gradient(family.points.mean(axis=0)))
    return bool(zigzag > max(0.01, 0.3 * pixel, 0.8 * fit.scatter) and family.periods > 5)


def _subdivision(image: np.ndarray, family: Family) -> int | None:
    """If these are the long ticks of a scale, how many short ones there are to each.

    A blurred scale's short ticks can be fainter than its long ones, but in their own strip they have no rival.
    """
    wave = family.phase.gradient(family.points.mean(axis=0))
    times = np.arange(1, min(int(HIGHEST / np.hypot(*wave)), 11) + 1)
    every = 1 + image.size // 1_500_000
    pixels = np.moveaxis(np.indices(image.shape)[:, ::every, ::every], 0, -1).reshape(-1, 2)
    phases = family.phase(pixels)
    inside = (phases > family.lines.min()) & (phases < family.lines.max())
    along = pixels[inside] @ [-wave[1], wave[0]] / np.hypot(*wave)
    strips = ((along - along.min()) / 8).astype(int)
    turn = np.exp(-2j * np.pi * phases[inside]).astype(np.complex64)
    beat = (image - blur(image, 1 / np.hypot(*wave)))[::every, ::every].ravel()[inside].astype(np.complex64)
    sums = []
    for _ in times:
        beat *= turn
        sums.append(np.hypot(np.bincount(strips, beat.real), np.bincount(strips, beat.imag)))
    amplitudes = np.array(sums)
    if len(times) < 2:
        return None
    second, best = np.sort(amplitudes, axis=0)[-2:]
    fundamental = amplitudes.argmax(axis=0)
    own = (fundamental > 0) & (best > 3 * amplitudes[0]) & (best > 0.15 * amplitudes[0].max()) & (best > 1.2 * second)
    return (
        int(times[fundamental[own][best[own].argmax()]])
        if 2 <= own.sum() < 0.5 * (best > 0.15 * best.max()).sum() + 2
        else None
    )


def _judge(families: list[Family], marks: Marks) -> None:
    kept = np.all([family.fit.weights > 0 for family in families], axis=0)
    cells = marks.cells[kept]
    if kept.mean() < 0.6 or marks.likeness < 0.1 or max(family.fit.scatter for family in families) > MOST_SCATTER:
        raise _NoLatticeError
    if len(cells) < 80 and (marks.likeness < 0.6 or len(cells) < 9):  # chance can line a few blobs up
        raise _NoLatticeError
    runs = [np.ptp(cells[cells[:, 1] == row, 0]) + 1 for row in np.unique(cells[:, 1])]
    if len(cells) < 0.55 * sum(runs):
        raise _NoLatticeError
    waves = [family.phase.gradient(marks.points.mean(axis=0)) for family in families]
    if len(waves) == 2 and abs(waves[0] @ waves[1]) > 0.43 * np.prod(np.linalg.norm(waves, axis=1)):
        raise AnalysisError(NOT_SQUARE)
    lines = [family.periods + 1 for family in families]
    if max(lines) < FEWEST_LINES or min(lines) < 3:
        if marks.likeness < 0.5 or (len(lines) == 2 and max(lines) >= FEWEST_LINES):
            raise _NoLatticeError
        raise _NoLatticeError(
            f"Too few periods are visible. Only {max(lines)} complete lines of the pattern can be measured, and "
            f"{FEWEST_LINES} are needed. Zoom out, or use a finer pattern."
        )


def _jackknife(design: np.ndarray, fit: PhaseFit, groups: np.ndarray) -> np.ndarray:
    """The covariance of the coefficients, widened by Student's t for few groups."""
    weighted = design * fit.weights[:, None]
    normal = design.T @ weighted
    changes = []
    for group in np.unique(groups[fit.weights > 0]):
        own = groups == group
        rest = normal - design[own].T @ weighted[own] + 1e-9 * np.diag(np.diagonal(normal))
        changes.append(np.linalg.solve(rest, weighted[own].T @ fit.residuals[own]))
    freedom = max(len(changes) - fit.phase.powers[:, 0].max() - 1, 1)
    return np.transpose(changes) @ np.array(changes) * (special.stdtrit(freedom, 0.9) / special.ndtri(0.9)) ** 2


def _rescaled(family: Family, binning: int) -> Family:
    fit, richer = (replace(each, phase=each.phase.rescaled(binning)) for each in (family.fit, family.richer))
    return Family(fit.phase, fit, richer, family.points * binning + (binning - 1) / 2, family.lines)
