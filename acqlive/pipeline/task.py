"""What runs on a Dask worker. Nothing here may import Qt or Micro-Manager."""

import time
import zlib
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import acqlive_analysis
from acqlive.events import StackResult
from acqlive.files.formats.plane_folder import plane_files
from acqlive.files.stack_reader import StackFile
from acqlive.files.table_file import table_to_csv
from acqlive_analysis import AnalysisError, LocateSettings
from acqlive_analysis.blocks import Block, join, split
from acqlive_analysis.quality.assessment import Quality, assess
from acqlive_analysis.quality.depth import plane_sums
from acqlive_analysis.quality.verdict import Finding, findings
from acqlive_analysis.quality.voronoi import voronoi_cells


@dataclass(frozen=True)
class Analysed:
    """A stack's table, ready to write, and its headline figures. Times are Unix times."""

    csv: bytes
    particles: int
    error_xy_um: float | None
    error_z_um: float | None
    started: float
    finished: float
    volume_fraction: float | None = None
    time_s: float | None = None
    model: bytes | None = None
    """The joint fit's `ImageModel`, unless the stack was split."""
    quality: Quality | None = None
    findings: tuple[Finding, ...] = ()


FIGURES = {
    "particles": "particles",
    "error_xy_um": "median_error_xy_um",
    "error_z_um": "median_error_z_um",
    "volume_fraction": "volume_fraction",
    "time_s": "time_s",
}
"""The headline figures of `Analysed` and `StackResult`, and their keys in a stack's JSON."""

Outcome = Analysed | str
"""A stack's analysis, or the reason why there is none."""


def summarise(index: int, stack: Path, table: Path, outcome: Outcome) -> StackResult:
    if isinstance(outcome, str):
        return StackResult(index, stack, error=outcome)
    figures = {name: getattr(outcome, name) for name in (*FIGURES, "quality", "findings")}
    return StackResult(index, stack, table, analysis_s=outcome.finished - outcome.started, **figures)


@dataclass(frozen=True)
class Frame:
    """One time point of a file, with a voxel size in place of the file's."""

    file: StackFile
    frame: int = 0
    voxel: ArrayLike | None = None

    @property
    def voxel_um(self) -> np.ndarray:
        return self.file.voxel_um(self.voxel)

    def blocks(self, settings: LocateSettings) -> list[Block]:
        settings.windows(self.voxel_um)  # an absurd diameter is refused before it decides anything
        return split(self.file.shape_zyx, self.voxel_um, settings.diameter)


@dataclass(frozen=True)
class Order:
    """One stack's analysis, as it is sent to the workers."""

    source: Frame
    index: int
    settings: LocateSettings
    version: str = version("acqlive")
    fingerprint: int | None = None
    """Of the file, so that a worker does not take another that has the same path for it."""


@dataclass(frozen=True)
class Fitted:
    """One block's table, in its own coordinates, and its `plane_sums`."""

    table: pd.DataFrame
    sums: np.ndarray
    model: bytes | None
    started: float
    detector: str | None = None
    hollow: float = 0.0


class NotSharedError(Exception):
    """This worker cannot read the file, so its voxels have to be sent."""


