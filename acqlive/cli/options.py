"""The options that several commands share."""

from collections.abc import Callable
from enum import Enum
from functools import wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any

from typer import BadParameter, Option

from acqlive_analysis.options import Kind
from acqlive_analysis.settings import OPTIONS

Triple = tuple[float, float, float] | None


def seconds_from(least: float) -> Callable[[float | None], float | None]:
    """An option's callback. Typer's own `min` would refuse a value with "not in the range x>=1e-06"."""

    def check(value: float | None) -> float | None:
        if value is not None and value < least:
            raise BadParameter(f"the time must be at least {f'{least:f}'.rstrip('0')} seconds, not {value:g}.")
        return value

    return check


OBJECTIVE_HELP = (
    "A name for the objective and zoom in use, if no device reports them. Calibrations are saved under this name."
)
Objective = Annotated[str | None, Option(metavar="NAME", help=OBJECTIVE_HELP)]
Channel = Annotated[
    int | None,
    Option(
        metavar="N",
        help="The number of the channel to use. The first channel is 0. It is needed if the file has several channels.",
    ),
]
Series = Annotated[
    int | None,
    Option(
        metavar="N",
        help="The number of the series to use. The first series is 0. It is needed if the file has several series.",
    ),
]
Axes = Annotated[
    str | None,
    Option(
        metavar="LETTERS",
        help="The order of the planes in the file, with the slowest axis first: z is depth, t time, c channel and p "
        "position. A number gives the length of an axis. Examples: z, tz, zc2 (2 channels that alternate), t5z (5 "
        "stacks). By default the axes are read from the file.",
    ),
]
Voxel = Annotated[Triple, Option(metavar="Z Y X", help="The voxel size, in µm. By default it is read from the file.")]
AxialFactor = Annotated[
    float,
    Option(
        metavar="F", help="The axial factor, by which the z step is multiplied. The quality check may suggest a value."
    ),
]
Interval = Annotated[
    float | None,
    Option(
        metavar="S",
        callback=seconds_from(1e-6),
        help="Time from one stack to the next, in seconds. By default the times are read from the files.",
    ),
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace the output file if it exists already.")]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
Charts = Annotated[
    Path | None,
    Option(metavar="DIR", help="Save the charts and their data in this new folder. By default no charts are saved."),
]
Range = tuple[float, float] | None
ZRange = Annotated[
    Range,
    Option(
        metavar="FROM TO",
        help="Use only the particles in this range of z (depth), in µm. The default is the whole range.",
        rich_help_panel="Region to analyse",
    ),
]
YRange = Annotated[
    Range,
    Option(
        metavar="FROM TO",
        help="Use only the particles in this range of y, in µm. The default is the whole range.",
        rich_help_panel="Region to analyse",
    ),
]
XRange = Annotated[
    Range,
    Option(
        metavar="FROM TO",
        help="Use only the particles in this range of x, in µm. The default is the whole range.",
        rich_help_panel="Region to analyse",
    ),
]
_TABLE = "Table from another program"
Unit = Annotated[
    str | None,
    Option(
        metavar="UNIT",
        help="The unit of length in the table: um, nm, mm or m. By default it is read from the column headings.",
        rich_help_panel=_TABLE,
    ),
]
TableVoxel = Annotated[
    Triple,
    Option(
        metavar="Z Y X",
        help="The voxel size in µm. It is needed if the coordinates in the table are in pixels.",
        rich_help_panel=_TABLE,
    ),
]
TimeUnit = Annotated[
    str | None,
    Option(
        metavar="UNIT",
        help="The unit of time in the table: s, ms, min or h. By default it is read from the column heading.",
        rich_help_panel=_TABLE,
    ),
]
Scheduler = Annotated[
    str | None,
    Option(
        metavar="ADDRESS",
        help="The address of a Dask scheduler, to run the analysis on its cluster. By default the analysis runs on "
        "this computer.",
    ),
]

Types = dict[Kind, tuple[Any, str | None]]
_TYPES: Types = {
    Kind.DIAMETERS: (list[float] | None, "UM"),
    Kind.FLAG: (bool, None),
    Kind.CHOICE: (int | None, "N"),
    Kind.SIZE: (Triple, "Z Y X"),
    Kind.SHARE: (float | None, "FRACTION"),
    Kind.IMAGE: (Path | None, "TIFF"),
    Kind.KEPT_PSF: (Path | None, "DIR"),
}
"""For each kind of setting, its type on the command line and the word that stands for its value."""


def with_settings(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the analysis options in place of its parameter `settings`, which then gets what they say."""

    def settings(given: dict[str, Any]) -> Any:
        from acqlive.runs.keywords import settings_from

        return settings_from(**given)

    return _with_options(command, settings, _TYPES)


def with_settings_by_channel(command: Callable[..., None]) -> Callable[..., None]:
    """Likewise, but a diameter may be written CHANNEL=UM. So `settings` gets the keywords themselves."""

    def keywords(given: dict[str, Any]) -> dict[str, Any]:
        return {
            name: diameters(name, value) if OPTIONS[name].kind is Kind.DIAMETERS else value
            for name, value in given.items()
        }

    return _with_options(command, keywords, _TYPES | {Kind.DIAMETERS: (list[str] | None, "[CHANNEL=]UM")})


def diameters(name: str, words: list[str]) -> list[float] | dict[str, list[float]]:
    flag = f"--{name.replace('_', '-')}"
    by_channel: dict[str, list[float]] = {}
    for word in words:
        channel, _, number = word.rpartition("=")
        try:
            by_channel.setdefault(channel, []).append(float(number))
        except ValueError:
            raise BadParameter(f"{word!r} is not a length in µm, such as 2 or green=2.", param_hint=flag) from None
    if "" in by_channel and len(by_channel) > 1:
        raise BadParameter("give a channel name with every diameter, or with none of them.", param_hint=flag)
    return by_channel.get("", by_channel)


def _with_options(
    command: Callable[..., None], settings: Callable[[dict[str, Any]], Any], types: Types
) -> Callable[..., None]:
    @wraps(command)
    def run(**options: Any) -> None:
        values = {name: options.pop(name) for name in OPTIONS}
        command(
            settings=settings({name: value for name, value in values.items() if value not in (None, [])}), **options
        )

    parameters: list[Parameter] = []
    for own in signature(command).parameters.values():
        if own.name == "settings":
            parameters += [_parameter(name, types) for name in OPTIONS]
        else:
            parameters.append(own.replace(kind=Parameter.KEYWORD_ONLY))
    run.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def _parameter(name: str, types: Types) -> Parameter:
    """The option for one setting. One that is left out is None, so that `LocateSettings` alone has its default."""
    described = OPTIONS[name]
    value_type, metavar = types[described.kind]
    default = None
    text = described.help
    if isinstance(described.default, Enum):
        value_type = type(described.default)
        metavar = "CHOICE"
        text += f" The choices are: {', '.join(choice.value for choice in value_type)}."
    if described.required or isinstance(described.default, Enum | bool):
        default = described.default
    option = Option(
        f"--{name.replace('_', '-')}",
        help=text,
        metavar=metavar,
        show_default=str(described.default) if default is None and described.default else True,
        rich_help_panel=described.group.value,
    )
    return Parameter(name, Parameter.KEYWORD_ONLY, annotation=Annotated[value_type, option], default=default)
