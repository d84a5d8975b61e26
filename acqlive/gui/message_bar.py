"""The newest message, at the foot of the window.

An error stays until it is dismissed, or until the next run, session or configuration. One about the light stays on.
"""

import time
from collections.abc import Callable, Mapping

from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QDialog, QPlainTextEdit, QWidget

from acqlive.control.messages import Message, Messages
from acqlive.gui.widgets import theme
from acqlive.gui.widgets.inputs import button
from acqlive.gui.widgets.layout import Label, column, row
from acqlive.remedies import Remedy
from acqlive_analysis.exposure.advice import Concern
from acqlive_analysis.quality.plain import counted

_PREFIX = {Concern.NONE: "", Concern.MILD: "Warning: ", Concern.SERIOUS: "Error: "}


class MessageBar(QWidget):
    def __init__(self, messages: Messages, actions: Mapping[str, Callable[[Remedy], object]]) -> None:
        """A message whose remedy is among the `actions` gets a button for it."""
        super().__init__()
        self._actions = actions
        self._remedy = Remedy("")
        self.mend = button("", self._mend)
        self.mend.hide()
        self._messages = messages
        self._seen = 0
        self._first_current = 0
        self._unread: list[Message] = []
        self._errors: list[Message] = []
        self.error = Label(colour=theme.SERIOUS, wrap=True)
        self.news = Label(wrap=True)
        self.refusal = Label(colour=theme.SERIOUS, wrap=True)
        self.refusal.hide()
        for label in (self.error, self.news):
            label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.dismiss = button("Dismiss", self._dismiss)
        self.log = button("Messages…", self._show_all)
        self.setLayout(
            column(
                self.refusal,
                row(self.error, self.dismiss, grow=self.error),
                row(self.news, self.mend, self.log, grow=self.news),
                spacing=2,
            )
        )
        self._show_errors()

    def show_refusal(self, refusal: str | None) -> None:
        """Why a field is red."""
        self.refusal.say(refusal or "")
        self.refusal.setVisible(bool(refusal))

    def refresh(self) -> None:
        first_current = self._messages.first_current
        if first_current != self._first_current:
            self._take_in(self._messages.all[self._seen : first_current])
            self._first_current = first_current
            self._clear()
        self._take_in(self._messages.all[self._seen :])

    def _clear(self) -> None:
        """The button still counts the errors that were not dismissed."""
        self._count_unread([*self._unread, *(each for each in self._errors if not each.laser_may_be_on)])
        self._errors = [each for each in self._errors if each.laser_may_be_on]
        self._show_errors()
        self.news.say("")
        self.mend.hide()

    def _take_in(self, messages: list[Message]) -> None:
        for message in messages:
            self._seen += 1
            if message.remedy and message.remedy.name in self._actions:
                self._remedy = message.remedy
                self.mend.setText(message.remedy.name.capitalize())
                self.mend.show()
            elif not any(each.remedy is self._remedy for each in self._errors):  # the message is no longer in sight
                self.mend.hide()
            if message.concern is Concern.SERIOUS:
                self._errors = [*(each for each in self._errors if each.text != message.text), message]
                self._show_errors()
            else:
                self.news.say(_line(message, 400), theme.MILD if message.concern else theme.DIM)
                self._count_unread([*self._unread, message] if message.concern else self._unread)

    def _mend(self) -> None:
        self.mend.hide()
        self._actions[self._remedy.name](self._remedy)

    def _count_unread(self, unread: list[Message]) -> None:
        """Later news covers a warning, so the button keeps count of them."""
        self._unread = unread
        errors = sum(each.concern is Concern.SERIOUS for each in unread)
        counts = {"error": errors, "warning": len(unread) - errors}
        self.log.setText(f"Messages…  {', '.join(counted(n, name) for name, n in counts.items() if n)}".strip())
        self.log.setStyleSheet(f"color: {theme.MILD}" if unread else "")

    def _show_errors(self) -> None:
        # Word of an open shutter is never covered by a later error.
        shown = max(reversed(self._errors), key=lambda message: message.laser_may_be_on, default=None)
        more = f"  (and {len(self._errors) - 1} more)" if len(self._errors) > 1 else ""
        self.error.say(_line(shown, 600) + more if shown else "")
        self.error.setVisible(bool(shown))
        self.dismiss.setVisible(bool(shown))

    def _dismiss(self) -> None:
        self._errors.clear()
        self._show_errors()

    def _show_all(self) -> None:
        self._count_unread([])
        dialog = QDialog(self)
        text = QPlainTextEdit()
        dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        dialog.setWindowTitle("Messages")
        text.setReadOnly(True)
        text.setPlainText("\n".join(_line(message) for message in reversed(self._messages.all)))
        dialog.setLayout(column(text))
        dialog.resize(800, 400)
        dialog.show()


def _line(message: Message, most: int | None = None) -> str:
    text = " ".join(message.text.split())
    text = f"{text[:most]}…" if most and len(text) > most else text
    return f"{time.strftime('%H:%M:%S', time.localtime(message.when))}  {_PREFIX[message.concern]}{text}"
