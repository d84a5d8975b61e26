"""The model while it is being fitted, and the moves that improve it."""

from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.spatial import cKDTree

from acqlive_analysis.detection.species import classify, medians
from acqlive_analysis.kernels.threads import thread_count, together
from acqlive_analysis.refinement.instrument.corrected_stack import CorrectedStack
from acqlive_analysis.refinement.instrument.corrections import Corrections
from acqlive_analysis.refinement.instrument.lean import crystal_order
from acqlive_analysis.refinement.instrument.plane_shifts import FEWEST_SPHERES
from acqlive_analysis.refinement.joint.fields import Fields
from acqlive_analysis.refinement.joint.fit_data import FitData
from acqlive_analysis.refinement.joint.illumination import Trend, brightness_trend
from acqlive_analysis.refinement.joint.missing_and_false import (
    REPORTED_DEPTH,
    false_spheres,
    largest_radii,
    missing_spheres,
    too_dim,
)
from acqlive_analysis.refinement.joint.noise import Noise
from acqlive_analysis.refinement.joint.one_sphere import BRIGHTNESS, RADIUS, X, Y, Z
from acqlive_analysis.refinement.joint.population import Population
from acqlive_analysis.refinement.joint.psf import PSF
from acqlive_analysis.refinement.joint.psf_learning import PsfEquations
from acqlive_analysis.refinement.joint.score import score, unexplained
from acqlive_analysis.refinement.joint.shape import Shape, made_round
from acqlive_analysis.refinement.joint.sweep import Prior, improve, new_figures, render_all
from acqlive_analysis.refinement.joint.templates import Discs, Templates, discs_for, tabulate
from acqlive_analysis.settings import MOST_HOLLOW
from acqlive_analysis.stack import Stack

SETTLED = 1.0  # a step that lowers χ² by less is well within the sphere's error
CORE_STEP = 0.04  # of a sphere's volume: the finite difference for the slope by its undyed core
MOST_CORE_STEPS = 4  # of those in one go, over which the image stays nearly linear
LONGEST_COMMON_MOVE = 0.15  # of a radius: of all heights or radii at one step of the PSF, likewise
LONGEST_GROWTH = 0.03  # of a radius: of all radii at one refit of the background, likewise
SPHERE_WIDTH = 0.5  # radii: the standard deviation of the planes that tell where a sphere is
CLEAR_OF_FACES = (1.8, 0.7, 0.7)  # radii (z, y, x), for a trusted sphere: blur reaches far in z
LEAST_CLEARANCE = 0.3  # of that: enough of such a sphere is seen to tell its brightness
SPHERES_FOR_ILLUMINATION = 200  # with fewer, the error of its slope can exceed that from the photons
BRIGHTNESS_LIMITS = (0.05, 50)  # of the illumination: wide enough to bind only on a sphere that is false
NOISE_VOXELS = 100_000  # they tell a variance to half a per cent
ROUGH_REACH = 1.5  # of the reach of a sphere's slopes
ROUGH_STEP = 3  # times the longest step that is otherwise taken as linear


class NothingLeftError(Exception):
    """Every sphere has turned out to be false."""


@dataclass(frozen=True)
class Start:
    """What a fit starts from. Lengths are µm."""

    centres: np.ndarray
    radii: np.ndarray
    given: np.ndarray
    """The radius that each species is said to have."""
    hollow: float = 0.0
    hollow_known: bool = True
    correct: bool = True
    """Whether the microscope's flaws are taken out of the stack. They are measured either way."""
    brightness: np.ndarray | None = None
    """Only of spheres that an earlier stack has fitted."""

    def inside(self, low: np.ndarray, high: np.ndarray, margin: float) -> "Start":
        """The spheres that lie no more than `margin` radii outside the box with these corners."""
        kept = (np.minimum(self.centres - low, high - self.centres) >= -margin * self.radii[:, None]).all(axis=1)
        brightness = None if self.brightness is None else self.brightness[kept]
        return replace(self, centres=self.centres[kept], radii=self.radii[kept], brightness=brightness)


