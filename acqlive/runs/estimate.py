"""What an experiment will cost in time and disk space."""

import os
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import psutil

from acqlive.errors import FileError
from acqlive.runs.plans.experiment import Experiment, Visit
from acqlive_analysis.blocks import check_size
from acqlive_analysis.quality.plain import duration
from acqlive_devices import MicroscopeError, StageSetup

WITH_RESULTS = 1.15  # a dense sample's table and model add about this much to a 16-bit stack


@dataclass(frozen=True)
class Estimate:
    """What a run will cost. Times are lower bounds: they leave out the stages' moves, the presets and the saving.

    Attributes
    ----------
    planes : int
        Of the largest stack.
    stacks : int
        In all.
    stack_s, round_s, total_s : float
        Seconds for the slowest stack, for all the stacks of one time point, and for the run.
    stack_bytes, total_bytes : int
        Of the largest stack, and of all.
    interval_s : float or None
        The shortest interval above 0; None if there is none.
    """

    planes: int
    stacks: int
    stack_s: float
    round_s: float
    total_s: float
    stack_bytes: int
    total_bytes: int
    interval_s: float | None

    @property
    def overrun(self) -> str | None:
        """A warning if a round does not fit its interval."""
        if not self.interval_s or self.round_s <= self.interval_s:
            return None
        what = "A stack" if self.round_s == self.stack_s else "A round of all positions and channels"
        return (
            f"{what} takes at least {duration(self.round_s)}, which is longer than the interval of "
            f"{duration(self.interval_s)}. So each time point starts as soon as the previous one ends."
        )


def estimate_of(
    experiment: Experiment, plane_s: Callable[[Visit], float], frame_bytes: Callable[[Visit], int]
) -> Estimate:
    visits = experiment.visits

    def stack_s(visit: Visit) -> float:
        return visit.planes * plane_s(visit)

    return Estimate(
        planes=max(visit.planes for visit in visits),
        stacks=experiment.stacks,
        stack_s=max(map(stack_s, visits)),
        round_s=max(sum(map(stack_s, visits)) for visits in experiment.rounds),
        total_s=experiment.duration_s(stack_s),
        stack_bytes=max(visit.planes * frame_bytes(visit) for visit in visits),
        total_bytes=sum(visit.planes * frame_bytes(visit) * experiment.stacks_of(visit) for visit in visits),
        interval_s=min((interval_s for interval_s, _ in experiment.schedule.phases if interval_s), default=None),
    )


def plane_time_s(visit: Visit, frame_s: float, setup: StageSetup, can_sequence: bool) -> float:
    stepped = visit.scan.ramp or not (can_sequence and setup.wants_sequence)
    return frame_s + (setup.settle_s if stepped else 0)


def nearest_existing(folder: Path) -> Path:
    """The folder itself, or the one that it would be made in."""
    return next((each for each in (folder, *folder.parents) if each.exists()), folder)


def free_bytes(folder: Path) -> int:
    return shutil.disk_usage(nearest_existing(folder)).free


def stacks_that_fit(free: int, stack_bytes: float) -> int:
    """With their tables and models, and the journal of the one in progress."""
    return max(int((free - stack_bytes) / (WITH_RESULTS * stack_bytes + 30_000)), 0)


def check_room(folder: Path, estimate: Estimate, frame_shape: tuple[int, int]) -> None:
    """Refuse a run that the memory or the disk cannot hold."""
    existing = nearest_existing(folder)
    check_size((estimate.planes, *frame_shape))
    if 2 * estimate.stack_bytes > (memory := psutil.virtual_memory().total):
        raise MicroscopeError(
            f"Two stacks of {estimate.stack_bytes / 1e9:.1f} GB do not fit into this computer's {memory / 1e9:.0f} GB "
            "of memory. Take fewer planes, or a smaller field."
        )
    if not os.access(existing, os.W_OK):
        raise FileError(f"{existing} is read-only. Choose another folder.")
    each_bytes = estimate.total_bytes / estimate.stacks
    if (fit := stacks_that_fit(free_bytes(existing), each_bytes)) < estimate.stacks:
        raise FileError(
            f"{existing} has room for {fit} of the {estimate.stacks} stacks, of {each_bytes / 1e6:.0f} MB each. "
            "Take fewer, or choose another disk."
        )
