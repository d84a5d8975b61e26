"""Save an acquired stack, or one frame, as OME-TIFF."""

import json
from pathlib import Path

import numpy as np
import tifffile

from acqlive.files import stage_position
from acqlive.files.atomic import whole_file
from acqlive.files.formats.tiff_metadata import NAMESPACE
from acqlive.files.stack_key import StackKey
from acqlive.files.voxel_scale import VoxelScale
from acqlive_devices import ScannedStack, ScanPlan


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


def write_frame(path: Path, frame: np.ndarray, pitches_um: tuple[float, float] | None, bit_depth: int) -> None:
    """One image, with its pitches (y, x) if they are known. It replaces a file of that name."""
    metadata: dict[str, object] = {"axes": "YX", "SignificantBits": bit_depth}
    for axis, pitch in zip("YX", pitches_um or (), strict=False):
        metadata |= {f"PhysicalSize{axis}": pitch, f"PhysicalSize{axis}Unit": "µm"}
    with whole_file(path, overwrite=True) as file:
        tifffile.imwrite(file, frame, ome=True, photometric="minisblack", metadata=metadata)
