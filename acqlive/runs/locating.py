"""Locate particles in an array or a file, in this process."""

import os
import warnings
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

import acqlive_analysis
from acqlive.errors import FileError
from acqlive.files.stack_reader import StackFile, open_stack
from acqlive.pipeline.task import Frame, Order, fit_block, join_tables, with_times
from acqlive_analysis import AnalysisError, Located, LocateSettings, suggesting
from acqlive_analysis.quality.composition import composition, contradictions
from acqlive_analysis.settings import Diameters

Source = ArrayLike | str | os.PathLike[str]


def locate(
    source: Source,
    diameter: Diameters,
    voxel: ArrayLike | None = None,
    *,
    channel: int | None = None,
    series: int | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """The particle table of a (z, y, x) array, or of every time point in a file.

    `diameter` and `voxel` (z, y, x) are in µm; a file's own voxel size is used unless one is given.
    Further keywords are the fields of `LocateSettings`, such as `method` and `dark`.
    It warns if the fitted radii contradict the diameter.
    """
    chosen = LocateSettings(diameter, **settings)
    if file := _open(source, voxel, 0, channel, series):
        table = pd.concat(
            [_table_of(Frame(file, frame, voxel), chosen) for frame in range(file.frames)], ignore_index=True
        )
    else:
        table = acqlive_analysis.locate(source, voxel, chosen).table  # type: ignore[arg-type]
    _check_diameters(table, chosen)
    return table


def analyse(
    source: Source,
    diameter: Diameters,
    voxel: ArrayLike | None = None,
    *,
    frame: int = 0,
    channel: int | None = None,
    series: int | None = None,
    **settings: Any,
) -> Located:
    """Like `locate` for a single stack, but with what lies behind the table too."""
    chosen = LocateSettings(diameter, **settings)
    if file := _open(source, voxel, frame, channel, series):
        located = analyse_frame(file, frame, chosen, voxel)
    else:
        located = acqlive_analysis.locate(source, voxel, chosen)  # type: ignore[arg-type]
    _check_diameters(located.table, chosen)
    return located


def suggest(
    source: Source,
    voxel: ArrayLike | None = None,
    *,
    frame: int = 0,
    channel: int | None = None,
    series: int | None = None,
) -> suggesting.Suggestion:
    """Measure the diameters in a stack, and whether its spheres are dark."""
    if file := _open(source, voxel, frame, channel, series):
        return suggest_for(Frame(file, frame, voxel))
    return suggesting.suggest(source, voxel)  # type: ignore[arg-type]


def suggest_for(source: Frame) -> suggesting.Suggestion:
    file, voxel = source.file, source.voxel_um
    voxels = file.read(source.frame, suggesting.region_to_read(file.shape_zyx))
    return suggesting.suggest(voxels, voxel, bit_depth=file.metadata.bit_depth)


def analyse_frame(file: StackFile, frame: int, settings: LocateSettings, voxel: ArrayLike | None = None) -> Located:
    """Locate in one time point of a file, all at once."""
    voxel_um = file.voxel_um(voxel)
    located = acqlive_analysis.locate(file.read(frame), voxel_um, settings, bit_depth=file.metadata.bit_depth)
    with_times(located.table, frame, file.times_s(frame), voxel_um)
    return located.undistorted(distortion) if (distortion := file.distortion) else located


def _table_of(source: Frame, settings: LocateSettings) -> pd.DataFrame:
    """A large stack is read and fitted a block at a time."""
    order, blocks = Order(source, source.frame, settings), source.blocks(settings)
    return join_tables(order, blocks, [fit_block(order, block) for block in blocks])[1]


def _open(
    source: Source, voxel: ArrayLike | None, frame: int, channel: int | None, series: int | None
) -> StackFile | None:
    """None for an array, which then has a voxel size."""
    if not isinstance(source, str | os.PathLike):
        if voxel is None:
            raise AnalysisError("An array has no voxel size. Give it in µm: voxel=(z, y, x).")
        if frame or channel or series:
            raise AnalysisError(
                "frame, channel and series choose from a file. Index an array down to (z, y, x) yourself."
            )
        return None
    file = open_stack(source, channel, series)
    if not 0 <= frame < file.frames:
        raise FileError(f"{file.path} has the frames 0 to {file.frames - 1}, and no frame {frame}.")
    if file.warning:
        warnings.warn(file.warning, stacklevel=3)
    return file


def _check_diameters(table: pd.DataFrame, settings: LocateSettings) -> None:
    for text in contradictions(composition(table, settings.diameters)):
        warnings.warn(text, stacklevel=3)