@dataclass(frozen=True)
class Checkpoint:
    """All that a model needs to go back to an earlier round."""

    spheres: np.ndarray
    figures: np.ndarray
    psf: PSF
    hollow: float
    fields: Fields
    noise: Noise
    corrections: Corrections
    shape: Shape | None


class Model:
    """Spheres (z, y, x, radius, brightness) in µm, and a PSF, against one stack. Its coordinates are the fit's.

    `instrument/corrections.py` says how those differ from the image's and the sample's.
    """

    def __init__(self, stack: Stack, start: Start, psf: PSF, corrections: Corrections | None = None) -> None:
        self._start = start
        self.correcting = start.correct
        self.psf = psf
        self.hollow = start.hollow
        corrections = corrections or Corrections.none(stack.shape, stack.voxel)
        self.data = FitData(CorrectedStack(stack, corrections), 2 * start.given.mean())
        self.shape: Shape | None = None
        self._discs: Discs | None = None
        self._tabulated_psf: PSF | None = None
        self._tabulated_stride = 1
        self.templates: Templates
        self._start_from(start)
        self.data.levels = self.data.guess_levels(self.spheres, self.templates, self.columns(NOISE_VOXELS))
        self.data.renew(self.spheres, self.templates, radius_step=0)

    def _start_from(self, start: Start) -> None:
        corrections = self.corrections
        centres = corrections.to_fit(start.centres - corrections.displacements(start.centres[:, Z]))
        brightness = np.ones(len(centres)) if start.brightness is None else start.brightness
        # In strips, so that spheres which are close in the list are close in memory.
        order = np.lexsort((centres[:, X], centres[:, Y] // (2 * np.median(start.radii))))
        self.spheres = np.column_stack([centres, start.radii, brightness])[order]
        self.figures = new_figures(len(centres), self.spheres[:, RADIUS])
        if start.brightness is not None:  # they are near rest, and a detector would see those inside
            self.figures["gain"] = SETTLED
            self.figures["first_radius"] *= self.depth_inside(self.spheres) > 0
        self.dropped_as_dim = self.spheres[:0]
        self.forget_trials()
        self._update_population()

    @property
    def corrections(self) -> Corrections:
        return self.data.stack.corrections

    def _move_to(self, stack: CorrectedStack) -> None:
        del self.data  # before the next one takes its memory
        self.data = FitData(stack, 2 * self._start.given.mean())
        dz, dy, dx = stack.voxel.tolist()
        self.templates = self.templates._replace(voxel=(dz, dy, dx))

    def extend_to_field(self, stack: Stack, stride: int, start: Start, anchor: np.ndarray) -> None:
        """Start afresh on a wider field, with what was learned on the part of it around pixel `anchor` (y, x).

        Only every `stride`th row and column is used.
        """
        levels = self.data.levels
        corrections = self.corrections_for(stack)
        self._move_to(CorrectedStack(stack, corrections, stride))
        self._start_from(replace(start, radii=start.radii * self._growth(start)))
        self.data.levels = levels
        self.data.renew(self.spheres, self.templates, 0, (anchor + corrections.margins[0, 1:]) / stride)

    def take_up_field(self, stack: Stack, stride: int, start: Start, earlier: Fields) -> None:
        """Likewise, with an earlier stack's background and illumination. There is no residual yet."""
        noise = self.data.noise
        correlation = self.data.correlation
        flicker = self.data.fields.flicker
        self._move_to(CorrectedStack(stack, self.corrections_for(stack), stride))
        self.data.fields = self.data.fields.like(earlier, flicker)
        self.data.noise = noise
        self.data.correlation = correlation
        self._start_from(start)

    def corrections_for(self, wider: Stack) -> Corrections:
        """Stripes are measured anew, as their phases go by the corner of the field."""
        return replace(self.corrections, shape=wider.shape, stripes=None)

    def _growth(self, start: Start) -> np.ndarray:
        """How much larger each of these spheres will turn out to be, to judge by its species so far."""
        species = classify(start.radii, start.given)
        return (self.population.means[:, RADIUS] / medians(start.radii, species, start.given))[species]

    def use_all_pixels(self) -> None:
        """Go on with the same field in all its pixels. `renew` has to follow."""
        self._go_on_with(replace(self.data.stack, stride=1))

    def _go_on_with(self, stack: CorrectedStack) -> None:
        fields = self.data.fields
        noise = self.data.noise
        self._move_to(stack)
        self.data.fields = replace(fields, shape=stack.shape, voxel=stack.voxel)
        self.data.noise = noise

    def correct(self, corrections: Corrections) -> None:
        """Go on with other corrections, and with the spheres where those put them. `renew` has to follow."""
        before = self.corrections
        width = SPHERE_WIDTH * self.radius / self.data.stack.voxel[0]
        for spheres in (self.spheres, self._tried, self.dropped_as_dim):
            centres = before.to_sample(spheres[:, :3])
            centres += before.displacements(centres[:, Z], width) - corrections.displacements(centres[:, Z], width)
            centres[:, X] += np.mean(before.delays_px - corrections.delays_px) * before.voxel[X]
            spheres[:, :3] = corrections.to_fit(centres)
        if corrections.axial_factor != before.axial_factor:
            self.psf = self.psf.stretched(corrections.axial_factor / before.axial_factor)
            self._discs = None
        stack = replace(self.data.stack, corrections=corrections)
        if corrections.same_voxels_as(before):
            self.data.stack = stack
            self.data.fields = replace(self.data.fields, voxel=stack.voxel)
        else:
            self._learn_noise(*self._noise_sample())  # while there is a residual
            correlation = self.data.correlation
            self._go_on_with(stack)
            self.data.correlation = correlation

    def _noise_sample(self) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
        return self.columns(NOISE_VOXELS), self.middle_pixel()

    def _learn_noise(self, columns: tuple[np.ndarray, np.ndarray], around: np.ndarray) -> None:
        self.data.learn_noise(columns)
        self.data.learn_correlation(around)

    def score(self) -> float:
        return score(self.data, len(self.spheres))

    def unexplained(self) -> float:
        return unexplained(self.data, min(self.radius, self._start.given.min()))

    def checkpoint(self) -> Checkpoint:
        data = self.data
        return Checkpoint(
            self.spheres.copy(),
            self.figures.copy(),
            self.psf,
            self.hollow,
            deepcopy(data.fields),
            data.noise,
            self.corrections,
            self.shape,
        )

    def go_back_to(self, earlier: Checkpoint) -> None:
        self.correct(earlier.corrections)
        self.shape = earlier.shape
        self.spheres = earlier.spheres.copy()
        self.figures = earlier.figures.copy()
        self.psf = earlier.psf
        self.hollow = earlier.hollow
        self.data.fields = deepcopy(earlier.fields)
        self.data.noise = earlier.noise
        self._update_population()
        self.data.renew(self.spheres, self.templates, radius_step=0)

    @property
    def last_gain(self) -> np.ndarray:
        return self.figures["gain"]

    def depth_inside(self, spheres: np.ndarray) -> np.ndarray:
        """How far each centre lies inside the nearest face, in µm. One in a missing border counts as outside."""
        depth = self.data.stack.clearance(spheres[:, :3]).min(axis=1)
        in_border = self.data.stack.in_border(spheres[:, :3])
        return np.where(in_border, -spheres[:, RADIUS], depth)

    def within(self, spheres: np.ndarray) -> np.ndarray:
        """Which spheres are in the stack, or reach into it by more than half their radius."""
        return self.depth_inside(spheres) > REPORTED_DEPTH * spheres[:, RADIUS]

    def crystal_order(self) -> float:
        return crystal_order(self.spheres[:, :3], self.radius)

    def middle_pixel(self) -> np.ndarray:
        """The pixel (y, x) of the sphere that lies nearest to the middle of them all."""
        lateral = self.spheres[:, [Y, X]]
        nearest = lateral[np.abs(lateral - np.median(lateral, axis=0)).max(axis=1).argmin()]
        return np.rint(nearest / self.data.stack.voxel[1:]).astype(int)

    def columns(self, voxels: int) -> tuple[np.ndarray, np.ndarray]:
        """Pixels (y, x) of columns through or next to spheres, with about this many voxels. Always the same draw."""
        stack = self.data.stack
        rng = np.random.default_rng(0)
        pixels = stack.shape[1] * stack.shape[2]
        count = max(voxels // stack.shape[0], 200)
        drawn = np.array(np.unravel_index(rng.choice(pixels, min(12 * count, pixels), replace=False), stack.shape[1:]))
        reach = self.radius + self.templates.reach[0]
        tree = cKDTree(self.spheres[:, [Y, X]], balanced_tree=False)
        near = np.zeros(0, bool)
        while near.sum() < count and len(near) < drawn.shape[1]:
            points = drawn[:, len(near) :][:, :count].T * stack.voxel[1:]
            near = np.append(near, tree.query(points, distance_upper_bound=reach)[0] < reach)
        chosen = np.argsort(~near, kind="stable")[: max(min(near.sum(), count), 50)]
        y, x = drawn[:, chosen[np.lexsort(drawn[::-1, chosen])]]
        return y, x

    def trusted(self, wanted: int = 0) -> np.ndarray:
        """The spheres that speak for the population: those well clear of the faces, as far as that leaves enough.

        To come closer to the number that is `wanted`, some that a face cuts are taken too.
        """
        centres = self.spheres[:, :3]
        clearance = self.data.stack.clearance(centres) / CLEAR_OF_FACES
        # What is left of a large sphere at a face can pass for several small ones.
        inside = clearance.min(axis=1) / self.spheres[:, RADIUS].clip(0.75 * np.quantile(self._start.radii, 0.98))
        inside[self.data.stack.in_border(centres)] = -np.inf
        fewest = max(min(len(inside), 8), len(inside) // 4)
        enough = np.sort(inside)[-fewest]
        if wanted:
            enough = min(enough, max(np.sort(inside)[-min(wanted, len(inside))], LEAST_CLEARANCE))
        return self.spheres[inside >= min(enough, 1)]

    def _update_population(self) -> None:
        """Bring the population, the templates and the priors up to date with the spheres and the PSF."""
        trusted = self.trusted()
        given = self._start.given
        population = Population.of(trusted, given, fitted=not np.isinf(self.last_gain).all())
        self.population = population
        self.radius = float(np.clip(np.median(trusted[:, RADIUS]), given.min() / 2, 2 * given.max()))
        # The spheres outside are only stand-ins, and have to make do with the sizes of those inside.
        radii = self.spheres[self.depth_inside(self.spheres) > 0, RADIUS].clip(
            0.9 * population.smallest, population.largest
        )
        radii = np.append(radii, population.trials[:, 0])
        # With room for the radii to change before the next update.
        self._tabulate(0.9 * min(radii.min(), 0.85 * self.radius), 1.06 * max(radii.max(), 1.15 * self.radius))
        outside = population.trials[:, 0].max() + np.array(self.templates.reach)[[1, 0, 0]]
        lowest = np.array([*-outside, self.templates.smallest, BRIGHTNESS_LIMITS[0]])
        highest = np.array([*(self.data.fields.size_um + outside), self.templates.largest, BRIGHTNESS_LIMITS[1]])
        self._priors = [
            Prior(mean, scatter**-2, lowest, highest)
            for mean, scatter in zip(population.means, population.scatter, strict=True)
        ]
        self.spheres[:, RADIUS] = self.spheres[:, RADIUS].clip(lowest[RADIUS], highest[RADIUS])

    @property
    def prior(self) -> Prior:
        """With a row for each sphere: that of its species."""
        species = self.population.species(self.spheres)
        return Prior(*(np.array(part)[species] for part in zip(*self._priors, strict=True)))

    def _tabulate(self, smallest: float, largest: float) -> None:
        """Make the templates for this range of radii, reusing what still holds."""
        stack = self.data.stack
        discs = self._discs
        if not (discs and discs.hold_for(self.psf, smallest, largest, self.hollow)):
            self._make_discs = partial(discs_for, self.psf, stack.voxel, 0.85 * smallest, 1.08 * largest)
            discs = self._make_discs(self.hollow)
        if discs is not self._discs or self.psf is not self._tabulated_psf or stack.stride != self._tabulated_stride:
            self._discs = discs
            self._tabulated_psf = self.psf
            self._tabulated_stride = stack.stride
            for_these_pixels = discs.coarser() if stack.stride > 1 else discs
            self.templates = tabulate(self.psf, for_these_pixels, stack.voxel, stack.shape[0], self.radius)

    def illumination_trend(self) -> Trend:
        fields = self.data.fields
        trusted = self.trusted(wanted=SPHERES_FOR_ILLUMINATION)
        trusted = trusted[:: 1 + len(trusted) // 3000]
        population = Population.of(trusted, self._start.given, fitted=True)
        # Species may be dyed differently, which must not pass for a scatter of the light.
        brightness = population.relative_brightness(trusted) * np.median(trusted[:, BRIGHTNESS])
        brightness *= fields.at(fields.steady, trusted[:, :3])
        points = trusted[:, :3] / fields.size_um
        return brightness_trend(points, brightness, fields.size_um / fields.diameter, len(self.psf.weights))

    def renew(self) -> None:
        """Refit the noise, the illumination and the background."""
        trend, _ = together(self._follow_brightness, partial(self._learn_noise, *self._noise_sample()))
        self.data.fields.illumination = trend * self.data.fields.flicker
        self.data.renew(self.spheres, self.templates, LONGEST_GROWTH * self.radius)

    def _follow_brightness(self) -> np.ndarray:
        """The new steady illumination at the nodes. The spheres' brightness is made relative to that."""
        fields = self.data.fields
        grid = tuple(np.roll(fields.illumination.shape, 1))
        trend = np.moveaxis(self.illumination_trend().on_grid(grid), 0, 2)
        self.spheres[:, BRIGHTNESS] *= fields.at(fields.steady / trend, self.spheres[:, :3])
        self._update_population()
        return trend

    def learn_psf(self, voxels: int, keep_psf: bool = False, corrections: Corrections | None = None) -> float:
        """One step for the PSF and an unknown core, from about this many voxels. `renew` has to follow.

        With `corrections` to go on with, their z step and their drift take part. Returns the step's significance.
        """
        assert self._discs
        core = self.hollow**3  # in which the image is nearly linear
        other = None if self._start.hollow_known else self._make_discs((core + CORE_STEP) ** (1 / 3))
        templates = self.templates if corrections else None
        columns = self.columns(voxels)
        equations = PsfEquations(self.data, columns, self.spheres, self.psf, self._discs, other, templates, keep_psf)
        change = np.zeros(3)
        if corrections:
            self.shape = Shape.measure(equations, self.data, self.psf, self.radius, self.crystal_order())
            change = self.shape.change_from(self.corrections, self.correcting and len(self.spheres) >= FEWEST_SPHERES)
        step = equations.solve(change)
        if not step:
            return 0.0
        if other:
            core += CORE_STEP * np.clip(step.hollowing, -MOST_CORE_STEPS, MOST_CORE_STEPS)
            self.hollow = float(min(max(core, 0) ** (1 / 3), MOST_HOLLOW))
        shares = self.psf.shares(self.spheres[:, Z] / self.data.fields.size_um[0])
        longest = LONGEST_COMMON_MOVE * self.radius
        self.spheres[:, Z] += shares @ step.shift_um.clip(-longest, longest)
        self.spheres[:, RADIUS] += shares @ step.growth_um.clip(-longest, longest)
        self.spheres[:, BRIGHTNESS] *= shares @ step.gain
        self.psf = step.psf
        if corrections:
            self.correct(made_round(corrections, self.corrections, change))
        return step.significance

    def sweep(self, chosen: np.ndarray | None = None, rough: bool = False) -> None:
        """Improve each chosen sphere once; by default all.

        A rough sweep leaves the spheres' far tails where they were, and takes longer steps as linear. It is twice
        as fast while the spheres still move far, and the next `renew` sets the residual right.
        """
        templates = self.templates
        if rough:
            lateral, up, down = (ROUGH_REACH * reach for reach in templates.core)
            templates = templates._replace(reach=(lateral, up, down), linear_step=ROUGH_STEP * templates.linear_step)
        chosen = np.arange(len(self.spheres)) if chosen is None else chosen
        own = self.spheres[chosen]
        largest = largest_radii(own, self.figures[chosen], self.population, self.depth_inside(own))
        self.figures["largest"][chosen] = largest
        species = self.population.species(own)
        voxels = (self.data.residual, self.data.weight)
        for number, prior in enumerate(self._priors):
            improve(*voxels, self.spheres, self.figures, chosen[species == number], templates, prior)

    def settle(self, sweeps: int, tolerance: float = SETTLED, rough: bool = False) -> None:
        """Sweep the spheres that are still moving, up to so many times."""
        for _ in range(sweeps):
            if not (moving := self.last_gain > tolerance).any():
                return
            self.sweep(np.flatnonzero(moving), rough)

    def _unsettle_neighbours(self, changed: np.ndarray) -> None:
        if len(changed):
            radii = self.spheres[:, RADIUS]
            blur = self.templates.core[0]
            distance, nearest = cKDTree(changed[:, :3]).query(
                self.spheres[:, :3],
                distance_upper_bound=radii.max() + changed[:, RADIUS].max() + blur,
                workers=thread_count(),
            )
            self.last_gain[distance < radii + changed[nearest % len(changed), RADIUS] + blur] = 1e30

    def forget_trials(self) -> None:
        """Once the model is better, a sphere deserves another chance where it has failed."""
        self._tried = self.spheres[:0]

    def add_missing(self, rough: bool = False) -> np.ndarray:
        """Add the spheres that the residual asks for, and return them."""
        new = missing_spheres(self.data, self.spheres, self.templates, self.population, self._tried, self.hollow)
        self._tried = np.concatenate([self._tried, new])
        render_all(self.data.residual, new, self.templates, sign=-1)
        self.spheres = np.concatenate([self.spheres, new])
        self.figures = np.concatenate([self.figures, new_figures(len(new))])
        self.sweep(np.arange(len(self.spheres) - len(new), len(self.spheres)), rough)
        self._unsettle_neighbours(new)
        return new

    def drop_false(self, outside_too: bool = True) -> np.ndarray:
        """Drop the spheres that the image does not bear out, and return them."""
        depth = self.depth_inside(self.spheres)
        false = false_spheres(self.spheres, self.figures, self.population, depth, self.data.correlation.voxels)
        false &= outside_too | self.within(self.spheres)
        if false.all():
            raise NothingLeftError
        gone = self.spheres[false]
        dim = too_dim(gone, self.figures[false], self.population, depth[false])
        self.dropped_as_dim = np.concatenate([self.dropped_as_dim, gone[dim]])
        render_all(self.data.residual, gone, self.templates, sign=1)
        self.spheres = self.spheres[~false]
        self.figures = self.figures[~false]
        self._unsettle_neighbours(gone)
        return gone
