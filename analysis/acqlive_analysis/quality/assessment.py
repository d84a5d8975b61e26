"""All the tests of one stack."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from acqlive_analysis.detection.species import medians
from acqlive_analysis.kernels.threads import together
from acqlive_analysis.quality.composition import Species, composition
from acqlive_analysis.quality.depth import DepthProfile, depth_profile
from acqlive_analysis.quality.instrument import (
    Corrected,
    ErrorBudget,
    Instrument,
    budget_of,
    corrected_of,
    displaced,
    instrument_of,
    true_scale,
)
from acqlive_analysis.quality.pairs import (
    PairCorrelation,
    best_fitted,
    overlapping,
    pair_correlation,
    partial_correlations,
)
from acqlive_analysis.quality.pixel_bias import PixelBias, pixel_bias
from acqlive_analysis.quality.plain import Values, listed, number
from acqlive_analysis.quality.planes import PlaneChecks
from acqlive_analysis.quality.sections import Spheres
from acqlive_analysis.quality.voronoi import voronoi_cells
from acqlive_analysis.refinement.evidence import Evidence
from acqlive_analysis.refinement.instrument.corrections import displacements
from acqlive_analysis.refinement.instrument.measured import Measured
from acqlive_analysis.settings import LocateSettings
from acqlive_analysis.table import flagged, positions, species_of

MOST_MARKED = 2000
MOST_STUDIED = 50_000
FARTHEST_CONTACT = 1.15  # diameters: hard spheres come closer than this
FIRST_SHELL = 1.2  # times the distance to the nearest neighbour: a peak of g(r) further out is not theirs


@dataclass(frozen=True)
class Observed:
    """What was seen in the voxels. They need not be at hand when a stack is assessed."""

    plane_sums: np.ndarray
    detector: str | None
    hollow: float
    planes: PlaneChecks
    evidence: Evidence | None
    measured: Measured | None = None
    border: float = 0.0
    """The share of the volume that is missing after a registration, and so holds no sphere."""


@dataclass(frozen=True)
class LocalVolume:
    """Of the Voronoi cells that touch neither the boundary nor a hole."""

    cells: int
    volume_fraction: float | None
    """Their spheres' volume over their own."""
    bin_edges: Values
    counts: list[int]
    """Of their local volume fractions."""


