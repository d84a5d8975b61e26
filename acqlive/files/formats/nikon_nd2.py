"""Nikon's ND2."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from acqlive.files.formats.plane_records import Record, with_records
from acqlive.files.formats.series import Array, Indices, Metadata, Series, by_planes, truncated, vendor_library
from acqlive.files.formats.units import length_um


def parse(path: Path) -> list[Array]:
    with vendor_library("nd2", path).ND2File(path) as file:
        channels = file.metadata.channels or []
        calibrated = channels[0].volume.axesCalibrated if channels else (True,) * 3  # if not, the library says 1
        x, y, z = (
            length_um(size, "um") if known else None for size, known in zip(file.voxel_size(), calibrated, strict=True)
        )
        frames = () if file.is_legacy else file.loop_indices
        if file.attributes.sequenceCount < len(frames):
            raise truncated(path, "planes of its last stack are missing", "Export only the complete stacks.")
        records: list[Record] = [
            ({**at, "R": at.get("P", 0)}, file.frame_metadata(number).channels[0].time.relativeTimeMs / 1000, None)
            for number, at in enumerate(frames)
        ]
        metadata = Metadata((z if "Z" in file.sizes else None, y, x), file.attributes.bitsPerComponentSignificant)
        sizes = tuple(zip("".join(file.sizes).replace("P", "R"), file.shape, strict=True))
        series = Series(sizes, str(file.dtype), metadata, "", tuple(channel.channel.name for channel in channels))
    inner = {axis: size for axis, size in sizes if axis in "CYXS"}

    def frame(where: Mapping[str, int]) -> np.ndarray:
        number = np.ravel_multi_index(tuple(where.values()), series.shape[: len(where)]) if where else 0
        return file.read_frame(number).reshape(*inner.values())

    def read(at: Indices) -> np.ndarray:
        with file:  # opens it again
            return by_planes(series, at, "".join(inner), frame)

    return [Array(with_records(series, records), read)]
