"""Which earlier stack each fit starts from."""

from bisect import bisect, insort
from collections import defaultdict, deque
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from operator import attrgetter

from acqlive.files.saved_stack import SavedStack
from acqlive.files.stack_result import StackResult
from acqlive.pipeline.task import Starts, Task
from acqlive_analysis import AnalysisError, Detector, LocateSettings
from acqlive_analysis.refinement.joint.model.image_model import ImageModel
from acqlive_analysis.refinement.joint.warm_start import Earlier, as_compared

MOST_KEPT = 24  # fits, for as many series
MOST_SPHERES = 500_000  # in all of those but the newest, which then take about 100 MB
_time_point = attrgetter("time_point")


class EarlierFits:
    """The stacks that have returned last, and those whose models were on disk before."""

    def __init__(self) -> None:
        self._recent: deque[tuple[SavedStack, Starts]] = deque(maxlen=MOST_KEPT)
        self._stored: dict[Hashable, list[SavedStack]] = defaultdict(list)

    def remember(self, task: Task, starts: Starts) -> None:
        if starts:
            self._recent.append((task.stack, starts))
        while (
            sum(len(fit.model.spheres) for _, fits in list(self._recent)[:-1] for fit in fits.values()) > MOST_SPHERES
        ):
            self._recent.popleft()

    def remember_stored(self, stack: SavedStack) -> None:
        if stack.result and stack.result.model_path:
            insort(self._stored[stack.key.series], stack, key=_time_point)

    def given_to(self, task: Task) -> Task:
        """With the fit of the nearest stack of its series; of two, the earlier."""
        key = task.stack.key
        stored = self._stored[key.series]
        later = bisect(stored, key.time_point, key=_time_point)
        own = [(stack, starts) for stack, starts in self._recent if stack.key.series == key.series]
        own += [(stack, {}) for stack in stored[max(later - 1, 0) : later + 1]]
        if task.settings.afresh or not own:
            return task
        nearest, starts = min(own, key=lambda each: (abs(each[0].time_point - key.time_point), each[0].time_point))
        return replace(task, starts=starts or _read(nearest.result, task.settings), start_index=nearest.index)


def _read(result: StackResult | None, settings: LocateSettings) -> Starts:
    """Empty if its model is gone or damaged, or is from a release that did not keep enough."""
    quality = result.quality if result else None
    if not (result and result.model_path and quality and quality.evidence and quality.evidence.unexplained is not None):
        return {}
    with suppress(OSError, AnalysisError):
        if (model := ImageModel.from_bytes(result.model_path.read_bytes())).corrections:
            detector = Detector(quality.detector) if quality.detector else None
            return {(0, 0, 0): Earlier(model, as_compared(settings), detector, quality.evidence.unexplained)}
    return {}
