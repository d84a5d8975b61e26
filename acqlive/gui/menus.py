"""The menu bar, and the keys. Each entry presses one of the window's buttons, and is enabled with it."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from PyQt6.QtGui import QKeySequence, QShortcut
from PyQt6.QtWidgets import QAbstractButton, QApplication, QMainWindow, QMenu, QWidget

import acqlive
from acqlive.files.window_state import read_window_state
from acqlive.gui.help.key_list import show_keys
from acqlive.gui.help.manual import Manual
from acqlive.gui.widgets.dialogs import ask
from acqlive.gui.widgets.inputs import add_action

Action = Callable[[], object]
ABOUT = (
    "acqlive {version}\n\nConfocal z-stacks of colloids, with particle coordinates and error ellipsoids while you "
    "acquire.\n\nThe method follows Jenkins & Egelhaaf (2008), “Confocal microscopy of colloidal particles: towards "
    "reliable, optimum coordinates”."
)


class Menus:
    """`refresh` brings the buttons of hidden pages up to date."""

    def __init__(self, window: QMainWindow, refresh: Action) -> None:
        self._window = window
        self._refresh = refresh
        self.by_title: dict[str, QMenu] = {}

    def add(self, title: str, text: str, action: Action, key: str = "", like: QAbstractButton | None = None) -> None:
        """An entry that is `like` a button looks disabled while that is. Its key has to work all the same."""
        menu = self._menu(title)
        entry = add_action(menu, text, action, key)
        if like:
            menu.aboutToShow.connect(lambda: entry.setEnabled(like.isEnabled()))
            menu.aboutToHide.connect(lambda: entry.setEnabled(True))

    def add_line(self, title: str) -> None:
        self._menu(title).addSeparator()

    def add_recent(self, title: str, chosen: Callable[[Path], object]) -> None:
        self.recent = recent = QMenu("&Recent sessions", self._window)
        self._menu(title).addMenu(recent)

        def fill() -> None:
            recent.clear()
            for folder in read_window_state().recent_sessions:
                add_action(recent, str(folder).replace("&", "&&"), partial(chosen, folder))
            if recent.isEmpty():
                add_action(recent, "No session has been opened yet", lambda: None).setEnabled(False)

        recent.aboutToShow.connect(fill)

    def add_edit(self) -> None:
        """The field that has the keys takes them itself."""
        for name in ("undo", "redo"):
            key = QKeySequence(getattr(QKeySequence.StandardKey, name.capitalize())).toString()
            self.add("&Edit", f"&{name.capitalize()} in this field", partial(_in_the_field, name), key)

    def add_help(self) -> None:
        window = self._window
        self.add("&Help", "&Manual", self._show_manual, "Shift+F1")
        self.add("&Help", "&Keyboard shortcuts", partial(show_keys, window), "F1")
        about = ABOUT.format(version=acqlive.__version__)
        self.add("&Help", "&About acqlive", lambda: ask(window, "About acqlive", about, {}, "Close"))

    def _show_manual(self) -> None:
        manual = self._window.findChild(Manual) or Manual(self._window)
        manual.show()
        manual.raise_()

    def _menu(self, title: str) -> QMenu:
        if title not in self.by_title:
            self.by_title[title] = menu = QMenu(title, self._window)
            menu.aboutToShow.connect(self._refresh)
            if bar := self._window.menuBar():
                bar.addMenu(menu)
        return self.by_title[title]


def _in_the_field(name: str) -> None:
    getattr(QApplication.focusWidget(), name, lambda: None)()


def bind_keys(owner: QWidget, actions: dict[str, Action]) -> None:
    """They work only while the `owner` is visible."""
    for key, action in actions.items():
        QShortcut(QKeySequence(key), owner).activated.connect(action)
