"""The report's pictures, each as a `data:` address that the page holds within itself."""

import base64
import io
from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from PIL import Image

from acqlive.results.charts import Chart, Style
from acqlive.results.review import Layer, Review
from acqlive_analysis.quality.reconstruction import reconstruct
from acqlive_analysis.table import species_of

COLOURS = ("#1f6fb2", "#d9822b", "#2e8b57", "#a04ab0", "#6b6b6b")
SPECIES = ("#19c3ff", "#7dff6b", "#ffffff")
DASHES = ("-", "--", ":", "-.")
WIDEST = 20  # diameters across a slice, beyond which its markers could not be told apart


def address(content: bytes, kind: str = "png") -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def _saved(figure: Figure, kind: str = "png") -> str:
    file = io.BytesIO()
    figure.savefig(file, format=kind, dpi=150, bbox_inches="tight" if kind == "jpeg" else None)
    return address(file.getvalue(), kind)


def draw_chart(charts: Sequence[tuple[str, Chart]]) -> str:
    return _saved(chart_figure(charts))


def chart_figure(charts: Sequence[tuple[str, Chart]]) -> Figure:
    """One chart, or the same of several sessions by their letters: then each has a colour, and its curves dashes."""
    figure = Figure((3.3, 2.7), layout="constrained")
    first = charts[0][1]
    several = len(charts) > 1
    axes = figure.add_subplot(xlabel=first.x_label, ylabel=first.y_label)
    axes.set_title(first.title, loc="left", fontsize=10, fontweight="bold")
    axes.spines[["top", "right"]].set_visible(False)
    if logarithmic := any(chart.log_y for _, chart in charts):
        axes.set_yscale("log")
    if across := [x for _, chart in charts if chart.log_x for curve in chart.curves for x in curve.x]:
        axes.set_xscale("log")
        axes.set_xlim(min(across) / 1.2, max(across) * 1.2)  # a single lag would get no width
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if max(across) < 100 * min(across) else (1,)))
        axes.xaxis.set_minor_formatter(NullFormatter())
    for session, (letter, chart) in enumerate(charts):
        for index, curve in enumerate(chart.curves):
            dots = curve.style is Style.DOTS
            dashed = curve.style is Style.DASHES
            bounds = curve.style is Style.UPPER_BOUNDS
            colour = COLOURS[(session if several else index if curve.like is None else curve.like) % len(COLOURS)]
            marker = "v" if bounds else "x" if dots and curve.name == "irregular" else "."
            if curve.errors is not None:
                axes.vlines(curve.x, *chart.bars(curve), colour, linewidth=0.8, zorder=3)
            axes.plot(
                curve.x,
                curve.y,
                label=f"{letter} {curve.name}".strip() if several else curve.name,
                color=colour,
                linestyle="" if dots or bounds else DASHES[index % len(DASHES) if several else dashed],
                marker="" if curve.style is Style.LINE or dashed else marker,
                markersize=2 if dots and curve.name != "irregular" else 5,
                linewidth=1.3,
                clip_on=False,  # or a line along 0 would hide behind the axis
                zorder=3,
            )
    lows, highs = zip(
        *(
            chart.y_range(0.3 + 0.2 * bool(several or logarithmic or across) + 0.15 * (len(chart.curves) > 4))
            for _, chart in charts
            if chart.curves
        ),
        strict=True,
    )
    margin = 0 if min(lows) == 0 or logarithmic else 0.03 * (max(highs) - min(lows))
    axes.set_ylim(min(lows) - margin, max(highs))
    if axes.get_legend_handles_labels()[0]:
        axes.legend(
            frameon=False,
            fontsize=8,
            ncols=2 if several or logarithmic or across else 3,
            loc="upper right",
            handlelength=2.4,
            columnspacing=1,
            borderaxespad=0,
        )
    return figure


def draw_slices(review: Review) -> str:
    """The middle of the middle xy and xz planes, with the spheres' outlines and the markers of doubt."""
    assert review.settings
    size = review.size_um
    middle = np.array(review.raw.shape) // 2
    half = np.minimum(size, WIDEST * min(review.settings.diameters)) / 2
    half[0] = size[0] / 2
    figure = Figure((6, float(np.clip(0.8 + 5.3 * (half[0] + half[1]) / half[2], 3, 11))), layout="constrained")
    views = figure.subplots(2, height_ratios=[half[1], half[0]], sharex=True)
    for axes, normal, down in zip(views, (0, 1), (1, 0), strict=True):
        voxel = review.voxel
        plane = middle[normal] * review.voxel[normal]
        extent = (-voxel[2] / 2, size[2] + voxel[2] / 2, size[down] + voxel[down] / 2, -voxel[down] / 2)
        low, high = review.levels(Layer.RAW)
        axes.imshow(review.slice(Layer.RAW, normal, middle[normal]), "gray", vmin=low, vmax=high, extent=extent)
        section = review.spheres.section(normal, plane)
        colours = np.take(SPECIES, species_of(review.table)[section.rows], mode="wrap").tolist()
        axes.add_collection(LineCollection([*section.outlines[..., ::-1]], colors=colours, linewidths=0.5))
        for marked, colour in ((review.doubtful, "#ffb000"), (review.missed, "#ff3df0")):
            axes.add_collection(
                LineCollection([*marked.section(normal, plane).outlines[..., ::-1]], colors=colour, linewidths=1.6)
            )
        axes.set(xlim=size[2] / 2 + half[2] * np.array([-1, 1]), ylim=size[down] / 2 + half[down] * np.array([1, -1]))
        axes.set_ylabel(f"{'zy'[down]} (µm)")
    views[1].set_xlabel("x (µm)")
    return _saved(figure, "jpeg")


def draw_reconstruction(review: Review) -> str:
    depth = (review.spheres.centres[:, 0] / review.size_um[0]).clip(0, 1)
    picture = Image.fromarray(
        reconstruct(
            review.spheres.centres, review.spheres.radii, 255 * colormaps["viridis"](0.95 - 0.75 * depth)[:, :3], 1800
        )
    )
    picture = picture.crop(picture.getbbox()).reduce(2)
    file = io.BytesIO()
    picture.save(file, "webp", quality=85)
    return address(file.getvalue(), "webp")
