"""From the sums at each lag to the mean squared displacement, and what follows from it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from acqlive.results.tracks.configuration import COLUMNS, Configuration
from acqlive.results.tracks.motion.distributions import two_populations, van_hove
from acqlive.results.tracks.motion.lags import Lag, pooled
from acqlive.results.tracks.motion.profile import Profile, flow_of
from acqlive.results.tracks.motion.sums import Sums, jackknife_error
from acqlive.results.tracks.outcome import AtWaitingTime, Populations, Scatter, Scattering
from acqlive_analysis.quality.plain import listed, number

LEAST_KEPT = 0.85  # of the spheres that make the MSD, once they travel far enough to leave the stack
SLOPE_LAGS = 4
DIFFUSIVE = (0.85, 1.25)  # the exponent of the lag
STILL = 1.5  # times the ellipsoids: a scatter up to this is an arrested sample's, whatever the later lags
CAGED = 10  # likewise, if it does not grow with the lag
LEVEL = 0.15  # the exponent below which it does not
MONOLAYER = 1.5  # radii, within which nine tenths of the spheres lie along z


@dataclass(frozen=True)
class Totals:
    """All that is kept of the motion in a series. Times are seconds, or intervals if the stacks have none."""

    lags: tuple[Lag, ...] = ()
    by_waiting_time: dict[int, tuple[float, float, tuple[Lag, ...]]] = field(default_factory=dict)
    """For each octave of the waiting time: its first and last, and its own lags."""
    profile: Profile | None = None

    def __add__(self, other: "Totals") -> "Totals":
        by_waiting_time = dict(self.by_waiting_time)
        for octave, (first, last, lags) in other.by_waiting_time.items():
            earlier = by_waiting_time.get(octave, (first, last, ()))
            by_waiting_time[octave] = min(first, earlier[0]), max(last, earlier[1]), pooled(earlier[2], lags)
        profile = self.profile or other.profile
        if self.profile and other.profile and self.profile.own.shape == other.profile.own.shape:
            profile = self.profile + other.profile
        return Totals(pooled(self.lags, other.lags), by_waiting_time, profile)


def dynamics(totals: Totals, first: Configuration, q: np.ndarray, interval_s: float | None) -> dict[str, Any]:
    """The attributes of `Tracks` that tell of the motion. `interval_s` is the usual one; None if there are no times."""
    if not totals.lags:
        return {}
    lags = _representative(totals.lags, first.radius)
    times = np.array([lag.mean for lag in lags])
    msd, errors = _estimates(lags, Sums.msd)
    floors = np.array([lag.sums.total.floor() for lag in lags])
    measured = msd > np.fmax(floors, 2 * errors)
    exposure = first.exposure_s if interval_s and measured[0] else 0.0
    by_axis = np.array([lag.sums.total.msd_by_axis() for lag in lags])
    blur = _blur(msd, times, exposure)
    non_gaussian, non_gaussian_errors = np.where(measured, _estimates(lags, Sums.non_gaussian), np.nan)
    low, high = np.quantile(first.centres[first.trusted, 0], [0.05, 0.95]) if first.trusted.any() else (0, np.inf)
    monolayer = bool(high - low < MONOLAYER * first.radius)
    told: dict[str, Any] = {
        "lag_s": listed(times) if interval_s else None,
        "lag_stacks": np.rint(times / (interval_s or 1)).clip(1).astype(int).tolist(),
        "msd_um2": listed(msd),
        "msd_error_um2": listed(errors),
        "raw_msd_um2": listed(msd + floors),
        "msd_upper_bound_um2": listed(np.where(measured, np.nan, msd + floors + 2 * np.nan_to_num(errors))),
        "msd_by_axis_um2": dict(zip("zyx", map(listed, by_axis.T), strict=True)),
        "blur_um2": number(blur),
        "unblurred_msd_um2": listed(msd + blur),
        "non_gaussian": listed(non_gaussian),
        "non_gaussian_error": listed(non_gaussian_errors),
        "noise_floor_um2": number(floors[0]) or None,
        "monolayer": monolayer,
        "scatter": _scatter(lags[0].sums.total, _exponent(times, msd + floors)),
        "scattering": _scattering(lags, q, blur, bool(interval_s)),
        "van_hove": tuple(map(van_hove, lags)),
        "by_waiting_time": tuple(
            _at_waiting_time(*each, first.radius, exposure)
            for _, each in sorted(totals.by_waiting_time.items())
            if interval_s
        ),
    }
    split = two_populations(lags, first.radius)
    moving = split.mobile if split else by_axis
    moving = moving + _blur(moving, times, exposure)
    if split:
        share = split.arrested_share
        told["populations"] = Populations(
            round(share, 4),
            round(float(np.sqrt(share * (1 - share) / max(first.counted.sum(), 1))), 4),
            listed(split.arrested.sum(axis=1)),
            listed(moving.sum(axis=1)),
            listed(errors * moving.sum(axis=1) / msd),
        )
    early = max(np.searchsorted(times, (SLOPE_LAGS + 0.5) * times[0]), SLOPE_LAGS)  # uneven intervals give more
    if interval_s and measured[:early].all():
        axes = slice(1 if monolayer else 0, 3)
        told |= _diffusion(lags[:early], moving[:early, axes], axes)
    if interval_s and totals.profile:
        flow, error, _ = lags[0].sums.estimate(Sums.flow_squared)
        told |= flow_of(totals.profile, first, flow > max(5 * error, 0.1 * (msd[0] + floors[0])))
    return told


def _estimates(lags: Sequence[Lag], figure: Callable[[Sums], Any]) -> np.ndarray:
    """The values, and their standard errors.

    The whole field may be quick in one period and slow in the next, which its columns cannot show. So an error is that
    by the periods, if it is the larger. A long lag has too few periods, and takes that ratio from the shorter ones.
    """
    values, by_columns, by_periods = np.array([lag.sums.estimate(figure) for lag in lags]).swapaxes(0, 1)
    ratios = pd.DataFrame(by_periods / np.where(by_columns > 0, by_columns, np.nan)).ffill().to_numpy()
    return np.array([values, by_columns * np.fmax(ratios.reshape(values.shape), 1)])


def _representative(lags: Sequence[Lag], radius: float) -> list[Lag]:
    """From the shortest, for as long as the spheres that are still followed can stand for all.

    Those that have left the stack are the fast ones. If only a part of the spheres moves, it is 1 / (1 + α₂).
    """
    travel = 0.0
    for place, lag in enumerate(lags):
        total = lag.sums.total
        unevenness = max(1 + total.non_gaussian(), 1) if total.msd() > total.floor() else 1
        travel = max(travel, unevenness * total.with_flow / total.weight / 3)
        kept, error, _ = lag.sums.estimate(Sums.kept)
        if place and travel > (radius / 2) ** 2 and unevenness * (1 - kept - error) > 1 - LEAST_KEPT:
            return list(lags[:place])
    return list(lags)


def _blur(msd: np.ndarray, times: np.ndarray, exposure_s: float) -> Any:
    """What a mean over the time τ takes from a diffusive MSD at any lag: as much as it grows in τ / 3."""
    third = min(exposure_s, times[0]) / 3
    return msd[0].clip(0) * third / (times[0] - third)


def _exponent(lags: np.ndarray, msd: np.ndarray) -> float:
    """NaN if there is only one lag."""
    return np.polyfit(np.log(lags), np.log(msd), 1)[0] if len(lags) > 1 and (msd > 0).all() else np.nan


def _diffusion(lags: Sequence[Lag], by_axis: np.ndarray, axes: slice) -> dict[str, float | None]:
    times = np.array([lag.mean for lag in lags])
    msd = by_axis.sum(axis=1)
    if not DIFFUSIVE[0] < _exponent(times, msd) < DIFFUSIVE[1]:
        return {}
    with np.errstate(divide="ignore", invalid="ignore"):
        sums = [(lag.sums.total, lag.sums.without_each) for lag in lags]
        varied = np.array(
            [part.msd_by_axis()[:, axes].sum(1) / whole.msd_by_axis()[axes].sum() for whole, part in sums]
        )
    slopes = np.linalg.pinv(np.vander(times, 2) / msd[:, None])[0] / (2 * by_axis.shape[1])
    value = slopes.sum()
    error = jackknife_error(slopes @ varied[:, :COLUMNS], value)
    error *= _estimates(lags, Sums.msd)[1, -1] / lags[-1].sums.estimate(Sums.msd)[1]  # the periods' part
    return {"diffusion_um2_s": number(value), "diffusion_error_um2_s": number(error)} if value > 3 * error else {}


def _scattering(lags: Sequence[Lag], q: np.ndarray, blur: float, timed: bool) -> tuple[Scattering, ...]:
    times = np.array([lag.mean for lag in lags])
    values, errors = _estimates(lags, Sums.scattering) * np.exp(-(q**2) * blur / 6)
    found = []
    for each, value, error in zip(q, values.T, errors.T, strict=True):
        early, middle, late = (_falls_at(times, value + sign * error) if timed else np.nan for sign in (-1, 0, 1))
        uncertainty = np.fmax(middle - early, late - middle)
        found.append(
            Scattering(round(float(each), 4), listed(value), listed(error), number(middle), number(uncertainty))
        )
    return tuple(found)


def _falls_at(times: np.ndarray, values: np.ndarray) -> float:
    """To 1 / e, as a stretched exponential between the two lags around it. NaN if it is not between two lags."""
    below = np.flatnonzero(values < np.exp(-1))
    if not (len(below) and below[0]):
        return np.nan
    around = slice(below[0] - 1, below[0] + 1)
    return float(np.exp(np.interp(0, np.log(-np.log(values[around].clip(0.01, 0.99))), np.log(times[around]))))


def _at_waiting_time(first: float, last: float, lags: Sequence[Lag], radius: float, exposure_s: float) -> AtWaitingTime:
    lags = _representative(lags, radius)
    msd, errors = _estimates(lags, Sums.msd)
    times = np.array([lag.mean for lag in lags])
    msd = msd + _blur(msd, times, exposure_s)
    return AtWaitingTime(listed([first, last]), listed(times), listed(msd), listed(errors))


def _scatter(shortest: Sums, growth: float) -> Scatter | None:
    """None if the spheres plainly move, or have no ellipsoids."""
    if not shortest.noise.all():
        return None
    claimed = np.sqrt(shortest.noise / shortest.weight / 2)
    measured = np.sqrt(shortest.squares / shortest.weight / 2)
    ratio = float(np.sqrt(np.mean((measured / claimed) ** 2)))
    if ratio > (CAGED if growth < LEVEL else STILL):
        return None
    inside = round(float(shortest.inside / shortest.weight), 4)
    return Scatter(listed(measured), listed(claimed), round(ratio, 3), inside, int(shortest.count))
