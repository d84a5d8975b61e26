"""The options that several commands share."""

from collections.abc import Callable
from functools import wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from acqlive.files.stack_reader import open_stack
from acqlive_analysis import Detector, LocateSettings, Method
from acqlive_analysis.settings import DEFAULT_METHOD

Triple = tuple[float, float, float] | None


def _paper(text: str, metavar: str = "Z Y X") -> Any:
    return Option(help=text, metavar=metavar, rich_help_panel="The paper's parameters (sizes in voxels)")


def _sample(text: str, metavar: str | None = None) -> Any:
    return Option(help=text, metavar=metavar, rich_help_panel="Hard samples")


Diameter = Annotated[
    list[float],
    Option(metavar="UM", help="Diameter of the dyed spheres, in µm. For a mixture, give it for each species."),
]
MethodChoice = Annotated[Method, Option(help="How positions are refined.")]
Objective = Annotated[
    str | None,
    Option(metavar="NAME", help="The objective and zoom in use, if no device reports them: calibrations go by it."),
]
Channel = Annotated[int | None, Option(metavar="N", help="Which channel, from 0.")]
Series = Annotated[int | None, Option(metavar="N", help="Which series, from 0.")]
Voxel = Annotated[Triple, Option(metavar="Z Y X", help="Voxel size in µm; by default the file's.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace the file if it exists.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="A Dask cluster to use in place of a local one.")]
Dark = Annotated[bool, Option("--dark", help="The spheres are dark, in a dyed solvent.")]
HardDiameter = Annotated[list[float] | None, _sample("With an undyed shell, in µm: one for each --diameter.", "UM")]
Hollow = Annotated[float | None, _sample("The undyed core's share of the diameter; by default measured.", "SHARE")]
DetectorChoice = Annotated[Detector, _sample("How candidates are found.")]
Median = Annotated[int | None, _sample("Filter single-pixel noise over 3, 5 or 7 pixels.", "N")]
NoiseLength = Annotated[Triple, _paper("Noise length of the bandpass.")]
Background = Annotated[Triple, _paper("Half-width w of the bandpass's boxcar.")]
Separation = Annotated[Triple, _paper("Least distance between candidates.")]
Extent = Annotated[Triple, _paper("Full width of the window around a particle.")]
Lattice = Annotated[Triple, _paper("How far SSF refinement searches to each side.")]
Threshold = Annotated[float | None, _paper("The centroid ignores voxels below this share of the peak.", "SHARE")]
GlobalThreshold = Annotated[float | None, _paper("Drop candidates below this share of the brightest.", "SHARE")]
Psf = Annotated[Path | None, Option(metavar="TIFF", help="A measured PSF, in place of the one that is learned.")]
Ssf = Annotated[Path | None, _paper("A measured image of one sphere, for --method ssf or --detector wiener.", "TIFF")]


_SETTINGS: dict[str, tuple[Any, Any]] = {
    "diameter": (Diameter, Parameter.empty),
    "method": (MethodChoice, DEFAULT_METHOD),
    "dark": (Dark, False),
    "psf": (Psf, None),
    "hard_diameter": (HardDiameter, None),
    "hollow": (Hollow, None),
    "detector": (DetectorChoice, Detector.AUTO),
    "median": (Median, None),
    "noise_length": (NoiseLength, None),
    "background": (Background, None),
    "separation": (Separation, None),
    "extent": (Extent, None),
    "threshold": (Threshold, None),
    "global_threshold": (GlobalThreshold, None),
    "lattice": (Lattice, None),
    "ssf": (Ssf, None),
}
"""The type and default of each option, by the field of `LocateSettings` that it sets."""


def with_settings(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the analysis options in place of its parameter `settings`, which then gets what they say."""

    @wraps(command)
    def run(**options: Any) -> None:
        command(settings=_settings_from({name: options.pop(name) for name in _SETTINGS}), **options)

    kind, parameters = Parameter.KEYWORD_ONLY, []
    for own in signature(command).parameters.values():
        added = [Parameter(name, kind, annotation=hint, default=default) for name, (hint, default) in _SETTINGS.items()]
        parameters += added if own.name == "settings" else [own.replace(kind=kind)]
    run.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def _settings_from(options: dict[str, Any]) -> LocateSettings:
    given = {name: value for name, value in options.items() if value not in (None, [])}
    given |= {name: open_stack(path).read(0) for name, path in given.items() if isinstance(path, Path)}
    return LocateSettings(**given)
