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
    folder: Annotated[
        Path, Argument(metavar="DIR|TABLE.csv", help="A session folder, or a table with the columns frame, x, y and z.")
    ],
    as_json: options.Json = False,
    interval: options.Interval = None,
    search_range: Annotated[
        float | None,
        Option(
            metavar="UM",
            help="The largest displacement of a particle from one stack to the next, in µm, after the drift between "
            "stacks and the flow are subtracted. By default it is chosen from the data.",
        ),
    ] = None,
    keep_flow: Annotated[
        bool,
        Option("--keep-flow", help="Do not subtract the flow from the displacements, so that the MSD includes it."),
    ] = False,
    q: Annotated[
        list[float] | None,
        Option(
            "--q",
            metavar="PER_UM",
            help="A wave number for the scattering function, in 1/µm. Repeat the option for several values. The "
            "default is 2π / diameter, and half and twice that value.",
        ),
    ] = None,
    z_range: options.ZRange = None,
    y_range: options.YRange = None,
    x_range: options.XRange = None,
    unit: options.Unit = None,
    voxel: options.TableVoxel = None,
    time_unit: options.TimeUnit = None,
    out: Annotated[
        Path | None,
        Option(
            metavar="FILE.csv",
            help="The file for the tracks. The default is tracks.csv in the session folder. Tracks from a table are "
            "saved only with this option.",
        ),
    ] = None,
    charts: options.Charts = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Track the particles, and print the drift between stacks, the flow and the mean squared displacement (MSD)."""
    from acqlive.files.stack_key import series_name
    from acqlive.results.tracks import tracking

    tracks = tracking.track(
        folder,
        interval=interval,
        search_range=search_range,
        keep_flow=keep_flow,
        q=q or (),
        region={"z": z_range, "y": y_range, "x": x_range},
        unit=unit,
        voxel=voxel,
        time_unit=time_unit,
        out=out,
        charts=charts,
        overwrite=overwrite,
        warn=terminal.warn,
    )
    if as_json:
        terminal.say(json.dumps(tracks.record()))
    elif tracks.msd_um2:
        for own in tracks.series:
            heading = [f"\nAt {series_name(own.position or 0, own.channel)}:"] if tracks.series[1:] else []
            terminal.say("\n".join([*heading, *_in_words(own)]))
        if tracks.series[1:]:
            terminal.say("\n".join(["\nAll series:", *_in_words(tracks)]))
        terminal.say(
            f"\nWrote {tracks.table_path}" if tracks.table_path else "\nTo save the tracks, give --out FILE.csv."
        )
        if charts:
            terminal.say(f"Wrote {charts}")
    if not tracks.msd_um2:
        why = (
            "No particle in the region could be tracked"
            if tracks.links and tracks.region
            else "No two stacks could be linked"
        )
        terminal.fail(f"{why}, so no tracks are written.")
        raise typer.Exit(terminal.FAILED)


def _in_words(tracks: "Tracks") -> Iterator[str]:
    from acqlive.results.tracks.figures import of_the_scatter, track_figures

    if not tracks.msd_um2:
        yield "No two stacks could be linked."
        return
    yield from (f"{name}: {text}" for name, text in track_figures(tracks).items() if text)
    bounded = zip(tracks.unblurred_msd_um2, tracks.msd_upper_bound_um2, strict=True)
    wave = tracks.scattering[0]
    columns = {
        "Lag (s)" if tracks.lag_s else "Lag (stacks)": terminal.cells(tracks.lag_s or tracks.lag_stacks, ".5g"),
        "MSD (µm²)": [f"< {bound:.2g}" if bound else f"{msd:.4g}" for msd, bound in bounded],
        "MSD error": terminal.cells(tracks.msd_error_um2, ".2g"),
        "Non-Gaussian": terminal.cells(tracks.non_gaussian, ".2f"),
        f"F_s({wave.q_per_um:.3g}/µm)": terminal.cells(wave.values, ".3f"),
    }
    if tracks.populations:
        columns["Mobile (µm²)"] = terminal.cells(tracks.populations.mobile_msd_um2, ".4g")
    yield ""
    yield from terminal.table(columns)
    if tracks.scatter:
        yield f"\n{of_the_scatter(tracks.scatter)}"


@contextmanager
def live_tracks(folder: Path, interval_s: float | None) -> Iterator[Callable[["SavedStack"], None]]:
    """Yields what to call with each stack that returns. At the end, the tracks are written."""
    from acqlive.files.saved_session import open_session
    from acqlive.files.time_series import series_of, series_with
    from acqlive.results.tracks import tracking
    from acqlive.results.tracks.figures import track_figures
    from acqlive.results.tracks.follower import Choices
    from acqlive.results.tracks.outcome import Tracks, of_series
    from acqlive.results.tracks.tracker import Tracker

    session = open_session(folder)
    stacks = list(session.stacks)
    warn = cache(terminal.warn)  # each text once
    told: set[tuple] = set()
    choices = Choices(interval_s)
    tracks = Tracks()

    def add(stack: "SavedStack") -> None:
        nonlocal tracks
        stacks.append(stack)
        tracks = tracker.update(stacks, choices)
        own = of_series(tracks, series_with(stack.index, series_of(stacks)))
        for finding in own.findings:
            if (name := (own.position, own.channel, finding.kind)) not in told:  # its figures change with each stack
                told.add(name)
                warn(advice(finding))
        if figures := [f"{name}: {text}." for name, text in track_figures(own).items() if text]:
            terminal.say(f"  {' '.join(figures)}")

    with closing(Tracker(session.analysis, warn=warn)) as tracker:
        yield add
    for finding in tracks.findings:
        warn(advice(finding))
    if tracks.msd_um2:
        tracks = tracking.write_tracks(open_session(folder), tracks, choices, warn)
        terminal.say(f"Wrote {tracks.table_path}")
