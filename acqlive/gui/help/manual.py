"""The manual, in a window of its own. It is installed with acqlive, and needs no network."""

import re
from collections.abc import Iterator
from pathlib import Path

from PyQt6.QtCore import Qt, QUrl
from PyQt6.QtGui import QDesktopServices, QImage, QTextBlock, QTextCursor, QTextDocument
from PyQt6.QtWidgets import QDialog, QListWidget, QListWidgetItem, QTextBrowser, QWidget

import acqlive
from acqlive.gui.widgets.layout import row

PICTURE_PX = 760
PAGE = Qt.ItemDataRole.UserRole


def manual_folder() -> Path:
    """In a clone it lies beside the package."""
    package = Path(acqlive.__file__).parent
    return package / "manual" if (package / "manual").is_dir() else package.parent / "docs"


def contents(folder: Path) -> Iterator[tuple[str, list[Path]]]:
    """Each part's caption, and its pages. The API reference is empty outside the site."""
    parts = re.findall(r":caption: (.*?)\n.*?\n\n(.*?)```", (folder / "index.md").read_text("utf-8"), re.DOTALL)
    for caption, names in parts:
        yield caption, [folder / f"{name}.md" for name in names.split() if name != "api"]


class Manual(QDialog):
    def __init__(self, parent: QWidget) -> None:
        super().__init__(parent)
        self.setWindowTitle("The manual of acqlive")
        self._folder = manual_folder()
        self.pages = QListWidget()
        self.pages.setFixedWidth(self.fontMetrics().horizontalAdvance(38 * "0"))
        self.pages.setWordWrap(True)
        self.text = QTextBrowser()
        self.text.setOpenLinks(False)
        self.text.anchorClicked.connect(self.follow)
        for caption, pages in contents(self._folder):
            heading = QListWidgetItem(caption, self.pages)
            heading.setFlags(Qt.ItemFlag.NoItemFlags)
            for page in pages:
                title = page.read_text("utf-8").partition("\n")[0].lstrip("# ")
                QListWidgetItem(f"   {title}", self.pages).setData(PAGE, page.name)
        self.pages.currentItemChanged.connect(lambda item, _: self._show(item.data(PAGE)))
        layout = row(self.pages, self.text, grow=self.text)
        layout.setContentsMargins(8, 8, 8, 8)
        self.setLayout(layout)
        self.resize(1120, 660)
        self.pages.setCurrentRow(1)

    def follow(self, link: QUrl) -> None:
        """Only a link that the user clicks can lead outside."""
        if link.scheme():
            QDesktopServices.openUrl(link)
            return
        for line in range(self.pages.count()):
            if (item := self.pages.item(line)) and item.data(PAGE) == link.path():
                self.pages.setCurrentRow(line)
        for block in self._blocks():
            anchor = re.sub(r"[^\w\- ]", "", block.text().lower()).replace(" ", "-")
            if block.blockFormat().headingLevel() and anchor == link.fragment():
                self.text.moveCursor(QTextCursor.MoveOperation.End)  # so that the heading arrives at the top
                self.text.setTextCursor(QTextCursor(block))

    def _show(self, name: str) -> None:
        markdown = (self._folder / name).read_text("utf-8")
        document = QTextDocument(self.text)
        document.setDocumentMargin(14)
        document.setMarkdown(markdown)
        ratio = self.devicePixelRatio()
        for source in re.findall(r"!\[.*?]\((.*?)\)", markdown):
            picture = QImage(str(self._folder / source))
            width = min(picture.width(), round(PICTURE_PX * ratio))
            picture = picture.scaledToWidth(width, Qt.TransformationMode.SmoothTransformation)
            picture.setDevicePixelRatio(ratio)
            document.addResource(QTextDocument.ResourceType.ImageResource.value, QUrl(source), picture)
        self.text.setDocument(document)
        for block in self._blocks():
            shape = block.blockFormat()
            shape.setNonBreakableLines(False)  # a long command would be cut off
            if shape.headingLevel():
                shape.setTopMargin(self.fontMetrics().height())
                shape.setBottomMargin(6)
            QTextCursor(block).setBlockFormat(shape)

    def _blocks(self) -> Iterator[QTextBlock]:
        block = document.begin() if (document := self.text.document()) else QTextBlock()
        while block.isValid():
            yield block
            block = block.next()
