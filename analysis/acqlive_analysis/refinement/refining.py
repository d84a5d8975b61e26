"""Refine the candidates by the method that was asked for."""

from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from acqlive_analysis.detection.detecting import Candidates
from acqlive_analysis.detection.species import classify
from acqlive_analysis.refinement.chi2_lattice import chi2_at, minimise_chi2
from acqlive_analysis.refinement.joint.fit import fit_jointly
from acqlive_analysis.refinement.joint.model.psf import PSF
from acqlive_analysis.refinement.joint.model.start import Start
from acqlive_analysis.refinement.joint.result import JointFit
from acqlive_analysis.refinement.ssf import SSF, measure_ssf, supplied_ssf
from acqlive_analysis.refinement.ssf_covariance import ssf_covariances
from acqlive_analysis.settings import LocateSettings, Method
from acqlive_analysis.stack import Stack


@dataclass(frozen=True)
class Refined:
    """What a method adds to the table. Centres are in the image's voxels, radii in µm and covariances in µm²."""

    centres: np.ndarray
    radii: np.ndarray
    """The best that is known of them: fitted, or as the detector had them."""
    species: np.ndarray
    unconverged: np.ndarray
    hollow: float
    covariances: np.ndarray | None = None
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    ssfs: dict[int, SSF] = field(default_factory=dict)
    fit: JointFit | None = None
    displacements: np.ndarray | float = 0.0
    """How far (z, y, x) the image shows each centre from where it lies in the sample, in µm."""


def refine_candidates(stack: Stack, candidates: Candidates, settings: LocateSettings) -> Refined:
    """The centroid and the three-point estimators work on the detector's own image, and have been applied."""
    species = classify(candidates.radii, np.divide(settings.diameters, 2))
    plain = Refined(candidates.centres, candidates.radii, species, np.zeros(len(species), bool), candidates.hollow)
    if len(species) and settings.method is Method.SSF:
        return _by_ssf(stack, plain, settings)
    if len(species) and settings.method is Method.JOINT:
        return refine_jointly(stack, start_from(candidates, stack, settings))
    return plain


def _by_ssf(stack: Stack, start: Refined, settings: LocateSettings) -> Refined:
    """Each species has its own SSF, and χ² selects between them (Jenkins & Egelhaaf, §7.4)."""
    centres = start.centres.copy()
    species = start.species
    count = len(start.species)
    if len(np.unique(species)) > 1:
        species = _select_species(stack, centres, species, settings)
    ssfs = {}
    covariances = np.empty((count, 3, 3))
    bounds = np.empty((count, 3))
    misfit = np.empty(count)
    converged = np.empty(count, bool)
    for number in np.unique(species).tolist():
        own = species == number
        windows = settings.windows(stack.voxel, number)
        if settings.ssf is None:
            ssfs[number] = measure_ssf(stack, centres[own], windows.ssf_extent)
        else:
            ssfs[number] = supplied_ssf(settings.ssf, windows.ssf_extent, stack.sign)
        centres[own], misfit[own], bounds[own] = minimise_chi2(stack, ssfs[number], centres[own], windows.lattice)
        converged[own] = np.isfinite(bounds[own]).all(axis=1)
        covariances[own] = ssf_covariances(stack, ssfs[number], centres[own])
        covariances[own & ~converged] += np.diag(windows.lattice**2)  # it may be anywhere on the lattice
    columns = {f"paper_bound_{axis}": bound for axis, bound in zip("zyx", (bounds * stack.voxel).T, strict=True)}
    columns["chi2"] = misfit / stack.noise[0] ** 2
    covariances *= np.outer(stack.voxel, stack.voxel)
    return Refined(centres, start.radii, species, ~converged, start.hollow, covariances, columns, ssfs)


def _select_species(stack: Stack, centres: np.ndarray, first: np.ndarray, settings: LocateSettings) -> np.ndarray:
    """The species whose SSF fits best. The SSFs are measured on the spheres as the detector has sorted them.

    χ² can be compared only over the same voxels. So two species compete in a window that holds the larger, and the
    winner meets the next.
    """
    present = sorted(np.unique(first).tolist(), key=settings.diameters.__getitem__)
    species = np.full_like(first, present[0])
    nearest = np.rint(centres).astype(int)
    shifts = np.concatenate([np.zeros((1, 3), int), np.eye(3, dtype=int), -np.eye(3, dtype=int)])
    for smaller, larger in pairwise(present):
        own = np.flatnonzero(species == smaller)
        extent = 2.1 * settings.windows(stack.voxel, larger).radius
        misfits = []
        for number in (smaller, larger):
            ssf = measure_ssf(stack, centres[first == number], extent)
            misfits.append(chi2_at(stack, ssf, nearest[own], shifts).min(axis=1) * ssf.likelihood_scale(extent))
        species[own[misfits[1] < misfits[0]]] = larger
    return species


def start_from(candidates: Candidates, stack: Stack, settings: LocateSettings) -> Start:
    given = np.divide(settings.diameters, 2)
    centres = candidates.centres * stack.voxel
    psf = None if settings.psf is None else PSF.from_image(settings.psf, stack.voxel)
    core = candidates.hollow, candidates.hollow_known
    start = Start(centres, candidates.radii, given, *core, not settings.uncorrected)
    return replace(start, psf=psf, psf_known=psf is not None, kept_psf=settings.kept_psf)


def refine_jointly(stack: Stack, start: Start) -> Refined:
    stack.drop_grey()  # the fit keeps a copy in another order
    fit = fit_jointly(stack, start)
    if fit is None:
        return Refined(np.empty((0, 3)), np.empty(0), np.empty(0, int), np.empty(0, bool), start.hollow)
    spheres = fit.spheres[fit.reported]
    errors = np.sqrt(np.einsum("nii->ni", fit.covariances))
    columns = {
        "radius": spheres[:, 3],
        "radius_error": errors[:, 3],
        "brightness": spheres[:, 4] * fit.contrast,
        "brightness_error": errors[:, 4] * fit.contrast,
        "chi2": fit.chi2,
    }
    corrections = fit.corrections
    in_image = corrections.to_image(spheres[:, :3])
    displacements = (in_image - corrections.to_sample(spheres[:, :3])) * (not fit.measured.flows)
    covariances = fit.covariances[:, :3, :3] / np.outer(corrections.scale, corrections.scale)
    centres = in_image / stack.voxel
    species = classify(spheres[:, 3], start.given)
    return Refined(
        centres,
        spheres[:, 3],
        species,
        ~fit.converged,
        fit.hollow,
        covariances,
        columns,
        fit=fit,
        displacements=displacements,
    )
