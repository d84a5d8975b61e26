"""Choose a detector, and find the candidates with it."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from acqlive_analysis.detection.centroid import centroids
from acqlive_analysis.detection.ghosts import are_spheres
from acqlive_analysis.detection.hough import find_spheres
from acqlive_analysis.detection.maxima import local_maxima, typical_height
from acqlive_analysis.detection.overlaps import apart, distinct
from acqlive_analysis.detection.survey import Survey, survey
from acqlive_analysis.detection.three_point import three_point
from acqlive_analysis.detection.wiener import deconvolve
from acqlive_analysis.kernels.bandpass import bandpass
from acqlive_analysis.settings import Detector, LocateSettings, Method, Windows
from acqlive_analysis.stack import Stack

HEAVY_BLUR = 0.45  # of a radius, or of half the distance between neighbours: beyond it, maxima merge along z
SAME_CENTROID = 1.5  # separations: two maxima on one sphere lead to centroids that are closer than this
SAME_WIENER_PEAK = 2.2  # separations: if the blur is longer than the filter's, a sphere has two peaks along z
RINGING = 0.35  # of a typical peak: the Wiener filter's side lobes stay below this
SHELL_RINGING = 0.5  # the same around a shell, whose spectrum has more zeros
VOTES_EXTENT = 4.5  # cells: the window for the centroid of a Hough peak, whose standard deviation is about one


@dataclass(frozen=True)
class Candidates:
    centres: np.ndarray
    """In voxels, as the centroid or a three-point estimator puts them in the detector's own image."""
    radii: np.ndarray
    """In µm: measured by the Hough transform, and otherwise that of the species which fits best."""
    detector: Detector
    hollow: float
    hollow_known: bool
    """If not, the joint fit measures it."""


@dataclass(frozen=True)
class Guess:
    """How to look for the spheres, as far as the user has left that open."""

    detector: Detector
    hollow: float
    surveyed: Survey


def first_guess(stack: Stack, settings: LocateSettings) -> Guess:
    """What a survey of a small part suggests."""
    surveyed = survey(stack, np.divide(settings.diameters, 2))
    hollow = surveyed.hollow if settings.hollow is None else settings.hollow
    detector = choose(settings, surveyed, hollow) if settings.detector is Detector.AUTO else settings.detector
    return Guess(detector, hollow, surveyed)


def rival_guesses(guess: Guess, settings: LocateSettings) -> list[Guess]:
    """The others that the settings allow, in case the survey was misled: solid spheres, and the other detectors."""
    hollow = settings.hollow or 0.0
    if settings.detector is not Detector.AUTO or has_own_filter(settings):
        detectors = [guess.detector]
    else:
        detectors = [Detector.WIENER, Detector.HOUGH] if settings.dark or hollow else list(Detector)
    return [
        Guess(detector, hollow, guess.surveyed)
        for detector in detectors
        if detector is not Detector.AUTO and (detector, hollow) != (guess.detector, guess.hollow)
    ]


def detect(stack: Stack, settings: LocateSettings, guess: Guess | None = None) -> Candidates:
    """By the first guess, unless another is given."""
    guess = guess or first_guess(stack, settings)
    detector = guess.detector
    hollow = guess.hollow
    surveyed = guess.surveyed
    if detector is Detector.HOUGH:
        found = _by_hough(stack, settings, hollow, surveyed)
    elif detector is Detector.WIENER:
        found = _by_wiener(stack, settings, hollow, surveyed.blur_um)
    else:
        found = _by_maxima(stack, settings)
    return Candidates(*found, detector, hollow, hollow_known=settings.hollow is not None or not surveyed.hollow)


def choose(settings: LocateSettings, surveyed: Survey, hollow: float) -> Detector:
    """The detector that does best on such a sample; benchmarks/hard_samples.py compares them."""
    if has_own_filter(settings):
        return Detector.MAXIMA
    given = np.divide(settings.diameters, 2)
    if hollow or not surveyed.agrees_with(given):
        return Detector.HOUGH
    if surveyed.blur_um > HEAVY_BLUR * max(given.min(), surveyed.spacing_um / 2):
        return Detector.WIENER
    if len(given) > 1:
        return Detector.HOUGH
    # To the bandpass, a cover slip beside dark spheres looks like one more layer of them.
    return Detector.WIENER if settings.dark else Detector.MAXIMA


