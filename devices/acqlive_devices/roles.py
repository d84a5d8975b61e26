"""What the parts of a confocal are for. Micro-Manager has no standard names for them."""

import math
from dataclasses import dataclass
from enum import StrEnum

from acqlive_devices.errors import MicroscopeError


class Role(StrEnum):
    LASER = "laser"
    GAIN = "gain"
    OFFSET = "offset"
    PINHOLE = "pinhole"
    OBJECTIVE = "objective"
    ZOOM = "zoom"

    @property
    def words(self) -> str:
        return "laser power" if self is Role.LASER else self.value


@dataclass(frozen=True)
class Knob:
    """The device property that plays a role. `lowest` and `highest` are the user's limits, on top of the device's."""

    device: str
    name: str
    unit: str = ""
    lowest: float | None = None
    highest: float | None = None

    def __post_init__(self) -> None:
        limits = [limit for limit in (self.lowest, self.highest) if limit is not None]
        if not all(map(math.isfinite, limits)) or (len(limits) == 2 and limits[0] >= limits[1]):
            raise MicroscopeError(f"The limits of {self} must be numbers, the lowest below the highest.")

    def __str__(self) -> str:
        return f"{self.device}: {self.name}"


@dataclass(frozen=True)
class Reading:
    """A knob's value, and the values that it can take. A limit that nobody has stated is infinite."""

    value: float | str
    unit: str = ""
    lowest: float = -math.inf
    highest: float = math.inf
    choices: tuple[str, ...] = ()
    """If there are any, the knob takes no other value."""
    integer: bool = False

    @property
    def bounded(self) -> bool:
        return -math.inf < self.lowest < self.highest < math.inf

    def nearest(self, value: float) -> float:
        """The number nearest to `value` that the knob can take."""
        if self.choices:
            return min(map(float, self.choices), key=lambda choice: abs(choice - value))
        value = min(max(value, self.lowest), self.highest)
        if self.integer:
            value = round(value)
            value += (value < self.lowest) - (value > self.highest)
        return float(value)

    def amount(self, value: float | str) -> str:
        """A value with its unit, for a message."""
        return value if isinstance(value, str) else f"{value:.4g} {self.unit}".rstrip()
