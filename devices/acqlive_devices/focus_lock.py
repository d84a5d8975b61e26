"""A continuous autofocus, such as Nikon's PFS, beside the stage that scans."""

import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from pymmcore_plus import CMMCorePlus

from acqlive_devices import stage
from acqlive_devices.deadline import is_blocked, patience_s, within
from acqlive_devices.errors import MicroscopeError

WHO = "the autofocus"


def why_not_a_focus_stage(core: CMMCorePlus) -> str | None:
    """A lock's offset is a stage to Micro-Manager, but its numbers are not µm."""
    label = core.getFocusDevice()
    if label and (re.search("offset", label, re.IGNORECASE) or core.isContinuousFocusDrive(label)):
        return (
            f"The focus stage {label} is the offset of an autofocus, so its positions are not in µm. Choose the focus "
            "drive or a piezo as the focus stage, with the line `Property,Core,Focus,<label>` in the configuration."
        )
    return None


def is_on(core: CMMCorePlus) -> bool:
    return bool(core.getAutoFocusDevice()) and within(core, WHO, core.isContinuousFocusEnabled)


def check(core: CMMCorePlus, allowed: bool) -> None:
    if not allowed and is_on(core):
        raise MicroscopeError(
            "Continuous autofocus is on, and would move the focus during a scan. Switch it off. Or, if the autofocus "
            "does not use the stage that scans, set the focus lock to `keep` or `suspend`."
        )


def wait_until_locked(core: CMMCorePlus, warn: Callable[[str], object]) -> None:
    """A lock can take seconds to return after a move. A stack without it is still worth taking."""
    last_chance = time.monotonic() + patience_s()
    while is_on(core) and not within(core, WHO, core.isContinuousFocusLocked):
        if time.monotonic() > last_chance:
            warn(
                "The autofocus is on, but has not locked. The run continues, but perhaps at a different depth. Check "
                "the autofocus."
            )
            return
        time.sleep(0.02)


@contextmanager
def suspended(core: CMMCorePlus, rest_um: float) -> Iterator[None]:
    """The lock is off meanwhile. It comes on again only once the stage is back where it has been locked."""
    within(core, WHO, lambda: core.enableContinuousFocus(False))

    def resume() -> None:
        stage.move(core, rest_um)
        within(core, WHO, lambda: core.enableContinuousFocus(True))

    try:
        yield
    except BaseException:
        if not is_blocked(core):
            with suppress(Exception):  # the first fault is the one to tell
                resume()
        raise
    resume()
