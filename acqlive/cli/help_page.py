"""The page that `--help` prints.

Typer's own shows Python's types and ranges, such as `<bool>` and `[x>=1e-06]`, and differently in each version. This
one shows only what the options state themselves: their names, the words for their values, and their help.
"""

from collections.abc import Iterator
from inspect import cleandoc
from typing import Any

from rich.console import RenderableType
from rich.panel import Panel
from rich.table import Table
from typer.core import TyperCommand, TyperGroup

from acqlive.cli.terminal import console

Row = tuple[str, str]
WIDEST_NAME = 32  # characters, so that the help has room in a narrow terminal


class _WithHelpPage:
    """Contexts and parameters are `Any`, since their classes are Click's or Typer's, depending on the version."""

    def collect_usage_pieces(self: Any, ctx: Any) -> list[str]:
        required = [_name(each) for each in self.params if each.required and not _is_argument(each)]
        arguments = [_name(each) for each in self.params if _is_argument(each)]
        return [*arguments, *required, "[OPTIONS]", *(["[COMMAND]"] if isinstance(self, TyperGroup) else [])]

    def format_help(self: Any, ctx: Any, formatter: Any) -> None:
        for part in _page(self, ctx):
            console.print(part, soft_wrap=False)


class Command(_WithHelpPage, TyperCommand):
    """Every command needs it as its `cls`."""


class Group(_WithHelpPage, TyperGroup):
    """`acqlive` itself."""


def _page(command: Any, context: Any) -> Iterator[RenderableType]:
    yield f"Usage: {context.command_path} {' '.join(command.collect_usage_pieces(context))}\n"
    yield from (f"{paragraph}\n" for paragraph in _paragraphs(command))
    panels: dict[str, list[Row]] = {"Arguments": [], "Options": []}
    for parameter in command.get_params(context):
        title = "Arguments" if _is_argument(parameter) else getattr(parameter, "rich_help_panel", None) or "Options"
        panels.setdefault(title, []).append((_name(parameter), _help(parameter)))
    panels["Commands"] = [(name, _paragraphs(each)[0]) for name, each in getattr(command, "commands", {}).items()]
    width = min(max(len(name) for rows in panels.values() for name, _ in rows), WIDEST_NAME)
    yield from (_panel(title, rows, width) for title, rows in panels.items() if rows)


def _panel(title: str, rows: list[Row], width: int) -> Panel:
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold cyan", width=width, overflow="fold")
    table.add_column(overflow="fold")
    for row in rows:
        table.add_row(*row)
    return Panel(table, title=title, title_align="left", border_style="dim")


def _paragraphs(command: Any) -> list[str]:
    return [" ".join(paragraph.split()) for paragraph in cleandoc(command.help or "").split("\n\n")]


def _is_argument(parameter: Any) -> bool:
    return bool(parameter.param_type_name == "argument")


def _name(parameter: Any) -> str:
    names = "" if _is_argument(parameter) else ", ".join(parameter.opts)
    return f"{names} {parameter.metavar or ''}".strip()


def _help(parameter: Any) -> str:
    """With the default, unless the help names it."""
    if "--help" in parameter.opts:
        return "Show this help."
    text = str(parameter.help or "")
    if parameter.required:
        return text if _is_argument(parameter) else f"{text} This option is required."
    default = parameter.show_default if isinstance(parameter.show_default, str) else parameter.default
    if default is None or default == "" or isinstance(default, bool) or "default" in text.lower():
        return text
    shown = f"{default:g}" if isinstance(default, float) else getattr(default, "value", default)
    return f"{text} The default is {shown}."
