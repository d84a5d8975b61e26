"""`acqlive info`: what a file holds, as acqlive reads it."""

from pathlib import Path
from typing import Any

import numpy as np

from acqlive.files.parts import Part, list_parts
from acqlive.files.stack_reader import StackFile
from acqlive.remedies import Text, for_the_terminal


def file_info(path: str | Path, axes: str | None = None) -> dict[str, Any]:
    """`series` lists them all, and the other keys describe the first. What the file does not state is None."""
    series = [_describe(index, part) for index, part in enumerate(list_parts(path, axes))]
    return {"path": str(path)} | {key: value for key, value in series[0].items() if key != "index"} | {"series": series}


def _describe(index: int, part: Part) -> dict[str, Any]:
    metadata = part.whole.metadata
    planes, *_ = part.shape_zyx
    return {
        "index": index,
        "name": part.label,
        "axes": "".join(part.sizes).replace(part.z_axis, "Z"),
        "shape": list(part.sizes.values()),
        "shape_zyx": list(part.shape_zyx),
        "voxel_um": [metadata.voxel_um[0] if planes > 1 else None, *metadata.voxel_um[1:]],
        "frames": part.sizes.get("T", 1),
        "interval_s": metadata.interval_s,
        "times_s": _times_of_stacks(part),
        "channels": len(part.channels),
        "channel_names": part.channels,
        "dtype": part.whole.dtype,
        "bit_depth": metadata.bit_depth,
        "complete": metadata.notes.get("complete") != "false",
        "how_read": part.whole.how_read or None,
        "left_out": list(part.whole.left_out),
        "problem": for_the_terminal(Text("This series ", part.problem)) if part.problem else None,
    }


def _times_of_stacks(part: Part) -> list[float] | None:
    """When each began, if the file says."""
    file = StackFile(part, 0, 0)
    times = [float(np.min(file.times_s(time_point))) for time_point in range(file.time_points)]
    return None if np.isnan(times).any() else times


def in_words(info: dict[str, Any]) -> list[str]:
    lines = [info["path"]]
    for series in info["series"]:
        voxel = " x ".join(f"{size:.6g}" if size else "?" for size in series["voxel_um"])
        channels = ", ".join(
            f"{index} ({name})" if name else str(index) for index, name in enumerate(series["channel_names"])
        )
        rows = {
            "Voxels": f"{' x '.join(map(str, series['shape_zyx']))} (z, y, x), of {voxel} µm",
            "Pixels": series["dtype"] + (f", {series['bit_depth']} bits used" if series["bit_depth"] else ""),
            "Times": str(series["frames"])
            + (f", {series['interval_s']:g} s apart" if series["interval_s"] and series["frames"] > 1 else ""),
            "Channels": channels,
        }
        lines += [f"Series {series['index']}: {series['name']}", *(f"  {name:9}{text}" for name, text in rows.items())]
        if series["how_read"] and series["how_read"] not in (series["problem"] or ""):
            lines.append(f"  {series['how_read']}")
        if series["left_out"]:
            lines.append(f"  Files that belong to no series, and are ignored: {', '.join(series['left_out'])}")
        if series["problem"]:
            lines.append(f"  {series['problem']}")
        elif None in series["voxel_um"]:
            lines.append("  To locate particles in this series, give the voxel size with --voxel Z Y X.")
        if not series["complete"]:
            lines.append("  The scan of this series ended early.")
    return lines
