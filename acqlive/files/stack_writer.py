"""Save an acquired stack, or one frame, as OME-TIFF."""

import json
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import tifffile

from acqlive.files import stage_position
from acqlive.files.atomic import whole_file
from acqlive.files.formats.tiff_metadata import NAMESPACE
from acqlive.files.stack_key import StackKey
from acqlive.files.voxel_scale import VoxelScale
from acqlive_devices import ScannedStack, ScanPlan

if TYPE_CHECKING:
    from acqlive_devices.readout import Readout


@dataclass(frozen=True)
class FrameSettings:
    """When, where and how one frame was taken, as far as that is known."""

    readout: "Readout | None" = None
    focus_um: float | None = None
    xy_um: tuple[float, float] | None = None
    time: datetime = field(default_factory=lambda: datetime.now().astimezone())


def write_stack(
    path: Path,
    stack: ScannedStack,
    plan: ScanPlan,
    scale: VoxelScale,
    bit_depth: int,
    key: StackKey = StackKey(),
    xy_um: tuple[float, float] | None = None,
    held_um: tuple[float, ...] | None = None,
) -> None:
    """Only the planes that were taken are written, each with its time and stage position."""
    notes = {
        "scan_order": str(plan.order),
        "hardware_sequenced": str(stack.sequenced).lower(),
        "complete": str(stack.complete).lower(),
        "planes_planned": str(stack.planned),
        "position": str(key.position),
        "time_point": str(key.time_point),
        **stage_position.as_note(plan, xy_um, scale.stage_axes, held_um),
    }
    if scale.axial_factor != 1:
        notes["axial_factor"] = repr(scale.axial_factor)
    if scale.distortion:
        notes["distortion"] = json.dumps(scale.distortion.record(), separators=(",", ":"))
    if stack.paused_s:
        notes["paused_s"] = f"{stack.paused_s:.3f}"
    planes = {"DeltaT": stack.times_s.round(6).tolist(), "DeltaTUnit": ["s"] * len(stack.planes)}
    if stack.in_place:
        planes |= {"PositionZ": stack.positions_um.tolist(), "PositionZUnit": ["µm"] * len(stack.planes)}
    for axis, position_um in zip("XY", xy_um or (), strict=False):
        planes |= {
            f"Position{axis}": [position_um] * len(stack.planes),
            f"Position{axis}Unit": ["µm"] * len(stack.planes),
        }
    metadata = {
        "axes": "ZYX",
        "SignificantBits": bit_depth,
        **{f"PhysicalSize{axis}": float(size) for axis, size in zip("ZYX", scale.voxel_um(plan.step_um), strict=True)},
        **{f"PhysicalSize{axis}Unit": "µm" for axis in "ZYX"},
        "Plane": planes,
        **({} if key.channel is None else {"Channel": {"Name": str(key.channel)}}),
        "MapAnnotation": {"Namespace": NAMESPACE, **notes, **({"fault": stack.fault} if stack.fault else {})},
    }
    with whole_file(path) as file:
        tifffile.imwrite(file, stack.planes, ome=True, photometric="minisblack", metadata=metadata)


def write_frame(
    path: Path, frame: np.ndarray, pitches_um: tuple[float, float] | None, bit_depth: int, settings: FrameSettings
) -> None:
    """One image, with its pitches (y, x) if they are known. It replaces a file of that name."""
    time = settings.time.isoformat(timespec="milliseconds")
    notes = {"time": time}
    plane: dict[str, Any] = {}
    for axis, position_um in zip("ZXY", (settings.focus_um, *(settings.xy_um or ())), strict=False):
        if position_um is not None:
            plane |= {f"Position{axis}": position_um, f"Position{axis}Unit": "µm"}
    if readout := settings.readout:
        plane |= {"ExposureTime": readout.exposure_ms, "ExposureTimeUnit": "ms"}
        notes |= {"configuration": readout.name, "exposure": f"{readout.exposure_ms:g} ms"}
        notes |= {str(role): reading.amount(reading.value) for role, reading in readout.readings.items()}
        notes |= {f"preset {group}": each.current for group, each in readout.presets.items() if each.current}
    metadata: dict[str, object] = {"axes": "YX", "SignificantBits": bit_depth, "AcquisitionDate": time}
    metadata |= {"MapAnnotation": {"Namespace": NAMESPACE, **notes}, **({"Plane": [plane]} if plane else {})}
    for axis, pitch in zip("YX", pitches_um or (), strict=False):
        metadata |= {f"PhysicalSize{axis}": pitch, f"PhysicalSize{axis}Unit": "µm"}
    with whole_file(path, overwrite=True) as file:
        tifffile.imwrite(file, frame, ome=True, photometric="minisblack", metadata=metadata)
