"""What the parts of a confocal are for. Micro-Manager has no standard names for them."""

import math
from dataclasses import dataclass
from enum import StrEnum

from acqlive_devices.errors import MicroscopeError


class Role(StrEnum):
    """What a device property is for. Its name in lower case serves too.

    Attributes
    ----------
    LASER, GAIN, OFFSET, PINHOLE
        These can be set, within their limits.
    OBJECTIVE, ZOOM
        These are only read, to tell which calibration holds.
    """

    LASER = "laser"
    GAIN = "gain"
    OFFSET = "offset"
    PINHOLE = "pinhole"
    OBJECTIVE = "objective"
    ZOOM = "zoom"

    @property
    def words(self) -> str:
        """Its name in a sentence."""
        return "laser power" if self is Role.LASER else self.value


@dataclass(frozen=True)
class Knob:
    """The device property that plays a role.

    Parameters
    ----------
    device : str
        The device's label in Micro-Manager.
    name : str
        The property's name.
    unit : str, default ''
        Shown beside its values.
    lowest : float, optional
        Your own lower limit, in that unit, on top of the device's.
    highest : float, optional
        Your own upper limit, likewise.

    Examples
    --------
    >>> acqlive.Knob("Laser", "Power", unit="%", highest=40)
    """

    device: str
    name: str
    unit: str = ""
    lowest: float | None = None
    highest: float | None = None

    def __post_init__(self) -> None:
        limits = [limit for limit in (self.lowest, self.highest) if limit is not None]
        if not all(map(math.isfinite, limits)) or (len(limits) == 2 and limits[0] >= limits[1]):
            raise MicroscopeError(
                f"The limits of {self} must be numbers, and the lower limit must be below the upper limit."
            )

    def __str__(self) -> str:
        return f"{self.device}: {self.name}"


@dataclass(frozen=True)
class Reading:
    """A knob's value, and the values that it can take.

    Attributes
    ----------
    value : float or str
        As the device reports it.
    unit : str
        That of the value and the limits.
    lowest : float
        The tighter of the device's limit and the user's; infinite if nobody has stated one.
    highest : float
        Likewise.
    choices : tuple of str
        If there are any, the knob takes no other value.
    integer : bool
        Whether it takes whole numbers only.
    """

    value: float | str
    unit: str = ""
    lowest: float = -math.inf
    highest: float = math.inf
    choices: tuple[str, ...] = ()
    integer: bool = False

    @property
    def bounded(self) -> bool:
        """Whether both limits are known."""
        return -math.inf < self.lowest < self.highest < math.inf

    def nearest(self, value: float) -> float:
        """The nearest number that the knob can take.

        Parameters
        ----------
        value : float
            In the knob's unit.

        Returns
        -------
        float
            Within the limits, and among the choices if there are any.
        """
        if self.choices:
            return min(map(float, self.choices), key=lambda choice: abs(choice - value))
        value = min(max(value, self.lowest), self.highest)
        if self.integer:
            value = round(value)
            value += (value < self.lowest) - (value > self.highest)
        return float(value)

    def amount(self, value: float | str) -> str:
        """A value with its unit, for a message.

        Parameters
        ----------
        value : float or str
            In the knob's unit.

        Returns
        -------
        str
            Such as "650 V".
        """
        return value if isinstance(value, str) else f"{value:.4g} {self.unit}".rstrip()
