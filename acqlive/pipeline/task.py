"""What runs on a Dask worker. Nothing here may import Qt or Micro-Manager."""

import sys
import time
import zlib
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cache
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd

import acqlive_analysis
from acqlive.files import stage_position
from acqlive.files.formats.kinds import files_of
from acqlive.files.saved_stack import SavedStack
from acqlive.files.stack_reader import StackFile
from acqlive.files.stack_result import StackResult, Unsaved
from acqlive.files.table_file import table_to_csv
from acqlive.remedies import including_axial_factor
from acqlive_analysis import AnalysisError, Finding, Located, LocateSettings, Method
from acqlive_analysis.blocks import Block, join, split
from acqlive_analysis.locating import as_start, observe
from acqlive_analysis.quality import planes
from acqlive_analysis.quality.assessment import Observed, assess
from acqlive_analysis.quality.fit_findings import doubts
from acqlive_analysis.quality.instrument import displaced
from acqlive_analysis.quality.verdict import findings, paused
from acqlive_analysis.quality.voronoi import voronoi_cells
from acqlive_analysis.refinement import evidence
from acqlive_analysis.refinement.instrument import measured
from acqlive_analysis.refinement.joint.warm_start import Earlier

Starts = dict[tuple[int, ...], Earlier]
"""What a stack leaves for the next: the fit of each block, by its corner."""


class Wanted(Enum):
    """The verdict takes a fifth as long as the fit. Without it, only the findings that put the table in doubt come."""

    VERDICT = auto()
    TABLE = auto()
    FIT = auto()
    """The stack is fitted whole, and comes back with its `Located`."""


@dataclass(frozen=True)
class Task:
    """A stack to be analysed, and its opened file."""

    stack: SavedStack
    file: StackFile
    settings: LocateSettings
    timings: dict[str, float] = field(default_factory=dict)
    """Unix times of its scan, for its record."""
    wanted: Wanted = Wanted.VERDICT
    version: str = version("acqlive")
    fingerprint: int | None = None
    """Of the file, so that a worker does not take another that has the same path for it."""
    starts: Starts = field(default_factory=dict, repr=False, compare=False)
    start_index: int | None = None
    """The stack that those are from."""

    @property
    def index(self) -> int:
        return self.stack.index

    def read(self, region: tuple[slice, ...]) -> np.ndarray:
        return self.file.read(self.stack.frame, region)

    def times_s(self) -> np.ndarray:
        """Of its planes. A time in the file's name is that of the stack's middle."""
        own = self.file.times_s(self.stack.frame)
        if not self.stack.source or self.stack.source.time_s is None:
            return own
        return self.stack.source.time_s + np.nan_to_num(own - own.mean())

    def for_a_worker(self) -> "Task":
        """Without the times of its file's other stacks, so that its size does not grow with the series."""
        file = self.file.absolute()
        times = enumerate(file.times_s(self.stack.frame).tolist())
        own = {(self.stack.frame, file.channel, plane): time_s for plane, time_s in times}
        whole = replace(file.part.whole, metadata=replace(file.metadata, plane_times_s=own))
        return replace(self, file=replace(file, part=replace(file.part, whole=whole)))

    def for_block(self, block: Block | None) -> "Task":
        """Without the other blocks' starts, which need not travel."""
        return replace(
            self, starts={at: each for at, each in self.starts.items() if block and at == tuple(block.corner)}
        )

    def blocks(self) -> list[Block]:
        voxel = self.file.voxel_um()
        self.settings.windows(voxel)  # an absurd diameter is refused before it decides anything
        most_voxels = sys.maxsize if self.wanted is Wanted.FIT else None
        return split(self.file.shape_zyx, voxel, self.settings.diameter, most_voxels)


@dataclass(frozen=True)
class BlockFit:
    """What has to travel of one block's `Located`, which holds all its voxels."""

    table: pd.DataFrame
    """In the block's own coordinates."""
    observed: Observed
    model: bytes | None
    started: float
    start: Earlier | None
    located: Located | None


class NotSharedError(Exception):
    """This worker cannot read the file, so its voxels have to be sent."""


