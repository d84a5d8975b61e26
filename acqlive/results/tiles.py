"""A session's stacks as tiles: where each lies on the stage, and what to say if they cannot be joined well."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from acqlive.errors import FileError
from acqlive.files.preferences import config_key
from acqlive.files.saved_session import SavedSession
from acqlive.files.stack_key import Channel
from acqlive.files.stack_result import StackResult
from acqlive.files.stage_position import Axes, StagePosition
from acqlive.remedies import CALIBRATE_STAGE, Remedy, Text
from acqlive.results.stitching import Stitched, Tile, stitch


class TileJoiner:
    """In each channel, z counts from the shallowest plane of all its stacks."""

    def __init__(self, session: SavedSession, warn: Callable[[str], object]) -> None:
        self._session = session
        self._warn = warn
        self._later_axes: dict[Channel, Axes] = {}
        self._tops_um: dict[Channel, float] = {}
        self._positions: dict[Channel, set[int]] = {}
        for result in (stack.result for stack in session.stacks if stack.result and stack.result.table_path):
            depth_um = _stage_of(result).depth_um
            self._tops_um[result.channel] = min(depth_um, self._tops_um.get(result.channel, depth_um))
            self._positions.setdefault(result.channel, set()).add(result.position)

    def join(self, stacks: Sequence[tuple[StackResult, pd.DataFrame]], diameter: float) -> Stitched:
        """Those of one time point in one channel."""
        tiles = []
        for result, table in stacks:
            assert result.quality
            stage = _stage_of(result)
            axes = stage.axes or self._axes_of(result.channel)
            size = np.array(result.quality.size_um, float)
            tiles.append(Tile.placed(result.position, table, size, stage, axes, self._tops_um[result.channel]))
        first = stacks[0][0]
        if lacking := sorted(self._positions[first.channel] - {tile.position for tile in tiles}):
            fault = f"Time point {first.time_point} does not have position {', '.join(map(str, lacking))}"
            self._warn(f"{fault}, so the joined tiles have a gap.")
        stitched = stitch(tiles, diameter)
        for one, other in stitched.unregistered[:1]:
            self._warn(
                f"Positions {one} and {other} overlap, but too few of their particles match. Either the particles "
                "moved between the two stacks, or the overlap is less than two diameters wide. These tiles are placed "
                "by the stage position alone. Do not rely on distances across their border, where a particle may also "
                "be missing or appear twice."
            )
        return stitched

    def _axes_of(self, channel: Channel) -> Axes:
        """From a calibration that was made after the run."""
        if channel not in self._later_axes:
            from acqlive.calibration import lookup, store  # it imports Micro-Manager

            devices = self._session.record.get("devices") or {}
            experiment = self._session.record.get("experiment") or {}
            optics = experiment.get("channels", {}).get(channel, experiment).get("optics", {})
            wanted = lookup.stage_optics(optics, devices.get("xy_stage", ""))
            found = lookup.stage_calibration(store.saved(self._warn), config_key(devices.get("config", "")), wanted)
            if not found:
                fault = "The tiles cannot be joined, because the directions of the stage axes in the image are unknown."
                raise FileError(Text(fault, " Measure the stage axes at that microscope, with ", CALIBRATE_STAGE, "."))
            used = f"The tiles are joined with the stage axes that were measured on {found.day}."
            self._warn(f"{used} Check that the camera was not turned between the run and that measurement.")
            self._later_axes[channel] = found.axes
        return self._later_axes[channel]


def _stage_of(result: StackResult) -> StagePosition:
    if not result.quality:
        raise FileError(
            Text(f"The record of stack {result.index} is missing.", " Create it again with ", Remedy("resume"), ".")
        )
    if not result.stage or result.stage.x_um is None:
        raise FileError(f"Stack {result.index} does not record a position of the XY stage, so it cannot be stitched.")
    return result.stage
