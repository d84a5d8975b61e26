"""Small questions. None of them stops the event loop, and each goes away once it is answered."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path

from PyQt6.QtCore import Qt, QTimer
from PyQt6.QtWidgets import QComboBox, QDialog, QDialogButtonBox, QFileDialog, QLayout, QLineEdit, QMessageBox, QWidget

from acqlive.control.results_state import Question
from acqlive.files.axes import HOW
from acqlive.gui.widgets import theme
from acqlive.gui.widgets.inputs import Choice, button
from acqlive.gui.widgets.layout import Label, column, form, row
from acqlive.gui.widgets.numbers import OptionalNumber, numbers_in, refusal_in
from acqlive.remedies import Text


def ask(
    parent: QWidget, title: str, text: str, answers: Mapping[str, Callable[[], object]], way_out: str
) -> QMessageBox:
    """Enter and Esc both take the way out, so that a stray key decides nothing."""
    box = QMessageBox(parent)
    box.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
    box.setOption(QMessageBox.Option.DontUseNativeDialog)
    box.setWindowTitle(title)
    box.setTextFormat(Qt.TextFormat.PlainText)
    box.setText(text)
    for label, action in answers.items():
        if answer := box.addButton(label, QMessageBox.ButtonRole.ActionRole):
            answer.clicked.connect(lambda _, action=action: action())
    leave = box.addButton(way_out, QMessageBox.ButtonRole.RejectRole)
    box.setDefaultButton(leave)
    box.setEscapeButton(leave)
    box.open()
    return box


def choose_path(parent: QWidget, title: str, chosen: Callable[[str], object], files: str | None = None) -> QFileDialog:
    """A file that matches the filter `files`; without one, a folder."""
    dialog = _file_dialog(parent, title, chosen)
    dialog.setFileMode(QFileDialog.FileMode.ExistingFile if files else QFileDialog.FileMode.Directory)
    if files:
        dialog.setNameFilters([files, "All files (*)"])
    dialog.open()
    return dialog


def choose_new_file(parent: QWidget, title: str, chosen: Callable[[str], object], name: str) -> None:
    """It proposes that name, keeps its suffix, and asks before a file is replaced."""
    dialog = _file_dialog(parent, title, chosen)
    dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
    dialog.setDefaultSuffix(name.partition(".")[2])
    dialog.selectFile(name)
    dialog.open()


def _file_dialog(parent: QWidget, title: str, chosen: Callable[[str], object]) -> QFileDialog:
    dialog = QFileDialog(parent, title)
    dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
    dialog.setOption(QFileDialog.Option.DontUseNativeDialog)  # the system's own may be glaring white
    dialog.resize(800, 480)
    dialog.fileSelected.connect(chosen)
    return dialog


class NewFolder(QWidget):
    """The name of a folder that is to be made. Browsing chooses where, and keeps the name."""

    def __init__(self, proposed: Path | None) -> None:
        super().__init__()
        self.line = QLineEdit(str(proposed or ""))
        browse = button("…", lambda: choose_path(self, "Choose where the new folder is made", self._browsed))
        self.setLayout(row(self.line, browse))

    def value(self) -> Path:
        if not self.line.text().strip():
            raise ValueError("Choose a folder for the results.")
        return Path(self.line.text().strip()).expanduser()

    def _browsed(self, parent: str) -> None:
        self.line.setText(str(Path(parent) / Path(self.line.text()).name))


class FormDialog(QDialog):
    """It stays open, and says why, for as long as `carry_out` raises a `ValueError` or `RuntimeError`."""

    def __init__(self, parent: QWidget, title: str) -> None:
        super().__init__(parent)
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.setWindowTitle(title)
        self.complaint = Label(colour=theme.SERIOUS, wrap=True)
        self._refusal: str | None = None
        timer = QTimer(self)
        timer.timeout.connect(self._show_refusal)
        timer.start(100)

    def _show_refusal(self) -> None:
        if (refusal := refusal_in(self)) != self._refusal:
            self._refusal = refusal
            self.complaint.say(refusal or "")

    def fill(self, content: QLayout, action: str) -> None:
        buttons = QDialogButtonBox(QDialogButtonBox.StandardButton.Cancel)
        if go := buttons.addButton(action, QDialogButtonBox.ButtonRole.AcceptRole):
            go.setProperty("primary", True)
        buttons.accepted.connect(self.accept)
        buttons.rejected.connect(self.reject)
        layout = column(content, self.complaint, buttons, grow=content)
        layout.setContentsMargins(12, 12, 12, 12)
        self.setLayout(layout)

    def carry_out(self) -> None:
        raise NotImplementedError

    def accept(self) -> None:
        for number in numbers_in(self):
            number.interpretText()
        try:
            if refusal := refusal_in(self):
                raise ValueError(refusal)
            self.carry_out()
        except (ValueError, RuntimeError) as error:
            self.complaint.say(Text(error))
        else:
            super().accept()


def voxel_fields(known: tuple[float | None, ...]) -> dict[str, OptionalNumber]:
    fields = {axis: OptionalNumber("µm", "in µm", positive=True) for axis in "zyx"}
    for field, value in zip(fields.values(), known, strict=True):
        field.display(value)
    return fields


def voxel_from(fields: Mapping[str, OptionalNumber]) -> tuple[float, ...]:
    sizes = [field.value() for field in fields.values()]
    if None in sizes:
        raise ValueError("Give the voxel size along all three axes, in µm.")
    return tuple(size for size in sizes if size)


class FileQuestion(FormDialog):
    """Which channel or series to open, what the axes are, or how large the voxels are."""

    def __init__(self, parent: QWidget, question: Question) -> None:
        super().__init__(parent, "About this file")
        self._question = question
        if question.kind == "voxel":
            self.voxel = voxel_fields(question.voxel_um)
            lines = form(*((f"Voxel size along {axis}", field) for axis, field in self.voxel.items()))
            text = f"{question.path.name} does not record its voxel size along all three axes. Type the missing sizes."
        elif question.kind == "axes":
            self.axes = QComboBox()
            self.axes.setEditable(True)
            self.axes.addItems(question.labels)
            lines = form(("Axes", self.axes))
            text = f"Choose the order of the planes in {question.path.name}. {question.about}\n\n{HOW}"
        else:
            self.choice = Choice({f"{index}  {label}".strip(): index for index, label in enumerate(question.labels)})
            lines = form((question.kind.capitalize(), self.choice))
            text = f"{question.path.name} has more than one {question.kind}. Choose one."
        self.fill(column(Label(text, wrap=True), lines), "Open")
        self.setMinimumWidth(520 if question.kind == "axes" else 380)

    def carry_out(self) -> None:
        match self._question.kind:
            case "voxel":
                self._question.answer(voxel_from(self.voxel))
            case "axes":
                self._question.answer(re.split(r":\s", self.axes.currentText())[0])
            case _:
                self._question.answer(self.choice.value())
