"""Which earlier stack each fit starts from."""

from collections import deque
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from acqlive.files.stack_result import StackResult
from acqlive.pipeline.bleaching import time_series
from acqlive.pipeline.task import Starts, Task
from acqlive_analysis import AnalysisError, Detector
from acqlive_analysis.refinement.joint.earlier import Earlier, as_compared
from acqlive_analysis.refinement.joint.image_model import ImageModel

MOST_KEPT = 24  # fits, for as many stage positions
MOST_SPHERES = 500_000  # in all of those but the newest, which then take about 100 MB


@dataclass(frozen=True)
class _Fitted:
    series: Hashable
    index: int
    load: Callable[[], Starts]
    spheres: int = 0
    """Those in memory."""


class EarlierFits:
    """The stacks that have returned last, and those whose models were on disk before."""

    def __init__(self) -> None:
        self._recent: deque[_Fitted] = deque(maxlen=MOST_KEPT)
        self._stored: list[_Fitted] = []

    def remember(self, task: Task, starts: Starts) -> None:
        if starts and not task.settings.afresh:
            spheres = sum(len(each.model.spheres) for each in starts.values())
            self._recent.append(_Fitted(time_series(task), task.index, lambda: starts, spheres))
        while sum(each.spheres for each in list(self._recent)[:-1]) > MOST_SPHERES:
            self._recent.popleft()

    def remember_stored(self, task: Task, result: StackResult) -> None:
        if result.model_path and not task.settings.afresh:
            self._stored.append(_Fitted(time_series(task), task.index, partial(_read, task, result)))

    def given_to(self, task: Task) -> Task:
        """With the fit of the nearest stack of its series; of two, the earlier."""
        series = time_series(task)
        own = [each for each in (*self._recent, *self._stored) if each.series == series]
        if not own:
            return task
        nearest = min(own, key=lambda each: (abs(each.index - task.index), each.index))
        return replace(task, starts=nearest.load(), start_index=nearest.index)


def _read(task: Task, result: StackResult) -> Starts:
    """Empty if its model is gone or damaged, or is from a release that did not keep enough."""
    quality = result.quality
    if not (result.model_path and quality and quality.evidence and quality.evidence.unexplained is not None):
        return {}
    with suppress(OSError, AnalysisError):
        if (model := ImageModel.from_bytes(result.model_path.read_bytes())).corrections:
            detector = Detector(quality.detector) if quality.detector else None
            return {(0, 0, 0): Earlier(model, as_compared(task.settings), detector, quality.evidence.unexplained)}
    return {}
