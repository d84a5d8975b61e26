"""Choose what to export of the session on show, and where to."""

from dataclasses import replace
from pathlib import Path

from PyQt6.QtCore import QBuffer, QIODevice
from PyQt6.QtWidgets import QWidget

from acqlive.control.writing import ExportRequest, WritingControl
from acqlive.files.session_folder import unused_name
from acqlive.gui.widgets import theme
from acqlive.gui.widgets.dialogs import FormDialog, NewFolder
from acqlive.gui.widgets.inputs import Choice, Number, check_box
from acqlive.gui.widgets.layout import Label, column, form
from acqlive.results.exporting import Format

FORMATS = {
    "CSV": Format.CSV,
    "Parquet": Format.PARQUET,
    "Extended XYZ, for OVITO": Format.XYZ,
    "GSD": Format.GSD,
    "Points for napari": Format.NAPARI,
    "None": None,
}


class ExportDialog(FormDialog):
    """`view` is the widget whose picture can be saved."""

    def __init__(
        self, parent: QWidget, writing: WritingControl, session: Path, has_tracks: bool, has_tiles: bool, view: QWidget
    ) -> None:
        super().__init__(parent, "Export")
        self._writing = writing
        self._view = view
        self.format = Choice(FORMATS)
        self.magnify = Number("×", 1, 10_000, 0, 10)
        self.magnify.setToolTip("XYZ and GSD hold each error ellipsoid, which is too small to see as it is.")
        self.stitch = check_box("Join the positions into one set of particles, in the stage's frame")
        self.stitch.setToolTip("A sphere that two tiles show is counted once. It needs the stage's axes calibrated.")
        self.stitch.setEnabled(has_tiles)
        self.tracks = check_box("Tracks, and a particle number in each table", checked=has_tracks)
        self.tracks.setEnabled(has_tracks)
        self.structure = check_box("Structure: crystals and contacts, for each sphere and each near pair")
        self.charts = check_box("Charts of the series and of this stack, as PNG, SVG and CSV", checked=True)
        self.picture = check_box("A picture of the slices or the 3D view, as on show", checked=True)
        self.folder = NewFolder(unused_name(session / "export"))
        particles = form(("All particles", self.format), ("Ellipsoids", self.magnify))
        promise = Label("No file is replaced.", theme.DIM)
        where = form(("Folder", self.folder))
        parts = self.stitch, self.tracks, self.structure, self.charts, self.picture
        self.fill(column(particles, *parts, where, promise), "Export")
        self.setMinimumWidth(560)

    def carry_out(self) -> None:
        picture = QBuffer()
        if self.picture.isChecked():
            picture.open(QIODevice.OpenModeFlag.WriteOnly)
            self._view.grab().save(picture, "PNG")
        wanted = self.tracks.isChecked(), self.charts.isChecked(), picture.data().data()
        if not (self.format.value() or any(wanted) or self.structure.isChecked()):
            raise ValueError("Choose something to export.")
        request = ExportRequest(self.folder.value(), self.format.value(), self.magnify.value(), *wanted)
        self._writing.export(replace(request, stitch=self.stitch.isChecked(), structure=self.structure.isChecked()))
