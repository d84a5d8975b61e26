"""Locate the particles in an array or a file, from a script."""

import os
import tempfile
import warnings
from collections.abc import Iterable
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import acqlive_analysis
from acqlive.errors import FileError
from acqlive.events import results_of
from acqlive.files.stack_key import Channel
from acqlive.files.stack_reader import StackFile, open_chosen, open_stack
from acqlive.files.stack_result import StackResult
from acqlive.files.table_file import read_table
from acqlive.files.voxel_doubt import voxel_doubt
from acqlive.pipeline.local_cluster import Scheduler
from acqlive.pipeline.task import Wanted
from acqlive.remedies import advice, including_axial_factor
from acqlive.runs.batch import Batch, names_a_table
from acqlive.runs.keywords import documents_settings, settings_from
from acqlive_analysis import AnalysisError, Finding, Located, LocateSettings, Suggestion, suggesting
from acqlive_analysis.locating import as_start, observe
from acqlive_analysis.quality.composition import composition, contradictions
from acqlive_analysis.quality.fit_findings import DOUBTS, doubts
from acqlive_analysis.settings import Diameters, check_axial_factor, per_axis
from acqlive_analysis.stack import Stack

Source = ArrayLike | str | os.PathLike[str]


@documents_settings
def locate(
    source: Source,
    diameter: Diameters,
    voxel: ArrayLike | None = None,
    *,
    axial_factor: float = 1.0,
    channel: Channel = None,
    series: int | None = None,
    axes: str | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    scheduler: Scheduler = None,
    all_series: bool = False,
    **settings: Any,
) -> pd.DataFrame:
    """Find every sphere in a z-stack, with its position and the error of that.

    By default all spheres are fitted together with the microscope's PSF, which is learned from the stack. It warns if
    the fitted radii contradict the diameter. In a time series, each fit starts from the one before.

    Parameters
    ----------
    source : array_like, str or path
        Grey levels (z, y, x), a stack file, or a folder of planes.
    diameter : float or sequence of float
        Of the dyed spheres, in µm; for a mixture, one for each species. It may be 15 % off.
    voxel : float or (z, y, x), optional
        The voxel size in µm. An array needs it; a file's own is used unless it is given.
    axial_factor : float, default 1
        Multiplies the z step, as the finding `axial_scale` advises.
    channel, series : int, optional
        Which of a file's, from 0, if it has several. A channel may also be given by its name.
    axes : str, optional
        A file's axes from the slowest to the fastest, if it does not say or says wrongly: z, t for time, c for channel
        and p for position, with counts where needed. "zc2" is two channels that take turns; "t5z" is five stacks.
    out : str or path, optional
        Also write the result: to one table if the name ends in `.csv`, and otherwise to a session folder.
    overwrite : bool, default False
        Replace that table if it exists. A session is never replaced.
    scheduler : str, optional
        The address of a Dask cluster to do the work, in place of this process.
    all_series : bool, default False
        Take every stage position or series of a file. `frame` then counts through all of them, and the table gains
        the columns `position`, `channel` and `time_point`.

    Returns
    -------
    DataFrame
        One row for each particle of each time point. Lengths are µm, from the centre of voxel (0, 0, 0). A column is
        NaN where the method has no value for it.

        - `frame`, `t`: the time point from 0, and the time of the particle's plane in seconds. If drift or shake was
          corrected, `t` is the middle of the scan, for which the coordinates hold, and `t_plane` has the plane's.
        - `x`, `y`, `z`: the centre.
        - `cov_xx`, `cov_yy`, `cov_zz`, `cov_xy`, `cov_xz`, `cov_yz`: its covariance in µm². See `acqlive.ellipsoids`.
        - `radius`, `radius_error`, `hard_radius`: of the dye, its standard deviation, and with any undyed shell.
        - `brightness`, `brightness_error`: the dye's contrast, in grey levels.
        - `species`: the number of its diameter, from 0.
        - `chi2`: the reduced χ² of its fit, which is 1 if only noise is left.
        - `flags`: reasons for distrust, joined by "+": edge, saturated, rogue or unconverged.
        - `mass`, `peak`, `rg2`, `ecc`: the sum, maximum, squared radius of gyration and ellipticity of its image.
        - `paper_bound_x`, `paper_bound_y`, `paper_bound_z`: the paper's error bound, from the ssf method.

    Other Parameters
    ----------------
    **settings
        The fields of `LocateSettings`, as follows. Sections (§) are those of Jenkins & Egelhaaf (2008).

    Raises
    ------
    FileError
        If a file cannot be read, or lacks its voxel size.
    AnalysisError
        If the stack or a setting cannot be analysed.

    References
    ----------
    .. [1] M. C. Jenkins and S. U. Egelhaaf, Confocal microscopy of colloidal particles: towards reliable, optimum
       coordinates (2008).

    Examples
    --------
    >>> table = acqlive.locate("stack.ome.tif", diameter=2)
    >>> trusted = table[table["flags"] == ""]
    >>> error_z_nm = 1e3 * trusted["cov_zz"] ** 0.5

    From an array, with a quicker method:

    >>> import tifffile
    >>> array = tifffile.imread("stack.ome.tif")
    >>> table = acqlive.locate(array, diameter=2, voxel=(0.2, 0.16, 0.16), method="centroid")
    """
    chosen = settings_from(diameter=diameter, **settings)
    if isinstance(source, str | os.PathLike):
        files = open_chosen(
            Path(source), channel, series, all_series, voxel=voxel, axial_factor=axial_factor, axes=axes
        )
        for warning in dict.fromkeys(warning for file in files for warning in file.warnings):
            warnings.warn(warning, stacklevel=2)
    else:
        _check_array(voxel, channel, series, axes)
        files = []
    if not (files or out or scheduler):
        located = acqlive_analysis.locate(source, _true_voxel(voxel, axial_factor), chosen)  # type: ignore[arg-type]
        _warn_of_array(located, chosen, axial_factor)
        return located.table
    with tempfile.TemporaryDirectory() as scratch:
        destination = Path(out) if out else None
        files = files or [_as_file(source, voxel, axial_factor, Path(scratch), destination)]
        batch = Batch(files, chosen, destination, overwrite, scheduler)
        results = sorted(_run(batch), key=lambda result: result.index)
    if out:
        tables = list(map(read_table, dict.fromkeys(result.table_path for result in results if result.table_path)))
    else:
        tables = [batch.one_table.tables[result.index] for result in results]
    table = pd.concat(tables, ignore_index=True)
    doubted = [finding for result in results for finding in result.findings]
    _warn(table, doubted, chosen)
    return table


