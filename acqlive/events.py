"""What a session tells the terminal, a window or a script. Stacks are counted from 0."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from acqlive.files.stack_key import Channel
from acqlive.files.stack_result import StackResult
from acqlive.remedies import Remedy, Text
from acqlive_analysis import Finding


@dataclass(frozen=True)
class PlaneTaken:
    """The event that a plane has arrived from the camera.

    Attributes
    ----------
    index : int
        The number of its stack, from 0.
    taken : int
        How many of that stack's planes have arrived.
    planned : int
        How many it is to have.
    position_um : float
        Of the focus stage, in µm.
    mean : float
        The plane's mean grey level, as a share of the detector's range.
    brightest : float
        Likewise, the level that all but 0.05 % of its pixels stay below.
    saturated : float
        The share of its pixels.
    """

    index: int
    taken: int
    planned: int
    position_um: float = math.nan
    mean: float = math.nan
    brightest: float = math.nan
    saturated: float = math.nan


@dataclass(frozen=True)
class StackSaved:
    """The event that a stack is safe on disk. One that lacks planes is marked so, in its name too, and is not analysed.

    Attributes
    ----------
    index : int
        Its number, from 0.
    path : Path
        Its OME-TIFF file.
    planes : int
        How many it has.
    planned : int
        How many were asked for.
    in_place : bool
        False if the stage did not follow a hardware sequence, so that the planes' depths are unknown.
    position, channel, time_point
        As in its `StackResult`.
    saved_only : bool
        Whether its channel has no diameter, so that no result will follow.
    """

    index: int
    path: Path
    planes: int
    planned: int
    in_place: bool = True
    position: int = 0
    channel: Channel = None
    time_point: int = 0
    saved_only: bool = False

    @property
    def complete(self) -> bool:
        """Whether it has all its planes, and from the right depths."""
        return self.planes == self.planned and self.in_place


@dataclass(frozen=True)
class Notice:
    """Something that the user should know, but that does not stop the run.

    Attributes
    ----------
    text : str
        In words, with what to do about it.
    """

    text: str

    @property
    def remedy(self) -> Remedy | None:
        """What to do about it as data, if that is a function or a keyword."""
        return Text(self.text).remedy


class Waiting(Notice):
    """What a run that makes no progress is waiting for."""


@dataclass(frozen=True)
class FirstLook:
    """What a stack shows at once. It is preliminary: its `StackResult` takes its place.

    Attributes
    ----------
    index : int
        The stack's number, from 0.
    particles : int
        A rough count.
    findings : tuple of Finding
        The faults of the image and of the order of its planes. The fit may find others.
    """

    index: int
    particles: int
    findings: tuple[Finding, ...] = ()

    @property
    def text(self) -> str:
        """The count to two figures, and the findings, in one line."""
        rounded = float(f"{self.particles:.2g}")
        return " ".join([f"about {rounded:.0f} particles.", *(finding.text for finding in self.findings)])


Event = PlaneTaken | StackSaved | FirstLook | StackResult | Notice


def results_of(
    events: Iterable[Event], warn: Callable[[str], object], on_result: Callable[[StackResult], object] | None = None
) -> list[StackResult]:
    """In the order of the stacks. `warn` gets the text of each notice."""
    results = []
    for event in events:
        if isinstance(event, Notice):
            warn(event.text)
        elif isinstance(event, StackResult):
            results.append(event)
            if on_result:
                on_result(event)
    return sorted(results, key=lambda result: result.index)