@dataclass(frozen=True)
class Quality:
    """The paper's tests of accuracy on one stack (Jenkins & Egelhaaf, §5). What the stack cannot tell is None.

    Attributes
    ----------
    size_um : list of float
        (z, y, x) in µm, from the first voxel's centre to the last's.
    voxels_per_diameter : list of float
        (z, y, x), of the smallest species.
    particles : int
        The rows of the table.
    inner_particles : int
        Those that no face cuts. The counts below are among them.
    rogues : int
        Those whose image is unlike the others'.
    unconverged : int
        Those whose refinement did not settle.
    overlapping : int
        Those that reach into another by more than their errors allow.
    missed : int or None
        Holes that could hold a sphere. Only a dense sample can tell.
    missed_um : list of list of float
        Their places (z, y, x) in µm, as they lie in the image.
    median_radius_um : float or None
        Of the dye, as fitted, in µm.
    volume_fraction : float or None
        Like the cells and the overlaps, it goes by the hard radii.
    local_volume : LocalVolume or None
        Each sphere over its Voronoi cell.
    pair_correlation : PairCorrelation or None
        g(r), with its first peak and that peak's onset.
    best_pair_correlation : PairCorrelation or None
        From the half with the lowest χ².
    pixel_bias : dict
        For "z", "y" and "x": whether the coordinates lean towards whole voxels.
    depth : DepthProfile
        Clipping, SNR, brightness and errors against depth.
    brightness : float or None
        The median `peak`, which tells of bleaching from one stack to the next.
    species : list of Species
        One for each given diameter.
    partial_pair_correlations : dict
        Of a mixture, by pairs of species such as "0-1".
    apart_um : float or None
        How far apart the first species' neighbours stay, if well beyond their diameter: they have a shell, or repel.
    detector : str or None
        The one that found the candidates.
    hollow : float or None
        The share of the diameter that is an undyed core.
    error_um : float or None
        The median error along the worst axis, of those that no face cuts, in µm.
    evidence : Evidence or None
        How well the spheres account for the image.
    planes : PlaneChecks or None
        What is amiss with the order of the planes.
    absent : dict
        Why the stack cannot tell "volume_fraction" or "missed", where they are None.
    instrument : Instrument or None
        The z step, drift, shake, line shift and motion, as the spheres show them. Only the joint fit measures them.
    corrected : Corrected or None
        What was taken out of the stack, and each plane's shift.
    error_budget : ErrorBudget or None
        How much of the error is photons, motion, instrument and misfit.
    true_volume_fraction : float or None
        `volume_fraction` goes by the z step in use. This is what the measured axial factor makes of it.
    """

    size_um: Values
    voxels_per_diameter: Values
    particles: int
    inner_particles: int
    rogues: int
    unconverged: int
    overlapping: int
    missed: int | None
    missed_um: list[Values]
    median_radius_um: float | None
    volume_fraction: float | None
    local_volume: LocalVolume | None
    pair_correlation: PairCorrelation | None
    best_pair_correlation: PairCorrelation | None
    pixel_bias: dict[str, PixelBias | None]
    depth: DepthProfile
    brightness: float | None
    species: list[Species] = field(default_factory=list)
    partial_pair_correlations: dict[str, PairCorrelation | None] = field(default_factory=dict)
    apart_um: float | None = None
    detector: str | None = None
    hollow: float | None = None
    error_um: float | None = None
    evidence: Evidence | None = None
    planes: PlaneChecks | None = None
    absent: dict[str, str] = field(default_factory=dict)
    instrument: Instrument | None = None
    corrected: Corrected | None = None
    error_budget: ErrorBudget | None = None
    true_volume_fraction: float | None = None


