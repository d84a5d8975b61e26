"""The key of each stack in other programs' files, from what the files state and what their names say."""

import os
import re
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path

from acqlive.files.formats.name_numbers import Number, by_pattern, numbers_in
from acqlive.files.session_record import Source
from acqlive.files.stack_key import StackKey
from acqlive.files.stack_reader import StackFile, written_key

_SUFFIXES = re.compile(r"(\.partial)?(\.ome)?(\.[a-z]\w*)?$", re.IGNORECASE)
_AMOUNT = r"(\d+(?:[.,p]\d+)?)"
_UNIT = r"(?i:ms|msec|s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|days?)"
# 10s, 0.25_min or 1h30min. Alone, an m may be metres.
_TIME = re.compile(rf"(?<!\d)(?:(?:{_AMOUNT}(?:{_UNIT}|m)){{2,}}|{_AMOUNT}[ _]?{_UNIT})(?![a-z\d])")
_SECONDS = {"ms": 1e-3, "s": 1, "m": 60, "h": 3600, "d": 86400}  # by a unit's first letters
_MAY_COUNT_STACKS = re.compile(r"(?<![a-z])(s|m|series)[ _=-]?$", re.IGNORECASE)


@dataclass(frozen=True)
class _Name:
    """What the name of one file says, beside the names that are like it."""

    place: Hashable
    """Equal for the files of one position."""
    position: int | None
    channel: str | None
    numbers: tuple[float, ...]
    time_s: float | None


def source_of(file: StackFile, session: Path | None = None) -> Source:
    """Its key is only what the file states, until `with_keys` has seen it."""
    written = written_key(file.part)
    relative_path = None
    with suppress(ValueError):  # on another drive
        relative_path = Path(os.path.relpath(file.path.resolve(), session.resolve())).as_posix() if session else None
    return Source(
        path=str(file.path.absolute()),
        relative_path=relative_path,
        series=file.series,
        channel=file.channel,
        voxel_um=file.voxel_um().tolist(),
        axes=file.named_axes,
        frames=file.time_points,
        stated_position=written.position if written else file.series if file.has_other_series else None,
        by_acqlive=bool(written),
        key=written or StackKey(channel=file.channel_name),
    )


def with_keys(new: Sequence[Source], known: Sequence[Source] = ()) -> list[Source]:
    """The `new` ones, each with its key. Those that are `known` have theirs already, and keep them.

    A file with several time points is a series of its own. Files with one each form a series if their names differ
    only in a time or a counter. A position keeps the number that its file or its name states, if that is free.
    """
    names = _read_names([*known, *new])
    earlier = list(zip(known, names, strict=False))
    arrived = list(zip(new, names[len(known) :], strict=True))
    said = {name.place: source.key.position for source, name in earlier}
    places = {position: place for place, position in reversed(said.items())}  # of two that share one, the first
    positions = {place: position for position, place in places.items()}
    for _, name in sorted(arrived, key=lambda pair: pair[1].position is None):
        if name.place not in positions:
            wanted = name.position or 0
            positions[name.place] = position = max(places) + 1 if wanted in places else wanted
            places[position] = name.place

    channels = {(name.place, name.channel): source.key.channel for source, name in earlier}
    time_points: dict[Hashable, dict[Hashable, int]] = defaultdict(dict)
    for source, name in earlier:
        time_points[name.place, name.channel][name.numbers] = source.key.time_point
    for source, name in sorted(arrived, key=lambda pair: pair[1].numbers):
        ranks = time_points[name.place, name.channel]
        ranks.setdefault(name.numbers, source.key.time_point if source.by_acqlive else len(ranks))

    keyed = []
    for source, name in arrived:
        channel = channels.get((name.place, name.channel), name.channel or source.key.channel)
        time_point = time_points[name.place, name.channel][name.numbers] if name.numbers else source.key.time_point
        key = StackKey(positions[name.place], channel, time_point)
        found = {"key": key, "stated_position": name.position, "numbers": name.numbers, "time_s": name.time_s}
        keyed.append(source.model_copy(update=found))
    return keyed


