"""From the numbers in their names to each plane's place in its stack. What does not add up is refused."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from acqlive.errors import FileError
from acqlive.files.formats.name_numbers import Number, first_gap, numbers_in
from acqlive.files.formats.plane_records import even_step

AXIS_WORDS = {"Z": "z", "T": "time", "C": "the channel", "R": "the series", "Q": "unnamed"}
HALF_A_DAY_S = 12 * 3600


@dataclass(frozen=True)
class Order:
    """One series of planes."""

    sizes: tuple[tuple[str, int], ...]
    names: dict[tuple[int, ...], str]
    """Each file's stem, by its index along those axes."""
    how_read: str
    step_um: float | None = None
    times_s: tuple[float, ...] = ()
    """Of each time point, if the names give the clock."""
    sign_in_doubt: bool = False


def orders_of(stems: Sequence[str], where: str) -> Iterator[Order]:
    """From names of one pattern: one series, or several of unequal length. `where` names their folder."""
    varying = [number for number in numbers_in(stems)[0] if len(number.distinct) > 1]
    seen: dict[tuple[float, ...], str] = {}
    for stem, key in zip(stems, _keys(varying, len(stems)), strict=True):
        if seen.setdefault(key, stem) != stem:
            raise FileError(
                f"{seen[key]} and {stem} in {where} have the same number. Move one of them out of the folder."
            )
    numbers, passed_over = _without_echoes(varying, len(stems))
    numbers = [_as_time(number) for number in numbers]
    # Where nothing else could be z, the p of p0, p1, … is a plane.
    weak = [number for number in numbers if number.may_be_a_plane(alone=len(numbers) == 1)]
    if weak and not any(number.axis in "ZQ" for number in numbers):
        numbers = [replace(number, axis="Q") if number is weak[-1] else number for number in numbers]
    try:
        yield _as_one(stems, numbers, passed_over, where)
    except FileError:
        if not (groups := _apart(numbers, len(stems))):
            raise
        for group in groups:
            yield from orders_of([stems[index] for index in group], where)


def _keys(numbers: Sequence[Number], count: int) -> list[tuple[float, ...]]:
    return [tuple(number.values[index] for number in numbers) for index in range(count)]


def _grouped(numbers: Sequence[Number], count: int) -> dict[tuple[float, ...], list[int]]:
    groups = defaultdict(list)
    for index, key in enumerate(_keys(numbers, count)):
        groups[key].append(index)
    return dict(sorted(groups.items()))


def _without_echoes(numbers: list[Number], count: int) -> tuple[list[Number], list[Number]]:
    """The numbers that tell the files apart; and those that only go along, such as a clock or a stage position."""

    def least_like_an_index(number: Number) -> tuple[bool, ...]:
        uneven = first_gap(number.distinct) is not None
        return not number.clock, number.axis == "Z", not uneven, not (number.unit_um or number.decimal)

    kept = list(numbers)
    from_the_right = numbers[::-1]
    for number in sorted(from_the_right, key=least_like_an_index):
        others = [other for other in kept if other is not number]
        # A number that stays the same over many planes may mark where one stack ends and the next begins.
        one_to_one = len(number.distinct) == count or any(
            len(_grouped([number, other], count)) == len(number.distinct) == len(other.distinct) for other in others
        )
        may_go = one_to_one or (number.clock and number.axis in "QT") or (number.axis == "T" and number.decimal)
        if may_go and len(_grouped(others, count)) == count:
            kept = others
    return kept, [number for number in numbers if not any(number is each for each in kept)]


def _clock_s(number: Number) -> list[float]:
    """Times of day, if it is HHMMSS or YYYYMMDDHHMMSS and keeps within half of one day; otherwise none."""
    days, clock = np.divmod(number.distinct, 1_000_000)
    hours, minutes, seconds = clock // 10_000, clock // 100 % 100, clock % 100
    times = 3600 * hours + 60 * minutes + seconds
    valid = hours.max() < 24 and max(minutes.max(), seconds.max()) < 60 and not np.ptp(days)
    return times.tolist() if number.clock and valid and np.ptp(times) < HALF_A_DAY_S else []


def _as_time(number: Number) -> Number:
    return replace(number, axis="T") if number.axis == "Q" and _clock_s(number) else number


