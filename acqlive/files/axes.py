"""Axes as the user names them, for a file that does not say, or says wrongly."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Self

import numpy as np

from acqlive.errors import FileError
from acqlive.files.formats.name_numbers import MOST_CHANNELS
from acqlive.files.formats.plane_records import Record, with_records
from acqlive.files.formats.series import Indices, Series, distinct, index_of, places_of, sizes_of

HOW = (
    "List the axes from the slowest to the fastest, with z for depth, t for time, c for channel and p for position. A "
    "number after a letter is the length of that axis. For example, zc2 means two channels that alternate, and t5z "
    "means five stacks, one after the other."
)
_LETTERS = {"z": "Z", "t": "T", "c": "C", "p": "R"}
_PLURALS = {"z": "planes", "t": "time points", "c": "channels", "p": "positions"}
MOST_READINGS = 4
_AXIS = r"(-?)([ztcp])[=:]?(\d*)"


@dataclass(frozen=True)
class Relabelling:
    """The planes of a `stored` series, in their order, dealt out along other axes."""

    text: str
    stored: Series
    sizes: tuple[tuple[str, int], ...]
    """The new axes, without those of a plane."""
    backwards: str
    """Those of them that run the other way."""

    @classmethod
    def of(cls, text: str, stored: Series, name: str) -> Self:
        """`name` is the file's."""
        plain = re.sub(r"y\d*x\d*s?$", "", re.sub(r"[\s,;]", "", text.lower()))
        named = re.findall(_AXIS, plain)
        letters = "".join(_LETTERS[letter] for _, letter, _ in named)
        if not re.fullmatch(f"({_AXIS})+", plain) or len(set(letters)) < len(letters) or "Z" not in letters:
            raise FileError(f"The axes {text!r} cannot be used. They must contain one z, and no letter twice. {HOW}")
        shape = stored.shape[: _outer(stored)]
        if set("YX") & set(stored.axes[: len(shape)]):
            raise FileError(f"{name} is stored as {stored.axes}, and not plane by plane, so its axes cannot be named.")
        counts = [int(count) if count else None for *_, count in named]
        if len(counts) == len(shape) and counts.count(None) > 1:
            counts = [size if count is None else count for count, size in zip(counts, shape, strict=True)]
        planes = math.prod(shape)
        known = math.prod(count for count in counts if count is not None)
        if counts.count(None) > 1:
            raise FileError(
                f"The axes {text!r} do not say how the {planes} planes of {name} are divided between the axes. {HOW}"
            )
        if not known or planes % known or (None not in counts and known != planes):
            raise FileError(
                f"The {planes} planes of {name} cannot be divided into the axes {text!r}. Check the numbers after the "
                "letters."
            )
        sizes = tuple(zip(letters, (count or planes // known for count in counts), strict=True))
        return cls(text, stored, sizes, "".join(_LETTERS[letter] for minus, letter, _ in named if minus))

    @property
    def series(self) -> Series:
        """Each plane keeps its time. What was the interval between stacks may now be that between planes."""
        stored = self.stored
        axes, shape = zip(*self.sizes, *stored.sizes[_outer(stored) :], strict=True)
        same = {axis: dict(self.sizes).get(axis) == dict(stored.sizes).get(axis) for axis in "CT"}
        first, *others = stored.positions.values() or [stored]
        step, *pitches = first.metadata.voxel_um
        agree = all(math.isclose(other.metadata.voxel_um[0] or 0, step or 0, rel_tol=0.01) for other in others)
        interval_s = first.metadata.interval_s if same["T"] else None
        series = replace(
            first,
            sizes=sizes_of("".join(axes), shape),
            metadata=replace(first.metadata, voxel_um=(step if agree else None, *pitches), interval_s=interval_s),
            channel_names=first.channel_names if same["C"] else (),
            how_read=f"{first.how_read} The axes were given as {self.text}.".strip(),
            sign_in_doubt=False,
        )
        return with_records(series, self._times())

    def read(self, at: Indices, read_stored: Callable[[Indices], np.ndarray]) -> np.ndarray:
        """Each stretch of planes along one stored axis is read at once."""
        outer = _outer(self.stored)
        axes = distinct(self.stored.axes)
        wanted = self._numbers(at)
        places = np.column_stack(np.unravel_index(np.ravel(wanted), self.stored.shape[:outer]))
        along = int(np.argmax([len(set(column)) for column in places.T]))
        stretches = defaultdict(list)
        for number, place in enumerate(places.tolist()):
            stretches[(*place[:along], None, *place[along + 1 :])].append(number)
        within = dict(zip(axes[outer:], index_of(self.stored.axes[outer:], at), strict=True))
        planes: dict[int, np.ndarray] = {}
        for place, numbers in stretches.items():
            steps = places[numbers, along]
            stretch = slice(int(steps.min()), int(steps.max()) + 1)
            indices = {axis: stretch if index is None else index for axis, index in zip(axes, place, strict=False)}
            planes |= dict(zip(numbers, read_stored(indices | within)[steps - steps.min()], strict=True))
        return np.reshape([planes[number] for number in range(len(places))], (*np.shape(wanted), *planes[0].shape))

    def _numbers(self, at: Indices) -> np.ndarray:
        """Of these planes in the stored order, along the new axes."""
        numbers = np.array(0)
        for axis, size in self.sizes:
            indices = range(size)[:: -1 if axis in self.backwards else 1]
            numbers = np.add.outer(size * numbers, indices[at.get(axis, slice(None)) if size > 1 else 0])
        return numbers

    def _times(self) -> Iterator[Record]:
        stored = self.stored
        old_places = list(places_of(stored.sizes[: _outer(stored)]))
        z_axis = stored.z_axis
        for new, number in zip(places_of(self.sizes), np.ravel(self._numbers({})), strict=True):
            was = old_places[number]
            metadata = stored.at_position(was).metadata
            nominal = was["T"] * metadata.interval_s if metadata.interval_s and "T" in was else None
            yield new, metadata.plane_times_s.get((was.get("T", 0), was.get("C", 0), was.get(z_axis, 0)), nominal), None


def _outer(series: Series) -> int:
    """How many of its axes come before those of a plane."""
    return len(series.axes) - (3 if series.axes.endswith("YXS") else 2)


def readings(series: Series) -> dict[str, str]:
    """The likely ways to name the axes of a series that has no z-stack as it stands, each with what it would mean."""
    sizes = series.sizes[: _outer(series)]
    planes = math.prod(size for _, size in sizes)
    if set("YX") & {axis for axis, _ in sizes} or planes < 2 or len(sizes) > 4:
        return {}
    letters = {axis: letter for letter, axis in _LETTERS.items()}
    if series.sign_in_doubt:
        named = "".join(letters.get(axis, "z") for axis, _ in sizes)
        return {named: "a hyphen, with the smallest number first", named.replace("z", "-z"): "a minus sign"}
    if any(axis not in (*letters, "Q", "S") for axis, _ in sizes):  # such as the elements of an Airyscan
        return {}
    mislabelled = "" if {"Z", "Q"} & set(series.axes) else "z"
    options = [letters[axis] + mislabelled if axis in letters else "ztcp" for axis, _ in sizes]
    found = {}
    for named in map("".join, product(*options)):
        counts = dict(zip(named, (size for _, size in sizes), strict=True))
        if "z" in named and len(counts) == len(named) and counts.get("c", 1) <= MOST_CHANNELS:
            found[named] = " and ".join(f"{count} {_PLURALS[letter]}" for letter, count in counts.items())
    # The likeliest first: many planes, and time before the rest.
    order = sorted(found, key=lambda named: ("p" in named, "c" in named, -sizes[named.index("z")][1]))
    return {named: found[named] for named in order[:MOST_READINGS]}
