"""The microscope between runs: its configuration, knobs, focus and live view.

One thread alone talks to the devices. Between requests it fetches live frames, and watches for what the user does
at the stand: turning the focus knob, or changing the objective.
"""

import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from useq import Position

from acqlive.calibration.lookup import scale_for
from acqlive.control.base import Control, Done, finished
from acqlive.control.messages import Messages
from acqlive.control.microscope_state import Activity, End, LongMove, MicroscopeState
from acqlive.control.preview import Preview
from acqlive.files.preferences import Preferences, config_key, remember
from acqlive.files.stack_writer import FrameSettings
from acqlive.runs import opening
from acqlive.runs.auto_gain import set_gain_and_offset
from acqlive_devices import Knob, MicroscopeError, Role, presets, stage, xy_stage
from acqlive_devices.deadline import within
from acqlive_devices.errors import SilentDeviceError
from acqlive_devices.light_setup import LightSetup
from acqlive_devices.live import LiveStream, snap
from acqlive_devices.microscope import Config, Microscope
from acqlive_devices.readout import Readout, Roi
from acqlive_devices.role_guessing import properties
from acqlive_devices.xy_stage import XY

Result = TypeVar("Result")

FOCUS_REACH_UM = 50.0  # to either side of where the focus was found, until the user sets limits
FRAME_POLL_S = 0.01
FOCUS_POLL_S = 0.15
SETTINGS_POLL_S = 1.0


