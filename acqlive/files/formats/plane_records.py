"""From what a file records of each plane to the times and the z step of each stage position."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from acqlive.files.formats.series import Series

Record = tuple[Mapping[str, int], float | None, float | None]
"""A plane's indices, its time in s, and its z position. It holds for all planes along an axis that it does not name."""
STEP_TOLERANCE = 0.05  # of the stated z step: a stage's readings differ from it by less
DEFAULT_STEP_UM = 1.0  # what some programs state if they do not know the step


class PlaneTimes(Mapping[tuple[int, int, int], float]):
    """An array with NaN for what is unknown. It goes to a worker with each stack, for which a dict is too slow."""

    def __init__(self, times_s: np.ndarray) -> None:
        self._times_s = times_s

    def __getitem__(self, plane: tuple[int, int, int]) -> float:
        with suppress(IndexError):
            if not np.isnan(time_s := self._times_s[plane]):
                return float(time_s)
        raise KeyError(plane)

    def __iter__(self) -> Iterator[tuple[int, int, int]]:
        return ((t, c, z) for t, c, z in np.argwhere(~np.isnan(self._times_s)).tolist())

    def __len__(self) -> int:
        return int(np.count_nonzero(~np.isnan(self._times_s)))


def with_records(series: Series, records: Iterable[Record], in_um: bool = True) -> Series:
    """A later record replaces an earlier one. Without `in_um`, the unit of the z positions is unknown."""
    sizes = dict(series.sizes)
    axes = [*series.places, "T", "C" if "C" in sizes else "S", series.z_axis]
    times, heights = np.full((2, *(sizes.get(axis, 1) for axis in axes)), np.nan)
    for where, *values in records:
        at = tuple(where.get(axis, slice(None)) for axis in axes)
        for table, value in zip((times, heights), values, strict=True):
            if value is not None:
                with suppress(IndexError):  # a cropped file may keep the records of planes that it no longer has
                    table[at] = value
    positions = {}
    for place in np.ndindex(*series.places.values()):
        stated, *pitches = series.metadata.voxel_um
        step, remark = _z_step(stated, heights[place], in_um)
        metadata = replace(series.metadata, voxel_um=(step, *pitches), plane_times_s=PlaneTimes(times[place]))
        positions[place] = replace(series, metadata=metadata, how_read=f"{series.how_read} {remark}".strip())
    return replace(series, positions=positions) if series.places else positions[()]


def _z_step(stated: float | None, heights: np.ndarray, in_um: bool) -> tuple[float | None, str]:
    """The step in µm, and what to say of it. The first stack that has all its z positions counts."""
    stacks = heights[~np.isnan(heights).any(axis=-1)]
    if not (len(stacks) and np.ptp(stack := stacks[0])):  # the recorded drive need not be the one that scans
        return stated, ""
    even = even_step(stack) if in_um else None
    if stated is None:
        return even, ""
    mean = np.ptp(stack) / (len(stack) - 1)
    off_line = np.abs(stack - np.linspace(stack[0], stack[-1], len(stack))).max() > mean / 2
    ratio = mean / stated if in_um else mean / stated / 1000.0 ** round(np.log10(mean / stated) / 3)  # nm, mm or m
    if abs(ratio - 1) <= STEP_TOLERANCE and not off_line:
        return stated, ""
    found = "unevenly spaced" if off_line else f"{ratio * stated:.4g} µm apart"
    step = even if stated == DEFAULT_STEP_UM else None
    outcome = "The positions are used." if step else "So the z step is unknown."
    return (
        step,
        f"The file states a z step of {stated:.4g} µm, but the recorded positions of its planes are {found}. {outcome}",
    )


def planned_by_pymmcore(summary: Mapping[str, Any]) -> list[Record]:
    """For a list of z positions, pymmcore-plus states a step of 1 µm; and a triggered scan records no positions."""
    plan = summary.get("mda_sequence", {}).get("z_plan") or {}
    return [({"Z": plane}, None, z) for plane, z in enumerate(plan.get("absolute") or plan.get("relative") or ())]


def times_of_stacks(series: Series, times_s: Sequence[float]) -> Series:
    """With a time for each time point, which all its planes share."""
    if len(times_s) != dict(series.sizes).get("T", 1) or not (np.diff(times_s) > 0).all():
        return series
    interval_s = float(np.median(np.diff(times_s))) if len(times_s) > 1 else series.metadata.interval_s
    series = replace(series, metadata=replace(series.metadata, interval_s=interval_s))
    return with_records(series, (({"T": number}, time_s - times_s[0], None) for number, time_s in enumerate(times_s)))


def even_step(positions: Sequence[float] | np.ndarray) -> float | None:
    """The size of the step between positions, if it is even to a fifth."""
    steps = np.diff(positions)
    return abs(float(steps.mean())) if len(steps) and np.ptp(steps) < 0.2 * abs(steps.mean()) else None
