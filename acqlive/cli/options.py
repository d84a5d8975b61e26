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

Objective = Annotated[
    str | None,
    Option(metavar="NAME", help="The objective and zoom in use, if no device reports them: calibrations go by it."),
]
Channel = Annotated[int | None, Option(metavar="N", help="Which channel, from 0.")]
Series = Annotated[int | None, Option(metavar="N", help="Which series, from 0.")]
Axes = Annotated[
    str | None,
    Option(metavar="LETTERS", help="Name a file's axes, slowest first: z; tz; zc2 if 2 channels take turns; t5z."),
]
Voxel = Annotated[Triple, Option(metavar="Z Y X", help="Voxel size in µm; by default the file's.")]
AxialFactor = Annotated[float, Option(metavar="F", help="Multiply the z step by this, as a verdict may advise.")]
Interval = Annotated[
    float | None, Option(metavar="S", min=1e-6, help="Seconds from one stack to the next; by default as the files say.")
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace the file if it exists.")]
Json = Annotated[bool, Option("--json", help="Print it as JSON.")]
Charts = Annotated[Path | None, Option(metavar="DIR", help="A new folder for the charts and their numbers.")]
Range = tuple[float, float] | None
ZRange = Annotated[Range, Option(metavar="FROM TO", help="Only these depths, in µm.", rich_help_panel="A region")]
YRange = Annotated[Range, Option(metavar="FROM TO", help="Only this range of y, in µm.", rich_help_panel="A region")]
XRange = Annotated[Range, Option(metavar="FROM TO", help="Only this range of x, in µm.", rich_help_panel="A region")]
_TABLE = "Another program's table"
Unit = Annotated[str | None, Option(metavar="U", help="Of its lengths: um, nm, mm or m.", rich_help_panel=_TABLE)]
TableVoxel = Annotated[
    Triple, Option(metavar="Z Y X", help="Voxel size in µm, if it is in pixels.", rich_help_panel=_TABLE)
]
TimeUnit = Annotated[str | None, Option(metavar="U", help="Of its times: s, ms, min or h.", rich_help_panel=_TABLE)]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="A Dask cluster to use in place of a local one.")]

Types = dict[Kind, tuple[Any, str | None]]
_TYPES: Types = {
    Kind.DIAMETERS: (list[float] | None, "UM"),
    Kind.FLAG: (bool, None),
    Kind.CHOICE: (int | None, "N"),
    Kind.SIZE: (Triple, "Z Y X"),
    Kind.SHARE: (float | None, "SHARE"),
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
        raise BadParameter("name the channel of each one, or of none.", param_hint=flag)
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
    if isinstance(described.default, Enum):
        value_type = type(described.default)
        metavar = None
    if described.required or isinstance(described.default, Enum | bool):
        default = described.default
    option = Option(
        f"--{name.replace('_', '-')}",
        help=described.help,
        metavar=metavar,
        show_default=str(described.default) if default is None and described.default else True,
        rich_help_panel=described.group.value,
    )
    return Parameter(name, Parameter.KEYWORD_ONLY, annotation=Annotated[value_type, option], default=default)
