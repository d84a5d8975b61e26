"""Find the z-stacks in a file or a folder of planes, and read them one time point at a time."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from acqlive.errors import ChoiceError, FileError
from acqlive.files.formats import leica_lif, nikon_nd2, npy, olympus_oib, plane_folder, tiff, zeiss_czi
from acqlive.files.formats.series import Indices, Metadata, Reader, Series
from acqlive.files.voxel_doubt import voxel_doubt
from acqlive_analysis.blocks import check_size
from acqlive_analysis.calibration.distortion import Distortion
from acqlive_analysis.settings import check_axial_factor, per_axis

STACK_READERS: dict[str, Reader] = {
    **dict.fromkeys((".tif", ".tiff", ".btf", ".tf8", ".lsm"), tiff),  # type: ignore[dict-item]
    ".npy": npy,
    ".nd2": nikon_nd2,
    ".czi": zeiss_czi,
    ".lif": leica_lif,
    ".oib": olympus_oib,
    ".oif": olympus_oib,
}
_POSITIONS = "RPM"  # stage positions and tiles


@dataclass(frozen=True)
class Part:
    """What users choose by `--series`: one of a file's arrays, at one stage position."""

    path: Path
    array: int
    whole: Series
    at: Mapping[str, int] = field(default_factory=dict)
    """The indices that are settled."""

    @property
    def sizes(self) -> dict[str, int]:
        return {axis: size for axis, size in self.whole.sizes if axis not in self.at}

    @property
    def z_axis(self) -> str:
        """A plain file does not name its axes. If it has just one to spare, that one is z."""
        return "Q" if "Z" not in self.sizes and self.whole.axes.count("Q") == 1 else "Z"

    @property
    def shape_zyx(self) -> tuple[int, ...]:
        return tuple(self.sizes.get(axis, 1) for axis in (self.z_axis, "Y", "X"))

    @property
    def channels(self) -> list[str]:
        names = self.whole.channel_names
        count = self.sizes.get("C", self.sizes.get("S", 1))
        if len(names) == count:
            return list(names)
        is_colour = "S" in self.sizes and "C" not in self.sizes and count <= 4
        return ["red", "green", "blue", "alpha"][:count] if is_colour else [""] * count

    @property
    def label(self) -> str:
        place = [f"position {index}" for axis, index in self.at.items() if axis in _POSITIONS]
        return ", ".join(filter(None, [self.whole.name, *place, f"{''.join(self.sizes)} {tuple(self.sizes.values())}"]))

    @property
    def problem(self) -> str | None:
        """Why no z-stack can be read from it."""
        axes = [axis for axis, _ in self.whole.sizes if axis not in self.at]
        shown = f"{''.join(axes)} {tuple(size for axis, size in self.whole.sizes if axis not in self.at)}"
        if len(set(axes)) < len(axes) or set(axes) - {*"TCSYX", self.z_axis} or {"C", "S"} <= set(axes):
            return (
                f"has the axes {shown}, which do not say what is z, time or channel. Save it as OME-TIFF or an ImageJ "
                "hyperstack, or pass a (z, y, x) array to acqlive.locate."
            )
        if self.shape_zyx[0] == 1:
            return (
                f"has no z axis, only single planes: its axes are {shown}, where T is time and C or S a channel. "
                "Locating needs a z-stack. If the file is mislabelled, save it again with its planes as z."
            )
        if 1 in self.shape_zyx:
            return f"has the axes {shown}: a single vertical plane, and no z-stack. Locating needs x, y and z."
        return None

    def read(self, at: Indices) -> np.ndarray:
        """The axes that are neither settled nor named here remain."""
        wanted = {axis: index for axis, index in {**self.at, **at}.items() if axis in self.whole.axes}
        with _reading(self.path) as reader:
            if "S" not in self.at:
                return _native(reader.read(self.path, self.array, wanted))
            del wanted["S"]
            left = [axis for axis in self.whole.axes if not isinstance(wanted.get(axis), int)]
            colours = np.moveaxis(reader.read(self.path, self.array, wanted), left.index("S"), 0)
        if not _is_grey(colours):
            raise FileError(
                f"{self.path} is grey in some planes and coloured in others. Save one channel of it as grey."
            )
        return _native(colours[0])


