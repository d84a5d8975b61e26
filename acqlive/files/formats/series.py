"""What every kind of file is described by."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import import_module
from itertools import product
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from acqlive.errors import FileError

Indices = Mapping[str, int | slice]
"""By axis. One with a slice remains, cut down to it."""
_EXTRAS = {"liffile": "lif", "nd2": "nd2", "oiffile": "oib", "pylibCZIrw": "czi", "imagecodecs": "codecs"}
"""For each optional library, the extra that installs it alone."""


@dataclass(frozen=True)
class Metadata:
    """Whatever the file does not state is None or empty, never a default."""

    voxel_um: tuple[float | None, ...] = (None, None, None)
    bit_depth: int | None = None
    interval_s: float | None = None
    plane_times_s: dict[tuple[int, int, int], float] = field(default_factory=dict)
    """By (time point, channel, plane)."""
    notes: dict[str, str] = field(default_factory=dict)
    """What acqlive wrote with the stack."""


@dataclass(frozen=True)
class Series:
    """One array in a file."""

    sizes: tuple[tuple[str, int], ...]
    """Its axes in the file's order: T, C, Z, Y, X, S for colour, R for stage positions, Q if it is not said."""
    dtype: str
    metadata: Metadata = field(default_factory=Metadata)
    name: str = ""
    channel_names: tuple[str, ...] = ()

    @property
    def axes(self) -> str:
        return "".join(axis for axis, _ in self.sizes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(size for _, size in self.sizes)


class Reader(Protocol):
    def describe(self, path: Path) -> list[Series]:
        """Without reading pixels. A file that lacks data is refused."""

    def read(self, path: Path, series: int, at: Indices) -> np.ndarray:
        """The pixels at these indices. The axes that are not named remain, in their order."""


def sizes_of(axes: str, shape: tuple[int, ...]) -> tuple[tuple[str, int], ...]:
    """Without the axes of length 1, other than the image's own."""
    return tuple((axis, int(size)) for axis, size in zip(axes, shape, strict=True) if size != 1 or axis in "YX")


def index_of(axes: str, at: Indices) -> tuple[int | slice, ...]:
    return tuple(at.get(axis, slice(None)) for axis in axes)


def by_planes(series: Series, at: Indices, inner: str, plane: Any) -> np.ndarray:
    """For a format that is read a piece at a time: `plane(indices)` gives the last axes, those named in `inner`."""
    outer = {axis: np.arange(size)[at.get(axis, slice(None))] for axis, size in series.sizes if axis not in inner}
    wanted = product(*(np.ravel(indices).tolist() for indices in outer.values()))
    pieces = [np.array(plane(dict(zip(outer, where, strict=True)))[index_of(inner, at)]) for where in wanted]
    return np.reshape(pieces, (*(len(indices) for indices in outer.values() if np.ndim(indices)), *pieces[0].shape))


def how_to_install(library: str) -> str:
    return (
        'To read it, install the extra named `formats`: in acqlive\'s folder, `pip install ".[formats]"`. '
        f'If that fails, `pip install ".[{_EXTRAS[library]}]"` installs this reader alone.'
    )


def vendor_library(name: str, path: Path) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise FileError(f"{path} is in a maker's own format. {how_to_install(name.partition('.')[0])}") from error
