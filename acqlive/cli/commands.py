"""The `acqlive` command.

Each command imports what it needs itself, so that `--help` waits for none of it.
"""

import atexit
import gc
import io
import json
import sys
from contextlib import closing, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

import acqlive
from acqlive.cli import help_page, options, terminal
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

app = typer.Typer(cls=help_page.Group, add_completion=False, pretty_exceptions_enable=False)
command = partial(app.command, cls=help_page.Command)

PLANES = "Planes of a stack"
TIMES = "Time points"
FOCUS = "Focus stage"
HOLD = "Holding the sample in view"
LIGHT = "Laser and detector"
SCALE = "Calibration"
WindowConfig = Annotated[
    str | None,
    Option(
        "--config",
        metavar="CONFIG",
        help="The microscope to load in the window: the path of a Micro-Manager .cfg file, sim (a simulated confocal) "
        "or demo (Micro-Manager's demo devices).",
    ),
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

    Without a command, the window opens. For the options of a command, run `acqlive COMMAND --help`.
    """
    if context.invoked_subcommand is None:
        gui(config)
    elif config:
        raise typer.BadParameter(f"put --config after the command: acqlive {context.invoked_subcommand} --config ...")


@command()
def gui(
    config: WindowConfig = None,
    scheduler: options.Scheduler = None,
    session: Annotated[
        Path | None,
        Argument(metavar="[DIR]", help="A session folder to show. Another program may still be writing to it."),
    ] = None,
) -> None:
    """Open the window: set up the microscope, acquire stacks and check the results."""
    from acqlive.gui.obstacles import find_obstacle

    if obstacle := find_obstacle():
        terminal.fail(f"{obstacle.text} `acqlive --help` lists the commands that run in the terminal.")
        raise typer.Exit(terminal.FAILED)
    from acqlive.gui.app import run_window

    terminal.quieten_libraries()
    raise typer.Exit(run_window(config, scheduler=scheduler, session=session))


@command()
def demo(
    context: typer.Context,
    headless: Annotated[bool, Option("--headless", help="Run in the terminal, not in the window.")] = False,
    stacks: Annotated[
        int,
        Option(
            metavar="N", help="The number of stacks to take. The default is 3 in the terminal, and 8 in the window."
        ),
    ] = 3,
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="The folder for the new session. The default is a new folder named acqlive-demo."),
    ] = None,
) -> None:
    """Image a crystallite in a fluid on the simulated confocal, and track its particles."""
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
        "Structure of the last stack (for more, run `acqlive structure`):": structure_figures(
            measurer.measure(last, measurer.table_of(last)).figures
        ),
        "Motion of the particles (for more, run `acqlive track`):": track_figures(tracks_of(session, terminal.warn)),
    }
    for heading, figures in headings.items():
        if lines := [f"  {name}: {text}" for name, text in figures.items() if text]:
            terminal.say("\n".join(["", heading, *lines]))


@command()
@options.with_settings_by_channel
def acquire(
    *,
    config: Annotated[
        str,
        Option(
            metavar="CONFIG",
            help="The microscope: the path of a Micro-Manager .cfg file, sim (a simulated confocal) or demo "
            "(Micro-Manager's demo devices).",
        ),
    ],
    out: Annotated[
        Path,
        Option(metavar="DIR", help="The folder for the new session, in which the stacks and the results are saved."),
    ],
    note: Annotated[str, Option(metavar="TEXT", help="A note about the experiment. It is saved in session.json.")] = "",
    scheduler: options.Scheduler = None,
    shallow: Annotated[
        float | None,
        Option(
            metavar="UM",
            help="Position of the focus stage at the plane nearest to the cover slip, in µm.",
            rich_help_panel=PLANES,
        ),
    ] = None,
    deep: Annotated[
        float | None,
        Option(metavar="UM", help="Position of the focus stage at the deepest plane, in µm.", rich_help_panel=PLANES),
    ] = None,
    step: Annotated[
        float | None,
        Option(metavar="UM", help="The z step (the distance between planes), in µm.", rich_help_panel=PLANES),
    ] = None,
    relative: Annotated[
        bool,
        Option(
            "--relative",
            help="Measure --shallow and --deep from the current focus position. With --mda, a relative z plan or grid "
            "without a position starts from the current position of the stages.",
            rich_help_panel=PLANES,
        ),
    ] = False,
    order: Annotated[
        ScanOrder,
        Option(
            metavar="ORDER",
            help="The direction in which each stack is scanned: deep-to-shallow or shallow-to-deep.",
            rich_help_panel=PLANES,
        ),
    ] = ScanOrder.DEEP_TO_SHALLOW,
    mda: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="A YAML or JSON file with a whole useq plan: positions, channels, planes and times. It replaces "
            "--shallow, --deep, --step and the options for the time points.",
            rich_help_panel=PLANES,
        ),
    ] = None,
    stacks: Annotated[int, Option(metavar="N", help="The number of stacks to take.", rich_help_panel=TIMES)] = 1,
    interval: Annotated[
        float,
        Option(
            metavar="S",
            help="Time from the start of one stack to the start of the next, in seconds. The default is 0, which takes "
            "the stacks without a pause.",
            rich_help_panel=TIMES,
        ),
    ] = 0.0,
    until: Annotated[
        float | None,
        Option(
            metavar="S",
            help="Time of the last stack in a logarithmic schedule, in seconds from the start. The intervals grow, "
            "beginning with --interval. By default all intervals are equal.",
            rich_help_panel=TIMES,
        ),
    ] = None,
    times: Annotated[
        str | None,
        Option(
            metavar="LIST",
            help="The time of each stack from the start of the run, such as '0, 30 s, 2 min'. A number without a unit "
            "is in seconds. It replaces --stacks, --interval and --until.",
            rich_help_panel=TIMES,
        ),
    ] = None,
    sequence: Annotated[
        Sequencing | None,
        Option(
            metavar="CHOICE",
            help="Whether to take a stack as a hardware sequence, in which the camera triggers each z step: on, off or "
            "auto (only if a rehearsal has confirmed that it works). The default is the saved setting, or else auto.",
            rich_help_panel=FOCUS,
        ),
    ] = None,
    settle: Annotated[
        float | None,
        Option(
            metavar="S",
            help="Time to wait after each z step, in seconds. The default is the saved setting (a rehearsal measures "
            "it), or else 0.",
            rich_help_panel=FOCUS,
        ),
    ] = None,
    run_up: Annotated[
        float | None,
        Option(
            metavar="UM",
            help="To remove backlash, the stage starts this far before the first plane of each stack, in µm. The "
            "default is the saved setting, or else 0.",
            rich_help_panel=FOCUS,
        ),
    ] = None,
    focus_lock: Annotated[
        FocusLock | None,
        Option(
            metavar="CHOICE",
            help="What to do if a continuous autofocus is on: refuse (do not start), keep (leave it on) or suspend "
            "(switch it off during each stack). The default is the saved setting, or else refuse.",
            rich_help_panel=FOCUS,
        ),
    ] = None,
    hold: Annotated[
        float | None,
        Option(
            metavar="UM",
            help="Move the stages between stacks, so that the same particles stay in view. The value is the largest "
            "allowed travel along each axis, in µm. By default the sample is not held.",
            rich_help_panel=HOLD,
        ),
    ] = None,
    cluster: Annotated[
        bool,
        Option(
            "--cluster",
            help="With --hold, follow the largest cluster of particles instead of the whole sample.",
            rich_help_panel=HOLD,
        ),
    ] = False,
    cluster_at: Annotated[
        tuple[float, float] | None,
        Option(
            metavar="Y X",
            help="With --hold, follow the cluster that is at this position in the first stack, in µm.",
            rich_help_panel=HOLD,
        ),
    ] = None,
    auto_gain: Annotated[
        bool,
        Option(
            "--auto-gain",
            help="Before the run, set the gain and the offset automatically at the shallowest plane.",
            rich_help_panel=LIGHT,
        ),
    ] = False,
    ramp_laser: Annotated[
        Ends | None,
        Option(
            metavar="SHALLOW DEEP",
            help="Change the laser power with depth. Give its values at the shallowest and the deepest plane, in the "
            "unit of the device. By default the power is constant.",
            rich_help_panel=LIGHT,
        ),
    ] = None,
    ramp_gain: Annotated[
        Ends | None,
        Option(
            metavar="SHALLOW DEEP",
            help="Change the gain with depth. Give its values at the shallowest and the deepest plane, in the unit of "
            "the device. By default the gain is constant.",
            rich_help_panel=LIGHT,
        ),
    ] = None,
    pitch: Annotated[
        float | None,
        Option(
            metavar="UM",
            help="The pixel pitch, in µm. The default is the calibrated value, or else Micro-Manager's pixel size.",
            rich_help_panel=SCALE,
        ),
    ] = None,
    axial_factor: Annotated[
        float | None,
        Option(
            metavar="F",
            help="The axial factor: the true depth divided by the travel of the focus stage. The default is the "
            "calibrated value, or else 1.",
            rich_help_panel=SCALE,
        ),
    ] = None,
    objective: Annotated[str | None, Option(metavar="NAME", help=options.OBJECTIVE_HELP, rich_help_panel=SCALE)] = None,
    undistort: Annotated[
        bool,
        Option(
            "--undistort",
            help="Correct the coordinates for the calibrated distortion of the image.",
            rich_help_panel=SCALE,
        ),
    ] = False,
    settings: dict[str, Any],
) -> None:
    """Take z-stacks, and locate the particles in each stack while the next stack is taken."""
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


command()(calibrate)


@command()
@options.with_settings
def locate(
    files: Annotated[
        list[Path], Argument(metavar="FILE...", help="Stack files, or folders with one image file for each plane.")
    ],
    settings: LocateSettings,
    out: Annotated[
        Path,
        Option(
            metavar="TABLE.csv|DIR",
            help="Where to save the coordinates: a .csv file for one table, or a folder for one table per stack.",
        ),
    ],
    voxel: options.Voxel = None,
    axial_factor: options.AxialFactor = 1.0,
    channel: options.Channel = None,
    series: options.Series = None,
    axes: options.Axes = None,
    overwrite: options.Overwrite = False,
    scheduler: options.Scheduler = None,
    all_series: Annotated[
        bool, Option("--all-series", help="Analyse every stage position or series of each file.")
    ] = False,
) -> None:
    """Locate the particles in stacks that are already saved as files."""
    from acqlive.cli.showing import show_batch
    from acqlive.files.stack_reader import each_set_once, open_chosen
    from acqlive.pipeline.local_cluster import KeptCluster
    from acqlive.runs.batch import Batch

    choices: dict[str, Any] = {"voxel": voxel, "axial_factor": axial_factor, "axes": axes}
    named = [file for path in files for file in open_chosen(path, channel, series, all_series, **choices)]
    if len(opened := each_set_once(named)) < len(named):
        terminal.say(
            f"Some of these {len(files)} files are parts of the same OME-TIFF. That OME-TIFF is analysed only once."
        )
    with closing(KeptCluster()) as local:
        if cluster := scheduler or (local if sum(file.time_points for file in opened) >= WORTH_A_CLUSTER else None):
            terminal.quieten_libraries(microscope=False)
        batch = Batch(opened, settings, out, overwrite, cluster)
        for file in opened:
            for warning in file.warnings:
                terminal.warn(warning)
        code = show_batch(batch)
    raise typer.Exit(code)


@command()
def suggest(
    file: Annotated[
        Path, Argument(metavar="FILE", help="A stack file, or a folder with one image file for each plane.")
    ],
    voxel: options.Voxel = None,
    channel: options.Channel = None,
    series: options.Series = None,
    axes: options.Axes = None,
) -> None:
    """Measure the size of the particles in a stack, and print the options to use with `acqlive locate`."""
    from acqlive.files.stack_reader import open_stack
    from acqlive.runs.locating import suggest_for

    found = suggest_for(open_stack(file, channel, series, voxel, axes=axes))
    terminal.say(found.describe())
    flags = [f"--diameter {diameter:g}" for diameter in found.diameters]
    if found.dark:
        flags.append("--dark")
    terminal.say(" ".join(flags))


@command()
@options.with_settings
def watch(
    folder: Annotated[
        Path, Argument(metavar="DIR", help="The folder in which the microscope's software saves its stacks.")
    ],
    settings: LocateSettings,
    out: Annotated[
        Path | None,
        Option(
            metavar="DIR",
            help="The session folder for the results. The default is acqlive-analysis inside the watched folder.",
        ),
    ] = None,
    voxel: options.Voxel = None,
    axial_factor: options.AxialFactor = 1.0,
    channel: options.Channel = None,
    series: Annotated[
        int | None,
        Option(
            metavar="N",
            help="The number of the series to analyse. The first series is 0. By default every z-stack is analysed.",
        ),
    ] = None,
    axes: options.Axes = None,
    settle: Annotated[
        float,
        Option(
            metavar="S",
            callback=options.seconds_from(0.1),
            help="A file is analysed when it has not changed for this time, in seconds.",
        ),
    ] = 3.0,
    planes: Annotated[
        int | None,
        Option(
            metavar="N",
            help="The number of planes in a complete stack. A stack with fewer planes is not analysed. By default the "
            "number is not checked.",
        ),
    ] = None,
    until_idle: Annotated[
        float | None,
        Option(
            metavar="S",
            help="Stop when there has been nothing to do for this time, in seconds. By default only Ctrl-C stops the "
            "command.",
        ),
    ] = None,
    scheduler: options.Scheduler = None,
    tracking: Annotated[
        bool,
        Option(
            "--track", help="Track the particles as the stacks arrive, and print the mean squared displacement (MSD)."
        ),
    ] = False,
    interval: options.Interval = None,
) -> None:
    """Analyse each stack that other software writes into a folder, as soon as it is complete."""
    from acqlive.cli.showing import show_watch
    from acqlive.runs.watching import Watch, WatchOptions

    if interval is not None and not tracking:
        raise typer.BadParameter("--interval can be used only with --track.")
    terminal.quieten_libraries(microscope=False)
    chosen = WatchOptions(voxel, channel, series, settle, planes, until_idle, axial_factor, axes)
    watching = Watch(folder, settings, out, chosen, scheduler, first_looks=True)
    with live_tracks(watching.folder.path, interval) if tracking else nullcontext() as on_result:
        code = show_watch(watching, on_result)
    raise typer.Exit(code)


@command()
def resume(
    folder: Annotated[Path, Argument(metavar="DIR", help="The folder of a session that ended early.")],
    scheduler: options.Scheduler = None,
) -> None:
    """Recover the unfinished stack of a session, and analyse the stacks without a table. No microscope is needed."""
    from acqlive.cli.showing import show_resuming
    from acqlive.runs.resuming import resuming

    terminal.quieten_libraries(microscope=False)
    raise typer.Exit(show_resuming(resuming(folder, scheduler)))


@command()
def doctor(
    config: Annotated[
        str | None,
        Option(
            metavar="CONFIG",
            help="Also load and check this microscope: the path of a Micro-Manager .cfg file, sim or demo.",
        ),
    ] = None,
    scheduler: options.Scheduler = None,
    rehearse: Annotated[
        bool,
        Option(
            "--rehearse",
            help="Run a rehearsal, which tests the camera, shutter, focus stage and detector of --config. acqlive asks "
            "you before it starts.",
        ),
    ] = False,
    yes: Annotated[bool, Option("--yes", help="Start the rehearsal without asking.")] = False,
    out: Annotated[
        Path | None,
        Option(
            metavar="FILE.json",
            help="The file for the results of the rehearsal. The default is a new file in acqlive's own folder "
            "(ACQLIVE_HOME).",
        ),
    ] = None,
) -> None:
    """Check Micro-Manager, Qt and Dask, and explain how to fix each problem."""
    from acqlive.cli.doctor import examine
    from acqlive.files.atomic import refuse_existing
    from acqlive.runs.checks import Health

    if rehearse and not config:
        raise typer.BadParameter("--rehearse needs --config, which names the microscope to test.")
    if (yes or out) and not rehearse:
        raise typer.BadParameter("--yes and --out can be used only with --rehearse.")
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


command()(track)
command()(structure)


@command()
def report(
    folders: Annotated[
        list[Path], Argument(metavar="DIR...", help="A session folder. Give several folders to compare the sessions.")
    ],
    out: Annotated[
        Path | None,
        Option(
            metavar="FILE.html", help="The file to write. The default is a new report.html in the first session folder."
        ),
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write one HTML page with the quality check, the plots, the settings and the calibration."""
    from acqlive.results.report import write_report

    path, unusable = write_report(folders, out, overwrite)
    terminal.say(f"Wrote {path}")
    _fail_for(unusable)


@command()
def export(
    folder: Annotated[Path, Argument(metavar="DIR", help="A session folder.")],
    formats: Annotated[
        list[str] | None,
        Option(
            "--format",
            metavar="F",
            help="The file format: csv (the default), parquet, xyz, gsd or napari. Repeat the option for several "
            "formats.",
        ),
    ] = None,
    out: Annotated[
        Path | None,
        Option(
            metavar="FILE|DIR",
            help="The file or folder to write. The default is the folder `export` inside the session folder.",
        ),
    ] = None,
    level: Annotated[
        float,
        Option(
            metavar="P",
            help="The probability that an error ellipsoid contains the true centre of its particle, between 0 and 1. "
            "The default is 0.6827.",
        ),
    ] = ONE_SIGMA,
    magnify: Annotated[
        float, Option(metavar="F", help="Enlarge the error ellipsoids by this factor, so that they are easier to see.")
    ] = 1.0,
    overwrite: options.Overwrite = False,
    stitch: Annotated[
        bool,
        Option(
            "--stitch",
            help="Join the particles from all stage positions into one set, in the coordinates of the stage.",
        ),
    ] = False,
) -> None:
    """Write all particles of a session as one table, or as a file for OVITO, GSD or napari."""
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


@command()
def info(
    file: Annotated[
        Path, Argument(metavar="FILE", help="A stack file, or a folder with one image file for each plane.")
    ],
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