def fingerprint(path: Path) -> int:
    with (plane_files(path)[0] if path.is_dir() else path).open("rb") as file:
        size = file.seek(0, 2)
        file.seek(size // 2)
        return zlib.crc32(file.read(65_536), size % 2**32)


def fit_block(order: Order, block: Block, voxels: np.ndarray | None = None) -> Fitted:
    started, file = time.time(), order.source.file
    if order.version != version("acqlive"):
        raise AnalysisError(
            f"A worker has acqlive {version('acqlive')}, and this computer {order.version}. Install the same."
        )
    if voxels is None:
        try:
            if order.fingerprint is not None and fingerprint(file.path) != order.fingerprint:
                raise NotSharedError
        except (OSError, LookupError) as error:
            raise NotSharedError from error
        voxels = file.read(order.source.frame, block.region)
    located = acqlive_analysis.locate(voxels, order.source.voxel_um, order.settings, bit_depth=file.metadata.bit_depth)
    whole = located.has_model and voxels.shape == file.shape_zyx
    model = located.image_model.to_bytes() if whole else None
    return Fitted(located.table, plane_sums(located.stack), model, started, located.detector, located.hollow)


def with_times(table: pd.DataFrame, frame: int, times_s: np.ndarray, voxel_um: np.ndarray) -> pd.DataFrame:
    """Fill in the table's `frame`, and give each particle the time of its plane."""
    table["frame"], table["t"] = frame, np.interp(table["z"] / voxel_um[0], np.arange(len(times_s)), times_s)
    return table


def join_tables(order: Order, blocks: list[Block], fits: list[Fitted]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The stack's table as it lies in the image, and as it is reported: with times, and without distortion."""
    file, voxel, tables = order.source.file, order.source.voxel_um, [fit.table for fit in fits]
    in_image = join(blocks, tables, voxel, order.settings.diameter) if len(tables) > 1 else tables[0]
    table = file.distortion.remove(in_image, voxel) if file.distortion else in_image
    return in_image, with_times(table, order.index, file.times_s(order.source.frame), voxel)


def conclude(order: Order, blocks: list[Block], fits: list[Fitted]) -> Analysed:
    """From the blocks' fits to the stack's table and verdict."""
    file, voxel, settings = order.source.file, order.source.voxel_um, order.settings
    in_image, table = join_tables(order, blocks, fits)
    times, sums = file.times_s(order.source.frame), np.zeros((file.shape_zyx[0], fits[0].sums.shape[1]))
    for block, fit in zip(blocks, fits, strict=True):
        sums[block.region[0]] += fit.sums
    lateral, axial = ((table["cov_xx"] + table["cov_yy"]) / 2).dropna(), table["cov_zz"].dropna()
    error_xy, error_z = (float(np.sqrt(variance.median())) if len(variance) else None for variance in (lateral, axial))
    fullest = max(fits, key=lambda fit: len(fit.table))
    quality = assess(in_image, table, file.shape_zyx, voxel, settings.diameter, sums, fullest.detector, fullest.hollow)
    return Analysed(
        table_to_csv(table),
        len(table),
        error_xy,
        error_z,
        started=min(fit.started for fit in fits),
        finished=time.time(),
        volume_fraction=quality.volume_fraction,
        time_s=float(times.mean()) if np.isfinite(times).all() else None,
        model=fits[0].model,
        quality=quality,
        findings=tuple(findings(quality, settings)),
    )


def analyse_whole(order: Order, block: Block, voxels: np.ndarray | None = None) -> Analysed:
    """A stack that needs no splitting, in one task."""
    return conclude(order, [block], [fit_block(order, block, voxels)])


def analyse_stack(
    file: StackFile, frame: int, index: int, settings: LocateSettings, voxel: ArrayLike | None = None
) -> Analysed:
    """Analyse one time point of a file in this process, as stack number `index`, a block at a time."""
    order = Order(Frame(file, frame, voxel), index, settings)
    blocks = order.source.blocks(settings)
    return conclude(order, blocks, [fit_block(order, block) for block in blocks])


def warm_up(settings: LocateSettings) -> None:
    """Compile the kernels, or load them from the cache, by locating a few blobs."""
    z, y, x = np.ogrid[:20, :40, :40]
    distance = np.sqrt((z - 9.7) ** 2 + (y % 20 - 9.4) ** 2 + (x % 20 - 10.2) ** 2)
    blobs = np.random.default_rng(0).poisson(10 + 260 / (1 + np.exp(1.5 * (distance - 5))))
    saturating = blobs.clip(0, 255).astype(np.uint8)
    acqlive_analysis.locate(saturating, 0.2, LocateSettings(2.0, settings.method))
    voronoi_cells(np.random.default_rng(0).random((40, 3)), np.full(40, 0.01), np.zeros(3), np.ones(3))
