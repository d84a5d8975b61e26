"""From a `useq.MDASequence` to an experiment, and from acqlive's own options to such a sequence.

useq's own iteration is not used. It can pass the end of a z range, takes a relative plan for an absolute one if there
is nothing to be relative to, and drops an axis that `axis_order` leaves out.
"""

import secrets
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from itertools import groupby
from typing import Any, Literal

import numpy as np
import useq
from useq import MDASequence, Position

from acqlive.remedies import Remedy, Text
from acqlive.runs.plans.experiment import Experiment, Visit
from acqlive.runs.plans.extras import ChannelExtras, Extras, extras_of, ramp_keywords, with_extras
from acqlive.runs.plans.schedule import Schedule
from acqlive_devices import MicroscopeError, Ramp, ScanOrder, ScanPlan
from acqlive_devices.xy_stage import XY

MOST_POSITIONS = 10_000
UNEVEN = 0.01  # of a step
AXES = {"t": "time_plan", "p": "stage_positions", "g": "grid_plan", "c": "channels", "z": "z_plan"}
UNKNOWN_DIRECTION = (
    "The focus stage does not report which direction is deeper, so acqlive assumes that a larger position is deeper. "
    "If that is wrong, z in the results is mirrored. Set the direction under Roles in the window, or with `deeper` in "
    "the plan's metadata."
)


@dataclass(frozen=True)
class _Tile:
    indices: tuple[int, int]
    """Among the stage positions, and in the grid."""
    xy_um: XY | None
    scan: ScanPlan


def sequence_of(
    scan: ScanPlan,
    schedule: Schedule | None = None,
    positions: Sequence[Position] = (),
    channels: Sequence[useq.Channel] = (),
    ramps: Mapping[str, Ramp | None] | None = None,
    relative: bool = False,
) -> MDASequence:
    """With `relative`, the scan counts from each position's focus. `ramps` are by the channels' names."""
    schedule = schedule or Schedule.even(scan.stacks, scan.interval_s)
    phases = [
        useq.TIntervalLoops(interval=timedelta(seconds=interval_s), loops=count + 1)
        for interval_s, count in schedule.phases
    ]
    sequence = MDASequence(
        stage_positions=tuple(positions),
        channels=tuple(channels),
        time_plan=useq.MultiPhaseTimePlan(phases=phases) if phases[1:] else next(iter(phases), None),
        z_plan=_z_plan_of(scan, relative),
    )
    own = {name: ChannelExtras(**ramp_keywords(ramp)) for name, ramp in (ramps or {}).items() if ramp}
    deeper: Literal["larger", "smaller"] = "larger" if scan.direction > 0 else "smaller"
    extras = Extras(deeper=deeper, order=scan.order, delay_s=schedule.delay_s, channels=own, **ramp_keywords(scan.ramp))
    return with_extras(sequence, extras)


def from_here(sequence: MDASequence, focus_um: float, xy_um: XY | None) -> MDASequence:
    """Whatever is relative, and has no position to be relative to, counts from this one."""
    positions = []
    for position in _positions(sequence):
        z_plan, grid = _plans_at(position, sequence)
        here: dict[str, float] = {}
        if z_plan and z_plan.is_relative and position.z is None:
            here["z"] = round(focus_um, 3)
        if grid and grid.is_relative and position.x is None and position.y is None and xy_um:
            here |= {"x": xy_um[0], "y": xy_um[1]}
        positions.append(position.model_copy(update=here))
    if positions == _positions(sequence):
        fault = "Nothing in this plan is relative to the current position"
        raise MicroscopeError(Text(fault, ". Run it without ", Remedy("relative", True), "."))
    order = sequence.axis_order if "p" in sequence.axis_order else ("p", *sequence.axis_order)
    return sequence.replace(stage_positions=positions, axis_order=order)


def experiment_of(
    plan: ScanPlan | MDASequence, focus_direction: int, field_um: Callable[[], XY] | None = None
) -> Experiment:
    """Refuses what cannot be taken safely. `field_um` gives the field along the stage's x and y, for a grid."""
    sequence = sequence_of(plan) if isinstance(plan, ScanPlan) else plan
    _refuse_what_is_not_done(sequence)
    extras = extras_of(sequence)
    direction = {"larger": 1, "smaller": -1, None: focus_direction}[extras.deeper]
    warnings = [] if direction else [UNKNOWN_DIRECTION]
    extras = extras.model_copy(update={"deeper": "smaller" if direction < 0 else "larger"})
    sequence = with_extras(_filled_in(sequence, direction or 1, extras.order, field_um), extras)
    if any(each.z is not None and not _plans_at(each, sequence)[0].is_relative for each in _positions(sequence)):
        warnings.append(
            "The z plan is absolute, so the z of each position is not used. To use it, make the z plan relative."
        )
    places = []
    for position, tile in enumerate(_tiles(sequence, direction or 1, extras.order)):
        for number, channel in enumerate(sequence.channels or [None]):
            scan = replace(tile.scan, ramp=extras.ramp_of(channel.config if channel else None))
            visit = Visit(position, tile.xy_um, channel, scan.shifted(channel.z_offset) if channel else scan)
            places.append((dict(zip("pgc", (*tile.indices, number), strict=True)), visit))
    order = [axis for axis in sequence.axis_order if axis in "pgc"]
    outer = order[: sum(axis in "pgc" for axis in sequence.axis_order[: _place_of("t", sequence)])]
    places.sort(key=lambda place: [place[0][axis] for axis in order])
    rounds = groupby(places, key=lambda place: [place[0][axis] for axis in outer])
    visits = tuple(tuple(visit for _, visit in group) for _, group in rounds)
    return Experiment(visits, _schedule_of(sequence, extras.delay_s), sequence, tuple(warnings), extras.holding)


