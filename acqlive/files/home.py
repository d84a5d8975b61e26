"""Where acqlive keeps what belongs to the user and the computer, not to a session."""

import os
from pathlib import Path

from platformdirs import user_data_path


def home() -> Path:
    """The folder in ACQLIVE_HOME, or else the system's place for an application's data."""
    return Path(os.environ.get("ACQLIVE_HOME") or user_data_path("acqlive", appauthor=False)).expanduser()
