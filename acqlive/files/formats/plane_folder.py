"""A folder with a numbered file for each plane. Names that differ in more than their numbers are different series."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise, product
from pathlib import Path

import numpy as np

from acqlive.errors import FileError
from acqlive.files.formats import picture, tiff
from acqlive.files.formats.series import Indices, Reader, Series, by_planes

READERS: dict[str, Reader] = {
    ".tif": tiff,
    ".tiff": tiff,
    ".png": picture,
    ".bmp": picture,
    ".jpg": picture,
    ".jpeg": picture,
}
_LABELS = {"Z": "z|zs|slice|plane", "T": "t|tp|time", "C": "c|ch|chan|channel|w", "R": "p|pos|position|xy"}

Files = dict[tuple[int, ...], Path]
"""By index along each axis whose number varies."""


def describe(path: Path) -> list[Series]:
    return [series for series, _ in _sort(path)]


def read(path: Path, series: int, at: Indices) -> np.ndarray:
    found, files = _sort(path)[series]
    numbered = len(next(iter(files)))
    outer = found.axes[:numbered]
    inner = found.axes[numbered:]

    def plane(where: Mapping[str, int]) -> np.ndarray:
        file = files[tuple(where[axis] for axis in outer)]
        pixels = READERS[file.suffix.lower()].read(file, 0, {})
        if (pixels.shape, str(pixels.dtype)) != (found.shape[numbered:], found.dtype):
            raise FileError(
                f"{file} is {pixels.shape} of {pixels.dtype}, unlike the first plane. Move it out of the folder."
            )
        return pixels

    return by_planes(found, at, inner, plane)


def plane_files(folder: Path) -> list[Path]:
    return sorted(each for each in folder.iterdir() if each.suffix.lower() in READERS and not each.name.startswith("."))


def _sort(folder: Path) -> list[tuple[Series, Files]]:
    groups: dict[tuple[str, ...], dict[tuple[int, ...], Path]] = defaultdict(dict)
    for file in plane_files(folder):
        parts = re.split(r"(\d+)", file.stem.lower())
        group = groups[(*parts[::2], file.suffix.lower())]
        numbers = tuple(map(int, parts[1::2]))
        if numbers in group:
            raise FileError(f"{group[numbers]} and {file.name} have the same number. Move one out of the folder.")
        group[numbers] = file
    if not groups:
        hint = (
            "It is a session: its stacks are in `stacks`."
            if (folder / "session.json").exists()
            else "Give a stack's file."
        )
        raise FileError(f"The folder {folder} holds no TIFF or PNG planes. {hint}")
    several = {words: files for words, files in groups.items() if len(files) > 1}  # a lone snapshot is no series
    return [_series(folder, words, files) for words, files in (several or groups).items()]


def _series(folder: Path, words: tuple[str, ...], files: Files) -> tuple[Series, Files]:
    numbers = [sorted(set(column)) for column in zip(*files, strict=True)]
    varying = [place for place, values in enumerate(numbers) if len(values) > 1]
    axes = [_axis(words[place]) for place in varying]
    for place in varying:
        step = int(np.gcd.reduce(np.diff(numbers[place])))
        if gap := next((low + step for low, high in pairwise(numbers[place]) if high - low > step), None):
            raise FileError(
                f"The planes in {folder} lack the number {gap}. Copy it in: the others must not close the gap."
            )
    indexed = {tuple(numbers[place].index(key[place]) for place in varying): file for key, file in files.items()}
    shape = [len(numbers[place]) for place in varying]
    if missing := next((where for where in product(*map(range, shape)) if where not in indexed), None):
        named = ", ".join(
            f"{words[place][-8:]}{numbers[place][index]}" for place, index in zip(varying, missing, strict=True)
        )
        raise FileError(f"The planes in {folder} lack one: {named}. Copy it in.")
    first = indexed[(0,) * len(varying)]
    plane, *others = READERS[first.suffix.lower()].describe(first)
    if others or set(plane.axes) - set("YXSC"):
        raise FileError(
            f"{folder} holds stacks, such as {first.name}, and not single planes. Give the files themselves."
        )
    metadata = replace(plane.metadata, plane_times_s={}, notes={})
    return Series((*zip(axes, shape, strict=True), *plane.sizes), plane.dtype, metadata, first.name), indexed


def _axis(before: str) -> str:
    """By the letters just before a number."""
    return next((axis for axis, names in _LABELS.items() if re.search(rf"(?<![a-z])({names})[ _=-]?$", before)), "Q")
