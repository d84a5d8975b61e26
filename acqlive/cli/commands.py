"""The `acqlive` command.

Each command imports what it needs itself, so that `--help` waits for none of it.
"""

import atexit
import gc
import io
import json
import sys
from contextlib import closing, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

import acqlive
from acqlive.cli import options, terminal
from acqlive.cli.calibrate import calibrate
from acqlive.cli.structure import structure
from acqlive.cli.track import live_tracks, track
from acqlive.errors import USER_ERRORS, FileError
from acqlive.remedies import Text
from acqlive_analysis.settings import ONE_SIGMA, LocateSettings
from acqlive_devices import FocusLock, ScanOrder, Sequencing
from acqlive_devices.exits import orderly_exits
from acqlive_devices.plan import Ends

if TYPE_CHECKING:
    from acqlive.runs.plans.options import Plan, PlanOptions
    from acqlive_devices.microscope import Config

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)

Stacks = Annotated[int, Option(metavar="N", help="How many stacks to take.")]
WindowConfig = Annotated[
    str | None, Option("--config", metavar="C", help="Load this in the window: sim, demo, or a Micro-Manager .cfg.")
]
WORTH_A_CLUSTER = 4  # stacks: fewer are done before it would have started
OBJECTS_BETWEEN_COLLECTIONS = 10_000  # with Python's 700, collecting takes a fifth of the time of the imports


def _print_version(asked: bool) -> None:
    if asked:
        terminal.say(f"acqlive {acqlive.__version__}")
        raise typer.Exit


