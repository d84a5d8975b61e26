"""Single pictures, such as PNG and JPEG."""

from pathlib import Path

import numpy as np
from PIL import Image

from acqlive.files.formats.series import Array, Series, index_of


def parse(path: Path) -> list[Array]:
    """As the pixels are stored, whatever rotation a camera has noted."""
    with Image.open(path) as picture:
        grey = picture.mode in ("L", "F") or picture.mode.startswith("I")
        pixels = np.array(picture if grey else picture.convert("RGB"))
    series = Series(tuple(zip("YXS", pixels.shape, strict=False)), str(pixels.dtype))
    return [Array(series, lambda at: pixels[index_of(series.axes, at)].copy())]
