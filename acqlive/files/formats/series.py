"""What every kind of file is described by."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from importlib import import_module
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from acqlive.errors import FileError

Indices = Mapping[str, int | slice]
"""By axis, as `distinct` names them. One with a slice remains, cut down to it."""
_EXTRAS = {"liffile": "lif", "nd2": "nd2", "oiffile": "oib", "pylibCZIrw": "czi", "imagecodecs": "codecs"}
_EXTRAS |= {"zarr": "zarr", "h5py": "ims", "hdf5plugin": "ims"}
"""For each optional library, the extra that installs it alone."""
_is_reading = ContextVar("is_reading", default=False)
tifffile.logger().addFilter(lambda _: not _is_reading.get())  # a fault that matters becomes a FileError


@dataclass(frozen=True)
class Metadata:
    """Whatever the file does not state is None or empty, never a default."""

    voxel_um: tuple[float | None, ...] = (None, None, None)
    bit_depth: int | None = None
    interval_s: float | None = None
    plane_times_s: Mapping[tuple[int, int, int], float] = field(default_factory=dict)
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
    """The names of all files of its set, if there are others beside the one that was opened."""
    how_read: str = ""
    """What was made of the files' names or the pixels, where that is not plain."""
    left_out: tuple[str, ...] = ()
    """The files of its folder that are in no series."""
    dye: str = ""
    """The word that alone sets its files apart from those of the other series."""
    sign_in_doubt: bool = False
    """Whether the hyphen before each z position may be a minus sign, which would turn the stack over."""
    positions: Mapping[tuple[int, ...], "Series"] = field(default_factory=dict)
    """The same with the metadata of each stage position, by its indices along `places`."""

    @property
    def axes(self) -> str:
        return "".join(axis for axis, _ in self.sizes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(size for _, size in self.sizes)

    @property
    def z_axis(self) -> str:
        """A plain file does not name its axes. If it has just one to spare, that one is z."""
        return "Q" if "Z" not in self.axes and self.axes.count("Q") == 1 else "Z"

    @property
    def places(self) -> dict[str, int]:
        """Its axes of stage positions and tiles."""
        return {axis: size for axis, size in self.sizes if axis in "RPM"}

    def at_position(self, where: Mapping[str, int]) -> "Series":
        return self.positions.get(tuple(where[axis] for axis in self.places), self)


@dataclass(frozen=True)
class Array:
    """A series with the way to its pixels. It keeps no file open."""

    series: Series
    read: Callable[[Indices], np.ndarray]
    """The pixels at these indices. The axes that are not named remain, in their order."""
    sources: Sequence[Path] = ()
    """The further files and folders that it was parsed from. If one changes, it is parsed again."""
    files_at: Callable[[Indices], Iterable[Path]] | None = None
    """Those of them that hold the pixels at these indices, if they can be many."""


Reader = Callable[[Path], list[Array]]
"""It parses a file once for all reads. A file that lacks data is refused."""


def sizes_of(axes: str, shape: tuple[int, ...]) -> tuple[tuple[str, int], ...]:
    """Without the axes of length 1, other than the image's own."""
    return tuple((axis, int(size)) for axis, size in zip(axes, shape, strict=True) if size != 1 or axis in "YX")


def distinct(axes: str) -> str:
    """Each axis by its letter; or by its place, as a digit, if an earlier one has that letter."""
    return "".join(str(place) if axis in axes[:place] else axis for place, axis in enumerate(axes))


def index_of(axes: str, at: Indices) -> tuple[int | slice, ...]:
    return tuple(at.get(axis, slice(None)) for axis in distinct(axes))


def places_of(sizes: Iterable[tuple[str, int]]) -> Iterator[dict[str, int]]:
    """Each combination of indices along these axes, in the order of storage."""
    return map(dict, product(*([(axis, index) for index in range(size)] for axis, size in sizes)))


def by_planes(series: Series, at: Indices, inner: str, plane: Any, cut: bool = True) -> np.ndarray:
    """For a format that is read a piece at a time: `plane(indices)` gives the last axes, those named in `inner`.

    Without `cut`, it gives only what `at` asks for of those.
    """
    sizes = zip(distinct(series.axes), series.shape, strict=True)
    outer = {axis: range(size)[at.get(axis, slice(None))] for axis, size in sizes if axis not in inner}
    wanted = product(*(np.ravel(indices).tolist() for indices in outer.values()))
    part = index_of(inner, at) if cut else ()
    pieces = [np.array(plane(dict(zip(outer, where, strict=True)))[part]) for where in wanted]
    return np.reshape(pieces, (*(len(each) for each in outer.values() if isinstance(each, range)), *pieces[0].shape))


def truncated(
    path: Path, why: str = "some of the planes that it lists are missing", mend: str = "Copy or save it again."
) -> FileError:
    return FileError(f"{path} is truncated or damaged: {why}. {mend}")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Whatever goes wrong meanwhile becomes a `FileError`."""
    before = _is_reading.set(True)
    try:
        path.stat()
        yield
    except (FileError, MemoryError):
        raise
    except (FileNotFoundError, PermissionError) as error:
        raise FileError(f"Cannot read {path}: {error.strerror or error}.") from error
    except Exception as error:  # a damaged file can make a parser raise anything
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        raise FileError(
            f"{path} is truncated, damaged or not in the format that its name suggests ({cause}). Copy or export it "
            "again."
        ) from error
    finally:
        _is_reading.reset(before)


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
            f"{path} is in a format that needs an additional library. {how_to_install(name.partition('.')[0])}"
        ) from error
