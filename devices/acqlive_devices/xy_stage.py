"""The stage that moves the sample sideways. Positions are (x, y) in µm, along the stage's own axes."""

import math

from pymmcore_plus import CMMCorePlus

from acqlive_devices.deadline import within
from acqlive_devices.errors import MicroscopeError
from acqlive_devices.motion import comes_to_rest

WHO = "the XY stage"
LONGEST_STEP_UM = 1000.0  # an immersion objective is a few millimetres from the sample's holder
TOLERANCE_UM = 2.0  # a motor's step, or an encoder's, is at most half of this
XY = tuple[float, float]


def label_of(core: CMMCorePlus) -> str:
    if not (label := core.getXYStageDevice()):
        raise MicroscopeError(
            "There is no XY stage. Add the line `Property,Core,XYStage,<label>` to the configuration."
        )
    return label


def position(core: CMMCorePlus) -> XY | None:
    """None if there is no such stage."""
    return _read(core) if core.getXYStageDevice() else None


def _read(core: CMMCorePlus) -> XY:
    x, y = within(core, WHO, core.getXYPosition)
    return x + 0.0, y + 0.0  # never -0.0


def move(core: CMMCorePlus, target: XY) -> XY:
    """Returns where it has come to rest. The target is absolute, as a relative move is rounded each time."""
    label = label_of(core)
    where = "x = {:.1f}, y = {:.1f} µm".format
    try:
        within(core, WHO, lambda: core.setXYPosition(*target))
        arrived = comes_to_rest(core, WHO, label, lambda: math.dist(core.getXYPosition(), target), TOLERANCE_UM)
    except MicroscopeError:
        raise
    except Exception as error:
        raise MicroscopeError(f"The XY stage failed on its way to {where(*target)}: {error}") from error
    if not arrived:
        raise MicroscopeError(
            f"The XY stage was sent to {where(*target)}, but stopped at {where(*_read(core))}. Check that the target "
            "is within the range of the stage, and that the stage is switched on."
        )
    return _read(core)


def step(core: CMMCorePlus, x_um: float, y_um: float) -> None:
    label_of(core)
    if not max(abs(x_um), abs(y_um)) <= LONGEST_STEP_UM:
        raise MicroscopeError(f"The XY stage moves by at most {LONGEST_STEP_UM:g} µm at a time.")
    x, y = _read(core)
    move(core, (x + x_um, y + y_um))


def is_off(here: XY | None, target: XY) -> bool:
    return here is None or math.dist(here, target) > TOLERANCE_UM


def long_move(here: XY | None, targets: list[XY]) -> str | None:
    """In words, the move to the nearest of these positions, if it is a long one."""
    if not (here and targets):
        return None
    there = min(targets, key=lambda target: math.dist(here, target))
    if (distance_um := math.dist(here, there)) <= LONGEST_STEP_UM:
        return None
    return f"The XY stage will move by {distance_um / 1000:.1f} mm, to x = {there[0]:.0f}, y = {there[1]:.0f} µm."
