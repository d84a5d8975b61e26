"""Choose the gain and offset that fill the detector's range, from the frames seen so far.

Nothing is assumed of the knobs' units. The width of the histogram depends on the gain alone, and its logarithm is
near enough linear in the gain's own, or in the gain where that can be 0. Its lower end is linear in the offset
and the width. Both relations start as guesses, and are learned from the frames.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from acqlive_analysis.exposure.advice import ENOUGH_RANGE
from acqlive_analysis.exposure.histogram import TOLERATED, Histogram

AIM = (0.045, 0.91)  # where the histogram's ends should lie, as shares of the range
GAIN_SPAN = 7.0  # a guess at the logarithm of the amplification from the lowest gain to the highest
LONGEST_RISE = math.log(25)
NOISE = 0.05  # a histogram narrower than this may be the electronics' noise alone

Limits = tuple[float, float]


@dataclass(frozen=True)
class Trial:
    gain: float
    offset: float
    histogram: Histogram

    @property
    def clipped(self) -> float:
        return max(self.histogram.saturated, self.histogram.at_floor)

    @property
    def good(self) -> bool:
        return self.clipped < TOLERATED and self.histogram.range_used >= ENOUGH_RANGE

    @property
    def safely_good(self) -> bool:
        """With a margin, so that the noise of the next frame does not undo it."""
        return self.clipped < TOLERATED / 2 and self.histogram.range_used >= ENOUGH_RANGE + 0.03

    @property
    def all_clipped(self) -> bool:
        return self.histogram.saturated + self.histogram.at_floor > 0.98


@dataclass(frozen=True)
class _Spread:
    """Where a trial's histogram would begin, and how wide it would be, were it not clipped."""

    trial: Trial
    low: float
    width: float
    uncertainty: float
    """Roughly, the relative error of the width."""


def _spreads(trials: Sequence[Trial]) -> list[_Spread]:
    """Clipped tails are filled in from the best frame that has them whole; failing that, as a Gaussian's."""
    whole = [trial.histogram for trial in trials if trial.clipped < TOLERATED and trial.histogram.range_used > NOISE]
    pattern = max(whole, key=lambda histogram: histogram.range_used, default=None)
    spreads = []
    for trial in trials:
        seen = trial.histogram
        shares = [TOLERATED, max(seen.at_floor, TOLERATED), 1 - max(seen.saturated, TOLERATED), 1 - TOLERATED]
        marks = np.array([pattern.level(share) for share in shares] if pattern else ndtri(shares), float)
        if trial.clipped <= TOLERATED or marks[2] <= marks[1]:
            marks = ndtri(shares)
        scale = max(seen.range_used, 1 / seen.top) / (marks[2] - marks[1])
        width = scale * (marks[3] - marks[0])
        uncertainty = 0.02 + (NOISE / width) ** 2 + (0.5 if pattern else 5) * trial.clipped**0.5
        spreads.append(_Spread(trial, seen.ends[0] - scale * (marks[1] - marks[0]), width, uncertainty))
    return spreads