@dataclass(frozen=True)
class StackFile:
    """One channel of one series in a file. Only `read` and `read_plane` load pixels.

    Attributes
    ----------
    part : Part
        What the file says of that series.
    series : int
        Its number, from 0.
    channel : int
        Likewise.
    given_voxel_um : ArrayLike or None
        The voxel size (z, y, x) in µm, in place of the file's own.
    axial_factor : float
        What the z step is multiplied by, whether it is the given one or the file's.
    """

    part: Part
    series: int
    channel: int
    given_voxel_um: ArrayLike | None = None
    axial_factor: float = 1.0

    @property
    def path(self) -> Path:
        """The file, or folder of planes."""
        return self.part.path

    @property
    def axes(self) -> str:
        """The file's own axes, with the z axis named Z."""
        return "".join(self.part.sizes).replace(self.part.z_axis, "Z")

    @property
    def time_points(self) -> int:
        """How many stacks it holds."""
        return self.part.sizes.get("T", 1)

    @property
    def shape_zyx(self) -> tuple[int, ...]:
        """That of each stack, in voxels."""
        return self.part.shape_zyx

    @property
    def metadata(self) -> Metadata:
        """What the file states: voxel size, bit depth and times."""
        return self.part.whole.metadata

    def read(self, time_point: int, region: tuple[slice, ...] = ()) -> np.ndarray:
        """Read one stack.

        Parameters
        ----------
        time_point : int
            From 0.
        region : tuple of slice, optional
            A part (z, y, x) of it, in voxels.

        Returns
        -------
        ndarray
            Grey levels (z, y, x).
        """
        check_size(self.shape_zyx)
        within = dict(zip((self.part.z_axis, "Y", "X"), region, strict=False))
        kept = [axis for axis in self.axes if axis in "ZYX"]
        return self.part.read({**self._at(time_point), **within}).transpose([kept.index(axis) for axis in "ZYX"])

    def read_plane(self, time_point: int, plane: int) -> np.ndarray:
        """Read one plane.

        Parameters
        ----------
        time_point, plane : int
            From 0.

        Returns
        -------
        ndarray
            Grey levels.
        """
        return self.part.read(self._at(time_point) | {self.part.z_axis: plane})

    def _at(self, time_point: int) -> dict[str, int]:
        return {"T": time_point, "S" if "S" in self.axes else "C": self.channel}

    def voxel_um(self) -> np.ndarray:
        """The voxel size that was given, or else the file's; with the axial factor.

        Returns
        -------
        ndarray
            (z, y, x) in µm.

        Raises
        ------
        FileError
            If neither is known.
        """
        return self._stated_voxel_um() * [self.axial_factor, 1, 1]

    def _stated_voxel_um(self) -> np.ndarray:
        if self.given_voxel_um is not None:
            return per_axis("voxel size", self.given_voxel_um)
        if missing := [axis for axis, size in zip("zyx", self.metadata.voxel_um, strict=True) if size is None]:
            known = [f"{size:.6g}" if size else axis for axis, size in zip("ZYX", self.metadata.voxel_um, strict=True)]
            raise FileError(
                f"{self.path} does not record its voxel size along {', '.join(missing)}. "
                f"Give it in µm with --voxel {' '.join(known)} (in Python, voxel=(z, y, x))."
            )
        return np.array(self.metadata.voxel_um)

    def times_s(self, time_point: int) -> np.ndarray:
        """When each plane of a stack was taken.

        Parameters
        ----------
        time_point : int
            From 0.

        Returns
        -------
        ndarray
            In seconds; NaN where the file does not say.
        """
        nominal = time_point * self.metadata.interval_s if self.metadata.interval_s else np.nan
        known = self.metadata.plane_times_s
        return np.array([known.get((time_point, self.channel, plane), nominal) for plane in range(self.shape_zyx[0])])

    @property
    def distortion(self) -> Distortion | None:
        """What is to be removed from its coordinates, if the run asked for that."""
        try:
            text = self.metadata.notes.get("distortion")
            return Distortion.from_record(json.loads(text)) if text else None
        except (ValueError, LookupError, TypeError) as error:
            raise FileError(f"The distortion that {self.path} records is damaged ({error}).") from error

    @property
    def warning(self) -> str | None:
        """That its scan was cut short, if it was."""
        notes = self.metadata.notes
        if notes.get("complete") != "false":
            return None
        planes = f"{self.shape_zyx[0]} of {notes.get('planes_planned')} planes"
        return f"{self.path} is an incomplete stack, with {planes}. {notes.get('fault', 'The scan was stopped.')}"

    @property
    def voxel_warning(self) -> str | None:
        """That the given voxel size contradicts the file's, or seems to be in the order x, y, z."""
        doubt = None if self.given_voxel_um is None else voxel_doubt(self._stated_voxel_um(), self.metadata.voxel_um)
        return doubt and f"{self.path}: {doubt}"

    def absolute(self) -> "StackFile":
        """The same for a worker, whose current folder is another.

        Returns
        -------
        StackFile
            With an absolute path.
        """
        return replace(self, part=replace(self.part, path=self.path.absolute()))


