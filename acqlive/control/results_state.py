"""What the window knows of the stacks on show at one moment."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from acqlive.control.analysis_jobs import Voxel
from acqlive.control.base import Done
from acqlive.errors import ChoiceError
from acqlive.events import FirstLook
from acqlive.files.by_channel import ByChannel
from acqlive.files.saved_stack import SavedStack
from acqlive.files.stack_key import Channel
from acqlive.results.figures import backlog_s
from acqlive.results.review import Layer, Particle, Review
from acqlive_analysis import LocateSettings, Region
from acqlive_analysis.quality.plain import counted, duration
from acqlive_analysis.quality.reconstruction import Viewpoint


@dataclass(frozen=True)
class Question:
    """What has to be known before a file can be opened. `answer` goes on with it."""

    path: Path
    kind: str
    """`channel`, `series`, `axes` or `voxel`."""
    answer: Callable[[int | str | Voxel], Done]
    labels: tuple[str, ...] = ()
    """Of the channels or series; or likely axes, each with a colon and its meaning."""
    voxel_um: tuple[float | None, ...] = ()
    """As far as the file states it."""
    about: str = ""

    @classmethod
    def about_choice(cls, path: Path, error: ChoiceError, answer: Callable[[int | str | Voxel], Done]) -> "Question":
        return cls(path, error.option, answer, **{"voxel_um" if error.option == "voxel" else "labels": error.known})  # type: ignore[arg-type]


@dataclass(frozen=True)
class Solid:
    """A 3D reconstruction."""

    picture: np.ndarray
    viewpoint: Viewpoint
    width_um: float


@dataclass(frozen=True)
class ResultsState:
    path: Path | None = None
    analysis: ByChannel | None = None
    """None for a file that has not been analysed."""
    note: str = ""
    stacks: tuple[SavedStack, ...] = ()
    selected: int | None = None
    """The index of the stack that is wanted. `review` may still be of another."""
    following: bool = True
    """Each new result is selected as it returns."""
    only_position: int | None = None
    only_channel: Channel = None
    """With either, the other stacks are not listed or followed."""
    review: Review | None = None
    together: bool = False
    companions: tuple[Review, ...] = ()
    """If the channels are shown together: the others of that review's position and time point."""
    layer: Layer = Layer.RAW
    particle: Particle | None = None
    working: bool = False
    analysing: bool = False
    watching: bool = False
    """The analysis is that of a watched folder."""
    solid: Solid | None = field(default=None, compare=False)
    """The 3D reconstruction that was last drawn."""
    question: Question | None = None
    next_folder: Path | None = None
    """A free name for another analysis of these stacks."""
    pending: bool = False
    """Whether more results are on their way to this session, from a run or from an analysis."""
    refusal: str = ""
    """Why the last file that arrived in a watched folder was not analysed."""
    first_look: FirstLook | None = None
    """At the newest stack that has had one, until its result is there."""
    pace_s: float | None = None
    """Of the analysis, for each stack."""
    damaged: bool = False
    """Whether the session has a stack to salvage, or a record to make anew."""
    objective: str | None = None
    """That the session was taken with, if it says."""
    region: Region = field(default_factory=Region)
    """What the structure and the dynamics are restricted to."""

    @cached_property
    def listed(self) -> tuple[SavedStack, ...]:
        if self.only_position is None and self.only_channel is None:
            return self.stacks
        return tuple(filter(self.lists, self.stacks))

    def lists(self, stack: SavedStack) -> bool:
        return self.only_position in (None, stack.position) and self.only_channel in (None, stack.channel)

    @property
    def stack(self) -> SavedStack | None:
        """The one that is selected."""
        return next((each for each in self.stacks if each.index == self.selected), None)

    @property
    def settings(self) -> LocateSettings | None:
        """Those of its channel."""
        return self.analysis.of(stack.channel if (stack := self.stack) else None) if self.analysis else None

    def other_channels(self, stack: SavedStack) -> list[SavedStack]:
        """Of that stack's position and time point. Of one that was taken twice, the later."""
        at_once = (
            each for each in self.stacks if (each.position, each.time_point) == (stack.position, stack.time_point)
        )
        return list({each.channel: each for each in at_once if each.channel != stack.channel}.values())

    @property
    def waiting(self) -> int:
        """How many whole stacks are to be analysed, and have no result."""
        return sum(stack.complete and not (stack.result or stack.saved_only) for stack in self.stacks)

    @property
    def doing(self) -> str:
        """What is going on, in words; empty if nothing is."""
        if self.pending and self.waiting:
            returned = sum(stack.result is not None for stack in self.stacks)
            left_s = backlog_s(self.waiting, self.pace_s)
            backlog = f", {duration(left_s)} left" if left_s else ""
            return f"Analysing: {returned} of {counted(returned + self.waiting, 'stack')} done{backlog}"
        if self.watching:
            return "Watching for stacks"
        return "Analysing…" if self.analysing else ""

    @property
    def can_resume(self) -> bool:
        failed = any(stack.result and stack.result.error for stack in self.stacks)
        return bool(self.analysis and not self.pending and (self.waiting or failed or self.damaged))
