"""`acqlive acquire` as one call, for scripts."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

from useq import MDASequence

from acqlive.events import results_of
from acqlive.files.stack_result import StackResult
from acqlive.runs.keywords import documents_settings
from acqlive.runs.opening import open_microscope
from acqlive.runs.plans.options import PlanOptions, settings_for
from acqlive.runs.session import Session
from acqlive_analysis.settings import Diameters
from acqlive_devices import Ramp, ScanOrder
from acqlive_devices.microscope import Config, Microscope
from acqlive_devices.plan import Ends


@documents_settings
def acquire(
    config: Config | Microscope,
    *,
    shallow: float | None = None,
    deep: float | None = None,
    step: float | None = None,
    mda: MDASequence | str | os.PathLike[str] | None = None,
    diameter: Diameters | Mapping[str, Diameters],
    out: str | os.PathLike[str],
    relative: bool = False,
    stacks: int = 1,
    interval: float = 0.0,
    until: float | None = None,
    times: Sequence[float] | str | None = None,
    order: str = ScanOrder.DEEP_TO_SHALLOW,
    sequence: str | None = None,
    settle: float | None = None,
    run_up: float | None = None,
    focus_lock: str | None = None,
    hold: float | None = None,
    cluster: bool = False,
    cluster_at: tuple[float, float] | None = None,
    pitch: float | None = None,
    scheduler: str | None = None,
    auto_gain: bool = False,
    ramp: Ramp | Mapping[str, Ramp] | None = None,
    ramp_laser: Ends | Mapping[str, Ends] | None = None,
    ramp_gain: Ends | Mapping[str, Ends] | None = None,
    note: str = "",
    objective: str | None = None,
    axial_factor: float | None = None,
    undistort: bool = False,
    on_result: Callable[[StackResult], object] | None = None,
    **settings: Any,
) -> list[StackResult]:
    """Take a series of z-stacks, and locate the particles in each while the next is taken.

    Say what to take either with `shallow`, `deep` and `step`, or with `mda`. The ramps, the diameter and any other
    setting of the analysis may be given by channel, as in `diameter={"green": 2, "red": 1.4}`.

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
    mda : useq.MDASequence, str or path, optional
        A whole plan with its positions, channels and times, or its YAML or JSON file. It takes the place of `shallow`,
        `deep`, `step` and the options for the times.
    diameter : float or sequence of float, or a mapping of them
        Of the dyed spheres, in µm; for a mixture, one for each species. It may be 15 % off. A channel with no diameter
        is saved, and not analysed.
    out : str or path
        The session folder. One that holds a session already is refused.
    relative : bool, default False
        Count `shallow` and `deep` from where the focus is now, and not from the stage's own zero. With `mda`, a
        relative z plan or grid that has no position counts from where the stages are now.
    stacks : int, default 1
        How many to take.
    interval : float, default 0
        Seconds from the start of one stack to the start of the next.
    until : float, optional
        Seconds from the start to the last stack, for a logarithmic schedule. The intervals then grow from `interval`.
    times : sequence of float, or str, optional
        Seconds from the start to each stack, in place of `stacks` and `interval`; or text such as "0, 30 s, 2 min".
    order : {'deep-to-shallow', 'shallow-to-deep'}, default 'deep-to-shallow'
        Which way each stack is scanned, whichever way the z plan of `mda` runs.
    sequence : {'auto', 'on', 'off'}, optional
        Whether a stack is a hardware sequence. By default as remembered, or else only after a rehearsal.
    settle : float, optional
        Seconds to wait after each step of the focus; by default as remembered, or else none.
    run_up : float, optional
        Approach each stack from so many µm beyond its first plane, to take up backlash; by default as remembered, or
        else none. The focus then goes that far past the stack's end.
    focus_lock : {'refuse', 'keep', 'suspend'}, optional
        What to do if a continuous autofocus is on: see `FocusLock`. By default as remembered, or else refuse.
    hold : float, optional
        Keep the same spheres in view, by moving the XY stage and the scan's range between stacks. It is the most
        travel that is allowed along each axis, in µm. Before the first move sideways, eight test frames are taken.
    cluster : bool, default False
        Hold the largest cluster, and not the sample as a whole.
    cluster_at : (y, x), optional
        Hold the cluster that lies there in the first stack, in µm.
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

    Two positions, each with its own focus:

    >>> import useq
    >>> positions = [{"x": 0, "y": 0, "z": 5}, {"x": 30, "y": 0, "z": 6}]
    >>> plan = useq.MDASequence(stage_positions=positions, z_plan={"range": 6, "step": 0.2})
    >>> results = acqlive.acquire("sim", mda=plan, diameter=2, out="run4")
    """
    when: dict[str, Any] = {"stacks": stacks, "interval": interval, "until": until, "times": times}
    ramps: dict[str, Any] = {"ramp": ramp, "ramp_laser": ramp_laser, "ramp_gain": ramp_gain}
    options = PlanOptions(mda, shallow, deep, step, relative, order=order, **when, **ramps)
    plan = options.plan()
    chosen = settings_for(plan, {"diameter": diameter, **settings})
    with ExitStack() as stack:
        microscope = config if isinstance(config, Microscope) else stack.enter_context(open_microscope(config))
        microscope.stated_objective = objective or microscope.stated_objective
        microscope.set_up_stage(sequence=sequence, settle_s=settle, run_up_um=run_up, focus_lock=focus_lock)
        plan = options.placed(plan, microscope)
        choices: dict[str, Any] = {"pitch": pitch, "axial_factor": axial_factor, "undistort": undistort, "note": note}
        choices |= {"hold": hold, "cluster": cluster, "cluster_at": cluster_at}
        choices["close_microscope"] = microscope is not config
        session = Session(microscope, plan, chosen, out, scheduler=scheduler, auto_gain=auto_gain, **choices)
        return results_of(stack.enter_context(session).events(), partial(warnings.warn, stacklevel=3), on_result)
