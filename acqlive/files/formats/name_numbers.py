"""The numbers in the names of a series of planes, and what the words around each say of it."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from acqlive.files.formats.units import length_um

_NUMBER = re.compile(r"([-+]?)(\d+)(?:([.,p])(\d+))?")
_LENGTH = r"[ _]?(nm|[uµμ]m|mm|microns?)(?=[^a-z]|$|(?:t|time|c|ch|w)(?![a-z]))"
_LABELS = {
    "Z": "z|zs|zpos|slice|plane|depth",
    "T": "t|tp|time|timepoint",
    "C": "c|ch|chan|channel|w|cy|af|alexa|atto",
    "R": "p|s|m|pos|position|xy|series|scene|stage|tile|well|field",
}
_GLUED = "z|slice|t|time|c|ch|w|xy"
_CLOCK = re.compile(r"(?<!\d)(?=((?:[01]\d|2[0-3])([-_.:h])[0-5]\d(?:\2|m)[0-5]\d(?:[-_.]\d{3})?)(?!\d))")
_WAVELENGTHS_NM = (350, 800)
MOST_CHANNELS = 8
UNEVEN = 0.4  # of the usual step: a stage's readings jitter by less, and a missing plane makes it 1


@dataclass(frozen=True)
class Number:
    """One place in the names, with its value in each file."""

    before: str
    values: tuple[float, ...]
    axis: str = "Q"
    """Z, T, C, R for a series, or Q if the names do not say."""
    unit_um: float | None = None
    decimal: bool = False
    clock: bool = False
    hyphenated: bool = False
    """Each has a hyphen in front, which was not taken for a minus sign."""

    @property
    def distinct(self) -> list[float]:
        return sorted(set(self.values))

    def may_be_a_plane(self, alone: bool) -> bool:
        """Though it is labelled as a series: p may be a plane, s a slice, and series_01 the first of a stack."""
        words = "[psm]|series|scene|stage|tile|well|field" if alone else "[psm]"
        return bool(re.search(rf"(?<![a-z])({words})[ _=-]?$", self.before, re.IGNORECASE))


def first_gap(values: Sequence[float]) -> tuple[float, float] | None:
    """Of distinct values in order: the last before an uneven step, and the usual step."""
    steps = np.diff(values)
    if not len(steps):
        return None
    usual = float(np.quantile(steps, 0.5, method="lower"))
    uneven = np.flatnonzero(np.abs(steps - usual) > UNEVEN * usual)
    return (values[uneven[0]], usual) if len(uneven) else None


def by_pattern(stems: Iterable[tuple[str, str]]) -> dict[tuple[str, ...], list[int]]:
    """The indices of (stem, suffix) pairs, grouped by all but their numbers."""
    groups = defaultdict(list)
    for index, (stem, suffix) in enumerate(stems):
        groups[(*(word.lower() for word in _NUMBER.split(_with_signs(stem))[::5]), suffix.lower())].append(index)
    return groups


def _with_signs(stem: str) -> str:
    """A minus sign has several spellings in a name, such as z_m200nm."""
    length = rf"(?=\d+([.,p]\d+)?{_LENGTH})"
    stem = re.sub(rf"(?<=[_ =zZ])(m|minus|neg){length}", "-", stem.replace("−", "-"))
    return re.sub(rf"(?<=[_ =zZ])(p|plus){length}", "+", stem)


def numbers_in(stems: Sequence[str]) -> tuple[list[Number], str]:
    """Those of names with one pattern, from left to right; and the words after the last."""
    stems = [_with_signs(stem) for stem in stems]
    words = _NUMBER.split(stems[0])[::5]
    clocks = [found.span(1) for found in _CLOCK.finditer(stems[0])]
    numbers = []
    for place, matches in enumerate(zip(*(_NUMBER.finditer(stem) for stem in stems), strict=True)):
        in_clock = any(start <= matches[0].start(2) < end for start, end in clocks)
        before = re.sub(f"^{_LENGTH}", "", words[place], flags=re.IGNORECASE) if place else words[0]
        for number in _read(before, matches, words[place + 1], first=not place):
            numbers.append(replace(number, clock=number.clock or in_clock))
    return _labelled(numbers, stems[0]), words[-1]


def _read(before: str, matches: Sequence[re.Match[str]], after: str, first: bool) -> Iterator[Number]:
    """One number; or two, if the point between them is no decimal point."""
    signs, wholes, points, fractions = zip(*(match.groups("") for match in matches), strict=True)
    unit = re.match(_LENGTH, after, re.IGNORECASE)
    # In img_-3 it is a sign, and so it is if other names lack it. In img-3 and 12-3 it is a hyphen.
    signed = len(set(signs)) > 1 or bool(re.search(r"[_ =(\[-]$", before)) or (first and not before)
    hyphenated = not signed and signs[0] == "-"
    before += "" if signed else signs[0]
    signs = signs if signed else ("",) * len(signs)
    decimals = tuple(float(f"{s}{w}.{f or 0}") for s, w, f in zip(signs, wholes, fractions, strict=True))
    number = Number(
        before, decimals, unit_um=unit and length_um(1, unit[1]), decimal=any(points), hyphenated=hyphenated
    )
    if not any(points):
        yield replace(number, clock=min(map(len, wholes)) >= 6 and min(decimals) >= 1000)
    elif not all(points) or unit or _is_decimal(number, points[0], wholes, fractions):
        yield number
    else:
        yield Number(before, tuple(float(sign + whole) for sign, whole in zip(signs, wholes, strict=True)))
        yield Number(points[0], tuple(map(float, fractions)))


def _is_decimal(number: Number, point: str, wholes: Sequence[str], fractions: Sequence[str]) -> bool:
    """3.2 may be a position, or the second plane of the third stack. Where it could be either, it is two numbers."""
    pairs = set(zip(wholes, fractions, strict=True))
    if point == "p" or len(pairs) != len(number.distinct):  # as 1.1 and 1.10
        return False
    if _label(number.before) in "ZT":
        return True
    makes_a_grid = len(pairs) == len(set(wholes)) * len(set(fractions))
    return not (makes_a_grid or first_gap(number.distinct))


def _label(before: str) -> str:
    """By the word just before a number, which may begin at a capital: SampleZ3."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z][ _=-]?$)", " ", before).lower()
    return next((axis for axis, names in _LABELS.items() if re.search(rf"(?<![a-z])({names})[ _=-]?$", words)), "Q")


