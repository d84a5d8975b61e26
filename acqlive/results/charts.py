"""What the charts show, apart from what draws them."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from acqlive.errors import FileError
from acqlive.files.stack_result import StackResult
from acqlive.files.time_series import TimeSeries
from acqlive_analysis.quality.assessment import Quality
from acqlive_analysis.table import flagged, species_of

MOST_POINTS = 2500
MOST_MARKED = 60  # stacks, up to which each gets a dot
Numbers = ArrayLike | Sequence[float | None]


class Style(Enum):
    LINE = "line"
    DOTS = "dots"
    MARKED_LINE = "marked line"
    DASHES = "dashes"
    UPPER_BOUNDS = "upper bounds"


@dataclass(frozen=True)
class Curve:
    name: str
    x: np.ndarray
    y: np.ndarray
    style: Style = Style.LINE
    errors: np.ndarray | None = None
    """One standard error of each y."""
    like: int | None = None
    """The place of another curve in its chart, whose colour it takes."""


@dataclass(frozen=True)
class Chart:
    title: str
    x_label: str
    y_label: str
    curves: tuple[Curve, ...]
    """Only those that have a point."""
    from_zero: bool = True
    log_x: bool = False
    log_y: bool = False
    why_empty: str = ""
    """What is shown if there is no curve."""

    def bars(self, curve: Curve) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper end of each error bar. On a logarithmic axis, none reaches down to 0."""
        errors = 0 if curve.errors is None else np.nan_to_num(curve.errors)
        return np.maximum(curve.y - errors, curve.y / 5 if self.log_y else -np.inf), curve.y + errors

    def y_range(self, headroom: float) -> tuple[float, float]:
        """With this share of it free above the curves, for the legend."""
        values = np.concatenate([np.ravel(self.bars(curve)) for curve in self.curves])
        if self.log_y:
            decades = max(float(np.log10(values.max() / values.min())), 1)
            return float(values.min()) / 1.5, float(values.min() * 10 ** ((1 + headroom) * decades))
        low = float(values.min(initial=0 if self.from_zero else np.inf))
        height = float(values.max(initial=0 if self.from_zero else -np.inf)) - low
        return (low, low + (1 + headroom) * height) if height else (low - (not self.from_zero), low + 1)


def curve_of(
    name: str, x: Numbers, y: Numbers, unit: float = 1, style: Style = Style.MARKED_LINE, errors: Numbers | None = None
) -> Curve | None:
    across = np.array(x, float)
    up = unit * np.array(y, float)
    known = np.isfinite(across) & np.isfinite(up)
    bars = None if errors is None else unit * np.array(errors, float)[known]
    return Curve(name, across[known], up[known], style, bars) if known.any() else None


def chart_of(title: str, x_label: str, y_label: str, *curves: Curve | None, **more: Any) -> Chart:
    return Chart(title, x_label, y_label, tuple(curve for curve in curves if curve), **more)


def new_folder_for_charts(name: str | os.PathLike[str] | None) -> Path | None:
    folder = Path(name).expanduser() if name else None
    if folder and folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
        raise FileError(f"{folder} exists already. Name a new folder for the charts.")
    return folder