def list_parts(path: str | os.PathLike[str]) -> list[Part]:
    path = Path(path)
    parts = []
    with _reading(path) as reader:
        for array, whole in enumerate(reader.describe(path)):
            places = {axis: size for axis, size in whole.sizes if axis in _POSITIONS}
            grey = {"S": 0} if "S" in whole.axes and _looks_grey(reader, path, array, whole) else {}
            parts += [
                Part(path, array, whole, dict(zip(places, where, strict=True)) | grey)
                for where in np.ndindex(*places.values())
            ]
    if not parts:
        raise FileError(f"{path} holds no image. It may have been cut short; copy it again.")
    return parts


def open_stack(
    path: str | os.PathLike[str],
    channel: int | None = None,
    series: int | None = None,
    voxel: ArrayLike | None = None,
    axial_factor: float = 1.0,
) -> StackFile:
    """A channel or time axis is never taken for z. `voxel` is in µm, and overrides the file's."""
    check_axial_factor(axial_factor)
    parts = list_parts(path)
    if series is None and all(part.problem for part in parts):  # there is nothing to choose from
        series = 0
    labels = [f"{part.label}, no z-stack" if part.problem else part.label for part in parts]
    series = _choose(path, "series", series, labels)
    if problem := parts[series].problem:
        raise FileError(f"Series {series} of {path} {problem}" if len(parts) > 1 else f"{path} {problem}")
    return StackFile(
        parts[series], series, _choose(path, "channel", channel, parts[series].channels), voxel, axial_factor
    )


def read_planes(path: Path, channel: int | None = None, series: int | None = None) -> np.ndarray:
    """Every plane of one channel, as (plane, y, x), whether they differ in depth or in time. Colour is made grey."""
    parts = list_parts(path)
    part = parts[_choose(path, "series", series, [part.label for part in parts])]
    pixels = part.read({"C": _choose(path, "channel", channel, part.channels)} if "C" in part.sizes else {})
    if "S" in (axes := [axis for axis in part.sizes if axis != "C"]):
        pixels = np.moveaxis(pixels, axes.index("S") - len(axes), 0)[:3].mean(axis=0, dtype=np.float32)
    return pixels.reshape(-1, *pixels.shape[-2:])


def _choose(path: object, kind: str, chosen: int | None, labels: list[str]) -> int:
    if chosen is None and len(labels) == 1:
        return 0
    if chosen is None or not 0 <= chosen < len(labels):
        choices = ", ".join(f"{index} ({label})" if label else str(index) for index, label in enumerate(labels))
        raise ChoiceError(f"Choose a {kind} of {path} with --{kind}. It has: {choices}.", kind, labels)
    return chosen


def _looks_grey(reader: Reader, path: Path, array: int, whole: Series) -> bool:
    """By a plane from the middle. Reading checks the rest."""
    middle = {axis: size // 2 for axis, size in whole.sizes if axis not in "YXS"}
    if len(middle) < len(whole.axes) - 3 or dict(whole.sizes)["S"] not in (3, 4):
        return False
    return _is_grey(
        np.moveaxis(
            reader.read(path, array, middle),
            whole.axes.index("S") - len(whole.axes) if whole.axes.endswith("S") else 0,
            0,
        )
    )


def _is_grey(colours: np.ndarray) -> bool:
    return np.array_equal(colours[0], colours[1]) and np.array_equal(colours[0], colours[2])


def _native(pixels: np.ndarray) -> np.ndarray:
    return pixels.astype(pixels.dtype.newbyteorder("="), copy=False)


@contextmanager
def _reading(path: Path) -> Iterator[Reader]:
    """A file of no known suffix is tried as a TIFF."""
    try:
        path.stat()
        yield plane_folder if path.is_dir() else (plane_folder.READERS | STACK_READERS).get(path.suffix.lower(), tiff)
    except (FileError, MemoryError):
        raise
    except (FileNotFoundError, PermissionError) as error:
        raise FileError(f"Cannot read {path}: {error.strerror or error}.") from error
    except Exception as error:  # a damaged file can make a parser raise anything
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        raise FileError(
            f"{path} is truncated, damaged or not what its name says ({cause}). Copy or export it again."
        ) from error
