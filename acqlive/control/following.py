"""Follow a session that another process is writing, such as a program that acqlive listens to."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from threading import Event

from acqlive.errors import FileError
from acqlive.files.saved_session import SavedSession, read_session
from acqlive.files.session_folder import SessionFolder

LOOK_EVERY_S = 0.5


def news_of(session: SavedSession, stop: Event) -> Iterator[SavedSession]:
    """The session with only those stacks that are new, or have a new result; until its writer has ended."""
    folder = SessionFolder(session.path)
    known = {(stack.index, False) for stack in session.stacks} | {
        (stack.index, True) for stack in session.stacks if stack.result and stack.result.particles is not None
    }
    goes_on = True
    while goes_on and not stop.wait(LOOK_EVERY_S):
        goes_on = folder.is_being_written()
        with suppress(OSError, FileError):  # a network drive may come back
            present = _numbered(folder.path / "stacks", ".ome.tif", False) | _numbered(
                folder.path / "particles", ".json", True
            )
            if changed := {index for index, _ in present - known}:
                yield read_session(folder.path, changed)
                known |= present


def _numbered(folder: Path, suffix: str, is_result: bool) -> set[tuple[int, bool]]:
    names = os.listdir(folder) if folder.is_dir() else []  # noqa: PTH208 - a night's run has thousands
    numbers = (name.partition(".")[0] for name in names if name.endswith(suffix))
    return {(int(number), is_result) for number in numbers if number.isdecimal()}
