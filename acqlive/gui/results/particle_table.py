"""The particles of the stack on show, as a table that can be sorted. A row leads to its sphere, and back."""

from collections.abc import Callable
from html import escape
from typing import Any

import numpy as np
import pandas as pd
from PyQt6.QtCore import QAbstractTableModel, QModelIndex, Qt
from PyQt6.QtWidgets import QAbstractItemView, QTableView

from acqlive.gui.widgets.amounts import NONE
from acqlive.results.review import Review

CELL_MARGIN_PX = 9
USUAL_FLAGS = "saturated"  # a longer text is shown when it is pointed at
FORMATS = {
    "Row": "{:.0f}",
    "x\n(µm)": "{:.2f}",
    "y\n(µm)": "{:.2f}",
    "z\n(µm)": "{:.2f}",
    "Diam.\n(µm)": "{:.3f}",
    "Error\n(nm)": "{:.1f}",
    "χ²": "{:.2f}",
    "Flags": "{}",
    "Track": "{:.0f}",
    "Step\n(nm)": "{:.0f}",
}


class _Model(QAbstractTableModel):
    def __init__(self) -> None:
        super().__init__()
        self.table = pd.DataFrame(columns=list(FORMATS))
        """In the order on show. Its index holds the rows of the stack's own table."""

    def rowCount(self, parent: QModelIndex | None = None) -> int:
        return len(self.table)

    def columnCount(self, parent: QModelIndex | None = None) -> int:
        return len(FORMATS)

    def headerData(self, section: int, orientation: Qt.Orientation, role: int = 0) -> Any:
        titled = role == Qt.ItemDataRole.DisplayRole and orientation is Qt.Orientation.Horizontal
        return self.table.columns[section] if titled else None

    def data(self, index: QModelIndex, role: int = 0) -> Any:
        name = self.table.columns[index.column()]
        if role == Qt.ItemDataRole.TextAlignmentRole and name != "Flags":
            return Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter
        if role != Qt.ItemDataRole.DisplayRole and (role, name) != (Qt.ItemDataRole.ToolTipRole, "Flags"):
            return None
        value = self.table.iat[index.row(), index.column()]
        text = NONE if pd.isna(value) else FORMATS[name].format(value)
        return text if role == Qt.ItemDataRole.DisplayRole else escape(text)

    def replace(self, table: pd.DataFrame) -> None:
        self.beginResetModel()
        self.table = table
        self.endResetModel()

    def sort(self, column: int, order: Qt.SortOrder = Qt.SortOrder.AscendingOrder) -> None:
        """What is unknown comes last either way."""
        rising = order is Qt.SortOrder.AscendingOrder
        self.replace(self.table.sort_values(self.table.columns[column], ascending=rising, kind="stable"))


class ParticleTable(QTableView):
    """`chosen` gets a row of the stack's own table."""

    def __init__(self, chosen: Callable[[int], object]) -> None:
        super().__init__()
        self._model = _Model()
        self._chosen = chosen
        self.review: Review | None = None
        self._shown: tuple = ()
        self._picked: int | None = None
        self._marking = False
        self.setModel(self._model)
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.setHorizontalScrollMode(QAbstractItemView.ScrollMode.ScrollPerPixel)
        self.setAlternatingRowColors(True)
        self.setShowGrid(False)
        self.setWordWrap(False)
        self.setSortingEnabled(True)
        self.sortByColumn(0, Qt.SortOrder.AscendingOrder)
        if lines := self.verticalHeader():
            lines.hide()
            lines.setMinimumSectionSize(0)
        if header := self.horizontalHeader():
            header.setMinimumSectionSize(0)
            header.setStretchLastSection(True)
        if selection := self.selectionModel():
            selection.currentRowChanged.connect(self._moved_to)
        self._model.modelReset.connect(lambda: self.mark(self._picked))

    def show_review(self, review: Review | None, particles: np.ndarray | None, steps_um: np.ndarray | None) -> None:
        """With each sphere's number in the tracks, and its last step, if those are known."""
        if self._shown and all(new is old for new, old in zip((review, particles, steps_um), self._shown, strict=True)):
            return
        self._shown = review, particles, steps_um
        self.review = review
        table = self._model.table.iloc[:0]
        if review:
            own = review.table
            unknown = np.full(len(own), np.nan)
            tracked = particles if particles is not None and len(particles) == len(own) else unknown
            steps = unknown if steps_um is None else steps_um
            sizes = 2 * own["radius"], 1e3 * review.spheres.errors
            values = own.index, own["x"], own["y"], own["z"], *sizes, own["chi2"], own["flags"], tracked, 1e3 * steps
            table = pd.DataFrame(dict(zip(FORMATS, values, strict=True)))
        self._model.replace(table)
        self._fit_columns()
        if lines := self.verticalHeader():  # only now, as Qt resets it when it applies the style
            lines.setDefaultSectionSize(self.fontMetrics().lineSpacing() + 4)
        if header := self.horizontalHeader():
            self._model.sort(header.sortIndicatorSection(), header.sortIndicatorOrder())

    def _fit_columns(self) -> None:
        """By each one's longest text. Qt would look only at the rows in sight."""
        width_of = self.fontMetrics().horizontalAdvance
        for place, (name, values) in enumerate(self._model.table.items()):
            known = values.dropna()
            extremes = [USUAL_FLAGS] if name == "Flags" else [known.min(), known.max()] * bool(len(known))
            texts = [*str(name).split("\n"), *map(FORMATS[str(name)].format, extremes)]
            self.setColumnWidth(place, max(map(width_of, texts)) + CELL_MARGIN_PX)

    def mark(self, row: int | None) -> None:
        """Show the line of that row of the stack's own table."""
        self._picked = row
        self._marking = True
        if row is not None and row in self._model.table.index:
            self.selectRow(int(np.argmax(self._model.table.index == row)))
            self.scrollTo(self.currentIndex())
        else:
            self.clearSelection()
        self._marking = False

    def _moved_to(self, line: QModelIndex) -> None:
        if line.isValid() and not self._marking:
            self._chosen(int(self._model.table.index[line.row()]))
