"""From a stack to its particle table: filter, find candidates, refine."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from acqlive_analysis.blocks import check_size
from acqlive_analysis.calibration.distortion import Distortion
from acqlive_analysis.compiling.background import compilation
from acqlive_analysis.detection.centroid import characterise
from acqlive_analysis.detection.species import hard_radii
from acqlive_analysis.errors import AnalysisError
from acqlive_analysis.kernels import memory
from acqlive_analysis.kernels.bandpass import bandpass
from acqlive_analysis.kernels.median import median_filtered, without_spikes
from acqlive_analysis.kernels.threads import together
from acqlive_analysis.quality.assessment import Observed, Quality, assess
from acqlive_analysis.quality.finding import Finding
from acqlive_analysis.quality.first_look import observe_image
from acqlive_analysis.quality.instrument import displaced
from acqlive_analysis.quality.instrument_findings import notes
from acqlive_analysis.quality.rogues import find_rogues
from acqlive_analysis.quality.verdict import findings
from acqlive_analysis.refinement.binning import binned, binning, unbinned
from acqlive_analysis.refinement.chi2_lattice import ProbabilityMap, probability_map
from acqlive_analysis.refinement.evidence import Evidence
from acqlive_analysis.refinement.joint.model.image_model import ImageModel
from acqlive_analysis.refinement.joint.result import JointFit
from acqlive_analysis.refinement.joint.warm_start import Earlier, as_compared
from acqlive_analysis.refinement.refining import Refined
from acqlive_analysis.refinement.searching import search
from acqlive_analysis.refinement.ssf import SSF, measure_ssf, supplied_ssf
from acqlive_analysis.settings import Detector, LocateSettings, Method
from acqlive_analysis.stack import Stack
from acqlive_analysis.table import flagged, particle_table, positions, species_of


@dataclass(frozen=True)
class Located:
    """The particle table of one stack, and what lies behind it.

    Attributes
    ----------
    table : DataFrame
        One row a particle, in µm. `acqlive.locate` lists the columns.
    settings : LocateSettings
        Those of this analysis.
    detector : Detector or None
        The one that found the candidates.
    hollow : float
        The share of the diameter that is an undyed core: as given, as fitted, or roughly as it looks.

    Examples
    --------
    >>> located = acqlive.analyse("stack.ome.tif", diameter=2)
    >>> located.residual().std()  # it should be the noise
    >>> [finding.text for finding in located.findings]
    """

    table: pd.DataFrame
    settings: LocateSettings
    _stack: Stack = field(repr=False)
    _ssfs: dict[int, SSF] = field(default_factory=dict, repr=False)
    _fit: JointFit | None = field(default=None, repr=False)
    _in_image: pd.DataFrame | None = field(default=None, repr=False)
    """The table with the image's distortion, if that has been removed from `table`."""
    detector: Detector | None = None
    hollow: float = 0.0
    _evidence: Evidence | None = field(default=None, repr=False)
    _of_image: Observed | None = field(default=None, repr=False)

    @property
    def stack(self) -> Stack:
        """The grey levels that were analysed, with their voxel size in µm."""
        return self._stack

    @property
    def image_table(self) -> pd.DataFrame:
        """The table as it lies in the image, which differs from `table` if drift or distortion has been removed."""
        if not self._fit:
            return self._with_distortion
        return displaced(
            self._with_distortion,
            self._fit.corrections.shifts_um * (not self._fit.measured.flows),
            self._stack.voxel[0],
        )

    @property
    def _with_distortion(self) -> pd.DataFrame:
        return self.table if self._in_image is None else self._in_image

    @cached_property
    def quality(self) -> Quality:
        """The paper's tests of accuracy on this stack."""
        stack = self._stack
        return assess(self._with_distortion, self.table, stack.shape, stack.voxel, self.settings, observe(self))

    @property
    def findings(self) -> list[Finding]:
        """What is wrong with the stack, each with an action. A good one has none."""
        return findings(self.quality, self.settings)

    @property
    def notes(self) -> list[str]:
        """What was measured of the microscope and corrected, such as drift. None of it is a fault."""
        return notes(self.quality)

    def undistorted(self, distortion: Distortion) -> "Located":
        """Remove a scanner's distortion from the coordinates, covariances and radii.

        Parameters
        ----------
        distortion : Distortion
            As a calibration has measured it.

        Returns
        -------
        Located
            The same analysis, with the corrected `table`.
        """
        distorted = self._with_distortion
        return replace(self, table=distortion.remove(distorted, self._stack.voxel), _in_image=distorted)

    @classmethod
    def from_table(cls, table: pd.DataFrame, array: ArrayLike, voxel: ArrayLike, settings: LocateSettings) -> "Located":
        """Take up an earlier analysis of a stack, for its `ssf` and its probability maps.

        Parameters
        ----------
        table : DataFrame
            Its particles, as they lie in the image.
        array : array_like
            The grey levels (z, y, x).
        voxel : float or (z, y, x)
            The voxel size in µm.
        settings : LocateSettings
            Those of that analysis.

        Returns
        -------
        Located
            It has no model.
        """
        stack = Stack.from_array(array, voxel, settings.dark)
        extent = settings.windows(stack.voxel).ssf_extent
        ssfs = {} if settings.ssf is None else {0: supplied_ssf(settings.ssf, extent, stack.sign)}
        return cls(table, settings, stack, ssfs)

    def model(self) -> np.ndarray:
        """The stack as the joint fit sees it, without noise or clipping.

        Returns
        -------
        ndarray
            Grey levels (z, y, x), as float32.
        """
        return self.image_model.image(self._joint().templates)

    def residual(self) -> np.ndarray:
        """The stack less the model. After a good fit it is featureless noise, and it is 0 where voxels are missing.

        Returns
        -------
        ndarray
            Grey levels (z, y, x), as float32.
        """
        residual = self._stack.sign * self._stack.grey - self.model()
        if self._stack.missing is not None:
            residual[self._stack.missing] = 0
        return residual

    @property
    def has_model(self) -> bool:
        """Whether there is a model of the image: only from the joint fit, and only if it found a particle."""
        return self._fit is not None

    @property
    def image_model(self) -> ImageModel:
        """What `model` is rendered from: the spheres, the PSF, the background and the illumination."""
        fit = self._joint()
        return ImageModel(fit.spheres, fit.psf, fit.fields, self._stack.sign, fit.hollow, fit.corrections)

    def psf(self, z: float | None = None) -> np.ndarray:
        """The point spread function that the joint fit has learned.

        Parameters
        ----------
        z : float, optional
            The depth in µm; by default the middle of the stack.

        Returns
        -------
        ndarray
            (z, y, x) on the stack's voxels, with a sum near 1. It can be given as `psf` to another analysis.
        """
        fit = self._joint()
        depth = 0.5 if z is None else z * fit.corrections.axial_factor / fit.fields.size_um[0]
        return fit.psf.image(fit.corrections.fit_voxel, depth)

    def _joint(self) -> JointFit:
        if self.settings.method is not Method.JOINT:
            raise AnalysisError(
                f"Only the joint method builds a model of the image, but the method was {self.settings.method}."
            )
        if self._evidence and self._evidence.fell_back:
            raise AnalysisError("The joint fit failed on this stack, so there is no model of the image.")
        if self._fit is None:
            raise AnalysisError("No particle was found, so there is no model of the image.")
        return self._fit

    @property
    def ssf(self) -> np.ndarray:
        """The sphere spread function, as a sphere appears in the stack. It can be supplied to another analysis."""
        return self.ssf_of(0)

    def ssf_of(self, species: int) -> np.ndarray:
        """The sphere spread function of one species of a mixture.

        Parameters
        ----------
        species : int
            The number of its diameter, from 0.

        Returns
        -------
        ndarray
            Grey levels (z, y, x), centred on the middle voxel.
        """
        return self._stack.sign * self._template(species).image

    def probability_map(self, row: int, reach: int = 4, subdivide: int = 8) -> ProbabilityMap:
        """The paper's χ² and probability around one particle (§7.4).

        Parameters
        ----------
        row : int
            The particle's row in the table.
        reach : int, default 4
            How far the map extends to each side, in voxels.
        subdivide : int, default 8
            Points to a voxel.

        Returns
        -------
        ProbabilityMap
            On a grid in µm.
        """
        template = self._template(int(species_of(self.table)[row]))
        return probability_map(self._stack, template, positions(self.image_table)[row], reach, subdivide)

    def _template(self, species: int) -> SSF:
        if species not in self._ssfs:
            own = self.image_table[species_of(self.image_table) == species]
            voxel = self._stack.voxel
            if own.empty:
                raise AnalysisError("No particle was found, so there is no sphere spread function to measure.")
            extent = self.settings.windows(voxel, species).ssf_extent
            self._ssfs[species] = measure_ssf(self._stack, positions(own) / voxel, extent)
        return self._ssfs[species]


