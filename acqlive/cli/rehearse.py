"""`acqlive doctor --rehearse`."""

from collections.abc import Iterable
from pathlib import Path

import typer

from acqlive.cli import terminal
from acqlive.runs.checks import Check
from acqlive.runs.opening import open_microscope, remember_roles
from acqlive.runs.rehearsal import WHAT_IT_DOES, Rehearsal
from acqlive_devices import MicroscopeError
from acqlive_devices.microscope import Microscope


def rehearse(config: str, scheduler: str | None, ask: bool, out: Path | None, earlier: list[Check]) -> list[Check]:
    """Returns its checks, which are none if the user says no. The file also holds the `earlier` ones."""
    with open_microscope(config, terminal.warn) as microscope:
        terminal.say(f"{WHAT_IT_DOES} The focus is at {microscope.position_um:.2f} µm.")
        if ask and not _agreed():
            terminal.say("Nothing was tested.")
            return []
        if ask:
            _ask_for_roles(microscope)
        rehearsal = Rehearsal(microscope)
        try:
            _show(rehearsal.at_the_microscope())
            microscope.close()
            _show(rehearsal.on_the_cluster(scheduler))
        except KeyboardInterrupt:
            rehearsal.stop()
            raise
        finally:
            path = rehearsal.write(out, tuple(earlier))
            terminal.say(f"The results are in {path}. If you ask for help, send that file. It contains no images.")
    return rehearsal.checks


def _show(checks: Iterable[Check]) -> None:
    for check in checks:
        terminal.say(str(check))


def _agreed() -> bool:
    try:
        return input("Start the rehearsal? [y/N] ").strip().lower() in ("y", "yes")
    except EOFError:
        raise MicroscopeError(
            "A rehearsal needs your confirmation, but no answer can be read from the terminal. Give --yes to start "
            "without the question."
        ) from None


def _ask_for_roles(microscope: Microscope) -> None:
    for role, candidates in list(microscope.knobs.doubtful.items()):
        terminal.say(f"Which device property is the {role.words}?")
        for number, knob in enumerate(["Decide later", *candidates]):
            terminal.say(f"  {number}  {knob}")
        while not 0 <= (number := typer.prompt("Number", default=0, type=int)) <= len(candidates):
            terminal.say(f"Give a number from 0 to {len(candidates)}.")
        if number:
            remember_roles(microscope, {role: candidates[number - 1]})
