"""NumPy's own files, which name no axes and no sizes."""

from pathlib import Path

import numpy as np

from acqlive.files.formats.series import Array, Series, index_of


def parse(path: Path) -> list[Array]:
    array = np.load(path, mmap_mode="r")
    image = "YXS" if array.ndim > 2 and array.shape[-1] in (3, 4) else "YX"
    axes = image.rjust(array.ndim, "Q")[-array.ndim :] if array.ndim else ""
    series = Series(tuple(zip(axes, array.shape, strict=True)), str(array.dtype))
    return [Array(series, lambda at: np.array(np.load(path, mmap_mode="r")[index_of(axes, at)]))]
