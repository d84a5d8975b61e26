"""Sort the frames of another program's run into stacks. Nothing marks the end of one, and several may be interleaved.

Each goes to its journal as it comes, so the memory does not grow with their number.
"""

import math
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from itertools import count

import numpy as np

from acqlive.errors import FileError
from acqlive.files.atomic import write_whole
from acqlive.files.saved_stack import SavedStack
from acqlive.files.session_folder import SessionFolder
from acqlive.files.stack_key import StackKey
from acqlive.files.voxel_scale import VoxelScale
from acqlive.runs.listening.growing_stack import GrowingStack, plan_of
from acqlive.runs.listening.messages import XY, Frame, Request, RunEnded, RunStarted, Skipped
from acqlive.runs.plans.plan_files import NAME
from acqlive_analysis.quality.plain import counted
from acqlive_devices import MicroscopeError, ScanPlan

SAME_PLACE_UM = 2.0
MOST_OPEN_FILES = 32
MOST_FIRST_FRAMES = 64
LONG_GAP = 1.6  # times the shortest time between frames
ENDED_EARLY = "The run ended early."
NOT_IN_PLACE = "Frames of its hardware sequence were lost, so any plane may be from the wrong depth."


@dataclass
class _Burst:
    """A hardware sequence. After a lost frame, every later one carries the wrong event."""

    number: int
    planned: int
    frames: int = 0
    last_s: float = math.nan
    gaps_s: tuple[float, float] = (math.inf, 0.0)
    """The shortest and the longest time between two frames."""
    stacks: list[GrowingStack] = field(default_factory=list)
    """Those that it has added to."""


