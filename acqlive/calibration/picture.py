"""The evidence for a pitch: the fitted lattice over each image, and the maps."""

import io
from collections.abc import Sequence

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from acqlive_analysis.calibration.pitch import Pitch


def draw(pitch: Pitch, images: Sequence[np.ndarray], title: str) -> bytes:
    """As a PNG."""
    height, width = images[0].shape
    maps, reach = pitch.deviations()
    figure = Figure((7.5 * len(images) + 4.5, 1 + 7.5 * np.clip(height / width, 0.6, 1)), layout="constrained")
    figure.suptitle(title, parse_math=False)
    grid = figure.add_gridspec(2, len(images) + 1, width_ratios=[7.5] * len(images) + [4])
    for column, (image, lattice) in enumerate(zip(images, pitch.lattices, strict=True)):
        axes = figure.add_subplot(grid[:, column], xlabel="x (pixels)", ylabel="y (pixels)")
        axes.imshow(image, cmap="gray", vmin=np.quantile(image, 0.002), vmax=np.quantile(image, 0.998))
        axes.add_collection(
            LineCollection([line[:, ::-1] for line in lattice.lines()], colors="#ff5a1f", linewidths=0.6), autolim=False
        )
    for row, (axis, values) in enumerate(maps.items()):
        axes = figure.add_subplot(grid[row, -1], title=f"Pitch along {axis}", facecolor="#bbbbbb", aspect="equal")
        y, x = (np.linspace(0, size - 1, nodes) for size, nodes in zip((height, width), values.shape, strict=True))
        mesh = axes.pcolormesh(x, y, values, cmap="RdBu_r", vmin=-reach, vmax=reach)
        axes.set(xlim=(0, width - 1), ylim=(height - 1, 0))
        figure.colorbar(mesh, label="% off the stated pitch")
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=110)
    return file.getvalue()
