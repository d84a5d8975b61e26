"""The flow as a result: the mean velocity against depth, its gradient, and the speed of settling."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtrit

from acqlive.results.tracks.configuration import COLUMNS, Configuration, depth_of, fractions, summing
from acqlive.results.tracks.motion.flow import Step
from acqlive.results.tracks.motion.sums import Summed, jackknife_error
from acqlive.results.tracks.outcome import Flow
from acqlive_analysis.quality.plain import listed, number

LAYER = 1.5  # radii thick
MOST_LAYERS = 24
FEWEST_COLUMNS = 5  # that have a sphere, for a layer's velocity to have an error
AT_REST = 0.25  # a layer's own steps over those of the mobile layers
BY_CHANCE = 5e-5  # that one figure seems to show a flow
PLATEAU = 0.8  # of the highest speed, for a layer to count as settling freely
LEAST_TRAVEL = 0.02  # radii in the whole run: less may be an error of the coordinates


@dataclass(frozen=True)
class Profile(Summed):
    """Sums over the steps of whole spheres, by column and layer, with X = (1, z, y, x) at the middle of a step."""

    places: np.ndarray
    """Σ X Xᵀ Δt."""
    steps: np.ndarray
    """Σ X (d − shift)ᵀ."""
    own: np.ndarray
    """The sum of the lengths of the own steps."""
    shift: np.ndarray
    duration: float

    @classmethod
    def of(cls, step: Step, own: np.ndarray, before: Configuration, first: Configuration) -> "Profile":
        """The series' `first` stack sets the layers."""
        count = int(np.clip(depth_of(first.region_box) / (LAYER * first.radius), 1, MOST_LAYERS))
        counted = step.whole & before.counted[step.rows]
        middles = step.middles[counted]
        layers = (count * fractions(middles, first.region_box)[:, 0]).astype(int).clip(0, count - 1)
        cells = before.columns(middles) * count + layers
        in_cell = summing(cells, np.ones(len(cells)), COLUMNS * count)
        terms = np.column_stack([np.ones(len(middles)), middles - first.box.mean(axis=0) * [0, 1, 1]])

        def total(values: np.ndarray) -> np.ndarray:
            products = (terms[:, :, None] * values[:, None]).reshape(len(terms), 4 * values.shape[1])
            return (in_cell @ products).reshape(COLUMNS, count, 4, -1)

        lengths = (in_cell @ np.linalg.norm(own[counted], axis=1)).reshape(COLUMNS, count)
        return cls(step.duration * total(terms), total(step.vectors[counted]), lengths, step.shift, step.duration)


def flow_of(profile: Profile, first: Configuration, was_taken_off: bool) -> dict[str, Any]:
    """The attributes of `Tracks` that tell of the flow. `was_taken_off` is whether some flow has lowered the MSD."""
    has_spheres = profile.places[..., 0, 0] > 0
    filled = has_spheres.sum(axis=0) >= FEWEST_COLUMNS
    if not filled.any():
        return {}
    # From here on, the first of each is for the whole field, and the others are without one column each.
    places, steps, own = (_jackknifed(each[:, filled]) for each in (profile.places, profile.steps, profile.own))
    times = places[..., 0, 0]
    relative = steps[..., 0, :] / times[..., None]
    velocities = relative + profile.shift / profile.duration
    depths = places[0, :, 0, 1] / times[0]
    mobility = own[0] / times[0]
    resting = mobility < AT_REST * np.quantile(mobility, 0.75, method="higher")
    gradients = (np.linalg.pinv(places[:, ~resting].sum(axis=1)) @ steps[:, ~resting].sum(axis=1))[:, 1:]

    least = LEAST_TRAVEL * first.radius / profile.duration
    uneven = relative - _mean_over(relative, times, np.ones(len(depths), bool))[:, None]
    columns = has_spheres[:, filled].sum(axis=0)[:, None]
    half_sides = np.ptp(first.region_box, axis=0)[:, None] / 2
    shows = (
        was_taken_off
        or _shows(uneven, least, columns).any()
        or _shows(half_sides * gradients, least, columns.max()).any()
    )
    told: dict[str, Any] = {
        "flow": Flow(
            listed(depths),
            dict(zip("zyx", map(listed, velocities[0].T), strict=True)),
            dict(zip("zyx", map(listed, _error(velocities).T), strict=True)),
            [listed(each) for each in gradients[0].T] if shows else None,
            [listed(each) for each in _error(gradients).T] if shows else None,
            listed(depths[resting]),
        )
    }
    if shows:
        told["shear_rate_per_s"] = listed(gradients[0, 0, 1:])
        told["shear_rate_error_per_s"] = listed(_error(gradients)[0, 1:])
    if resting.any():
        velocities = velocities - _mean_over(velocities, times, resting)[:, None]
    speeds = np.abs(velocities[0, :, 0])
    margins = 2 * _error(velocities)[:, 0]
    free = ~resting & (speeds + margins >= PLATEAU * np.max((speeds - margins)[~resting]))
    settling = -_mean_over(velocities, times, free)[:, 0]
    if _shows(settling, least, columns[free].max()):
        told |= {"settling_speed_um_s": number(settling[0]), "settling_speed_error_um_s": number(_error(settling))}
    return told


def _jackknifed(sums: np.ndarray) -> np.ndarray:
    return sums.sum(axis=0) - np.concatenate([0 * sums[:1], sums])


def _error(values: np.ndarray) -> Any:
    return jackknife_error(values[1:], values[0])


def _shows(velocities: np.ndarray, least: float, columns: Any) -> Any:
    """By Student's t, as a figure may rest on few columns."""
    bound = -stdtrit(columns - 1, BY_CHANCE / 2) * _error(velocities)
    return np.abs(velocities[0]) > np.maximum(bound, least)


def _mean_over(velocities: np.ndarray, times: np.ndarray, layers: np.ndarray) -> np.ndarray:
    return np.einsum("jl,jli->ji", times[:, layers], velocities[:, layers]) / times[:, layers].sum(axis=1)[:, None]
