"""From linked stacks to the mean squared displacement, and what follows from it."""

from dataclasses import replace

import numpy as np

from acqlive.results.tracks.chain import Chain, Loader, by_lag
from acqlive.results.tracks.displacements import Displacements
from acqlive.results.tracks.outcome import Scatter, Tracks
from acqlive_analysis.quality.plain import listed, number

SLOPE_LAGS = 4
DIFFUSIVE = (0.85, 1.25)  # the exponent of the lag; a sphere's blur over its own scan raises it a little
STILL = 1.5  # times the ellipsoids: a scatter up to this is an arrested sample's, whatever the later lags
CAGED = 10  # likewise, if it does not grow with the lag
LEVEL = 0.15  # the exponent below which it does not


def dynamics(series: list[list[Chain]], averaged: list[Chain], load: Loader) -> Tracks:
    """All but the findings, from the chains of each series. The displacements are those of the `averaged` ones."""
    chains = [chain for own in series for chain in own]
    moments = [moment for chain in chains for moment in chain.moments]
    links = [each for chain in chains for each in chain.links]
    drift: list[np.ndarray] = []
    for own in series:
        for place, chain in enumerate(own):
            drift.append(chain.drift + (drift[-1][-1] if place else 0))
    tracks = Tracks(
        stacks=[moment.index for moment in moments],
        times_s=[moment.time_s for moment in moments] if _are_timed(chains) else None,
        drift_um=[listed(each) for each in np.concatenate(drift)],
        search_range_um=number(np.median([each.search_range for each in links])) if links else None,
        links=sum(each.expected - each.lost for each in links),
        lost=sum(each.lost for each in links),
        particles={
            m.index: numbers for chain in chains for m, numbers in zip(chain.moments, chain.particles, strict=True)
        },
        lag_s=[] if _are_timed(averaged) else None,
    )
    return _with_displacements(tracks, [chain for chain in averaged if chain.links], load) if links else tracks


def _are_timed(chains: list[Chain]) -> bool:
    return all(chain.moments[0].time_s is not None for chain in chains)


def _with_displacements(tracks: Tracks, chains: list[Chain], load: Loader) -> Tracks:
    shortest = None
    rows = []
    for lag, each in by_lag(chains, load):
        shortest = shortest or each
        rows.append((lag, each.lags_s.mean(), each.msd_error, each.non_gaussian, each.noise.sum(), *each.msd))
    if not shortest:
        return tracks
    lags, lags_s, errors, non_gaussian, floors, *by_axis = np.transpose(rows)
    msd = np.sum(by_axis, axis=0)
    return replace(
        tracks,
        lag_s=None if tracks.lag_s is None else listed(lags_s),
        lag_stacks=lags.astype(int).tolist(),
        msd_um2=listed(msd),
        msd_error_um2=listed(errors),
        raw_msd_um2=listed(msd + floors),
        msd_by_axis_um2={axis: listed(part) for axis, part in zip("zyx", by_axis, strict=True)},
        non_gaussian=listed(non_gaussian),
        noise_floor_um2=number(floors[0]) or None,
        diffusion_um2_s=_diffusion(lags_s[:SLOPE_LAGS], msd[:SLOPE_LAGS], errors[:SLOPE_LAGS]),
        scatter=_scatter(shortest, _exponent(lags, msd + floors)),
    )


def _exponent(lags: np.ndarray, msd: np.ndarray) -> float:
    """NaN if there is only one lag."""
    return np.polyfit(np.log(lags), np.log(msd), 1)[0] if len(lags) > 1 and (msd > 0).all() else np.nan


def _diffusion(lags_s: np.ndarray, msd: np.ndarray, errors: np.ndarray) -> float | None:
    if not (np.isfinite(lags_s).all() and (msd > 5 * errors).all()):
        return None
    if not DIFFUSIVE[0] < _exponent(lags_s, msd) < DIFFUSIVE[1]:
        return None
    return number(np.polyfit(lags_s, msd, 1, w=1 / msd)[0] / 6)


def _scatter(shortest: Displacements, exponent: float) -> Scatter | None:
    """None if the spheres plainly move, or have no ellipsoids."""
    if not shortest.noise.all():
        return None
    claimed = np.sqrt(shortest.noise / 2)
    measured = np.sqrt((shortest.msd + shortest.noise) / 2)
    ratio = float(np.sqrt(np.mean((measured / claimed) ** 2)))
    if ratio > (CAGED if exponent < LEVEL else STILL):
        return None
    return Scatter(listed(measured), listed(claimed), round(ratio, 3), round(shortest.inside, 4), len(shortest.vectors))
