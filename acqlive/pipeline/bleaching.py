"""Bleaching, which no single stack can show."""

from collections.abc import Hashable
from dataclasses import replace

from acqlive.files.saved_stack import SavedStack
from acqlive.files.stack_result import StackResult
from acqlive.pipeline.task import Task
from acqlive_analysis import Quality
from acqlive_analysis.quality.verdict import bleaching


class Bleaching:
    """Compares each stack with the earliest of its series that has returned."""

    def __init__(self) -> None:
        self._earliest: dict[Hashable, tuple[SavedStack, Quality]] = {}

    def remember(self, stack: SavedStack, quality: Quality) -> None:
        series = stack.key.series
        if quality.brightness and (series not in self._earliest or stack.order < self._earliest[series][0].order):
            self._earliest[series] = stack, quality

    def judge(self, task: Task, result: StackResult) -> StackResult:
        """The result, with a finding if its particles have faded."""
        if not (result.quality and result.quality.brightness):
            return result
        self.remember(task.stack, result.quality)
        first, first_quality = self._earliest[task.stack.key.series]
        if task.file.metadata.notes or first.path.name == task.stack.path.name:
            faded = bleaching(first_quality, result.quality)
        else:  # only their names say that they are one series
            faded = bleaching(first_quality, result.quality, f"{first.path.name}, if this is the same sample")
        return replace(result, findings=(*result.findings, *faded))
