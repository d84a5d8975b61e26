"""Read and turn the knobs that play the roles."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from pymmcore_plus import CMMCorePlus, DeviceType, PropertyType

from acqlive_devices import presets
from acqlive_devices.deadline import within
from acqlive_devices.errors import MicroscopeError
from acqlive_devices.light import Light
from acqlive_devices.role_guessing import properties, role_candidates
from acqlive_devices.roles import Knob, Reading, Role


class Knobs:
    """Laser power, gain and the rest, by role. A value outside a knob's limits is refused.

    Each camera has its own knobs, with their own limits. The roles are those of the camera in use.
    """

    def __init__(self, core: CMMCorePlus, light: Light, candidates: Mapping[Role, Sequence[Knob]]) -> None:
        self._core = core
        self._light = light
        self._chosen: dict[Role, Knob | None] = dict(_certain(candidates))
        self._cameras = {
            str(camera): {
                role: knob for role, knob in _certain(role_candidates(core, camera)).items() if knob.device == camera
            }
            for camera in core.getLoadedDevicesOfType(DeviceType.Camera)
        }
        self._standing_for = {camera: presets.naming_properties(core, camera) for camera in self._cameras}
        self.doubtful = {role: tuple(knobs) for role, knobs in candidates.items() if len(knobs) > 1}
        """The roles that several properties could play. They stay empty until one is assigned."""

    @property
    def roles(self) -> dict[Role, Knob]:
        """The property that plays each role now."""
        camera = self._core.getCameraDevice()
        members = {presets.last_known(self._core, camera, name) for name in self._standing_for.get(camera, ())}
        idle = self._cameras.keys() - {camera, *members}
        chosen = {role: knob for role, knob in self._chosen.items() if not (knob and knob.device in idle)}
        roles = self._cameras.get(camera, {}) | chosen
        return {role: knob for role in Role if (knob := roles.get(role)) and role not in self.doubtful}

    def __contains__(self, role: object) -> bool:
        return role in self.roles

    def assign(self, role: Role | str, knob: Knob | None) -> None:
        """Give a role to a device property, or to none."""
        if knob and (knob.device, knob.name) not in set(properties(self._core)):
            raise MicroscopeError(
                f"This configuration has no property {knob} that could be the {Role(role).words}. Choose another "
                "property."
            )
        self._chosen[Role(role)] = knob
        if knob and knob.device in self._cameras:
            self._cameras[knob.device][Role(role)] = knob
        self.doubtful.pop(Role(role), None)

    def doubt(self, role: Role | str) -> str:
        """Why a role is empty, in words."""
        words = Role(role).words
        if candidates := self.doubtful.get(Role(role)):
            return f"The {words} could be any of {', '.join(map(str, candidates))}."
        return f"No device property is known to be the {words}."

    def read(self, role: Role | str) -> Reading:
        knob = self._knob(role)
        return within(self._core, f"the device of the {Role(role).words}", lambda: self._read(knob))

    def _read(self, knob: Knob) -> Reading:
        core = self._core
        where = knob.device, knob.name
        text = str(self._light.read(*where))
        choices = tuple(map(str, core.getAllowedPropertyValues(*where)))
        if not all(map(_is_number, (text, *choices))):
            return Reading(text, knob.unit, choices=choices)
        lowest = -math.inf if knob.lowest is None else knob.lowest
        highest = math.inf if knob.highest is None else knob.highest
        if core.hasPropertyLimits(*where):
            lowest = max(lowest, core.getPropertyLowerLimit(*where))
            highest = min(highest, core.getPropertyUpperLimit(*where))
        if choices:
            choices = tuple(each for each in sorted(choices, key=float) if lowest <= float(each) <= highest) or (text,)
            lowest = float(choices[0])
            highest = float(choices[-1])
        integer = core.getPropertyType(*where) == PropertyType.Integer
        return Reading(float(text), knob.unit, lowest, highest, choices, integer)

    def check(self, role: Role | str, value: float) -> Reading:
        """Refuse a number that the knob cannot take."""
        reading = self.read(role)
        words = Role(role).words
        if isinstance(reading.value, str):
            raise MicroscopeError(
                f"The {words} ({self._knob(role)}) is not a number. Choose a device property that is a number for this "
                "role."
            )
        if not reading.lowest <= value <= reading.highest:
            raise MicroscopeError(
                f"The {words} must be between {reading.lowest:g} and {reading.amount(reading.highest)}, not {value:g}."
            )
        return reading

    def set(self, role: Role | str, value: float | str) -> None:
        """A number goes to the nearest value that the knob can take."""
        if _is_number(value) and not isinstance(self.read(role).value, str):
            reading = self.check(role, float(value))
            value = reading.nearest(float(value))
            value = next((each for each in reading.choices if float(each) == value), value)
        self._write(role, value)

    @contextmanager
    def restored(self, role: Role | str) -> Iterator[None]:
        """Put the knob back afterwards."""
        before = self.read(role).value
        try:
            yield
        finally:
            self._write(role, before)

    def _write(self, role: Role | str, value: float | str) -> None:
        knob = self._knob(role)
        plain = int(value) if isinstance(value, float) and value.is_integer() else value
        try:
            within(self._core, "the device", lambda: self._light.write(presets.Setting(knob.device, knob.name, plain)))
        except Exception as error:
            raise MicroscopeError(f"Cannot set the {Role(role).words} ({knob}) to {value}: {error}") from error

    def _knob(self, role: Role | str) -> Knob:
        if role not in self.roles:
            raise MicroscopeError(
                f"{self.doubt(role)} Choose the device property under Roles in the window (in Python, with "
                "microscope.knobs.assign)."
            )
        return self.roles[Role(role)]


def _certain(candidates: Mapping[Role, Sequence[Knob]]) -> dict[Role, Knob]:
    return {role: knobs[0] for role, knobs in candidates.items() if len(knobs) == 1}


def _is_number(value: float | str) -> bool:
    try:
        return math.isfinite(float(value))
    except ValueError:
        return False