def _read_names(sources: Sequence[Source]) -> list[_Name]:
    """A name begins below the folder that all of them share."""
    paths = [_SUFFIXES.sub("", source.path.replace("\\", "/"), count=1) for source in sources]
    folders = zip(*(path.split("/")[:-1] for path in paths), strict=False)
    shared = sum(len(each[0]) + 1 for each in takewhile(lambda each: len(set(each)) == 1, folders))
    movies = {(source.path, source.series) for source in sources if source.frames > 1 or source.frame}
    stems = [_TIME.sub("#", path[shared:]) for path in paths]
    names: dict[int, _Name] = {}
    for pattern, group in by_pattern((stem, "") for stem in stems).items():
        times = tuple(_time_in(paths[index][shared:]) for index in group)
        alike = _read_alike([stems[index] for index in group], times, [sources[index] for index in group])
        for index, name in zip(group, alike, strict=True):
            source = sources[index]
            names[index] = replace(name, place=(pattern, name.place))
            if (source.path, source.series) in movies:
                place = pattern, name.place, name.numbers
                names[index] = replace(name, place=place, numbers=(), time_s=None)
    return [names[index] for index in range(len(sources))]


def _time_in(name: str) -> float | None:
    """In seconds. Several, as in 24h_10s, are added up."""
    amounts = [each for found in _TIME.finditer(name) for each in re.findall(rf"{_AMOUNT}[ _]?(\D+)", found[0])]
    units = [next(size for first, size in _SECONDS.items() if unit.lower().startswith(first)) for _, unit in amounts]
    values = [float(re.sub("[,p]", ".", amount)) for amount, _ in amounts]
    return sum(value * unit for value, unit in zip(values, units, strict=True)) if amounts else None


def _read_alike(stems: list[str], times: tuple[float | None, ...], sources: list[Source]) -> Iterator[_Name]:
    """Of names that differ only in their numbers. Each time has been taken out of its name, and left a #."""
    numbers, ending = numbers_in(stems)
    has_time = times[0] is not None or any(number.axis == "T" for number in numbers)
    if numbers and not has_time and _MAY_COUNT_STACKS.search(numbers[-1].before):
        numbers[-1] = replace(numbers[-1], axis="Q")
    free, stage, colours, depths = ([each for each in numbers if each.axis in axes] for axes in ("TQ", "R", "C", "Z"))
    positions = [_position(source, stage, row) for row, source in enumerate(sources)]
    pitches = [source.voxel_um and f"{source.voxel_um[2]:.3g}" for source in sources]
    settled: list[Sequence[Hashable]] = [[source.series for source in sources], positions, pitches]
    settled += [each.values for each in (*stage, *depths)]

    def repeat(values: Sequence[Hashable]) -> bool:
        """Whether two files of one position and channel have the same."""
        return _count(values, *settled, *(each.values for each in colours)) < _count(stems, times, *settled)

    # A time that goes with a counter, as in gel_24h_t0 and gel_24h_t1, is the sample's age or the exposure.
    counted = bool(free) and (free[-1].axis == "T" or "#" not in ending)
    if times[0] is None or len(set(times)) > 1 or times[0] == 0:
        timed = times[0] is not None and not (counted and repeat(times))
    else:
        timed = times[0] >= 1 and not (counted or repeat(times))
    # A number that has not varied yet may be a counter that has just begun.
    counters = [each for each in free if len(each.distinct) > 1 or each.values[0] <= 1]
    counter = None if timed else max(reversed(counters), key=lambda each: each.axis == "T", default=None)
    if repeat(counter.values if counter else times) and not any(each.clock for each in free):
        settled += [each.values for each in free if each is not counter]
    for row, source in enumerate(sources):
        time_s = times[row] if timed else None
        yield _Name(
            (*(column[row] for column in settled), None if timed else times[row]),
            positions[row],
            _channel(source, colours, row),
            tuple(each.values[row] for each in free) if time_s is None else (time_s,),
            time_s,
        )


def _count(*columns: Sequence[Hashable]) -> int:
    return len(set(zip(*columns, strict=True)))


def _position(source: Source, stage: list[Number], row: int) -> int | None:
    return abs(int(stage[-1].values[row])) if stage and source.stated_position is None else source.stated_position


def _channel(source: Source, colours: list[Number], row: int) -> str | None:
    """Such as "ch1". The file's own name for it stands, unless it takes the files' names to tell channels apart."""
    varying = [each for each in colours if len(each.distinct) > 1]
    named = varying or (colours if source.key.channel is None else [])
    return " ".join(f"{re.findall('[A-Za-z]*$', each.before)[0]}{each.values[row]:g}" for each in named) or None