def _depth(numbers: Sequence[Number]) -> Number | None:
    """The one that is z, or else the last that could be."""
    return next((number for axis in "ZQ" for number in reversed(numbers) if number.axis == axis), None)


def _as_one(stems: Sequence[str], numbers: list[Number], passed_over: list[Number], where: str) -> Order:
    depth = _depth(numbers)
    ranks = []
    for number in numbers:
        others = [other for other in numbers if other is not number]
        runs = _grouped(others, len(stems)).values() if number is depth else [list(range(len(stems)))]
        ranks.append(_ranks(number, list(runs), where))
    names = {tuple(rank[index] for rank in ranks): stem for index, stem in enumerate(stems)}
    shape = [max(rank) + 1 for rank in ranks]
    if missing := next((at for at in product(*map(range, shape)) if at not in names), None):
        named = (
            f"{number.before[-8:]}{number.distinct[index]:g}" for number, index in zip(numbers, missing, strict=True)
        )
        raise FileError(
            f"A plane is missing in {where}: {', '.join(name.strip('_ ') for name in named)}. Copy the missing file "
            "into the folder."
        )

    axes = [number.axis for number in numbers]
    shown = [replace(number, axis="Z") if number is depth and axes.count("Q") == 1 else number for number in numbers]
    how_read = [_in_words(number, AXIS_WORDS[number.axis]) for number in shown]
    how_read += [_in_words(number, "ignored") for number in passed_over]
    in_one_stack = [stems.index(names[at]) for at in sorted(names) if _first_stack(at, numbers, depth)]
    lengths = [number for number in (depth, *passed_over) if number and number.unit_um and number.axis == "Z"]
    steps = (even_step([each.values[index] * (each.unit_um or 0) for index in in_one_stack]) for each in lengths)
    return Order(
        tuple(zip(axes, shape, strict=True)),
        names,
        f"In names such as {names[min(names)]}, {'; '.join(how_read)}." if how_read else "",
        next(filter(None, steps), None),
        tuple(next((_clock_s(number) for number in numbers if number.axis == "T"), ())),
        bool(depth and depth.hyphenated and (depth.unit_um or depth.decimal)),
    )


def _first_stack(at: tuple[int, ...], numbers: Sequence[Number], depth: Number | None) -> bool:
    return not any(index for index, number in zip(at, numbers, strict=True) if number is not depth)


def _ranks(number: Number, runs: list[list[int]], where: str) -> list[int]:
    """Each file's index along this axis. A counter that goes on from one run of planes to the next starts again."""
    if len(number.distinct) < len(number.values):
        runs = [list(range(len(number.values)))]
    ranks = [0] * len(number.values)
    for run in runs:
        values = sorted({number.values[index] for index in run})
        must_be_even = number.axis in "ZQ" or (number.axis == "T" and not (number.clock or number.decimal))
        if must_be_even and (gap := first_gap(values)):
            raise FileError(
                f"In {where}, the number {sum(gap):.9g} is missing, or the planes are unevenly spaced after "
                f"{gap[0]:.9g}. Copy the missing file into the folder. Without it, the later planes would be in the "
                "wrong place."
            )
        rank = {value: place for place, value in enumerate(values)}
        for index in run:
            ranks[index] = rank[number.values[index]]
    return ranks


def _apart(numbers: list[Number], count: int) -> list[list[int]]:
    """The files of each series, if they are several that all begin at the same plane; otherwise none."""
    depth = _depth(numbers)
    series = [number for number in numbers if number is not depth and number.axis in "RQ"]
    if not (depth and series):
        return []
    groups = list(_grouped(series, count).values())
    begin_alike = len({min(depth.values[index] for index in group) for group in groups}) == 1
    named = all(number.axis == "R" for number in series)
    # Among bare numbers, the last need not be z. In stack1_001 and stack2_001 it is.
    after_words = all(number.before[-1:].isalpha() for number in series) and not depth.before[-1:].isalpha()
    is_z = named or depth.axis == "Z" or (after_words and len(depth.distinct) > len(groups))
    return groups if is_z and (begin_alike or (named and depth.unit_um)) else []


def _in_words(number: Number, meaning: str) -> str:
    values = number.distinct
    after = f' after "{number.before[-10:]}"' if number.before else ""
    return f"the number{after} ({values[0]:.12g} to {values[-1]:.12g}) is {meaning}"
