"""What a session tells the terminal, a window or a script. Stacks are counted from 0."""

import math
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from acqlive.files.table_file import read_table
from acqlive_analysis import AnalysisError
from acqlive_analysis.quality.assessment import Quality
from acqlive_analysis.quality.verdict import Finding, in_one_line


@dataclass(frozen=True)
class PlaneTaken:
    index: int
    taken: int
    planned: int
    position_um: float = math.nan
    """Of the focus stage."""
    mean: float = math.nan
    """The plane's mean grey level, as a share of the detector's range."""
    brightest: float = math.nan
    """Likewise, the level that all but 0.05 % of its pixels stay below."""
    saturated: float = math.nan
    """The share of its pixels."""


@dataclass(frozen=True)
class StackSaved:
    """A stack is safe on disk. One that lacks planes is marked so, in its name too, and is not analysed."""

    index: int
    path: Path
    planes: int
    planned: int

    @property
    def complete(self) -> bool:
        return self.planes == self.planned


@dataclass(frozen=True)
class StackResult:
    """The analysis of one stack. If it failed, `error` says why and there is no table."""

    index: int
    stack_path: Path
    table_path: Path | None = None
    error: str | None = None
    particles: int | None = None
    error_xy_um: float | None = None
    """The median over particles of the standard deviation along x or y."""
    error_z_um: float | None = None
    analysis_s: float | None = None
    volume_fraction: float | None = None
    time_s: float | None = None
    """From the session's start to the middle of the stack, if the file has times."""
    model_path: Path | None = None
    quality: Quality | None = field(default=None, repr=False)
    findings: tuple[Finding, ...] = ()
    """What is wrong with the stack, each with an action. A good one has none."""

    @property
    def verdict(self) -> str | None:
        return in_one_line(self.findings) if self.quality else None

    @property
    def table(self) -> pd.DataFrame:
        """The particle table, read from disk each time, so that a long run does not fill the memory."""
        if self.table_path is None:
            raise AnalysisError(f"Stack {self.index} has no table. {self.error}")
        return read_table(self.table_path)


@dataclass(frozen=True)
class Notice:
    """Something that the user should know, but that does not stop the run."""

    text: str


Event = PlaneTaken | StackSaved | StackResult | Notice
