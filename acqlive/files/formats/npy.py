"""NumPy's own files, which name no axes and no sizes."""

from pathlib import Path

import numpy as np

from acqlive.files.formats.series import Indices, Series, index_of


def describe(path: Path) -> list[Series]:
    array = np.load(path, mmap_mode="r")
    return [Series(tuple(zip(_axes(array), array.shape, strict=True)), str(array.dtype))]


def read(path: Path, series: int, at: Indices) -> np.ndarray:
    array = np.load(path, mmap_mode="r")
    return np.array(array[index_of(_axes(array), at)])


def _axes(array: np.ndarray) -> str:
    image = "YXS" if array.ndim > 2 and array.shape[-1] in (3, 4) else "YX"
    return image.rjust(array.ndim, "Q")[-array.ndim :] if array.ndim else ""
