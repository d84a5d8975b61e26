"""Load a configuration together with what the user has said of it before."""

import warnings
from collections.abc import Callable
from contextlib import suppress

from acqlive.calibration.lookup import scale_for
from acqlive.errors import FileError
from acqlive.files.preferences import Profile, config_key, read_preferences
from acqlive_devices import MicroscopeError
from acqlive_devices.microscope import Config, Microscope


def open_microscope(config: Config, warn: Callable[[str], object] = warnings.warn) -> Microscope:
    """Load a configuration, with the roles, limits, bit depth and focus direction that were chosen for it in the
    window.

    A calibration of its present optics is handed to its core.

    Parameters
    ----------
    config : str, path or Simulation
        The path of a Micro-Manager `.cfg`, "demo", "sim" or "sim:SAMPLE".
    warn : callable, default warnings.warn
        It gets the text of each warning.

    Returns
    -------
    Microscope
        Use it in a `with` block, which closes the shutter at the end.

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
    try:
        profile = read_preferences().profiles.get(config_key(microscope.name), Profile())
    except FileError as error:
        profile = Profile()
        warn(f"{error} The roles are guessed for now, without your limits.")
    for role, knob in profile.roles.items():
        try:
            microscope.knobs.assign(role, knob)
        except MicroscopeError as error:
            microscope.knobs.assign(role, None)  # the guess may be the very one that the user turned down
            warn(str(error))
    microscope.stated_bit_depth = profile.bit_depth
    microscope.stated_focus_direction = profile.focus_direction
    with suppress(MicroscopeError):  # whoever needs the devices or the pitch will say what is lacking
        microscope.check_devices()
        scale_for(microscope)
    return microscope
