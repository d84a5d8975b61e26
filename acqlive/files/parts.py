"""The series that a file or folder holds, as users count them, and whether each is a z-stack."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from acqlive.errors import FileError
from acqlive.files.axes import Relabelling, readings
from acqlive.files.formats.kinds import ARCHIVES, contents
from acqlive.files.formats.parsed import MOST_FILES, Parsed
from acqlive.files.formats.series import Indices, Series, places_of
from acqlive.files.formats.shades import is_grey
from acqlive.remedies import Remedy, Text


@dataclass(frozen=True)
class Part:
    """What users choose by `--series`: one of a file's arrays, at one stage position."""

    path: Path
    array: int
    whole: Series
    at: Mapping[str, int] = field(default_factory=dict)
    """The indices that are settled."""
    relabelling: Relabelling | None = None
    """If the user has named its axes."""
    misfit: str | None = None
    """Why the axes that the user has named do not fit it."""
    version: str = field(default="", compare=False)
    """That of the file when it was opened. A worker must not read by what it has parsed earlier."""

    @property
    def sizes(self) -> dict[str, int]:
        return {axis: size for axis, size in self.whole.sizes if axis not in self.at}

    @property
    def z_axis(self) -> str:
        return self.whole.z_axis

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
        place = [f"position {index}" for axis, index in self.at.items() if axis in self.whole.places]
        return ", ".join(filter(None, [self.whole.name, *place, f"{''.join(self.sizes)} {tuple(self.sizes.values())}"]))

    @property
    def readings(self) -> dict[str, str]:
        """Names for its axes that would make a z-stack of it, each with what it would mean."""
        return readings(self.relabelling.stored if self.relabelling else self.whole)

    @property
    def has_single_planes(self) -> bool:
        return self.shape_zyx[0] == 1 and "Q" not in self.sizes

    @property
    def problem(self) -> str | None:
        """Why no z-stack can be read from it."""
        axes = [axis for axis, _ in self.whole.sizes if axis not in self.at]
        shown = f"{''.join(axes)} {tuple(size for axis, size in self.whole.sizes if axis not in self.at)}"
        ways = (("; ", Remedy("axes", named), f" for {meaning}") for named, meaning in self.readings.items())
        choices = Text(*[part for way in ways for part in way][1:])
        how_read = f" {self.whole.how_read}" if self.whole.how_read else ""
        if self.misfit:
            return f"does not have those axes. {self.misfit}"
        if self.whole.sign_in_doubt:
            return Text(
                f"has a hyphen before each z position, which may be a minus sign.{how_read} Give ", choices, "."
            )
        if self.has_single_planes:
            fault = f"has no z axis, only single planes: its axes are {shown}, where T is time and C or S a channel."
            mend: str = Text(" If the axes are labelled wrongly, give ", choices, ".") if choices else ""
            return Text(f"{fault}{how_read} acqlive needs a z-stack to locate particles.", mend)
        if len(set(axes)) < len(axes) or set(axes) - {*"TCSYX", self.z_axis} or {"C", "S"} <= set(axes):
            mend = Text("Give ", choices) if choices else "Save one channel of it as OME-TIFF"
            return Text(
                f"has the axes {shown}, and it is not clear which of them is z, time or channel.{how_read} ", mend, "."
            )
        if 1 in self.shape_zyx:
            return (
                f"has the axes {shown}, so it is a single vertical plane and not a z-stack. acqlive needs x, y and z "
                "to locate particles."
            )
        return None

    def read(self, at: Indices) -> np.ndarray:
        """The axes that are neither settled nor named here remain."""
        wanted = {axis: index for axis, index in {**self.at, **at}.items() if axis in self.whole.axes}
        if "S" not in self.at:
            return _native(self._read(wanted))
        del wanted["S"]
        left = [axis for axis in self.whole.axes if not isinstance(wanted.get(axis), int)]
        colours = np.moveaxis(self._read(wanted), left.index("S"), 0)
        if not is_grey(colours):
            raise FileError(
                f"{self.path} is grey in some planes and coloured in others. Save one channel of it as grey."
            )
        return _native(colours[0])

    def _read(self, at: Indices) -> np.ndarray:
        return self.relabelling.read(at, self._read_stored) if self.relabelling else self._read_stored(at)

    def _read_stored(self, at: Indices) -> np.ndarray:
        if "T" not in (self.relabelling.stored if self.relabelling else self.whole).axes:
            at = {"T": 0, **at}  # it may have gained a second time point since
        with contents(self.path, (self.version, self.array, at)) as found, found.lock:
            return found.arrays[self.array].read(at)


def list_parts(path: str | os.PathLike[str], axes: str | None = None) -> list[Part]:
    """With `axes`, each array that they fit has those in place of its own."""
    path = Path(path).expanduser()
    with contents(path) as found:
        return list(_parts(path, axes, found))


@lru_cache(maxsize=MOST_FILES)
def _parts(path: Path, axes: str | None, found: Parsed) -> list[Part]:
    arrays = [Part(path, number, array.series, version=found.version) for number, array in enumerate(found.arrays)]
    if not arrays:
        raise FileError(f"{path} contains no image. The file may be incomplete. Copy it again.")
    parts = []
    for part in _relabelled(arrays, axes) if axes else arrays:
        grey = {"S": 0} if "S" in part.sizes and _looks_grey(part) else {}
        for at in places_of(part.whole.places.items()):
            parts.append(replace(part, whole=part.whole.at_position(at), at=at | grey))
    return parts


def _relabelled(arrays: list[Part], axes: str) -> list[Part]:
    """An overview beside the stack does not stand in the way."""
    parts = []
    misfits = []
    for part in arrays:
        try:
            relabelling = Relabelling.of(axes, part.whole, str(part.path))
            parts.append(replace(part, whole=relabelling.series, relabelling=relabelling))
        except FileError as error:
            parts.append(replace(part, misfit=str(error)))
            misfits.append(error)
    if len(misfits) == len(arrays):
        raise misfits[0]
    return parts


def first_of_its_set(part: Part) -> Path:
    """The same for each file of an OME-TIFF that is spread over several."""
    is_a_member = part.path.is_file() and part.path.suffix.lower() not in ARCHIVES
    return part.path.with_name(part.whole.files[0]) if part.whole.files and is_a_member else part.path


def _looks_grey(part: Part) -> bool:
    """By a plane from the middle. Reading checks the rest."""
    whole = part.whole
    middle = {axis: size // 2 for axis, size in whole.sizes if axis not in "YXS"}
    if len(middle) < len(whole.axes) - 3 or part.sizes["S"] not in (3, 4):
        return False
    return is_grey(np.moveaxis(part.read(middle), -1 if whole.axes.endswith("S") else 0, 0))


def _native(pixels: np.ndarray) -> np.ndarray:
    return pixels.astype(pixels.dtype.newbyteorder("="), copy=False)
