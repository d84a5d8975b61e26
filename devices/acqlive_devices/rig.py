"""What scans, channels and live frames need of a `Microscope`, which itself is built from them."""

from collections.abc import Callable
from typing import Any, Protocol

from pymmcore_plus import CMMCorePlus

from acqlive_devices.knobs import Knobs
from acqlive_devices.light import Light
from acqlive_devices.plan import ScanPlan
from acqlive_devices.stage import StageSetup


class Rig(Protocol):
    core: CMMCorePlus
    light: Light
    knobs: Knobs
    warn: Callable[[str], object]

    @property
    def position_um(self) -> float: ...

    @property
    def focus_direction(self) -> int: ...

    @property
    def optics(self) -> dict[str, str]: ...

    @property
    def stage_setup(self) -> StageSetup: ...

    def set_up_stage(self, **changes: Any) -> None: ...

    def sequences(self, plan: ScanPlan) -> bool: ...
