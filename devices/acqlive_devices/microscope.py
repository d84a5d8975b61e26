"""A microscope behind Micro-Manager's core: real, demo or simulated, all driven alike."""

import atexit
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from threading import Event
from typing import Any, Self

from pymmcore_plus import CMMCorePlus

from acqlive_devices import focus_lock, stage
from acqlive_devices.configuration import load_demo, load_file
from acqlive_devices.deadline import is_blocked, patience_s, within
from acqlive_devices.errors import MicroscopeError
from acqlive_devices.exits import orderly_exits
from acqlive_devices.knobs import Knobs
from acqlive_devices.light import Light
from acqlive_devices.light_setup import LightSetup
from acqlive_devices.optics import bit_depth_of, optics_of
from acqlive_devices.pixel_size import pixel_size_um
from acqlive_devices.plan import ScanPlan
from acqlive_devices.role_guessing import role_candidates
from acqlive_devices.scan import PlaneCallback, StopAndPause
from acqlive_devices.scanned import ScannedStack
from acqlive_devices.scanner import Scanner, announce
from acqlive_devices.sim.confocal import SimulatedConfocal
from acqlive_devices.sim.loading import load_simulator, with_units
from acqlive_devices.sim.simulation import Simulation
from acqlive_devices.stage import FocusLock, Sequencing, StageSetup
from acqlive_devices.system_presets import release, shut_down, stage_settings_at_shutdown, start_up

LONGEST_TIMEOUT_MS = 2**31 - 1

Config = str | os.PathLike[str] | Simulation
"""`sim`, `sim:SAMPLE`, `demo`, the path of a `.cfg`, or a `Simulation`."""


