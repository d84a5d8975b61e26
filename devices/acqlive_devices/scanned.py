"""A stack as it comes off the microscope."""

from dataclasses import dataclass, field

import numpy as np

from acqlive_devices.errors import NotFollowedError


@dataclass(frozen=True)
class ScannedStack:
    """The planes that were really taken, shallowest first whatever the order of the scan.

    Attributes
    ----------
    planes : ndarray
        Grey levels (z, y, x).
    times_s : ndarray
        The middle of each plane's exposure, in seconds from the scan's origin.
    positions_um : ndarray
        Of the focus stage at each plane, in µm: as read back, or in a hardware sequence as commanded.
    planned : int
        How many planes were asked for.
    sequenced : bool
        Whether the stage ran a hardware sequence.
    fault : str or None
        What went wrong, in words. A cancelled stack has no fault, and is not complete.
    paused_s : float
        How many seconds the scan was held between its first plane and its last.
    cause : Exception or None
        The error behind the `fault`.
    in_place : bool
        False if the stage did not follow a hardware sequence. The positions are then NaN.
    """

    planes: np.ndarray
    times_s: np.ndarray
    positions_um: np.ndarray
    planned: int
    sequenced: bool
    fault: str | None = None
    paused_s: float = 0.0
    cause: Exception | None = field(default=None, repr=False, compare=False)
    in_place: bool = True

    @property
    def complete(self) -> bool:
        """Whether every plane that was asked for is there, and from the right depth."""
        return len(self.planes) == self.planned and self.in_place

    @property
    def retaken(self) -> bool:
        """Whether its only fault is a sequence that the stage did not follow, so that it is stepped through anew."""
        return isinstance(self.cause, NotFollowedError)
