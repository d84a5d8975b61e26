"""Load a configuration together with what the user has said of it before."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from pymmcore_plus import DeviceType

from acqlive.calibration.lookup import scale_for
from acqlive.errors import FileError
from acqlive.files.preferences import Preferences, Profile, StageProfile, config_key, read_preferences, remember
from acqlive_devices import Knob, MicroscopeError, Role, StageSetup
from acqlive_devices.errors import ShutterError
from acqlive_devices.light_setup import LightSetup
from acqlive_devices.microscope import Config, Microscope


def open_microscope(config: Config, warn: Callable[[str], object] = warnings.warn) -> Microscope:
    """Load a configuration, with the roles, limits, shutters and stage's set-up that were kept for it.

    The window and a rehearsal keep them. A calibration of its present optics is handed to its core.

    Parameters
    ----------
    config : str, path or Simulation
        The path of a Micro-Manager `.cfg`, "demo", "sim" or "sim:SAMPLE".
    warn : callable, default warnings.warn
        It gets the text of each warning.

    Returns
    -------
    Microscope
        Use it in a `with` block, which puts the light out at the end.

    Raises
    ------
    MicroscopeError
        If the configuration does not load.

    Examples
    --------
    >>> with acqlive.open_microscope("sim") as microscope:
    ...     microscope.knobs.set("laser", 10)
    """
    microscope = Microscope(config)
    microscope.warn = warn
    try:
        _recall(microscope, warn)
    except BaseException:
        microscope.close()
        raise
    return microscope


def _recall(microscope: Microscope, warn: Callable[[str], object]) -> None:
    try:
        profile = read_preferences().profiles.get(config_key(microscope.name), Profile())
    except FileError as error:
        profile = Profile()
        warn(f"{error} For now, acqlive guesses the roles, and does not use the limits that you saved for them.")
    try:
        microscope.set_up_light(profile.shutters, profile.dark_preset)
    except ShutterError:
        raise
    except MicroscopeError as error:
        warn(
            "THE LASER MAY BE ON: your saved settings for the shutters and the dark preset are no longer valid. "
            f"{error} Set them again under Roles in the window."
        )
    for knobs in profile.cameras.values():
        for role, own in knobs.items():
            with suppress(MicroscopeError):
                microscope.knobs.assign(role, own)
    for role, knob in profile.roles.items():
        try:
            microscope.knobs.assign(role, knob)
        except MicroscopeError as error:
            microscope.knobs.assign(role, None)  # the guess may be the very one that the user turned down
            warn(str(error))
    microscope.stated_bit_depth = profile.bit_depth
    microscope.stated_focus_direction = profile.focus_direction
    for label, stage in profile.stages.items():
        known = microscope.stage_setups.get(label, StageSetup())
        microscope.stage_setups[label] = replace(known, **stage.model_dump(exclude_none=True))
    with suppress(MicroscopeError):  # whoever needs the devices or the pitch will say what is lacking
        microscope.check_devices()
        scale_for(microscope)


def is_unrehearsed(microscope: Microscope) -> bool:
    """Whether it is a configuration file that has had no rehearsal."""
    key = config_key(microscope.name)
    with suppress(FileError):
        return key not in ("sim", "demo") and not read_preferences().profiles.get(key, Profile()).rehearsed
    return False


def remember_profile(microscope: Microscope, **changes: Any) -> None:
    """Store fields of this configuration's `Profile`."""
    remember(lambda preferences: _change(preferences, microscope, lambda _: changes))


def remember_roles(microscope: Microscope, roles: Mapping[Role, Knob | None]) -> None:
    """Assign these roles, now and whenever this configuration is loaded."""
    for role, knob in roles.items():
        microscope.knobs.assign(role, knob)
    cameras = microscope.core.getLoadedDevicesOfType(DeviceType.Camera)

    def changes(old: Profile) -> dict[str, Any]:
        own = dict(old.cameras)
        for role, knob in [*old.roles.items(), *roles.items()] if cameras[1:] else ():
            if knob and knob.device in cameras:
                own[knob.device] = own.get(knob.device, {}) | {role: knob}
        return {"roles": old.roles | dict(roles), "cameras": own}

    remember(lambda preferences: _change(preferences, microscope, changes))


def remember_light(microscope: Microscope, setup: LightSetup) -> None:
    """Switch the light so, now and whenever this configuration is loaded."""
    microscope.set_up_light(setup.shutters, setup.dark_preset)
    remember_profile(microscope, shutters=dict(setup.shutters), dark_preset=setup.dark_preset)


def remember_stage(microscope: Microscope, asked: bool = True, **changes: Any) -> None:
    """Change fields of the present stage's `StageSetup`, now and whenever this configuration is loaded."""
    microscope.set_up_stage(**changes)
    label = microscope.core.getFocusDevice()

    def stages(old: Profile) -> dict[str, Any]:
        stage = StageProfile(**old.stages.get(label, StageProfile()).model_dump() | changes)
        return {"stages": old.stages | {label: stage}}

    remember(lambda preferences: _change(preferences, microscope, stages), asked)


def _change(preferences: Preferences, microscope: Microscope, changes: Callable[[Profile], dict[str, Any]]) -> None:
    key = config_key(microscope.name)
    old = preferences.profiles.get(key, Profile())
    preferences.profiles[key] = old.model_copy(update=changes(old))
