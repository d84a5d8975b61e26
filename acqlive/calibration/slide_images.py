"""One image of a test slide, from a file or from the camera."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from scipy import ndimage

from acqlive.files.stack_reader import read_planes

if TYPE_CHECKING:
    from acqlive_devices.microscope import Microscope

FRAMES = 4


def read_slide(path: str | os.PathLike[str], channel: int | None = None, series: int | None = None) -> np.ndarray:
    """Of several planes, the one in the best focus."""
    planes = read_planes(Path(path), channel, series)
    return max(planes, key=_sharpness) if len(planes) > 1 else planes[0]


def _sharpness(plane: np.ndarray) -> float:
    return float(np.mean(ndimage.gaussian_gradient_magnitude(plane.astype(np.float32), 2) ** 2))


def snap_slide(microscope: "Microscope") -> np.ndarray:
    """The mean of a few frames."""
    from acqlive_devices.live import snap

    microscope.check_devices()
    return np.array([snap(microscope) for _ in range(FRAMES)], np.float32).mean(axis=0)


@contextmanager
def simulated_slide(microscope: "Microscope", target: str, size_um: float) -> Iterator[list[str]]:
    """The simulator has no hands to swap its sample for a slide, so this does it for a while. Yields a note of that."""
    confocal = microscope.simulator
    if not confocal or confocal.slide != "None":
        yield []
        return
    before = confocal.slide, confocal.slide_size_um, confocal.slide_rotation_deg
    confocal.slide = target
    confocal.slide_size_um = size_um
    confocal.slide_rotation_deg = 4.0
    try:
        yield [f"The simulator put a {target.lower()} of {size_um:g} µm on its stage for this."]
    finally:
        confocal.slide, confocal.slide_size_um, confocal.slide_rotation_deg = before
