"""Save a stack that has just been taken. It cannot be taken again, so a disk that fails is not the end of it."""

from collections.abc import Callable
from pathlib import Path

from acqlive.errors import FileError
from acqlive.files.atomic import make_folder
from acqlive.files.home import home
from acqlive.files.journal import Journal
from acqlive.files.saved_stack import SavedStack
from acqlive.remedies import Remedy, Text


def save_or_rescue(saved: SavedStack, journal: Journal, started: float, write: Callable[[Path], object]) -> None:
    """`write` saves it under a name. If the session's folder fails, acqlive's own is tried, and the run has to end."""
    journal.close()
    if not saved.complete:
        journal.mark_partial()
    try:
        write(saved.path)
    except FileError as error:
        rescue = home() / "rescued" / f"{started:.0f}-{saved.path.name}"
        name = f"Stack {saved.index}"
        try:
            make_folder(rescue.parent)
            write(rescue)
        except FileError:
            salvaged = Text("can be recovered with ", Remedy("resume", str(saved.path.parents[1])))
            fate = salvaged if journal.path.exists() else "is lost"
            raise FileError(Text(error, f" {name} ", fate, ". The earlier stacks are not damaged.")) from error
        raise FileError(f"{error} The run has ended. {name} was saved as {rescue} instead.") from error
    journal.discard()
