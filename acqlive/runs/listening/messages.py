"""What the listener sends to the recorder. Times are seconds from the start of the session."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from acqlive.files.by_channel import ByChannel
from acqlive.files.voxel_scale import VoxelScale

XY = tuple[float, float]


@dataclass(frozen=True)
class Request:
    """It comes first."""

    out: Path
    started: float
    """As a Unix time."""
    analysis: ByChannel
    analyses_others: bool
    """Whether a channel that has no settings of its own is analysed."""
    scheduler: str | None
    note: str


@dataclass(frozen=True)
class RunStarted:
    scale: VoxelScale | None
    """None if no pitch is known."""
    camera: str
    pixel_size_um: float
    """The core's own at that moment; 0 if it has none."""
    bit_depth: int
    direction: int
    """+1 if a larger position of the focus stage is deeper, else -1."""
    xy_um: XY | None
    record: dict[str, Any]
    """Parts of `session.json`."""
    plan: bytes | None


@dataclass(frozen=True)
class Frame:
    pixels: np.ndarray
    index: dict[str, int]
    """As useq counts, by the axes' letters."""
    channel: str | None
    z_um: float | None
    xy_um: XY | None
    """As the event has asked."""
    planes_um: tuple[float, ...] | None
    """Its z plan, without any offset. None if that is not known, as for a list of events."""
    time_s: float
    camera: str
    pixel_size_um: float
    burst: tuple[int, int] | None
    """Of a hardware sequence: its number, and how many frames it is to have."""


@dataclass(frozen=True)
class Skipped:
    """Frames were left out here, as too many were waiting."""

    text: str


@dataclass(frozen=True)
class RunEnded:
    is_whole: bool
    """False if it was cancelled, or has failed, or is no longer listened to."""
