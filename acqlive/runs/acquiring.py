"""`acqlive acquire` as one call, for scripts."""

import os
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from acqlive.events import Notice, StackResult
from acqlive.runs.opening import open_microscope
from acqlive.runs.session import Session
from acqlive_analysis import LocateSettings
from acqlive_analysis.settings import Diameters
from acqlive_devices import Ramp, ScanOrder, ScanPlan
from acqlive_devices.microscope import Config, Microscope


def acquire(
    config: Config | Microscope,
    *,
    shallow: float,
    deep: float,
    step: float,
    diameter: Diameters,
    out: str | os.PathLike[str],
    stacks: int = 1,
    interval: float = 0.0,
    order: str = ScanOrder.DEEP_TO_SHALLOW,
    pitch: float | None = None,
    scheduler: str | None = None,
    auto_gain: bool = False,
    ramp: Ramp | None = None,
    note: str = "",
    objective: str | None = None,
    axial_factor: float | None = None,
    undistort: bool = False,
    on_result: Callable[[StackResult], object] | None = None,
    **settings: Any,
) -> list[StackResult]:
    """Take and analyse a series of stacks, and return their results in order. Lengths are µm, times seconds.

    `on_result` is called on this thread as each result returns, while the scan goes on.
    Further keywords are the fields of `LocateSettings`. For an iterator, use `Session`.
    """
    plan = ScanPlan(shallow, deep, step, stacks, interval, order, ramp)  # type: ignore[arg-type]
    chosen, results = LocateSettings(diameter, **settings), []
    with ExitStack() as stack:
        microscope = config if isinstance(config, Microscope) else stack.enter_context(open_microscope(config))
        microscope.stated_objective = objective or microscope.stated_objective
        choices: dict[str, Any] = {"pitch": pitch, "axial_factor": axial_factor, "undistort": undistort, "note": note}
        session = Session(microscope, plan, chosen, out, scheduler=scheduler, auto_gain=auto_gain, **choices)
        for event in stack.enter_context(session).events():
            if isinstance(event, Notice):
                warnings.warn(event.text, stacklevel=2)
            elif isinstance(event, StackResult):
                results.append(event)
                if on_result:
                    on_result(event)
    return sorted(results, key=lambda result: result.index)
