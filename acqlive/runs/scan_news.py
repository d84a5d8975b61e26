"""What a scan has to tell, worked out away from its thread, which has to keep up with the camera."""

from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from threading import Thread

import numpy as np

from acqlive.events import Event, PlaneTaken
from acqlive.runs.plans.experiment import Step
from acqlive_analysis import AnalysisError
from acqlive_analysis.exposure.histogram import Histogram
from acqlive_devices import ScannedStack


class ScanNews:
    """It hands events to `post` in the order that they were given."""

    def __init__(self, post: Callable[[Event], object]) -> None:
        self._post = post
        self._newest_stack = 0
        self._jobs: SimpleQueue[Callable[[], object] | None] = SimpleQueue()
        self._thread = Thread(target=self._work, name="acqlive-levels")
        self._thread.start()

    def plane(
        self, index: int, taken: int, planned: int, position_um: float, plane: np.ndarray, bit_depth: int
    ) -> None:
        def tell() -> None:
            # A backlog would keep its stacks in memory, so a plane of an earlier stack goes without its figures.
            levels = _levels(plane, bit_depth) if index == self._newest_stack else ()
            self._post(PlaneTaken(index, taken, planned, position_um, *levels))

        self._newest_stack = index
        self.then(tell)

    def then(self, job: Callable[[], object]) -> None:
        """Do something once the planes so far have been told of."""
        self._jobs.put(job)

    def close(self) -> None:
        """Wait until all has been told."""
        self._jobs.put(None)
        self._thread.join()

    def _work(self) -> None:
        while job := self._jobs.get():
            job()
            del job  # and with it the plane


def _levels(plane: np.ndarray, bit_depth: int) -> tuple[float, ...]:
    """The figures of `PlaneTaken`; none for a pixel type that has no detector range."""
    with suppress(AnalysisError, MemoryError):
        histogram = Histogram.of(plane, bit_depth)
        return histogram.mean / histogram.ceiling, histogram.ends[1], histogram.saturated
    return ()


def remarks(index: int, stack: ScannedStack, step: Step, round_so_far_s: float) -> dict[str, str]:
    """Warnings about how a stack was taken. One whose key has been told in this run need not be told again."""
    plan = step.visit.scan
    warnings = {}
    if stack.retaken:
        warnings["sequence"] = (
            f"{stack.fault} Stack {index} is saved, but not analysed. The run takes this stack again, and continues "
            "step by step, without hardware sequences."
        )
    if stack.paused_s:
        warnings[f"pause {index}"] = (
            f"Stack {index} was paused for {stack.paused_s:.1f} s. If the particles moved during the pause, the "
            "coordinates near the plane of the pause are unreliable."
        )
    if step.round_s and step.round_s < round_so_far_s:
        what = f"Time point {step.time_point}, up to stack {index}," if step.after_s is None else f"Stack {index}"
        warnings["overrun"] = (
            f"{what} took {round_so_far_s:.1f} s, more than the interval of {step.round_s:g} s. A time point that is "
            "late starts as soon as possible. The true times are recorded."
        )
    if stack.complete and (off := np.ptp(stack.positions_um - plan.positions_um)) > plan.step_um / 2:
        warnings["stage"] = (
            f"In stack {index} the focus stage reported positions that differ by up to {off:.2f} µm from even z steps. "
            "The z coordinates assume even steps. Check that the stage can make such a small z step, and give it a "
            "settling time."
        )
    return warnings
