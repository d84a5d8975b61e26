"""One stack of another program's run, from its first frame to its file."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from acqlive.files.journal import Journal, read_journal
from acqlive.files.saved_stack import SavedStack, acquired_stack
from acqlive.files.session_folder import SessionFolder
from acqlive.files.stack_key import StackKey, series_name
from acqlive.files.stack_writer import write_stack
from acqlive.files.voxel_scale import VoxelScale
from acqlive.runs.listening.messages import XY, Frame
from acqlive.runs.saving import save_or_rescue
from acqlive_devices import MicroscopeError, ScanOrder, ScanPlan
from acqlive_devices.plan import MAX_PLANES

UNEVEN = 0.01  # of a step
MOST_NAMED = 8


def plan_of(first: Frame, second: Frame, direction: int) -> ScanPlan:
    """Without a z plan, it is the longest that begins with these two frames."""
    assert first.z_um is not None
    assert second.z_um is not None
    if first.planes_um is None:
        return _between(first.z_um, second.z_um - first.z_um, MAX_PLANES - 1, direction)
    planes_um = np.array(first.planes_um) + first.z_um - first.planes_um[first.index["z"]]
    if len(planes_um) < 2:
        raise MicroscopeError("The z plan has only one plane.")
    step_um = (planes_um[-1] - planes_um[0]) / (len(planes_um) - 1)
    if np.ptp(planes_um - step_um * np.arange(len(planes_um))) > UNEVEN * abs(step_um):
        raise MicroscopeError("The planes are not evenly spaced and in order. The analysis needs even z steps.")
    return _between(float(planes_um[0]), float(step_um), len(planes_um), direction)


def _between(first_um: float, step_um: float, planes: int, direction: int) -> ScanPlan:
    step_um = float(f"{step_um:.10g}")
    ends = round(first_um, 9), round(first_um + (planes - 1) * step_um, 9)
    if step_um * direction > 0:
        return ScanPlan(*ends, abs(step_um), order=ScanOrder.SHALLOW_TO_DEEP)
    return ScanPlan(*ends[::-1], abs(step_um), order=ScanOrder.DEEP_TO_SHALLOW)


class GrowingStack:
    """Planes are numbered in the order of the scan. Only those before the first that is lacking are kept."""

    def __init__(
        self,
        folder: SessionFolder,
        index: int,
        name: Hashable,
        plan: ScanPlan,
        first: Frame,
        scale: VoxelScale,
        bit_depth: int,
        key: StackKey,
        xy_um: XY | None,
    ) -> None:
        self.index = index
        self.name = name
        self.plan = plan
        self.key = key
        self.is_planned = first.planes_um is not None
        self.is_closed = False
        self.planes = 0
        """How many are kept."""
        self._folder = folder
        self._label = scale, bit_depth, key, xy_um
        self._journal = Journal(folder.journal_path(index), plan, *self._label)
        self._rows = plan.scan_order
        self._first_um, last_um = plan.first_and_last_um
        self._step_um = (last_um - self._first_um) / (len(self._rows) - 1)
        self._kind = first.pixels.shape, first.pixels.dtype
        self._sequenced = bool(first.burst)
        self._next = 0
        self._lacking: list[int] = []

    @property
    def title(self) -> str:
        return f"Stack {self.index} ({series_name(*self.key.series)}, time point {self.key.time_point})"

    @property
    def has_ended(self) -> bool:
        return self._next >= len(self._rows)

    def goes_on_with(self, frame: Frame) -> bool:
        number = self._number_of(frame)
        is_on_a_plane = abs(number - round(number)) < UNEVEN * (1 if self.is_planned else 1 + number)
        return is_on_a_plane and self._next <= round(number) < len(self._rows) and self._fits(frame)

    def add(self, frame: Frame, keep_open: bool) -> None:
        number = round(self._number_of(frame))
        self._lacking += range(self._next, number)
        self._next = number + 1
        if not self._lacking:
            self._journal.add(self._rows[number], frame.time_s, frame.pixels)
            self.planes += 1
        if not keep_open:
            self._journal.close()

    def save(self, started: float, why: str | None, in_place: bool) -> tuple[SavedStack | None, str | None]:
        """Returns it, unless nothing is left; and what is wrong with it. `why` tells why no more frames have come."""
        self.is_closed = True
        self._journal.close()
        planned = len(self._rows) if self.is_planned else self._next
        lacking = [*self._lacking, *(() if why else range(self._next, planned))]
        faults = [why] if why and (not in_place or not self.has_ended) else []
        if lacking:
            named = ", ".join(str(number + 1) for number in lacking[:MOST_NAMED])
            more = f" and {len(lacking) - MOST_NAMED} more" * (len(lacking) > MOST_NAMED)
            faults.append(f"Of its {planned} planes, these did not arrive (numbered in scan order): {named}{more}.")
        if not (found := read_journal(self._journal.path) if self.planes and self._journal.path.exists() else None):
            return None, " ".join(faults) if not self.planes else "Its planes could not be written to the disk."
        stack = found[0]
        if len(stack.planes) < self.planes:
            faults.append("Some of its planes could not be written to the disk.")
        plan = self.plan
        if not self.is_planned:
            plan = _between(self._first_um, self._step_um, planned, plan.direction)
            planned += bool(why)  # nobody knows how many were to come
        stack = replace(
            stack, planned=planned, sequenced=self._sequenced, fault=" ".join(faults) or None, in_place=in_place
        )
        saved = acquired_stack(
            self.index, self._folder.stack_path(self.index, stack.complete), self.key, stack.complete
        )
        save_or_rescue(saved, self._journal, started, lambda path: write_stack(path, stack, plan, *self._label))
        return saved, stack.fault

    def _number_of(self, frame: Frame) -> float:
        assert frame.z_um is not None
        return (frame.z_um - self._first_um) / self._step_um

    def _fits(self, frame: Frame) -> bool:
        return (frame.pixels.shape, frame.pixels.dtype) == self._kind
