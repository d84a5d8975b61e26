"""`acqlive acquire` as one call, for scripts."""

import os
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

from acqlive.events import results_of
from acqlive.files.stack_result import StackResult
from acqlive.runs.keywords import documents_settings, settings_from
from acqlive.runs.opening import open_microscope
from acqlive.runs.session import Session
from acqlive_analysis.settings import Diameters
from acqlive_devices import Ramp, ScanOrder, ScanPlan
from acqlive_devices.microscope import Config, Microscope
from acqlive_devices.plan import Ends, one_ramp


@documents_settings
def acquire(
    config: Config | Microscope,
    *,
    shallow: float,
    deep: float,
    step: float,
    diameter: Diameters,
    out: str | os.PathLike[str],
    relative: bool = False,
    stacks: int = 1,
    interval: float = 0.0,
    order: str = ScanOrder.DEEP_TO_SHALLOW,
    sequence: str | None = None,
    settle: float | None = None,
    pitch: float | None = None,
    scheduler: str | None = None,
    auto_gain: bool = False,
    ramp: Ramp | None = None,
    ramp_laser: Ends | None = None,
    ramp_gain: Ends | None = None,
    note: str = "",
    objective: str | None = None,
    axial_factor: float | None = None,
    undistort: bool = False,
    on_result: Callable[[StackResult], object] | None = None,
    **settings: Any,
) -> list[StackResult]:
    """Take a series of z-stacks, and locate the particles in each while the next is taken.

    Warnings are Python warnings. To stop on a result, or to follow each plane, use a `Session`.

    Parameters
    ----------
    config : str, path, Simulation or Microscope
        The path of a Micro-Manager `.cfg`, "demo", "sim", or a microscope that you have set up.
    shallow, deep : float
        The focus stage's positions, in µm, at the plane nearest the cover slip and at the deepest. If they lie over
        50 µm from the focus, a warning comes five seconds before the move.
    step : float
        The distance between planes, in µm.
    diameter : float or sequence of float
        Of the dyed spheres, in µm; for a mixture, one for each species. It may be 15 % off.
    out : str or path
        The session folder. One that holds a session already is refused.
    relative : bool, default False
        Count `shallow` and `deep` from where the focus is now, and not from the stage's own zero.
    stacks : int, default 1
        How many to take.
    interval : float, default 0
        Seconds from the start of one stack to the start of the next.
    order : {'deep-to-shallow', 'shallow-to-deep'}, default 'deep-to-shallow'
        Which way each stack is scanned.
    sequence : {'auto', 'on', 'off'}, optional
        Whether a stack is a hardware sequence. By default as remembered, or else only after a rehearsal.
    settle : float, optional
        Seconds to wait after each step of the focus; by default as remembered, or else none.
    pitch : float, optional
        The pixel pitch in µm; by default as calibrated for these optics, or else Micro-Manager's.
    scheduler : str, optional
        The address of a Dask cluster, in place of a local one.
    auto_gain : bool, default False
        First set gain and offset at the shallowest plane.
    ramp : Ramp, optional
        Laser power or gain that changes with depth.
    ramp_laser, ramp_gain : (shallow, deep), optional
        The same by its two values, in the unit of that knob. There can be only one ramp.
    note : str, optional
        Kept in `session.json`.
    objective : str, optional
        The name of the objective and zoom in use, if no device reports them. Calibrations go by it.
    axial_factor : float, optional
        True depth over the stage's travel; by default as calibrated, or else 1.
    undistort : bool, default False
        Remove the calibrated distortion from the coordinates.
    on_result : callable, optional
        It is called on your thread with each `StackResult` as it returns, while the scan goes on.

    Returns
    -------
    list of StackResult
        In the order of the stacks.

    Other Parameters
    ----------------
    **settings
        The fields of `LocateSettings`, as follows. Sections (§) are those of Jenkins & Egelhaaf (2008).

    Raises
    ------
    MicroscopeError
        If the plan cannot be scanned, or a device fails. What was taken is kept.
    FileError
        If the folder is in use, or its disk is too small.

    Examples
    --------
    >>> results = acqlive.acquire("sim", shallow=2, deep=8, relative=True, step=0.2, diameter=2, out="run3")
    >>> print(results[0].verdict)
    >>> table = results[0].table
    """
    plan = ScanPlan(shallow, deep, step, stacks, interval, order, one_ramp(ramp_laser, ramp_gain, ramp))  # type: ignore[arg-type]
    chosen = settings_from(diameter=diameter, **settings)
    with ExitStack() as stack:
        microscope = config if isinstance(config, Microscope) else stack.enter_context(open_microscope(config))
        microscope.stated_objective = objective or microscope.stated_objective
        microscope.set_up_stage(sequence=sequence, settle_s=settle)
        plan = plan.shifted(microscope.position_um) if relative else plan
        choices: dict[str, Any] = {"pitch": pitch, "axial_factor": axial_factor, "undistort": undistort, "note": note}
        choices["close_microscope"] = microscope is not config
        session = Session(microscope, plan, chosen, out, scheduler=scheduler, auto_gain=auto_gain, **choices)
        return results_of(stack.enter_context(session).events(), partial(warnings.warn, stacklevel=3), on_result)
