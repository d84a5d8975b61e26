"""What is read of a core that belongs to another program. Nothing is set."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from pymmcore_plus import CMMCorePlus

from acqlive.calibration.records import Setting
from acqlive.files.preferences import Profile, StageProfile, config_key
from acqlive_devices import presets
from acqlive_devices.configuration import demo_folder
from acqlive_devices.optics import bit_depth_of, optics_of
from acqlive_devices.pixel_size import pixel_size_um
from acqlive_devices.role_guessing import role_candidates


@dataclass(frozen=True)
class CoreState:
    setting: Setting
    """By which a calibration is found."""
    camera: str
    focus_stage: str
    xy_stage: str
    pixel_size_um: float
    """As the frames' metadata will have it."""
    bit_depth: int
    direction: int
    """+1 if a larger position of the focus stage is deeper, -1 if it is shallower, 0 if nobody has said."""

    @classmethod
    def of(cls, core: CMMCorePlus, profiles: Mapping[str, Profile], objective: str | None) -> "CoreState":
        """`profiles` have what the user has said of each configuration in acqlive's own window."""
        file = core.systemConfigurationFile()
        config = "" if not file else "demo" if Path(file).resolve().parent == demo_folder() else config_key(file)
        profile = profiles.get(config, Profile())
        guessed = {role: knobs[0] for role, knobs in role_candidates(core).items() if len(knobs) == 1}
        roles = {
            role: knob
            for role, knob in (guessed | profile.roles).items()
            if knob and knob.device in core.getLoadedDevices()
        }
        x, y, width, height = core.getROI()
        optics = optics_of(core, roles, objective, presets.last_known)
        nominal_um = pixel_size_um(core, calibrated=False)
        focus = core.getFocusDevice()
        direction = profile.stages.get(focus, StageProfile()).direction or profile.focus_direction
        with suppress(RuntimeError):  # there may be no focus stage
            direction = direction or int(core.getFocusDirection(focus))  # type: ignore[assignment]
        return cls(
            Setting(config=config, optics=optics, nominal_pitch_um=nominal_um, roi=(x, y, width, height)),
            core.getPhysicalCameraDevice(),
            focus,
            core.getXYStageDevice(),
            core.getPixelSizeUm(True),
            bit_depth_of(core, profile.bit_depth),
            direction,
        )