def _place_of(axis: str, sequence: MDASequence) -> int:
    return sequence.axis_order.index(axis) if axis in sequence.axis_order and sequence.time_plan else 0


def _positions(sequence: MDASequence) -> list[Position]:
    return list(sequence.stage_positions) or [Position()]


def _plans_at(position: Position, sequence: MDASequence) -> tuple[Any, Any]:
    """The z plan and the grid that hold there."""
    own = position.sequence or sequence
    return own.z_plan or sequence.z_plan, own.grid_plan or sequence.grid_plan


def _refuse_what_is_not_done(sequence: MDASequence) -> None:
    for position in _positions(sequence):
        if position.properties:
            raise MicroscopeError("acqlive does not set a position's `properties`. Put them into a channel's preset.")
        for name in ("time_plan", "channels", "autofocus_plan", "setup"):
            if position.sequence is not None and getattr(position.sequence, name):
                raise MicroscopeError(
                    f"A position may have its own `z_plan` and `grid_plan`, but not its own `{name}`."
                )
        if position.sequence is not None:
            _check_order(position.sequence)
    if sequence.autofocus_plan:
        raise MicroscopeError(
            "acqlive does not run an `autofocus_plan`, because it would move the focus outside the range that acqlive "
            "announces. Remove it from the plan. To leave a continuous autofocus on, use the setting for the focus "
            "lock."
        )
    if sequence.setup:
        raise MicroscopeError(
            "acqlive does not run a plan's `setup` event. Remove it from the plan, and apply its settings before the "
            "run."
        )
    _check_order(sequence)
    names = [channel.config for channel in sequence.channels]
    for channel in sequence.channels:
        if names.count(channel.config) > 1:
            raise MicroscopeError(
                f"Two channels are named {channel.config}. Give each channel a preset with a different name."
            )
        if not channel.do_stack:
            raise MicroscopeError(f"The channel {channel.config} has `do_stack` off, but acqlive takes only stacks.")
        if channel.camera:
            raise MicroscopeError(
                f"The channel {channel.config} names a `camera`. Remove that key, and set Core: Camera in the "
                "channel's preset."
            )


def _check_order(sequence: MDASequence) -> None:
    used = [axis for axis, name in AXES.items() if getattr(sequence, name)]
    order = "".join(sequence.axis_order)
    if left_out := [AXES[axis] for axis in used if axis not in order]:
        raise MicroscopeError(
            f"The `axis_order` {order} does not include the plan's `{left_out[0]}`. The usual order is tpgcz."
        )
    if sequence.z_plan and (later := [axis for axis in order.partition("z")[2] if axis in used]):
        raise MicroscopeError(
            f"z is not the fastest axis: the `axis_order` {order} has {later[0]} after it. The planes of a stack would "
            f"then be far apart in time. Put z last, as in {order.replace('z', '')}z."
        )


def _filled_in(sequence: MDASequence, direction: int, order: ScanOrder, field_um: Callable[[], XY] | None) -> Any:
    """With each z plan as the planes that will be taken, and each grid with its field and its seed."""
    changes: dict[str, Any] = {}
    if z_plan := sequence.z_plan:
        changes["z_plan"] = _z_plan_of(_scan_of(z_plan, direction, order), z_plan.is_relative)
    if grid := sequence.grid_plan:
        lacking = {}
        if not (grid.fov_width and grid.fov_height):
            if not field_um:
                raise MicroscopeError("The grid needs its `fov_width` and `fov_height`, in µm.")
            width, height = field_um()
            lacking = {"fov_width": grid.fov_width or width, "fov_height": grid.fov_height or height}
        if isinstance(grid, useq.RandomPoints) and grid.random_seed is None:
            lacking["random_seed"] = secrets.randbits(31)
        changes["grid_plan"] = grid.model_copy(update=lacking)
    if isinstance(plate := sequence.stage_positions, useq.WellPlatePlan) or plate:
        changes["stage_positions"] = tuple(
            each.model_copy(update={"sequence": _filled_in(each.sequence, direction, order, field_um)})
            if each.sequence is not None
            else each
            for each in plate
        )
    return sequence.replace(**changes)