def fingerprint(path: Path) -> int:
    with (files_of(path)[-1] if path.is_dir() else path).open("rb") as file:
        size = file.seek(0, 2)
        file.seek(size // 2)
        return zlib.crc32(file.read(65_536), size % 2**32)


def fit_block(task: Task, block: Block, voxels: np.ndarray | None = None) -> BlockFit:
    """Without `voxels`, they are read from the file."""
    started = time.time()
    if task.version != version("acqlive"):
        raise AnalysisError(
            f"A worker has acqlive {version('acqlive')}, but this computer has {task.version}. Install the same "
            "version on both."
        )
    file = task.file
    if voxels is None:
        try:
            if task.fingerprint is not None and fingerprint(file.path) != task.fingerprint:
                raise NotSharedError
        except (OSError, LookupError) as error:
            raise NotSharedError from error
        voxels = task.read(block.region)
    earlier = task.starts.get(tuple(block.corner))
    bit_depth = file.metadata.bit_depth
    located = acqlive_analysis.locate(voxels, file.voxel_um(), task.settings, bit_depth=bit_depth, start_from=earlier)
    whole = located.has_model and voxels.shape == file.shape_zyx
    model = located.image_model.to_bytes() if whole and task.wanted is Wanted.VERDICT else None
    kept = located if task.wanted is Wanted.FIT else None
    return BlockFit(located.table, observe(located), model, started, as_start(located), kept)


def _with_times(table: pd.DataFrame, task: Task, observed: Observed) -> pd.DataFrame:
    """Fill in the table's `frame` and times. Once planes have been moved back, the coordinates are of one instant."""
    times_s = task.times_s()
    table["frame"] = task.index
    table["t"] = np.interp(table["z"] / task.file.voxel_um()[0], np.arange(len(times_s)), times_s)
    if observed.measured and observed.measured.shifts_taken_off.any():
        table["t_plane"] = table["t"]
        table["t"] = _middle(times_s)
    return table


def _middle(times_s: np.ndarray) -> float:
    return float(np.interp((len(times_s) - 1) / 2, np.arange(len(times_s)), times_s))


def _join_tables(
    task: Task, blocks: list[Block], fits: list[BlockFit], observed: Observed
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The stack's table with the scanner's distortion, and as it is reported: with times, and without that."""
    voxel = task.file.voxel_um()
    distorted = fits[0].table
    if len(fits) > 1:
        tables = [_at_one_instant(fit, block, observed, voxel[0]) for fit, block in zip(fits, blocks, strict=True)]
        distorted = join(blocks, tables, voxel, task.settings.diameter)
    distortion = task.file.distortion
    return distorted, _with_times(distortion.remove(distorted, voxel) if distortion else distorted, task, observed)


def _at_one_instant(fit: BlockFit, block: Block, in_all: Observed, step_um: float) -> pd.DataFrame:
    """Each block has taken off its own shifts, about its own middle plane. They give way to the whole stack's."""
    if not (fit.observed.measured and in_all.measured):
        return fit.table
    own = fit.observed.measured.shifts_taken_off
    return displaced(fit.table, own - in_all.measured.shifts_taken_off[block.region[0]], step_um)


def join_and_judge(task: Task, blocks: list[Block], fits: list[BlockFit]) -> Unsaved:
    """From the blocks' fits to the stack's table and verdict."""
    file = task.file
    times_s = task.times_s()
    timed = np.isfinite(times_s).all()
    observed = _observed_in_all(task, blocks, fits)
    distorted, table = _join_tables(task, blocks, fits, observed)
    starts = {tuple(block.corner): fit.start for block, fit in zip(blocks, fits, strict=True) if fit.start}
    if task.wanted is not Wanted.VERDICT:
        if located := fits[0].located:
            located = replace(located.undistorted(file.distortion) if file.distortion else located, table=table)
        doubted = _all_findings(task, doubts(observed, len(table), task.settings))
        result = StackResult(task.index, file.path, findings=doubted, **vars(task.stack.key))
        return Unsaved(result, None, None, {}, starts, table, located)
    quality = assess(distorted, table, file.shape_zyx, file.voxel_um(), task.settings, observed)
    if (corrected := quality.corrected) and timed:
        instant_s = None if corrected.instant_plane is None else _middle(times_s)
        quality = replace(
            quality, corrected=replace(corrected, instant_s=instant_s, plane_times_s=times_s.round(4).tolist())
        )
    csv = table_to_csv(table)
    started = min(fit.started for fit in fits)
    finished = time.time()
    result = StackResult(
        task.index,
        file.path,
        particles=len(table),
        error_xy_um=_median_error((table["cov_xx"] + table["cov_yy"]) / 2),
        error_z_um=_median_error(table["cov_zz"]),
        analysis_s=finished - started,
        volume_fraction=quality.volume_fraction,
        time_s=round(float(times_s.mean()), 9) if timed else None,
        scan_s=round(float(np.ptp(times_s)), 6) if timed else None,
        stage=stage_position.from_notes(file.metadata.notes, float(file.voxel_um()[0])),
        quality=quality,
        findings=_all_findings(task, findings(quality, task.settings)),
        started_from=task.start_index if observed.evidence and observed.evidence.carried_on else None,
        **vars(task.stack.key),
    )
    timings = {"analysis_start": started, "analysis_end": finished}
    return Unsaved(result, csv, fits[0].model, timings, starts, table)


def _all_findings(task: Task, of_the_fit: list[Finding]) -> tuple[Finding, ...]:
    return (*of_the_scan(task), *including_axial_factor(of_the_fit, task.file.axial_factor))


def of_the_scan(task: Task) -> list[Finding]:
    """What the file records of its own scan, and no fit can see."""
    file = task.file
    try:
        paused_s = float(file.metadata.notes.get("paused_s", 0))
    except ValueError:
        return []
    return paused(paused_s, task.times_s(), file.voxel_um()[0])


def _observed_in_all(task: Task, blocks: list[Block], fits: list[BlockFit]) -> Observed:
    parts = [fit.observed for fit in fits]
    sums = np.zeros((task.file.shape_zyx[0], parts[0].plane_sums.shape[1]))
    for block, part in zip(blocks, parts, strict=True):
        sums[block.region[0]] += part.plane_sums
    fitted = [(part.measured, block.corner[0]) for part, block in zip(parts, blocks, strict=True) if part.measured]
    return replace(
        max(fits, key=lambda fit: len(fit.table)).observed,
        plane_sums=sums,
        planes=planes.of_all_blocks([part.planes for part in parts], [block.corner[0] for block in blocks]),
        evidence=evidence.of_all_blocks([part.evidence for part in parts if part.evidence]),
        measured=measured.of_all_blocks(fitted, len(sums)) if fitted else None,
        border=float(np.mean([part.border for part in parts])),
    )


def _median_error(variances: pd.Series) -> float | None:
    return float(np.sqrt(variances.median())) if variances.notna().any() else None


def analyse_whole(task: Task, block: Block, voxels: np.ndarray | None = None) -> Unsaved:
    """A stack that needs no splitting, in one call."""
    return join_and_judge(task, [block], [fit_block(task, block, voxels)])


def warm_up(settings: LocateSettings) -> None:
    """Compile the kernels, or load them from the cache, by locating a few blobs. A process does so only once."""
    _warm_up(settings.method)


def blobs() -> np.ndarray:
    """A small stack of 2 µm spheres on voxels of 0.2 µm, which saturates."""
    z, y, x = np.ogrid[:20, :40, :40]
    distance = np.sqrt((z - 9.7) ** 2 + (y % 20 - 9.4) ** 2 + (x % 20 - 10.2) ** 2)
    photons = np.random.default_rng(0).poisson(10 + 260 / (1 + np.exp(1.5 * (distance - 5))))
    return photons.clip(0, 255).astype(np.uint8)


@cache
def _warm_up(method: Method) -> None:
    acqlive_analysis.locate(blobs(), 0.2, LocateSettings(2.0, method))
    voronoi_cells(np.random.default_rng(0).random((40, 3)), np.full(40, 0.01), np.zeros(3), np.ones(3))
