"""The stage that moves the sample sideways. Positions are (x, y) in µm, along the stage's own axes."""

from pymmcore_plus import CMMCorePlus

from acqlive_devices.deadline import within
from acqlive_devices.errors import MicroscopeError

WHO = "the XY stage"
LONGEST_STEP_UM = 1000.0  # an immersion objective is a few millimetres from the sample's holder


def position(core: CMMCorePlus) -> tuple[float, float] | None:
    """None if there is no such stage."""
    if not core.getXYStageDevice():
        return None
    x, y = within(core, WHO, core.getXYPosition)
    return x, y


def step(core: CMMCorePlus, x_um: float, y_um: float) -> None:
    if not (label := core.getXYStageDevice()):
        raise MicroscopeError(
            "There is no XY stage. Add the line `Property,Core,XYStage,<label>` to the configuration."
        )
    if not max(abs(x_um), abs(y_um)) <= LONGEST_STEP_UM:
        raise MicroscopeError(f"The XY stage moves by at most {LONGEST_STEP_UM:g} µm at a time.")

    def go() -> None:
        core.setRelativeXYPosition(x_um, y_um)
        core.waitForDevice(label)

    within(core, WHO, go)
