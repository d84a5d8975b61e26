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
    period: Annotated[
        float | None,
        Option(metavar="UM", help="The distance from one line, tick or dot of the slide to the next, in µm."),
    ] = None,
    config: Annotated[
        str | None,
        Option(metavar="C", help="The microscope for which the result is saved. Without IMAGE, it takes the image."),
    ] = None,
    objective: options.Objective = None,
    square_pixels: Annotated[
        bool, Option("--square-pixels", help="Assume the same pixel pitch along x and y, as on a camera.")
    ] = False,
    add: Annotated[
        bool, Option("--add", help="Combine this image with the last calibration. Use it for a grating turned by 90°.")
    ] = False,
    channel: options.Channel = None,
    series: options.Series = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="A folder for the result and the picture of the fit.")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print the result as JSON.")] = False,
    forget: Annotated[
        bool, Option("--forget", help="Stop using the calibrations of the present optics. The window can restore them.")
    ] = False,
    stage: Annotated[
        bool, Option("--stage", help="Measure the angle between the XY stage and the camera, with small test moves.")
    ] = False,
    spheres: Annotated[
        Path | None, _axial("DIR", "Use the axial factor that was measured from the particles of this session.")
    ] = None,
    gap: Annotated[
        float | None,
        _axial("UM", "Measure the axial factor in a gap or step of this height, in µm. IMAGE is then a stack."),
    ] = None,
    shallow: Annotated[
        float | None,
        _axial("UM", "With --gap and --config: the focus position at which the scan is shallowest, in µm."),
    ] = None,
    deep: Annotated[float | None, _axial("UM", "With --gap and --config: the deepest focus position, in µm.")] = None,
    relative: Annotated[
        bool,
        Option(
            "--relative", help="Count --shallow and --deep from the present focus.", rich_help_panel="The axial factor"
        ),
    ] = False,
    step: Annotated[
        float | None, _axial("UM", "The z step of the stage, in µm. By default it is read from the file.")
    ] = None,
    indices: Annotated[
        tuple[float, float] | None,
        _axial("IMMERSION SAMPLE", "Calculate the axial factor from these two refractive indices. It needs --na."),
    ] = None,
    aperture: Annotated[float | None, _axial("NA", "The objective's numerical aperture.", "--na")] = None,
    model: Annotated[
        IndexModel, _axial("MODEL", "The formula for --indices: diel, lyakin or paraxial.")
    ] = IndexModel.DIEL,
    psf_from: Annotated[
        Path | None,
        Option(metavar="DIR", help="Save the PSF that was fitted in this session of a glass. Use it with --kept-psf."),
    ] = None,
) -> None:
    """Measure the pixel pitch from a test slide. Other options calibrate the axial factor, the XY stage or the PSF."""
    from acqlive.calibration import calibrating
    from acqlive.calibration.psf import calibrate_psf
    from acqlive.calibration.records import Calibration
    from acqlive.calibration.stage_axes import calibrate_stage

    images = images or []
    others = "--spheres, --indices, --stage, --psf-from and --forget"
    if sum(each is not None for each in (period, gap, indices, spheres, psf_from)) + forget + stage != 1:
        raise AnalysisError(
            f"Say what to calibrate. Give exactly one of --period (of the slide, in µm), --gap, {others}."
        )
    if psf_from and config:
        raise AnalysisError("--psf-from takes no --config. A saved PSF is used only where you give --kept-psf.")
    if period is None and len(images) > (gap is not None):
        raise AnalysisError(f"Too many images are given. --gap takes one stack, and {others} take no image.")
    with ExitStack() as stack:
        microscope = None
        if config:
            from acqlive.runs.opening import open_microscope

            terminal.quieten_libraries()
            microscope = stack.enter_context(open_microscope(config, terminal.warn))
            microscope.stated_objective = objective
        if forget:
            if not microscope:
                raise AnalysisError("--forget needs --config, to know which microscope is meant.")
            count = calibrating.forget(microscope)
            terminal.say(
                json.dumps({"forgotten": count}) if as_json else f"Stopped using {counted(count, 'calibration')}."
            )
            return
        shared: dict[str, Any] = {"microscope": microscope, "channel": channel, "series": series, "out": out}
        axial: dict[str, Any] = {"step": step, "shallow": shallow, "deep": deep, "aperture": aperture, "model": model}
        axial["relative"] = relative
        record: Calibration
        if psf_from:
            record = calibrate_psf(psf_from, out)
        elif stage:
            if not microscope or out:
                raise AnalysisError("--stage needs --config, because it moves the XY stage. It takes no --out.")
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
        terminal.say("To see the fitted lattice over the image, add --out DIR.")