def next_setting(trials: Sequence[Trial], gains: Limits, offsets: Limits) -> tuple[float, float]:
    """The gain and offset to try next, within their limits. Equal limits hold the offset still."""
    warp, unwarp = (math.log, math.exp) if gains[0] > 0 else (float, float)
    guess = GAIN_SPAN / (warp(gains[1]) - warp(gains[0]))
    last = trials[-1]
    if last.all_clipped:
        rise, offset = _after_all_clipped(trials, offsets)
        setting = warp(last.gain) + rise / guess
    else:
        spreads = _spreads([trial for trial in trials if not trial.all_clipped])
        base, per_offset, per_width = _lower_end(spreads, offsets)
        width = AIM[1] - AIM[0]
        offset = float(np.clip((AIM[0] - base - per_width * width) / per_offset, *offsets))
        width = float(np.clip((AIM[1] - base - per_offset * offset) / (1 + per_width), 0.1, width))
        rise = min(math.log(width / spreads[-1].width), LONGEST_RISE)
        if all(trial.histogram.saturated > 4 * TOLERATED for trial in trials):
            rise -= 0.7 + 3 * last.histogram.saturated * (1 - last.histogram.saturated)  # to see the whole tail once
        slope = _slope(np.array([warp(spread.trial.gain) for spread in spreads]), spreads, guess)
        setting = float(np.clip(warp(last.gain) + rise / slope, warp(gains[0]), warp(gains[1])))
        saturating = [
            warp(trial.gain) for trial in trials if trial.histogram.saturated > 0.98 and trial.gain > last.gain
        ]
        setting = min([setting, *((warp(last.gain) + 2 * limit) / 3 for limit in saturating)])
        width = spreads[-1].width * math.exp(slope * (setting - warp(last.gain)))
        offset = (AIM[0] - base - per_width * width) / per_offset
        if _stuck(trials, offsets):
            offset = float(np.mean(offsets))
    return float(np.clip(unwarp(setting), *gains)), float(np.clip(offset, *offsets))


def _stuck(trials: Sequence[Trial], offsets: Limits) -> bool:
    """Whether the offset has stayed at a limit against the evidence, or without any. Some act the other way."""
    last = trials[-1]
    if last.offset not in offsets or [trial.offset for trial in trials[-2:]] != [last.offset] * 2:
        return False
    others = [trial for trial in trials if abs(trial.offset - last.offset) > (offsets[1] - offsets[0]) / 3]
    floors = [trial.histogram.at_floor for trial in others if not trial.all_clipped]
    return not floors or min(floors) < last.histogram.at_floor - 0.1


def _after_all_clipped(trials: Sequence[Trial], offsets: Limits) -> tuple[float, float]:
    """A change in the logarithm of the amplification, and an offset, after a frame that is all clipped."""
    last = trials[-1]
    floored = sum(trial.all_clipped and trial.histogram.at_floor > 0.5 for trial in trials)
    if last.histogram.saturated > last.histogram.at_floor:
        return -LONGEST_RISE, float(np.mean(offsets))
    # Most offsets raise the level, but some lower it.
    share = (0.7, 1.0, 0.3, 0.0)[(floored - 1) % 4] if floored else 0.7
    return (LONGEST_RISE / 2 if offsets[0] == offsets[1] else 0), offsets[0] + share * (offsets[1] - offsets[0])


def _slope(settings: np.ndarray, spreads: Sequence[_Spread], guess: float) -> float:
    """Of the logarithm of the width, by the warped gain."""
    widths, weights = np.array([(spread.width, spread.uncertainty**-2) for spread in spreads]).T
    settings -= np.average(settings, weights=weights)
    prior = (0.5 * guess) ** -2
    slope = (weights @ (settings * np.log(widths)) + prior * guess) / (weights @ settings**2 + prior)
    return float(np.clip(slope, guess / 20, 5 * guess))


def _lower_end(spreads: Sequence[_Spread], offsets: Limits) -> tuple[float, float, float]:
    """(a, b, c) in: lower end = a + b x offset + c x width."""
    per_offset = 0.5 / (offsets[1] - offsets[0] or 1)
    rows = [[0, 1 / (2 * per_offset), 0, 0.5], [0, 0, 1 / 0.4, 0.05 / 0.4]]  # the guesses
    centre = spreads[-1].trial.offset
    for spread in spreads:
        uncertainty = (
            0.01 + 0.5 * (spread.trial.histogram.ends[0] - spread.low) + spread.uncertainty * min(spread.width, 3) / 10
        )
        rows.append([value / uncertainty for value in (1, spread.trial.offset - centre, spread.width, spread.low)])
    system = np.array(rows)
    a, b, c = np.linalg.lstsq(system[:, :3], system[:, 3])[0]
    b = math.copysign(max(abs(b), per_offset / 100), b)
    return float(a - b * centre), b, max(float(c), -0.5)
