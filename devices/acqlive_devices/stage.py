"""The focus stage: how it is driven, and whether it goes where it is sent."""

import math
import re
import time
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from acqlive_devices.deadline import within
from acqlive_devices.errors import MicroscopeError
from acqlive_devices.motion import comes_to_rest

if TYPE_CHECKING:
    from pymmcore_plus import CMMCorePlus

    from acqlive_devices.plan import ScanPlan

WHO = "the focus stage"
LONG_MOVE_UM = 50.0  # a fraction of an oil objective's working distance
LONGEST_SETTLING_S = 10.0
LONGEST_RUN_UP_UM = 20.0
TRAVEL_ERROR = 0.01  # of a move: a stage's sensor may be this far off its drive's scale
SIDE_COMPARED = 400  # pixels, at most
TELLING = 0.7  # of the greatest likeness between neighbouring planes
MOST_OF_THE_WAY = 0.7  # from the first plane's likeness to that of two neighbouring planes


class Sequencing(StrEnum):
    """Whether a stack is a hardware sequence, in which the camera's trigger moves the stage. Otherwise it is stepped.

    Attributes
    ----------
    AUTO
        "auto": only if a rehearsal has shown that the stage follows one.
    ON
        "on": whenever the stage says that it can be sequenced.
    OFF
        "off": never.
    """

    AUTO = "auto"
    ON = "on"
    OFF = "off"


class FocusLock(StrEnum):
    """What a run does if a continuous autofocus is on.

    The last two choices need it to hold another drive than the one that scans.

    Attributes
    ----------
    REFUSE
        "refuse": it does not start.
    KEEP
        "keep": the lock stays on. That is right if it does not notice the scan.
    SUSPEND
        "suspend": the lock is off during each stack. Afterwards the stage goes back to where it was at the start, and
        the lock comes on again.
    """

    REFUSE = "refuse"
    KEEP = "keep"
    SUSPEND = "suspend"


@dataclass(frozen=True)
class StageSetup:
    """What is known of one focus stage, beyond what it says itself.

    Attributes
    ----------
    direction : int
        +1 if a larger position is deeper, -1 if it is shallower; 0 leaves it to the stage.
    sequence : Sequencing
        The user's choice.
    follows_sequence : bool or None
        Whether it did when that was last tried; None if it never was.
    settle_s : float
        The wait after each step, in seconds.
    run_up_um : float
        Each stack is approached from so far beyond its first plane, in µm, to take up the stage's backlash.
    backlash_um : float or None
        As a rehearsal has measured it, in µm.
    focus_lock : FocusLock
        What to do about a continuous autofocus.
    """

    direction: int = 0
    sequence: Sequencing = Sequencing.AUTO
    follows_sequence: bool | None = None
    settle_s: float = 0.0
    run_up_um: float = 0.0
    backlash_um: float | None = None
    focus_lock: FocusLock = FocusLock.REFUSE

    def __post_init__(self) -> None:
        if self.sequence not in list(Sequencing):
            raise MicroscopeError(f"The setting for hardware sequences must be auto, on or off, not {self.sequence!r}.")
        object.__setattr__(self, "sequence", Sequencing(self.sequence))
        if not 0 <= self.settle_s <= LONGEST_SETTLING_S:
            raise MicroscopeError(
                f"The settling time must be between 0 and {LONGEST_SETTLING_S:g} seconds, not {self.settle_s:g}."
            )
        if not 0 <= self.run_up_um <= LONGEST_RUN_UP_UM:
            raise MicroscopeError(f"The run-up must be between 0 and {LONGEST_RUN_UP_UM:g} µm, not {self.run_up_um:g}.")
        if self.focus_lock not in list(FocusLock):
            raise MicroscopeError(f"The focus lock must be refuse, keep or suspend, not {self.focus_lock!r}.")
        object.__setattr__(self, "focus_lock", FocusLock(self.focus_lock))

    @property
    def wants_sequence(self) -> bool:
        """Whether to run one, if the stage says that it can."""
        return self.sequence is Sequencing.ON or (self.sequence is Sequencing.AUTO and bool(self.follows_sequence))

    def travel_um(self, first_um: float, last_um: float) -> tuple[float, float]:
        """Where the stage starts and ends for one stack.

        Parameters
        ----------
        first_um, last_um : float
            Its positions at the first and the last plane of the scan.

        Returns
        -------
        tuple of float
            The start of the run-up, and the last plane.
        """
        return run_up_start(first_um, last_um - first_um, self.run_up_um), last_um

    def range_um(self, plans: "Sequence[ScanPlan]") -> tuple[float, float]:
        """The positions that the stage keeps between for some stacks.

        Parameters
        ----------
        plans : sequence of ScanPlan
            What is to be scanned.

        Returns
        -------
        tuple of float
            The lowest and the highest, in µm, with the run-up.
        """
        visited = [position for plan in plans for position in self.travel_um(*plan.first_and_last_um)]
        return min(visited), max(visited)

    def backlash_warnings(self, step_um: float) -> list[str]:
        """What to say before a scan, if the run-up does not take up the backlash.

        Parameters
        ----------
        step_um : float
            The distance between planes, in µm.

        Returns
        -------
        list of str
            Empty if less than half a step is left.
        """
        if (self.backlash_um or 0) - self.run_up_um < step_um / 2:
            return []
        return [
            f"The focus stage has {self.backlash_um:.1f} µm of backlash, so the first planes of each stack will be at "
            f"the same depth. Set a run-up of {run_up_for(self.backlash_um or 0):g} µm."
        ]


