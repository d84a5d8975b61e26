"""The charts of one series' tracks. Each that has no curve says why."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from acqlive.results.charts import MOST_MARKED, Chart, Curve, Numbers, Style, chart_of, curve_of
from acqlive.results.tracks.outcome import Tracks

MOST_CURVES = 4
BELOW_THE_NOISE = "The particles move less than the errors of their coordinates."
NO_TIMES = "The stacks have no times. Give the interval between them."


def track_charts(tracks: Tracks) -> list[Chart]:
    """Always the same ones, with the mean squared displacement first."""
    charts = [chart(tracks) for chart in (_msd, _non_gaussian, _scattering, _van_hove, _by_waiting_time, _flow, _drift)]
    if tracks.msd_um2:
        return charts
    why = "No two stacks could be linked." if tracks.stacks else "This chart needs two analysed stacks of a series."
    why = "No particle in the region could be tracked." if tracks.region and tracks.links else why
    return [replace(chart, curves=(), why_empty=why) for chart in charts]


def _lags(tracks: Tracks) -> Numbers:
    return tracks.lag_s or tracks.lag_stacks


def _lag_label(tracks: Tracks) -> str:
    return "Lag (s)" if tracks.lag_s else "Lag (stacks)"


def _msd_label(tracks: Tracks) -> str:
    return "MSD with the flow (µm²)" if tracks.keep_flow else "MSD (µm²)"


def _positive(name: str, x: Numbers, y: Numbers, errors: Numbers | None = None) -> Curve | None:
    """For a logarithmic axis."""
    values = np.array(y, float)
    return curve_of(name, x, np.where(values > 0, values, np.nan), errors=errors)


def _some(places: Sequence[int]) -> list[int]:
    """The first, the last, and a few between."""
    return sorted({places[round(each)] for each in np.linspace(0, len(places) - 1, MOST_CURVES)}) if places else []


def _msd(tracks: Tracks) -> Chart:
    lags = np.array(_lags(tracks), float)
    bounds = np.array(tracks.msd_upper_bound_um2, float)
    measured = np.where(np.isnan(bounds), np.array(tracks.unblurred_msd_um2, float), np.nan)
    curves = [
        _positive("MSD", lags, measured, tracks.msd_error_um2),
        curve_of("upper bound", lags, np.where(bounds > 0, bounds, np.nan), style=Style.UPPER_BOUNDS),
    ]
    if parts := tracks.populations:
        curves.append(_positive("mobile", lags, parts.mobile_msd_um2, parts.mobile_msd_error_um2))
    if tracks.monolayer:
        curves.append(_positive("along z", lags, tracks.msd_by_axis_um2["z"]))
    if floor := tracks.noise_floor_um2:
        curves.append(curve_of("noise floor", [0.8 * lags[0], 1.25 * lags[-1]], [floor] * 2, style=Style.DASHES))
    title = "Mean squared displacement"
    return chart_of(
        title, _lag_label(tracks), _msd_label(tracks), *curves, log_x=True, log_y=True, why_empty="No particle moves."
    )


def _non_gaussian(tracks: Tracks) -> Chart:
    curve = curve_of("", _lags(tracks), tracks.non_gaussian, errors=tracks.non_gaussian_error)
    return chart_of("Non-Gaussian parameter", _lag_label(tracks), "α₂", curve, log_x=True, why_empty=BELOW_THE_NOISE)


def _scattering(tracks: Tracks) -> Chart:
    curves = [
        curve_of(f"{each.q_per_um:.3g} /µm", _lags(tracks), each.values, errors=each.errors)
        for each in sorted(tracks.scattering, key=lambda each: each.q_per_um)
    ]
    return chart_of("Self-intermediate scattering", _lag_label(tracks), "Fs(q, t)", *curves, log_x=True)


def _van_hove(tracks: Tracks) -> Chart:
    curves = []
    for place in _some([place for place, each in enumerate(tracks.van_hove) if each]):
        each = tracks.van_hove[place]
        assert each
        name = f"{tracks.lag_s[place]:.3g} s" if tracks.lag_s else f"lag {tracks.lag_stacks[place]}"
        density, errors = np.array([each.density_per_um, each.density_error_per_um], float)
        seen = density > np.max(density) * 1e-6
        curves.append(_positive(name, each.displacement_um, density * seen, errors))
    x_label = "Displacement along x or y (µm)"
    return chart_of("Van Hove function", x_label, "Density (1/µm)", *curves, log_y=True, why_empty=BELOW_THE_NOISE)


def _by_waiting_time(tracks: Tracks) -> Chart:
    curves = []
    for place in _some(range(len(tracks.by_waiting_time))):
        part = tracks.by_waiting_time[place]
        msd = np.array(part.msd_um2, float)
        name = "-".join(
            dict.fromkeys(f"{each:.0f}" if (each or 0) > 10 else f"{each:.2g}" for each in part.waiting_time_s)
        )
        curves.append(
            _positive(f"{name} s", part.lag_s, msd * (msd > (tracks.noise_floor_um2 or 0)), part.msd_error_um2)
        )
    why = BELOW_THE_NOISE if tracks.lag_s else NO_TIMES
    return chart_of(
        "MSD by waiting time", "Lag (s)", _msd_label(tracks), *curves, log_x=True, log_y=True, why_empty=why
    )


def _flow(tracks: Tracks) -> Chart:
    curves = [
        curve_of(axis, flow.depth_um, flow.velocity_um_s[axis], errors=flow.velocity_error_um_s[axis])
        for axis in "xyz"
        if (flow := tracks.flow)
    ]
    why = "No layer of the stack has enough particles." if tracks.lag_s else NO_TIMES
    return chart_of("Flow against depth", "z (µm)", "Velocity (µm/s)", *curves, why_empty=why)


def _drift(tracks: Tracks) -> Chart:
    when = tracks.times_s or range(len(tracks.stacks))
    style = Style.MARKED_LINE if len(when) <= MOST_MARKED else Style.LINE
    drift = np.array(tracks.drift_um, float).reshape(-1, 3)
    curves = [curve_of(axis, when, drift[:, "zyx".index(axis)], style=style) for axis in "xyz"]
    if (stage := np.array(tracks.stage_um, float).reshape(-1, 3)).any():
        curves += [
            Curve(f"stage, {axis}", np.array(when), stage[:, 2 - like], Style.DASHES, like=like)
            for like, axis in enumerate("xyz")
        ]
    x_label = "Time (s)" if tracks.times_s else "Time point"
    return chart_of("Drift between stacks", x_label, "Drift (µm)", *curves, from_zero=False)
