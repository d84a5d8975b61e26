"""The tracks as they were last linked, kept in the session for as long as nothing that they rest on changes."""

import hashlib
import json
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from acqlive.errors import FileError
from acqlive.files.atomic import whole_file
from acqlive.files.saved_session import SavedSession
from acqlive.results.tracks.follower import Choices
from acqlive.results.tracks.outcome import Tracks, from_record
from acqlive.results.tracks.summary import with_plain_numbers
from acqlive.results.tracks.tracker import Tracker

LINKS = "tracks.npz"


def linked(session: SavedSession, choices: Choices, warn: Callable[[str], object]) -> tuple[Tracks, str]:
    """The tracks through the tables as they are now, and a digest of all that they rest on."""
    digest = _digest(session, choices)
    with (
        suppress(OSError, ValueError, LookupError, TypeError, EOFError, BadZipFile),
        np.load(session.path / LINKS) as kept,
    ):
        if kept["digest"] == digest:
            record = json.loads(kept["record"].item())
            return from_record(record, {index: kept[str(index)] for index in record["stacks"]}), digest
    warnings: list[str] = []
    with closing(Tracker(session.analysis, warnings.append)) as tracker:
        tracks = with_plain_numbers(tracker.update(session.stacks, choices))
    for warning in warnings:
        warn(warning)
    if tracks.stacks:
        with suppress(FileError), whole_file(session.path / LINKS, overwrite=True) as file:  # it may be read-only
            numbers = {str(index): each for index, each in tracks.particles.items()}
            np.savez(file, digest=digest, record=json.dumps(tracks.record()), **numbers)  # type: ignore[arg-type]
    return tracks, digest


def _digest(session: SavedSession, choices: Choices) -> str:
    """By the files' contents, which a copy keeps. The code counts too, so that an upgrade links anew."""
    places = [(stack.index, stack.key, stack.order) for stack in session.stacks]
    diameters = [each and each.diameters for each in (session.settings, *session.channel_settings.values())]
    digest = hashlib.sha256(repr((choices, diameters, places)).encode())
    tables = [stack.result.table_path for stack in session.stacks if stack.result and stack.result.table_path]
    for path in (
        *sorted(Path(__file__).parent.rglob("*.py")),
        *tables,
        *(each.with_suffix(".json") for each in tables),
    ):
        with suppress(OSError):
            digest.update(path.name.encode() + path.read_bytes())
    return digest.hexdigest()