class Assembler:
    """`saved` gets each stack that is whole, and is to be analysed."""

    def __init__(
        self,
        folder: SessionFolder,
        request: Request,
        saved: Callable[[SavedStack], object],
        tell: Callable[[str], object],
    ) -> None:
        self._folder = folder
        self._request = request
        self._saved = saved
        self._tell = tell
        self._told: set[str] = set()
        self._analysis = request.analysis
        self._indices = count()
        self._run: RunStarted | None = None
        self._open: dict[Hashable, GrowingStack] = {}
        self._first_frames: dict[Hashable, Frame] = {}
        """Of stacks without a plan, until a second frame tells their step."""
        self._last_names: list[Hashable] = []
        self._burst: _Burst | None = None
        self._places: list[tuple[XY | None, ScanPlan]] = []
        """By the position's number."""
        self._positions: dict[Hashable, tuple[int, int]] = {}
        """Of this run: each one's number, and its first time point."""
        self._next_time_points: dict[tuple[int, str | None], int] = {}

    def take(self, message: RunStarted | Frame | Skipped | RunEnded) -> None:
        match message:
            case Frame():
                self._take_frame(message)
            case RunStarted():
                self._run = message
                self._positions = {}
                self._folder.log("A run has started.")
            case Skipped():
                self._end_burst(is_known=False)
                self._tell(message.text)
            case RunEnded():
                self._end_burst(is_known=message.is_whole)
                for stack in list(self._open.values()):
                    self._close(stack, None if message.is_whole else ENDED_EARLY)
                if self._run and self._run.scale and not self._positions:
                    self.tell_once("A run took no z-stack, so acqlive saved nothing from that run.")
                self._first_frames = {}
                self._run = None

    def tell_once(self, text: str) -> None:
        if text not in self._told:
            self._told.add(text)
            self._tell(text)

    def _take_frame(self, frame: Frame) -> None:
        if self._burst and (not frame.burst or frame.burst[0] != self._burst.number):
            self._end_burst(is_known=True)
        stack = self._stack_with(frame) if frame.z_um is not None and frame.planes_um != () else None
        if frame.burst:
            self._count_in_burst(frame, stack)
        elif stack and stack.has_ended:
            self._close(stack)

    def _stack_with(self, frame: Frame) -> GrowingStack | None:
        """Add it to its stack, if it has one."""
        axes = tuple(sorted(item for item in frame.index.items() if item[0] != "z"))
        name = (_series_of(frame), axes)
        if (stack := self._open.get(name)) and not stack.goes_on_with(frame):
            self._close(stack)
            stack = None
        if not stack:
            stack = self._begin(name, frame)
        if stack:
            stack.add(frame, keep_open=len(self._open) <= MOST_OPEN_FILES)
            self._last_names = [*self._last_names[-1:], name]
        return stack

    def _begin(self, name: Hashable, frame: Frame) -> GrowingStack | None:
        first = frame
        if frame.planes_um is None:
            first = self._first_frames.pop(name, frame)
            if first.z_um == frame.z_um:
                self._first_frames = dict([*self._first_frames.items(), (name, frame)][-MOST_FIRST_FRAMES:])
                return None
        if not (self._run and (scale := self._scale_for(frame))):
            return None
        try:
            plan = plan_of(first, frame, self._run.direction)
        except MicroscopeError as error:
            self.tell_once(f"Some frames are not saved. {error}")
            return None
        self._close_the_one_before(frame)
        key = self._key_of(frame, plan)
        bits = self._run.bit_depth if frame.camera in ("", self._run.camera) else 16
        label = scale, min(bits, 8 * frame.pixels.itemsize), key, frame.xy_um or self._run.xy_um
        stack = self._open[name] = GrowingStack(self._folder, next(self._indices), name, plan, first, *label)
        if first is not frame:
            stack.add(first, keep_open=False)
        self._record(stack)
        return stack

    def _close_the_one_before(self, frame: Frame) -> None:
        """A stack that was taken without a break is over when the next begins, if its plan cannot tell that."""
        if len(self._last_names) == 2 and len(set(self._last_names)) == 1:
            before = self._open.get(self._last_names[0])
            is_in_burst = bool(self._burst and before in self._burst.stacks)
            if before and not is_in_burst and (not before.is_planned or before.name[0] == _series_of(frame)):  # type: ignore[index]
                self._close(before)

    def _scale_for(self, frame: Frame) -> VoxelScale | None:
        run = self._run
        if not (run and run.scale):
            return None
        if frame.pixels.ndim != 2:
            self.tell_once("Colour frames are not saved. Set the camera to one grey channel.")
            return None
        same_camera = frame.camera in ("", run.camera) or "cam" in frame.index
        if same_camera and math.isclose(frame.pixel_size_um, run.pixel_size_um):
            return run.scale
        other = (
            f"The channel {frame.channel} uses a different camera, binning or objective than at the start of the run"
        )
        if not frame.pixel_size_um:
            self.tell_once(f"{other}, and Micro-Manager has no pixel size for it. Its stacks are not saved.")
            return None
        self.tell_once(
            f"{other}. So Micro-Manager's pixel size of {frame.pixel_size_um:g} µm is used as its pixel pitch."
        )
        return VoxelScale(frame.pixel_size_um, frame.pixel_size_um, run.scale.axial_factor)

    def _key_of(self, frame: Frame, plan: ScanPlan) -> StackKey:
        """A later run that comes back to a place, with the same planes, goes on with its series."""
        assert self._run
        name = _series_of(frame)[1:]
        if name not in self._positions:
            xy_um = frame.xy_um or self._run.xy_um
            taken = {number for number, _ in self._positions.values()}
            same = (number for number, place in enumerate(self._places) if _is_same(place, (xy_um, plan)))
            number = next((number for number in same if number not in taken), len(self._places))
            self._places[number : number + 1] = [(xy_um, plan)]
            later = (next_one for (position, _), next_one in self._next_time_points.items() if position == number)
            self._positions[name] = number, max(later, default=0)
        position, first = self._positions[name]
        time_point = max(first + frame.index.get("t", 0), self._next_time_points.get((position, frame.channel), 0))
        self._next_time_points[position, frame.channel] = time_point + 1
        return StackKey(position, frame.channel, time_point)

    def _record(self, stack: GrowingStack) -> None:
        """What `session.json` could not say before the first stack, or the first of a channel."""
        assert self._run
        channel = str(stack.key.channel)
        with suppress(FileError):  # if the disk fails, the stack will say so
            if not self._request.analyses_others and channel not in self._analysis.own:
                self._analysis = replace(self._analysis, own={**self._analysis.own, channel: None})
                self.tell_once(f"The channel {channel} has no diameter, so it is saved and not analysed.")
                self._folder.amend(analysis_by_channel=self._analysis.record())
            if stack.index == 0:
                self._folder.amend(plan=asdict(stack.plan) if stack.is_planned else {}, **self._run.record)
                if self._run.plan:
                    write_whole(self._folder.path / NAME, self._run.plan, overwrite=True)

    def _count_in_burst(self, frame: Frame, stack: GrowingStack | None) -> None:
        """A stack is passed on before its sequence has ended, unless the frames' times suggest that one was lost."""
        assert frame.burst
        burst = self._burst = self._burst or _Burst(*frame.burst)
        burst.frames += not frame.index.get("cam")
        if (gap_s := frame.time_s - burst.last_s) > 0 and not frame.index.get("cam"):
            burst.gaps_s = min(burst.gaps_s[0], gap_s), max(burst.gaps_s[1], gap_s)
        burst.last_s = frame.time_s
        if stack and stack not in burst.stacks[-MOST_OPEN_FILES:]:
            burst.stacks.append(stack)
        if burst.frames >= burst.planned and "cam" not in frame.index:
            self._end_burst(is_known=True)
        elif stack and stack.has_ended and burst.gaps_s[1] < LONG_GAP * burst.gaps_s[0]:
            self._close(stack)

    def _end_burst(self, is_known: bool) -> None:
        """`is_known` is whether it should have had all its frames."""
        burst = self._burst
        self._burst = None
        if not burst:
            return
        stacks = list(dict.fromkeys(burst.stacks))
        if is_known and (lost := burst.planned - burst.frames) > 0:
            passed_on = [str(stack.index) for stack in stacks if stack.is_closed]
            doubt = (
                f" The stacks {', '.join(passed_on)} are unreliable, because frames may be missing from any of them."
                if passed_on
                else ""
            )
            self._tell(f"The camera lost {counted(lost, 'frame')} in a hardware sequence of {burst.planned}.{doubt}")
            for stack in stacks:
                self._close(stack, NOT_IN_PLACE, in_place=False)
        for stack in stacks:
            if stack.has_ended:
                self._close(stack)

    def _close(self, stack: GrowingStack, why: str | None = None, in_place: bool = True) -> None:
        if stack.is_closed:
            return
        del self._open[stack.name]
        try:
            saved, fault = stack.save(self._request.started, why, in_place)
        except FileError as error:
            self._tell(str(error))
            return
        if fault:
            self._tell(f"{stack.title} is {'saved, but not analysed' if saved else 'not saved'}. {fault}")
        elif saved:
            self._folder.log(f"Stack {stack.index}: saved, with {stack.planes} planes.")
            if self._analysis.analyses(stack.key.channel):
                self._saved(saved)


def _series_of(frame: Frame) -> tuple:
    """The channel, and then what tells its position from the others. Events that are made by hand may have no index."""
    indices = tuple(sorted(item for item in frame.index.items() if item[0] not in ("t", "z", "c", "cam")))
    return frame.channel, indices or (frame.xy_um if frame.planes_um is None else None)


def _is_same(one: tuple[XY | None, ScanPlan], other: tuple[XY | None, ScanPlan]) -> bool:
    is_near = np.allclose(one[0] or (0, 0), other[0] or (0, 0), rtol=0, atol=SAME_PLACE_UM)
    return is_near and one[1] == other[1]
