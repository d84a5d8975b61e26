"""What to scan: the focus positions of a stack, and how often to take it."""

import math
from dataclasses import dataclass, replace
from enum import StrEnum
from numbers import Integral

from acqlive_devices.errors import MicroscopeError
from acqlive_devices.roles import Role

MAX_PLANES = 10_000
Ends = tuple[float, float]
"""A ramp's values at the shallowest and the deepest plane."""


class ScanOrder(StrEnum):
    """Which way a stack is scanned. It is stored shallowest plane first either way.

    Attributes
    ----------
    DEEP_TO_SHALLOW
        "deep-to-shallow": bleaching then offsets the loss of light with depth (Jenkins & Egelhaaf, §3.3).
    SHALLOW_TO_DEEP
        "shallow-to-deep".
    """

    DEEP_TO_SHALLOW = "deep-to-shallow"
    SHALLOW_TO_DEEP = "shallow-to-deep"


@dataclass(frozen=True)
class Ramp:
    """Laser power or gain that changes with depth, to make up for the light that is lost.

    Parameters
    ----------
    role : Role
        "laser" or "gain".
    shallow : float
        Its value at the shallowest plane, in the unit of its knob.
    deep : float
        Its value at the deepest plane.

    Examples
    --------
    >>> acqlive.Ramp("laser", 10, 13)
    """

    role: Role
    shallow: float
    deep: float

    def __post_init__(self) -> None:
        if self.role not in (Role.LASER, Role.GAIN):
            raise MicroscopeError(f"A ramp can change the {Role.LASER} or the {Role.GAIN}, not {self.role!r}.")
        object.__setattr__(self, "role", Role(self.role))
        if not (math.isfinite(self.shallow) and math.isfinite(self.deep)):
            raise MicroscopeError("A ramp needs a finite value for each of its ends.")

    def at(self, depth: float) -> float:
        """The value at a depth. Light falls exponentially, so the ramp rises so too, unless an end is 0 or less.

        Parameters
        ----------
        depth : float
            From 0 at the shallowest plane to 1 at the deepest.

        Returns
        -------
        float
            It is never outside the two ends.
        """
        low, high = sorted((self.shallow, self.deep))
        if low > 0:
            return min(max(self.shallow ** (1 - depth) * self.deep**depth, low), high)
        return min(max(self.shallow * (1 - depth) + self.deep * depth, low), high)


def one_ramp(laser: Ends | None, gain: Ends | None, ramp: Ramp | None = None) -> Ramp | None:
    """The ramp that was asked for: by the ends of the laser's or the gain's, or as it is."""
    ramps = [ramp] if ramp else []
    for role, ends in ((Role.LASER, laser), (Role.GAIN, gain)):
        if ends is None:
            continue
        try:
            shallow, deep = ends
            ramps.append(Ramp(role, shallow, deep))
        except (TypeError, ValueError):
            raise MicroscopeError(
                f"A ramp needs two numbers, for the shallow and the deep end, not {ends!r}."
            ) from None
    if len(ramps) > 1:
        raise MicroscopeError("Only one ramp is allowed. Give one ramp, for either the laser or the gain, not both.")
    return ramps[0] if ramps else None


@dataclass(frozen=True)
class ScanPlan:
    """A time series of z-stacks.

    Parameters
    ----------
    shallow_um : float
        The focus stage's position at the plane nearest the cover slip, in µm.
    deep_um : float
        Its position at the deepest plane, in µm. It may be the smaller number.
    step_um : float
        The distance between planes, in µm. They are counted from the shallow end, so a step that does not divide the
        range stops short of the deep one.
    stacks : int, default 1
        How many to take.
    interval_s : float, default 0.0
        Seconds from the start of one stack to the start of the next; 0 for no pause.
    order : ScanOrder, default ScanOrder.DEEP_TO_SHALLOW
        Which way each stack is scanned.
    ramp : Ramp, optional
        Laser power or gain that changes with depth.

    Raises
    ------
    MicroscopeError
        If it would be a single plane, or more than 10,000.

    Examples
    --------
    >>> acqlive.ScanPlan(shallow_um=2, deep_um=14, step_um=0.2, stacks=10, interval_s=60).positions_um
    """

    shallow_um: float
    deep_um: float
    step_um: float
    stacks: int = 1
    interval_s: float = 0.0
    order: ScanOrder = ScanOrder.DEEP_TO_SHALLOW
    ramp: Ramp | None = None

    def __post_init__(self) -> None:
        if self.order not in list(ScanOrder):
            raise MicroscopeError(f"The order must be {' or '.join(ScanOrder)}, not {self.order!r}.")
        object.__setattr__(self, "order", ScanOrder(self.order))
        if not (math.isfinite(self.shallow_um) and math.isfinite(self.deep_um)):
            raise MicroscopeError("Shallow and deep must be finite positions of the focus stage, in µm.")
        if not 0 < self.step_um < math.inf:
            raise MicroscopeError(
                f"The z step must be a positive length in µm, not {self.step_um:g}. Shallow and deep set the direction."
            )
        if not isinstance(self.stacks, Integral) or self.stacks < 1:
            raise MicroscopeError(f"The number of stacks must be a whole number of at least 1, not {self.stacks}.")
        if not 0 <= self.interval_s < math.inf:
            raise MicroscopeError(f"The interval must be 0 or more seconds, not {self.interval_s:g}.")
        span = f"{self.shallow_um:g} to {self.deep_um:g} µm in steps of {self.step_um:g} µm"
        if self._steps < 1:
            raise MicroscopeError(f"{span} is a single plane. Widen the range or choose a smaller z step (in µm).")
        if self._steps >= MAX_PLANES:
            raise MicroscopeError(f"{span} is more than {MAX_PLANES} planes. Check that all three values are in µm.")

    def shifted(self, by_um: float) -> "ScanPlan":
        """The same plan with both ends moved, as from offsets to the stage's own positions.

        Parameters
        ----------
        by_um : float
            Such as `Microscope.position_um`.

        Returns
        -------
        ScanPlan
            With as many planes.
        """
        by_um = round(by_um, 3)  # a nanometre, so that the ends stay numbers that can be noted down
        return replace(self, shallow_um=round(self.shallow_um + by_um, 9), deep_um=round(self.deep_um + by_um, 9))

    @property
    def _steps(self) -> float:
        # The allowance keeps the far end when rounding makes 6 / 0.2 fall just short of 30.
        return abs(self.deep_um - self.shallow_um) / self.step_um + 1e-6

    @property
    def direction(self) -> int:
        """+1 if a larger stage position is deeper, else -1: the sign of Micro-Manager's focus direction."""
        return 1 if self.deep_um > self.shallow_um else -1

    @property
    def positions_um(self) -> tuple[float, ...]:
        """Stage positions, shallowest first. None lies outside the range, not even by rounding."""
        low, high = sorted((self.shallow_um, self.deep_um))
        ideal = (self.shallow_um + self.direction * plane * self.step_um for plane in range(int(self._steps) + 1))
        return tuple(float(min(max(round(position, 9), low), high)) for position in ideal)

    @property
    def scan_order(self) -> range:
        """Indices into `positions_um`, in the order that they are visited."""
        planes = range(len(self.positions_um))
        return planes[::-1] if self.order is ScanOrder.DEEP_TO_SHALLOW else planes

    @property
    def first_and_last_um(self) -> tuple[float, float]:
        """The stage's positions at the start and at the end of a scan."""
        positions = self.positions_um
        order = self.scan_order
        return positions[order[0]], positions[order[-1]]
