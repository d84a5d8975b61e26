"""The planes of the stack in progress, written as they come, so that a killed run loses none.

A journal is a line of JSON and then a record for each plane. It is deleted once its stack is safely saved.
"""

import json
import struct
import zlib
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from acqlive.errors import FileError
from acqlive.files.atomic import patiently
from acqlive.files.stack_key import StackKey
from acqlive.files.voxel_scale import VoxelScale
from acqlive_analysis.calibration.distortion import Distortion
from acqlive_devices import ScannedStack, ScanPlan

_RECORD = struct.Struct("<IdI")  # the plane's row in the stack, its time, and the checksum of its pixels
XY = tuple[float, float] | None
Held = tuple[float, ...] | None
SALVAGED = "acqlive ended during the scan, and these planes were recovered."
MISPLACED = "The stage did not follow the scan, so the depths of these recovered planes are unknown."
PARTIAL = ".partial.journal"


class Journal:
    """It never raises: a scan goes on without it."""

    def __init__(
        self,
        path: Path,
        plan: ScanPlan,
        scale: VoxelScale,
        bit_depth: int,
        key: StackKey,
        xy_um: XY = None,
        held_um: Held = None,
    ) -> None:
        self.path = path
        self._failed = False
        self._file: IO[bytes] | None = None
        distortion = scale.distortion.record() if scale.distortion else None
        self._head = {"plan": asdict(plan) | {"ramp": None}, "bit_depth": bit_depth, "distortion": distortion}
        self._head["scale"] = {
            name: getattr(scale, name) for name in ("pitch_y_um", "pitch_x_um", "axial_factor", "stage_axes")
        }
        self._head["key"] = vars(key)
        self._head["xy_um"] = xy_um
        self._head["held_um"] = held_um

    def add(self, row: int, time_s: float, plane: np.ndarray) -> None:
        if self._failed:
            return
        try:
            if not self._file:
                self._file = self.path.open("xb")
                self._file.write(
                    json.dumps(self._head | {"shape": plane.shape, "dtype": plane.dtype.str}).encode() + b"\n"
                )
            elif self._file.closed:
                self._file = self.path.open("ab")
            pixels = np.ascontiguousarray(plane).data
            self._file.write(_RECORD.pack(row, time_s, zlib.crc32(pixels)))
            self._file.write(pixels)
            self._file.flush()  # to the system, which outlives this process
        except OSError:
            self._failed = True
            self.discard()  # its room is better spent on the stack

    def close(self) -> None:
        """A further plane opens it again."""
        with suppress(OSError):
            if self._file:
                self._file.close()

    def mark_partial(self) -> None:
        """Its scan had a fault, even if every plane came. A new name tells that, as it needs no room on the disk."""
        self.close()
        with suppress(OSError):
            path = self.path.with_suffix(PARTIAL)
            patiently(partial(self.path.replace, path))
            self.path = path

    def discard(self) -> None:
        self.close()
        with suppress(OSError):
            if self._file:
                patiently(self.path.unlink)


def index_of(path: Path) -> int:
    """The number of a journal's stack."""
    return int(path.name.partition(".")[0])


def read_journal(path: Path) -> tuple[ScannedStack, ScanPlan, VoxelScale, int, StackKey, XY, Held] | None:
    """The planes up to the first that is cut or spoilt, with what `write_stack` needs. None if there is none."""
    try:
        with path.open("rb") as file:
            if not (line := file.readline()).endswith(b"\n"):
                return None
            head = json.loads(line)
            plan = ScanPlan(**head["plan"])
            rows_in_turn = plan.scan_order
            dtype = np.dtype(head["dtype"])
            planes: dict[int, tuple[float, np.ndarray]] = {}
            while len(record := file.read(_RECORD.size)) == _RECORD.size:
                row, time_s, checksum = _RECORD.unpack(record)
                pixels = file.read(dtype.itemsize * int(np.prod(head["shape"])))
                if zlib.crc32(pixels) != checksum or not pixels or row != rows_in_turn[len(planes)]:
                    break
                planes[row] = time_s, np.frombuffer(pixels, dtype).reshape(head["shape"])
        key = StackKey(**head.get("key", {"time_point": index_of(path)}))  # format 1 has none
        scale = VoxelScale(
            **head["scale"], distortion=head["distortion"] and Distortion.from_record(head["distortion"])
        )
    except (OSError, ValueError, LookupError, TypeError, RuntimeError) as error:
        raise FileError(f"The planes in {path} cannot be recovered ({error}).") from error
    if not (rows := sorted(planes)):
        return None
    times, images = (np.array(each) for each in zip(*(planes[row] for row in rows), strict=True))
    positions = np.array(plan.positions_um)
    fault = SALVAGED if len(rows) < len(positions) else None
    stack = ScannedStack(images, times, positions[rows], len(positions), False, fault)
    if stack.complete and path.name.endswith(PARTIAL):
        stack = replace(stack, fault=MISPLACED, in_place=False)
    return stack, plan, scale, head["bit_depth"], key, head.get("xy_um"), head.get("held_um")
