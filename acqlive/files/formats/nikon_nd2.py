"""Nikon's ND2."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from acqlive.errors import FileError
from acqlive.files.formats.series import Indices, Metadata, Series, index_of, vendor_library
from acqlive.files.formats.units import length_um


def describe(path: Path) -> list[Series]:
    with vendor_library("nd2", path).ND2File(path) as file:
        channels = file.metadata.channels or []
        times: dict[tuple[int, int, int], float] = {}
        calibrated = channels[0].volume.axesCalibrated if channels else (True,) * 3  # if not, the library says 1
        x, y, z = (
            length_um(size, "um") if known else None for size, known in zip(file.voxel_size(), calibrated, strict=True)
        )
        if not file.is_legacy:
            if file.attributes.sequenceCount < len(file.loop_indices):
                raise FileError(f"{path} is truncated: it lacks planes of its last stack. Export the whole ones.")
            for number, where in enumerate(file.loop_indices if "P" not in file.sizes else ()):
                moment = file.frame_metadata(number).channels[0].time.relativeTimeMs / 1000
                times |= {(where.get("T", 0), channel, where.get("Z", 0)): moment for channel in range(len(channels))}
        metadata = Metadata(
            (z if "Z" in file.sizes else None, y, x), file.attributes.bitsPerComponentSignificant, None, times
        )
        names = tuple(channel.channel.name for channel in channels)
        return [Series(tuple(zip(_axes(file.sizes), file.shape, strict=True)), str(file.dtype), metadata, "", names)]


def read(path: Path, series: int, at: Indices) -> np.ndarray:
    with vendor_library("nd2", path).ND2File(path) as file:
        return np.array(file.to_dask()[index_of(_axes(file.sizes), at)].compute(scheduler="synchronous"))


def _axes(sizes: Mapping[str, int]) -> str:
    return "".join(sizes).replace("P", "R")