def steps(edges: ArrayLike, heights: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The points of a histogram's outline."""
    return np.repeat(np.array(edges, float), 2)[1:-1], np.repeat(heights, 2)


def stack_charts(quality: Quality, table: pd.DataFrame) -> list[Chart]:
    depth = quality.depth
    local = quality.local_volume
    z = np.array(quality.depth.z_um, float)
    correlations = {"all": quality.pair_correlation, "best-fitted half": quality.best_pair_correlation}
    partials = [
        curve_of(name, each.r_um, each.g, 1, Style.LINE) if each else None
        for name, each in quality.partial_pair_correlations.items()
    ]
    biases = {axis: bias for axis in "xyz" if (bias := quality.pixel_bias.get(axis))}
    edges = 100 * np.array(local.bin_edges if local else [], float)
    rogue = flagged(table, "rogue")
    usual = table[~rogue & ~flagged(table, "edge")]
    clouds = {"regular": usual[:: 1 + len(usual) // MOST_POINTS], "irregular": table[rogue]}
    return [
        chart_of(
            "Error against depth",
            "z (µm)",
            "Median error (nm)",
            curve_of("x, y", z, depth.error_xy_um, 1e3),
            curve_of("z", z, depth.error_z_um, 1e3),
        ),
        chart_of("SNR against depth", "z (µm)", "SNR", curve_of("", z, depth.snr)),
        chart_of(
            "Clipping against depth",
            "z (µm)",
            "Voxels (%)",
            curve_of("saturated", z, depth.saturated, 100),
            curve_of("clipped at 0", z, depth.at_floor, 100),
        ),
        chart_of(
            "Pair correlation",
            "r (µm)",
            "g(r)",
            *(curve_of(name, each.r_um, each.g, 1, Style.LINE) for name, each in correlations.items() if each),
        ),
        *([chart_of("Partial pair correlations", "r (µm)", "g(r) between species", *partials)] if partials else []),
        chart_of(
            "Pixel bias",
            "Fractional part (voxels)",
            "Particles (%)",
            *(
                curve_of(
                    axis,
                    *steps(np.linspace(0, 1, len(bias.counts) + 1), bias.counts),
                    100 / sum(bias.counts),
                    Style.LINE,
                )
                for axis, bias in biases.items()
            ),
        ),
        chart_of(
            "Brightness against size",
            "Total brightness (% of median)",
            "Radius of gyration² (µm²)",
            *(
                curve_of(name, 100 * cloud["mass"] / table["mass"].median(), cloud["rg2"], 1, Style.DOTS)
                for name, cloud in clouds.items()
            ),
            from_zero=False,
        ),
        chart_of(
            "Local volume fraction",
            "Voronoi volume fraction (%)",
            "Particles (% per 1 % bin)",
            curve_of("", *steps(edges, local.counts), 100 / local.cells / (edges[1] - edges[0]), Style.LINE)
            if local
            else None,
        ),
        chart_of(
            "Size distribution",
            "Fitted diameter (µm)",
            "Particles",
            *_sizes(table[~flagged(table, "edge")], len(quality.species)),
        ),
        shifts_chart(quality),
    ]


def shifts_chart(quality: Quality) -> Chart:
    """Drift and shake, as far as the stack shows them."""
    shifts = quality.corrected.plane_shifts_um if quality.corrected else {}
    times = quality.corrected.plane_times_s if quality.corrected else None
    timed = bool(times and times[0] != times[-1])
    curves = [
        curve_of(axis, times if times and timed else range(len(shifts[axis])), shifts[axis], 1e3, Style.LINE)
        for axis in "xyz"
        if axis in shifts
    ]
    x_label = "Time (s)" if timed else "Plane"
    return chart_of("Drift during the scan", x_label, "Plane shift, with vibration (nm)", *curves, from_zero=False)


def _sizes(table: pd.DataFrame, species: int) -> Iterator[Curve | None]:
    if len(diameters := 2 * table["radius"].to_numpy()) and np.isfinite(diameters).all():
        edges = np.linspace(0.95 * diameters.min(), 1.05 * diameters.max(), 51)
        for index in range(max(species, 1)):
            counts, _ = np.histogram(diameters[species_of(table) == index], edges)
            yield curve_of(str(index) if species > 1 else "", *steps(edges, counts), 1, Style.LINE)


def series_charts(series: TimeSeries) -> list[Chart]:
    results = [moment.result for moment in series.moments]
    when = [moment.when for moment in series.moments]
    label = "Time point" if series.moments and series.moments[0].time_s is None else "Time (s)"
    style = Style.MARKED_LINE if len(results) <= MOST_MARKED else Style.LINE

    def curve(name: str, value: Callable[[StackResult], float | None], unit: float = 1) -> Curve | None:
        return curve_of(name, when, [value(result) for result in results], unit, style)

    first = next((each.quality.brightness for each in results if each.quality and each.quality.brightness), 1)
    return [
        chart_of("Particle count", label, "Particles", curve("", lambda each: each.particles)),
        chart_of("Volume fraction", label, "Volume (%)", curve("", lambda each: each.volume_fraction, 100)),
        chart_of(
            "Position error",
            label,
            "Median error (nm)",
            curve("x, y", lambda each: each.error_xy_um, 1e3),
            curve("z", lambda each: each.error_z_um, 1e3),
        ),
        chart_of(
            "Bleaching",
            label,
            "Brightness (% of first)",
            curve("", lambda each: each.quality.brightness if each.quality else None, 100 / first),
        ),
    ]
