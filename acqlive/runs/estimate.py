"""What a plan will cost in time and disk space."""

import os
import shutil
from dataclasses import dataclass
from pathlib import Path

import psutil

from acqlive.errors import FileError
from acqlive_analysis.blocks import check_size
from acqlive_devices import MicroscopeError, ScanPlan

WITH_RESULTS = 1.15  # a dense sample's table and model add about this much to a 16-bit stack


@dataclass(frozen=True)
class Estimate:
    """Times are lower bounds: they leave out the stage's steps and the saving."""

    planes: int
    stack_s: float
    total_s: float
    stack_bytes: int
    total_bytes: int
    overruns: bool
    """A stack takes longer than the interval."""

    @classmethod
    def of(cls, plan: ScanPlan, frame_s: float, frame_bytes: int) -> "Estimate":
        planes = len(plan.positions_um)
        stack_s = planes * frame_s
        stack_bytes = planes * frame_bytes
        total_s = (plan.stacks - 1) * max(plan.interval_s, stack_s) + stack_s
        overruns = plan.stacks > 1 and 0 < plan.interval_s < stack_s
        return cls(planes, stack_s, total_s, stack_bytes, plan.stacks * stack_bytes, overruns)


def nearest_existing(folder: Path) -> Path:
    """The folder itself, or the one that it would be made in."""
    return next((each for each in (folder, *folder.parents) if each.exists()), folder)


def free_bytes(folder: Path) -> int:
    return shutil.disk_usage(nearest_existing(folder)).free


def stacks_that_fit(free: int, stack_bytes: int) -> int:
    """With their tables and models, and the journal of the one in progress."""
    return max(int((free - stack_bytes) / (WITH_RESULTS * stack_bytes + 30_000)), 0)


def check_room(folder: Path, plan: ScanPlan, frame_shape: tuple[int, int], stack_bytes: int) -> None:
    """Refuse a run that the memory or the disk cannot hold."""
    existing = nearest_existing(folder)
    check_size((len(plan.positions_um), *frame_shape))
    if 2 * stack_bytes > (memory := psutil.virtual_memory().total):
        raise MicroscopeError(
            f"Two stacks of {stack_bytes / 1e9:.1f} GB do not fit this computer's {memory / 1e9:.0f} GB "
            "of memory. Take fewer planes, or a smaller field."
        )
    if not os.access(existing, os.W_OK):
        raise FileError(f"{existing} is read-only. Choose another folder.")
    if (fit := stacks_that_fit(free_bytes(existing), stack_bytes)) < plan.stacks:
        raise FileError(
            f"{existing} has room for {fit} of the {plan.stacks} stacks, of {stack_bytes / 1e6:.0f} MB each. "
            "Take fewer, or choose another disk."
        )
