"""Wait for a stage to get where it was sent.

Some stages say that they are not busy while they move, so the position is read too. A move may take any time, for as
long as the stage keeps coming nearer.
"""

import math
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

from acqlive_devices.deadline import PATIENCE, patience_s, within
from acqlive_devices.errors import MicroscopeError

if TYPE_CHECKING:
    from pymmcore_plus import CMMCorePlus

ARRIVAL_S = 2.0  # for a stage that is not busy and not there, to show that it is on its way
AT_REST_UM = 0.01
POLL_S = 0.002


def comes_to_rest(
    core: "CMMCorePlus", who: str, label: str, distance_um: Callable[[], float], tolerance_um: float
) -> bool:
    """Whether it stops within the tolerance. `distance_um` reads how far it is from its target."""
    nearest_um = math.inf
    came_nearer_at = time.monotonic()
    while True:
        waited_s = time.monotonic() - came_nearer_at
        busy, now_um = within(core, who, lambda: (core.deviceBusy(label), distance_um()))
        is_moving = now_um < nearest_um - AT_REST_UM
        if not busy and now_um <= (AT_REST_UM if is_moving else tolerance_um):
            return True
        if is_moving:
            nearest_um = now_um
            came_nearer_at = time.monotonic()
        elif not busy and waited_s > ARRIVAL_S:
            return False
        elif waited_s > patience_s():
            raise MicroscopeError(
                f"{who[0].upper()}{who[1:]} has been busy for {waited_s:.0f} s without coming nearer to its target. "
                f"Check that nothing blocks it. If it is only slow, set the environment variable {PATIENCE} to more "
                "seconds."
            )
        time.sleep(POLL_S)
