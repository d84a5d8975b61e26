"""What the window knows of the microscope at one moment."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, StrEnum

from useq import Position

from acqlive.calibration.scale import Scale
from acqlive_devices import MicroscopeError
from acqlive_devices.light import LightState
from acqlive_devices.readout import Readout


class Activity(Enum):
    UNLOADED = "no configuration is loaded"
    LOADING = "a configuration is being loaded"
    IDLE = "it is idle"
    LIVE = "the live view is on"
    ADJUSTING = "gain and offset are being set"
    CALIBRATING = "a calibration is being made"
    REHEARSING = "a rehearsal is in progress"
    SCANNING = "a run is in progress"
    PAUSED = "a run is in progress, and paused"
    PAUSED_LIVE = "a run is in progress, and paused with the live view on"

    @property
    def free(self) -> bool:
        return self in (Activity.IDLE, Activity.LIVE)

    @property
    def can_focus(self) -> bool:
        """Whether the user may move the focus, and take frames."""
        return self.free or self in (Activity.PAUSED, Activity.PAUSED_LIVE)

    @property
    def is_live(self) -> bool:
        return self in (Activity.LIVE, Activity.PAUSED_LIVE)


class End(StrEnum):
    SHALLOW = "shallow_um"
    DEEP = "deep_um"


@dataclass(frozen=True)
class LongMove:
    """A request that waits for the user's word, as it would move the focus far."""

    text: str
    go_ahead: Callable[[], object]


@dataclass(frozen=True)
class MicroscopeState:
    activity: Activity = Activity.UNLOADED
    readout: Readout | None = None
    properties: tuple[tuple[str, str], ...] = ()
    """Every (device, property) that could play a role."""
    position_um: float | None = None
    xy_um: tuple[float, float] | None = None
    """Of the XY stage, if there is one."""
    shutter_open: bool = False
    """Whether any light that acqlive switches is on."""
    dark_since: float = float("-inf")
    """When that last went off, by `time.monotonic`."""
    light: LightState = field(default_factory=LightState)
    """Each shutter, as it was when the microscope was last free."""
    limits_um: tuple[float, float] = (0.0, 0.0)
    """The stage positions that acqlive keeps between."""
    shallow_um: float | None = None
    deep_um: float | None = None
    positions: tuple[Position, ...] = ()
    """Of the next run. A position's z is its own shallow end; without one, it has the marked end."""
    given_pitch_um: float | None = None
    """Typed in for the present objective, zoom and binning, and dropped when one of them changes."""
    scale: Scale | None = None
    """What a run would use if no pitch were given; None if no pitch is known."""
    frame_s: float | None = None
    """The time from frame to frame, if the live view has shown it at this exposure and size."""
    long_move: LongMove | None = None
    unrehearsed: bool = False
    """Whether it is a configuration file that has never been rehearsed."""

    @property
    def pitch_um(self) -> float | None:
        return self.given_pitch_um or (self.scale.pitch_x_um if self.scale else None)

    @property
    def knows_distortion(self) -> bool:
        return bool(not self.given_pitch_um and self.scale and self.scale.pitch and self.scale.pitch.distortion)

    def ends_at(self, position: Position | None) -> tuple[float, float] | None:
        """The shallow and the deep end of the stack there; None until both ends are marked."""
        if self.shallow_um is None or self.deep_um is None:
            return None
        if position is None or position.z is None:
            return self.shallow_um, self.deep_um
        return position.z, round(position.z + self.deep_um - self.shallow_um, 6)

    def check_move(self, *positions_um: float) -> None:
        """Refuse to move before the direction is known, or to beyond the limits."""
        if not (self.readout and self.readout.focus_direction):
            raise MicroscopeError(
                "It is not known which way is deeper, so the focus does not move. Choose that under “Roles…”."
            )
        low, high = self.limits_um
        for position in positions_um:
            if not low <= position <= high:
                raise MicroscopeError(
                    f"{position:g} µm is outside the focus limits, {low:g} to {high:g} µm. Widen them if that is safe."
                )
