"""The microscope's settings at one moment, as plain values that any thread may read."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from acqlive_devices import focus_lock, system_presets
from acqlive_devices.light_setup import LightSetup
from acqlive_devices.microscope import Microscope
from acqlive_devices.roles import Knob, Reading, Role
from acqlive_devices.stage import StageSetup, can_sequence

Roi = tuple[int, int, int, int]
"""x, y, width and height, in pixels."""


@dataclass(frozen=True)
class Presets:
    names: tuple[str, ...]
    current: str
    """Empty if the devices match none of them."""


@dataclass(frozen=True)
class Readout:
    name: str
    roles: Mapping[Role, Knob]
    doubtful_roles: Mapping[Role, tuple[Knob, ...]]
    readings: Mapping[Role, Reading]
    exposure_ms: float
    bit_depth: int
    stated_bit_depth: int | None
    presets: Mapping[str, Presets]
    """By group."""
    roi: Roi
    frame_bytes: int
    pitch_um: float | None
    """As configured, whatever has been calibrated."""
    optics: Mapping[str, str]
    focus_stage: str
    focus_direction: int
    stage_setup: StageSetup
    can_sequence: bool
    can_switch_light: bool
    light_setup: LightSetup
    xy_stage: str
    focus_refusal: str | None
    """Why no stack can be scanned with this focus stage."""

    @classmethod
    def of(cls, microscope: Microscope) -> "Readout":
        core = microscope.core
        knobs = microscope.knobs
        groups = [group for group in core.getAvailableConfigGroups() if group != system_presets.GROUP]
        x, y, width, height = core.getROI()
        return cls(
            name=microscope.name,
            roles=dict(knobs.roles),
            doubtful_roles=dict(knobs.doubtful),
            readings={role: knobs.read(role) for role in knobs.roles},
            exposure_ms=core.getExposure(),
            bit_depth=microscope.bit_depth,
            stated_bit_depth=microscope.stated_bit_depth,
            presets={
                group: Presets(tuple(core.getAvailableConfigs(group)), microscope.light.present_preset(group))
                for group in groups
            },
            roi=(x, y, width, height),
            frame_bytes=core.getImageBufferSize(),
            pitch_um=microscope.nominal_pitch_um,
            optics=microscope.optics,
            focus_stage=core.getFocusDevice(),
            focus_direction=microscope.focus_direction,
            stage_setup=microscope.stage_setup,
            can_sequence=can_sequence(core),
            can_switch_light=microscope.light.can_switch,
            light_setup=microscope.light.setup,
            xy_stage=core.getXYStageDevice(),
            focus_refusal=focus_lock.why_not_a_focus_stage(core),
        )

    @property
    def numerical_aperture(self) -> float | None:
        """If the objective's label gives it, as in "NA 1.35", "1.4NA" or "63x/1.40"."""
        stated = re.search(
            r"(?:\bNA\s*=?\s*|x\s*/\s*)([01]\.\d+)|([01]\.\d+)\s*NA\b", self.optics.get("objective", ""), re.IGNORECASE
        )
        return float(stated[1] or stated[2]) or None if stated else None
