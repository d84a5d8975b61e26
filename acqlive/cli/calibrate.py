"""`acqlive calibrate`."""

import json
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from acqlive.cli import options, terminal
from acqlive_analysis import AnalysisError
from acqlive_analysis.calibration.index_model import IndexModel
from acqlive_analysis.quality.plain import counted


def _axial(metavar: str, text: str, *names: str) -> Any:
    return Option(*names, metavar=metavar, help=text, rich_help_panel="The axial factor")


def calibrate(
    images: Annotated[
        list[Path] | None, Argument(metavar="[IMAGE]...", help="TIFF, PNG or JPEG images of the slide.")
    ] = None,
    period: Annotated[float | None, Option(metavar="UM", help="From one line, tick or dot to the very next.")] = None,
    config: Annotated[
        str | None, Option(metavar="C", help="Save it for this microscope; without an image, take one.")
    ] = None,
    objective: options.Objective = None,
    square_pixels: Annotated[bool, Option("--square-pixels", help="Take x and y as equal, as on a camera.")] = False,
    add: Annotated[
        bool, Option("--add", help="Join this image to the last calibration's: the grating, turned.")
    ] = False,
    channel: options.Channel = None,
    series: options.Series = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="A folder for the result and the picture of the fit.")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print the result as JSON.")] = False,
    forget: Annotated[bool, Option("--forget", help="Stop using the calibrations of the present optics.")] = False,
    stage: Annotated[
        bool, Option("--stage", help="Measure the XY stage's axes against the camera's, by test moves.")
    ] = False,
    spheres: Annotated[Path | None, _axial("DIR", "Keep what the spheres of this session have shown.")] = None,
    gap: Annotated[
        float | None, _axial("UM", "Or measure it through a gap or step of this height; IMAGE is a stack.")
    ] = None,
    shallow: Annotated[float | None, _axial("UM", "With --config: scan the gap from here.")] = None,
    deep: Annotated[float | None, _axial("UM", "With --config: scan the gap to here.")] = None,
    relative: Annotated[
        bool, Option("--relative", help="Count both from where the focus is now.", rich_help_panel="The axial factor")
    ] = False,
    step: Annotated[float | None, _axial("UM", "The stage's step; by default the file's.")] = None,
    indices: Annotated[tuple[float, float] | None, _axial("IMMERSION SAMPLE", "Or work it out from these.")] = None,
    aperture: Annotated[float | None, _axial("NA", "The objective's numerical aperture.", "--na")] = None,
    model: Annotated[IndexModel, _axial("MODEL", "diel, lyakin or paraxial.")] = IndexModel.DIEL,
    psf_from: Annotated[
        Path | None, Option(metavar="DIR", help="Keep the PSF that this session of a glass has shown, for --kept-psf.")
    ] = None,
) -> None:
    """Measure the pixel pitch from a test slide, the axial factor, the XY stage's axes, or the PSF."""
    from acqlive.calibration import calibrating
    from acqlive.calibration.psf import calibrate_psf
    from acqlive.calibration.records import Calibration
    from acqlive.calibration.stage_axes import calibrate_stage

    images = images or []
    others = "--spheres, --indices, --stage, --psf-from and --forget"
    if sum(each is not None for each in (period, gap, indices, spheres, psf_from)) + forget + stage != 1:
        raise AnalysisError(f"Give the slide's --period in µm; or one of --gap, {others} in its place.")
    if psf_from and config:
        raise AnalysisError("--psf-from takes no --config: a kept PSF is used only where you choose it.")
    if period is None and len(images) > (gap is not None):
        raise AnalysisError(f"--gap takes one stack, and {others} no image.")
    with ExitStack() as stack:
        microscope = None
        if config:
            from acqlive.runs.opening import open_microscope

            terminal.quieten_libraries()
            microscope = stack.enter_context(open_microscope(config, terminal.warn))
            microscope.stated_objective = objective
        if forget:
            if not microscope:
                raise AnalysisError("--forget needs the --config whose calibrations are to go.")
            count = calibrating.forget(microscope)
            terminal.say(json.dumps({"forgotten": count}) if as_json else f"Forgot {counted(count, 'calibration')}.")
            return
        shared: dict[str, Any] = {"microscope": microscope, "channel": channel, "series": series, "out": out}
        axial: dict[str, Any] = {"step": step, "shallow": shallow, "deep": deep, "aperture": aperture, "model": model}
        axial["relative"] = relative
        record: Calibration
        if psf_from:
            record = calibrate_psf(psf_from, out)
        elif stage:
            if not microscope or out:
                raise AnalysisError("--stage needs the --config whose stage is to move, and takes no --out.")
            record = calibrate_stage(microscope)
        elif period is None:
            first = next(iter(images), None)
            record = calibrating.calibrate_axial(first, height=gap, indices=indices, spheres=spheres, **axial, **shared)
        else:
            record = calibrating.calibrate(*images, period=period, square_pixels=square_pixels, add=add, **shared)
    if as_json:
        terminal.say(json.dumps(record.model_dump(mode="json", exclude={"distortion"})))
        return
    for line in [*(f"{name}: {text}" for name, text in record.figures().items()), *record.notes]:
        terminal.say(line)
    if record.folder:
        usable = record.setting and getattr(record, "complete", True)
        use = f" Runs with {record.setting.words} now use it." if usable and record.setting else ""
        if psf_from:
            use = " To use it, give that folder as --kept-psf."
        picture = "" if period is None else ", where lattice.png shows the fit"
        terminal.say(f"Saved in {record.folder}{picture}.{use}")
    elif period is not None:
        terminal.say("--out DIR draws the fitted lattice over the image, and the map.")
