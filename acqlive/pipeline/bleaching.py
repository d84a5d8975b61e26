"""Bleaching, which no single stack can show."""

import re
from collections.abc import Hashable
from dataclasses import replace

from acqlive.files.stack_result import StackResult
from acqlive.pipeline.task import Task
from acqlive_analysis import Quality
from acqlive_analysis.quality.verdict import bleaching


def time_series(task: Task) -> Hashable:
    """Equal for the stacks of one time series.

    Separate files may be separate samples. They count as one series only if acqlive took them, or if they have
    arrived in a watched folder with the same shape and voxel size, and names that differ in their numbers alone.
    """
    file = task.file
    if file.metadata.notes:
        return file.path.parent, file.series
    if task.source:
        return re.sub(r"\d+", "0", file.path.name), file.series, file.shape_zyx, task.source.voxel_um
    return file.path, file.series


class Bleaching:
    """Compares each stack with the earliest of its time series that has returned."""

    def __init__(self) -> None:
        self._earliest: dict[Hashable, tuple[Task, Quality]] = {}

    def remember(self, task: Task, quality: Quality) -> None:
        series = time_series(task)
        if quality.brightness and (series not in self._earliest or task.index < self._earliest[series][0].index):
            self._earliest[series] = task, quality

    def judge(self, task: Task, result: StackResult) -> StackResult:
        """The result, with a finding if its particles have faded."""
        if not (result.quality and result.quality.brightness):
            return result
        self.remember(task, result.quality)
        first, first_quality = self._earliest[time_series(task)]
        if task.file.metadata.notes or first.file.path.name == task.file.path.name:
            faded = bleaching(first_quality, result.quality)
        else:
            faded = bleaching(first_quality, result.quality, f"{first.file.path.name}, if this is the same sample")
        return replace(result, findings=(*result.findings, *faded))
