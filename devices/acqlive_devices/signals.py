"""The kind of signals that acqlive's own cores have."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

BACKEND = "PYMM_SIGNALS_BACKEND"


@contextmanager
def plain_signals() -> Iterator[None]:
    """For making a core. Beside a QApplication, its signals would otherwise be Qt's, and queue up for the UI thread.

    The choice is an environment variable. It is put back, as a program that acqlive listens to may want Qt's.
    """
    is_ours = BACKEND not in os.environ
    os.environ.setdefault(BACKEND, "psygnal")
    try:
        yield
    finally:
        if is_ours:
            os.environ.pop(BACKEND, None)
