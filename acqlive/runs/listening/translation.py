"""From what the host's runner has emitted to the recorder's messages. It is done away from the runner's thread."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from useq import MDAEvent, MDASequence

from acqlive.calibration.lookup import scale_of
from acqlive.calibration.scale import Scale
from acqlive.files.voxel_scale import VoxelScale
from acqlive.remedies import Text
from acqlive.runs.listening.messages import XY, Frame, RunStarted
from acqlive.runs.listening.tap import Started, Taken
from acqlive.runs.plans.plan_files import sequence_to_json
from acqlive_devices import MicroscopeError

DIRECTIONS = {"larger": 1, "smaller": -1, None: 0}
UNKNOWN_DIRECTION = (
    "The focus stage does not report which direction is deeper, so acqlive assumes that a larger position is deeper. "
    "If that is wrong, z in the results is mirrored. In that case, call acqlive.listen with deeper='smaller'."
)


class Translator:
    """`origin` is the start of the session, by `time.perf_counter`."""

    def __init__(
        self, origin: float, deeper: str | None, scale_choices: Mapping[str, Any], tell: Callable[[str], object]
    ) -> None:
        self._origin = origin
        self._direction = DIRECTIONS[deeper]
        self._scale_choices = scale_choices
        self._tell = tell
        self._z_plan: tuple[object, tuple[float, ...]] = (None, ())

    def run_started(self, started: Started) -> RunStarted:
        state = started.state
        scale: Scale | None = None
        try:
            scale = scale_of(state.setting, state.xy_stage, **self._scale_choices)
        except MicroscopeError as error:
            self._tell(Text("The stacks of this run are not saved. ", error))
        for warning in scale.warnings if scale else ():
            self._tell(warning)
        if not (direction := self._direction or state.direction):
            self._tell(UNKNOWN_DIRECTION)
        devices = {"config": state.setting.config, "camera": state.camera, "focus": state.focus_stage}
        devices |= {"xy_stage": state.xy_stage, "roi": list(state.setting.roi), "bit_depth": state.bit_depth}  # type: ignore[dict-item]
        record = {
            "devices": devices,
            "experiment": {"listened": True, "optics": state.setting.optics},
            "calibration": scale and scale.record(),
        }
        plan = None
        if isinstance(started.sequence, MDASequence) and started.sequence.z_plan:
            with suppress(Exception):  # it is only a copy of what the host has
                plan = sequence_to_json(started.sequence)
        plain = scale and VoxelScale(
            scale.pitch_y_um, scale.pitch_x_um, scale.axial_factor, scale.distortion, stage_axes=scale.stage_axes
        )
        position = started.summary.get("position") or {}
        xy_um = _pair(position.get("x"), position.get("y"))
        return RunStarted(
            plain, state.camera, state.pixel_size_um, state.bit_depth, direction or 1, xy_um, record, plan
        )

    def frame(self, taken: Taken) -> Frame:
        event = taken.event
        metadata = taken.metadata
        index = {str(axis): int(number) for axis, number in event.index.items()}
        camera = str(metadata.get("camera_device") or "")
        channel = event.channel.config if event.channel else None
        if "cam" in index:
            channel = f"{channel}-{camera}" if channel else camera
        # The runner's times are those after the exposure. In a hardware sequence they need the camera's own.
        by_runner_s = metadata.get("runner_time_ms", math.nan) / 1000
        is_timed = by_runner_s >= 0 and (not taken.burst or "ElapsedTime-ms" in metadata.get("camera_metadata", ()))
        ended = taken.run_started + by_runner_s if is_timed else taken.arrived
        time_s = ended - self._origin - metadata.get("exposure_ms", 0) / 2000
        where = event.z_pos, _pair(event.x_pos, event.y_pos), self._planes_um(event, index)
        return Frame(
            taken.pixels, index, channel, *where, time_s, camera, metadata.get("pixel_size_um") or 0, taken.burst
        )

    def _planes_um(self, event: MDAEvent, index: dict[str, int]) -> tuple[float, ...] | None:
        """Empty if the event is no part of a stack."""
        if (sequence := event.sequence) is None:
            return None
        own = sequence.stage_positions[index["p"]].sequence if "p" in index and sequence.stage_positions else None
        z_plan = (own.z_plan if own is not None else None) or sequence.z_plan
        channels = (own.channels if own is not None else ()) or sequence.channels
        if not z_plan or "z" not in index or ("c" in index and channels and not channels[index["c"]].do_stack):
            return ()
        if self._z_plan[0] is not z_plan:
            self._z_plan = z_plan, tuple(map(float, z_plan))  # its `positions()` ignores `go_up`
        return self._z_plan[1]


def _pair(x: float | None, y: float | None) -> XY | None:
    return None if x is None or y is None else (float(x) + 0.0, float(y) + 0.0)
