"""What the commands print through."""

import logging
from collections.abc import Mapping, Sequence
from typing import IO, cast

from rich.console import Console

from acqlive.cli.streams import Lasting
from acqlive.remedies import for_the_terminal

FAILED, INTERRUPTED = 1, 130  # exit codes


def _console(stream: str) -> Console:
    # Without markup, a file name with square brackets in it stays as it is.
    return Console(file=cast(IO[str], Lasting(stream)), markup=False, highlight=False, emoji=False, soft_wrap=True)


console = _console("stdout")
_err = _console("stderr")


def say(text: str, style: str | None = None) -> None:
    console.print(for_the_terminal(text), style=style)


def warn(text: str) -> None:
    _complain(f"Warning: {for_the_terminal(text)}", "yellow")


def fail(text: str) -> None:
    _complain(f"Error: {for_the_terminal(text)}", "red")


def table(columns: Mapping[str, Sequence[str]]) -> list[str]:
    """Its lines, with the headings first."""
    return [" ".join(cell.rjust(12) for cell in row) for row in (columns, *zip(*columns.values(), strict=True))]


def cells(values: Sequence[float | None], form: str) -> list[str]:
    return ["-" if value is None else format(value, form) for value in values]


class _LogLines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _complain(record.getMessage(), "dim")


_log_lines = _LogLines()


def show_log() -> None:
    """That of acqlive itself, which tells how far the compilation has got."""
    logging.getLogger("acqlive").addHandler(_log_lines)


def _complain(text: str, style: str) -> None:
    # On a terminal, a line has to pass through the console that draws the bars, or it tears them.
    (console if console.is_terminal and _err.is_terminal else _err).print(text, style=style)


def quieten_libraries(microscope: bool = True) -> None:
    """Dask and pymmcore-plus would repeat, in their own words, what acqlive reports."""
    import distributed  # noqa: F401  (it sets its own level when first imported)

    if microscope:
        import pymmcore_plus

        pymmcore_plus.configure_logging(stderr_level=logging.CRITICAL)
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
