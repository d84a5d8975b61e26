"""The microscope: Micro-Manager's core, z-stacks, and a simulated confocal.

Importing this package does not import Micro-Manager; `acqlive_devices.microscope` does.
"""

from acqlive_devices.core_log import find_a_place_for_the_log
from acqlive_devices.errors import MicroscopeError
from acqlive_devices.light_setup import ShutterUse
from acqlive_devices.plan import Ramp, ScanOrder, ScanPlan
from acqlive_devices.roles import Knob, Reading, Role
from acqlive_devices.scanned import ScannedStack
from acqlive_devices.stage import FocusLock, Sequencing, StageSetup

__all__ = [
    "FocusLock",
    "Knob",
    "MicroscopeError",
    "Ramp",
    "Reading",
    "Role",
    "ScanOrder",
    "ScanPlan",
    "ScannedStack",
    "Sequencing",
    "ShutterUse",
    "StageSetup",
]

find_a_place_for_the_log()
