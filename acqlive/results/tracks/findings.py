"""What is wrong with the tracks, or with a reading of their MSD."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from acqlive.files.stack_result import StackResult
from acqlive.results.figures import stacks_in_words
from acqlive.results.tracks.follower import Break
from acqlive.results.tracks.links.linking import UNMEASURABLE_STEP, Links, Obstacle
from acqlive.results.tracks.motion.lags import WIDEST_BIN
from acqlive.results.tracks.outcome import Tracks
from acqlive.results.usable import doubts_about
from acqlive_analysis import Finding, Region, Remedy
from acqlive_analysis.quality.plain import counted, percent

EASY_STEP = 0.1  # spacings, along one axis
MANY_LOST = 0.02
FEWEST_TOLD = 3  # spheres
MANY_WRONG = 0.02
MUCH_IN_COMMON = 0.25  # of the squared step
DIRECTED = 1.3  # the exponent of the lag
AGED = 1.3  # the ratio of two MSDs at one lag
SIGNIFICANT = 4  # standard errors


def of_the_breaks(
    breaks: Sequence[Break], linked: Sequence[Links], longest: float, scan_s: float, timed: bool
) -> tuple[list[Finding], float | None]:
    """With an interval that would do. `linked` are the other steps, and `longest` the longest of them."""
    too_far = [each for each in breaks if each.why.obstacle is Obstacle.TOO_FAR]
    barely_linked = sum(each.step > EASY_STEP * each.spacing for each in linked)
    if too_far and len(too_far) + barely_linked > len(linked) / 2:
        finding, interval_s = _too_far(too_far, scan_s, timed)
        return [finding], interval_s
    if breaks and not linked:
        fault = "Too few complete particles appear in two stacks to separate their motion from drift between stacks"
        return [Finding("too_few", f"{fault}. Take a larger field, or a deeper stack.")], None
    if breaks and all(each.why.obstacle is Obstacle.TOO_FAR and each.duration > 1.5 * longest for each in breaks):
        fault = f"The intervals before {stacks_in_words([each.after.index for each in breaks])} are too long to link"
        mend = f"use intervals of at most {longest:.3g} s" if timed else "do not leave out any stack"
        finding = Finding("too_far", f"{fault}, so the tracks end there. To reach longer lags, {mend}.")
        return [finding], longest if timed else None
    if breaks:
        where = stacks_in_words([each.after.index for each in breaks])
        cause = "because the particles there cannot be matched with those in the previous stack"
        mend = "Check for a gap in time, a jump of the sample or a faulty stack"
        return [Finding("broken", f"All tracks start again at {where}, {cause}. {mend}.")], None
    return [], None


def _too_far(breaks: list[Break], scan_s: float, timed: bool) -> tuple[Finding, float | None]:
    """It takes the spheres to diffuse, so that a step grows as the root of the interval."""
    step = float(np.median([each.why.step for each in breaks]))
    spacing = float(np.median([each.why.spacing for each in breaks]))
    share = min((EASY_STEP * spacing / step) ** 2, 0.5)
    present = np.median([each.duration for each in breaks])
    interval_s = float(f"{share * present:.2g}") if timed else None
    interval = f"{interval_s:g} s" if interval_s else f"{percent(share)} of the present interval"
    if step < UNMEASURABLE_STEP * spacing:
        why = f"The particles are {spacing:.2g} µm apart, and move by {step:.2g} µm along each axis between stacks"
        fault = f"The stacks are too far apart in time to link. {why}"
        mend = f"Use an interval of {interval}"
    else:
        fault = "The stacks are too far apart in time to link, or do not show the same particles"
        mend = f"Use an interval of {interval} at most. A much shorter interval may be needed"
    if interval_s and interval_s < scan_s:
        mend += f". A stack takes {scan_s:.2g} s now, so scan fewer planes or a smaller field"
    return Finding("too_far", f"{fault}. {mend}."), interval_s


def of_the_links(tracks: Tracks, linked: Sequence[Links], found_again: int) -> Iterator[Finding]:
    """It is mostly the mobile spheres that are lost or mistaken. One that is found again later was only missed."""
    mobile = 1 - tracks.populations.arrested_share if tracks.populations else 1
    spheres = mobile * np.array([each.expected for each in linked])
    whose = "mobile particles" if tracks.populations else "particles"
    if share := _share_in_words(np.array([each.wrong for each in linked]), spheres, MANY_WRONG):
        fault = f"About {share[0]} of the {whose} are linked to the wrong particle{share[1]}, so the MSD is wrong"
        yield Finding("unsure_links", f"{fault}. Use a shorter interval.")
    for_good = np.array([each.lost for each in linked]) * max(1 - found_again / max(tracks.lost, 1), 0)
    if share := _share_in_words(for_good, spheres, MANY_LOST):
        fault = (
            f"{share[0]} of the {whose} are not found again in the next stack{share[1]}, and are missing from the MSD"
        )
        yield Finding("lost", f"{fault}. If these are the fast particles, use a shorter interval.")
    if rivals := sum(each.has_a_rival for each in linked):
        fault = (
            f"In {rivals} of {counted(len(linked), 'step')}, the drift between stacks is ambiguous. A shift to other "
            "lattice sites fits equally well, even when the radii are compared"
        )
        mend = "Check the chart “Drift between stacks”, or choose a field that contains a defect of the crystal"
        yield Finding("lattice", f"{fault}. {mend}.")
    if len(linked) == 1 and not tracks.keep_flow:
        common = 1 - 3 * linked[0].step ** 2 / (tracks.raw_msd_um2[0] or np.inf)
        if common > MUCH_IN_COMMON:
            fault = f"{percent(common)} of the MSD comes from neighbours that move together"
            mend = "Two stacks are not enough to determine whether this is a flow. Take a third stack"
            yield Finding("two_stacks", f"{fault}. {mend}.")


def _share_in_words(counts: np.ndarray, spheres: np.ndarray, most: float) -> tuple[str, str] | None:
    """The share and the steps that have it, if it is too large in all steps together or by far in some."""
    if counts.sum() >= FEWEST_TOLD and counts.sum() > most * spheres.sum():
        return percent(counts.sum() / spheres.sum()), ""
    if (bad := counts > 2 * most * spheres + FEWEST_TOLD).any():
        return percent(counts[bad].sum() / spheres[bad].sum()), f" in {bad.sum()} of {len(bad)} steps"
    return None


def of_the_motion(tracks: Tracks) -> Iterator[Finding]:
    if not tracks.keep_flow and (growth := _fastest_growth(tracks)):
        fault = f"The MSD grows as the lag to the power {growth:.1f}, which is faster than diffusion"
        cause = (
            "Either the particles are driven or active, or a flow that differs between neighbours was not subtracted"
        )
        yield Finding("directed", f"{fault}. {cause}. Do not interpret this MSD as diffusion.")
    yield from _of_ageing(tracks)
    if tracks.lag_s is None:
        fault = "The files do not record when their stacks were taken"
        yield Finding("no_times", f"{fault}. Give the interval between the stacks.", Remedy("interval"))
    if tracks.noise_floor_um2 is None:
        fault = "The coordinates have no error ellipsoids, so the MSD still includes the noise floor"
        yield Finding("no_ellipsoids", f"{fault}. To subtract it, locate the particles with the joint fit.")


def _fastest_growth(tracks: Tracks) -> float | None:
    """The exponent between a lag and one at least twice as long, if it surely exceeds that of diffusion."""
    lags = np.array(tracks.lag_s or tracks.lag_stacks, float)
    msd, errors = np.array([tracks.unblurred_msd_um2, tracks.msd_error_um2], float)
    msd[[bound is not None for bound in tracks.msd_upper_bound_um2]] = np.nan
    early = np.flatnonzero(2 * lags <= lags[-1])
    late = np.searchsorted(lags, 2 * lags[early])
    span = np.log(lags[late] / lags[early])
    growths = np.log(msd[late] / msd[early]) / span
    sure = (growths > DIRECTED) & (growths > 1 + SIGNIFICANT * errors[late] / msd[late] / span)
    return float(growths[sure].max()) if sure.any() else None


def _of_ageing(tracks: Tracks) -> Iterator[Finding]:
    """Each part of the series is compared with the later ones at its first lag, and the largest change is told."""
    changes = []
    for early, late in combinations(tracks.by_waiting_time, 2):
        place = int(np.abs(np.log(np.divide(np.array(late.lag_s, float), early.lag_s[0] or 1))).argmin())
        lags, msd, errors = np.array(
            [[part.lag_s[at], part.msd_um2[at], part.msd_error_um2[at]] for part, at in ((early, 0), (late, place))],
            float,
        ).T
        is_sure = np.ptp(msd) > max(SIGNIFICANT * np.hypot(*errors), tracks.noise_floor_um2 or 0)
        if is_sure and lags.max() < WIDEST_BIN * lags.min() and msd.max() > AGED * msd.min():
            changes.append((np.ptp(msd) / msd.max(), lags[0], *msd, early.waiting_time_s[0], late.waiting_time_s[0]))
    if changes:
        _, lag_s, first, last, from_s, to_s = np.array(max(changes), float)
        change = f"from {first:.2g} µm² at a waiting time of {from_s:.4g} s to {max(last, 0):.2g} µm² at {to_s:.4g} s"
        fault = f"The dynamics change during the series. The MSD over {lag_s:.3g} s goes {change}"
        mend = "The MSD of the whole series averages over this change. Use the chart “MSD by waiting time”"
        yield Finding("ageing", f"{fault}. {mend}.")


def of_the_stacks(used: Sequence[StackResult], left_out: Sequence[int]) -> Iterator[Finding]:
    if left_out:
        fault = f"The tracks skip {stacks_in_words(left_out)}, where the particle table is missing or cannot be linked"
        yield Finding("left_out", f"{fault}. Read the verdict of each skipped stack.")
    yield from doubts_about(used, "the MSD")


def of_the_region(region: Region) -> Iterator[Finding]:
    """If spheres were linked, and yet there is no MSD."""
    if region:
        fault = f"No complete particle in the region ({region}) could be tracked"
        yield Finding("empty_region", f"{fault}. Choose another region.")


def of_the_series(count: int, averaged: list[str]) -> Iterator[Finding]:
    if count > 1:
        which = "all series" if len(averaged) == count else " and ".join(averaged)
        fault = f"The stacks form {count} series, which are linked separately"
        mend = "If the series are different samples, use the MSD of each series instead"
        yield Finding("several_series", f"{fault}. The MSD of the session is the mean over {which}. {mend}.")