def observe(located: Located) -> Observed:
    """What the assessment needs to know of the voxels."""
    return replace(
        located._of_image or observe_image(located.stack, located.settings),
        detector=located.detector,
        hollow=located.hollow,
        evidence=located._evidence,
        measured=located._fit.measured if located._fit else None,
    )


def as_start(located: Located) -> Earlier | None:
    """What the next stack of a series can start from. Only a joint fit leaves one."""
    if not (fit := located._fit):
        return None
    settings = as_compared(located.settings)
    return Earlier(located.image_model, settings, located.detector, fit.unexplained, fit.first_optics)


def locate(
    array: ArrayLike,
    voxel: ArrayLike,
    settings: LocateSettings,
    *,
    bit_depth: int | None = None,
    start_from: Located | Earlier | None = None,
) -> Located:
    """Locate the spheres in one array. `acqlive.locate` does the same for files too.

    Parameters
    ----------
    array : array_like
        Grey levels (z, y, x).
    voxel : float or (z, y, x)
        The voxel size in µm.
    settings : LocateSettings
        The diameter, and any other choices.
    bit_depth : int, optional
        The detector's, which tells where it saturates. Voxels that pile up at a lower level count as saturated too.
    start_from : Located, optional
        The joint fit of an earlier stack of the same series, which makes this one quicker. If it no longer holds, the
        fit starts afresh.

    Returns
    -------
    Located
        The particle table in µm, and what lies behind it.

    Raises
    ------
    AnalysisError
        If the array is no z-stack, or the diameter is absurd for its voxels.
    """
    check_size(np.shape(array) or (1,))
    stack = for_detection = Stack.from_array(array, voxel, settings.dark, bit_depth)
    settings.windows(stack.voxel)
    compilation().wait()
    bins = binning(stack, settings)
    if settings.median:
        for_detection = replace(stack, recorded=median_filtered(stack.recorded, settings.median))
        without = Stack.from_array(
            without_spikes(stack.recorded, for_detection.recorded), voxel, settings.dark, bit_depth
        )
        stack = replace(without, missing=stack.missing)
    small = binned(stack, bins)
    earlier = as_start(start_from) if isinstance(start_from, Located) else start_from
    earlier = earlier if small is stack else None  # a model is kept as it lies in the stack itself
    # The kernels' own threads fill the cores, so BLAS must not start more.
    with threadpool_limits(1, user_api="blas"), memory.recycling():
        detected_in = binned(for_detection, bins) if settings.median else small
        found, of_image = together(
            partial(search, small, detected_in, settings, earlier), partial(observe_image, stack, settings)
        )
        table = _tabulate(small, found.refined, settings)
    table, refined = unbinned(table, found.refined, stack, bins)
    _ = stack.grey  # a copy, in case the caller goes on to change the array
    detector = found.detector
    fit = refined.fit
    return Located(table, settings, stack, refined.ssfs, fit, None, detector, refined.hollow, found.evidence, of_image)