def assess(
    table: pd.DataFrame,
    undistorted: pd.DataFrame,
    shape: tuple[int, ...],
    voxel: np.ndarray,
    settings: LocateSettings,
    observed: Observed,
) -> Quality:
    """`table` still has the scanner's distortion."""
    measured = observed.measured
    shifts = measured.shifts_taken_off if measured else np.zeros((shape[0], 3))
    in_image = displaced(table, shifts, voxel[0])
    spheres = Spheres.of(table, settings.diameter, hard=True)
    size = np.subtract(shape, 1) * voxel
    diameters = list(settings.diameters)
    species = species_of(table)
    inner = ~flagged(table, "edge")
    contacts = _contacts(table, diameters, inner)
    contact = float(np.mean(contacts))
    fitted = bool(table["radius"].notna().any())
    true = positions(undistorted)
    instrument = None
    if measured:
        instrument = instrument_of(measured, Spheres.of(undistorted[inner], diameters, hard=True), size[0])
    scale = true_scale(instrument)
    to_scale = replace(spheres, centres=spheres.centres * scale)

    # Pairs and cells take much memory, so a column in the middle stands for a very large stack.
    cut = size * (1 - np.sqrt(min(MOST_STUDIED / max(len(table), 1), 1))) / 2 * [0, 1, 1]
    cut = np.maximum(cut, np.abs(shifts).max(axis=0))  # not every plane has seen what lies further out
    studied = ((spheres.centres > cut - contact) & (spheres.centres < size - cut + contact)).all(axis=1)
    low, high = spheres.inner_box(size)
    margin = cut + (low / 2 if fitted else low)
    corners = margin * scale, (size - margin) * scale
    box = low + cut, high - cut
    best = best_fitted(table["chi2"].where(inner).to_numpy())
    cells, pairs, best_pairs, partials, biases, depth, kinds = together(
        partial(voronoi_cells, to_scale.centres[studied], spheres.radii[studied], *corners),
        partial(pair_correlation, true, *box, contact),
        partial(pair_correlation, true[best], *box, contact),
        partial(partial_correlations, true, species, *box, contacts),
        lambda: list(map(pixel_bias, positions(in_image)[inner].T, voxel)),
        partial(depth_profile, observed.plane_sums, voxel[0], table, contact, inner),
        partial(composition, in_image, diameters, size, observed.border),
    )
    holes = cells.holes[:MOST_MARKED] / scale
    as_imaged = replace(spheres, centres=positions(in_image))
    volume_fraction = as_imaged.volume_fraction(size) / (1 - observed.border)
    reasons = {"volume_fraction": as_imaged.why_no_volume_fraction(size), "missed": cells.why_no_holes}
    errors = np.sqrt(table[["cov_xx", "cov_yy", "cov_zz"]][inner if inner.any() else ~inner].max(axis=1).dropna())
    return Quality(
        size_um=listed(size),
        voxels_per_diameter=listed(min(diameters) / voxel),
        particles=len(table),
        inner_particles=int(inner.sum()),
        rogues=int(flagged(table, "rogue").sum()),
        unconverged=int((flagged(table, "unconverged") & inner).sum()),
        overlapping=int((overlapping(to_scale, fitted) & inner).sum()),
        missed=None if cells.why_no_holes else len(cells.holes),
        missed_um=[listed(hole) for hole in holes + displacements(shifts, holes[:, 0] / voxel[0])],
        median_radius_um=number(table["radius"][inner].median()) if fitted and inner.any() else None,
        volume_fraction=number(volume_fraction),
        local_volume=_local_volume(4 / 3 * np.pi * spheres.radii[studied] ** 3, cells.volumes / scale[0]),
        pair_correlation=pairs,
        best_pair_correlation=best_pairs,
        pixel_bias=dict(zip("zyx", biases, strict=True)),
        depth=depth,
        brightness=number(table["peak"][inner].median()) if inner.any() else None,
        species=kinds,
        partial_pair_correlations=partials,
        apart_um=_apart(partials.get("0-0", pairs), true[species == 0] * scale, spheres.radii[species == 0]),
        detector=observed.detector,
        hollow=round(observed.hollow, 3),
        error_um=number(np.median(errors)) if len(errors) else None,
        evidence=observed.evidence,
        planes=observed.planes,
        absent={name: reason for name, reason in reasons.items() if reason},
        instrument=instrument,
        corrected=corrected_of(measured) if measured else None,
        error_budget=budget_of(measured, instrument) if measured and instrument else None,
        true_volume_fraction=number(volume_fraction / ((instrument and instrument.axial_factor) or np.nan)),
    )


def _contacts(table: pd.DataFrame, diameters: list[float], inner: np.ndarray) -> list[float]:
    """How far apart each species' neighbours touch. It is as given and not as fitted, so that all stacks share bins."""
    if table["hard_radius"].equals(table["radius"]):
        return diameters
    hard = 2 * table["hard_radius"].to_numpy()
    return medians(hard[inner], species_of(table)[inner], diameters).round(2).tolist()


def _apart(pairs: PairCorrelation | None, centres: np.ndarray, radii: np.ndarray) -> float | None:
    """The first peak of g(r), if hardly any neighbours touch. In a crystal the highest peak can be a later one."""
    if not (pairs and pairs.peak_um):
        return None
    nearest = cKDTree(centres).query(centres[:: 1 + len(centres) // 5000], 2)[0][:, 1]
    close, typical = np.quantile(nearest, [0.05, 0.5])
    if close < FARTHEST_CONTACT * 2 * np.median(radii):
        return None
    return pairs.peak_um if pairs.peak_um < FIRST_SHELL * typical else number(typical)


def _local_volume(spheres: np.ndarray, cells: np.ndarray) -> LocalVolume | None:
    if not (known := np.isfinite(cells)).any():
        return None
    local = spheres[known] / cells[known]
    middle = np.median(local)
    counts, edges = np.histogram(local, 40, (min(local.min(), 0.9 * middle), max(local.max(), 1.1 * middle)))
    return LocalVolume(
        int(known.sum()), number(spheres[known].sum() / cells[known].sum()), listed(edges), counts.tolist()
    )