def _are_wavelengths(number: Number) -> bool:
    """Those of lasers lie well apart, and not in even steps."""
    values = number.distinct
    steps = np.diff(values)
    visible = _WAVELENGTHS_NM[0] <= values[0] <= values[-1] <= _WAVELENGTHS_NM[1] and not number.decimal
    uneven = len(steps) == 1 or len(set(steps)) > 1
    return bool(visible and uneven and len(values) <= MOST_CHANNELS and steps.min() > 15)


def _labelled(numbers: list[Number], stem: str) -> list[Number]:
    axes = [_label(number.before) for number in numbers]
    for place, number in enumerate(numbers):
        followed_by = numbers[place + 1].before.lower().rstrip("_ =-") if place + 1 < len(numbers) else ""
        glued = re.search(rf"({_GLUED})[_=-]?$", number.before.lower())
        if axes[place] in "QC" and _are_wavelengths(number):
            axes[place] = "C"
        elif axes[place] in "QR" and (number.unit_um or (number.decimal and "pos" in number.before.lower())):
            axes[place] = "Q" if re.search(r"(?<![a-z])[xy][ _=-]?$", number.before.lower()) else "Z"
        # Nikon glues its labels to the user's name: samplet01z02. But test1_z02 is no time.
        elif axes[place] == "Q" and glued and (glued[1] in ("z", "slice") or re.fullmatch(_GLUED, followed_by)):
            axes[place] = _label(glued[1])
    if re.fullmatch(r"img_\d{9}_.*_\d{3}", stem):  # Micro-Manager 1.4: time, channel and z
        axes = ["T", *"C" * (len(numbers) - 2), "Z"]
    return [replace(number, axis=axis) for number, axis in zip(numbers, axes, strict=True)]
