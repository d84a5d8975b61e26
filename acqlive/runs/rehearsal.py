"""A rehearsal: try what a run relies on, remember the answers, and write them to one file."""

import json
import math
import platform
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import asdict, replace
from datetime import datetime
from pathlib import Path
from threading import Event
from typing import Any

from acqlive.calibration.lookup import scale_for
from acqlive.errors import describe
from acqlive.files.atomic import make_folder, write_whole
from acqlive.files.home import home
from acqlive.files.session_folder import package_versions, unused_name
from acqlive.files.stack_reader import open_stack
from acqlive.files.stack_result import StackResult
from acqlive.files.stack_writer import write_stack
from acqlive.files.voxel_scale import VoxelScale
from acqlive.pipeline.local_cluster import KeptCluster, Scheduler
from acqlive.runs.batch import Batch
from acqlive.runs.checks import Check, Health
from acqlive.runs.device_tests import REACH_UM, STEP_UM, DeviceTests, Outcome
from acqlive.runs.opening import remember_profile
from acqlive_analysis import LocateSettings
from acqlive_devices import MicroscopeError, ScannedStack, ScanPlan
from acqlive_devices.deadline import is_blocked
from acqlive_devices.microscope import Microscope

WHAT_IT_DOES = (
    f"A rehearsal opens the shutter for about 50 frames, and moves the focus by up to {REACH_UM:g} µm in each "
    "direction. It lowers the gain and raises the offset. Afterwards it restores the focus, the gain and the offset. "
    "Focus on a sample first, with the laser on."
)
ANALYSED_PIXELS = 192  # a side, in the middle of the field
USUAL_PITCH_UM = 0.16
SPHERE_PIXELS = 12


class Rehearsal:
    """Each part yields its checks as they are made. A fault ends only the tests that depend on it."""

    def __init__(
        self,
        microscope: Microscope,
        cancel: Event | None = None,
        limits_um: tuple[float, float] = (-math.inf, math.inf),
    ) -> None:
        self._microscope = microscope
        self._cancel = cancel or Event()
        self._tests = DeviceTests(microscope, limits_um, self._cancel)
        self._devices = microscope.describe()
        self._pitch_um = USUAL_PITCH_UM
        with suppress(MicroscopeError):
            self._pitch_um = scale_for(microscope).pitch_x_um
        self._batch: Batch | None = None
        self.checks: list[Check] = []

    def stop(self) -> None:
        """From any thread."""
        self._cancel.set()
        if self._batch:
            self._batch.stop()

    def at_the_microscope(self) -> Iterator[Check]:
        """Afterwards the focus is back where it was."""
        microscope = self._microscope
        tests = self._tests
        yield from self._try("Camera", tests.frames)
        if is_blocked(microscope.core):
            return
        yield from self._try("Shutter", tests.shutter)
        yield from self._try("Gain", tests.gain)
        yield from self._try("Offset", tests.offset)
        try:
            yield from self._try("Focus stage", tests.arrival)
            if tests.plan:
                yield from self._try("Settling", tests.settling)
                yield from self._try("Hardware sequence", tests.sequence)
                yield from self._try("Stack", tests.whole_stack)
                yield from self._try("Backlash", tests.backlash)
        finally:
            with suppress(Exception):  # a stage that fails has been reported
                microscope.move_focus(tests.start_um)
        self._devices["stage_setup"] = asdict(microscope.stage_setup)
        stopped = self._cancel.is_set()
        self._cancel = Event()  # the caller's may go on to serve its next job
        if stopped:
            self._cancel.set()
        else:
            remember_profile(microscope, rehearsed=datetime.now().astimezone())

    def on_the_cluster(self, scheduler: Scheduler) -> Iterator[Check]:
        """It needs the microscope no longer."""
        if (stack := self._tests.stack) and (plan := self._tests.plan):
            yield from self._try("Analysis", lambda: self._analyse(stack, plan, scheduler))

    def write(self, path: Path | None = None, others: tuple[Check, ...] = ()) -> Path:
        """The checks, after any `others`, with the devices' properties and the packages' versions, but no image."""
        now = datetime.now().astimezone()
        path = path or unused_name(home() / "rehearsals" / f"{now:%Y-%m-%d-%H%M%S}").with_suffix(".json")
        content: dict[str, Any] = {
            "date": now.isoformat(timespec="seconds"),
            "system": platform.platform(),
            "packages": package_versions(),
            "finished": not self._cancel.is_set(),
            "checks": [asdict(check) for check in (*others, *self.checks)],
            "devices": self._devices,
        }
        make_folder(path.parent)
        write_whole(path, (json.dumps(content, indent=1) + "\n").encode())
        return path

    def _try(self, subject: str, trial: Callable[[], Outcome]) -> Iterator[Check]:
        if self._cancel.is_set():
            return
        try:
            check = Check(subject, *trial())
        except Exception as error:
            check = Check(subject, Health.FAULT, describe(error))
        if not self._cancel.is_set():
            self.checks.append(check)
            yield check

    def _analyse(self, stack: ScannedStack, plan: ScanPlan, scheduler: Scheduler) -> Outcome:
        """This shows that the analysis runs. The spheres' size is a guess, so what it finds does not matter."""
        top, left = (max(size - ANALYSED_PIXELS, 0) // 2 for size in stack.planes.shape[1:])
        middle = replace(stack, planes=stack.planes[:, top : top + ANALYSED_PIXELS, left : left + ANALYSED_PIXELS])
        settings = LocateSettings(max(SPHERE_PIXELS * self._pitch_um, 4 * STEP_UM))
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name, closing(KeptCluster()) as local:
            path = Path(name) / "stack.ome.tif"
            write_stack(path, middle, plan, VoxelScale(self._pitch_um, self._pitch_um), self._devices["bit_depth"])
            self._batch = Batch([open_stack(path)], settings, Path(name) / "table.csv", scheduler=scheduler or local)
            if self._cancel.is_set():
                self._batch.stop()
            (result,) = (event for event in self._batch.run() if isinstance(event, StackResult))
        if result.error:
            return Health.FAULT, result.error
        return Health.OK, f"The Dask cluster analysed the middle of the test stack in {result.analysis_s:.1f} s."
