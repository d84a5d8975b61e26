"""What the tracks show, in words."""

import numpy as np

from acqlive.results.tracks.outcome import Flow, Scatter, Tracks
from acqlive_analysis.quality.plain import percent

AGREEING = (0.7, 1.3)  # the scatter over the ellipsoids
SIGNIFICANT = 4  # standard errors
NAMES = (
    *("Region", "Linked particles", "Wrong links", "Drift between stacks", "Shear rate", "Shear in the xy plane"),
    *("Settling speed", "MSD at the shortest lag", "Noise floor", "Motion blur", "Arrested fraction"),
    *("MSD of mobile particles", "Diffusion coefficient", "Relaxation time"),
)


def of_the_scatter(scatter: Scatter) -> str:
    z, y, x = 1e3 * np.array(scatter.measured_um, float)
    claimed_z, claimed_y, claimed_x = 1e3 * np.array(scatter.claimed_um, float)
    lateral, claimed_lateral = np.hypot([y, claimed_y], [x, claimed_x]) / np.sqrt(2)
    figures = (
        f"The sample is arrested. From stack to stack, a position scatters by {lateral:.1f} nm in x, y and {z:.1f} nm "
        f"in z. The error ellipsoids predict {claimed_lateral:.1f} and {claimed_z:.1f} nm. Of {scatter.displacements} "
        f"displacements, {percent(scatter.inside_68)} lie inside their 68 % ellipsoid."
    )
    if scatter.ratio > AGREEING[1]:
        return (
            f"{figures} Either the particles move a little between their neighbours, or the ellipsoids are too small."
        )
    if scatter.ratio < AGREEING[0]:
        return f"{figures} The ellipsoids are larger because they include errors that are the same in every stack."
    return f"{figures} The scatter agrees with the ellipsoids."


def track_figures(tracks: Tracks | None) -> dict[str, str | None]:
    """By name. What the tracks cannot tell, or do not show, is None."""
    figures: dict[str, str | None] = dict.fromkeys(NAMES)
    if not (tracks and tracks.msd_um2):
        return figures
    z, y, x = np.array(tracks.drift_um[-1], float)
    wrong = tracks.wrong_links / tracks.links
    linked = tracks.links / (tracks.links + tracks.lost)
    drift = f"x {x:.2f}, y {y:.2f}, z {z:.2f} µm".replace("-0.00", "0.00")
    figures |= {
        "Region": str(tracks.region) if tracks.region else None,
        "Linked particles": f"{100 * linked:.1f} %, over {len(tracks.stacks)} stacks",
        "Wrong links": "probably under 0.1 %" if wrong < 0.001 else f"probably {percent(wrong)}",
        "Drift between stacks": None if tracks.series[1:] else drift,
    }
    return figures | _of_the_flow(tracks) | _of_the_motion(tracks)


def _of_the_flow(tracks: Tracks) -> dict[str, str]:
    figures = {}
    if not (flow := tracks.flow):
        return {}
    if flow.gradient_per_s and flow.gradient_error_per_s:
        rates, errors = np.array([flow.gradient_per_s, flow.gradient_error_per_s], float)
        parts = [f"{axis} {with_error(rates[row, 0], errors[row, 0])}" for axis, row in (("x", 2), ("y", 1))]
        if (curved := _is_curved(flow)) or (np.abs(rates[1:, 0]) > SIGNIFICANT * errors[1:, 0]).any():
            figures["Shear rate"] = f"{', '.join(parts)} /s" + " on average (the profile is curved)" * curved
        across = [(2, 1, "(x velocity along y)"), (1, 2, "(y velocity along x)")]
        if parts := [
            f"{with_error(rates[i, j], errors[i, j])} /s {name}"
            for i, j, name in across
            if abs(rates[i, j]) > SIGNIFICANT * errors[i, j]
        ]:
            figures["Shear in the xy plane"] = ", ".join(parts)
    if speed := tracks.settling_speed_um_s:
        size = with_error(abs(speed), tracks.settling_speed_error_um_s)
        doubt = "" if flow.resting_depths_um else " (or the focus drifts)"
        figures["Settling speed"] = f"{size} µm/s towards {'smaller' if speed > 0 else 'larger'} z{doubt}"
    return figures


def _is_curved(flow: Flow) -> bool:
    """Whether the lateral velocities of the mobile layers depart from a straight line, clearly and by much."""
    mobile = [depth not in flow.resting_depths_um for depth in flow.depth_um]
    line = np.vander(np.array(flow.depth_um, float)[mobile], 2)
    velocities, errors = (
        np.array([each["y"], each["x"]], float).T[mobile] for each in (flow.velocity_um_s, flow.velocity_error_um_s)
    )
    apart = np.abs(velocities - line @ np.linalg.lstsq(line, velocities)[0])
    return bool((apart > np.maximum(SIGNIFICANT * errors, 0.1 * np.ptp(velocities, axis=0).max())).any())


def _of_the_motion(tracks: Tracks) -> dict[str, str]:
    lag = f"{tracks.lag_s[0]:.3g} s" if tracks.lag_s else "the first lag"
    bound = tracks.msd_upper_bound_um2[0]
    first = f"under {_area(bound)}" if bound else _area(tracks.unblurred_msd_um2[0], tracks.msd_error_um2[0])
    figures = {"MSD at the shortest lag": f"{first} at {lag}" + ", including the flow" * tracks.keep_flow}
    if tracks.noise_floor_um2:
        figures["Noise floor"] = _area(tracks.noise_floor_um2)
    if tracks.blur_um2:
        figures["Motion blur"] = f"{_area(tracks.blur_um2)}, added to the MSD"
    if parts := tracks.populations:
        share = with_error(100 * parts.arrested_share, 100 * parts.arrested_share_error)
        figures["Arrested fraction"] = f"{share} % of the particles"
        figures["MSD of mobile particles"] = f"{_area(parts.mobile_msd_um2[0], parts.mobile_msd_error_um2[0])} at {lag}"
    if tracks.diffusion_um2_s:
        whose = " in the plane" * tracks.monolayer + " (mobile particles)" * bool(parts)
        figures["Diffusion coefficient"] = (
            f"{with_error(tracks.diffusion_um2_s, tracks.diffusion_error_um2_s)} µm²/s{whose}"
        )
    if tracks.lag_s:
        wave = tracks.scattering[0]
        if wave.relaxation_time_s:
            time = with_error(wave.relaxation_time_s, wave.relaxation_time_error_s)
        else:
            time = (
                f"under {tracks.lag_s[0]:.3g}" if (wave.values[0] or 0) < np.exp(-1) else f"over {tracks.lag_s[-1]:.4g}"
            )
        figures["Relaxation time"] = f"{time} s at q = {wave.q_per_um:.3g} /µm"
    return figures


def with_error(value: float, error: float | None) -> str:
    """Both end at the error's second digit. Without an error, it has three digits."""
    if not (error and np.isfinite(error)):
        return np.format_float_positional(value, 3, fractional=False, trim="-")
    digits = max(1 - int(np.floor(np.log10(error))), 0)
    return f"{round(value, digits) + 0:.{digits}f} ± {error:.{digits}f}"


def _area(um2: float | None, error: float | None = None) -> str:
    factor, unit = (1e6, "nm²") if abs(um2 or 0) < 0.01 else (1, "µm²")
    return f"{with_error(factor * (um2 or 0), error and factor * error)} {unit}"
