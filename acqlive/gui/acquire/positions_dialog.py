"""The list of positions. It leaves the window usable, so that the user can move and focus between marks."""

from functools import partial
from pathlib import Path

from PyQt6.QtCore import Qt, QTimer
from PyQt6.QtWidgets import QAbstractItemView, QDialog, QHeaderView, QTableWidget, QTableWidgetItem, QWidget

from acqlive.control.microscope_state import MicroscopeState
from acqlive.control.workbench import Workbench
from acqlive.gui.widgets import theme
from acqlive.gui.widgets.amounts import NONE
from acqlive.gui.widgets.dialogs import choose_new_file, choose_path
from acqlive.gui.widgets.inputs import button
from acqlive.gui.widgets.layout import Label, box, column, row
from acqlive.gui.widgets.numbers import Number, refusal_in

REFRESH_MS = 100
COLUMNS = ("Name", "x (µm)", "y (µm)", "Shallow (µm)", "Deep (µm)")
FILES = "Positions (*.pos *.json *.yaml *.yml)"
EXPLANATION = (
    "Move to a place, focus on the shallow end of its stack, and press Mark. All stacks have the thickness that is "
    "set by Shallow and Deep on the Acquire page. With an empty list, the XY stage does not move."
)


class PositionsDialog(QDialog):
    def __init__(self, parent: QWidget, workbench: Workbench) -> None:
        super().__init__(parent)
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.setWindowTitle("Positions")
        self._microscope = workbench.microscope
        self._positions = positions = workbench.positions
        self._shown: tuple = ()
        self.table = QTableWidget(0, len(COLUMNS))
        self.table.setHorizontalHeaderLabels(COLUMNS)
        self.table.setEditTriggers(QAbstractItemView.EditTrigger.NoEditTriggers)
        self.table.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        if header := self.table.horizontalHeader():
            header.setSectionResizeMode(QHeaderView.ResizeMode.Stretch)
        self.mark = button("Mark", positions.mark, tip="Add the present place, with the present focus", primary=True)
        self.go = button("Go", self._go, tip="Move both stages to the shallow end of the selected position")
        self.mark_again = button(
            "Update",
            lambda: positions.mark(self.table.currentRow()),
            tip="Set the selected position to the present place and focus",
        )
        self.up = button("Up", partial(self._move, -1))
        self.down = button("Down", partial(self._move, 1))
        self.remove = button("Remove", lambda: positions.remove(self._selected()))
        self.load = button(
            "Load…",
            lambda: choose_path(self, "Open a list of positions", lambda path: positions.load(Path(path)), FILES),
            tip="Add positions from a saved list, from a session's plan, or from Micro-Manager",
        )
        self.save = button(
            "Save…",
            lambda: choose_new_file(self, "Save the list", lambda path: positions.save(Path(path)), "positions.json"),
        )
        self.rows, self.columns = (Number("", 1, 100, 0, 1) for _ in range(2))
        self.overlap = Number("%", 0, 90, 1, 5)
        self.overlap.setToolTip(
            "As a fraction of the field. With three diameters or more, every particle is complete in one tile."
        )
        for field, name, value in ((self.rows, "Rows", 2), (self.columns, "Columns", 2), (self.overlap, "Overlap", 20)):
            field.display(value)
            field.setAccessibleName(name)
        self.grid = button("Add", self._lay_grid, uses=(self.rows, self.columns, self.overlap))
        self.refusal = Label(colour=theme.SERIOUS, wrap=True)
        grid = row(self.rows, "rows of", self.columns, "tiles, which overlap by", self.overlap, None, self.grid)
        actions = self.mark, self.go, self.mark_again, self.up, self.down, self.remove, None, self.load, self.save
        listing = row(self.table, column(*actions, spacing=4), grow=self.table)
        layout = column(
            Label(EXPLANATION, theme.DIM, wrap=True),
            listing,
            box("A grid around the present place, with the present focus", grid),
            row(self.refusal, button("Close", self.close), grow=self.refusal),
            grow=listing,
        )
        layout.setContentsMargins(12, 12, 12, 12)
        self.setLayout(layout)
        self.resize(620, 460)
        timer = QTimer(self)
        timer.timeout.connect(self.refresh)
        timer.start(REFRESH_MS)
        self.refresh()

    def refresh(self) -> None:
        state = self._microscope.state
        if (wanted := (state.positions, state.ends_at(None))) != self._shown:
            self._shown = wanted
            self._fill(state)
        self.refusal.say(refusal_in(self) or "")
        free = state.activity.free
        selected = self._selected()
        one = free and selected == {self.table.currentRow()}
        for widget in (self.mark, self.load, self.grid):
            widget.setEnabled(free)
        for widget in (self.go, self.mark_again):
            widget.setEnabled(one)
        self.up.setEnabled(one and 0 not in selected)
        self.down.setEnabled(one and len(state.positions) - 1 not in selected)
        self.remove.setEnabled(free and bool(selected))
        self.save.setEnabled(bool(state.positions))

    def _fill(self, state: MicroscopeState) -> None:
        self.table.setRowCount(len(state.positions))
        self.table.setVerticalHeaderLabels(map(str, range(len(state.positions))))  # as the results number them
        for line, position in enumerate(state.positions):
            numbers = position.x, position.y, *(state.ends_at(position) or (position.z, None))
            texts = [position.name or "", *(NONE if number is None else f"{number:.2f}" for number in numbers)]
            for place, text in enumerate(texts):
                self.table.setItem(line, place, QTableWidgetItem(text))

    def _selected(self) -> set[int]:
        return {line for each in self.table.selectedRanges() for line in range(each.topRow(), each.bottomRow() + 1)}

    def _go(self) -> None:
        self._positions.go_to(self._shown[0][self.table.currentRow()])

    def _move(self, lines: int) -> None:
        line = self.table.currentRow()
        self._positions.move(line, line + lines)
        self.table.selectRow(line + lines)
        self.refresh()

    def _lay_grid(self) -> None:
        self._positions.lay_grid(int(self.rows.value()), int(self.columns.value()), self.overlap.value() / 100)
