"""What the user has said of the shutters and lasers. No configuration file tells it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum

from acqlive_devices.errors import MicroscopeError


class ShutterUse(StrEnum):
    """What acqlive does with one shutter.

    Attributes
    ----------
    IMAGING
        "imaging": it is open while frames are taken, and closed otherwise.
    CLOSED
        "closed": it makes light that imaging does not need, as a lamp's does. If a preset opens it, it is open only
        while frames are taken.
    UNTOUCHED
        "untouched": it makes no light, and is left as it is.
    """

    IMAGING = "imaging"
    CLOSED = "closed"
    UNTOUCHED = "untouched"


@dataclass(frozen=True)
class LightSetup:
    shutters: Mapping[str, ShutterUse] = field(default_factory=dict)
    """By their labels. Unless it is listed, the core's shutter is for imaging."""
    dark_preset: tuple[str, str] | None = None
    """The group and the name of the preset that switches the lasers off."""

    def __post_init__(self) -> None:
        if wrong := [use for use in self.shutters.values() if use not in list(ShutterUse)]:
            raise MicroscopeError(f"The use of a shutter must be one of {', '.join(ShutterUse)}, not {wrong[0]!r}.")
        object.__setattr__(self, "shutters", {label: ShutterUse(use) for label, use in self.shutters.items()})
        if self.dark_preset is not None and (isinstance(self.dark_preset, str) or len(self.dark_preset) != 2):
            raise MicroscopeError(
                f"The dark preset must be a pair of a group and a preset name, not {self.dark_preset!r}."
            )
