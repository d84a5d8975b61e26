"""The long jobs behind Results. Each yields its session first, and then its stacks as they return."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from threading import Event

import numpy as np

from acqlive.errors import FileError, OtherSettingsError
from acqlive.events import FirstLook, Notice
from acqlive.files.by_channel import ByChannel
from acqlive.files.saved_session import SavedSession, open_session
from acqlive.files.saved_stack import SavedStack
from acqlive.files.session_folder import unused_name
from acqlive.files.stack_reader import StackFile
from acqlive.files.stack_result import StackResult
from acqlive.pipeline.local_cluster import Scheduler
from acqlive.runs.batch import Batch
from acqlive.runs.resuming import resuming
from acqlive.runs.watching import Watch, WatchOptions
from acqlive_analysis import LocateSettings

Voxel = tuple[float, ...]
VoxelChange = tuple[float | None, ...]
"""A size in µm for each of (z, y, x), or None where each stack keeps its own."""
OWN_VOXEL = (None, None, None)
Job = Iterator[SavedSession | SavedStack | StackResult | Notice | FirstLook]


def analyse_again(
    stacks: Sequence[SavedStack],
    analysis: ByChannel,
    folder: Path,
    voxel: VoxelChange,
    scheduler: Scheduler,
    abandon: Event,
    axial_factor: float = 1.0,
) -> Job:
    folder = folder.expanduser().absolute()
    if folder.suffix.lower() == ".csv":
        raise FileError(f"{folder} is the name of a table. Give the name of a folder.")
    files = [replace(opened_with(stack, voxel), axial_factor=axial_factor) for stack in stacks if stack.frame == 0]
    batch = Batch(files, analysis, folder, scheduler=scheduler, abandon=abandon)
    batch.claim()
    yield SavedSession(folder, analysis.usual, tuple(batch.stacks), channel_settings=analysis.own)
    if doubted := [file.voxel_warning for file in files if any(voxel) and file.voxel_warning]:
        yield Notice(doubted[0])
    yield from batch.run()


def opened_with(stack: SavedStack, voxel: VoxelChange) -> StackFile:
    file = stack.open()
    if not all(voxel):
        voxel = tuple(given or own for given, own in zip(voxel, file.voxel_um().tolist(), strict=True))
    return replace(file, given_voxel_um=np.array(voxel))


def watch_folder(
    watched: Path, settings: LocateSettings, folder: Path, options: WatchOptions, scheduler: Scheduler, abandon: Event
) -> Job:
    watch_into = partial(
        Watch, watched, settings, options=options, scheduler=scheduler, first_looks=True, abandon=abandon
    )
    try:
        watch = watch_into(folder)
    except OtherSettingsError:
        watch = watch_into(unused_name(folder))
        yield Notice(
            f"{folder} contains results with other settings, so the new results are saved in {watch.folder.path.name}."
        )
    yield open_session(watch.folder.path)
    yield from watch.events()


def resume_session(folder: Path, scheduler: Scheduler, abandon: Event) -> Job:
    yield replace(open_session(folder), warnings=())
    yield from resuming(folder, scheduler, abandon)
    yield open_session(folder)  # with any stack that was salvaged