def _tabulate(stack: Stack, refined: Refined, settings: LocateSettings) -> pd.DataFrame:
    """The method's results, with each particle's moments, flags and hard radius."""
    centres = refined.centres
    count = len(refined.centres)
    last = np.subtract(stack.shape, 1)
    fitted = refined.columns.get("radius", np.full(count, np.nan))
    radii = np.where(np.isnan(fitted), np.divide(settings.diameters, 2)[refined.species], fitted)
    reach = radii[:, None] / (refined.fit.corrections.fit_voxel if refined.fit else stack.voxel)
    edge = ((centres < reach) | (centres > last - reach)).any(axis=1)
    moments = {name: np.full(count, np.nan) for name in ("mass", "peak", "rg2", "ecc")}
    # In a dense crystal, the moments say more of a sphere's neighbours than of itself. The fit takes those off.
    mass, rg2 = (refined.columns["brightness"], fitted**2) if refined.fit else (moments["mass"], moments["rg2"])
    saturated, rogue = np.zeros((2, count), bool)
    for species in np.unique(refined.species):
        windows = settings.windows(stack.voxel, species)
        own = refined.species == species
        filtered = bandpass(stack.grey, windows.noise_length, windows.background)
        for name, values in characterise(
            filtered, centres[own], windows.extent, settings.threshold, stack.voxel
        ).items():
            moments[name][own] = values
        edge[own] |= stack.cut_by_missing(centres[own], windows.radius)
        saturated[own] = stack.saturated(centres[own], windows.radius)
        clear = ((centres > 2 * windows.radius) & (centres < last - 2 * windows.radius)).all(axis=1) & ~edge
        rogue[own] = find_rogues(centres[own], mass[own], rg2[own], clear[own], refined.radii[own])
    if refined.fit:
        rogue |= refined.fit.other_body & ~edge
    hard = fitted
    if settings.hard_diameter is not None:
        hard = hard_radii(fitted, refined.species, [diameter / 2 for diameter in settings.hard_diameters], ~edge)
    flags = {"edge": edge, "saturated": saturated, "unconverged": refined.unconverged, "rogue": rogue}
    columns = moments | refined.columns | {"species": refined.species, "hard_radius": hard}
    flags["in border"] = stack.in_border(centres)
    table = particle_table(centres * stack.voxel - refined.displacements, columns, flags, refined.covariances)
    return table[~flagged(table, "in border")].reset_index(drop=True)
