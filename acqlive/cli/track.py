"""`acqlive track`, and the same while a folder is watched."""

import json
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from acqlive.cli import options, terminal
from acqlive.remedies import advice

if TYPE_CHECKING:
    from acqlive.files.saved_stack import SavedStack
    from acqlive.results.tracks.outcome import Tracks


def track(
    folder: Annotated[Path, Argument(metavar="DIR", help="A session with a series of stacks.")],
    as_json: Annotated[bool, Option("--json", help="Print it as JSON.")] = False,
    interval: options.Interval = None,
    search_range: Annotated[
        float | None, Option(metavar="UM", help="The longest step; by default it is chosen from the data.")
    ] = None,
    out: Annotated[Path | None, Option(metavar="FILE.csv", help="By default tracks.csv in DIR.")] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Link the spheres from stack to stack, and print the drift and the mean squared displacement."""
    from acqlive.files.stack_key import series_name
    from acqlive.results.tracks import tracking

    tracks = tracking.track(
        folder, interval=interval, search_range=search_range, out=out, overwrite=overwrite, warn=terminal.warn
    )
    if as_json:
        terminal.say(json.dumps(tracks.record()))
    elif tracks.msd_um2:
        for own in tracks.series:
            heading = [f"\nAt {series_name(own.position or 0, own.channel)}:"] if tracks.series[1:] else []
            terminal.say("\n".join([*heading, *_in_words(own)]))
        if tracks.series[1:]:
            terminal.say("\n".join(["\nThe session:", *_in_words(tracks)]))
        terminal.say(f"\nWrote {tracks.table_path}")
    if not tracks.msd_um2:
        terminal.fail("No two stacks could be linked, so no tracks are written.")
        raise typer.Exit(terminal.FAILED)


def _in_words(tracks: "Tracks") -> Iterator[str]:
    from acqlive.results.tracks.remarks import of_the_scatter, track_figures

    if not tracks.msd_um2:
        yield "No two stacks could be linked."
        return
    yield from (f"{name}: {text}" for name, text in track_figures(tracks).items() if text)
    lag_name = "Lag (s)" if tracks.lag_s else "Lag (stacks)"
    yield f"\n{lag_name:>12} {'MSD (µm²)':>12} {'Its error':>10} {'Non-Gaussian':>13}"
    columns = tracks.lag_s or tracks.lag_stacks, tracks.msd_um2, tracks.msd_error_um2, tracks.non_gaussian
    for lag, msd, error, non_gaussian in zip(*columns, strict=True):
        yield f"{lag:12.4g} {msd:12.4g} {error:10.2g} {'-' if non_gaussian is None else f'{non_gaussian:.2f}':>13}"
    if tracks.scatter:
        yield f"\n{of_the_scatter(tracks.scatter)}"


@contextmanager
def live_tracks(folder: Path, interval_s: float | None) -> Iterator[Callable[["SavedStack"], None]]:
    """Yields what to call with each stack that returns. At the end, the tracks are written."""
    from acqlive.files.saved_session import open_session
    from acqlive.files.time_series import series_of, series_with
    from acqlive.results.tracks import tracking
    from acqlive.results.tracks.outcome import Tracks, of_series
    from acqlive.results.tracks.remarks import track_figures
    from acqlive.results.tracks.tracker import Tracker

    session = open_session(folder)
    stacks = list(session.stacks)
    warn = cache(terminal.warn)  # each text once
    tracks = Tracks()

    def add(stack: "SavedStack") -> None:
        nonlocal tracks
        stacks.append(stack)
        tracks = tracker.update(stacks, interval_s)
        own = of_series(tracks, series_with(stack.index, series_of(stacks)))
        for finding in own.findings:
            warn(advice(finding))
        if figures := [f"{name}: {text}." for name, text in track_figures(own).items() if text]:
            terminal.say(f"  {' '.join(figures)}")

    with closing(Tracker(session.settings, warn=warn)) as tracker:
        yield add
    if tracks.msd_um2:
        tracks = tracking.write_tracks(open_session(folder), tracks, warn, interval=interval_s)
        terminal.say(f"Wrote {tracks.table_path}")