def has_own_filter(settings: LocateSettings) -> bool:
    """Whether the user has set a size that only the local maxima have."""
    return any(size is not None for size in (settings.noise_length, settings.background, settings.separation))


def _by_maxima(stack: Stack, settings: LocateSettings) -> tuple[np.ndarray, np.ndarray]:
    def of(species: int) -> tuple[np.ndarray, np.ndarray]:
        windows = settings.windows(stack.voxel, species)
        filtered = bandpass(stack.grey, windows.noise_length, windows.background)
        peaks, heights = _peaks(stack, filtered, windows, settings.global_threshold)
        centres = centroids(filtered, peaks, windows.extent, settings.threshold)
        single = distinct(centres, SAME_CENTROID * windows.separation, heights)
        if settings.method in (Method.PARABOLIC, Method.GAUSSIAN):
            centres = _sub_voxel_centres(filtered, peaks, windows.extent, settings)
        return centres[single], heights[single]

    return _one_species_each(map(of, range(len(settings.diameters))), stack, settings)


def _by_wiener(stack: Stack, settings: LocateSettings, hollow: float, blur_um: float) -> tuple[np.ndarray, np.ndarray]:
    def of(species: int, image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        windows = settings.windows(stack.voxel, species)
        peaks, heights = _peaks(stack, image, windows, settings.global_threshold, hollow)
        least = (SHELL_RINGING if hollow else RINGING) * typical_height(heights)
        peaks = peaks[heights >= least]
        heights = heights[heights >= least]
        centres = _sub_voxel_centres(image, peaks, np.maximum(windows.radius, 3), settings)
        single = distinct(centres, SAME_WIENER_PEAK * windows.separation, heights)
        return centres[single], heights[single]

    ssf = None if settings.ssf is None else stack.sign * settings.ssf
    images = deconvolve(stack, [diameter / 2 for diameter in settings.diameters], hollow, blur_um, ssf)
    return _one_species_each((of(*each) for each in enumerate(images)), stack, settings)


def _by_hough(stack: Stack, settings: LocateSettings, hollow: float, surveyed: Survey) -> tuple[np.ndarray, np.ndarray]:
    smallest, largest = surveyed.radii_to_try(np.divide(settings.diameters, 2))
    centres, radii, shares = find_spheres(
        stack,
        smallest,
        largest,
        hollow,
        surveyed.edge if hollow else 1.0,
        lambda votes, peaks: _sub_voxel_centres(votes, peaks, np.full(3, VOTES_EXTENT), settings),
        # Otherwise the fit would cover the cap of a large shell with small spheres.
        outside_too=bool(hollow) and settings.method is Method.JOINT,
    )
    kept = shares >= settings.global_threshold * shares.max(initial=0)
    return centres[kept] / stack.voxel, radii[kept]


def _peaks(
    stack: Stack, image: np.ndarray, windows: Windows, global_threshold: float, hollow: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """The nearest voxel (z, y, x) to each sphere, and its height in the detector's image."""
    peaks = local_maxima(image, windows.separation, 0.0)
    peaks = peaks[are_spheres(stack, peaks, windows.radius, hollow)]
    heights = image[tuple(peaks.T)]
    kept = heights >= global_threshold * heights.max(initial=0)
    return peaks[kept], heights[kept]


def _sub_voxel_centres(
    image: np.ndarray, peaks: np.ndarray, extent: np.ndarray, settings: LocateSettings
) -> np.ndarray:
    if settings.method in (Method.PARABOLIC, Method.GAUSSIAN):
        return three_point(image, peaks, gaussian=settings.method is Method.GAUSSIAN)
    return centroids(image, peaks, extent, settings.threshold)


def _one_species_each(
    found: Iterable[tuple[np.ndarray, np.ndarray]], stack: Stack, settings: LocateSettings
) -> tuple[np.ndarray, np.ndarray]:
    """Centres and radii, from each species' centres and heights. Where they claim one place, the highest has it."""
    centres, heights = zip(*found, strict=True)
    radii = np.repeat(np.divide(settings.diameters, 2), [len(each) for each in centres])
    all_centres = np.concatenate(centres)
    kept = apart(all_centres * stack.voxel, radii, np.concatenate(heights)) if len(centres) > 1 else slice(None)
    return all_centres[kept], radii[kept]
