"""Single pictures, such as PNG and JPEG."""

from pathlib import Path

import numpy as np
from PIL import Image

from acqlive.files.formats.series import Indices, Series, index_of


def describe(path: Path) -> list[Series]:
    pixels = read(path, 0, {})
    return [Series(tuple(zip("YXS", pixels.shape, strict=False)), str(pixels.dtype))]


def read(path: Path, series: int, at: Indices) -> np.ndarray:
    """As the pixels are stored, whatever rotation a camera has noted."""
    with Image.open(path) as picture:
        grey = picture.mode in ("L", "F") or picture.mode.startswith("I")
        pixels = np.array(picture if grey else picture.convert("RGB"))
    return pixels[index_of("YXS"[: pixels.ndim], at)]