class MicroscopeControl(Control[MicroscopeState]):
    """`preview` is the newest frame. One that nobody looks at in time is dropped."""

    def __init__(self, messages: Messages) -> None:
        super().__init__(MicroscopeState(), messages)
        self.preview: Preview | None = None
        self.microscope: Microscope | None = None
        self._stream: LiveStream | None = None
        self.cancel = threading.Event()
        """Set by `light_off`, for a job that has taken over."""
        self._closing = threading.Event()
        self._stepping = finished()
        self._focus_due = self._settings_due = 0.0
        self._last_fault = ""
        self._in_a_pause = False
        """Only the microscope's thread changes it."""
        threading.Thread(target=self._keep_watch, name="acqlive-watch", daemon=True).start()

    def load(self, config: Config) -> Done:
        def job() -> None:
            self._unload()
            self._update(activity=Activity.LOADING)
            try:
                self.microscope = microscope = opening.open_microscope(config, self.messages.warn)
                microscope.light.on_switch = self._show_light
                microscope.check_devices()
                for group in microscope.core.getAvailableConfigGroups():
                    microscope.core.getConfigGroupState(group)  # fills the cache that the readout goes by
                self._update(
                    properties=tuple(properties(microscope.core)), unrehearsed=opening.is_unrehearsed(microscope)
                )
                self._read(microscope)
            except BaseException:
                self._unload()
                raise
            self._update(activity=Activity.IDLE)
            self.messages.tell(f"Loaded {microscope.name}.")
            if not microscope.light.can_switch:
                self.messages.warn(f"{microscope.name} has no shutter, so acqlive cannot switch the light off.")
            if isinstance(config, str):
                remember(lambda preferences: _note_recent(preferences, config), asked=False)

        with self._lock:
            if not (self.state.activity.free or self.state.activity is Activity.UNLOADED):
                return self._refuse()
            self.messages.begin_topic()
            self._update(activity=Activity.LOADING)
            return self._submit(job)

    def go_live(self) -> Done:
        return self.request(self._start_stream, also_in_a_pause=True)

    def snap(self) -> Done:
        """One frame, with the shutter open for that alone. It ends the live view."""

        def job(microscope: Microscope) -> None:
            self._stop_stream()
            microscope.check_devices()
            self._show_with_settings(microscope, snap(microscope))

        return self.request(job, brief=False, also_in_a_pause=True)

    def light_off(self) -> Done:
        """End the live view or the setting of gain and offset, and close the shutter. A run is left alone."""

        def job() -> None:
            self._stop_stream()
            if self.microscope:
                self.microscope.light.off()

        self.cancel.set()
        return finished() if self.state.activity is Activity.SCANNING else self._submit(job)

    def set_knob(self, role: Role, value: float | str) -> Done:
        def job(microscope: Microscope) -> None:
            try:
                microscope.knobs.set(role, value)
            except MicroscopeError:
                if not self._stream:
                    raise
                with self._camera_stopped(microscope):  # some take no change while they run
                    microscope.knobs.set(role, value)

        return self.request(job)

    def set_exposure(self, exposure_ms: float) -> Done:
        return self.reconfigure(lambda microscope: microscope.core.setExposure(exposure_ms))

    def set_preset(self, group: str, name: str) -> Done:
        def job(microscope: Microscope) -> None:
            settings = presets.settings_of(microscope.core, group, name)
            if any(presets.moves_a_stage(microscope.core, *setting[:2]) for setting in settings):
                raise MicroscopeError(
                    f"The preset {name} would move a stage, so it is not applied. Choose another preset."
                )
            microscope.light.apply(settings)

        return self.reconfigure(job)

    def set_roi(self, roi: Roi | None) -> Done:
        """None is the whole field."""
        return self.reconfigure(lambda microscope: microscope.core.setROI(*roi) if roi else microscope.core.clearROI())

    def state_bit_depth(self, bits: int | None) -> Done:
        """None goes by the camera's word."""

        def job(microscope: Microscope) -> None:
            microscope.stated_bit_depth = bits
            opening.remember_profile(microscope, bit_depth=bits)

        return self.request(job)

    def state_focus_direction(self, direction: int) -> Done:
        return self.set_up_stage(direction=direction)

    def set_up_stage(self, **changes: Any) -> Done:
        """Fields of the present stage's `StageSetup`."""
        return self.request(lambda microscope: opening.remember_stage(microscope, **changes))

    def set_up_light(self, setup: LightSetup) -> Done:
        return self.reconfigure(lambda microscope: opening.remember_light(microscope, setup))

    def state_objective(self, name: str) -> Done:
        """For a microscope on which no device tells. It is not remembered: tomorrow it may be another."""
        return self.request(lambda microscope: setattr(microscope, "stated_objective", name.strip() or None))

    def assign_roles(self, roles: Mapping[Role, Knob | None]) -> Done:
        return self.request(lambda microscope: opening.remember_roles(microscope, roles))

    def give_pitch(self, pitch_um: float | None) -> None:
        self._update(given_pitch_um=pitch_um)

    def set_limits(self, one_um: float, other_um: float) -> None:
        self._update(limits_um=(min(one_um, other_um), max(one_um, other_um)))

    def set_end(self, end: End, position_um: float | None) -> None:
        self._update(**{end.value: position_um})

    def set_positions(self, change: Callable[[list[Position]], Sequence[Position]]) -> None:
        with self._lock:
            self._update(positions=tuple(change(list(self.state.positions))))

    def mark(self, end: End) -> Done:
        """Make the present focus an end of the stack."""

        def job(microscope: Microscope) -> None:
            self.set_end(end, position := round(microscope.core.getPosition(), 3))
            self.messages.tell(f"The {end.name.lower()} end is at {position:g} µm.")

        return self.request(job)

    def step_focus(self, deeper_um: float) -> Done:
        """A step that would pass a limit ends there. While the stage moves, further steps are dropped, not queued."""

        def job(microscope: Microscope) -> None:
            self.state.check_move()
            here = microscope.core.getPosition()
            low, high = self.state.limits_um
            wanted = round(here + deeper_um * microscope.focus_direction, 6)
            # The user's own hand may have taken the focus past a limit. From there it only moves back.
            allowed = min(max(wanted, min(low, here)), max(high, here))
            if allowed != here:
                microscope.move_focus(allowed)
            if allowed != wanted:
                self.messages.warn(
                    f"The focus has reached its limits, {low:g} to {high:g} µm. Widen them if that is safe."
                )

        if self._stepping.done():
            self._stepping = self.request(job, also_in_a_pause=True)
        return self._stepping

    def go_to(self, position_um: float, confirmed: bool = False) -> Done:
        def job(microscope: Microscope) -> None:
            self.state.check_move(position_um)
            microscope.move_focus(position_um)

        if not confirmed and self.asks_first((position_um,), partial(self.go_to, position_um, True)):
            return finished()
        return self.request(job, also_in_a_pause=True)

    def asks_first(
        self, ends_um: Sequence[float | None], go_ahead: Callable[[], object], xy_um: Sequence[XY] = ()
    ) -> bool:
        """If the way to these positions is long, put the question into the state. `go_ahead` is then for a yes."""
        state = self.state
        ends = tuple(end for end in ends_um if end is not None)
        if not (state.readout and state.position_um is not None and state.activity.can_focus):
            return False
        try:
            state.check_move(*ends)
        except MicroscopeError:
            return False  # the request itself will be refused
        of_focus = stage.long_move(state.position_um, ends, state.readout.focus_direction) if ends else None
        if text := " ".join(filter(None, [of_focus, xy_stage.long_move(state.xy_um, list(xy_um))])):
            self._update(long_move=LongMove(text, go_ahead))
        return bool(text)

    def forget_long_move(self) -> None:
        self._update(long_move=None)

    def auto_gain(self, confirmed: bool = False) -> Done:
        """Set gain and offset at the shallow mark; without one, where the focus is."""

        def job(microscope: Microscope) -> None:
            if (at := self.state.shallow_um) is not None:
                self.state.check_move(at)
                if confirmed:
                    microscope.move_focus(at)
            show = partial(self._show_with_settings, microscope)
            result = set_gain_and_offset(microscope, at, cancel=self.cancel, on_frame=show)
            where = "At the present focus, as no shallow end is marked" if at is None else f"At {at:g} µm"
            (self.messages.tell if result.reached else self.messages.warn)(f"{where}: {result.message}")

        if not confirmed and self.asks_first((self.state.shallow_um,), partial(self.auto_gain, True)):
            return finished()
        return self.take_over(Activity.ADJUSTING, job, back_to_live=lambda: not self.cancel.is_set())

    def take_over(
        self, activity: Activity, job: Callable[[Microscope], object], back_to_live: Callable[[], bool] = lambda: False
    ) -> Done:
        """Give the microscope to a long job. Other requests are refused meanwhile, not kept for later."""

        def exclusively(microscope: Microscope) -> None:
            was_live = self._stream is not None
            try:
                self._stop_stream()
                job(microscope)
            finally:
                self._end_job()
            if was_live and back_to_live():
                self._start_stream(microscope)

        with self._lock:
            if free := self.state.activity.free:
                self.cancel.clear()
            done = self.request(exclusively, brief=False)
            if free:
                self._update(activity=activity)
        return done

    def begin_pause(self) -> None:
        """For a run that has taken over, and is at rest. Once its job has returned, the user may focus and look."""
        self._in_a_pause = True
        self._update(activity=Activity.PAUSED)

    def end_pause(self, job: Callable[[], object]) -> Done:
        """End any live view, and give the microscope back to the run. That goes on whatever has failed meanwhile."""

        def exclusively() -> None:
            self._in_a_pause = False
            with self.messages.catching():
                self._stop_stream()
            try:
                job()
            finally:
                self._end_job()

        with self._lock:
            self._update(activity=Activity.SCANNING)
            return self._submit(exclusively)

    def _end_job(self) -> None:
        if not self._in_a_pause:
            self._update(activity=Activity.IDLE if self.microscope else Activity.UNLOADED)

    def show(self, frame: np.ndarray, bit_depth: int) -> None:
        """For a job that has taken over."""
        self.preview = self._preview_of(frame, bit_depth)

    def _preview_of(self, frame: np.ndarray, bit_depth: int, before: np.ndarray | None = None) -> Preview:
        """A run's channel may have another camera, with its own size and bits."""
        readout = self.state.readout
        assert readout
        roi = readout.roi if frame.shape == readout.roi[:1:-1] else None
        return Preview.of(frame, bit_depth, before, roi)

    def _show_with_settings(self, microscope: Microscope, frame: np.ndarray, before: np.ndarray | None = None) -> None:
        """A live frame goes by the last reading of the devices."""
        if not self._stream:
            self._read(microscope)
        state = self.state
        # In a pause, the run's channel and ramp have set the devices, and they are not read.
        settings = FrameSettings(None if self._in_a_pause else state.readout, state.position_um, state.xy_um)
        self.preview = replace(self._preview_of(frame, microscope.bit_depth, before), settings=settings)

    def fresh_state(self) -> MicroscopeState:
        """For a job that has taken over: the state, with the devices read again."""
        assert self.microscope
        self._read(self.microscope)
        return self.state

    def look_up_scale(self, microscope: Microscope) -> None:
        """On the microscope's thread, after its optics or their calibrations have changed."""
        try:
            scale = scale_for(microscope)
        except MicroscopeError:
            scale = None
        told = self.state.scale.warnings if self.state.scale else ()
        self._update(scale=scale)
        for warning in scale.warnings if scale else ():
            if warning not in told:
                self.messages.warn(warning)

    def _show_light(self, is_on: bool) -> None:
        """From whichever thread switches it."""
        with self._lock:
            if is_on != self.state.shutter_open:
                self._update(shutter_open=is_on, dark_since=self.state.dark_since if is_on else time.monotonic())

    def close(self) -> None:
        self._closing.set()
        self.cancel.set()
        self._submit(self._unload)
        super().close()

    def _refuse(self) -> Done:
        self.messages.warn(f"The microscope cannot do that now: {self.state.activity.value}.")
        return finished()

    def request(self, job: Callable[[Microscope], object], brief: bool = True, also_in_a_pause: bool = False) -> Done:
        """Do a job, and read back what has really come of it. One that is not `brief` has its own time limits."""

        def and_read() -> None:
            if microscope := self.microscope:
                with self.messages.catching():
                    if brief:
                        self._in_time(microscope, lambda: job(microscope))
                    else:
                        job(microscope)
                self._guarded(lambda: self._read(microscope))

        with self._lock:
            activity = self.state.activity
            is_allowed = activity.can_focus if also_in_a_pause else activity.free
            return self._submit(and_read) if is_allowed else self._refuse()

    def _in_time(self, microscope: Microscope, call: Callable[[], Result]) -> Result:
        """A camera may answer only after the frame in hand."""
        exposure_s = self.state.readout.exposure_ms / 1000 if self.state.readout else 0
        return within(microscope.core, "a device", call, exposure_s)

    def reconfigure(self, job: Callable[[Microscope], object]) -> Done:
        """A change that the camera must stop for. A preset can even swap one shutter for another."""

        def while_stopped(microscope: Microscope) -> None:
            with self._camera_stopped(microscope):
                self._update(frame_s=None)
                job(microscope)

        return self.request(while_stopped)

    @contextmanager
    def _camera_stopped(self, microscope: Microscope) -> Iterator[None]:
        """After an error the live view stays off."""
        was_live = self._stream is not None
        self._stop_stream()
        yield
        if was_live:
            self._start_stream(microscope)

    def _start_stream(self, microscope: Microscope) -> None:
        if not self._stream:
            microscope.check_devices()
            self._stream = LiveStream(microscope)
            self._turn(Activity.IDLE, Activity.LIVE)
            self._turn(Activity.PAUSED, Activity.PAUSED_LIVE)

    def _stop_stream(self) -> None:
        stream = self._stream
        self._stream = None
        self._turn(Activity.LIVE, Activity.IDLE)
        self._turn(Activity.PAUSED_LIVE, Activity.PAUSED)
        if stream:
            stream.close()

    def _turn(self, old: Activity, new: Activity) -> None:
        with self._lock:
            if self.state.activity is old:
                self._update(activity=new)

    def _unload(self) -> None:
        with self.messages.catching():
            self._stop_stream()
        microscope = self.microscope
        self.microscope = None
        self.preview = None
        self._in_a_pause = False
        with self._lock:
            self.state = MicroscopeState()
        if microscope:
            with self.messages.catching():
                microscope.close()

    def _keep_watch(self) -> None:
        while not self._closing.wait(FRAME_POLL_S if self._stream else FOCUS_POLL_S / 2):
            self._submit(lambda: self._guarded(self._look)).result()

    def _guarded(self, look: Callable[[], None]) -> None:
        """A device that fails is reported once, not at every look. It ends the live view."""
        try:
            look()
        except Exception as error:
            if self._stream or str(error) != self._last_fault:
                self.messages.fail(error)
            self._last_fault = str(error)
            if isinstance(error, SilentDeviceError):  # every further look would wait for it too
                self._unload()
            self._stop_stream()

    def _look(self) -> None:
        if not (microscope := self.microscope):
            return
        if self._stream and self.state.readout and (frames := self._stream.newest()):
            self._show_with_settings(microscope, *frames)
        if (now := time.perf_counter()) > self._settings_due:
            self._read(microscope)
        elif now > self._focus_due:
            self._read_focus(microscope)

    def _read_focus(self, microscope: Microscope) -> None:
        self._focus_due = time.perf_counter() + FOCUS_POLL_S
        light = microscope.light.state()
        self._show_light(light.is_on)
        for warning in light.warnings:
            if warning not in self.state.light.warnings:
                self.messages.warn(warning)
        self._update(light=light, position_um=stage.position(microscope.core))

    def _read(self, microscope: Microscope) -> None:
        self._settings_due = time.perf_counter() + SETTINGS_POLL_S
        self._read_focus(microscope)
        self._update(xy_um=xy_stage.position(microscope.core))
        if self._in_a_pause:  # the run's channel must not pass for a change of the optics
            return
        before = self.state.readout
        readout = self._in_time(microscope, lambda: Readout.of(microscope))
        if not before or before.focus_stage != readout.focus_stage:
            self._start_on_stage(before.focus_stage if before else None, readout.focus_stage)
        if before and before.xy_stage != readout.xy_stage and self.state.positions:
            self.set_positions(lambda _: [])
            self.messages.warn(
                f"{before.xy_stage} is no longer the XY stage, so the list of positions is cleared. Mark them again."
            )
        if before and self.state.given_pitch_um and not _same_optics(before, readout):
            self._update(given_pitch_um=None)
            self.messages.warn(
                "The objective, zoom or binning has changed, so the pixel pitch that you typed is no longer used."
            )
        if not (before and _same_optics(before, readout)):
            self.look_up_scale(microscope)
        if before and before.optics != readout.optics:
            self.preview = None  # its pixels are no longer the camera's
        elif self.preview and self.preview.roi != readout.roi:
            self.preview = self.preview.cut_to(readout.roi)
        frame_s = self._stream.frame_s if self._stream else None
        self._update(readout=before if readout == before else readout, frame_s=frame_s or self.state.frame_s)

    def _start_on_stage(self, old: str | None, new: str) -> None:
        """One stage's positions mean nothing on another: a piezo stands at tens of µm, and a nosepiece at thousands."""
        start = round(self.state.position_um or 0)
        limits = (start - FOCUS_REACH_UM, start + FOCUS_REACH_UM)
        self._update(limits_um=limits, shallow_um=None, deep_um=None, long_move=None)
        self.set_positions(lambda positions: [each.replace(z=None) for each in positions])
        if old is not None:
            self.messages.warn(
                f"The focus stage is now {new}, and not {old}. Set the marks and the focus limits again."
            )


def _same_optics(before: Readout, after: Readout) -> bool:
    return before.optics == after.optics and math.isclose(before.pitch_um or 0, after.pitch_um or 0)


def _note_recent(preferences: Preferences, config: str) -> None:
    name = config if config_key(config) in ("sim", "demo") else config_key(config)
    preferences.recent_configs = list(dict.fromkeys([name, *preferences.recent_configs]))[:6]
