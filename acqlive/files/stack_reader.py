"""Find the z-stacks in a file or a folder of planes, and read them one time point at a time."""

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from acqlive.errors import ChoiceError, FileError, NoStackError, SinglePlanesError
from acqlive.files.formats.series import Metadata
from acqlive.files.parts import Part, first_of_its_set, list_parts
from acqlive.files.stack_key import Channel, StackKey
from acqlive.files.voxel_doubt import voxel_doubt
from acqlive.remedies import Remedy, Text
from acqlive_analysis.blocks import check_size
from acqlive_analysis.calibration.distortion import Distortion
from acqlive_analysis.settings import check_axial_factor, per_axis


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
    has_other_series : bool
        Whether its file has more than this one.
    """

    part: Part
    series: int
    channel: int
    given_voxel_um: ArrayLike | None = None
    axial_factor: float = 1.0
    has_other_series: bool = False

    @property
    def path(self) -> Path:
        """The file, or folder of planes."""
        return self.part.path

    @property
    def axes(self) -> str:
        """The file's own axes, with the z axis named Z."""
        return "".join(self.part.sizes).replace(self.part.z_axis, "Z")

    @property
    def named_axes(self) -> str | None:
        """The axes as the user has named them, if so."""
        return self.part.relabelling.text if self.part.relabelling else None

    @property
    def channel_name(self) -> Channel:
        """Its name, if that tells it from the file's other channels; or else its number. None if it is the only one."""
        names = self.part.channels if len(self.part.channels) > 1 else [self.part.channels[0] or self.part.whole.dye]
        if names[self.channel] and names.count(names[self.channel]) == 1:
            return names[self.channel]
        return self.channel if len(names) > 1 else None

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
            fault = f"{self.path} does not record its voxel size along {', '.join(missing)}. {self.part.whole.how_read}"
            text = Text(fault.rstrip(), " Give it in µm with ", Remedy("voxel", tuple(known)), ".")
            raise ChoiceError(text, self.metadata.voxel_um)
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
        time_point *= self.time_points > 1  # as in `read`, a file's only stack answers to any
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

    @property
    def warnings(self) -> list[str]:
        """`warning` and `voxel_warning`, and that files of its folder are in no series."""
        left_out = self.part.whole.left_out
        strays = (
            f"In {self.path}, these files belong to no series of planes, and are ignored: {', '.join(left_out[:5])}."
        )
        return list(filter(None, [self.warning, self.voxel_warning, strays if left_out else None]))

    def absolute(self) -> "StackFile":
        """The same for a worker, whose current folder is another.

        Returns
        -------
        StackFile
            With an absolute path.
        """
        return replace(self, part=replace(self.part, path=self.path.absolute()))


def open_stack(
    path: str | os.PathLike[str],
    channel: Channel = None,
    series: int | None = None,
    voxel: ArrayLike | None = None,
    axial_factor: float = 1.0,
    axes: str | None = None,
) -> StackFile:
    """A channel or time axis is never taken for z, unless `axes` says so. `voxel`, in µm, overrides the file's."""
    check_axial_factor(axial_factor)
    parts = list_parts(path, axes)
    if series is None and channel is not None and _are_dyes(parts):
        series, channel = _choose(path, "channel", channel, [part.whole.dye for part in parts]), 0
    if series is None and all(part.problem for part in parts):  # there is nothing to choose from
        series = max(range(len(parts)), key=lambda index: bool(parts[index].readings))
    labels = [f"{part.label}, not a z-stack" if part.problem else part.label for part in parts]
    series = _choose(path, "series", series, labels)
    part = parts[series]
    if problem := part.problem:
        text = Text(f"Series {series} of {path} " if len(parts) > 1 else f"{path} ", problem)
        raise SinglePlanesError(text) if part.has_single_planes else NoStackError(text)
    if isinstance(channel, str) and part.channels == [""]:  # the name is from that of its file
        channel = 0
    channel = _choose(path, "channel", channel, part.channels)
    return StackFile(part, series, channel, voxel, axial_factor, len(parts) > 1)


def open_all_series(path: Path, channel: Channel = None, axes: str | None = None, **choices: Any) -> list[StackFile]:
    """Each that is a z-stack; but only one, if they are the channels to choose from."""
    parts = list_parts(path, axes)
    stacks = [index for index, part in enumerate(parts) if not part.problem]
    chosen: Sequence[int | None] = stacks if stacks and not (channel is not None and _are_dyes(parts)) else [None]
    return [open_stack(path, channel, series, axes=axes, **choices) for series in chosen]


def open_chosen(path: Path, channel: Channel, series: int | None, all_series: bool, **choices: Any) -> list[StackFile]:
    """One series of a file, or all of them, as `locate` is asked for them."""
    every = Remedy("all_series", True)
    if all_series and series is not None:
        raise FileError(Text("Give either ", Remedy("series"), " or ", every, ", not both."))
    try:
        return (
            open_all_series(path, channel, **choices) if all_series else [open_stack(path, channel, series, **choices)]
        )
    except ChoiceError as error:
        if error.option != "series":
            raise
        raise ChoiceError(Text(error, " ", every, " selects all of them."), error.known) from error


def written_key(part: Part) -> StackKey | None:
    """That which acqlive wrote into a stack's file when it took it."""
    position, time_point = (part.whole.metadata.notes.get(name, "") for name in ("position", "time_point"))
    if not (position.isdecimal() and time_point.isdecimal()):
        return None
    return StackKey(int(position), part.channels[0] or None, int(time_point))


def each_set_once(files: Sequence[StackFile]) -> list[StackFile]:
    """Without the further files of an OME-TIFF that is spread over several, each of which opens the whole."""
    first: dict[Path, Path] = {}
    sets = [first_of_its_set(file.part).resolve() for file in files]
    return [file for file, key in zip(files, sets, strict=True) if first.setdefault(key, file.path) == file.path]


def _are_dyes(parts: list[Part]) -> bool:
    """Series whose files differ by a word alone may be channels, and can be chosen as either."""
    dyes = {part.whole.dye for part in parts if len(part.channels) == 1}
    return len(dyes - {""}) == len(parts) > 1


def read_planes(path: Path, channel: int | None = None, series: int | None = None) -> np.ndarray:
    """Every plane of one channel, as (plane, y, x), whether they differ in depth or in time. Colour is made grey."""
    parts = list_parts(path)
    part = parts[_choose(path, "series", series, [part.label for part in parts])]
    pixels = part.read({"C": _choose(path, "channel", channel, part.channels)} if "C" in part.sizes else {})
    if "S" in (axes := [axis for axis in part.sizes if axis != "C"]):
        pixels = np.moveaxis(pixels, axes.index("S") - len(axes), 0)[:3].mean(axis=0, dtype=np.float32)
    return pixels.reshape(-1, *pixels.shape[-2:])


def _choose(path: object, kind: str, chosen: Channel, labels: list[str]) -> int:
    """By its number, or by its label."""
    if chosen is None and len(labels) == 1:
        return 0
    if isinstance(chosen, str) and chosen in labels:
        return labels.index(chosen)
    if chosen is None or isinstance(chosen, str) or not 0 <= chosen < len(labels):
        choices = ", ".join(f"{index} ({label})" if label else str(index) for index, label in enumerate(labels))
        raise ChoiceError(
            Text(f"Choose a {kind} of {path}", " with ", Remedy(kind), f". The choices are: {choices}."), labels
        )
    return chosen
