"""The guided calibration: image the slide, look at the fit, and only then keep it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from acqlive.calibration import calibrating
from acqlive.calibration.calibrating import Measured, MeasuredAxial
from acqlive.calibration.lookup import holding
from acqlive.calibration.records import Calibration, Setting
from acqlive.calibration.slide_images import read_slide, simulated_slide, snap_slide
from acqlive.calibration.stage_axes import calibrate_stage
from acqlive.control.base import Control, Done, finished
from acqlive.control.messages import Messages
from acqlive.control.microscope import MicroscopeControl
from acqlive.control.microscope_state import Activity
from acqlive_devices import MicroscopeError
from acqlive_devices.microscope import Microscope


@dataclass(frozen=True)
class CalibrationState:
    measured: Measured | None = None
    lines: tuple[np.ndarray, ...] = ()
    """The fitted lattice of the newest image, as rows of (y, x) pixels."""
    saved: bool = False
    axial: MeasuredAxial | None = None
    axial_saved: bool = False
    earlier: tuple[Calibration, ...] = ()
    """All that were saved for the present optics, the newest first, as they were last listed."""


class CalibrationControl(Control[CalibrationState]):
    """Its jobs take the microscope over, and end the live view: the slide's image has to stay on the screen."""

    def __init__(self, messages: Messages, microscope: MicroscopeControl) -> None:
        super().__init__(CalibrationState(), messages)
        self._microscope = microscope
        self._slide: tuple[Measured, list[str]] | None = None
        """The last that could be measured, with the notes on its images."""
        self._wanted = object()

    def measure(
        self, period_um: float, square_pixels: bool = False, add: bool = False, file: Path | None = None
    ) -> Done:
        """From the camera, or from a `file`. With `add`, together with the images so far.

        A file needs no microscope, but without one its result cannot be saved.
        """
        self._wanted = wanted = object()

        def fit(image: np.ndarray, setting: Setting | None, notes: list[str]) -> None:
            before = self.state.measured if add else None
            if before and before.record.setting != setting:
                raise MicroscopeError(
                    "The optics or the field have changed since the first image. Measure again from the start."
                )
            if not before:
                self._slide = None
                self._show(None)  # an old result must not pass for this one, should it fail
            images = [*(before.images if before else ()), image]
            self._slide = calibrating.measure(images, period_um, square_pixels, setting, notes), notes
            if wanted is self._wanted:
                self._show(self._slide[0])

        def at_microscope(microscope: Microscope) -> None:
            setting = calibrating.identify(microscope)
            if file:
                fit(read_slide(file), setting, [])
                return
            with simulated_slide(microscope, "Grid", period_um) as notes:
                image = snap_slide(microscope)
            fit(image, setting, notes)

        if file and not self._microscope.state.readout:
            return self._submit(lambda: fit(read_slide(file), None, []))
        return self._take_over(at_microscope)

    def restate(self, period_um: float, square_pixels: bool) -> Done:
        """The result on show goes at once, so that it cannot be saved. The same images are then measured anew."""
        self._wanted = wanted = object()
        self._show(None)

        def job() -> None:
            self._microscope.settled().result()  # a slide that is being measured just now is measured anew too
            if self._slide and wanted is self._wanted:
                last, notes = self._slide
                measured = calibrating.measure(last.images, period_um, square_pixels, last.record.setting, notes)
                if wanted is self._wanted:
                    self._show(measured)

        return self._submit(job)

    def _show(self, measured: Measured | None) -> None:
        lines = tuple(measured.pitch.lattices[-1].lines()) if measured else ()
        self._update(measured=measured, lines=lines, saved=False)

    def save(self) -> Done:
        if not (measured := self.state.measured) or self.state.saved:
            return finished()

        def job(microscope: Microscope) -> None:
            record = calibrating.keep(measured, microscope)
            self._update(saved=self.state.measured is measured)
            self._microscope.give_pitch(None)
            self.messages.tell(f"The calibration is in use, and saved in {record.folder}")

        return self._take_over(job)

    def axial_from_indices(self, immersion: float, sample: float, aperture: float, model: str) -> Done:
        return self._axial(lambda: {"indices": (immersion, sample), "aperture": aperture, "model": model})

    def axial_from_spheres(self, session: Path | None) -> Done:
        """The factor that the stacks of a session have shown."""
        self.drop_axial()
        if not self._microscope.state.readout:
            self.messages.warn(
                "No microscope is loaded, so no calibration can be saved. Load its configuration under Set up."
            )
            return finished()
        return self._axial(lambda: {"spheres": session})

    def axial_from_gap(self, height_um: float, step_um: float, confirmed: bool = False) -> Done:
        """Scan between the two marks. A long move to them has to be `confirmed`."""

        def scan() -> dict:
            state = self._microscope.state
            if state.shallow_um is None or state.deep_um is None:
                raise MicroscopeError("Mark both ends first, with F7 and F8: one above the gap, and one below it.")
            state.check_move(state.shallow_um, state.deep_um)
            if confirmed and (microscope := self._microscope.microscope):
                microscope.move_focus(state.shallow_um)
            ends = {"shallow": state.shallow_um, "deep": state.deep_um}
            return {"height": height_um, "step": step_um, "cancel": self._microscope.cancel, **ends}

        marks = self._microscope.state.shallow_um, self._microscope.state.deep_um
        if not confirmed and self._microscope.asks_first(marks, partial(self.axial_from_gap, height_um, step_um, True)):
            return finished()
        return self._axial(scan)

    def measure_stage(self) -> Done:
        """How the XY stage's axes lie against the camera's. The test moves check each other, so it is kept at once."""

        def job(microscope: Microscope) -> None:
            record = calibrate_stage(microscope, self._microscope.state.given_pitch_um, cancel=self._microscope.cancel)
            self.messages.tell(f"The stage's axes are measured, and saved in {record.folder}")

        return self._take_over(job)

    def forget(self, kind: str) -> Done:
        """`pitch` or `axial`."""

        def job(microscope: Microscope) -> None:
            calibrating.forget(microscope, [kind])
            self.messages.tell(
                "The calibration is no longer used. You can choose it again under “Saved calibrations…”."
            )
            self._update(**{"saved" if kind == "pitch" else "axial_saved": False})

        return self._take_over(job)

    def list_earlier(self) -> Done:
        self._update(earlier=())
        return self._microscope.request(lambda scope: self._update(earlier=tuple(holding(scope, retired_too=True))))

    def go_back_to(self, record: Calibration) -> Done:
        def job(microscope: Microscope) -> None:
            calibrating.go_back_to(record, microscope)
            if record.kind == "pitch":
                self._microscope.give_pitch(None)
            self._update(**{"saved" if record.kind == "pitch" else "axial_saved": False})
            self.messages.tell(f"The calibration of {record.day} is in use again.")

        return self._take_over(job)

    def save_axial(self) -> Done:
        if not (measured := self.state.axial) or self.state.axial_saved:
            return finished()

        def job(microscope: Microscope) -> None:
            record = calibrating.keep_axial(measured, microscope)
            self._update(axial_saved=self.state.axial is measured)
            self.messages.tell(f"The axial factor is {record.factor}. It is in use, and saved in {record.folder}")

        return self._take_over(job)

    def drop_axial(self) -> None:
        """What it was found from has been changed."""
        self._update(axial=None, axial_saved=False)

    def _axial(self, arguments: Callable[[], dict]) -> Done:
        def job(microscope: Microscope) -> None:
            self._update(axial=calibrating.measure_axial(microscope, **arguments()))

        self.drop_axial()
        return self._take_over(job)

    def _take_over(self, job: Callable[[Microscope], None]) -> Done:
        def and_look_up(microscope: Microscope) -> None:
            job(microscope)
            self._microscope.look_up_scale(microscope)

        return self._microscope.take_over(Activity.CALIBRATING, and_look_up)
