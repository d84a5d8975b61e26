"""From a stack to its spheres: guess how to look, refine, and try other guesses if the image is not explained."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from acqlive_analysis.detection.detecting import Candidates, Guess, detect, first_guess, has_own_filter
from acqlive_analysis.refinement.binning import binned
from acqlive_analysis.refinement.evidence import Evidence
from acqlive_analysis.refinement.joint.fit import MANY_VOXELS, SPARSE_RADIUS
from acqlive_analysis.refinement.joint.result import JointFit
from acqlive_analysis.refinement.joint.warm_start import Earlier, MovedError, OutdatedError, as_compared, warm_start
from acqlive_analysis.refinement.refining import Refined, refine_candidates, refine_jointly
from acqlive_analysis.refinement.trials import Trials
from acqlive_analysis.settings import Detector, LocateSettings, Method
from acqlive_analysis.stack import Stack

RETRY_ABOVE = 0.02  # of the image's structure: if more is unexplained, the other guesses get a trial
MORE_UNEXPLAINED = 0.003  # likewise, than in the stack that it started from: the fit then starts afresh
FAR_BETTER = 0.5  # of what the first answer leaves: a second one that leaves more has not found what was wrong
SOUND_CANDIDATES = 0.15  # of that structure, at most, is left by a short fit from candidates that are true spheres
FAILED = 0.4  # of it, or more, is left by a joint fit that has gone astray
SAME_SPHERE = 0.5  # radii


@dataclass(frozen=True)
class Found:
    detector: Detector | None
    refined: Refined
    evidence: Evidence


def search(stack: Stack, for_detection: Stack, settings: LocateSettings, earlier: Earlier | None = None) -> Found:
    """`for_detection` is the same stack as the detectors are to see it, such as after a median filter."""
    why_afresh = None
    if earlier and not settings.afresh:
        try:
            return _from_earlier(stack, for_detection, earlier, settings)
        except OutdatedError as error:
            why_afresh = str(error)
        except (ValueError, IndexError):  # a start, such as a damaged one, must never cost a stack its result
            why_afresh = "the fit that started from the earlier stack failed"
    found = _from_nothing(stack, for_detection, settings)
    return replace(found, evidence=replace(found.evidence, why_afresh=why_afresh))


def _from_earlier(stack: Stack, for_detection: Stack, earlier: Earlier, settings: LocateSettings) -> Found:
    """With its spheres; or if those have moved far, as in a fluid, with its optics alone.

    A fit that leaves enough for other guesses to be tried is neither a start nor an answer.
    """
    corrections = earlier.steady_corrections
    if earlier.settings != as_compared(settings):
        raise OutdatedError("the settings have changed")
    if earlier.unexplained > RETRY_ABOVE:
        raise OutdatedError("the earlier fit left too much of its image unexplained")
    if corrections.shape != stack.shape or not np.allclose(corrections.voxel, stack.voxel, rtol=1e-6):
        raise OutdatedError("the stack has a different size or voxel size")
    why_anew = None
    refined: Refined | None = None
    try:
        refined = refine_jointly(stack, warm_start(stack, earlier, settings))
    except MovedError as error:
        why_anew = str(error)
    if why_anew:
        refined = _with_earlier_optics(stack, for_detection, earlier, settings)
    if not (refined and refined.fit):
        raise OutdatedError(why_anew or "the particles of the earlier stack are not in this stack")
    if refined.fit.unexplained > min(earlier.unexplained + MORE_UNEXPLAINED, RETRY_ABOVE):
        raise OutdatedError("more of the image was left unexplained than before")
    fit = replace(refined.fit, first_optics=earlier.optics)
    evidence = replace(_of_the_fit(fit, settings), carried_on=True, why_searched_anew=why_anew)
    return Found(earlier.detector, replace(refined, fit=fit), evidence)


def _with_earlier_optics(
    stack: Stack, for_detection: Stack, earlier: Earlier, settings: LocateSettings
) -> Refined | None:
    guess = first_guess(for_detection, settings)
    guess = replace(guess, detector=earlier.detector or guess.detector, hollow=earlier.optics.hollow)
    candidates = _candidates(for_detection, settings, guess)
    for_detection.drop_grey()
    if not len(candidates.radii):
        return None
    return refine_jointly(stack, earlier.optics_for(candidates.centres * stack.voxel, candidates.radii, settings))


def _from_nothing(stack: Stack, for_detection: Stack, settings: LocateSettings) -> Found:
    trials = Trials(stack, for_detection, settings)

    def follow(guess: Guess) -> Found:
        candidates = _candidates(for_detection, settings, guess)
        for_detection.drop_grey()
        refined = refine_candidates(stack, candidates, settings)
        return Found(candidates.detector, refined, _evidence(refined, stack, settings, trials, guess))

    guess = first_guess(for_detection, settings)
    if guess.hollow and settings.hollow is None:  # ringing, or a dip in the noise, can pass for an undyed core
        guess = trials.best(guess)
    found = follow(guess)
    if _left(found) <= RETRY_ABOVE:
        return found

    better = trials.best(guess)
    if not found.evidence.explains and trials.other_polarity_wins(better):
        return replace(found, evidence=replace(found.evidence, wrong_polarity=True))
    if better is not guess and _left(second := follow(better)) < FAR_BETTER * _left(found):
        guess = better
        found = second
    trial = trials.of(guess)
    if settings.method is Method.JOINT and _left(found) > FAILED and trial and trial.unexplained < SOUND_CANDIDATES:
        return _by_the_next_best_method(stack, for_detection, settings, guess)
    return found


def _candidates(stack: Stack, settings: LocateSettings, guess: Guess) -> Candidates:
    """The joint fit needs only their rough places, so a large stack is searched in binned pixels if they are fine."""
    pixels = int(min(settings.diameters) / 2 / stack.voxel[1:].max() / SPARSE_RADIUS)
    in_voxels = has_own_filter(settings) or settings.extent is not None or settings.ssf is not None
    measures_radii = guess.detector is Detector.HOUGH
    if settings.method is not Method.JOINT or stack.recorded.size < MANY_VOXELS or in_voxels or measures_radii:
        pixels = 1
    bins = np.array([1, pixels, pixels]).clip(1, max(min(stack.shape[1:]) // 5, 1))
    found = detect(binned(stack, bins), settings, guess)
    return replace(found, centres=found.centres * bins + (bins - 1) / 2)


def _left(found: Found) -> float:
    return 1.0 if found.evidence.unexplained is None else found.evidence.unexplained


def _by_the_next_best_method(stack: Stack, for_detection: Stack, settings: LocateSettings, guess: Guess) -> Found:
    ssf = settings.ssf if settings.detector is Detector.WIENER else None
    settings = replace(settings, method=Method.SSF, psf=None, kept_psf=None, ssf=ssf)
    candidates = detect(for_detection, settings, guess)
    refined = refine_candidates(stack, candidates, settings)
    return Found(candidates.detector, refined, Evidence(fell_back=len(refined.centres) > 0))


def _of_the_fit(fit: JointFit, settings: LocateSettings) -> Evidence:
    return Evidence(
        round(fit.unexplained, 4),
        round(fit.correlated_voxels, 1),
        dropped_as_dim=fit.dropped_as_dim,
        kept_psf=settings.kept_psf.name if settings.kept_psf else None,
        kept_psf_used=fit.psf.prior is not None,
    )


def _evidence(refined: Refined, stack: Stack, settings: LocateSettings, trials: Trials, guess: Guess) -> Evidence:
    if refined.fit:
        return _of_the_fit(refined.fit, settings)
    if settings.method is Method.JOINT or not len(refined.centres) or not (trial := trials.of(guess)):
        return Evidence()
    low = np.array([each.start for each in trials.box])
    high = np.array([each.stop - 1 for each in trials.box])
    ours = (refined.centres - low) * stack.voxel
    agreement = _agreement(ours, trial.centres, (high - low) * stack.voxel, float(np.median(refined.radii)))
    return Evidence(round(trial.unexplained, 4), agreement=agreement)


def _agreement(ours: np.ndarray, theirs: np.ndarray, size: np.ndarray, radius: float) -> float | None:
    """Of the centres in either set that lie a radius inside a box of this size, the share that the other has too."""
    matched = []
    for these, those in ((ours, theirs), (theirs, ours)):
        inside = these[(np.minimum(these, size - these) > radius).all(axis=1)]
        matched.extend(cKDTree(those).query(inside)[0] < SAME_SPHERE * radius)
    return round(float(np.mean(matched)), 3) if len(matched) >= 10 else None
