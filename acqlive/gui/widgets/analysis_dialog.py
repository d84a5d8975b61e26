"""The settings for the next run, for analysing the stacks on show again, or for a watched folder."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from PyQt6.QtWidgets import QLineEdit, QWidget

from acqlive.control.analysis_jobs import VoxelChange
from acqlive.control.results import ResultsControl
from acqlive.files.axes import HOW
from acqlive.gui.widgets import theme
from acqlive.gui.widgets.dialogs import FormDialog, NewFolder, voxel_fields, voxel_from
from acqlive.gui.widgets.inputs import Choice
from acqlive.gui.widgets.layout import Label, column, form, row
from acqlive.gui.widgets.settings_form import SettingsForm
from acqlive.runs.watching import WatchOptions
from acqlive_analysis import LocateSettings
from acqlive_analysis.quality.plain import counted

WIDTH = 720


class ParticlesDialog(FormDialog):
    def __init__(
        self, parent: QWidget, before: LocateSettings, use: Callable[[LocateSettings], object], results: ResultsControl
    ) -> None:
        super().__init__(parent, "Particles of the next run")
        self._use = use
        self.fields = SettingsForm(before, results.suggest)
        self.fill(column(self.fields), "Use")
        self.setMinimumWidth(WIDTH)

    def carry_out(self) -> None:
        self._use(self.fields.value())


class _FilesDialog(FormDialog):
    def __init__(
        self,
        parent: QWidget,
        action: str,
        results: ResultsControl,
        before: LocateSettings,
        folder: Path | None,
        promise: str,
    ) -> None:
        super().__init__(parent, action)
        self._results = results
        self.fields = SettingsForm(before, lambda: results.suggest(self._voxel_change()))
        self.voxel = voxel_fields((None,) * 3)
        self.folder = NewFolder(folder)
        self._files = form(
            ("Voxel size", row(*(part for pair in self.voxel.items() for part in pair))),
            ("New folder", self.folder),
        )
        self.fill(column(self.fields, self._files, Label(promise, theme.DIM, wrap=True), spacing=10), action)
        self.setMinimumWidth(WIDTH)

    def _voxel_change(self) -> VoxelChange:
        return tuple(field.value() for field in self.voxel.values())


class AnalysisDialog(_FilesDialog):
    def __init__(self, parent: QWidget, results: ResultsControl, default: LocateSettings) -> None:
        state = results.state
        assert state.review
        promise = f"This analyses {counted(len(state.stacks), 'stack')}. Earlier results are not changed."
        if state.analysis and len(state.analysis.own) > 1:
            promise += (
                f" The settings are for the channel {state.review.stack.channel}. "
                "Those of the other channels do not change."
            )
        super().__init__(parent, "Analyse", results, state.settings or default, state.next_folder, promise)
        self._shown_voxel = state.review.voxel.tolist()
        for field, size in zip(self.voxel.values(), self._shown_voxel, strict=True):
            field.setPlaceholderText(f"unchanged: {size:.4g} µm")

    def carry_out(self) -> None:
        settings = self.fields.value()
        change = self._voxel_change()
        settings.windows(np.array([given or own for given, own in zip(change, self._shown_voxel, strict=True)]))
        self._results.analyse(settings, self.folder.value(), change)


class WatchDialog(_FilesDialog):
    def __init__(self, parent: QWidget, results: ResultsControl, default: LocateSettings, watched: Path) -> None:
        self._watched = watched
        promise = (
            f"Each stack in {watched.name} is analysed once, when it is complete. "
            "If you leave the voxel size empty, it is read from each file."
        )
        super().__init__(parent, "Watch", results, default, watched / "acqlive-analysis", promise)
        self.channel = Choice({"The only one": None} | {str(number): number for number in range(8)})
        self._files.insertRow(1, Label("Channel"), self.channel)
        self.axes = QLineEdit()
        self.axes.setPlaceholderText("From each file. Or type z, zc2, t5z…")
        self.axes.setToolTip(HOW)
        self._files.insertRow(2, Label("Axes"), self.axes)

    def carry_out(self) -> None:
        voxel = voxel_from(self.voxel) if any(self._voxel_change()) else None
        options = WatchOptions(voxel, self.channel.value(), axes=self.axes.text().strip() or None)
        self._results.watch_folder(self._watched, self.fields.value(), self.folder.value(), options)