class Microscope:
    """A loaded Micro-Manager configuration. Use it in a `with` block, or call `close`.

    Loading applies the configuration's Startup preset, and then closes the shutter. While it is open, SIGTERM and
    SIGHUP act as Ctrl-C does, unless your program handles them itself, so that the light goes out.

    Its roles are guesses. `acqlive.open_microscope` gives one with the roles and limits that were chosen in the window.

    Parameters
    ----------
    config : str, path or Simulation
        The path of a `.cfg`, "demo" for Micro-Manager's demo devices, or "sim" or "sim:SAMPLE" for the simulator.

    Attributes
    ----------
    core : CMMCorePlus
        The pymmcore-plus core, for exposure, presets and any other device property.
    knobs : Knobs
        It reads and sets laser power, gain, offset and pinhole by their roles.
    simulator : SimulatedConfocal or None
        It holds the truth, if this is the simulated microscope.
    warn : callable
        It is told of a long move, of a device that is slow to answer, and of what the Shutdown preset has done. By
        default it is `warnings.warn`.

    Raises
    ------
    MicroscopeError
        If the configuration does not load.

    Examples
    --------
    >>> with acqlive.Microscope("sim") as microscope:
    ...     microscope.core.setExposure(30)
    ...     microscope.knobs.set("laser", 10)
    """

    def __init__(self, config: Config) -> None:
        if isinstance(config, str) and config.partition(":")[0] == "sim":
            config = Simulation.named(config.partition(":")[2] or "glass")
        patience_s()  # a mistake in it would keep the shutter from closing
        self.simulator: SimulatedConfocal | None = None
        self.core: CMMCorePlus
        if isinstance(config, Simulation):
            self.name = "sim"
            self.simulator = SimulatedConfocal(config)
            self.core = load_simulator(self.simulator)
        else:
            self.name = os.fspath(config)
            self.core = load_demo() if config == "demo" else load_file(Path(config))
        self.light = Light(self.core)
        self.warn: Callable[[str], object] = warnings.warn
        self.stated_bit_depth: int | None = None
        """The user's word on the detector's bits, for a camera that reports them wrongly."""
        self.stated_objective: str | None = None
        """The user's name for the objective and zoom in use, where no device reports them."""
        self.stage_setups: dict[str, StageSetup] = {}
        """By the stage's label: what holds for one says nothing of another."""
        self._scans: set[Event] = set()
        self._closing = threading.RLock()
        self._closed = False
        self._on_exit = ExitStack()
        self._on_exit.enter_context(orderly_exits(self))
        atexit.register(self.close)
        try:
            self._start_up()
        except BaseException:
            self.close()
            raise

    def _start_up(self) -> None:
        # The core's own 5 s would end the wait for a slow device before our patience does.
        self.core.setTimeoutMs(int(min(max(self.core.getTimeoutMs(), 2000 * patience_s()), LONGEST_TIMEOUT_MS)))
        self.light.set_up(LightSetup())
        try:
            start_up(self.core)
        except Exception as error:
            raise MicroscopeError(f"The Startup preset of {self.name} failed: {error} Correct that preset.") from error
        self.light.ensure_off()
        candidates = role_candidates(self.core)
        self.knobs = Knobs(self.core, self.light, with_units(candidates) if self.simulator else candidates)
        if self.simulator and not self.simulator.simulation.quirks:  # it needs no rehearsal
            self.set_up_stage(follows_sequence=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the shutter, apply the configuration's Shutdown preset, and let go of the devices."""
        with self._closing:
            if self._closed:
                return
            try:
                self._put_light_out()
                self._tell_of_open_shutters()
            finally:
                self._closed = True
                atexit.unregister(self.close)
                with self._on_exit:
                    release(self.core)

    def _tell_of_open_shutters(self) -> None:
        texts = []
        with suppress(Exception):  # the Shutdown preset may have switched their controller off
            texts = [] if is_blocked(self.core) else self.light.state().warnings
        for text in texts:
            self.warn(text)

    def _stop_scans(self) -> None:
        for cancel in list(self._scans):
            cancel.set()

    def _put_light_out(self) -> None:
        self._stop_scans()
        with self._closing:
            if not self._closed:
                try:
                    self.light.off()
                finally:
                    shut_down(self.core, self.light, self.warn)

    @property
    def position_um(self) -> float:
        """Where the focus stage says that it is."""
        self.check_devices()
        return stage.position(self.core)

    @property
    def stage_setup(self) -> StageSetup:
        """What is known of the present focus stage."""
        return self.stage_setups.get(self.core.getFocusDevice(), StageSetup())

    def set_up_stage(self, **changes: Any) -> None:
        """Change how the present focus stage is driven, until this microscope is closed.

        Parameters
        ----------
        **changes
            Fields of `StageSetup`, such as `sequence="off"` or `settle_s=0.03`. One that is None stays as it is.
        """
        given = {name: value for name, value in changes.items() if value is not None}
        self.stage_setups[self.core.getFocusDevice()] = replace(self.stage_setup, **given)

    def set_up_light(
        self, shutters: Mapping[str, str] | None = None, dark_preset: tuple[str, str] | None = None
    ) -> None:
        """Say how the light is switched, until this microscope is closed. It is then switched off.

        Parameters
        ----------
        shutters : mapping, optional
            A `ShutterUse` for any shutter, by its label, such as `{"Lamp": "closed", "Disc": "imaging"}`. Without one,
            the core's shutter is for imaging, and one that a preset or a Multi Shutter can choose is kept closed.
        dark_preset : (group, name), optional
            The preset that switches the lasers off. It is applied whenever the light is to be off, and undone for
            each frame or stack.

        Raises
        ------
        MicroscopeError
            If the configuration lacks such a shutter or preset.
        """
        self.light.set_up(LightSetup(shutters or {}, dark_preset))  # type: ignore[arg-type]
        self.light.ensure_off()

    @property
    def stated_focus_direction(self) -> int:
        """The user's word on `focus_direction`, for the present stage; 0 leaves it to the stage."""
        return self.stage_setup.direction

    @stated_focus_direction.setter
    def stated_focus_direction(self, direction: int) -> None:
        self.set_up_stage(direction=direction)

    @property
    def pitch_um(self) -> float | None:
        """The pixel pitch that Micro-Manager has for the present objective and binning, if it has one."""
        return pixel_size_um(self.core)

    @property
    def nominal_pitch_um(self) -> float | None:
        """The same, but for any calibration that acqlive has handed over."""
        return pixel_size_um(self.core, calibrated=False)

    @property
    def bit_depth(self) -> int:
        """The bits that the detector fills, which may be fewer than its pixels hold."""
        return bit_depth_of(self.core, self.stated_bit_depth)

    @property
    def focus_direction(self) -> int:
        """+1 if a larger stage position is deeper in the sample, -1 if it is shallower, 0 if nobody has said."""
        label = self.core.getFocusDevice()
        return self.stated_focus_direction or (int(self.core.getFocusDirection(label)) if label else 0)

    @property
    def optics(self) -> dict[str, str]:
        """Whatever is known of the settings that the pixel pitch depends on: objective, zoom, binning and the like."""
        known = optics_of(self.core, self.knobs.roles, self.stated_objective)
        if self.simulator:  # simulations differ as microscopes do
            model = self.simulator.simulation
            known["scanner"] = f"{model.pixels} {model.pitch_error} {model.barrel} {model.axial_factor}"
            if model.stage_turn_deg or model.stage_mirrored:
                known["scanner"] += f" {model.stage_turn_deg} {model.stage_mirrored}"
        return known

    @property
    def frame_shape(self) -> tuple[int, int]:
        """The camera's frame (y, x), in pixels."""
        return self.core.getImageHeight(), self.core.getImageWidth()

    def describe(self) -> dict[str, Any]:
        """The devices and their properties, for the record.

        Returns
        -------
        dict
            Plain values for JSON.
        """
        core = self.core
        properties: dict[str, dict[str, str]] = {}
        for device in core.getLoadedDevices():
            for name in core.getDevicePropertyNames(device):
                with suppress(Exception):  # one unreadable property is no reason to refuse a run
                    properties.setdefault(device, {})[name] = str(self.light.read(device, name))
        return {
            "config": self.name,
            "camera": core.getCameraDevice(),
            "focus": core.getFocusDevice(),
            "shutter": core.getShutterDevice(),
            "xy_stage": core.getXYStageDevice(),
            "stage_setup": asdict(self.stage_setup),
            "light_setup": asdict(self.light.setup),
            "exposure_ms": core.getExposure(),
            "roi": list(core.getROI()),
            "bit_depth": self.bit_depth,
            "roles": {role: asdict(knob) for role, knob in self.knobs.roles.items()},
            "properties": properties,
        }

    def check_devices(self) -> None:
        """Refuse a configuration that cannot take a z-stack."""
        core = self.core
        for role, device in (("Camera", core.getCameraDevice()), ("Focus", core.getFocusDevice())):
            if not device:
                raise MicroscopeError(
                    f"{self.name} has no {role.lower()} device. Add the line `Property,Core,{role},<label>` to the "
                    "configuration file."
                )
        if core.getNumberOfComponents() > 1 or core.getNumberOfCameraChannels() > 1:
            raise MicroscopeError("The camera gives colour or several channels. Set it to one grey channel.")

    def check(self, plan: ScanPlan) -> list[str]:
        """Refuse a plan that this microscope cannot scan. Nothing moves.

        Parameters
        ----------
        plan : ScanPlan
            What is to be scanned.

        Returns
        -------
        list of str
            Warnings that do not stand in its way.

        Raises
        ------
        MicroscopeError
            If a device is lacking, a ramp or an end passes its limits, the focus stage is an autofocus's offset,
            or continuous autofocus is on and not allowed.
        """
        core = self.core
        self.check_devices()
        if plan.ramp:
            self.knobs.check(plan.ramp.role, plan.ramp.shallow)
            self.knobs.check(plan.ramp.role, plan.ramp.deep)
        if refusal := focus_lock.why_not_a_focus_stage(core):
            raise MicroscopeError(refusal)
        setup = self.stage_setup
        focus_lock.check(core, allowed=setup.focus_lock is not FocusLock.REFUSE)
        lowest, highest = stage.stated_range(core)
        low, high = self.focus_range_um([plan])
        if not lowest <= low <= high <= highest:
            raise MicroscopeError(
                f"The range of the focus stage is {lowest:g} to {highest:g} µm, but the stack goes from {low:g} to "
                f"{high:g} µm{', including its run-up' if setup.run_up_um else ''}. Choose shallow and deep positions "
                "within the range of the stage."
            )
        warnings = self.light.state().warnings + setup.backlash_warnings(plan.step_um)
        warnings += [
            f"The Shutdown preset sets {setting} to {setting.value}, so that stage moves when the microscope is closed."
            for setting in stage_settings_at_shutdown(core)
        ]
        untried = setup.sequence is Sequencing.AUTO and setup.follows_sequence is None
        if untried and stage.can_sequence(core) and not plan.ramp:
            warnings.append(
                "The focus stage reports that it can run a hardware sequence, which is faster. Stacks are taken step "
                "by step until a rehearsal confirms that the stage follows a sequence."
            )
        if setup.sequence is Sequencing.ON and not self.sequences(plan):
            reason = (
                "a ramp changes a setting between planes"
                if plan.ramp
                else "the focus stage reports that it cannot run one"
            )
            warnings.append(f"Stacks are taken step by step, and not as a hardware sequence, because {reason}.")
        if not self.light.can_switch:
            warnings.append(f"{self.name} has no shutter, so acqlive cannot switch the light off between stacks.")
        if self.focus_direction == -plan.direction:
            warnings.append(
                f"The focus stage reports that {plan.shallow_um:g} µm is deeper than {plan.deep_um:g} µm. The scan "
                "uses shallow and deep as you gave them. Check them, because z in the results is mirrored if they are "
                "swapped."
            )
        return warnings

    def focus_range_um(self, plans: Sequence[ScanPlan]) -> tuple[float, float]:
        """The positions that the focus stage keeps between, while it takes these stacks.

        Parameters
        ----------
        plans : sequence of ScanPlan
            What is to be scanned.

        Returns
        -------
        tuple of float
            The lowest and the highest, in µm. They include any run-up, and where a suspended focus lock comes on again.
        """
        setup = self.stage_setup
        visited = [*setup.range_um(plans)]
        if setup.focus_lock is FocusLock.SUSPEND and focus_lock.is_on(self.core):
            visited.append(self.position_um)
        return min(visited), max(visited)

    def sequences(self, plan: ScanPlan) -> bool:
        """Whether a stack would be a hardware sequence.

        Parameters
        ----------
        plan : ScanPlan
            What is to be scanned.

        Returns
        -------
        bool
            False if it would be stepped.
        """
        return self.stage_setup.wants_sequence and not plan.ramp and stage.can_sequence(self.core)

    def move_focus(self, position_um: float) -> None:
        """Move the focus stage at once, and wait for it to settle.

        Parameters
        ----------
        position_um : float
            Its absolute position, in µm. No limit is checked.
        """
        stage.move(self.core, position_um, self.stage_setup.settle_s)

    def announce_move(self, *ends_um: float, cancel: Event | None = None) -> bool:
        """If the focus is more than 50 µm from where it is to go, say so by `warn`, and wait five seconds.

        Parameters
        ----------
        *ends_um : float
            A position of the stage, or the two ends of a stack.
        cancel : threading.Event, optional
            It ends the wait.

        Returns
        -------
        bool
            Whether to go on, which is so unless `cancel` is set.
        """
        return announce(stage.long_move(self.position_um, ends_um, self.focus_direction), self.warn, cancel or Event())

    def scan(
        self,
        plan: ScanPlan,
        *,
        cancel: Event | None = None,
        pause: Event | None = None,
        on_plane: PlaneCallback | None = None,
        origin: float | None = None,
    ) -> Iterator[ScannedStack]:
        """Take the stacks of a plan, without saving or analysing them. A fault or a cancel ends the series.

        The one exception is a hardware sequence that the stage did not follow. That stack is yielded as it is, and
        then taken again by stepping, as are the rest.

        Parameters
        ----------
        plan : ScanPlan
            What to scan.
        cancel : threading.Event, optional
            Once it is set, the scan ends after the plane in hand.
        pause : threading.Event, optional
            While it is set, the scan waits with the shutter closed, after the plane in hand.
        on_plane : callable, optional
            It is called on the scanning thread with each plane's index in the stored stack, and its image.
        origin : float, optional
            The reading of `time.perf_counter` that times count from, in seconds; by default the first stack's start.

        Yields
        ------
        ScannedStack
            Each stack, with the shutter closed.
        """
        within(self.core, "a device", lambda: self.check(plan))
        with self.scanner([plan], cancel=cancel, pause=pause, origin=origin) as scanner:
            taken = 0
            interval_s = 0.0
            while taken < plan.stacks and scanner.wait(interval_s):
                yield (stack := scanner.take(plan, on_plane))
                if not stack.retaken and (stack.fault or not stack.complete):
                    return
                taken += not stack.retaken
                interval_s = 0 if stack.retaken else plan.interval_s

    @contextmanager
    def scanner(
        self,
        plans: Sequence[ScanPlan],
        *,
        cancel: Event | None = None,
        pause: Event | None = None,
        origin: float | None = None,
    ) -> Iterator[Scanner]:
        """Make ready to take stacks one at a time, in a `with` block. Nothing moves yet.

        Parameters
        ----------
        plans : sequence of ScanPlan
            All that will be scanned, each of which has passed `check`. Their order and number are left to you.
        cancel, pause, origin
            As for `scan`.

        Yields
        ------
        Scanner
            Its `take(plan)` returns one `ScannedStack`. Its `wait(interval_s)` returns whether to go on.
        """
        stop_and_pause = StopAndPause(cancel or Event(), pause or Event())
        self._scans.add(stop_and_pause.cancel)
        try:
            yield within(self.core, "a device", lambda: Scanner(self, plans, stop_and_pause, origin))
        finally:
            self._scans.discard(stop_and_pause.cancel)
