"""Set the detector's gain and offset so that a frame fills its range."""

from collections.abc import Callable
from dataclasses import dataclass
from threading import Event

import numpy as np

from acqlive_analysis.exposure.histogram import TOLERATED, Histogram
from acqlive_analysis.exposure.level_search import Limits, Trial, next_setting
from acqlive_analysis.exposure.snr import shows_light, shows_structure
from acqlive_analysis.quality.plain import percent
from acqlive_devices import MicroscopeError, Reading, Role
from acqlive_devices.live import snap
from acqlive_devices.microscope import Microscope

MOST_FRAMES = 10
HIDING = 0.1  # of the pixels at the floor


@dataclass(frozen=True)
class GainAndOffset:
    """Where `acqlive.set_gain_and_offset` has left the two knobs.

    Attributes
    ----------
    gain : float
        In the unit of its knob.
    offset : float or None
        Likewise; None if no property has that role.
    histogram : Histogram
        Of a frame at that setting.
    frames : int
        How many were taken.
    reached : bool
        At least 80 % of the range is used, and under 0.05 % of the pixels are clipped at either end.
    message : str
        The outcome in words, with what is lacking if the aim was not reached.
    """

    gain: float
    offset: float | None
    histogram: Histogram
    frames: int
    reached: bool
    message: str


def set_gain_and_offset(
    microscope: Microscope,
    at: float | None = None,
    *,
    cancel: Event | None = None,
    on_frame: Callable[[np.ndarray], object] | None = None,
) -> GainAndOffset:
    """Set the detector's gain and offset so that a frame fills its range.

    It takes at most ten frames, and opens the shutter for those alone. The gain rises only after a frame that shows
    more than a dark one does. No other knob is touched. If the aim cannot be reached, the best setting is kept. After
    an error, a cancel or a frame without a sample, the first one is put back.

    Parameters
    ----------
    microscope : Microscope
        Its gain has to have limits: the device's, or those of its `Knob`.
    at : float, optional
        The focus position in µm, which should be the shallowest plane's; by default where the focus is.
    cancel : threading.Event, optional
        Once it is set, no further frame is taken.
    on_frame : callable, optional
        It is called with each frame.

    Returns
    -------
    GainAndOffset
        The setting, and whether it has reached the aim.

    Examples
    --------
    >>> with acqlive.open_microscope("sim") as microscope:
    ...     print(acqlive.set_gain_and_offset(microscope, at=2).message)
    """
    knobs = microscope.knobs
    gain, offset = check_knobs(microscope)
    start = float(gain.value), float(offset.value)
    offsets = _offset_limits(offset, 2**microscope.bit_depth)

    def turn(setting: tuple[float, float]) -> None:
        knobs.set(Role.GAIN, gain.nearest(setting[0]))
        if Role.OFFSET in knobs:
            knobs.set(Role.OFFSET, offset.nearest(setting[1]))

    if at is not None and microscope.announce_move(at, cancel=cancel):
        microscope.move_focus(at)
    trials: list[Trial] = []
    setting = start
    kept = None
    seen = False
    try:
        while len(trials) < MOST_FRAMES and setting not in [(trial.gain, trial.offset) for trial in trials]:
            if trials:
                turn(setting)
            lit = True
            frame = snap(microscope)
            trials.append(Trial(*setting, Histogram.of(frame, microscope.bit_depth)))
            seen = seen or shows_structure(frame)
            if on_frame:
                on_frame(frame)
            if trials[-1].safely_good or (cancel and cancel.is_set()):
                break
            wanted = next_setting(trials, (gain.lowest, gain.highest), offsets)
            setting = gain.nearest(_rounded(wanted[0], gain)), offset.nearest(_rounded(wanted[1], offset))
            if setting[0] > max(trial.gain for trial in trials) and not (lit := _is_lit(microscope, frame)):
                if trials[-1].histogram.at_floor < HIDING:
                    break
                setting = trials[-1].gain, setting[1]  # the light may lie below the floor
        if not (refusal := _refusal(trials, seen and lit, cancel)):
            kept = max(trials, key=_merit)
    finally:
        if len(trials) > 1 or setting != start:
            turn((kept.gain, kept.offset) if kept else start)
    left = kept or trials[0]
    message = (
        f"{refusal} The gain and the offset were not changed." if refusal else _verdict(left, gain, offset, offsets)
    )
    reached = kept is not None and kept.good
    return GainAndOffset(
        left.gain, left.offset if Role.OFFSET in knobs else None, left.histogram, len(trials), reached, message
    )


