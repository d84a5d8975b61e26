"""What tracking a session has come to."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import TypeAdapter

from acqlive.errors import FileError
from acqlive.files.stack_key import Channel
from acqlive.files.table_file import read_table
from acqlive.files.time_series import TimeSeries
from acqlive_analysis import Finding, Region
from acqlive_analysis.quality.plain import Values

_APART = ("particles", "series", "_table")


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
class Flow:
    """The spheres' mean velocity in each layer of the stack, over the whole series. It includes any drift.

    Attributes
    ----------
    depth_um : list of float
        The mean z of each layer's spheres.
    velocity_um_s, velocity_error_um_s : dict
        For "z", "y" and "x": that part of each layer's velocity, and its standard error.
    gradient_per_s, gradient_error_per_s : list of list of float or None
        `[i][j]` is how the velocity along axis i grows along axis j, both as (z, y, x). So `[2][1]` is a shear across
        the field. None if no flow shows.
    resting_depths_um : list of float
        The layers whose spheres are stuck, or lie in a sediment. The gradient leaves them out.
    """

    depth_um: Values
    velocity_um_s: dict[str, Values]
    velocity_error_um_s: dict[str, Values]
    gradient_per_s: list[Values] | None
    gradient_error_per_s: list[Values] | None
    resting_depths_um: Values


@dataclass(frozen=True)
class Populations:
    """Some spheres are stuck or arrested, and the rest move.

    Attributes
    ----------
    arrested_share, arrested_share_error : float
        From 0 to 1, and its standard error.
    arrested_msd_um2 : list of float
        At each lag, without the noise floor.
    mobile_msd_um2, mobile_msd_error_um2 : list of float
        That of the rest, corrected for the blur too; and its standard error.
    """

    arrested_share: float
    arrested_share_error: float
    arrested_msd_um2: Values
    mobile_msd_um2: Values
    mobile_msd_error_um2: Values


@dataclass(frozen=True)
class Scattering:
    """The self-intermediate scattering function F_s(q, t) = ⟨sin(q r) / (q r)⟩, corrected for noise and blur.

    Attributes
    ----------
    q_per_um : float
        The wave number.
    values, errors : list of float
        At each lag, with their standard errors.
    relaxation_time_s, relaxation_time_error_s : float or None
        The lag at which it falls to 1 / e. None if that is before the first lag or after the last.
    """

    q_per_um: float
    values: Values
    errors: Values
    relaxation_time_s: float | None
    relaxation_time_error_s: float | None


@dataclass(frozen=True)
class VanHove:
    """The distribution of the displacements along one lateral axis, at one lag. Those along x and y are pooled.

    Attributes
    ----------
    displacement_um : list of float
        The middles of the bins. Only the positive half is given, and the density over both halves adds up to 1.
    density_per_um, density_error_per_um : list of float
        With the noise taken out, and its standard error.
    raw_density_per_um : list of float
        As it was measured.
    """

    displacement_um: Values
    density_per_um: Values
    density_error_per_um: Values
    raw_density_per_um: Values


@dataclass(frozen=True)
class AtWaitingTime:
    """The mean squared displacement from the stacks of one part of a series.

    Attributes
    ----------
    waiting_time_s : list of float
        When the first and the last of those displacements start, counted from the series' first stack.
    lag_s, msd_um2, msd_error_um2 : list of float
        Its own lags; the MSD at each, corrected for noise and blur; and its standard error.
    """

    waiting_time_s: Values
    lag_s: Values
    msd_um2: Values
    msd_error_um2: Values


@dataclass(frozen=True)
class Tracks:
    """The spheres of a session, followed from stack to stack. Lengths are µm, and triples (z, y, x).

    The lists from `lag_s` to `van_hove` have a value for each lag, from the shortest. They are empty if no two
    stacks could be linked. With several series they are the mean over those that have the channel and the interval of
    the first; `series` has each by itself.

    Attributes
    ----------
    lag_s : list of float or None
        In seconds. Each is the mean of times that differ by under 10 %. None if the files have no times, and no
        interval was given.
    lag_stacks : list of int
        The same in usual intervals, rounded.
    msd_um2 : list of float
        The mean squared displacement in three dimensions, with the drift, the flow and the noise floor taken off. On
        an arrested sample it scatters about 0. It is that of the positions as they were found, each a mean over a scan.
    unblurred_msd_um2 : list of float
        The same with `blur_um2` added, which makes it that of instant positions. The charts show this one.
    msd_error_um2 : list of float
        Its standard error.
    msd_upper_bound_um2 : list of float
        Where the MSD is below its noise floor, or under two errors: what it is less than. None at the other lags.
    raw_msd_um2 : list of float
        `msd_um2` with the noise floor left in.
    msd_by_axis_um2 : dict
        For "z", "y" and "x": that axis's part of `msd_um2`.
    non_gaussian, non_gaussian_error : list of float
        α₂ = 3⟨r⁴⟩ / 5⟨r²⟩² − 1, with the noise taken off. None at a lag where the noise exceeds the motion.
    van_hove : tuple of VanHove
        The distribution of the displacements. None likewise.
    scattering : tuple of Scattering
        The self-intermediate scattering function and its relaxation time, for each wave number.
    by_waiting_time : tuple of AtWaitingTime
        For a sample that ages. Each part of the series is twice as long as the one before.
    populations : Populations or None
        If some spheres are arrested and the others are not.
    noise_floor_um2 : float or None
        What the ellipsoids at both ends add to the mean squared displacement, at the shortest lag. None if the
        method gives no ellipsoids.
    blur_um2 : float or None
        What the motion during a sphere's scan takes from it. It is 0 if the planes have no times.
    diffusion_um2_s, diffusion_error_um2_s : float or None
        A sixth of the first slope of the MSD, if that grows in proportion to the lag. With two populations it is that
        of the mobile spheres. In a monolayer it is that in the plane: a quarter of the slope along x and y.
    monolayer : bool
        Whether the spheres lie in one layer.
    flow : Flow or None
        The velocity against depth. None if the stacks have no times, or too few spheres.
    shear_rate_per_s, shear_rate_error_per_s : list of float or None
        (y, x): how the flow grows with depth, as one straight line. None if no flow shows.
    settling_speed_um_s, settling_speed_error_um_s : float or None
        Towards smaller z, of the layers that move fastest along z. It is measured against the resting layers of `flow`.
        If there are none, a drift of the focus reads the same. None if no such motion shows.
    keep_flow : bool
        Whether the flow was left in the displacements.
    region : Region
        Where the spheres started whose motion is given. The links and the drift are those of the whole stack.
    scatter : Scatter or None
        The test of the ellipsoids, if the sample is arrested.
    stacks : list of int
        The indices of the stacks that were used, series after series, in the order of time.
    times_s : list of float or None
        When each was taken.
    drift_um : list of list of float
        How far the sample has gone as a whole by each, since the first of its series. That includes `stage_um`. Across
        a break in the tracks, the sample is taken to have stood still in the image.
    stage_um : list of list of float
        How far the stages have followed it by each, to hold it in view. It is along the axes of the stack.
    search_range_um : float or None
        The longest step that could be linked, beside the common motion; as a median over the stacks.
    links : int
        How many spheres were linked to one in the next stack, of those that should have been found there.
    lost : int
        How many of those were not.
    wrong_links : float
        How many of the links are likely to be wrong, by their ambiguity and by the spheres' radii.
    suggested_interval_s : float or None
        If the stacks are too far apart to link, the longest interval that is likely to do.
    findings : tuple of Finding
        What is wrong, each with an action. Their kinds are "too_far", "too_few", "broken", "lost", "unsure_links",
        "lattice", "two_stacks", "directed", "ageing", "no_times", "no_ellipsoids", "left_out", "doubtful_stacks",
        "empty_region" and "several_series".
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
    particles: Mapping[int, np.ndarray] = field(default_factory=dict, repr=False, compare=False)
    table_path: Path | None = None
    series: tuple["Tracks", ...] = field(default=(), repr=False)
    position: int | None = None
    channel: Channel = None
    unblurred_msd_um2: Values = field(default_factory=list)
    msd_upper_bound_um2: Values = field(default_factory=list)
    non_gaussian_error: Values = field(default_factory=list)
    van_hove: tuple[VanHove | None, ...] = field(default=(), repr=False)
    scattering: tuple[Scattering, ...] = field(default=(), repr=False)
    by_waiting_time: tuple[AtWaitingTime, ...] = field(default=(), repr=False)
    populations: Populations | None = None
    blur_um2: float | None = None
    diffusion_error_um2_s: float | None = None
    monolayer: bool = False
    flow: Flow | None = field(default=None, repr=False)
    shear_rate_per_s: Values | None = None
    shear_rate_error_per_s: Values | None = None
    settling_speed_um_s: float | None = None
    settling_speed_error_um_s: float | None = None
    keep_flow: bool = False
    wrong_links: float = 0.0
    stage_um: list[Values] = field(default_factory=list)
    region: Region = field(default_factory=Region)
    _table: pd.DataFrame | None = field(default=None, repr=False, compare=False)

    @property
    def table(self) -> pd.DataFrame:
        """All stacks' particles, as `acqlive.locate` gives them, with `particle`, `drift_x`, `drift_y` and `drift_z`.

        The coordinates are as they were found: subtract the drift from them yourself. Those columns are the drift in
        the image, which is `drift_um` less `stage_um`. If a table was tracked, it is that table with the same four
        columns, and with its lengths in µm.
        """
        if self._table is not None:
            return self._table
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
        values = {each.name: _plain(getattr(self, each.name)) for each in fields(self) if each.name not in _APART}
        values["table_path"] = str(self.table_path) if self.table_path else None
        return values | {"series": [each.record() for each in self.series]}


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return list(map(_plain, value))
    return asdict(value) if is_dataclass(value) and not isinstance(value, type) else value


def of_series(tracks: Tracks, series: TimeSeries | None) -> Tracks:
    """Those of one series alone. They are empty if none of its stacks was used."""
    indices = {stack.index for stack in series.stacks} if series else set()
    return next((each for each in tracks.series if indices.intersection(each.stacks)), Tracks())


def from_record(record: dict[str, Any], particles: dict[int, np.ndarray]) -> Tracks:
    nested = ("scatter", "findings", "van_hove", "scattering", "by_waiting_time", "populations", "flow", "region")
    parts = {name: TypeAdapter(Tracks.__annotations__[name]).validate_python(record[name]) for name in nested}
    parts["series"] = tuple(from_record(each, particles) for each in record["series"])
    return Tracks(**record | parts, particles={index: particles[index] for index in record["stacks"]})
