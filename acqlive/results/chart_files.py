"""Charts as files of their own: a picture, a drawing that can be edited, and the numbers behind them."""

import io
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from acqlive.files.atomic import make_folder, write_whole
from acqlive.files.stack_key import Channel, series_name
from acqlive.results.chart_table import csv_of
from acqlive.results.charts import Chart
from acqlive.results.drawing import chart_figure
from acqlive.results.structure.charts import growth_charts, structure_charts
from acqlive.results.structure.outcome import Structure, by_series
from acqlive.results.tracks.charts import track_charts
from acqlive.results.tracks.outcome import Tracks

IN_FILES = {
    "Drift between stacks": "Drift",
    "Drift during the scan": "Planes' shifts",
    "Particle count": "Count",
    "Position error": "Error",
    "Size distribution": "Sizes",
    # The axes
    "Particles (% per 1 % bin)": "Particles (% in each %)",
    "Plane shift, with vibration (nm)": "Shift (nm)",
    "Voronoi volume fraction (%)": "Sphere in its Voronoi cell (%)",
    # The curves
    "best-fitted half": "best half by χ²",
    "clipped at 0": "at 0",
    "irregular": "rogue",
    "regular": "usual",
}
"""Scripts rely on the names of the files, their columns and their curves, so those stay when a chart is reworded."""


def _in_files(words: str) -> str:
    return IN_FILES.get(words, words)


def folder_of_series(folder: Path, position: int, channel: Channel) -> Path:
    return folder / re.sub(r"\W+", "-", series_name(position, channel))


def write_track_charts(tracks: Tracks, folder: Path) -> None:
    """Several series each get a folder within it."""
    for own in tracks.series:
        own_folder = folder_of_series(folder, own.position or 0, own.channel) if tracks.series[1:] else folder
        write_charts(track_charts(own), own_folder)


def write_structure_charts(structure: Structure, folder: Path) -> None:
    """Those of each series against time, and those of its last stack. Several series each get a folder within it."""
    for key, series in (all_series := by_series(structure.stacks)).items():
        charts = structure_charts(structure._last[key])
        own_folder = folder_of_series(folder, *key) if len(all_series) > 1 else folder
        write_charts([*(growth_charts(series) if series[1:] else ()), *charts], own_folder)


def write_charts(charts: Iterable[Chart], folder: Path) -> None:
    """Each as PNG, SVG and CSV, named by its title. One without a curve is left out, and no file is replaced."""
    for chart in (chart for chart in charts if chart.curves):
        make_folder(folder)
        name = "-".join(re.findall(r"[a-z]+", _in_files(chart.title).lower()))
        figure = chart_figure([("", chart)])
        for kind in ("png", "svg"):
            picture = io.BytesIO()
            figure.savefig(picture, format=kind, dpi=300)
            write_whole(folder / f"{name}.{kind}", picture.getvalue())
        curves = tuple(replace(each, name=_in_files(each.name)) for each in chart.curves)
        named = replace(chart, x_label=_in_files(chart.x_label), y_label=_in_files(chart.y_label), curves=curves)
        write_whole(folder / f"{name}.csv", csv_of(named))
