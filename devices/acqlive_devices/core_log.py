"""pymmcore-plus opens a log in the home folder as it is imported, and fails if that is read-only."""

import atexit
import os
import shutil
import tempfile
from pathlib import Path

from platformdirs import user_data_path

LOG_FILE = "PYMM_LOG_FILE"


def find_a_place_for_the_log() -> None:
    """A temporary one, if the usual one cannot be written and the user has named no other."""
    usual = user_data_path("pymmcore-plus") / "logs" / "pymmcore-plus.log"
    nearest = next((path for path in (usual, *usual.parents) if os.access(path, os.F_OK)), usual)
    if not (os.environ.get(LOG_FILE) or os.access(nearest, os.W_OK)):
        folder = tempfile.mkdtemp(prefix="acqlive-log-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        os.environ[LOG_FILE] = str(Path(folder, usual.name))
