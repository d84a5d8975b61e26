"""Track a table of coordinates that has no session behind it."""

from contextlib import closing
from dataclasses import replace
from itertools import count

import numpy as np
import pandas as pd

from acqlive.errors import FileError
from acqlive.files.coordinate_table import with_all_columns
from acqlive.remedies import Remedy, Text
from acqlive.results.tracks.configuration import Configuration, box_around
from acqlive.results.tracks.follower import Choices, Follower, TimePoint
from acqlive.results.tracks.outcome import Tracks
from acqlive.results.tracks.shelf import Shelf
from acqlive.results.tracks.summary import Followed, summary, with_plain_numbers
from acqlive_analysis.structure.packing import closest_approach
from acqlive_analysis.table import positions


def track_table(table: pd.DataFrame, choices: Choices) -> Tracks:
    """`table` is as `read_coordinates` gives it. Each value of its `position` and `channel` is a series."""
    keys = [name for name in ("position", "channel") if name in table]
    whole = with_all_columns(table)
    groups = [rows for _, rows in whole.groupby(keys, dropna=False, sort=False)] if keys else [whole]
    if not (groups := [rows for rows in groups if rows["frame"].nunique() > 1]):
        each = f" for one {' and '.join(keys)}" * bool(keys)
        raise FileError(f"Tracking needs at least two frames, but the table has no more than one{each}.")
    diameter = _diameter(groups[0])
    choices = replace(choices, q=choices.wave_numbers(diameter))
    shares_frames = sum(rows["frame"].nunique() for rows in groups) > pd.concat(groups)["frame"].nunique()
    numbers = count()
    rows_of = {}
    followed = []
    with closing(Shelf()) as shelf:
        for series in groups:
            box = box_around(positions(series), diameter)
            times = _times(series, box, choices.interval)
            points = []
            for (frame, rows), time in zip(series.groupby("frame"), times, strict=True):
                index = next(numbers) if shares_frames else int(frame)  # type: ignore[arg-type]
                rows_of[index] = rows.index
                points.append(TimePoint(index, shelf.put(Configuration.of(rows, diameter, box)), float(time)))
            follower = Follower(shelf)
            follower.update(points, choices)
            position, channel = (series[name].tolist()[0] if name in keys else None for name in ("position", "channel"))
            channel = None if pd.isna(channel) or channel == "" else channel
            followed.append(Followed(follower, position or 0, channel, float(np.median(np.diff(times)))))
        tracks = with_plain_numbers(summary(followed, choices))

    def with_table(own: Tracks) -> Tracks:
        parts = [rows_of[index] for index in own.stacks]
        z, y, x = np.repeat(np.array(own.drift_um, float), list(map(len, parts)), axis=0).T
        particles = np.concatenate([own.particles[index] for index in own.stacks])
        linked = table.loc[np.concatenate(parts)].rename(columns={"particle": "particle_as_given"})
        linked = linked.assign(particle=particles, drift_x=x, drift_y=y, drift_z=z).sort_index()
        return replace(own, _table=linked, series=tuple(map(with_table, own.series)))

    return with_table(tracks)


def _diameter(series: pd.DataFrame) -> float:
    """It sets only the default wave numbers, and what counts as near a face."""
    if series["radius"].notna().any():
        return 2 * float(series["radius"].median())
    centres = positions(series[series["frame"] == series["frame"].mode()[0]])
    if len(centres) < 2:
        raise FileError("No frame of the table has two particles. Check that the column “frame” numbers the stacks.")
    return closest_approach(centres)


def _times(series: pd.DataFrame, box: np.ndarray, interval_s: float | None) -> np.ndarray:
    """Of each frame, at the middle depth. With an interval, a gap in the frames' numbers is a missing stack."""
    frames = series.groupby("frame")
    if interval_s:
        counted = frames["time_point" if "time_point" in series else "frame"].first().to_numpy(int)
        times = interval_s * (counted - counted[0]) / max(np.gcd.reduce(np.diff(counted)), 1)
    else:
        means = frames[["t", "z"]].mean()
        t, z = (series[["t", "z"]] - frames[["t", "z"]].transform("mean")).to_numpy().T
        times = (means["t"] - (means["z"] - box[:, 0].mean()) * (t @ z) / max(z @ z, 1e-30)).to_numpy()
    if (np.diff(times) <= 1e-9 * np.abs(times[1:])).any():
        mend = Text("Correct the times, or give the seconds from one frame to the next with ", Remedy("interval"), ".")
        raise FileError(Text("The times in the table do not increase from each frame to the next. ", mend))
    return times
