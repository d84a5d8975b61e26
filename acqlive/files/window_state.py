"""What the window remembers for convenience: the recent sessions, and the widths of its panels.

Losing it does no harm, so a file that cannot be read or written is passed over.
"""

import threading
from contextlib import suppress
from pathlib import Path

from pydantic import BaseModel

from acqlive.errors import FileError
from acqlive.files.atomic import make_folder, write_whole
from acqlive.files.home import home

NAME = "window.json"
MOST_RECENT = 10
_editing = threading.Lock()


class WindowState(BaseModel):
    recent_sessions: list[Path] = []
    panel_widths: dict[str, tuple[int, int]] = {}
    """By page: those of the left and of the right panel, in pixels."""


def read_window_state() -> WindowState:
    try:
        return WindowState.model_validate_json((home() / NAME).read_bytes())
    except (OSError, ValueError):
        return WindowState()


def remember_session(folder: Path) -> None:
    with _editing:
        state = read_window_state()
        state.recent_sessions = list(dict.fromkeys([folder, *state.recent_sessions]))[:MOST_RECENT]
        _write(state)


def remember_panel_widths(widths: dict[str, tuple[int, int]]) -> None:
    with _editing:
        _write(read_window_state().model_copy(update={"panel_widths": widths}))


def _write(state: WindowState) -> None:
    with suppress(FileError, ValueError):  # a path may have letters that JSON cannot hold
        make_folder(home())
        write_whole(home() / NAME, (state.model_dump_json(indent=2) + "\n").encode(), overwrite=True)