@documents_settings
def analyse(
    source: Source,
    diameter: Diameters,
    voxel: ArrayLike | None = None,
    *,
    axial_factor: float = 1.0,
    frame: int = 0,
    channel: Channel = None,
    series: int | None = None,
    axes: str | None = None,
    start_from: Located | None = None,
    **settings: Any,
) -> Located:
    """Locate the spheres in one stack, and keep what lies behind the table: the model, residual, PSF and verdict.

    The stack is fitted whole, in this process.

    Parameters
    ----------
    source : array_like, str or path
        Grey levels (z, y, x), a stack file, or a folder of planes.
    diameter : float or sequence of float
        Of the dyed spheres, in µm; for a mixture, one for each species. It may be 15 % off.
    voxel : float or (z, y, x), optional
        The voxel size in µm. An array needs it; a file's own is used unless it is given.
    axial_factor : float, default 1
        Multiplies the z step, as the finding `axial_scale` advises.
    frame : int, default 0
        Which of a file's time points, from 0.
    channel, series : int, optional
        Which of a file's, from 0, if it has several. A channel may also be given by its name.
    axes : str, optional
        A file's axes from the slowest to the fastest, if it does not say or says wrongly: z, t for time, c for channel
        and p for position, with counts where needed. "zc2" is two channels that take turns; "t5z" is five stacks.
    start_from : Located, optional
        The analysis of the stack before, in a time series. The joint fit is then about twice as quick. If the spheres
        have moved far, only the optics are taken over. If those have changed, it starts afresh, and `notes` says why.

    Returns
    -------
    Located
        Its `table` is that of `acqlive.locate`.

    Other Parameters
    ----------------
    **settings
        The fields of `LocateSettings`, as follows. Sections (§) are those of Jenkins & Egelhaaf (2008).

    Raises
    ------
    FileError
        If a file cannot be read, or lacks its voxel size.
    AnalysisError
        If the stack or a setting cannot be analysed.

    Examples
    --------
    >>> located = acqlive.analyse("stack.ome.tif", diameter=2)
    >>> residual = located.residual()  # it should be featureless noise
    >>> psf = located.psf(z=2.0)
    """
    chosen = settings_from(diameter=diameter, **settings)
    if file := _open(source, voxel, frame, channel, series, axes, axial_factor):
        batch = Batch([file], chosen)
        start = start_from and as_start(start_from)
        batch.tasks = [replace(batch.tasks[frame], wanted=Wanted.FIT, starts={(0, 0, 0): start} if start else {})]
        (result,) = _run(batch)
        located = batch.one_table.located
        assert located
        _warn(located.table, result.findings, chosen)
    else:
        voxel = _true_voxel(voxel, axial_factor)
        located = acqlive_analysis.locate(source, voxel, chosen, start_from=start_from)  # type: ignore[arg-type]
        _warn_of_array(located, chosen, axial_factor)
    return located