def _is_lit(microscope: Microscope, frame: np.ndarray) -> bool:
    """Without a signal, the search would run the detector up to its limit, where the returning light can harm it."""
    if not microscope.light.can_switch:
        return shows_structure(frame)
    return shows_light(frame, snap(microscope, dark=True))


def check_knobs(microscope: Microscope) -> tuple[Reading, Reading]:
    """The gain and the offset, if they can be set automatically. A missing offset is one that cannot move."""
    knobs = microscope.knobs
    gain = knobs.read(Role.GAIN)
    offset = knobs.read(Role.OFFSET) if Role.OFFSET in knobs else Reading(0.0, lowest=0, highest=0)
    if not gain.bounded:
        raise MicroscopeError(
            f"The gain ({knobs.roles[Role.GAIN]}) states no limits, and a gain that is too high can damage a detector. "
            "Give its lowest and highest value under Roles in the window (in Python, in its Knob)."
        )
    if isinstance(offset.value, str):
        raise MicroscopeError(
            f"The offset ({knobs.roles[Role.OFFSET]}) is not a number. Choose another device property for the offset, "
            "or none, under Roles in the window."
        )
    return gain, offset


def _offset_limits(offset: Reading, levels: int) -> Limits:
    """An offset without limits is taken to be in grey levels."""
    if np.isfinite([offset.lowest, offset.highest]).all():
        return offset.lowest, offset.highest
    return offset.nearest(float(offset.value) - levels / 4), offset.nearest(float(offset.value) + levels / 4)


def _rounded(value: float, knob: Reading) -> float:
    """To a number that is easy to note down, and finer than matters."""
    return round(value, 3 - int(np.log10(knob.highest - knob.lowest))) if knob.bounded else float(f"{value:.4g}")


def _merit(trial: Trial) -> tuple[bool, bool, float, float]:
    return trial.safely_good, trial.good, -max(trial.clipped, TOLERATED / 2), trial.histogram.range_used


def _refusal(trials: list[Trial], seen: bool, cancel: Event | None) -> str | None:
    """Why none of the trials should be kept."""
    if cancel and cancel.is_set():
        return "Stopped."
    if not seen and not all(trial.histogram.saturated > 0.5 for trial in trials):
        return "No particles are visible in this plane. Check the light path, the laser and the focus."
    used = [trial.histogram.range_used for trial in trials]
    if len({trial.gain for trial in trials}) > 1 and np.ptp(used) < 0.03 * max(used) and not trials[-1].clipped:
        return "The image does not change with the gain. Check which device property has the role of the gain."
    return None


def _verdict(trial: Trial, gain: Reading, offset: Reading, offsets: Limits) -> str:
    histogram = trial.histogram
    movable = offsets[0] < offsets[1]
    text = f"Gain {gain.amount(trial.gain)}"
    if movable:
        text += f" and offset {offset.amount(trial.offset)}"
    text += (
        f": {percent(histogram.range_used)} of the range is used, with {percent(histogram.saturated)} of the pixels "
        f"saturated and {percent(histogram.at_floor)} clipped at 0."
    )
    if trial.good:
        return text
    if histogram.saturated >= TOLERATED:
        return f"{text} The light is too strong. Lower the laser power or the exposure."
    if histogram.ends[1] < 0.85 and trial.gain >= gain.highest:
        return f"{text} The gain is at its limit. To use more of the range, raise the laser power or the exposure."
    if not movable or trial.offset in offsets:
        return f"{text} The offset cannot be changed any further."
    return (
        f"{text} This is the best result of {MOST_FRAMES} test frames. Run the automatic gain again to continue from "
        "these values."
    )
