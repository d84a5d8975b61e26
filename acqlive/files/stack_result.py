"""What the analysis of one stack has come to."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from acqlive.errors import StoppedError, describe
from acqlive.files.stack_key import Channel, StackKey
from acqlive.files.stage_position import StagePosition
from acqlive.files.table_file import read_table
from acqlive.remedies import Text
from acqlive_analysis import AnalysisError, Finding, Located, Quality
from acqlive_analysis.quality import instrument_findings
from acqlive_analysis.quality.verdict import in_one_line


@dataclass(frozen=True)
class StackResult:
    """The analysis of one stack. If it failed, `error` says why, and there is no table.

    Attributes
    ----------
    index : int
        The stack's number, from 0.
    stack_path : Path
        The file that holds its voxels.
    table_path : Path or None
        Its particle table, as CSV. `table` reads it.
    error : str or None
        Why there is no table, in words.
    particles : int or None
        How many were found.
    error_xy_um : float or None
        The median over the particles of the standard deviation along x or y, in µm.
    error_z_um : float or None
        The same along z.
    analysis_s : float or None
        How many seconds the analysis took.
    volume_fraction : float or None
        Of the hard spheres, from 0 to 1.
    time_s : float or None
        Seconds from the session's start to the middle of the stack, if the file or its name has times.
    model_path : Path or None
        The joint fit's stored model of the image.
    quality : Quality or None
        The paper's tests of accuracy.
    findings : tuple of Finding
        What is wrong with the stack, each with an action. A good one has none.
    exception : Exception or None
        What was raised, if the analysis failed. A result that is read back from disk has only `error`.
    started_from : int or None
        The stack whose fit this one started from. None if it started from nothing.
    pace_s : float or None
        How many seconds each stack has lately taken, with all workers together. It is not stored.
    position, time_point : int
        From 0. The stacks of one position and one channel form a series.
    channel : str, int or None
        The channel's name. If its file has several and names none, its number; otherwise None.
    scan_s : float or None
        Seconds from its first plane to its last, if the file has times.
    stage : StagePosition or None
        Where the stages were, if acqlive took the stack.
    """

    index: int
    stack_path: Path
    table_path: Path | None = None
    error: str | None = None
    particles: int | None = None
    error_xy_um: float | None = None
    error_z_um: float | None = None
    analysis_s: float | None = None
    volume_fraction: float | None = None
    time_s: float | None = None
    model_path: Path | None = None
    quality: Quality | None = field(default=None, repr=False)
    findings: tuple[Finding, ...] = ()
    exception: Exception | None = field(default=None, repr=False, compare=False)
    started_from: int | None = None
    pace_s: float | None = field(default=None, repr=False, compare=False)
    position: int = 0
    channel: Channel = None
    time_point: int = 0
    scan_s: float | None = None
    stage: StagePosition | None = None

    @property
    def key(self) -> StackKey:
        """Its position, channel and time point together."""
        return StackKey(self.position, self.channel, self.time_point)

    @property
    def stopped(self) -> bool:
        """Whether the user gave up on its analysis, which is then no fault."""
        return isinstance(self.exception, StoppedError)

    @property
    def verdict(self) -> str | None:
        """The findings in one line, or "No fault found."; None if the stack was not judged."""
        return in_one_line(self.findings) if self.quality else None

    @property
    def notes(self) -> list[str]:
        """What was measured of the microscope and corrected, such as drift. None of it is a fault."""
        return instrument_findings.notes(self.quality) if self.quality else []

    @property
    def table(self) -> pd.DataFrame:
        """The particle table, read from disk each time, so that a long run does not fill the memory."""
        if self.table_path is None:
            raise AnalysisError(Text(f"Stack {self.index} has no table. ", self.error))
        return read_table(self.table_path)


def failure(index: int, stack_path: Path, key: StackKey, error: Exception) -> StackResult:
    """The result of a stack that has no table. The traceback is dropped, as it may hold the stack's voxels."""
    return StackResult(index, stack_path, error=describe(error), exception=error.with_traceback(None), **vars(key))


@dataclass(frozen=True)
class Unsaved:
    """A result on its way to the disk, with the contents of the files that it does not point to yet."""

    result: StackResult
    csv: bytes | None = None
    model: bytes | None = None
    """The joint fit's `ImageModel`, unless the stack was split."""
    timings: dict[str, float] = field(default_factory=dict)
    """Unix times, by what happened then."""
    starts: dict[tuple[int, ...], Any] = field(default_factory=dict)
    """What the next stack of its series can start from. Neither this nor what follows is stored."""
    table: pd.DataFrame | None = None
    located: Located | None = None
    """Only if the task asked for it."""