def suggest(
    source: Source,
    voxel: ArrayLike | None = None,
    *,
    frame: int = 0,
    channel: Channel = None,
    series: int | None = None,
    axes: str | None = None,
) -> Suggestion:
    """Measure the diameters in a stack, and whether its spheres are dark.

    It fits only a small part of the stack, so it can miss a rare species.

    Parameters
    ----------
    source : array_like, str or path
        Grey levels (z, y, x), a stack file, or a folder of planes.
    voxel : float or (z, y, x), optional
        The voxel size in µm. An array needs it; a file's own is used unless it is given.
    frame : int, default 0
        Which of a file's time points, from 0.
    channel, series : int, optional
        Which of a file's, from 0, if it has several. A channel may also be given by its name.
    axes : str, optional
        A file's axes from the slowest to the fastest, if it does not say or says wrongly: z, t for time, c for channel
        and p for position, with counts where needed. "zc2" is two channels that take turns; "t5z" is five stacks.

    Returns
    -------
    Suggestion
        The diameters in µm, and the kind of sphere.

    Raises
    ------
    AnalysisError
        If no spheres stand out.

    Examples
    --------
    >>> found = acqlive.suggest("stack.ome.tif")
    >>> table = acqlive.locate("stack.ome.tif", found.diameters, dark=found.dark)
    """
    if file := _open(source, voxel, frame, channel, series, axes):
        return suggest_for(file, frame)
    return suggesting.suggest(source, voxel)  # type: ignore[arg-type]


def suggest_for(file: StackFile, time_point: int = 0) -> Suggestion:
    voxel = file.voxel_um()
    voxels = file.read(time_point, suggesting.region_to_read(file.shape_zyx))
    return suggesting.suggest(voxels, voxel, bit_depth=file.metadata.bit_depth)


def _run(batch: Batch) -> list[StackResult]:
    """The first stack that has failed is raised, once the others are stored."""
    with closing(batch.run()) as events:
        results = results_of(events, partial(warnings.warn, stacklevel=4))
    for result in results:
        if result.exception:
            raise result.exception
    return results


def _as_file(array: Any, voxel: Any, axial_factor: float, scratch: Path, destination: Path | None) -> StackFile:
    """The analysis queue reads its stacks from files."""
    if destination and not names_a_table(destination):
        raise FileError(
            f"An array cannot be analysed into the session folder {destination}, because a session needs a stack file. "
            "Save the array first, or give `out` a name that ends in .csv."
        )
    Stack.from_array(array, _true_voxel(voxel, axial_factor))  # what is no stack is refused before it is written
    np.save(scratch / "stack.npy", np.asarray(array))
    return open_stack(scratch / "stack.npy", voxel=voxel, axial_factor=axial_factor)


def _open(
    source: Source,
    voxel: ArrayLike | None,
    time_point: int,
    channel: Channel,
    series: int | None,
    axes: str | None,
    axial_factor: float = 1.0,
) -> StackFile | None:
    """None for an array, which then has a voxel size."""
    if not isinstance(source, str | os.PathLike):
        _check_array(voxel, time_point, channel, series, axes)
        return None
    file = open_stack(source, channel, series, voxel, axial_factor, axes)
    if not 0 <= time_point < file.time_points:
        raise FileError(f"{file.path} has the frames 0 to {file.time_points - 1}, and no frame {time_point}.")
    for warning in file.warnings:
        warnings.warn(warning, stacklevel=3)
    return file


def _check_array(voxel: ArrayLike | None, *choices_of_a_file: object) -> None:
    if voxel is None:
        raise AnalysisError("An array has no voxel size. Give it in µm: voxel=(z, y, x).")
    if any(choices_of_a_file):
        raise AnalysisError(
            "The keywords frame, channel, series and axes apply only to a file. For an array, select one (z, y, x) "
            "stack yourself."
        )
    if doubt := voxel_doubt(per_axis("voxel size", voxel)):
        warnings.warn(doubt, stacklevel=3)


def _true_voxel(voxel: Any, axial_factor: float) -> np.ndarray:
    check_axial_factor(axial_factor)
    return per_axis("voxel size", voxel) * [axial_factor, 1, 1]


def _warn_of_array(located: Located, settings: LocateSettings, axial_factor: float) -> None:
    doubted = doubts(observe(located), len(located.table), settings)
    _warn(located.table, including_axial_factor(doubted, axial_factor), settings, stacklevel=4)


def _warn(table: pd.DataFrame, doubted: Iterable[Finding], settings: LocateSettings, stacklevel: int = 3) -> None:
    """A table carries no verdict, so what puts it in doubt is a warning."""
    texts: list[str] = [advice(finding) for finding in doubted if finding.kind in DOUBTS]
    texts += contradictions(composition(table, settings.diameters))
    for text in dict.fromkeys(texts):
        warnings.warn(text, stacklevel=stacklevel)
