"""Choose what to export of the session on show, and where to."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from PyQt6.QtWidgets import QWidget

from acqlive.control.writing import ExportRequest, WritingControl
from acqlive.files.saved_stack import SavedStack
from acqlive.files.session_folder import unused_name
from acqlive.gui.widgets import theme
from acqlive.gui.widgets.dialogs import FormDialog, NewFolder
from acqlive.gui.widgets.inputs import Choice, check_box
from acqlive.gui.widgets.layout import Label, column, form
from acqlive.gui.widgets.numbers import Number
from acqlive.gui.widgets.plots import picture_of
from acqlive.results.exporting import Format
from acqlive_analysis.quality.plain import counted

FORMATS = {
    "CSV": Format.CSV,
    "Parquet": Format.PARQUET,
    "Extended XYZ, for OVITO": Format.XYZ,
    "GSD": Format.GSD,
    "Points for napari": Format.NAPARI,
    "No table": None,
}


class ExportDialog(FormDialog):
    """`view` is the widget whose picture can be saved."""

    def __init__(
        self,
        parent: QWidget,
        writing: WritingControl,
        session: Path,
        stacks: Sequence[SavedStack],
        has_tracks: bool,
        view: QWidget,
    ) -> None:
        super().__init__(parent, "Export")
        self._writing = writing
        self._view = view
        self.format = Choice(FORMATS)
        self.magnify = Number("×", 1, 10_000, 0, 10)
        self.magnify.setToolTip(
            "XYZ and GSD files contain the error ellipsoids. They are too small to see unless you magnify them."
        )
        self.stitch = check_box("Join the tiles into one set of particles, in stage coordinates")
        self.stitch.setToolTip("A particle in two tiles is counted once. Calibrate the axes of the XY stage first.")
        self.stitch.setEnabled(len({stack.position for stack in stacks}) > 1)
        self.tracks = check_box("Tracks, and a particle number in each table", checked=has_tracks)
        self.tracks.setEnabled(has_tracks)
        self.structure = check_box("Structure: crystals and contacts, for each particle and each close pair")
        self.charts = check_box("Charts of the series and of this stack, as PNG, SVG and CSV", checked=True)
        self.picture = check_box("A picture of the slices or the 3D view, as it is now", checked=True)
        self.folder = NewFolder(unused_name(session / "export"))
        particles = form(("Particle table", self.format), ("Ellipsoid magnification", self.magnify))
        self.extent = Label(*_extent(stacks), wrap=True)
        promise = Label("No file is replaced.", theme.DIM)
        where = form(("Folder", self.folder))
        parts = self.stitch, self.tracks, self.structure, self.charts, self.picture
        self.fill(column(self.extent, particles, *parts, where, promise), "Export")
        self.setMinimumWidth(560)

    def carry_out(self) -> None:
        picture = picture_of(self._view) if self.picture.isChecked() else b""
        wanted = self.tracks.isChecked(), self.charts.isChecked(), picture
        if not (self.format.value() or any(wanted) or self.structure.isChecked()):
            raise ValueError("Choose something to export.")
        request = ExportRequest(self.folder.value(), self.format.value(), self.magnify.value(), *wanted)
        self._writing.export(replace(request, stitch=self.stitch.isChecked(), structure=self.structure.isChecked()))


def _extent(stacks: Sequence[SavedStack]) -> tuple[str, str]:
    """With its colour."""
    done = sum(bool(stack.result and stack.result.table_path) for stack in stacks)
    if done == len(stacks):
        return f"The export contains {'the only stack' if done == 1 else f'all {done} stacks'}.", theme.DIM
    text = f"The export contains only {done} of {counted(len(stacks), 'stack')}, because the others are not analysed."
    return f"{text} Export again once they are.", theme.MILD