def _scan_of(z_plan: Any, direction: int, order: ScanOrder) -> ScanPlan:
    match z_plan:
        case useq.ZTopBottom():
            low, high, step = z_plan.bottom, z_plan.top, z_plan.step
            if high < low:
                raise MicroscopeError(
                    f"The z plan's `top` must be the larger stage position, but {high:g} is below {low:g}."
                )
        case useq.ZRangeAround():
            low, high, step = -abs(z_plan.range) / 2, abs(z_plan.range) / 2, z_plan.step
        case useq.ZAboveBelow():
            low, high, step = -abs(z_plan.below), abs(z_plan.above), z_plan.step
        case _:
            planes = np.sort(z_plan.positions())
            if len(planes) < 2:
                raise MicroscopeError("The z plan has fewer than two planes, but acqlive takes only stacks.")
            low, high = float(planes[0]), float(planes[-1])
            step = (high - low) / (len(planes) - 1)
            if not np.allclose(planes, np.linspace(low, high, len(planes)), rtol=0, atol=UNEVEN * step):
                raise MicroscopeError(
                    "The planes of the z plan are not evenly spaced. The analysis needs even z steps."
                )
            step = float(f"{step:.10g}")
    shallow, deep = (low, high)[::direction]
    return ScanPlan(shallow, deep, step, order=order)


def _z_plan_of(scan: ScanPlan, relative: bool) -> Any:
    positions = scan.positions_um
    visited = [positions[row] for row in scan.scan_order]
    return useq.ZRelativePositions(relative=visited) if relative else useq.ZAbsolutePositions(absolute=visited)


def _tiles(sequence: MDASequence, direction: int, order: ScanOrder) -> list[_Tile]:
    tiles = []
    for number, position in enumerate(_positions(sequence)):
        name = f"Position {position.name or number}" if sequence.stage_positions else "The plan"
        z_plan, grid = _plans_at(position, sequence)
        if not z_plan:
            raise MicroscopeError(f"{name} has no `z_plan`, but acqlive takes only stacks.")
        scan = _scan_of(z_plan, direction, order)
        if z_plan.is_relative:
            if position.z is None:
                raise _nothing_to_count_from(f"{name} has a relative `z_plan`, but no z")
            scan = scan.shifted(position.z)
        for in_grid, xy_um in enumerate(_places(position, grid, name)):
            tiles.append(_Tile((number, in_grid), xy_um, scan))
            if len(tiles) > MOST_POSITIONS:
                raise MicroscopeError(f"The plan has more than {MOST_POSITIONS} positions. Check that it is in µm.")
    if len({tile.xy_um is None for tile in tiles}) > 1:
        raise MicroscopeError(
            "Only some positions have x and y, so the place of the others is unknown. Give x and y for all positions."
        )
    return tiles


def _places(position: Position, grid: Any, name: str) -> Iterator[XY | None]:
    if (position.x is None) != (position.y is None):
        raise MicroscopeError(f"{name} has only one of x and y. Give both.")
    own = None if position.x is None or position.y is None else (position.x, position.y)
    if grid and grid.is_relative and not own:
        raise _nothing_to_count_from(f"{name} has a relative `grid_plan`, but no x and y")
    x, y = own if own and grid and grid.is_relative else (0, 0)
    for place in ((x + tile.x, y + tile.y) for tile in grid) if grid else [own]:
        if place and not np.isfinite(place).all():
            raise MicroscopeError(f"{name} needs finite numbers for x and y.")
        yield place and (round(float(place[0]), 6), round(float(place[1]), 6))


def _nothing_to_count_from(fault: str) -> MicroscopeError:
    mend = ", or start from the current position of the stages with ", Remedy("relative", True), "."
    return MicroscopeError(Text(f"{fault} to start from. Add the position to the `stage_positions`", *mend))


def _schedule_of(sequence: MDASequence, delay_s: float) -> Schedule:
    plan = sequence.time_plan
    phases = []
    for phase in plan.phases if isinstance(plan, useq.MultiPhaseTimePlan) else [plan] if plan else []:
        try:
            if phase.loops > 1:
                phases.append((phase.interval.total_seconds(), phase.loops - 1))
        except ZeroDivisionError:
            raise MicroscopeError("A `time_plan` with a duration needs an interval above 0, or its `loops`.") from None
    if any(interval_s < 0 for interval_s, _ in phases):
        raise MicroscopeError("The `time_plan` has a negative interval.")
    return Schedule(tuple(phases), delay_s)
