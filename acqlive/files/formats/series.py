"""What every kind of file is described by."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from importlib import import_module
from itertools import product
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from acqlive.errors import FileError

Indices = Mapping[str, int | slice]
"""By axis, as `distinct` names them. One with a slice remains, cut down to it."""
_EXTRAS = {"liffile": "lif", "nd2": "nd2", "oiffile": "oib", "pylibCZIrw": "czi", "imagecodecs": "codecs"}
_EXTRAS |= {"zarr": "zarr", "h5py": "ims", "hdf5plugin": "ims"}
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
    files: tuple[str, ...] = ()
    """The names of those that it is spread over, if it goes on in others beside its own."""
    how_read: str = ""
    """What was made of the files' names or the pixels, where that is not plain."""
    left_out: tuple[str, ...] = ()
    """The files of its folder that are in no series."""
    dye: str = ""
    """The word that alone sets its files apart from those of the other series."""
    sign_in_doubt: bool = False
    """Whether the hyphen before each z position may be a minus sign, which would turn the stack over."""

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


def distinct(axes: str) -> str:
    """Each axis by its letter; or by its place, as a digit, if an earlier one has that letter."""
    return "".join(str(place) if axis in axes[:place] else axis for place, axis in enumerate(axes))


def index_of(axes: str, at: Indices) -> tuple[int | slice, ...]:
    return tuple(at.get(axis, slice(None)) for axis in distinct(axes))


def by_planes(series: Series, at: Indices, inner: str, plane: Any, cut: bool = True) -> np.ndarray:
    """For a format that is read a piece at a time: `plane(indices)` gives the last axes, those named in `inner`.

    Without `cut`, it gives only what `at` asks for of those.
    """
    sizes = zip(distinct(series.axes), series.shape, strict=True)
    outer = {axis: np.arange(size)[at.get(axis, slice(None))] for axis, size in sizes if axis not in inner}
    wanted = product(*(np.ravel(indices).tolist() for indices in outer.values()))
    part = index_of(inner, at) if cut else ()
    pieces = [np.array(plane(dict(zip(outer, where, strict=True)))[part]) for where in wanted]
    return np.reshape(pieces, (*(len(indices) for indices in outer.values() if np.ndim(indices)), *pieces[0].shape))


def times_of_stacks(series: Series, times_s: Sequence[float]) -> Series:
    """With a time for each time point, which all its planes share."""
    sizes = dict(series.sizes)
    if len(times_s) != sizes.get("T", 1) or not (np.diff(times_s) > 0).all():
        return series
    planes = product(range(len(times_s)), range(sizes.get("C", sizes.get("S", 1))), range(sizes.get("Z", 1)))
    interval_s = float(np.median(np.diff(times_s))) if len(times_s) > 1 else series.metadata.interval_s
    times = {where: float(times_s[where[0]] - times_s[0]) for where in planes}
    return replace(series, metadata=replace(series.metadata, interval_s=interval_s, plane_times_s=times))


def even_step(positions: Sequence[float]) -> float | None:
    """The size of the step between positions, if it is even to a fifth."""
    steps = np.diff(positions)
    return abs(float(steps.mean())) if len(steps) and np.ptp(steps) < 0.2 * abs(steps.mean()) else None


def how_to_install(library: str) -> str:
    return (
        'To read it, install the extra named `formats`: in acqlive\'s folder, `pip install ".[formats]"`. '
        f'If that fails, `pip install ".[{_EXTRAS[library]}]"` installs this reader alone.'
    )


def vendor_library(name: str, path: Path) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise FileError(
            f"{path} is in a format that needs a further library. {how_to_install(name.partition('.')[0])}"
        ) from error