def run_up_for(backlash_um: float) -> float:
    """Half as much again, in tenths of a µm."""
    return math.ceil(round(15 * backlash_um, 6)) / 10


def position(core: "CMMCorePlus") -> float:
    return within(core, WHO, core.getPosition)


def move(core: "CMMCorePlus", position_um: float, settle_s: float = 0.0) -> None:
    """Send it there, and wait until it is neither busy nor seen to move."""
    within(core, WHO, lambda: core.setPosition(position_um))
    arrives(core, position_um, math.inf)
    time.sleep(settle_s)


def run_up_start(plane_um: float, travel_um: float, run_up_um: float) -> float:
    """Where a scan that is to travel this way starts from."""
    return round(plane_um - math.copysign(run_up_um, travel_um), 9)


def can_sequence(core: "CMMCorePlus") -> bool:
    """By its own word, which many stages give without a trigger cable. Two planes take three positions."""
    stage = core.getFocusDevice()
    return bool(stage) and core.isStageSequenceable(stage) and core.getStageSequenceMaxLength(stage) >= 3


def stated_range(core: "CMMCorePlus") -> tuple[float, float]:
    """The limits of the stage's position property; infinite if it has none."""
    stage = core.getFocusDevice()
    for name in core.getDevicePropertyNames(stage):
        if re.fullmatch(r"position( ?\([uµ]m\))?", name, re.IGNORECASE) and core.hasPropertyLimits(stage, name):
            return core.getPropertyLowerLimit(stage, name), core.getPropertyUpperLimit(stage, name)
    return -math.inf, math.inf


def arrives(core: "CMMCorePlus", position_um: float, tolerance_um: float) -> bool:
    """Whether it comes to report this position."""
    return comes_to_rest(core, WHO, core.getFocusDevice(), lambda: abs(core.getPosition() - position_um), tolerance_um)


def check_reach(core: "CMMCorePlus", first_um: float, last_um: float, step_um: float, settle_s: float) -> float:
    """Visit both ends of a stack, the first one last. Some stages stop at the end of their range without a word.

    Returns how far its reading is off its target at the first.
    """
    tolerance = max(step_um / 2, TRAVEL_ERROR * abs(last_um - first_um))
    move(core, last_um, settle_s)
    arrives(core, last_um, tolerance)
    at_last = position(core)
    move(core, first_um, settle_s)
    # A sensor may be offset from the drive, so only the travel counts.
    if not arrives(core, at_last + first_um - last_um, tolerance):
        raise MicroscopeError(
            f"the focus stage was sent to {last_um:g} and {first_um:g} µm, but reached {at_last:.2f} and "
            f"{position(core):.2f} µm. Choose shallow and deep positions within its range, and check that it is "
            "switched on"
        )
    arrives(core, first_um, step_um / 2)  # a long stack's tolerance is met while the stage is still on its way
    return position(core) - first_um


def likeness(one: np.ndarray, other: np.ndarray) -> float:
    """The correlation of two frames, on a sample of their pixels."""
    stride = 1 + max(one.shape) // SIDE_COMPARED
    one, other = (frame[::stride, ::stride].ravel() for frame in (one, other))
    return float(np.corrcoef(one, other)[0, 1]) if np.ptp(one) and np.ptp(other) else 0.0


def last_telling(planes: Sequence[np.ndarray]) -> int:
    """The index of the last plane that shows enough to be recognised. A stack may end in the cover slip."""
    with_the_one_before = np.array([likeness(*pair) for pair in pairwise(planes)]).clip(0)
    return 1 + int(np.flatnonzero(with_the_one_before >= TELLING * with_the_one_before.max())[-1])


def leads_up_to(planes: Sequence[np.ndarray], stepped: np.ndarray) -> bool:
    """Whether a sequence's planes, in the order taken, lead up to a frame taken after a plain move to the last.

    That frame has to be nearly as like the last plane as its neighbour is, and much less like the first.
    """
    with_first = likeness(stepped, planes[0])
    neighbours = likeness(planes[-1], planes[-2])
    by_chance = 7 / math.sqrt(min(stepped.size, SIDE_COMPARED**2 / 4))
    return likeness(stepped, planes[-1]) - with_first > max(MOST_OF_THE_WAY * (neighbours - with_first), by_chance)


def long_move(here_um: float, ends_um: tuple[float, ...], direction: int) -> str | None:
    """In words, the move from here to the nearest of these positions or to between them, if it is a long one."""
    there = min(max(here_um, min(ends_um)), max(ends_um))
    if abs(there - here_um) <= LONG_MOVE_UM:
        return None
    way = "towards the sample" if (there - here_um) * direction > 0 else "away from the sample"
    return (
        f"The focus will move by {abs(there - here_um):.0f} µm, from {here_um:.1f} to {there:.1f} µm, "
        f"{way if direction else 'perhaps towards the sample'}."
    )
