"""`acqlive doctor`: is everything that acqlive needs in order, and if not, what fixes it?"""

import os
import platform
import re
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from acqlive.errors import describe
from acqlive.files.home import home
from acqlive.files.preferences import read_preferences
from acqlive.gui.obstacles import find_obstacle
from acqlive.pipeline.local_cluster import KeptCluster
from acqlive.runs.checks import Check, Health
from acqlive.runs.estimate import nearest_existing
from acqlive_analysis.quality.plain import counted
from acqlive_devices.narrow_paths import narrow

EXTRAS = {
    "formats": ("nd2", "pylibCZIrw", "liffile", "oiffile", "imagecodecs", "zarr", "h5py", "hdf5plugin"),
    "export": ("gsd", "pyarrow"),
}
# A wrong adapter can crash whoever loads it.
_TRY_ADAPTERS = """
import sys, pymmcore
core = pymmcore.CMMCore()
core.setDeviceAdapterSearchPaths([sys.argv[1]])
names = core.getDeviceAdapterNames()
core.getAvailableDevices(next((name for name in ("DemoCamera", "Utilities") if name in names), None) or names[0])
print(len(names))
"""


Findings = Iterator[tuple[Health, str]]


def examine(config: str | None = None, scheduler: str | None = None) -> Iterator[Check]:
    checks: dict[str, Callable[[], Findings]] = {
        "acqlive": _own,
        "Micro-Manager": partial(_micro_manager, config),
        **({"Configuration": partial(_configuration, config)} if config else {}),
        "Qt": _qt,
        "Dask": partial(_dask, scheduler),
    }
    for subject, check in checks.items():
        try:
            yield from (Check(subject, *found) for found in check())
        except ImportError as error:
            yield Check(subject, Health.FAULT, f"{error}. Install acqlive again, in a new environment.")
        except Exception as error:
            yield Check(subject, Health.FAULT, describe(error))


def _own() -> Findings:
    yield (
        Health.OK,
        f"{version('acqlive')}, on Python {platform.python_version()} and {platform.system()} {platform.machine()}",
    )
    for extra, names in EXTRAS.items():
        found = {}
        for name in names:
            with suppress(PackageNotFoundError):
                found[name] = f"{name} {version(name)}"
        if found:
            yield Health.OK, f"Optional packages for `{extra}`: {', '.join(found.values())}"
        if lacking := ", ".join(name for name in names if name not in found):
            how = f'If you need them, run `pip install ".[{extra}]"` in the folder of acqlive.'
            yield Health.NOTE, f"Optional packages for `{extra}` are missing: {lacking}. {how}"
    if not os.access(nearest_existing(home()), os.W_OK):
        yield (
            Health.FAULT,
            f"Roles and calibrations cannot be saved in {home()}. Set the environment variable ACQLIVE_HOME to another "
            "folder.",
        )
    read_preferences()


def _micro_manager(config: str | None) -> Findings:
    from acqlive_devices.configuration import INSTALL_ADVICE, adapter_folders, demo_folder, interface_version

    advice = INSTALL_ADVICE.format(version=interface_version())
    yield (
        Health.OK,
        f"pymmcore {version('pymmcore')}, which needs adapters of device interface version {interface_version()}",
    )
    folders = adapter_folders(Path(config or "none.cfg").expanduser().resolve())
    for place, folder in enumerate(folders):
        role = "In use" if place == 0 else "Also searched"
        tried = subprocess.run(
            [sys.executable, "-P", "-c", _TRY_ADAPTERS, narrow(folder)],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
        )
        if tried.returncode == 0:
            yield (
                Health.OK,
                f"{role}: {folder}, with {tried.stdout.strip()} adapters of interface version {interface_version()}",
            )
            continue
        stated = re.search(r"[Ii]ncompatible[^\n\]]*", tried.stderr)
        cause = stated[0] if stated else "no adapter in it can be loaded"
        yield Health.NOTE if place else Health.FAULT, f"{role}: {folder}, but {cause}. {advice}"
    if folders in ([], [demo_folder()]):
        yield Health.NOTE, f"No full installation of Micro-Manager was found. A real microscope needs one. {advice}"


def _configuration(config: str) -> Findings:
    from acqlive.calibration.lookup import scale_for
    from acqlive.runs.opening import open_microscope
    from acqlive_devices.focus_lock import why_not_a_focus_stage
    from acqlive_devices.system_presets import GROUP, SHUTDOWN, STARTUP

    notes: list[str] = []
    with open_microscope(config, notes.append) as microscope:
        microscope.check_devices()
        core = microscope.core
        yield Health.OK, f"{config} loads, with camera {core.getCameraDevice()} and focus stage {core.getFocusDevice()}"
        yield (
            Health.OK,
            "Roles: " + (", ".join(f"{role} is {knob}" for role, knob in microscope.knobs.roles.items()) or "none"),
        )
        if not microscope.light.can_switch:
            notes.append(
                "There is no shutter, so the light stays on. Add the line `Property,Core,Shutter,<label>` to the "
                "configuration file."
            )
        if refusal := why_not_a_focus_stage(core):
            yield Health.FAULT, refusal
        if shutters := microscope.light.state().shutters:
            yield (
                Health.OK,
                "Shutters: "
                + ", ".join(f"{label} is {'open' if is_open else 'closed'}" for label, is_open in shutters.items()),
            )
        notes += microscope.light.state().warnings
        if not microscope.focus_direction:
            notes.append("The focus stage does not report which direction is deeper. The window will ask you.")
        if core.isConfigDefined(GROUP, STARTUP) and not core.isConfigDefined(GROUP, SHUTDOWN):
            notes.append(
                "There is no Shutdown preset. If the Startup preset switches a laser on, that laser stays on after "
                "acqlive ends."
            )
        knobs = microscope.knobs
        notes += [f"{knobs.doubt(role)} A rehearsal or the window will ask you to choose." for role in knobs.doubtful]
        yield from ((Health.NOTE, note) for note in notes)
        yield Health.OK, scale_for(microscope).describe()


def _qt() -> Findings:
    if obstacle := find_obstacle():
        mend = "" if obstacle.has_display else " Every other command works in the terminal."
        yield Health.FAULT if obstacle.has_display else Health.NOTE, f"PyQt6 {version('PyQt6')}. {obstacle.text}{mend}"
    else:
        yield Health.OK, f"PyQt6 {version('PyQt6')} and pyqtgraph {version('pyqtgraph')} can open a window"


def _dask(scheduler: str | None) -> Findings:
    from acqlive.pipeline.cluster_link import connect

    with closing(KeptCluster()) as local, connect(scheduler or local.address()) as client:
        workers = len(client.nthreads())
        which = scheduler or "a local cluster"
        if not workers:
            yield Health.FAULT, f"{which} has no worker. Start one with `dask worker {scheduler} --nthreads 1`."
            return
        client.submit(abs, -1).result(timeout=30)
        yield Health.OK, f"distributed {version('distributed')}: {which} runs tasks on {counted(workers, 'worker')}"
