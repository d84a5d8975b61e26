"""What tracking a session has come to."""

from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import TypeAdapter

from acqlive.errors import FileError
from acqlive.files.stack_key import Channel
from acqlive.files.table_file import read_table
from acqlive.files.time_series import TimeSeries
from acqlive_analysis import Finding
from acqlive_analysis.quality.plain import Values


@dataclass(frozen=True)
class Scatter:
    """How far the spheres of an arrested sample seem to move from one stack to the next, beside their ellipsoids.

    Attributes
    ----------
    measured_um : list of float
        The standard deviation (z, y, x) of one position, from the displacements.
    claimed_um : list of float
        The same from the ellipsoids.
    ratio : float
        The first over the second, as a root mean square over the axes. It is 1 if only noise moves the spheres.
    inside_68 : float
        The share of the displacements that lie within their 68.3 % ellipsoids.
    displacements : int
        How many were compared.
    """

    measured_um: Values
    claimed_um: Values
    ratio: float
    inside_68: float
    displacements: int


@dataclass(frozen=True)
class Tracks:
    """The spheres of a session, followed from stack to stack. Lengths are µm, and triples (z, y, x).

    The lists from `lag_s` to `non_gaussian` have a value for each lag, from the shortest. They are empty if no two
    stacks could be linked. With several series they are the mean over those that have the channel and the interval of
    the first; `series` has each by itself.

    Attributes
    ----------
    lag_s : list of float or None
        In seconds. None if the files have no times, and no interval was given.
    lag_stacks : list of int
        The same in intervals.
    msd_um2 : list of float
        The mean squared displacement in three dimensions, with the drift and the noise floor taken off. On an
        arrested sample it scatters about 0.
    msd_error_um2 : list of float
        Its standard error.
    raw_msd_um2 : list of float
        The same with the noise floor left in.
    msd_by_axis_um2 : dict
        For "z", "y" and "x": that axis's part of `msd_um2`.
    non_gaussian : list of float
        α₂ = 3⟨r⁴⟩ / 5⟨r²⟩² − 1, with the noise taken off. None at a lag where the noise exceeds the motion.
    noise_floor_um2 : float or None
        What the ellipsoids at both ends add to the mean squared displacement, at the shortest lag. None if the
        method gives no ellipsoids.
    diffusion_um2_s : float or None
        A sixth of the first slope of `msd_um2`, if that grows in proportion to the lag.
    scatter : Scatter or None
        The test of the ellipsoids, if the sample is arrested.
    stacks : list of int
        The indices of the stacks that were used, series after series, in the order of time.
    times_s : list of float or None
        When each was taken.
    drift_um : list of list of float
        How far the sample has gone as a whole by each, since the first of its series. It stands still across a
        break in the tracks.
    search_range_um : float or None
        The median of the ranges within which spheres were linked.
    links : int
        How many spheres were linked to one in the next stack, of those that should have been found there.
    lost : int
        How many of those were not.
    suggested_interval_s : float or None
        If the stacks are too far apart to link, the longest interval that is likely to do.
    findings : tuple of Finding
        What is wrong, each with an action. Their kinds are "too_far", "too_few", "broken", "lost", "no_times",
        "no_ellipsoids", "left_out", "doubtful_stacks" and "several_series".
    particles : dict
        For each stack's index, the particle's number in each row of its table.
    table_path : Path or None
        The file that `table` reads, once it has been written.
    series : tuple of Tracks
        Those of each series by itself. Their own `series` is empty.
    position, channel
        Of one of those: as in a `StackResult`.
    """

    lag_s: Values | None = None
    lag_stacks: list[int] = field(default_factory=list)
    msd_um2: Values = field(default_factory=list)
    msd_error_um2: Values = field(default_factory=list)
    raw_msd_um2: Values = field(default_factory=list)
    msd_by_axis_um2: dict[str, Values] = field(default_factory=dict)
    non_gaussian: Values = field(default_factory=list)
    noise_floor_um2: float | None = None
    diffusion_um2_s: float | None = None
    scatter: Scatter | None = None
    stacks: list[int] = field(default_factory=list)
    times_s: Values | None = None
    drift_um: list[Values] = field(default_factory=list)
    search_range_um: float | None = None
    links: int = 0
    lost: int = 0
    suggested_interval_s: float | None = None
    findings: tuple[Finding, ...] = ()
    particles: dict[int, np.ndarray] = field(default_factory=dict, repr=False, compare=False)
    table_path: Path | None = None
    series: tuple["Tracks", ...] = field(default=(), repr=False)
    position: int | None = None
    channel: Channel = None

    @property
    def table(self) -> pd.DataFrame:
        """All stacks' particles, as `acqlive.locate` gives them, with `particle`, `drift_x`, `drift_y` and `drift_z`.

        The coordinates are as they were found: subtract the drift from them yourself.
        """
        if not self.table_path:
            raise FileError("These tracks have not been written to a file.")
        table = read_table(self.table_path).astype({"particle": int})
        return table if self.position is None else table[table["frame"].isin(self.stacks)]

    def record(self) -> dict[str, Any]:
        """What `acqlive track --json` prints.

        Returns
        -------
        dict
            Plain values: every attribute but `particles`.
        """
        values = {each.name: getattr(self, each.name) for each in fields(self) if each.name != "particles"}
        values["scatter"] = asdict(self.scatter) if self.scatter else None
        values["findings"] = [asdict(finding) for finding in self.findings]
        values["table_path"] = str(self.table_path) if self.table_path else None
        return values | {"series": [each.record() for each in self.series]}


def of_series(tracks: Tracks, series: TimeSeries | None) -> Tracks:
    """Those of one series alone. They are empty if none of its stacks was used."""
    indices = {stack.index for stack in series.stacks} if series else set()
    return next((each for each in tracks.series if indices.intersection(each.stacks)), Tracks())


def from_record(record: dict[str, Any], particles: dict[int, np.ndarray]) -> Tracks:
    parts: dict[str, Any] = {
        "scatter": record["scatter"] and Scatter(**record["scatter"]),
        "findings": TypeAdapter(tuple[Finding, ...]).validate_python(record["findings"]),
        "series": tuple(from_record(each, particles) for each in record["series"]),
    }
    return Tracks(**record | parts, particles={index: particles[index] for index in record["stacks"]})
