"""What to tell of the tracks: what is wrong with them, and what they show."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from acqlive.files.stack_result import StackResult
from acqlive.files.time_series import Moment
from acqlive.results.figures import stacks_in_words
from acqlive.results.tracks.linking import UNMEASURABLE_STEP, Links, NoLinks, Obstacle
from acqlive.results.tracks.outcome import Scatter, Tracks
from acqlive_analysis import Finding, Remedy
from acqlive_analysis.quality.doubts import DOUBTS
from acqlive_analysis.quality.plain import number, percent

EASY_STEP = 0.1  # spacings, along one axis
MANY_LOST = 0.02
AGREEING = (0.7, 1.3)  # the scatter over the ellipsoids


@dataclass(frozen=True)
class Break:
    """Two stacks that follow each other, and could not be linked."""

    before: Moment
    after: Moment
    why: NoLinks


def of_the_breaks(
    breaks: Sequence[Break], linked: Sequence[Links], scan_s: float
) -> tuple[list[Finding], float | None]:
    """With the interval that would do, if that is the fault. `linked` are the other pairs of stacks."""
    too_far = [each for each in breaks if each.why.obstacle is Obstacle.TOO_FAR]
    barely_linked = sum(each.step > EASY_STEP * each.spacing for each in linked)
    if too_far and len(too_far) + barely_linked > len(linked) / 2:
        finding, interval_s = _too_far(too_far, scan_s)
        return [finding], interval_s
    if breaks and not linked:
        fault = "Too few whole spheres are in two stacks to tell their motion from drift"
        return [Finding("too_few", f"{fault}: take a larger field, or a deeper stack.")], None
    if breaks:
        where = stacks_in_words([each.after.index for each in breaks])
        cause = "as the spheres there cannot be matched with those before"
        return [
            Finding("broken", f"All tracks start anew at {where}, {cause}: look for a gap, a jump or a fault.")
        ], None
    return [], None


def _too_far(breaks: list[Break], scan_s: float) -> tuple[Finding, float | None]:
    """It takes the spheres to diffuse, so that a step grows as the root of the interval."""
    step = float(np.median([each.why.step for each in breaks]))
    spacing = float(np.median([each.why.spacing for each in breaks]))
    share = (EASY_STEP * spacing / step) ** 2
    times_s = np.array([(each.before.time_s, each.after.time_s) for each in breaks], float)
    interval_s = number(float(f"{share * np.median(np.diff(times_s)):.2g}"))
    interval = f"{interval_s:g} s" if interval_s else f"{percent(share)} of the present one"
    if step < UNMEASURABLE_STEP * spacing:
        why = f"spheres {spacing:.2g} µm apart move by {step:.2g} µm along each axis"
        fault = f"The stacks are too far apart to link, as {why}"
        mend = f"an interval of {interval} would do"
    else:
        fault = "The stacks are too far apart to link, or do not show the same spheres"
        mend = f"it takes an interval of {interval} at most, and perhaps a much shorter one"
    if interval_s and interval_s < scan_s:
        mend += f". A stack takes {scan_s:.2g} s now, so scan fewer planes or a smaller field"
    return Finding("too_far", f"{fault}: {mend}."), interval_s


def of_the_tracks(tracks: Tracks) -> Iterator[Finding]:
    if not tracks.msd_um2:
        return
    if tracks.lost >= 3 and (share := tracks.lost / (tracks.lost + tracks.links)) > MANY_LOST:
        fault = f"{percent(share)} of the spheres are not found again in the next stack, and are missing from the MSD"
        yield Finding("lost", f"{fault}: if they are the fast ones, take a shorter interval.")
    if tracks.lag_s is None:
        fault = "The files do not say when their stacks were taken"
        yield Finding("no_times", f"{fault}: give the interval between them.", Remedy("interval"))
    if tracks.noise_floor_um2 is None:
        fault = "This method gives no ellipsoids, so the MSD still holds its noise floor"
        yield Finding("no_ellipsoids", f"{fault}: analyse again with the joint fit.")


def of_the_stacks(used: Sequence[StackResult], left_out: Sequence[int]) -> Iterator[Finding]:
    if left_out:
        fault = f"The tracks pass over {stacks_in_words(left_out)}, for want of a table that can be linked"
        yield Finding("left_out", f"{fault}: see the verdict there.")
    doubts = {
        (result.index, finding.kind.replace("_", " "))
        for result in used
        for finding in result.findings
        if finding.kind in DOUBTS
    }
    if doubts:
        indices, kinds = (sorted(set(each)) for each in zip(*doubts, strict=True))
        fault = f"The verdict on {stacks_in_words(indices)} doubts the coordinates ({', '.join(kinds)})"
        yield Finding("doubtful_stacks", f"{fault}: mend that before you rely on the MSD.")


def of_the_series(count: int, averaged: list[str]) -> Iterator[Finding]:
    if count > 1:
        which = "all of them" if len(averaged) == count else " and ".join(averaged)
        fault = f"The stacks form {count} series, which are linked apart. The session's MSD is the mean over {which}"
        yield Finding("several_series", f"{fault}: if they are different samples, use each one's own.")


def of_the_scatter(scatter: Scatter) -> str:
    z, y, x = 1e3 * np.array(scatter.measured_um, float)
    claimed_z, claimed_y, claimed_x = 1e3 * np.array(scatter.claimed_um, float)
    lateral, claimed_lateral = np.hypot([y, claimed_y], [x, claimed_x]) / np.sqrt(2)
    figures = (
        f"The sample is arrested. From stack to stack a sphere scatters by {lateral:.1f} nm in x, y and {z:.1f} nm "
        f"in z, where the ellipsoids say {claimed_lateral:.1f} and {claimed_z:.1f} nm. Of {scatter.displacements} "
        f"displacements, {percent(scatter.inside_68)} lie inside their 68 % ellipsoid."
    )
    if scatter.ratio > AGREEING[1]:
        return f"{figures} Either the spheres rattle in their cages, or the ellipsoids are too small."
    if scatter.ratio < AGREEING[0]:
        return f"{figures} The ellipsoids are larger: they also hold errors that are the same in every stack."
    return f"{figures} That bears the ellipsoids out."


def track_figures(tracks: Tracks | None) -> dict[str, str | None]:
    """By name. What the tracks cannot tell is None."""
    figures: dict[str, str | None] = dict.fromkeys(
        ("Linked", "Search range", "Drift", "First MSD", "Noise floor", "Diffusion")
    )
    if not (tracks and tracks.msd_um2):
        return figures
    z, y, x = np.array(tracks.drift_um[-1], float)
    drift = f"x {x:.2f}, y {y:.2f}, z {z:.2f} µm".replace("-0.00", "0.00")
    lag = f"{tracks.lag_s[0]:.3g} s" if tracks.lag_s else "the first lag"
    share = tracks.links / (tracks.links + tracks.lost)
    return figures | {
        "Linked": f"{100 * share:.1f} %, over {len(tracks.stacks)} stacks",
        "Search range": f"{tracks.search_range_um:.2f} µm",
        "Drift": None if tracks.series[1:] else drift,
        "First MSD": f"{_area(tracks.msd_um2[0] or 0, tracks.msd_error_um2[0])} at {lag}",
        "Noise floor": _area(tracks.noise_floor_um2) if tracks.noise_floor_um2 else None,
        "Diffusion": f"{tracks.diffusion_um2_s:.3g} µm²/s" if tracks.diffusion_um2_s else None,
    }


def _area(um2: float, error: float | None = None) -> str:
    factor, digits, unit = (1e6, 0, "nm²") if abs(um2) < 0.01 else (1, 4, "µm²")
    plus_minus = "" if error is None else f" ± {factor * error:.{digits}f}"
    return f"{factor * um2:.{digits}f}{plus_minus} {unit}"