@app.callback(invoke_without_command=True)
def _acqlive(
    context: typer.Context,
    config: WindowConfig = None,
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Confocal z-stacks of colloids, with particle coordinates and error ellipsoids while you acquire.

    Without a command, the window opens.
    """
    if context.invoked_subcommand is None:
        gui(config)
    elif config:
        raise typer.BadParameter(f"put it after the command: acqlive {context.invoked_subcommand} --config ...")


@app.command()
def gui(
    config: WindowConfig = None,
    scheduler: options.Scheduler = None,
    session: Annotated[
        Path | None, Argument(metavar="[DIR]", help="A session to show, also while another program writes it.")
    ] = None,
) -> None:
    """Open the window: set up, acquire, and judge the results."""
    from acqlive.gui.obstacles import find_obstacle

    if obstacle := find_obstacle():
        terminal.fail(f"{obstacle.text} `acqlive --help` lists the commands that run in the terminal.")
        raise typer.Exit(terminal.FAILED)
    from acqlive.gui.app import run_window

    terminal.quieten_libraries()
    raise typer.Exit(run_window(config, scheduler=scheduler, session=session))


@app.command()
def demo(
    context: typer.Context,
    headless: Annotated[bool, Option("--headless", help="Run in the terminal, not in the window.")] = False,
    stacks: Annotated[int, Option(metavar="N", help="How many stacks to take. In the window the default is 8.")] = 3,
    out: Annotated[Path | None, Option(metavar="DIR", help="Session folder; by default a new acqlive-demo.")] = None,
) -> None:
    """Image a crystallite in a fluid on the simulated confocal, and follow its spheres."""
    from acqlive.files.session_folder import SessionFolder
    from acqlive.gui.obstacles import find_obstacle
    from acqlive.runs import demo

    plan = demo.plan(stacks)
    out = out or demo.unused_folder()
    if not headless:
        if not (obstacle := find_obstacle()):
            from acqlive.gui.app import run_window

            SessionFolder(out).check_unused()
            terminal.quieten_libraries()
            if (source := context.get_parameter_source("stacks")) and source.name == "DEFAULT":
                plan = demo.plan(demo.STACKS)
            raise typer.Exit(run_window(demo=(plan, out)))
        (terminal.warn if obstacle.has_display else terminal.say)(f"{obstacle.text} The demo runs in the terminal.")
    code = _run_session(demo.SIMULATION, plan, demo.SETTINGS, out)
    if not code:
        _sum_up(out)
    raise typer.Exit(code)


def _sum_up(folder: Path) -> None:
    """The figures that the window would show of the structure and of the tracks."""
    from acqlive.files.saved_session import open_session
    from acqlive.results.structure.figures import structure_figures
    from acqlive.results.structure.structuring import measurer_of
    from acqlive.results.tracks.figures import track_figures
    from acqlive.results.tracks.tracking import tracks_of

    session = open_session(folder)
    measurer = measurer_of(session)
    last = measurer.waiting(session.stacks)[-1]
    headings = {
        "The last stack (`acqlive structure` gives more):": structure_figures(
            measurer.measure(last, measurer.table_of(last)).figures
        ),
        "The motion (`acqlive track` gives more):": track_figures(tracks_of(session, terminal.warn)),
    }
    for heading, figures in headings.items():
        if lines := [f"  {name}: {text}" for name, text in figures.items() if text]:
            terminal.say("\n".join(["", heading, *lines]))


@app.command()
@options.with_settings_by_channel
def acquire(
    config: Annotated[str, Option(metavar="C", help="sim, demo, or the path of a Micro-Manager .cfg.")],
    settings: dict[str, Any],
    out: Annotated[Path, Option(metavar="DIR", help="Session folder.")],
    shallow: Annotated[
        float | None, Option(metavar="UM", help="Focus position of the plane nearest the cover slip.")
    ] = None,
    deep: Annotated[float | None, Option(metavar="UM", help="Focus position of the deepest plane.")] = None,
    step: Annotated[float | None, Option(metavar="UM", help="Distance between planes.")] = None,
    mda: Annotated[
        Path | None, Option(metavar="FILE", help="In their place, a useq plan with positions, channels and times.")
    ] = None,
    relative: Annotated[bool, Option("--relative", help="Count shallow and deep from where the focus is now.")] = False,
    stacks: Stacks = 1,
    interval: Annotated[float, Option(metavar="S", help="Seconds from one stack's start to the next.")] = 0.0,
    until: Annotated[
        float | None, Option(metavar="S", help="Let the intervals grow, so that the last stack is at this time.")
    ] = None,
    times: Annotated[str | None, Option(metavar="LIST", help='Or the time of each stack, as "0, 30 s, 2 min".')] = None,
    order: Annotated[
        ScanOrder, Option(metavar="ORDER", help="deep-to-shallow or shallow-to-deep.")
    ] = ScanOrder.DEEP_TO_SHALLOW,
    sequence: Annotated[
        Sequencing | None, Option(help="Whether to run hardware sequences; by default only after a rehearsal.")
    ] = None,
    settle: Annotated[
        float | None, Option(metavar="S", help="Seconds to wait after each step; by default as rehearsed.")
    ] = None,
    run_up: Annotated[
        float | None, Option(metavar="UM", help="Approach each stack from so far beyond its first plane.")
    ] = None,
    focus_lock: Annotated[
        FocusLock | None, Option(help="What to do if a continuous autofocus is on; by default refuse.")
    ] = None,
    hold: Annotated[
        float | None, Option(metavar="UM", help="Keep the sample in view, with at most this travel along each axis.")
    ] = None,
    cluster: Annotated[bool, Option("--cluster", help="Hold the largest cluster, and not the whole sample.")] = False,
    cluster_at: Annotated[
        tuple[float, float] | None, Option(metavar="Y X", help="Hold the cluster at this place in the image, in µm.")
    ] = None,
    pitch: Annotated[
        float | None, Option(metavar="UM", help="Pixel pitch; by default as calibrated, or Micro-Manager's.")
    ] = None,
    scheduler: options.Scheduler = None,
    auto_gain: Annotated[
        bool, Option("--auto-gain", help="First set gain and offset at the shallowest plane.")
    ] = False,
    ramp_laser: Annotated[Ends | None, Option(metavar="SHALLOW DEEP", help="Laser power at the two ends.")] = None,
    ramp_gain: Annotated[Ends | None, Option(metavar="SHALLOW DEEP", help="Gain at the two ends.")] = None,
    objective: options.Objective = None,
    axial_factor: Annotated[
        float | None, Option(metavar="F", help="True depth over stage travel; by default as calibrated, or 1.")
    ] = None,
    undistort: Annotated[
        bool, Option("--undistort", help="Remove the calibrated distortion from the coordinates.")
    ] = False,
    note: Annotated[str, Option(metavar="TEXT", help="Kept in session.json.")] = "",
) -> None:
    """Take z-stacks, and locate the particles in each while the next is taken."""
    from acqlive.runs.plans.options import PlanOptions, settings_for

    asked = PlanOptions(
        mda, shallow, deep, step, relative, stacks, interval, until, times, order, None, ramp_laser, ramp_gain
    )
    plan = asked.plan()
    scale = {"pitch": pitch, "axial_factor": axial_factor, "undistort": undistort}
    stage = {"sequence": sequence, "settle_s": settle, "run_up_um": run_up, "focus_lock": focus_lock}
    choices: dict[str, Any] = {"scheduler": scheduler, "auto_gain": auto_gain, "note": note}
    choices |= {"hold": hold, "cluster": cluster, "cluster_at": cluster_at}
    raise typer.Exit(
        _run_session(config, plan, settings_for(plan, settings), out, objective, asked, stage, **scale, **choices)
    )


app.command()(calibrate)


@app.command()
@options.with_settings
def locate(
    files: Annotated[list[Path], Argument(metavar="FILE...", help="Stack files, or folders of planes.")],
    settings: LocateSettings,
    out: Annotated[Path, Option(metavar="TABLE.csv|DIR", help="One table, or a folder with one for each stack.")],
    voxel: options.Voxel = None,
    axial_factor: options.AxialFactor = 1.0,
    channel: options.Channel = None,
    series: options.Series = None,
    axes: options.Axes = None,
    overwrite: options.Overwrite = False,
    scheduler: options.Scheduler = None,
    all_series: Annotated[
        bool, Option("--all-series", help="Take every stage position or series of each file.")
    ] = False,
) -> None:
    """Locate the particles in stacks that are on disk."""
    from acqlive.cli.showing import show_batch
    from acqlive.files.stack_reader import each_set_once, open_chosen
    from acqlive.pipeline.local_cluster import KeptCluster
    from acqlive.runs.batch import Batch

    choices: dict[str, Any] = {"voxel": voxel, "axial_factor": axial_factor, "axes": axes}
    named = [file for path in files for file in open_chosen(path, channel, series, all_series, **choices)]
    if len(opened := each_set_once(named)) < len(named):
        terminal.say(f"Some of these {len(files)} files are parts of one OME-TIFF, which is analysed once.")
    with closing(KeptCluster()) as local:
        if cluster := scheduler or (local if sum(file.time_points for file in opened) >= WORTH_A_CLUSTER else None):
            terminal.quieten_libraries(microscope=False)
        batch = Batch(opened, settings, out, overwrite, cluster)
        for file in opened:
            for warning in file.warnings:
                terminal.warn(warning)
        code = show_batch(batch)
    raise typer.Exit(code)


@app.command()
def suggest(
    file: Annotated[Path, Argument(metavar="FILE", help="A stack file, or a folder of planes.")],
    voxel: options.Voxel = None,
    channel: options.Channel = None,
    series: options.Series = None,
    axes: options.Axes = None,
) -> None:
    """Measure the spheres in a stack, and print the options that locate them."""
    from acqlive.files.stack_reader import open_stack
    from acqlive.runs.locating import suggest_for

    found = suggest_for(open_stack(file, channel, series, voxel, axes=axes))
    terminal.say(found.describe())
    flags = [f"--diameter {diameter:g}" for diameter in found.diameters]
    if found.dark:
        flags.append("--dark")
    terminal.say(" ".join(flags))


@app.command()
@options.with_settings
def watch(
    folder: Annotated[Path, Argument(metavar="DIR", help="Where the microscope's own software saves its stacks.")],
    settings: LocateSettings,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Session folder; by default acqlive-analysis in DIR.")
    ] = None,
    voxel: options.Voxel = None,
    axial_factor: options.AxialFactor = 1.0,
    channel: options.Channel = None,
    series: Annotated[int | None, Option(metavar="N", help="Which series, from 0; by default every z-stack.")] = None,
    axes: options.Axes = None,
    settle: Annotated[float, Option(metavar="S", min=0.1, help="Seconds that a file has to stay unchanged.")] = 3.0,
    planes: Annotated[int | None, Option(metavar="N", help="A stack with fewer planes is not complete.")] = None,
    until_idle: Annotated[float | None, Option(metavar="S", help="End after so long with nothing to do.")] = None,
    scheduler: options.Scheduler = None,
    tracking: Annotated[bool, Option("--track", help="Link the stacks as they come, and print the MSD.")] = False,
    interval: options.Interval = None,
) -> None:
    """Analyse each stack that other software writes into a folder, as soon as it is complete."""
    from acqlive.cli.showing import show_watch
    from acqlive.runs.watching import Watch, WatchOptions

    if interval is not None and not tracking:
        raise typer.BadParameter("--interval goes with --track.")
    terminal.quieten_libraries(microscope=False)
    chosen = WatchOptions(voxel, channel, series, settle, planes, until_idle, axial_factor, axes)
    watching = Watch(folder, settings, out, chosen, scheduler, first_looks=True)
    with live_tracks(watching.folder.path, interval) if tracking else nullcontext() as on_result:
        code = show_watch(watching, on_result)
    raise typer.Exit(code)


@app.command()
def resume(
    folder: Annotated[Path, Argument(metavar="DIR", help="A session that was cut short.")],
    scheduler: options.Scheduler = None,
) -> None:
    """Salvage the stack that was in progress, and analyse those that lack a table. It needs no microscope."""
    from acqlive.cli.showing import show_resuming
    from acqlive.runs.resuming import resuming

    terminal.quieten_libraries(microscope=False)
    raise typer.Exit(show_resuming(resuming(folder, scheduler)))


@app.command()
def doctor(
    config: Annotated[str | None, Option(metavar="C", help="Also load this configuration, and check it.")] = None,
    scheduler: options.Scheduler = None,
    rehearse: Annotated[
        bool, Option("--rehearse", help="Then try its camera, shutter, stage and detector. It asks first.")
    ] = False,
    yes: Annotated[bool, Option("--yes", help="Rehearse without asking.")] = False,
    out: Annotated[
        Path | None, Option(metavar="FILE.json", help="The rehearsal's file; by default in acqlive's own folder.")
    ] = None,
) -> None:
    """Check Micro-Manager, Qt and Dask, and say how to mend each fault."""
    from acqlive.cli.doctor import examine
    from acqlive.files.atomic import refuse_existing
    from acqlive.runs.checks import Health

    if rehearse and not config:
        raise typer.BadParameter("--rehearse needs the --config to try.")
    if (yes or out) and not rehearse:
        raise typer.BadParameter("--yes and --out go with --rehearse.")
    if out:
        refuse_existing(out := out.expanduser(), "Choose another name.")
    with suppress(ImportError):  # which is for the checks to report
        terminal.quieten_libraries()
    checks = []
    for check in examine(config, scheduler):
        terminal.say(str(check))
        checks.append(check)
    if rehearse and config:
        from acqlive.cli import rehearse as rehearsing

        checks += rehearsing.rehearse(config, scheduler, not yes, out, checks)
    raise typer.Exit(terminal.FAILED if any(check.health is Health.FAULT for check in checks) else 0)


app.command()(track)
app.command()(structure)


@app.command()
def report(
    folders: Annotated[list[Path], Argument(metavar="DIR...", help="A session; or several, to compare them.")],
    out: Annotated[
        Path | None, Option(metavar="FILE.html", help="By default a new report.html in the first DIR.")
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write one HTML page with the verdict, the plots, the settings and the calibration."""
    from acqlive.results.report import write_report

    path, unusable = write_report(folders, out, overwrite)
    terminal.say(f"Wrote {path}")
    _fail_for(unusable)


@app.command()
def export(
    folder: Annotated[Path, Argument(metavar="DIR", help="A session.")],
    formats: Annotated[
        list[str] | None,
        Option("--format", metavar="F", help="csv (the default), parquet, xyz, gsd or napari; or several."),
    ] = None,
    out: Annotated[Path | None, Option(metavar="FILE|DIR", help="By default in the session's folder `export`.")] = None,
    level: Annotated[
        float, Option(metavar="P", help="The probability that an ellipsoid holds its true centre.")
    ] = ONE_SIGMA,
    magnify: Annotated[float, Option(metavar="F", help="Enlarge the ellipsoids, so that they can be seen.")] = 1.0,
    overwrite: options.Overwrite = False,
    stitch: Annotated[
        bool, Option("--stitch", help="Join the positions into one set of particles, in the stage's frame.")
    ] = False,
) -> None:
    """Write a whole session's particles as one table, or for OVITO, GSD or napari."""
    from acqlive.files.atomic import names_a_file
    from acqlive.results.exporting import Exporter

    if out and names_a_file(out.expanduser()) and len(formats or ()) > 1:
        raise FileError("Several formats need a folder as --out, not a file.")
    exporter = Exporter(folder, level, magnify, terminal.warn, stitch)
    for name in formats or [""]:
        terminal.say(f"Wrote {exporter.write(name.lower(), out, overwrite)}")
    _fail_for(list(exporter.unusable.values()))


def _fail_for(unusable: list[str]) -> None:
    """Tables that could not be used."""
    for fault in unusable:
        terminal.fail(fault)
    if unusable:
        raise typer.Exit(terminal.FAILED)


@app.command()
def info(
    file: Annotated[Path, Argument(metavar="FILE", help="A stack file, or a folder of planes.")],
    as_json: options.Json = False,
    axes: options.Axes = None,
) -> None:
    """Show a file's series, channels, axes and voxel size, as acqlive reads them."""
    from acqlive.files.file_info import file_info, in_words

    found = file_info(file, axes)
    terminal.say(json.dumps(found) if as_json else "\n".join(in_words(found)))


def _run_session(
    config: "Config",
    plan: "Plan",
    settings: LocateSettings | dict[str, LocateSettings],
    out: Path,
    objective: str | None = None,
    asked: "PlanOptions | None" = None,
    stage: dict[str, Any] | None = None,
    **choices: Any,
) -> int:
    """Returns the exit code."""
    from acqlive_analysis.compiling.background import FOR_A_FIRST_LOOK, FOR_ALL, compilation

    compilation(FOR_A_FIRST_LOOK if choices.get("scheduler") else FOR_ALL)  # while the microscope is loaded

    from acqlive.cli.showing import show_session
    from acqlive.runs.opening import open_microscope
    from acqlive.runs.session import Session

    terminal.quieten_libraries()
    with open_microscope(config, terminal.warn) as microscope:
        microscope.stated_objective = objective
        microscope.set_up_stage(**stage or {})
        plan = asked.placed(plan, microscope) if asked else plan
        session = Session(microscope, plan, settings, out, close_microscope=True, first_looks=True, **choices)
        return show_session(session)


def main() -> None:
    """Run the command. A user's mistake gets one message on stderr, and no traceback."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a Windows code page lacks most letters
    terminal.show_log()
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # or Python would search all objects once more as it ends
    try:
        with orderly_exits():
            app(prog_name="acqlive")
    except USER_ERRORS as error:
        terminal.fail(Text(error))
        sys.exit(terminal.FAILED)
