"""When the time points of a run are due: evenly, logarithmically, or at listed times."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from numbers import Integral

import numpy as np
from scipy.optimize import brentq

from acqlive.files.formats.units import seconds
from acqlive_analysis.quality.plain import duration
from acqlive_devices import MicroscopeError

MOST_UNEVEN = 10_000  # time points: each is a phase of its own in the saved plan


@dataclass(frozen=True)
class Schedule:
    """Time points count from 0."""

    phases: tuple[tuple[float, int], ...] = ()
    """Each is an interval in seconds, and how often it follows."""
    delay_s: float = 0.0
    """From the start to the first time point."""

    @classmethod
    def even(cls, time_points: int, interval_s: float) -> "Schedule":
        return cls(((interval_s, time_points - 1),) if time_points > 1 else ())

    @classmethod
    def logarithmic(cls, time_points: int, first_s: float, until_s: float) -> "Schedule":
        """Each interval is longer than the one before by one factor. So the times, plus a constant, are even in log."""
        if not (isinstance(time_points, Integral) and 3 <= time_points <= MOST_UNEVEN):
            raise MicroscopeError(f"A logarithmic schedule needs 3 to {MOST_UNEVEN} time points, not {time_points}.")
        if not 0 < first_s < math.inf:
            raise MicroscopeError("A logarithmic schedule needs a first interval of more than 0 s.")
        intervals = time_points - 1
        if not intervals * first_s < until_s < math.inf:
            raise MicroscopeError(
                f"{time_points} time points that are {first_s:g} s apart already take {intervals * first_s:g} s, so "
                f"the intervals cannot grow. Give a last time that is later than that, not {until_s:g} s."
            )
        powers = np.arange(intervals)
        largest = (until_s / first_s) ** (1 / (intervals - 1))  # the last interval alone would then be the whole
        factor = brentq(lambda factor: first_s * np.sum(factor**powers) - until_s, 1, largest)
        return cls.listed(np.cumsum([0, *first_s * factor**powers]).round(6).tolist())

    @classmethod
    def listed(cls, times_s: Sequence[float]) -> "Schedule":
        """The times count from the start of the run."""
        times = np.array(times_s, float)
        if not (times.ndim == 1 and 1 <= len(times) <= MOST_UNEVEN):
            raise MicroscopeError(f"A list of times needs 1 to {MOST_UNEVEN} times.")
        if not (np.isfinite(times).all() and times[0] >= 0 and (np.diff(times) > 0).all()):
            raise MicroscopeError(
                "The times are counted from the start of the run. Each time must be 0 or more, and later than the one "
                "before."
            )
        intervals = np.diff(times).round(6).tolist()
        return cls(tuple((interval_s, len(list(same))) for interval_s, same in groupby(intervals)), float(times[0]))

    @property
    def time_points(self) -> int:
        return 1 + sum(count for _, count in self.phases)

    @property
    def is_even(self) -> bool:
        """After an overrun, an even schedule keeps its interval. Any other keeps its times."""
        return len({interval_s for interval_s, _ in self.phases}) <= 1

    @property
    def last_s(self) -> float:
        return self.delay_s + sum(interval_s * count for interval_s, count in self.phases)

    def intervals_s(self) -> Iterator[float]:
        return (interval_s for interval_s, count in self.phases for _ in range(count))

    def interval_after_s(self, time_point: int) -> float:
        """0 after the last."""
        for interval_s, count in self.phases:
            if time_point < count:
                return interval_s
            time_point -= count
        return 0.0

    def describe(self) -> str:
        """Such as "every 30 s"; empty for a single time point at once."""
        intervals = [interval_s for interval_s, _ in self.phases]
        words = [f"from {duration(self.delay_s)} after the start"] if self.delay_s else []
        if not self.is_even:
            words.append(f"{duration(min(intervals))} to {duration(max(intervals))} apart")
        elif intervals:
            words.append(f"every {duration(intervals[0])}" if intervals[0] else "one after the other")
        return ", ".join(words)


def read_times(text: str) -> list[float]:
    """Seconds, from such as "0, 30, 2 min, 1.5 h". If there are semicolons, a comma is a decimal point."""
    typed = text.replace(",", ".") if ";" in text else text
    if ";" not in text and re.search(r"\d,\d", text) and re.search(r",\s|\s\d", text):
        raise MicroscopeError(f"In “{text}”, a comma may be a decimal point. Separate the times with semicolons.")
    times = []
    for word in re.split(r"\s*[,;]\s*|\s+(?=[\d.])", typed.strip().rstrip(",;")):
        parts = re.fullmatch(r"([\d.]+(?:[eE][-+]?\d+)?)\s*(\D*)", word)
        if not parts or (time_s := seconds(parts[1], parts[2] or "s")) is None:
            raise MicroscopeError(f"“{word}” is not a time. Give a list such as “0, 30 s, 2 min, 1.5 h”.")
        times.append(time_s)
    return times
